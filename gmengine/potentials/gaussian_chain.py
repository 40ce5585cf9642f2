"""Gaussian beliefs carried along time: the arrays around the two sweeps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine import memory
from gmengine.arrays import Array, Groups, Ints, Mask, diagonals, transposed
from gmengine.kernels import gaussian_sweep
from gmengine.kernels.whiten import SINGULAR
from gmengine.potentials.gaussian import Belief, Conditional, NoDensity, Potential
from gmengine.potentials.gaussian_stretches import Lanes

_GUESSING_ROWS = 48


@dataclass(frozen=True)
class Message:
    """For each sequence, x = mean + Σ_c z[c] factor[c], where z[c] is flat or N(0, 1)."""

    mean: Array  # (sequences, size)
    factor: Array  # (sequences, size, size)
    flat: Mask  # (sequences, size)

    @staticmethod
    def zeros(sequences: int, size: int) -> "Message":
        return Message(
            np.zeros((sequences, size)), np.zeros((sequences, size, size)), np.zeros((sequences, size), bool)
        )

    def take(self, sequences: Ints) -> "Message":
        return Message(self.mean[sequences], self.factor[sequences], self.flat[sequences])

    def packed(self) -> Array:
        """A row for each sequence, where nothing is flat."""
        return np.hstack([self.mean, self.factor.reshape(len(self.mean), -1)])

    @staticmethod
    def unpacked(rows: Array, size: int) -> "Message":
        mean, factor = rows[:, :size].copy(), rows[:, size:].reshape(-1, size, size).copy()
        return Message(mean, factor, np.zeros(mean.shape, bool))


@dataclass(frozen=True)
class Filtered:
    """What the collect pass leaves. From `step` on, the arrays are empty where no distribute pass was to follow."""

    starts: Ints
    first: Message
    last: Message
    fresh: int  # the entries of the interface that are new in each row
    determined: int  # the flat coordinates that the evidence settled
    step: Ints
    records: Array
    record_flat: Mask
    means: Array
    lanes: Lanes | None = None  # if so, the arrays go on past the rows, with the belief before each sequence


@dataclass(frozen=True)
class Steps:
    """What each case does to the interface: its new entries, then `copies` of entries of the one before."""

    conditional: Conditional  # of the new entries, given the interface before
    evidence: Potential  # on the interface before
    images: Array  # as the kernel describes them
    copies: Ints

    def arrays(self) -> tuple[Any, ...]:
        given, evidence = self.conditional, self.evidence
        return (
            given.patterns.label, evidence.matrix, evidence.exact, evidence.targets,
            given.gain, given.noise, given.flat, given.order, given.offset, self.copies, self.images,
        )  # fmt: skip

    @property
    def is_regular(self) -> bool:
        """Nothing is exact or flat, and every pattern's noise is triangular in the same order."""
        given = self.conditional
        return not (self.evidence.exact.any() or given.flat.any() or (given.order != given.order[0]).any())


def collect(steps: Steps, starts: Ints, first: Message, log_scale: Array, keep: bool) -> Filtered:
    choices = Lanes.choices(starts, first.mean.shape[1])
    if choices and steps.is_regular and not first.flat.any():
        for lanes in choices:
            if filtered := _collect_in_lanes(lanes, steps, starts, first, log_scale, keep):
                return filtered
    return _collect_in_turn(steps, starts, first, log_scale, keep)


def _room(rows: int, size: int) -> tuple[Ints, Array, Mask, Array]:
    """A record is written only until the steady state, and memory that is never written costs nothing."""
    step, record_flat = memory.integers(rows), np.zeros((rows, 2, size), bool)
    return step, memory.empty(rows, 3, size, size), record_flat, memory.empty(rows, 2 * size)


def _collect_in_turn(steps: Steps, starts: Ints, first: Message, log_scale: Array, keep: bool) -> Filtered:
    _, fresh, size = steps.conditional.gain.shape
    last, room = first.take(np.arange(len(first.mean))), _room(len(log_scale) * keep, size)
    failed, determined = gaussian_sweep.collect(
        starts, *steps.arrays(), last.mean, last.factor, last.flat, log_scale, *room
    )
    if failed >= 0:
        raise NoDensity(failed)
    return Filtered(starts, first, last, fresh, determined, *room)


def _collect_in_lanes(
    lanes: Lanes, steps: Steps, starts: Ints, first: Message, log_scale: Array, keep: bool
) -> Filtered | None:
    given, evidence, rows = steps.conditional, steps.evidence, len(log_scale)
    _, fresh, size = given.gain.shape
    opening = np.array([0, min(_GUESSING_ROWS, starts[1])])
    guess = _collect_in_turn(steps, opening, first.take(opening[:1]), np.zeros(opening[1]), False).last
    terms, room = memory.empty(rows), _room((rows + len(first.mean)) * keep, size)
    step, records, _, means = room
    arrays = (
        given.patterns.label, evidence.matrix, evidence.targets, given.gain, given.noise,
        np.append(given.order[0], np.arange(fresh, size)), given.offset, steps.copies,
    )  # fmt: skip
    found = lanes.collect(arrays, first.packed(), guess.packed()[0], (terms, step, records, means))
    if found is None:
        return None
    if keep:
        step[rows:], records[rows:, 0], means[rows:, :size] = np.arange(rows, len(step)), first.factor, first.mean
    log_scale += terms
    return Filtered(starts, first, Message.unpacked(found[0], size), fresh, 0, *room, found[1])


def distribute(
    filtered: Filtered, smooth: bool, with_previous: bool, with_flat: bool, later: Message | None
) -> tuple[Belief, Message]:
    """Each row's belief in its new interface entries and, `with_previous`, the whole interface before it.

    `later` is the posterior of the coordinates after each sequence. That of those before it is returned.
    """
    rows, carried, fresh = int(filtered.starts[-1]), filtered.first.mean.shape[1], filtered.fresh
    size, sequences = fresh + carried * with_previous, len(filtered.starts) - 1
    after = (
        Message(np.zeros((sequences, carried)), np.tile(np.eye(carried), (sequences, 1, 1)), filtered.last.flat.copy())
        if later is None
        else later.take(np.arange(sequences))
    )
    outputs = memory.empty(rows, size), memory.integers(rows), memory.integers(rows), memory.empty(rows, size, size)
    flat_cov, found = np.empty((rows * with_flat, size, size)), None
    if filtered.lanes and smooth and not with_flat and not after.flat.any():
        previous = np.arange(-1, rows - 1 if with_previous else 0)
        if with_previous:
            previous[filtered.starts[:-1]] = np.arange(rows, rows + sequences)
        arrays = filtered.step, filtered.records, filtered.means, previous
        found = filtered.lanes.distribute(arrays, fresh, after.packed(), outputs)
    if found:
        after, count = Message.unpacked(found[0], carried), found[1]
    else:
        count = gaussian_sweep.distribute(
            filtered.starts, filtered.step, filtered.records, filtered.record_flat, filtered.means,
            filtered.first.mean, filtered.first.factor, smooth, fresh, after.mean, after.factor, after.flat,
            *outputs, flat_cov,
        )  # fmt: skip
    mean, label, example, cov = outputs
    return Belief(mean, cov[:count], flat_cov[:count] if with_flat else None, Groups(label, example[:count])), after


def covariance_factors(covariances: Array) -> Array:
    """F with F'F the covariance, which may be singular. Taken on the scale of correlations, so units do not matter."""
    spread = np.sqrt(np.maximum(diagonals(covariances), 0.0))
    safe = np.where(spread > 0, spread, 1.0)
    sizes, directions = np.linalg.eigh(covariances / safe[..., :, None] / safe[..., None, :])
    roots = np.sqrt(np.where(sizes > SINGULAR / 10, sizes, 0.0))
    return np.ascontiguousarray(roots[..., :, None] * transposed(directions) * spread[..., None, :])
