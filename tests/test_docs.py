"""Every example in the manual runs and does what its page says, and the links lead somewhere."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from manual import PAGES, ROOT, blocks, command_lines, run_commands, run_python

import qec_torch
from qec_torch import adapters, pulses

README = PAGES[0]
TUTORIAL, GATES, GRADIENTS = (ROOT / "docs" / f"{name}.md" for name in ("tutorial", "gates", "gradients"))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_blocks(language, *, tested_below):
    pages = [page for page in PAGES if blocks(page, language) and page not in tested_below]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@with_blocks("python", tested_below=[README, TUTORIAL, GATES, GRADIENTS])
def test_python_examples_run(page):
    run_python(page)


@with_blocks("sh", tested_below=[TUTORIAL])
def test_commands_run(page, cli):
    run_commands(page, cli, ROOT / "examples")


def test_the_readmes_loop_learns_as_a_script_with_no_main_guard():
    Path("example.py").write_text("\n".join(blocks(README, "python")), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    output = subprocess.check_output([sys.executable, "example.py"], env=environment, text=True)
    initial, learned = map(float, re.findall(r"detection rate: (\S+)", output))
    assert learned < 0.6 * initial


def test_the_two_qubit_gate_is_a_cz_and_trains():
    found = run_python(GATES)
    assert adapters.gate_metrics(found["SineCZ"](), "CZ").infidelity < 1e-2
    assert found["summary"]["gap_closed"] > 0.9


def test_the_pulse_is_designed_and_then_fine_tuned():
    found = run_python(GRADIENTS)
    assert found["metrics"]["SQRT_X(0)"].infidelity < 1e-4
    assert adapters.gate_metrics(found["FourierPulse"](), "SQRT_X").infidelity > 1e-2
    guessed, designed, tuned = found["rates"].tolist()
    best = found["graph"].mean_rate(found["device"].exact_rates(found["device"].optimal_values())).item()
    assert designed < 0.9 * guessed
    assert tuned - best < 0.2 * (designed - best)


def wording(text):
    """Without its numbers, which differ between machines, and the spaces that align them."""
    return " ".join(re.sub(r"\b\d[\d.,e+-]*", "#", text).split())


@pytest.mark.pictures
def test_the_tutorial_prints_what_it_shows_and_ends_in_a_calibrated_file(cli):
    shutil.copytree(ROOT / "examples", "examples")
    names, printed = {}, ""
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", TUTORIAL.read_text("utf-8")):
        if language == "python":
            exec(block, names)
        elif language == "sh":
            for _, *arguments in command_lines(block):
                status, output, error = cli(*arguments)
                assert status == 0, error
                printed = wording(f"{error} {output}")
        else:
            for line in block.splitlines():
                assert line.strip() == "..." or wording(line) in printed
    for picture in re.findall(r"\]\(images/(.+?)\)", TUTORIAL.read_text("utf-8")):
        assert Path(picture).exists()

    # The file, imported afresh, plays on the stand-in for the fridge, whose optimum is known.
    circuit = qec_torch.read_circuit("memory.stim")
    original, calibrated = (
        pulses.Controls.for_circuit(circuit, chip=adapters.import_chip(path).chip)
        for path in ("examples/quam_state.json", "calibrated_state.json")
    )
    rack = runpy.run_path("examples/my_controller.py")["MyController"](circuit, original).rack
    chip = rack.chip
    schedules = original(), calibrated(), chip.program.schedule(chip.optimal_values())
    initial, learned, best = (detection_rate(rack, circuit, schedule) for schedule in schedules)
    assert initial - learned > 0.7 * (initial - best) > 0.004

    # No detector sees the phase that a CZ gives q1, so its field keeps every digit.
    pairs = json.loads(Path("calibrated_state.json").read_text())["qubit_pairs"]
    assert pairs["q1-q2"]["macros"]["cz"]["phase_shift_target"] == 0.01


def detection_rate(rack, circuit, schedule):
    """By Stim, to about 2e-4."""
    (bits,) = rack.acquire(schedule, 200_000)
    return circuit.compile_m2d_converter().convert(measurements=bits, append_observables=False).mean()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text("utf-8"))
    for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / target).exists(), target
    assert page == README or f"(docs/{page.name})" in README.read_text("utf-8")
