"""How far apart two sets of messages are, relative to their size. A NaN counts as infinitely far."""

import math

from gmengine.arrays import Array
from gmengine.kernels.jit import helper, kernel


@kernel
def between_tables(one: Array, other: Array, scaled: bool) -> float:
    """Entry by entry, as a ratio. No later row can magnify that."""
    distance = 0.0
    for n in range(len(one)):
        for i in range(one.shape[1]):
            a, b = max(one[n, i], -1e300), max(other[n, i], -1e300)
            distance = _larger(distance, abs(a - b) / (max(a, b) + 1e-290 if scaled else 1 + min(abs(a), abs(b))))
    return distance


@kernel
def between_beliefs(one: Array, other: Array, k: int) -> float:
    """In units of each entry's standard deviation, or for a mean far from zero, of a share of that mean.

    A row holds a mean of `k` entries, and then its factor.
    """
    distance = 0.0
    for n in range(len(one)):
        for i in range(k):
            variance = apart = 0.0
            for at in range(k + i, k + k * k, k):
                variance, apart = variance + other[n, at] ** 2, _larger(apart, abs(one[n, at] - other[n, at]))
            spread = math.sqrt(variance) + 1e-290
            distance = _larger(distance, apart / spread)
            distance = _larger(distance, abs(one[n, i] - other[n, i]) / (spread + abs(other[n, i]) / 16))
    return distance


@helper
def _larger(so_far: float, new: float) -> float:
    return math.inf if math.isnan(new) else max(so_far, new)
