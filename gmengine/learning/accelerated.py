"""EM made faster: parameter expansion in each M step, SQUAREM along its steps, and quasi-Newton once it crawls."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Mask
from gmengine.graph.structure import Values
from gmengine.inference.solution import Solver
from gmengine.learning.coordinates import Coordinates
from gmengine.learning.em import EMRun
from gmengine.learning.likelihood import LogLikelihood, Point
from gmengine.learning.maximise import Maximiser
from gmengine.learning.rescaling import rescaled, scalable_nodes
from gmengine.optimise.objective import REJECTED, Evaluation, attempt
from gmengine.optimise.quasi_newton import QuasiNewton
from gmengine.optimise.squarem import Squarem

_AT_REST = 1e-15  # a gain of this share of the likelihood leaves nothing to extrapolate
_CRAWL = 1e-3  # a gain for each row below which EM is near its end
_BESIDE_EM, _WITHOUT_EM = 0.01, 0.4  # inverse curvatures for each row, added to what EM's step implies


def em_run(solver: Solver, maximiser: Maximiser, start: Values, accelerate: bool) -> EMRun:
    """Steps that are random, or that jump between states, cannot be extrapolated."""
    is_smooth = solver.objective_is != "noisy" and not solver.has_hard_states
    return (AcceleratedRun if accelerate and is_smooth else EMRun)(LogLikelihood(solver, maximiser), start)


class AcceleratedRun(EMRun):
    is_accelerated = True

    def __init__(self, likelihood: LogLikelihood, start: Values) -> None:
        super().__init__(likelihood, start)
        self._scalable = scalable_nodes(self.structure, self.solver.plan.visibility.seen)
        self._squarem, self._em_until = Squarem(), 3  # the first iteration at which quasi-Newton may take over
        self._use(None)

    def next_point(self) -> Point:
        self.likelihood.near = self.point
        if self._newton and self.solver.is_iterative:  # a thorough E step may have changed the value there
            self._newton.here = replace(self._newton.here, value=self.point.objective)
        if self._newton is None and self._has_slope() and self._is_crawling():
            self._use(self._quasi_newton())
        if self._newton and self._newton.iterate():
            point: Point = self._newton.here.detail
            return point
        if self._newton:
            self._em_until = len(self.history) + 3
            self._use(None)
        return self._extrapolated(self.point)

    def m_step(self, point: Point) -> Values:
        """Entries that Q cannot move are left to quasi-Newton, if that is to come."""
        if not self.solver.has_gradient:
            return super().m_step(point)
        values = self.maximiser.step(point.values, point.statistics, pinned := self.likelihood.pinned(point))
        return values if pinned else rescaled(self.maximiser, values, point.statistics, self._scalable)

    def leap_to(self, values: Values, least_gain: float) -> bool:
        if has_leapt := super().leap_to(values, least_gain):
            self._use(None)
        return has_leapt

    def _use(self, newton: QuasiNewton | None) -> None:
        """One iteration can fail to extrapolate, so it takes two small gains in a row to settle."""
        self._newton, self.small_gains = newton, newton.small_gains if newton else 2

    @cached_property
    def _coordinates(self) -> Coordinates:
        return self.maximiser.coordinates(self.point.values, self.point.statistics)

    def _has_slope(self) -> bool:
        return self.solver.has_gradient or (self.solver.has_rough_gradient and not self.likelihood.pinned(self.point))

    def _is_crawling(self) -> bool:
        if self.structure.learnt_variables and len(self.history) in (2 if self.structure.ties else 1, self._em_until):
            return True  # their M step is itself quasi-Newton
        if len(self.history) < self._em_until:
            return len(self.history) == 2 and self._can_stall()
        before, gain = np.diff(self.history[-3:])
        return bool(
            self._can_stall() or self.point.statistics.pasts or before / 10 < gain < _CRAWL * self.likelihood.rows
        )

    def _can_stall(self) -> bool:
        """Short of the maximum: at weights that EM cannot move, or on a ridge that its least squares cannot see."""
        return bool(self.likelihood.pinned(self.point)) or (
            self._coordinates.is_whitened and not self.maximiser.can_centre
        )

    def _quasi_newton(self) -> QuasiNewton | None:
        likelihood = self.likelihood
        if (start := attempt(likelihood.begin_at, self.point)) is None:
            return None
        self._coordinates = likelihood.coordinates
        lacks_em = self._coordinates.marks(self._left_out(self.point)) | bool(self.point.statistics.pasts)
        likelihood.inverse_curvature = np.where(lacks_em, _WITHOUT_EM, _BESIDE_EM) / likelihood.rows
        # With a long-run start, an M step is itself a slow numerical search.
        return QuasiNewton(likelihood, start, None if self.point.statistics.pasts else self._em_guess)

    def _em_guess(self, at: Evaluation, gradient: Array) -> Array:
        point = at.detail
        if self.structure.variables:
            values = self.maximiser.step(point.values, point.statistics, self._left_out(point))
        else:
            values = self.m_step(point)
        return self._coordinates.step_between(at.vector, point.values, values)

    def _left_out(self, point: Point) -> dict[str, Mask]:
        """Of the step that quasi-Newton starts from: the entries that have none in closed form."""
        return self.likelihood.pinned(point) | {tie: p.free for tie, p in self.structure.learnt_variables.items()}

    def _extrapolated(self, point: Point) -> Point:
        """Leap along two EM steps, take a third from there, and keep it if it is better."""
        first = self.em_step(point)
        is_newton = not self.solver.plan.hidden and bool(point.statistics.outcomes)  # on the likelihood itself
        if is_newton or abs(first.objective - point.objective) <= _AT_REST * abs(point.objective):
            return first
        second = self.m_step(first)
        try:
            with np.errstate(all="ignore"):
                leap = self._squarem.leap(*map(self._coordinates.encode, (point.values, first.values, second)))
                if leap is None:
                    return self.likelihood.e_step(second, first)
                landed = self.em_step(self.likelihood.e_step(self._coordinates.decode(leap, second), first))
            if landed.objective >= first.objective:
                self._squarem.succeeded()
                return landed
            self._squarem.failed(was_valid=True)
        except REJECTED:
            self._squarem.failed(was_valid=False)
        return self.likelihood.e_step(second, first)
