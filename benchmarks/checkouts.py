"""Run Python on this checkout of qec-torch or on an earlier one, so that a benchmark can compare them."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent.parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


@contextmanager
def checkout(commit_or_folder) -> Iterator[Path]:
    """A folder with that version, which git supplies unless it is a folder already."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(commit_or_folder).resolve()
        if not (folder / "qec_torch").is_dir():
            archive = subprocess.run(["git", "archive", commit_or_folder], cwd=HERE, capture_output=True)
            if archive.returncode:
                sys.exit(f"{commit_or_folder} is neither a checkout of qec-torch nor a commit of this one")
            folder = Path(scratch)
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        for package in ("qec_torch", "pulses", "adapters"):  # As pip does when it installs them.
            compileall.compile_dir(folder / package, quiet=2)
        yield folder


def start_python(folder, arguments, *, kernels=None, **streams) -> subprocess.Popen:
    """On one thread, with the qec-torch of a folder. `kernels` is another place for numba's cache."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(folder)}
    if kernels:
        environment["NUMBA_CACHE_DIR"] = str(kernels)
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **streams)


def output_of(folder, arguments, *, kernels=None) -> str:
    process = start_python(folder, arguments, kernels=kernels, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    output, errors = process.communicate()
    if process.returncode:
        sys.exit(f"Python failed in {folder}:\n{errors}")
    return output
