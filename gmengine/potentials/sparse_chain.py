"""A chain whose interface is mostly known values, such as the lags of a series with a few gaps.

Only the values that are uncertain are carried. Each keeps one slot from the row after its own until no lag reaches it,
so between the rows that read it nothing changes, and the sweep is in its steady state.
"""

from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, group_columns
from gmengine.kernels.batched import apply
from gmengine.potentials.gaussian import Belief, Conditional, Potential
from gmengine.potentials.gaussian_chain import ChainBelief, GaussianSweep, Steps, collect

_LEAST_COPIES, _LEAST_WORK = 8, 1e6  # for slots to be worth laying out
_OVERHEAD = 3  # of a pattern with slots, beside a row without
_NONE = -1  # in place of a slot


@dataclass(frozen=True)
class _Timeline:
    """Every value that the interface ever holds, by its time and its place among a row's new entries. Each sequence's
    rows follow the times of the interface that it starts from."""

    source: Ints  # (size,)  for each entry of the interface, that place,
    age: Ints  # (size,)        and how many rows old it is
    times: Ints  # (rows,)
    values: Array  # (times, fresh)  0 where they are uncertain
    slots: Ints  # (times, fresh)  for those
    size: int  # of the new entries and the slots together

    @staticmethod
    def of(steps: Steps, starts: Ints, first: ChainBelief, is_uncertain: Mask) -> "_Timeline":
        given, fresh = steps.conditional, is_uncertain.shape[1]
        source, age = np.arange(fresh + len(steps.copies)), np.zeros(fresh + len(steps.copies), np.int64)
        for entry, copied in enumerate(steps.copies.tolist(), fresh):
            source[entry], age[entry] = source[copied], age[copied] + 1
        sequence = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        times = np.arange(starts[-1]) + (sequence + 1) * (age.max() + 1)
        live, values = np.zeros((times[-1] + 1, fresh), bool), np.zeros((times[-1] + 1, fresh))
        earlier = times[starts[:-1], None] - 1 - age, source
        live[times], values[times] = is_uncertain[given.patterns.label], given.offset
        live[earlier], values[earlier] = first.factor.any(1), first.mean
        slots, size = np.full(live.shape, _NONE), fresh
        for entry in range(fresh):  # values leave in the order that they came, so the slots make a ring
            lifetime, count = age[source == entry].max(), np.cumsum(live[:, entry])
            if lifetime and count[-1]:
                most = max(count[lifetime - 1], (count[lifetime:] - count[:-lifetime]).max())
                slots[:, entry], size = np.where(live[:, entry], size + count % most, _NONE), size + most
        return _Timeline(source, age, times, np.where(live, 0.0, values), slots, int(size))

    def held(self, times: Ints, entries: Ints) -> tuple[Ints, Array]:
        """For these entries of the interface after each time: where the sweep holds them, and else their values."""
        where, is_new = (times[:, None] - self.age[entries], self.source[entries]), self.age[entries] == 0
        return np.where(is_new, self.source[entries], self.slots[where]), np.where(is_new, 0.0, self.values[where])

    def moves(self) -> tuple[Ints, Ints]:
        """In each row, the slots that the last row's new entries go to, and those that fall empty."""
        fresh = np.arange(self.slots.shape[1])
        lifetimes = np.array([self.age[self.source == entry].max() for entry in fresh])
        return self.slots[self.times - 1], self.slots[self.times[:, None] - 1 - lifetimes, fresh]


class SparseSweep(GaussianSweep):
    @staticmethod
    def where_it_pays(
        steps: Steps, starts: Ints, first: ChainBelief, log_scale: Array, keep: bool
    ) -> "SparseSweep | None":
        given, size, rows = steps.conditional, first.mean.shape[1], len(log_scale)
        if len(steps.copies) < _LEAST_COPIES or rows * size**3 < _LEAST_WORK:
            return None
        is_uncertain = np.asarray(given.gain.any(2) | given.noise.any(2))
        if is_uncertain.all():
            return None
        timeline = _Timeline.of(steps, starts, first, is_uncertain)
        is_read = steps.evidence.matrix.any((0, 1)) | given.gain.any((0, 1))
        read = np.flatnonzero(is_read | steps.images[:, :size].any((0, 2)) if len(steps.images) else is_read)
        places = np.hstack([timeline.held(timeline.times - 1, read)[0], *timeline.moves()])
        patterns = given.patterns.refine(group_columns(list(places.T - _NONE), rows))
        equations = np.flatnonzero(steps.evidence.matrix.any((0, 2)) | steps.evidence.exact.any(0))
        in_use = first.factor.any(2) | first.flat
        width = max(timeline.size, len(equations), in_use.sum(1).max())
        if width > size or _OVERHEAD * len(patterns) * width**2 > rows * size**2:
            return None
        coordinates = np.sort(np.argsort(~in_use, axis=1, kind="stable")[:, :width], axis=1)
        slotted = _slotted(steps, timeline, patterns, read, equations, width)
        sweep = SparseSweep(slotted, starts, first, log_scale, keep, timeline, coordinates)
        log_scale -= (np.delete(steps.evidence.targets, equations, axis=1) ** 2).sum(1) / 2
        return sweep

    def __init__(
        self,
        steps: Steps,
        starts: Ints,
        first: ChainBelief,
        log_scale: Array,
        keep: bool,
        timeline: _Timeline,
        coordinates: Ints,
    ) -> None:
        """`coordinates` are those of each first belief that the slots take over."""
        self.first, self._timeline, self._coordinates = first, timeline, coordinates
        (count, width), everything = coordinates.shape, np.arange(first.mean.shape[1])
        each = np.arange(count)[:, None]
        places = timeline.held(timeline.times[starts[:-1]] - 1, everything)[0]
        picks = _picks(places, width)
        mean, factor = np.einsum("si,sij->sj", first.mean, picks), first.factor[each, coordinates] @ picks
        self._inner = collect(steps, starts, ChainBelief(mean, factor, first.flat[each, coordinates]), log_scale, keep)
        places, known = timeline.held(timeline.times[starts[1:] - 1], everything)
        picks, inner, self.last = _picks(places, width), self._inner.last, ChainBelief.zeros(*first.mean.shape)
        self.last.mean[:] = known + np.einsum("sij,sj->si", picks, inner.mean)
        self.last.factor[:, :width], self.last.flat[:, :width] = inner.factor @ picks.swapaxes(1, 2), inner.flat
        self.determined = self._inner.determined

    def distribute(
        self, smooth: bool, previous: Ints, with_flat: bool, later: ChainBelief | None
    ) -> tuple[Belief, Ints, ChainBelief]:
        timeline, coordinates, width = self._timeline, self._coordinates, self._coordinates.shape[1]
        if later is not None:  # its factor is triangular, so no other coordinates move these
            later = ChainBelief(later.mean[:, :width], later.factor[:, :width, :width], later.flat[:, :width])
        inner, _, before = self._inner.distribute(smooth, previous, with_flat, later)
        places, known = timeline.held(timeline.times - 1, previous)
        classes = inner.classes.refine(group_columns(list(places.T - _NONE), len(places)))
        fresh = timeline.slots.shape[1]
        is_held = np.hstack([np.ones((len(places), fresh), bool), places != _NONE])
        places = np.hstack([np.tile(np.arange(fresh), (len(places), 1)), width + places])

        def chosen(cov: Array) -> Array:
            chosen, held = places[classes.example], is_held[classes.example]
            entries = cov[inner.classes.label[classes.example, None, None], chosen[:, :, None], chosen[:, None, :]]
            return np.where(held[:, :, None] & held[:, None, :], entries, 0.0)

        mean = np.where(is_held, np.take_along_axis(inner.mean, places, 1), np.pad(known, ((0, 0), (fresh, 0))))
        belief = Belief(mean, chosen(inner.cov), None if inner.flat_cov is None else chosen(inner.flat_cov), classes)
        earlier, each = ChainBelief.standard(np.zeros_like(self.first.flat)), np.arange(len(coordinates))[:, None]
        earlier.mean[each, coordinates], earlier.flat[each, coordinates] = before.mean, before.flat
        earlier.factor[each[:, :, None], coordinates[:, :, None], coordinates[:, None, :]] = before.factor
        return belief, previous, earlier


def _picks(places: Ints, width: int) -> Array:
    """A one-hot row for each place, and zeros for none."""
    return np.asarray(places[..., None] == np.arange(width), float)


def _slotted(steps: Steps, timeline: _Timeline, patterns: Groups, read: Ints, equations: Ints, width: int) -> Steps:
    """The same steps on the new entries and the slots, with the known values in the targets and the offsets."""
    given, evidence, (_, fresh, size) = steps.conditional, steps.evidence, steps.conditional.gain.shape
    label, count, rows = given.patterns.label, len(patterns), len(timeline.times)
    places, known = timeline.held(timeline.times - 1, read)
    labels, picks = label[patterns.example], _picks(places[patterns.example], width)
    reading, following = evidence.matrix[:, equations[:, None], read], given.gain[:, :, read]

    matrix, exact, targets = np.zeros((count, width, width)), np.zeros((count, width), bool), np.zeros((rows, width))
    matrix[:, : len(equations)] = reading[labels] @ picks
    exact[:, : len(equations)] = evidence.exact[labels][:, equations]
    targets[:, : len(equations)] = evidence.targets[:, equations] - apply(reading, label, known)

    filled, emptied = (_picks(moved[patterns.example], width) for moved in timeline.moves())
    gain = np.eye(width) * (1 - emptied.sum(1))[:, :, None]
    gain[:, :, :fresh], gain[:, :fresh] = filled.swapaxes(1, 2), following[labels] @ picks
    noise, flat, offset = np.zeros((count, width, width)), np.zeros((count, width), bool), np.zeros((rows, width))
    noise[:, :fresh, :fresh], flat[:, :fresh] = given.noise[labels], given.flat[labels]
    offset[:, :fresh] = given.offset + apply(following, label, known)
    order = np.hstack([given.order[labels], np.tile(np.arange(fresh, width), (count, 1))])

    images = np.zeros((count * bool(len(steps.images)), 2 * width, steps.images.shape[2]))
    if len(images):
        images[:, :width] = picks.swapaxes(1, 2) @ steps.images[:, read][labels]
        images[:, width : width + fresh] = steps.images[labels, size : size + fresh]
    conditional = Conditional(gain, offset, noise, flat, order, patterns)
    return Steps(conditional, Potential(matrix, exact, targets, patterns), images, np.zeros(0, np.int64))
