"""Collect and distribute along time, for a Gaussian interface.

The belief after row t is x[t] = mean + Σ_c z[c] factor[c], where each coordinate z[c] is N(0, 1) or flat. Row t gives

    targets = H x[t-1] + ε                  noisy or exact rows: what it says of the interface before it
    x[t]    = G x[t-1] + offset + S η       the new interface, given that one and the row's evidence

One orthogonal change of the coordinates (z, ε, η) turns them into (innovations, z[t], leftovers). That is the
square-root filter, and it also gives z[t-1] = shift + J z[t] + B leftovers: the backward conditional. J and B are
pieces of an orthogonal matrix, so the smoother inverts nothing and is stable under any singular noise.

Factors are held one coordinate to a row, so that the inner loops run along memory.
"""

import math

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Ints, Mask
from gmengine.kernels.jit import CANCELLED, helper, kernel, settled
from gmengine.kernels.simd import NARROW, add_scaled, load, padded, repeat, store

_STEADY = 1e-14  # a factor that changes by less than this share has stopped changing
_TINY = 1e-290


@kernel
def collect(
    starts: Ints,  # (sequences + 1,)
    pattern: Ints,  # (rows,)  picks each row's matrices
    maps: Array,  # (patterns, k, 2k)  [H; G] transposed
    exact: Mask,  # (patterns, k)  the rows of H that have no noise
    noise: Array,  # (patterns, k, k)  S, lower triangular
    noise_flat: Mask,  # (patterns, k)
    images: Array,  # (patterns, 2k, any), or empty: how x[t-1] and η move the entries that get a flat prior in the row
    order: Ints,  # (patterns, k)  the entry of x[t] that each row of G and S makes
    targets: Array,  # (rows, k)
    offset: Array,  # (rows, the entries that are new in a row)
    mean: Array,  # in and out (sequences, k)  the belief before each sequence's rows, then after them
    factor: Array,  # in and out (sequences, k, k)
    flat: Mask,  # in and out (sequences, k)
    log_evidence: Array,  # (rows,)  added to
    step: Ints,  # out (rows,)  which record each row uses; empty where no backward pass will follow
    records: Array,  # out (steps, 3, k, k)  the factor after the step, J and B
    record_flat: Mask,  # out (steps, 2, k)  the flat coordinates among z[t], and among the leftovers
    means: Array,  # out (rows, 2, k)  the mean after each row, and the shift
) -> tuple[int, int]:
    """Returns a row that has no density (or -1), and how many flat coordinates the evidence determined."""
    k, fresh, keep = mean.shape[1], offset.shape[1], len(step) > 0
    width = padded(3 * k)
    work, work_flat = np.zeros((3 * k, width)), np.zeros(3 * k, np.bool_)
    sizes, values, reflector, inverse = np.zeros(2 * k), np.zeros(width), np.zeros(3 * k), np.zeros(k)
    lengths = np.zeros((3 * k, k + images.shape[2]))
    steps, determined, constant = 0, 0, 0.0
    for s in range(len(starts) - 1):
        belief, belief_flat, steady = factor[s], flat[s], False
        for t in range(starts[s], starts[s + 1]):
            p = pattern[t]
            if not (steady and p == pattern[t - 1]):
                any_exact, any_flat = _stack(work, work_flat, belief, belief_flat, maps, exact, noise, noise_flat, p)
                constant, volume = 0.0, 1.0
                if any_flat and len(images):
                    constant = _orthonormalise_flat(work, work_flat, belief, images[p], lengths)
                if any_exact:
                    _column_sizes(work, sizes)
                _triangularise(work, work_flat, any_flat, 3 * k, 2 * k, k, 3 * k, reflector)
                for i in range(k):
                    if exact[p, i] and not work_flat[i] and work[i, i] <= CANCELLED * sizes[i]:
                        return t, determined
                    inverse[i] = 1 / work[i, i]
                    volume *= work[i, i]
                    constant += (int(work_flat[i]) - int(exact[p, i])) * LOG_2PI / 2
                    determined += int(work_flat[i])
                    if i == k - 1 or not 1e-100 < volume < 1e100:
                        constant, volume = constant - math.log(volume), 1.0
                steady = _take_belief(work, work_flat, belief, belief_flat, order[p], sizes, any_exact)
                if keep:
                    for c in range(k):
                        record_flat[steps, 0, c], record_flat[steps, 1, c] = belief_flat[c], work_flat[2 * k + c]
                        for i in range(k):
                            records[steps, 0, c, i] = belief[c, i]
                            records[steps, 1, c, i] = work[k + c, 2 * k + i]
                            records[steps, 2, c, i] = work[2 * k + c, 2 * k + i]
                    steps += 1

            # values = (H mean - targets, G mean, 0); each innovation then clears one of its first entries.
            for i in range(0, width, NARROW):
                store(values, i, repeat(0.0))
            for j in range(k):
                add_scaled(values, 0, mean[s, j], maps, (p * k + j) * 2 * k, 2 * k)
            misfit = 0.0
            for i in range(k):
                innovation = (targets[t, i] - values[i]) * inverse[i]
                add_scaled(values, 0, innovation, work, i * width, width)
                misfit += 0.0 if work_flat[i] else innovation * innovation
            log_evidence[t] += constant - misfit / 2
            for i in range(k):
                entry = order[p, i]
                mean[s, entry] = values[k + i] + (offset[t, entry] if entry < fresh else 0.0)
            if keep:
                step[t] = steps - 1
                for i in range(k):
                    means[t, 0, i], means[t, 1, i] = mean[s, i], values[2 * k + i]
    return -1, determined


@kernel
def distribute(
    starts: Ints,
    step: Ints,
    records: Array,
    record_flat: Mask,
    means: Array,
    first_mean: Array,  # (sequences, k)  the belief that collect started from
    first_factor: Array,  # (sequences, k, k)
    smooth: bool,  # otherwise each row is given only the rows so far
    fresh: int,  # the entries of the interface that are new in a row
    z_mean: Array,  # in and out (sequences, k)  the coordinates after the last row given all that follows,
    z_factor: Array,  # in and out (sequences, k, k)      then those before the first row
    z_flat: Mask,  # in and out (sequences, k)
    mean: Array,  # out (rows, size)  of the new entries, then (if size allows) of the interface before the row
    label: Ints,  # out (rows,)  which covariance each row has
    example: Ints,  # out (covariances,)  a row that has it
    cov: Array,  # out (covariances, size, size)
    flat_cov: Array,  # out, the same shape or empty: the part of the covariance that is infinite
) -> int:
    """Returns the number of covariances."""
    k, size = means.shape[2], mean.shape[1]
    width = padded(k)
    work, work_flat = np.zeros((2 * k, width)), np.zeros(2 * k, np.bool_)
    joint, reflector, z_before, in_order = np.zeros((2 * k, size)), np.zeros(2 * k), np.zeros(k), np.arange(k)
    count, track_flat = 0, len(flat_cov) > 0
    for s in range(len(starts) - 1):
        z, spread, spread_flat, steady = z_mean[s], z_factor[s], z_flat[s], False
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            r = step[t]
            before = first_factor[s] if t == starts[s] else records[step[t - 1], 0]
            if not (steady and r == step[t + 1]):
                any_flat = False
                for c in range(k):
                    if not smooth:
                        spread_flat[c] = record_flat[r, 0, c]
                        for i in range(k):
                            spread[c, i] = 1.0 if i == c else 0.0
                    work_flat[c], work_flat[k + c] = spread_flat[c], record_flat[r, 1, c]
                    any_flat |= work_flat[c] or work_flat[k + c]
                    _combine(work, c, 0, k, spread, c, records[r, 1], work_flat[c])
                    _combine(joint, c, 0, fresh, spread, c, records[r, 0], work_flat[c])
                    for i in range(k):
                        work[k + c, i] = records[r, 2, c, i]
                if size > fresh:
                    for c in range(2 * k):
                        _combine(joint, c, fresh, k, work, c, before, work_flat[c])
                coordinates = 2 * k if size > fresh else k
                _outer_products(cov[count], joint, coordinates, work_flat, False)
                if track_flat:
                    _outer_products(flat_cov[count], joint, coordinates, work_flat, True)
                example[count] = t
                count += 1
                steady = True
                if smooth:
                    _triangularise(work, work_flat, any_flat, 2 * k, k, 2 * k, k, reflector)
                    steady = _copy_factor(work, work_flat, 0, spread, spread_flat, in_order)
            label[t] = count - 1
            for i in range(k):
                z_before[i] = means[t, 1, i]
            for i in range(fresh):
                mean[t, i] = means[t, 0, i]
            if smooth:
                for c in range(k):
                    add_scaled(z_before, 0, z[c], records, ((r * 3 + 1) * k + c) * k, k)
                    add_scaled(mean, t * size, z[c], records, (r * 3 * k + c) * k, fresh)
                for i in range(k):
                    z[i] = z_before[i]
            if size > fresh:
                for i in range(k):
                    mean[t, fresh + i] = first_mean[s, i] if t == starts[s] else means[t - 1, 0, i]
                for c in range(k):
                    add_scaled(mean, t * size + fresh, z_before[c], before, c * k, k)
    return count


@helper
def _combine(
    target: Array, row: int, at: int, count: int, weights: Array, which: int, sources: Array, careful: bool
) -> None:
    """target[row, at:][:count] = Σ_j weights[which, j] sources[j, :count], with cancellations zeroed if `careful`."""
    terms, stride = sources.shape
    first = 0
    if not careful:
        while first + NARROW <= count:
            sums = repeat(0.0)
            for j in range(terms):
                sums = sums + repeat(weights[which, j]) * load(sources, j * stride + first)
            store(target, row * target.shape[1] + at + first, sums)
            first += NARROW
    for i in range(first, count):
        value, magnitude = 0.0, 0.0
        for j in range(terms):
            term = weights[which, j] * sources[j, i]
            value, magnitude = value + term, magnitude + abs(term)
        target[row, at + i] = settled(value, magnitude) if careful else value


@helper
def _stack(
    work: Array,
    work_flat: Mask,
    belief: Array,
    belief_flat: Mask,
    maps: Array,
    exact: Mask,
    noise: Array,
    noise_flat: Mask,
    p: int,
) -> tuple[bool, bool]:
    """work[c] = the effect of coordinate c of (z, ε, η) on (the row's evidence, x[t], z)."""
    k, any_exact, any_flat = len(belief), False, False
    for i in range(0, work.size, NARROW):
        store(work, i, repeat(0.0))
    for c in range(k):
        any_exact |= exact[p, c]
        any_flat |= belief_flat[c] or noise_flat[p, c]
    for c in range(k):
        _combine(work, c, 0, 2 * k, belief, c, maps[p], belief_flat[c] or any_exact)
        work[c, 2 * k + c] = 1.0
        work[k + c, c] = 0.0 if exact[p, c] else 1.0
        for i in range(c, k):
            work[2 * k + c, k + i] = noise[p, i, c]
        work_flat[c], work_flat[k + c], work_flat[2 * k + c] = belief_flat[c], False, noise_flat[p, c]
    return any_exact, any_flat


@helper
def _orthonormalise_flat(work: Array, flat: Mask, belief: Array, images: Array, lengths: Array) -> float:
    """Gram-Schmidt on the flat coordinates, by how they move the flat-prior entries. Returns the log Jacobian.

    It runs from the last coordinate to the first, which keeps S triangular.
    """
    k, size, log_jacobian = len(belief), lengths.shape[1], 0.0
    for c in range(3 * k - 1, -1, -1):
        if not flat[c]:
            continue
        for j in range(k):
            lengths[c, j] = 1.0 if j == c else 0.0
        for j in range(size - k):
            lengths[c, k + j] = images[c - k, j] if c >= k else 0.0
            for i in range(k if c < k else 0):
                lengths[c, k + j] += belief[c, i] * images[i, j]
        for other in range(c + 1, 3 * k):
            overlap = 0.0
            for j in range(size if flat[other] else 0):
                overlap = settled(overlap + lengths[c, j] * lengths[other, j], abs(overlap))
            if overlap != 0:
                for j in range(size):
                    lengths[c, j] -= overlap * lengths[other, j]
                for j in range(3 * k):
                    work[c, j] = settled(work[c, j] - overlap * work[other, j], abs(work[c, j]))
        squares = 0.0
        for j in range(size):
            squares += lengths[c, j] * lengths[c, j]
        for j in range(size):
            lengths[c, j] /= math.sqrt(squares)
        for j in range(3 * k):
            work[c, j] /= math.sqrt(squares)
        log_jacobian -= math.log(squares) / 2
    return log_jacobian


@helper
def _column_sizes(work: Array, sizes: Array) -> None:
    for i in range(len(sizes)):
        sizes[i] = 0.0
        for c in range(len(work)):
            sizes[i] = max(sizes[i], abs(work[c, i]))


@helper
def _triangularise(
    work: Array, flat: Mask, any_flat: bool, coordinates: int, pivots: int, band: int, outputs: int, reflector: Array
) -> None:
    """Change coordinates so that output i depends on none past the i-th, for the first `pivots` outputs.

    Output i must depend on none past the (i + band)-th to begin with. Diagonal entries end up non-negative.
    """
    width = work.shape[1]
    for i in range(pivots):
        end = min(i + band + 1, coordinates)
        if any_flat and _absorb_into_flat(work, flat, i, end, outputs):
            continue
        # A Householder reflection onto the largest entry, which keeps small ones accurate.
        largest, pivot, squares = -1.0, i, 0.0
        for c in range(i, end):
            reflector[c] = work[c, i]
            squares += work[c, i] * work[c, i]
            if abs(work[c, i]) > largest and not flat[c]:
                largest, pivot = abs(work[c, i]), c
        sign, length, scale = math.copysign(1.0, reflector[pivot]), math.sqrt(squares), 0.0
        if squares > _TINY:
            scale = 1 / (squares + largest * length)
            reflector[pivot] += sign * length
        for j in range(i // NARROW * NARROW, outputs, NARROW):
            sums = repeat(0.0)
            for c in range(i, end):
                sums = sums + repeat(reflector[c]) * load(work, c * width + j)
            sums = sums * repeat(scale)
            for c in range(i, end):
                store(work, c * width + j, load(work, c * width + j) - repeat(reflector[c]) * sums)
            leading = load(work, pivot * width + j) * repeat(-sign if scale else 1.0)
            store(work, pivot * width + j, load(work, i * width + j))
            store(work, i * width + j, leading)
        flat[pivot], flat[i] = flat[i], False
        for c in range(i + 1, end):
            work[c, i] = 0.0
        work[i, i] = length if scale else 0.0


@helper
def _absorb_into_flat(work: Array, flat: Mask, i: int, end: int, outputs: int) -> bool:
    """If output i depends on a flat coordinate, make that the i-th, and let it swallow the others' effect there."""
    pivot = -1
    for c in range(i, end):
        if flat[c] and work[c, i] != 0 and pivot < 0:
            pivot = c
        elif flat[c] and work[c, i] != 0:  # a rotation keeps the flat prior's density at 1
            length = math.hypot(work[pivot, i], work[c, i])
            cosine, sine = work[pivot, i] / length, work[c, i] / length
            for j in range(i, outputs):
                a, b = work[pivot, j], work[c, j]
                work[pivot, j] = settled(cosine * a + sine * b, abs(cosine * a))
                work[c, j] = settled(cosine * b - sine * a, abs(cosine * b))
    if pivot < 0:
        return False
    sign = math.copysign(1.0, work[pivot, i])
    for j in range(i, outputs):
        work[pivot, j], work[i, j] = work[i, j], sign * work[pivot, j]
    flat[pivot], flat[i] = flat[i], True
    for c in range(i + 1, end):
        slope = work[c, i] / work[i, i]
        for j in range(i, outputs):
            work[c, j] = settled(work[c, j] - slope * work[i, j], abs(work[c, j]))
    return True


@helper
def _take_belief(
    work: Array, work_flat: Mask, belief: Array, belief_flat: Mask, order: Ints, sizes: Array, any_exact: bool
) -> bool:
    k = len(belief)
    if any_exact:  # what an exact row determines must come out exactly known
        for c in range(k):
            for i in range(k):
                if abs(work[k + c, k + i]) <= _STEADY * sizes[k + i] and not work_flat[k + c]:
                    work[k + c, k + i] = 0.0
    return _copy_factor(work, work_flat, k, belief, belief_flat, order)


@helper
def _copy_factor(work: Array, work_flat: Mask, at: int, factor: Array, flat: Mask, order: Ints) -> bool:
    """Copy the triangle that starts at work[at, at], and say whether that changed nothing beyond rounding."""
    same = True
    for i in range(len(factor)):
        size, change, entry = 0.0, 0.0, order[i]
        for c in range(len(factor)):
            value = work[at + c, at + i]
            size, change = size + abs(value), change + abs(value - factor[c, entry])
            factor[c, entry] = value
        same &= change <= _STEADY * size and flat[i] == work_flat[at + i]
        flat[i] = work_flat[at + i]
    return same


@helper
def _outer_products(result: Array, factor: Array, coordinates: int, flat: Mask, wanted: bool) -> None:
    """The covariance that the flat coordinates of a factor make, or that the others do."""
    size = len(result)
    for i in range(size):
        for j in range(size):
            result[i, j] = 0.0
    for c in range(coordinates):
        if flat[c] == wanted:
            for i in range(size):
                add_scaled(result, i * size, factor[c, i], factor, c * size, size)
