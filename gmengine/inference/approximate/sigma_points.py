"""Iterated posterior linearisation: in each row, a function is replaced by its regression on its argument, plus noise.

The regression is taken by Gauss-Hermite points under the argument's posterior, which the inner solver then finds
afresh, until nothing moves. Given only the rows so far, the fixed point is the iterated sigma-point filter.

A line is only good near its point, so a chain starts from the filter's path, which never linearises far from what the
earlier rows predict. Expectation propagation then puts back the skew that lines miss.
"""

from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence, History
from gmengine.errors import DataError, GraphError
from gmengine.families.gaussian import Detail
from gmengine.families.predictive import Mixture
from gmengine.graph.structure import Values
from gmengine.inference.approximate.stand_ins import About, Entrywise, StandIn, stand_in_for
from gmengine.inference.computed import result_of
from gmengine.inference.exact.engine import Engine
from gmengine.inference.solution import Goal, Mixtures, Solution, Solver, Wrapped, in_every_row
from gmengine.planning.request import Tuning

_BRIEF_PASSES = 4  # in an E step
_LEAST_TOLERANCE = 1e-7
_MOST_TILTS, _BRIEF_TOLERANCE = 30, 0.02
_QUANTILES = 500
_PROBE = 0.05
_ROUGHLY = 0.05  # standard deviations, to which the filter's path is found as a start
_TRIAL_PASSES = 15  # of the filter over a stretch of rows, before the stretch is halved
_FIRST_STRETCH = 32  # rows, where the filter did not settle on all at once

Path = dict[str, About]  # by node


class Linearised(Wrapped):
    """`values` has the lines of the `inner` solution, and `path` is where the next would be drawn."""

    def __init__(self, solver: "SigmaPoints", inner: Solution, values: Values, path: Path) -> None:
        super().__init__(inner)
        self.solver, self.values, self.path = solver, values, path
        self.corrections = np.zeros(solver.evidence.rows)  # of each row's log-likelihood

    @property
    def objective(self) -> float:
        weights = self.solver.evidence.weights
        return self.inner.objective + float(self.corrections.sum() if weights is None else weights @ self.corrections)

    def row_log_likelihood(self) -> Array | None:
        return None if (terms := self.inner.row_log_likelihood()) is None else terms + self.corrections

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        if isinstance(stand_in := self.solver.stand_ins.get(name), Entrywise) and name in self.plan.visibility.gappy:
            return stand_in.moments(self.inner, detail)
        return self.inner.moments(name, detail)

    def mixtures(self, name: str) -> Mixtures | None:
        """A nonlinear node's is that of its g at evenly spaced quantiles of its argument."""
        if not (isinstance(self.solver.stand_ins.get(name), Entrywise) and name in self.plan.visibility.gappy):
            return self.inner.mixtures(name)
        family, scores = self.plan.structure.families[name], ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        mean, variance = self.inner.moments(family.parents[0].name, "variance")
        points = mean[:, None] + np.sqrt(np.maximum(np.asarray(variance), 0.0))[:, None] * scores[:, None]
        results = result_of(family, lambda _: points.reshape(-1, family.node.dim), self.values)
        return in_every_row(Mixture.of_draws(results.reshape(points.shape)))


class SigmaPoints(Solver):
    objective_is, is_iterative = "estimate", True

    def __init__(self, inner: Solver, tuning: Tuning) -> None:
        self.inner, self.plan, self.evidence, self.tuning = inner, inner.plan, inner.evidence, tuning
        self.stand_ins = {f.name: stand_in_for(self.plan, self.evidence, f) for f in self.plan.nonlinear}

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Linearised:
        """For the likelihood near a `previous` solution, the lines are drawn through the same points."""
        passes, tol = self.tuning.max_sweeps, max(self.tuning.tol, _LEAST_TOLERANCE)
        for_lines = {Goal.LIKELIHOOD: Goal.SMOOTH, Goal.PREDICTION: Goal.FILTER}.get(goal, goal)
        if isinstance(previous, Linearised):
            passes = passes if thorough else {Goal.STATISTICS: _BRIEF_PASSES, Goal.LIKELIHOOD: 1}.get(goal, passes)
            self._guesses(values, None)
            found = self._iterate(values, for_lines, previous.path, previous.inner, passes, tol)
            return self._tilted(found, for_lines, 0 if goal is Goal.LIKELIHOOD else _MOST_TILTS, _BRIEF_TOLERANCE)
        path = self._filters_path(values) if self._follows_a_chain else self._first_path(values, None)
        found = self._iterate(values, for_lines, path, None, passes, tol)
        if self._follows_a_chain and not found.diagnostics.converged:  # it must not end worse than it began
            first = self._iterate(values, for_lines, path, None, 1, tol)
            if first.objective > found.objective:
                first.diagnostics, first.path = found.diagnostics, path
                return first
            return found
        return self._tilted(found, for_lines, _MOST_TILTS, _BRIEF_TOLERANCE if goal is Goal.STATISTICS else 100 * tol)

    def _tilted(self, start: Linearised, goal: Goal, passes: int, tol: float) -> Linearised:
        """Expectation propagation from the latest lines. Where it does not settle, they stand."""
        found, step, last = start, 1.0, np.inf
        with suppress(GraphError, DataError, np.linalg.LinAlgError):
            for done in range(passes + 1):
                values, latest = dict(found.values), [copy(stand_in) for stand_in in self.stand_ins.values()]
                corrections, distances = zip(
                    *(s.tilt(found.inner, values, step) for s in self.stand_ins.values()), strict=True
                )
                found.corrections = sum(corrections, found.corrections)
                if not np.isfinite(found.corrections).all():
                    break
                if not passes or (distance := max(distances)) <= tol or (done == passes and distance <= _ROUGHLY):
                    return self._widened(found, latest) if goal is Goal.STATISTICS and done else found
                step, last = min(1.15 * step, 1.0) if distance < last else max(0.7 * step, 0.2), distance
                found = Linearised(self, self.inner.run(values, goal, found.inner), values, start.path)
                found.diagnostics = start.diagnostics
        start.inner, start.corrections = self.inner.run(start.values, goal, start.inner), np.zeros(self.evidence.rows)
        return start

    def _widened(self, found: Linearised, stand_ins: list[StandIn]) -> Linearised:
        """A site cannot have a negative precision, so q may stay narrower than the tilted distribution. A short step
        the other way shows how much that takes from the Gaussian statistics, and it is put back."""
        values, statistics = dict(found.values), found.statistics()
        for stand_in in stand_ins:
            stand_in.tilt(found.inner, values, -_PROBE)
        narrower = self.inner.run(values, Goal.STATISTICS, found.inner).statistics().gaussian
        for name, sums in statistics.gaussian.items():
            statistics.gaussian[name] = sums.scaled(1 + 1 / _PROBE) + narrower[name].scaled(-1 / _PROBE)
        return found

    def best_states(self, values: Values) -> dict[str, Ints]:
        hidden = (self.plan.structure.nodes[name] for name in self.plan.hidden)
        if not any(node.discrete for node in hidden):
            return {}
        solution = self.run(values, Goal.SMOOTH)
        self.decoding = solution.diagnostics
        return self.inner.best_states(solution.values)

    def _iterate(
        self, values: Values, goal: Goal, path: Path, inner: Solution | None, passes: int, tol: float
    ) -> Linearised:
        changes, step, last = list[float](), np.ones((self.evidence.rows, 1)), np.zeros(1)
        while len(changes) < passes and not (changes and changes[-1] <= tol):
            lines = self._with_lines(values, path)
            inner = self.inner.run(lines, goal, inner)
            new = {name: stand_in.posterior(inner, lines) for name, stand_in in self.stand_ins.items()}
            moves = np.hstack([path[name].distance(new[name]) for name in new])
            changes.append(float(np.abs(moves).max(initial=0.0)))
            # A row whose point swings back and forth takes shorter steps, and longer ones again once it stops.
            swings = (moves * last).sum(1, keepdims=True) < 0
            step, last = np.where(swings, np.maximum(step * 0.6, 0.02), np.minimum(step * 1.25, 1.0)), moves
            path = {name: s.stepped(lines, path[name], new[name], step) for name, s in self.stand_ins.items()}
        assert inner is not None
        found, converged = Linearised(self, inner, lines, path), changes[-1] <= tol and inner.diagnostics.converged
        found.diagnostics = replace(inner.diagnostics, converged=converged, history=np.array(changes))
        return found

    def _with_lines(self, values: Values, path: Path, silent: bool = False) -> Values:
        """What has no place on the path yet is left vague."""
        lines = dict(values)
        for name, stand_in in self.stand_ins.items():
            stand_in.install(lines, path.get(name), silent)
        return lines

    def _guesses(self, values: Values, before: Path | None) -> Path:
        guesses = {name: s.guess(values, before[name] if before else None) for name, s in self.stand_ins.items()}
        return {name: about for name, about in guesses.items() if about}

    def _first_path(self, values: Values, before: Path | None) -> Path:
        """Those that have no guess take their turn, parents first."""
        path = self._guesses(values, before)
        for name in [name for name in self.stand_ins if name not in path]:
            lines = self._with_lines(values, path)
            path[name] = self.stand_ins[name].predicted(self.inner.run(lines, Goal.FILTER), lines, None)
        return path

    @property
    def _follows_a_chain(self) -> bool:
        """And can cut it into stretches, for which sequences that go on from earlier rows must be alike in length."""
        lengths, inner = self.evidence.lengths, self.inner
        if not isinstance(inner, Engine) or lengths.max() == 1 or (inner.messages_in is not None and np.ptp(lengths)):
            return False
        return any(ref.lag and ref.name in self.plan.hidden for other in self.plan.families for ref in other.reads)

    def _filters_path(self, values: Values) -> Path:
        """On all rows at once where that settles, as it does if the chain forgets. Otherwise a stretch at a time."""
        guesses = self._guesses(values, None)
        has_guesses = len(guesses) == len(self.stand_ins)
        if has_guesses and (settled := self._settled_filter(values, guesses)):
            return settled.path
        lengths, size = self.evidence.lengths, _FIRST_STRETCH if has_guesses else 1
        tracks = (
            self._track(values, self.evidence.starts[:-1][lengths == n], int(n), size) for n in np.unique(lengths)
        )
        rows, paths = zip(*(stretch for track in tracks for stretch in track), strict=True)
        order = np.argsort(np.concatenate(rows))
        return {
            name: About(*(np.concatenate(parts)[order] for parts in zip(*(path[name] for path in paths), strict=True)))
            for name in self.stand_ins
        }

    def _track(self, values: Values, firsts: Ints, length: int, size: int) -> list[tuple[Ints, Path]]:
        """The sequences of one length, a stretch at a time. Stretches grow until the filter fails to settle on one."""
        assert isinstance(self.inner, Engine)
        done, messages_in, history, before, found = 0, self.inner.messages_in, self.evidence.history, None, []
        first_rows, growth = (self.plan.structure.longest_lag + 1, 1) if size == 1 else (0, 4)
        while done < length:
            size = 1 if done < first_rows else min(size, length - done)
            rows = (firsts[:, None] + np.arange(done, done + size)).ravel()
            stretch = _stretch(self.evidence, rows, len(firsts), history)
            solver = SigmaPoints(Engine(self.plan, stretch, messages_in), self.tuning)
            start = solver._predicted_path(values, before if size > 1 else None)
            if size == 1:
                path: Linearised | None = solver._iterate(values, Goal.FILTER, start, None, 4 * _TRIAL_PASSES, _ROUGHLY)
            else:
                path = solver._settled_filter(values, start)
            if path is None:
                size, growth = size // 2, 4
                continue
            found.append((rows, path.path))
            before = {name: About(*(part[size - 1 :: size] for part in about)) for name, about in path.path.items()}
            done, messages_in, history = done + size, path.outgoing_messages(), stretch.history_after()
            size += size // growth + 1
        return found

    def _settled_filter(self, values: Values, path: Path) -> Linearised | None:
        with suppress(GraphError, DataError):  # lines through poor points can make anything overflow
            found = self._iterate(values, Goal.FILTER, path, None, _TRIAL_PASSES, _ROUGHLY)
            return found if found.diagnostics.converged else None
        return None

    def _predicted_path(self, values: Values, before: Path | None) -> Path:
        """Where the arguments lie if the functions' results say nothing of them."""
        path = self._first_path(values, before)
        with suppress(GraphError, DataError):
            solution = self.inner.run(lines := self._with_lines(values, path, silent=True), Goal.FILTER)
            return {name: s.predicted(solution, lines, path[name]) for name, s in self.stand_ins.items()}
        return path


def _stretch(evidence: Evidence, rows: Ints, sequences: int, history: History | None) -> Evidence:
    """As many rows of each of some sequences."""
    seen = {name: column.take(rows) for name, column in evidence.seen.items()}
    source = rows if evidence.source_rows is None else evidence.source_rows[rows]
    starts = np.arange(0, len(rows) + 1, len(rows) // sequences)
    return Evidence(evidence.structure, starts, seen, history=history, source_rows=source)
