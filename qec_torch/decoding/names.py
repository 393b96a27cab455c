"""What settings and the command line need to know of decoders, without loading any."""

from typing import Any

from ..core.errors import InputError
from ..files.plugins import load_plugin

DECODERS = ("matching", "correlated", "tesseract", "chromobius")


class NotDecodableError(InputError):
    """This decoder cannot decode this circuit, prior or shot. The message says why."""


def check_decoder_name(name: object) -> None:
    if not isinstance(name, str) or not (":" in name or name.strip().lower() in DECODERS):
        raise InputError(
            f"the decoder must be one of {', '.join(DECODERS)}, or name a sinter.Decoder "
            f"as FILE.py:NAME or MODULE:NAME; not {name!r}"
        )


def load_decoder(name: str | None) -> Any:
    """A built-in decoder's name, or the `sinter.Decoder` that `name` refers to, or to whose class."""
    if name is None:
        return None
    check_decoder_name(name)
    if ":" not in name:
        return name.strip().lower()
    plugin = load_plugin(name)
    try:
        return plugin() if isinstance(plugin, type) else plugin
    except TypeError as error:
        raise InputError(f"cannot make {name} without arguments, so name an instance: {error}") from None


def first_line(error: Exception) -> str:
    """The cause in a library's error, without the pages of advice that follow it."""
    return str(error).strip().partition("\n")[0][:300]
