"""The weights of a chain field that maximise the labels' likelihood, less a penalty on their squares."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gmengine.arrays import Array, Mask
from gmengine.crf.chain_field import ChainField, Weights
from gmengine.errors import DataError
from gmengine.learning.quasi_newton import Probe, QuasiNewton

_STALLED_STEPS = 5  # quasi-Newton's gains come unevenly


@dataclass(frozen=True)
class Learnt:
    weights: Weights
    history: list[float]
    converged: bool
    interrupted: bool


def learn_weights(
    field: ChainField,
    l2: float,
    only_seen: bool,
    max_iter: int,
    least_gain: float,
    report: Callable[[list[float]], None],
) -> Learnt:
    """The gradient is the features' sums given the labels, less their sums given nothing."""
    assert field.known is not None
    zeros, is_complete = field.zeros(), bool((field.known >= 0).all())
    free = _seen(field) if only_seen else np.ones(len(zeros.flat()), bool)
    unit, rows = (own[free] for own in _sizes(field))
    observed = field.expected(zeros, held=True)[1].flat()[free]
    first_guess = 1 / (rows / field.count + 2 * l2 / unit**2 + 1e-3)  # of the inverse curvature

    def weights_at(vector: Array) -> Weights:
        flat = np.zeros(len(free))
        flat[free] = vector / unit
        return zeros.holding(flat)

    def probe(vector: Array) -> Probe | None:
        weights, own = weights_at(vector), vector / unit
        try:
            total, expected = field.expected(weights)
            held = None if is_complete else field.expected(weights, held=True)
        except DataError:
            return None
        score, sums = (own @ observed, observed) if held is None else (held[0], held[1].flat()[free])
        gradient = (sums - expected.flat()[free] - 2 * l2 * own) / unit
        return Probe(vector, float(score - total - l2 * own @ own), gradient, first_guess * gradient, None)

    start = probe(np.zeros(len(unit)))
    assert start is not None
    newton, history = QuasiNewton(probe, start, np.zeros(len(unit)), rescale=True), [start.height]
    converged = interrupted = False
    try:
        while len(history) <= max_iter and not converged:
            if moved := newton.step():
                history.append(newton.here.height)
                report(history)
            gains = np.diff(history[-_STALLED_STEPS - 1 :])
            converged = not moved or (len(gains) == _STALLED_STEPS and bool(gains.max() < least_gain))
    except KeyboardInterrupt:
        interrupted = True
    return Learnt(weights_at(newton.here.vector), history, converged, interrupted)


def _sizes(field: ChainField) -> tuple[Array, Array]:
    """For each weight, the root mean square of its feature where that is not zero, and the number of such rows."""
    matrix, count = field.features.matrix, field.count
    with np.errstate(over="ignore"):
        rows, squares = (np.asarray(own.sum(0), float).ravel() for own in (matrix != 0, matrix * matrix))
    if not np.isfinite(squares).all():
        raise DataError(f"The feature {field.features.names[int(np.argmax(squares))]!r} overflows. Rescale it.")
    size = np.sqrt(np.where(squares > 1e-280, squares / np.maximum(rows, 1), 1.0))

    def by_weight(own: Array, constant: float) -> Array:
        return np.concatenate([np.repeat(own, count), np.repeat([constant, *own[field.paired]], count**2)])

    return by_weight(size, 1.0), by_weight(rows, matrix.shape[0])


def _seen(field: ChainField) -> Mask:
    """The weights whose feature occurs with their label, or pair of labels."""
    known, count, occurs = field.known, field.count, sparse.csr_array(field.features.matrix != 0).astype(float)
    assert known is not None
    pairs = np.where(field.follows & (known >= 0) & (np.roll(known, 1) >= 0), np.roll(known, 1) * count + known, -1)

    def one_hot(codes: Array, size: int) -> sparse.csr_array:
        rows = np.flatnonzero(codes >= 0)
        return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), size))

    by_label, by_pair = one_hot(known, count), one_hot(pairs, count**2)
    sums = (occurs.T @ by_label).toarray(), by_pair.sum(0), (occurs[:, field.paired].T @ by_pair).toarray()
    return Weights(*sums).flat() > 0
