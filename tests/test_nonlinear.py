"""The function g, and sigma points against the Gaussian answer and against a filter on a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import gmengine as gm

GRID = np.linspace(-5, 5, 501)


def identity(w):
    return w


def root(**options):
    graph = gm.Graph()
    graph.nonlinear("x", **options)
    return graph


def g_of(**options):
    return root(**options)["x"].links[0]


def hidden(graph, name, dim, g, **options):
    return graph.nonlinear(name, dim, g, **options) if g else graph.gaussian(name, dim, **options)


def chain(g):
    graph = gm.Graph()
    x = hidden(graph, "x", 2, g, bias=gm.Param([0.1, 0.0]), noise=gm.Param([0.3, 0.2]), initial=(0, 1))
    y = graph.gaussian("y", 3, bias=0, noise=gm.Param(np.full(3, 0.1)), observed=True)
    graph.edge(x.lag(1), x, gm.Param([[0.9, 0.4], [-0.4, 0.8]]))
    graph.edge(x, y, gm.Param([[1, 0], [0.5, 1], [1, -1]]))
    return graph


def layers(g):
    graph = gm.Graph()
    top = hidden(graph, "top", 1, g, bias=0.5, noise=2)
    x = hidden(graph, "x", 2, g, bias=0, noise=0.3)
    graph.edge(top, x, gm.Param([[1.0], [-0.5]]))
    graph.edge(x, graph.gaussian("y", 3, bias=0, noise=gm.Param(0.2), observed=True), [[1, 0], [0.5, 1], [1, -1]])
    return graph


def switched(g):
    graph = gm.Graph()
    x = hidden(graph, "x", 2, g, bias=gm.Param([[-1.0, 0.0], [1.0, 0.5]]), noise=0.3)
    graph.switch(graph.discrete("s", 2, table=[0.3, 0.7]), x, only=["bias"])
    graph.edge(x, graph.gaussian("y", 3, bias=0, noise=0.2, observed=True), [[1, 0], [0.5, 1], [1, -1]])
    return graph


def squashed(unit=1.0, offset=0.0):
    graph = gm.Graph()
    x = graph.nonlinear("x", 1, "tanh", noise=0.1, initial=(0, 0.3))
    graph.edge(x.lag(1), x, gm.Param(0.9))
    graph.edge(x, graph.gaussian("y", bias=offset, noise=0.05 * unit**2, observed=True), unit)
    return graph


def on_a_grid(data):
    """For `squashed`: the filtered, smoothed and next probabilities of tanh's argument, and the log-likelihood."""
    move = stats.norm.pdf(GRID, 0.9 * np.tanh(GRID)[:, None], np.sqrt(0.1)) * 0.02
    fits = np.nan_to_num(stats.norm.pdf(data, np.tanh(GRID), np.sqrt(0.05)), nan=1.0)
    ahead, filtered, total = stats.norm.pdf(GRID, 0, np.sqrt(0.3)) * 0.02, [], 0.0
    for fit in fits:
        total += np.log(ahead @ fit)
        filtered.append(ahead * fit / (ahead @ fit))
        ahead = filtered[-1] @ move
    smoothed = [filtered[-1]]
    for own in filtered[-2::-1]:
        smoothed.insert(0, own * (move @ (smoothed[0] / (own @ move + 1e-300))))
    return np.array(filtered), np.array(smoothed), ahead[None], total


def test_the_default_is_the_papers_g_and_draws_follow_its_density():
    w = np.linspace(-5, 5, 101)
    assert_allclose(g_of()(w), np.log(np.tan(np.pi / 4 * (1 + special.erf(w / np.sqrt(2))))), atol=1e-9)
    assert stats.kstest(gm.sample(root(), 50_000)["x"][:, 0], stats.hypsecant.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("density", "log_tail"),
    [
        ("sech", lambda x: np.log(2 / np.pi) + np.where(x > 30, -x, np.log(np.arctan(np.exp(-np.minimum(x, 30)))))),
        ("laplace", lambda x: -x - np.log(2)),
        ("logistic", lambda x: -np.logaddexp(0, x)),
        ("bimodal", lambda x: np.logaddexp(stats.norm.logsf(x, 1), stats.norm.logsf(x, -1)) - np.log(2)),
    ],
)
def test_g_matches_the_tails_however_far_out(density, log_tail):
    w, g = np.array([0, 1e-9, 0.5, 1, 3, 9, 40, 1000]), g_of(density=density)
    assert_allclose(log_tail(g(w)), stats.norm.logsf(w), rtol=1e-10)
    assert_array_equal(g(-w), -g(w))


@pytest.mark.parametrize("density", [stats.t(3), stats.gamma(2), stats.gumbel_r(1, 2), stats.cauchy()])
def test_g_of_a_scipy_density(density):
    g, w = g_of(density=density), np.array([0.3, 2, 9])
    assert_allclose([density.sf(g(w)), density.cdf(g(-w))], [stats.norm.sf(w)] * 2, rtol=1e-7)
    far = g.checked("x", np.array([-100, -37, -20, 0, 20, 37, 100.0]))
    assert (np.diff(far) >= 0).all()


def test_the_named_functions():
    w = np.array([-2.0, 0.3])
    own = {"tanh": np.tanh(w), "sigmoid": 1 / (1 + np.exp(-w)), "exp": np.exp(w), "softplus": np.log1p(np.exp(w))}
    for name, expected in (own | {"cube": w**3}).items():
        assert_allclose(gm.sample(root(dim=2, g=name, bias=w, noise=0), 1)["x"][0], expected)


@pytest.mark.parametrize("g", [np.log, np.sum, lambda w: w[..., :1], lambda w: 1j * w, lambda w: None, lambda: 0])
@pytest.mark.parametrize("build", [chain, layers])
def test_a_bad_function_is_named(g, build):
    graph, data = build(g), np.ones((9, 3))
    for query in (lambda: gm.sample(graph, 9), lambda: gm.infer(graph, data), lambda: gm.fit(graph, data)):
        with pytest.raises(gm.GraphError, match=r"g of '(x|top)'"):
            query()


@pytest.mark.parametrize(
    "options",
    [
        {"g": "tan"},
        {"g": 3},
        {"g": "exp", "density": "sech"},
        {"density": stats.poisson(2)},
        {"density": stats.t},
        {"density": ["sech"] * 2},
        {"density": stats.t(-1)},
        {"density": stats.norm([0, 1])},
    ],
)
def test_a_bad_declaration_is_named(options):
    with pytest.raises(gm.GraphError, match="'x'"):
        root(**options)


@pytest.mark.parametrize("build", [chain, layers, switched])
@pytest.mark.parametrize("labelled", [False, True])
def test_the_identity_gives_the_gaussian_answer(build, labelled):
    ours, exact = build(identity), build(None)
    drawn, random = gm.sample(exact, 14), np.random.default_rng(0)
    shares = {"y": 0.2, "x": 0.7} if labelled else {"y": 0.2}
    whole = {
        name: np.where(random.random(drawn[name].shape) < own, np.nan, drawn[name]) for name, own in shares.items()
    }
    data = [{name: own[rows] for name, own in whole.items()} for rows in (slice(1), slice(1, 5), slice(5, 14))]

    def streamed(graph):
        stream = gm.Filter(graph)
        return [stream.update({name: own[[row]] for name, own in whole.items()}) for row in range(5)][-1]

    for query in (
        lambda graph: gm.infer(graph, data),
        lambda graph: gm.infer(graph, data, mode="filter"),
        lambda graph: gm.forecast(graph, data, 2),
        streamed,
    ):
        found, expected = query(ours), query(exact)
        assert not found.exact and list(found) == list(expected)
        assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)
        for name in ("x", "y"):
            assert_allclose(found[name].mean, expected[name].mean, atol=1e-7)
            assert_allclose(found[name].cov, expected[name].cov, atol=1e-7)
    assert gm.log_likelihood(ours, data, method="auto") == pytest.approx(gm.log_likelihood(exact, data))
    assert_allclose(gm.decode(ours, data, method="auto")["x"], gm.decode(exact, data)["x"], atol=1e-7)
    found, expected = (gm.fit(graph, data, accelerate=False, tol=0, max_iter=3) for graph in (ours, exact))
    assert_allclose(found.history, expected.history, atol=1e-6)
    for key, value in expected.graph.params.items():
        assert_allclose(found.graph.params[key], value, atol=1e-6)


def test_sigma_points_are_close_to_a_grid():
    graph = squashed()
    data = gm.sample(graph, 60)["y"]
    data[[0, 20, 21, 22]] = np.nan
    *shares, total = on_a_grid(data)
    posteriors = gm.infer(graph, data, mode="filter"), gm.infer(graph, data), gm.forecast(graph, data, 1)
    for post, own in zip(posteriors, shares, strict=True):
        mean = own @ np.tanh(GRID)
        spread = np.sqrt(own @ np.tanh(GRID) ** 2 - mean**2)
        assert np.abs((post["x"].mean[:, 0] - mean) / spread).max() < 0.3
        assert_allclose(post["x"].std[:, 0], spread, rtol=0.4)  # a Gaussian argument is too wide near saturation
        assert (post.method, post.exact, post.converged) == ("sigma_points", False, True)
    assert posteriors[1].log_likelihood == pytest.approx(total, abs=0.02 * len(data))
    stream = gm.Filter(graph)
    assert_allclose([stream.update(row)["x"].mean[0] for row in data[:9]], posteriors[0]["x"].mean[:9], atol=1e-5)
    assert not gm.explain(graph).exact and "sigma-point" in str(gm.explain(graph))
    for query in (gm.log_likelihood, gm.decode):
        with pytest.raises(gm.Error, match="'x'"):
            query(graph, data)


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_and_offsets(unit, offset):
    data = gm.sample(squashed(), 30)["y"]
    post = gm.infer(squashed(unit, offset), data * unit + offset)
    assert post.converged
    assert_allclose(post["x"].mean, gm.infer(squashed(), data)["x"].mean, atol=1e-5)


def test_draws_obey_the_equation_and_em_recovers_it():
    drawn = gm.sample(squashed(), 1000)
    x = drawn["x"][:, 0]
    assert stats.kstest((np.arctanh(x[1:]) - 0.9 * x[:-1]) / np.sqrt(0.1), "norm").pvalue > 0.01
    fit = gm.fit(squashed().with_params({"x[t-1]->x": 0.1}), drawn["y"])
    assert fit.graph.params["x[t-1]->x"].item() == pytest.approx(0.9, abs=0.06)
    assert (fit.method, fit.converged) == ("sigma_points", True)


@pytest.mark.parametrize(
    ("g", "gain", "noise"),
    [("tanh", 1.5, 0.2), ("softplus", 0.6, 1.0), ("exp", -0.5, 1.0)],
)
@pytest.mark.sweep
def test_a_default_fit_does_not_shrink_the_dynamics(g, gain, noise):
    graph = gm.Graph()
    x = graph.nonlinear("x", 1, g, noise="spherical", initial=(0, 0.1))
    graph.edge(x.lag(1), x)
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.04, observed=True), 1)
    data = gm.sample(graph.with_params({"x[t-1]->x": gain, "x.noise": noise}), 3000)["y"]
    fit = gm.fit(graph, data)
    assert fit.graph.params["x[t-1]->x"].item() == pytest.approx(gain, abs=0.07)
    assert fit.graph.params["x.noise"] == pytest.approx(noise, rel=0.15)
    assert fit.log_likelihood == pytest.approx(gm.infer(fit.graph, data).log_likelihood, abs=1)


@pytest.mark.slow
def test_em_stays_near_the_truth_where_the_loadings_are_learnt_too():
    truth = chain("tanh")
    fitted = gm.fit(truth, gm.sample(truth, 2000)["y"], accelerate=False, tol=0, max_iter=12).graph
    for key in ("x[t-1]->x", "x->y"):
        assert_allclose(fitted.params[key], truth.params[key], atol=0.07)


def test_evidence_on_a_nonlinear_node_reaches_its_parent():
    graph = gm.Graph()
    graph.edge(graph.gaussian("z", bias=0, noise=1), graph.nonlinear("x", 1, "exp", noise=0.5), 1)
    seen = np.array([0.01, 0.3, 1.0, 5.0, 200.0, 1e5])
    post = gm.infer(graph, {"x": seen})
    assert_allclose(post["z"].mean[:, 0], np.log(seen) / 1.5, atol=1e-4)
    assert_allclose(post["z"].std, np.sqrt(1 / 3), atol=1e-4)
    assert_allclose(post.row_log_likelihood, stats.lognorm(np.sqrt(1.5)).logpdf(seen), atol=1e-4)


@pytest.mark.parametrize(("g", "inverse"), [("exp", np.log), ("cube", np.cbrt)])
def test_a_steep_g_is_followed_far_from_its_prior(g, inverse):
    graph, data = gm.Graph(), np.array([50.0, 1e3, 1e7])
    z, x = graph.gaussian("z", bias=0, noise=1), graph.nonlinear("x", 1, g)
    graph.edge(z, x, 1)
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.01, observed=True), 1)
    post = gm.infer(graph, data)
    assert post.converged
    assert_allclose(post["z"].mean[:, 0], inverse(data) / 2, rtol=1e-4)


def test_evidence_that_g_cannot_give_is_refused():
    with pytest.raises(gm.DataError, match=r"1\.5 of 'x' in row 1"):
        gm.infer(squashed(), {"x": [0.5, 1.5], "y": [0.4, 0.9]})
    assert gm.log_likelihood(squashed(), {"x": [1.5]}, method="auto") == -np.inf
    assert np.isfinite(gm.infer(squashed(), {"x": [0.0, 1.0, np.nan]})["x"].mean).all()


def test_a_saved_graph_asks_for_its_function(tmp_path):
    graph, path = chain(identity), tmp_path / "model.json"
    graph.nonlinear("z", 2, density=[stats.t(4, scale=2), "laplace"])
    gm.save(graph, path)
    with pytest.raises(gm.Error, match="functions="):
        gm.load(path)
    for name, drawn in gm.sample(gm.load(path, functions={"identity": identity}), 5).items():
        assert_array_equal(drawn, gm.sample(graph, 5)[name])


@pytest.mark.parametrize("rows", [150, 700])
@pytest.mark.sweep
def test_the_smoother_holds_a_track_that_winds_many_times(rows):
    random, step, phases = np.random.default_rng(4), np.array([[1, 1], [0, 1.0]]), np.array([0, np.pi / 2])
    track = np.cumsum(0.3 + np.cumsum(random.normal(0, 0.01, rows)))
    y = {"y": np.sin(track[:, None] + phases) + random.normal(0, 0.1, (rows, 2))}
    graph = gm.Graph()
    state = graph.gaussian("x", 2, bias=0, noise=1e-4, initial=([0.3, 0.3], [0.01, 0.001]))
    graph.edge(state.lag(1), state, step)
    graph.edge(state, graph.nonlinear("z", 2, np.sin, bias=phases, noise=0), [[1, 0], [1, 0]])
    graph.edge("z", graph.gaussian("y", 2, bias=0, noise=gm.Param(0.01), observed=True), 1)
    filtered, smoothed = (gm.infer(graph, y, mode=mode) for mode in ("filter", "smooth"))
    errors = [np.sqrt(np.mean((own["x"].mean[:, 0] - track) ** 2)) for own in (smoothed, filtered)]
    assert filtered.converged and smoothed.converged and errors[0] < errors[1] < 0.08
    assert gm.fit(graph, y).graph.params["y.noise"] == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize(
    "g",
    [lambda w: w[..., ::-1], lambda w: w / np.abs(w).sum(-1, keepdims=True), lambda w: w - w.mean(), np.sort],
    ids=["reversed", "normalised", "centred", "sorted"],
)
def test_a_function_that_mixes_entries_is_refused(g):
    with pytest.raises(gm.GraphError, match="'z' mixes entries"):
        gm.Graph().nonlinear("z", 2, g)
