"""Which driver a platform has, and its connections."""

import atexit
import inspect
import logging
import signal
import threading
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from ...core.errors import InputError
from .driver import Driver
from .qblox_driver import QbloxDriver
from .qm_driver import QmDriver
from .wiring import qibolab

if TYPE_CHECKING:
    from qibolab import Platform

_SIMULATED = ("dummy", "emulator")
_DRIVEN = {"qblox": QbloxDriver, "qm": QmDriver} | dict.fromkeys(_SIMULATED, Driver)
_REFUSED = {
    "qibosoq": "RFSoC drops the wait before a virtual Z, so that gates would land on top of readouts",
    "keysight": "Keysight QCS has no offline check of when it plays each pulse",
}

_logger = logging.getLogger("qec_torch")


def driver_of(platform: "Platform") -> Driver:
    """A lab's own driver is taken at its word, with a warning."""
    base = import_module("qibolab._core.instruments.abstract").Controller
    playing = {name: each for name, each in platform.instruments.items() if isinstance(each, base)}
    if not playing:
        raise InputError("expected a Qibolab Platform with a controller, as create_platform gives")
    for family in map(_family, playing.values()):
        if family in _REFUSED:
            raise InputError(
                f"the platform {platform.name} cannot be driven faithfully: Qibolab's driver for "
                f"{_REFUSED[family]}. Those for Qblox and Quantum Machines can; for others, write a "
                "controller of your own"
            )
    instrument, *others = playing.values()
    if others:
        raise InputError(
            f"the platform {platform.name} plays on {' and '.join(playing)}, and Qibolab runs these one "
            "after another; a circuit needs one controller for all its lines"
        )
    if (family := _family(instrument)) in _DRIVEN:
        return _DRIVEN[family](platform, instrument)
    _logger.warning(
        "the driver %s is unknown here, and is assumed to keep every duration and delay exactly as written",
        type(instrument).__name__,
    )
    return Driver(platform, instrument)


def is_simulated(driver: Driver) -> bool:
    return _family(driver.instrument) in _SIMULATED


def connect(platform: "Platform") -> None:
    try:
        platform.connect()
    except RuntimeError as error:
        raise ConnectionError(f"Qibolab: {error}") from error


def disconnect(driver: Driver) -> bool:
    """Whether all went well. `Platform.disconnect` would stop at the first instrument whose link is down."""
    platform, is_clean = driver.platform, True
    for name, instrument in platform.instruments.items() if platform.is_connected else ():
        try:
            instrument.disconnect()
        except Exception as error:  # Each vendor has its own.
            _logger.warning("the instrument %s did not disconnect: %s", name, error)
            is_clean = False
            if instrument is driver.instrument:
                driver.forget_link()
    platform.is_connected = False
    return is_clean


def take_back_interrupts() -> None:
    """Making a platform has Ctrl-C and SIGTERM disconnect it at once, and raise a `RuntimeError`.

    They raise `KeyboardInterrupt` again, so that a run can end in order, and it disconnects as Python exits.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    for number in (signal.SIGINT, signal.SIGTERM):
        handler = signal.getsignal(number)
        if inspect.ismethod(handler) and isinstance(handler.__self__, qibolab().Platform):
            signal.signal(number, partial(_interrupt, handler.__self__))


def _interrupt(platform: "Platform", _number: int, _frame: object) -> None:
    atexit.register(platform.disconnect)
    raise KeyboardInterrupt


def _family(instrument: object) -> str:
    """Its folder among Qibolab's drivers, if any. To import a driver's class would need its vendor's."""
    modules = (kind.__module__.split(".") for kind in type(instrument).__mro__)
    parts = (part for module in modules if module[0] == "qibolab" for part in module)
    return next((part for part in parts if part in _DRIVEN or part in _REFUSED), "")
