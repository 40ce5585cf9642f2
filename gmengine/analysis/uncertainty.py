"""Standard errors from the observed information, which is found by differences of the exact gradient."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gmengine.analysis.contrasts import contrasts, without_common_weights
from gmengine.arrays import Array, Mask, consecutive, symmetric
from gmengine.errors import TooLargeError
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.learning.coordinates import Coordinates
from gmengine.learning.intercepts import FreedBiases
from gmengine.learning.likelihood import LogLikelihood
from gmengine.optimise.objective import REJECTED, Objective

MAX_UNCERTAIN_PARAMETERS = 3000
_DIFFERENCE, _ROUGH = 1e-4, 10.0
_WIDE_DIFFERENCE = 0.3  # tried first for a log variance: near zero, rounding would pass for curvature
_LIFTS, _LIFT, _NEGLIGIBLE = 4, 3.0, 5e-4  # steps in a log variance, and the nats that they may cost
_FAR_OUT = 6.0  # in a link
_FLAT = 1e-7  # curvature, on the scale of correlations
_TOUCHED = 2e-3  # an entry is not identified if flat directions move it this much, beside all directions together


@dataclass(frozen=True)
class Uncertainty:
    """By key, in the shapes of the parameters."""

    errors: dict[str, Array]  # 0 where an entry is fixed; NaN where it is not identified or is on a boundary
    unidentified: dict[str, Mask]
    on_boundary: dict[str, Mask]
    contrasts: dict[str, Array]  # the errors of a softmax's `contrasts`; NaN where they are not identified
    # Independent moves of all the values together, each on a first axis: of one standard error; and with no effect.
    spreads: dict[str, Array]
    flat_moves: dict[str, Array]


def uncertainty(likelihood: LogLikelihood, values: Values, redundant: int, biases: FreedBiases) -> Uncertainty:
    """At its maximum. `redundant` directions are known to change nothing."""
    point = likelihood.e_step(values)
    vector, structure, coordinates = likelihood.begin_at(point).vector, likelihood.structure, likelihood.coordinates
    if len(vector) > MAX_UNCERTAIN_PARAMETERS:
        raise TooLargeError(
            f"Standard errors are for up to {MAX_UNCERTAIN_PARAMETERS:,} parameters, not {len(vector):,}."
        )
    compared = contrasts(structure, values)

    def reported(vector: Array) -> Array:
        trial = without_common_weights(structure, biases.contracted(coordinates.decode(vector, values)))
        entries = np.concatenate([_flat(structure, trial), *map(np.ravel, contrasts(structure, trial).values())])
        return np.where(np.isinf(entries), 0.0, entries)  # the link of a zero

    roots, logs = coordinates.roots(), coordinates.log_spreads()
    is_tiny, vector = vector < -3, _lifted(vector, logs, likelihood)
    held = coordinates.anchors(vector) | coordinates.marks({f"{name}.bias": np.array(True) for name in biases.shifts})
    moving = np.flatnonzero(~held & ~(roots & (vector == 0)))
    is_imprecise = likelihood.pinned(point) or likelihood.solver.is_iterative
    longer = _ROUGH if is_imprecise else 1.0
    first_steps = np.where(
        logs, _WIDE_DIFFERENCE, _DIFFERENCE * longer * np.where(roots, np.clip(10 * vector, 1e-3, 1.0), 1.0)
    )
    information, slopes = np.zeros((len(moving),) * 2), np.zeros((len(moving), len(reported(vector))))
    blocked = np.zeros(len(moving), bool)
    for row, place in enumerate(moving.tolist()):
        found = _difference(likelihood, vector, place, first_steps[place], longer, may_grow=not (roots | logs)[place])
        if found is None:
            blocked[row] = True
            continue
        move, information[row] = found[0] * (np.arange(len(vector)) == place), found[1][moving]
        slopes[row] = (reported(vector + move) - reported(vector - move)) / (2 * found[0])
    curvature = np.abs(np.diagonal(information))
    # At a boundary, a square root is zero to within its error, and a log variance no longer matters.
    edge = (roots[moving] & (vector[moving] ** 2 * curvature < 1e-3) & (curvature > 1e-9)) | blocked
    edge |= logs[moving] & (curvature < 1e-2) & (is_tiny[moving] | (curvature > 1e-14))
    edge |= (coordinates.links() & (np.abs(vector) > _FAR_OUT))[moving] & (curvature < 1e-2)
    scale = np.where(curvature > 1e-9, curvature, 1.0)[~edge] ** -0.5
    sizes, directions = np.linalg.eigh(symmetric(information[~edge][:, ~edge]) * np.outer(scale, scale))
    flat = sizes < _FLAT
    flat[np.argsort(np.abs(sizes))[:redundant]] |= np.abs(sizes)[np.argsort(np.abs(sizes))[:redundant]] < 1e-3
    effects = directions.T @ (np.nan_to_num(slopes[~edge]) * scale[:, None])
    effects /= (unit := np.abs(effects).max(0, initial=1e-300))  # squares of tiny probabilities would underflow
    errors = unit * np.sqrt((effects[~flat] ** 2 / sizes[~flat, None]).sum(0))
    unidentified = np.linalg.norm(effects[flat], axis=0) > _TOUCHED * np.linalg.norm(effects, axis=0)
    on_boundary = _by_key(structure, _at_edge(structure, coordinates, values, moving[edge]))
    follows_edge = _by_key(structure, slopes[edge].any(0)[: _flat(structure, values).size])
    on_boundary |= {key: follows_edge[key] for key in _derived(structure)}
    entries, *spans = consecutive([_flat(structure, values).size, *(contrast.size for contrast in compared.values())])
    of_contrasts = {
        tie: np.where(unidentified[span] | np.isnan(contrast).ravel(), np.nan, errors[span]).reshape(contrast.shape)
        for (tie, contrast), span in zip(compared.items(), spans, strict=True)
    }
    moves = (unit * effects)[:, entries]
    result = Uncertainty(
        _by_key(structure, errors[entries]),
        _by_key(structure, unidentified[entries]),
        on_boundary,
        of_contrasts,
        _stacked_by_key(structure, moves[~flat] / np.sqrt(sizes[~flat, None])),
        _stacked_by_key(structure, moves[flat]),
    )
    for key in result.errors:
        free = (
            np.array(True)
            if key in _derived(structure)
            else (structure.variables.get(key) or structure.slots[key]).free
        )
        result.unidentified[key] = result.unidentified[key] & free & ~on_boundary[key]
        result.errors[key] = np.where(result.unidentified[key] | on_boundary[key], np.nan, result.errors[key] * free)
    return result


def natural_error(slot: Slot, error: Array) -> Array:
    """From the error of a value as it is held to that of the value that users see, by the delta method."""
    if slot.constraint is slot.constraint.unlinked or slot.start is None:
        return error
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, error * slot.constraint.unlinked.slope(slot.constraint.natural(slot.start)))


def _gradient(objective: Objective, vector: Array) -> Array:
    return objective.gradient(objective.evaluate(vector))


def _difference(
    objective: Objective, vector: Array, place: int, step: float, longer: float, may_grow: bool
) -> tuple[float, Array] | None:
    """A step along one coordinate that is small beside its error but not lost in rounding, and the information that it
    shows. None where no step is valid."""
    found = None
    for _ in range(3):
        move = step * (np.arange(len(vector)) == place)
        try:
            found = step, (_gradient(objective, vector - move) - _gradient(objective, vector + move)) / (2 * step)
        except REJECTED:
            step /= 30
            continue
        in_errors = step * np.sqrt(abs(found[1][place]))
        if may_grow and 0 < in_errors < 2e-5 * longer**3:
            step *= min(3e-3 * longer / in_errors, 1e3)
        elif in_errors**2 < 1e-3 * longer:
            break
        else:
            step *= min(3e-3 * longer / in_errors, longer / 30)
    return found


def _lifted(vector: Array, logs: Mask, objective: Objective) -> Array:
    """Beside a vanished variance, the gradient is mostly rounding. So it is raised, as far as does not matter."""
    for place in np.flatnonzero(logs):
        with suppress(*REJECTED):
            before = objective.evaluate(vector).value
            for _ in range(_LIFTS):
                higher = objective.evaluate(vector + _LIFT * (np.arange(len(vector)) == place))
                cost = abs(higher.value - before)
                if not (cost < _NEGLIGIBLE and objective.gradient(higher)[place]):
                    break
                vector = higher.vector
    return vector


def _at_edge(structure: Structure, coordinates: Coordinates, values: Values, places: Array) -> Mask:
    masks = coordinates.entries_at(places)
    for tie, mask in masks.items():
        free, constraint = structure.parameters[tie].free, structure.parameters[tie].constraint
        mask |= free & constraint.is_zero(values[tie])
        if constraint.sums_to_one:  # the one entry that is left is on the boundary too
            mask |= free & (mask.any(-1) & ((free & ~mask).sum(-1) == 1))[..., None]
        elif constraint.form == "full":  # a singular matrix, as a whole
            mask |= free & mask.any((-1, -2), keepdims=True)
    by_key = {key: masks.get(key, np.zeros(shape, bool)) for key, shape in _reported(structure).items()}
    return _flat(structure, by_key).astype(bool)


def _derived(structure: Structure) -> list[str]:
    """The values of formulas that get errors, by the delta method."""
    hidden = {*structure.row_keys, *structure.variables}
    return [key for key in structure.derived if key not in hidden and not structure.slots[key].internal]


def _reported(structure: Structure) -> dict[str, tuple[int, ...]]:
    shapes = {tie: parameter.shape for tie, parameter in structure.parameters.items()}
    return shapes | {key: structure.slots[key].shape for key in _derived(structure)}


def _flat(structure: Structure, values: Values) -> Array:
    return np.concatenate([np.ravel(values[key]) for key in _reported(structure)] or [np.zeros(0)])


def _stacked_by_key(structure: Structure, rows: Array) -> dict[str, Array]:
    shapes = _reported(structure)
    spans = consecutive([math.prod(shape) for shape in shapes.values()])
    return {
        key: rows[:, span].reshape(len(rows), *shape) for (key, shape), span in zip(shapes.items(), spans, strict=True)
    }


def _by_key(structure: Structure, flat: Array) -> dict[str, Array]:
    found = {key: stack[0, ...] for key, stack in _stacked_by_key(structure, flat[None]).items()}
    fixed = {key: np.zeros(slot.shape, flat.dtype) for key, slot in structure.slots.items()}
    fixed |= {name: np.zeros(variable.shape, flat.dtype) for name, variable in structure.variables.items()}
    return fixed | found | {slot.key: found[tie] for tie, slots in structure.ties.items() for slot in slots}
