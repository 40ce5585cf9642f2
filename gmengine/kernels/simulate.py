"""Ancestral sampling, row by row and node by node."""

import math

import numpy as np
from numba.extending import register_jitable

from gmengine.arrays import Array, Ints
from gmengine.distributions.compiled import draw
from gmengine.kernels.jit import kernel

# A row of `nodes`. Its variants lie in `parameters` from COEFFICIENTS, each `(DIM, WIDTH)`, and a Gaussian node's
# noise from NOISE, each `(NOISE_ROWS, DIM)`: one row of standard deviations, or a square factor.
KIND, COLUMN, DIM, WIDTH, COEFFICIENTS, NOISE, NOISE_ROWS, FIRST_READ, LAST_READ = range(9)
# A node of kind LINKS only has its links worked out, for the caller to draw from. COMPILED + n is compiled draw n.
GAUSSIAN, DISCRETE, LINKS, COMPILED = range(4)
# A row of `reads`: the column and lag of what is read, and its size. It fills z from PLACE (if above 0), and adds
# its state times STRIDE to the variant, or times FIRST_STRIDE in the first rows.
SOURCE, LAG, SIZE, IS_STATE, PLACE, STRIDE, FIRST_STRIDE = range(7)
GIVEN = -1

_compiled_draw = register_jitable(draw)


@kernel
def simulate(
    rows: Ints,  # the rows of `entries` to fill, in order
    nodes: Ints,  # parents first
    reads: Ints,
    first_variant: Ints,  # (rows, nodes)  0 in a usual row, or GIVEN, or the first variant of the first rows
    parameters: Array,
    random: np.random.Generator,
    entries: Array,  # in and out (all rows, columns)  a discrete node's column holds its state
) -> int:
    """Returns the number of a node whose draws overflow, or -1."""
    linear = np.empty(nodes[:, DIM].max())
    for n, t in enumerate(rows):
        for number in range(len(nodes)):
            node, variant = nodes[number], first_variant[n, number]
            if variant == GIVEN:
                continue
            dim, width, column, stride = node[DIM], node[WIDTH], node[COLUMN], FIRST_STRIDE if variant else STRIDE
            for read in reads[node[FIRST_READ] : node[LAST_READ]]:
                if read[stride]:
                    variant += read[stride] * int(entries[t - read[LAG], read[SOURCE]])
            at = node[COEFFICIENTS] + variant * dim * width
            for i in range(dim):
                linear[i] = parameters[at + i * width]
            for read in reads[node[FIRST_READ] : node[LAST_READ]]:
                for j in range(0 if not read[PLACE] else 1 if read[IS_STATE] else read[SIZE]):
                    value = entries[t - read[LAG], read[SOURCE] + j]
                    place, value = (read[PLACE] + int(value), 1.0) if read[IS_STATE] else (read[PLACE] + j, value)
                    for i in range(dim):
                        linear[i] += parameters[at + i * width + place] * value
            best = -math.inf
            for c in range(node[NOISE_ROWS]):
                at = node[NOISE] + (variant * node[NOISE_ROWS] + c) * dim
                for i in range(dim):
                    if i == 0 or node[NOISE_ROWS] == 1:
                        shock = random.standard_normal()
                    linear[i] += shock * parameters[at + i]
            for i in range(dim):
                if not linear[i] < math.inf or (node[KIND] == GAUSSIAN and linear[i] == -math.inf):
                    return number
                if node[KIND] >= COMPILED:
                    entries[t, column + i] = _compiled_draw(node[KIND] - COMPILED, linear[i], random)
                    if math.isnan(entries[t, column + i]):
                        return number
                elif node[KIND] != DISCRETE:
                    entries[t, column + i] = linear[i]
                elif linear[i] > -math.inf:  # the winner, once each log strength has Gumbel noise added
                    score = linear[i] - math.log(random.standard_exponential())
                    if score > best:
                        best, entries[t, column] = score, i
    return -1
