"""k-means for a start, with swaps that lead out of its usual trap: two centres in one cluster, and one between two."""

from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array, Ints, divided, group_codes
from gmengine.host.silence import silenced

_ITERATIONS, _AFTER_A_SWAP, _POWER_STEPS = 20, 4, 5
FEWEST_TO_SWAP = 5  # centres; with fewer, restarts do as well


@dataclass(frozen=True)
class Swap:
    kept: int  # takes the points of `freed`
    freed: int
    split: int
    moved: Ints  # the points of `split` that go to `freed`
    gain: float  # of the split, in the squared error, before any centre moves
    cost: float  # of the merger

    def applied(self, labels: Ints) -> Ints:
        labels = np.where(labels == self.freed, self.kept, labels)
        labels[self.moved] = self.freed
        return labels


def kmeans(points: Array, count: int, random: np.random.Generator) -> Array:
    """The centres."""
    from scipy.cluster.vq import kmeans2

    with silenced():  # an empty cluster is harmless in a start
        if count < FEWEST_TO_SWAP:
            return np.asarray(kmeans2(points, count, iter=_ITERATIONS, minit="++", seed=random)[0])
        centres, labels = kmeans2(points, _spread_out(points, count, random), iter=2 * _AFTER_A_SWAP, minit="matrix")
        for _ in range(count):
            if not (found := best_swaps(points, labels, count, 1)) or found[0].gain <= found[0].cost:
                break
            means = _means(points, found[0].applied(labels), count)[1]
            centres, labels = kmeans2(points, means, iter=_AFTER_A_SWAP, minit="matrix")
    return np.asarray(centres)


def _spread_out(points: Array, count: int, random: np.random.Generator) -> Array:
    """Greedy k-means++: each centre is the best of a few points, drawn by their squared distance from the others."""
    points = points - (mean := points.mean(0))
    squares, chosen = np.einsum("ij,ij->i", points, points), [random.integers(len(points))]
    nearest = np.maximum(squares - 2 * points @ points[chosen[0]] + squares[chosen[0]], 0.0)
    while len(chosen) < count:
        tried = np.searchsorted(np.cumsum(nearest)[:-1], random.random(2 + int(np.log(count))) * nearest.sum())
        distances = np.clip(squares - 2 * points[tried] @ points.T + squares[tried, None], 0.0, nearest)
        best = distances.sum(1).argmin()
        chosen, nearest = [*chosen, tried[best]], distances[best]
    return np.asarray(points[chosen] + mean)


def _means(points: Array, labels: Ints, count: int) -> tuple[Array, Array]:
    sizes = np.bincount(labels, minlength=count).astype(float)
    return sizes, divided(np.column_stack([np.bincount(labels, column, count) for column in points.T]), sizes[:, None])


def best_swaps(points: Array, labels: Ints, count: int, wanted: int) -> list[Swap]:
    """For the clusters that gain most from a split, each with the merger of two others that costs least (Ward)."""
    sizes, means = _means(points, labels, count)
    groups, squares = group_codes(labels), (means**2).sum(1)
    members = dict(zip(labels[groups.example].tolist(), groups.members(), strict=True))
    splits = {state: _split(points[rows] - means[state]) for state, rows in members.items()}
    costs = divided(np.outer(sizes, sizes), sizes[:, None] + sizes) * (squares[:, None] + squares - 2 * means @ means.T)
    swaps = []
    for state in sorted(splits, key=lambda state: -splits[state][0])[: wanted if count > 2 else 0]:
        others = np.where(np.tri(count, dtype=bool), np.inf, costs)
        others[state] = others[:, state] = np.inf
        freed, kept = sorted(map(int, np.unravel_index(others.argmin(), others.shape)), key=sizes.__getitem__)
        gain, is_moved = splits[state]
        swaps.append(Swap(kept, freed, state, np.arange(len(labels))[members[state]][is_moved], gain, others.min()))
    return swaps


def _split(centred: Array) -> tuple[float, Ints]:
    """The best cut across about the widest direction: what it gains, and the points on one side."""
    if len(centred) < 2:
        return 0.0, np.zeros(0, np.int64)
    along = centred @ centred[np.einsum("ij,ij->i", centred, centred).argmax()]
    for _ in range(_POWER_STEPS):
        direction = along @ centred
        along = centred @ (direction / (np.linalg.norm(direction) or 1.0))
    order, below = np.argsort(along), np.arange(1, len(along))
    gains = np.cumsum(along[order])[:-1] ** 2 * len(along) / (below * below[::-1])
    return float(gains.max()), order[: gains.argmax() + 1]
