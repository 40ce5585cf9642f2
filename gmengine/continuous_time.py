"""Chains that move in continuous time and are read at any times.

Each function gives a formula. Its `elapsed` is an input that holds the time since the row before, or a number.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gmengine.errors import GraphError
from gmengine.formulas.exponential import DIFFUSION, TRANSITIONS
from gmengine.formulas.expression import Expression, Variable, applied, as_expression
from gmengine.formulas.operations import ELEMENTWISE, STACK, Take
from gmengine.parameters.param import Diagonals

__all__ = ["linear", "table"]


def table(rates: Any, elapsed: Any) -> Expression:
    """The table exp(Q × elapsed) of a Markov jump process.

    Parameters
    ----------
    rates : square array, Param or formula
        Its entries off the diagonal are those of the generator Q. A Param that is the rates, or a factor or an entry of
        them, stays non-negative, and its zeros stay zero.
    elapsed : input node or number
        The time since the row before. It may be 0 in the first row of a sequence, where it is not used.

    Returns
    -------
    formula
        For the `table` of a discrete chain.

    Raises
    ------
    gm.GraphError
        If the rates are not square, or are negative.

    Notes
    -----
    The exponential is by scaling and squaring, with no eigenvalues, so stiff and defective matrices are like any other.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> table = gm.continuous_time.table([[0, 1], [0, 0]], graph.input("elapsed"))
    >>> s = graph.discrete("s", 2, table=table, initial=[1, 0])
    >>> graph.edge(s.lag(1), s)
    >>> gm.infer(graph, {"elapsed": [0, np.log(2)]})["s"].probs.round(2).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    given = as_expression(rates)
    if len(given.shape) != 2 or given.shape[0] != given.shape[1]:
        raise GraphError(f"The rates {given} must be a square array, and have shape {given.shape}.")
    return applied(TRANSITIONS, _with_role(given, "rates"), _time(elapsed))


def linear(drift: Any, diffusion: Any, elapsed: Any) -> tuple[Expression, Expression]:
    """The weight and the noise of dx = drift @ x dt + dW.

    Parameters
    ----------
    drift : value
        A matrix, a diagonal, or a number for that multiple of the identity.
    diffusion : value
        Likewise, the growth of W's covariance in unit time. A Param here stays a covariance.
    elapsed : input node or number
        The time since the row before.

    Returns
    -------
    weight, noise : formula
        For the lagged edge and the noise of a Gaussian chain.

    Raises
    ------
    gm.GraphError
        If the shapes do not agree.

    Examples
    --------
    >>> pull, shocks = gm.Param(1.0, name="pull", bounds=(0, None)), gm.Param(1.0, name="shocks")
    >>> graph = gm.Graph()  # an Ornstein-Uhlenbeck process, from its long-run variance
    >>> weight, noise = gm.continuous_time.linear(-pull, shocks, graph.input("elapsed"))
    >>> x = graph.gaussian("x", bias=0, noise=noise, initial=(0, shocks / (2 * pull)))
    >>> graph.edge(x.lag(1), x, weight)
    >>> gm.infer(graph, {"elapsed": [0, 0.3, 5]})["x"].cov.ravel().round(2)
    array([0.5, 0.5, 0.5])
    """
    slope, spread = (as_expression(part.values if isinstance(part, Diagonals) else part) for part in (drift, diffusion))
    if isinstance(spread.head, Variable) and len(spread.shape) == 2 and spread.size > 1:
        spread = replace(spread, head=replace(spread.head, role="covariance"))
    elif isinstance(spread.head, Variable) or len(spread.shape) < 2:
        spread = _with_role(spread, "variances")
    dim = max([1, *slope.shape, *spread.shape])
    both = applied(DIFFUSION, _matrix(slope, dim), _matrix(spread, dim), _time(elapsed))
    weight, noise = (both[part] if dim > 1 else both.taken(part, f"[{part}]") for part in range(2))
    return weight, noise


def _time(elapsed: Any) -> Expression:
    if (given := as_expression(elapsed)).size != 1:
        raise GraphError(f"The elapsed time {given} must be one number in each row, and has shape {given.shape}.")
    return given.reshaped()


def _matrix(given: Expression, dim: int) -> Expression:
    if len(given.shape) >= 2 or given.size not in (1, dim):
        return given
    return given.taken(np.where(np.eye(dim), given.places.ravel(), -1))


def _with_role(given: Expression, role: str) -> Expression:
    """For the Params that are its entries or its factors."""
    if isinstance(head := given.head, Variable):
        return replace(given, head=replace(head, role=role))
    is_entry = head is STACK or isinstance(head, Take)
    if not is_entry and head is not ELEMENTWISE["multiply"] and head is not ELEMENTWISE["divide"]:
        return given
    role = "rate" if is_entry and role == "rates" else role
    return replace(given, arguments=tuple(_with_role(argument, role) for argument in given.arguments))
