"""Circuits with lasting leakage, which deltakit-stim samples: an optional fork of Stim."""

from types import ModuleType

import stim

from ..core.errors import InputError

_REMEDY = "pip install deltakit-stim, which is the `leakage` extra and replaces Stim's own `stim` command"
WITHOUT_SIMULATOR = (
    "The chip's lasting leakage is approximated by independent Pauli errors in every shot, since "
    "deltakit-stim is not installed. Detection rates stay within a few percent, but the correlations of "
    f"leaks are lost, so logical error rates can be some 15% too low. For leaks shot by shot: {_REMEDY}."
)


def simulator(*, leaky: bool) -> ModuleType:
    """The package that samples a circuit with lasting leakage, or one without."""
    package = leaky_simulator() if leaky else stim
    if package is None:
        raise InputError(f"a circuit with lasting leakage needs deltakit-stim: {_REMEDY}")
    return package


def leaky_simulator() -> ModuleType | None:
    """deltakit-stim, if it is installed."""
    try:
        import deltakit_stim
    except ImportError:
        return None
    fork: ModuleType = deltakit_stim
    return fork
