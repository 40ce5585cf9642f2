"""The EM driver. It knows a solver that gives statistics and a maximiser that takes them, and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmengine.errors import TooLargeError, listing
from gmengine.graph.structure import Values
from gmengine.inference.solution import Goal, Solution, Solver
from gmengine.inference.statistics import Statistics
from gmengine.learning.ascent import REJECTED, ascend
from gmengine.learning.maximise import Maximiser
from gmengine.planning.methods import NotApplicable

_DIRECT_STEPS = 10
_ROUNDING = 1e-12  # a fall of this share of the likelihood's size is not a fall
_STEP_GROWTH = 4.0
_PATIENCE = 10  # iterations with no new best, for an objective that EM can lower
_WINDOW = 20  # iterations over which a noisy objective is averaged
_FRESH_STARTS = (2, 8, 32, 128)  # iterations at which an iterative E step looks again for a better mode


@dataclass(frozen=True)
class Point:
    values: Values
    objective: float
    statistics: Statistics
    solution: Solution | None  # where an iterative E step goes on from


class Climb:
    """EM from one start. It can be advanced in stages."""

    def __init__(self, solver: Solver, maximiser: Maximiser, start: Values, accelerate: bool) -> None:
        self.solver, self.maximiser = solver, maximiser
        self.accelerate = accelerate and solver.objective_is != "noisy"
        self.point = self._best = self._expect(start, None)
        self.history = [self.point.objective]
        self.trouble: str | None = None  # why it had to stop
        self._coordinates = maximiser.coordinates(
            {tie: slots[0].free for tie, slots in maximiser.structure.ties.items()}
        )
        self._uncertain = [f.name for part in solver.plan.continuous if part.tree for f in part.families]
        self._longest_step = _STEP_GROWTH

    def has_settled(self, least_gain: float) -> bool:
        """An accelerated iteration can fail to extrapolate, so it takes two small gains in a row."""
        history, kind = np.array(self.history), self.solver.objective_is
        if least_gain <= 0 or self.trouble is not None:
            return False
        if kind == "noisy":
            return len(history) > 2 * _WINDOW and bool(
                (history[-_WINDOW:] - history[-2 * _WINDOW : -_WINDOW]).mean() < least_gain
            )
        if kind == "estimate" and len(history) > _PATIENCE and history[-_PATIENCE:].max() < history.max():
            return True
        gains = np.diff(history[-3 if self.accelerate else -2 :])
        return len(gains) > self.accelerate and bool(np.abs(gains).max() < least_gain)

    def advance(self, iterations: int, least_gain: float, report: Callable[["Climb"], None]) -> None:
        """Go on until it settles, or has made `iterations` in all."""
        monotone = self.solver.objective_is == "monotone"
        while len(self.history) <= iterations and self.trouble is None and not self.has_settled(least_gain):
            try:
                new = self._accelerated(self.point) if self.accelerate else self._step(self.point)
                stalled = new.objective - self.point.objective < least_gain
                if self.solver.is_iterative and monotone and (stalled or len(self.history) in _FRESH_STARTS):
                    new = self._expect(new.values, new, thorough=True)
            except REJECTED as error:
                if isinstance(error, TooLargeError):
                    raise
                self.trouble = f"the next step failed ({error})"
                return
            fall = self.point.objective - new.objective
            if monotone and fall > _ROUNDING * (abs(new.objective) + self.solver.evidence.rows) + least_gain:
                self.trouble = f"the next step lowered the log-likelihood by {fall:.3g}, which is a loss of precision"
                return
            if fall <= 0 or not least_gain or not monotone:
                self.point = new
            self._best = max(self._best, self.point, key=lambda point: point.objective)
            self.history.append(self.point.objective)
            report(self)

    def finish(self) -> None:
        """Go back to the best estimate; or under a noisy E step, take the last step from many draws."""
        if self.solver.objective_is == "estimate":
            self.point = self._best
            del self.history[self.history.index(self.point.objective) + 1 :]
        elif self.solver.objective_is == "noisy" and len(self.history) > 1 and self.trouble is None:
            self.point = self._step(self._expect(self.point.values, self.point, thorough=True))
            self.history[-1] = self.point.objective

    def _expect(self, values: Values, before: Point | None, thorough: bool = False) -> Point:
        solution = self.solver.run(values, Goal.STATISTICS, before.solution if before else None, thorough)
        return Point(values, solution.objective, solution.statistics(), solution if self.solver.is_iterative else None)

    def _step(self, point: Point) -> Point:
        return self._expect(self._maximise(point), point)

    def _maximise(self, point: Point) -> Values:
        pinned = self.maximiser.pinned(point.values, point.statistics, self._uncertain)
        values = self.maximiser.step(point.values, point.statistics, pinned)
        if pinned and self.solver.objective_is == "noisy":
            raise NotApplicable(f"{listing(pinned)} lead into a node with no noise, which draws cannot move")
        if pinned:  # the expected log-likelihood cannot move these, so they climb the objective itself

            def objective(values: Values) -> float:
                return self.solver.run(values, Goal.LIKELIHOOD, point.solution).objective

            values = ascend(objective, self.maximiser.coordinates(pinned), values, _DIRECT_STEPS)
        return values

    def _accelerated(self, point: Point) -> Point:
        """SQUAREM (Varadhan and Roland): extrapolate along two EM steps, take a third, and keep it if it is better."""
        first = self._step(point)
        second = self._maximise(first)
        try:
            with np.errstate(all="ignore"):
                here, middle, there = map(self._coordinates.encode, (point.values, first.values, second))
                step, bend = middle - here, there - 2 * middle + here
                length = min(float(np.sqrt(step @ step / (bend @ bend))), self._longest_step)
                if not length > 1:
                    return self._expect(second, first)
                leap = self._coordinates.decode(here + 2 * length * step + length**2 * bend, second)
                landed = self._step(self._expect(leap, first))
            if landed.objective >= first.objective:
                self._longest_step *= _STEP_GROWTH if length == self._longest_step else 1.0
                return landed
            self._longest_step = max(_STEP_GROWTH / 2, length / _STEP_GROWTH)
        except REJECTED:
            self._longest_step = max(_STEP_GROWTH / 2, self._longest_step / _STEP_GROWTH)
        return self._expect(second, first)
