"""`noise=0` as a limit: PCA against the SVD, VQ against Lloyd's algorithm, and their dynamic and mixed forms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import gmengine as gm
from gmengine.templates import mog, pca, spca, vq

LOADINGS = np.array([[1.0, 0.0], [0.5, 1.0], [1.0, -1.0], [2.0, 0.3]])
CODES = np.array([[0.0, 0.0], [3.0, 0.0], [0.0, 3.0]])
PLANE = {"x->y": LOADINGS, "y.bias": np.arange(4.0)}
BOOK = {"s.table": [0.7, 0.2, 0.1], "y.bias": CODES}
DYNAMICS = np.array([[0.9, 0.3], [-0.3, 0.8]])


def cloud(rows=60, dim=4, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, dim)) * np.linspace(3, 1, dim)


def clusters(rows=150):
    random = np.random.default_rng(0)
    return CODES[random.integers(3, size=rows)] + 0.6 * random.normal(size=(rows, 2))


def with_gaps(data, share):
    return np.where(np.random.default_rng(1).random(data.shape) < share, np.nan, data)


def svd_error(data, latent):
    return (np.linalg.svd(data - data.mean(0), compute_uv=False)[latent:] ** 2).sum()


def distances(data, codes):
    return np.nansum((data[:, None] - codes) ** 2, axis=2)


def projection(data):
    scores, errors = np.linalg.lstsq(LOADINGS, (data - PLANE["y.bias"]).T)[:2]
    return scores.T, errors.sum()


def dynamic_pca():
    graph = gm.Graph()
    x = graph.gaussian("x", 2, bias=0, noise=1, initial=(0, 1))
    graph.edge(x.lag(1), x, gm.Param(DYNAMICS))
    graph.edge(x, graph.gaussian("y", 4, noise=0, observed=True))
    return graph


def mixture_of_pca():
    graph = pca(3, 1)
    graph.switch(graph.discrete("s", 2), "y", only=["bias", "x->y"])
    return graph


def test_published_values(reference_table):
    scores = reference_table("holzinger.csv")[[f"x{i}" for i in range(1, 10)]]
    fit = gm.fit(pca(9, 3), scores)
    assert fit.cost == pytest.approx(1043.74624, abs=1e-5)
    assert (fit.log_likelihood, fit.aic, fit.converged) == (None, None, True)
    assert gm.fit(vq(2, 2), reference_table("faithful.csv").iloc[:, -2:]).cost == pytest.approx(8901.76872, abs=1e-5)


def test_pca_projects_in_every_query(tmp_path):
    gm.save(pca(4, 2).with_params(PLANE), tmp_path / "pca.json")
    graph, data = gm.load(tmp_path / "pca.json"), cloud()
    (scores, cost), stream = projection(data), gm.Filter(graph)
    for mode in ("smooth", "filter"):
        post = gm.infer(graph, data, mode=mode)
        assert_allclose(post["x"].mean, scores, atol=1e-9)
        assert post.cost == pytest.approx(cost, rel=1e-10)
        assert post.log_likelihood is None and post.exact and not post["x"].cov.any()
    assert_allclose(gm.decode(graph, data)["x"], scores, atol=1e-9)
    assert_allclose([stream.update(row)["x"].mean[0] for row in data], scores, atol=1e-7)
    assert stream.cost == pytest.approx(cost) and stream.log_likelihood is None
    assert_allclose(gm.forecast(graph, data, 1)["y"].cov[0], LOADINGS @ LOADINGS.T, atol=1e-9)
    assert projection(gm.sample(graph, 20)["y"])[1] < 1e-20
    assert "PCA" in gm.explain(graph, data).algorithm
    with pytest.raises(gm.DataError, match=r"'y'.*\.cost"):
        gm.log_likelihood(graph, data)


def test_pca_with_gaps_is_least_squares_and_the_prior_fills_the_rest():
    data, cost = with_gaps(cloud(), 0.5), 0.0
    post = gm.infer(pca(4, 2).with_params(PLANE), data)
    for number, row in enumerate(data - PLANE["y.bias"]):
        seen = ~np.isnan(row)
        inverse = np.linalg.pinv(LOADINGS[seen])
        assert_allclose(post["x"].mean[number], inverse @ row[seen], atol=1e-7)
        assert_allclose(post["x"].cov[number], np.eye(2) - inverse @ LOADINGS[seen], atol=1e-7)
        cost += ((LOADINGS[seen] @ inverse @ row[seen] - row[seen]) ** 2).sum()
    assert post.cost == pytest.approx(cost)


def test_pca_completes_a_matrix_of_low_rank():
    complete = cloud(80, 2) @ cloud(2, 12, seed=1) + 5
    data = with_gaps(complete, 0.2)
    assert_allclose(gm.infer(gm.fit(pca(12, 2), data).graph, data)["y"].mean, complete, atol=1e-3)


def test_each_iteration_is_the_papers_em_for_pca():
    data, loadings, graph = cloud(), LOADINGS, gm.Graph()
    y = graph.gaussian("y", 4, bias=0, noise=0, observed=True)
    graph.edge(graph.gaussian("x", 2, bias=0, noise=1), y, gm.Param(LOADINGS))
    for _ in range(3):
        loadings = np.linalg.lstsq(np.linalg.lstsq(loadings, data.T)[0].T, data)[0].T
    fit = gm.fit(graph, data, accelerate=False, tol=0, max_iter=3)
    assert_allclose(fit.graph.params["x->y"], loadings, atol=1e-7)
    assert np.diff(fit.history).max() < 0


def test_each_iteration_is_lloyds():
    data = clusters()
    codes = data[:3]
    fit = gm.fit(vq(2, 3).with_params(BOOK | {"y.bias": codes}), data, accelerate=False, tol=0, max_iter=3)
    for cost in fit.history[:-1]:
        assert cost == pytest.approx(distances(data, codes).min(1).sum())
        codes = np.array([data[distances(data, codes).argmin(1) == state].mean(0) for state in range(3)])
    assert_allclose(fit.graph.params["y.bias"], codes, atol=1e-10)


def test_vq_takes_the_nearest_code_in_every_query():
    graph, data = vq(2, 3).with_params(BOOK), clusters(30)
    nearest, stream = distances(data, CODES).argmin(1), gm.Filter(graph)
    for mode in ("smooth", "filter"):
        post = gm.infer(graph, data, mode=mode)
        assert_allclose(post["s"].probs, np.eye(3)[nearest], atol=1e-12)
    assert_array_equal(gm.decode(graph, data)["s"], nearest)
    assert_array_equal([stream.update(row)["s"].probs.argmax() for row in data], nearest)
    assert [post.cost, stream.cost] == pytest.approx([distances(data, CODES).min(1).sum()] * 2)
    assert_allclose(gm.forecast(graph, data, 1)["y"].mean[0], BOOK["s.table"] @ CODES, atol=1e-9)


def test_the_table_settles_what_gaps_leave_open():
    post = gm.infer(vq(2, 3).with_params(BOOK), np.array([[0.4, np.nan], [np.nan, np.nan], [2.5, 1.0]]))
    assert_allclose(post["s"].probs, [[7 / 8, 0, 1 / 8], BOOK["s.table"], [0, 1, 0]], atol=1e-9)


def test_shrinking_noise_tends_to_the_limit():
    for limit, noisy, data, read in (
        (pca(4, 2).with_params(PLANE), spca(4, 2).with_params(PLANE), cloud(), lambda post: post["x"].mean),
        (
            vq(2, 3).with_params(BOOK),
            mog(2, 3, noise="spherical", tied=True).with_params(BOOK),
            clusters(),
            lambda post: post["s"].probs,
        ),
    ):
        target = read(gm.infer(limit, data))
        posteriors = (gm.infer(noisy.with_params({"y.noise": noise}), data) for noise in (1, 0.1, 1e-7))
        gaps = [np.abs(read(post) - target).max() for post in posteriors]
        assert gaps[0] > gaps[1] > 1e-6 > gaps[2]


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_offsets(unit, offset):
    assert gm.fit(pca(4, 2), cloud() * unit + offset).cost / unit**2 == pytest.approx(svd_error(cloud(), 2), rel=1e-6)
    stream = gm.Filter(pca(4, 2).with_params({"x->y": LOADINGS * unit, "y.bias": PLANE["y.bias"] * unit + offset}))
    assert_allclose(stream.update(cloud()[0] * unit + offset)["x"].mean[0], projection(cloud())[0][0], atol=1e-5)
    plain = gm.fit(vq(2, 3), clusters(), restarts=2).cost
    assert gm.fit(vq(2, 3), clusters() * unit + offset, restarts=2).cost / unit**2 == pytest.approx(plain, rel=1e-6)


@pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
@pytest.mark.parametrize(
    "data",
    [cloud() * [1, 1, 1, 0], cloud()[:, [0, 1, 2, 2]], cloud()[:, [0, 0, 0, 0]], cloud(3), cloud(2), np.ones((9, 4))],
    ids=["constant", "duplicate", "rank one", "three rows", "two rows", "all equal"],
)
def test_degenerate_data_get_a_finite_fit(data):
    fit = gm.fit(pca(4, 2), data)
    assert fit.cost == pytest.approx(svd_error(data, 2), rel=1e-6, abs=1e-9)
    assert np.isfinite(gm.infer(fit.graph, data)["x"].mean).all()
    fit = gm.fit(vq(4, 3), data, restarts=2)
    assert fit.cost == pytest.approx(distances(data, fit.graph.params["y.bias"]).min(1).sum(), abs=1e-9)


def test_wide_pca_needs_little_memory():
    data = cloud(100, 3) @ cloud(3, 10_000, seed=1) + cloud(100, 10_000, seed=2)
    gm.fit(pca(20, 3), data[:, :20])  # compiles
    tracemalloc.start()
    try:
        cost, peak = gm.fit(pca(10_000, 3), data).cost, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert cost == pytest.approx(svd_error(data, 3), rel=1e-9)
    assert peak < 4 * data.nbytes


def test_dynamic_pca_projects_and_its_dynamics_bridge_gaps():
    graph, data = dynamic_pca().with_params(PLANE), cloud(12)
    scores = projection(data)[0]
    data[5] = np.nan
    sequences = [data[:1], data[1:]]
    bridge = np.linalg.solve(np.eye(2) + DYNAMICS.T @ DYNAMICS, DYNAMICS @ scores[4] + DYNAMICS.T @ scores[6])
    for mode, middle in (("smooth", bridge), ("filter", DYNAMICS @ scores[4])):
        post, expected = gm.infer(graph, sequences, mode=mode), np.vstack([scores[:5], middle, scores[6:]])
        assert_allclose(post["x"].mean, expected, atol=1e-7)
        assert post.cost == pytest.approx(projection(np.delete(data, 5, 0))[1])
    stream = gm.Filter(graph)
    assert_allclose([stream.update(row)["x"].mean[0] for row in data], expected, atol=1e-6)
    ahead = gm.forecast(graph, sequences, 1)["x"]
    assert_allclose(ahead.mean, scores[[0, -1]] @ DYNAMICS.T, atol=1e-7)
    assert_allclose(ahead.cov[0], np.eye(2), atol=1e-7)


def test_dynamic_pca_learns_the_subspace_and_a_regression():
    data = gm.sample(dynamic_pca().with_params(PLANE), 200)["y"] + 0.1 * cloud(200)
    fit = gm.fit(dynamic_pca(), data)
    scores = gm.infer(fit.graph, data)["x"].mean
    assert fit.cost == pytest.approx(svd_error(data, 2), rel=1e-7)
    assert_allclose(fit.graph.params["x[t-1]->x"], np.linalg.lstsq(scores[:-1], scores[1:])[0].T, atol=1e-4)


def test_dynamic_vq_counts_transitions_and_respects_zeros():
    data, template = clusters(), gm.templates.hmm(2, 3, noise=0, tied=True)
    fit = gm.fit(template, data, restarts=2)
    states = distances(data, fit.graph.params["y.bias"]).argmin(1)
    counts = np.bincount(3 * states[:-1] + states[1:]).reshape(3, 3)
    table = counts / counts.sum(1, keepdims=True)
    assert_allclose(fit.graph.params["s.table"], table, atol=1e-9)
    assert_allclose(gm.forecast(fit.graph, data, 1)["s"].probs[0], table[states[-1]], atol=1e-9)

    forward = {"s.initial": [1, 0, 0], "s.table": [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], "y.bias": CODES}
    graph, data = template.with_params(forward), CODES[[0, 1, 0, 0, 1, 2]] + 0.1
    assert_array_equal(gm.decode(graph, data)["s"], [0, 0, 0, 0, 1, 2])
    filtered, stream = gm.infer(graph, data, mode="filter"), gm.Filter(graph)
    assert_array_equal(filtered["s"].probs.argmax(1)[[0, 1, 3, 4, 5]], [0, 1, 0, 1, 2])
    assert_array_equal(np.array([stream.update(row)["s"].probs.argmax() for row in data])[[1, 3, 5]], [1, 0, 2])
    assert filtered.cost == pytest.approx(distances(data, CODES)[range(6), [0, 0, 0, 0, 1, 2]].sum())


def test_a_mixture_of_pca_finds_two_lines():
    lines = [cloud(40, 1, seed) * way + 0.03 * cloud(40, 3, seed) for seed, way in enumerate([[1, 0, 1], [0, 1, -1]])]
    data = np.vstack([lines[0], lines[1] + [6, 0, 0]])
    fit = gm.fit(mixture_of_pca(), data)
    assert fit.cost == pytest.approx(sum(svd_error(line, 1) for line in lines), rel=1e-6)
    assert np.abs(np.diff(gm.decode(fit.graph, data)["s"])).sum() == 1


def test_slow_features_solve_the_generalised_eigenproblem():
    graph = gm.Graph()
    x = graph.gaussian("x", 3, bias=0, noise="diag", initial="stationary")
    graph.edge(x.lag(1), x, gm.Param(np.diag([0.9, 0.6, 0.3]), free=np.eye(3, dtype=bool)))
    graph.edge(x, graph.gaussian("y", 3, noise=0, observed=True))
    truth = {"x[t-1]->x": np.diag([0.97, 0.7, 0.1]), "x.noise": np.ones(3), "x->y": cloud(3, 3)}
    data = gm.sample(graph.with_params(truth), 2000)["y"]
    fit = gm.fit(graph, data, restarts=1)
    slow = data @ linalg.eigh(np.cov(np.diff(data, axis=0).T), np.cov(data.T))[1]
    found = gm.infer(fit.graph, data)["x"].mean
    assert fit.converged and fit.cost is None
    assert np.abs(np.corrcoef(found.T, slow.T)[:3, 3:]).max(0).min() > 0.999


def test_only_what_changes_the_cost_is_counted():
    assert gm.fit(pca(9, 3), cloud(dim=9)).n_parameters == 24  # a plane: (9 - 3) * (3 + 1)
    assert gm.fit(vq(2, 3), clusters()).n_parameters == 6
    assert gm.fit(dynamic_pca(), cloud()).n_parameters == 6
    assert gm.fit(mixture_of_pca(), cloud(dim=3), restarts=1).n_parameters == 8
    assert gm.fit(pca(3, 3), cloud(dim=3)).n_parameters == 9  # a density: a mean and a covariance
