"""Tables of moves on a grid, against their definition, and a walk on one against hmmlearn."""

import itertools

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM

import gmengine as gm


def touching(shape, diagonal, wrap):
    cells = list(itertools.product(*map(range, shape)))

    def touch(first, second):
        gaps = [abs(a - b) for a, b in zip(first, second, strict=True)]
        gaps = [min(gap, size - gap) if joined else gap for gap, size, joined in zip(gaps, shape, wrap, strict=True)]
        return (max(gaps) if diagonal else sum(gaps)) == 1

    return np.array([[touch(first, second) for second in cells] for first in cells], float)


@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 1, 4)])
@pytest.mark.parametrize("diagonal", [False, True])
def test_a_walk_moves_evenly_to_the_cells_that_touch(shape, diagonal):
    for wrap in itertools.product([False, True], repeat=len(shape)):
        near = touching(shape, diagonal, wrap)
        same, count = np.eye(len(near)), near.sum(1, keepdims=True)
        expected = {True: (near + same) / (count + 1), False: near / count, 0.3: 0.3 * same + 0.7 * near / count}
        for stay, table in expected.items():
            np.testing.assert_allclose(gm.grid_table(shape, stay=stay, diagonal=diagonal, wrap=wrap), table)
            sparse = gm.grid_table(shape, stay=stay, diagonal=diagonal, wrap=wrap, sparse=True)
            np.testing.assert_allclose(sparse.toarray(), table)
            assert sparse.nnz == np.count_nonzero(table)


def test_a_probability_of_one_is_not_true():
    assert (gm.grid_table(3, stay=1) == np.eye(3)).all() and gm.grid_table(1).tolist() == [[1]]


@pytest.mark.parametrize("sparse", [False, True])
def test_a_walk_on_a_grid_agrees_with_hmmlearn(sparse):
    shape, states = (9, 8), 72
    places, initial = np.indices(shape, float).reshape(2, -1).T, np.full(states, 1 / states)
    graph = gm.Graph()
    s = graph.discrete("s", states, table=gm.Param(gm.grid_table(shape, stay=0.3, sparse=sparse)), initial=initial)
    graph.edge(s.lag(1), s)
    graph.switch(s, graph.gaussian("y", 2, bias=places, noise=2, observed=True), only=["bias"])
    y = gm.sample(graph, 2000)["y"]
    peer = GaussianHMM(states, "diag", n_iter=1, params="t", init_params="")
    peer.startprob_, peer.transmat_ = initial, gm.grid_table(shape, stay=0.3)
    peer.means_, peer.covars_ = places, np.full((states, 2), 2.0)

    posterior, (log_likelihood, probs) = gm.infer(graph, y), peer.score_samples(y)
    assert posterior.log_likelihood == pytest.approx(log_likelihood, rel=1e-11)
    np.testing.assert_allclose(posterior["s"].probs, probs, atol=1e-10)
    assert (gm.decode(graph, y)["s"] == peer.predict(y)).all()
    stepped = gm.fit(graph, y, max_iter=1, tol=0, accelerate=False).graph.params["s.table"]
    np.testing.assert_allclose(stepped, peer.fit(y).transmat_, atol=1e-9)


@pytest.mark.parametrize(("shape", "wrap"), [((4, 5), False), ((4, 4), True), ((14,), False)])
@pytest.mark.sweep
def test_a_fit_from_no_start_does_not_tangle_the_map(shape, wrap):
    cells, graph = np.prod(shape), gm.Graph()
    s = graph.discrete("s", cells, table=gm.grid_table(shape, wrap=wrap), initial=np.full(cells, 1 / cells))
    graph.edge(s.lag(1), s)
    graph.switch(s, graph.gaussian("y", 4, noise="spherical", observed=True), only=["bias"])
    truth = graph.with_params({"y.bias": np.random.default_rng(0).normal(0, 2, (cells, 4)), "y.noise": 0.1})
    y = gm.sample(truth, 1500)["y"]
    assert gm.fit(graph, y, restarts=4, tol=1e-5).log_likelihood > gm.log_likelihood(truth, y)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        *((shape, {}, "shape must be") for shape in [(), (3, 0), (2.5, 2), "33", None, True, (1,) * 40]),
        *(((3, 3), {"stay": stay}, "stay must be") for stay in [1.5, -0.1, np.nan, "yes", None]),
        *(((3, 3), {"wrap": wrap}, "wrap must be") for wrap in [[True], "xy", 1]),
        (1, {"stay": False}, "nowhere to move"),
        ((3, 3), {"diagonal": "no"}, "diagonal must be"),
        ((200, 200), {"sparse": True}, "up to 14,142 cells"),
        ((10**9, 10**9), {"sparse": True}, "moves"),
        ((2,) * 14, {"diagonal": True}, "moves"),
    ],
)
def test_a_bad_grid_is_refused(shape, options, cause):
    with pytest.raises(gm.Error, match=cause):
        gm.grid_table(shape, **options)
