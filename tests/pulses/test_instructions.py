from collections import Counter

import numpy as np
import pytest
import stim
import torch
from played_pulses import controls_for, evolve, infidelity, scattered, through_line, unitary_of, without_drag

from qec_torch import circuits, pulses
from qec_torch.core.errors import InputError
from qec_torch.pulses.instructions import unrolled


def schedule_of(controls, **options):
    program = controls.compile(**options)
    return program.schedule(program.space.values)


class CouplerPulse(pulses.Gate):
    def forward(self, dt):
        return pulses.GatePulses(coupler=torch.full((8,), 0.5, dtype=torch.float64))


class DrivenCouplerPulse(pulses.Gate):
    def forward(self, dt):
        return pulses.GatePulses(coupler=torch.ones(8) / 2, drive=torch.ones(8) / 2)


def rz(angle):
    return np.diag(np.exp([-0.5j * angle, 0.5j * angle]))


def final_frames(blocks):
    frames = Counter()
    for item in unrolled(blocks):
        if isinstance(item, pulses.ShiftPhase):
            frames[item.channel.qubits[0]] += float(item.phase)
    return frames


@pytest.mark.parametrize(
    "name", [n for n, d in stim.gate_data().items() if d.is_unitary and d.is_single_qubit_gate]
)
def test_every_clifford_between_two_pulses_plays_its_unitary(name):
    text = f"SQRT_X 0\nTICK\n{name} 0\nTICK\nSQRT_X 0"
    schedule = schedule_of(without_drag(controls_for(text)))
    played = evolve(pulses.render(schedule)[pulses.Channel("drive", (0,))], 1e-9)
    # What is left of the frame is a Z rotation that was never played.
    assert infidelity(rz(-final_frames(pulses.blocks(schedule))[0]) @ played, unitary_of(text)) < 1e-10


@pytest.mark.parametrize("name", ["ISWAP", "ISWAP_DAG", "SWAP", "CZSWAP", "SQRT_ZZ"])
def test_frames_follow_their_qubits_through_a_native_two_qubit_gate(name):
    text = f"H 0\nSQRT_Y 1\nTICK\nREPEAT 4 {{\nS 0\nTICK\n{name} 0 1\nTICK\nSQRT_X 0\nH_YZ 1\nTICK\n}}"
    controls = controls_for(text)
    controls.replace(name, CouplerPulse())
    schedule = schedule_of(without_drag(controls))
    outputs = {str(channel): samples.numpy() for channel, samples in pulses.render(schedule).items()}

    played, done = np.eye(4), 0
    for start in [*np.flatnonzero(outputs["coupler_0_1"])[::8], None]:
        played = np.kron(*(evolve(outputs[f"drive_{q}"][done:start], 1e-9) for q in (0, 1))) @ played
        if start is not None:
            played, done = unitary_of(f"{name} 0 1") @ played, start
    frames = final_frames(pulses.blocks(schedule))
    assert infidelity(np.kron(rz(-frames[0]), rz(-frames[1])) @ played, unitary_of(text)) < 1e-10


@pytest.mark.parametrize(
    ("name", "module", "cause"),
    [
        ("SQRT_XX", CouplerPulse(), "turns Z without a drive"),
        ("CX", CouplerPulse(), "turns Z without a drive"),
        ("ISWAP", DrivenCouplerPulse(), "both drives its qubits and exchanges them"),
    ],
)
def test_a_gate_that_no_frame_can_pass_is_refused(name, module, cause):
    controls = controls_for(f"H 0\n{name} 0 1")
    controls.replace(name, module)
    with pytest.raises(InputError, match=rf"cannot pass {name}\(0-1\), which {cause}"):
        pulses.blocks(schedule_of(controls))


def test_cycles_stay_loops_however_the_circuit_is_written():
    circuit = circuits.surface_code(distance=3, rounds=12)
    looped, flat = (
        [
            (block.length, block.repeats)
            for block in pulses.blocks(schedule_of(pulses.Controls.for_circuit(c)))
        ]
        for c in (circuit, circuit.flattened())
    )
    assert looped == flat
    assert len(looped) <= 3
    assert max(repeats for _, repeats in looped) >= 10


def test_plays_and_delays_tile_every_channel_and_acquisitions_follow_the_record():
    circuit = circuits.surface_code(distance=3, rounds=4)
    schedule = schedule_of(pulses.Controls.for_circuit(circuit))
    clocks, measured = Counter(), []
    for item in unrolled(pulses.blocks(schedule)):
        if isinstance(item, pulses.Acquire):
            measured += [channel.qubits[0] for channel in item.channels]
            continue
        assert item.start == clocks[item.channel]
        if not isinstance(item, pulses.ShiftPhase):
            clocks[item.channel] += item.length if isinstance(item, pulses.Delay) else len(item.samples)
    assert set(clocks.values()) == {round(schedule.duration / 1e-9)}
    measurements = [op for op in circuit.flattened() if stim.gate_data(op.name).produces_measurements]
    assert measured == [target.value for op in measurements for target in op.targets_copy()]


def test_rendered_flux_reaches_the_qubit_as_the_bare_pulses():
    controls = scattered(controls_for("REPEAT 3 {\nCZ 0 1\nTICK\n}"))
    rendered = pulses.render(schedule_of(controls, filter_memory=2e-6))[pulses.Channel("flux", (1,))].numpy()
    bare = np.tile(controls.gates["CZ(0-1)"](1e-9).flux[1].numpy(force=True), 3)
    at_qubit = through_line(rendered, controls.lines["FLUX(1)"], 1e-9)
    assert np.abs(rendered[:120] - bare).max() > 1e-3
    np.testing.assert_allclose(at_qubit, np.pad(bare, (0, 2000)), atol=1e-10)


def test_each_candidate_has_its_own_instructions():
    program = controls_for("X 0").compile()
    candidates = program.space.values.repeat(2, 1)
    candidates[1, program.space.select("*.amplitude")] /= 2
    schedule = program.schedule(candidates)
    full, half = (pulses.render(schedule, k)[pulses.Channel("drive", (0,))] for k in (0, 1))
    torch.testing.assert_close(half, full / 2)
    with pytest.raises(InputError, match="no candidate 2 in a schedule of 2"):
        pulses.blocks(schedule, 2)
