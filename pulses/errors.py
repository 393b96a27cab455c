"""The one exception that means "the input is wrong", as opposed to a bug."""


class InputError(ValueError):
    """A circuit, setting or file that cannot be used. The message names the cause."""
