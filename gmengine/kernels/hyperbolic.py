"""log cosh and tanh together, from one exponential. Each is right to 1e-16 or so, but not relatively so near zero."""

from gmengine.arrays import Array
from gmengine.kernels.jit import kernel
from gmengine.kernels.lanes import maximum, store, where_above
from gmengine.kernels.simd import WIDE, exp, load_wide, log


@kernel
def log_cosh_and_tanh(x: Array, log_cosh: Array, tanh: Array) -> None:
    """For at least WIDE entries."""
    for first in range(0, len(x), WIDE):
        at = min(first, len(x) - WIDE)
        value = load_wide(x, at)
        size = maximum(value, 0.0 - value)
        small = exp(size * -2.0)
        store(log_cosh, at, size + log((small + 1.0) * 0.5))
        store(tanh, at, where_above(value, 0.0, 1.0 - small, small - 1.0) / (small + 1.0))
