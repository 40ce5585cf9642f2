"""How work is timed, in the same way for gmengine and for each peer.

Everything is in float64. Each contender runs once untimed, which compiles it and gives the answer to compare. Then the
contenders take turns, and each keeps its best time. Libraries use their default numbers of threads.

One EM iteration is the time of a fit of `1 + n` iterations less that of a fit of 1, divided by `n`. Both fits begin at
the same parameters on every side, with no stopping rule and no acceleration, so checks on the data and other set-up
cancel. Other work is timed whole, from a declared model and an array to the results in arrays.
"""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Answer = dict[str, np.ndarray]


@dataclass(frozen=True)
class Contender:
    name: str
    run: Callable[[], Any]
    overhead: Callable[[], object] | None = None  # a shorter run, whose time is taken off
    units: int = 1  # of work in the difference
    tolerance: float = 1e-6  # on its answer's distance from gmengine's
    answer: Callable[[], Answer] | None = None  # where the timed run does not give it

    def answered(self) -> Answer:
        return (self.answer or self.run)()


@dataclass(frozen=True)
class Race:
    template: Contender
    by_hand: Contender
    peers: list[Contender]
    higher_is_better: bool = False  # gmengine's answer may then exceed a peer's by any amount

    @property
    def contenders(self) -> list[Contender]:
        return [self.template, self.by_hand, *self.peers]


def em_iteration(name: str, fit: Callable[[int], Answer], iterations: int) -> Contender:
    return Contender(name, lambda: fit(1 + iterations), lambda: fit(1), iterations)


def run_race(race: Race, repeats: int) -> tuple[dict[str, float], dict[str, float]]:
    """By contender: the seconds for a unit of work, and the distance of its answer from the template's."""
    distances, reference = {}, race.template.answered()
    for contender in race.contenders:
        one_sided = race.higher_is_better and contender in race.peers
        distances[contender.name] = _distance(reference, contender.answered(), one_sided)
        _seconds(contender.overhead)
    rounds = [[(_seconds(each.run), _seconds(each.overhead)) for each in race.contenders] for _ in range(repeats)]
    best = np.min(rounds, axis=0)
    seconds = {
        each.name: (whole - less) / each.units for each, (whole, less) in zip(race.contenders, best, strict=True)
    }
    return seconds, distances


def _seconds(work: Callable[[], object] | None) -> float:
    if work is None:
        return 0.0
    gc.collect()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _distance(ours: Answer, theirs: Answer, one_sided: bool) -> float:
    """The largest difference in any array, relative to that array's largest entry."""
    gaps = [(theirs[key] - value) / np.abs(value).max() for key, value in ours.items()]
    return float(np.max([np.max(np.maximum(gap, 0) if one_sided else np.abs(gap)) for gap in gaps]))
