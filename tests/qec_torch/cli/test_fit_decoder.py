import json
from pathlib import Path

import numpy as np
import pytest
import stim

from qec_torch import circuits, decoding

TINY = ["--shots", 500, "--passes", 1, "--width", 8, "--depth", 1, "--compare-shots", 100]
SHOTS = ["circuit.stim", "--events", "events.b8", "--observables", "flips.b8"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    circuit = decoding.with_si1000_noise(circuits.repetition_code(3, 5), 0.02)
    circuit.to_file("circuit.stim")
    circuit.compile_detector_sampler(seed=0).sample_write(
        3000, filepath="events.b8", format="b8", obs_out_filepath="flips.b8", obs_out_format="b8"
    )


def test_a_network_is_fitted_and_then_decodes(cli):
    status, output, error = cli(
        "fit-decoder", *SHOTS, "--out", "net.pt", "--guess", "matchings", *TINY, "--json"
    )
    fitted = json.loads(output)
    assert status == 0
    assert "Pretraining: 100%" in error
    assert [fitted[f"{use}_shots"] for use in ("pretraining", "tuning", "validation", "test")] == [
        500,
        2400,
        300,
        300,
    ]
    assert [each["rival"] for each in fitted["comparisons"]][:2] == ["guess", "correlated"]
    assert [path.name for path in Path().glob("net*")] == ["net.pt"]

    ours = json.loads(cli("decode", *SHOTS, "--decoder", "net.pt", "--probabilities", "p.csv", "--json")[1])
    matching = json.loads(cli("decode", *SHOTS, "--json")[1])
    assert ours["failures"] == pytest.approx(matching["failures"], rel=0.15)
    chances = np.genfromtxt("p.csv", delimiter=",", names=True)["L0"]
    assert np.count_nonzero((chances > 0.5) != np.fromfile("flips.b8", np.uint8)) == ours["failures"]

    circuits.surface_code(3, 3).to_file("other.stim")
    Path("none.01").write_text("0" * stim.Circuit.from_file("other.stim").num_detectors + "\n")
    status, _, error = cli(
        "decode", "other.stim", "--events", "none.01", "--decoder", "net.pt", "--predictions", "p.01"
    )
    assert status == 2
    assert "the network is for another circuit" in error


def test_a_network_that_is_worse_says_so(cli):
    _, output, _ = cli("fit-decoder", "circuit.stim", "--out", "net.pt", "--guess", "none", "--minutes", 1e-9)
    assert "No shots were given" in output
    assert "It is WORSE than correlated matching" in output


def test_a_network_decodes_a_runs_evaluations(cli):
    assert cli("fit-decoder", "circuit.stim", "--out", "net.pt", *TINY)[0] == 0
    size = ["--epochs", 0, "--eval-shots", 500]
    status, _, error = cli("train", "circuit.stim", "--out", "run", "--decoder", "net.pt", *size)
    assert status == 0, error
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["decoder"], summary["decoder_prior"]) == ("network", "network")
    assert str(Path("net.pt").resolve()) in Path("run/settings.toml").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit-decoder circuit.stim --out net.bin", "must end in .pt"),
        ("fit-decoder circuit.stim --out missing/net.pt", "no folder"),
        ("fit-decoder circuit.stim --out net.pt --events events.b8", "needs --observables"),
        ("fit-decoder circuit.stim --out net.pt --observables flips.b8", "give the shots"),
        (
            "fit-decoder circuit.stim --out net.pt --events events.b8 --observables flips.b8 --select :5",
            "too few",
        ),
        ("fit-decoder circuit.stim --out net.pt --device abacus", "cannot use the device 'abacus'"),
        ("fit-decoder circuit.stim --out net.pt --minutes 0", "minutes must be positive"),
        ("fit-decoder circuit.stim --out net.pt --guess chromobius", "fourth coordinate"),
        ("decode circuit.stim --events events.b8 --decoder net.pt", "cannot read net.pt"),
        ("decode circuit.stim --events events.b8 --decoder net.pt --window 9", "prior of its own"),
        ("decode circuit.stim --events events.b8 --probabilities p.csv", "only a network"),
    ],
)
def test_bad_input_is_refused(cli, arguments, cause):
    status, _, error = cli(*arguments.split())
    assert status == 2
    assert cause in error
