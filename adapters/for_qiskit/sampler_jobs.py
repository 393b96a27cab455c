"""A sampler's jobs, and what their errors mean: ask again, send a new job, or stop.

IBM Runtime's errors are told by name, since it may not be installed.
"""

import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, PrimitiveJob

from ...core.arrays import Array
from ...core.errors import ControllerError
from ..shared.controllers.jobs import JobLostError
from ..shared.controllers.replies import BadReplyError
from .writing import RECORD

_TRANSIENT = re.compile(
    r"(?i)error code:? (1000|1006|1010|1011)\b|internal (server )?error|temporar|try again"
)
"""The codes are among those for which IBM's error registry advises a retry."""
_INVALID = re.compile(r"(?i)invalid|validat|not valid|not supported|unsupported")
_BUSY = (408, 429)
"""The HTTP statuses below 500 that do not blame the request."""


def backend_of(sampler: object) -> object:
    """IBM's samplers have a method for it, and Qiskit's a property."""
    backend = getattr(sampler, "backend", None)
    return backend() if callable(backend) else backend


class SamplerQueue:
    def __init__(self, sampler: BaseSamplerV2, find_job: Callable[[str], BasePrimitiveJob] | None) -> None:
        owners = (sampler, getattr(sampler, "mode", None), backend_of(sampler))
        services = (getattr(owner, name, None) for owner in owners for name in ("service", "_service"))
        finders = [find_job, *(getattr(service, "job", None) for service in services)]
        self._sampler, self._finders = sampler, [finder for finder in finders if callable(finder)]
        self.can_find = bool(self._finders)

    def submit(self, circuit: QuantumCircuit, bindings: Array, shots: int) -> "SamplerJob":
        with _asking("submit a job"):
            return SamplerJob(self._sampler.run([(circuit, bindings)], shots=shots), is_old=False)

    def find(self, job_id: str) -> "SamplerJob":
        with _asking(f"find job {job_id}"):
            try:
                job = self._finders[0](job_id)
            except Exception as error:
                if not _is(error, "RuntimeJobNotFound", "LookupError"):
                    raise
                job = None
        if job is None:
            raise JobLostError("the service does not know it")
        if (found := SamplerJob(job, is_old=True)).status() == "CANCELLED":
            raise JobLostError("it has been cancelled")
        return found


class SamplerJob:
    """Args: is_old: Whether it was found by its id, so that the service may have deleted its result."""

    def __init__(self, job: BasePrimitiveJob, *, is_old: bool) -> None:
        self._job, self._is_old = job, is_old
        self.id = str(job.job_id() if hasattr(job, "job_id") else uuid.uuid4())

    def result(self) -> Array:
        """Bits [B, shots, measurements]."""
        try:
            result = self._job.result()
        except Exception as error:
            if meaning := self._meaning_of(error):
                raise meaning from error
            raise
        if result is None or isinstance(result, str):  # IBM's decoder hands on what it cannot read.
            raise self._unreadable("it is empty or cut short")
        record = result[0].data[RECORD]
        # A BitArray's bytes are big-endian, so bit 0 of the register comes last.
        return np.unpackbits(record.array, axis=-1)[..., ::-1][..., : record.num_bits].view(np.bool_)

    def cancel(self) -> bool:
        try:
            return self._job.cancel() is not False
        except Exception as error:
            if _is(error, "RuntimeInvalidStateError"):
                return False
            raise

    def _meaning_of(self, error: Exception) -> Exception | None:
        """None for what is taken for a bug."""
        never = ControllerError(f"job {self.id} failed, and is not sent again: {error}")
        lost = JobLostError(f"job {self.id} failed: {error}")
        cancelled = ControllerError(f"job {self.id} was cancelled, and is not sent again")
        again = ConnectionError(f"could not get the result of job {self.id}: {error}")
        if _is(error, "RuntimeInvalidStateError", "CancelledError"):
            return cancelled
        if _is(error, "RuntimeJobMaxTimeoutError"):
            return ControllerError(f"{never}. Set max_shots, or raise the sampler's max_execution_time")
        if _is(error, "RuntimeJobFailureError"):
            return lost if _TRANSIENT.search(str(error)) and not _INVALID.search(str(error)) else never
        if isinstance(self._job, PrimitiveJob):  # It would only raise the same error again.
            if _is(error, "JobError", "OSError", "EOFError", "RequestsApiError"):
                return never if _INVALID.search(str(error)) else lost
            return None
        is_garbled = _is(error, "ValueError") and self.status() == "DONE"
        if is_garbled or getattr(error, "status_code", None) == 404:
            return self._unreadable(str(error))
        if _is(error, "JobTimeoutError", "RequestsApiError"):
            return again
        if _is(error, "JobError"):
            failed = never if _INVALID.search(str(error)) else lost
            return {"CANCELLED": cancelled, "ERROR": failed, "": failed}.get(self.status(), again)
        return None

    def _unreadable(self, cause: str) -> Exception:
        kind = BadReplyError if self._is_old else ConnectionError
        return kind(f"could not read the result of job {self.id}: {cause}")

    def status(self) -> str:
        """Empty if the job has no such method. Anything but a final state if it cannot be asked."""
        if not hasattr(self._job, "status"):
            return ""
        with suppress(Exception):
            status = self._job.status()
            return str(getattr(status, "name", status))
        return "UNKNOWN"


@contextmanager
def _asking(action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not _is(error, "JobError", "RequestsApiError", "IBMRuntimeError"):
            raise
        # IBM's service raises an error of its own while it handles the API's.
        api = next((each for each in (error, error.__context__) if _is(each, "RequestsApiError")), None)
        status = getattr(api, "status_code", -1)
        is_refusal = 400 <= status < 500 and status not in _BUSY if api else not _is(error, "JobError")
        raise (ControllerError if is_refusal else ConnectionError)(f"could not {action}: {error}") from error


def _is(error: BaseException | None, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(error).__mro__)
