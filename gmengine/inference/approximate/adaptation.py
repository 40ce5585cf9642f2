"""Where each unit's posterior lies, and how wide it is: the Gaussian that adaptive quadrature scales its points to.

Newton's method finds it from differences of the log density, a standard deviation apart. So nothing needs a
derivative, and a kink does no harm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from gmengine.arrays import Array, Ints, Mask, transposed

LogDensity = Callable[[Ints, Array], Array]  # from units and `(units, points, entries)`

_MOST_STEPS = 60
_SETTLED = 0.02  # standard deviations, before the last step is taken
_LEAST_BEND, _MOST_BEND = 0.1, 400.0  # in one step
_FALL = 1.0  # nats by which a step may lower the density at the centre


@dataclass(frozen=True)
class Frames:
    """For each unit, x = centre + root @ ξ."""

    centre: Array
    root: Array

    def __getitem__(self, which: Ints | Mask) -> "Frames":
        return Frames(self.centre[which], self.root[which])

    def distances(self, x: Array) -> Array:
        """Of `(units, points, entries)`, in standard deviations."""
        return np.asarray(np.linalg.norm(np.linalg.solve(self.root, transposed(x - self.centre[:, None])), axis=1))

    def at(self, points: Array, which: Ints | slice = slice(None)) -> Array:
        return np.asarray(self.centre[which, None] + points @ transposed(self.root[which]))

    @property
    def log_volume(self) -> Array:
        return np.asarray(np.linalg.slogdet(self.root)[1])


@cache
def _stencil(dims: int) -> Array:
    axes = np.eye(dims)
    diagonals = np.array([axes[i] + axes[j] for i, j in combinations(range(dims), 2)]).reshape(-1, dims)
    return np.vstack([np.zeros(dims), axes, -axes, diagonals, -diagonals])


def adapted(log_density: LogDensity, start: Frames) -> Frames:
    frames, (count, dims) = Frames(start.centre.copy(), start.root.copy()), start.centre.shape
    pending, best, last = np.arange(count), np.full(count, -np.inf), frames.centre.copy()
    reach, before = np.full(count, 4.0), np.zeros((count, dims))
    for _ in range(_MOST_STEPS if dims else 0):
        logs = log_density(pending, frames.at(_stencil(dims), pending))
        has_fallen = logs[:, 0] < best[pending] - _FALL
        is_blocked = ~np.isfinite(logs).all(1) & ~has_fallen
        fallen, blocked, going = pending[has_fallen], pending[is_blocked], pending[~has_fallen & ~is_blocked]
        frames.centre[fallen] += 0.7 * (last[fallen] - frames.centre[fallen])
        frames.root[blocked] /= 3
        reach[fallen] = np.maximum(reach[fallen] / 4, 1.0)
        logs = logs[~has_fallen & ~is_blocked]
        step, change = _newton(logs, dims)
        length = np.linalg.norm(step, axis=1)
        step *= (reach[going] / np.maximum(length, reach[going]))[:, None]
        step *= np.where((step * before[going]).sum(1) < -0.5 * length**2, 0.5, 1.0)[:, None]  # it swings
        best[going], last[going], before[going] = logs[:, 0], frames.centre[going], step
        reach[going] *= np.where(length > reach[going], 3.0, 1.0)
        frames.centre[going] += (frames.root[going] @ step[..., None])[..., 0]
        frames.root[going] = frames.root[going] @ change
        moves = np.maximum(length, np.abs(change - np.eye(dims)).max((1, 2), initial=0.0))
        if not len(pending := np.concatenate([fallen, blocked, going[moves > _SETTLED]])):
            break
    return frames


def _newton(logs: Array, dims: int) -> tuple[Array, Array]:
    """The step in ξ, and the symmetric change of scale that makes the curvature 1."""
    logs = logs[:, 1:] - logs[:, :1]
    up, down, (along, against) = logs[:, :dims], logs[:, dims : 2 * dims], np.hsplit(logs[:, 2 * dims :], 2)
    bends = -up - down
    curvature = bends[:, :, None] * np.eye(dims)
    for number, (i, j) in enumerate(combinations(range(dims), 2)):
        curvature[:, i, j] = curvature[:, j, i] = (
            -along[:, number] - against[:, number] - bends[:, i] - bends[:, j]
        ) / 2
    sizes, directions = np.linalg.eigh(curvature)
    step = directions @ (
        (transposed(directions) @ (up - down)[..., None] / 2) / np.maximum(sizes, _LEAST_BEND)[..., None]
    )
    change = directions * np.clip(sizes, _LEAST_BEND, _MOST_BEND)[:, None] ** -0.5 @ transposed(directions)
    return step[..., 0], change
