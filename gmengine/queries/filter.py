"""`Filter`: inference on rows as they arrive."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gmengine.data.evidence import History
from gmengine.data.reading import read_evidence
from gmengine.errors import DataError
from gmengine.graph.graph import Graph, structure_of
from gmengine.inference.boundary import GaussianMessage
from gmengine.inference.exact.change_of_variables import prepared
from gmengine.inference.stationary import checked_values
from gmengine.inference.stream import Stream
from gmengine.planning.methods import Provenance
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.potentials.gaussian_chain import ChainBelief
from gmengine.queries.fixed_lag import Window
from gmengine.queries.posterior import Posterior
from gmengine.queries.shortcut import AfterShortcut, Shortcut
from gmengine.rewrites.nonlinear import lower, uses_mixtures
from gmengine.rewrites.soft_evidence import hardened


class Filter:
    """Inference on a stream: the posterior after each new row, in constant memory.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    lag : int
        Also cover this many rows before the new one, all given the rows so far: fixed-lag smoothing. Time and memory
        grow with it.
    method : str
        As for `gm.infer`. On a time series the approximations that filter are "collapse", "structured" and "particles".
        Results stay marked as approximate once one row has been.
    seed, memory_limit, groups, tuning
        As for `gm.infer`.

    Attributes
    ----------
    rows : int
        How many have been taken.
    log_likelihood : float or None
        Of those rows.
    cost : float or None
        Under zero noise, the sum of each row's error when it arrived. Where a later row can change an earlier state,
        that is below the cost of `gm.infer`.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.

    Examples
    --------
    >>> stream = gm.Filter(gm.parts.level(noise=0.5).graph(noise=1), lag=1)
    >>> for value in [10.0, 11.0, 13.0]:
    ...     window = stream.update(value)
    >>> window["level"].mean.ravel().round(2)
    array([11.29, 11.86])
    """

    def __init__(
        self,
        graph: Graph,
        *,
        lag: int = 0,
        method: str = "auto",
        seed: int | None = 0,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        groups: Any = None,
        tuning: Tuning | None = None,
    ) -> None:
        self._graph = graph.copy() if isinstance(graph, Graph) else graph
        self._structure, self._account = structure_of(graph), Provenance.of_exact()
        self._stream = Stream(
            checked_values(lower(self._structure, uses_mixtures(method))),
            Request(method, seed, memory_limit, groups, tuning),
        )
        self._window = Window.of(self._structure, lag)
        self.log_likelihood: float | None = 0.0  # of all rows so far
        self.cost: float | None = None  # of those that have no density
        self.rows = 0
        self._shortcut: Shortcut | None = None
        self._message: ChainBelief | None = None  # where the shortcut has taken the stream to

    def update(self, row: Any) -> Posterior:
        """Take one row.

        Parameters
        ----------
        row : dict, vector or a frame's row
            A dict may be keyed by node or by column.

        Returns
        -------
        Posterior
            Of that row, after the `lag` rows before it.

        Raises
        ------
        gm.DataError
            If the row does not suit the graph. The filter is then unchanged.

        Examples
        --------
        >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
        >>> gm.Filter(mixture).update(3.0)["s"].probs.round(3)
        array([[0.018, 0.982]])
        """
        if self._shortcut and (posterior := self._by_shortcut(self._shortcut, row)) is not None:
            return posterior
        if self._message:
            self._stream, self._message = self._stream.skipped_to(self.rows, self._message), None
        if hasattr(row, "to_frame") and hasattr(row, "iloc"):  # a pandas row, indexed by its columns
            row = row.to_frame().T
        elif not isinstance(row, Mapping) and (row is None or (np.ndim(row) == 0 and row != row)):
            row = {}
        row = self._without_soft_evidence(row)
        evidence = read_evidence(self._structure, row, copy=True)
        if evidence.rows != 1:
            raise DataError(f"Filter.update takes one row, not {evidence.rows}. For many, use gm.infer(mode='filter').")
        evidence = prepared(evidence, self._stream.request.method)
        if not self._structure.temporal:  # each row stands alone, and may be unmixed or not
            self._stream = Stream(self._stream.values, self._stream.request)
            evidence = replace(evidence, source_rows=None, history=History(np.array([self.rows]), {}, {}))
        evidence = self._stream.attach(evidence)
        stream, solution, provenance = self._stream.step(evidence)
        shown = solution
        if self._window.lag:
            window = self._window.moved(self._stream, evidence)
            evidence, shown, smoothing = window.smoothed()
            self._window, provenance = window, smoothing if provenance.exact else provenance
        self._stream = stream
        self._account = self._account if provenance.exact else provenance  # once approximate, always so
        both = (self.log_likelihood, solution.log_likelihood)
        self.log_likelihood = None if both[0] is None or both[1] is None else both[0] + both[1]
        self.cost = self.cost if solution.cost is None else (self.cost or 0.0) + solution.cost
        self.rows += 1
        plain = self._account.exact and self.log_likelihood is not None and not self._window.lag
        self._shortcut = Shortcut.for_stream(self._structure, stream, self._shortcut) if plain else None
        return Posterior(shown, evidence, self.log_likelihood, self._account, stream.request.memory_limit, self.cost)

    def _without_soft_evidence(self, row: Any) -> Any:
        """The graph gains a child for it. Messages do not depend on a plan, so the stream goes on."""
        graph, row = hardened(self._graph, row)
        if len(graph.nodes) > len(self._graph.nodes):
            if self._window.lag and self.rows:
                raise DataError(
                    "With a lag, a node that gets soft evidence must get some in the first row. Give it ones."
                )
            self._graph, self._structure = graph, structure_of(graph)
            values = checked_values(lower(self._structure, uses_mixtures(self._stream.request.method)))
            self._stream = replace(self._stream, values=values)
            self._window = Window.of(self._structure, self._window.lag)
        return row

    def _by_shortcut(self, shortcut: Shortcut, row: Any) -> Posterior | None:
        stream, rows = self._stream, self.rows
        before = self._message or cast(GaussianMessage, stream.messages_in[0]).message
        if not (found := shortcut.advance(before, row)) or self.log_likelihood is None:
            return None
        self._message, numbers, term = found
        self.log_likelihood += term
        self.rows += 1
        answers = AfterShortcut(shortcut, stream, rows, before, numbers, self._message, term)
        return Posterior(answers, shortcut.any_row, self.log_likelihood, self._account, stream.request.memory_limit)
