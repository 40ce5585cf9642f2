"""Limited-memory BFGS, for the last stretch of a fit, where EM crawls."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine.arrays import Array

_MEMORY_FLOATS = 4_000_000
_LONGEST_MOVE = 2.0  # in any coordinate
_TRIES = 8


@dataclass(frozen=True)
class Probe:
    vector: Array
    height: float
    gradient: Array
    em_step: Array  # where EM would go from here: about the gradient times the complete data's inverse information
    point: Any


class QuasiNewton:
    """EM's step stands in for the first guess at the inverse curvature, so only what EM misses has to be learnt.

    That guess is applied to sums of gradients that were seen, and so is the same sum of the EM steps seen with them.
    """

    def __init__(
        self, probe: Callable[[Array], Probe | None], start: Probe, plain: Array, rescale: bool = False
    ) -> None:
        """`probe` gives None where a vector is not valid. `plain` is a diagonal that is added to the first guess.

        With `rescale`, the guess is trusted for its shape alone, and takes its size from the last step.
        """
        self.probe, self.here, self.plain, self.rescale = probe, start, plain, rescale
        self.pairs: deque[tuple[Array, Array, Array]] = deque(maxlen=min(max(_MEMORY_FLOATS // len(plain), 5), 80))

    def step(self) -> bool:
        """Whether it found a better point."""
        while (found := self._search(self._direction())) is None:
            if not self.pairs:
                return False
            self.pairs.clear()
        move, change = found.vector - self.here.vector, self.here.gradient - found.gradient
        if move @ change > 0:
            self.pairs.append((move, change, self.here.em_step - found.em_step))
        self.here = found
        return True

    def _direction(self) -> Array:
        rest, direction, shares = self.here.gradient, self.here.em_step, []
        for move, change, em_change in reversed(self.pairs):
            shares.append(move @ rest / (move @ change))
            rest, direction = rest - shares[-1] * change, direction - shares[-1] * em_change
        direction = direction + self.plain * rest
        if self.rescale and self.pairs:
            move, change, em_change = self.pairs[-1]
            if (guessed := change @ (em_change + self.plain * change)) > 0:
                direction = direction * (move @ change / guessed)
        for (move, change, _), share in zip(self.pairs, reversed(shares), strict=True):
            direction = direction + (share - change @ direction / (move @ change)) * move
        return direction

    def _search(self, direction: Array) -> Probe | None:
        """A point that is higher, and where the slope has fallen enough for the step to show the curvature."""
        here, slope = self.here, float(self.here.gradient @ direction)
        if not slope > 0:
            return None
        longest = (
            _LONGEST_MOVE * max(1.0, 0.5 * np.abs(here.vector[np.argmax(np.abs(direction))])) / np.abs(direction).max()
        )
        length, best, shortened = min(1.0, longest), None, False
        for _ in range(_TRIES):
            trial = self.probe(here.vector + length * direction)
            if trial is not None and trial.height > (best or here).height:
                best = trial
                if shortened or length >= longest or trial.gradient @ direction < 0.9 * slope:
                    break
                length = min(8 * length, longest)
            elif best is not None or slope * length < 1e-14 * abs(here.height):
                break
            else:
                fall = np.inf if trial is None else here.height + slope * length - trial.height
                length, shortened = length * np.clip(slope * length / (2 * fall), 0.05, 0.5), True
        return best
