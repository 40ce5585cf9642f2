"""`Filter(lag=k)` gives the last rows of the smoother of the rows so far."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import brute_force
from oracle.cases import COUNTS, inference_case
from oracle.compare import assert_close, assert_marginals
from oracle.declare import declare
from oracle.model import length, rows_of

import gmengine as gm


def local_level():
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=0.3, initial="diffuse")
    graph.edge(x.lag(1), x, 1)
    graph.edge(x, graph.gaussian("y", bias=0, noise=1, observed=True), 1)
    return graph


def assert_follows_infer(graph, y, lag, name, method="auto"):
    stream = gm.Filter(graph, lag=lag, method=method)
    for row, value in enumerate(y):
        window, whole = stream.update(value), gm.infer(graph, y[: row + 1], method=method)
        assert_close(window[name].mean, whole[name].mean[-lag - 1 :])
        assert_close(window[name].cov, whole[name].cov[-lag - 1 :])
    assert (window.exact, window.method) == (whole.exact, whole.method)
    return window, whole


@pytest.mark.parametrize(("family", "seed"), [(f, seed) for f, count in COUNTS.items() for seed in range(count // 6)])
def test_the_window_agrees_with_brute_force(family, seed):
    case, lag = inference_case(family, seed), 1 + seed % 3
    sequence, stream = max(case.data, key=length), gm.Filter(declare(case.model), lag=lag)
    for stop in range(1, length(sequence) + 1):
        window = stream.update(rows_of(sequence, stop - 1, stop))
        answer = brute_force.smoothed(case.model, [rows_of(sequence, 0, stop)])
        assert window.exact
        assert_marginals(window, answer.last(lag + 1))
        assert_close(window.log_likelihood, answer.log_likelihood)


def test_a_collapsed_window_is_the_collapsed_smoother_and_says_so():
    graph = gm.Graph()
    s = graph.discrete("s", 2, table=[[0.9, 0.1], [0.2, 0.8]], initial=[0.5, 0.5])
    x = graph.gaussian("x", bias=[0, 1], noise=0.2, initial=(0, 1))
    graph.edge(s.lag(1), s)
    graph.edge(x.lag(1), x, [0.9, 0.3])
    graph.switch(s, x)
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.5, observed=True), 1)
    window, whole = assert_follows_infer(graph, gm.sample(graph, 7)["y"], 2, "x")
    assert not window.exact
    assert_close(window["s"].probs, whole["s"].probs[-3:])


def test_rows_with_no_density_have_a_window_too():
    loadings = np.random.default_rng(0).normal(size=(4, 2))
    graph = gm.templates.pca(4, 2).with_params({"x->y": loadings})
    window, whole = assert_follows_infer(graph, np.random.default_rng(1).normal(size=(4, 4)), 2, "x")
    assert_close(window.cost, whole.cost)


def test_memory_does_not_grow_and_a_bad_row_is_not_taken():
    stream, sizes, y = gm.Filter(local_level(), lag=3), [], np.sin(np.arange(60.0))
    for value in y:
        with pytest.raises(gm.DataError):
            stream.update("high")
        window = stream.update(value)
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[-1] <= 1.01 * sizes[10]
    assert_close(window["x"].mean, gm.infer(local_level(), y)["x"].mean[-4:])


def test_the_window_keeps_the_labels_of_a_frame():
    frame = pd.DataFrame({"y": np.arange(5.0)}, index=pd.date_range("2020-01-01", periods=5))
    stream = gm.Filter(local_level(), lag=2)
    windows = [stream.update(row) for _, row in frame.iterrows()]
    assert list(windows[-1].to_frame().index) == list(frame.index[-3:])


@pytest.mark.parametrize("lag", [-1, 1.5, "2", None, True])
def test_a_bad_lag_is_refused(lag):
    with pytest.raises(gm.Error, match="lag must be a whole number"):
        gm.Filter(local_level(), lag=lag)
