"""What the tests of blocks, sources and clusters share."""

import numpy as np
from oracle.compare import assert_close

import gmengine as gm

STEPS = {"max_iter": 3, "tol": 0, "accelerate": False}


def drawn(lengths, gaps=0.0):
    """Sequences of three columns, with regimes that last and tails that are not Gaussian."""
    random, rows = np.random.default_rng(0), sum(lengths)
    regimes = np.cumsum(random.random(rows) < 0.1) % 2
    y = random.laplace(size=(rows, 3)) @ random.normal(size=(3, 3)) + np.outer(regimes, [3, -2, 1]) + 10
    y[random.random(y.shape) < gaps] = np.nan
    return np.split(y, np.cumsum(lengths)[:-1])


def started(graph, data, **options):
    return gm.fit(graph, data, restarts=1, max_iter=0, **options).graph


def assert_same_fit(ours, theirs, tolerance=1e-8):
    assert_close(ours.history, theirs.history, tolerance / 100, "the history")
    assert (ours.n_rows, ours.warnings, ours.cost is None) == (theirs.n_rows, theirs.warnings, theirs.cost is None)
    assert_close(ours.log_likelihood or ours.cost, theirs.log_likelihood or theirs.cost, tolerance / 100)
    for key, value in theirs.graph.params.items():
        assert_close(ours.graph.params[key], value, tolerance, key)
