"""Atomic, versioned checkpoints that load with `weights_only=True`."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..core.errors import InputError
from ..files.text import write_atomically
from .checkpoint_format import FORMAT_VERSION, upgraded
from .directory import CHECKPOINT, PREVIOUS_CHECKPOINT

__all__ = ["FORMAT_VERSION", "damaged", "load_checkpoint", "require_checkpoint", "save_checkpoint"]


def save_checkpoint(run: Path, state: dict[str, Any]) -> None:
    """The checkpoint that this replaces is kept, in case the disk later damages the new one."""
    content = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **state}, content)
    write_atomically(run / CHECKPOINT, content.getbuffer(), keep_old_as=run / PREVIOUS_CHECKPOINT)


def require_checkpoint(run: Path) -> dict[str, Any]:
    saved = load_checkpoint(run) if run.is_dir() else None
    if saved is None:
        raise InputError(f"there is no run in {run}: it has no checkpoint")
    return saved


def load_checkpoint(run: Path) -> dict[str, Any] | None:
    """The latest state in the present layout, or None if the run never reached its first checkpoint."""
    for path in (run / CHECKPOINT, run / PREVIOUS_CHECKPOINT):
        try:
            content = io.BytesIO(path.read_bytes())
        except FileNotFoundError:
            continue
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        try:
            # Torch writes checksums, but does not verify them.
            if member := zipfile.ZipFile(content).testzip():
                raise ValueError(f"wrong checksum in {member}")
            content.seek(0)
            state: dict[str, Any] = torch.load(content, weights_only=True)
            version = int(state["format_version"])
        except Exception as error:  # A damaged archive or pickle can raise nearly anything.
            raise damaged(run, str(error).partition("\n")[0][:80]) from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade qec-torch"
            )
        try:
            return upgraded(state)
        except InputError as error:
            raise damaged(run, str(error)) from None
    return None


def damaged(run: Path, cause: str) -> InputError:
    """The error for the checkpoint that `load_checkpoint` reads."""
    path, *spares = [run / name for name in (CHECKPOINT, PREVIOUS_CHECKPOINT) if (run / name).exists()]
    remedy = f"; delete it and resume again, to go on from {PREVIOUS_CHECKPOINT}" if spares else ""
    return InputError(f"the checkpoint {path} is damaged ({cause}){remedy}")
