"""What a pass over some of the rows adds up to. Its size does not depend on their number."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import add

import numpy as np

from gmengine.arrays import Array
from gmengine.families.outcomes import Extent, OutcomeSums
from gmengine.families.predictor import Predictor
from gmengine.graph.structure import Structure, Values
from gmengine.inference.solution import Solution
from gmengine.inference.statistics import Statistics

_REMEMBERED = 3  # sets of values at which the sums over cases are kept


@dataclass(frozen=True)
class CaseSums:
    """All that the M step can ask of a generalised linear family's cases, at one set of values."""

    extent: Extent
    expected_totals: Array
    expected_log_density: float
    gradient: Array
    curvature: Array

    @staticmethod
    def of(cases: OutcomeSums, values: Values) -> "CaseSums":
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step can be far too long
            expected = cases.expected_totals(values), cases.expected_log_density(values)
            return CaseSums(cases.extent, *expected, *cases.derivatives(values))

    def __add__(self, other: "CaseSums") -> "CaseSums":
        with np.errstate(over="ignore", invalid="ignore"):
            return CaseSums(*map(add, vars(self).values(), vars(other).values()))


@dataclass
class PassTotals:
    objective: float = 0.0
    lacks_density: bool = False
    statistics: Statistics = field(default_factory=Statistics)  # but for the cases
    cases: dict[str, CaseSums] = field(default_factory=dict)
    error: float = 0.0  # of the objective

    @staticmethod
    def of(solution: Solution, trial: Values | None) -> "PassTotals":
        """With the statistics, if there are `trial` values to sum the cases at."""
        tally = PassTotals(solution.objective, solution.cost is not None, error=solution.diagnostics.error or 0.0)
        if trial is not None:
            statistics = solution.statistics()
            tally.statistics = replace(statistics, outcomes=[])
            for cases in statistics.outcomes:
                tally.add(PassTotals(cases={cases.predictor.family.name: CaseSums.of(cases, trial)}))
        return tally

    def add(self, other: "PassTotals") -> None:
        self.objective += other.objective
        self.error += other.error
        self.lacks_density |= other.lacks_density
        self.statistics.include(other.statistics)
        for name, cases in other.cases.items():
            self.cases[name] = self.cases[name] + cases if name in self.cases else cases


class Recount:
    """The cases of one E step, which are not kept: to sum them at other values, that step is run again."""

    def __init__(
        self, structure: Structure, values: Values, tally: PassTotals, again: Callable[[Values], PassTotals]
    ) -> None:
        self.predictors = {name: Predictor(structure, structure.families[name]) for name in tally.cases}
        self.first, self._again = tally.cases, again
        self._known = {self._key(values): tally.cases}

    def at(self, values: Values) -> dict[str, CaseSums]:
        if (key := self._key(values)) not in self._known:
            kept = list(self._known.items())
            self._known = dict([*kept[:1], *kept[1:][2 - _REMEMBERED :], (key, self._again(values).cases)])
        return self._known[key]

    def _key(self, values: Values) -> bytes:
        return b"".join(predictor.coefficients(values).tobytes() for predictor in self.predictors.values())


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

    def expected_log_density(self, values: Values) -> float:
        return self.recount.at(values)[self.name].expected_log_density

    def derivatives(self, values: Values) -> tuple[Array, Array]:
        sums = self.recount.at(values)[self.name]
        return sums.gradient, sums.curvature

    def gradient(self, values: Values) -> Array:
        return self.derivatives(values)[0]

    def scaled(self, factor: float) -> OutcomeSums:
        raise NotImplementedError("only online and incremental EM weigh their statistics")
