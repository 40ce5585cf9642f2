"""A first guess at every hidden value: k-means for discrete nodes and principal components for Gaussian ones.

Nodes are guessed from the data upwards, each from what the parents guessed so far leave unexplained in its children.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Column, Evidence
from gmengine.graph.links import Link
from gmengine.graph.nodes import Ref
from gmengine.graph.params import as_variances
from gmengine.graph.structure import Family, edge_key
from gmengine.graph.symmetry import outgoing
from gmengine.learning.moves import Move
from gmengine.learning.neighbourhoods import cluster_count, has_neighbourhoods, placed
from gmengine.learning.scales import Scale, scale_of
from gmengine.learning.subspace import hankel_states
from gmengine.learning.unmix import independent_scores
from gmengine.nonlinear.lowering import independent_entries
from gmengine.nonlinear.sources import Source

_CLUSTERED_ROWS = 4000
_CLUSTERED_COLUMNS = 50
_WINDOW = 5
_REACHES = (2, 8, 1, 30, 4, 1, 15, 2)  # rows on each side that a guess is averaged over, by attempt


@dataclass(frozen=True)
class Hints:
    attempt: int  # varies what the guesses are drawn from, so that restarts differ by more than chance
    values: Mapping[str, Array] = field(default_factory=dict)  # probabilities or means, from another fit
    move: Move | None = None


class Guesser:
    def __init__(
        self, evidence: Evidence, scales: Mapping[str, Scale], random: np.random.Generator, hints: Hints
    ) -> None:
        self.structure, self.random, self.hints, self.style = evidence.structure, random, hints, hints.attempt % 4
        self.links: dict[str, tuple[Link, ...]] = {}  # of the nonlinear roots, with their tails chosen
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

    def complete(self) -> Evidence:
        """The evidence with no gap left in any node."""
        structure = self.structure
        layers = nx.bfs_layers(structure.digraph.reverse(copy=False), sorted(self.known or self.given.seen))
        depth = {name: number for number, layer in enumerate(layers) for name in layer}
        gappy = [name for name in structure.nodes if self.filled.column(Ref(name)).gaps is not None]
        for name in sorted(gappy, key=lambda name: (depth.get(name, len(depth)), not structure.nodes[name].discrete)):
            family = structure.families[name]
            if family.node.discrete:
                column = Column(self._states(family), None)
            else:
                column = Column(self._as_sources(family, self._scores(family)), None)
                self.scales[name] = scale_of(column, self.given.weights, structure.temporal)
            self.filled = self.filled.with_columns({name: column})
            self.known.add(name)
        return self.filled

    def _children(self, name: str) -> list[tuple[Family, Ref]]:
        children = (self.structure.families[child] for child in self.structure.digraph[name] if child in self.known)
        return [(c, min(ref for ref in c.reads if ref.name == name)) for c in children if c.name != name]

    def _standardised(self, ref: Ref) -> Array:
        node, column = self.structure.nodes[ref.name], self.filled.column(ref)
        if not node.discrete:
            return (column.values - self.scales[ref.name].mean) / self.scales[ref.name].spread
        one_hot = (column.values[:, None] == np.arange(node.dim)) * ~column.incomplete[:, None]
        return 2 * (one_hot - self.weights @ one_hot / self.weights.sum())

    def _ahead(self, features: Array, lag: int) -> Array:
        """Each row's features `lag` rows later, or those of the nearest row of its sequence."""
        if not lag:
            return features
        first, last = self.given.starts[self.given.sequence_of], self.given.starts[self.given.sequence_of + 1] - 1
        return features[np.clip(np.arange(len(features)) + lag, first, last)]

    def _smoothed(self, values: Array, reach: int) -> Array:
        """Averaged over the rows within `reach` of each, in its sequence."""
        rows, sums = np.arange(len(values)), np.vstack([np.zeros(values.shape[1]), np.cumsum(values - values[0], 0)])
        first = np.maximum(rows - reach, self.given.starts[self.given.sequence_of])
        stop = np.minimum(rows + reach + 1, self.given.starts[self.given.sequence_of + 1])
        return values[0] + (sums[stop] - sums[first]) / (stop - first)[:, None]

    def _as_sources(self, family: Family, scores: Array) -> Array:
        """For a nonlinear root, the turn of the scores that makes them independent."""
        source, node = self.structure.source, family.node
        moments = independent_entries(source, node.name) if source and node.links and not node.applies_g else None
        if moments is None or any(slot.start is not None for slot in outgoing(self.structure, node.name)):
            return scores
        each = [Source(node.name, link, *own) for link, own in zip(node.links, moments, strict=True)]
        if not all(own.is_invertible for own in each) or len(scores) <= node.dim:
            return scores
        scores, sources = independent_scores(scores, self.weights, each)
        self.links[node.name] = tuple(own.link for own in sources.each)
        return scores

    def _features(self, name: str) -> Array:
        blocks = [np.zeros((self.given.rows, 0))]
        for child, ref in self._children(name):
            residuals = self._standardised(Ref(child.name))
            reads = (other for other in child.reads if not self.structure.nodes[other.name].is_picker)
            others = [self._standardised(other) for other in reads if other.name in self.known]
            if others:
                design, root = np.hstack(others), np.sqrt(self.weights)[:, None]
                residuals = residuals - design @ np.linalg.lstsq(design * root, residuals * root, rcond=1e-8)[0]
            blocks.append(self._ahead(residuals, ref.lag))
        return np.hstack(blocks)

    def _components(self, features: Array, count: int) -> Array:
        """The scores of the leading principal components, each with unit variance; noise where they run out."""
        scaled = features * np.sqrt(self.weights / self.weights.sum())[:, None]
        wide = scaled.shape[1] > len(scaled)
        strengths, directions = np.linalg.eigh(scaled @ scaled.T if wide else scaled.T @ scaled)
        keep = np.flatnonzero(strengths > 1e-10 * strengths.max(initial=1e-100))[::-1][:count]
        axes = scaled.T @ directions[:, keep] / np.sqrt(strengths[keep]) if wide else directions[:, keep]
        axes *= np.where(axes.sum(0) < 0, -1.0, 1.0)
        scores = features @ (axes / np.sqrt(strengths[keep]))
        return np.hstack([scores, self.random.standard_normal((len(features), count - len(keep)))])

    def _scores(self, family: Family) -> Array:
        structure, node = self.structure, family.node
        if node.kind == "poisson":
            return np.ones((self.given.rows, node.dim))
        inverted = self._through_known_weights(family)
        if inverted is not None:  # copying the data would leave the children no noise, and their other parents nothing
            return (
                self._smoothed(inverted, _REACHES[self.hints.attempt % len(_REACHES)])
                if family.longest_lag
                else inverted
            )
        scores = self.hints.values.get(node.name)
        if scores is not None and self.hints.move:
            return scores
        scores = (
            self._fresh_scores(family) if scores is None else scores + 0.1 * self.random.standard_normal(scores.shape)
        )
        noise, bias = (structure.slots[family.key(part)] for part in ("noise", "bias"))
        if noise.start is not None:
            variances = as_variances(noise.start, noise.form, node.dim).reshape(-1, node.dim).mean(0)
            scores *= np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))
        return scores if bias.start is None else scores + bias.start.reshape(-1, node.dim).mean(0)

    def _fresh_scores(self, family: Family) -> Array:
        dim, attempt, features = family.node.dim, self.hints.attempt, self._features(family.name)
        if family.longest_lag and attempt == 1 and features.shape[1]:
            outputs = self._components(features, min(features.shape[1], 2 * dim + 2))
            if (states := hankel_states(outputs, dim, self._ahead)) is not None:
                return states
        if attempt >= (3 if family.longest_lag else 1):
            features = features * self.random.exponential(size=features.shape[1]) ** 2
        if family.longest_lag and attempt >= 3:
            features = self._smoothed(features, _REACHES[attempt % len(_REACHES)] - 1)
        if family.longest_lag and 0 < features.shape[1] < dim:  # a state shows itself over several rows
            features = np.hstack([self._ahead(features, lag) for lag in range(dim + 1)])
        return self._components(features, dim)

    def _through_known_weights(self, family: Family) -> Array | None:
        """Least squares, where the user's weights already fix what the node means."""
        maps, targets = [], []
        for child, ref in self._children(family.name):
            weight = self.structure.slots[edge_key(ref, child.node.owner)]
            if weight.start is None or not weight.start.any() or child.node.discrete:
                continue
            column, counts = self.filled.seen[child.name], child.node.kind == "poisson"
            column = Column(np.log(column.values + 0.5), None) if counts else column
            scale = scale_of(column, None, False) if counts else self.scales[child.name]
            offset = self.structure.slots[child.key("rate" if counts else "bias")].start
            centre = scale.mean if offset is None else offset.reshape(-1, child.node.dim).mean(0)
            centre = np.log(np.maximum(centre, 1e-10)) if counts and offset is not None else centre
            for other, key in zip(child.weighted, child.weight_keys, strict=True) if not counts else ():
                if (
                    other.name in self.known
                    and (start := self.structure.slots[key].start) is not None
                    and not self.structure.nodes[other.name].discrete
                ):
                    explained = self.filled.column(other).values @ start.reshape(-1, *start.shape[-2:])[0].T
                    centre = centre + explained - (explained.mean(0) if offset is None else 0.0)
            variants = weight.start.reshape(-1, *weight.tail)
            by_row = weight.key in self.structure.row_keys  # where the first may well be zero, or tiny
            maps.append(variants[np.abs(variants).sum((1, 2)).argmax() if by_row else 0] / scale.spread[:, None])
            targets.append(self._ahead((column.values - centre) / scale.spread, ref.lag))
        if not maps:
            return None
        scores = np.hstack(targets) @ np.linalg.pinv(np.vstack(maps)).T
        unseen = ~np.vstack(maps).any(0)
        size = scale_of(Column(scores[:, ~unseen], None), self.given.weights, self.structure.temporal).step.mean()
        scores[:, unseen] = 0.3 * size * self.random.standard_normal((len(scores), unseen.sum()))
        return scores

    def _states(self, family: Family) -> Ints:
        node, labels, evidence = family.node, self.given.column(Ref(family.name)), self.given
        if node.name in self.hints.values:
            return np.where(labels.incomplete, self._hinted_states(node.name), labels.values)
        if (nearest := self._nearest_started_means(node.name)) is not None:
            return np.where(labels.incomplete, nearest, labels.values)
        if self.style in (0, 3) and self._only_moves_forward(family):
            edges = np.cumsum(self.random.dirichlet(np.full(node.dim, 3.0 if self.hints.attempt else 1e6)))[:-1]
            return np.where(
                labels.incomplete,
                np.searchsorted(edges, (evidence.position + 0.5) / evidence.lengths[evidence.sequence_of]),
                labels.values,
            )
        features = self._features(node.name)
        if features.shape[1] > _CLUSTERED_COLUMNS:
            features = self._components(features, max(node.dim, 4))
        if self.style != 2 and (neighbouring := self._by_neighbourhood(family, features)) is not None:
            return neighbouring
        if self.style == 1 and family.longest_lag:
            features = np.mean([self._ahead(features, lag) for lag in range(_WINDOW)], axis=0)
        elif self.style == 1:
            features = features * self.random.exponential(size=features.shape[1])
        if not self._moves_a_mean(node.name):
            features = np.sqrt(np.abs(features))
        elif self.style == 2:
            features = np.hstack([features, 2 * np.abs(features)])
        if node.per_sequence:
            features = np.hstack([features, features**2, features * self._ahead(features, 1)])
            features = np.add.reduceat(features, evidence.starts[:-1]) / evidence.lengths[:, None]
            return self._clusters(features, node.dim, labels.take(evidence.starts[1:] - 1))[evidence.sequence_of]
        return self._clusters(features, node.dim, labels)

    def _hinted_states(self, name: str) -> Ints:
        """A draw from the probabilities, and then any move."""
        probabilities, move = self.hints.values[name].copy(), self.hints.move
        if move and move.node == name:
            probabilities[:, move.kept] += probabilities[:, move.freed]
            probabilities[:, move.freed] = 0.0
        states = (probabilities.cumsum(1) < self.random.random((len(probabilities), 1)) * (1 - 1e-9)).sum(1)
        if move and move.node == name and len(rows := np.flatnonzero(states == move.split)) > 3:
            features = self._features(name)[rows]
            features = (features - features.mean(0)) * self.random.exponential(size=features.shape[1])
            features = np.abs(features) if self.style == 3 else features
            halves = self._clusters(features, 2, Column(np.zeros(len(rows), np.int64), np.ones(len(rows), bool)))
            states[rows[halves == 1]] = move.freed
        return states.astype(np.int64)

    def _nearest_started_means(self, name: str) -> Ints | None:
        """Where the user's means or rates already fix what the states are."""
        distances = []
        for child, ref in self._children(name):
            slot = self.structure.slots.get(child.key("rate" if child.node.kind == "poisson" else "bias"))
            if (
                slot
                and slot.start is not None
                and slot.axes == (ref,)
                and not child.parents
                and np.ptp(slot.start, 0).any()
            ):
                scale = self.scales[child.name]
                means, rows = (slot.start - scale.mean) / scale.spread, self._standardised(Ref(child.name))
                distances.append(self._ahead((means**2).sum(1) - 2 * rows @ means.T, ref.lag))
        return np.sum(distances, axis=0).argmin(1) if distances else None

    def _only_moves_forward(self, family: Family) -> bool:
        """Whether its table lets no state follow a later one, so that states are stretches of each sequence."""
        start = self.structure.slots[family.key("table")].start
        return family.tabled == (Ref(family.name, 1),) and start is not None and not np.tril(start, -1).any()

    def _by_neighbourhood(self, family: Family, features: Array) -> Ints | None:
        table, labels = self.structure.slots[family.key("table")].start, self.given.column(Ref(family.name))
        if family.tabled != (Ref(family.name, 1),) or table is None or not labels.incomplete.all():
            return None
        if not (has_neighbourhoods(table) and (count := cluster_count(len(table), len(features)))):
            return None
        return placed(table, self._clusters(features, count, labels), self._ahead, self.random)

    def _moves_a_mean(self, name: str) -> bool:
        slots = self.structure.slots
        return any(
            ref in child.parents
            or any(ref in slots[key].axes for key in map(child.key, ("bias", "rate")) if key in slots)
            for child, ref in self._children(name)
        )

    def _clusters(self, features: Array, count: int, labels: Column) -> Ints:
        from scipy.cluster.vq import kmeans2, vq

        if not features.shape[1] or len(features) <= count:
            states = self.random.permutation(len(features)) % count
            return np.where(labels.incomplete, states, labels.values)
        features = features + 1e-3 * (features.std() or 1.0) * self.random.standard_normal(features.shape)  # parts ties
        sample = features[self.random.permutation(len(features))[: max(_CLUSTERED_ROWS, 10 * count)]]
        centres = sample[:count].copy()
        if self.style != 3:
            with warnings.catch_warnings(action="ignore"):  # an empty cluster is harmless in a start
                centres = kmeans2(sample, count, iter=20, minit="++", seed=self.random)[0]
        centres = centres[np.argsort(centres[:, 0])] if self.style == 0 else centres
        labelled = np.unique(labels.values[~labels.incomplete])
        if len(labelled):  # a labelled state takes the place of the centre nearest to its rows
            spare, centres = list(centres), centres.copy()
            for state in labelled:
                centres[state] = features[(labels.values == state) & ~labels.incomplete].mean(0)
                spare.pop(int(np.argmin(((np.array(spare) - centres[state]) ** 2).sum(1))))
            centres[np.setdiff1d(np.arange(count), labelled)] = np.reshape(spare, (-1, features.shape[1]))
        return np.where(labels.incomplete, vq(features, centres)[0], labels.values).astype(np.int64)
