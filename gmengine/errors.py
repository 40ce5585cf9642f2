"""The errors and warnings that the package raises."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from numbers import Real


class Error(ValueError):
    """Base of every error that gmengine raises on purpose."""


class GraphError(Error):
    """A graph or one of its parameters is not valid."""


class DataError(Error):
    """The data do not fit the graph."""


class TooLargeError(Error):
    """Exact inference would cost more than the limit allows."""


class FitWarning(UserWarning):
    """A fit finished, with something that its user should know."""


class ConvergenceWarning(UserWarning):
    """An approximate method stopped before its answer to a query had settled."""


class DataWarning(UserWarning):
    """The data were taken as they are, which may not be what their user meant."""


def warn(note: str, category: type[Warning]) -> None:
    """Attributed to the line of the user's program that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(("gmengine.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, category, stacklevel=level)


def checked_level(level: object) -> float:
    """Of an interval or a band."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise Error(f"level must be between 0 and 1, not {level!r}.")
    return float(level)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {listing(names)}." if names else "There are none."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items for a message, cut short where there are many."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
