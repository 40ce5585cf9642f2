"""An approximation that is poor says so, and one that is good does not."""

import warnings

import numpy as np
import pytest

import gmengine as gm

pytestmark = pytest.mark.second_opinions


def factorial(seed, noise):
    random, values = np.random.default_rng(seed), {"y.noise": noise}
    for s in ("s0", "s1", "s2"):
        values |= {
            f"{s}.initial": [0.5, 0.5],
            f"{s}.table": 0.6 * np.eye(2) + 0.2,
            f"{s}->y": random.normal(size=(2, 2)),
        }
    graph = gm.templates.factorial_hmm(2, 2, 3).with_params(values)
    return graph, gm.sample(graph, 60, seed=seed, hidden=False)


@pytest.mark.parametrize("noise", [0.05, 30])
@pytest.mark.parametrize("seed", range(3))
def test_a_structured_posterior_warns_exactly_where_it_is_far_off(seed, noise):
    graph, data = factorial(seed, noise)
    with warnings.catch_warnings(record=True, action="always") as caught:
        post, exact = gm.infer(graph, data, method="structured", groups=[]), gm.infer(graph, data)
    worst = max(np.abs(post[s].probs - exact[s].probs).max() for s in ("s0", "s1", "s2"))
    assert (worst > 0.2) == (noise < 1) == any(f"is off by {worst:.2f}" in str(each.message) for each in caught)
    assert len(caught) == (noise < 1)


def test_every_query_and_a_fit_warn_unless_told_not_to_check():
    (graph, data), options = factorial(0, 0.05), {"method": "structured", "groups": []}
    for call in (gm.log_likelihood, gm.decode, lambda *a, **k: gm.forecast(*a, 1, **k)):
        with pytest.warns(gm.ConvergenceWarning, match="is poor here"):
            call(graph, data, **options)
    with pytest.warns(gm.FitWarning, match="is poor here"):
        gm.fit(graph, data, max_iter=1, tol=0, **options)
    with warnings.catch_warnings(action="error"):
        gm.infer(graph, data, tuning=gm.Tuning(check=False), **options)


@pytest.mark.parametrize("by_edge", [True, False])
def test_sigma_points_warn_of_two_modes(by_edge):
    graph = gm.Graph()
    y = graph.gaussian("y", bias=0, noise=0.05, observed=True)
    x = graph.gaussian("x", bias=0.3, noise=2)
    if by_edge:
        graph.edge(x, y, function=np.square)
    else:
        graph.edge(x, graph.nonlinear("h", g=np.square, noise=0.01), 1)
        graph.edge("h", y, 1)
    with pytest.warns(gm.ConvergenceWarning, match="sigma_points is poor here.*of 'x' is off"):
        gm.infer(graph, [4.0])


def test_good_approximations_of_chains_pass():
    volatility = gm.templates.stochastic_volatility().with_params({"x[t-1]->x": 0.95, "x.noise": 0.02, "y.std": 1})
    with warnings.catch_warnings(action="error"):
        for graph in (volatility, gm.templates.tracking(([50, 50, 1, 0], 1), acceleration=0.1, noise=[4, 0.01])):
            assert not gm.infer(graph, gm.sample(graph, 150)["y"]).exact


def test_compare_doubts_an_order_in_which_a_bound_loses():
    y, plain = np.random.default_rng(0).normal(size=60), gm.Graph()
    plain.gaussian("y", bias=0, observed=True)
    with pytest.warns(gm.FitWarning, match="order of the models is in doubt"):
        table = gm.compare({"plain": plain, "volatile": gm.templates.stochastic_volatility()}, y, folds=0, max_iter=5)
    assert "volatile: Its log-likelihood is a lower bound, which may be loose, so the order is in doubt" in str(table)
