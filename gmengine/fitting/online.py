"""Online EM (Cappé and Moulines): a running average of the statistics, and an M step after each batch of rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gmengine.data.entries import as_data
from gmengine.data.evidence import Column, Evidence
from gmengine.data.reading import read_evidence
from gmengine.data.scales import data_scales
from gmengine.errors import Error, FitWarning, warn
from gmengine.fitting.fit import whole_fit
from gmengine.graph.graph import Graph, structure_of, with_columns, with_values
from gmengine.graph.nodes import Ref, is_whole
from gmengine.graph.structure import Values
from gmengine.host.silence import silenced
from gmengine.inference.exact.engine import Impossible
from gmengine.inference.solution import Goal
from gmengine.inference.statistics import Statistics
from gmengine.inference.stream import Stream
from gmengine.learning.maximise import Maximiser
from gmengine.learning.scales import ParameterScales
from gmengine.learning.starts.zeros import contradicted_zeros, lifted, note_on_lifting
from gmengine.learning.stepwise import StepwiseEM
from gmengine.planning.request import Request
from gmengine.rewrites.nonlinear import lower, lowered

_FIRST_BATCHES = 5  # are gathered before a start is chosen


class OnlineFit:
    """Online EM: learn from one pass over a stream, in constant memory.

    A graph without starts takes them from a short fit to the first five batches. A chain is smoothed within each
    batch and carries its filtered state to the next, so batches should be much longer than its memory.

    Parameters
    ----------
    graph : Graph
        The model. None of its parameters may vary by row.
    batch : int
        Rows are gathered into batches of at least this many.
    forgetting : float
        Batch n moves the statistics `n ** -forgetting` of the way to its own. 1 averages all batches alike, and less
        forgets the early, poorer ones sooner.
    method : str
        "auto", "exact" or the name of an approximation, as for `gm.infer`.
    seed : int or None
        Makes the result repeatable.

    Attributes
    ----------
    graph : Graph
        With the values so far.
    rows : int
        How many have been taken.
    log_likelihood : float
        The total over batches, each scored before it was learnt.

    Raises
    ------
    gm.Error
        If the graph or a setting is not valid.

    Examples
    --------
    >>> online = gm.OnlineFit(gm.templates.mog(1, 1))
    >>> for rows in np.random.default_rng(0).normal(5, 1, (10, 100)):
    ...     online = online.update(rows)
    >>> round(online.graph.params["y.bias"].item())
    5
    """

    def __init__(
        self, graph: Graph, *, batch: int = 100, forgetting: float = 0.7, method: str = "auto", seed: int | None = 0
    ) -> None:
        if not is_whole(batch) or batch < 1:
            raise Error(f"batch must be a whole number of rows, at least 1, not {batch!r}.")
        if not isinstance(forgetting, int | float) or not 0.5 < forgetting <= 1:
            raise Error(f"forgetting must be above 0.5 and at most 1, not {forgetting!r}.")
        if varying := structure_of(graph).by_row:
            raise Error(
                f"OnlineFit does not take a parameter that varies by row, as {min(varying)!r} does. Use gm.fit."
            )
        self.graph, self.rows, self.log_likelihood = graph, 0, 0.0  # of the batches so far, each before it was learnt
        self._batch, self._forgetting = batch, forgetting
        self._stream, self._waiting = Stream({}, Request(method, seed)), list[Evidence]()
        self._maximiser: Maximiser | None = None
        self._batches, self._seen, self._has_starts = 0, 0.0, structure_of(graph).has_all_starts

    def update(self, rows: Any, *, new_sequence: bool = False) -> "OnlineFit":
        """Take one row or many.

        Parameters
        ----------
        rows : array, frame or dict
            They continue the sequence so far.
        new_sequence : bool
            Whether they begin another.

        Returns
        -------
        OnlineFit
            This one.

        Raises
        ------
        gm.DataError
            If the rows do not suit the graph.

        Examples
        --------
        >>> gm.OnlineFit(gm.templates.mog(1, 1)).update([1.0, 2.0, 6.0]).rows
        3
        """
        evidence = read_evidence(structure_of(self.graph), rows, copy=True)
        if evidence.sequences > 1:
            raise Error("OnlineFit.update takes rows of one sequence. Pass each in turn, with new_sequence=True.")
        self.graph = with_columns(self.graph, evidence.columns) if self._maximiser is None else self.graph
        if new_sequence and evidence.structure.temporal and (self._waiting or self._maximiser):
            self._waiting.append(replace(evidence, ids=("new",)))
        else:
            self._waiting.append(evidence)
        self.rows += evidence.rows
        needed = self._batch * (1 if self._maximiser or self._has_starts else _FIRST_BATCHES)
        return self.flush() if sum(batch.rows for batch in self._waiting) >= needed else self

    def flush(self) -> "OnlineFit":
        """Learn from the rows that are waiting for a full batch.

        Returns
        -------
        OnlineFit
            This one.

        Examples
        --------
        >>> gm.OnlineFit(gm.templates.mog(1, 1)).update([1.0, 2.0, 6.0]).flush().graph.params["y.bias"].round(2)
        array([[3.]])
        """
        if not self._waiting:
            return self
        runs: list[list[Evidence]] = []
        for batch in self._waiting:
            runs += [[]] if batch.ids or not runs else []
            runs[-1].append(batch)
        if self._maximiser is None:
            self._begin(runs)
        assert self._maximiser is not None
        try:
            stream, statistics, total = self._expect(runs, self._stream.values)
        except Impossible:
            structure, start = self._maximiser.structure, self._stream.values
            zeros = contradicted_zeros(self._maximiser, start, lambda values: self._expect(runs, values)[1])
            stream, statistics, total = *self._expect(runs, lifted(structure, start, zeros))[:2], -np.inf
            for note in note_on_lifting(structure, zeros):
                warn(note, FitWarning)
        self._learn(stream, statistics, sum(batch.rows for batch in self._waiting))
        self.log_likelihood, self._waiting = self.log_likelihood + total, []
        return self

    def _expect(self, runs: list[list[Evidence]], values: Values) -> tuple[Stream, Statistics, float]:
        assert self._maximiser is not None
        stream, statistics, total = replace(self._stream, values=values), Statistics(), 0.0
        for run in runs:
            stream = Stream(stream.values, stream.request) if run[0].ids else stream
            evidence = stream.attach(replace(lowered(_joined(run)), structure=self._maximiser.structure))
            solution = stream.solve(evidence, evidence.structure.remembered, Goal.STATISTICS)[0]
            if solution.cost is not None:
                raise Error(
                    "OnlineFit needs data that have a density. Give the observed nodes some noise, or use gm.fit."
                )
            statistics.include(solution.statistics(), 1.0)
            stream, total = stream.after(solution, evidence), total + solution.objective
        return stream, statistics, total

    def _begin(self, runs: list[list[Evidence]]) -> None:
        """Without complete starts, the first rows get a short fit of their own."""
        sequences = [_joined(run) for run in runs]
        if not self._has_starts:
            with silenced(FitWarning):
                request = self._stream.request
                self.graph = whole_fit(
                    self.graph,
                    [data for sequence in sequences for data in as_data(sequence)],
                    max_iter=10,
                    method=request.method,
                    seed=request.seed,
                ).graph
        structure = lower(structure_of(self.graph))
        values, evidence = structure.values(), replace(_joined(sequences), structure=structure)
        self._maximiser = Maximiser(structure, ParameterScales.of(evidence, data_scales(evidence), values))
        self._stepwise = StepwiseEM(self._maximiser, partial(self._maximiser.step, pinned={}))
        self._stream = replace(self._stream, values=values)

    def _learn(self, stream: Stream, statistics: Statistics, rows: int) -> None:
        """The statistics are kept on the scale of all the rows so far, so that priors weigh what they should."""
        structure = self._stepwise.maximiser.structure
        old = stream.values
        seen = self._seen + rows
        weighted = Statistics()
        step = min(1.0, (rows / seen) * (self._batches + 1) ** (1 - self._forgetting))
        weighted.include(statistics, step * seen / rows)
        new = dict(self._stepwise.step("average", old, weighted, memory=(1 - step) * seen / max(self._seen, 1.0)))
        for slot in (slot for slot in structure.slots.values() if slot.learnt and slot.constraint.keeps_zeros):
            # What has not happened yet must stay possible.
            was, now = old[slot.key], new[slot.key]
            if slot.constraint.is_real:
                new[slot.key] = np.where(slot.constraint.is_zero(now), was - np.log1p(seen), now)
            else:
                new[slot.key] = np.where(slot.free, now + (was - now) / (1 + seen), now)
        self._stream, self._batches, self._seen = replace(stream, values=new), self._batches + 1, seen
        self.graph = with_values(self.graph, new)


def _joined(parts: list[Evidence]) -> Evidence:
    names = dict.fromkeys(name for part in parts for name in part.seen)
    seen = {name: Column.joined([part.column(Ref(name)) for part in parts]) for name in names}
    return Evidence(parts[0].structure, np.array([0, sum(part.rows for part in parts)]), seen)
