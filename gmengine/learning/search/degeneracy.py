"""Variances at their floor: on the boundary, collapsed onto a few rows, or those of a state with one exact value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Mask
from gmengine.data.evidence import Evidence
from gmengine.data.scales import scale_of
from gmengine.families.cases import configuration_within
from gmengine.families.covariances import at_floor
from gmengine.learning.gradient import by_link, information
from gmengine.learning.run import Run

_UNBOUNDED = 0.1  # rows that have no residual at all
_LEAST_SHARE, _LEAST_ROWS = 0.05, 10  # of an atom
_STANDS_OUT = 5  # times the rows of both its neighbours
_SAME_VALUE = 1e-6  # of the spread; nearer values differ by rounding error
_AT_ATOM = 1e-4  # likewise, for a state's mean
_NEAR_BOUND, _ON_THE_WAY = 0.1, 9.0  # in a logarithm
_STRAIGHT = 0.05  # a curvature
_IN_USE = 1e-3  # rows


def on_floor(run: Run) -> dict[str, Mask]:
    """For each covariance that has any, the configurations in which a variance is at its floor."""
    slots, values = run.structure.slots, run.point.values
    masks = {tie: at_floor(slots[tie], values[tie], floor) for tie, floor in run.maximiser.scales.floors.items()}
    return {tie: mask for tie, mask in masks.items() if mask.any()}


def collapsed(run: Run) -> dict[str, Mask]:
    """Those where the likelihood would grow without end below the floor. A variance can also go to zero with the
    likelihood bounded, as a factor's uniqueness can, and then the residuals shrink with it."""
    masks = {}
    for tie, low in on_floor(run).items():
        slot, value, statistics = run.structure.slots[tie], run.point.values[tie], run.point.statistics
        scatters = {name: moments.ee for name, moments in statistics.gaussian.items()}
        scatter, counts = run.maximiser.pooled(run.structure.ties[tie], scatters, statistics)
        floor = run.maximiser.scales.floors[tie]
        if slot.form == "full":
            shortfall = counts * len(floor) - np.trace(
                np.linalg.pinv(value / np.sqrt(np.outer(floor, floor)), 1e-16, True)
                @ (scatter / np.sqrt(np.outer(floor, floor))),
                axis1=-2,
                axis2=-1,
            )
        else:
            shortfall = counts.reshape(counts.shape + (1,) * len(slot.tail)) - scatter / np.maximum(value, 1e-300)
            shortfall = (shortfall * slot.free).max(-1) if slot.form == "diag" else shortfall
        if (unbounded := low & (shortfall > _UNBOUNDED)).any():
            masks[tie] = unbounded
    return masks


def on_bound(run: Run) -> dict[str, Mask]:
    """For each parameter of a distribution that has any, the entries that have run off towards a limit: they are at
    their bound, or so far on the way that the likelihood no longer bends."""
    masks, distances = {}, {}
    for tie, (low, high) in run.maximiser.scales.bounds.items():
        parameter = run.structure.parameters[tie]
        link = parameter.constraint.link(run.point.values[tie])
        distances[tie] = np.where(parameter.free, np.minimum(link - low, high - link), np.inf)
    if any(distance.min() < _ON_THE_WAY for distance in distances.values()):
        bends = information(run.maximiser, run.point.values, run.point.statistics)
        masks = {
            tie: (far < _NEAR_BOUND) | ((far < _ON_THE_WAY) & (bends[tie] < _STRAIGHT))
            for tie, far in distances.items()
        }
    return {tie: mask for tie, mask in masks.items() if mask.any()}


def narrowed(run: Run) -> list[str]:
    """Those where the likelihood still rises there, because the density is closing in on single values."""
    masks = on_bound(run)
    gradient = by_link(run.maximiser, run.point.values, run.point.statistics) if masks else {}
    return [tie for tie, mask in masks.items() if np.abs(gradient[tie][mask]).max() > _UNBOUNDED]


def atoms_of(values: Array, weights: Array, spread: float) -> Array:
    """The values that hold a large share of the rows, and far more than their neighbours do.

    Neighbours are one step of the data's resolution away. Rounding fills them too, so it makes no atoms.
    """
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _SAME_VALUE * spread)
    distinct, rows = values[firsts], np.add.reduceat(weights, firsts)
    reach = 1.5 * np.median(np.diff(distinct)) if len(distinct) > 1 else 0.0
    large = np.flatnonzero(rows >= max(_LEAST_SHARE * rows.sum(), _LEAST_ROWS))
    around = np.array([rows[np.abs(distinct - distinct[one]) <= reach].sum() - rows[one] for one in large])
    return distinct[large[rows[large] >= _STANDS_OUT * around]]


@dataclass(frozen=True, eq=False)
class Atoms:
    """Those of each column of the data, found when a variance first collapses there."""

    evidence: Evidence

    def spurious(self, run: Run) -> dict[str, Mask]:
        """What has `collapsed`, but for states that only sit on an atom."""
        masks = {}
        for tie, mask in collapsed(run).items():
            slot, value, floor = run.structure.slots[tie], run.point.values[tie], run.maximiser.scales.floors[tie]
            excused = 1e6 * floor * self._entries_on_atoms(run, tie)
            if slot.form == "full":
                excused = excused[..., None] * np.eye(len(floor))
            raised = value + (excused.min(-1) if slot.form == "spherical" else excused)
            if (left := mask & at_floor(slot, raised, floor)).any():
                masks[tie] = left
        return masks

    def _entries_on_atoms(self, run: Run, tie: str) -> Mask:
        """For each configuration of a covariance and each entry, whether all the states that use it have their mean
        on an atom."""
        structure, first = run.structure, run.structure.slots[tie]
        held = np.ones((structure.configurations(first.axes), structure.nodes[first.node].dim), bool)
        for slot in structure.ties[tie]:
            if (moments := run.point.statistics.gaussian.get(slot.node)) is None:
                continue
            regression = run.maximiser.regressions[slot.node]
            equation = next(other for other in regression.equations if other.noise == slot.key)
            counts = np.maximum(moments.counts, 1e-300)[:, None]
            regressors = moments.uu[:, 0] / counts + moments.centre
            means = np.einsum("vij,vj->vi", regression.coefficients(run.point.values), regressors)
            on_atom = self._holds(slot.node, means + moments.eu[:, :, 0] / counts) & (counts >= _LEAST_ROWS / 2)
            on_atom = (on_atom | (counts < _IN_USE))[equation.variants]
            which = configuration_within(slot.axes, equation.switches, structure.sizes(equation.switches))
            np.logical_and.at(held, which, on_atom.all(1, keepdims=True) if slot.form == "spherical" else on_atom)
        return held.reshape(*first.shape[: len(first.axes)], -1)

    def _holds(self, name: str, means: Array) -> Mask:
        if name not in self.evidence.seen:
            return np.zeros(means.shape, bool)
        if name not in self._found:
            self._found[name] = self._find(name)
        entries = zip(means.T, self._found[name], strict=True)
        return np.column_stack([(np.abs(column[:, None] - atoms) <= near).any(1) for column, (atoms, near) in entries])

    @cached_property
    def _found(self) -> dict[str, list[tuple[Array, float]]]:
        return {}

    def _find(self, name: str) -> list[tuple[Array, float]]:
        """For each entry, its atoms and how near a mean must be."""
        column, given = self.evidence.seen[name], self.evidence.weights
        weights = np.ones(self.evidence.rows) if given is None else given
        spreads = scale_of(column, given, False).spread
        return [
            (atoms_of(values[seen], weights[seen], spread) if seen.any() else np.zeros(0), _AT_ATOM * spread)
            for values, seen, spread in zip(column.values.T, ~column.mask().T, spreads, strict=True)
        ]
