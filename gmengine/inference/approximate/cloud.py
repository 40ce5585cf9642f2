"""Particles for several sequences. Each has the values that were drawn for it, and a Gaussian belief in the others.

Arrays have the leading axes (sequences, particles), of size 1 where all share them, as covariances often do. None is
ever changed in place. A belief is conditioned one entry at a time, so it may be singular, or flat in part.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Ints, Mask, consecutive, diagonals, transposed
from gmengine.graph.nodes import Ref

_CERTAIN = 1e-11  # a variance this small beside what it began as is a zero
_EQUAL = 1e-5
_POINT_MASS = 50.0  # the log density of a value that was certain: it outweighs any that was not


class Undetermined(Exception):
    """A value with a flat prior was to be drawn."""


def _nothing(axes: int) -> Callable[[], Array]:
    return lambda: np.zeros((1, 1) + (0,) * axes)


@dataclass
class Cloud:
    shape: tuple[int, int]
    known: dict[Ref, Array] = field(default_factory=dict)  # (..., width)
    spans: dict[Ref, slice] = field(default_factory=dict)  # of the others, in the belief
    mean: Array = field(default_factory=_nothing(1))
    cov: Array = field(default_factory=_nothing(2))
    flat: Array | None = None  # the part of the covariance that is infinite
    scale: Array = field(default_factory=_nothing(1))  # the size of the terms that made each variance
    was_certain: bool = False  # whether some value that it observed had no variance

    def __contains__(self, ref: Ref) -> bool:
        return ref in self.known or ref in self.spans

    def copy(self) -> "Cloud":
        return replace(self, known=dict(self.known), spans=dict(self.spans))

    def mean_of(self, ref: Ref) -> Array:
        return self.known[ref] if ref in self.known else self.mean[..., self.spans[ref]]

    def cov_of(self, ref: Ref) -> Array | None:
        if (span := self.spans.get(ref)) is None:
            return None
        cov = self.cov[..., span, span]
        return cov if self.flat is None else np.where(np.abs(self.flat[..., span, span]) > _CERTAIN, np.inf, cov)

    def add(
        self, sizes: Mapping[Ref, int], mean: Array, gains: Mapping[Ref, Array], noise: Array, flat: Array | None = None
    ) -> None:
        """New variables: mean + Σ gain @ (a variable less its mean) + N(0, noise + ∞ · flat)."""
        before, count = self.mean.shape[-1], noise.shape[-1]
        gain = np.zeros((*np.broadcast_shapes((1, 1), *(each.shape[:2] for each in gains.values())), count, before))
        for ref, each in gains.items():
            gain[..., self.spans[ref]] = each
        scale = diagonals(noise) + (gain * gain * np.abs(diagonals(self.cov))[..., None, :]).sum(-1)
        self.mean, self.scale = _side_by_side(self.mean, mean), _side_by_side(self.scale, scale)
        if flat is not None or self.flat is not None:
            self.flat = _joint(
                0 * self.cov if self.flat is None else self.flat, gain, 0 * noise if flat is None else flat
            )
        self.cov = _joint(self.cov, gain, noise)
        self.spans.update(zip(sizes, consecutive([before, *sizes.values()])[1:], strict=True))

    def observe(self, ref: Ref, values: Array, present: Mask) -> Array:
        """The log density of the entries that are `present`."""
        if ref in self.known:
            return np.asarray(np.where(present, self._if_certain(values, self.known[ref], 0.0), 0.0).sum(-1))
        logs = np.zeros((1, 1))
        for column, entry in enumerate(range(self.spans[ref].start, self.spans[ref].stop)):
            if (is_present := present[..., column]).any():
                logs = logs + self._condition(entry, values[..., column], None if is_present.all() else is_present)
        if present.all():
            self._settle(ref, values)
        return logs

    def draw(self, ref: Ref, random: np.random.Generator) -> None:
        if (span := self.spans.get(ref)) is None:
            return
        if self.flat is not None and (diagonals(self.flat)[..., span] > _CERTAIN).any():
            raise Undetermined(ref.name)
        for entry in range(span.start, span.stop):
            variance, shocks = self.cov[..., entry, entry], random.standard_normal(self.shape)
            spread = np.sqrt(np.where(variance > _CERTAIN * self.scale[..., entry], variance, 0.0))
            gain = self.cov[..., entry] / np.where(spread > 0, spread, np.inf)[..., None]
            self.mean, self.cov = self.mean + gain * shocks[..., None], _less(self.cov, _outer(gain, gain))
        self._settle(ref, self.mean[..., span])

    def _condition(self, entry: int, value: Array, is_present: Mask | None) -> Array:
        """The Kalman update. Under a flat prior it is the limit of that (Koopman)."""
        column, variance, error = self.cov[..., entry], self.cov[..., entry, entry], value - self.mean[..., entry]
        width = np.zeros((1, 1)) if self.flat is None else self.flat[..., entry, entry]
        active = np.ones((1, 1), bool) if is_present is None else is_present
        is_flat = active & (width > _CERTAIN)
        varies = active & ~is_flat & (variance > _CERTAIN * self.scale[..., entry])
        variance_or_one = np.where(varies, variance, 1.0)
        logs = (LOG_2PI + np.log(variance_or_one) + error * error / variance_or_one) * (varies / -2)
        if (is_certain := active & ~is_flat & ~varies).any():
            logs = np.where(is_certain, self._if_certain(value, self.mean[..., entry], self.scale[..., entry]), logs)
        gain = column * (varies / variance_or_one)[..., None]
        self.cov = _less(self.cov, _outer(gain, column))
        if self.flat is not None and is_flat.any():
            width = np.where(is_flat, width, 1.0)
            leap = self.flat[..., entry] * (is_flat / width)[..., None]
            self.cov = self.cov + _outer(leap, leap * variance[..., None] - column) - _outer(column, leap)
            self.flat = self.flat - _outer(leap, self.flat[..., entry])
            self.flat = self.flat if np.abs(self.flat).max() > _CERTAIN else None
            gain, logs = gain + leap, logs - np.log(width) / 2
        self.mean = self.mean + gain * error[..., None]
        return np.asarray(logs)

    def _if_certain(self, value: Array, certain: Array, scale: Array | float) -> Array:
        self.was_certain = True
        return np.where(np.abs(value - certain) <= _EQUAL * (np.abs(value) + np.sqrt(scale)), _POINT_MASS, -np.inf)

    def _settle(self, ref: Ref, values: Array) -> None:
        self.keep(self.spans.keys() - {ref} | self.known.keys())
        self.known[ref] = values

    def keep(self, refs: Collection[Ref]) -> None:
        """The others are integrated out."""
        self.known = {ref: values for ref, values in self.known.items() if ref in refs}
        if len(kept := {ref: span for ref, span in self.spans.items() if ref in refs}) == len(self.spans):
            return
        entries = np.array([entry for span in kept.values() for entry in range(span.start, span.stop)], np.int64)
        self.spans = dict(zip(kept, consecutive([span.stop - span.start for span in kept.values()]), strict=True))
        if not kept:
            self.mean, self.cov, self.scale, self.flat = _nothing(1)(), _nothing(2)(), _nothing(1)(), None
            return
        self.mean, self.scale = self.mean[..., entries], self.scale[..., entries]
        self.cov = self.cov[..., entries[:, None], entries]
        self.flat = None if self.flat is None else self.flat[..., entries[:, None], entries]

    def renamed(self, new: Callable[[Ref], Ref]) -> "Cloud":
        known, spans = {new(ref): v for ref, v in self.known.items()}, {new(ref): s for ref, s in self.spans.items()}
        return replace(self, known=known, spans=spans)

    def take(self, particles: Ints) -> "Cloud":
        """`(sequences, any number)` of them."""
        sequences = np.arange(len(particles))[:, None]

        def taken(array: Array) -> Array:
            return array if array.shape[1] == 1 else array[sequences % len(array), particles]

        known, flat = {ref: taken(v) for ref, v in self.known.items()}, None if self.flat is None else taken(self.flat)
        shape = len(particles), particles.shape[1]
        return Cloud(shape, known, dict(self.spans), taken(self.mean), taken(self.cov), flat, taken(self.scale))

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in (*self.known.values(), self.mean, self.cov, self.scale))


def _outer(one: Array, other: Array) -> Array:
    return one[..., None] * other[..., None, :]


def _less(cov: Array, explained: Array) -> Array:
    """What is left, with exact zeros for the entries that are now certain."""
    left = cov - explained
    varies = diagonals(left) > _CERTAIN * diagonals(cov)
    return np.asarray(left * _outer(varies, varies))


def _side_by_side(one: Array, other: Array) -> Array:
    if not one.shape[-1]:
        return other
    lead = np.broadcast_shapes(one.shape[:2], other.shape[:2])
    return np.concatenate([np.broadcast_to(part, (*lead, part.shape[-1])) for part in (one, other)], -1)


def _joint(cov: Array, gain: Array, noise: Array) -> Array:
    """The covariance of x, and then gain @ x + noise."""
    if not (size := cov.shape[-1]):
        return noise
    cross = gain @ cov
    passed = cross @ transposed(gain) + noise
    joint = np.empty((*passed.shape[:2], size + passed.shape[-1], size + passed.shape[-1]))
    joint[..., :size, :size], joint[..., size:, size:] = cov, passed
    joint[..., size:, :size], joint[..., :size, size:] = cross, transposed(cross)
    return joint
