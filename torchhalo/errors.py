"""The one error and the one warning that the package raises on purpose."""

import inspect
import warnings


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class HaloWarning(UserWarning):
    """Something was assumed, left out or extrapolated, and the result may depend on it."""


def warn(message: str) -> None:
    """Raise a `HaloWarning` that points at the caller's own code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("torchhalo.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HaloWarning, stacklevel=level)


def some(items: list[str], most: int = 5) -> str:
    """The first few items of a list, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
