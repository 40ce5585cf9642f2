"""The log-likelihood of a small linear-Gaussian graph and its exact gradient (the score), in one call.

Forward, it is the Kalman filter in covariance form, one node and one seen entry at a time. A flat prior is an unknown
of a regression (de Jong), and a stationary start is the fixed point of one row with no data. Backward, it is the
adjoint of those steps, which is the disturbance smoother (Koopman and Shephard). So it needs no noise in any node.

A *state* is [covariance | mean | the mean's slope by each unknown], with a row for each *place*. Each node has places
for its latest values, and a new value takes those of the oldest.
"""

import math
from typing import NamedTuple

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Ints
from gmengine.kernels.jit import helper, kernel, routine
from gmengine.kernels.lanes import get, put
from gmengine.kernels.simd import add_scaled, copy, dot, fill, padded

_LEAST_PIVOT = 1e-9  # of its diagonal entry, for the unknowns to count as settled
_DOUBLINGS = 40


class Program(NamedTuple):
    """Each node is v = B z + N(0, Q), and a *term* is an entry of its z. The last row is the one before the first."""

    nodes: Ints  # (nodes, 4)  its dim, its first term, the end of its terms, and its first column in `data` or -1
    steps: (
        Ints  # (rows + 1, nodes, 4)  its first place; where B begins, or -1 to skip it; where Q does; its unknown or 0
    )
    reads: Ints  # (rows + 1, terms)  a place, or -1 where the term is known
    known: Array  # (rows + 1, terms)
    kept: Ints  # (terms,)  for a hidden term whose coefficients are learnt, its number among those; else -1
    data: Array  # (rows + 1, entries)  NaN in a gap
    starts: Ints  # (sequences + 1,)
    unknowns: Ints  # (sequences,)
    weights: Array  # (sequences,)
    past: Ints  # (2, entries)  the places of the stationary values, before the last row and after it
    places: int


@kernel
def score(program: Program, values: Array, gradient: Array) -> float:
    """`values` has every B and Q, and `gradient` gains the derivative by each. NaN where there is no density, no
    long-run distribution, or too little to settle the unknowns."""
    rows, n, (before, after) = len(program.data) - 1, program.places, (program.past[0], program.past[1])
    k, columns = len(before), 1
    for count in program.unknowns:
        columns = max(columns, 1 + count)
    width = padded(n + max(columns, 1 + k))
    kept = 0
    for number in program.kept:
        kept = max(kept, 1 + number)
    terms = np.zeros((rows + 1, kept, width))
    gains = np.zeros((rows + 1, program.data.shape[1], width + 1))
    state, first, by_first = np.zeros((n, width)), np.zeros((n, width)), np.zeros((n, width))
    transition, sums, work = np.zeros((k, k)), np.zeros((k, k + 1)), np.zeros((3, k, k + 1))
    gram, room, total = np.zeros((columns, columns)), np.zeros((2, width)), 0.0

    for i in range(k):
        state[before[i], n + 1 + i] = 1.0
    _filter_row(program, values, rows, state, width, terms, gains)
    for i in range(k):
        for j in range(k + 1):
            sums[i, j] = state[after[i], after[j] if j < k else n]
        for j in range(k):
            transition[i, j] = state[after[i], n + 1 + j]
    if not _sum_powers(transition, False, sums, work):
        return math.nan
    _scatter(sums, before, first)
    _filter_row(program, values, rows, first, width, terms, gains)

    for s in range(len(program.weights)):
        span, used, weight = (
            range(program.starts[s], program.starts[s + 1]),
            1 + program.unknowns[s],
            program.weights[s],
        )
        copy(state, 0, first, 0, state.size)
        for t in span:
            _filter_row(program, values, t, state, padded(n + used), terms, gains)
        total += weight * _settle(program, span.start, span.stop, gains, gram, used)
        if math.isnan(total):
            return total
        fill(state, 0, 0.0, state.size)
        for t in range(span.stop - 1, span.start - 1, -1):
            _smooth_row(program, values, t, state, used, terms, gains, gram, weight, gradient, room)
        add_scaled(by_first, 0, 1.0, state, 0, state.size)

    for i in range(k):
        for j in range(k + 1):
            sums[i, j] = by_first[after[i], after[j] if j < k else n]
    _sum_powers(transition, True, sums, work)
    _scatter(sums, after, state)
    _smooth_row(program, values, rows, state, np.int64(1), terms, gains, gram, 0.0, gradient, room)  # type: ignore[arg-type]
    return total


@routine
def _filter_row(program: Program, values: Array, t: int, state: Array, width: int, terms: Array, gains: Array) -> None:
    nodes, steps, reads, known, kept, data, _, _, _, _, _ = program
    (n, stride), row = state.shape, t * len(kept)
    for node in range(len(nodes)):
        dim, first, stop, entry = _four(nodes, node)
        place, at, noise, unknown = _four(steps, t * len(nodes) + node)
        if at < 0:
            continue
        for i in range(dim):  # its covariance with all else, and its mean
            out, mean = (place + i) * stride, 0.0
            fill(state, out, 0.0, width)
            for term in range(first, stop):
                weight, parent = get(values, at + i * (stop - first) + term - first), get(reads, row + term)
                mean += weight * get(known, row + term)
                if parent >= 0:
                    add_scaled(state, out, weight, state, parent * stride, width)
            _add(state, out + n, mean)
            if unknown:
                put(state, out + n + unknown + i, 1.0)
        for i in range(dim):
            out = (place + i) * stride
            for j in range(i + 1):
                variance = get(values, noise + i * dim + j)
                for term in range(first, stop):
                    parent = get(reads, row + term)
                    if parent >= 0:
                        variance += get(values, at + j * (stop - first) + term - first) * get(state, out + parent)
                put(state, out + place + j, variance)
                put(state, (place + j) * stride + place + i, variance)
        for i in range(place, place + dim):
            for j in range(n):
                put(state, j * stride + i, get(state, i * stride + j))
        for term in range(first, stop):
            number = get(kept, term)
            if number >= 0:
                copy(terms, (t * terms.shape[1] + number) * stride, state, get(reads, row + term) * stride, width)
        for i in range(dim if entry >= 0 else 0):
            seen = get(data, t * data.shape[1] + entry + i)
            if not math.isnan(seen):
                _condition(state, width, place + i, seen, gains[t, entry + i])


@helper
def _four(table: Ints, row: int) -> tuple[int, int, int, int]:
    return get(table, 4 * row), get(table, 4 * row + 1), get(table, 4 * row + 2), get(table, 4 * row + 3)


@helper
def _add(array: Array, at: int, amount: float) -> None:
    put(array, at, get(array, at) + amount)


@helper
def _condition(state: Array, width: int, place: int, seen: float, record: Array) -> None:
    """The record is the gain, the innovation with its slopes, and last its variance."""
    n, stride = state.shape
    variance = get(state, place * stride + place)
    add_scaled(record, 0, -1.0, state, place * stride, width)
    _add(record, n, seen)
    put(record, stride, variance)
    for i in range(n):
        add_scaled(state, i * stride, -get(record, i) / variance, record, 0, width)
    fill(state, place * stride, 0.0, width)
    put(state, place * stride + n, seen)
    for i in range(n):
        put(state, i * stride + place, 0.0)
        put(record, i, -get(record, i) / variance)


@routine
def _settle(program: Program, first: int, stop: int, gains: Array, gram: Array, used: int) -> float:
    """A sequence's log-likelihood. It leaves (1, the unknowns' estimates) in the first row of `gram`, and their
    covariance below, by the sweep operator."""
    n, data, total = program.places, program.data, (used - 1) * LOG_2PI / 2
    for i in range(used):
        for j in range(used):
            gram[i, j] = 0.0
    for t in range(first, stop):
        for entry in range(data.shape[1]):
            record = gains[t, entry]
            for i in range(0 if math.isnan(data[t, entry]) else used):
                add_scaled(gram, i * len(gram), get(record, n + i) / record[-1], record, n, used)
    for i in range(1, used):
        gram[i, 0] = _LEAST_PIVOT * gram[i, i]
    for p in range(1, used):
        pivot = gram[p, p]
        if not pivot > gram[p, 0]:
            return math.nan
        total, gram[p, p] = total - math.log(pivot) / 2, 1.0
        for j in range(1, used):
            gram[p, j] /= pivot
        for i in range(used):
            if i != p:
                share, gram[i, p] = gram[i, p], 0.0
                for j in range(1, used):
                    gram[i, j] -= share * gram[p, j]
    gram[0, 0] = 1.0
    for t in range(first, stop):
        for entry in range(data.shape[1]):
            if not math.isnan(data[t, entry]):
                residual, variance = dot(gram, 0, gains[t, entry], n, used), gains[t, entry, -1]
                total -= (LOG_2PI + math.log(variance) + residual * residual / variance) / 2
    return total


@routine
def _smooth_row(
    program: Program,
    values: Array,
    t: int,
    adjoint: Array,  # the derivative by the state: after the row, and then before it
    used: int,  # the columns of means
    terms: Array,
    gains: Array,
    gram: Array,
    weight: float,
    gradient: Array,
    room: Array,
) -> None:
    nodes, steps, reads, known, kept, data, _, _, _, _, _ = program
    (n, stride), row, width = adjoint.shape, t * len(kept), padded(len(adjoint) + used)
    for node in range(len(nodes) - 1, -1, -1):
        dim, first, stop, entry = _four(nodes, node)
        place, at, noise, _ = _four(steps, t * len(nodes) + node)
        if at < 0:
            continue
        for i in range(dim - 1 if entry >= 0 else -1, -1, -1):
            if not math.isnan(get(data, t * data.shape[1] + entry + i)):
                _uncondition(adjoint, used, place + i, gains[t, entry + i], gram, weight, room)
        for i in range(dim):
            out = (place + i) * stride
            for j in range(dim):
                _add(gradient, noise + i * dim + j, get(adjoint, out + place + j))
            for term in range(first, stop):
                slope = get(adjoint, out + n) * get(known, row + term)
                number = get(kept, term)
                if number >= 0:  # a covariance stands twice in the state
                    held = (t * terms.shape[1] + number) * stride
                    slope += dot(adjoint, out, terms, held, width) + dot(adjoint, out, terms, held, n)
                _add(gradient, at + i * (stop - first) + term - first, slope)
        for i in range(place, place + dim):  # it passes to the parents: in the rows, and then in the columns
            weights = at + (i - place) * (stop - first) - first
            for term in range(first, stop):
                parent = get(reads, row + term)
                if parent >= 0:
                    add_scaled(adjoint, parent * stride, get(values, weights + term), adjoint, i * stride, width)
            fill(adjoint, i * stride, 0.0, width)
            for term in range(first, stop):
                share, parent = get(values, weights + term), get(reads, row + term)
                for j in range(n if parent >= 0 else 0):
                    _add(adjoint, j * stride + parent, share * get(adjoint, j * stride + i))
            for j in range(n):
                put(adjoint, j * stride + i, 0.0)


@helper
def _uncondition(adjoint: Array, used: int, place: int, record: Array, gram: Array, weight: float, room: Array) -> None:
    (n, stride), width = adjoint.shape, padded(len(adjoint) + used)
    precision, residual = 1 / get(record, stride), dot(gram, 0, record, n, used)
    fill(room, 0, 0.0, width)
    for i in range(n):  # room = (gain @ adjoint, adjoint @ innovations / variance)
        add_scaled(room, 0, get(record, i), adjoint, i * stride, width)
        put(room, stride + i, precision * dot(adjoint, i * stride + n, record, n, used))
    by_variance = -weight * precision / 2
    for j in range(used):
        misfit = get(gram, j) * residual + (dot(gram, j * len(gram) + 1, record, n + 1, used - 1) if j else 0.0)
        by_variance += weight * misfit * get(record, n + j) * precision * precision / 2
        _add(adjoint, place * stride + n + j, weight * misfit * precision - get(room, n + j))
    for i in range(n):
        by_variance += get(record, i) * (get(room, i) - get(room, stride + i))
        change = get(room, stride + i) / 2 - get(room, i)
        _add(adjoint, place * stride + i, change)
        _add(adjoint, i * stride + place, change)
    _add(adjoint, place * stride + place, by_variance)


@routine
def _scatter(sums: Array, places: Ints, state: Array) -> None:
    """The state that is zero but for a covariance and a mean at these places."""
    fill(state, 0, 0.0, state.size)
    for i in range(len(places)):
        for j in range(len(places) + 1):
            state[places[i], places[j] if j < len(places) else len(state)] = sums[i, j]


@routine
def _sum_powers(transition: Array, is_transposed: bool, sums: Array, work: Array) -> bool:
    """From [Q | b] to [Σ A^j Q A'^j | Σ A^j b], by doubling. Whether the powers die away."""
    k = len(transition)
    for i in range(k):
        for j in range(k):
            work[0, i, j] = transition[j, i] if is_transposed else transition[i, j]
    for _ in range(_DOUBLINGS):
        for i in range(k):
            for j in range(k + 1):
                work[1, i, j] = work[2, i, j] = 0.0
            for c in range(k):
                for j in range(k + 1):
                    work[1, i, j] += work[0, i, c] * sums[c, j]
                    work[2, i, j] += work[0, i, c] * work[0, c, j]
        for i in range(k):
            sums[i, k] += work[1, i, k]
            for j in range(k):
                for c in range(k):
                    sums[i, j] += work[1, i, c] * work[0, j, c]
        size = 0.0
        for i in range(k):
            for j in range(k):
                work[0, i, j] = work[2, i, j]
                size += abs(work[0, i, j])
        if size < 1e-30:
            return True
    return False
