"""One fit from one start. Subclasses say what an iteration is, and this guards it."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gmengine.errors import TooLargeError
from gmengine.graph.links import Nonlinearity
from gmengine.graph.structure import Values
from gmengine.inference.solution import Solver
from gmengine.learning.likelihood import LogLikelihood, Point
from gmengine.learning.maximise import Maximiser
from gmengine.optimise.ascent import Ascent
from gmengine.optimise.objective import REJECTED
from gmengine.optimise.quasi_newton import QuasiNewton

_SAME_COST = 1e-13
_ROUNDING = 1e-12  # a fall of this share of the likelihood's size is not a fall
_PATIENCE = 10  # iterations with no new best, for an objective that EM can lower
_WINDOW = 20  # iterations over which a noisy objective is averaged
_FRESH_STARTS = (2, 8, 32, 128)  # iterations at which an iterative E step looks again for a better mode


class Run(Ascent):
    is_accelerated = False
    shortfall: str | None = None  # why even a run that has settled may be short of the maximum

    def __init__(self, likelihood: LogLikelihood, start: Point) -> None:
        self.likelihood, self.solver, self.maximiser = likelihood, likelihood.solver, likelihood.maximiser
        self.structure, self.point, self._best, self.history = likelihood.structure, start, start, [start.objective]
        self.nonlinearities: dict[str, tuple[Nonlinearity, ...]] = {}  # of the nodes for which the run chooses them

    @abstractmethod
    def next_point(self) -> Point: ...

    @property
    def shown_history(self) -> list[float]:
        """Where zero noise leaves a cost in the place of a likelihood, the cost."""
        return [-objective for objective in self.history] if self.solver.limited else self.history

    def iterate(self, least_gain: float) -> bool:
        solver, is_monotone = self.solver, self.solver.objective_is == "monotone"
        try:
            new = self.next_point()
            has_stalled = new.objective - self.point.objective < least_gain
            if solver.is_iterative and is_monotone and (has_stalled or len(self.history) in _FRESH_STARTS):
                brief, new = new, self.likelihood.e_step(new.values, new, thorough=True)
                if brief.objective - new.objective > brief.error > 0:  # the earlier figures were less accurate
                    self._take(new)
                    return True
        except TooLargeError:
            raise
        except REJECTED as error:
            self.trouble = f"the next step failed ({error})"
            return False
        fall, size = self.point.objective - new.objective, abs(new.objective) + self.likelihood.rows * solver.cost_unit
        if is_monotone and fall > _ROUNDING * size * (1e4 if solver.limited else 1) + least_gain + 3 * new.error:
            self.trouble = f"the next step made the objective worse by {fall:.3g}, which is a loss of precision"
            return False
        if solver.limited and solver.has_hard_states and 0 < fall <= _SAME_COST * size:
            new, fall = replace(new, objective=self.point.objective), 0.0  # a cost does not see that tables moved
        self._take(self.point if fall > 0 and is_monotone and (least_gain or solver.limited) else new)
        return True

    def has_settled(self, least_gain: float) -> bool:
        if least_gain > 0 and self.trouble is None and (kind := self.solver.objective_is) != "monotone":
            history = np.array(self.history)
            if kind == "noisy":
                latest = history[-2 * _WINDOW :]
                return len(history) > 2 * _WINDOW and bool((latest[_WINDOW:] - latest[:_WINDOW]).mean() < least_gain)
            if kind == "estimate" and len(history) > _PATIENCE and history[-_PATIENCE:].max() < history.max():
                return True
        return super().has_settled(least_gain)

    def leap_to(self, values: Values, least_gain: float) -> bool:
        """Whether they are better by that much, and so have become its next iteration."""
        with suppress(*REJECTED):
            if (point := self.likelihood.e_step(values)).objective > self.point.objective + least_gain:
                self._take(point)
                return True
        return False

    def finish(self, to_its_end: bool) -> None:
        """Where iterations can lower the objective, go back to the best of them."""
        if to_its_end and self.solver.objective_is == "estimate":
            self.point = self._best
            del self.history[self.history.index(self.point.objective) + 1 :]

    def _take(self, point: Point) -> None:
        self.point, self.history = point, [*self.history, point.objective]  # at once, should Ctrl-C come
        self._best = max(self._best, point, key=lambda point: point.objective)


class GradientRun(Run):
    """Quasi-Newton alone, for a likelihood that has a gradient but no M step."""

    small_gains = QuasiNewton.small_gains

    def __init__(self, likelihood: LogLikelihood, start: Values) -> None:
        super().__init__(likelihood, likelihood.e_step(start))
        self.newton: QuasiNewton | None = None

    def begin(self) -> QuasiNewton:
        return QuasiNewton(self.likelihood, self.likelihood.begin_at(self.point), rescale=True)

    def next_point(self) -> Point:
        newton = self.newton = self.newton or self.begin()
        if not newton.is_stuck and not newton.iterate() and newton.slope is None:
            self.trouble = "the gradient at its start is not finite"
        point: Point = newton.here.detail
        return point


NewRun = Callable[[Solver, Maximiser, Values], Run]
