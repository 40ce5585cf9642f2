"""Sequences continued a block of rows at a time, and `Filter` on top of that."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gmengine.arrays import Array, transposed
from gmengine.data.evidence import Column, Evidence, History
from gmengine.data.reading import read_evidence
from gmengine.errors import DataError
from gmengine.families.cases import configuration_within
from gmengine.families.regression import Marginal
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure, Values
from gmengine.inference.boundary import DiscretePiece, GaussianPiece, Piece
from gmengine.inference.continuous import GaussianRun, mixture_moments
from gmengine.inference.discrete import Goal
from gmengine.inference.engine import Engine, Run
from gmengine.inference.posterior import Posterior
from gmengine.inference.queries import RunAnswers
from gmengine.inference.stationary import checked_values
from gmengine.planning.cost import DEFAULT_MEMORY_LIMIT, require_exact
from gmengine.planning.plan import Plan, make_plan
from gmengine.planning.visibility import Visibility
from gmengine.potentials.gaussian_chain import Message, covariance_factors


@dataclass(frozen=True)
class Stream:
    """All that later rows need of earlier ones. Its size does not grow with their number."""

    values: Values
    memory_limit: float
    history: History | None = None
    visibility: Visibility | None = None
    pieces: list[Piece] = field(default_factory=list)

    def attach(self, evidence: Evidence) -> Evidence:
        """The evidence as a continuation. A per-sequence label that is known stays known."""
        if self.history is None:
            return evidence
        structure, labels = evidence.structure, {}
        for name in (name for name, node in structure.nodes.items() if node.per_sequence):
            old = self.history.recent[name].take((evidence.sequence_of + 1) * structure.memory - 1)
            new = evidence.column(Ref(name))
            if (~old.incomplete & ~new.incomplete & (old.values != new.values)).any():
                raise DataError(
                    f"The per-sequence node {name!r} had another value in the rows before. Give it just one."
                )
            if not old.incomplete.all():
                labels[name] = Column.of(
                    np.where(old.incomplete, new.values, old.values), old.incomplete & new.incomplete
                )
        return replace(evidence.with_columns(labels), history=self.history)

    def plan(self, evidence: Evidence, asked: Iterable[str], continued: bool, one_row: bool = False) -> Plan:
        visibility = Visibility.of(evidence, continued)
        if self.visibility:
            visibility = visibility.after(self.visibility)
        return _cached_plan(evidence.structure, visibility, frozenset(asked), one_row)

    def run(self, plan: Plan, evidence: Evidence, goal: Goal) -> Run:
        engine = Engine(require_exact(plan, self.memory_limit), evidence, self.pieces if self.history else None)
        return Run(engine, self.values, goal).require_possible()

    def after(self, run: Run) -> "Stream":
        """The run's goal must have been to predict or to filter."""
        engine = run.engine
        pieces: list[Piece] = [
            DiscretePiece(part.part.interface, sweep.last_messages())
            for part, sweep in zip(engine.discrete, run.sweeps, strict=True)
            if part.part.interface
        ]
        pieces += [
            _last_piece(run, own)
            for own in run.continuous
            if isinstance(own, GaussianRun) and own.engine.part.interface
        ]
        return replace(self, history=engine.evidence.history_after(), visibility=engine.plan.visibility, pieces=pieces)


@lru_cache(maxsize=16)
def _cached_plan(structure: Structure, visibility: Visibility, asked: frozenset[str], one_row: bool) -> Plan:
    return make_plan(structure, visibility, asked=asked, marginals=True, one_row=one_row)


def _last_piece(run: Run, own: GaussianRun) -> GaussianPiece:
    part, structure = own.engine.part, run.engine.plan.structure
    filtered = next(own.propagations()).filtered
    assert filtered is not None
    carried = {ref for other in run.engine.plan.discrete for ref in other.interface}
    given = tuple(ref for ref in part.boundary if ref in carried)
    if given == part.boundary:
        return GaussianPiece(part.interface, given, filtered.last)
    order = np.argsort(configuration_within(given, part.boundary, structure.sizes(part.boundary)), kind="stable")
    weights = run.posteriors[part.boundary].T  # one row for each sequence
    members = (order[:, None] * weights.shape[1] + np.arange(weights.shape[1])).reshape(
        structure.configurations(given), -1, weights.shape[1]
    )
    return GaussianPiece(
        part.interface, given, _matched_moments(filtered.last, weights.ravel(), members.swapaxes(0, 1))
    )


def _matched_moments(message: Message, weights: Array, members: Any) -> Message:
    """Reduce each mixture to its mean and covariance. `members[:, ...]` lists the components of one."""
    members = members.reshape(len(members), -1)
    shares = weights[members] + (weights[members].sum(0) == 0)
    finite, unbounded = message.factor * ~message.flat[:, :, None], message.factor * message.flat[:, :, None]
    components = Marginal(message.mean[members.ravel()], transposed(finite) @ finite, members.ravel())
    mean, cov = mixture_moments(components, shares / shares.sum(0))
    assert cov is not None
    matched = Message(mean, covariance_factors(cov), np.zeros(mean.shape, bool))
    for mixture in np.flatnonzero(message.flat[members].any((0, 2))):  # flat wherever a component is
        directions = np.vstack(unbounded[members[shares[:, mixture] > 0, mixture]])
        rank, basis = np.linalg.matrix_rank(directions, rtol=1e-11), np.linalg.svd(directions)[2]
        basis[np.abs(basis) < 1e-13] = 0.0
        rest = basis[rank:]
        matched.factor[mixture] = np.vstack([basis[:rank], covariance_factors(rest @ cov[mixture] @ rest.T) @ rest])
        matched.flat[mixture, :rank] = True
    return matched


class Filter:
    """Inference on a stream: the posterior after each new row, in constant memory."""

    def __init__(self, graph: Graph, *, memory_limit: float = DEFAULT_MEMORY_LIMIT) -> None:
        self._structure = structure_of(graph)
        self._stream = Stream(checked_values(self._structure), memory_limit)
        self.log_likelihood = 0.0  # of all rows so far
        self.rows = 0

    def update(self, row: Any) -> Posterior:
        """Take one row: a dict, a vector, or a row of a frame. A row that raises an error is not taken."""
        if hasattr(row, "to_frame") and hasattr(row, "iloc"):  # a pandas row, indexed by its columns
            row = row.to_frame().T
        elif not isinstance(row, Mapping) and (row is None or (np.ndim(row) == 0 and row != row)):
            row = {}
        evidence = read_evidence(self._structure, row, copy=True)
        if evidence.rows != 1:
            raise DataError(f"Filter.update takes one row, not {evidence.rows}. For many, use gm.infer(mode='filter').")
        evidence = self._stream.attach(evidence)
        run = self._stream.run(
            self._stream.plan(evidence, self._structure.nodes, continued=True), evidence, Goal.FILTER
        )
        self._stream = self._stream.after(run)
        self.log_likelihood += run.log_likelihood
        self.rows += 1
        return Posterior(RunAnswers(run, self._stream.memory_limit), evidence, self.log_likelihood)
