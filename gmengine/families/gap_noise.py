"""A full covariance under patterns of gaps: the density of the entries that are present, and the others given those."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Ints, Mask, as_diagonals, diagonals, symmetric, transposed
from gmengine.families.whitening import inverse_roots, whitened
from gmengine.kernels.batched import apply, sum_by

_WIDE, _PATTERNS_FOR_A_VARIANT = 12, 8
_MOST_INFLATION = 1e5  # of a variance over what the other entries leave of it; past that, a precision loses digits


class GapNoise(ABC):
    """Matrices are given for each pattern, and vectors for each case with its pattern."""

    exact: Mask  # (patterns, dim)  the whitened entries that have no noise
    log_scale: Array  # (patterns,)

    @staticmethod
    def of(noise: Array, variant: Ints, present: Mask) -> "GapNoise":
        """`variant` picks each pattern's noise."""
        dim = present.shape[1]
        if noise.ndim == 3 and dim >= _WIDE and len(variant) >= _PATTERNS_FOR_A_VARIANT:
            used, which = np.unique(variant, return_inverse=True)
            pays = len(variant) >= _PATTERNS_FOR_A_VARIANT * len(used) and present.mean() > 0.5
            if pays and (root := inverse_roots(noise[used])):
                found = ThroughPrecision(*root, which, present)
                if (diagonals(found.precision) * diagonals(noise[used])).max() < _MOST_INFLATION:
                    return found
        return Factorised(noise[variant] if noise.ndim == 3 else as_diagonals(noise[variant]), present)

    @abstractmethod
    def whiten_matrices(self, matrices: Array) -> Array: ...

    @abstractmethod
    def whiten(self, pattern: Ints, vectors: Array) -> Array:
        """The log density of the present entries is `log_scale` less half the squares of this."""

    @abstractmethod
    def fill_matrices(self, pattern: Ints, matrices: Array) -> Array: ...

    @abstractmethod
    def fill(self, pattern: Ints, vectors: Array) -> Array:
        """With each gap at its mean, given the present entries."""

    @abstractmethod
    def leftover(self, pattern: Ints) -> Array:
        """The covariance given the present entries."""

    @abstractmethod
    def summed_leftover(self, group: Ints, groups: int, weights: Array) -> Array:
        """Over the patterns in each group."""


class Factorised(GapNoise):
    """A Cholesky factor for each pattern. The noise may be singular."""

    def __init__(self, noise: Array, present: Mask) -> None:
        self._factors = whitened(noise, present)
        self.exact, self.log_scale = self._factors.exact, self._factors.log_scale

    def whiten_matrices(self, matrices: Array) -> Array:
        return self._factors.whitener @ matrices

    def whiten(self, pattern: Ints, vectors: Array) -> Array:
        return apply(self._factors.whitener, pattern, vectors)

    def fill_matrices(self, pattern: Ints, matrices: Array) -> Array:
        return self._factors.fill[pattern] @ matrices

    def fill(self, pattern: Ints, vectors: Array) -> Array:
        return apply(self._factors.fill, pattern, vectors)

    def leftover(self, pattern: Ints) -> Array:
        return symmetric(self._factors.leftover[pattern])

    def summed_leftover(self, group: Ints, groups: int, weights: Array) -> Array:
        return sum_by(group, groups, weights, self._factors.leftover)


class ThroughPrecision(GapNoise):
    """One factor for all patterns. With P the precision and m the gaps, those have the covariance inv(P[m, m]) and the
    mean -inv(P[m, m]) (P e)[m]. So filled, the whole vector has the squares of its present entries."""

    def __init__(self, whitener: Array, log_scale: Array, variant: Ints, present: Mask) -> None:
        self._whitener, self._variant, self._present = whitener, variant, present
        self.precision, self.exact = transposed(whitener) @ whitener, np.zeros(present.shape, bool)
        self._counts, self.log_scale = (~present).sum(1), log_scale[variant]
        self._place = np.empty(len(variant), np.int64)  # among the patterns with as many gaps
        self._blocks: dict[int, tuple[Ints, Array]] = {}  # by that number: their gaps, and the covariance of those
        for count in np.unique(self._counts[self._counts > 0]).tolist():
            patterns = np.flatnonzero(self._counts == count)
            gaps = np.nonzero(~present[patterns])[1].reshape(-1, count)
            block = self.precision[variant[patterns, None, None], gaps[:, :, None], gaps[:, None, :]]
            self._place[patterns], self._blocks[count] = np.arange(len(patterns)), (gaps, np.linalg.inv(block))
            self.log_scale[patterns] += (count * LOG_2PI - np.linalg.slogdet(block)[1]) / 2

    def _times(self, factors: Array, pattern: Ints, matrices: Array) -> Array:
        rows, variant = transposed(matrices), self._variant[pattern]
        result = np.empty(rows.shape)
        for number, factor in enumerate(factors):
            chosen = slice(None) if len(factors) == 1 else variant == number
            result[chosen] = (rows[chosen].reshape(-1, len(factor)) @ factor.T).reshape(rows[chosen].shape)
        return transposed(result)

    def _by_count(self, pattern: Ints) -> Iterator[tuple[Ints, Ints, Array]]:
        """The items with some number of gaps, as a column; those gaps; and their covariances."""
        counts = self._counts[pattern]
        for count, (gaps, covs) in self._blocks.items():
            items = np.flatnonzero(counts == count)
            yield items[:, None], gaps[self._place[pattern[items]]], covs[self._place[pattern[items]]]

    def whiten_matrices(self, matrices: Array) -> Array:
        every = np.arange(len(matrices))
        return self._times(self._whitener, every, self.fill_matrices(every, matrices))

    def whiten(self, pattern: Ints, vectors: Array) -> Array:
        return self._times(self._whitener, pattern, self.fill_matrices(pattern, vectors[:, :, None]))[:, :, 0]

    def fill_matrices(self, pattern: Ints, matrices: Array) -> Array:
        filled = matrices * self._present[pattern, :, None]
        pulls = self._times(self.precision, pattern, filled)
        for items, gaps, covs in self._by_count(pattern) if filled.size else ():
            filled[items, gaps] = -covs @ pulls[items, gaps]
        return filled

    def fill(self, pattern: Ints, vectors: Array) -> Array:
        return self.fill_matrices(pattern, vectors[:, :, None])[:, :, 0]

    def leftover(self, pattern: Ints) -> Array:
        result = np.zeros((len(pattern), *self.precision.shape[1:]))
        for items, gaps, covs in self._by_count(pattern):
            result[items[:, :, None], gaps[:, :, None], gaps[:, None, :]] = symmetric(covs)
        return result

    def summed_leftover(self, group: Ints, groups: int, weights: Array) -> Array:
        dim = self._present.shape[1]
        total = np.zeros(groups * dim * dim)
        for items, gaps, covs in self._by_count(np.arange(len(group))):
            places = ((group[items] * dim + gaps) * dim)[:, :, None] + gaps[:, None, :]
            total += np.bincount(places.ravel(), (covs * weights[items, None]).ravel(), len(total))
        return symmetric(total.reshape(groups, dim, dim))
