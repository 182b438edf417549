"""The bridge's errors."""


class RError(RuntimeError):
    """R code stopped with an error. The message is R's own."""


class RUnavailableError(RuntimeError):
    """R, rpy2 or the R package cannot be loaded. The message says how to get it."""
