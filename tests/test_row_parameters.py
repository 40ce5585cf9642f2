"""Parameters that an input gives for each row, against statsmodels and dense algebra."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from oracle.compare import assert_close, assert_names
from scipy import stats
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.mlemodel import MLEModel

import gmengine as gm

ROWS = 30


def everything_varies():
    graph = gm.Graph()
    sizes = {"drift": 2, "A": 4, "Q": 4, "offset": 1, "C": 6, "R": 3}
    drift, a, q, offset, c, r = (graph.input(name, size) for name, size in sizes.items())
    x = graph.gaussian("x", 2, bias=drift, noise=q, initial=([1, -1], 2))
    y = graph.gaussian("y", 3, bias=offset, noise=r, observed=True)
    graph.edge(x.lag(1), x, a)
    graph.edge(x, y, c)
    return graph


def some_data(rows=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(rows, 2, 2))
    data = {name: rng.normal(size=(rows, size)) for name, size in {"drift": 2, "offset": 1, "C": 6, "y": 3}.items()}
    data |= {"A": 0.6 * rng.normal(size=(rows, 4)), "Q": (roots @ roots.mT).reshape(rows, 4)}
    data["y"][rng.random((rows, 3)) < 0.2] = np.nan
    return data | {"R": rng.uniform(0.2, 2, (rows, 3))}


def rows_of(data, rows, without=""):
    return {name: values[rows] for name, values in data.items() if name != without}


def smoothed_by_statsmodels(data):
    """Its matrices at t lead to the state at t + 1."""
    model, rows = MLEModel(data["y"], k_states=2), len(data["y"])
    following = rows_of(data, np.roll(np.arange(rows), -1))
    model["design"], model["selection"] = data["C"].T.reshape(3, 2, rows), np.eye(2)
    model["obs_intercept"], model["obs_cov"] = np.tile(data["offset"].T, (3, 1)), np.eye(3)[..., None] * data["R"].T
    model["transition"], model["state_cov"] = (following[name].T.reshape(2, 2, rows) for name in "AQ")
    model["state_intercept"] = following["drift"].T
    model.ssm.initialize_known(np.array([1.0, -1.0]), 2 * np.eye(2))
    return model.ssm.smooth()


def dense(data):
    """The likelihood, and the posterior mean and covariance of all states together."""
    rows, seen = len(data["y"]), ~np.isnan(data["y"]).ravel()
    steps = np.eye(2 * rows)
    steps[2:, :-2] -= block_diag(*data["A"][1:].reshape(-1, 2, 2))
    spread = np.linalg.inv(steps)
    mean = spread @ np.append([1, -1], data["drift"][1:])
    cov = spread @ block_diag(2 * np.eye(2), *data["Q"][1:].reshape(-1, 2, 2)) @ spread.T
    design = block_diag(*data["C"].reshape(-1, 3, 2))[seen]
    errors = (data["y"] - data["offset"]).ravel()[seen] - design @ mean
    total = design @ cov @ design.T + np.diag(data["R"].ravel()[seen])
    gain = cov @ design.T @ np.linalg.inv(total)
    return stats.multivariate_normal(cov=total).logpdf(errors), mean + gain @ errors, cov - gain @ design @ cov


def test_smoothing_agrees_with_statsmodels_and_with_dense_algebra():
    data = some_data()
    post, peer, (total, mean, _) = gm.infer(everything_varies(), data), smoothed_by_statsmodels(data), dense(data)
    assert post.exact and set(post) == set(everything_varies())
    assert_close(post.row_log_likelihood, peer.llf_obs)
    assert_close(post["x"].mean, peer.smoothed_state.T)
    assert_close(post["x"].cov, peer.smoothed_state_cov.T)
    assert_close(post.log_likelihood, total)
    assert_close(gm.decode(everything_varies(), data)["x"].ravel(), mean)


def test_several_sequences():
    parts = [some_data(7, 1), some_data(1, 2), some_data(4, 3)]
    assert_close(gm.log_likelihood(everything_varies(), parts), sum(dense(part)[0] for part in parts))


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_a_forecast_takes_the_values_of_its_own_rows(method):
    data = some_data(12)
    data["y"][8:] = np.nan
    past, inputs = rows_of(data, slice(8)), rows_of(data, slice(8, None), without="y")
    tuning = gm.Tuning(draws=10, burn_in=0)  # with one group, each conditional is the posterior
    ahead = gm.forecast(everything_varies(), past, 4, inputs=inputs, method=method, tuning=tuning)
    peer = smoothed_by_statsmodels(data)
    assert_close(ahead["x"].mean, peer.smoothed_state.T[8:])
    if method == "exact":
        assert_close(ahead["y"].mean, peer.forecasts.T[8:])
        assert_close(ahead["y"].cov, peer.forecasts_error_cov.T[8:])


@pytest.mark.parametrize("lag", [0, 2])
def test_a_filter_takes_the_values_of_each_row(lag):
    data, stream = some_data(8), gm.Filter(everything_varies(), lag=lag)
    for stop in range(1, 9):
        now, (total, mean, _) = stream.update(rows_of(data, slice(stop - 1, stop))), dense(rows_of(data, slice(stop)))
        assert_close(now["x"].mean, mean.reshape(-1, 2)[-lag - 1 :])
        assert_close(now.log_likelihood, total)


def test_samples_have_the_prior_moments():
    data = some_data(3)
    data["y"][:] = np.nan
    drawn = gm.sample(everything_varies(), [3] * 4000, inputs=rows_of(data, slice(None), without="y"))
    peer, y = smoothed_by_statsmodels(data), np.array([own["y"] for own in drawn])
    scores = (y - peer.forecasts.T) / np.sqrt(np.diagonal(peer.forecasts_error_cov))
    assert set(drawn[0]) == set(everything_varies())
    assert np.abs(scores.mean(0)).max() < 0.06 and np.abs(scores.var(0) - 1).max() < 0.09


def test_known_variances_give_weighted_least_squares():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(200, 2)), rng.uniform(0.1, 4, 200)
    y = 1 + u @ [2, -1] + rng.normal(size=200) * np.sqrt(v)
    graph = gm.Graph()
    graph.edge(graph.input("u", 2), graph.gaussian("y", noise=graph.input("v"), observed=True))
    fit = gm.fit(graph, {"u": u, "v": v, "y": np.where(np.arange(200) < 5, np.nan, y)})
    peer = sm.WLS(y[5:], sm.add_constant(u[5:]), 1 / v[5:]).fit(cov_type="fixed scale")
    assert_close(np.append(fit.graph.params["y.bias"], fit.graph.params["u->y"]), peer.params)
    assert_close(np.append(*(fit.standard_errors()[key] for key in ("y.bias", "u->y"))), peer.bse, 1e-5)
    assert (fit.n_rows, fit.n_parameters, set(fit.graph.params)) == (195, 3, {"y.bias", "u->y"})


def test_a_fit_leaves_the_sign_that_row_weights_set():
    """With nothing to hold it, a hidden node would be turned so that its loadings are positive."""
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=1)
    graph.edge(x, graph.gaussian("a", bias=0, noise=0.1, observed=True), graph.input("w"))
    graph.edge(x, graph.gaussian("b", bias=0, noise=0.1, observed=True))
    data = gm.sample(graph.with_params({"x->b": -3}), 100, inputs={"w": np.linspace(0.5, 2, 100)}, hidden=False)
    fit = gm.fit(graph, data)
    assert abs(fit.graph.params["x->b"].item() + 3) < 0.4
    assert_close(gm.log_likelihood(fit.graph, data), fit.log_likelihood)


def test_tables_and_rates_by_row_agree_with_enumeration():
    rng, graph = np.random.default_rng(0), gm.Graph()
    s = graph.discrete("s", 2, table=graph.input("moves", 4), initial=gm.Param([0.3, 0.7]))
    graph.edge(s.lag(1), s)
    graph.switch(s, graph.poisson("n", rate=graph.input("rates", 2)))
    moves, rates, n = rng.dirichlet([1, 1], (6, 2)), rng.uniform(1, 6, (6, 2)), rng.poisson(3, 6)
    paths, t = np.array(list(itertools.product([0, 1], repeat=6))), np.arange(6)
    joint = np.array([0.3, 0.7])[paths[:, 0]] * moves[t[1:], paths[:, :-1], paths[:, 1:]].prod(1)
    joint *= stats.poisson.pmf(n, rates[t, paths]).prod(1)
    data = {"moves": moves.reshape(6, 4), "rates": rates, "n": n}
    post = gm.infer(graph, data)
    assert_close(post.log_likelihood, np.log(joint.sum()))
    assert_close(post["s"].probs[:, 1], joint @ paths / joint.sum())
    assert_close(gm.decode(graph, data)["s"], paths[joint.argmax()])
    assert_close(gm.fit(graph, data, max_iter=1, tol=0, accelerate=False).graph.params["s.initial"], post["s"].probs[0])
    flips = gm.sample(graph, 6, inputs={"moves": np.tile([0, 1, 1, 0], (6, 1)), "rates": rates})["s"]
    assert (flips[1:] != flips[:-1]).all()


def test_one_number_is_a_multiple_of_the_identity_for_every_state_of_a_switch():
    graph = gm.Graph()
    s, u = graph.discrete("s", 2, table=[0.5, 0.5], observed=True), graph.input("u", 2)
    y = graph.gaussian("y", 2, bias=[[0, 0], [5, 5]], noise=1, observed=True)
    graph.edge(u, y, graph.input("gain"))
    graph.switch(s, y)
    post = gm.infer(graph, {"s": [0, 1], "u": [[1, 2], [3, 4]], "gain": [2, -1]})
    assert_close(post["y"].mean, [[2, 4], [2, 1]])


def test_a_saved_graph_keeps_its_inputs(tmp_path):
    gm.save(everything_varies(), tmp_path / "graph.json")
    assert json.loads((tmp_path / "graph.json").read_text())["version"] == 2
    for path in (tmp_path / "graph.json", Path(__file__).parent / "fixtures" / "by_row.v2.json"):
        assert_close(gm.log_likelihood(gm.load(path), some_data()), dense(some_data())[0])


def test_views_name_the_inputs_and_nothing_internal(tmp_path):
    graph, data = everything_varies(), some_data()
    text = str(gm.explain(graph, data))
    assert "Kalman filter" in text and "offset + C @ x" in text and "(row)" not in text
    assert gm.draw(graph).dot.count("odiamond") == 6
    assert "(row)" not in gm.report(gm.fit(graph, data), tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("name", "value", "cause"), [("R", -1, "negative"), ("Q", [1, 2, 2, 1], "semidefinite")])
def test_a_bad_value_is_named_with_its_row(name, value, cause):
    data = some_data()
    data[name][[17, 21]] = value
    with pytest.raises(gm.DataError) as failure:
        gm.infer(everything_varies(), data)
    assert_names(failure.value, repr(name), "row 17", cause)


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda g, u: g.gaussian("y", 2, bias=u), "has dim 3.*must be 1 or 2"),
        (lambda g, u: g.gaussian("y", 2, noise=u), "has dim 3.*must be 1 or 2 or 4"),
        (lambda g, u: g.discrete("s", 2, table=u), "has dim 3.*must be 2"),
        (lambda g, u: g.gaussian("y", 3, bias=u.lag(1)), "input of the same row"),
        (lambda g, u: g.gaussian("y", bias=g.gaussian("x")), "only as an input"),
        (lambda g, u: g.gaussian("y", bias=gm.Graph().input("v")), "not an input of this graph"),
        (lambda g, u: g.gaussian("y", 3, initial=(u, 1)), "first rows"),
        (lambda g, u: g.discrete("s", 3, table=u, per_sequence=True), "once for a sequence"),
        (lambda g, u: g.edge(g.gaussian("x", 3, noise=u, initial="stationary").lag(1), "x"), "varies by row"),
        (lambda g, u: [g.gaussian("y", 3, bias=u), g.with_params({"y.bias": 0})], "varies by row"),
    ],
)
def test_a_bad_declaration_is_refused(declare, cause):
    graph = gm.Graph()
    with pytest.raises(gm.GraphError, match=cause):
        declare(graph, graph.input("u", 3))
        gm.explain(graph)
