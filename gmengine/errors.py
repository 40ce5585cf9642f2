"""The errors and warnings that the package raises."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from numbers import Real


class Error(ValueError):
    """The base of every error that gmengine raises on purpose. It is a `ValueError`.

    Alone, it marks a bad argument. Messages name the cause, and count rows from 0.

    Examples
    --------
    >>> gm.set_threads(0)
    Traceback (most recent call last):
        ...
    gmengine.errors.Error: The number of threads must be a whole number from 1 to 1,024, not 0.
    """


class GraphError(Error):
    """A graph or one of its parameters is not valid, or a parameter that is needed has no value.

    Examples
    --------
    >>> gm.templates.hmm(1, 2)["z"]
    Traceback (most recent call last):
        ...
    gmengine.errors.GraphError: The graph has no node 'z'. Choose from: 's', 'y'.
    """


class DataError(Error):
    """The data do not suit the graph, or are impossible under it.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> faults = graph.poisson("faults", rate=1)
    >>> gm.infer(graph, [1, -2])
    Traceback (most recent call last):
        ...
    gmengine.errors.DataError: The Poisson node 'faults' has -2 in row 1. Counts must be whole numbers from 0.
    """


class TooLargeError(Error):
    """The work would pass `memory_limit`, or another limit of size. It is raised before the memory is spent.

    Examples
    --------
    >>> gm.Graph().discrete("s", 10**9)
    Traceback (most recent call last):
        ...
    gmengine.errors.TooLargeError: Node 's': states is past the limit of 1,000,000. Use a smaller node.
    """


class FitWarning(UserWarning):
    """A fit finished, with something that its user should know. Each is also in `Fit.warnings`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=gm.FitWarning):
    ...     fit = gm.fit(gm.templates.hmm(1, 2), gm.datasets.us_growth()["gdp"], max_iter=1, restarts=1)
    >>> fit.converged, len(fit.warnings)
    (False, 1)
    """


class ConvergenceWarning(UserWarning):
    """An approximate method stopped before its answer to a query had settled, or failed its check.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=gm.ConvergenceWarning):  # insist on a settled answer
    ...     posterior = gm.infer(gm.parts.level(noise=1).graph(noise=1), [1.0, 2.0], method="structured")
    >>> posterior.converged
    True
    """


class DataWarning(UserWarning):
    """The data were taken as they are, which may not be what their user meant.

    Rows are consecutive steps, whatever their dates. So a graph with lags warns if a pandas index, or else a frame's
    only column of dates, runs backwards, repeats a date or skips steps of an evident frequency. Nights, weekends and
    up to four holidays in a row are no gap in data that are kept in trading hours or days.

    Examples
    --------
    >>> import warnings
    >>> backwards = gm.datasets.co2()[::-1]
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     posterior = gm.infer(gm.parts.level(noise=1).graph(noise=1), backwards)
    >>> [warning.category.__name__ for warning in caught]
    ['DataWarning']
    """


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
