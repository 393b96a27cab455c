"""The benchmark of learners: its devices, what it counts, its search, and its page."""

import json
import math
import shutil

import numpy as np
import pytest
import stim
import torch
from click.testing import CliRunner

from benchmarks.learners import __main__ as command
from benchmarks.learners import cells, problems, tables, tuning
from benchmarks.learners.devices import bacon_shor_code
from benchmarks.learners.problems import HELD_OUT, PROBLEMS, instance
from benchmarks.learners.trial import DEFAULTS, LEARNERS, trial
from qec_torch.decoding import with_si1000_noise

PUBLISHED = json.loads(command.PUBLISHED.read_bytes())


def test_the_page_shows_the_published_results():
    page = command.PAGE.read_text("utf-8")
    made = tables.tables(PUBLISHED)
    assert len(made) == page.count("<!-- end -->")
    for name, table in made.items():
        assert f"<!-- {name} -->\n\n{table}\n\n" in page


def test_every_rival_is_published_and_none_is_tuned_on_a_held_out_problem():
    for problem in PROBLEMS:
        assert set(cells.entrants(problem)) - set(DEFAULTS) == set(PUBLISHED[problem]) - set(DEFAULTS)
    for problem in cells.UNTUNED:
        for learner in set(PUBLISHED[problem]) - set(DEFAULTS):
            assert (
                PUBLISHED[problem][learner]["settings"]
                == PUBLISHED[cells.NEAREST[problem]][learner]["settings"]
            )
    assert not set(HELD_OUT) & set(cells.NEAREST.values())
    assert not set(cells.SEEDS) & set(tuning.TUNING_SEEDS)


def test_the_bacon_shor_code_has_its_distance():
    noisy = stim.Circuit(str(with_si1000_noise(bacon_shor_code(3, 3), 1e-3)))
    assert len(noisy.shortest_graphlike_error()) == 3


def test_the_coupled_device_is_its_twin_rotated():
    def hessian(on):
        def errors(values):
            return on.device.error_probabilities(values[None], on.device.truth.values[None])[0].sum()

        return torch.autograd.functional.hessian(errors, on.space.values).numpy()

    twin, coupled = instance("unrotated", 0), instance("coupled", 0)
    spectra, rotated = hessian(twin).diagonal().reshape(-1, 5), hessian(coupled)
    assert np.linalg.eigvalsh(rotated) == pytest.approx(np.sort(spectra, None))
    assert np.median(spectra[:, 0] / spectra[:, -1]) == pytest.approx(100, rel=0.25)
    # A uniform rotation in n dimensions leaves ((tr H)² + 2 tr H²) / (n + 2) on the diagonal, on average.
    expected = (np.square(spectra.sum(1)) + 2 * np.square(spectra).sum(1)).sum() / 7
    assert np.square(rotated.diagonal()).sum() == pytest.approx(expected, rel=0.15)
    assert [*coupled.fixed, *coupled.optimal] == pytest.approx([*twin.fixed, *twin.optimal])


@pytest.mark.parametrize("measures_scales", [False, True])
def test_every_candidate_that_is_played_is_counted(measures_scales, monkeypatch):
    problems.instance.cache_clear()
    on, shots_played = instance("surface-3", 1, None), []
    run = on.device.run
    monkeypatch.setattr(
        on.device, "run", lambda x, shots: shots_played.append(len(x) * shots) or run(x, shots)
    )
    settings = {"width": 0.3, "measures_scales": measures_scales}
    result = trial("surface-3", "informed", settings, 1, 300)
    assert result["curve"][-1] <= 0.02 < min(result["curve"][:-1])
    assert result["cost"] == pytest.approx(sum(shots_played) / (40 * 4000))
    assert (result["start_up"] > 0) == measures_scales


def test_a_policy_that_stands_still_has_r_zero():
    settings = {"learning_rate": 1e-9, "std": 1e-6}
    assert trial("period-25", "paper", settings, 0, 500)["cost"] == pytest.approx(1, abs=0.005)


def test_the_preconditioned_rival_steps_to_the_minimum_of_its_prior():
    on = instance("realistic-repetition", 0)
    (jacobian, weights), scale = on.prior, on.space.scale
    optimum = on.space.values + 0.05 * scale * torch.from_numpy(
        np.random.default_rng(0).normal(size=len(scale))
    )

    def excess(values):
        return (weights @ np.square(jacobian @ (values - optimum).numpy().T)).T

    rival = LEARNERS["preconditioned"](on, scale, 1.0, rise=1e-4, width=0.05, damping=0.01, annealing=0.0)
    rival.tell(torch.from_numpy(-np.expm1(-2 * excess(rival.ask(20_000))) / 2), on.trials)
    assert excess(rival.mean).sum() < 0.05 * excess(on.space.values).sum()


def test_the_search_finds_reuse_and_drops_a_setting_that_was_lucky():
    def run(settings, seed, pace):
        if settings["learning_rate"] == 5:
            return {"cost": 0.9 if seed == tuning.TUNING_SEEDS[0] else None, "curve": []}
        return {"cost": 4 / settings["steps"] + math.log(settings["learning_rate"] / 0.05) ** 2, "curve": []}

    start = {"learning_rate": 0.4, "steps": 1}
    best, tried = tuning.tune(run, [start], 60)
    assert (tried, best["steps"]) == (60, 4)
    assert best["learning_rate"] == pytest.approx(0.05, rel=0.3)
    assert tuning.tune(run, [best, start | {"learning_rate": 5}], 2) == (best, 2)


def test_publishing_the_default_learner_leaves_the_rivals(tmp_path, monkeypatch):
    stale = json.loads(command.PUBLISHED.read_bytes())
    stale["surface-3"]["default"]["costs"] = [299] * 5
    (tmp_path / "results.json").write_text(json.dumps(stale))
    monkeypatch.setattr(command, "PUBLISHED", tmp_path / "results.json")
    monkeypatch.setattr(command, "PAGE", shutil.copy(command.PAGE, tmp_path / "page.md"))
    arguments = ["--learner", "default", "--problem", "surface-3", "--workers", "1", "--publish"]
    result = CliRunner().invoke(command.main, [*arguments, "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output

    merged = json.loads(command.PUBLISHED.read_bytes())
    costs = merged["surface-3"].pop("default")["costs"]
    del stale["surface-3"]["default"]
    assert merged == stale
    assert costs == [trial("surface-3", "default", {}, seed, 300)["cost"] for seed in cells.SEEDS]
    assert f"| surface-3 | {sorted(costs)[2]:.0f} |" in command.PAGE.read_text("utf-8")


def test_a_choice_of_nothing_is_refused():
    result = CliRunner().invoke(command.main, ["--learner", "cma", "--problem", "pulse-live"])
    assert result.exit_code == 2
    assert "none of cma on pulse-live" in result.output
