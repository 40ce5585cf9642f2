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


def counts_and_choices(lagged):
    graph = gm.Graph()
    u, s = graph.input("u", 2), graph.discrete("s", 2)
    for child in (graph.poisson("n", 2), graph.discrete("c", 3, observed=True)):
        graph.edge(u, child)
        graph.switch(s, child)
    graph.edge(s.lag(1) if lagged else u, s)
    random = np.random.default_rng(1)
    u = random.normal(size=(200, 2))
    n = random.poisson(np.exp(u / 2 + 2 * (np.arange(200) // 20 % 2)[:, None])).astype(float)
    n[5, 0] = np.nan
    return graph, {"u": u, "n": n, "c": (u[:, 0] + random.normal(size=200) > 0) * 1 + (n[:, 1] > 3)}
