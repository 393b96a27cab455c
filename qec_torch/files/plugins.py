"""Let a setting or a flag name a user's own code."""

import importlib
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from .plugin_folders import run_file
from .text import PathLike


def load_plugin(reference: str) -> Any:
    """The object that `FILE.py:NAME` or `package.module:NAME` refers to. This runs the user's code."""
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"expected FILE.py:NAME or MODULE:NAME, not {reference!r}")
    try:
        module = run_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except (ImportError, OSError, SyntaxError) as error:
        raise InputError(f"cannot load {source}: {error}") from None
    if not hasattr(module, name):
        raise InputError(f"{source} has no {name}")
    return getattr(module, name)


def anchored(reference: str, folder: PathLike) -> str:
    """With a file's path, which is relative to `folder`, made absolute."""
    source, _, name = reference.rpartition(":")
    return f"{(Path(folder) / source).resolve()}:{name}" if source.endswith(".py") else reference
