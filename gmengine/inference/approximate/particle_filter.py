"""Sequential Monte Carlo on sequences of one length: the particle filter, and paths by backward simulation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array, Ints, log
from gmengine.graph.nodes import Ref
from gmengine.inference.approximate.cloud import Cloud
from gmengine.inference.approximate.forward import Forward
from gmengine.planning.methods import NotApplicable

_RESAMPLING_SHARE = 0.5  # of the particles, below which their effective number may not stay
_FEWEST_FAMILIES = 30
_CANDIDATES = 3  # for each step back: the path's own ancestor, and others drawn by the filter's weights


@dataclass(frozen=True)
class Generation:
    cloud: Cloud
    weights: Array  # (sequences, particles)
    ancestors: Ints | None  # in the generation before, if they were resampled


def systematic(weights: Array, count: int, random: np.random.Generator) -> Ints:
    """Resampling by evenly spaced levels, with one random offset for each sequence."""
    below = np.ceil(
        np.minimum(weights.cumsum(1) / weights.sum(1, keepdims=True), 1) * count - random.random((len(weights), 1))
    )
    below[:, -1] = count
    copies = np.diff(np.clip(below, 0, count), axis=1, prepend=0).astype(np.int64)
    return np.repeat(np.tile(np.arange(weights.shape[1]), len(weights)), copies.ravel()).reshape(-1, count)


class Genealogy:
    """The variance of the log-likelihood, from how unevenly weight comes to lie among families (Chan and Lai).

    A family is the offspring of one founder. When few are left, their figure is kept, and all found families anew.
    """

    def __init__(self, weights: Array) -> None:
        self._founders, self._first = np.broadcast_to(np.arange(weights.shape[1]), weights.shape), weights
        self._kept, self.was_renewed = np.zeros(len(weights)), False

    def _shares(self, weights: Array) -> Array:
        places = self._founders + weights.shape[1] * np.arange(len(weights))[:, None]
        return np.bincount(places.ravel(), weights.ravel(), weights.size).reshape(weights.shape)

    def variance(self, weights: Array) -> Array:
        return np.asarray(self._kept + ((self._shares(weights) - self._first) ** 2).sum(1))

    def resample(self, weights: Array, ancestors: Ints, is_resampled: Array) -> None:
        count = weights.shape[1]
        is_over = is_resampled & ((self._shares(weights) ** 2).sum(1, keepdims=True) * _FEWEST_FAMILIES > 1)
        if is_over.any():
            self._kept, self.was_renewed = np.where(is_over[:, 0], self.variance(weights), self._kept), True
        self._founders = np.where(is_over, np.arange(count), np.take_along_axis(self._founders, ancestors, 1))
        self._first = np.where(is_over, 1 / count, self._first)


class ParticleFilter:
    """`rows` is `(length, sequences)`. The `cloud` has its variables as the first of them calls them."""

    def __init__(self, forward: Forward, rows: Ints, cloud: Cloud, weights: Array, from_past: bool) -> None:
        self.forward, self.rows, self.random, self._from_past = forward, rows, forward.random, from_past
        self.latest, self.genealogy = Generation(cloud, weights, None), Genealogy(weights)
        self.terms, self.effective = np.zeros((2, *rows.shape))  # each row's log-likelihood and effective size

    def generations(self, on_weights: Callable[[Ints, Cloud, Array], None]) -> Iterator[Generation]:
        """`on_weights` sees each row's particles before they are resampled."""
        forward, cloud, weights = self.forward, self.latest.cloud, self.latest.weights
        for step, rows in enumerate(self.rows):
            logs = log(weights) + forward.advance(cloud, rows, from_past=self._from_past and not step)
            if not np.isfinite(top := logs.max(1, keepdims=True)).all():
                row = forward.evidence.describe_row(int(rows[np.isfinite(top).argmin()]))
                raise NotApplicable(f"no particle can produce {row}: either it is impossible, or they are too few")
            weights = np.exp(logs - top)
            weights /= (total := weights.sum(1, keepdims=True))
            self.terms[step], self.effective[step] = (np.log(total) + top)[:, 0], 1 / (weights * weights).sum(1)
            on_weights(rows, cloud, weights)
            is_due = (self.effective[step, :, None] < _RESAMPLING_SHARE * cloud.shape[1]) & bool(forward.window)
            ancestors = None
            if is_due.any():
                ancestors = np.where(
                    is_due, systematic(weights, cloud.shape[1], self.random), np.arange(cloud.shape[1])
                )
                self.genealogy.resample(weights, ancestors, is_due)
                cloud, weights = cloud.take(ancestors), np.where(is_due, 1 / cloud.shape[1], weights)
            forward.draw_for_later(cloud)
            self.latest = Generation(cloud, weights, ancestors)
            yield self.latest
            cloud = for_next_row(forward, cloud)

    def backward(self, generations: list[Generation], count: int) -> Iterator[tuple[Ints, Cloud]]:
        """`count` paths, from the last row to the first. Each cloud has only known values, and the first row's has
        those before it too.

        Each path goes back to its own ancestor or to another particle, by how well each predicts the rows that follow
        (Godsill, Doucet and West). With a few candidates the cost is linear in the particles.
        """
        forward, later, chosen = self.forward, list[dict[str, Array]](), np.zeros(0, np.int64)
        for step in reversed(range(len(generations))):
            generation = generations[step]
            if not later:
                cloud = generation.cloud.take(chosen := self._drawn(generation.weights, count))
            else:
                ancestors = generations[step + 1].ancestors
                chosen = chosen if ancestors is None else np.take_along_axis(ancestors, chosen, 1)
                cloud, chosen = self._step_back(generation, step, chosen, later)
            for ref in [ref for ref in cloud.spans if not (ref.lag and step)]:
                cloud.draw(ref, self.random)
            distinct = _distinct(chosen) * max(1, generation.cloud.shape[1] / count)
            self.effective[step] = np.minimum(self.effective[step], distinct)
            row = {ref.name: values for ref, values in cloud.known.items() if not ref.lag}
            later = [row, *later][: forward.structure.memory]
            yield self.rows[step], cloud

    def _drawn(self, weights: Array, count: int) -> Ints:
        return np.asarray(self.random.permuted(systematic(weights, count, self.random), axis=1))

    def _step_back(
        self, generation: Generation, step: int, ancestors: Ints, later: list[dict[str, Array]]
    ) -> tuple[Cloud, Ints]:
        forward, (sequences, count) = self.forward, ancestors.shape
        candidates = np.hstack([ancestors, self._drawn(generation.weights, (_CANDIDATES - 1) * count)])
        cloud, logs = generation.cloud.take(candidates), self.random.gumbel(size=candidates.shape)
        for rows, row in zip(self.rows[step + 1 :], later, strict=False):
            given = {name: v if v.shape[1] == 1 else np.tile(v, (1, _CANDIDATES, 1)) for name, v in row.items()}
            logs += forward.advance(cloud := forward.shifted(cloud), rows, given)
        best = logs.reshape(sequences, _CANDIDATES, count).argmax(1) * count + np.arange(count)
        lasting = {ref for ref in forward.window if forward.structure.nodes[ref.name].per_sequence}
        cloud.keep([ref for ref in (*cloud.known, *cloud.spans) if ref.lag >= len(later) or ref in lasting])
        cloud = cloud.renamed(lambda ref: ref if ref in lasting else Ref(ref.name, ref.lag - len(later)))
        return cloud.take(best), np.take_along_axis(candidates, best, 1)


def for_next_row(forward: Forward, cloud: Cloud) -> Cloud:
    cloud = cloud.copy()
    cloud.keep(forward.window)
    return forward.shifted(cloud)


def _distinct(particles: Ints) -> Ints:
    return np.asarray(1 + np.count_nonzero(np.diff(np.sort(particles, 1)), axis=1))
