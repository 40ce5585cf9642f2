"""Gaussian chains of hundreds of rows, with many flat priors, gaps, long lags and explosive roots."""

from itertools import combinations

import numpy as np
import pytest
from oracle import long_chains
from oracle.compare import assert_close

import gmengine as gm
from gmengine import parts

PARTS = {
    "trend": lambda noise: parts.trend(noise=noise, slope_noise=noise / 100),
    "seasonal": lambda noise: parts.seasonal(7, noise=noise),
    "yearly": lambda noise: parts.seasonal(182.6, harmonics=5, noise=noise / 100, name="yearly"),
    "cycle": lambda noise: parts.cycle(9.5, damping=0.8, noise=0.5),
    "arma": lambda noise: parts.arma([0.5, 0.2], [0.4], noise=1.0),
    "regression": lambda noise: parts.regression("price", weight=2.0),
    "drifting": lambda noise: parts.drifting_regression("pressure", noise=noise / 1e8),
}
SUMS = [*combinations(PARTS, 1), *combinations(PARTS, 2), tuple(PARTS)]


def series(graph, rows, seed=0, gaps=True):
    random, t = np.random.default_rng(seed), np.arange(rows)
    y = 160 + 20 * np.sin(2 * np.pi * t / 182.6) + random.normal(0, 3, rows)
    if gaps:
        y[random.random(rows) < 0.1] = y[rows // 2 : rows // 2 + 20] = np.nan
    inputs = {"price": random.normal(size=rows), "pressure": 1e5 + random.normal(size=rows)}
    return {"y": y, **{name: own for name, own in inputs.items() if name in graph}}


def hidden(graph):
    return [name for name in graph if graph[name].kind == "gaussian"]


def assert_agrees(posterior, answer, rows=slice(None), tolerance=1e-6):
    """Means to a share of their standard deviations, or of their size where they are certain."""
    for name, mean in answer.mean.items():
        scale = answer.std[name][rows] + 1e-3 * np.abs(mean[rows]) + 1e-6
        assert_close(posterior[name].mean / scale, mean[rows] / scale, tolerance, f"{name}.mean")
        assert_close(posterior[name].std / scale, answer.std[name][rows] / scale, tolerance, f"{name}.std")


@pytest.mark.parametrize("names", SUMS, ids="+".join)
@pytest.mark.sweep
def test_every_sum_of_parts(names):
    seed = SUMS.index(names)
    level = [] if "trend" in names else [parts.level(noise=seed % 3 / 10)]
    graph = sum(level + [PARTS[name](seed % 2 / 10) for name in names]).graph(noise=9)
    data = series(graph, 220, seed)
    posterior, answer = gm.infer(graph, data), long_chains.dense(graph, data, hidden(graph))
    assert posterior.exact and posterior.log_likelihood == pytest.approx(answer.log_likelihood, abs=1e-6)
    assert_agrees(posterior, answer)


HARD = {
    "six yearly harmonics": (lambda: parts.level(noise=0) + parts.seasonal(365.25, harmonics=6, noise=0), 9, 400),
    "eight daily harmonics": (lambda: parts.level(noise=1) + parts.seasonal(24, harmonics=8, noise=0.01), 9, 120),
    "rigid fast harmonics": (lambda: PARTS["trend"](0) + parts.seasonal(28, harmonics=11, noise=0), 1, 90),
    "no noise": (lambda: parts.trend(noise=0, slope_noise=1) + parts.seasonal(52.2, harmonics=6, noise=0), 0, 150),
    "entering row by row": (lambda: PARTS["seasonal"](0.1) + PARTS["yearly"](0) + parts.level(noise=0), 9, 220),
    "a far regressor": (lambda: parts.level(noise=0.1) + PARTS["drifting"](0), 9, 120),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.sweep
def test_every_query_where_the_first_rows_barely_settle_the_flat_priors(name):
    made, noise, rows = HARD[name]
    graph = made().graph(noise=noise)
    data = series(graph, rows + 3)
    data["y"][rows:] = np.nan
    past, inputs = (
        {key: own[:rows] for key, own in data.items()},
        {k: own[rows:] for k, own in data.items() if k != "y"},
    )
    answer, last = long_chains.dense(graph, data, hidden(graph)), slice(rows - 1, rows)
    assert_agrees(gm.infer(graph, past), answer, slice(rows))
    assert_agrees(gm.forecast(graph, past, 3, inputs=inputs or None), answer, slice(rows, None))
    filtered, online = gm.infer(graph, past, mode="filter"), gm.Filter(graph)
    for row in range(rows):
        latest = online.update({key: own[row] for key, own in past.items()})
    assert_agrees(latest, answer, last)
    assert_close(filtered[hidden(graph)[0]].mean[last], answer.mean[hidden(graph)[0]][last], 1e-6)
    assert_close(filtered[hidden(graph)[0]].std[last], answer.std[hidden(graph)[0]][last], 1e-6)
    shorter = long_chains.dense(graph, {key: own[: rows - 10] for key, own in data.items()}, []).log_likelihood
    assert filtered.row_log_likelihood[:-10].sum() == pytest.approx(shorter, abs=1e-5)
    cut = past if "pressure" in past else gm.Blocks(past, rows=17)  # a weight that varies by row needs them all
    totals = gm.log_likelihood(graph, past), gm.log_likelihood(graph, cut), online.log_likelihood
    assert totals == pytest.approx([answer.log_likelihood] * 3, abs=1e-5)


@pytest.mark.parametrize("period", [60, 168])
def test_sixty_flat_priors(period):
    graph = (PARTS["trend"](0.1) + parts.seasonal(period, harmonics=29, noise=0)).graph(noise=9)
    data = series(graph, 260, gaps=False)
    posterior, answer = gm.infer(graph, data), long_chains.dense(graph, data, ["trend", "seasonal"])
    assert posterior.log_likelihood == pytest.approx(answer.log_likelihood, abs=1e-6)
    assert_agrees(posterior, answer)


@pytest.mark.parametrize("rows_in_a_block", [None, 13])
def test_a_fit_of_slow_harmonics_is_restricted_maximum_likelihood(rows_in_a_block):
    graph = HARD["six yearly harmonics"][0]().graph(noise=gm.Param(1.0))
    y, angles = series(graph, 400, gaps=False)["y"], np.outer(np.arange(400), np.arange(1, 7)) * 2 * np.pi / 365.25
    squares = np.linalg.lstsq(np.column_stack([np.ones(400), np.sin(angles), np.cos(angles)]), y)[1]
    fit = gm.fit(graph, gm.Blocks(y, rows=rows_in_a_block) if rows_in_a_block else y)
    assert fit.converged and fit.graph.params["y.noise"] == pytest.approx(squares.item() / (400 - 13), rel=1e-5)


@pytest.mark.parametrize("rows", [14, 20, 30, 45])
def test_too_few_rows_for_slow_harmonics_are_refused_for_precision(rows):
    graph = HARD["six yearly harmonics"][0]().graph(noise=9)
    y = series(graph, rows, gaps=False)["y"]
    for query in (gm.infer, gm.log_likelihood, lambda *given: gm.forecast(*given, 1)):
        with pytest.raises(gm.DataError, match="precision"):
            query(graph, y)


def state_space(dynamics, noise, loading):
    graph = gm.Graph()
    state = graph.gaussian("x", len(loading), bias=0, noise=noise, initial=(0, 1))
    graph.edge(state.lag(1), state, dynamics)
    graph.edge(state, graph.gaussian("y", bias=0, noise=1, observed=True), [loading])
    return graph


def test_explosive_roots_across_a_gap_are_right_or_refused():
    answered = 0
    for seed in range(24):
        random, size = np.random.default_rng(seed), 1 + seed % 3
        basis, roots = random.normal(size=(size, size)), [1.25, *random.choice([0.5, 1.0, -1.1, 1.2], size - 1, False)]
        dynamics, loading = basis * roots @ np.linalg.inv(basis), random.normal(size=size)
        y = np.concatenate(
            [random.normal(size=4 * (seed % 4 > 0)), np.full(10 + 9 * seed, np.nan), random.normal(size=6)]
        )
        try:
            posterior = gm.infer(state_space(dynamics, 0.5, loading), y)
        except gm.DataError as refusal:
            assert "precision" in str(refusal) and seed > 8
            continue
        answer, answered = long_chains.in_high_precision(dynamics, 0.5, loading, y), answered + 1
        assert posterior.log_likelihood == pytest.approx(answer.log_likelihood, abs=1e-3), seed
        assert_agrees(posterior, answer, tolerance=1e-3)
    assert answered >= 10


def test_a_long_chain_is_refused_for_precision_in_lanes_too():
    y = np.random.default_rng(0).normal(size=60_000)
    y[30_000:32_000] = np.nan
    with pytest.raises(gm.DataError, match=r"precision for row 32000"):
        gm.log_likelihood(state_space([[1.02]], 1, [1.0]), y)


def seasonal_autoregression(lags, with_level=False, initial=None):
    graph = gm.Graph()
    node = graph.gaussian("y", bias=1, noise=2, observed=True, initial=initial)
    for lag, weight in zip(lags, [0.4, 0.2, 0.1], strict=False):
        graph.edge(node.lag(lag), node, weight)
    if with_level:
        state = graph.gaussian("x", bias=0, noise=0.1, initial=(0, 1))
        graph.edge(state.lag(1), state, 0.9)
        graph.edge(state, node, 1)
    return graph


@pytest.mark.parametrize("with_level", [False, True])
@pytest.mark.parametrize("gaps", [[150], [60, 61, 67, 90, 120, 121, 235], list(range(100, 112)), [3, 200]], ids=str)
@pytest.mark.sweep
def test_gaps_in_an_autoregression_with_long_lags(gaps, with_level):
    graph, y = seasonal_autoregression([1, 7, 40], with_level, (0, 4)), np.random.default_rng(0).normal(size=245)
    y[gaps] = y[240:] = np.nan
    answer = long_chains.dense(graph, {"y": y}, hidden(graph))
    assert_agrees(gm.infer(graph, y), answer)
    assert_agrees(gm.forecast(graph, y[:240], 5), answer, slice(240, None))
    for data in (y, gm.Blocks(y, rows=50)):
        assert gm.log_likelihood(graph, data) == pytest.approx(answer.log_likelihood, abs=1e-8)
    learner = seasonal_autoregression([], with_level, None)
    for lag in (1, 7, 40):
        learner.edge(learner["y"].lag(lag), "y", gm.Param(0.1))
    whole, cut = (gm.fit(learner, data, max_iter=2, tol=0, accelerate=False) for data in (y, gm.Blocks(y, rows=50)))
    assert_close(whole.history, cut.history)


def test_a_forecast_reads_the_lags_that_were_observed_as_data():
    y = np.random.default_rng(0).normal(size=3000)
    ahead = gm.forecast(seasonal_autoregression([1, 1000]), y, 2)["y"]
    first = 1 + 0.4 * y[-1] + 0.2 * y[-1000]
    assert_close(ahead.mean[:, 0], [first, 1 + 0.4 * first + 0.2 * y[-999]])
    assert_close(ahead.std[:, 0] ** 2, [2, 2 * 1.16])
