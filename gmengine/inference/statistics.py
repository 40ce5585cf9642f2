"""What an E step hands to the M step: sums over rows, for each family."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from gmengine.families.discrete import Counts
from gmengine.families.loglinear import OutcomeSums
from gmengine.families.regression import Moments
from gmengine.graph.structure import Values


class PastStatistics(Protocol):
    """The posterior of the rows before the first, which stationary nodes read."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def scaled(self, factor: float) -> "PastStatistics": ...

    def expected_log_density(self, values: Values) -> float: ...


@dataclass
class Statistics:
    gaussian: dict[str, Moments] = field(default_factory=dict)
    discrete: dict[str, Counts] = field(default_factory=dict)
    loglinear: list[OutcomeSums] = field(default_factory=list)
    pasts: list[PastStatistics] = field(default_factory=list)

    def add(self, name: str, sums: Moments | Counts | None) -> None:
        if sums is None:
            return
        own: dict[str, Any] = self.gaussian if isinstance(sums, Moments) else self.discrete
        own[name] = own[name] + sums if name in own else sums

    def include(self, other: "Statistics", factor: float) -> None:
        """Add other statistics, gathered under the same values, with a weight."""
        for name, moments in other.gaussian.items():
            self.add(name, moments.scaled(factor))
        for name, counts in other.discrete.items():
            self.add(name, counts.scaled(factor))
        self.loglinear += [outcomes.scaled(factor) for outcomes in other.loglinear]
        self.pasts += [past.scaled(factor) for past in other.pasts]
