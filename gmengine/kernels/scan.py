"""One pass over the user's numbers."""

import numpy as np

from gmengine.arrays import Array, Mask
from gmengine.kernels.jit import kernel

_BLOCK = 4096


@kernel
def all_small(given: Array, largest: float, copy: Array) -> bool:
    """Fills `copy`, unless it is empty, but stops at the first block that has a NaN or a number too large."""
    for first in range(0, len(given), _BLOCK):
        block, target, small = given[first : first + _BLOCK], copy[first : first + _BLOCK], 0
        for i in range(len(block)):
            small += abs(block[i]) <= largest
        if small < len(block):
            return False
        for i in range(len(target)):
            target[i] = block[i]
    return True


@kernel
def blank_gaps(given: Array, largest: float, values: Array, gaps: Mask) -> bool:
    """Mark each NaN, and put zero in its place. Are the other numbers all small?"""
    large = 0
    for i in range(len(given)):
        gaps[i] = np.isnan(given[i])
        values[i] = 0.0 if np.isnan(given[i]) else given[i]
        large += abs(given[i]) > largest
    return large == 0
