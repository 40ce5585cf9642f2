"""A tall potential with independent noise, reduced to as many rows as it has variables.

This is what keeps a wide observation cheap: no matrix with two long sides is formed.
"""

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, group_codes
from gmengine.kernels.whiten import solve_normal_equations
from gmengine.potentials.gaussian import Potential, eliminate

# The normal equations are formed in an orthonormal basis, so a pivot is the share of a direction's information that
# the present rows hold. Below this they would lose digits.
_SMALLEST_PIVOT = 1e-3


def reduce_rows(
    matrices: Array, source: Ints, present: Mask, patterns: Groups, targets: Array, log_scale: Array
) -> Potential:
    """Pattern g has the noisy rows of `matrices[source[g]]` that are `present[g]`. Absent targets must be zero."""
    size = matrices.shape[2]
    square, reduced = np.empty((len(patterns), size, size)), np.empty((len(targets), size))
    sound = np.empty(len(patterns), bool)
    by_source = group_codes(source[patterns.label])
    for cases, example in zip(by_source.members(), by_source.example, strict=True):
        number = source[patterns.label[example]]
        own = source == number
        which = (np.cumsum(own) - 1)[patterns.label[cases]]
        square[own], reduced[cases], misfit, sound[own] = _project(
            matrices[number], present[own], which, targets[cases]
        )
        log_scale[cases] -= np.where(sound[own][which], misfit / 2, 0.0)
    if not sound.all():
        cases = np.flatnonzero(~sound[patterns.label])
        rows, change = matrices[source[~sound]] * present[~sound, :, None], np.zeros(len(cases))
        tall = Potential(rows, np.zeros(rows.shape[:2], bool), targets[cases], group_codes(patterns.label[cases]))
        _, rest = eliminate(tall, 0, change)
        square[~sound], reduced[cases] = rest.matrix, rest.targets
        log_scale[cases] += change
    return Potential(square, np.zeros((len(patterns), size), bool), reduced, patterns)


def _project(matrix: Array, present: Mask, which: Ints, targets: Array) -> tuple[Array, Array, Array, Mask]:
    """Returns each pattern's square matrix, each case's targets and left-over squared misfit, and which patterns
    were well enough conditioned for this."""
    basis, triangle = np.linalg.qr(matrix)
    size, complete = matrix.shape[1], bool(present.all())
    projections = targets @ basis
    if complete:
        square, sound, solutions = np.tile(triangle, (len(present), 1, 1)), np.ones(len(present), bool), projections
    else:
        grams = (present @ (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)).reshape(-1, size, size)
        sound, solutions = np.empty(len(present), bool), np.zeros_like(projections)
        solve_normal_equations(grams, _SMALLEST_PIVOT, sound, which, projections, solutions)
        square = (grams.reshape(-1, size) @ triangle).reshape(grams.shape)
    misfit = np.empty(len(targets))
    step = max(1, 32_768 // len(basis))
    for first in range(0, len(targets), step):  # explicit residuals: |y|² - |projection|² would cancel
        block = slice(first, first + step)
        residuals = solutions[block] @ basis.T
        residuals -= targets[block]
        if not complete:
            residuals *= present[which[block]]
        misfit[block] = np.einsum("ij,ij->i", residuals, residuals)
    return square, projections, misfit, sound
