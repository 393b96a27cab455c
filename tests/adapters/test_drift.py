import csv
import json
import math

import numpy as np
import pytest
import stim
import torch

from qec_torch import InputError, circuits
from qec_torch.adapters import QuadraticDevice, SimulatedDevice, drift
from qec_torch.cli.drift_option import add_drift

MANY = 4000


def offsets(profile, times, count=1, seed=(0,)):
    return drift.bind(profile, count, seed)(torch.tensor(times, dtype=torch.float64)).numpy()


@pytest.mark.parametrize(
    ("profile", "times", "expected"),
    [
        (drift.Step(2.0, at=3), [0, 2.99, 3, 50], [0, 0, 2, 2]),
        (drift.Sinusoid(2.0, period=8), [0, 1, 2, 6], [0, math.sqrt(2), 2, -2]),
        (drift.Sinusoid(2.0, period=8, phase=math.pi / 2), [0, 4], [2, -2]),
        (drift.Stroboscopic(2.0, period=8, duty=0.25), [0, 5.9, 6, 7.9, 8, 14], [0, 0, 2, 2, 0, 2]),
        (lambda t: t**2, [0, 3], [0, 9]),
        (lambda t: np.cos(t.numpy()), [0, math.pi], [1, -1]),
    ],
)
def test_a_profile_follows_its_formula(profile, times, expected):
    assert offsets(profile, times).ravel() == pytest.approx(expected, abs=1e-12)


def test_a_random_walk_spreads_as_the_root_of_time():
    start, one, between, two, late = offsets(drift.RandomWalk(0.5), [0, 1, 1.25, 2, 100], MANY)
    assert not start.any()
    assert between == pytest.approx(0.75 * one + 0.25 * two)
    assert [one.var(), late.var()] == pytest.approx([0.25, 25], rel=4 * math.sqrt(2 / MANY))
    assert abs(np.corrcoef(one, two - one)[0, 1]) < 4 / math.sqrt(MANY)


def test_a_telegraph_relaxes_as_a_two_state_chain():
    times = np.array([0, 1, 5, 20, 200])
    values = offsets(drift.Telegraph(3.0, dwell=10), times.tolist(), MANY)
    assert set(values.ravel()) == {0, 3}
    assert values.mean(1) / 3 == pytest.approx((1 - 0.8**times) / 2, abs=4 * 0.5 / math.sqrt(MANY))


def test_one_over_f_has_its_variance_in_equal_shares_per_octave():
    length, count = 4096, 400
    values = offsets(drift.OneOverF(2.0, shortest=4, longest=256), list(range(length)), count)
    assert not values[0].any()
    window = np.hanning(length)[:, None]
    power = (abs(np.fft.rfft((values - values.mean(0)) * window, axis=0)) ** 2).mean(1)
    variance = 2 * power / (length * (window**2).sum())
    assert variance.sum() == pytest.approx(4.0, rel=4 / math.sqrt(24 * count) + 0.01)
    # An octave holds four tones, give or take one that straddles its edge.
    octaves = [variance[k : 2 * k].sum() for k in (16, 32, 64, 128, 256, 512)]
    assert octaves == pytest.approx([4 / 6] * 6, rel=0.25)


@pytest.mark.parametrize("profile", [drift.RandomWalk(1.0), drift.Telegraph(1.0, 3), drift.OneOverF(1.0)])
def test_random_drift_depends_on_the_time_and_the_seed_alone(profile):
    visited = drift.bind(profile, 20, (1,))
    for time in (40.0, 3.0, 17.5):
        last = visited(torch.tensor([time], dtype=torch.float64)).numpy()
    assert np.array_equal(last, offsets(profile, [17.5], 20, (1,)))
    assert not np.array_equal(last, offsets(profile, [17.5], 20, (2,)))


def one_gate(**options):
    """Its detector fires with probability 2ε/3, where ε = Ω (p - p_opt)²."""
    circuit = stim.Circuit("R 0\nX 0\nM 0\nDETECTOR rec[-1]")
    device = QuadraticDevice(circuit, miscalibration=0, floors=(0, 0), readout_error=0, **options)
    device.truth["sensitivity"][:] = 0.3
    return device


@pytest.mark.parametrize("sampler", ["fast", "stim"])
@pytest.mark.parametrize("within_epoch", [False, True])
def test_candidates_meet_the_drift_of_their_own_time(within_epoch, sampler):
    device, shots = one_gate(sampler=sampler), 100_000
    device.add_drift("QUBIT(0).p0", lambda t: 0.3 + 0.5 * t, within_epoch=within_epoch)
    for epoch in range(2):
        times = epoch + within_epoch * np.arange(4) / 4
        expected = 0.2 * (0.3 + 0.5 * times) ** 2
        rates = device.run(torch.zeros(4, 1), shots).numpy().ravel()
        assert (abs(rates - expected) < 4 * np.sqrt(expected / shots)).all()
    assert device.optimal_values().item() == pytest.approx(1.3)


def test_drifts_add_and_only_running_moves_the_clock():
    device = one_gate()
    device.add_drift("*", drift.Step(0.25))
    device.add_drift("optimum(*)", drift.Step(0.5, at=1))
    for _ in range(2):
        assert device.exact_rates([0.0]).item() == pytest.approx(0.2 * 0.25**2)
    device.run([0.0], 10)
    assert device.exact_rates([0.0]).item() == pytest.approx(0.2 * 0.75**2)


def test_every_pulse_parameter_is_undone_by_following_its_drift():
    circuit = circuits.repetition_code(2, 3)
    device = SimulatedDevice(circuit)
    space = device.factor_graph.space
    calm = device.exact_rates(space.values)
    device.add_drift("*", lambda t: t[:, None] * space.scale)
    device.time = 1.0
    assert (device.exact_rates(space.values) > 1.05 * calm).all()
    assert torch.allclose(device.exact_rates(space.values + space.scale), calm, rtol=1e-5)


def test_a_drifting_drive_gain_over_rotates_by_its_share():
    device = SimulatedDevice(stim.Circuit("R 0\nX 0\nM 0\nDETECTOR rec[-1]"), miscalibration=0)
    values = device.factor_graph.space.values
    device.add_drift("drive_gain(0)", drift.Sinusoid(0.1, period=4))
    contrasts = []
    for device.time in (0.0, 1.0, 3.0):
        contrasts.append(1 - 2 * device.exact_rates(values).item())
    # The mean of both signs cancels the small under-rotation that three levels leave.
    assert (contrasts[1] + contrasts[2]) / 2 / contrasts[0] == pytest.approx(
        math.cos(0.1 * math.pi), abs=2e-3
    )


def test_every_hidden_quantity_can_drift_and_too_far_gives_no_nan():
    device = SimulatedDevice(circuits.repetition_code(2, 3))
    values, calm = device.factor_graph.space.values, device.exact_rates(device.factor_graph.space.values)
    for epoch, kind in enumerate(device.truth.kinds, 1):
        size = device.truth[kind].abs().max().item()
        device.add_drift(
            f"{kind}(*)", lambda t, at=epoch, size=size: size * (0.5 * (t == at) - 3.0 * (t == at + 0.5))
        )
    for epoch, kind in enumerate(device.truth.kinds, 1):
        device.time = float(epoch)
        assert not torch.equal(device.exact_rates(values), calm), kind
        device.time += 0.5
        rates = device.exact_rates(values)
        assert ((rates >= 0) & (rates <= 1)).all(), kind
        device.noisy_circuit(values)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: drift.Sinusoid(1.0, period=0), "period"),
        (lambda: drift.Step(math.nan), "amplitude"),
        (lambda: drift.Step("1"), "amplitude"),
        (lambda: drift.Stroboscopic(1.0, 10, duty=50), "between 0 and 1"),
        (lambda: drift.Telegraph(1.0, dwell=0.1), "at least 1"),
        (lambda: offsets(drift.Step, [0]), "such as Step"),
        (lambda: offsets(lambda t: None, [0]), "into numbers"),
        (lambda: offsets(math.sin, [0, 1]), "tensor of times"),
        (lambda: offsets(lambda t: 1 / t, [0]), "finite"),
        (lambda: offsets(lambda t: [1, 2, 3], [0]), r"shape \[3\]"),
        (lambda: one_gate().add_drift("t1(*)", drift.Step(1.0)), "nor a hidden quantity"),
    ],
)
def test_a_bad_drift_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def train(cli, out, *drifts, epochs=6, more=()):
    flags = [word for each in drifts for word in ("--drift", each)]
    common = ("--model", "quadratic", "--rounds", 3, "--candidates", 8, "--eval-shots", 0)
    return cli("train", "--out", out, *common, "--epochs", epochs, *flags, *more)


def candidates_rates(run):
    with (run / "history.csv").open() as file:
        return [row["candidates_edr"] for row in csv.DictReader(file)]


def test_train_drifts_from_epoch_zero_by_a_profile_or_a_file(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def jump(t):\n    return -0.5 * (t >= 6)\n")
    kinds = {
        "profile": "* Step amplitude = \u22120.5 at=6",
        "file": f"* {tmp_path / 'mine.py'}:jump",
        "too late": "* step amplitude=-0.5 at=6.5",
    }
    optimal = {}
    for name, description in kinds.items():
        assert train(cli, tmp_path / name, description, more=("--miscalibration", 0))[0] == 0
        optimal[name] = json.loads((tmp_path / name / "summary.json").read_text())["edr"]
    assert optimal["profile"] == optimal["file"]
    assert optimal["profile"]["learned"] > 1.1 * optimal["too late"]["learned"]


def test_a_resumed_run_meets_the_same_random_drift(cli, tmp_path):
    drifts = (
        "PAIR(*).p0 random-walk amplitude=0.2 within-epoch",
        "QUBIT(*).p0 telegraph amplitude=1 dwell=2",
    )
    train(cli, tmp_path / "whole", *drifts)
    train(cli, tmp_path / "calm")
    train(cli, tmp_path / "parts", *drifts, epochs=3)
    assert cli("train", "--out", tmp_path / "parts", "--resume", "--epochs", 6)[0] == 0
    assert candidates_rates(tmp_path / "parts") == candidates_rates(tmp_path / "whole")
    assert candidates_rates(tmp_path / "calm") != candidates_rates(tmp_path / "whole")


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ("*", "write it like"),
        ("* wobble", "must be one of"),
        ("* sinusoid amplitude=1", "period=NUMBER"),
        ("* step amplitude=1,5", "amplitude=NUMBER"),
        ("* step amplitude=1 amplitude=2", "twice"),
        ("CZ(*).phase step amplitude=1", "no parameter matches"),
    ],
)
def test_train_refuses_a_bad_drift(cli, tmp_path, description, cause):
    status, _, error = train(cli, tmp_path / "run", description)
    assert status == 2
    assert cause in error
    assert not (tmp_path / "run").exists()


def test_a_drift_file_is_found_again_from_another_folder(cli, tmp_path, monkeypatch):
    (lab := tmp_path / "my lab").mkdir()
    (lab / "mine.py").write_text("def ramp(t):\n    return t / 5\n")
    (lab / "settings.toml").write_text('drift = ["* mine.py:ramp within-epoch"]\n')
    monkeypatch.chdir(lab)
    assert train(cli, tmp_path / "parts", "* mine.py:ramp within-epoch", epochs=3)[0] == 0
    monkeypatch.chdir(tmp_path)
    assert cli("train", "--out", "parts", "--resume", "--epochs", 6)[0] == 0
    assert train(cli, "whole", more=("--settings", lab / "settings.toml"))[0] == 0
    assert candidates_rates(tmp_path / "parts") == candidates_rates(tmp_path / "whole")


@pytest.mark.parametrize(
    "typed",
    [
        " *\tSINUSOID  Amplitude = \u22121, period=4.0e0; WITHIN_EPOCH ",
        "* sinusoid within-epoch period=4\u00a0amplitude=-1",
    ],
)
def test_a_drift_may_be_typed_loosely(typed):
    loose, plain = one_gate(), one_gate()
    add_drift(loose, typed)
    plain.add_drift("*", drift.Sinusoid(-1, 4), within_epoch=True)
    candidates = plain.factor_graph.space.values.expand(4, -1)
    assert torch.equal(loose.run(candidates, 10**6), plain.run(candidates, 10**6))
