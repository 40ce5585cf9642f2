"""What a pass over some of the rows adds up to. Its size does not depend on their number."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from gmengine.arrays import Array
from gmengine.families.loglinear import Extent, OutcomeSums
from gmengine.families.predictor import Predictor
from gmengine.graph.structure import Structure, Values
from gmengine.inference.solution import Solution
from gmengine.inference.stationary import DiscretePastStatistics, GaussianPastStatistics
from gmengine.inference.statistics import PastStatistics, Statistics

_REMEMBERED = 3  # sets of values at which the sums over cases are kept


@dataclass(frozen=True)
class CaseSums:
    """All that the M step can ask of a Poisson or softmax node's cases, at one set of values."""

    extent: Extent
    expected_totals: Array
    expected_log_probability: float
    gradient: Array
    curvature: Array

    @staticmethod
    def of(cases: OutcomeSums, values: Values) -> "CaseSums":
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step can be far too long
            expected = cases.expected_totals(values), cases.expected_log_probability(values)
            return CaseSums(cases.extent, *expected, *cases.slopes(values))

    def __add__(self, other: "CaseSums") -> "CaseSums":
        ours, theirs = self.extent, other.extent
        ends = np.minimum(ours.low, theirs.low), np.maximum(ours.high, theirs.high)
        with np.errstate(over="ignore", invalid="ignore"):
            return CaseSums(
                Extent(ours.totals + theirs.totals, ours.squares + theirs.squares, *ends),
                self.expected_totals + other.expected_totals,
                self.expected_log_probability + other.expected_log_probability,
                self.gradient + other.gradient,
                self.curvature + other.curvature,
            )


@dataclass
class Tally:
    objective: float = 0.0
    lacks_density: bool = False
    statistics: Statistics = field(default_factory=Statistics)  # but for the cases
    cases: dict[str, CaseSums] = field(default_factory=dict)

    @staticmethod
    def of(solution: Solution, trial: Values | None) -> "Tally":
        """With the statistics, if there are `trial` values to sum the cases at."""
        tally = Tally(solution.objective, solution.cost is not None)
        if trial is not None:
            statistics = solution.statistics()
            tally.statistics = replace(statistics, loglinear=[])
            for cases in statistics.loglinear:
                tally.add(Tally(cases={cases.predictor.family.name: CaseSums.of(cases, trial)}))
        return tally

    def add(self, other: "Tally") -> None:
        self.objective += other.objective
        self.lacks_density |= other.lacks_density
        for name, sums in (*other.statistics.gaussian.items(), *other.statistics.discrete.items()):
            self.statistics.add(name, sums)  # type: ignore[arg-type]
        for name, cases in other.cases.items():
            self.cases[name] = self.cases[name] + cases if name in self.cases else cases
        alike: dict[object, list[PastStatistics]] = {}
        for past in self.statistics.pasts + other.statistics.pasts:
            alike.setdefault((type(past), past.names), []).append(past)
        self.statistics.pasts = [reduce(_pooled, own) for own in alike.values()]


def _pooled(ours: PastStatistics, theirs: PastStatistics) -> PastStatistics:
    if isinstance(ours, DiscretePastStatistics) and isinstance(theirs, DiscretePastStatistics):
        return replace(ours, counts=ours.counts + theirs.counts)
    assert isinstance(ours, GaussianPastStatistics) and isinstance(theirs, GaussianPastStatistics)
    counts, apart = ours.counts + theirs.counts, theirs.mean - ours.mean
    moved = (theirs.counts / np.maximum(counts, 1e-300))[:, None] * apart
    between = ours.counts[:, None, None] * moved[:, :, None] * apart[:, None, :]
    return replace(ours, counts=counts, mean=ours.mean + moved, scatter=ours.scatter + theirs.scatter + between)


class Recount:
    """The cases of one E step, which are not kept: to sum them at other values, that step is run again."""

    def __init__(self, structure: Structure, values: Values, tally: Tally, again: Callable[[Values], Tally]) -> None:
        self.predictors = {name: Predictor(structure, structure.families[name]) for name in tally.cases}
        self.first, self._again = tally.cases, again
        self._known = {self._key(values): tally.cases}

    def at(self, values: Values) -> dict[str, CaseSums]:
        if (key := self._key(values)) not in self._known:
            kept = list(self._known.items())
            self._known = dict([*kept[:1], *kept[1:][2 - _REMEMBERED :], (key, self._again(values).cases)])
        return self._known[key]

    def _key(self, values: Values) -> bytes:
        return b"".join(own.coefficients(values).tobytes() for own in self.predictors.values())


@dataclass(frozen=True)
class RecountedOutcomes:
    recount: Recount
    name: str

    @property
    def predictor(self) -> Predictor:
        return self.recount.predictors[self.name]

    @property
    def extent(self) -> Extent:
        return self.recount.first[self.name].extent

    def expected_totals(self, values: Values) -> Array:
        return self.recount.at(values)[self.name].expected_totals

    def expected_log_probability(self, values: Values) -> float:
        return self.recount.at(values)[self.name].expected_log_probability

    def slopes(self, values: Values) -> tuple[Array, Array]:
        sums = self.recount.at(values)[self.name]
        return sums.gradient, sums.curvature

    def scaled(self, factor: float) -> OutcomeSums:
        raise NotImplementedError("only online and incremental EM weigh their statistics")
