"""An input past a limit is refused under a cap on memory and CPU time, and the manual states each limit."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import stim
import torch

from qec_torch import InputError, Settings, decoding, pulses, read_chip
from qec_torch.core import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

ROOT = Path(__file__).resolve().parent.parent
CHIP = (ROOT / "examples" / "chip.toml").read_text()
HEADER = "name,value,scale,affects\n"
CIRCUIT = stim.Circuit.generated(
    "repetition_code:memory", distance=3, rounds=2, before_round_data_depolarization=0.01
)

# A first run pays for imports and kernels. Each command then gets a forked process, with 1 GB and 15 s more.
CAPPED = """
import contextlib, json, os, resource, sys, traceback
import qec_torch.decoding.neural.fitting
from qec_torch.cli.main import main

with contextlib.redirect_stdout(sys.stderr):
    main("train c.stim --chip chip.toml --epochs 0 --out done".split())

for line in sys.stdin:
    if not (child := os.fork()):
        os.dup2(os.open("said", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
        os.dup2(2, 1)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (15, 15))
        try:
            main(json.loads(line))
        except SystemExit as stop:
            os._exit(stop.code)
        except BaseException:
            traceback.print_exc()
        os._exit(1)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture(scope="module")
def refusal(tmp_path_factory):
    """Run a command whose file `x.*` has this content, or this size, and give its last line."""
    folder = tmp_path_factory.mktemp("limits")
    CIRCUIT.to_file(folder / "c.stim")
    CIRCUIT.compile_detector_sampler(seed=0).sample_write(9, filepath=str(folder / "e.01"))
    (folder / "chip.toml").write_text(CHIP)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CAPPED], cwd=folder, env=environment, **pipes) as server:

        def run(command, content=None):
            for name in re.findall(r"x\.\w+", command) if content else ():
                with (folder / name).open("w") as file:
                    file.truncate(content) if isinstance(content, int) else file.write(content())
            out = ["--out", str(tmp_path_factory.mktemp("run"))] * command.startswith("train")
            print(json.dumps(command.split() + out), file=server.stdin, flush=True)
            status, said = int(server.stdout.readline()), (folder / "said").read_text()
            assert status == 2, said[-2000:]
            return said.splitlines()[-1]

        yield run


TABLE, TOML = "graph c.stim --parameters x.csv", "train c.stim --chip x.toml"
SETTINGS, NETWORK = "train --settings x.toml", "fit-decoder c.stim --out n.pt"
DECODE = "decode c.stim --events e.01 --predictions p.01"
CASES = {
    "table of 500 MB": (TABLE, 500_000_000, "67,108,864 bytes"),
    "calibration of 500 MB": ("train c.stim --start x.csv", 500_000_000, "67,108,864 bytes"),
    "edges of 500 MB": ("train c.stim --edges x.csv", 500_000_000, "67,108,864 bytes"),
    "endless table": ("graph c.stim --parameters /dev/zero", None, "67,108,864 bytes"),
    "lines": (TABLE, lambda: HEADER + "a,1,1,*\n" * 2**20, "1,048,576 lines"),
    "parameters": (TABLE, lambda: HEADER + "a,1,1,*\n" * 200_001, "200,000 rows"),
    "columns": (TABLE, lambda: HEADER.strip() + ",a" * 20_000, "16,384 columns"),
    "cells": (TABLE, lambda: HEADER + "," * 2**24, "8,388,608 cells"),
    "short rows": (TABLE, lambda: HEADER.strip() + ",a" * 9000 + "\na,1,1,*" * 9000, "8,388,608 cells"),
    "cell": (TABLE, lambda: HEADER + ',"' + '""' * 2**22, "line 2: field larger than field limit"),
    "digits of a qubit": (TABLE, lambda: HEADER + "a,1,1," + "9" * 5000, "line 2: .*100 digits"),
    "digits of a value": (TABLE, lambda: f"{HEADER}a,{'9' * 100_000}x,1,*", "line 2: .*not a finite number"),
    "TOML of 500 MB": (TOML, 500_000_000, "33,554,432 bytes"),
    "lists": (TOML, lambda: "\nlearn = " + "[" * 5000 + "]" * 5000, "line 2: .*nest deeper"),
    "tables": (SETTINGS, lambda: "paper = " + "{a = " * 5000 + "1" + "}" * 5000, "line 1: .*nest deeper"),
    "dotted key": (TOML, lambda: "name" + '."a"' * 100_000 + " = 1", "line 1: .*nest deeper"),
    "keys in tables": (SETTINGS, lambda: "seed=" + f"{{{'a.' * 31}a=" * 32 + "1" + "}" * 32, "nest deeper"),
    "long list": (TOML, lambda: "learn = [" + "1," * 2**20 + "]", "131,072 items"),
    "400 digits": (TOML, lambda: f"grid = {'9' * 400}\n{CHIP}", "line 1: .*100 digits"),
    "5,000 digits": (SETTINGS, lambda: f"epochs = {'9' * 5000}", "line 1: .*100 digits"),
    "hexadecimal": (SETTINGS, lambda: f"max_step = 0x{'f' * 400}", "line 1: .*100 digits"),
    "exponent": (TOML, lambda: f'grid = "1e{"9" * 5000} ns"\n{CHIP}', "line 1: .*100 digits"),
    "quantity": (TOML, lambda: f'grid = "1{" " * 100_000}n s"\n{CHIP}', "grid must be a number"),
    "digits in JSON": ("import-chip x.json --out c.toml", lambda: f'{{"qubits": {"9" * 5000}}}', "x.json"),
    "digits of a flag": (f"{DECODE} --cycles {'9' * 400}", None, "--cycles .*over 100 digits"),
    "digits of a step": (f"export done --to npz --out p.npz --granularity {'9' * 400}", None, "granularity"),
    "sample rate": (TOML, lambda: f"sample_rate = 1e12\n{CHIP}", r"sample_rate .*1.28e\+11"),
    "export's rate": ("export done --to npz --out p.npz --sample-rate 1e12", None, r"1.28e\+11"),
    "gate": (TOML, lambda: CHIP.replace("32 ns", "900 us"), "limit for a gate is 20,000"),
    "simulated gate": (TOML, lambda: CHIP.replace("30 ns", "18 us"), r"CZ\(.*16,384 samples"),
    "waveform": (
        TOML,
        lambda: re.sub('"gaussian".*}', f'"samples", samples = {[0.5] * 15_000} }}', CHIP),
        "134,217,728",
    ),
    "delay": ("train x.stim", lambda: "I[delay=1e9s] 0\nH 0 0\nM 0\nDETECTOR rec[-1]", "10,000,000 ns"),
    "circuit of 2 GB": ("graph x.stim", 2**31, "1,073,741,824 bytes"),
    "repeats": ("graph x.stim", lambda: "REPEAT 999999999999 {\nM 0\n}", "50,000,000"),
    "blocks": ("graph x.stim", lambda: "REPEAT 2 {\n" * 5000, "limit of 32"),
    "qubits": ("graph --distance 1000001", None, "20,000"),
    "prior": (f"{DECODE} --prior x.dem", lambda: "repeat 99999999999 {\nerror(0.1) D0\n}", "50,000,000"),
    "decoded shots": ("train c.stim --eval-shots 1000000000000000", None, "10,000,000,000"),
    "depth": (f"{NETWORK} --depth 1000000", None, "depth .* 256"),
    "width": (f"{NETWORK} --width 1000000", None, "width of 1,000,000 .*100,000,000"),
    "torch's memory, within the limits": (TOML, lambda: CHIP.replace("30 ns", "16 us"), "out of memory"),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_it_is_refused_under_the_caps(refusal, case):
    command, content, cause = CASES[case]
    assert re.search(cause, refusal(command, content))


def test_a_network_that_claims_more_layers_than_it_has_is_refused(refusal, tmp_path):
    settings = decoding.NeuralSettings(shots=0, guess="none", width=2, depth=1, compare_shots=0)
    decoding.fit_decoder(CIRCUIT, settings=settings).decoder.save(path := tmp_path / "n.pt")
    torch.save(torch.load(path) | {"depth": 10**6}, path)
    assert "need more weights than it has" in refusal(f"{DECODE} --decoder {path}")


def test_a_pulse_of_too_many_samples_is_refused():
    with pytest.raises(InputError, match="4,194,304 samples"):
        pulses.Readout(duration=900e-6)(1e-11)


def test_python_names_a_number_too_long_to_print():
    with pytest.raises(InputError, match=r"epochs must be .* over 100 digits"):
        Settings(epochs=10**5000)


def test_text_and_comments_do_not_count_against_a_limit(tmp_path):
    name = "[{" * 40 + ".a" * 40
    for quote in ('"', "'", '"""', "'''"):
        text = CHIP.replace('"line of five"', f"{quote}{name}{quote}  # it's {name} {'1' * 200}")
        (tmp_path / "chip.toml").write_text(f"grid = 0.000000008{'0' * 200}\n{text}")
        assert read_chip(tmp_path / "chip.toml").name == name


def test_the_manual_states_every_limit():
    manual = (ROOT / "docs" / "limits.md").read_text()
    stated = {name: value for value, name in re.findall(r"(?m)^\|[^|]*\| ([\d,]+) .*`(MAX_\w+)` \|$", manual)}
    assert stated == {name: f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")}
