"""Edges that a run finds in its own data."""

import csv
import json
import signal

import numpy as np
import pytest
import scipy.sparse
import torch

import qec_torch
from qec_torch import InputError, Settings, circuits
from qec_torch.adapters import SimulatedDevice
from qec_torch.cli.main import main
from qec_torch.learning.edges import EdgeFinder
from qec_torch.pulses import Chip, Controls, Pair, Qubit
from qec_torch.runs.edges import add_edges

COMPONENTS, OWN = 12, 8
MASK = scipy.sparse.csr_array(np.kron(np.eye(COMPONENTS), np.ones(OWN)) > 0)


def found_in_toy(seed, links, *, mirrored=True, epochs=120):
    """Probes are correlated across the mask, gradients decay, noise is shared, and all rates drift."""
    rng, size = np.random.default_rng(seed), COMPONENTS * OWN
    nearby = np.array([np.flatnonzero(~row) for row in MASK.toarray()])
    finder = EdgeFinder(MASK, nearby, torch.ones(size, dtype=torch.float64), 40)
    start, settled = (MASK.toarray() * rng.normal(size=MASK.shape) for _ in range(2))
    decay_times = rng.uniform(5, 40, size)
    for epoch in range(epochs):
        noise = rng.normal(size=(40, size))
        probes = (noise + 0.9 * np.roll(noise, OWN, axis=1)) * (1 + 2 * np.exp(-epoch / decay_times))
        if mirrored:
            probes[1::2] = -probes[::2]
        gradient = 5 * np.exp(-epoch / 15) * start + 0.3 * settled
        for component, parameter in links:
            gradient[component, parameter] = 0.25
        shot_noise = rng.normal(size=(40, COMPONENTS)) + rng.normal(size=(40, 1))
        drift = 30 * np.sin((epoch + np.arange(40)[:, None] / 40) / 3)
        rates = probes @ gradient.T + 0.05 * probes**2 @ MASK.T + shot_noise + drift
        rates[rng.random(rates.shape) < 0.02] = np.nan
        finder.observe(torch.from_numpy(probes + epoch), torch.from_numpy(rates))
    edges = finder.edges()
    return set(zip(edges.components.tolist(), edges.parameters.tolist(), strict=True))


@pytest.mark.parametrize("mirrored", [True, False])
def test_nothing_is_found_where_there_is_nothing(mirrored):
    assert sum(bool(found_in_toy(seed, [], mirrored=mirrored)) for seed in range(10)) <= 1


def test_links_are_found_and_not_the_parameters_that_move_with_them():
    links = {(0, 40), (3, 33), (7, 2), (11, 60)}
    assert found_in_toy(0, links) == links


CIRCUIT = circuits.repetition_code(4, 3)
NAMES = ["D1", "Z1", "D2", "Z2", "D3", "Z3", "D4"]
SETTINGS = {"epochs": 40, "shots": 100_000, "eval_shots": 0, "eval_every": 1000}


def chip_with(share):
    """Z1's drive reaches Z3, with which it shares no detector."""
    qubits = dict.fromkeys(NAMES, Qubit()) | {"Z3": Qubit(drive_crosstalk={"Z1": share})}
    return Chip(qubits=qubits, pairs={(NAMES[i], NAMES[i + 1]): Pair() for i in range(6)})


def device_with(share):
    return SimulatedDevice(CIRCUIT, Controls.for_circuit(CIRCUIT, chip=chip_with(share), qubits=NAMES))


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    run = tmp_path_factory.mktemp("planted")
    return run, qec_torch.train(device_with(0.25), run, Settings(**SETTINGS))


def test_a_run_proposes_planted_crosstalk_under_the_labs_names(planted):
    run, summary = planted
    rows = list(csv.DictReader((run / "proposed_edges.csv").read_text().splitlines()))
    amplitude = next(row for row in rows if row["parameter"] == "SQRT_X(Z1).amplitude")
    assert (rows[0]["qubit"], amplitude["qubit"], float(amplitude["z"]) > 0) == ("Z3", "Z3", True)
    assert all(row["parameter"].startswith("SQRT_X(Z1).") for row in rows)
    assert json.loads((run / "summary.json").read_text())["proposed_edges"] == summary["proposed_edges"]
    assert summary["proposed_edges"]["found"] == len(rows)
    assert (
        f"SQRT_X(Z1).amplitude moves {amplitude['detector']}, on qubit Z3" in (run / "events.log").read_text()
    )

    device = device_with(0.25)
    before, space = device.factor_graph.mask, device.factor_graph.space
    add_edges(device, run / "proposed_edges.csv")
    added = (device.factor_graph.mask > before).toarray()
    learned = torch.load(run / "checkpoint.pt")["mean"]
    slopes = torch.autograd.functional.jacobian(lambda x: device.exact_rates(x)[0], learned) * space.scale
    assert added.sum() == len(rows)
    assert slopes[added].abs().min() > 1e-4


def test_a_chip_without_crosstalk_gets_no_edges(tmp_path):
    proposed = qec_torch.train(device_with(0.0), tmp_path, Settings(**SETTINGS))["proposed_edges"]
    assert proposed["tested"] > 100
    assert proposed["found"] == 0
    assert not (tmp_path / "proposed_edges.csv").exists()


def test_a_resumed_run_proposes_the_same(planted, tmp_path):
    def interrupt(row):
        if row["epoch"] == 27:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        qec_torch.train(device_with(0.25), tmp_path, Settings(**SETTINGS), callback=interrupt)
    assert qec_torch.read_run(tmp_path).epoch == 27
    qec_torch.train(device_with(0.25), tmp_path, Settings(**SETTINGS), resume=True)
    assert (tmp_path / "proposed_edges.csv").read_text() == (planted[0] / "proposed_edges.csv").read_text()


def test_the_command_adds_edges_and_keeps_them_on_resuming(tmp_path):
    table, run = tmp_path / "edges.csv", tmp_path / "run"
    table.write_text("Detector;Parameter\n# of the far end\nD2;SQRT_X(1).amplitude\n")

    def edge_count(*flags):
        main(["train", "--out", str(run), *map(str, flags)])
        return torch.load(run / "checkpoint.pt")["origin"]["edges"]

    code = ["--code", "repetition", "--distance", 4, "--rounds", 3, "--eval-shots", 0]
    expected = SimulatedDevice(CIRCUIT).factor_graph.mask.nnz + 1
    assert edge_count(*code, "--epochs", 1, "--edges", table) == expected
    table.unlink()
    assert edge_count("--resume", "--epochs", 2) == expected


LAB = """
import numpy as np

class Lab:
    def __init__(self, circuit):
        self.count, self.rng = circuit.num_measurements, np.random.default_rng(0)

    def play(self, candidates, shots):
        chances = np.full((len(candidates), 1, self.count), 0.02)
        for chance, values in zip(chances, candidates):
            chance[0, 0:9:3] += 0.01 * values["near"] ** 2
            chance[0, 2:9:3] += 0.01 * values["far"] ** 2 + 0.01 * (values["near"] + 2) ** 2
        return self.rng.random((len(candidates), shots, self.count)) < chances

    def hold(self, values): ...
"""


def test_a_controller_with_a_table_finds_an_edge_and_learns_with_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CIRCUIT.to_file("code.stim")
    (tmp_path / "lab.py").write_text(LAB)
    (tmp_path / "knobs.csv").write_text("name,value,scale,affects\nnear,0,1,M*(1)\nfar,0,1,M*(5)\n")
    flags = "code.stim --parameters knobs.csv --controller lab.py:Lab --shots 1000 --candidates 10"
    train = ["train", *flags.split(), "--eval-shots", "0"]
    main([*train, "--epochs", "50", "--out", "first"])
    found = json.loads((tmp_path / "first" / "summary.json").read_text())["proposed_edges"]["clearest"]
    assert {(edge["parameter"], edge["qubit"]) for edge in found} == {("near", "5")}
    main([*train, "--epochs", "20", "--out", "second", "--edges", "first/proposed_edges.csv"])
    main(["train", "--epochs", "40", "--out", "second", "--resume"])
    first, second = (torch.load(f"{run}/checkpoint.pt")["mean"][0] for run in ("first", "second"))
    # Alone, its own check wants 0. Both together want -1.
    assert abs(first) < 0.3
    assert abs(second + 1) < 0.3


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("name,value\nx,1", "`parameter` and `detector`"),
        ("parameter,detector\nSQRT_X(1).amplitude,D12", "line 2: 'D12' is no detector"),
        ("parameter,detector\nSQRT_X(1).amplitude,D1\nnothing,D1", "line 3: .*nothing"),
    ],
)
def test_a_bad_table_is_refused_by_line(tmp_path, text, fault):
    (tmp_path / "edges.csv").write_text(text)
    with pytest.raises(InputError, match=fault):
        add_edges(SimulatedDevice(CIRCUIT), tmp_path / "edges.csv")
