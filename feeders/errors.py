"""The error this package raises for bad input."""


class FeederError(ValueError):
    """A network, or a request about it, that cannot be used. The message says what to change."""
