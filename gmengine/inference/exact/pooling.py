"""Random effects with no sweep along time, where the rows of a sequence share nothing but per-sequence Gaussians b.

Each row leaves equations A b = t with unit noise. Those of a sequence pool into Henderson's mixed-model equations,
(Σ A'A) b = Σ A't, in which the prior is part of the first row's.
"""

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Groups, Ints, diagonals, transposed
from gmengine.kernels.batched import apply
from gmengine.potentials.gaussian import Belief, Potential

_LEAST_PIVOT = 1e-3  # of a correlation matrix's root; below it, normal equations lose digits that a sweep keeps


class CannotPool(Exception):
    """The equations are exact in part, or nearly dependent."""


def pooled(rows: Potential, starts: Ints, log_scale: Array) -> Belief:
    """The posterior in each case. Only each sequence's total of `log_scale` is right."""
    if rows.exact.any():
        raise CannotPool
    label, first, size = rows.patterns.label, starts[:-1], rows.matrix.shape[2]
    targets = rows.targets if rows.constants is None else np.hstack([rows.targets, rows.constants[label]])
    gram = np.add.reduceat(np.einsum("pri,prj->pij", rows.matrix, rows.matrix)[label], first)
    pull = np.add.reduceat(apply(transposed(rows.matrix), label, targets), first)
    unit = np.sqrt(diagonals(gram))
    scale = unit[:, :, None] * unit[:, None, :]
    try:
        with np.errstate(all="ignore"):
            pivots = diagonals(np.linalg.cholesky(gram / scale))
    except np.linalg.LinAlgError:
        raise CannotPool from None
    if not pivots.min() > _LEAST_PIVOT:
        raise CannotPool
    cov, sequence = np.linalg.inv(gram / scale) / scale, np.repeat(np.arange(len(first)), np.diff(starts))
    mean = np.einsum("sij,sj->si", cov, pull)[sequence]
    errors = apply(rows.matrix, label, mean) - targets
    log_scale -= np.einsum("ri,ri->r", errors, errors) / 2
    log_scale[first] += size * LOG_2PI / 2 - np.log(pivots * unit).sum(1)
    classes = rows.patterns.refine(Groups(sequence, first))
    return Belief(mean, cov[sequence[classes.example]], None, classes)
