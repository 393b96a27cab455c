"""Nothing that a run has paid for is lost or paid for again, and its logs say what happened, and when."""

import re
import threading
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
import stim
import torch
from damaged_states import damaged
from fake_controllers import StimController, raising

import qec_torch
from qec_torch import InputError, Settings, circuits
from qec_torch.adapters import ControllerDevice, QuadraticDevice, SimulatedDevice
from qec_torch.runs.checkpoint_format import OPTIONAL

CIRCUIT = circuits.repetition_code(3, 4)
SETTINGS = Settings(epochs=4, candidates=6, shots=200, eval_shots=0, eval_every=2)
PAPER = replace(SETTINGS, paper=qec_torch.PaperSettings())
START_UP_CALLS = 6
"""Of the paper's algorithm, on the quadratic device: base rates, four sweeps, and the initial policy."""


class Counting(QuadraticDevice):
    """One call fails, after it has drawn its rates."""

    def __init__(self, failing=None, error=RuntimeError):
        super().__init__(CIRCUIT)
        self.asked, self.failing, self.error = [], failing, error

    def run(self, candidates, shots):
        self.asked.append(candidates.clone())
        rates = super().run(candidates, shots)
        if len(self.asked) == self.failing:
            raise self.error("the fridge\nwarmed up")
        return rates


def files(run):
    timed = ("events.log", "times.csv")
    return {x.name: x.read_bytes() for x in run.iterdir() if x.name not in timed and x.suffix != ".pt"}


@pytest.mark.parametrize("paper", [None, qec_torch.PaperSettings()], ids=["default", "paper"])
def test_after_a_fault_in_any_call_the_same_is_asked_again_and_only_the_rest_is_paid_for(tmp_path, paper):
    plain, settings = Counting(), replace(SETTINGS, epochs=2, paper=paper)
    qec_torch.train(plain, tmp_path / "plain", settings)
    start_up = START_UP_CALLS if paper else 0
    for call in range(1, start_up + 2 + 2):  # The last is the first of the closing check.
        run, error, resumed = tmp_path / str(call), (RuntimeError, KeyboardInterrupt)[call % 2], Counting()
        with pytest.raises(error):
            qec_torch.train(Counting(call, error), run, settings)
        stage = "start-up" if call <= start_up else f"epoch {call - start_up}"
        stage = "check at epoch 2" if call > start_up + 2 else stage
        assert (
            qec_torch.read_run(run)
            .events[-1]
            .endswith(f" {stage}: stopped by {error.__name__}: the fridge warmed up")
        )
        qec_torch.train(resumed, run, settings, resume=True)
        assert [x.tolist() for x in resumed.asked] == [x.tolist() for x in plain.asked[call - 1 :]]
        assert files(run) == files(tmp_path / "plain")
        assert all("at the close" in event for event in qec_torch.read_run(run).events)


def test_hardware_is_saved_before_and_after_each_call_of_start_up(cli, tmp_path):
    run, stored = tmp_path / "run", []

    def peek(bits):
        stored.append(len(torch.load(run / "checkpoint.pt", weights_only=True)["start_up"]["calls"]))
        return bits

    controller = StimController(faults={1: peek, 2: peek, 3: peek, 4: raising(ConnectionError("cable"))})
    with pytest.raises(qec_torch.ControllerError):
        qec_torch.train(ControllerDevice(controller, retries=0), run, PAPER)
    assert stored == [0, 1, 2]
    record = qec_torch.read_run(run)
    assert (record.epoch, record.parameters.learned.tolist()) == (0, controller.space.values.tolist())
    assert "ConnectionError: cable" in record.events[-1]
    assert cli("report", run)[0] == 0
    assert cli("export", run, "--to", "npz", "--out", tmp_path / "a.npz")[0] == 0


def test_a_controllers_retries_and_its_failure_to_hold_are_logged(tmp_path):
    controller = StimController(faults={1: raising(ConnectionError("cable")), 3: raising(KeyError("bug"))})
    controller.hold = raising(ConnectionError("gone"))
    with pytest.raises(KeyError):
        qec_torch.train(ControllerDevice(controller, retries=1, pause=0), tmp_path, PAPER)
    first, *between, last = qec_torch.read_run(tmp_path).events
    assert re.search("start-up: .*failed to play.*cable", first)
    assert any(re.search("failed to hold.*gone", line) for line in between)
    assert re.search("stopped by KeyError: 'bug'.*may still hold a random candidate", last)


class Reporting:
    """Hardware, as far as a run can tell, which reports each call from another thread."""

    def __init__(self, failing=None):
        self._chip, self.entered, self.log = Counting(failing), 0, None
        self.source, self.factor_graph = self._chip.source, self._chip.factor_graph
        self.state_dict, self.load_state_dict = self._chip.state_dict, self._chip.load_state_dict

    @contextmanager
    def recording(self, folder, log):
        self.entered, self.log = self.entered + 1, log
        yield
        self.log = None

    def run(self, candidates, shots):
        thread = threading.Thread(target=self.log, args=("retrying",))
        thread.start()
        thread.join()
        return self._chip.run(candidates, shots)


def test_a_devices_reports_are_logged_with_time_and_stage_and_outlast_resuming(tmp_path):
    began = datetime.now(UTC) - timedelta(milliseconds=1)
    with pytest.raises(RuntimeError):
        qec_torch.train(Reporting(START_UP_CALLS + 2), tmp_path, PAPER)
    with (tmp_path / "events.log").open("a") as log:
        log.write("a line that a power cut left unfini")
    qec_torch.train(device := Reporting(), tmp_path, replace(PAPER, epochs=3), resume=True)
    record = qec_torch.read_run(tmp_path)
    stamps, texts = zip(*(line.split(" ", 1) for line in record.events), strict=True)
    assert device.entered == 1
    assert "check at epoch 3: retrying" in texts
    assert [text for text in texts if not text.startswith(("check", "evaluation at epoch 3"))] == [
        *["start-up: retrying"] * START_UP_CALLS,
        "epoch 1: retrying",
        "epoch 2: retrying",
        "epoch 2: stopped by RuntimeError: the fridge warmed up",
        "epoch 2: retrying",
        *["evaluation at epoch 2: retrying"] * 2,
        "epoch 3: retrying",
    ]
    assert [span[:2] for span in record.times] == [
        ("start-up", 0), ("epoch", 1), ("epoch", 2), ("evaluation", 2), ("epoch", 3), ("check", 3),
        ("evaluation", 3),
    ]  # fmt: skip
    for times in (map(datetime.fromisoformat, stamps), (x for span in record.times for x in span[2:])):
        ordered = [began, *times, datetime.now(UTC)]
        assert ordered == sorted(ordered)


def test_a_resumed_simulation_has_the_stages_of_an_undisturbed_one(tmp_path):
    qec_torch.train(Counting(), tmp_path / "plain", SETTINGS)
    qec_torch.train(Counting(), tmp_path / "resumed", replace(SETTINGS, epochs=3))
    qec_torch.train(Counting(), tmp_path / "resumed", SETTINGS, resume=True)
    plain, resumed = (
        [x[:2] for x in qec_torch.read_run(tmp_path / name).times] for name in ("plain", "resumed")
    )
    assert (len(plain), resumed) == (8, plain)


def test_a_checkpoint_that_lacks_a_part_is_refused_by_name_and_nothing_changes(tmp_path):
    qec_torch.train(Counting(), tmp_path, replace(SETTINGS, epochs=1))
    saved, before, device = torch.load(tmp_path / "checkpoint.pt"), files(tmp_path), Counting()
    fresh = device.state_dict()
    cases = list(damaged(saved, skip={"learner", "device", "settings", "format_version"}))
    cases = [(name, state) for name, state in cases if state.keys() >= set(OPTIONAL)]
    cases += [(part, saved | {part: {}}) for part in ("learner", "device")]
    assert len(cases) > 90
    for name, state in cases:
        torch.save(state, tmp_path / "checkpoint.pt")
        with pytest.raises(InputError, match=f"saved state.*{re.escape(name)}"):
            qec_torch.train(device, tmp_path, SETTINGS, resume=True)
    assert (files(tmp_path), device.state_dict()) == (before, fresh)


class DeadReadout(StimController):
    def play(self, candidates, shots):
        bits = super().play(candidates, shots)
        bits[..., 0] = 0
        return bits


@pytest.mark.parametrize("constant", ["DETECTOR", "DETECTOR rec[-1] rec[-1]", "MPAD 0\nDETECTOR rec[-1]"])
def test_a_detector_that_is_constant_by_construction_is_no_fault(tmp_path, constant):
    device = SimulatedDevice(stim.Circuit(f"R 0 1\nCX 0 1\nM 1\nDETECTOR rec[-1]\n{constant}"))
    qec_torch.train(device, tmp_path, replace(SETTINGS, epochs=2, shots=4000))
    record = qec_torch.read_run(tmp_path)
    assert not any("stuck" in line for line in record.events)
    assert record.history["stuck_components"].tolist() == [0, 0]
    assert record.chip.rates[:, 1].tolist() == [0, 0]
    assert record.history["candidates_edr"] == pytest.approx(record.chip.rates[:, 0] / 2)


def test_nor_is_one_that_a_simulation_has_no_error_for(tmp_path):
    circuit = stim.Circuit("X 0\nX_ERROR(0.05) 0\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    qec_torch.train(QuadraticDevice(circuit), tmp_path, SETTINGS)
    assert not qec_torch.read_run(tmp_path).history["stuck_components"].any()


def test_on_hardware_a_dead_readout_is_still_told_from_an_empty_detector(tmp_path):
    circuit = stim.Circuit("R 0 1\nCX 0 1\nM 0 1\nDETECTOR\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    qec_torch.train(ControllerDevice(DeadReadout(circuit)), tmp_path, replace(SETTINGS, epochs=1))
    record = qec_torch.read_run(tmp_path)
    assert record.history["stuck_components"].tolist() == [1]
    assert "the components of detector D1 while" in record.events[0]
