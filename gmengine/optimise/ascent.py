"""The loop of every fit: iterate until the gains are small."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise


class Ascent(ABC):
    """It can be advanced in stages, so that several can race."""

    history: list[float]  # the objective at the start, and after each iteration
    trouble: str | None = None  # why it had to stop
    is_stuck = False  # no step can raise the objective
    small_gains = 1  # how many in a row show that it has settled

    @abstractmethod
    def iterate(self, least_gain: float) -> bool:
        """Whether it has added an iteration to `history`."""

    def has_settled(self, least_gain: float) -> bool:
        if least_gain <= 0 or self.trouble is not None:
            return False
        gains = [abs(after - before) for before, after in pairwise(self.history[-self.small_gains - 1 :])]
        return self.is_stuck or (len(gains) == self.small_gains and all(gain < least_gain for gain in gains))

    def advance(self, iterations: int, least_gain: float, report: Callable[[], None] = lambda: None) -> None:
        """Go on until it settles, or has made `iterations` in all."""
        while len(self.history) <= iterations and not (self.trouble or self.is_stuck or self.has_settled(least_gain)):
            if self.iterate(least_gain):
                report()
