"""What a line misses of its function, put back by expectation propagation (Minka).

The posterior q under a line is Gaussian, and the true one is skewed where the function saturates. Reweighting q by
(the function) / (its stand-in), at sigma points, gives each row's *tilted* distribution. Its normaliser corrects the
likelihood, and the stand-in is changed until q has its moments. That takes a line, and a *site* on the argument.

The work is in whitened coordinates: ξ for the argument, and ρ for the result's distance from the line.
"""

from dataclasses import dataclass, replace

import numpy as np

from gmengine.arrays import Array, Mask, as_diagonals, diagonals, divided, symmetric, transposed
from gmengine.families.rules import sigma_points
from gmengine.inference.approximate.linearisation import (
    Function,
    Line,
    at_points,
    inverse,
    root_of,
    times,
    weighted_products,
)

_STRAIGHT = 1e-9  # a leftover this small beside the result's variance needs no correction
_LEAST_VARIANCE, _MOST_VARIANCE, _FARTHEST = 0.02, 20.0, 3.0  # beside those of q: what a few points can resolve
_SLIGHT = 0.02  # a first tilt that moves no moment by more than this is not taken
# The engine needs a positive precision. What is added on the argument would build up along a chain, so it is tiny.
_LEAST_ON_RESULT, _LEAST_ON_ARGUMENT = 0.01, 1e-7


@dataclass(frozen=True)
class StandInPotential:
    line: Line
    site: Array | None = None  # (..., D, D + 1)  further equations [A, t] on the argument: A h = t, with unit noise
    is_tilted: Mask | None = None  # where the first tilt mattered, and the points could resolve it


@dataclass(frozen=True)
class Tilt:
    log_normaliser: Array
    distance: float  # the largest between the tilted moments and those of q
    potential: StandInPotential  # that closes it


def tilted(function: Function, old: StandInPotential, mean: Array, cov: Array, step: float) -> Tilt:
    """`mean` and `cov` are of the argument and then the result, under the `old` potential. A negative `step` moves the
    moments that far away from the tilted ones, to first order."""
    line, (results, size) = old.line, old.line.slope.shape[-2:]
    site = np.zeros((*mean.shape[:-1], size, size + 1)) if old.site is None else old.site
    origin, root = mean[..., :size], root_of(mean[..., :size], cov[..., :size, :size])
    whitener, colour, is_bent = _factors(line.leftover, diagonals(cov)[..., size:])
    straight = as_diagonals(np.concatenate([0 * origin, ~is_bent], -1))
    move = np.block([[inverse(root), 0 * transposed(line.slope)], [-whitener @ line.slope, whitener]])
    centre = np.concatenate([0 * origin, times(whitener, mean[..., size:] - line.at(origin))], -1)
    spread, is_sound = _resolved(symmetric(move @ cov @ transposed(move)) + straight)
    precision = np.linalg.inv(spread)

    points, weights = sigma_points(size)
    arguments, lead = at_points(origin, root, points), (len(points), *[1] * (mean.ndim - 1))
    xi = np.broadcast_to(points.reshape(*lead, size), arguments.shape)
    z = np.concatenate([xi, times(whitener, function(arguments) - line.at(arguments))], -1)
    misfits = times(site[..., :size], arguments) - site[..., size]
    logs = _squares(z) + _squares(misfits) - np.einsum("...i,...i->...", times(precision, off := z - centre), off)
    logs = (logs - np.linalg.slogdet(spread)[1]) / 2 + np.log(weights).reshape(lead)
    log_normaliser = logs.max(0) + np.log(np.exp(logs - logs.max(0)).sum(0))
    shares = np.exp(logs - log_normaliser)
    new_centre = np.einsum("p...,p...i->...i", shares, z)
    new_spread, is_wide = _resolved(weighted_products(shares, off := z - new_centre, off) + straight)

    moves = is_sound & is_wide & is_bent.any(-1) & (_squares(new_centre - centre) < _FARTHEST**2)
    apart = np.maximum(np.abs(new_centre - centre).max(-1), np.abs(new_spread - spread).max((-1, -2)))
    is_tilted = moves & (apart > _SLIGHT) if old.is_tilted is None else old.is_tilted
    if not is_tilted.any():
        return Tilt(np.zeros(is_tilted.shape), 0.0, replace(old, is_tilted=is_tilted))
    moves &= is_tilted
    rows, before = site[..., :size] @ root, as_diagonals(np.arange(size + results) >= size) + 0 * precision
    before[..., :size, :size] = transposed(rows) @ rows
    linear = np.concatenate(
        [times(transposed(rows), site[..., size] - times(site[..., :size], origin)), 0 * line.offset], -1
    )
    change = np.linalg.inv(new_spread) - precision if step > 0 else precision @ (spread - new_spread) @ precision
    wanted = _positive(before + step * change, size)
    target = np.where(moves[..., None], centre + step * (new_centre - centre), centre)
    linear += times(precision - before + wanted, target) - times(precision, centre)
    new, new_site = _as_potential(wanted, linear, line, origin, inverse(root), colour)
    in_deviations = np.abs(spread @ (wanted - before))[moves].max(initial=0.0)
    distance = max(np.abs(target - centre).max(), in_deviations) / step
    vectors, matrices = moves[..., None], moves[..., None, None]
    line = Line(
        np.where(vectors, new.offset, line.offset),
        np.where(matrices, new.slope, line.slope),
        np.where(matrices, new.leftover, line.leftover),
    )
    potential = StandInPotential(line, np.where(matrices, new_site, site), is_tilted)
    return Tilt(np.where(is_tilted, log_normaliser, 0.0), float(distance), potential)


def _squares(vectors: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", vectors, vectors))


def _conditional(precision: Array, size: int) -> tuple[Array, Array, Array]:
    """The noise and the gain of ρ given ξ, and the precision that this leaves on ξ."""
    noise = inverse(precision[..., size:, size:])
    gain = -noise @ precision[..., size:, :size]
    return noise, gain, precision[..., :size, :size] + precision[..., :size, size:] @ gain


def _positive(precision: Array, size: int) -> Array:
    precision[..., size:, size:] = _at_least(precision[..., size:, size:], _LEAST_ON_RESULT)
    left = _conditional(precision, size)[2]
    precision[..., :size, :size] += _at_least(left, _LEAST_ON_ARGUMENT) - left
    return precision


def _as_potential(
    precision: Array, linear: Array, old: Line, origin: Array, to_xi: Array, colour: Array
) -> tuple[Line, Array]:
    """From exp(linear·z - z·precision·z / 2), back in the units of the argument and the result."""
    size = origin.shape[-1]
    noise, gain, left = _conditional(precision, size)
    slope, lower = colour @ gain @ to_xi, np.linalg.cholesky(left)
    offset = old.offset + times(colour @ noise, linear[..., size:]) - times(slope, origin)
    rows = transposed(lower) @ to_xi
    pull = linear[..., :size] + times(transposed(gain), linear[..., size:])
    site = np.concatenate([rows, (times(inverse(lower), pull) + times(rows, origin))[..., None]], -1)
    return Line(offset, old.slope + slope, symmetric(colour @ noise @ transposed(colour))), site


def _factors(leftover: Array, variances: Array) -> tuple[Array, Array, Mask]:
    """A whitener and its inverse, for the directions in which the function bends, and which those are."""
    unit = np.sqrt(np.maximum(variances, diagonals(leftover)))
    scale = divided(1, unit)
    sizes, directions = np.linalg.eigh(leftover * scale[..., None] * scale[..., None, :])
    is_bent = sizes > _STRAIGHT
    roots = np.sqrt(np.where(is_bent, sizes, 0.0))
    whitener = divided(1, roots)[..., None] * transposed(directions) * scale[..., None, :]
    return whitener, unit[..., None] * directions * roots[..., None, :], is_bent


def _resolved(cov: Array) -> tuple[Array, Mask]:
    """With the identity in the place of those that are too thin or too wide."""
    sizes = np.linalg.eigvalsh(np.nan_to_num(cov, posinf=0.0, neginf=0.0))
    is_sound = (sizes[..., 0] > _LEAST_VARIANCE) & (sizes[..., -1] < _MOST_VARIANCE)
    return np.where(is_sound[..., None, None], cov, np.eye(cov.shape[-1])), is_sound


def _at_least(precision: Array, least: float) -> Array:
    if precision.shape[-1] == 1:
        return np.maximum(precision, least)
    sizes, directions = np.linalg.eigh(precision)
    return np.asarray(directions * np.maximum(sizes, least)[..., None, :] @ transposed(directions))
