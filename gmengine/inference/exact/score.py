"""A prepared pass for small linear-Gaussian graphs: the log-likelihood and its gradient from one kernel call.

All that depends on the structure and the gaps is laid out once. It has fewer safeguards of precision than the engine,
so it serves only to climb, and the engine confirms where it ends.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints, as_diagonals, consecutive
from gmengine.data.evidence import Evidence
from gmengine.families.cases import Cases
from gmengine.families.regression import Regression
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.stationary import GaussianPast, pasts_among
from gmengine.kernels.score import Program, score
from gmengine.optimise.objective import OutOfBounds
from gmengine.planning.cost import estimate
from gmengine.planning.plan import Plan

_CHEAP, _FOR_A_NODE = 4e6, 50  # multiply-adds: as long as the engine spends in Python; and those of any node in a row
_MOST_FLOATS = 20_000_000


class Layout:
    """Where each node's latest values lie in the state."""

    def __init__(self, plan: Plan, evidence: Evidence) -> None:
        self.plan, self.evidence, self.structure = plan, evidence.units(), plan.structure
        self.families = [family for family in plan.families if not family.node.is_picker]

    @cached_property
    def pasts(self) -> list[GaussianPast]:
        return pasts_among(self.structure, self.plan.nodes, GaussianPast) if self.structure.stationary_groups else []

    @cached_property
    def stationary(self) -> list[Family]:
        """Those that take part in the row before the first."""
        return [family for family in self.families if any(family.name in past.names for past in self.pasts)]

    def hidden_parents(self, family: Family) -> tuple[Ref, ...]:
        scope = family.parents if family in self.stationary else self.plan.scope(family.name)
        return tuple(ref for ref in family.parents if ref in scope)

    @cached_property
    def depths(self) -> dict[str, int]:
        """How many values each node keeps."""
        depths = {family.name: 1 for family in self.families}
        for ref in (ref for family in self.families for ref in self.hidden_parents(family)):
            depths[ref.name] = max(depths[ref.name], ref.lag + 1)
        return depths

    @cached_property
    def _spans(self) -> dict[str, slice]:
        sizes = [depth * self.structure.nodes[name].dim for name, depth in self.depths.items()]
        return dict(zip(self.depths, consecutive(sizes), strict=True))

    @property
    def size(self) -> int:
        return max(span.stop for span in self._spans.values())

    def places(self, ref: Ref, position: Ints) -> Ints:
        """`(rows, dim)`"""
        dim = self.structure.nodes[ref.name].dim
        first = self._spans[ref.name].start + (position - ref.lag) % self.depths[ref.name] * dim
        return np.asarray(first[:, None] + np.arange(dim))

    @property
    def is_linear_gaussian(self) -> bool:
        plan, seen = self.plan, self.evidence.seen
        if plan.computed or plan.nonlinear or self.evidence.history or not self.families:
            return False
        nodes = (family.node for family in self.families)
        if any(node.kind != "gaussian" or node.angles or (node.is_carried and node.name in seen) for node in nodes):
            return False
        return not any(past.given for past in self.pasts) and not any(f.switches for f in self.stationary)

    @property
    def is_worthwhile(self) -> bool:
        """Whether a pass costs little, or less than one of the engine."""
        evidence, size = self.evidence, self.size
        entries = sum(family.node.dim for family in self.families if family.name in evidence.seen)
        terms = [sum(self.structure.sizes(family.parents)) + 1 for family in self.families]
        products = sum(count * family.node.dim for count, family in zip(terms, self.families, strict=True))
        operations = size * (size * entries + products) + _FOR_A_NODE * len(terms)
        is_cheap = operations * evidence.rows < _CHEAP or 4 * operations < estimate(self.plan).operations
        return is_cheap and 2 * size * (entries + sum(terms)) * evidence.rows < _MOST_FLOATS


class Score:
    def __init__(self, layout: Layout, values: Values, spreads: Mapping[str, Array]) -> None:
        """Any noise beside a flat prior gives the same answer, and one of its node's spread keeps most digits."""
        self.layout, structure = layout, layout.structure
        names = {family.name for family in layout.families}
        slots = [slot for slot in structure.slots.values() if slot.node in names and slot.key in values]
        parts = [np.zeros(1), *(np.ravel(values[slot.key]) for slot in slots)]
        spans = consecutive([len(part) for part in parts])[1:]
        self._moving = [(slot, span) for slot, span in zip(slots, spans, strict=True) if slot.moves]
        # Every B and Q picks entries of the values, and a copy of those that holds their own numbers shows which.
        numbers = {
            slot.key: np.arange(span.start, span.stop, dtype=float).reshape(np.shape(values[slot.key]))
            for slot, span in zip(slots, spans, strict=True)
        }
        regressions, picks = [Regression(structure, family) for family in layout.families], []
        for regression in regressions:
            variants = regression.variants(numbers)
            noise = variants.noise if variants.noise.ndim == 3 else as_diagonals(variants.noise)
            if regression.flat_variant:
                parts.append(spreads[regression.family.name] ** 2)
                noise[regression.flat_variant] = np.diag(sum(map(len, parts[:-1])) + np.arange(len(parts[-1])))
            picks += [variants.coefficients.ravel(), noise.ravel()]
        self._entries, self._picks = np.concatenate(parts), np.concatenate(picks).astype(np.int64)
        self._program = _program(layout, regressions, [span.start for span in consecutive(list(map(len, picks)))])

    def __call__(self, values: Values) -> tuple[float, dict[str, Array]]:
        """The log-likelihood, and its gradient by the link of each value that moves."""
        entries, by_pick = self._entries.copy(), np.zeros(len(self._picks))
        for slot, span in self._moving:
            entries[span] = np.ravel(values[slot.key])
        if not math.isfinite(total := score(self._program, entries[self._picks], by_pick)):
            raise OutOfBounds
        by_entry, gradient = np.bincount(self._picks, by_pick, len(entries)), {}
        for slot, span in self._moving:
            is_logarithm = slot.form in ("diag", "spherical")
            gradient[slot.key] = (by_entry[span] * entries[span] if is_logarithm else by_entry[span]).reshape(
                slot.shape
            )
        return total, gradient


def _program(layout: Layout, regressions: list[Regression], offsets: list[int]) -> Program:
    """`offsets` say where each node's B, and then its Q, begin among the values."""
    evidence, cases = layout.evidence, Cases(layout.evidence, slice(None))
    rows, position = evidence.rows, np.append(evidence.position, -1)
    terms = consecutive([regression.width for regression in regressions])
    reads, known = np.full((rows + 1, terms[-1].stop), -1), np.zeros((rows + 1, terms[-1].stop))
    steps, flat = np.zeros((rows + 1, len(terms), 4), np.int64), np.zeros((rows, len(terms)), np.int64)
    is_kept, nodes, data = np.zeros(terms[-1].stop, bool), [], [np.zeros((rows, 0))]
    for number, (regression, span) in enumerate(zip(regressions, terms, strict=True)):
        family, dim = regression.family, regression.family.node.dim
        hidden, variant = layout.hidden_parents(family), np.append(regression.variant_of(cases), 0)
        for ref in hidden:
            reads[:, span][:, regression.columns[ref]] = layout.places(ref, position)
            is_kept[span][regression.columns[ref]] = layout.structure.slots[family.weights[0][ref]].moves
        others = tuple(ref for ref in family.parents if ref not in hidden)
        known[:rows, span.start + regression.indices(others, True)] = regression.regressors(cases, others)
        known[rows, span.start] = 1.0
        is_flat = variant[:rows] == regression.flat_variant
        is_skipped = np.append(is_flat & family.node.is_carried, family not in layout.stationary)
        steps[:, number, 0] = layout.places(Ref(family.name), position)[:, 0]
        steps[:, number, 1] = np.where(is_skipped, -1, offsets[2 * number] + variant * dim * regression.width)
        steps[:, number, 2] = offsets[2 * number + 1] + variant * dim * dim
        flat[:, number] = dim * (is_flat & ~is_skipped[:rows])
        column = evidence.seen.get(family.name)
        nodes.append((dim, span.start, span.stop, sum(part.shape[1] for part in data) if column else -1))
        data += [np.where(column.mask(), np.nan, column.values)] if column else []
    earlier = (np.cumsum(flat) - flat.ravel()).reshape(flat.shape)
    steps[:rows, :, 3] = (flat > 0) * (1 + earlier - earlier[evidence.starts[evidence.sequence_of], :1])
    past = [Ref(family.name, lag) for family in layout.stationary for lag in range(layout.depths[family.name] - 1)]
    return Program(
        nodes=np.array(nodes, np.int64),
        steps=steps,
        reads=reads,
        known=known,
        kept=np.where(is_kept, np.cumsum(is_kept) - 1, -1),
        data=np.pad(np.hstack(data), [(0, 1), (0, 0)], constant_values=np.nan),
        starts=np.array(evidence.starts, np.int64),
        unknowns=np.add.reduceat(flat.sum(1), evidence.starts[:-1]),
        weights=np.ones(evidence.sequences) if evidence.weights is None else evidence.weights[evidence.starts[:-1]],
        past=np.hstack([np.zeros((2, 0), np.int64), *(layout.places(ref, np.array([-2, -1])) for ref in past)]),
        places=layout.size,
    )
