import pytest
import stim
import torch
from torch import nn

from qec_torch import InputError, circuits, pulses


class Square(pulses.DriveGate):
    def __init__(self, width=16e-9):
        super().__init__()
        self.width = width
        self.heights = nn.Parameter(torch.tensor([0.1, 0.15]))

    def waveform(self, dt):
        return self.heights.repeat_interleave(round(self.width / dt / 2))


def controls_of(text):
    return pulses.Controls.for_circuit(stim.Circuit(text))


def corrections(controls):
    return [name for name in controls.gates if name.startswith("PHASE")]


def plays(schedule, candidate=0):
    return [
        item
        for block in pulses.blocks(schedule, candidate)
        for item in block.instructions
        if isinstance(item, pulses.Play)
    ]


def test_parameters_are_the_papers():
    names = pulses.Controls.for_circuit(circuits.surface_code(5, 25)).parameter_space().names
    counts = {
        owner: sum(name.startswith(owner) for name in names)
        for owner in ("SQRT_X", "X", "CZ", "FLUX", "M", "R")
    }
    assert counts == {"SQRT_X": 49 * 5, "X": 25 * 5, "CZ": 80 * 7, "FLUX": 49 * 8, "M": 0, "R": 0}
    assert 1400 < len(names) < 1600


def test_redundant_phase_corrections_are_removed():
    assert corrections(controls_of("R 0 1\nCZ 0 1\nX 0\nH 0\nM 0")) == []
    assert corrections(controls_of("H 0\nCZ 0 1\nS 0\nX 0\nCZ 0 2\nH 0\nX 0\nM 0")) == ["PHASE(0:CZ1+X+CZ2)"]
    assert corrections(controls_of("REPEAT 9 {\nR 0\nH 0\nCZ 0 1\nH 0\nM 0\n}")) == ["PHASE(0:CZ1)"]


def test_cycles_stay_loops_however_the_circuit_is_written():
    circuit = circuits.surface_code(3, 40)
    for spelling in (circuit, circuit.flattened()):
        schedule = pulses.Controls.for_circuit(spelling)()
        loop = max(pulses.blocks(schedule), key=lambda block: block.repeats)
        # Reset, 4 CZ layers, 5 one-qubit layers and readout.
        assert (loop.repeats, loop.length) == (39, 160 + 4 * 40 + 5 * 24 + 504)


def test_ticks_are_barriers_and_gates_are_parallel_without_them():
    assert [play.start for play in plays(controls_of("X 0 1\nX 1")())] == [0, 0, 24]
    assert [play.start for play in plays(controls_of("X 0\nTICK\nX 1")())] == [0, 24]
    one_check_at_a_time = "".join(f"R {q}\nH {q}\nCZ {q} {q + 1}\nH {q}\nM {q}\n" for q in (0, 2, 4))
    assert controls_of(one_check_at_a_time)().duration == pytest.approx((160 + 24 + 40 + 24 + 504) * 1e-9)


def test_a_batch_equals_its_modules_one_by_one():
    controls = controls_of("X 0 1\nSQRT_X 0\nCZ 0 1\nH 0")
    controls.replace("X", Square(), qubits=[1])
    controls.freeze("SQRT_X(0).alpha")
    program = controls.compile()
    noise = torch.randn(
        3, len(program.space), dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    candidates = program.space.values + program.space.scale * noise
    schedule = program.schedule(candidates)
    controls.assign(candidates[2])
    for play in plays(schedule, 2):
        expected = getattr(controls.gates[play.gate](1e-9), play.channel.port)
        expected = expected[play.channel.qubits[0]] if expected.ndim == 2 else expected
        torch.testing.assert_close(play.samples, expected, check_dtype=False)
    torch.testing.assert_close(schedule.filters[2, 1], controls.lines["FLUX(1)"].impulse_response(320, 1e-9))


def test_a_schedule_is_differentiable_with_respect_to_the_modules():
    controls = controls_of("X 0")
    (play,) = plays(controls())
    play.samples.real.sum().backward()
    assert controls.gates["X(0)"].amplitude.grad == pytest.approx(10)


def test_replacing_on_some_qubits_and_with_different_settings():
    controls = controls_of("X 0 1 2")
    controls.replace("X", lambda qubits: Square(8e-9 * qubits[0]), qubits=[1, 2])
    assert "X(2).heights[1]" in controls.parameter_space().names
    assert "X(0).alpha" in controls.parameter_space().names
    assert {play.gate: len(play.samples) for play in plays(controls())} == {"X(0)": 20, "X(1)": 8, "X(2)": 16}


def test_a_gate_with_a_module_is_not_lowered():
    controls = controls_of("ISWAP 0 1 2 3")
    controls.replace("ISWAP", pulses.FlattopCZ(coupler_detuning=-5e8, detunings=(0, 0)), qubits=[(1, 0)])
    assert {name for name in controls.gates if "-" in name} == {"ISWAP(0-1)", "CZ(2-3)"}


def test_a_gate_with_a_module_is_not_merged_away():
    controls = controls_of("H 1\nCX 0 1\nH 1")
    assert [play.gate for play in plays(controls()) if play.channel.port == "drive"] == []
    controls.replace("H", Square())
    assert [play.gate for play in plays(controls()) if play.channel.port == "drive"] == ["H(1)"] * 4


def test_freezing_and_sharing():
    controls = controls_of("X 0 1 2\nM 0")
    controls.freeze("*.phase_*")
    controls.gates["X(2)"].detuning.requires_grad_(False)
    controls.share("X(*).alpha")
    controls.gates["X(1)"].amplitude = controls.gates["X(0)"].amplitude
    controls.freeze("M(0).amplitude", frozen=False)
    space = controls.parameter_space()
    assert dict(zip(space.names, space.qubits, strict=True)) == {
        "X(0).amplitude": (0, 1),
        "X(0).alpha": (0, 1, 2),
        "X(0).detuning": (0,),
        "X(1).detuning": (1,),
        "X(2).amplitude": (2,),
        "M(0).amplitude": (0,),
    }
    values = space.values.clone()
    values[0] = 0.2
    peaks = [float(play.samples.abs().max()) for play in plays(controls.compile().schedule(values))]
    assert peaks[:3] == pytest.approx([0.2, 0.2, 0.4], rel=0.01)


class Branching(Square):
    def waveform(self, dt):
        return torch.ones(8) * self.heights[0].item()


class Bare(pulses.Gate):
    def forward(self, dt):
        return torch.ones(8)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda c: c.replace("HADAMARD", Square()), "not a Stim gate"),
        (lambda c: c.replace("X", Square(), qubits=[5]), r"no X on \[5\]"),
        (lambda c: c.replace("CZ", Square()), "plays no CZ"),
        (lambda c: c.replace("X", Square), "instance"),
        (lambda c: c.replace("X", Branching()), "vmap"),
        (lambda c: c.replace("X", Bare()), "GatePulses"),
        (lambda c: c.replace("X", pulses.FlattopCZ(coupler_detuning=0, detunings=(0, 0))), "1 qubit"),
        (lambda c: c.replace("X", pulses.Drag(amplitude=1.5)), "X.0..amplitude is 1.5, outside"),
        (lambda c: c.replace("FLUX", Square()), "LineFilter"),
        (lambda c: c.freeze("*.gamma"), "no parameter matches"),
        (lambda c: c.freeze("FLUX(0).settling_rate[0]"), "whole"),
        (lambda c: c.assign([1.0, 2.0]), "shape"),
        (lambda c: c.compile(1 / 2.4e9), "does not divide the grid"),
    ],
)
def test_mistakes_are_named(act, cause):
    controls = controls_of("X 0")
    with pytest.raises(InputError, match=cause):  # noqa: PT012
        act(controls)
        controls.compile()
