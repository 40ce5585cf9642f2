"""Dense conditioning of independent sources, some N(0, 1) and some flat, on linear observations of them."""

from dataclasses import dataclass

import numpy as np


class NoDensity(Exception):
    """Some combination of the observed entries has no spread."""


@dataclass(frozen=True)
class Conditioned:
    """Given the data, (1, sources) = mean + spread @ N(0, I) + free @ anything, in each configuration."""

    log_density: np.ndarray  # (configurations,)
    mean: np.ndarray  # (configurations, 1 + sources, 1)
    spread: np.ndarray  # (configurations, 1 + sources, any)
    free: np.ndarray  # (configurations, 1 + sources, undetermined directions)
    margin: float  # the smallest scale that was divided by


def condition(seen, values, flat):
    """Condition on `seen @ (1, sources) = values`, where `seen` is (configurations, entries, 1 + sources).

    Write that as r = F d + G e, with d flat and e normal, and F = U S V'. The part of r inside the range of F fixes
    V' d and has density 1 / det S. The part outside it is an ordinary Gaussian observation of e. The directions of d
    that F does not see are left out of the integral, with volume measured in d itself: this is the limit of a prior
    N(0, k I) as k grows, and does not depend on the order of the entries.
    """
    count, _, width = seen.shape
    normal = ~flat & (np.arange(width) > 0)
    residual, loading = values[:, None] - seen[..., :1], seen[..., normal]
    log_density, margin = np.zeros(count), np.inf

    solve_flat, free = np.zeros((count, flat.sum(), len(values))), np.eye(flat.sum())
    outside_residual, outside_loading = residual, loading
    if flat.any() and len(values):
        left, scales, right = np.linalg.svd(seen[..., flat])
        (rank,) = set((scales > 1e-10).sum(axis=1))
        scales = scales[:, :rank]
        solve_flat, free = (right.mT[..., :rank] / scales[:, None]) @ left.mT[:, :rank], right.mT[..., rank:]
        outside_residual, outside_loading = left.mT[:, rank:] @ residual, left.mT[:, rank:] @ loading
        log_density -= np.log(scales).sum(axis=1)
        margin = scales.min(initial=margin)

    entries = outside_loading.shape[1]
    basis, triangle = np.linalg.qr(outside_loading.mT, mode="complete")
    scales = np.abs(np.diagonal(triangle, axis1=1, axis2=2))
    if scales.shape[1] < entries or (scales < 1e-9).any():
        raise NoDensity
    white = np.linalg.solve(triangle[:, :entries].mT, outside_residual)
    log_density -= 0.5 * (white**2).sum(axis=(1, 2)) + np.log(np.sqrt(2 * np.pi) * scales).sum(axis=1)

    mean, spread, unbounded = (np.zeros((count, width, n)) for n in (1, normal.sum() - entries, free.shape[-1]))
    mean[:, 0], mean[:, normal], spread[:, normal] = 1, basis[..., :entries] @ white, basis[..., entries:]
    mean[:, flat] = solve_flat @ (residual - loading @ mean[:, normal])
    spread[:, flat] = -solve_flat @ loading @ spread[:, normal]
    unbounded[:, flat] = free
    return Conditioned(log_density, mean, spread, unbounded, scales.min(initial=margin))
