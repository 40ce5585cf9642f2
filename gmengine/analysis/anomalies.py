"""How surprising each row is, beside rows that the model itself draws with the same gaps and inputs."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmengine.analysis.scoring import score, without_density
from gmengine.analysis.simulation import simulated
from gmengine.analysis.subsets import modelled_entries, rows_at
from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import Error
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import is_whole
from gmengine.inference.exact.engine import Impossible
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request

_ROWS_IN_ALL, _ENTRIES_AT_ONCE = 1_000_000, 1_000_000  # that are simulated
_FEWEST_DRAWS, _MOST_DRAWS = 199, 9999
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Anomalies:
    """What `gm.anomaly_scores` returns. As an array it is the score.

    Each array is `(rows,)`, with NaN for a row that is empty or is taken as given.

    Attributes
    ----------
    tail_probability : array
        The share of the draws that are as unlikely. It cannot fall below `1 / (draws + 1)`.
    score : array
        Minus its logarithm, plus the amount by which the row's log-likelihood is below every draw's, so that extreme
        rows keep their order.
    log_likelihood : array
        Of each row.
    draws, exact, method
        How they were found.

    Examples
    --------
    >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
    >>> gm.anomaly_scores(mixture, [12.0], draws=999).tail_probability
    array([0.001])
    """

    score: Array  # -log of the tail probability; beyond every draw, it goes on rising as the likelihood falls
    tail_probability: Array  # of a drawn row's being as unlikely; at least 1 / (draws + 1), or 0 if it is impossible
    log_likelihood: Array  # given the earlier rows of its sequence
    draws: int
    exact: bool  # whether the likelihoods are
    method: str
    _index: Any = field(repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.score, dtype)

    def to_frame(self) -> Any:
        """The scores as a table.

        Returns
        -------
        pandas.DataFrame
            With the data's index.

        Examples
        --------
        >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
        >>> gm.anomaly_scores(mixture, [0.2, 12.0], draws=99).to_frame().columns.tolist()
        ['score', 'tail_probability', 'log_likelihood']
        """
        import pandas as pd

        names = ("score", "tail_probability", "log_likelihood")
        return pd.DataFrame({name: getattr(self, name) for name in names}, index=self._index)


def anomaly_scores(
    graph: Graph,
    data: Any,
    *,
    draws: int | None = None,
    method: str = "auto",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Anomalies:
    """Score how unusual each row is, in a way that compares across gaps and units.

    Each row's likelihood is ranked among those of rows that the model draws with the same gaps and inputs. In a
    series, a row is scored given the earlier ones, against the same row of whole simulated series, so the row after
    an outlier can score high too.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    draws : int, optional
        By default between 199 and 9,999, for about a million simulated rows.
    method : str
        As for `gm.infer`. It must give a likelihood for each row.
    seed : int or None
        Makes the result repeatable.
    sequence : column name, optional
        The column whose values tell sequences apart.
    memory_limit : float
        The bytes that the work may need.

    Returns
    -------
    Anomalies
        An impossible row scores infinity, if rows are independent.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph, or a series is impossible under it.

    Examples
    --------
    >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
    >>> gm.anomaly_scores(mixture, [0.2, 12.0, 4.1], draws=999).score.argmax().item()
    1
    """
    request, structure = Request(method, seed, memory_limit), structure_of(graph)
    if draws is not None and not (is_whole(draws) and draws >= 1):
        raise Error(f"draws must be a whole number of at least 1, not {draws!r}.")
    structure.values()
    evidence = read_evidence(structure, data, sequence)
    terms, exact, label = _row_terms(graph, evidence, request)
    pattern, which = _patterns(evidence)
    draws = draws or int(np.clip(_ROWS_IN_ALL // pattern.rows, _FEWEST_DRAWS, _MOST_DRAWS))
    at_once = max(1, _ENTRIES_AT_ONCE // (pattern.rows * sum(node.dim for node in structure.nodes.values())))
    random, as_low, lowest = np.random.default_rng(seed), np.zeros(evidence.rows), np.full(pattern.rows, np.inf)
    for done in range(0, draws, at_once):
        copies = min(at_once, draws - done)
        drawn = np.sort(_row_terms(graph, simulated(pattern, copies, random), request)[0].reshape(copies, -1), axis=0)
        as_low += _count_up_to(drawn, which, terms + _TIE)
        lowest = np.minimum(lowest, drawn[0])
    tail = (1 + as_low) / (1 + draws)
    scores = np.maximum(lowest[which] - terms, 0.0) - np.log(tail)
    unscored = (modelled_entries(evidence) == 0) | without_density(graph, evidence, request)
    figures = (scores, np.where(np.isneginf(terms), 0.0, tail), terms)
    scores, tail, terms = (evidence.in_given_order(np.where(unscored, np.nan, figure)) for figure in figures)
    return Anomalies(scores, tail, terms, draws, exact, label, evidence.index)


def _row_terms(graph: Graph, evidence: Evidence, request: Request) -> tuple[Array, bool, str]:
    """Halving finds the independent rows that are impossible."""
    try:
        scores_seen = score(graph, evidence, request)
    except Impossible:
        if evidence.structure.temporal:
            raise
        if evidence.rows == 1:
            return np.array([-np.inf]), True, "exact"
        halves = np.array_split(np.arange(evidence.rows), 2)
        a, b = (_row_terms(graph, rows_at(evidence, half), request) for half in halves)
        return np.append(a[0], b[0]), a[1] and b[1], b[2] if a[1] else a[2]
    if scores_seen.cost is not None:
        raise Error("Anomaly scores need a likelihood, and zero noise leaves only a cost. Give the graph some noise.")
    if scores_seen.by_row is None:
        raise Error(
            f"Anomaly scores need each row's likelihood, and the method {scores_seen.method!r} has none. Try 'exact'."
        )
    return scores_seen.by_row, scores_seen.exact, scores_seen.method


def _patterns(evidence: Evidence) -> tuple[Evidence, Ints]:
    """The rows to simulate, and which stands for each row. Independent rows that are alike share their draws."""
    if evidence.structure.temporal:
        return evidence, np.arange(evidence.rows)
    nodes, parts = evidence.structure.nodes, list[Any]([np.zeros(evidence.rows)])
    parts += [column.values for name, column in evidence.seen.items() if nodes[name].kind == "input"]
    parts += [column.gaps for column in evidence.seen.values() if column.gaps is not None]
    _, first, which = np.unique(np.column_stack(parts), axis=0, return_index=True, return_inverse=True)
    return rows_at(evidence, first), which.ravel()


def _count_up_to(ordered: Array, columns: Ints, limits: Array) -> Ints:
    """A binary search for each limit, in its own sorted column."""
    low, high = np.zeros(len(limits), np.int64), np.full(len(limits), len(ordered))
    for _ in range(len(ordered).bit_length()):
        middle = (low + high) // 2
        within = (low < high) & (ordered[np.minimum(middle, len(ordered) - 1), columns] <= limits)
        low, high = np.where(within, middle + 1, low), np.where(within, high, middle)
    return low
