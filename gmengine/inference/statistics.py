"""What an E step hands to the M step: sums over rows, for each family."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from gmengine.families.discrete import Counts
from gmengine.families.poisson import Exposures
from gmengine.families.regression import Moments
from gmengine.graph.structure import Values


class PastStatistics(Protocol):
    """The posterior of the rows before the first, which stationary nodes read."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def expected_log_density(self, values: Values) -> float: ...


@dataclass
class Statistics:
    gaussian: dict[str, Moments] = field(default_factory=dict)
    discrete: dict[str, Counts] = field(default_factory=dict)
    poisson: dict[str, Exposures] = field(default_factory=dict)
    pasts: list[PastStatistics] = field(default_factory=list)

    def add(self, name: str, sums: Moments | Counts | Exposures) -> None:
        kinds: dict[type, dict[str, Any]] = {Moments: self.gaussian, Counts: self.discrete, Exposures: self.poisson}
        own = kinds[type(sums)]
        own[name] = own[name] + sums if name in own else sums
