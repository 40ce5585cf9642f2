"""The EM driver. It knows an engine that gives statistics and a maximiser that takes them, and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmengine.errors import TooLargeError
from gmengine.graph.structure import Values
from gmengine.inference.discrete import Goal
from gmengine.inference.engine import Engine, Run
from gmengine.inference.statistics import Statistics
from gmengine.learning.ascent import REJECTED, ascend
from gmengine.learning.maximise import Maximiser

_DIRECT_STEPS = 10
_ROUNDING = 1e-12  # a fall of this share of the likelihood's size is not a fall
_STEP_GROWTH = 4.0


@dataclass(frozen=True)
class Point:
    values: Values
    log_likelihood: float
    statistics: Statistics


class Climb:
    """EM from one start. It can be advanced in stages."""

    def __init__(self, engine: Engine, maximiser: Maximiser, start: Values, accelerate: bool) -> None:
        self.engine, self.maximiser, self.accelerate = engine, maximiser, accelerate
        self.point = self._expect(start)
        self.history = [self.point.log_likelihood]
        self.trouble: str | None = None  # why it had to stop
        self._coordinates = maximiser.coordinates(
            {tie: slots[0].free for tie, slots in maximiser.structure.ties.items()}
        )
        self._uncertain = [f.name for part in engine.plan.continuous if part.tree for f in part.families]
        self._longest_step = _STEP_GROWTH

    def has_settled(self, least_gain: float) -> bool:
        """An accelerated iteration can fail to extrapolate, so it takes two small gains in a row."""
        gains = np.diff(self.history[-3 if self.accelerate else -2 :])
        return (
            least_gain > 0 and self.trouble is None and len(gains) > self.accelerate and bool(gains.max() < least_gain)
        )

    def advance(self, iterations: int, least_gain: float, report: Callable[["Climb"], None]) -> None:
        """Go on until it settles, or has made `iterations` in all."""
        while len(self.history) <= iterations and self.trouble is None and not self.has_settled(least_gain):
            try:
                new = self._accelerated(self.point) if self.accelerate else self._expect(self._maximise(self.point))
            except REJECTED as error:
                if isinstance(error, TooLargeError):
                    raise
                self.trouble = f"the next step failed ({error})"
                return
            fall = self.point.log_likelihood - new.log_likelihood
            if fall > _ROUNDING * (abs(new.log_likelihood) + self.engine.evidence.rows) + least_gain:
                self.trouble = f"the next step lowered the log-likelihood by {fall:.3g}, which is a loss of precision"
                return
            if fall <= 0 or not least_gain:
                self.point = new
            self.history.append(self.point.log_likelihood)
            report(self)

    def _expect(self, values: Values) -> Point:
        run = Run(self.engine, values, Goal.STATISTICS).require_possible()
        return Point(values, run.log_likelihood, run.statistics())

    def _maximise(self, point: Point) -> Values:
        pinned = self.maximiser.pinned(point.values, point.statistics, self._uncertain)
        values = self.maximiser.step(point.values, point.statistics, pinned)
        if pinned:  # the expected log-likelihood cannot move these, so they climb the likelihood itself
            values = ascend(self._log_likelihood, self.maximiser.coordinates(pinned), values, _DIRECT_STEPS)
        return values

    def _log_likelihood(self, values: Values) -> float:
        return Run(self.engine, values, Goal.LIKELIHOOD).log_likelihood

    def _accelerated(self, point: Point) -> Point:
        """SQUAREM (Varadhan and Roland): extrapolate along two EM steps, take a third, and keep it if it is better."""
        first = self._expect(self._maximise(point))
        second = self._maximise(first)
        try:
            with np.errstate(all="ignore"):
                here, middle, there = map(self._coordinates.encode, (point.values, first.values, second))
                step, bend = middle - here, there - 2 * middle + here
                length = min(float(np.sqrt(step @ step / (bend @ bend))), self._longest_step)
                if not length > 1:
                    return self._expect(second)
                leap = self._coordinates.decode(here + 2 * length * step + length**2 * bend, second)
                landed = self._expect(self._maximise(self._expect(leap)))
            if landed.log_likelihood >= first.log_likelihood:
                self._longest_step *= _STEP_GROWTH if length == self._longest_step else 1.0
                return landed
            self._longest_step = max(_STEP_GROWTH / 2, length / _STEP_GROWTH)
        except REJECTED:
            self._longest_step = max(_STEP_GROWTH / 2, self._longest_step / _STEP_GROWTH)
        return self._expect(second)
