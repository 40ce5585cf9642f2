"""Gaussian chains swept in lanes, and streams advanced by a shortcut, give the answers of the plain paths and peers."""

import copy

import numpy as np
import pytest
from oracle.cases import COUNTS, inference_case
from oracle.compare import assert_close, assert_marginals
from oracle.declare import declare
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import gmengine as gm
from gmengine.potentials import gaussian, gaussian_stretches
from gmengine.queries.shortcut import AfterShortcut

# hidden entries, observed entries, share missing, lengths, scale of the process noise, offset, and whether in lanes
SYSTEMS = {
    "steady": (4, 8, 0.0, [4000], 1.0, 0.0, True),
    "gaps": (3, 2, 0.3, [4001], 1.0, 0.0, True),
    "scalar": (1, 1, 0.2, [3500], 1.0, 0.0, True),
    "wide": (5, 40, 0.0, [2500], 1.0, 0.0, True),
    "wide with gaps": (5, 40, 0.1, [2500], 1.0, 0.0, True),
    "ragged": (2, 3, 0.1, [1500, 1, 2, 700, 30, 30, 900], 1.0, 0.0, True),
    "short": (2, 3, 0.1, [20 + n % 9 for n in range(101)], 1.0, 0.0, True),
    "far from zero": (2, 3, 0.1, [4000], 1.0, 1e6, True),
    "never forgets": (2, 3, 0.1, [4000], 1e-12, 0.0, False),
}


def system(name):
    hidden, dim, missing, lengths, noise, offset, _ = SYSTEMS[name]
    rng, root = np.random.default_rng(3), np.tril(np.random.default_rng(4).normal(size=(hidden, hidden)))
    a = (0.9 if noise == 1 else 1.0) * np.linalg.qr(rng.normal(size=(hidden, hidden)))[0]
    c, q, r = rng.normal(size=(dim, hidden)), noise * (root @ root.T + np.eye(hidden)), rng.uniform(0.5, 2, dim)
    graph = gm.Graph()
    x = graph.gaussian("x", hidden, bias=0, noise=q, initial=(0, 1))
    y = graph.gaussian("y", dim, bias=offset, noise=r, observed=True)
    graph.edge(x.lag(1), x, a)
    graph.edge(x, y, c)
    whole = gm.sample(graph, sum(lengths), seed=1)["y"]
    whole[rng.random(whole.shape) < missing] = np.nan
    data = np.split(whole, np.cumsum(lengths)[:-1])

    def smoothed(rows):
        peer = KalmanSmoother(dim, hidden, tolerance=0)
        peer.bind(np.ascontiguousarray(rows - offset))
        peer["transition"], peer["design"], peer["selection"] = a, c, np.eye(hidden)
        peer["state_cov"], peer["obs_cov"] = q, np.diag(r)
        peer.initialize_known(np.zeros(hidden), np.eye(hidden))
        peer.filter_univariate = True
        return peer.smooth()

    return graph, data, smoothed


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_chain_agrees_with_statsmodels(name):
    graph, data, smoothed = system(name)
    peers, posterior = [smoothed(rows) for rows in data], gm.infer(graph, data)
    chain = next(posterior._answers._solutions[0].continuous[0].propagations())
    assert (chain.filtered.lanes is not None) == SYSTEMS[name][-1]
    np.testing.assert_allclose(posterior["x"].mean, np.vstack([own.smoothed_state.T for own in peers]), atol=1e-8)
    np.testing.assert_allclose(posterior["x"].cov, np.vstack([own.smoothed_state_cov.T for own in peers]), atol=1e-10)
    np.testing.assert_allclose(posterior.row_log_likelihood, np.hstack([own.llf_obs for own in peers]), atol=1e-8)
    filtered = gm.infer(graph, data, mode="filter")["x"].mean
    np.testing.assert_allclose(filtered, np.vstack([own.filtered_state.T for own in peers]), atol=1e-8)


@pytest.mark.parametrize("name", ["steady", "gaps", "wide with gaps", "ragged", "short"])
def test_an_em_step_is_that_of_the_plain_path(name, monkeypatch):
    graph, data, _ = system(name)
    start = {key: value for key, value in graph.params.items() if key != "x.initial_cov" and key != "x.bias"}
    learner = gm.templates.lds(data[0].shape[1], graph["x"].dim).with_params(start)
    fast = gm.fit(learner, data, max_iter=1, tol=0, accelerate=False).graph.params
    monkeypatch.setattr(gaussian_stretches, "_LEAST_ROWS", np.inf)
    monkeypatch.setattr(gaussian, "_LEAST_PATTERNS", np.inf)
    monkeypatch.setattr("gmengine.families.gaussian_moments._MANY_ROWS", np.inf)
    for key, value in gm.fit(learner, data, max_iter=1, tol=0, accelerate=False).graph.params.items():
        assert_close(fast[key], value, 1e-10, key)


@pytest.mark.parametrize(("family", "seed"), [(family, seed) for family in COUNTS for seed in range(6)])
def test_lanes_on_random_graphs_agree_with_brute_force(family, seed, monkeypatch):
    monkeypatch.setattr(gaussian_stretches, "_LEAST_ROWS", 0)
    monkeypatch.setattr(gaussian_stretches, "_LEAST_FILL", 0)
    monkeypatch.setattr(gaussian, "_LEAST_PATTERNS", 0)
    case = inference_case(family, seed)
    posterior = gm.infer(declare(case.model), case.data if len(case.data) > 1 else case.data[0])
    assert_marginals(posterior, case.smoothed)
    assert_close(posterior.log_likelihood, case.smoothed.log_likelihood)


@pytest.mark.parametrize(("process", "observation", "first"), [(1e-16, 1, 1), (1, 1e-16, 1), (1e-3, 1e-3, 1e16)])
def test_lanes_keep_their_digits_where_scales_differ(process, observation, first, monkeypatch):
    graph, rng = gm.Graph(), np.random.default_rng(0)
    x = graph.gaussian("x", 3, bias=0, noise=[process, 1, process], initial=(0, first))
    graph.edge(x.lag(1), x, np.eye(3) + np.eye(3, k=1))
    graph.edge(x, graph.gaussian("y", 2, bias=0, noise=[observation, 1], observed=True), rng.normal(size=(2, 3)))
    data = list(np.where(rng.random((200, 12, 2)) < 0.2, np.nan, rng.normal(size=(200, 12, 2))))
    monkeypatch.setattr(gaussian, "_LEAST_PATTERNS", 0)
    fast = gm.infer(graph, data)["x"]
    mean, std = fast.mean, fast.std
    monkeypatch.setattr(gaussian_stretches, "_LEAST_ROWS", np.inf)
    plain = gm.infer(graph, data)["x"]
    assert (np.abs(mean - plain.mean) < 1e-6 * plain.std).all()
    np.testing.assert_allclose(std, plain.std, rtol=1e-6)


def driven_graph():
    """Two lags, an input, a hidden node outside the state, two observed nodes, and a diffuse start."""
    graph, rng = gm.Graph(), np.random.default_rng(0)
    u, x = graph.input("u", 2), graph.gaussian("x", 2, bias=0.3, noise=[[1, 0.5], [0.5, 1]], initial=(0, 1))
    level = graph.gaussian("level", 1, bias=0, noise=0, initial="diffuse")
    between = graph.gaussian("between", 3, bias=1, noise=0.5)
    y = graph.gaussian("y", 3, bias=-2, noise=np.eye(3) + 0.4, observed=True)
    z = graph.gaussian("z", 1, bias=5, noise=0.1, observed=True)
    graph.edge(level.lag(1), level, 1)
    for parent, child in [(x.lag(1), x), (x.lag(2), x), (u, x), (x, between), (between, y), (y, z), (level, z)]:
        sizes = child.dim, graph[parent.name].dim
        graph.edge(parent, child, 0.4 * rng.normal(size=sizes))
    data = {"u": rng.normal(size=(25, 2)), "y": rng.normal(size=(25, 3)), "z": rng.normal(size=(25, 1))}
    data["y"][rng.random((25, 3)) < 0.3], data["z"][[0, 1, 9]] = np.nan, np.nan
    return graph, data


def test_a_stream_by_the_shortcut_is_the_filter():
    graph, data = driven_graph()
    whole, online, quick = gm.infer(graph, data, mode="filter"), gm.Filter(graph), 0
    for t in range(25):
        row = {name: own[t] for name, own in data.items()}
        online = copy.deepcopy(online) if t == 12 else online
        posterior = online.update(row | {"u": list(map(str, row["u"]))} if t == 15 else row)
        quick += isinstance(posterior._answers, AfterShortcut)
        for name in graph if t > 1 else ():
            assert_close(posterior[name].mean[0], whole[name].mean[t], what=name)
            assert_close(posterior[name].cov[0], whole[name].cov[t], what=name)
            assert_close(posterior[name].std[0], whole[name].std[t], 1e-7, name)
        assert_close(posterior.row_log_likelihood[0], whole.row_log_likelihood[t])
    assert_close(online.log_likelihood, whole.log_likelihood)
    assert quick == 21


@pytest.mark.parametrize("bad", [{"u": [np.nan, 1.0]}, {"y": [1.0, np.inf, 0.0]}, {"y": [1.0, 2.0]}, {"z": 1e200}])
def test_the_shortcut_leaves_a_bad_row_to_be_refused(bad):
    graph, data = driven_graph()
    online, rows = gm.Filter(graph), [{name: own[t] for name, own in data.items()} for t in range(25)]
    for row in rows[:10]:
        online.update(row)
    with pytest.raises(gm.DataError, match=next(iter(bad))):
        online.update(rows[10] | bad)
    for row in rows[10:]:
        online.update(row)
    assert_close(online.log_likelihood, gm.log_likelihood(graph, data))
