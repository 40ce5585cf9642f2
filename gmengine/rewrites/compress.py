"""Fewer, weighted rows that have the same likelihood under every parameter value.

Where rows are independent and no discrete node is hidden, a row's log-likelihood is quadratic in its values, so rows
that share their states and gaps matter only through their mean and covariance. Rows that hold only states matter only
through their number, whatever is hidden.
"""

import math

import numpy as np

from gmengine import memory
from gmengine.arrays import Array, consecutive, group_columns, plain
from gmengine.data.evidence import Column, Evidence
from gmengine.kernels.gram import TILE, add_gram, centre_rows
from gmengine.planning.limits import lacks_density
from gmengine.planning.plan import Plan
from gmengine.potentials.gaussian_chain import covariance_factors
from gmengine.threads import CACHED_ENTRIES, blas_for, in_threads, spans_of_work

_NARROW = 128  # columns; BLAS is faster on more
_THIN = 1e-5  # of a variance


def is_quadratic(evidence: Evidence, plan: Plan) -> bool:
    structure = evidence.structure
    nonlinear = (
        structure.nonlinear
        or structure.functions
        or structure.source
        or any(f.is_generalised or f.node.angles for f in plan.families)
    )
    return not (structure.temporal or nonlinear or any(structure.nodes[name].discrete for name in plan.hidden))


def can_compress(evidence: Evidence, plan: Plan) -> bool:
    structure = evidence.structure
    only_states = all(structure.nodes[name].discrete for name in evidence.seen)
    only_tables = only_states and not structure.temporal and all(family.is_table for family in plan.families)
    return only_tables or is_quadratic(evidence, plan)


def compressed(evidence: Evidence, plan: Plan) -> Evidence:
    if not can_compress(evidence, plan):
        return evidence
    nodes, seen, given = evidence.structure.nodes, evidence.seen, evidence.weights
    continuous = [name for name in seen if not nodes[name].discrete]
    keys = [
        column.patterns.label if name in continuous else (column.values + 1) * ~column.incomplete
        for name, column in seen.items()
    ]
    groups, sizes = group_columns(keys, evidence.rows), [nodes[name].dim for name in continuous]
    counts, stand_ins = np.bincount(groups.label), sum(sizes) + 1
    large = counts > stand_ins
    if 4 * np.minimum(counts, stand_ins).sum() > evidence.rows:
        return evidence
    kept = np.flatnonzero(~large[groups.label])
    rows = np.concatenate([kept, np.repeat(groups.example[large], stand_ins)])
    totals, kept_weights = (counts, np.ones(len(kept))) if given is None else (groups.sums(given), given[kept])
    weights = np.concatenate([kept_weights, np.repeat(totals[large] / stand_ins, stand_ins)])
    columns = {name: column.take(rows) for name, column in seen.items()}
    if continuous:
        members = (group for group, is_large in zip(groups.members(), large, strict=True) if is_large)
        sets = [
            _same_moments([seen[name].values[rows] for name in continuous], None if given is None else given[rows])
            for rows in members
        ]
        has_inputs = any(nodes[name].kind == "input" for name in continuous)
        if (has_inputs or lacks_density(plan, evidence)) and any(is_thin for _, is_thin in sets):
            return evidence
        points = np.vstack([points for points, _ in sets])
        for name, span in zip(continuous, consecutive(sizes), strict=True):
            values = np.vstack([columns[name].values[: len(kept)], points[:, span]])
            columns[name] = Column(np.where(columns[name].mask(), 0.0, values), columns[name].gaps)
    source_rows = rows if evidence.source_rows is None else evidence.source_rows[rows]
    return Evidence(evidence.structure, np.array([0, len(rows)]), columns, weights, source_rows=source_rows)


def _same_moments(parts: list[Array], weights: Array | None) -> tuple[Array, bool]:
    """The corners of a simplex with the mean and covariance of these columns, and whether that is thin."""
    rows, size = len(parts[0]), sum(part.shape[1] for part in parts)
    width = math.ceil((size + 1) / TILE) * TILE
    step = max(CACHED_ENTRIES // width, 4 * size)
    origin = np.concatenate([np.median(part[:: max(1, rows // 32)], axis=0) for part in parts])
    spans = consecutive([part.shape[1] for part in parts])

    def sums(run: slice) -> Array:
        """The lower triangle of Σ w u u', where u ends with a 1."""
        block, total = memory.zeros(min(step, rows), width), np.zeros((width, width))
        block[:, size] = scales = np.ones(len(block))
        for first in range(run.start, run.stop, step):
            chosen = slice(first, min(first + step, run.stop))
            filled = block[: chosen.stop - first]
            if weights is not None:
                filled[:, size] = scales = np.sqrt(weights[chosen])
            for part, span in zip(parts, spans, strict=True):
                centre_rows(plain(part[chosen]), origin[span], scales, filled, span.start)
            if size <= _NARROW:
                add_gram(filled, size + 1, total)
            else:
                total += filled.T @ filled
        return total

    lower = np.tril(np.sum(in_threads(sums, spans_of_work(rows, size * size // 2, 8 * step)), axis=0))
    products = (lower + np.tril(lower, -1).T) / lower[size, size]
    off = products[size, :size]
    with blas_for(size):
        root, is_thin = _root(products[:size, :size] - np.outer(off, off))
    lengths = np.sqrt((size + 1) / (np.arange(1, size + 1) * np.arange(2, size + 2)))[:, None] * root
    corners = np.zeros((size + 1, size))  # Helmert's contrasts of the root's rows
    corners[:-1] = np.cumsum(lengths[::-1], 0)[::-1]
    corners[1:] -= np.arange(1, size + 1)[:, None] * lengths
    return origin + (off + corners), is_thin


def _root(cov: Array) -> tuple[Array, bool]:
    """F with F'F the covariance; and whether it is thin in some direction. It then has too few digits for a regression
    on such inputs, or for a cost, which no noise puts a floor under."""
    from scipy.linalg import lapack

    spread = np.sqrt(np.maximum(np.diagonal(cov), 0.0))
    varies = spread > 0
    correlations = cov.compress(varies, 0).compress(varies, 1) / np.outer(spread[varies], spread[varies])
    if varies.all():
        triangle, failed = lapack.dpotrf(correlations)
        if not failed and lapack.dpocon(triangle, 1.0)[0] > 10 * _THIN:  # about a lower bound on its eigenvalues
            return triangle * spread, False
    return covariance_factors(cov), bool(varies.sum() > 1 and np.linalg.eigvalsh(correlations)[0] < _THIN)
