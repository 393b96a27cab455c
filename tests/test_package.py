"""The package as a whole: how it installs, what it imports, and what it leaves alone."""

import ast
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = {"qec_torch": "qec_torch", "pulses": "qec_torch.pulses", "adapters": "qec_torch.adapters"}


def modules():
    """(dotted name, path) of every source file. `os.walk` does not follow the two links."""
    for folder, package in FOLDERS.items():
        for parent, _, names in os.walk(ROOT / folder):
            for path in (Path(parent, name) for name in names if name.endswith(".py")):
                yield ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]), path


def run(*command, cwd, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=inherited | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_subpackage_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {name.rpartition(".")[0] for name, _ in modules()} | {"qec_torch.examples"}


ROOMS = [
    "core", "pulses", "circuits", "graph", "device", "files", "learning", "decoding", "sweeps", "runs",
    "plots", "training", "report", "adapters", "experiments", "cli", "__main__ __init__",
]  # fmt: skip


def imports():
    """(importer, imported) for every import of the package's own names, each as the parts after qec_torch."""
    for name, path in modules():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("qec_torch")):
                base = name.split(".")[: -node.level] if node.level else []
                base += node.module.split(".") if node.module else []
                yield from ((name.split(".")[1:], [*base, alias.name][1:]) for alias in node.names)


def test_imports_run_down_the_rooms():
    floor = {room: level for level, rooms in enumerate(ROOMS) for room in rooms.split()}
    for importer, imported in imports():
        assert floor[imported[0]] <= floor[importer[0]], f"{importer} imports {imported}"


def test_only_the_tables_of_formats_and_a_vendors_own_folder_import_that_vendor():
    for importer, imported in imports():
        if importer[0] == imported[0] == "adapters" and imported[1].startswith("for_"):
            assert importer[1] == imported[1] or importer[-1] == "formats", f"{importer} imports {imported}"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_when_installed_outside_the_checkout(tmp_path, source):
    copy, site = tmp_path / "copy", tmp_path / "site"
    for folder in (*FOLDERS, "examples"):
        shutil.copytree(
            ROOT / folder, copy / folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", cwd=copy)
        (target,) = (copy / "dist").glob("*.whl")
    else:
        for arguments in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "."],
        ):
            run("git", *arguments, cwd=copy)
        target = f"git+{copy.as_uri()}"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        *options,
        "--no-compile",
        "--target",
        site,
        target,
        cwd=tmp_path,
    )
    shutil.rmtree(copy)
    assert {path.name for path in site.iterdir() if not path.name.endswith("-info")} == {"bin", "qec_torch"}

    # -S leaves out the editable install's hook, and keeps only the dependencies.
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    train = ["train", "--out", "run", "--epochs", 1, "--rounds", 2, "--model", "quadratic"]
    command = train if source == "wheel" else ["graph"]
    output = run(sys.executable, "-S", site / "bin" / "qec-torch", *command, cwd=tmp_path, PYTHONPATH=paths)
    assert "reward components" in output

    run(sys.executable, "-S", site / "bin" / "qec-torch", "examples", cwd=tmp_path, PYTHONPATH=paths)
    copied, own = (
        {x.name: x.read_bytes() for x in (top / "examples").glob("*.*")} for top in (tmp_path, ROOT)
    )
    assert copied == own


def test_torchs_global_state_is_untouched_and_help_needs_no_torch(tmp_path):
    script = """
import sys
from qec_torch.cli.main import main
main(["train", "--help"])
assert not {"torch", "numba", "matplotlib"} & set(sys.modules)

import numpy, torch
def state():
    generators = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist()
    return torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(), generators
before = state()
main(["train", "--out", "run", "--epochs", "2", "--code", "repetition", "--eval-shots", "10"])
print(state() == before)
"""
    assert run(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=str(ROOT)).endswith("True\n")


def test_a_users_own_gate_trains():
    rates = runpy.run_path(str(ROOT / "examples" / "fourier_gate.py"))["detection_rates"]
    assert rates["initial"] - rates["learned"] > 0.9 * (rates["initial"] - rates["optimal"]) > 0.01
