"""What settings and the command line need to know of decoders, without loading any."""

import os
from collections.abc import Callable
from typing import Protocol, TypeAlias

from ..core.errors import InputError
from ..files.plugins import load_plugin

DECODERS = ("matching", "correlated", "tesseract", "chromobius")
NETWORK = "network"
"""What results call a neural decoder, and the prior that it brings."""


class SinterDecoder(Protocol):
    """A `sinter.Decoder`, which qec-torch can use without importing sinter."""

    @property
    def compile_decoder_for_dem(self) -> Callable[..., object]: ...


DecoderKind: TypeAlias = str | os.PathLike[str] | SinterDecoder
"""A built-in decoder's name, a network's file, or a decoder."""


class NotDecodableError(InputError):
    """This decoder cannot decode this circuit, prior or shot. The message says why."""


def is_network_file(name: object) -> bool:
    """Whether it names a file from `fit-decoder`."""
    return isinstance(name, str | os.PathLike) and str(name).lower().endswith(".pt")


def check_decoder_name(name: object) -> None:
    if not isinstance(name, str) or not (
        is_network_file(name) or ":" in name or name.strip().lower() in DECODERS
    ):
        raise InputError(
            f"the decoder must be one of {', '.join(DECODERS)}, a network as FILE.pt, "
            f"or name a sinter.Decoder as FILE.py:NAME or MODULE:NAME; not {name!r}"
        )


def load_decoder(name: str | None) -> DecoderKind | None:
    """A built-in decoder's name, a file's network, or the `sinter.Decoder` that `name` refers to."""
    if name is None:
        return None
    if is_network_file(name):
        from .neural.model import NeuralDecoder

        return NeuralDecoder.load(name)
    check_decoder_name(name)
    if ":" not in name:
        return name.strip().lower()
    plugin = load_plugin(name)
    try:
        decoder: SinterDecoder = plugin() if isinstance(plugin, type) else plugin
    except TypeError as error:
        raise InputError(f"cannot make {name} without arguments, so name an instance: {error}") from None
    return decoder


def first_line(error: Exception) -> str:
    """The cause in a library's error, without the pages of advice that follow it."""
    return str(error).strip().partition("\n")[0][:300]
