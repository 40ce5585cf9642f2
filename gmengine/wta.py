"""Winner-take-all, literally: a discrete node is the largest entry of N(mean, I).

The states are on the last axis, so a transition table converts row by row. Its means, transposed, are the matrix A in
`s[t] = WTA(A @ s[t-1] + noise)`.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from gmengine.arrays import LOG_2PI, Array, Ints
from gmengine.errors import Error
from gmengine.graph.declared import checked_value
from gmengine.graph.nodes import is_whole
from gmengine.parameters.constraints import SIMPLEX
from gmengine.planning.request import Request

__all__ = ["means", "probabilities", "sample"]

_STEP = 0.125  # of the trapezoid rule, which is exact to rounding on integrands this smooth
_FURTHEST = 80.0  # below the largest mean; a state there has no chance that a float could hold


def probabilities(means: Any) -> Array:
    """The chance that each entry of N(means, I) is the largest.

    Parameters
    ----------
    means : array
        With the states on the last axis. A mean of `-inf` never wins.

    Returns
    -------
    array
        Of the same shape.

    Raises
    ------
    gm.Error
        If a mean is NaN, or none can win.

    Examples
    --------
    >>> gm.wta.probabilities([1.0, 0.0]).round(2)
    array([0.76, 0.24])
    """
    return np.apply_along_axis(lambda row: np.exp(_log_chances(row)[0]), -1, _checked(means))


def means(probabilities: Any) -> Array:
    """The means of Gaussians whose largest entry wins with these probabilities.

    Parameters
    ----------
    probabilities : array
        With the states on the last axis.

    Returns
    -------
    array
        They sum to zero, but for `-inf` where a probability is zero.

    Raises
    ------
    gm.Error
        If they are not probabilities.

    Examples
    --------
    >>> gm.wta.means([0.9, 0.1]).round(2)
    array([ 0.91, -0.91])
    """
    try:
        states = np.shape(probabilities)[-1]
    except (IndexError, ValueError):
        raise Error("Give the probabilities of all the states, along the last axis of an array.") from None
    table = checked_value("probabilities", SIMPLEX, (states,), probabilities)
    return np.apply_along_axis(_means_of, -1, np.asarray(table))


def sample(means: Any, rows: int, *, initial: Any = None, seed: int | None = 0) -> Ints:
    """Draw winners.

    Parameters
    ----------
    means : array
        A vector gives independent draws. With a square matrix, each draw takes the row of the winner before it.
    rows : int
        How many.
    initial : array, optional
        The means of a chain's first draw. By default, zeros.
    seed : int or None
        Makes the result repeatable.

    Returns
    -------
    array
        `(rows,)`.

    Raises
    ------
    gm.Error
        If an argument is not valid.

    Examples
    --------
    >>> print(gm.wta.sample(gm.wta.means([0.7, 0.3]), 10_000).mean().round(1))
    0.3
    """
    means, random = _checked(means), np.random.default_rng(Request(seed=seed).seed)
    if not is_whole(rows) or rows < 1 or means.shape not in (means.shape[:1], means.shape[:1] * 2):
        raise Error("sample takes a vector or a square matrix of means, and a whole number of rows.")
    noise = random.standard_normal((rows, len(means)))
    if means.ndim == 1:
        if initial is not None:
            raise Error("initial applies only to a square matrix of means: these draws are independent.")
        return (means + noise).argmax(1)
    mean, winners = np.zeros(len(means)) if initial is None else _checked(initial), np.empty(rows, np.int64)
    if mean.shape != means.shape[:1]:
        raise Error(f"initial must hold {len(means)} means, one for each state.")
    for row in range(rows):
        winners[row] = (mean + noise[row]).argmax()
        mean = means[winners[row]]
    return winners


def _checked(given: Any) -> Array:
    try:
        means = np.array(given, dtype=float)
    except (TypeError, ValueError):
        means = np.array(np.nan)
    if not means.ndim or not means.size or not np.isfinite(means.max(-1)).all():
        raise Error("The means must be an array of numbers, finite or -inf, with a finite one in each row.")
    return means


def _log_chances(means: Array) -> tuple[Array, Array]:
    """Of ∫ φ(z - mean[j]) Π Φ(z - mean[i]) dz over the others, and their derivatives by each mean."""
    means = np.maximum(means - means.max(), -_FURTHEST)
    off = np.arange(means.min() / 2 - 9, 9, _STEP)[:, None] - means
    below = log_ndtr(off)
    log_hazard = -(off * off + LOG_2PI) / 2 - below
    terms = log_hazard + below.sum(1, keepdims=True) + np.log(_STEP)
    logs = logsumexp(terms, axis=0)
    slopes = -np.exp(terms - logs).T @ np.exp(log_hazard)
    slopes -= np.diag(slopes.sum(1))  # a common shift changes nothing
    return logs - logsumexp(logs), slopes


def _means_of(probabilities: Array) -> Array:
    """Newton's method on the logarithms, holding the likeliest state's mean."""
    possible = probabilities > 0
    wanted = probabilities[possible]
    below, others = ndtri(np.minimum(wanted, 0.5)), np.arange(len(wanted)) != wanted.argmax()
    for _ in range(100):
        logs, slopes = _log_chances(below)
        error = (np.log(wanted) - logs)[others]
        if np.abs(error).max(initial=0.0) < 1e-12:
            break
        below[others] += np.clip(np.linalg.solve(slopes[np.ix_(others, others)], error), -5, 5)
    means = np.full(len(probabilities), -np.inf)
    means[possible] = below - below.mean()
    return means
