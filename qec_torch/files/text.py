"""Read text however it was saved, and write it so that a crash leaves the old or the new."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from ..core.errors import InputError
from ..core.limits import MAX_TEXT_BYTES

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK_ALIKES = str.maketrans(
    {"\u00a0": " ", "\u2009": " ", "\u202f": " ", "\u3000": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
)


class StorageError(InputError):
    """A file could not be written. What was there before is intact."""


def read_text(path: PathLike, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending, into plain `\\n` text."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe states no size.
            data = b"" if size > most_bytes else file.read() if size else file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(data)) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes:,} bytes for its kind of file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} is not valid {encoding} text: {error.reason}") from None
        # Our formats are ASCII outside comments and file names, so the code page hardly matters.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: this is not a text file"
        )
    return without_look_alikes(with_plain_newlines(text)).removesuffix("\x1a")


def with_plain_newlines(text: str) -> str:
    """A CR alone ends a line too. Several before an LF, as a repeated conversion leaves them, end one."""
    return re.sub("(?<!\r)\r++\n", "\n", text).replace("\r", "\n") if "\r" in text else text


def without_look_alikes(text: str) -> str:
    """With plain spaces and minus signs for those that pasting from a document brings along."""
    return text if text.isascii() else text.translate(_LOOK_ALIKES)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure to write, such as a full disk, into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error


def write_atomically(
    path: PathLike, content: str | bytes | memoryview, *, keep_old_as: Path | None = None
) -> None:
    path = Path(path)
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if keep_old_as and path.exists():
                path.replace(keep_old_as)
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def as_cell(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") and text.strip() else text
