"""What is remembered of jobs, so that another process can collect them."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from ....core.errors import InputError
from ....files.text import read_text, write_atomically

Status: TypeAlias = Literal["submitted", "collected", "dropped"]


@dataclass(eq=False)
class Entry:
    """One job.

    Attributes:
        request: How many requests the device had answered before the one that this job serves. A
            checkpoint stores the same count, so it has consumed exactly the jobs with a lower one.
        digest: Of the circuit, the candidates and the shots.
        id: Empty while the job is being submitted.
    """

    request: int
    digest: str
    id: str = ""
    status: Status = "submitted"


def read_journal(path: Path) -> list[Entry]:
    if not path.exists():
        return []
    try:
        entries = [Entry(**row) for row in json.loads(read_text(path))["jobs"]]
        if not all(
            type(e.request) is int and type(e.id) is str and e.status in get_args(Status) for e in entries
        ):
            raise ValueError("a job has no valid request, id or status")
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({error}); cancel any job of this run that is still queued, "
            "delete the file, and resume again"
        ) from None
    return entries


def write_journal(path: Path, entries: Iterable[Entry]) -> None:
    rows = ",\n".join(json.dumps(asdict(entry)) for entry in entries)
    write_atomically(path, f'{{"jobs": [\n{rows}\n]}}\n')
