"""What every method of inference offers to the queries and to EM."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Literal

import numpy as np

from gmengine.arrays import Array, Ints, group_codes
from gmengine.data.evidence import Evidence
from gmengine.errors import ConvergenceWarning, Error, warn
from gmengine.families.gaussian import Detail
from gmengine.families.predictive import Mixture
from gmengine.graph.structure import Values
from gmengine.inference.boundary import BoundaryMessage
from gmengine.inference.statistics import Statistics
from gmengine.planning.plan import Plan


class Goal(Enum):
    LIKELIHOOD = auto()  # in total
    PREDICTION = auto()  # each row's likelihood, and the last message
    FILTER = auto()  # those, and each row's posterior given the rows so far
    SMOOTH = auto()
    STATISTICS = auto()


@dataclass(frozen=True)
class Diagnostics:
    converged: bool = True
    history: Array | None = None  # after each sweep: the bound, or loopy propagation's largest change
    r_hat: dict[str, Array] = field(default_factory=dict)  # these three by node, (rows, entries or states)
    ess: dict[str, Array] = field(default_factory=dict)
    mc_error: dict[str, Array] = field(default_factory=dict)
    error: float | None = None  # of the log-likelihood: a standard error, or the change when points were added
    doubt: str | None = None  # why it has not converged, and the cure, where the method can say

    def warn_unless_converged(self, method: str) -> None:
        if self.converged:
            return
        if self.doubt:
            return warn(f"Inference by {method} may be far off: {self.doubt}.", ConvergenceWarning)
        if worst := max((np.nanmax(r_hat, initial=0.0) for r_hat in self.r_hat.values()), default=0.0):
            cause, more = f" (its chains disagree, with R-hat up to {worst:.3g})", "draws and burn_in"
        else:
            cause, more = "", "max_sweeps"
        warn(
            f"Inference by {method} has not converged{cause}, so its result may be far off. Raise {more} in gm.Tuning, "
            "or compare it with another method.",
            ConvergenceWarning,
        )


# Some rows with their mixture, and so on for all that have a gap. They can differ in kind, and in their components.
Mixtures = list[tuple[Ints, Mixture]]


def in_every_row(mixture: Mixture) -> Mixtures:
    return [(np.arange(len(mixture.weights)), mixture)]


def mixtures_at(mixtures: Mixtures | None, rows: Ints) -> Mixtures | None:
    """Of these rows, which may repeat, numbered by their places among them."""
    if mixtures is None:
        return None
    size = 1 + max([rows.max(), *(held.max(initial=0) for held, _ in mixtures)])
    part, place = np.full(size, -1), np.zeros(size, np.int64)
    for number, (held, _) in enumerate(mixtures):
        part[held], place[held] = number, np.arange(len(held))
    groups = group_codes(part[rows] + 1)
    chosen = (np.arange(len(rows))[members] for members in groups.members())
    return [(at, mixtures[part[rows[at[0]]]][1].take(place[rows[at]])) for at in chosen if part[rows[at[0]]] >= 0]


class Answers(ABC):
    """Where a posterior gets its numbers, with rows in the engine's order."""

    diagnostics = Diagnostics()

    @abstractmethod
    def probabilities(self, name: str) -> Array: ...

    @abstractmethod
    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]: ...

    def shared_moments(self, name: str, detail: Detail) -> tuple[Array, Array | None, Ints | None]:
        """Where rows share their covariances, it may give each only once, and then which one each row has."""
        return *self.moments(name, detail), None

    def mixtures(self, name: str) -> Mixtures | None:
        """The whole distribution of each entry in a gap, where the method has more than its moments."""
        return None

    def one_normal(self, name: str) -> Mixtures:
        return in_every_row(Mixture.one_normal(*self.moments(name, "variance")))

    def row_log_likelihood(self) -> Array | None:
        return None

    def joint(self, names: tuple[str, ...]) -> Array | None:
        """`(rows, states of each)`, where the method can give it."""
        return None


class InRows(Answers):
    """The rows of other answers, end to end, then taken in the order of `rows`."""

    def __init__(self, parts: Sequence[Answers], rows: Ints) -> None:
        self._parts, self._rows, diagnostics = parts, rows, parts[0].diagnostics
        figures = [
            {name: values[rows] for name, values in each.items()}
            for each in (diagnostics.r_hat, diagnostics.ess, diagnostics.mc_error)
        ]
        converged = all(part.diagnostics.converged for part in parts)
        errors = [part.diagnostics.error for part in parts if part.diagnostics.error is not None]
        error, doubt = math.hypot(*errors) if errors else None, max(part.diagnostics.doubt or "" for part in parts)
        history = diagnostics.history if len(parts) == 1 else None
        self.diagnostics = Diagnostics(converged, history, figures[0], figures[1], figures[2], error, doubt or None)

    def probabilities(self, name: str) -> Array:
        return self._joined([part.probabilities(name) for part in self._parts])

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        means, spreads = zip(*(part.moments(name, detail) for part in self._parts), strict=True)
        return self._joined(means), None if detail == "mean" else self._joined(spreads)

    def mixtures(self, name: str) -> Mixtures | None:
        found, first = list[tuple[Ints, Mixture]](), 0
        for part in self._parts:
            if (mixtures := part.mixtures(name)) is None:
                return None
            found += [(first + rows, mixture) for rows, mixture in mixtures]
            first += len(part.moments(name, "mean")[0]) if len(self._parts) > 1 else 0
        return mixtures_at(found, self._rows)

    def _joined(self, parts: Sequence[Array]) -> Array:
        return np.concatenate(parts)[self._rows]


class Solution(Answers):
    """The result of one method under given values."""

    plan: Plan
    cost: float | None = None  # the squared error, where zero noise leaves no density

    @property
    @abstractmethod
    def objective(self) -> float:
        """What EM climbs."""

    @property
    def log_likelihood(self) -> float | None:
        return self.objective if self.cost is None else None

    @abstractmethod
    def statistics(self) -> Statistics: ...

    def family_moments(self, name: str) -> tuple[Array, Array]:
        """The joint mean and covariance of a Gaussian node's hidden Gaussian parents, and then of itself if hidden."""
        raise NotImplementedError

    def outgoing_messages(self) -> list[BoundaryMessage]:
        """The messages to the rows that follow."""
        raise Error("This method cannot carry a sequence from one batch of rows to the next. Use gm.fit on all rows.")


class Wrapped(Solution):
    """Another solution, for a subclass to change in part."""

    def __init__(self, inner: Solution) -> None:
        self.inner, self.plan, self.diagnostics = inner, inner.plan, inner.diagnostics

    @property
    def objective(self) -> float:
        return self.inner.objective

    @cached_property
    def _statistics(self) -> Statistics:
        return self.inner.statistics()

    def statistics(self) -> Statistics:
        return self._statistics

    def probabilities(self, name: str) -> Array:
        return self.inner.probabilities(name)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        return self.inner.moments(name, detail)

    def mixtures(self, name: str) -> Mixtures | None:
        return self.inner.mixtures(name)

    def row_log_likelihood(self) -> Array | None:
        return self.inner.row_log_likelihood()

    def joint(self, names: tuple[str, ...]) -> Array | None:
        return self.inner.joint(names)

    def outgoing_messages(self) -> list[BoundaryMessage]:
        return self.inner.outgoing_messages()


class Solver(ABC):
    """A plan and its data, with all that does not depend on the parameters."""

    plan: Plan
    evidence: Evidence
    # EM never lowers an objective that is "monotone". It may lower an "estimate", and a "noisy" one varies by chance.
    objective_is: Literal["monotone", "estimate", "noisy"] = "monotone"
    has_rough_gradient = False  # whether its statistics give nearly the gradient of its estimate
    is_iterative = False  # whether `previous` and `thorough` matter
    has_hard_states = False  # whether its E step takes the best states in place of their posterior
    limited: tuple[str, ...] = ()  # the nodes whose noise is taken to its limit; the objective is then minus a cost
    cost_unit = 1.0  # the size of a row's cost
    decoding = Diagnostics()  # of the posterior from which `best_states` last searched

    @property
    def has_gradient(self) -> bool:
        """Whether its statistics give the exact gradient of a likelihood."""
        return self.objective_is == "monotone" and not (self.is_iterative or self.limited or self.has_hard_states)

    def follow(self, inner: "Solver") -> None:
        """Behave as the solver that it wraps."""
        self.objective_is, self.is_iterative = inner.objective_is, inner.is_iterative
        self.has_hard_states, self.limited, self.cost_unit = inner.has_hard_states, inner.limited, inner.cost_unit

    def settle(self, values: Values) -> None:  # noqa: B027
        """Find out whether the data have a density, if that is in doubt."""

    def softened(self, values: Values) -> Values:
        """The values as the M step is to see them."""
        return values

    @abstractmethod
    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Solution:
        """Given a `previous` solution, an iterative method goes on from it: briefly, unless it is to be `thorough`.

        Raises `Impossible` where the evidence has probability zero.
        """

    @abstractmethod
    def best_states(self, values: Values) -> dict[str, Ints]:
        """The hidden discrete nodes in the most probable configuration that it can find."""
