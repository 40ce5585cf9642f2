"""The transition table of states that lie on a grid."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from gmengine.errors import GraphError, TooLargeError
from gmengine.graph.declared import MAX_PARAMETER_ENTRIES

MOST_CELLS = math.isqrt(MAX_PARAMETER_ENTRIES)  # a graph holds its table with the zeros
MOST_MOVES = 20_000_000  # from all cells together


def grid_table(
    shape: int | Sequence[int],
    *,
    stay: bool | float = True,
    diagonal: bool = False,
    wrap: bool | Sequence[bool] = False,
    sparse: bool = False,
) -> Any:
    """The table of a walk that moves to each neighbouring cell of a grid with equal probability.

    Parameters
    ----------
    shape : tuple of int
        The grid. Its cells are numbered as by `np.ravel_multi_index`.
    stay : bool or float
        The probability of not moving. True makes that as likely as each move.
    diagonal : bool
        Add the cells that touch only at a corner or an edge.
    wrap : bool or tuple of bool
        Join the ends of every axis, or of those marked.
    sparse : bool
        Give a scipy CSR array, which `table=` also takes.

    Returns
    -------
    array
        `table[i, j] = P(cell j | cell i)`.

    Raises
    ------
    gm.Error
        If an argument is not valid, or the grid is too large.

    Notes
    -----
    To learn a map under such a table, `gm.fit` matches the slowest eigenfunctions of its walk with those of the data.
    That needs a walk that crosses the grid many times, and cells whose readings differ. From about 100 cells the map
    often keeps a fold, so give the means a rough start.

    Examples
    --------
    >>> gm.grid_table((2, 3), stay=0.5)[0].reshape(2, 3).tolist()
    [[0.5, 0.25, 0.0], [0.25, 0.0, 0.0]]
    """
    sizes = _sizes(shape)
    wraps = _wraps(wrap, len(sizes))
    if not isinstance(stay, Real | np.bool_) or not 0 <= float(stay) <= 1:
        raise GraphError(f"grid_table: stay must be True, False or a probability from 0 to 1, not {stay!r}.")
    if not isinstance(diagonal, bool | np.bool_):
        raise GraphError(f"grid_table: diagonal must be True or False, not {diagonal!r}.")
    cells = math.prod(sizes)
    if cells * (3 ** len(sizes) if diagonal else 2 * len(sizes) + 1) > MOST_MOVES:
        raise TooLargeError(f"grid_table: a grid of shape {sizes} has over {MOST_MOVES:,} moves. Use a smaller one.")
    if cells > MOST_CELLS:
        raise TooLargeError(
            f"grid_table: a table holds up to {MOST_CELLS:,} cells, and this grid has {cells:,}. Use a smaller grid, "
            "or one chain for each axis."
        )
    neighbours, same = _neighbours(sizes, wraps, diagonal), eye_array(cells, format="csr")
    if isinstance(stay, bool | np.bool_) and stay:
        table = _normalised(neighbours + same)
    elif cells == 1 and stay != 1:
        raise GraphError("grid_table: a grid of one cell has nowhere to move to. Use a larger shape, or stay=True.")
    else:
        table = float(stay) * same + (1 - float(stay)) * _normalised(neighbours)
    return csr_array(table) if sparse else table.toarray()


def _neighbours(sizes: tuple[int, ...], wraps: tuple[bool, ...], diagonal: bool) -> csr_array:
    """1 where two different cells touch, even if they touch on both sides of a short wrapped axis."""
    places, bounds = np.indices(sizes).reshape(len(sizes), -1).T, np.array(sizes)
    axes = np.eye(len(sizes), dtype=int)
    pairs = []
    for step in itertools.product((-1, 0, 1), repeat=len(sizes)) if diagonal else [*axes, *-axes]:
        reached = np.where(wraps, (places + step) % bounds, places + step)
        allowed = ((reached >= 0) & (reached < bounds)).all(1) & (reached != places).any(1)
        pairs.append([np.flatnonzero(allowed), np.ravel_multi_index(tuple(reached[allowed].T), sizes)])
    sources, targets = np.hstack(pairs)
    return csr_array((np.ones(len(sources)), (sources, targets)), shape=(len(places),) * 2).sign()


def _normalised(moves: csr_array) -> csr_array:
    return diags_array(1 / np.maximum(moves.sum(axis=1), 1)) @ moves


def _sizes(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    whole = all(isinstance(size, Integral) and not isinstance(size, bool) and int(size) >= 1 for size in sizes)
    if not whole or not 1 <= len(sizes) <= 32:
        raise GraphError(
            f"grid_table: shape must be 1 to 32 whole numbers of at least 1, such as (10, 10), not {shape!r}."
        )
    return tuple(map(int, sizes))


def _wraps(wrap: Any, axes: int) -> tuple[bool, ...]:
    wraps = tuple(wrap) if np.iterable(wrap) else (wrap,) * axes
    if len(wraps) != axes or not all(isinstance(each, bool | np.bool_) for each in wraps):
        raise GraphError(f"grid_table: wrap must be True, False or one of them for each of {axes} axes, not {wrap!r}.")
    return wraps
