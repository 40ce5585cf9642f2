"""Ancestral sampling, row by row, with the randomness drawn beforehand."""

from gmengine.arrays import Array, Ints
from gmengine.kernels.jit import kernel


@kernel
def draw_states(
    rows: Ints,  # the rows to fill, in order
    cumulative: Array,  # every table, summed along its own axis, end to end
    table_start: Ints,  # (rows, nodes)  the table that each node uses in each row
    links: Ints,  # (links, 4)  child, parent, lag, stride in the child's table; ordered by child
    sizes: Ints,  # (nodes,)
    uniform: Array,  # (rows, nodes)
    states: Ints,  # in and out (all rows, nodes)  -1 is drawn; -2 repeats the row before
) -> None:
    for n, t in enumerate(rows):
        link = 0
        for node in range(len(sizes)):
            at = table_start[n, node]
            while link < len(links) and links[link, 0] == node:
                at += states[t - links[link, 2], links[link, 1]] * links[link, 3]
                link += 1
            if states[t, node] == -2:
                states[t, node] = states[t - 1, node]
            elif states[t, node] == -1:
                state, threshold = 0, uniform[n, node] * cumulative[at + sizes[node] - 1]
                while state < sizes[node] - 1 and cumulative[at + state] <= threshold:
                    state += 1
                states[t, node] = state


@kernel
def add_parents(
    rows: Ints,
    weights: Array,  # every edge's matrices, end to end
    weight_start: Ints,  # (rows, edges)  the matrix that each edge uses in each row; -1 for none
    edges: Ints,  # (edges, 5)  the child's first column and size, the parent's, and the lag; parents first
    entries: Array,  # in and out (all rows, columns)  starts as bias plus noise
) -> None:
    for n, t in enumerate(rows):
        for edge in range(len(edges)):
            at = weight_start[n, edge]
            if at >= 0:
                child, height, parent, width = edges[edge, 0], edges[edge, 1], edges[edge, 2], edges[edge, 3]
                for i in range(height):
                    for j in range(width):
                        entries[t, child + i] += weights[at + i * width + j] * entries[t - edges[edge, 4], parent + j]
