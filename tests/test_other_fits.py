"""Incremental, online, Viterbi, weighted and interrupted fits, and fits to moments, against the ordinary fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle.compare import assert_never_falls

import gmengine as gm
from gmengine.datasets import us_growth
from gmengine.templates import fa, hmm, ica, lds, mog, pca, vq

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
GROWTH = us_growth()[["gdp", "consumption", "investment"]]
EMISSIONS = {"y.bias": [[0, 0], [3, 1]], "y.noise": [[1, 0.3], [0.3, 1]]}
MIXTURE = mog(2, 2).with_params({"s.table": [0.3, 0.7], **EMISSIONS})
CHAIN = hmm(2, 2).with_params({"s.table": [[0.9, 0.1], [0.2, 0.8]], "s.initial": [0.5, 0.5], **EMISSIONS})
FACTORS = fa(4, 1).with_params({"x->y": [1, 2, 1, -1], "y.noise": [1, 1, 2, 1]})
STATE_SPACE = lds(2, 1).with_params(
    {"x[t-1]->x": 0.8, "x.noise": 1.0, "x.initial_mean": 0, "x->y": [1, -1], "y.noise": [1, 0.5]}
)
PLAIN = {"accelerate": False, "tol": 0, "max_iter": 5}


def drawn(graph, rows, gaps=0.0):
    y = gm.sample(graph, rows)["y"]
    return np.where(np.random.default_rng(0).random(y.shape) < gaps, np.nan, y)


def assert_same_params(ours, theirs, tolerance=1e-8):
    for key, value in theirs.params.items():
        assert_allclose(ours.params[key], value, atol=tolerance, err_msg=key)


def test_incremental_em_with_no_noise_finds_the_principal_subspace_and_the_means():
    y = drawn(FACTORS, 200)
    assert_allclose(gm.fit(pca(4, 1), y, blocks=4).cost, (np.linalg.svd(y - y.mean(0))[1][1:] ** 2).sum(), rtol=1e-7)
    fitted = gm.fit(vq(4, 2), y, blocks=4, restarts=1).graph
    nearest = gm.decode(fitted, y)["s"]
    assert_allclose(fitted.params["y.bias"], [y[nearest == state].mean(0) for state in range(2)])


@pytest.mark.parametrize("graph", [MIXTURE, FACTORS, CHAIN], ids=repr)
@pytest.mark.sweep
def test_incremental_em_reaches_the_batch_optimum(graph):
    data = list(drawn(graph, 300, gaps=0.1).reshape(10, 30, -1))
    ours, batch = gm.fit(graph, data, blocks=3), gm.fit(graph, data)
    assert ours.converged
    assert_never_falls(ours.history)
    assert_allclose(ours.log_likelihood, batch.log_likelihood, atol=1e-4)
    assert gm.fit(graph, data, blocks=3, **PLAIN).log_likelihood > gm.fit(graph, data, **PLAIN).log_likelihood


@pytest.mark.parametrize(
    ("blank", "truth"),
    [(mog(2, 2), MIXTURE), (hmm(2, 2), CHAIN), (fa(4, 1), FACTORS), (lds(2, 1), STATE_SPACE)],
    ids=repr,
)
@pytest.mark.sweep
def test_online_em_nears_the_optimum_in_constant_memory(blank, truth):
    y, online, sizes = drawn(truth, 8000, gaps=0.05), gm.OnlineFit(blank), []
    for rows in y.reshape(160, 50, -1):
        online.update(rows)
        sizes += [len(pickle.dumps(online))] * (online.rows % 4000 == 0)
    assert online.rows == 8000 and sizes[1] < 1.02 * sizes[0]
    assert gm.log_likelihood(online.graph, y) > gm.log_likelihood(truth, y) - 0.005 * 8000


def test_online_averages_are_exact_without_hidden_nodes():
    graph = gm.Graph()
    y = graph.gaussian("y", 3, observed=True)
    graph.edge(y.lag(1), y)
    online = gm.OnlineFit(graph.with_params({"y.bias": 0, "y.noise": 1.0, "y[t-1]->y": 0}), batch=30, forgetting=1)
    for number, (_, row) in enumerate(GROWTH.iterrows()):
        online.update(row, new_sequence=number == 100)
    assert_same_params(online.flush().graph, gm.fit(graph, [GROWTH[:100], GROWTH[100:]]).graph, 1e-6)


@pytest.mark.parametrize("graph", [MIXTURE, CHAIN], ids=repr)
def test_viterbi_training_ends_at_the_fit_to_its_own_best_path(graph):
    y = drawn(graph, 300)
    fit = gm.fit(graph, y, hard=True)
    labelled = {"y": y, **gm.decode(fit.graph, y)}
    assert_never_falls(fit.history)
    assert_same_params(fit.graph, gm.fit(graph, labelled).graph, 1e-6)
    assert_allclose(fit.history[-1], gm.log_likelihood(fit.graph, labelled))
    assert_allclose(fit.log_likelihood, gm.log_likelihood(fit.graph, y))


@pytest.mark.parametrize("gaps", [0.0, 0.1])
@pytest.mark.parametrize("graph", [MIXTURE, FACTORS, CHAIN, STATE_SPACE], ids=repr)
@pytest.mark.sweep
def test_weights_are_repeats(graph, gaps):
    y, weights = drawn(graph, 120, gaps), np.random.default_rng(0).integers(4, size=120)
    if graph in (CHAIN, STATE_SPACE):
        y, weights = y.reshape(10, 12, -1), weights[:10]
    ours, repeated = gm.fit(graph, y, weights=weights, **PLAIN), gm.fit(graph, y.repeat(weights, 0), **PLAIN)
    assert_allclose(ours.history, repeated.history)
    assert_same_params(ours.graph, repeated.graph)
    assert (ours.n_rows, ours.n_parameters) == (repeated.n_rows, repeated.n_parameters)
    assert_allclose(ours.standard_errors()["y.noise"], repeated.standard_errors()["y.noise"], rtol=1e-4)


def counts_and_choices():
    graph = gm.Graph()
    u = graph.input("u")
    graph.edge(u, graph.poisson("n"))
    graph.edge(u, graph.discrete("s", 2, observed=True))
    return graph


@pytest.mark.parametrize("graph", [pca(3, 1), vq(3, 2), ica(3), counts_and_choices()], ids=repr)
def test_a_column_of_weights_in_other_kinds_of_graph(graph):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"u": GROWTH["gdp"], "n": random.poisson(2, 202), "s": random.integers(2, size=202)})
    frame, weights = frame if "n" in graph else GROWTH, random.integers(3, size=202)
    ours, repeated = (
        gm.fit(graph, frame.assign(w=weights), weights="w"),
        gm.fit(graph, frame.iloc[np.arange(202).repeat(weights)]),
    )
    assert_allclose(ours.cost or ours.log_likelihood, repeated.cost or repeated.log_likelihood, rtol=1e-6)


@pytest.mark.parametrize("graph", [fa(3, 1), gm.templates.spca(3, 1), pca(3, 1)], ids=repr)
def test_moments_stand_for_the_rows(graph):
    ours, rows = gm.fit(graph, gm.Moments(GROWTH.mean()[::-1], GROWTH.cov(ddof=0), 202)), gm.fit(graph, GROWTH)
    assert_allclose(ours.cost or ours.bic, rows.cost or rows.bic, rtol=1e-7)
    assert ours.graph["y"].columns == tuple(GROWTH)
    if ours.cost is None:
        assert_allclose(ours.standard_errors()["y.bias"], GROWTH.std(ddof=0) / 202**0.5, rtol=0.3)
        assert_allclose(ours.standard_errors()["x->y"], rows.standard_errors()["x->y"], rtol=1e-3)


def interrupt_after(calls, seen):
    def callback(progress):
        seen.append(progress.log_likelihood)
        if len(seen) == calls:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(("graph", "calls"), [(hmm(3, 3), 1), (hmm(3, 3), 12), (lds(3, 2), 3), (ica(3), 2)], ids=repr)
def test_ctrl_c_returns_the_best_so_far(graph, calls):
    seen = []
    with pytest.warns(gm.FitWarning, match="interrupted"):
        fit = gm.fit(graph, GROWTH, callback=interrupt_after(calls, seen))
    assert not fit.converged and len(seen) == calls and fit.log_likelihood >= max(seen) - 1e-8
    assert_allclose(fit.log_likelihood, gm.log_likelihood(fit.graph, GROWTH))


def test_ctrl_c_stops_a_whole_comparison():
    with pytest.raises(KeyboardInterrupt):
        gm.compare([mog(3, 2), mog(3, 3)], GROWTH, callback=interrupt_after(2, []))


def test_a_checkpoint_resumes_where_it_stopped(tmp_path):
    y, path = drawn(CHAIN, 200), tmp_path / "run.json"
    gm.fit(CHAIN, y, checkpoint=path, **PLAIN)
    resumed = gm.fit(CHAIN, y, checkpoint=path, **PLAIN)
    assert_allclose(resumed.history, gm.fit(CHAIN, y, **PLAIN | {"max_iter": 10}).history[5:])
    assert_same_params(gm.load(path), resumed.graph)
    with pytest.raises(gm.Error, match="another graph"):
        gm.fit(MIXTURE, y, checkpoint=path)
    assert_same_params(gm.load(path), resumed.graph)


def test_a_checkpoint_outlives_a_crash(tmp_path):
    def crash(progress):
        raise RuntimeError

    with pytest.raises(RuntimeError):
        gm.fit(lds(3, 1), GROWTH, checkpoint=tmp_path / "run.json", callback=crash)
    saved = gm.log_likelihood(gm.load(tmp_path / "run.json"), GROWTH)
    assert_allclose(gm.fit(lds(3, 1), GROWTH, checkpoint=tmp_path / "run.json", max_iter=2).history[0], saved)


@pytest.mark.parametrize("graph", [mog(3, 2), ica(3)], ids=repr)
def test_a_fit_can_be_pickled(graph):
    fit = gm.fit(graph, GROWTH, restarts=1)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_a_fit_does_not_follow_later_changes_to_the_data():
    y = drawn(MIXTURE, 200)
    expected, fit = gm.fit(MIXTURE, y).standard_errors(), gm.fit(MIXTURE, y)
    y *= 2
    assert_allclose(fit.standard_errors()["y.bias"], expected["y.bias"])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: gm.fit(mog(3, 2), GROWTH, weights=[1, 2]), "shape"),
        (lambda: gm.fit(mog(3, 2), GROWTH, weights=-np.ones(202)), "from 0"),
        (lambda: gm.fit(mog(3, 2), GROWTH, weights="w"), "no column"),
        (lambda: gm.fit(hmm(3, 2), GROWTH, weights=np.arange(202)), "share one weight"),
        (lambda: gm.fit(hmm(3, 2), GROWTH, blocks=2), "OnlineFit"),
        (lambda: gm.fit(mog(2, 2), gm.Moments([0, 0], np.eye(2), 9)), "rows themselves"),
        (lambda: gm.fit(ica(2), gm.Moments([0, 0], np.eye(2), 9)), "rows themselves"),
        (lambda: gm.fit(fa(2, 1), gm.Moments([0, 0], [[1, 2], [2, 1]], 9)), "semidefinite"),
        (lambda: gm.fit(fa(2, 1), gm.Moments([0, 0], [[1, 2], [2]], 9)), "Moments"),
        (lambda: gm.fit(fa(3, 1), gm.Moments(GROWTH.mean()[:2], GROWTH.cov(), 9)), "Moments"),
        (lambda: gm.fit(fa(3, 1), GROWTH, checkpoint="run.csv"), "json"),
        (lambda: gm.fit(fa(3, 1), GROWTH).summary("high"), "level"),
        (lambda: gm.OnlineFit(mog(3, 2), forgetting=0.2), "forgetting"),
        (lambda: gm.OnlineFit(gm.fit(mog(3, 1), GROWTH)), "Pass its"),
    ],
)
def test_bad_requests(use, message):
    with pytest.raises(gm.Error, match=message):
        use()
