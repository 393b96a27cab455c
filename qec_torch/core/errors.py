"""The exceptions that mean "the input is wrong" or "the instrument is down", as opposed to a bug."""


class InputError(ValueError):
    """A circuit, setting or file that cannot be used. The message names the cause."""


class ControllerError(RuntimeError):
    """A controller that went on failing through all its retries."""
