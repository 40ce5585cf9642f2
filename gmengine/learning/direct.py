"""Quasi-Newton from the first iteration, for a linear-Gaussian graph with few parameters or with weights into a zero
noise. There EM crawls or cannot move, and a prepared pass gives the exact gradient for a fraction of an E step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array
from gmengine.graph.structure import Values
from gmengine.inference.exact.score import Layout, Score
from gmengine.inference.solution import Solver
from gmengine.inference.statistics import Statistics
from gmengine.learning.accelerated import em_run
from gmengine.learning.coordinates import Coordinates
from gmengine.learning.gradient import with_priors
from gmengine.learning.likelihood import LogLikelihood, Point
from gmengine.learning.maximise import Maximiser
from gmengine.learning.run import Run
from gmengine.optimise.objective import Evaluation, Objective, attempt
from gmengine.optimise.quasi_newton import DenseQuasiNewton

_FEW, _MOST = 16, 60  # free entries: for any graph, and for one with weights that EM cannot move
_KNEE = 0.03  # of a starting standard deviation
_AGREEMENT = 1e-9  # of the likelihood, for each row
_EM_STEPS = 2  # from a user's start, which may be far off in scale


class LatePoint(Point):
    """Its E step is taken only if its statistics are read."""

    def __init__(self, values: Values, objective: float, e_step: Callable[[Values], Point]) -> None:
        vars(self).update(values=values, objective=objective, solution=None, _e_step=e_step)

    @cached_property
    def exact(self) -> Point:
        point: Point = vars(self)["_e_step"](self.values)
        return point

    @property
    def statistics(self) -> Statistics:  # type: ignore[override]
        return self.exact.statistics


class ScoreObjective(Objective):
    """A standard deviation is knee × sinh(u). Far above the knee that is a logarithm. Below it, a zero is a point that
    a few steps reach or leave, where a logarithm would have an endless plateau."""

    def __init__(self, score: Score, likelihood: LogLikelihood, coordinates: Coordinates, start: Values) -> None:
        self._score, self._likelihood, self._coordinates, self._start = score, likelihood, coordinates, start
        self._bent, self.first = coordinates.lone_spreads(), coordinates.encode(start)
        self._log_knees = self.first[self._bent] + np.log(_KNEE)
        self.first[self._bent] = np.arcsinh(1 / _KNEE)

    def evaluate(self, vector: Array) -> Evaluation:
        likelihood, plain = self._likelihood, vector.copy()
        plain[self._bent] = self._log_knees + np.log(np.abs(np.sinh(vector[self._bent])) + 1e-100)
        values = self._coordinates.decode(plain, self._start)
        total, by_slot = self._score(values)
        likelihood.e_steps += 1
        return Evaluation(vector, total + likelihood.structure.log_prior(values), (plain, values, by_slot))

    def gradient(self, at: Evaluation) -> Array:
        plain, values, by_slot = at.detail
        gradient = self._coordinates.pull_back(
            plain, values, with_priors(self._likelihood.structure, values, [by_slot])
        )
        gradient[self._bent] /= np.tanh(at.vector[self._bent])
        return gradient

    def precondition(self, at: Evaluation, gradient: Array) -> Array:
        return gradient / self._likelihood.rows


class DirectRun(Run):
    small_gains = DenseQuasiNewton.small_gains

    def __init__(
        self, likelihood: LogLikelihood, start: Point, score: Score, regressors: Statistics, em_steps: int
    ) -> None:
        """Coordinates are whitened against the `regressors`."""
        super().__init__(likelihood, start)
        self._score, self._regressors, self._em_steps = score, regressors, em_steps
        self._newton: DenseQuasiNewton | None = None

    def next_point(self) -> Point:
        if len(self.history) <= self._em_steps:
            point = self.likelihood.e_step(self._m_step(self.maximiser.step))
            self._regressors = point.statistics
            return point
        if self._newton is None and not isinstance(self.point, LatePoint) and (known := self._closed_form_point()):
            return known  # its statistics were there already
        if self._newton is None:
            coordinates = self.maximiser.coordinates(self.point.values, self._regressors)
            with np.errstate(all="ignore"):
                objective = ScoreObjective(self._score, self.likelihood, coordinates, self.point.values)
                self._newton = DenseQuasiNewton(objective, objective.evaluate(objective.first))
        if self._newton.is_stuck or not self._newton.iterate():
            return self.point
        return LatePoint(self._newton.here.detail[1], self._newton.here.value, self.likelihood.e_step)

    def _m_step(self, step: Callable[..., Values]) -> Values:
        return step(self.point.values, self.point.statistics, self.likelihood.pinned(self.point))

    def _closed_form_point(self) -> Point | None:
        """Where that much of an M step leads, if it gains."""
        values = attempt(self._m_step, self.maximiser.closed_form_step)
        if not (values and (found := attempt(self._score, values))):
            return None
        objective = found[0] + self.structure.log_prior(values)
        return LatePoint(values, objective, self.likelihood.e_step) if objective > self.point.objective else None

    def is_confirmed(self, least_gain: float) -> bool:
        """Whether the engine finds the same likelihood; and if it has settled, nothing that EM would gain."""
        point = self.point
        exact = attempt(lambda: point.exact) if isinstance(point, LatePoint) else point
        if self.trouble or exact is None or not _agree(exact.objective, point.objective, self.likelihood.rows):
            return False
        if not self.has_settled(least_gain):
            return True
        gain = (self._closed_form_point() or point).objective - point.objective
        return max(gain, self._newton.promise / 100 if self._newton else 0.0) < 10 * least_gain

    def finish(self, to_its_end: bool) -> None:
        self.point = self.point.exact if isinstance(self.point, LatePoint) else self.point


def _agree(one: float, other: float, rows: float) -> bool:
    return abs(one - other) <= _AGREEMENT * rows


@dataclass
class DirectRuns:
    """Makes runs that are direct if the first start shows that they can be, and otherwise EM."""

    is_allowed: bool = True
    _prepared: tuple[Score, Statistics] | None = None

    @property
    def are_direct(self) -> bool:
        return self.is_allowed and self._prepared is not None

    def __call__(self, solver: Solver, maximiser: Maximiser, start: Values) -> Run:
        if self.is_allowed and self._prepared and (found := attempt(self._prepared[0], start)):
            likelihood = LogLikelihood(solver, maximiser)
            point = LatePoint(start, found[0] + maximiser.structure.log_prior(start), likelihood.e_step)
            return DirectRun(likelihood, point, *self._prepared, em_steps=0)
        run = em_run(solver, maximiser, start, accelerate=True)
        if self.is_allowed and not self._prepared:
            if score := _score_for(run):
                self._prepared = score, run.point.statistics
                return DirectRun(run.likelihood, run.point, *self._prepared, _EM_STEPS * run.structure.has_all_starts)
            self.is_allowed = False
        return run


def _score_for(run: Run) -> Score | None:
    solver, structure, point = run.solver, run.structure, run.point
    free = structure.free_count
    if not (
        solver.has_gradient and not solver.is_iterative and solver.plan.hidden and structure.temporal and free <= _MOST
    ):
        return None
    layout = Layout(solver.plan, solver.evidence)
    if not (layout.is_linear_gaussian and layout.is_worthwhile and (free <= _FEW or run.likelihood.pinned(point))):
        return None
    score = Score(layout, point.values, run.maximiser.scales.spreads)
    found = attempt(score, point.values)
    is_right = found and _agree(found[0] + structure.log_prior(point.values), point.objective, run.likelihood.rows)
    return score if is_right else None
