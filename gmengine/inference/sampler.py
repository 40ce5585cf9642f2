"""Draws of every node, around the values that are set."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import groupby

import networkx as nx
import numpy as np

from gmengine.arrays import Array, Ints, consecutive, group_codes, log, transposed
from gmengine.data.evidence import Column, Evidence
from gmengine.errors import DataError, GraphError
from gmengine.families.predictor import Predictor
from gmengine.families.regression import Regression
from gmengine.graph.links import apply_links
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.boundary import DiscretePiece, GaussianPiece, Piece, first_cases
from gmengine.inference.stationary import DiscretePast, GaussianPast, pasts_among
from gmengine.kernels import simulate as simulation
from gmengine.kernels.batched import apply
from gmengine.potentials.gaussian_chain import covariance_factors
from gmengine.potentials.program import row_major

_KINDS = {"gaussian": simulation.GAUSSIAN, "poisson": simulation.POISSON, "discrete": simulation.DISCRETE}


class Sampler:
    """Works on padded rows: each sequence has `longest_lag` more in front, for the past that stationary nodes read."""

    def __init__(self, values: Values, evidence: Evidence, random: np.random.Generator) -> None:
        self.values, self.evidence, self.random = values, evidence, random
        self.structure = structure = evidence.structure
        self.rows = np.arange(evidence.rows) + (evidence.sequence_of + 1) * structure.longest_lag
        widths = [node.width for node in structure.nodes.values()]
        self.spans = dict(zip(structure.nodes, consecutive(widths), strict=True))
        self.entries = np.zeros((self.rows[-1] + 1, sum(widths)))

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

    def continue_from(self, pieces: Sequence[Piece], sequences: int) -> dict[str, Column]:
        """The evidence has a history, and repeats the `sequences` that these messages were left by."""
        structure, evidence, lag = self.structure, self.evidence, self.structure.longest_lag
        assert evidence.history is not None
        families = [family for family in structure.families.values() if family.node.kind != "input"]
        unknown = [
            piece.variables[0].name for piece in pieces if isinstance(piece, GaussianPiece) and piece.message.flat.any()
        ]
        unknown += [f.name for f in families if f.opening in ("given", "diffuse") and evidence.opening(f) is not None]
        if unknown:
            raise DataError(f"The data leave {unknown[0]!r} undetermined, so no path can be drawn. Give more rows.")
        variants = {family.name: self._set(family, None) for family in structure.families.values()}
        before = (self.rows[evidence.starts[:-1], None] + np.arange(-lag, 0)).ravel()
        for name, column in evidence.history.recent.items() if lag else ():
            self.entries[before, self.spans[name]] = column.values.reshape(len(before), -1)
        which = np.arange(evidence.sequences) % sequences
        for piece in sorted(pieces, key=lambda piece: isinstance(piece, GaussianPiece)):
            if isinstance(piece, DiscretePiece):
                self._draw_states(piece.variables, np.exp(piece.log_table)[which % len(piece.log_table)])
            else:
                given = np.zeros(len(which), np.int64)
                for ref, size in zip(piece.given, structure.sizes(piece.given), strict=True):
                    given = given * size + self._before(ref)
                self._draw_values(piece, given * sequences + which)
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
        opening = (evidence.position < family.longest_lag) & (family.opening != "stationary") & ~is_set
        if first_values is not None:
            self.entries[self.rows[opening], span] = first_values[evidence.position[opening]]
            is_set = is_set | opening
        return np.where(is_set, simulation.GIVEN, opening * self.structure.configurations(family.selectors))

    def _draw_pasts(self, evidence: Evidence) -> None:
        structure, cases = self.structure, first_cases(evidence, ())
        for past in pasts_among(structure, frozenset(structure.nodes), DiscretePast):
            self._draw_states(past.variables, past.distribution(self.values)[cases.configuration(past.given)])
        for normal in pasts_among(structure, frozenset(structure.nodes), GaussianPast):
            self._draw_values(normal.piece(self.values), cases.configuration(normal.given))

    def _draw_states(self, variables: Sequence[Ref], probabilities: Array) -> None:
        """Of the rows before each sequence, from their joint probabilities."""
        cumulative, last = probabilities.cumsum(1), self.rows[self.evidence.starts[:-1]] - 1
        joint = (cumulative <= self.random.random((len(last), 1)) * cumulative[:, -1:]).sum(1)
        for ref, state in zip(variables, np.unravel_index(joint, self.structure.sizes(variables)), strict=True):
            if self.structure.nodes[ref.name].per_sequence:
                self.entries[self.rows, self.spans[ref.name].start] = state[self.evidence.sequence_of]
            else:
                self.entries[last - ref.lag, self.spans[ref.name].start] = state

    def _draw_values(self, piece: GaussianPiece, which: Ints) -> None:
        message, last = piece.message, self.rows[self.evidence.starts[:-1]] - 1
        shocks = self.random.standard_normal((len(which), message.mean.shape[1]))
        drawn = message.mean[which] + apply(transposed(message.factor), which, shocks)
        for ref, span in zip(piece.variables, consecutive(self.structure.sizes(piece.variables)), strict=True):
            self.entries[last - ref.lag, self.spans[ref.name]] = drawn[:, span]

    def _simulate(self, families: list[Family], rows: Ints, variants: Mapping[str, Ints]) -> None:
        """The kernel draws each run of nodes between two functions g. Feedback through one forces it to go by row."""
        structure, batches = self.structure, [rows]
        if any(family.node.applies_g for family in families):
            loops = nx.condensation(structure.digraph)
            place = {loop: place for place, loop in enumerate(nx.topological_sort(loops))}
            families = sorted(families, key=lambda family: place[loops.graph["mapping"][family.name]])
            if any(
                f.node.applies_g and len(loops.nodes[loops.graph["mapping"][f.name]]["members"]) > 1 for f in families
            ):
                batches = [rows[members] for members in group_codes(self.evidence.position[rows]).members()]
        stages: list[Callable[[Ints], None]] = []
        for applies_g, run in groupby(families, lambda family: family.node.applies_g):
            own = list(run)
            stages += (
                [partial(self._apply_g, f, variants[f.name]) for f in own]
                if applies_g
                else [self._stage(own, variants)]
            )
        for batch in batches:
            for stage in stages:
                stage(batch)

    def _apply_g(self, family: Family, variants: Ints, rows: Ints) -> None:
        at, node = self.rows[rows[variants[rows] != simulation.GIVEN]], family.node
        if len(at):
            argument = self.entries[at, self.spans[family.parents[0].name]]
            self.entries[at, self.spans[node.name]] = apply_links(node.name, node.links, argument)

    def _stage(self, families: list[Family], variants: Mapping[str, Ints]) -> Callable[[Ints], None]:
        nodes, parameters, used = [], [], 0
        links: list[tuple[int, ...]] = []
        for family in families:
            predictor, (coefficients, noise) = Predictor(self.structure, family), self._parameters(family)
            place = (_KINDS[family.node.kind], self.spans[family.name].start, family.node.dim, predictor.width)
            own_links = (len(links), len(links) + len(family.reads))
            nodes.append((*place, used, used + coefficients.size, noise.shape[1], *own_links))
            links += [self._link(predictor, ref) for ref in family.reads]
            parameters += [coefficients.ravel(), noise.ravel()]
            used += coefficients.size + noise.size
        table, link_table, joined = (
            np.array(nodes),
            np.array(links, np.int64).reshape(-1, 7),
            np.concatenate(parameters),
        )
        first = np.column_stack([variants[family.name] for family in families])

        def stage(rows: Ints) -> None:
            failed = simulation.simulate(
                self.rows[rows], table, link_table, first[rows], joined, self.random, self.entries
            )
            if failed >= 0:
                raise GraphError(
                    f"The draws of {families[failed].node.owner!r} overflow: its dynamics are explosive, or its "
                    "weights or rate too large. Draw fewer rows, or use smaller values."
                )

        return stage

    def _parameters(self, family: Family) -> tuple[Array, Array]:
        if family.node.kind == "gaussian":
            variants = Regression(self.structure, family).variants(self.values)
            noise = variants.noise
            return variants.coefficients, np.sqrt(noise)[:, None] if noise.ndim == 2 else covariance_factors(noise)
        coefficients = Predictor(self.structure, family).coefficients(self.values)
        coefficients[:, :, 0] = log(coefficients[:, :, 0])
        return coefficients, np.zeros((0, 0, 0))

    def _link(self, predictor: Predictor, ref: Ref) -> tuple[int, ...]:
        node, sizes = self.structure.nodes[ref.name], self.structure.sizes
        usual, first = (
            row_major(own.switches, dict(zip(own.switches, sizes(own.switches), strict=True))).get(ref, 0)
            for own in (predictor.equations[0], predictor.equations[-1])
        )
        place = predictor.columns[ref].start if ref in predictor.columns else 0
        return self.spans[ref.name].start, ref.lag, node.dim, node.discrete, place, usual, first
