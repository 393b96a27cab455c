import gc
import os
import signal
import sys
from pathlib import Path

# Two workers with two threads each would fight over two cores. Subprocesses inherit this too.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
# The workers inherit these, and glibc then reuses large arrays' memory and spares them the page faults.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))

import pytest

from qec_torch.cli.main import main

# A shell's background job ignores Ctrl-C, and the tests that send one would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).resolve().parent.parent


def pytest_collection_finish():
    """Torch, numba and the vendors' stacks make millions of objects, which each collection would search."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 20)


@pytest.fixture(autouse=True)
def learning_curve_unrendered(request, monkeypatch):
    """A run still plots it, but rendering costs more than a small run. Mark a test `pictures` to render."""
    if request.node.get_closest_marker("pictures"):
        return
    from matplotlib.figure import Figure

    savefig = Figure.savefig

    def unless_a_runs(figure, *arguments, **options):
        if sys._getframe(1).f_code.co_name != "learning_curve_png":
            savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", unless_a_runs)


@pytest.fixture(scope="session")
def shared():
    """Other people's circuits and hardware shots, which are not ours to ship."""
    folder = ROOT.parent / "shared"
    if not (folder / "circuits").is_dir():
        pytest.skip("the folder ../shared, with other people's circuits and shots, is missing")
    return folder


@pytest.fixture(autouse=True)
def signal_handlers_restored():
    """A Qibolab platform installs its own."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        if signal.getsignal(number) is not handler:
            signal.signal(number, handler)


@pytest.fixture
def cli(capsys):
    """Run `qec-torch` in this process: returns (exit status, standard output, standard error)."""

    def run(*arguments):
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
