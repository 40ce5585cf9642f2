"""Shortcuts that only many rows or many sequences take."""

import numpy as np
import pytest
from by_blocks import STEPS, drawn, started
from oracle.compare import assert_close

import gmengine as gm
from gmengine.templates import hmm, ica, pca

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")


def test_the_density_of_many_sources_far_into_their_tails():
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(40_003, 2)) * 10 ** rng.uniform(-12, 3, size=(40_003, 2))
    mixing, graph = np.array([[2.0, 1.0], [0.5, -1.0]]), gm.Graph()
    graph.edge(graph.nonlinear("x", 2, density="sech"), graph.gaussian("y", 2, bias=0, noise=0, observed=True), mixing)
    expected = (np.log(2 / np.pi) - np.logaddexp(sources, -sources)).sum() - len(sources) * np.log(2.5)
    posterior = gm.infer(graph, sources @ mixing.T)
    assert posterior.log_likelihood == pytest.approx(expected, rel=1e-13)
    np.testing.assert_allclose(posterior["x"].mean, sources, atol=1e-11)


@pytest.mark.parametrize("sources", [3, 2])
def test_many_copies_of_rows_unmix_as_the_rows_do(sources):
    rows = drawn([300])[0]
    graph = started(ica(3, sources), rows)
    few, many = (gm.fit(graph, np.tile(rows, (copies, 1)), **STEPS) for copies in (1, 150))
    for key, value in few.graph.params.items():
        assert_close(many.graph.params[key], value, 1e-8, key)


@pytest.mark.parametrize("thickness", [1.0, 1e-2, 1e-7])
def test_the_cost_of_many_rows_near_a_plane_keeps_its_digits(thickness):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(30_000, 2)) @ (5 * rng.normal(size=(2, 4))) + thickness * rng.normal(size=(30_000, 4)) + 3
    sizes = np.linalg.svd(rows - rows.mean(0), compute_uv=False)
    assert gm.fit(pca(4, 2), rows).cost == pytest.approx((sizes[2:] ** 2).sum(), rel=1e-6, abs=0)


@pytest.mark.parametrize("columns", [3, 7, 8, 21, 130])
def test_a_weighted_regression_on_many_rows_is_least_squares(columns):
    rng, graph = np.random.default_rng(0), gm.Graph()
    graph.edge(graph.input("u", 2), graph.gaussian("y", columns - 2, noise="diag", observed=True))
    rows, weights = rng.normal(size=(9001, columns)) @ rng.normal(size=(columns,) * 2) + 1e4, rng.poisson(1, 9001)
    fitted = gm.fit(graph, {"u": rows[:, :2], "y": rows[:, 2:]}, weights=weights).graph.params
    cov = np.cov(rows.T, fweights=weights, ddof=0)
    slopes = np.linalg.solve(cov[:2, :2], cov[:2, 2:]).T
    assert_close(fitted["u->y"], slopes, 1e-9)
    assert_close(fitted["y.noise"], np.diag(cov[2:, 2:] - slopes @ cov[:2, 2:]), 1e-9)


@pytest.mark.parametrize(
    ("odd", "words"),
    [(np.zeros((4, 2)), "Sequence 2"), (np.zeros((0, 3)), "Sequence 2"), (np.full((4, 3), np.inf), "sequence 2")],
)
def test_one_bad_array_among_alike_ones_is_named(odd, words):
    data = drawn([9, 9, 9])
    with pytest.raises(gm.DataError, match=words):
        gm.infer(started(hmm(3, 2), data), [*data[:2], odd, data[2]])
