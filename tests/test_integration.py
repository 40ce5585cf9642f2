"""Hidden Gaussians under any distribution, by quadrature and by the structured bound, against dense grids."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import gmengine as gm
from gmengine.inference.approximate.at_points import AtPoints

AXIS = np.linspace(-7, 7, 281)
# A distribution, its parameters, the one that the parent adds to, and its density given what that adds.
LAWS = [
    (
        "bernoulli",
        {"probability": 0.3},
        None,
        lambda y, a: stats.bernoulli(special.expit(special.logit(0.3) + a)).pmf(y),
    ),
    ("poisson", {"rate": 4}, None, lambda y, a: stats.poisson(4 * np.exp(a)).pmf(y)),
    ("gamma", {"mean": 2, "shape": 3}, None, lambda y, a: stats.gamma(3, scale=2 * np.exp(a) / 3).pdf(y)),
    (
        "gamma",
        {"mean": 2, "shape": 3},
        "shape",
        lambda y, a: stats.gamma(3 * np.exp(a), scale=2 / 3 / np.exp(a)).pdf(y),
    ),
    ("normal", {"mean": 1, "std": 2}, "std", lambda y, a: stats.norm(1, 2 * np.exp(a)).pdf(y)),
    ("student_t", {"location": 0, "scale": 1, "df": 5}, None, lambda y, a: stats.t(5, a).pdf(y)),
]


def on_grid(log_weights, points):
    weights = np.exp(log_weights)
    mean = weights @ points / weights.sum()
    return np.log(weights.sum()), mean, (points - mean).T * weights @ (points - mean) / weights.sum()


def factor_model(seed):
    """A graph, some rows with gaps, and each row's log-likelihood, mean and covariance."""
    random, (law, parameters, to, density), dim = np.random.default_rng(seed), LAWS[seed % 6], 1 + seed // 6 % 2
    graph, weights = gm.Graph(), random.normal(0, 0.5, (3, dim))
    x = graph.gaussian("x", dim, bias=0, noise=1)
    graph.edge(x, graph.observed("y", law, 3, **parameters), weights, to=to)
    graph.edge(x, graph.gaussian("z", bias=0, noise=2, observed=True), np.ones((1, dim)))
    data = gm.sample(graph, 3, seed=seed, hidden=False)
    data["y"][0, 1] = np.nan
    points = np.array(list(product(AXIS[::dim], repeat=dim)))
    prior = stats.norm.logpdf(points).sum(1) + dim * np.log(AXIS[dim] - AXIS[0])
    with np.errstate(divide="ignore"):
        logs = (
            prior + stats.norm.logpdf(z, points.sum(1), 2**0.5) + np.nansum(np.log(density(y, points @ weights.T)), 1)
            for y, z in zip(data["y"], data["z"], strict=True)
        )
        return graph, data, *map(np.array, zip(*(on_grid(each, points) for each in logs), strict=True))


@pytest.mark.parametrize("seed", range(12))
def test_quadrature_agrees_with_a_grid(seed):
    graph, data, totals, means, covs = factor_model(seed)
    post = gm.infer(graph, data)
    assert post.method == "quadrature" and not post.exact and post.converged and post.log_likelihood_error < 1e-5
    assert_allclose(post.row_log_likelihood, totals, atol=1e-6)
    assert_allclose(post["x"].mean, means, atol=1e-5)
    assert_allclose(post["x"].cov, covs, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_is_below_the_grid_and_near_it(seed):
    graph, data, totals, means, _ = factor_model(seed)
    post, better = (gm.infer(graph, data, method=method) for method in ("structured", "quadrature"))
    assert totals.sum() - 0.1 < post.log_likelihood < totals.sum()
    assert_allclose(post["x"].mean, means, atol=0.03)
    assert_allclose([post["y"].mean, post["y"].std], [better["y"].mean, better["y"].std], rtol=0.1, atol=0.02)


def test_a_softmax_with_missing_covariates():
    graph, weights, cov = gm.Graph(), np.array([[0, 0], [1, -2], [-1, 1.5]]), np.array([[1, 0.5], [0.5, 2]])
    x = graph.gaussian("x", 2, bias=0, noise=cov, observed=True)
    graph.edge(x, graph.discrete("c", 3, table=[1 / 3] * 3, observed=True), weights)
    post = gm.infer(graph, {"x": [[0.5, np.nan], [0.2, 1], [0.5, np.nan]], "c": [1, 0, np.nan]})
    points = np.column_stack([np.full(len(AXIS), 0.5), AXIS])
    joint = 0.05 * stats.multivariate_normal(cov=cov).pdf(points)[:, None] * special.softmax(points @ weights.T, 1)
    assert post.row_log_likelihood[0] == pytest.approx(np.log(joint[:, 1].sum()), abs=1e-5)
    assert_allclose(post["x"].mean[:2], [joint[:, 1] @ points / joint[:, 1].sum(), [0.2, 1]], atol=1e-5)
    assert_allclose(post["c"].probs[2], joint.sum(0) / joint.sum(), atol=1e-5)


def animals(distribution):
    graph = gm.Graph()
    s = graph.discrete("s", 2, table=[[0.8, 0.2], [0.3, 0.7]], initial=[0.5, 0.5])
    y = graph.poisson("y", rate=[1, 6]) if distribution else graph.gaussian("y", bias=[1, 6], noise=4, observed=True)
    graph.edge(s.lag(1), s)
    graph.switch(s, y, only=["rate" if distribution else "bias"])
    graph.edge(graph.gaussian("b", bias=0, noise=0.1, per_sequence=True), y, 1)
    return graph


def enumerated(y, distribution):
    """The joint density of the data, each point of b, and each path."""
    b, paths = AXIS[:, None, None] / 3, np.array(list(product(range(2), repeat=len(y))))
    level, table = np.array([1, 6])[paths], np.array([[0.8, 0.2], [0.3, 0.7]])
    densities = stats.poisson(level * np.exp(b)).pmf(y) if distribution else stats.norm(level + b, 2).pdf(y)
    chances = 0.5 * table[paths[:, :-1], paths[:, 1:]].prod(1)
    return stats.norm(0, 0.1**0.5).pdf(b[:, 0]) * 0.05 / 3 * chances * np.nanprod(densities, 2), paths


@pytest.mark.parametrize("distribution", [True, False])
def test_a_chain_is_summed_out_under_a_random_effect(distribution):
    graph, y = animals(distribution), np.array([0, 2, 7, np.nan, 9])
    joint, paths = enumerated(y, distribution)
    post, filtered = (gm.infer(graph, [y, y[:2], y], mode=mode) for mode in ("smooth", "filter"))
    assert post.method == filtered.method == "quadrature"
    assert post.row_log_likelihood[:5].sum() == pytest.approx(np.log(joint.sum()), abs=1e-6)
    assert_allclose(post["s"].probs[7:, 1], joint.sum(0) @ paths / joint.sum(), atol=1e-6)
    assert_allclose(post["b"].mean[:5], joint.sum(1) @ AXIS / 3 / joint.sum(), atol=1e-6)
    assert_allclose(filtered["b"].mean[1], post["b"].mean[6], atol=1e-7)
    assert_allclose(gm.decode(graph, y, method="auto")["s"], paths[joint.sum(0).argmax()])
    joint, paths = enumerated(y[:4], distribution)
    assert gm.forecast(graph, y[:3], 1)["s"].probs[0, 1] == pytest.approx(joint.sum(0) @ paths[:, 3] / joint.sum())
    drawn = gm.sample_posterior(graph, y[:4], 3000, method="quadrature")
    assert_allclose(drawn["s"].mean(0), joint.sum(0) @ paths / joint.sum(), atol=0.03)
    assert drawn["b"].mean() == pytest.approx(joint.sum(1) @ AXIS / 3 / joint.sum(), abs=0.02)


def test_a_posterior_far_from_its_prior_and_far_narrower():
    graph = gm.Graph()
    graph.edge(graph.gaussian("x", bias=0, noise=1e4), graph.poisson("y", rate=1), 1)
    post = gm.infer(graph, [1e8, 3])
    assert_allclose(post["x"].mean[:, 0], special.digamma([1e8, 3]), rtol=1e-3)
    assert_allclose(post["x"].std[:, 0] ** 2, special.polygamma(1, [1e8, 3]), rtol=1e-3)


def test_repeated_rows_are_worked_once(monkeypatch):
    graph, given, sizes = factor_model(0)[0], AtPoints.given, []
    monkeypatch.setattr(
        AtPoints, "given", lambda self, points, *more: sizes.append(len(points.units)) or given(self, points, *more)
    )
    one = gm.log_likelihood(graph, {"y": [[0, 1, 1]], "z": [0.5]}, method="quadrature")
    work = sum(sizes)
    many = gm.log_likelihood(graph, {"y": [[0, 1, 1]] * 500, "z": [0.5] * 500}, method="quadrature")
    assert many == pytest.approx(500 * one) and sum(sizes) == 2 * work


def test_auto_integrates_three_entries_and_more_only_when_asked():
    for dim, method in ((3, "quadrature"), (4, "structured")):
        graph = gm.templates.item_response(2, dim).with_params({"y.probability": 0.5, "x->y": np.full((2, dim), 0.5)})
        assert gm.infer(graph, [[0, 1]]).method == method
    assert gm.infer(graph, [[0, 1]], method="quadrature").converged
    with pytest.raises(gm.Error, match="7 unobserved entries, past its limit of 6"):
        gm.fit(gm.templates.item_response(2, 7), [[0, 1]], method="quadrature")


def test_a_second_mode_is_not_left_out_in_silence():
    graph = gm.Graph()
    graph.edge(
        graph.gaussian("x", bias=0.1, noise=2),
        graph.gaussian("y", bias=0, noise=0.01, observed=True),
        function=np.square,
    )
    with pytest.warns(gm.ConvergenceWarning, match="second mode"):
        assert gm.infer(graph, [4.0], method="quadrature")["x"].mean == pytest.approx(2, abs=0.01)


def test_lsat(reference_table):
    answers = reference_table("lsat7.csv")
    models = {"items": gm.templates.item_response(5), "classes": gm.templates.mog(5, 2, distribution="bernoulli")}
    comparison = gm.compare(models, answers, folds=0, restarts=1)
    fit = comparison.best
    assert comparison.best_name == "items" and "doubt" not in str(comparison)
    assert fit.log_likelihood == pytest.approx(-2658.80511, abs=1e-4) and fit.n_parameters == 10
    assert_allclose(fit.graph.params["x->y"][:, 0], [0.98755, 1.08084, 1.70748, 0.76499, 0.73567], atol=1e-3)
    assert_allclose(fit.standard_errors()["x->y"][:, 0], [0.1772, 0.1688, 0.3211, 0.1341, 0.1511], atol=3e-4)
    assert "errors are approximate" in str(fit.summary())


@pytest.mark.parametrize("form", ["whole", pytest.param("blocks", marks=pytest.mark.slow)])
def test_ohio(reference_table, form):
    table = reference_table("ohio.csv")
    data = {"y": table["resp"].to_numpy(), "u": table[["age", "smoke"]].to_numpy(), "id": table["id"].to_numpy()}
    graph = gm.templates.mixed_model(inputs=2, distribution="bernoulli")
    fit = gm.fit(graph, data if form == "whole" else gm.Blocks(data, rows=1000), sequence="id")
    params = fit.graph.params
    assert fit.converged and fit.log_likelihood == pytest.approx(-797.649, abs=1e-3)
    found = [params["y.probability.link"].item(), *params["u->y"][0], params["x.noise"].item() ** 0.5]
    assert_allclose(found, [-3.1015, -0.17563, 0.39856, 2.1648], atol=1e-3)
    assert_allclose(fit.standard_errors()["u->y"][0], [0.06768, 0.27308], atol=1e-4)


@pytest.mark.slow
def test_stochastic_volatility(reference_table):
    fit = gm.fit(gm.templates.stochastic_volatility(), reference_table("sp500.csv"))
    assert fit.method == "structured" and fit.converged and not fit.warnings
    assert -3437.868 - 1 < fit.log_likelihood < -3437.868
    assert fit.graph.params["x[t-1]->x"].item() == pytest.approx(0.98797, abs=0.00435 / 2)
    assert fit.standard_errors()["x[t-1]->x"].item() == pytest.approx(0.00435, rel=0.1)


@pytest.mark.slow
def test_a_bound_is_flat_at_its_fit_with_one_parent_on_two_parameters():
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=0.2, initial=(0, 1))
    y = graph.observed("y", "gamma", mean=gm.Param(2.0), shape=gm.Param(8.0))
    graph.edge(x.lag(1), x, gm.Param(0.8))
    graph.edge(x, y, gm.Param(0.6))
    graph.edge(x, y, gm.Param(-0.3), to="shape")
    data = gm.sample(graph, 150, hidden=False)
    fit = gm.fit(graph, data)
    for key, step in product(("x->y", "x->y.shape", "y.shape.link"), (-0.01, 0.01)):
        moved = fit.graph.with_params({key: fit.graph.params[key] + step})
        assert gm.log_likelihood(moved, data, method="structured") < fit.log_likelihood
