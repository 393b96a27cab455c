"""Circuits with lasting leakage, which deltakit-stim samples: a fork of Stim, with its interface."""

from types import ModuleType

import stim

from ..core.errors import InputError


def simulator(*, leaky: bool) -> ModuleType:
    """The package that samples a circuit with lasting leakage, or one without."""
    if not leaky:
        plain: ModuleType = stim
        return plain
    try:
        import deltakit_stim
    except ImportError:
        raise InputError(
            "real shots of a chip with a leakage_lifetime need deltakit-stim: pip install deltakit-stim"
        ) from None
    fork: ModuleType = deltakit_stim
    return fork
