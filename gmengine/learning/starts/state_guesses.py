"""A first guess at a discrete node: k-means, unless its started parameters say more."""

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Column
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family
from gmengine.learning.starts.clues import Clues
from gmengine.learning.starts.kmeans import kmeans
from gmengine.learning.starts.neighbourhoods import cluster_count, has_neighbourhoods, placed

_CLUSTERED_ROWS = 4000
_CLUSTERED_COLUMNS = 50
_WINDOW = 5


def guessed_states(clues: Clues, family: Family) -> Ints:
    node, labels, evidence = family.node, clues.given.column(Ref(family.name)), clues.given
    if node.name in clues.hints.values:
        return np.where(labels.incomplete, _hinted_states(clues, node.name), labels.values)
    if (nearest := _nearest_started_means(clues, node.name)) is not None:
        return np.where(labels.incomplete, nearest, labels.values)
    if clues.style in (0, 3) and _only_moves_forward(clues, family):
        edges = np.cumsum(clues.random.dirichlet(np.full(node.dim, 3.0 if clues.hints.attempt else 1e6)))[:-1]
        return np.where(
            labels.incomplete,
            np.searchsorted(edges, (evidence.position + 0.5) / evidence.lengths[evidence.sequence_of]),
            labels.values,
        )
    features = clues.features(node.name)
    if features.shape[1] > _CLUSTERED_COLUMNS:
        features = clues.components(features, max(node.dim, 4))
    if clues.style != 2 and (neighbouring := _by_neighbourhood(clues, family, features)) is not None:
        return neighbouring
    if clues.style == 1 and family.longest_lag:
        features = np.mean([clues.ahead(features, lag) for lag in range(_WINDOW)], axis=0)
    elif clues.style == 1:
        features = features * clues.random.exponential(size=features.shape[1])
    if not _moves_a_mean(clues, node.name):
        features = np.sqrt(np.abs(features))
    elif clues.style == 2:
        features = np.hstack([features, 2 * np.abs(features)])
    if node.per_sequence:
        features = np.hstack([features, features**2, features * clues.ahead(features, 1)])
        features = np.add.reduceat(features, evidence.starts[:-1]) / evidence.lengths[:, None]
        return _clusters(clues, features, node.dim, labels.take(evidence.starts[1:] - 1))[evidence.sequence_of]
    return _clusters(clues, features, node.dim, labels)


def _hinted_states(clues: Clues, name: str) -> Ints:
    """A draw from the probabilities, and then any move."""
    probabilities, move = clues.hints.values[name].copy(), clues.hints.move
    if move and move.node == name and move.swap:
        return move.swap.applied(probabilities.argmax(1))
    if move and move.node == name:
        probabilities[:, move.kept] += probabilities[:, move.freed]
        probabilities[:, move.freed] = 0.0
    states = (probabilities.cumsum(1) < clues.random.random((len(probabilities), 1)) * (1 - 1e-9)).sum(1)
    if move and move.node == name and len(rows := np.flatnonzero(states == move.split)) > 3:
        features = clues.features(name)[rows]
        features = (features - features.mean(0)) * clues.random.exponential(size=features.shape[1])
        features = np.abs(features) if clues.style == 3 else features
        halves = _clusters(clues, features, 2, Column(np.zeros(len(rows), np.int64), np.ones(len(rows), bool)))
        states[rows[halves == 1]] = move.freed
    return states.astype(np.int64)


def _nearest_started_means(clues: Clues, name: str) -> Ints | None:
    """Where the user's means already fix what the states are."""
    distances = []
    for child, ref in clues.children(name):
        slot = clues.structure.slots[child.intercept_keys[0]]
        if (
            _begins_with_its_mean(child)
            and slot.start is not None
            and slot.axes == (ref,)
            and not child.parents
            and np.ptp(slot.start, 0).any()
        ):
            scale = clues.scales[child.name]
            means, rows = (slot.start - scale.mean) / scale.spread, clues.standardised(Ref(child.name))
            distances.append(clues.ahead((means**2).sum(1) - 2 * rows @ means.T, ref.lag))
    return np.sum(distances, axis=0).argmin(1) if distances else None


def _begins_with_its_mean(family: Family) -> bool:
    law = family.node.distribution
    return (
        (law.support == "real" or law.mean_parameter == next(iter(law.parameters))) if law else not family.node.discrete
    )


def _only_moves_forward(clues: Clues, family: Family) -> bool:
    """Whether its table lets no state follow a later one, so that states are stretches of each sequence."""
    start = clues.structure.slots[family.key("table")].start
    return family.tabled == (Ref(family.name, 1),) and start is not None and not np.tril(start, -1).any()


def _by_neighbourhood(clues: Clues, family: Family, features: Array) -> Ints | None:
    table, labels = clues.structure.slots[family.key("table")].start, clues.given.column(Ref(family.name))
    if family.tabled != (Ref(family.name, 1),) or table is None or not labels.incomplete.all():
        return None
    if not (has_neighbourhoods(table) and (count := cluster_count(len(table), len(features)))):
        return None
    return placed(table, _clusters(clues, features, count, labels), clues.ahead, clues.random)


def _moves_a_mean(clues: Clues, name: str) -> bool:
    slots = clues.structure.slots
    return any(
        ref in child.parents or (not child.node.discrete and ref in slots[child.intercept_keys[0]].axes)
        for child, ref in clues.children(name)
    )


def _clusters(clues: Clues, features: Array, count: int, labels: Column) -> Ints:
    from scipy.cluster.vq import vq

    if not features.shape[1] or len(features) <= count:
        states = clues.random.permutation(len(features)) % count
        return np.where(labels.incomplete, states, labels.values)
    features = features + 1e-3 * (features.std() or 1.0) * clues.random.standard_normal(features.shape)  # parts ties
    sample = features[clues.random.permutation(len(features))[: max(_CLUSTERED_ROWS, 10 * count)]]
    centres = sample[:count].copy() if clues.style == 3 else kmeans(sample, count, clues.random)
    centres = centres[np.argsort(centres[:, 0])] if clues.style == 0 else centres
    labelled = np.unique(labels.values[~labels.incomplete])
    if len(labelled):  # a labelled state takes the place of the centre nearest to its rows
        spare, centres = list(centres), centres.copy()
        for state in labelled:
            centres[state] = features[(labels.values == state) & ~labels.incomplete].mean(0)
            spare.pop(int(np.argmin(((np.array(spare) - centres[state]) ** 2).sum(1))))
        centres[np.setdiff1d(np.arange(count), labelled)] = np.reshape(spare, (-1, features.shape[1]))
    return np.where(labels.incomplete, vq(features, centres)[0], labels.values).astype(np.int64)
