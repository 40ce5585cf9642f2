"""What a guess at a hidden node goes on: the data, the guesses so far, and hints from the search."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Column, Evidence
from gmengine.data.scales import Scale, scale_of
from gmengine.families.outcome_rows import without_gaps
from gmengine.graph.links import Nonlinearity
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family
from gmengine.learning.starts.moves import Move

_MANY_COLUMNS = 100


@dataclass(frozen=True)
class Hints:
    attempt: int  # varies what the guesses are drawn from, so that restarts differ by more than chance
    values: Mapping[str, Array] = field(default_factory=dict)  # probabilities or means, from another fit
    move: Move | None = None


class Clues:
    def __init__(
        self, evidence: Evidence, scales: Mapping[str, Scale], random: np.random.Generator, hints: Hints
    ) -> None:
        self.structure, self.random, self.hints, self.style = evidence.structure, random, hints, hints.attempt % 4
        self.links: dict[str, tuple[Nonlinearity, ...]] = {}  # of the nonlinear roots, with their tails chosen
        self.given, self.scales = evidence, dict(scales)
        self.weights = np.ones(evidence.rows) if evidence.weights is None else evidence.weights
        complete = {
            name: Column(np.where(column.gaps, scales[name].mean, column.values), None)
            if column.gaps is not None
            else column
            for name, column in evidence.seen.items()
            if name in scales
        }
        self.filled = evidence.with_columns(complete)
        self.known = {
            n for n, column in self.filled.seen.items() if column.gaps is None or self.structure.nodes[n].observed
        }

    def children(self, name: str) -> list[tuple[Family, Ref]]:
        children = (self.structure.families[child] for child in self.structure.digraph[name] if child in self.known)
        return [(c, min(ref for ref in c.reads if ref.name == name)) for c in children if c.name != name]

    def standardised(self, ref: Ref) -> Array:
        node, column = self.structure.nodes[ref.name], self.filled.column(ref)
        if not node.discrete:
            return (column.values - self.scales[ref.name].mean) / self.scales[ref.name].spread
        one_hot = (column.values[:, None] == np.arange(node.dim)) * ~column.incomplete[:, None]
        return 2 * (one_hot - self.weights @ one_hot / self.weights.sum())

    def outputs(self, name: str) -> Array:
        """A child's values on a scale where distance means something: skew and tails are drawn in, and angles become
        points on a circle. Every other start takes counts as they are."""
        law, column = self.structure.nodes[name].distribution, self.given.column(Ref(name))
        if law is None or column.mask().all() or (law.domain.is_discrete and self.style % 2 == 0):
            return self.standardised(Ref(name))
        y, gaps = without_gaps(column), column.mask()
        if law.domain.is_circular:
            points, gaps = np.hstack([np.cos(y), np.sin(y)]), np.tile(gaps, 2)
            return np.where(gaps, 0.0, points - points.mean(0, where=~gaps | gaps.all(0)))
        with np.errstate(all="ignore"):
            x = law.domain.to_real(y)
        is_finite = np.isfinite(x) & ~gaps
        x = np.clip(np.nan_to_num(x), x.min(0, initial=0.0, where=is_finite), x.max(0, initial=0.0, where=is_finite))
        scale = scale_of(Column(x * ~gaps, column.gaps), self.given.weights, False)
        return np.where(gaps, 0.0, 2 * np.arcsinh((x - scale.mean) / scale.spread / 2))

    def ahead(self, features: Array, lag: int) -> Array:
        """Each row's features `lag` rows later, or those of the nearest row of its sequence."""
        if not lag:
            return features
        first, last = self.given.starts[self.given.sequence_of], self.given.starts[self.given.sequence_of + 1] - 1
        return features[np.clip(np.arange(len(features)) + lag, first, last)]

    def smoothed(self, values: Array, reach: int) -> Array:
        """Averaged over the rows within `reach` of each, in its sequence."""
        rows, sums = np.arange(len(values)), np.vstack([np.zeros(values.shape[1]), np.cumsum(values - values[0], 0)])
        first = np.maximum(rows - reach, self.given.starts[self.given.sequence_of])
        stop = np.minimum(rows + reach + 1, self.given.starts[self.given.sequence_of + 1])
        return values[0] + (sums[stop] - sums[first]) / (stop - first)[:, None]

    def unexplained(self, child: Family) -> Array:
        """Its `outputs`, less their regression on the parents that are known."""
        residuals = self.outputs(child.name)
        reads = (other for other in child.reads if not self.structure.nodes[other.name].is_picker)
        if not (others := [self.standardised(other) for other in reads if other.name in self.known]):
            return residuals
        design, root = np.hstack(others), np.sqrt(self.weights)[:, None]
        return residuals - design @ np.linalg.lstsq(design * root, residuals * root, rcond=1e-8)[0]

    def features(self, name: str) -> Array:
        blocks = (self.ahead(self.unexplained(child), ref.lag) for child, ref in self.children(name))
        return np.hstack([np.zeros((self.given.rows, 0)), *blocks])

    def components(self, features: Array, count: int) -> Array:
        """The scores of the leading principal components, each with unit variance; noise where they run out."""
        scaled = features * np.sqrt(self.weights / self.weights.sum())[:, None]
        wide = scaled.shape[1] > len(scaled)
        strengths, directions = _leading(scaled @ scaled.T if wide else scaled.T @ scaled, count)
        keep = np.flatnonzero(strengths > 1e-10 * strengths.max(initial=1e-100))[::-1][:count]
        axes = scaled.T @ directions[:, keep] / np.sqrt(strengths[keep]) if wide else directions[:, keep]
        axes *= np.where(axes.sum(0) < 0, -1.0, 1.0)
        scores = features @ (axes / np.sqrt(strengths[keep]))
        return np.hstack([scores, self.random.standard_normal((len(features), count - len(keep)))])


def _leading(products: Array, count: int) -> tuple[Array, Array]:
    """At least the largest `count` eigenvalues, rising, and their vectors."""
    from scipy.linalg import eigh

    if len(products) < max(_MANY_COLUMNS, 4 * count) or not count:
        return np.linalg.eigh(products)
    return tuple(eigh(products, subset_by_index=(len(products) - count, len(products) - 1), check_finite=False))
