import math
import threading

import numpy as np
import pytest
import stim
import torch
from fake_controllers import CIRCUIT, Hang, Replay, StimController, raising

from qec_torch import ControllerError, InputError, adapters, circuits, pulses, read_circuit
from qec_torch.adapters import ControllerDevice, Shots
from qec_torch.adapters.shared.controllers.records import Converter, as_played
from qec_torch.core.tape.reading import read
from qec_torch.core.tape.writing import to_circuit


def rates_of(text, reply, **attributes):
    controller = Replay(text, reply)
    vars(controller).update(attributes)
    device = ControllerDevice(controller, retries=0)
    shots = np.shape(reply.bits if isinstance(reply, Shots) else reply)[1]
    return device.run(device.factor_graph.space.values, shots)[0].tolist()


def test_rates_are_counted_per_component():
    text = "X 0 1\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"
    assert rates_of(text, [[[1, 1], [0, 1], [0, 1], [0, 0]]]) == [0.75, 0.25]


def test_sweep_bits_are_used_per_shot_or_for_all():
    text = "CX sweep[0] 0\nX 0\nM 0\nDETECTOR rec[-1]"
    bits = [[[0], [1], [1], [1]]]
    assert rates_of(text, Shots(bits, [[[1], [0], [0], [0]]])) == [0]
    assert rates_of(text, Shots(bits, [1])) == [0.75]
    with pytest.raises(ControllerError, match="1 sweep bits, without which"):
        rates_of(text, bits)


def test_feedback_is_inlined_unless_the_controller_plays_it():
    text = "H 0\nM 0\nCX rec[-1] 0\nM 0\nDETECTOR rec[-1]"
    without_feedback, with_feedback = [[[0, 0], [1, 1]]], [[[0, 0], [1, 0]]]
    assert rates_of(text, without_feedback) == [0]
    assert rates_of(text, with_feedback, applies_feedback=True) == [0]
    assert rates_of(text, without_feedback, applies_feedback=True) == [0.5]


def test_bits_are_as_acquired_without_inversions_pads_or_heralds():
    text = "X 0\nMPAD 1 0\nHERALDED_ERASE(0.1) 0\nM !0\nDETECTOR rec[-1] rec[-2] rec[-3] rec[-4]"
    assert rates_of(text, [[[1], [1], [1], [0]]]) == [0.25]


@pytest.mark.parametrize(
    "name", ["cultivation_d3_bell_feedback", "google_sycamore_d3_r03_Z_ideal", "color_phenom_mpp_d5_r5"]
)
def test_perfect_native_gates_give_no_detections_on_real_circuits(shared, name):
    circuit = read_circuit(shared / "circuits" / f"{name}.stim").without_noise()
    bits = to_circuit(as_played(read(pulses.lower(circuit)))).compile_sampler(seed=0).sample(200)
    converter = Converter(read(circuit), applies_feedback=False)
    reply = Shots(bits[None], np.zeros((1, 200, circuit.num_sweep_bits), bool))
    assert bits.any()
    assert not converter.convert(reply, 0)[0].any()


def test_rates_from_the_rack_agree_with_the_exact_ones():
    class OnRack(StimController):
        def play(self, candidates, shots):
            return rack.acquire(rack.chip.program.schedule(candidates), shots)

    controller = OnRack(circuits.surface_code(3, 3))
    rack, device = adapters.SimulatedRack(controller.controls), ControllerDevice(controller)
    candidates = controller.space.values + torch.tensor([[0.0], [0.7]]) * controller.space.scale
    exact = rack.chip.exact_rates(candidates)
    assert ((device.run(candidates, 5000) - exact).abs() < 4.5 * (exact * (1 - exact) / 5000).sqrt()).all()


def test_detection_events_are_stims_across_several_calls():
    replies = []
    controller = StimController(faults=dict.fromkeys((1, 2, 3), lambda bits: replies.append(bits[0]) or bits))
    controller.max_shots = 40
    events, observables = ControllerDevice(controller).detection_events(controller.space.values, 100)
    assert [len(reply) for reply in replies] == [40, 40, 20]
    expected = CIRCUIT.compile_m2d_converter().convert(
        measurements=np.concatenate(replies), separate_observables=True, bit_packed=True
    )
    assert events.any()
    assert np.array_equal(events, expected[0])
    assert np.array_equal(observables, expected[1])


FAULTS = {
    "timed out": (raising(TimeoutError("no trigger")), "TimeoutError: no trigger", True),
    "dropped": (raising(ConnectionResetError()), "ConnectionResetError$", True),
    "few shots": (lambda bits: bits[:, :-1], r"\[2, 10, 9\], got \[2, 9, 9\]", False),
    "few candidates": (lambda bits: bits[:1], r"got \[1, 10, 9\]", False),
    "transposed": (lambda bits: bits.mT, r"got \[2, 9, 10\]", False),
    "ragged": (lambda bits: [bits[0], bits[1, :-1]], "do not form an array", False),
    "nothing": (lambda bits: None, "got NoneType", False),
    "leaked": (lambda bits: bits * 2, "0 or 1, and one is 2", False),
    "not a number": (lambda bits: bits * math.nan, "one is nan", False),
}


@pytest.mark.parametrize(("fault", "message", "reconnects"), FAULTS.values(), ids=FAULTS)
def test_faults_get_bounded_retries(fault, message, reconnects):
    controller = StimController(faults=dict.fromkeys((1, 2, 4, 5, 6), fault))
    device, candidates = (
        ControllerDevice(controller, retries=2, pause=0),
        controller.space.values.expand(2, -1),
    )
    assert device.run(candidates, 10).isfinite().all()
    assert controller.log == ["play", *(["reconnect"] * reconnects + ["play"]) * 2]
    with pytest.raises(ControllerError, match=f"failed to play in 3 attempts: .*{message}"):
        device.run(candidates, 10)
    assert (controller.calls, device.faults) == (6, 5)


def test_a_bug_is_not_retried():
    controller = StimController(faults={1: raising(KeyError("q7"))})
    with pytest.raises(KeyError, match="q7"):
        ControllerDevice(controller).run(controller.space.values, 10)
    assert controller.calls == 1


def hanging():
    controller = StimController()
    controller.faults[1] = hang = Hang(controller)
    return controller, hang, ControllerDevice(controller, timeout=1.0, pause=0)


def test_a_call_that_hangs_is_abandoned_and_cannot_replace_the_held_policy():
    controller, hang, device = hanging()
    assert device.run(controller.space.values, 10).isfinite().all()
    device.hold(controller.space.values)
    hang.end()
    assert controller.log == ["play", "reconnect", "play", "hold", "hold"]
    assert torch.equal(controller.loaded, controller.space.values)


def test_a_reply_that_a_late_call_may_have_disturbed_is_discarded():
    controller, hang, device = hanging()
    controller.faults[2] = lambda bits: hang.end() or ~bits
    assert device.run(controller.space.values, 200).max() < 0.2
    assert controller.calls == 3


def test_nothing_out_of_bounds_is_sent():
    controller = StimController()
    with pytest.raises(InputError, match="outside its bounds"):
        ControllerDevice(controller).run(controller.space.upper + 1, 10)
    assert controller.calls == 0


@pytest.mark.parametrize(
    ("controller", "message"), [(StimController, "not the class"), (stim.Circuit(), "needs a method play")]
)
def test_what_is_no_controller_is_refused(controller, message):
    with pytest.raises(InputError, match=message):
        ControllerDevice(controller)


def test_more_shots_than_were_asked_for_all_count():
    text, bits = "CX sweep[0] 0\nX 0\nM 0\nDETECTOR rec[-1]", [[[1], [1], [1], [0]]]
    for sweep_bits, rate in (([0], 0.25), ([[[1], [1], [0], [0]]], 0.75)):
        device = ControllerDevice(Replay(text, Shots(bits, sweep_bits)), retries=0)
        assert device.run(device.factor_graph.space.values, 3).tolist() == [[rate]]
        assert device.detection_events(device.factor_graph.space.values, 3)[0].mean() == rate


def cut_off():
    """Its first call hangs, and raises once it is ended."""
    controller = StimController()
    hang = Hang(controller)
    controller.faults[1] = lambda bits: raising(RuntimeError("cancelled"))(hang(bits))
    return controller, hang, ControllerDevice(controller, timeout=0.5, pause=0)


def test_a_retry_stands_if_the_call_that_was_cut_off_ends_during_it():
    controller, hang, device = cut_off()
    controller.faults[2] = lambda bits: hang.end() or bits
    device.run(controller.space.values + torch.tensor([[0.0], [0.1]]) * controller.space.scale, 10)
    assert (controller.calls, device.faults) == (2, 1)


def test_a_retry_waits_a_moment_for_the_call_that_was_cut_off():
    controller, hang, device = hanging()
    controller.reconnect = threading.Timer(0.2, hang.release.set).start
    controller.faults[2] = lambda bits: hang.thread.join(60) or bits
    device.run(controller.space.values, 10)
    assert controller.calls == 2


def test_a_late_call_with_other_candidates_spoils_a_reply_even_if_it_fails(caplog):
    controller, hang, device = cut_off()
    device.run(controller.space.values + controller.space.scale, 10)
    assert "still running" in caplog.text
    controller.faults[3] = lambda bits: hang.end() or ~bits
    assert device.run(controller.space.values, 200).max() < 0.2
    assert controller.calls == 4


def test_faults_reach_the_log_while_recording(tmp_path, caplog):
    faults = {1: raising(TimeoutError("no trigger")), 3: raising(KeyError("q7")), 4: raising(EOFError())}
    controller, log = StimController(faults=faults), []
    device = ControllerDevice(controller, pause=0)
    with device.recording(tmp_path, log.append):
        device.run(controller.space.values, 10)
        with pytest.raises(KeyError):
            device.run(controller.space.values, 10)
    device.run(controller.space.values, 10)
    assert log == [
        "the controller failed to play: TimeoutError: no trigger; retry 1 of 3",
        "reconnected to the controller",
        "the controller failed to play, with no retry: KeyError: 'q7'",
    ]
    assert log[0] in caplog.text
