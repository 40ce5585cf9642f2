"""One-step predictions, quantiles, residuals and back-tests, against statsmodels, enumeration and loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from any_graph import first_values, problem
from numpy.testing import assert_allclose
from scipy import stats
from test_distributions import SETTINGS

import gmengine as gm
from gmengine.distributions.named import as_distribution
from gmengine.inference import origins

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
TABLE, RATES, FIRST = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.5, 6.0]), np.array([0.6, 0.4])


def counts():
    values = {"s.table": TABLE, "s.initial": FIRST, "y.rate": RATES[:, None]}
    return gm.templates.hmm(1, 2, distribution="poisson").with_params(values)


def structural(rows=60):
    graph = (gm.parts.trend(noise=0.3, slope_noise=0.01) + gm.parts.seasonal(4, noise=0.1)).graph(noise=0.5)
    y = np.random.default_rng(0).normal(size=rows).cumsum() + np.resize([3, 0, -1, -2], rows)
    y[[20, 21, 40]] = np.nan
    model = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    return graph, y, model.filter([0.5, 0.3, 0.01, 0.1])


@pytest.mark.parametrize("operations", [0, 5e6])
def test_predictions_and_residuals_are_statsmodels_innovations(operations, monkeypatch):
    monkeypatch.setattr(origins, "_OPERATIONS", operations)
    graph, y, peer = structural()
    post, scores = gm.infer(graph, y, mode="predict"), gm.residuals(graph, y)["y"][:, 0]
    assert post.exact and post.log_likelihood == pytest.approx(gm.log_likelihood(graph, y))
    assert np.isinf(post["y"].std[:5]).all() and np.isnan(scores[:5]).all()
    assert_allclose(post["y"].mean[5:, 0], peer.forecasts[0, 5:], atol=1e-8)
    assert_allclose(post["y"].std[5:, 0] ** 2, peer.forecasts_error_cov[0, 0, 5:], rtol=1e-8)
    assert_allclose(scores[5:], np.where(np.isnan(y), np.nan, peer.standardized_forecasts_error[0])[5:], atol=1e-8)


def test_the_tests_are_statsmodels():
    y = np.random.default_rng(1).standard_t(5, 200)
    graph, peer = (
        gm.parts.level(noise=0.1).graph(noise=1),
        sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).filter([1, 0.1]),
    )
    row = gm.residuals(graph, y).summary().table.iloc[0]
    assert row["autocorrelation"] == pytest.approx(peer.test_serial_correlation("ljungbox", lags=10)[0, 1, -1])
    assert row["normality"] == pytest.approx(peer.test_normality("jarquebera")[0, 1], abs=1e-12)
    assert row["spread"] == pytest.approx(peer.test_heteroskedasticity("breakvar")[0, 1])


def test_entries_of_a_row_are_whitened_in_turn():
    cov, y = np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 1.5]]), np.random.default_rng(0).normal(size=(6, 3))
    graph = gm.Graph()
    graph.gaussian("y", 3, bias=1, noise=cov, observed=True)
    assert_allclose(gm.residuals(graph, y)["y"], np.linalg.solve(np.linalg.cholesky(cov), (y - 1).T).T)


def test_counts_against_enumeration_in_a_shuffled_panel():
    frame = pd.DataFrame({"id": list("abababaab"), "n": [0, 7, 1, 5, 0, np.nan, 9, 4, 0]}, index=list("rstuvwxyz"))
    post, scores = (
        gm.infer(counts(), frame, mode="predict", sequence="id"),
        gm.residuals(counts(), frame, sequence="id"),
    )
    belief, grid = {"a": FIRST, "b": FIRST}, np.arange(60)
    for row, (name, count) in enumerate(frame.itertuples(index=False)):
        cdf = belief[name] @ stats.poisson.cdf(grid, RATES[:, None])
        assert_allclose(post["s"].probs[row], belief[name])
        assert [post["y"].quantile(q)[row, 0] for q in (0.05, 0.5, 0.975)] == list(
            np.searchsorted(cdf, [0.05, 0.5, 0.975])
        )
        if count == count:
            assert np.append(0, cdf)[int(count)] <= stats.norm.cdf(scores["y"][row, 0]) <= cdf[int(count)]
            belief[name] = belief[name] * stats.poisson.pmf(count, RATES)
        belief[name] = belief[name] / belief[name].sum() @ TABLE
    assert list(scores.to_frame().index[scores.to_frame()["n"].isna()]) == ["w"]


@pytest.mark.parametrize("method", ["exact", "structured", "particles"])
def test_quantiles_are_those_of_the_mixture(method):
    values = {"s.table": [0.3, 0.7], "y.bias": [[-5e6], [5e6]], "y.noise": [[[1e12]], [[4e12]]]}
    found = gm.infer(gm.templates.mog(1, 2).with_params(values), [np.nan, 2.0], method=method)["y"].quantile([0.1, 0.9])
    assert_allclose(stats.norm.cdf(found[:, 0], [-5e6, 5e6], [1e6, 2e6]) @ [0.3, 0.7], [0.1, 0.9], rtol=1e-9)
    assert (found[:, 1] == 2).all()


@pytest.mark.parametrize("method", ["quadrature", "structured", "particles"])
def test_quantiles_of_a_count_under_a_hidden_gaussian(method):
    graph = gm.Graph()
    graph.edge(
        graph.gaussian("x", bias=0, noise=0.5), graph.observed("y", "negative_binomial", 2, mean=5, shape=4), [[1], [1]]
    )
    post, x = gm.infer(graph, [[9, np.nan]], method=method), np.linspace(-5, 5, 2001)
    law = stats.nbinom(4, 4 / (4 + 5 * np.exp(x)))
    weights = stats.norm.pdf(x, 0, 0.5**0.5) * law.pmf(9)
    cdf = law.cdf(np.arange(200)[:, None]) @ weights / weights.sum()
    assert_allclose(post["y"].quantile([0.1, 0.5, 0.9])[:, 0, 1], np.searchsorted(cdf, [0.1, 0.5, 0.9]), atol=1)
    assert post["x"].quantile(0.5)[0, 0] == pytest.approx(
        x[np.searchsorted(weights.cumsum() / weights.sum(), 0.5)], abs=0.06
    )


def assert_standard(scores):
    seen = scores[np.isfinite(scores)]
    assert len(seen) > 100 and stats.kstest(seen, "norm").pvalue > 1e-4
    assert abs(np.corrcoef(seen[1:], seen[:-1])[0, 1]) < 4.5 / np.sqrt(len(seen))


LAWS = {name: (as_distribution(name), settings[0]) for name, settings in SETTINGS.items()}
LAWS["ordinal"] = gm.distributions.Ordinal(4), ([-1, 0, 2],)
LAWS["zero_inflated"] = gm.distributions.ZeroInflated("gamma"), (2, 3, 0.3)


@pytest.mark.parametrize("name", LAWS)
def test_residuals_and_quantiles_under_every_distribution(name):
    law, settings = LAWS[name][0], dict(zip(LAWS[name][0].parameters, LAWS[name][1], strict=True))
    graph = gm.Graph()
    s, y = graph.discrete("s", 2, table=TABLE, initial=FIRST), graph.observed("y", law, **settings)
    graph.edge(s.lag(1), s), graph.edge(s, y, [[0, 1.5]])
    data = gm.sample(graph, 600)["y"]
    assert_standard(gm.residuals(graph, data)["y"])
    if not y.is_circular and not y.labels:
        median = gm.infer(graph, data[:200], mode="predict")["y"].quantile(0.7)
        assert (data[:200] < median).mean() < 0.82 and (data[:200] <= median).mean() > 0.58


@pytest.mark.parametrize("first", range(0, 60, 10))
@pytest.mark.sweep
def test_residuals_of_random_graphs_are_standard(first):
    pooled = []
    for case in map(problem, range(first, first + 10)):
        if case.features & {"nonlinear", "diffuse", "zero noise"} or not gm.explain(case.graph).exact:
            continue
        data = gm.sample(
            case.graph, [4] * 60, inputs=case.inputs(4) or None, initial=first_values(case.graph), hidden=False
        )
        if (found := gm.residuals(case.graph, data)).exact:
            pooled.append(found.to_frame().to_numpy().ravel())
            assert_standard(pooled[-1])
    assert pooled


def test_the_tests_reject_what_is_planted():
    random, graph = np.random.default_rng(0), gm.Graph()
    graph.gaussian("y", 4, bias=0, noise=1, observed=True)
    shocks = random.normal(size=(4, 400))
    columns = [
        shocks[0],
        shocks[1] + 0.5 * np.roll(shocks[1], 1),
        random.exponential(size=400),
        shocks[3] * np.linspace(0.5, 1.5, 400),
    ]
    tests = gm.residuals(graph, np.transpose(columns)).summary()
    p = tests.table[["autocorrelation", "normality", "spread"]].to_numpy()
    assert p[0].min() > 0.01 and np.diagonal(p[1:]).max() < 1e-4 and "0.000" in str(tests)
    assert np.shape(gm.plot.diagnostics(gm.residuals(graph, np.transpose(columns)), 1)) == (2, 2)


def switching():
    values = {"s.table": TABLE, "s.initial": FIRST, "x.bias": [[0], [1]], "x[t-1]->x": 0.7, "x.noise": 0.3}
    return gm.templates.switching_lds(2, 1, 2).with_params(
        values | {"x.initial_mean": 0, "x->y": [[1], [2]], "y.noise": [1, 2]}
    )


def autoregression():
    graph = gm.Graph()
    y = graph.gaussian("y", bias=1, noise=0.5, observed=True, initial=(0, 1))
    graph.edge(y.lag(2), y, 0.6)
    return graph


@pytest.mark.parametrize("graph", [counts(), switching(), autoregression()], ids=["counts", "switching", "AR"])
def test_a_backtest_is_a_loop_over_forecast(graph):
    y = gm.sample(graph, 25)["y"]
    y[12] = np.nan
    result = gm.backtest(graph, y, 3, start=8, every=2, level=0.8)
    frame, errors = result.to_frame(), {1: [], 2: [], 3: []}
    for (origin, step), rows in frame.groupby(["origin", "step"]):
        ahead, truth = gm.forecast(graph, y[:origin], 3)["y"], y[origin + step - 1]
        assert_allclose(
            rows[["mean", "std", "lower"]].T,
            [each[step - 1] for each in (ahead.mean, ahead.std, ahead.quantile(0.1))],
            rtol=1e-7,
        )
        errors[step] += list(truth - ahead.mean[step - 1])
        hidden = np.vstack([y[:origin], np.full((step - 1, y.shape[1]), np.nan), truth])
        score = gm.infer(graph, hidden, mode="filter").row_log_likelihood[-1] if np.isfinite(truth).all() else np.nan
        assert_allclose(rows["log_score"], score, rtol=1e-7)
    assert sorted(set(frame["origin"])) == list(range(8, 25, 2))
    assert_allclose(result.scores["rmse"], [np.nanmean(np.square(each)) ** 0.5 for each in errors.values()])
    assert list(result.scores.columns[:4]) == ["rmse", "mae", "log_score", "coverage"]
    assert gm.plot.backtest(result, 2).collections


def test_a_backtest_that_refits_sees_no_later_row():
    y = np.random.default_rng(0).normal(size=40).cumsum() + np.random.default_rng(1).normal(size=40)
    frame = gm.backtest(gm.parts.level().graph(), y, 1, start=30, every=5, refit=True).to_frame()
    right = [gm.forecast(gm.fit(gm.parts.level().graph(), y[:n]).graph, y[:n], 1)["y"].mean.item() for n in (30, 35)]
    assert_allclose(frame["mean"], right), assert_allclose(frame["naive"], y[[29, 34]])


@pytest.mark.parametrize("method", ["structured", "particles"])
def test_a_method_that_goes_row_by_row_predicts_as_it_forecasts(method):
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=0.1, initial=(0, 0.5))
    graph.edge(x.lag(1), x, 0.9), graph.edge(x, graph.poisson("y", rate=5), 1)
    y = gm.sample(graph, 8)["y"]
    post = gm.infer(graph, y, mode="predict", method=method)
    assert not post.exact and post.method == method
    assert_allclose(post["y"].mean[6], gm.forecast(graph, y[:6], 1, method="structured")["y"].mean[0], rtol=0.08)
    assert np.isfinite(gm.residuals(graph, y, method=method)["y"]).all()
    assert np.isfinite(gm.backtest(graph, y, 2, start=5, method=method).scores).all(axis=None)


def test_a_band_of_counts_is_whole_and_not_negative():
    ax = gm.plot.forecast(gm.forecast(counts(), [0, 0, 1], 4))
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.min() == 0 and (heights % 1 == 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.residuals(gm.templates.pca(2, 1).with_params({"x->y": [[1], [1]]}), np.eye(2)), "density.*spca"),
        (lambda: gm.residuals(counts(), [1, 2, 3]).summary(), "need 8 residuals"),
        (lambda: gm.residuals(switching(), np.ones((4, 2)), method="mean_field"), "cannot filter.*Use method"),
        (lambda: gm.backtest(counts(), [1, 2, 3], 1, start=3), "no row to forecast"),
        (lambda: gm.infer(counts(), [1], mode="predict")["y"].quantile(95), "above 0 and below 1"),
    ],
)
def test_a_figure_that_does_not_exist(call, message):
    with pytest.raises(gm.Error, match=message):
        call()
