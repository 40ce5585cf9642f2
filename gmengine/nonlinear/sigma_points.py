"""Iterated posterior linearisation: in each row, g is replaced by its regression on its argument, plus noise.

The regression is taken by Gauss-Hermite points under the argument's posterior, which the inner solver then finds
afresh, until nothing moves. Given only the rows so far, the fixed point is the iterated sigma-point filter.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.errors import GraphError
from gmengine.families.gaussian import Detail
from gmengine.graph.links import apply_links
from gmengine.graph.nodes import Node
from gmengine.graph.params import as_variances
from gmengine.graph.structure import Family, Values
from gmengine.inference.solution import Diagnostics, Goal, Solution, Solver, Wrapped
from gmengine.nonlinear.arguments import Arguments, known_arguments
from gmengine.nonlinear.predicted import predicted
from gmengine.planning.request import Tuning

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_BRIEF_PASSES = 4  # in an E step
_LEAST_TOLERANCE = 1e-7
_HALVINGS = 100
_EXCUSED = 0.02  # nats for each row
_WIDEST_START = 1.0  # a first guess much wider than this can put g far outside what the data allow

Moments = tuple[Array, Array]  # mean and standard deviation, (rows, dim)


@dataclass(frozen=True)
class Line:
    """g(h) ≈ offset + slope * h + N(0, leftover)"""

    offset: Array
    slope: Array
    leftover: Array

    @staticmethod
    def through(node: Node, mean: Array, spread: Array) -> "Line":
        width = np.maximum(spread, 1e-6 * np.abs(mean) + 1e-100)  # where h is known, the slope is g's derivative
        values = apply_links(node.name, node.links, mean + width * _POINTS[:, None, None])
        centre = np.tensordot(_WEIGHTS, values, 1)
        values = values - centre
        along = np.tensordot(_WEIGHTS * _POINTS, values, 1)
        leftover = np.tensordot(_WEIGHTS, (values - along * _POINTS[:, None, None]) ** 2, 1)
        leftover[leftover < 1e-16 * along**2 + 1e-28 * centre**2] = 0.0
        return Line(centre - along / width * mean, along / width, leftover)


class Linearised(Wrapped):
    def __init__(
        self,
        inner: Solution,
        evidence: Evidence,
        values: Values,
        about: dict[Family, Moments],
        diagnostics: Diagnostics,
        objective: float,
    ) -> None:
        super().__init__(inner)
        self.evidence, self.values, self.about, self.diagnostics = evidence, values, about, diagnostics
        self._objective = objective

    @property
    def objective(self) -> float:
        return self._objective

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        """An output of g gets the moments of g itself under the argument's posterior, which keeps it in g's range."""
        family = self.plan.structure.families[name]
        if not family.node.applies_g or name not in self.plan.visibility.gappy:
            return self.inner.moments(name, detail)
        mean, cov = self.inner.moments(family.parents[0].name, "cov" if detail == "cov" else "variance")
        assert cov is not None
        variances = as_variances(cov, "full" if detail == "cov" else "diag", 0)
        line = Line.through(family.node, mean, np.sqrt(np.maximum(variances, 0.0)))
        if detail == "cov":
            cov = cov * line.slope[:, :, None] * line.slope[:, None, :] + line.leftover[:, :, None] * np.eye(
                mean.shape[1]
            )
        else:
            cov = cov * line.slope**2 + line.leftover
        mean = line.offset + line.slope * mean
        if name in self.evidence.seen:
            column = self.evidence.seen[name]
            gaps = column.mask()
            mean, cov = (
                np.where(gaps, mean, column.values),
                cov * (gaps[:, :, None] & gaps[:, None] if detail == "cov" else gaps),
            )
        return mean, cov


class SigmaPoints(Solver):
    objective_is, is_iterative = "estimate", True

    def __init__(self, inner: Solver, tuning: Tuning) -> None:
        self.inner, self.plan, self.evidence, self.tuning = inner, inner.plan, inner.evidence, tuning
        self.outputs = [family for family in self.plan.families if family.node.applies_g]
        self._arguments: dict[Family, Arguments] = {}

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Linearised:
        inner, passes = None, self.tuning.max_sweeps
        about = {family: self._first_guess(family, values) for family in self.outputs}
        for family, (mean, spread) in about.items():
            if family.name in self.evidence.seen and family not in self._arguments:
                self._arguments[family] = known_arguments(family.node, self.evidence, mean[0], spread[0])
        about = {family: self._where_known(family, *moments) for family, moments in about.items()}
        if isinstance(previous, Linearised):
            inner, about = previous.inner, previous.about
            passes = _BRIEF_PASSES if goal is Goal.STATISTICS and not thorough else passes
        goal = {Goal.LIKELIHOOD: Goal.SMOOTH, Goal.PREDICTION: Goal.FILTER}.get(goal, goal)
        changes, step, tol = list[float](), np.ones((self.evidence.rows, 1)), max(self.tuning.tol, _LEAST_TOLERANCE)
        last = dict.fromkeys(self.outputs, np.zeros(1))
        while len(changes) < passes and not (changes and changes[-1] <= tol):
            lines = self._with_lines(values, about)
            inner = self.inner.run(lines, goal, inner)
            new = {family: self._posterior(inner, family) for family in self.outputs}
            moves = {family: _move(about[family], new[family]) for family in self.outputs}
            changes.append(max(float(np.abs(move).max()) for move in moves.values()))
            # A row whose point swings back and forth takes shorter steps, and longer ones again once it stops.
            swings = sum((moves[family] * last[family]).sum(1, keepdims=True) for family in self.outputs) < 0
            step, last = np.where(swings, np.maximum(step * 0.6, 0.02), np.minimum(step * 1.25, 1.0)), moves
            for family, (mean, spread) in about.items():
                move = _trusted(family.node, lines[family.key("line")], mean, spread, step * (new[family][0] - mean))
                new[family] = mean + move, spread + step * (new[family][1] - spread)
            about = new
        assert inner is not None
        converged = changes[-1] <= tol and inner.diagnostics.converged
        diagnostics = replace(inner.diagnostics, converged=converged, history=np.array(changes))
        objective = inner.objective
        if goal is Goal.STATISTICS:
            inner = self._for_statistics(inner, lines, about)
        return Linearised(inner, self.evidence, lines, about, diagnostics, objective)

    def _for_statistics(self, solution: Solution, lines: Values, about: dict[Family, Moments]) -> Solution:
        families, objective = self.plan.structure.families, solution.objective
        wider = {f: predicted(families[f.parents[0].name], solution, self.evidence, lines, about[f]) for f in about}
        if all(wider[family] is about[family] for family in about):
            return solution
        with suppress(GraphError):  # g may overflow there
            other = self.inner.run(self._with_lines(lines, wider), Goal.STATISTICS, solution)
            # Far from a fit, the wider lines' leftover would excuse data that g cannot reach, and EM would stall.
            if other.objective < objective + _EXCUSED * self.evidence.total_weight:
                return other
        return self.inner.run(lines, Goal.STATISTICS, solution)

    def best_states(self, values: Values) -> dict[str, Ints]:
        hidden = (self.plan.structure.nodes[name] for name in self.plan.hidden)
        return self.inner.best_states(self.run(values, Goal.SMOOTH).values) if any(n.discrete for n in hidden) else {}

    def _first_guess(self, family: Family, values: Values) -> Moments:
        structure, shape = self.plan.structure, (self.evidence.rows, family.node.dim)
        bias, noise = (structure.slots[f"{family.name}.{part}"] for part in ("bias", "noise"))
        variances = as_variances(values[noise.key], noise.form, shape[1]).reshape(-1, shape[1]).mean(0)
        has_parents = bool(structure.families[family.parents[0].name].parents)
        spread = np.sqrt(np.maximum(variances, _WIDEST_START * has_parents))
        return np.broadcast_to(values[bias.key].reshape(-1, shape[1]).mean(0), shape), np.broadcast_to(spread, shape)

    def _with_lines(self, values: Values, about: dict[Family, Moments]) -> Values:
        values = dict(values)
        for family, moments in about.items():
            line = Line.through(family.node, *moments)
            parts = np.stack([line.offset, line.slope, line.leftover])
            if own := self._arguments.get(family):
                parts = np.where(own.known, np.stack([own.offset, own.slope, 0 * own.slope]), parts)
            values[family.key("line")] = parts
        return values

    def _posterior(self, solution: Solution, family: Family) -> Moments:
        mean, variances = solution.moments(family.parents[0].name, "variance")
        assert variances is not None
        if not np.isfinite(variances).all() or not np.isfinite(mean).all():
            raise GraphError(
                f"The argument of g in {family.name!r} is undetermined or overflows, so g cannot be linearised."
            )
        return self._where_known(family, mean, np.sqrt(np.maximum(variances, 0.0)))

    def _where_known(self, family: Family, mean: Array, spread: Array) -> Moments:
        own = self._arguments.get(family)
        return (np.where(own.known, own.values, mean), spread * ~own.known) if own else (mean, spread)


def _trusted(node: Node, line: Array, mean: Array, spread: Array, move: Array) -> Array:
    """The move, halved wherever g would rise far more than its line promised, as exp and cube do."""
    start, (_, slope, leftover) = apply_links(node.name, node.links, mean, finite=False), line
    allowed = 3 * (np.abs(slope) * (np.abs(move) + spread) + np.sqrt(leftover)) + 1e-9 * np.abs(start)
    for _ in range(_HALVINGS):
        with np.errstate(all="ignore"):
            far = ~(np.abs(apply_links(node.name, node.links, mean + move, finite=False) - start) <= allowed)
        if not (far := far & (slope != 0)).any():
            break
        move = np.where(far, move / 2, move)
    return move


def _move(old: Moments, new: Moments) -> Array:
    """In standard deviations."""
    scale = np.maximum(old[1], new[1]) + 1e-7 * np.abs(new[0]) + 1e-100
    return np.hstack([(new[0] - old[0]) / scale, (new[1] - old[1]) / scale])
