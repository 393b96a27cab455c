"""Through the compilers of Qibolab's real drivers. What they would upload is compared with our schedule."""

import json
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import stim
import torch
from qibolab_drivers import Qblox, QuantumMachines, bits_of, chain, needs_drivers, rfsoc
from qibolab_platforms import delay, npy, pulse, virtual_z

from qec_torch import GaussianPolicy, InputError, Settings, adapters, circuits, pulses, read_chip, train
from qec_torch.pulses.instructions import Acquire, Play, ShiftPhase, blocks, unrolled

pytestmark = needs_drivers
on_both = pytest.mark.parametrize("kind", [Qblox, QuantumMachines])

MEMORY = circuits.repetition_code(3, 25)
PAIR = stim.Circuit("H 0 1\nTICK\nCZ 0 1\nTICK\nSQRT_X 0\nM 0 1\nDETECTOR")
FLIGHT = 220 + 340


def controller_on(lab, circuit):
    return adapters.QibolabController(lab.platform, circuit, qubits=range(circuit.num_qubits))


def imported(lab, folder, circuit, **changes):
    lab.platform.dump(folder)
    chip = replace(adapters.import_chip(folder).chip, **changes)
    return pulses.Controls.for_circuit(circuit, chip=chip, qubits=list(map(str, range(circuit.num_qubits))))


def nominal(controller):
    return controller.controls.parameter_space().values[None]


def assert_plays(run, controls, values, late=lambda start: 0):
    """Each pulse and acquisition, with its phase. `late` is how long a time of the schedule has to wait."""
    plays, starts, phases = defaultdict(list), defaultdict(list), defaultdict(float)
    with torch.no_grad():
        items = list(unrolled(blocks(controls.compile().schedule(values))))
    for item in items:
        if isinstance(item, Acquire):
            starts[f"{item.channels[0].qubits[0]}/acquisition"].append(item.start + late(item.start))
        elif isinstance(item, ShiftPhase):
            phases[item.channel] += float(item.phase)
        elif isinstance(item, Play) and item.channel.port != "readout" and item.samples.any():
            samples = (item.samples.numpy() * np.exp(1j * phases[item.channel])).conj()
            plays[f"{item.channel.qubits[0]}/{item.channel.port}"].append(
                (item.start + late(item.start), samples)
            )
    assert {line: [start for start, _ in own] for line, own in run.acquisitions.items() if own} == starts
    assert {line for line, own in run.plays.items() if own} == plays.keys()
    for line, expected in plays.items():
        assert [start for start, _ in run.plays[line]] == [start for start, _ in expected], line
        for (_, played), (_, samples) in zip(run.plays[line], expected, strict=True):
            np.testing.assert_allclose(np.trim_zeros(played, "b"), np.trim_zeros(samples, "b"), atol=1e-6)


def assert_nothing_plays_during_a_readout(run):
    starts = np.array([start for own in run.plays.values() for start, _ in own])
    for begin, end in (window for own in run.acquisitions.values() for window in own):
        assert not ((begin <= starts) & (starts < end)).any()


@on_both
def test_every_pulse_and_acquisition_has_the_schedules_time_over_25_rounds(monkeypatch, kind):
    lab = kind(monkeypatch, chain(5))
    controller = controller_on(lab, MEMORY)
    candidates = GaussianPolicy(controller.controls, seed=0).sample(2).values
    controller.play(candidates, 10)
    for run, values in zip(lab.runs, candidates, strict=True):
        assert_plays(run, controller.controls, values)
        assert_nothing_plays_during_a_readout(run)
    first_czs = [lab.runs[0].plays[f"{qubit}/flux"][0][0] for qubit in range(4)]
    assert len(set(first_czs)) == 1, "two CZs share a layer"


@on_both
@pytest.mark.parametrize("nanoseconds", [4, 12, 200, 70_000])
def test_a_circuits_delays_are_played(monkeypatch, kind, nanoseconds):
    wait = f"I[delay={nanoseconds}ns]"
    circuit = stim.Circuit(
        f"REPEAT 3 {{\nX 0 1\n{wait} 0\nX 0\nCZ 0 1\n{wait} 0 1\nM 0 1\nTICK\n}}\nDETECTOR"
    )
    lab = kind(monkeypatch, chain(2))
    controller = controller_on(lab, circuit)
    controller.play(nominal(controller), 10)
    assert_plays(lab.runs[0], controller.controls, nominal(controller))
    first, second = (start for start, _ in lab.runs[0].plays["0/drive"][:2])
    assert second - first == 24 + nanoseconds


def test_on_qblox_a_run_whose_readouts_lacked_the_flight_goes_on_with_its_own_chip(monkeypatch, tmp_path):
    lab, run = Qblox(monkeypatch, chain(2)), tmp_path / "run"

    def go_on(controller, epochs):
        settings = Settings(epochs=epochs, candidates=4, shots=20, eval_shots=0)
        return train(adapters.ControllerDevice(controller), run, settings, resume=epochs > 1)["epochs"]

    go_on(adapters.QibolabController(lab.platform, imported(lab, tmp_path, PAIR)), 1)
    with pytest.raises(InputError, match=r"readout\.acquisition was .* driver's readout.* run's own copy"):
        go_on(controller_on(lab, PAIR), 2)
    controls = pulses.Controls.for_circuit(PAIR, chip=read_chip(run / "chip.toml"), qubits=["0", "1"])
    assert go_on(adapters.QibolabController(lab.platform, controls), 2) == 2


def test_on_qblox_all_lines_wait_for_the_time_of_flight_that_an_imported_chip_lacks(monkeypatch, tmp_path):
    lab = Qblox(monkeypatch, chain(5))
    controller = adapters.QibolabController(lab.platform, imported(lab, tmp_path, MEMORY))
    controller.play(nominal(controller), 10)
    items = unrolled(blocks(controller.controls()))
    readouts = {item.start for item in items if isinstance(item, Acquire)}
    late = lambda start: FLIGHT * sum(each < start for each in readouts)  # noqa: E731
    assert_plays(lab.runs[0], controller.controls, nominal(controller), late)
    assert_nothing_plays_during_a_readout(lab.runs[0])


def test_on_qblox_a_published_platform_keeps_its_readouts_between_its_gates(monkeypatch, shared):
    file = shared / "chips" / "qibolab_qw5q_platinum" / "parameters.json"
    lab = Qblox(monkeypatch, json.loads(file.read_text())["native_gates"])
    circuit = stim.Circuit("RX 0 1 2 3 4\nREPEAT 25 {\nCZ 2 0 2 1 2 3 2 4\nX 0 1 3 4\nMRX 2\n}\nMX 0 1 3 4")
    controller = controller_on(lab, circuit + stim.Circuit("DETECTOR rec[-5] rec[-6]"))
    controller.play(nominal(controller), 10)
    assert_plays(lab.runs[0], controller.controls, nominal(controller))
    assert {end - start for start, end in lab.runs[0].acquisitions["2/acquisition"]} == {1600 + FLIGHT}


@on_both
def test_readouts_of_odd_lengths_in_a_row_leave_no_wait_too_short_to_play(monkeypatch, kind):
    gates = chain(2)
    gates["single_qubit"]["1"]["MZ"][0][1]["acquisition"]["duration"] = 508
    lab = kind(monkeypatch, gates)
    lab.platform.update({"configs.1/acquisition.delay": 218})
    controller = controller_on(lab, stim.Circuit("REPEAT 3 {\nM 0 1\nTICK\n}\n") + PAIR)
    controller.play(nominal(controller), 10)
    first, second = ([start for start, _ in lab.runs[0].acquisitions[f"{q}/acquisition"]] for q in (0, 1))
    assert first == second
    assert_nothing_plays_during_a_readout(lab.runs[0])


def test_on_quantum_machines_pulses_shorter_than_16_ns_hold_back_all_lines_together(monkeypatch):
    gates = chain(2)
    for own in gates["single_qubit"].values():
        own["RX"][0][1]["duration"] = 12
    lab = QuantumMachines(monkeypatch, gates)
    controller = controller_on(lab, PAIR)
    controller.play(nominal(controller), 10)
    assert_plays(lab.runs[0], controller.controls, nominal(controller), {0: 0, 12: 4, 52: 4, 64: 8}.get)


@on_both
def test_bits_come_back_in_the_circuits_order(monkeypatch, kind):
    controller = controller_on(kind(monkeypatch, chain(5)), circuits.repetition_code(3, 2))
    order = [("1", 0), ("3", 0), ("1", 1), ("3", 1), ("0", 0), ("2", 0), ("4", 0)]
    expected = np.stack([bits_of(line, index, 200) for line, index in order], -1)
    assert (controller.play(nominal(controller).repeat(3, 1), 200).bits == expected).all()


def outputs(run, lines):
    """The samples of each line, from the start of the first pulse on any of them."""
    origin, result = min(run.plays[line][0][0] for line in lines), np.zeros((len(lines), 200))
    for row, line in zip(result, lines, strict=True):
        for start, samples in run.plays[line]:
            row[start - origin : start - origin + len(samples)] = samples.real
    return result


@on_both
@pytest.mark.parametrize(
    "second",
    [[delay(8), pulse(24, 0.1)], [delay(20), pulse(24, 0.1)], [pulse(10, 0.1), delay(4), pulse(18, -0.1)]],
)
def test_a_cz_on_two_lines_overlaps_as_when_the_lab_plays_it(monkeypatch, tmp_path, kind, second):
    gates = chain(2)
    cz = [["0/flux", pulse(48, 0.3)], *(["1/flux", x] for x in second), ["0/drive", virtual_z(1.0)]]
    gates["two_qubit"]["0-1"]["CZ"] = cz
    lab = kind(monkeypatch, gates)
    controller = adapters.QibolabController(lab.platform, imported(lab, tmp_path, PAIR))
    controller.play(nominal(controller), 10)
    play_natively(lab, lab.platform.natives.two_qubit[0, 1].CZ())
    ours, theirs = (outputs(run, ["0/flux", "1/flux"]) for run in lab.runs)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


def play_natively(lab, sequence):
    import qibolab

    sequence |= lab.platform.natives.single_qubit[0].MZ()
    lab.platform.execute(
        [sequence],
        nshots=10,
        acquisition_type=qibolab.AcquisitionType.DISCRIMINATION,
        averaging_mode=qibolab.AveragingMode.SINGLESHOT,
    )


def test_a_flux_line_at_2_gigasamples_plays_the_labs_own_samples(monkeypatch):
    gates, samples = chain(2), np.sin(np.arange(1, 65) ** 2)
    shaped = pulse(32, 0.3, "custom", i_=npy(samples), q_=npy(0 * samples))
    gates["two_qubit"]["0-1"]["CZ"] = [["0/flux", shaped]]
    lab = QuantumMachines(monkeypatch, gates, sampling_rate=2e9)
    controller = controller_on(lab, PAIR)
    controller.play(nominal(controller), 10)
    ((start, played),) = lab.runs[0].plays["0/flux"]
    assert start == 24
    np.testing.assert_allclose(played, 0.3 * samples, atol=1e-9)


@on_both
def test_the_instrument_alone_applies_a_flux_filter_also_after_a_hold(monkeypatch, kind):
    lab = kind(monkeypatch, chain(2), filters=[{"kind": "exp", "amplitude": 0.1, "tau": 20}])
    controller = controller_on(lab, PAIR)
    assert controller.controls.patch.chip.qubits["0"].settling, "our own model has the filter too"
    controller.play(nominal(controller), 10)
    controller.hold(nominal(controller)[0])
    play_natively(lab, lab.platform.natives.two_qubit[0, 1].CZ())
    for run in lab.runs:
        np.testing.assert_allclose(outputs(run, ["0/flux"])[0], 0.3 * (np.arange(200) < 32), atol=1e-12)
    np.testing.assert_allclose(lab.exponentials(0), [(0.1, 20)], rtol=1e-6)


@on_both
def test_what_is_uploaded_does_not_grow_over_a_run(monkeypatch, kind):
    lab = kind(monkeypatch, chain(2))
    controller = controller_on(lab, PAIR)
    policy = GaussianPolicy(controller.controls, seed=0)
    for _ in range(3):
        controller.play(policy.sample(3).values, 10)
    assert len({run.size for run in lab.runs}) == 1


def test_a_sequences_duration_is_not_worked_out_from_its_aligns(monkeypatch):
    """Qibolab's way takes half a minute for each candidate at 25 rounds."""
    import qibolab

    controller = controller_on(QuantumMachines(monkeypatch, chain(5)), circuits.repetition_code(3, 3))
    monkeypatch.setattr(qibolab.PulseSequence, "align_to_delays", lambda _: pytest.fail("the slow way"))
    controller.play(nominal(controller).repeat(2, 1), 10)


def test_qblox_takes_32_measurements_of_a_qubit_and_refuses_more_before_it_connects(monkeypatch):
    lab = Qblox(monkeypatch, chain(3))
    with pytest.raises(InputError, match=r"33 acquisitions on 1/acquisition.*Qblox sequencer holds 32"):
        controller_on(lab, circuits.repetition_code(2, 33))
    assert lab.connections == 0
    controller = controller_on(lab, circuits.repetition_code(2, 32))
    assert controller.play(nominal(controller), 10).bits.shape == (1, 10, 34)


def test_other_limits_of_qblox_are_refused_by_name(monkeypatch, tmp_path):
    gates = chain(2)
    gates["two_qubit"]["0-1"]["CZ"] = [["0/flux", pulse(17_000, 0.3)]]
    with pytest.raises(InputError, match=r"waveform samples on 0/flux.*holds 16,384"):
        controller_on(Qblox(monkeypatch, gates), PAIR)
    lab = Qblox(monkeypatch, chain(2))
    with pytest.raises(InputError, match=r"instructions on 0/drive.*holds 16,384"):
        controller_on(lab, stim.Circuit("REPEAT 16400 {\nX 0\nTICK\n}") + PAIR)
    with pytest.raises(InputError, match="grid of 2 ns, and Qblox needs a multiple of 4 ns"):
        adapters.QibolabController(lab.platform, imported(lab, tmp_path, PAIR, grid=2e-9))


def test_on_qblox_more_shots_than_a_module_holds_are_split_and_joined(monkeypatch):
    lab = Qblox(monkeypatch, chain(3))
    controller = controller_on(lab, circuits.repetition_code(2, 25))
    bits, fitting = controller.play(nominal(controller), 130_000).bits, 3_000_000 // 27
    assert bits.shape == (1, 130_000, 27)
    assert (bits[0, :, 0] == np.append(bits_of("1", 0, fitting), bits_of("1", 0, 130_000 - fitting))).all()


def test_on_quantum_machines_a_flux_pulse_and_its_offset_stay_within_the_ports_range(monkeypatch, caplog):
    lab = QuantumMachines(monkeypatch, chain(2), offset=0.349)
    controller = controller_on(lab, PAIR)
    space, candidates = controller.controls.parameter_space(), nominal(controller).repeat(2, 1)
    candidates[1, space.names.index("CZ(0-1).flux_0.amplitude")] = 0.304
    with pytest.raises(InputError, match=r"0\.501 V with the offset of 0/flux, which ends at 0\.5 V"):
        controller.play(candidates, 10)
    assert not lab.runs
    controller_on(QuantumMachines(monkeypatch, chain(2), offset=0.4), PAIR)
    assert "the platform's own CZ reaches 0.55 V" in caplog.text


def test_on_quantum_machines_a_readout_without_a_threshold_is_refused(monkeypatch):
    lab = QuantumMachines(monkeypatch, chain(2))
    lab.platform.update({"configs.1/acquisition.threshold": None})
    with pytest.raises(InputError, match="1/acquisition needs a threshold"):
        controller_on(lab, PAIR)


def test_after_a_dropped_link_qblox_connects_anew_and_still_turns_off_its_offsets(monkeypatch):
    lab = Qblox(monkeypatch, chain(2))
    device = adapters.ControllerDevice(controller := controller_on(lab, PAIR), retries=1, pause=0)
    before = device.run(nominal(controller), 16)
    lab.is_down = True
    assert device.run(nominal(controller), 16).equal(before)
    assert (device.faults, lab.connections, lab.are_offsets_off) == (1, 2, False)
    lab.is_down = True
    device.close()
    assert lab.are_offsets_off
    assert not lab.platform.is_connected


@pytest.mark.parametrize("name", ["QMConnectionError", "QMTimeoutError"])
def test_a_fault_of_quantum_machines_link_is_retried_and_the_labs_own_connection_stays(monkeypatch, name):
    from qm import exceptions

    lab = QuantumMachines(monkeypatch, chain(2))
    lab.platform.connect()
    device = adapters.ControllerDevice(controller := controller_on(lab, PAIR), retries=1, pause=0)
    lab.faults.append(getattr(exceptions, name)("the link is down"))
    device.run(nominal(controller), 16)
    device.close()
    assert (device.faults, lab.connections, len(lab.runs), lab.platform.is_connected) == (1, 2, 1, True)


def test_rfsoc_is_refused_by_name_since_its_compiler_drops_the_wait_before_a_virtual_z():
    import qibolab
    from qibolab._core.instruments.qibosoq.convert import convert

    platform = rfsoc(chain(2))
    with pytest.raises(InputError, match="cannot be driven faithfully: Qibolab's driver for RFSoC"):
        adapters.QibolabController(platform, PAIR)
    ((line, gate),) = platform.natives.single_qubit[0].RX
    sequence = [(line, x) for x in (qibolab.Delay(duration=1000), qibolab.VirtualZ(phase=1.0), gate)]
    (compiled,) = convert(
        qibolab.PulseSequence(sequence), 1.0, platform.channels, platform.parameters.configs
    )
    assert compiled["start_delay"] == 0, "if this is 1 µs, the driver has been mended"
