"""The second moments of many rows. With few columns, BLAS spends as long on packing them as on the products."""

from gmengine.arrays import Array
from gmengine.kernels.jit import kernel
from gmengine.kernels.lanes import get, loader, pointer, repeater, store

TILE = 8  # columns
_CACHED_ROWS = 64
_load, _repeat = loader(TILE), repeater(TILE)


@kernel
def centre_rows(rows: Array, origin: Array, scales: Array, out: Array, first: int) -> None:
    """Write `(rows - origin) * scales` into the columns of `out` from `first` on."""
    for n in range(len(rows)):
        row, target, scale = rows[n], out[n, first:], scales[n]
        for i in range(len(origin)):
            target[i] = (row[i] - origin[i]) * scale


@kernel
def add_gram(rows: Array, count: int, gram: Array) -> None:
    """Add `rows' rows` to the lower triangle of the first `count` rows of `gram`. The width is a multiple of TILE."""
    width = rows.shape[1]
    for first in range(0, len(rows), _CACHED_ROWS):
        for i in range(0, count, 4):
            for j in range(0, i + 1, TILE):
                at = pointer(gram, i * width + j)
                a, b, c, d = _load(at, 0), _load(at, width), _load(at, 2 * width), _load(at, 3 * width)
                for n in range(first, min(first + _CACHED_ROWS, len(rows))):
                    left, right = pointer(rows, n * width + i), _load(rows, n * width + j)
                    a, b = a + _repeat(get(left, 0)) * right, b + _repeat(get(left, 1)) * right
                    c, d = c + _repeat(get(left, 2)) * right, d + _repeat(get(left, 3)) * right
                store(at, 0, a), store(at, width, b), store(at, 2 * width, c), store(at, 3 * width, d)
