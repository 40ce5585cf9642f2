"""One contraction of discrete tables, `result += left · right`, in any of three semirings.

A contraction is a nest of loops. Row r of `loops` holds a loop's length, then its strides in the three tables;
the last two rows are the innermost. Naming the columns in another order gives the contraction's adjoints.
"""

import math

from gmengine.arrays import Array, Ints
from gmengine.kernels.jit import helper
from gmengine.kernels.simd import NARROW, WIDE, add_scaled, dot, get, load, load_wide, put, repeat, repeat_wide, store

SCALED, LOGS, BEST = 0, 1, 2  # sum and product; the same on logarithms; maximum and sum


@helper
def contract(
    semiring: int,
    loops: Ints,
    first: int,
    last: int,
    counters: Ints,  # all zero, and left so
    weight: float,  # multiplies every term
    result: Array,
    r: int,  # where the table starts in its array
    r_column: int,  # which column of `loops` holds its strides
    left: Array,
    a: int,
    a_column: int,
    right: Array,
    b: int,
    b_column: int,
) -> None:
    outer, inner = last - 2, last - 1
    if loops[inner, a_column] == 0:  # let `right` be the one that is constant in the innermost loop
        left, a, a_column, right, b, b_column = right, b, b_column, left, a, a_column
    m, rm, am, bm = loops[outer, 0], loops[outer, r_column], loops[outer, a_column], loops[outer, b_column]
    n, rn, an, bn = loops[inner, 0], loops[inner, r_column], loops[inner, a_column], loops[inner, b_column]
    while True:
        if semiring != SCALED:
            for i in range(m):
                _line_of_logs(semiring, n, weight, result, r + i * rm, rn, left, a + i * am, an, right, b + i * bm, bn)
        elif rn == 1 and an == 1 and bn == 0 and rm == 0:
            _vector_times_matrix(m, n, weight, result, r, left, a, am, right, b, bm)
        elif rn == 1 and an == 1 and bn == 0:
            _outer_product(m, n, weight, result, r, rm, left, a, am, right, b, bm)
        elif rn == 0 and an == 1 and bn == 1:
            _dot_products(m, n, weight, result, r, rm, left, a, am, right, b, bm)
        else:
            for i in range(m):
                _line(n, weight, result, r + i * rm, rn, left, a + i * am, an, right, b + i * bm, bn)
        loop = outer - 1
        while loop >= first:  # count like an odometer through the other loops
            counters[loop] += 1
            moves = 1
            if counters[loop] == loops[loop, 0]:
                counters[loop], moves = 0, 1 - loops[loop, 0]
            r, a, b = (
                r + moves * loops[loop, r_column],
                a + moves * loops[loop, a_column],
                b + moves * loops[loop, b_column],
            )
            if counters[loop]:
                break
            loop -= 1
        if loop < first:
            return


@helper
def _vector_times_matrix(
    m: int, n: int, weight: float, result: Array, r: int, matrix: Array, a: int, am: int, vector: Array, b: int, bm: int
) -> None:
    j = 0
    while j + WIDE <= n:
        wide = repeat_wide(0.0)
        for i in range(m):
            wide = wide + repeat_wide(get(vector, b + i * bm)) * load_wide(matrix, a + i * am + j)
        store(result, r + j, load_wide(result, r + j) + repeat_wide(weight) * wide)
        j += WIDE
    while j + NARROW <= n:
        narrow = repeat(0.0)
        for i in range(m):
            narrow = narrow + repeat(get(vector, b + i * bm)) * load(matrix, a + i * am + j)
        store(result, r + j, load(result, r + j) + repeat(weight) * narrow)
        j += NARROW
    while j < n:
        _line(m, weight, result, r + j, 0, matrix, a + j, am, vector, b, bm)
        j += 1


@helper
def _outer_product(
    m: int,
    n: int,
    weight: float,
    result: Array,
    r: int,
    rm: int,
    lines: Array,
    a: int,
    am: int,
    factors: Array,
    b: int,
    bm: int,
) -> None:
    wide = n // WIDE * WIDE
    for i in range(m):
        factor, at, line = weight * get(factors, b + i * bm), r + i * rm, a + i * am
        for j in range(0, wide, WIDE):
            store(result, at + j, load_wide(result, at + j) + repeat_wide(factor) * load_wide(lines, line + j))
        if wide < n:
            add_scaled(result, at + wide, factor, lines, line + wide, n - wide)


@helper
def _dot_products(
    m: int,
    n: int,
    weight: float,
    result: Array,
    r: int,
    rm: int,
    left: Array,
    a: int,
    am: int,
    right: Array,
    b: int,
    bm: int,
) -> None:
    for i in range(m):
        put(result, r + i * rm, get(result, r + i * rm) + weight * dot(left, a + i * am, right, b + i * bm, n))


@helper
def _line(
    n: int, weight: float, result: Array, r: int, rn: int, left: Array, a: int, an: int, right: Array, b: int, bn: int
) -> None:
    j = 0
    if rn == 0:
        value = 0.0
        for j in range(n):
            value += get(left, a + j * an) * get(right, b + j * bn)
        put(result, r, get(result, r) + weight * value)
        return
    if rn == 1 and an == 1 and bn == 1:
        while j + NARROW <= n:
            store(result, r + j, load(result, r + j) + repeat(weight) * load(left, a + j) * load(right, b + j))
            j += NARROW
    while j < n:
        put(result, r + j * rn, get(result, r + j * rn) + weight * get(left, a + j * an) * get(right, b + j * bn))
        j += 1


@helper
def _line_of_logs(
    semiring: int,
    n: int,
    weight: float,
    result: Array,
    r: int,
    rn: int,
    left: Array,
    a: int,
    an: int,
    right: Array,
    b: int,
    bn: int,
) -> None:
    if semiring == BEST:
        for j in range(n):
            term, old = get(left, a + j * an) + get(right, b + j * bn), get(result, r + j * rn)
            put(result, r + j * rn, term if term > old else old)
    else:
        for j in range(n):
            term = weight + get(left, a + j * an) + get(right, b + j * bn)
            put(result, r + j * rn, add_logs(get(result, r + j * rn), term))


@helper
def add_logs(first: float, second: float) -> float:
    """log(exp(first) + exp(second))"""
    high, low = max(first, second), min(first, second)
    return high + math.log1p(math.exp(low - high)) if low > high - 40 else high
