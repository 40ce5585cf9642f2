"""The distribution of each entry of a node in each row: a mixture over the hidden states, points or particles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from gmengine.arrays import LOG_2PI, Array, Ints, Mask, wrapped
from gmengine.distributions import Distribution

_NEGLIGIBLE = 1e-300  # weight
_LARGEST = 1e150
_SLACK = 1e-12  # by which a distribution function may fall short of a level, through rounding


@dataclass(frozen=True)
class Mixture:
    """Without a `law` the components are normal. Their links are then a mean and a spread, which may be 0."""

    weights: Array  # (rows, components)
    links: tuple[Array, ...]  # each (rows, components, dim)
    law: Distribution | None = None
    draws: int = 0  # where the components are that many draws, and not a density

    @staticmethod
    def normal(weights: Array, mean: Array, variance: Array) -> "Mixture":
        return Mixture(weights, (mean, np.sqrt(np.maximum(variance, 0.0))))

    @staticmethod
    def one_normal(mean: Array, variance: Array | None) -> "Mixture":
        assert variance is not None
        return Mixture.normal(np.ones((len(mean), 1)), mean[:, None], variance[:, None])

    @staticmethod
    def of_draws(values: Array) -> "Mixture":
        """`(rows, draws, dim)`"""
        weights = np.broadcast_to(1 / values.shape[1], values.shape[:2])
        return Mixture(weights, (values, np.broadcast_to(0.0, values.shape)), draws=values.shape[1])

    def take(self, rows: Ints | slice) -> "Mixture":
        return replace(self, weights=self.weights[rows], links=tuple(link[rows] for link in self.links))

    def entry(self, number: int) -> "Mixture":
        return replace(self, links=tuple(link[:, :, number : number + 1] for link in self.links))

    def gathered(self, owner: Ints, shares: Array, rows: int) -> "Mixture":
        """Each of its rows becomes part of the row that is its `owner`, with that share."""
        order = np.argsort(owner, kind="stable")
        place = np.empty(len(owner), np.int64)
        place[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
        which, used = np.zeros((rows, place.max() + 1), np.int64), np.zeros((rows, place.max() + 1))
        which[owner, place], used[owner, place] = np.arange(len(owner)), shares
        links = tuple(link[which].reshape(rows, -1, link.shape[2]) for link in self.links)
        return replace(self, weights=(self.weights[which] * used[:, :, None]).reshape(rows, -1), links=links)

    @staticmethod
    def joined(parts: Sequence["Mixture"]) -> "Mixture":
        """The rows of several of one kind, end to end."""
        most = max(part.weights.shape[1] for part in parts)
        extra = [[(0, 0), (0, most - part.weights.shape[1]), (0, 0)] for part in parts]
        weights = np.concatenate([np.pad(part.weights, pad[:2]) for part, pad in zip(parts, extra, strict=True)])
        links = ([np.pad(link, pad, "edge") for link in part.links] for part, pad in zip(parts, extra, strict=True))
        return replace(parts[0], weights=weights, links=tuple(map(np.concatenate, zip(*links, strict=True))))

    def is_flat(self) -> Mask:
        """The entries that a flat prior leaves with no distribution."""
        return self._mean(np.isinf(self.links[-1]) & (self.law is None)) > 0

    def is_certain(self) -> Mask:
        if self.law or self.draws:
            return np.zeros(self.links[0][:, 0].shape, bool)
        likeliest = self.links[0][np.arange(len(self.weights)), self.weights.argmax(1), None]
        return self._mean((self.links[1] > 0) | (self.links[0] != likeliest)) == 0

    def cdf(self, y: Array) -> Array:
        """`y` is `(rows, dim)`. An angle's is measured round from the direction opposite to its mean."""
        if self.law and self.law.domain.is_circular:
            cut = self._direction()[:, None] + np.pi
            return self._mean((self._cdfs(y[:, None]) - self._cdfs(cut)) % 1.0)
        return self._mean(self._cdfs(y[:, None]))

    def cdf_below(self, y: Array) -> Array:
        """The probability of a smaller value."""
        if self.law is None:
            return self.cdf(np.nextafter(y, -np.inf))
        if self.law.domain.is_discrete:
            return self.cdf(y - 1)
        is_mass = (y == 0) & self.law.domain.has_mass_at_zero
        return self.cdf(y) - (np.exp(self.log_density(y)) * is_mass if is_mass.any() else 0.0)

    def log_density(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.law:
                logs = self.law.log_density(y[:, None], **self.law.from_links(self.links))
            else:
                mean, spread = self.links
                logs = -(LOG_2PI + ((y[:, None] - mean) / spread) ** 2) / 2 - np.log(spread)
            weights = self.weights[:, :, None]
            return np.asarray(logsumexp(np.where(weights > _NEGLIGIBLE, logs + np.log(weights), -np.inf), 1))

    def quantile(self, level: float) -> Array:
        """The least value whose distribution function reaches the level."""
        if self.law is None:
            return self._normal_quantile(level)
        domain, shape = self.law.domain, self.links[0][:, 0].shape
        if domain.is_circular:
            centre = self._direction()
            half = np.full(shape, np.pi * (1 - _SLACK))
            return centre + _least(lambda turn: self.cdf(centre + turn) >= level, -half, half)
        if domain.is_discrete:
            return self._whole_quantile(level * (1 - _SLACK), shape)
        low, high = np.full(shape, max(domain.least, -_LARGEST)), np.full(shape, min(domain.most, _LARGEST))
        return _least(lambda y: self.cdf(y) >= level, low, high)

    def _normal_quantile(self, level: float) -> Array:
        mean, spread = self.links
        each = mean + (spread * ndtri(level) if level != 0.5 else 0.0)
        if each.shape[1] == 1:
            return np.asarray(each[:, 0])
        if self.draws and not spread.any():
            order = np.argsort(mean, 1)
            reached = np.cumsum(np.take_along_axis(self.weights[:, :, None], order, 1), 1) >= level * (1 - _SLACK)
            return np.take_along_axis(mean, np.take_along_axis(order, reached.argmax(1)[:, None], 1), 1)[:, 0]
        counts = self.weights[:, :, None] > _NEGLIGIBLE
        low, high = each.min(1, where=counts, initial=np.inf), each.max(1, where=counts, initial=-np.inf)
        found = _least(lambda y: self.cdf(y) >= level, *np.clip([low, high], -_LARGEST, _LARGEST))
        return np.where(np.abs(found) < _LARGEST, found, np.copysign(np.inf, found))

    def _whole_quantile(self, level: float, shape: tuple[int, ...]) -> Array:
        low, high = np.full(shape, -1.0), np.zeros(shape)
        while (is_short := (self.cdf(high) < level) & (high < 2.0**53)).any():
            low, high = np.where(is_short, high, low), np.where(is_short, 2 * high + 1, high)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            is_short = self.cdf(middle) < level
            low, high = np.where(is_short & (middle < high), middle, low), np.where(is_short, high, middle)
        return high

    def _cdfs(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.law is None:
                mean, spread = self.links
                return np.where(spread > 0, ndtr((y - mean) / spread), y >= mean)
            domain, parameters = self.law.domain, self.law.from_links(self.links)
            if domain.is_circular:
                return self.law.cdf(wrapped(y), **parameters)
            inside = self.law.cdf(np.clip(y, domain.least, domain.most), **parameters)
            return np.where(y < domain.least, 0.0, np.where(np.isnan(inside), y > 0, inside))

    def _direction(self) -> Array:
        assert self.law is not None
        direction, variance = self.law.moments(**self.law.from_links(self.links))
        return np.angle(self._mean(np.exp(1j * direction - variance / 2)))

    def _mean(self, terms: Array) -> Array:
        weights = self.weights[:, :, None]
        return np.asarray((np.where(weights > _NEGLIGIBLE, terms, 0) * weights).sum(1))


def _least(has_reached: Callable[[Array], Mask], low: Array, high: Array) -> Array:
    """Bisection on the floats themselves, in their order, so that it ends on the very one at any scale."""

    def in_order(bits: Ints) -> Ints:
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    below, above = (in_order(np.ascontiguousarray(end).view(np.int64)) for end in (low, high))
    below = below - 1
    while (below + 1 < above).any():
        middle = np.maximum((below >> 1) + (above >> 1) + (below & above & 1), np.minimum(below + 1, above))
        is_past = has_reached(in_order(middle).view(float))
        below, above = np.where(is_past | (middle == above), below, middle), np.where(is_past, middle, above)
    return np.asarray(in_order(above).view(float))
