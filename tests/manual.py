"""Run the programs of a manual's page as a reader would."""

import re
import shlex
import shutil
from pathlib import Path
from unittest import mock

import stim

from qec_torch import circuits
from qec_torch.decoding import with_si1000_noise

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


def command_lines(block):
    """The words of each command."""
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
    return list(filter(None, lines))


def run_python(page, examples=ROOT / "examples"):
    """In the current folder. Returns the names that the programs define."""
    shutil.copytree(examples, "examples")
    names = {"__name__": "example"}
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), names)
    return names


# These runs are too short to come near the simulated optimum, so a rough search for it will do.
@mock.patch("qec_torch.adapters.simulation.transmon.optimum._MOST_STEPS", 2)
def run_commands(page, cli, examples):
    """Those that install, or that start a benchmark, a cluster or this suite, are only checked to exist."""
    _lay_out_a_users_files(Path.cwd(), examples)
    for program, *arguments in command_lines("".join(blocks(page, "sh"))):
        if program == "qec-torch":
            status, _, error = cli(*_shrunk(arguments))
            assert status == 0, (arguments, error)
        elif program == "make":
            assert all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in arguments)
        elif program == "python" and arguments[0].endswith(".py") and page in PAGES:
            assert (ROOT / arguments[0]).exists()


def run_in_order(page, cli):
    """For a page whose programs and commands use each other's files."""
    names = {}
    for language, block in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", page.read_text("utf-8")):
        if language == "python":
            exec(block, names)
        for _, *arguments in command_lines(block) if language == "sh" else ():
            status, _, error = cli(
                *arguments, *["--epochs", 2, "--eval-shots", 100] * (arguments[0] == "train")
            )
            assert status == 0, (arguments, error)


def _lay_out_a_users_files(folder, examples):
    circuit = stim.Circuit("R 0\nCX sweep[0] 0") + with_si1000_noise(circuits.repetition_code(3, 3), 0.005)
    for name in ("my_circuit.stim", "circuit.stim"):
        circuit.to_file(folder / name)
    flips = {"obs_out_filepath": str(folder / "flips.b8"), "obs_out_format": "b8"}
    circuit.compile_detector_sampler(seed=0).sample_write(
        200, filepath=str(folder / "events.b8"), format="b8", **flips
    )
    circuit.compile_sampler(seed=0).sample_write(200, filepath=str(folder / "measurements.b8"), format="b8")
    (folder / "sweep.b8").write_bytes(bytes(200))
    shutil.copytree(examples, folder / "examples")


def _shrunk(arguments):
    """The last of a repeated flag counts. The experiments have tests of their own, at a toy size."""
    if arguments[0] == "reproduce":
        return [*arguments, "--show-plan"]
    if arguments[0] == "fit-decoder":
        return [*arguments, "--shots", 200, "--guess", "none"]
    if arguments[0] != "train":
        return arguments
    if "--resume" in arguments:
        return [*arguments, "--epochs", 3]
    distance = int(arguments[arguments.index("--distance") + 1]) if "--distance" in arguments else None
    size = ["--distance", min(distance, 3), "--rounds", 2] if distance else []
    return [*arguments, *size, "--epochs", 2, "--candidates", 4, "--shots", 1000, "--eval-shots", 100]
