"""Ancestral sampling of every node, around the values that are set."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import groupby

import networkx as nx
import numpy as np

from gmengine.arrays import Array, Ints, consecutive, group_codes, transposed, wrapped
from gmengine.data.evidence import Column, Evidence
from gmengine.distributions import Distribution
from gmengine.distributions.blame import blamed
from gmengine.errors import DataError, GraphError
from gmengine.families.predictor import Predictor
from gmengine.families.regression import Regression
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.boundary import BoundaryMessage, DiscreteMessage, GaussianMessage, first_cases
from gmengine.inference.computed import result_of
from gmengine.inference.stationary import DiscretePast, GaussianPast, pasts_among
from gmengine.kernels import simulate as simulation
from gmengine.kernels.batched import apply
from gmengine.potentials.gaussian_chain import covariance_factors
from gmengine.potentials.program import row_major


class Sampler:
    """Works on padded rows: each sequence has `longest_lag` more in front, for the past that stationary nodes read."""

    def __init__(self, values: Values, evidence: Evidence, random: np.random.Generator) -> None:
        self.values, self.evidence, self.random = values, evidence, random
        self.structure = structure = evidence.structure
        self.rows = np.arange(evidence.rows) + (evidence.sequence_of + 1) * structure.longest_lag
        widths = [node.width for node in structure.nodes.values()]
        self.spans = dict(zip(structure.nodes, consecutive(widths), strict=True))
        # Further columns hold the links of a node that is drawn outside the kernel.
        room = [node.distribution.link_count * node.dim for node in structure.nodes.values() if node.distribution]
        self._links_at = sum(widths)
        self.entries = np.zeros((self.rows[-1] + 1, self._links_at + max(room, default=0)))

    def draw(self, first_values: Mapping[str, Array]) -> dict[str, Column]:
        """`first_values` are those of the nodes with a flat prior."""
        families = list(self.structure.families.values())
        variants = {family.name: self._set(family, first_values.get(family.name)) for family in families}
        first = self.evidence.starts[:-1]
        lasting = [family for family in families if family.node.per_sequence]
        self._simulate(lasting, first, variants)  # the long-run distributions depend on these
        for span in (self.spans[family.name] for family in lasting):
            self.entries[self.rows, span] = self.entries[self.rows[first], span][self.evidence.sequence_of]
        self._draw_pasts(self.evidence.with_columns({family.name: self._column(family.name) for family in lasting}))
        others = [family for family in families if family not in lasting and family.node.kind != "input"]
        self._simulate(others, np.arange(self.evidence.rows), variants)
        return {name: self._column(name) for name in self.structure.nodes}

    def continue_from(self, messages_in: Sequence[BoundaryMessage], sequences: int) -> dict[str, Column]:
        """The evidence has a history, and repeats the `sequences` that these messages were left by."""
        structure, evidence, lag = self.structure, self.evidence, self.structure.longest_lag
        assert evidence.history is not None
        families = [family for family in structure.families.values() if family.node.kind != "input"]
        unknown = [
            message_in.variables[0].name
            for message_in in messages_in
            if isinstance(message_in, GaussianMessage) and message_in.message.flat.any()
        ]
        unknown += [
            f.name for f in families if f.initial in ("given", "diffuse") and evidence.first_rows(f) is not None
        ]
        if unknown:
            raise DataError(f"The data leave {unknown[0]!r} undetermined, so no path can be drawn. Give more rows.")
        variants = {family.name: self._set(family, None) for family in structure.families.values()}
        before = (self.rows[evidence.starts[:-1], None] + np.arange(-lag, 0)).ravel()
        for name, column in evidence.history.recent.items() if lag else ():
            self.entries[before, self.spans[name]] = column.values.reshape(len(before), -1)
        which = np.arange(evidence.sequences) % sequences
        for message_in in sorted(messages_in, key=lambda message_in: isinstance(message_in, GaussianMessage)):
            if isinstance(message_in, DiscreteMessage):
                self._draw_states(message_in.variables, np.exp(message_in.log_table)[which % len(message_in.log_table)])
            else:
                given = np.zeros(len(which), np.int64)
                for ref, size in zip(message_in.given, structure.sizes(message_in.given), strict=True):
                    given = given * size + self._before(ref)
                self._draw_values(message_in, given * sequences + which)
        self._simulate(
            [family for family in families if not family.node.per_sequence], np.arange(evidence.rows), variants
        )
        return {name: self._column(name) for name in structure.nodes}

    def _before(self, ref: Ref) -> Ints:
        row = self.rows[self.evidence.starts[:-1]] - (not self.structure.nodes[ref.name].per_sequence) - ref.lag
        return self.entries[row, self.spans[ref.name].start].astype(np.int64)

    def _column(self, name: str) -> Column:
        values = self.entries[self.rows, self.spans[name]]
        return Column(values[:, 0].astype(np.int64) if self.structure.nodes[name].discrete else values, None)

    def _set(self, family: Family, first_values: Array | None) -> Ints:
        """Write what is set, and return each row's first variant as the kernel takes it."""
        evidence, column, span = self.evidence, self.evidence.column(Ref(family.name)), self.spans[family.name]
        if family.node.per_sequence:
            column = column.take(evidence.starts[evidence.sequence_of + 1] - 1)
        is_set = ~column.mask().reshape(evidence.rows, -1).all(1)
        if (is_set & column.incomplete).any():
            raise DataError(f"`inputs` sets only some entries of {family.name!r} in a row. Set all of them or none.")
        self.entries[self.rows, span] = column.values.reshape(evidence.rows, -1)
        is_first = (evidence.position < family.longest_lag) & (family.initial != "stationary") & ~is_set
        if family.computes:  # it is not needed in its child's first rows
            is_set = evidence.position < self.structure.families[family.computes.child].longest_lag
        if first_values is not None:
            self.entries[self.rows[is_first], span] = first_values[evidence.position[is_first]]
            is_set = is_set | is_first
        return np.where(is_set, simulation.GIVEN, is_first * self.structure.configurations(family.selectors))

    def _draw_pasts(self, evidence: Evidence) -> None:
        structure, cases = self.structure, first_cases(evidence, ())
        for past in pasts_among(structure, frozenset(structure.nodes), DiscretePast):
            self._draw_states(past.variables, past.distribution(self.values)[cases.configuration(past.given)])
        for normal in pasts_among(structure, frozenset(structure.nodes), GaussianPast):
            self._draw_values(normal.message_in(self.values), cases.configuration(normal.given))

    def _draw_states(self, variables: Sequence[Ref], probabilities: Array) -> None:
        """Of the rows before each sequence, from their joint probabilities."""
        cumulative, last = probabilities.cumsum(1), self.rows[self.evidence.starts[:-1]] - 1
        joint = (cumulative <= self.random.random((len(last), 1)) * cumulative[:, -1:]).sum(1)
        for ref, state in zip(variables, np.unravel_index(joint, self.structure.sizes(variables)), strict=True):
            if self.structure.nodes[ref.name].per_sequence:
                self.entries[self.rows, self.spans[ref.name].start] = state[self.evidence.sequence_of]
            else:
                self.entries[last - ref.lag, self.spans[ref.name].start] = state

    def _draw_values(self, message_in: GaussianMessage, which: Ints) -> None:
        message, last = message_in.message, self.rows[self.evidence.starts[:-1]] - 1
        shocks = self.random.standard_normal((len(which), message.mean.shape[1]))
        drawn = message.mean[which] + apply(transposed(message.factor), which, shocks)
        for ref, span in zip(
            message_in.variables, consecutive(self.structure.sizes(message_in.variables)), strict=True
        ):
            if self.structure.nodes[ref.name].per_sequence:
                self.entries[self.rows, self.spans[ref.name]] = drawn[self.evidence.sequence_of, span]
            else:
                self.entries[last - ref.lag, self.spans[ref.name]] = drawn[:, span]

    def _simulate(self, families: list[Family], rows: Ints, variants: Mapping[str, Ints]) -> None:
        """The kernel draws each run of nodes between two that need Python. With feedback it must go by row."""
        structure, batches = self.structure, [rows]
        if in_python := [family.name for family in families if _in_python(family)]:
            loops = nx.condensation(structure.digraph)
            loop_of, place = loops.graph["mapping"], {loop: n for n, loop in enumerate(nx.topological_sort(loops))}
            families = sorted(families, key=lambda family: place[loop_of[family.name]])
            if any(len(loops.nodes[loop_of[n]]["members"]) > 1 or structure.digraph.has_edge(n, n) for n in in_python):
                batches = [rows[members] for members in group_codes(self.evidence.position[rows]).members()]
        stages: list[Callable[[Ints], None]] = []
        for needs_python, run in groupby(families, _in_python):
            if not needs_python:
                stages.append(self._stage(list(run), variants))
                continue
            for family in run:
                stages += [] if family.node.is_function else [self._stage([family], variants)]
                stages.append(partial(self._finish, family, variants[family.name]))
        for batch in batches:
            for stage in stages:
                stage(batch)

    def _finish(self, family: Family, variants: Ints, rows: Ints) -> None:
        """Draw from a distribution, wrap angles, or apply a function."""
        at, node = self.rows[rows[variants[rows] != simulation.GIVEN]], family.node
        if len(at) and (law := node.distribution):
            links = np.hsplit(
                self.entries[at, self._links_at : self._links_at + law.link_count * node.dim], law.link_count
            )
            self.entries[at, self.spans[node.name]] = drawn_from(law, node.name, links, self.random)
        elif len(at) and node.angles:
            entries = at[:, None], self.spans[node.name].start + np.array(node.angles)
            self.entries[entries] = wrapped(self.entries[entries])
        elif len(at):
            self.entries[at, self.spans[node.name]] = result_of(
                family, lambda ref: self.entries[at - ref.lag, self.spans[ref.name]], self.values
            )

    def _stage(self, families: list[Family], variants: Mapping[str, Ints]) -> Callable[[Ints], None]:
        nodes, parameters, used = [], [], 0
        reads: list[tuple[int, ...]] = []
        for family in families:
            predictor, (kind, coefficients, noise) = Predictor(self.structure, family), self._parameters(family)
            column = self._links_at if kind == simulation.LINKS else self.spans[family.name].start
            place = (kind, column, *coefficients.shape[1:], used, used + coefficients.size, noise.shape[1])
            nodes.append((*place, len(reads), len(reads) + len(family.reads)))
            reads += [self._read(predictor, ref) for ref in family.reads]
            parameters += [coefficients.ravel(), noise.ravel()]
            used += coefficients.size + noise.size
        table = np.array(nodes)
        read_table = np.array(reads, np.int64).reshape(-1, 7)
        joined = np.concatenate(parameters)
        first = np.column_stack([variants[family.name] for family in families])

        def stage(rows: Ints) -> None:
            failed = simulation.simulate(
                self.rows[rows], table, read_table, first[rows], joined, self.random, self.entries
            )
            if failed >= 0:
                raise GraphError(
                    f"The draws of {families[failed].node.owner!r} overflow: its dynamics are explosive, or its "
                    "weights or parameters too large. Draw fewer rows, or use smaller values."
                )

        return stage

    def _parameters(self, family: Family) -> tuple[int, Array, Array]:
        """Its kind, coefficients and noise, as the kernel takes them. Further links follow as further entries."""
        if not (family.node.discrete or family.node.distribution):
            variants = Regression(self.structure, family).variants(self.values)
            noise = np.sqrt(variants.noise)[:, None] if variants.noise.ndim == 2 else covariance_factors(variants.noise)
            return simulation.GAUSSIAN, variants.coefficients, noise
        predictor, columns, links = Predictor(self.structure, family), self._columns(family), []
        coefficients = predictor.coefficients(self.values)
        parents = {span.start: family.weights[number] for number, span in predictor.weighted_links.items()}
        for span in predictor.links:
            links.append(np.zeros((*coefficients.shape[:2], 1 + sum(self.structure.sizes(columns)))))
            links[-1][:, :, np.r_[(0, *(columns[parent] for parent in parents.get(span.start, ())))]] = coefficients[
                :, :, span
            ]
        compiled = family.node.distribution.compiled_draw if family.node.distribution else None
        kind = (
            simulation.DISCRETE
            if family.node.discrete
            else simulation.LINKS
            if compiled is None
            else simulation.COMPILED + compiled
        )
        stacked = np.minimum(np.hstack(links), np.finfo(float).max)  # the link of a certainty is no overflow
        return kind, stacked, np.zeros((0, 0, 0))

    def _columns(self, family: Family) -> dict[Ref, slice]:
        parents = list(dict.fromkeys(family.weighted))
        return dict(zip(parents, consecutive([1, *self.structure.sizes(parents)])[1:], strict=True))

    def _read(self, predictor: Predictor, ref: Ref) -> tuple[int, ...]:
        node, sizes = self.structure.nodes[ref.name], self.structure.sizes
        usual, first = (
            row_major(equation.switches, dict(zip(equation.switches, sizes(equation.switches), strict=True))).get(
                ref, 0
            )
            for equation in (predictor.equations[0], predictor.equations[-1])
        )
        place = self._columns(predictor.family).get(ref, slice(0, 0)).start
        return self.spans[ref.name].start, ref.lag, node.dim, node.discrete, place, usual, first


def _in_python(family: Family) -> bool:
    distribution = family.node.distribution
    return (
        family.node.is_function
        or bool(family.node.angles)
        or (distribution is not None and distribution.compiled_draw is None)
    )


def drawn_from(law: Distribution, name: str, links: list[Array], random: np.random.Generator) -> Array:
    with blamed(law, name, "sample"):
        parameters = law.from_links(links)
        overflows = not all(np.isfinite(value).all() for value in parameters.values())
        drawn = links[0] if overflows else np.asarray(law.sample(random, **parameters), float).reshape(links[0].shape)
    if overflows or not np.isfinite(drawn).all():
        raise GraphError(f"The draws of {name!r} overflow: its dynamics are explosive, or its parameters too large.")
    return drawn
