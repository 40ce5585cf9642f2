"""One row of a graph applied to particles, node by node, by delayed sampling (Murray and others).

A Gaussian stays a belief, which its Gaussian children update as in a Kalman filter. It is drawn only when a child
needs its value: a function, an angle, or a node that is not Gaussian. Other values that are missing are drawn at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx
import numpy as np

from gmengine.arrays import LOG_2PI, Array, Ints, Mask, as_diagonals, consecutive, log, transposed, wrapped
from gmengine.data.evidence import Column, Evidence
from gmengine.distributions.blame import blamed
from gmengine.families.outcome_rows import without_gaps
from gmengine.families.predictor import Predictor
from gmengine.families.regression import Regression
from gmengine.families.whitening import inverse_roots
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure, Values
from gmengine.inference.approximate.cloud import Cloud
from gmengine.inference.approximate.known_arguments import known_arguments
from gmengine.inference.approximate.linearisation import times
from gmengine.inference.boundary import BoundaryMessage, DiscreteMessage, GaussianMessage
from gmengine.inference.computed import result_of
from gmengine.inference.sampler import drawn_from
from gmengine.inference.stationary import DiscretePast, GaussianPast, pasts_among
from gmengine.planning.methods import NotApplicable
from gmengine.planning.plan import Plan

Given = Mapping[str, Array]  # for each particle, the values in one row of all that the data lack


@dataclass(frozen=True, eq=False)
class _Node:
    """A family under given values."""

    family: Family
    predictor: Predictor
    coefficients: Array
    noise: Array | None  # (variants, dim, dim), of a Gaussian
    column: Column
    first_rows: Mask | None

    @cached_property
    def projection(self) -> tuple[Array, Array] | None:
        """For a wide Gaussian with noise in every direction: each variant's whitener and log density at the mean."""
        is_wide = self.noise is not None and is_projected(self.predictor.structure, self.family)
        return inverse_roots(self.noise[: self.predictor.flat_variant]) if self.noise is not None and is_wide else None


def is_projected(structure: Structure, family: Family) -> bool:
    """Whether its complete rows are cheaper as a few equations on its parents."""
    return not family.node.angles and family.node.dim > 2 + sum(structure.sizes(family.parents))


def _observe_projected(
    cloud: Cloud, itself: Ref, node: _Node, variant: Ints, values: Array, mean: Array, gains: Mapping[Ref, Array]
) -> Array:
    """Whitened, and turned so that only the first entries depend on the beliefs."""
    assert node.projection is not None
    (whiteners, log_scales), columns = node.projection, node.predictor.indices(tuple(gains))
    bases, triangles = np.linalg.qr(whiteners @ node.coefficients[: len(whiteners)][:, :, columns])
    errors, size = values - mean, len(columns)
    white, along = np.zeros(np.broadcast_shapes(errors.shape, (*variant.shape, 1))), np.zeros(())
    for number in np.unique(variant):
        white = np.where((variant == number)[..., None], errors @ whiteners[number].T, white)
        along = np.where((variant == number)[..., None], white @ bases[number], along)
    logs = log_scales[variant] + (size * LOG_2PI + (along * along).sum(-1) - (white * white).sum(-1)) / 2
    if size:
        spans = consecutive([gain.shape[-1] for gain in gains.values()])
        reduced = {ref: triangles[variant][..., span] for ref, span in zip(gains, spans, strict=True)}
        cloud.add({itself: size}, np.zeros((1, 1, size)), reduced, np.eye(size)[None, None])
        logs = logs + cloud.observe(itself, along, np.ones((1, 1, size), bool))
    cloud.known[itself] = values
    return np.asarray(logs)


class Forward:
    def __init__(self, plan: Plan, evidence: Evidence, values: Values, random: np.random.Generator) -> None:
        self.plan, self.evidence, self.values, self.random = plan, evidence, values, random
        self.structure, self._arguments, self._jacobians = plan.structure, dict[str, Column](), np.zeros(evidence.rows)
        for family in (family for family in plan.families if family.node.is_function and family.name in evidence.seen):
            self._invert(family)
        self._nodes, self.has_density = list(map(self._node, _drawing_late(plan))), True
        read = {ref for family in plan.families for ref in family.reads if ref.name in plan.hidden}
        self.window = {Ref(ref.name, lag) for ref in read for lag in range(ref.lag)}  # what later rows need
        self.window |= {Ref(name) for name in plan.hidden if self.structure.nodes[name].per_sequence}
        needed = (ref for family in plan.families if _needs_values(family) for ref in family.reads)
        self._needed_later = self.structure.sorted_refs(Ref(ref.name, ref.lag - 1) for ref in needed if ref.lag)

    def _node(self, family: Family) -> _Node:
        predictor, noise = Predictor(self.structure, family), None
        if family.node.kind == "gaussian" and not family.node.is_function:
            noise = Regression(self.structure, family).variants(self.values).noise
            noise = noise if noise.ndim == 3 else as_diagonals(noise)
        column = self._arguments.get(family.name) or self.evidence.news(family.name)
        if family.node.distribution and family.name in self.evidence.seen:
            column = replace(column, values=without_gaps(column))
        first_rows = self.evidence.first_rows(family)
        return _Node(family, predictor, predictor.coefficients(self.values), noise, column, first_rows)

    def _invert(self, family: Family) -> None:
        """A nonlinear node that was seen is its argument seen, by a change of variables."""
        dim, gaps = family.node.dim, self.evidence.seen[family.name].mask()
        found = known_arguments(family.node, self.evidence, np.zeros(dim), np.ones(dim))
        if ((found.slope == 0) & ~gaps).any():
            raise NotApplicable(f"the data hold values of {family.name!r}, and its g cannot be inverted at them")
        self._arguments[family.parents[0].name] = Column.of(found.values, gaps)
        self._jacobians -= np.log(np.abs(np.where(gaps, 1.0, found.slope))).sum(1)

    def shifted(self, cloud: Cloud) -> Cloud:
        """With its variables as the next row calls them."""
        return cloud.renamed(self._in_next_row)

    def _in_next_row(self, ref: Ref) -> Ref:
        return ref if self.structure.nodes[ref.name].per_sequence else ref.earlier()

    def draw_for_later(self, cloud: Cloud) -> None:
        """What later rows will need the values of."""
        for ref in self._needed_later:
            cloud.draw(ref, self.random)

    def advance(self, cloud: Cloud, rows: Ints, given: Given | None = None, from_past: bool = False) -> Array:
        """Add a row of each sequence to the cloud, and return its log density. `from_past` says that stationary nodes
        have yet to draw theirs."""
        logs, cloud.was_certain = np.zeros(cloud.shape) + self._jacobians[rows, None], False
        for node in self._nodes:
            family, itself = node.family, Ref(node.family.name)
            if from_past and not family.node.per_sequence:
                from_past = False
                self._draw_pasts(cloud, rows)
            values, present = _data(node, rows, given)
            if family.node.per_sequence and self.evidence.position[rows[0]]:
                logs += self._agreement(cloud, node, values, present)
                continue
            for ref in family.reads if _needs_values(family) else ():
                cloud.draw(ref, self.random)
            if family.node.is_function:
                cloud.known[itself] = self._result(cloud, node, rows)
            else:
                apply = (
                    self._discrete
                    if family.node.discrete
                    else self._gaussian
                    if node.noise is not None
                    else self._other
                )
                logs += apply(cloud, node, rows, values, present)
            if family.name not in self.plan.visibility.gappy and family.name not in self.plan.hidden:
                del cloud.known[itself]
        self.has_density &= not (cloud.was_certain and given is None)
        return logs

    def value(self, cloud: Cloud, ref: Ref, rows: Ints) -> Array:
        """Or its mean."""
        return cloud.mean_of(ref) if ref in cloud else self.evidence.column(ref).values[rows].reshape(len(rows), 1, -1)

    def _configuration(self, cloud: Cloud, refs: Sequence[Ref], rows: Ints) -> Ints:
        number = np.zeros((1, 1), np.int64)
        for ref, size in zip(refs, self.structure.sizes(refs), strict=True):
            number = number * size + self.value(cloud, ref, rows)[..., 0]
        return number

    def _variant(self, cloud: Cloud, node: _Node, rows: Ints) -> Ints:
        variant, first = self._configuration(cloud, node.family.selectors, rows), node.predictor.equations[-1]
        if node.first_rows is not None and (is_first := node.first_rows[rows, None]).any():
            early = node.predictor.flat_variant or first.variants.start + self._configuration(
                cloud, first.switches, rows
            )
            variant = np.where(is_first, early, variant)
        return variant[:1, :1] if variant.size > 1 and variant.min() == variant.max() else variant

    def _links(self, cloud: Cloud, node: _Node, rows: Ints, coefficients: Array) -> list[Array]:
        predictor, links = node.predictor, {span.start: coefficients[..., span.start] for span in node.predictor.links}
        for number, span in predictor.weighted_links.items():
            for ref, key in node.family.weights[number].items():
                weights, value = coefficients[..., predictor.weight_columns[key]], self.value(cloud, ref, rows)
                if self.structure.nodes[ref.name].discrete:
                    value = np.eye(weights.shape[-1])[value[..., 0]]
                links[span.start] = links[span.start] + times(weights, value)
        return list(links.values())

    def _gaussian(self, cloud: Cloud, node: _Node, rows: Ints, values: Array, present: Mask) -> Array:
        assert node.noise is not None
        itself, variant, dim = Ref(node.family.name), self._variant(cloud, node, rows), node.family.node.dim
        coefficients, is_flat = node.coefficients[variant], variant == node.predictor.flat_variant
        (mean,) = self._links(cloud, node, rows, coefficients)
        gains = {ref: coefficients[..., span] for ref, span in node.predictor.columns.items() if ref in cloud.spans}
        if node.projection and present.all() and not is_flat.any():
            return _observe_projected(cloud, itself, node, variant, values, mean, gains)
        flat = is_flat[..., None, None] * np.eye(dim) if is_flat.any() else None
        cloud.add({itself: dim}, mean, gains, node.noise[variant], flat)
        if not node.family.node.angles:
            return cloud.observe(itself, values, present)
        is_angle = np.isin(np.arange(dim), node.family.node.angles)
        logs = cloud.observe(itself, np.where(is_angle, mean + wrapped(values - mean), values), present)
        cloud.draw(itself, self.random)
        drawn = cloud.known[itself]
        cloud.known[itself] = np.where(present, values, np.where(is_angle, wrapped(drawn), drawn))
        return logs

    def _discrete(self, cloud: Cloud, node: _Node, rows: Ints, values: Array, present: Mask) -> Array:
        (logs,) = self._links(cloud, node, rows, node.coefficients[self._variant(cloud, node, rows)])
        if not node.family.is_table:
            logs = logs - logs.max(-1, keepdims=True)
            logs = logs - np.log(np.exp(logs).sum(-1, keepdims=True))
        states = values if present.all() else np.where(present, values, self._drawn_states(np.exp(logs), cloud.shape))
        cloud.known[Ref(node.family.name)] = states
        return np.where(present, np.take_along_axis(logs, values, -1), 0.0)[..., 0]

    def _drawn_states(self, probabilities: Array, shape: tuple[int, int]) -> Ints:
        cumulative = probabilities.cumsum(-1)
        levels = self.random.random((*shape, 1)) * cumulative[..., -1:]
        return np.asarray((cumulative <= levels).sum(-1, keepdims=True))

    def _other(self, cloud: Cloud, node: _Node, rows: Ints, values: Array, present: Mask) -> Array:
        law, name = node.family.node.distribution, node.family.name
        assert law is not None
        links = self._links(cloud, node, rows, node.coefficients[self._variant(cloud, node, rows)])
        cloud.known[Ref(name)] = values
        if not present.all():
            gaps = np.broadcast_to(~present, (*cloud.shape, values.shape[-1]))
            cloud.known[Ref(name)] = filled = np.array(np.broadcast_to(values, gaps.shape))
            filled[gaps] = drawn_from(
                law, name, [np.broadcast_to(link, gaps.shape)[gaps] for link in links], self.random
            )
        if not present.any():
            return np.zeros((1, 1))
        with blamed(law, name, "log_density"):
            logs = law.link_log_density(*law.statistics(values), *links) + law.log_base(values)
        return np.asarray(np.where(present, np.where(np.isnan(logs), -np.inf, logs), 0.0).sum(-1))

    def _result(self, cloud: Cloud, node: _Node, rows: Ints) -> Array:
        used = np.ones(len(rows), bool) if node.first_rows is None else ~node.first_rows[rows]

        def argument(ref: Ref) -> Array:
            value = self.value(cloud, ref, rows)
            return np.broadcast_to(value, (len(rows), *value.shape[1:]))[used]

        found = result_of(node.family, argument, self.values)
        results = np.zeros((len(rows), *found.shape[1:]))
        results[used] = found
        return results

    def _agreement(self, cloud: Cloud, node: _Node, values: Array, present: Mask) -> Array:
        """Of a per-sequence node with what a later row says of it."""
        if (itself := Ref(node.family.name)) not in cloud or not present.any():
            return np.zeros((1, 1))
        if node.family.node.discrete:
            return log(1.0 - (present & (cloud.known[itself] != values)))[..., 0]
        return cloud.observe(itself, values, present)

    def _draw_pasts(self, cloud: Cloud, rows: Ints) -> None:
        for table in pasts_among(self.structure, self.plan.nodes, DiscretePast):
            chances = table.distribution(self.values)[self._configuration(cloud, table.given, rows)]
            self._add_states(cloud, table.variables, chances)
        for past in pasts_among(self.structure, self.plan.nodes, GaussianPast):
            self._add_belief(cloud, past.message_in(self.values), self._configuration(cloud, past.given, rows))

    def take_in(self, cloud: Cloud, messages: Sequence[BoundaryMessage], rows: Ints) -> None:
        """What another method made of the rows before these."""
        sequences = self.evidence.sequence_of[rows, None]
        for table in (message for message in messages if isinstance(message, DiscreteMessage)):
            logs = table.log_table[sequences % len(table.log_table)]
            self._add_states(cloud, table.variables, np.exp(logs - logs.max(-1, keepdims=True)))
        for normal in (message for message in messages if isinstance(message, GaussianMessage)):
            held = len(normal.message.mean) // self.structure.configurations(normal.given)
            given = self._configuration(cloud, [*map(self._in_next_row, normal.given)], rows)
            self._add_belief(cloud, normal, given * held + sequences % held)

    def _add_states(self, cloud: Cloud, variables: Sequence[Ref], chances: Array) -> None:
        states = np.unravel_index(self._drawn_states(chances, cloud.shape), self.structure.sizes(variables))
        cloud.known.update(zip(map(self._in_next_row, variables), states, strict=True))

    def _add_belief(self, cloud: Cloud, message: GaussianMessage, which: Ints) -> None:
        belief, refs = message.message, message.variables
        cov, flat = (transposed(belief.factor) @ (belief.factor * m[:, :, None]) for m in (~belief.flat, belief.flat))
        sizes = dict(zip(map(self._in_next_row, refs), self.structure.sizes(refs), strict=True))
        cloud.add(sizes, belief.mean[which], {}, cov[which], flat[which] if flat.any() else None)


def _needs_values(family: Family) -> bool:
    return family.is_generalised or family.node.is_function or bool(family.node.angles)


def _drawing_late(plan: Plan) -> list[Family]:
    """Parents first, and the readings of a Gaussian before the children that need its value."""
    structure, families, same_row = plan.structure, {family.name: family for family in plan.families}, nx.DiGraph()
    same_row.add_nodes_from(families)
    same_row.add_edges_from(
        (ref.name, name) for name, f in families.items() for ref in f.reads if not ref.lag and ref.name in families
    )

    def place(name: str) -> tuple[bool, bool, int]:
        return not structure.nodes[name].per_sequence, _needs_values(families[name]), structure.rank[name]

    return [families[name] for name in nx.lexicographical_topological_sort(same_row, place)]


def _data(node: _Node, rows: Ints, given: Given | None) -> tuple[Array, Mask]:
    if given is not None and node.family.name in given:
        values = given[node.family.name]
        return values, np.ones((1, 1, values.shape[-1]), bool)
    values = node.column.values[rows].reshape(len(rows), 1, -1)
    if node.column.gaps is None:
        return values, np.ones((1, 1, values.shape[-1]), bool)
    return values, ~node.column.gaps[rows].reshape(values.shape)
