"""Limited-memory BFGS (Nocedal): the gradient times an inverse curvature that is learnt from the latest steps."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmengine.arrays import Array
from gmengine.optimise.ascent import Ascent
from gmengine.optimise.objective import ROUNDING, Evaluation, Objective, attempt

Guess = Callable[[Evaluation, Array], Array]  # from a point and its gradient, a step such as EM would take

_MEMORY_FLOATS = 4_000_000
_LONGEST_MOVE = 2.0  # in any coordinate
_FIRST_REACH = 0.3
_TRIES = 8


class Slope(NamedTuple):
    gradient: Array
    guessed_step: Array


class QuasiNewton(Ascent):
    """The first guess at the inverse curvature is the objective's preconditioner, plus any `guess`.

    EM's step is about the gradient times the inverse information of complete data, so with that as the guess only what
    EM misses has to be learnt. It is needed only for sums of gradients that were seen, and is the same sum of their
    steps. With `rescale`, the first guess is trusted for its shape alone, and takes its size from the last step.
    """

    small_gains = 5  # its gains come unevenly
    shortening = 3.0  # of a step that fails, where only values are looked at

    def __init__(
        self, objective: Objective, start: Evaluation, guess: Guess | None = None, rescale: bool = False
    ) -> None:
        self.objective, self._guess, self._rescale = objective, guess, rescale
        self._pairs: deque[tuple[Array, Slope]] = deque(
            maxlen=min(max(_MEMORY_FLOATS // max(len(start.vector), 1), 5), 80)
        )
        self.restart(start)

    def restart(self, start: Evaluation) -> None:
        self.here, self.history, self.is_stuck, self.length = start, [start.value], False, 1.0
        self.slope: Slope | None = None  # here, once it is known
        self._last: tuple[Array, Slope] | None = None  # the move that led here, and the slope before it
        self._pairs.clear()

    def iterate(self, least_gain: float = 0.0) -> bool:
        slope = self.slope = self.slope or self._slope_at(self.here)
        if slope and self._last:
            (move, before), self._last = self._last, None
            if move @ (fall := before.gradient - slope.gradient) > 0:
                self._remember(move, Slope(fall, before.guessed_step - slope.guessed_step))
        while slope and not (found := self._along(direction := self._direction(slope), slope)) and self._pairs:
            self._pairs.clear()
        if not (slope and found):
            self.is_stuck = True
            return False
        self.here, self.slope, self.length = found
        self._last, self.history = (self.length * direction, slope), [*self.history, self.here.value]
        return True

    def _along(self, direction: Array, slope: Slope) -> tuple[Evaluation, Slope | None, float] | None:
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.isfinite(slope.gradient @ direction):
                return None
        search = self._search if self.objective.has_cheap_gradient else self._backtrack
        return search(direction, slope.gradient)

    def _remember(self, move: Array, fall: Slope) -> None:
        self._pairs.append((move, fall))

    def _slope_at(self, at: Evaluation) -> Slope | None:
        if (gradient := attempt(self.objective.gradient, at)) is None:
            return None
        step = attempt(self._guess, at, gradient) if self._guess else np.zeros(1)
        return Slope(gradient, step) if step is not None and np.isfinite(gradient + step).all() else None

    @np.errstate(over="ignore", invalid="ignore")  # such a direction is not taken
    def _direction(self, slope: Slope) -> Array:
        """The two-loop recursion."""
        (rest, guessed), shares = slope, []
        for move, fall in reversed(self._pairs):
            shares.append(move @ rest / (move @ fall.gradient))
            rest, guessed = rest - shares[-1] * fall.gradient, guessed - shares[-1] * fall.guessed_step
        direction = guessed + self.objective.precondition(self.here, rest)
        if self._rescale and self._pairs:
            move, fall = self._pairs[-1]
            if (
                size := fall.gradient @ (fall.guessed_step + self.objective.precondition(self.here, fall.gradient))
            ) > 0:
                direction = direction * (move @ fall.gradient / size)
        for (move, fall), share in zip(self._pairs, reversed(shares), strict=True):
            direction = direction + (share - fall.gradient @ direction / (move @ fall.gradient)) * move
        return direction

    def _search(self, direction: Array, gradient: Array) -> tuple[Evaluation, Slope | None, float] | None:
        """A point that is higher, and where the slope has fallen enough for the step to show the curvature."""
        here, promise = self.here, float(gradient @ direction)
        if not promise > 0:
            return None
        largest = np.argmax(np.abs(direction))
        longest = _LONGEST_MOVE * max(1.0, 0.5 * abs(here.vector[largest])) / abs(direction[largest])
        length, best, shortened = min(1.0, longest), None, False
        for _ in range(_TRIES):
            trial, bar = attempt(self.objective.moved, here, length * direction), (best[0] if best else here).value
            if trial and bar < trial.value < np.inf and (slope := self._slope_at(trial)):
                best = trial, slope, length
                if shortened or length >= longest or slope.gradient @ direction < 0.9 * promise:
                    break
                length = min(8 * length, longest)
            elif best or promise * length < ROUNDING * abs(here.value):
                break
            else:
                shortfall = here.value + promise * length - trial.value if trial and trial.value <= bar else np.inf
                length, shortened = length * np.clip(promise * length / (2 * shortfall), 0.05, 0.5), True
        return best

    def _backtrack(self, direction: Array, gradient: Array) -> tuple[Evaluation, Slope | None, float] | None:
        """The first point that gains a little of what the slope promises (Armijo)."""
        here, promise, length = self.here, float(gradient @ direction), 1.0
        while promise * length > ROUNDING * max(abs(here.value), 1.0):
            trial = attempt(self.objective.moved, here, length * direction)
            if trial and here.value + 1e-4 * promise * length < trial.value < np.inf:
                return trial, None, length
            length /= self.shortening
        return None


class DenseQuasiNewton(QuasiNewton):
    """BFGS with the whole inverse curvature as a matrix, which is quicker for a few coordinates."""

    small_gains = 3
    promise = 0.0  # the gain that the latest whole step would make, to first order

    def _remember(self, move: Array, fall: Slope) -> None:
        bend = move @ fall.gradient
        if not self._pairs:
            guess = np.diag(self.objective.precondition(self.here, np.ones(len(move))))
            self._inverse = guess * max(bend / (fall.gradient @ guess @ fall.gradient), 1.0)
        image = self._inverse @ fall.gradient
        change = (((1 + fall.gradient @ image / bend) / 2 * move - image) / bend)[:, None] * move
        self._inverse = self._inverse + change + change.T
        super()._remember(move, fall)

    def _direction(self, slope: Slope) -> Array:
        gradient = slope.gradient
        direction = self._inverse @ gradient if self._pairs else self.objective.precondition(self.here, gradient)
        self.promise = float(direction @ gradient)
        reach = _FIRST_REACH * 1.5 ** min(len(self._pairs), 50)  # so as not to leap past the nearest maximum
        return np.asarray(direction / max(np.abs(direction).max() / reach, 1.0))
