"""A fit's learnt entries by name, with their covariance, intervals that stay in range, and the delta method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine.analysis.uncertainty import Uncertainty, natural_error
from gmengine.arrays import Array
from gmengine.errors import Error, FitWarning, warn
from gmengine.graph.graph import Graph, structure_of, with_values
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.parameters.bounded import Bounded, Stable
from gmengine.parameters.constraints import Constraint

MOST_HELD = 100_000  # entries of one parameter
_STEP = 1e-4  # of a standard error
_TOUCHED = 2e-3  # the share of a function's slope that may lie along directions which the data do not see
_UNIT, _POSITIVE, _SIGNED_UNIT = Bounded(0, 1), Bounded(0, None), Bounded(-1, 1)


@dataclass(frozen=True)
class Estimate:
    """One entry, on the scale on which users see it."""

    name: str
    tie: str
    index: tuple[int, ...]
    value: float
    slope: float  # of that value by the one that is held
    range: Constraint | None  # whose link takes its range onto the whole line

    def interval(self, error: float, score: float) -> tuple[float, float]:
        """Symmetric on the scale of the link, where a likelihood is nearer to a Gaussian."""
        if self.range is None or not error > 0:
            return self.value - score * error, self.value + score * error
        with np.errstate(all="ignore"):
            value = np.array(self.value)
            ends = self.range.link(value) + score * error / self.range.slope(value) * np.array([-1, 1])
            low, high = self.range.inverse_link(ends)
        return float(low), float(high)


def estimates(structure: Structure, start: Values | None) -> Iterator[Estimate]:
    """A zero that was there from the `start` is part of the model, and no estimate."""
    aliases = {key: name for name, key in structure.aliases.items()}
    for tie, parameter in (structure.learnt_variables | structure.parameters).items():
        if (held := parameter.start) is None or held.size > MOST_HELD:
            continue
        slot, constraint, values, slopes = structure.slots.get(tie), parameter.constraint, held, np.ones(held.shape)
        name = slot and structure.link_key(tie)
        if slot and not name:
            constraint, values, slopes = constraint.unlinked, constraint.natural(held), natural_error(slot, slopes)
        free = np.tril(parameter.free) if constraint.form == "full" else parameter.free
        if start is not None and constraint.keeps_zeros and tie in start and start[tie].shape == held.shape:
            free = free & ~(parameter.constraint.is_zero(start[tie]) & parameter.constraint.is_zero(held))
        for index in map(tuple, np.argwhere(free).tolist()):
            numbers = [str(place) if size > 1 else None for place, size in zip(index, free.shape, strict=True)]
            label = (name or aliases.get(tie, tie)) + bracketed(labels_of(structure, slot, index) if slot else numbers)
            limits = None if name else _range_of(constraint, index, held.size)
            yield Estimate(label, tie, index, float(values[index]), float(slopes[index]), limits)


def _range_of(constraint: Constraint, index: tuple[int, ...], size: int) -> Constraint | None:
    if isinstance(constraint, Bounded):
        return constraint
    if isinstance(constraint, Stable):  # its last coefficient is a partial autocorrelation
        return _SIGNED_UNIT if index == (size - 1,) else None
    if constraint.form == "full":
        return _POSITIVE if index[-1] == index[-2] else None
    if constraint.sums_to_one or constraint.link_name == "logit":
        return _UNIT
    return _POSITIVE if constraint.form or constraint.link_name == "log" else None


def labels_of(structure: Structure, slot: Slot, index: tuple[int, ...]) -> list[str | None]:
    """States and columns by their labels, where they have any. An axis of one entry needs none."""
    names = [*(structure.nodes[ref.name].states for ref in slot.axes), *structure.tail_labels(slot)]
    return [str(labels[place]) if len(labels) > 1 else None for labels, place in zip(names, index, strict=True)]


def bracketed(labels: list[str | None]) -> str:
    shown = [label for label in labels if label is not None]
    return f"[{', '.join(shown)}]" if shown else ""


def covariance(entries: list[Estimate], uncertainty: Uncertainty) -> Any:
    import pandas as pd

    names = [entry.name for entry in entries]
    slopes = [np.nan if np.isnan(uncertainty.errors[entry.tie][entry.index]) else entry.slope for entry in entries]
    moves = [np.moveaxis(uncertainty.spreads[entry.tie], 0, -1)[entry.index] for entry in entries]
    root = np.reshape(moves, (len(entries), -1) if entries else (0, 0))
    return pd.DataFrame(root @ root.T * np.outer(slopes, slopes), names, names)


def by_delta_method(graph: Graph, uncertainty: Uncertainty, function: Callable[[Any], Any]) -> tuple[Any, Any]:
    """A function of the graph's `params`, and its standard error. Entries on a boundary are held there."""
    if not callable(function):
        raise Error(
            f"derived takes a function of the parameters, as in lambda p: p['y.bias'][0], not {function!r:.60}."
        )
    structure, value = structure_of(graph), np.asarray(function(graph.params))
    if value.dtype.kind not in "fiu" or not np.isfinite(value).all():
        raise Error(f"The function must give finite numbers at the fitted values, not {value!r:.80}.")
    held = {tie: np.asarray(parameter.start) for tie, parameter in structure.parameters.items()}

    def slopes(moves: Values) -> Array:
        def at(step: float, number: int) -> Array:
            moved = {tie: held[tie] + step * moves[tie][number] * structure.parameters[tie].free for tie in held}
            return np.asarray(function(with_values(graph, moved).params), float)

        count = len(next(iter(moves.values()), ()))
        return np.reshape([(at(_STEP, n) - at(-_STEP, n)) / (2 * _STEP) for n in range(count)], (count, *value.shape))

    error, unseen = (np.linalg.norm(slopes(moves), axis=0) for moves in (uncertainty.spreads, uncertainty.flat_moves))
    if (is_unidentified := unseen > _TOUCHED * error + 1e-9 * np.abs(value)).any():
        warn("The data do not identify this function of the parameters, so it has no standard error.", FitWarning)
    if any(mask.any() for mask in uncertainty.on_boundary.values()):
        warn("Some parameters are on a boundary, and this error takes them to be known.", FitWarning)
    return value.astype(float)[()], np.where(is_unidentified, np.nan, error)[()]
