"""What settings and the command line need to know of decoders, without loading any."""

from typing import Literal, TypeAlias, get_args

from ..pulses.errors import InputError

DecoderName: TypeAlias = Literal["matching", "correlated", "tesseract", "chromobius"]
DECODERS: tuple[str, ...] = get_args(DecoderName)


class NotDecodableError(InputError):
    """This decoder cannot decode this circuit, prior or shot. The message says why."""


def first_line(error: Exception) -> str:
    """The cause in a library's error, without the pages of advice that follow it."""
    return str(error).strip().partition("\n")[0][:300]
