"""A discrete junction tree as a program: the list of pairwise contractions that one row runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Ints
from gmengine.graph.nodes import Ref
from gmengine.kernels.discrete_sweep import INCOMING, OUTGOING

Strides = Mapping[Ref, int]  # where a table's variables lie in its memory

UNIT = 2  # the table that holds the number 1
FIRST_INPUT = 3


@dataclass(frozen=True)
class Program:
    """Its tables are the two messages, the unit, the inputs in the order given, then the working tables."""

    variables: tuple[Ref, ...]
    message_size: int
    working_sizes: tuple[int, ...]
    steps: Ints  # these five are described where the kernels take them
    loops: Ints
    axes: Ints
    axis_ranges: Ints
    interface: Ints


def row_major(scope: Sequence[Ref], size: Mapping[Ref, int]) -> dict[Ref, int]:
    strides, stride = {}, 1
    for variable in reversed(scope):
        strides[variable], stride = stride, stride * size[variable]
    return strides


def compile_program(
    inputs: Sequence[Strides],
    order: Sequence[Ref],
    interface: Sequence[Ref],
    incoming: Sequence[Ref],
    size: Mapping[Ref, int],
) -> Program:
    """Eliminate the variables in `order`, leaving the `interface`. Working tables follow the order of `size`."""
    number = {variable: place for place, variable in enumerate(size)}
    layouts: list[Strides] = [row_major(incoming, size), row_major(interface, size), {}, *inputs]
    pending = set(range(FIRST_INPUT, len(layouts))) | ({INCOMING} if incoming else set())
    holders: dict[Ref, set[int]] = {variable: set() for variable in size}
    for table in pending:
        for variable in layouts[table]:
            holders[variable].add(table)
    steps, axis_ranges, working_sizes = [], [], []
    loops: list[tuple[int, ...]] = []
    axes: list[tuple[int, ...]] = []

    def combine(left: int, right: int) -> int:
        """Multiply two tables, and sum out every variable that nothing else needs."""
        pending.difference_update((left, right))
        both = sorted({*layouts[left], *layouts[right]}, key=number.__getitem__)
        for variable in both:
            holders[variable] -= {left, right}
        kept = [variable for variable in both if holders[variable] or variable in interface]
        result = len(layouts) if pending else OUTGOING
        if pending:
            layouts.append(row_major(kept, size))
            working_sizes.append(math.prod(size[variable] for variable in kept))
            pending.add(result)
            for variable in kept:
                holders[variable].add(result)
        nest = _loop_nest(both, size, [layouts[result], layouts[left], layouts[right]])
        steps.append((result, left, right, len(loops), len(loops) + len(nest)))
        loops.extend(nest)
        summed = [variable for variable in both if variable not in kept]
        axis_ranges.append((len(axes), len(axes) + len(summed), len(axes) + len(both)))
        axes.extend((number[v], size[v], layouts[left].get(v, 0), layouts[right].get(v, 0)) for v in summed + kept)
        return result

    def product(tables: set[int]) -> None:
        smallest_first = sorted(tables, key=lambda table: (math.prod(size[v] for v in layouts[table]), table))
        result = smallest_first[0]
        for table in smallest_first[1:] or [UNIT]:
            result = combine(result, table)

    for variable in order:
        if holders[variable]:
            product(holders[variable])
    if pending:
        product(pending)
    carried = [(number[now], number[before], size[now]) for now, before in zip(interface, incoming, strict=True)]
    tables = (
        np.array(rows, np.int64).reshape(-1, width)
        for rows, width in ((steps, 5), (loops, 4), (axes, 4), (axis_ranges, 3), (carried, 3))
    )
    return Program(tuple(size), math.prod(size[variable] for variable in interface), tuple(working_sizes), *tables)


def _loop_nest(variables: Sequence[Ref], size: Mapping[Ref, int], layouts: Sequence[Strides]) -> list[tuple[int, ...]]:
    """Loops (length, three strides), merged where memory allows, with the best two for SIMD innermost."""
    loops: list[tuple[int, ...]] = []
    for variable in variables:
        length, strides = size[variable], [layout.get(variable, 0) for layout in layouts]
        if loops and all(outer == length * inner for outer, inner in zip(loops[-1][1:], strides, strict=True)):
            length *= loops.pop()[0]
        if length > 1:
            loops.append((length, *strides))

    def merit(loop: tuple[int, ...]) -> tuple[bool, int]:
        return loop[0] >= 4 and max(loop[1:]) == 1, loop[0]

    loops += [(1, 0, 0, 0)] * (2 - len(loops))
    inner = loops.pop(max(range(len(loops)), key=lambda place: merit(loops[place])))
    second = loops.pop(max(range(len(loops)), key=lambda place: loops[place][0]))
    return [*loops, second, inner]
