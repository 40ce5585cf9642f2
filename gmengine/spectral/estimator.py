"""Operators straight from the data. With views p of the past and f of the future, and y the row between them,

matrices[a] = E[f(t+1) p(t)ᵀ; y[t] = a]  E[f(t) p(t)ᵀ]⁻¹
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import Error, GraphError
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import is_whole
from gmengine.graph.structure import Structure
from gmengine.spectral.hankel import Hankel
from gmengine.spectral.operator_form import Operators, require_room
from gmengine.spectral.outputs import outputs_of, read_outputs, remembered_values, require_discrete


def estimate(
    graph: Graph, data: Any, *, rank: int | None = None, window: int | None = None, sequence: Hashable | None = None
) -> Operators:
    """Estimate the operators of a stationary process from the moments of windows of rows, with no iteration.

    They need not be those of any HMM. They converge to the truth if the table is invertible and the states' outputs
    differ, but need far more rows than maximum likelihood.

    Parameters
    ----------
    graph : Graph
        Any of discrete nodes. Its parameters are not read.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    rank : int, optional
        By default, the number of joint states that one row hands to the next.
    window : int, optional
        How many rows stand for the past, and for the future. As a rule 3, and fewer where gaps or short sequences would
        waste half the rows. Windows with a gap are skipped.
    sequence : column name, optional
        The column whose values tell sequences apart.

    Returns
    -------
    Operators
        The estimate.

    Raises
    ------
    gm.Error
        If the graph does not suit, or there are too few rows.

    Warns
    -----
    gm.FitWarning
        If fewer states stand out from the noise than were asked for.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
    >>> graph.edge(s.lag(1), s)
    >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
    >>> gm.spectral.estimate(graph, gm.sample(graph, 10_000)["y"]).probability(np.array([0, 1])).round(2)
    array([0.13])
    """
    structure = structure_of(graph)
    outputs = outputs_of(structure)
    require_discrete(structure, "For other outputs, use gm.spectral.start.")
    if rank is not None and not (is_whole(rank) and rank >= 1):
        raise Error(f"rank must be a whole number of at least 1, not {rank!r}.")
    rank = int(rank or _states_handed_on(structure))
    require_room(structure, rank)
    evidence, sizes = read_outputs(structure, data, sequence), [node.dim for node in outputs]
    hankel, sums = Hankel(evidence, rank, window), np.zeros((math.prod(sizes), rank, rank))
    hankel.check_rank()
    for rows in hankel.blocks():
        past, future = hankel.past(rows), hankel.future(rows + 1)
        symbols = np.ravel_multi_index([evidence.seen[node.name].values[rows] for node in outputs], sizes)
        for symbol in np.unique(symbols):
            sums[symbol] += future[symbols == symbol].T @ past[symbols == symbol]
    matrices = sums.reshape(*sizes, rank, rank) / (len(hankel.rows) * hankel.singular_values[:rank])
    constant = np.eye(rank)[0]  # the mean of either view
    return Operators(constant, matrices, constant.copy(), _structure=structure)


def singular_values(graph: Graph, data: Any, *, window: int | None = None, sequence: Hashable | None = None) -> Array:
    """The canonical correlations of past and future, after a leading 1. As data grow, all but one for each state
    vanish.

    Parameters
    ----------
    graph : Graph
        Any with a discrete chain and no inputs.
    data, window, sequence
        As for `estimate`.

    Returns
    -------
    array
        From 1 downward.

    Raises
    ------
    gm.Error
        If the graph does not suit, or there are too few rows.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
    >>> graph.edge(s.lag(1), s)
    >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
    >>> int((gm.spectral.singular_values(graph, gm.sample(graph, 10_000)["y"]) > 0.1).sum())
    2
    """
    structure = structure_of(graph)
    return Hankel(read_outputs(structure, data, sequence), _states_handed_on(structure), window).singular_values


def _states_handed_on(structure: Structure) -> int:
    remembered = [ref for ref in remembered_values(structure) if structure.nodes[ref.name].discrete]
    if not remembered:
        raise GraphError("The graph has no discrete chain to estimate. Add one, as in graph.edge(s.lag(1), s).")
    return structure.configurations(remembered)
