"""Coordinate-ascent variational inference, over a posterior q that factorises by group.

    ELBO = E[log p(data, hidden)] + entropy(q) ≤ log p(data),    log q[group] ← E[log p] under the other groups

A child that is not Gaussian leaves that update with no closed form, so its parents take a natural-gradient step.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmengine.arrays import Array
from gmengine.inference.approximate.factor import NonConjugate
from gmengine.inference.approximate.field import Field
from gmengine.inference.approximate.groups import GroupFit, NoSupport
from gmengine.inference.approximate.marginals import Marginal, Scope, Site
from gmengine.inference.exact.engine import impossible_in
from gmengine.planning.methods import NotApplicable

_COOLING = 1.2
_MOST_COOLING_SWEEPS = 60
_PENALTIES = (20.0, 60.0, 200.0, 1000.0)  # what a zero costs, while the groups learn to avoid it
_STEP_TRIES = 12
_SEARCH_SWEEPS = 20


@dataclass(frozen=True)
class State:
    """Nothing in it is changed in place, so an earlier one can be taken up again."""

    marginals: dict[Scope, Marginal]
    fits: dict[int, GroupFit]
    sites: dict[int, list[Site]]  # for each group, what stands in for its factors that are not conjugate


class CoordinateAscent:
    """The field's factors always hold the marginals of `state`."""

    def __init__(self, field: Field, state: State) -> None:
        self.field, self.state = field, state
        evidence = field.evidence
        self.unit = evidence.sequence_of if evidence.structure.temporal else np.arange(evidence.rows)
        field.load(state.marginals)

    def bound(self) -> Array:
        """Each row's part of F."""
        return sum((fit.entropy for fit in self.state.fits.values()), self.field.expected())

    def sweep(self, temperature: float = 1.0, penalty: float = np.inf) -> None:
        for number in range(len(self.field.groups)):
            self.update(number, temperature, penalty)

    def climb(self, sweeps: int, tol: float) -> tuple[list[float], bool]:
        """F after each sweep, and whether it has settled."""
        history: list[float] = []
        while len(history) < sweeps:
            self.sweep()
            history.append(float(self.bound().sum()))
            alone = all(not port.couples and port.factor.is_conjugate for ports in self.field.ports for port in ports)
            if alone or (len(history) > 1 and history[-1] - history[-2] <= tol * self.field.evidence.rows):
                return history, True
        return history, False

    def update(self, number: int, temperature: float = 1.0, penalty: float = np.inf) -> None:
        group, messages = self.field.groups[number], self.field.messages(number, temperature, penalty)
        if not group.is_discrete and not all(port.factor.is_conjugate for port in self.field.ports[number]):
            return self._step(number, messages)
        try:
            self._take(number, group.solve(messages, self.state.marginals))
        except NoSupport as failure:
            raise self.failure(failure, penalty) from None

    def _take(self, number: int, fit: GroupFit) -> None:
        self.field.put(fit.marginals)
        self.state = replace(
            self.state, marginals={**self.state.marginals, **fit.marginals}, fits={**self.state.fits, number: fit}
        )

    def _step(self, number: int, messages: Sequence[tuple[Scope, Marginal]]) -> None:
        """A natural-gradient step, shortened in each sequence until it raises the ELBO there."""
        field, before = self.field, self.state
        ports = [(port, factor) for port in field.ports[number] if isinstance(factor := port.factor, NonConjugate)]
        old = before.sites.get(number)
        if old is None:
            old = [
                factor.site(port.block, from_data=not factor.marginals[port.block].cov.any()) for port, factor in ports
            ]
        proposed = (
            old if number not in before.sites else [factor.site(port.block, from_data=False) for port, factor in ports]
        )

        def elbos() -> Array:
            terms = (factor.expected() for factor in dict.fromkeys(port.factor for port in field.ports[number]))
            return np.bincount(self.unit, sum(terms, self.state.fits[number].entropy))

        least = elbos() if number in before.sites else np.full(self.unit[-1] + 1, -np.inf)
        step = np.ones(len(least))
        for _ in range(_STEP_TRIES):
            sites = [one.toward(other, step[self.unit]) for one, other in zip(old, proposed, strict=True)]
            stand_ins = [(port.scope, site.potential()) for (port, _), site in zip(ports, sites, strict=True)]
            self._take(number, field.groups[number].solve([*messages, *stand_ins], before.marginals))
            reached = elbos()
            fell = ~(reached >= least - 1e-12 * (1 + np.abs(least)))
            if not fell.any():
                break
            step[fell] /= 3
        if fell.any() and not reached.sum() >= least.sum():
            self.state = before
            field.load(before.marginals)
        else:
            self.state = replace(self.state, sites={**before.sites, number: sites})

    def draw(self, random: np.random.Generator) -> dict[Scope, Marginal]:
        """One from q, in which the groups are independent."""
        field, drawn = self.field, {}
        for number, group in enumerate(field.groups):
            ports = (port for port in field.ports[number] if not port.factor.is_conjugate)
            sites = zip(ports, self.state.sites.get(number, ()), strict=False)
            messages = [*field.messages(number), *((port.scope, site.potential()) for port, site in sites)]
            drawn.update(group.draw(messages, random))
        return drawn

    def hottest(self) -> float:
        """A temperature at which the groups hardly feel one another."""
        ports = (
            port
            for ports, group in zip(self.field.ports, self.field.groups, strict=True)
            if group.is_discrete
            for port in ports
        )
        messages = (port.factor.message(port.block, _PENALTIES[0]) for port in ports if port.couples)
        return max((3 * float(np.mean(message.max(1) - message.mean(1))) for message in messages), default=1.0)

    def anneal(self, temperature: float) -> None:
        """Cool from this temperature, and end clear of every zero."""
        for cooler in cooling(temperature):
            self.sweep(cooler, _PENALTIES[0])
        for penalty in _PENALTIES:
            self.sweep(1.0, penalty)
            if self.is_possible():
                return
        self.settle_on_states()

    def is_possible(self) -> bool:
        return bool(self.field.expected().min() > -np.inf)

    def settle_on_states(self) -> None:
        """Give each discrete group its best states in turn, until none changes. The entropies are left out of date."""
        discrete = [(number, group) for number, group in enumerate(self.field.groups) if group.is_discrete]
        for _ in range(_SEARCH_SWEEPS):
            before = self.state.marginals
            for number, group in discrete:
                try:
                    marginals = group.best(self.field.messages(number, penalty=1e9), self.state.marginals)
                except NoSupport as failure:
                    raise self.failure(failure, 0.0) from None
                self.field.put(marginals)
                self.state = replace(self.state, marginals={**self.state.marginals, **marginals})
            if all(np.array_equal(before[s], self.state.marginals[s]) for _, group in discrete for s in group.scopes):
                break

    def failure(self, failure: NoSupport, penalty: float) -> Exception:
        """Under a finite penalty, only zeros that lie within one group count, and then the evidence is impossible."""
        if penalty < np.inf:
            return impossible_in(self.field.evidence, failure.row)
        return NotApplicable(
            f"zeros in the tables tie nodes of different groups, and it found no states that avoid them in "
            f"{self.field.evidence.describe_row(failure.row)}"
        )


def cooling(temperature: float) -> Iterator[float]:
    steps = min(math.ceil(math.log(max(temperature, 1.0)) / math.log(_COOLING)), _MOST_COOLING_SWEEPS)
    return (temperature ** (1 - step / steps) for step in range(steps))
