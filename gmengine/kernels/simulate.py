"""Ancestral sampling, row by row and node by node."""

import math

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.kernels.jit import kernel

# A row of `nodes`. Its variants lie in `parameters` from COEFFICIENTS, each `(DIM, WIDTH)`, and a Gaussian node's
# noise from NOISE, each `(NOISE_ROWS, DIM)`: one row of standard deviations, or a square factor.
KIND, COLUMN, DIM, WIDTH, COEFFICIENTS, NOISE, NOISE_ROWS, FIRST_LINK, LAST_LINK = range(9)
GAUSSIAN, POISSON, DISCRETE = range(3)
# A row of `links`: the column and lag of what is read, and its size. It fills z from PLACE (if above 0), and adds
# its state times STRIDE to the variant, or times FIRST_STRIDE in the first rows.
SOURCE, LAG, SIZE, IS_STATE, PLACE, STRIDE, FIRST_STRIDE = range(7)
GIVEN = -1

LARGEST_MEAN = 1e18


@kernel
def simulate(
    rows: Ints,  # the rows of `entries` to fill, in order
    nodes: Ints,  # parents first
    links: Ints,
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
            for link in links[node[FIRST_LINK] : node[LAST_LINK]]:
                if link[stride]:
                    variant += link[stride] * int(entries[t - link[LAG], link[SOURCE]])
            at = node[COEFFICIENTS] + variant * dim * width
            for i in range(dim):
                linear[i] = parameters[at + i * width]
            for link in links[node[FIRST_LINK] : node[LAST_LINK]]:
                for j in range(0 if not link[PLACE] else 1 if link[IS_STATE] else link[SIZE]):
                    value = entries[t - link[LAG], link[SOURCE] + j]
                    place, value = (link[PLACE] + int(value), 1.0) if link[IS_STATE] else (link[PLACE] + j, value)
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
                if node[KIND] == GAUSSIAN:
                    entries[t, column + i] = linear[i]
                elif node[KIND] == POISSON:
                    if math.exp(linear[i]) > LARGEST_MEAN:
                        return number
                    entries[t, column + i] = random.poisson(math.exp(linear[i]))
                elif linear[i] > -math.inf:  # the winner, once each log strength has Gumbel noise added
                    score = linear[i] - math.log(random.standard_exponential())
                    if score > best:
                        best, entries[t, column] = score, i
    return -1
