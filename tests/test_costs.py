"""Fast paths against plain answers, and work that must not grow. Nothing here is timed."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import gmengine as gm
from gmengine.families import gap_noise
from gmengine.inference.exact.hard_statistics import HardStatistics
from gmengine.kernels.samples import signatures

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")


def wide(hidden, random):
    graph, root = gm.Graph(), random.normal(size=(14, 14))
    y = graph.gaussian(
        "y", 14, bias=gm.Param(random.normal(size=14)), noise=gm.Param(root @ root.T + np.eye(14)), observed=True
    )
    if hidden == "a factor":
        graph.edge(graph.gaussian("x", 2, bias=0, noise=1), y, gm.Param(random.normal(size=(14, 2))))
    elif hidden == "a switch":
        graph.switch(graph.discrete("s", 2, table=[0.4, 0.6]), y)
        graph = graph.with_params({"y.noise": graph.params["y.noise"] * np.array([1, 2])[:, None, None]})
    data = gm.sample(graph, 80)["y"]
    data[random.random(data.shape) < 0.12] = np.nan
    return graph, data


def test_scattered_gaps_under_a_full_covariance(monkeypatch):
    graph, data = wide(None, np.random.default_rng(0))
    monkeypatch.setattr(gap_noise, "Factorised", None)
    mean, cov = graph.params["y.bias"], graph.params["y.noise"]
    right = sum(
        multivariate_normal(mean[s], cov[np.ix_(s, s)]).logpdf(row[s])
        for row, s in zip(data, data == data, strict=True)
    )
    assert gm.log_likelihood(graph, data) == pytest.approx(right, rel=1e-11)


@pytest.mark.parametrize("hidden", [None, "a factor", "a switch"])
def test_one_precision_serves_as_a_factor_for_each_pattern_does(hidden, monkeypatch):
    graph, data = wide(hidden, np.random.default_rng(1))

    def answers():
        posterior, fit = gm.infer(graph, data)["y"], gm.fit(graph, data, max_iter=2, accelerate=False)
        return posterior.mean, posterior.cov, fit.history, fit.graph.params["y.noise"]

    fast = answers()
    monkeypatch.setattr(gap_noise, "_WIDE", 100)
    for one, other in zip(fast, answers(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9)


def test_declaring_a_chain_searches_no_paths(monkeypatch):
    graph = gm.Graph()
    nodes = [graph.gaussian(f"n{n}") for n in range(50)]
    with monkeypatch.context() as patch:
        patch.setattr(gm.Graph, "_same_row_path", None)
        for parent, child in pairwise(nodes):
            graph.edge(parent, child)
    for each in (graph, graph.copy(), pickle.loads(pickle.dumps(graph))):
        with pytest.raises(gm.GraphError, match="cycle"):
            each.edge("n49", "n0")


@pytest.mark.parametrize("template", [gm.templates.hmm(2, 3), gm.templates.mixture_of_fa(2, 1, 3)], ids=["hmm", "mfa"])
def test_hard_statistics_are_those_given_the_best_states(template, monkeypatch):
    random = np.random.default_rng(0)
    data = [random.normal(size=(40, 2)) + 3 * random.integers(3, size=(40, 1)) for _ in range(2)]
    data[0][::7, 0] = np.nan
    fast = gm.fit(template, data, hard=True, restarts=1, max_iter=4).history
    monkeypatch.setattr(HardStatistics, "suits", lambda engine: False)
    np.testing.assert_allclose(fast, gm.fit(template, data, hard=True, restarts=1, max_iter=4).history, rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sweep
def test_many_clear_clusters_and_a_rare_far_one(seed):
    random = np.random.default_rng(0)
    means = np.vstack([3 * random.normal(size=(15, 6)), np.full(6, 15.0)])
    y = means[np.append(random.integers(15, size=9000), [15] * 6)] + random.normal(size=(9006, 6))
    graph = gm.templates.mog(6, 16, noise="spherical", tied=True)
    truth = graph.with_params({"s.table": np.full(16, 1 / 16), "y.bias": means, "y.noise": 1})
    assert gm.fit(graph, y, seed=seed).log_likelihood > gm.fit(truth, y).log_likelihood - 0.05


def test_weights_into_a_zero_noise_take_a_few_passes_under_an_approximation(monkeypatch):
    from gmengine.inference.approximate.sigma_points import SigmaPoints

    graph = gm.Graph()
    z = graph.gaussian("z", 3, bias=0, noise=0)
    graph.edge(graph.nonlinear("n", 3, "softplus", bias=gm.Param(np.zeros(3))), z, gm.Param(np.eye(3) + 0.1))
    graph.edge(z, graph.gaussian("y", 3, bias=0, noise=1, observed=True), 1)
    passes, run = [], SigmaPoints.run
    monkeypatch.setattr(SigmaPoints, "run", lambda *given: passes.append(1) or run(*given))
    fit = gm.fit(graph, 2 * gm.sample(graph, 40)["y"], max_iter=1, accelerate=False)
    assert len(passes) < 50 and fit.history[1] > fit.history[0] + 5


def test_particles_project_a_wide_reading_onto_its_parents():
    random = np.random.default_rng(0)
    graph = gm.templates.switching_lds(12, 1, 2).with_params(
        {"s.table": [[0.8, 0.2], [0.3, 0.7]], "s.initial": [0.5, 0.5], "x.bias": [[0], [1]], "x[t-1]->x": 0.5}
        | {"x.noise": 0.3, "x.initial_mean": 0, "x->y": random.normal(size=(12, 1)), "y.noise": 1 + random.random(12)}
    )
    y = gm.sample(graph, 4)["y"]
    given = gm.infer(graph, [{"y": y, "s": np.array(path)} for path in np.ndindex(2, 2, 2, 2)])
    right = np.logaddexp.reduce(given.row_log_likelihood.reshape(16, 4).sum(1))
    found = gm.infer(graph, y, method="particles")
    assert abs(found.log_likelihood - right) < 4 * found.log_likelihood_error < 0.3


def test_a_helper_would_compile_the_signatures_that_a_fit_uses():
    gm.fit(gm.templates.lds(3, 2), np.random.default_rng(0).normal(size=(30, 3)), max_iter=1, restarts=1)
    for kernel, signature in signatures().values():
        assert signature in kernel.signatures
