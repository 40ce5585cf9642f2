"""Forecasts from rolling origins, scored against what came, and beside the naive forecast of the last value."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints, log, wrapped
from gmengine.data.evidence import Column, Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import DataError, Error, FitWarning, checked_level, warn
from gmengine.fitting.fit import whole_fit
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import is_whole
from gmengine.host.silence import silenced
from gmengine.inference.origins import Origins, linked_nodes, origins
from gmengine.inference.solution import Goal
from gmengine.inference.solvers import by_first_method
from gmengine.inference.stationary import checked_values
from gmengine.planning.cost import require_size
from gmengine.planning.methods import Provenance
from gmengine.planning.request import Request
from gmengine.queries.forecast import ahead
from gmengine.queries.posterior import Posterior
from gmengine.rewrites.nonlinear import lowered, uses_mixtures

_FIGURES = ("observed", "mean", "std", "lower", "upper", "naive")


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `gm.backtest` returns. `gm.plot.backtest` draws it.

    Attributes
    ----------
    scores : pandas.DataFrame
        A row for each step ahead: `rmse`, `mae`, `log_score` (the mean log predictive density of a whole row),
        `coverage`, `naive_rmse`, `naive_mae` and the number of `forecasts`. Errors are pooled over the columns.
    level : float
        That of the intervals.
    exact, method
        As for a `Posterior`.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> gm.backtest(walk, [10.0, 11.0, 13.0, 12.0], 1, start=2).scores["mae"].round(2).tolist()
    [1.27]
    """

    level: float
    exact: bool
    method: str
    _evidence: Evidence = field(repr=False)
    _origins: Ints = field(repr=False)  # for each forecast row, the first row that its forecast had not seen
    _rows: Ints = field(repr=False)
    _figures: dict[str, Array] = field(repr=False)  # each (forecast rows, columns)
    _columns: list[Hashable] = field(repr=False)
    _is_angle: Array = field(repr=False)
    _log_scores: Array = field(repr=False)

    def __repr__(self) -> str:
        how = "" if self.exact else f", approximate ({self.method})"
        table = self.scores.to_string(float_format="{:.4g}".format)
        return f"Back-test from {len(np.unique(self._origins))} origins{how}\n{table}"

    def to_frame(self) -> Any:
        """Every forecast, beside what came.

        Returns
        -------
        pandas.DataFrame
            A row for each origin, step and column. `origin` is the number of rows that the forecast had seen.

        Examples
        --------
        >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
        >>> gm.backtest(walk, [10.0, 11.0, 13.0, 12.0], 1, start=2).to_frame()[["origin", "observed", "mean"]].round(2)
           origin  observed   mean
        0       2      13.0  10.60
        1       3      12.0  11.86
        """
        import pandas as pd

        evidence, width = self._evidence, max(len(self._columns), 1)
        source = self._rows if evidence.source_rows is None else evidence.source_rows[self._rows]
        facts: dict[Hashable, Any] = {}
        if evidence.sequences > 1:
            ids = pd.Index(evidence.ids or range(evidence.sequences), tupleize_cols=False)
            facts["sequence"] = ids[evidence.sequence_of[self._rows]]
        facts |= {"origin": evidence.position[self._origins], "step": self._rows - self._origins + 1}
        facts["row"] = source if evidence.index is None else evidence.index[source].to_flat_index()
        frame = pd.DataFrame(facts).iloc[np.repeat(np.arange(len(source)), width)].reset_index(drop=True)
        if self._columns:
            frame["column"] = self._columns * len(source)
            frame = frame.assign(**{name: values.ravel() for name, values in self._figures.items()})
        return frame.assign(log_score=np.repeat(self._log_scores, width))

    @cached_property
    def scores(self) -> Any:
        """A row for each step ahead. Errors are pooled over the columns, and `log_score` is that of whole rows."""
        import pandas as pd

        figures, steps, columns = self._figures, self._rows - self._origins + 1, {}
        if self._columns:
            observed = figures["observed"]
            error, naive = (self._errors(observed - figures[name]) for name in ("mean", "naive"))
            low, high = figures["lower"], figures["upper"]
            is_in_arc = (observed - low) % (2 * np.pi) <= high - low
            is_inside = np.where(self._is_angle, is_in_arc, (low <= observed) & (observed <= high))
            columns = {
                "rmse": error**2,
                "mae": np.abs(error),
                "coverage": np.where(np.isnan(observed), np.nan, is_inside),
            }
            columns |= {"naive_rmse": naive**2, "naive_mae": np.abs(naive)}
        columns["log_score"] = self._log_scores[:, None]
        by_step = {
            name: pd.Series(terms.ravel()).groupby(np.repeat(steps, terms.shape[1])) for name, terms in columns.items()
        }
        scores = pd.DataFrame(
            {name: terms.mean() ** (0.5 if name.endswith("rmse") else 1) for name, terms in by_step.items()}
        )
        scores = scores[
            [name for name in ("rmse", "mae", "log_score", "coverage", "naive_rmse", "naive_mae") if name in scores]
        ]
        return scores.assign(forecasts=by_step["log_score"].count()).rename_axis("step")

    @property
    def _data(self) -> Array:
        columns = (self._evidence.seen[name] for name in _continuous(self._evidence))
        return np.hstack([np.where(column.mask(), np.nan, column.values) for column in columns])

    def _errors(self, differences: Array) -> Array:
        return np.where(self._is_angle, wrapped(differences), differences)


def backtest(
    graph: Graph,
    data: Any,
    steps: int,
    *,
    start: int,
    every: int = 1,
    refit: bool = False,
    level: float = 0.95,
    method: str = "auto",
    sequence: Hashable | None = None,
    seed: int | None = 0,
) -> Backtest:
    """Forecast from rolling origins, and score each forecast against what came, beside the naive one of the last value.

    Parameters
    ----------
    graph : Graph
        The model. Without `refit` its values are used as they are, so fit them to the rows before `start`.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    steps : int
        The most rows ahead.
    start : int
        The rows of each sequence that the first forecast has seen.
    every : int
        The rows from one origin to the next.
    refit : bool
        Fit the graph to the rows before each origin. Without it, one filter serves all origins.
    level : float
        The probability that an interval holds.
    method : str
        "auto", "exact" or the name of an approximation, as for `gm.infer`.
    sequence : column name, optional
        The column whose values tell sequences apart.
    seed : int or None
        Makes the result repeatable.

    Returns
    -------
    Backtest
        It prints its scores.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph, or `start` leaves no row to forecast.
    gm.Error
        If zero noise leaves no density.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> gm.backtest(walk, gm.datasets.us_growth()["gdp"], 2, start=150).scores[["rmse", "naive_rmse"]].round(2)
          rmse  naive_rmse
    step
    1     0.61        0.70
    2     0.66        0.73
    """
    for name, number in {"steps": steps, "start": start, "every": every}.items():
        if not is_whole(number) or number < 1:
            raise Error(f"{name} must be a whole number of at least 1, not {number!r}.")
    checked_level(level)
    request, read = Request(method, seed), read_evidence(structure_of(graph), data, sequence, copy=True)
    if start >= read.lengths.max():
        raise DataError(f"start={start} leaves no row to forecast: the longest sequence has {read.lengths.max()}.")
    firsts = np.flatnonzero((read.position >= start) & ((read.position - start) % every == 0))
    require_size(read.structure, len(firsts) * int(min(steps, read.lengths.max())), request.memory_limit)
    parts = []
    for fitted, rows in _refitted(graph, read, firsts, request) if refit else [(read, firsts)]:
        evidence = lowered(fitted, uses_mixtures(method))
        batches = origins(evidence, checked_values(evidence.structure), request, rows)
        parts += [_Forecasts(evidence, batch, steps, level) for batch in batches]
    rows, starts = (np.concatenate([getattr(part, name) for part in parts]) for name in ("rows", "origins"))
    order, nodes = np.lexsort([rows, starts]), [read.structure.nodes[name] for name in _continuous(read)]
    rough = next((part.provenance for part in parts if not part.provenance.exact), Provenance.of_exact())
    return Backtest(
        level, rough.exact, rough.label, read, starts[order], rows[order],
        {name: np.concatenate([part.figures[name] for part in parts])[order] for name in _FIGURES},
        [label for node in nodes for label in read.columns.get(node.name) or node.entry_names()],
        np.array([node.is_circular or entry in node.angles for node in nodes for entry in range(node.dim)], bool),
        np.concatenate([part.log_scores for part in parts])[order],
    )  # fmt: skip


def _scored(evidence: Evidence) -> list[str]:
    nodes = evidence.structure.visible.items()
    return [name for name, node in nodes if name in evidence.seen and node.kind != "input" and not node.per_sequence]


def _continuous(evidence: Evidence) -> list[str]:
    return [name for name in _scored(evidence) if not evidence.structure.nodes[name].discrete]


def _refitted(graph: Graph, evidence: Evidence, firsts: Ints, request: Request) -> Iterator[tuple[Evidence, Ints]]:
    noted = []
    for seen in (positions := np.unique(evidence.position[firsts])):
        with silenced(FitWarning):
            past = evidence.stretches(evidence.starts[:-1], np.minimum(evidence.lengths, seen))
            fit = whole_fit(graph, past, method=request.method, seed=request.seed)
        noted += [f"On {seen} rows: {fit.warnings[0]}"] if fit.warnings else []
        yield replace(evidence, structure=structure_of(fit.graph)), firsts[evidence.position[firsts] == seen]
    if noted:
        warn(f"{len(noted)} of the {len(positions)} fits had warnings. {noted[0]}", FitWarning)


class _Forecasts:
    """From one batch of origins."""

    def __init__(self, evidence: Evidence, batch: Origins, steps: int, level: float) -> None:
        self._evidence, self._batch = evidence, batch
        self._lengths = np.minimum(evidence.starts[evidence.sequence_of[batch.rows] + 1] - batch.rows, steps)
        future = batch.stream.attach(evidence.stretches(batch.rows, self._lengths, evidence.inputs))
        self.origins = np.repeat(batch.rows, self._lengths)
        self._steps = np.arange(future.rows) - future.starts[future.sequence_of]
        self.rows = self.origins + self._steps
        answers, _, provenance = ahead(batch.stream, future)
        answers.diagnostics = batch.doubt.diagnostics if batch.doubt else answers.diagnostics
        self.provenance = provenance if batch.provenance.exact else batch.provenance
        self._future = replace(future, source_rows=None)
        self._posterior = Posterior(answers, self._future, None, self.provenance, np.inf)
        by_node = [self._of_node(name, level) for name in _continuous(evidence)]
        nothing = np.zeros((future.rows, 0))
        self.figures = {
            name: np.hstack([nothing, *(each[place] for each in by_node)]) for place, name in enumerate(_FIGURES)
        }
        gaps = [evidence.seen[name].take(self.rows).mask().reshape(future.rows, -1) for name in _scored(evidence)]
        if not gaps:
            raise DataError("A back-test needs data on some node that varies by row and is not an input.")
        scores = self._from_mixtures() if np.hstack(gaps).shape[1] == 1 else None
        self.log_scores = np.where(
            np.hstack(gaps).all(1), np.nan, self._by_conditioning() if scores is None else scores
        )

    def _of_node(self, name: str, level: float) -> list[Array]:
        """In the order of `_FIGURES`."""
        evidence, posterior, column = self._evidence, self._posterior[name], self._evidence.seen[name]
        latest = np.maximum.accumulate(np.where(column.mask(), -1, np.arange(evidence.rows)[:, None]))[self.origins - 1]
        is_known = latest >= evidence.starts[evidence.sequence_of[self.origins], None]
        naive = np.where(is_known, np.take_along_axis(column.values, latest, 0), np.nan)
        observed = np.where(column.mask(), np.nan, column.values)[self.rows]
        return [observed, posterior.mean, posterior.std, *posterior.quantile([(1 - level) / 2, (1 + level) / 2]), naive]

    def _from_mixtures(self) -> Array | None:
        """Where a row has one value, its predictive distribution is already known."""
        (name,) = _scored(self._evidence)
        y, node = self._evidence.seen[name].values[self.rows], self._evidence.structure.nodes[name]
        if node.discrete:
            return log(self._posterior[name].probs[np.arange(len(y)), y])
        mixtures, scores = self._posterior[name]._mixtures, np.empty(len(y))
        if mixtures is None or node.angles or any(mixture.draws for _, mixture in mixtures):
            return None
        for rows, mixture in mixtures:
            scores[rows] = np.where(mixture.is_flat(), -np.inf, mixture.log_density(y[rows]))[:, 0]
        return scores

    def _by_conditioning(self) -> Array:
        """For each step, the likelihood of its row after the empty ones before it."""
        scores, stream, future = np.empty(len(self.rows)), self._batch.stream, self._future
        for step in range(self._lengths.max()):
            columns: dict[str, Column] = {}
            for name in _scored(self._evidence):
                column = self._evidence.seen[name].take(self.rows)
                gaps = (column.mask().T | (self._steps != step)).T
                columns |= {} if gaps.all() else {name: Column.of(column.values * ~gaps, gaps)}
            known = future.with_columns(columns)
            problem = stream.problem(known, linked_nodes(known.structure), continued=False, filtering=True)
            if not problem.choice().by_exact_engine:
                problem = replace(problem, request=replace(problem.request, method="particles", groups=None))
            run = partial(stream.run, problem, evidence=known, goal=Goal.PREDICTION)
            if (terms := by_first_method(problem, run)[1].row_log_likelihood()) is None:
                raise Error(
                    "A back-test needs a density, and zero noise leaves these data only a cost. Add some noise."
                )
            scores[self._steps == step] = terms[self._steps == step]
        return scores
