"""deltakit-stim replaces Stim's own command, so it is optional, and a run says what it does without it."""

import json
import sys
import tomllib
from itertools import pairwise
from pathlib import Path

import pytest
from leaky_chips import leaky_device

from qec_torch import adapters, circuits, pulses

SMALL = "--code", "repetition", "--rounds", 3, "--epochs", 1, "--shots", 100, "--eval-shots", 200
APPROXIMATED = "lasting leakage is approximated by independent Pauli errors"


@pytest.fixture
def uninstalled(monkeypatch):
    monkeypatch.setitem(sys.modules, "deltakit_stim", None)


def test_only_its_extra_installs_it():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    groups = {"": project["dependencies"], **project["optional-dependencies"]}
    assert [name for name, needs in groups.items() if "deltakit" in str(needs)] == ["leakage"]


@pytest.mark.parametrize("sampler", ["fast", "stim"])
def test_a_run_says_what_it_approximates(uninstalled, cli, tmp_path, sampler):
    status, out, error = cli("train", *SMALL, "--chip", "realistic", "--sampler", sampler, "--out", tmp_path)
    assert status == 0, error
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["ler"]["learned"] > 0
    for text in (out, (tmp_path / "events.log").read_text().splitlines()[0], " ".join(summary["warnings"])):
        assert APPROXIMATED in text


def test_nothing_is_said_where_nothing_is_approximated(monkeypatch):
    pytest.importorskip("deltakit_stim")
    circuit = circuits.repetition_code(3, 3)
    assert leaky_device(circuit).approximations() == []
    monkeypatch.setitem(sys.modules, "deltakit_stim", None)
    assert adapters.SimulatedDevice(circuit).approximations() == []


def test_a_racks_shots_have_the_exact_rates_of_the_pauli_circuit(uninstalled, caplog):
    circuit, names = circuits.repetition_code(3, 3), "ABCDE"
    qubits = dict.fromkeys(names, pulses.Qubit(leakage_lifetime=4.4e-6, heating=2e4))
    chip = pulses.Chip(qubits=qubits, pairs=dict.fromkeys(pairwise(names), pulses.Pair()))
    controls = pulses.Controls.for_circuit(circuit, chip=chip)
    rack = adapters.SimulatedRack(controls)
    assert APPROXIMATED in caplog.text
    (bits,) = rack.acquire(controls(), 100_000)
    events = circuit.compile_m2d_converter().convert(measurements=bits, append_observables=False)
    graph = rack.chip.factor_graph
    exact = rack.chip.exact_rates(graph.space.values)[0]
    assert graph.component_rates(events.mean(0)).tolist() == pytest.approx(exact.tolist(), abs=0.007)
