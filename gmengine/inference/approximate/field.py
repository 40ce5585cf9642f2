"""The factor graph that the approximations share: factors, groups of hidden nodes, and the ports between them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from gmengine.arrays import Array, diagonals
from gmengine.data.evidence import Evidence
from gmengine.families.gaussian import Detail
from gmengine.families.outcome_rows import DistributionRows
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.approximate.distribution_factor import DistributionFactor
from gmengine.inference.approximate.factor import Factor, NonConjugate, Split
from gmengine.inference.approximate.gaussian_factor import GaussianFamily, PastGaussian, Quadratic, SeenEntries
from gmengine.inference.approximate.groups import DiscreteGroup, GaussianGroup, NodeGroup
from gmengine.inference.approximate.loglinear_factor import LogLinearFamily
from gmengine.inference.approximate.marginals import (
    GaussianMarginal,
    Marginal,
    Marginals,
    Scope,
    from_marginals,
    marginal_of,
    one_hot,
)
from gmengine.inference.approximate.single_nodes import colours_of
from gmengine.inference.approximate.table_factor import FamilyTable, Labels, PartTable, PastTable
from gmengine.inference.boundary import BoundaryMessage, DiscreteMessage, GaussianMessage
from gmengine.inference.exact.continuous import OutcomeRun, continuous_engine
from gmengine.inference.stationary import DiscretePast, GaussianPast, pasts_among
from gmengine.inference.statistics import Statistics
from gmengine.planning.plan import ContinuousPart, Part, Plan
from gmengine.potentials.gaussian_chain import ChainBelief


@dataclass(frozen=True)
class Port:
    """One block of one factor."""

    factor: Factor
    block: int

    @property
    def scope(self) -> Scope:
        return self.factor.blocks[self.block]

    @property
    def couples(self) -> bool:
        return len(self.factor.blocks) > 1


def _factor_for(plan: Plan, family: Family) -> Callable[[Plan, Evidence, Family, Split], Factor] | None:
    """None where it is only a table of densities, which the exact engine makes."""
    if family.is_table:
        return FamilyTable
    if not family.is_generalised:
        return GaussianFamily
    return LogLinearFamily if family.is_log_linear else DistributionFactor if plan.gaussian_parents(family) else None


class Field:
    def __init__(
        self,
        plan: Plan,
        evidence: Evidence,
        groups: Sequence[Sequence[str]] | None,
        messages_in: list[BoundaryMessage] | None = None,
        integrated: Sequence[ContinuousPart] = (),
    ) -> None:
        """Without `groups`, every variable in every row stands alone. The exact engine takes `integrated` parts."""
        self.plan, self.evidence, self.structure = plan, evidence, plan.structure
        self._group_of = groups and {name: number for number, group in enumerate(groups) for name in group}
        has_no_factor = (part for part in plan.continuous if _factor_for(plan, part.families[0]) is None)
        integrated = list(dict.fromkeys([*integrated, *has_no_factor]))
        self.parts: dict[Part | None, PartTable] = {
            part: PartTable(continuous_engine(plan, part, evidence, messages_in), evidence, self._split)
            for part in integrated
        }
        self._elsewhere = {family.name for part in integrated for family in part.families}
        self.family_factors = {
            family.name: make(plan, evidence, family, self._split)
            for family in plan.families
            if family.name not in self._elsewhere and (make := _factor_for(plan, family))
        }
        pasts = self._pasts() if messages_in is None else []
        self.factors: list[Factor] = [*self.parts.values(), *self.family_factors.values(), *self._seen(), *pasts]
        self._ports: dict[Scope, list[Port]] = {}
        for factor in self.factors:
            for number, block in enumerate(factor.blocks):
                self._ports.setdefault(block, []).append(Port(factor, number))
        before = [Ref(ref.name, ref.lag - 1) for past in pasts for block in past.blocks for ref in block if ref.lag]
        self.groups = self._groups(messages_in or [], before) if groups is not None else self._single_nodes(before)
        self.groups.sort(key=lambda group: group.is_discrete)
        self.ports = [[port for scope in group.scopes for port in self._ports[scope]] for group in self.groups]
        self._holder = {
            ref.name: scope for scope in sorted(self._ports, key=len, reverse=True) for ref in scope if not ref.lag
        }

    def _split(self, refs: Iterable[Ref]) -> list[Scope]:
        blocks: dict[object, list[Ref]] = {}
        for ref in self.structure.sorted_refs(refs):
            blocks.setdefault(self._group_of[ref.name] if self._group_of else ref, []).append(ref)
        return [tuple(block) for block in blocks.values()]

    def _seen(self) -> list[Factor]:
        nodes, names = self.structure.nodes, self.structure.ordered(self.plan.hidden & self.evidence.seen.keys())
        factors = [Labels(self.evidence, name) for name in names if nodes[name].discrete]
        return [
            *factors,
            *(SeenEntries(self.evidence, n) for n in names if not (nodes[n].discrete or n in self._elsewhere)),
        ]

    def _pasts(self) -> list[Factor]:
        plan, evidence = self.plan, self.evidence
        tables = [
            PastTable(plan, evidence, p, self._split) for p in pasts_among(self.structure, plan.nodes, DiscretePast)
        ]
        normals = [
            p
            for p in pasts_among(self.structure, plan.nodes, GaussianPast)
            if p.variables[0].name not in self._elsewhere
        ]
        return [*tables, *(PastGaussian(plan, evidence, past, self._split) for past in normals)]

    def _connected(self, joined: Iterable[Iterable[Ref]]) -> list[list[Scope]]:
        ports, members = nx.utils.UnionFind(), dict[str, list[Scope]]()
        for refs in joined:
            ports.union(*(ref.name for ref in refs))
        for scope in sorted(self._ports, key=lambda scope: self.structure.rank[scope[0].name]):
            members.setdefault(ports[scope[0].name], []).append(scope)
        return list(members.values())

    def _groups(self, messages_in: list[BoundaryMessage], before: list[Ref]) -> list[NodeGroup]:
        """The variables `before` the first row get their distribution from a factor, so they start out flat."""
        messages_in = list(messages_in)
        for ref in before:
            node = self.structure.nodes[ref.name]
            flat = ChainBelief(np.zeros((1, node.dim)), np.eye(node.dim)[None], np.ones((1, node.dim), bool))
            messages_in.append(
                DiscreteMessage((ref,), np.zeros((1, node.dim))) if node.discrete else GaussianMessage((ref,), (), flat)
            )
        return [
            (DiscreteGroup if self.structure.nodes[connected[0][0].name].discrete else GaussianGroup)(
                self.plan, self.evidence, connected, messages_in
            )
            for connected in self._connected([*self._ports, *(message_in.variables for message_in in messages_in)])
        ]

    def _single_nodes(self, before: list[Ref]) -> list[NodeGroup]:
        groups = []
        for scopes in self._connected(self._ports):
            factors = [port.factor for scope in scopes for port in self._ports[scope]]
            together = [tuple(block[0] for block in factor.blocks if block in scopes) for factor in factors]
            past = max((ref.lag + 1 for ref in before if ref.name == scopes[0][0].name), default=0)
            groups += colours_of(self.evidence, scopes, together, past)
        return groups

    def bind(self, values: Values) -> None:
        for factor in self.factors:
            factor.bind(values)
        for group in self.groups:
            group.bind(values)

    def load(self, marginals: Marginals) -> None:
        for factor in self.factors:
            factor.load(marginals)

    def put(self, marginals: Marginals) -> None:
        for scope, marginal in marginals.items():
            for port in self._ports[scope]:
                port.factor.put(port.block, marginal)

    def messages(self, group: int, temperature: float = 1.0, penalty: float = np.inf) -> list[tuple[Scope, Marginal]]:
        """From its conjugate ports. Those that couple a discrete group to others are divided by `temperature`."""
        messages, is_discrete = [], self.groups[group].is_discrete
        for port in self.ports[group]:
            if is_discrete or port.factor.is_conjugate:
                message = port.factor.message(port.block, penalty)
                messages.append(
                    (
                        port.scope,
                        message / temperature if is_discrete and port.couples and temperature != 1 else message,
                    )
                )
            if isinstance(port.factor, Quadratic) and port.factor.exact and port.factor.exact[0] == port.block:
                messages.append((port.scope, port.factor.exact[1]))
        return messages

    def expected(self) -> Array:
        return sum((factor.expected() for factor in self.factors), np.zeros(self.evidence.rows))

    def statistics(self) -> Statistics:
        statistics = Statistics()
        for factor in self.factors:
            factor.add_statistics(statistics)
        return statistics

    def marginals_from(self, marginals: Mapping[str, Marginal]) -> dict[Scope, Marginal]:
        """Nodes with no marginal start out uniform, or at zero."""
        rows, filled = self.evidence.rows, dict(marginals)
        for node in (self.structure.nodes[name] for name in self._holder.keys() - filled.keys()):
            filled[node.name] = (
                np.full((rows, node.dim), 1 / node.dim)
                if node.discrete
                else GaussianMarginal.at(np.zeros((rows, node.dim)))
            )
        return {scope: from_marginals(self.evidence, scope, filled) for scope in self._ports}

    def marginals(self, marginals: Marginals) -> dict[str, Marginal]:
        """Of the nodes that these marginals cover."""
        held = ((name, scope) for name, scope in self._holder.items() if scope in marginals)
        return {name: marginal_of(self.structure, scope, marginals[scope], Ref(name)) for name, scope in held}

    def answer(self, marginals: Marginals, name: str, detail: Detail) -> tuple[Array, Array | None]:
        """A node's moments or probabilities. The factors must hold these marginals."""
        column, node = self.evidence.column(Ref(name)), self.structure.nodes[name]
        if name in self._holder:
            marginal = marginal_of(self.structure, self._holder[name], marginals[self._holder[name]], Ref(name))
            return (
                (marginal / marginal.sum(1, keepdims=True), None)
                if node.discrete
                else self.moments_of(name, marginal, detail)
            )
        if node.discrete:
            seen = one_hot(column.values, node.dim)
            if column.gaps is not None:
                seen[column.gaps] = self._predicted(name, detail)[0][column.gaps]
            return seen, None
        return (
            self.moments_of(name, GaussianMarginal.at(column.values), detail)
            if column.gaps is None
            else self._predicted(name, detail)
        )

    def _predicted(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        if name in self.family_factors:
            return self.family_factors[name].predict(detail)
        part = self.parts[self.plan.part_of[name]]
        return part.run.marginal(name, part.posterior(), True, detail)

    def drawn_links(self, name: str) -> list[Array]:
        """Those of a node with a distribution, where the factors hold a draw of its parents."""
        if isinstance(factor := self.family_factors.get(name), NonConjugate):
            return factor.likeliest_links()
        part = self.parts[self.plan.part_of[name]]
        assert isinstance(part.run, OutcomeRun) and isinstance(part.run.engine.rows, DistributionRows)
        return part.run.engine.rows.links_under(part.run.values, part.posterior().argmax(1))

    def moments_of(self, name: str, normal: GaussianMarginal, detail: Detail) -> tuple[Array, Array | None]:
        column = self.evidence.column(Ref(name))
        gaps, cov = column.mask(), normal.cov
        if normal.flat_cov is not None:
            cov = np.where(normal.flat_cov == 0, cov, np.copysign(np.inf, normal.flat_cov))
        cov = np.where(gaps[:, :, None] & gaps[:, None, :], cov, 0.0)
        return np.where(gaps, normal.mean, column.values), {"mean": None, "cov": cov}.get(detail, diagonals(cov))
