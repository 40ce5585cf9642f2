"""Linear algebra on eight small matrices at once, one in each lane. Offsets count entries, of eight floats each."""

from gmengine.arrays import Array, Ints
from gmengine.kernels.jit import helper, routine
from gmengine.kernels.lanes import loader, maximum, pointer, repeater, sqrt, store, total, where_above
from gmengine.kernels.simd import Floats, Pointer, gather, scatter

LANES = 8
_load, same_in_all = loader(LANES), repeater(LANES)

_TINY, _HUGE = 1e-290, 1e290  # squares between these keep their digits


@helper
def entry(lanes: Pointer, at: int) -> Floats:
    return _load(lanes, at * LANES)


@helper
def set_entry(lanes: Pointer, at: int, value: Floats) -> None:
    store(lanes, at * LANES, value)


@helper
def onward(lanes: Pointer, at: int) -> Pointer:
    return pointer(lanes, at * LANES)


@helper
def magnitude(value: Floats) -> Floats:
    return maximum(value, 0.0 - value)


@helper
def read_rows(lanes: Pointer, table: Array, count: int, rows: Ints, direction: int) -> None:
    gather(same_in_all(0.0), lanes, pointer(table, 0), count, rows, direction)


@helper
def write_rows(lanes: Pointer, table: Array, count: int, rows: Ints, direction: int) -> None:
    scatter(same_in_all(0.0), lanes, pointer(table, 0), count, rows, direction)


@helper
def copy_entries(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(count):
        set_entry(target, i, entry(source, i))


@helper
def clear_entries(target: Pointer, count: int) -> None:
    for i in range(count):
        set_entry(target, i, same_in_all(0.0))


@routine
def times_vector(
    target: Pointer, stride: int, count: int, matrix: Pointer, down: int, across: int, vector: Pointer, terms: int
) -> None:
    """target[i * stride] = Σ_j matrix[i * down + j * across] vector[j], for each i below `count`."""
    for first in range(0, count, 4):
        second, third, fourth = min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)
        p, q = onward(matrix, first * down), onward(matrix, second * down)
        r, s = onward(matrix, third * down), onward(matrix, fourth * down)
        a = b = c = d = same_in_all(0.0)
        for j in range(terms):
            weight, at = entry(vector, j), j * across
            a, b = a + weight * entry(p, at), b + weight * entry(q, at)
            c, d = c + weight * entry(r, at), d + weight * entry(s, at)
        set_entry(target, first * stride, a)
        set_entry(target, second * stride, b)
        set_entry(target, third * stride, c)
        set_entry(target, fourth * stride, d)


@routine
def rotate_to_triangle(work: Pointer, rows: int, width: int, pivots: int, band: int, turns: Pointer) -> bool:
    """Givens rotations that clear the first `pivots` columns below a non-negative diagonal.

    No column reaches more than `band` rows below it. Rotations need no pivoting, so every lane takes the same steps,
    and no lane's result depends on the others. `turns` is room for two entries a row. False means an overflow.
    """
    largest, zero = same_in_all(0.0), same_in_all(0.0)
    for j in range(pivots):
        first, end, top = j + 1, min(j + band + 1, rows), onward(work, j * width)
        while first < end and total(magnitude(entry(work, first * width + j))) == 0:
            first += 1
        sign, length = where_above(zero, entry(top, j), -1.0, 1.0), magnitude(entry(top, j))
        squares = length * length
        for i in range(first, end):  # from running sums, so that no square root waits for another
            below, shorter = entry(work, i * width + j), length
            squares = squares + below * below
            length = where_above(below * below, _TINY, sqrt(squares), shorter)
            inverse = 1.0 / length
            set_entry(turns, 2 * i, where_above(below * below, _TINY, shorter * inverse, 1.0))
            set_entry(turns, 2 * i + 1, where_above(below * below, _TINY, below * inverse, 0.0))
            set_entry(work, i * width + j, zero)
        set_entry(top, j, length)
        largest = largest + squares
        for c in range(j + 1, width, 2):
            d = min(c + 1, width - 1)
            a, b = entry(top, c) * sign, entry(top, d) * sign
            for i in range(first, end):
                cosine, sine, row = entry(turns, 2 * i), entry(turns, 2 * i + 1), onward(work, i * width)
                x, y = entry(row, c), entry(row, d)
                set_entry(row, c, cosine * x - sine * a)
                set_entry(row, d, cosine * y - sine * b)
                a, b = cosine * a + sine * x, cosine * b + sine * y
            set_entry(top, c, a)
            set_entry(top, d, b)
    return bool(total(largest) < _HUGE)
