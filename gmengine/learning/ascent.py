"""Numerical steps, for the parameters that have no closed-form update."""

from collections.abc import Callable

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import Error
from gmengine.graph.structure import Values
from gmengine.learning.coordinates import Coordinates, OutOfBounds

Objective = Callable[[Values], float]

# What a trial point may raise because it is invalid, and not because the code is wrong.
REJECTED = (Error, OutOfBounds, np.linalg.LinAlgError)

_DIFFERENCE = 1e-5
_ROUNDING = 1e-14


def value_or_rejected(objective: Callable[[], float]) -> float:
    try:
        with np.errstate(all="ignore"):
            value = objective()
    except REJECTED:
        return -np.inf
    return value if np.isfinite(value) else -np.inf


def ascend(objective: Objective, coordinates: Coordinates, values: Values, steps: int) -> Values:
    """Up to `steps` of BFGS on central differences. The result is never worse than `values`.

    This is not scipy's BFGS because trial points can be invalid, and the differences give a curvature to start from.
    """

    def at(vector: Array) -> float:
        return value_or_rejected(lambda: objective(coordinates.decode(vector, values)))

    def slopes(vector: Array, height: float) -> tuple[Array, Array]:
        moves = np.diag(_DIFFERENCE * np.maximum(1.0, 1e-4 * np.abs(vector)))
        up, down = (np.array([at(vector + sign * move) for move in moves]) for sign in (1, -1))
        sides, width = np.isfinite(up).astype(int) + np.isfinite(down), np.diagonal(moves)
        up, down = np.where(np.isfinite(up), up, height), np.where(np.isfinite(down), down, height)
        return (up - down) / (np.maximum(sides, 1) * width), np.abs(up + down - 2 * height) / width**2

    point, height, best = coordinates.encode(values), objective(values), values
    noise = _ROUNDING * max(abs(height), 1.0)
    gradient, curvature = slopes(point, height)
    inverse = np.diag(1 / (curvature + np.abs(gradient) + noise / _DIFFERENCE**2))
    for step in range(steps):
        direction = inverse @ gradient
        promise, length = float(gradient @ direction), 1.0
        while (
            promise * length > noise
            and not (trial := at(point + length * direction)) > height + 1e-4 * promise * length
        ):
            length /= 3
        if not promise * length > noise:
            break
        move = length * direction
        point, height = point + move, trial
        best = coordinates.decode(point, values)
        if step < steps - 1:
            before, gradient = gradient, slopes(point, height)[0]
            bend = move @ (before - gradient)
            if bend > 0:
                turn = np.eye(len(point)) - np.outer(move, before - gradient) / bend
                inverse = turn @ inverse @ turn.T + np.outer(move, move) / bend
    return best
