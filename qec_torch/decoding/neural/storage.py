"""Files of tensors and plain values, with a format version. Reading one runs none of its code."""

import io
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from ...core.errors import InputError
from ...files.text import PathLike, write_atomically
from ..names import first_line

FORMAT_VERSION = 1


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": f"qec-torch {kind}", "format_version": FORMAT_VERSION, **content}, buffer)
    write_atomically(path, buffer.getbuffer())


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """The file's content. If it cannot be used, the error names the file."""
    try:
        buffer = io.BytesIO(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    foreign = f"{path} is not a {kind} from `qec-torch fit-decoder`"
    try:
        # Torch writes checksums, but does not verify them.
        if member := zipfile.ZipFile(buffer).testzip():
            raise ValueError(f"wrong checksum in {member}")
        buffer.seek(0)
        content = torch.load(buffer, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:  # Torch's message would advise running the file's code.
        raise InputError(f"{foreign}, or it is damaged: it has more than tensors and plain values") from None
    except Exception as error:  # A damaged archive or pickle can raise nearly anything.
        raise InputError(f"{foreign}, or it is damaged ({first_line(error)[:80]})") from None
    if not isinstance(content, dict) or content.get("format") != f"qec-torch {kind}":
        raise InputError(foreign)
    if (version := content.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version!r}, and this release reads {FORMAT_VERSION}; upgrade qec-torch"
        )
    try:
        yield content
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {first_line(error)[:80]})") from None
