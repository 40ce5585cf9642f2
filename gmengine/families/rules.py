"""Points and weights for expectations under N(0, I)."""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import roots_hermitenorm

from gmengine.arrays import Array

Rule = tuple[Array, Array]  # points (points, dims), and weights that sum to 1

_POINTS_ON_AN_AXIS = {1: 15, 2: 7, 3: 4, 4: 3, 5: 3}


@cache
def gauss_hermite(dims: int, points: int) -> Rule:
    """The product rule, with so many points along each axis."""
    nodes, weights = roots_hermitenorm(points)
    which = np.array(list(product(range(points), repeat=dims)), np.int64).reshape(points**dims, dims)
    return nodes[which], (weights / weights.sum())[which].prod(1)


@cache
def symmetric_points(dims: int, pairs: int) -> Rule:
    """Fixed, scattered points with exactly the mean and covariance of N(0, I)."""
    points = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs + dims, dims)))[0] * np.sqrt(pairs + dims)
    return np.vstack([points, -points]), np.full(2 * len(points), 0.5 / len(points))


def sigma_points(dims: int) -> Rule:
    """A few hundred at most, up to about 50 dimensions."""
    if dims in _POINTS_ON_AN_AXIS:
        return gauss_hermite(dims, _POINTS_ON_AN_AXIS[dims])
    return symmetric_points(dims, 32 + 2 * dims)
