"""Collect, distribute and backtrack along the rows, for any program of contractions.

A program turns one row's tables and the incoming message into the outgoing message. Distribute runs it in reverse:
the derivative of the log-likelihood by a table's entry, times that entry, is the entry's posterior probability.

Every table lives in one flat array, `values`. Row i of `tables` says where table i is (see the column names below).
Table 0 is the incoming message and table 1 the outgoing one.
"""

import math

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.kernels.contractions import BEST, SCALED, add_logs, contract
from gmengine.kernels.jit import helper, kernel
from gmengine.kernels.simd import copy, fill, get, power_of_two, put

# In row t a table starts at BASE + STRIDE * t, plus picks[t, PICK] if PICK >= 0. Its derivative starts at ADJOINT,
# plus the same pick.
SIZE, BASE, STRIDE, PICK, ADJOINT, ROLE = range(6)
WORKING, PARAMETER, EVIDENCE = range(3)  # a derivative is passed on, summed over rows, or turned into a posterior
INCOMING, OUTGOING = 0, 1

# An entry that underflows loses under 1e-307. Within these bounds that cannot be seen in any result.
SMALLEST_NORMALISER = 1e-200
SMALLEST_SAFE_ENTRY = 1e-280
LARGEST_ADJOINT = 1e270


@kernel
def collect(
    semiring: int,
    steps: Ints,  # (steps, 5)  the result, left and right tables, then the first and last + 1 of its loops
    loops: Ints,
    tables: Ints,
    picks: Ints,  # (rows, picked tables)
    starts: Ints,  # (sequences + 1,)  table 0 holds one message for each, to start from
    values: Array,
    normaliser: Array,  # out (rows,)  what each outgoing message was divided by, in the semiring's terms
) -> float:
    """Returns the smallest scaled message entry before normalising, or -1 where scaling failed."""
    at, counters = np.zeros(len(tables), np.int64), np.zeros(len(loops), np.int64)
    size, smallest = tables[OUTGOING, SIZE], 1.0
    for s in range(len(starts) - 1):
        for t in range(starts[s], starts[s + 1]):
            _locate(tables, picks, s, t, t == starts[s], at)
            _run(semiring, steps, len(steps), loops, tables, at, counters, values)
            out = at[OUTGOING]
            if semiring == SCALED:
                total = 0.0
                for i in range(out, out + size):
                    total += get(values, i)
                    smallest = min(smallest, get(values, i))
                if not total > SMALLEST_NORMALISER:
                    return -1.0
                scale = 1 / total
                for i in range(out, out + size):
                    put(values, i, get(values, i) * scale)
            else:
                total = -math.inf
                for i in range(out, out + size):
                    total = max(total, get(values, i)) if semiring == BEST else add_logs(total, get(values, i))
                for i in range(out, out + size):
                    put(values, i, get(values, i) - total if total > -math.inf else 0.0)
            normaliser[t] = total
    return smallest


@kernel
def distribute(
    semiring: int,
    steps: Ints,
    loops: Ints,
    tables: Ints,
    picks: Ints,
    starts: Ints,
    values: Array,  # the evidence tables are left holding their posterior probabilities
    normaliser: Array,
    replayed: int,  # how many steps to run again in each row, since their results were not kept
    smooth: bool,  # otherwise each row is given only the rows so far
    weights: Array,  # (rows,)  of the rows in the parameters' derivatives; empty to skip those
    backward: Array,  # in and out (sequences, message)  the message from after each sequence, then to before it
    adjoints: Array,  # starts at the semiring's zero
) -> bool:
    """Returns False where scaling failed."""
    at, counters = np.zeros(len(tables), np.int64), np.zeros(len(loops), np.int64)
    size, scaled = tables[OUTGOING, SIZE], semiring == SCALED
    zero, one = (0.0, 1.0) if scaled else (-math.inf, 0.0)
    incoming, outgoing = tables[INCOMING, ADJOINT], tables[OUTGOING, ADJOINT]
    for s in range(len(starts) - 1):
        for i in range(size):
            put(adjoints, incoming + i, backward[s, i])
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            _locate(tables, picks, s, t, t == starts[s], at)
            _run(semiring, steps, replayed, loops, tables, at, counters, values)
            scale, total = 1 / normaliser[t] if scaled else -normaliser[t], 0.0
            for i in range(size):
                later = get(adjoints, incoming + i) if smooth else one
                put(adjoints, outgoing + i, later * scale if scaled else later + scale)
                total += later
            if scaled and not total * scale < LARGEST_ADJOINT:
                return False
            for step in range(len(steps) - 1, -1, -1):
                source = tables[steps[step, 0], ADJOINT]
                for side in range(1, 3):
                    table, other = steps[step, side], steps[step, 3 - side]
                    role, target, weight = tables[table, ROLE], tables[table, ADJOINT], one
                    if role != PARAMETER:
                        fill(adjoints, target, zero, tables[table, SIZE])
                    elif len(weights):
                        target += at[table] - tables[table, BASE]
                        weight = weights[t] if scaled else math.log(weights[t])
                    else:
                        continue
                    first, last = steps[step, 3], steps[step, 4]
                    contract(
                        semiring, loops, first, last, counters, weight,
                        adjoints, target, 1 + side, adjoints, source, 1, values, at[other], 4 - side,
                    )  # fmt: skip
            for table in range(len(tables)):
                if tables[table, ROLE] == EVIDENCE:
                    own, derivative = at[table], tables[table, ADJOINT]
                    for i in range(tables[table, SIZE]):
                        entry, slope = get(values, own + i), get(adjoints, derivative + i)
                        put(values, own + i, entry * slope if scaled else math.exp(entry + slope))
        for i in range(size):
            backward[s, i] = get(adjoints, incoming + i)
    return True


@kernel
def backtrack(
    semiring: int,
    steps: Ints,
    loops: Ints,
    tables: Ints,
    picks: Ints,
    starts: Ints,
    values: Array,
    replayed: int,
    axes: Ints,  # each step's variables: number, states, stride in the left table and in the right
    axis_ranges: Ints,  # (steps, 3)  where a step's eliminated variables start, its other ones start, and they end
    interface: Ints,  # (variables, 3)  its number in the outgoing message and in the incoming one, and its states
    uniform: Array,  # (rows, steps + 1); not read where the semiring maximises
    states: Ints,  # out (rows, variables)
) -> None:
    """After a collect pass that maximised, read off the best configuration; after one that summed, draw one."""
    at, counters = np.zeros(len(tables), np.int64), np.zeros(len(loops), np.int64)
    most = tables[OUTGOING, SIZE]
    for step in range(len(steps)):
        most = max(most, _count(axes, axis_ranges[step]))
    scores = np.empty(most)
    for s in range(len(starts) - 1):
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            _locate(tables, picks, s, t, t == starts[s], at)
            _run(semiring, steps, replayed, loops, tables, at, counters, values)
            if t == starts[s + 1] - 1:
                copy(scores, 0, values, at[OUTGOING], tables[OUTGOING, SIZE])
                choice = _pick(semiring, scores, tables[OUTGOING, SIZE], uniform, t, len(steps))
                for v in range(len(interface) - 1, -1, -1):
                    choice, states[t, interface[v, 0]] = divmod(choice, interface[v, 2])
            else:
                for v in range(len(interface)):
                    states[t, interface[v, 0]] = states[t + 1, interface[v, 1]]
            for step in range(len(steps) - 1, -1, -1):
                ranges, count = axis_ranges[step], _count(axes, axis_ranges[step])
                if ranges[0] < ranges[1]:
                    _score(semiring, axes, ranges, values, at[steps[step, 1]], at[steps[step, 2]], states[t], scores)
                    choice = _pick(semiring, scores, count, uniform, t, step)
                    for v in range(ranges[0], ranges[1]):
                        choice, states[t, axes[v, 0]] = divmod(choice, axes[v, 1])


@kernel
def exponentiate(table: Array, log_scale: Array) -> None:
    """Turn each row of logarithms into numbers whose largest is 1, and add the logarithm taken out to `log_scale`."""
    rows, size = table.shape
    for t in range(rows):
        largest = -math.inf
        for i in range(size):
            largest = max(largest, table[t, i])
        if largest > -math.inf:
            log_scale[t] += largest
            for i in range(size):
                table[t, i] -= largest
    for i in range(rows * size):
        put(table, i, _exp(get(table, i)))


@helper
def _exp(x: float) -> float:
    """exp(x) for x <= 0, to rounding, in a form that vectorises: 2ⁿ times a Taylor series in x - n log 2."""
    bounded = x if x > -708.0 else -708.0
    n = np.floor(bounded * 1.4426950408889634 + 0.5)
    r = bounded - n * 0.6931471803691238 - n * 1.9082149292705877e-10
    series = 1 / 479001600 + r / 6227020800
    for coefficient in _TAYLOR:
        series = series * r + coefficient
    return float(series * power_of_two(n + (2.0**52 + 1023))) if x > -708.0 else 0.0


_TAYLOR = tuple(1 / math.factorial(power) for power in range(11, -1, -1))


@helper
def _locate(tables: Ints, picks: Ints, sequence: int, t: int, is_first: bool, at: Ints) -> None:
    for i in range(len(tables)):
        at[i] = tables[i, BASE] + tables[i, STRIDE] * t + (picks[t, tables[i, PICK]] if tables[i, PICK] >= 0 else 0)
    if is_first:
        at[INCOMING] = tables[INCOMING, BASE] + tables[INCOMING, SIZE] * sequence
    else:
        at[INCOMING] = at[OUTGOING] - tables[OUTGOING, STRIDE]


@helper
def _run(
    semiring: int, steps: Ints, count: int, loops: Ints, tables: Ints, at: Ints, counters: Ints, values: Array
) -> None:
    zero, one = (0.0, 1.0) if semiring == SCALED else (-math.inf, 0.0)
    for step in range(count):
        result, left, right = at[steps[step, 0]], at[steps[step, 1]], at[steps[step, 2]]
        fill(values, result, zero, tables[steps[step, 0], SIZE])
        first, last = steps[step, 3], steps[step, 4]
        contract(semiring, loops, first, last, counters, one, values, result, 1, values, left, 2, values, right, 3)


@helper
def _count(axes: Ints, ranges: Ints) -> int:
    """The joint states of a step's eliminated variables."""
    count = 1
    for v in range(ranges[0], ranges[1]):
        count *= axes[v, 1]
    return count


@helper
def _score(
    semiring: int, axes: Ints, ranges: Ints, values: Array, left: int, right: int, states: Ints, scores: Array
) -> None:
    """The product of a step's tables in each of those states (first variable fastest), given its other variables."""
    first, kept, end = ranges[0], ranges[1], ranges[2]
    for v in range(kept, end):
        left, right = left + states[axes[v, 0]] * axes[v, 2], right + states[axes[v, 0]] * axes[v, 3]
    for number in range(_count(axes, ranges) // axes[first, 1]):
        a, b, rest = left, right, number
        for v in range(first + 1, kept):
            rest, state = divmod(rest, axes[v, 1])
            a, b = a + state * axes[v, 2], b + state * axes[v, 3]
        for state in range(axes[first, 1]):
            one, other = get(values, a + state * axes[first, 2]), get(values, b + state * axes[first, 3])
            put(scores, number * axes[first, 1] + state, one * other if semiring == SCALED else one + other)


@helper
def _pick(semiring: int, scores: Array, count: int, uniform: Array, t: int, step: int) -> int:
    """The first of the best scores, or a draw in proportion to them."""
    best = 0
    for i in range(count):
        best = i if get(scores, i) > get(scores, best) else best
    if semiring == BEST:
        return best
    top, total = get(scores, best), 0.0
    for i in range(count):
        total += get(scores, i) if semiring == SCALED else math.exp(get(scores, i) - top)
        put(scores, i, total)
    for i in range(count):
        if get(scores, i) > uniform[t, step] * total:
            return i
    return best
