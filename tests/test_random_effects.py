"""Gaussians that are drawn once for each sequence, against dense algebra and published fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmengine as gm
from gmengine.inference.exact import gaussian_tree

EFFECTS, MEAN, NOISE, PULL, SHOCK = np.array([[2.0, 0.6], [0.6, 0.5]]), np.array([1.0, -0.5]), 0.4, 0.7, 0.3


def mixed(chain):
    graph = gm.Graph()
    b = graph.gaussian("b", 2, bias=MEAN, noise=EFFECTS, per_sequence=True)
    y = graph.gaussian("y", bias=0, noise=NOISE, observed=True)
    graph.edge(b, y, graph.input("z", 2))
    if chain:
        x = graph.gaussian("x", bias=0, noise=SHOCK, initial="stationary")
        graph.edge(x.lag(1), x, PULL)
        graph.edge(x, y, 1)
    return graph


def panel(seed=0):
    random = np.random.default_rng(seed)
    data = [{"z": random.normal(size=(rows, 2)), "y": 2 * random.normal(size=rows)} for rows in (6, 1, 4, 6)]
    data[0]["y"][[0, 3]] = data[2]["y"][:] = np.nan
    return data


def dense(sequence, chain, upto=None):
    """The log-likelihood of the first rows, and the posterior given them of b and of every y."""
    z, y = sequence["z"], sequence["y"]
    apart = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
    cov = z @ EFFECTS @ z.T + NOISE * np.eye(len(y)) + chain * SHOCK / (1 - PULL**2) * PULL**apart
    seen = np.flatnonzero(~np.isnan(y[:upto]))
    inner, errors = cov[np.ix_(seen, seen)], (y - z @ MEAN)[seen]
    gain, ahead = (np.linalg.solve(inner, cross).T for cross in (z[seen] @ EFFECTS, cov[seen]))
    total = stats.multivariate_normal(cov=inner).logpdf(errors) if len(seen) else 0.0
    of_y = z @ MEAN + ahead @ errors, np.diag(cov - ahead @ cov[seen])
    return total, MEAN + gain @ errors, EFFECTS - gain @ z[seen] @ EFFECTS, *of_y


@pytest.mark.parametrize("chain", [False, True])
@pytest.mark.parametrize("mode", ["smooth", "filter"])
def test_posteriors(chain, mode):
    data = panel()
    post = gm.infer(mixed(chain), data, mode=mode)
    rows = [(each, row) for each in data for row in range(len(each["y"]))]
    found = [dense(each, chain, None if mode == "smooth" else row + 1) for each, row in rows]
    assert post.exact and post.log_likelihood == pytest.approx(sum(dense(each, chain)[0] for each in data))
    assert_allclose(post["b"].mean, [each[1] for each in found])
    assert_allclose(post["b"].cov, [each[2] for each in found])
    assert_allclose(post["y"].std[:, 0] ** 2, [f[4][row] for f, (_, row) in zip(found, rows, strict=True)], atol=1e-12)
    terms = [dense(each, chain, row + 1)[0] - dense(each, chain, row)[0] for each, row in rows]
    assert_allclose(post.row_log_likelihood, terms, atol=1e-12)


def test_no_sweep_is_made_where_nothing_else_has_a_lag(monkeypatch):
    monkeypatch.delattr(gaussian_tree, "sweep")
    assert gm.infer(mixed(False), panel())["b"].mean.shape == (17, 2)
    assert "Henderson" in gm.explain(mixed(False)).algorithm


@pytest.mark.parametrize("chain", [False, True])
def test_forecasts_streams_and_draws(chain):
    graph, sequence = mixed(chain), panel()[3]
    past = {name: values[:4] for name, values in sequence.items()}
    _, mean, cov, ahead, variances = dense(sequence, chain, 4)
    forecast = gm.forecast(graph, past, 2, inputs={"z": sequence["z"][4:]})
    assert_allclose([forecast["y"].mean[:, 0], forecast["y"].std[:, 0] ** 2], [ahead[4:], variances[4:]])
    running = gm.Filter(graph)
    last = [running.update({name: values[row] for name, values in past.items()}) for row in range(4)][-1]
    assert_allclose(last["b"].cov[0], cov)
    drawn = gm.sample_posterior(graph, past, 4000)["b"]
    assert np.ptp(drawn, axis=1).max() < 1e-12
    assert_allclose(drawn[:, 0].mean(0), mean, atol=0.05)
    assert_allclose(np.cov(drawn[:, 0].T), cov, atol=0.06)


@pytest.mark.parametrize("method", ["structured", "mean_field", "gibbs", "loopy"])
def test_other_methods(method):
    post, exact = (gm.infer(mixed(False), panel(), method=each) for each in (method, "exact"))
    assert_allclose(post["b"].mean, exact["b"].mean, atol=0.15 if method == "gibbs" else 1e-6)
    assert method == "gibbs" or post.log_likelihood == pytest.approx(exact.log_likelihood)


def test_an_effect_that_is_given_in_part_and_late():
    sequence = panel()[3] | {"b": np.full((6, 2), np.nan)}
    sequence["b"][2:4, 0] = 0.3
    total, mean, cov = dense(sequence, True)[:3]
    post = gm.infer(mixed(True), sequence)
    assert post.log_likelihood == pytest.approx(total + stats.norm(mean[0], cov[0, 0] ** 0.5).logpdf(0.3))
    assert_allclose(post["b"].mean[0], mean + cov[0] / cov[0, 0] * (0.3 - mean[0]))
    sequence["b"][5, 0] = 0.4
    with pytest.raises(gm.DataError, match="changes its value in row 5"):
        gm.infer(mixed(True), sequence)


def test_a_mixture_of_nested_effects_is_learnt_as_a_direct_search_would():
    graph = gm.Graph()
    top = graph.gaussian("top", bias=gm.Param([-1.0, 1.0]), noise=1, per_sequence=True)
    b = graph.gaussian("b", bias=0, noise=gm.Param(0.5), per_sequence=True)
    graph.switch(graph.discrete("s", 2, table=[0.3, 0.7], per_sequence=True), top, only=["bias"])
    graph.edge(top, b, 1)
    graph.edge(b, graph.gaussian("y", bias=0, noise=gm.Param(0.5), observed=True), 1)
    data = gm.sample(graph.with_params({"top.bias": [-3, 3]}), [4] * 60, hidden=False)
    y = np.array([each["y"][:, 0] for each in data])

    def total(low, high, between, within):
        cov = 1 + between + within * np.eye(4)
        one, other = (stats.multivariate_normal([mean] * 4, cov).pdf(y) for mean in (low, high))
        return np.log(0.3 * one + 0.7 * other).sum()

    for given in (data, gm.Blocks(data, rows=20)):
        fit = gm.fit(graph, given)
        best = np.concatenate([fit.graph.params[key].ravel() for key in ("top.bias", "b.noise", "y.noise")])
        assert fit.log_likelihood == pytest.approx(total(*best))
        assert all(total(*best + move) < fit.log_likelihood for move in 0.01 * np.vstack([np.eye(4), -np.eye(4)]))


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_sleep_study(reference_table, unit):
    table = reference_table("sleepstudy.csv")
    data = {"y": table["Reaction"] * unit, "u": table["Days"] / unit, "Subject": table["Subject"]}
    fit = gm.fit(gm.templates.mixed_model(inputs=1, slopes=True), data, sequence="Subject")
    params, units = fit.graph.params, np.array([unit, unit**2])
    assert fit.exact and fit.log_likelihood + 180 * np.log(unit) == pytest.approx(-875.96967, abs=1e-4)
    assert_allclose([params["y.bias"].item(), params["u->y"].item()] / units, [251.4051, 10.46729], rtol=1e-5)
    assert_allclose(params["x.noise"] / np.outer(units, units), [[565.48, 11.055], [11.055, 32.682]], rtol=1e-3)
    assert_allclose(gm.infer(fit.graph, data, sequence="Subject")["x"].mean[0] / units, [2.816, 9.076], rtol=1e-3)


def test_results_say_which_sequence_a_row_belongs_to():
    graph = gm.templates.mixed_model().with_params({"x.noise": 1, "y.noise": 1})
    frame = pd.DataFrame({"y": [1.0, 5, 2, 6], "who": list("abab")})
    post = gm.infer(graph, frame, sequence="who")
    assert list(post.sequence) == list(post.to_frame()["who"]) == list("abab")
    assert "who" not in post.to_frame(sequence=False)
    assert list(gm.forecast(graph, frame, 2, sequence="who").sequence) == list("aabb")
    assert list(gm.forecast(graph, [np.ones(2), np.ones(3)], 1).to_frame()["sequence"]) == [0, 1]


def test_what_an_effect_cannot_do():
    graph = mixed(True)
    with pytest.raises(gm.GraphError, match="varies by row"):
        graph.edge("x", "b")
    with pytest.raises(gm.GraphError, match="without a lag"):
        graph.edge(graph["b"].lag(1), "x")
    with pytest.raises(gm.GraphError, match="Turn the edge round"):
        graph.edge("b", graph.discrete("s", 2, per_sequence=True))
    graph.edge("b", "x")
    with pytest.raises(gm.GraphError, match=r"cannot be 'stationary'.*per-sequence node 'b'"):
        gm.explain(graph)
