"""Split-and-merge moves (Ueda and others): two states that do one job become one, and another is split."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array
from gmengine.learning.starts.kmeans import FEWEST_TO_SWAP, Swap, best_swaps

_MOST_PAIRS = 100
_PROMISING = 0.3


@dataclass(frozen=True)
class Move:
    node: str
    kept: int
    freed: int
    split: int
    swap: Swap | None = None  # says which rows move, where that is not left to chance


def aimed_moves(probabilities: dict[str, Array], features: Callable[[str], Array], count: int) -> Iterator[Move]:
    """For nodes with many states, the few that k-means would try on the features of their children."""
    for name, probs in probabilities.items():
        if probs.shape[1] >= FEWEST_TO_SWAP and (points := features(name)).shape[1]:
            for swap in best_swaps(points, probs.argmax(1), probs.shape[1], count):
                if swap.gain > _PROMISING * swap.cost:
                    yield Move(name, swap.kept, swap.freed, swap.split, swap)


def moves(probabilities: dict[str, Array], random: np.random.Generator) -> Iterator[Move]:
    """In a random order that favours merging small or overlapping states, and splitting large ones."""
    names, triples, merits = list(probabilities), [np.zeros((0, 4), np.int64)], [np.zeros(0)]
    for number, probs in enumerate(probabilities.values()):
        sizes, products, count = probs.mean(0) + 1e-12, probs.T @ probs + 1e-12, probs.shape[1]
        first, second = np.triu_indices(count, 1)
        kept, freed = np.where(sizes[first] > sizes[second], [first, second], [second, first])
        lengths = np.sqrt(np.diagonal(products))
        overlap = products[kept, freed] / (lengths[kept] * lengths[freed]) + 0.02 / (count * sizes[freed] + 0.02)
        likely = np.sort(np.argsort(-overlap)[:_MOST_PAIRS])
        pair, split = np.nonzero(np.arange(count) != freed[likely, None])
        pair = likely[pair]
        triples.append(np.column_stack([np.full(len(pair), number), kept[pair], freed[pair], split]))
        merits.append(overlap[pair] * np.sqrt(sizes[split]) * random.lognormal(0, 0.7, len(pair)))
    ranked = np.vstack(triples)[np.argsort(-np.concatenate(merits), kind="stable")]
    return (Move(names[row[0]], *row[1:].tolist()) for row in ranked)
