"""A run knows its pulses: it exports them, and goes on with no others."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import qec_torch
from qec_torch import adapters
from qec_torch.cli.main import main

LAB = """
import torch
from qec_torch import circuits, pulses

class Gaussian(pulses.DriveGate):
    def __init__(self):
        super().__init__()
        self.amplitude = pulses.parameter(0.134)

    def waveform(self, dt):
        t = pulses.sample_times(32e-9, dt) - 16e-9
        return self.amplitude * torch.exp(-((t / 6e-9) ** 2) / 2)

def own(circuit):
    controls = pulses.Controls.for_circuit(circuit, datasheet=pulses.Datasheet(anharmonicity=-220e6))
    controls.replace("SQRT_X", Gaussian())
    controls.freeze("FLUX(*).*")
    controls.freeze("X(*).*")
    controls.share("CZ(*).coupler_detuning")
    return controls

instance = own(circuits.repetition_code(2, 2))
number = 3
"""
CODE = ("--code", "repetition", "--distance", 2, "--rounds", 2)
SMALL = (*CODE, "--candidates", 4, "--eval-shots", 0)
LEARNS = ("--candidates", 40, "--shots", 20_000)
CIRCUIT = qec_torch.circuits.repetition_code(2, 2)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "lab.py").write_text(LAB)
    (folder / "lab.toml").write_text('controls = "lab.py:own"\nepochs = 2')
    main(
        list(map(str, ["train", "--settings", folder / "lab.toml", *SMALL, *LEARNS, "--out", folder / "run"]))
    )
    (folder / "lab.py").write_text("raise SystemExit('this code was not named')")
    return folder / "run"


@pytest.fixture
def lab(tmp_path, monkeypatch, trained):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained, "run")
    Path("lab.py").write_text(LAB)
    return runpy.run_path("lab.py")


@pytest.mark.parametrize(("rate", "options"), [(1e9, ()), (2e9, ()), (4e9, ("--controls", "lab.py:own"))])
def test_an_own_gate_exports_with_its_learned_value(cli, lab, rate, options):
    gate = ("--gate", "SQRT_X(1)", "--sample-rate", rate)
    assert cli("export", "run", "--to", "npz", "--out", "a.npz", *gate, *options)[0] == 0
    parameters = qec_torch.read_run("run").parameters
    learned = dict(zip(parameters.names, parameters.learned, strict=True))
    times = (np.arange(round(32e-9 * rate)) + 0.5) / rate - 16e-9
    assert learned["SQRT_X(1).amplitude"] != 0.134
    expected = learned["SQRT_X(1).amplitude"] * np.exp(-((times / 6e-9) ** 2) / 2)
    np.testing.assert_allclose(abs(np.load("a.npz")["drive_1"]), expected, atol=1e-12)


def test_the_circuit_exports_alike_with_and_without_the_code(cli, lab):
    assert cli("export", "run", "--to", "npz", "--out", "a.npz")[0] == 0
    assert cli("export", "run", "--to", "npz", "--out", "b.npz", "--controls", "lab.py:instance")[0] == 0
    np.testing.assert_equal(dict(np.load("a.npz")), dict(np.load("b.npz")))
    status, _, error = cli("export", "run", "--to", "npz", "--out", "c.npz", "--sample-rate", 4e9)
    assert (status, "--controls" in error) == (2, True)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("32e-9, dt", "36e-9, dt", "SQRT_X(1) lasts 36 ns"),
        ("/ 6e-9", "/ 6.1e-9", "SQRT_X(1) plays another"),
        ('"X(*).*"', '"X(*).alpha"', "X(0).phase_before is learned now"),
        (
            "    return controls",
            "    controls.gates['X(2)'].alpha.data += 0.1\n    return controls",
            "X(2) plays",
        ),
    ],
)
def test_other_pulses_are_refused_by_name(cli, lab, old, new, named):
    Path("other.py").write_text(LAB.replace(old, new))
    before = {file: file.read_bytes() for file in Path("run").iterdir()}
    for command in (
        ("train", "--out", "run", "--resume"),
        ("export", "run", "--to", "npz", "--out", "a.npz"),
    ):
        status, _, error = cli(*command, "--controls", "other.py:own")
        assert status == 2
        assert named in error
    assert {file: file.read_bytes() for file in Path("run").iterdir()} == before


def test_the_same_pulses_go_on_from_other_text_in_another_file(cli, lab):
    Path("moved.py").write_text(LAB.replace("Gaussian", "Bell").replace("0.134", "0.14"))
    assert cli("train", "--out", "run", "--resume", "--epochs", 3, "--controls", "moved.py:own")[0] == 0
    assert cli("train", "--out", "run", "--resume", "--epochs", 4)[0] == 0
    assert cli("train", *SMALL, *LEARNS, "--out", "plain", "--epochs", 4, "--controls", "lab.py:own")[0] == 0
    assert Path("run/calibration.csv").read_text() == Path("plain/calibration.csv").read_text()


def test_the_graph_has_the_own_parameters(cli, lab):
    _, out, _ = cli("graph", *CODE, "--controls", "lab.py:own", "--json")
    assert [x["name"] for x in json.loads(out)["parameters"]] == list(lab["instance"].parameter_space().names)


def settings(epochs):
    return qec_torch.Settings(epochs=epochs, candidates=4, eval_shots=0, seed=1)


def test_a_simulation_from_python_goes_on_from_the_command_line(cli, lab):
    for out, epochs in (("plain", 3), ("python", 1)):
        device = adapters.SimulatedDevice(CIRCUIT, lab["instance"], miscalibration=0.5, seed=7, dt=0.5e-9)
        qec_torch.train(device, out, settings(epochs))
    resume = ("train", "--out", "python", "--resume", "--epochs")
    for options, cause in (((), "name them with --controls"), (("--sampler", "stim"), "leave out sampler")):
        status, _, error = cli(*resume, 2, *options)
        assert (status, cause in error) == (2, True)
    assert cli(*resume, 2, "--controls", "lab.py:own")[0] == 0
    assert cli(*resume, 3)[0] == 0
    assert Path("python/history.csv").read_text() == Path("plain/history.csv").read_text()


@pytest.mark.parametrize("cause", ["drift", "with_crosstalk", "QuadraticDevice"])
def test_what_only_python_can_rebuild_is_named(cli, lab, cause):
    circuit = qec_torch.circuits.repetition_code(3, 2)
    device = adapters.SimulatedDevice(circuit, lab["own"](circuit))
    if cause == "drift":
        device.add_drift("SQRT_X(1).amplitude", adapters.drift.Step(0.01, at=1))
    elif cause == "with_crosstalk":
        graph = device.factor_graph
        device.factor_graph = graph.with_crosstalk("*", detectors=range(len(graph.component_of)))
    else:
        device = adapters.QuadraticDevice(CIRCUIT)
    qec_torch.train(device, "python", settings(0))
    status, _, error = cli("train", "--out", "python", "--resume", "--controls", "lab.py:own")
    assert (status, cause in error) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--controls", "lab.py:number"), "takes the circuit"),
        (("--controls", "builtins:repr"), "must give pulses.Controls, not str"),
        (("--controls", "lab.py:instance"), "for another circuit"),
        (("--controls", "lab.py:own", "--model", "quadratic"), "--model quadratic does not have"),
    ],
)
def test_bad_input(cli, lab, arguments, message):
    status, _, error = cli("train", *arguments, "--out", "new")
    assert (status, message in error, Path("new").exists()) == (2, True, False)
