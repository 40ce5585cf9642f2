"""`sample`: ancestral sampling. Discrete nodes go first, since nothing continuous is their parent."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmengine.arrays import Array, Ints, consecutive, transposed
from gmengine.data.entries import to_labels
from gmengine.data.evidence import Column, Evidence, History
from gmengine.data.reading import read_evidence, read_inputs
from gmengine.errors import DataError, Error, GraphError, listing
from gmengine.families.cases import Cases
from gmengine.families.discrete import Tables
from gmengine.families.poisson import PoissonRows
from gmengine.families.regression import Regression
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref, is_whole
from gmengine.graph.structure import Family, Structure, Values
from gmengine.inference.boundary import first_cases
from gmengine.inference.queries import check_options
from gmengine.inference.stationary import DiscretePast, GaussianPast, pasts_among
from gmengine.kernels.batched import apply
from gmengine.kernels.simulate import add_parents, draw_states
from gmengine.planning.cost import DEFAULT_MEMORY_LIMIT, require_size
from gmengine.potentials.gaussian_chain import covariance_factors

Sample = dict[str, NDArray[Any]]


def sample(
    graph: Graph,
    rows: int | Sequence[int],
    *,
    seed: int | None = 0,
    inputs: Any = None,
    initial: Mapping[str, Any] | None = None,
    hidden: bool = True,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Any:
    """A dict from every node to `rows` draws; for a list of lengths, a list of such sequences.

    `inputs` holds the inputs. It may also set any other node wherever it has a value, which changes that node's
    descendants and not its ancestors. `initial` holds the first values of autoregressions and diffuse nodes.
    """
    check_options("exact", seed)
    several = isinstance(rows, Sequence | np.ndarray) and not isinstance(rows, str)
    lengths: list[Any] = list(rows) if several else [rows]  # type: ignore[arg-type]
    if not lengths or not all(is_whole(length) and length >= 1 for length in lengths):
        raise Error(f"rows must be a whole number of at least 1, or a list of them, not {rows!r}.")
    structure = structure_of(graph)
    require_size(structure, sum(map(int, lengths)), memory_limit)
    values, evidence = structure.values(), read_inputs(structure, inputs, lengths, sequence)
    sampler = _Sampler(values, evidence, np.random.default_rng(seed))
    drawn = sampler.draw(_first_values(structure, initial or {}))
    result = {
        name: to_labels(node, drawn[name].values) if node.discrete else drawn[name].values
        for name, node in structure.nodes.items()
        if hidden or node.observed or node.kind == "input"
    }
    if not several:
        return result
    return [{name: own[span] for name, own in result.items()} for span in consecutive(lengths)]


def _first_values(structure: Structure, initial: Mapping[str, Any]) -> dict[str, Array]:
    needed = {name: family for name, family in structure.families.items() if family.opening in ("given", "diffuse")}
    if not isinstance(initial, Mapping):
        raise DataError(f"`initial` must be a dict from node names to their first values, not {initial!r}.")
    for name in initial.keys() - needed.keys():
        raise DataError(
            f"`initial` is for autoregressions and diffuse nodes ({listing(needed) or 'none here'}), not {name!r}."
        )
    first = {}
    for name, family in needed.items():
        shape = (family.longest_lag, family.node.dim)
        if name not in initial:
            raise DataError(
                f"The first {shape[0]} row(s) of {name!r} have no distribution to draw from. "
                f"Give them as initial={{{name!r}: values}}, with shape {shape}."
            )
        given = np.full(shape, initial[name]) if np.isscalar(initial[name]) else initial[name]
        column = read_evidence(structure, {name: given}, required=()).column(Ref(name))
        if column.gaps is not None or len(column.values) not in (1, shape[0]):
            raise DataError(f"initial[{name!r}] must have shape {shape}, with no value missing.")
        first[name] = np.broadcast_to(column.values, shape)
    return first


@dataclass
class _Sampler:
    """Works on padded rows: each sequence has `longest_lag` more in front, for the past that stationary nodes read."""

    values: Values
    evidence: Evidence  # what is set, and then what is drawn
    random: np.random.Generator

    @property
    def structure(self) -> Structure:
        return self.evidence.structure

    @cached_property
    def rows(self) -> Ints:
        return np.arange(self.evidence.rows) + (self.evidence.sequence_of + 1) * self.structure.longest_lag

    def before_start(self, ref: Ref) -> Ints:
        return self.rows[self.evidence.starts[:-1]] - 1 - ref.lag

    def draw(self, first_values: Mapping[str, Array]) -> dict[str, Column]:
        by_kind: dict[str, list[Family]] = {"discrete": [], "poisson": [], "gaussian": [], "input": []}
        for family in self.structure.families.values():
            by_kind[family.node.kind].append(family)
        lasting = [family for family in by_kind["discrete"] if family.node.per_sequence]
        for families in (lasting, by_kind["discrete"]):  # the long-run distribution depends on per-sequence nodes
            if families:
                self._draw_discrete(families, with_past=families is not lasting)
        for family in by_kind["poisson"]:
            self._draw_poisson(family)
        if by_kind["gaussian"]:
            self._draw_gaussian(by_kind["gaussian"], first_values)
        return self.evidence.seen

    def _draw_discrete(self, families: list[Family], with_past: bool) -> None:
        evidence, number = self.evidence, {family.name: number for number, family in enumerate(families)}
        states = np.zeros((self.rows[-1] + 1, len(families)), np.int64)
        tables: list[Array] = []
        starts, links = [], []
        for family in families:
            own, column = Tables(self.structure, family), evidence.column(Ref(family.name))
            unset = -1
            if family.node.per_sequence:
                column = column.take(evidence.starts[evidence.sequence_of + 1] - 1)
                unset = np.where(evidence.position > 0, -2, -1)  # type: ignore[assignment]
            states[self.rows, number[family.name]] = np.where(column.incomplete, unset, column.values)
            opening = evidence.opening(family)
            starts.append(
                np.full(evidence.rows, sum(map(len, tables))) + (0 if opening is None else opening * own.size)
            )
            tables.append(own.joined(self.values).reshape(-1, family.node.dim).cumsum(1).ravel())
            links += [(number[family.name], number[ref.name], ref.lag, own.strides()[ref]) for ref in family.parents]
        for past in pasts_among(self.structure, frozenset(self.structure.nodes), DiscretePast) if with_past else ():
            cumulative = past.distribution(self.values)[first_cases(evidence, ()).configuration(past.given)].cumsum(1)
            joint = (cumulative <= self.random.random((evidence.sequences, 1)) * cumulative[:, -1:]).sum(1)
            for ref, state in zip(
                past.variables, np.unravel_index(joint, self.structure.sizes(past.variables)), strict=True
            ):
                states[self.before_start(ref), number[ref.name]] = state
        uniforms = self.random.random((evidence.rows, len(families)))
        draw_states(
            self.rows, np.concatenate(tables), np.column_stack(starts), np.array(links, np.int64).reshape(-1, 4),
            np.array([family.node.dim for family in families]), uniforms, states,
        )  # fmt: skip
        drawn = {name: Column(states[self.rows, column], None) for name, column in number.items()}
        self.evidence = evidence.with_columns(drawn)
        if with_past and self.structure.longest_lag:  # so that lagged states read the past that was drawn
            padding = np.delete(states, self.rows, axis=0)
            recent = {name: Column(padding[:, column], None) for name, column in number.items()}
            self.evidence = replace(self.evidence, history=History(np.zeros(evidence.sequences, np.int64), recent, {}))

    def _draw_poisson(self, family: Family) -> None:
        rows, given = PoissonRows(family, self.evidence, ()), self.evidence.column(Ref(family.name))
        means = rows.means(self.values)[rows.groups.label, 0]
        if means.max() > 1e18:
            raise GraphError(f"The mean of {family.name!r} reaches {means.max():g}, too large to draw counts from.")
        counts = np.where(given.mask(), self.random.poisson(means), given.values)
        self.evidence = self.evidence.with_columns({family.name: Column(counts, None)})

    def _draw_gaussian(self, families: list[Family], first_values: Mapping[str, Array]) -> None:
        structure, evidence, cases = self.structure, self.evidence, Cases(self.evidence, slice(None))
        nodes = [node for node in structure.nodes.values() if not node.discrete]
        spans = dict(zip((node.name for node in nodes), consecutive([node.dim for node in nodes]), strict=True))
        entries = np.zeros((self.rows[-1] + 1, sum(node.dim for node in nodes)))
        for node in nodes:
            entries[self.rows, spans[node.name]] = evidence.column(Ref(node.name)).values
        for past in pasts_among(structure, frozenset(structure.nodes), GaussianPast):
            message, which = past.piece(self.values).message, first_cases(evidence, ()).configuration(past.given)
            drawn = message.mean[which] + self._noise(message.factor, which)
            for ref, span in zip(past.variables, consecutive(structure.sizes(past.variables)), strict=True):
                entries[self.before_start(ref), spans[ref.name]] = drawn[:, span]
        weights, starts, edges = [np.zeros(0)], [np.zeros((evidence.rows, 0), np.int64)], []
        for family in families:
            regression, given, own = (
                Regression(structure, family),
                evidence.column(Ref(family.name)),
                spans[family.name],
            )
            variants = regression.variants(self.values)
            if regression.flat_variant is None:
                variant = regression.variant_of(cases)
            else:  # its first rows are supplied, so they are complete
                usual = cases.configuration(family.switches)
                variant = np.where(evidence.position < family.longest_lag, regression.flat_variant, usual)
            states = tuple(ref for ref in family.parents if ref.name not in spans)
            drawn = apply(
                variants.coefficients[:, :, regression.indices(states, True)],
                variant,
                regression.regressors(cases, states),
            )
            if regression.diagonal:
                drawn += np.sqrt(variants.noise)[variant] * self.random.standard_normal(drawn.shape)
            else:
                drawn += self._noise(covariance_factors(variants.noise), variant)
            if family.name in first_values:
                opening = evidence.position < family.longest_lag
                drawn[opening] = first_values[family.name][evidence.position[opening]]
            is_set = ~given.mask().all(1)
            if (is_set & given.incomplete).any():
                raise DataError(
                    f"`inputs` sets only some entries of {family.name!r} in a row. Set all of them or none."
                )
            entries[self.rows[~is_set], own] = drawn[~is_set]
            for ref in (ref for ref in family.parents if ref.name in spans):
                matrices, parent = variants.coefficients[:, :, regression.columns[ref]], spans[ref.name]
                starts.append(np.where(is_set, -1, sum(map(len, weights)) + variant * matrices[0].size)[:, None])
                weights.append(matrices.ravel())
                edges.append((own.start, family.node.dim, parent.start, parent.stop - parent.start, ref.lag))
        add_parents(
            self.rows, np.concatenate(weights), np.hstack(starts), np.array(edges, np.int64).reshape(-1, 5), entries
        )
        columns = {family.name: Column(entries[self.rows, spans[family.name]], None) for family in families}
        for name, column in columns.items():
            if not np.isfinite(column.values).all():
                raise GraphError(f"The draws of {name!r} overflow: its dynamics are explosive. Draw fewer rows.")
        self.evidence = evidence.with_columns(columns)

    def _noise(self, factors: Array, which: Ints) -> Array:
        return apply(transposed(factors), which, self.random.standard_normal((len(which), factors.shape[1])))
