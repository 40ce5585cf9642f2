"""Sequential Monte Carlo, against the exact engine and against enumeration."""

import warnings
from itertools import product

import numpy as np
import pytest
from any_graph import problem
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gmengine as gm
from gmengine.planning.methods import InferenceProblem, MethodChoice

COUNTS = np.arange(40)


@pytest.fixture
def nothing_summed(monkeypatch):
    """Otherwise a graph that the exact engine can take is left to it."""
    make = InferenceProblem._make

    def always(problem, provenance) -> MethodChoice:
        return problem._by_particles(provenance) if provenance.method == "particles" else make(problem, provenance)

    monkeypatch.setattr(InferenceProblem, "_make", always)


def tractable(seed):
    for number in range(100 * seed, 100 * seed + 100):
        case = problem(number, rich=seed % 2 == 1)
        is_plain = not case.features & {"nonlinear", "zero noise", "diffuse", "autoregression"}
        if is_plain and gm.explain(case.graph, case.data, trace=0).exact and gm.infer(case.graph, case.data).exact:
            return case
    raise AssertionError


@pytest.mark.parametrize("seed", range(24))
def test_particles_agree_with_the_exact_engine(seed, nothing_summed):
    case = tractable(seed)
    for mode in ("filter", "smooth"):
        exact = gm.infer(case.graph, case.data, mode=mode)
        with warnings.catch_warnings(action="ignore", category=gm.ConvergenceWarning):
            post = gm.infer(case.graph, case.data, mode=mode, method="particles", tuning=gm.Tuning(particles=4000))
        assert not post.exact and post.method == "particles"
        if not post.converged:
            continue
        assert post.log_likelihood == pytest.approx(exact.log_likelihood, abs=4 * post.log_likelihood_error + 1e-8)
        for name, node in case.graph.nodes.items():
            if node.discrete:
                assert_allclose(post[name].probs, exact[name].probs, atol=0.15)
            elif not (node.is_circular or node.angles):
                assert (np.abs(post[name].mean - exact[name].mean) <= 0.3 * exact[name].std + 1e-8).all()
                assert_allclose(post[name].std, exact[name].std, rtol=0.35, atol=1e-6)


def test_what_the_exact_engine_can_take_is_left_to_it():
    case = tractable(0)
    post = gm.infer(case.graph, case.data, method="particles")
    assert post.log_likelihood == gm.log_likelihood(case.graph, case.data) and post.log_likelihood_error == 0


def counts(rate=2.0, weight=0.15):
    graph = gm.Graph()
    y = graph.poisson("y", rate=rate, initial=3)
    graph.edge(y.lag(1), y, weight)
    return graph


def forward_backward(y, rate=2.0, weight=0.15):
    """The log-likelihood, and each row's distribution given the rows so far and given all."""
    table = stats.poisson.pmf(COUNTS, rate * np.exp(weight * COUNTS[:, None]))
    masks = np.isnan(y)[:, None] | (y[:, None] == COUNTS)
    forward, backward = [stats.poisson.pmf(COUNTS, 3) * masks[0]], [np.ones(len(COUNTS))]
    for mask, later in zip(masks[1:], masks[:0:-1], strict=True):
        forward.append(forward[-1] @ table * mask)
        backward.insert(0, table @ (later * backward[0]))
    filtered, total = np.array(forward), forward[-1].sum()
    return np.log(total), filtered / filtered.sum(1, keepdims=True), filtered * backward / total


GAPPY = np.array([2, np.nan, 8, 5, np.nan, np.nan, 1, 3])


def test_a_missing_count_that_another_node_reads():
    total, filtered, smoothed = forward_backward(GAPPY)
    post = gm.infer(counts(), GAPPY)
    assert post.method == "particles" and post.log_likelihood == pytest.approx(total, abs=4 * post.log_likelihood_error)
    assert_allclose(post["y"].mean[:, 0], smoothed @ COUNTS, atol=0.2)
    drawn = gm.sample_posterior(counts(), GAPPY, 2000, method="auto")
    assert drawn.method == "particles" and not drawn.exact
    assert_allclose(np.bincount(drawn["y"][:, 1, 0].astype(int), minlength=40) / 2000, smoothed[1], atol=0.04)
    running = gm.Filter(counts())
    rows = [running.update([y]) for y in GAPPY]
    assert rows[0].exact and rows[-1].method == "particles"
    assert_allclose([row["y"].mean.item() for row in rows], filtered @ COUNTS, atol=0.2)
    assert running.log_likelihood == pytest.approx(total, abs=4 * rows[-1].log_likelihood_error)
    assert gm.forecast(counts(), GAPPY[:5], 1)["y"].mean.item() == pytest.approx(filtered[5] @ COUNTS, abs=0.2)


def test_a_fit_with_missing_counts():
    y = gm.sample(counts(2, -0.3), 60, seed=1)["y"][:, 0]
    y[5::6] = np.nan
    best = optimize.minimize(lambda v: -forward_backward(y, *v)[0], [2, 0], method="Nelder-Mead")
    fit = gm.fit(counts(None, None), y, tuning=gm.Tuning(particles=400))
    found = [fit.graph.params[key].item() for key in ("y.rate", "y[t-1]->y")]
    assert fit.method == "particles" and forward_backward(y, *found)[0] > -best.fun - 0.05


def test_a_switching_chain_keeps_a_kalman_filter_for_each_particle():
    graph, y = gm.Graph(), np.array([0.1, 0.3, 4, 4.2, np.nan, -1])
    s = graph.discrete("s", 2, table=[0.8, 0.2])
    x = graph.gaussian("x", bias=0, noise=[[[0.05]], [[9]]], initial="diffuse")
    graph.edge(x.lag(1), x, 1)
    graph.switch(s, x, only=["noise"])
    graph.edge(x, graph.gaussian("y", bias=0, noise=1e-6, observed=True), 1)
    given = [gm.infer(graph, {"y": y, "s": path}) for path in product(range(2), repeat=6)]
    weights = np.exp([each.log_likelihood for each in given])
    post = gm.infer(graph, y, method="particles")
    assert post.log_likelihood == pytest.approx(np.log(weights.sum()), abs=4 * post.log_likelihood_error)
    assert_allclose(post["x"].mean[:, 0], weights @ [each["x"].mean[:, 0] for each in given] / weights.sum(), atol=0.3)


def test_the_stated_error_is_the_spread_over_seeds():
    graph = gm.templates.stochastic_volatility().with_params({"x[t-1]->x": 0.9, "x.noise": 0.05, "y.std": 1})
    y, few = gm.sample(graph, 30)["y"], gm.Tuning(particles=300)
    post = gm.infer(graph, [y] * 150, method="particles", mode="filter", tuning=few)
    totals = post.row_log_likelihood.reshape(150, 30).sum(1)
    one = gm.infer(graph, y, method="particles", mode="filter", tuning=few)
    assert 0.7 < one.log_likelihood_error / totals.std() < 1.6


def test_a_collapse_is_warned_of_and_a_row_that_none_can_produce_is_named():
    graph = gm.Graph()
    graph.edge(graph.gaussian("x", bias=0, noise=1), graph.poisson("y", rate=1), 1)
    with pytest.warns(gm.ConvergenceWarning, match="effective size .* collapses .* in row 1"):
        assert not gm.infer(graph, [1, 500], method="particles").converged
    graph.edge("y", graph.gaussian("z", bias=0, noise=0, observed=True), 1)
    with pytest.raises(gm.Error, match="no particle can produce row 0"):
        gm.infer(graph, {"y": [np.nan], "z": [0.5]})
    with pytest.raises(gm.Error, match="particles must be a whole number"):
        gm.Tuning(particles=0)
