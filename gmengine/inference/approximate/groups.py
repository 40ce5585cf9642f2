"""One group of hidden nodes under potentials in every row: the exact engine does the work."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.families.cases import Cases
from gmengine.families.links import log_totals
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.approximate.marginals import GaussianMarginal, Marginal, Marginals, Scope, expected_log, one_hot
from gmengine.inference.boundary import BoundaryMessage, DiscreteMessage, GaussianMessage, first_gaussian_message
from gmengine.inference.exact.continuous import WithoutDensity
from gmengine.inference.exact.discrete import AddDensities, DiscreteEngine
from gmengine.inference.exact.gaussian_cliques import GaussianTree
from gmengine.inference.exact.gaussian_tree import Propagation
from gmengine.inference.solution import Goal
from gmengine.kernels.contractions import BEST, LOGS, SCALED
from gmengine.planning.methods import NotApplicable
from gmengine.planning.plan import Plan, discrete_part, gaussian_part
from gmengine.potentials.discrete_chain import Sweep
from gmengine.potentials.gaussian import NoDensity
from gmengine.potentials.gaussian_chain import LostPrecision

Messages = Sequence[tuple[Scope, Any]]  # tables of logarithms, or Potentials


class NoSupport(Exception):
    """The messages leave no state possible, from this row on."""

    def __init__(self, row: int) -> None:
        self.row = row


class NoDensityInGroup(NotApplicable, WithoutDensity):
    """Where a node with data has the zero noise, the limit can be taken instead."""


@dataclass(frozen=True)
class GroupFit:
    marginals: dict[Scope, Marginal]
    entropy: Array  # (rows,)  with the expected logarithm of any message from earlier rows
    last: list[BoundaryMessage] = field(default_factory=list)


class NodeGroup(ABC):
    scopes: list[Scope]
    is_discrete: bool

    def bind(self, values: Values) -> None:  # noqa: B027  (few groups read any)
        pass

    @abstractmethod
    def solve(self, messages: Messages, current: Marginals) -> GroupFit: ...

    def draw(self, messages: Messages, random: np.random.Generator) -> dict[Scope, Marginal]:
        raise NotImplementedError

    def best(self, messages: Messages, current: Marginals) -> dict[Scope, Marginal]:
        """The most probable states of a discrete group."""
        raise NotImplementedError


def entropy_of(log_normaliser: Array, messages: Messages, marginals: Marginals) -> Array:
    return log_normaliser - sum(expected_log(message, marginals[scope]) for scope, message in messages)


def require_support(log_normaliser: Array) -> None:
    if not log_normaliser.min() > -np.inf:
        raise NoSupport(int(np.argmin(log_normaliser > -np.inf)))


def drawn_states(
    engine: DiscreteEngine, values: Values, add: AddDensities, random: np.random.Generator
) -> dict[Ref, Ints]:
    """One exact draw of a discrete part's variables in every row."""
    sweep = engine.filled(values, SCALED, add)
    if sweep.collect():
        states = _states(sweep, random)
        if engine.filter_is_sound(sweep) or sweep.distribute(True):
            return states
    return _states(_collected(engine, values, LOGS, add), random)


def _collected(engine: DiscreteEngine, values: Values, semiring: int, add: AddDensities) -> Sweep:
    sweep = engine.filled(values, semiring, add)
    sweep.collect()
    require_support(sweep.log_evidence)
    return sweep


def _states(sweep: Sweep, random: np.random.Generator | None = None) -> dict[Ref, Ints]:
    return dict(zip(sweep.layout.program.variables, sweep.backtrack(random).T, strict=True))


class DiscreteGroup(NodeGroup):
    is_discrete = True

    def __init__(self, plan: Plan, evidence: Evidence, scopes: list[Scope], messages_in: list[BoundaryMessage]) -> None:
        self.scopes, self.structure = scopes, plan.structure
        self.engine = DiscreteEngine(plan, discrete_part(plan.structure, (), (), scopes), evidence, messages_in)

    def solve(self, messages: Messages, current: Marginals) -> GroupFit:
        interface, last = self.engine.part.interface, list[BoundaryMessage]()
        if len(self.scopes) == 1 and not interface:  # nothing to pass: the belief is the product itself
            logs = sum((message for _, message in messages), np.zeros(()))
            require_support(log_normaliser := log_totals(logs))
            marginals = {self.scopes[0]: np.exp(logs - log_normaliser[:, None])}
        else:
            sweep = self.engine.run({}, Goal.SMOOTH, _Adder(messages))
            require_support(log_normaliser := sweep.log_evidence)
            marginals = {scope: table.copy() for scope, table in zip(self.scopes, sweep.evidence, strict=True)}
            last += [DiscreteMessage(interface, sweep.last_messages())] if interface else []
        return GroupFit(marginals, entropy_of(log_normaliser, messages, marginals), last)

    def draw(self, messages: Messages, random: np.random.Generator) -> dict[Scope, Marginal]:
        return self._points(drawn_states(self.engine, {}, _Adder(messages), random))

    def best(self, messages: Messages, current: Marginals) -> dict[Scope, Marginal]:
        return self._points(_states(_collected(self.engine, {}, BEST, _Adder(messages))))

    def _points(self, column: dict[Ref, Ints]) -> dict[Scope, Marginal]:
        joint = (np.ravel_multi_index([column[ref] for ref in s], self.structure.sizes(s)) for s in self.scopes)
        return {
            s: one_hot(table, self.structure.configurations(s)) for s, table in zip(self.scopes, joint, strict=True)
        }


@dataclass(frozen=True)
class _Adder:
    messages: Messages

    def __call__(self, scope: Scope, table: Array) -> None:
        for block, message in self.messages:
            if block == scope:
                table += message


class GaussianGroup(NodeGroup):
    is_discrete = False

    def __init__(self, plan: Plan, evidence: Evidence, scopes: list[Scope], messages_in: list[BoundaryMessage]) -> None:
        structure, self.scopes, self.cases = plan.structure, scopes, Cases(evidence, slice(None))
        families = [structure.families[name] for name in structure.ordered(r.name for scope in scopes for r in scope)]
        self.tree = GaussianTree(plan, gaussian_part(structure, families, scopes))
        for message_in in messages_in:
            if (
                isinstance(message_in, GaussianMessage)
                and message_in.given
                and message_in.variables[0] in self.tree.part.interface
            ):
                raise NotApplicable(
                    f"the earlier rows left a separate Gaussian for each state on {message_in.variables[0].name!r}"
                )
        self._first = first_gaussian_message(self.tree.part, evidence, messages_in)
        openings = {
            family.name: evidence.first_rows(family) for family in families if family.initial in ("given", "diffuse")
        }
        self._flat = {name: rows for name, rows in openings.items() if rows is not None}

    def bind(self, values: Values) -> None:
        self._variants = {name: regression.variants(values) for name, regression in self.tree.regressions.items()}

    def solve(self, messages: Messages, current: Marginals) -> GroupFit:
        propagation, interface = self._propagate(messages), self.tree.part.interface
        marginals = {scope: GaussianMarginal.of(propagation.belief(scope, True)) for scope in self.scopes}
        last = [] if propagation.filtered is None else [GaussianMessage(interface, (), propagation.filtered.last)]
        return GroupFit(marginals, entropy_of(propagation.log_scale, messages, marginals), list(last))

    def draw(self, messages: Messages, random: np.random.Generator) -> dict[Scope, Marginal]:
        """The posterior mean is an exact draw once each noisy row has had its own noise added to its target."""
        shaken = []
        for scope, rows in messages:
            noise = random.standard_normal(rows.targets.shape) * ~rows.exact[rows.patterns.label]
            shaken.append((scope, replace(rows, targets=rows.targets + noise)))
        propagation = self._propagate(shaken)
        return {scope: GaussianMarginal.at(propagation.belief(scope, True).mean) for scope in self.scopes}

    def _propagate(self, messages: Messages) -> Propagation:
        potentials, log_scale = [(rows, scope) for scope, rows in messages], np.zeros(len(self.cases))
        try:
            propagation = Propagation(self.tree, self.cases, potentials, log_scale, self._variants, self._flat)
            if self.tree.part.interface:
                propagation.sweep(self._first, keep=True)
        except NoDensity as failure:
            row, name = self.cases.evidence.describe_row(failure.case), self.scopes[0][0].name
            raise NoDensityInGroup(f"zero noise around {name!r} leaves the data no density in {row}") from None
        except LostPrecision as failure:
            row, name = self.cases.evidence.describe_row(failure.case), self.scopes[0][0].name
            raise NotApplicable(f"the messages around {name!r} lose their precision in {row}") from None
        propagation.prepare_all(smooth=True)
        return propagation
