"""A fit by blocks is the fit in memory, which other tests hold to brute force: for any graph, however rows are cut."""

import numpy as np
import pytest
from by_blocks import STEPS, assert_same_fit, counts_and_choices, drawn, started
from oracle import brute_force
from oracle.cases import learning_case, long_case
from oracle.compare import assert_close
from oracle.declare import declare

import gmengine as gm
from gmengine.templates import factorial_hmm, hmm, ica, lds, mixture_of_fa, mog, pca, switching_lds, vq

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")

COUNTS = {"static_mixed": 4, "discrete_chains": 3, "gaussian_chains": 4, "side_by_side": 1}


@pytest.mark.parametrize(("family", "seed"), [(f, seed) for f, count in COUNTS.items() for seed in range(count)])
def test_random_graphs_cut_every_few_rows(family, seed, monkeypatch):
    """A search by finite differences magnifies rounding, so what it would climb is compared in its place."""
    heights = []

    def measure(objective, coordinates, values, steps, gradient=None):
        heights.append(objective(values))
        return values

    monkeypatch.setattr("gmengine.learning.em.ascend", measure)
    monkeypatch.setattr("gmengine.learning.maximise.ascend", measure)
    model, data = learning_case(family, seed)
    graph, data = declare(model), data[:4]
    blocks = gm.Blocks(data, rows=1 + seed % 3 if family != "static_mixed" else 17)
    fit = gm.fit(graph, blocks, **STEPS | {"max_iter": 1})
    assert_close(fit.history[0], brute_force.log_likelihood(model, data))
    assert_same_fit(fit, gm.fit(graph, data, **STEPS | {"max_iter": 1}), 1e-6)
    assert_close(*np.reshape(heights, (2, -1)))


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_of_a_long_gaussian_chain(seed):
    model, data, answer = long_case(seed)
    assert_close(gm.log_likelihood(declare(model), gm.Blocks(data, rows=11)), answer.log_likelihood)


TEMPLATES = {
    "hmm": (hmm(3, 3), {}),
    "lds": (lds(3, 2), {}),
    "accelerated lds": (lds(3, 2), {"accelerate": True}),
    "factorial": (factorial_hmm(3, 2, 2), {}),
    "mixture of factors": (mixture_of_fa(3, 1, 2), {}),
    "collapsed": (switching_lds(3, 1, 2), {}),
    "no density": (pca(3, 1), {}),
    "no density, accelerated": (pca(3, 1), {"accelerate": True}),
    "hard states": (vq(3, 3), {}),
    "viterbi training": (hmm(3, 2), {"hard": True}),
    "unmixing": (ica(3), {"accelerate": True, "max_iter": 8}),
    "unmixing in a subspace": (ica(3, 2), {}),
    "mixtures for sources": (ica(3, 1, noise="diag"), {}),
}


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.sweep
def test_each_kind_of_solver(name):
    (template, options), data = TEMPLATES[name], drawn([90, 20, 30])
    graph, options = started(template, data), STEPS | options
    fit, whole = gm.fit(graph, gm.Blocks(data, rows=32), **options), gm.fit(graph, data, **options)
    assert_same_fit(fit, whole, 1e-7)
    assert (fit.method, fit.n_parameters) == (whole.method, whole.n_parameters)


@pytest.mark.parametrize("template", [mog(3, 2), hmm(3, 2), lds(3, 1)], ids=["mog", "hmm", "lds"])
def test_with_no_start_small_data_give_the_same_search(template):
    data, options = drawn([150, 50], gaps=0.05), {"restarts": 3, "max_iter": 2}
    assert_same_fit(gm.fit(template, gm.Blocks(data, rows=64), **options), gm.fit(template, data, **options), 1e-6)


@pytest.mark.parametrize("lagged", [False, True])
def test_poisson_and_softmax_weights_take_the_same_newton_steps(lagged):
    graph, data = counts_and_choices(lagged)
    graph = started(graph, data)
    assert_same_fit(gm.fit(graph, gm.Blocks([data], rows=70), **STEPS), gm.fit(graph, data, **STEPS), 1e-7)


@pytest.mark.parametrize("method", ["structured", "gibbs", "loopy"])
def test_iterative_methods_climb_as_high_as_in_memory(method):
    data = drawn([60] * 4)
    graph, options = started(factorial_hmm(3, 2, 2), data), {"method": method, "max_iter": 3, "accelerate": False}
    options |= {} if method == "gibbs" else {"groups": [["s0"], ["s1"]]}
    fit, whole = gm.fit(graph, gm.Blocks(data, rows=120), **options), gm.fit(graph, data, **options)
    start, ours, theirs = (gm.log_likelihood(own, data) for own in (graph, fit.graph, whole.graph))
    assert (fit.method, fit.exact) == (method, False)
    assert ours - start > 0.8 * (theirs - start) > 0


def test_sigma_points_take_whole_sequences():
    graph = gm.Graph()
    x, y = graph.nonlinear("x", 1, "tanh"), graph.gaussian("y", 3, noise="diag", observed=True)
    graph.edge(x.lag(1), x)
    graph.edge(x, y)
    data = drawn([40, 40])
    graph = started(graph, data)
    ours = gm.log_likelihood(graph, gm.Blocks(data, rows=16), method="auto")
    assert_close(ours, gm.log_likelihood(graph, data, method="auto"), 1e-5)
    fit = gm.fit(graph, gm.Blocks(data, rows=16), **STEPS | {"max_iter": 1})
    assert fit.method == "sigma_points" and fit.history[1] > fit.history[0]


def test_a_sequence_that_cannot_be_cut_or_held_is_refused():
    data = drawn([3000])
    with pytest.raises(gm.TooLargeError, match="the longest has 3,000 rows"):
        gm.fit(hmm(3, 2), gm.Blocks(data, rows=100), hard=True, method="exact", memory_limit=1e5)
    assert gm.fit(hmm(3, 2), gm.Blocks(data, rows=500), max_iter=0, method="exact", memory_limit=1e5).exact


@pytest.mark.parametrize("template", [mog(3, 2), hmm(3, 2), ica(3)], ids=["mog", "hmm", "ica"])
def test_weights(template):
    data, by_sequence = drawn([70, 20, 30, 45]), np.array([2.0, 0.0, 0.5, 0.0])
    graph = started(template, data)
    whole = gm.fit(graph, data, weights=by_sequence, **STEPS)
    for weights in (by_sequence, np.repeat(by_sequence, [70, 20, 30, 45])):
        assert_same_fit(gm.fit(graph, gm.Blocks(data, rows=8), weights=weights, **STEPS), whole)


@pytest.mark.parametrize("template", [hmm(1, 2), ica(2)], ids=["hmm", "ica"])
def test_standard_errors_read_the_blocks_again(template):
    data = [own[:, : template["y"].dim].copy() for own in drawn([200])]
    whole = gm.fit(gm.fit(template, data, restarts=1).graph, data, max_iter=0)
    fit, changed = (gm.fit(whole.graph, gm.Blocks(data, rows=120), max_iter=0) for _ in range(2))
    assert_close(fit.bic, whole.bic)
    for key, errors in whole.standard_errors().items():
        np.testing.assert_allclose(fit.standard_errors()[key], errors, rtol=1e-4)
    data[0] += 1.0
    with pytest.raises(gm.DataError, match="changed since the fit"):
        changed.standard_errors()


def test_callback_checkpoint_and_report(tmp_path):
    data, seen, path = drawn([200]), [], tmp_path / "run.json"
    blocks = gm.Blocks(data, rows=64)
    first = gm.fit(started(hmm(3, 2), data), blocks, checkpoint=path, callback=seen.append, **STEPS)
    assert [step.log_likelihood for step in seen] == list(first.history[1:])
    assert_close(gm.fit(hmm(3, 2), blocks, checkpoint=path, **STEPS).history[0], first.log_likelihood)
    assert "Log-likelihood" in first.report(tmp_path / "report.html").read_text("utf-8")


def test_starts_come_from_a_sample_that_spans_the_data():
    """Each state has its own third of the rows, and one column has values in only a few of them."""
    random, means = np.random.default_rng(2), np.array([-6.0, 0.0, 6.0])
    y = random.normal(size=(60_000, 2)) + np.repeat(means, 20_000)[:, None]
    y[:, 1] = np.where(np.arange(60_000) % 20_000 // 2 == 7001, y[:, 1], np.nan)
    for template in (mog(2, 3, noise="spherical"), hmm(2, 3, noise="spherical")):
        fit = gm.fit(template, gm.Blocks([y]), restarts=1, max_iter=3, tol=0)
        assert np.abs(fit.graph.params["y.bias"][:, 0] - means).max() < 0.05
        assert fit.n_rows == 60_000 and not any("has no data" in note for note in fit.warnings)


@pytest.mark.parametrize("option", [{"blocks": 2}, {"given": "y"}])
def test_what_needs_every_row_at_once_is_refused(option):
    with pytest.raises(gm.Error, match=f"With {next(iter(option))}=, all the rows"):
        gm.fit(mog(3, 2), gm.Blocks(drawn([20, 20])), **option)
