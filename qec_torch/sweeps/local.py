"""The default executor: processes on this machine.

`ProcessPoolExecutor` either forks, which is unsafe once torch has started threads, or runs the user's
script again in each worker. It also gives up for good when one worker dies. This one does neither.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from .packing import pack
from .worker import receive, send

# Whatever a call prints goes to standard error, so that it cannot garble an answer.
_START = f"""
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from {__package__}.worker import serve
serve(answers)
"""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class WorkerLostError(BrokenExecutor):
    """A worker died during a call. The executor starts another, so the call can be made again."""


class LocalExecutor(Executor):
    """Workers start when they are first needed, and each computes on one thread."""

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._aborted = threading.Lock(), False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return self._threads.submit(self._call, pack((function, arguments, keywords)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, calls that are under way are ended too. It always waits."""
        if cancel_futures:
            with self._lock:
                self._aborted = True
                for process in self._processes.values():
                    process.kill()
        self._threads.shutdown(cancel_futures=cancel_futures)
        while self._processes:
            _end(self._processes.popitem()[1])

    def _call(self, call: bytes) -> Any:
        process = self._own_process()
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            send(process.stdin, call)
            error, result = pickle.loads(receive(process.stdout))
        except (EOFError, OSError):
            with self._lock:
                del self._processes[threading.get_ident()]
            raise WorkerLostError(f"a worker ended with status {_end(process)}") from None
        if error is not None:
            raise error
        return result

    def _own_process(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._aborted:
                raise WorkerLostError("the executor was shut down")
            if (thread := threading.get_ident()) not in self._processes:
                self._processes[thread] = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ONE_THREAD,
                )
            return self._processes[thread]


def _end(process: "subprocess.Popen[bytes]") -> int:
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            if pipe:
                pipe.close()
    return process.wait()
