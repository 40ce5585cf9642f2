"""Conditional training: log p(targets | given) = log p(targets, given) - log p(given).

Each term is one solver's likelihood, so the gradient is the difference of two sets of expected statistics.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.errors import DataError, Error, GraphError, TooLargeError, listing, suggestion
from gmengine.graph.nodes import Node
from gmengine.graph.structure import Values
from gmengine.inference.solution import Solver
from gmengine.learning.ascent import REJECTED
from gmengine.learning.em import Climb, Point
from gmengine.learning.maximise import Maximiser
from gmengine.learning.quasi_newton import Probe, QuasiNewton
from gmengine.planning.methods import Question
from gmengine.planning.request import Request
from gmengine.planning.visibility import Visibility
from gmengine.queries.solvers import solver_for

Given = str | Node | Iterable[str | Node] | None


@dataclass(frozen=True, eq=False)
class Conditioning:
    """Data of which some nodes are given, and the others are to be predicted."""

    names: tuple[str, ...]
    evidence: Evidence
    request: Request

    @staticmethod
    def of(given: Given, evidence: Evidence, request: Request, **others: object) -> "Conditioning | None":
        """None where nothing but inputs is given. `others` are the options of `fit` that cannot go with it."""
        nodes = evidence.structure.nodes
        listed = [] if given is None else [given] if isinstance(given, str | Node) else list(given)
        names = tuple(dict.fromkeys(own.name if isinstance(own, Node) else own for own in listed))
        for name in names:
            if name not in nodes:
                raise GraphError(f"given names {name!r}, which is not a node. {suggestion(name, nodes)}")
            if name not in evidence.seen:
                raise DataError(f"given names {name!r}, but the data have no value of it.")
        if not (names := tuple(name for name in names if nodes[name].kind != "input")):
            return None
        if refused := [name for name, value in others.items() if value]:
            raise Error(f"given cannot be used with {listing(refused)}.")
        return Conditioning(names, evidence, request)

    def informative_weight(self) -> float:
        """The number, or total weight, of the rows that have something to predict."""
        seen = {name: column for name, column in self.evidence.seen.items() if name not in self.names}
        return replace(self.evidence, seen=seen).informative_weight()

    def given_alone(self, evidence: Evidence) -> Evidence:
        """These rows, or any block of them, without the nodes to predict."""
        nodes = evidence.structure.nodes
        kept = {name: own for name, own in evidence.seen.items() if name in self.names or nodes[name].kind == "input"}
        return replace(evidence, seen=kept)

    @cached_property
    def marginal(self) -> Solver:
        """Its objective is log p(given)."""
        evidence = self.given_alone(self.evidence)
        question = Question(evidence.structure, Visibility.of(evidence), self.request, learning=True)
        if question.why_not_exact:
            raise TooLargeError(f"Conditional training needs exact inference: {question.why_not_exact}.")
        return solver_for(question, question.choice(), evidence)

    @property
    def climb_type(self) -> Callable[..., Climb]:
        return partial(ConditionalClimb, marginal=self.marginal)

    def identified(self, maximiser: Maximiser | None, start: Values) -> int:
        """How many directions in the parameters change the conditional distribution."""
        raise Error("The parameters of a conditional fit are not counted.")


class ConditionalClimb(Climb):
    """Quasi-Newton from one start. `solver` has all the data, and `marginal` the given nodes alone."""

    def __init__(self, solver: Solver, maximiser: Maximiser, start: Values, accelerate: bool, marginal: Solver) -> None:
        self.marginal = Climb(marginal, maximiser, start, False)
        super().__init__(solver, maximiser, start, True)

    def expect(self, values: Values, before: Point | None, thorough: bool = False) -> Point:
        joint, self._below = super().expect(values, None), self.marginal.expect(values, None)
        return replace(joint, objective=joint.objective - self._below.objective + self.structure.log_prior(values))

    def gradient(self, vector: Array, point: Point) -> Array:
        below = self.marginal.gradient(vector, self._below)
        return super().gradient(vector, point) - below + self.prior_gradient(vector, point.values)

    def iteration(self) -> Point:
        if self._newton is None and (start := self._probe(self.coordinates.encode(self.point.values))):
            self._newton = QuasiNewton(self._probe, start, np.full(len(start.vector), 1 / self.rows))
        return self._newton.here.point if self._newton and self._newton.step() else self.point

    def _probe(self, vector: Array, point: Point | None = None) -> Probe | None:
        try:
            with np.errstate(all="ignore"):
                point = self.expect(self.coordinates.decode(vector, self.point.values), None)
                gradient = self.gradient(vector, point)
        except REJECTED:
            return None
        return Probe(vector, point.objective, gradient, 0 * vector, point) if np.isfinite(gradient).all() else None
