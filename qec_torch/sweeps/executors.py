"""Choose where a sweep runs."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from ..core.checks import require_extra, require_whole
from ..core.errors import InputError
from .local import LocalExecutor


@contextmanager
def open_executor(
    *, workers: int | None = None, scheduler: str | None = None, timeout: float = 10.0
) -> Iterator[Executor]:
    """Processes on this machine, or the workers of a Dask cluster.

    Args:
        workers: How many local processes. Default: one for each core that this process may use.
        scheduler: The address of a running Dask scheduler, such as `tcp://127.0.0.1:8786`.
        timeout: Seconds to wait for the scheduler to answer.
    """
    if scheduler is not None:
        if workers is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
        with _dask_executor(scheduler, timeout) as executor:
            yield executor
        return
    if workers is None:
        workers = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    require_whole("workers", workers, 1)
    local = LocalExecutor(workers)
    try:
        yield local
    except BaseException:
        local.shutdown(cancel_futures=True)
        raise
    local.shutdown()


@contextmanager
def _dask_executor(address: str, timeout: float) -> Iterator[Executor]:
    distributed = require_extra("distributed", "dask")
    # Without an address, Dask would start a cluster of its own, with a dashboard.
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"a scheduler's address looks like tcp://127.0.0.1:8786, not {address!r}")
    try:
        client = distributed.Client(address.strip(), timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
