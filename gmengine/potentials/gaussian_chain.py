"""Gaussian beliefs carried along time: the arrays around the two sweeps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine import memory
from gmengine.arrays import Array, Groups, Ints, Mask, diagonals, transposed
from gmengine.kernels import gaussian_sweep
from gmengine.kernels.whiten import SINGULAR
from gmengine.potentials.gaussian import Belief, Conditional, NoDensity, Potential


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


@dataclass(frozen=True)
class Filtered:
    """What the collect pass leaves. The last four fields are empty where no distribute pass was to follow."""

    starts: Ints
    first: Message
    last: Message
    fresh: int  # the entries of the interface that are new in each row
    determined: int  # the flat coordinates that the evidence settled
    step: Ints
    records: Array
    record_flat: Mask
    means: Array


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


def collect(steps: Steps, starts: Ints, first: Message, log_scale: Array, keep: bool) -> Filtered:
    _, fresh, size = steps.conditional.gain.shape
    kept = len(log_scale) if keep else 0
    last = first.take(np.arange(len(first.mean)))
    # A record is written only until the steady state, and memory that is never written costs nothing.
    step, records = np.empty(kept, np.int64), memory.empty(kept, 3, size, size)
    record_flat, means = np.empty((kept, 2, size), bool), memory.empty(kept, 2 * size)
    outputs: tuple[Any, ...] = (last.mean, last.factor, last.flat, log_scale, step, records, record_flat, means)
    failed, determined = gaussian_sweep.collect(starts, *steps.arrays(), *outputs)
    if failed >= 0:
        raise NoDensity(failed)
    return Filtered(starts, first, last, fresh, determined, step, records, record_flat, means)


def distribute(
    filtered: Filtered, smooth: bool, with_previous: bool, with_flat: bool, later: Message | None
) -> tuple[Belief, Message]:
    """Each row's belief in its new interface entries and, `with_previous`, the whole interface before it.

    `later` is the posterior of the coordinates after each sequence. That of those before it is returned.
    """
    rows, carried, fresh = len(filtered.step), filtered.first.mean.shape[1], filtered.fresh
    size, sequences = fresh + carried * with_previous, len(filtered.starts) - 1
    after = (
        Message(np.zeros((sequences, carried)), np.tile(np.eye(carried), (sequences, 1, 1)), filtered.last.flat.copy())
        if later is None
        else later.take(np.arange(sequences))
    )
    mean, label, example = memory.empty(rows, size), np.empty(rows, np.int64), np.empty(rows, np.int64)
    cov, flat_cov = memory.empty(rows, size, size), np.empty((rows * with_flat, size, size))
    count = gaussian_sweep.distribute(
        filtered.starts, filtered.step, filtered.records, filtered.record_flat, filtered.means,
        filtered.first.mean, filtered.first.factor, smooth, fresh, after.mean, after.factor, after.flat,
        mean, label, example, cov, flat_cov,
    )  # fmt: skip
    return Belief(mean, cov[:count], flat_cov[:count] if with_flat else None, Groups(label, example[:count])), after


def covariance_factors(covariances: Array) -> Array:
    """F with F'F the covariance, which may be singular. Taken on the scale of correlations, so units do not matter."""
    spread = np.sqrt(np.maximum(diagonals(covariances), 0.0))
    safe = np.where(spread > 0, spread, 1.0)
    sizes, directions = np.linalg.eigh(covariances / safe[..., :, None] / safe[..., None, :])
    roots = np.sqrt(np.where(sizes > SINGULAR / 10, sizes, 0.0))
    return np.ascontiguousarray(roots[..., :, None] * transposed(directions) * spread[..., None, :])
