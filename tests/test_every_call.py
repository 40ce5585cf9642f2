"""Random graphs with every kind of node, against every public call: each gives an answer with no NaN, or a gm.Error.

GMENGINE_SWEEP=20 tries twenty times as many graphs.
"""

import os
import pickle
import re
import tempfile
from collections import Counter
from functools import partial
from itertools import cycle, islice, product
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest
from any_graph import bend, first_values, problem
from oracle.model import length

import gmengine as gm

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning", "ignore::gmengine.ConvergenceWarning")

METHODS = ["auto", "exact", "structured", "mean_field", "gibbs", "loopy", "collapse", "quadrature", "particles"]
WIDTH = int(os.environ.get("GMENGINE_SWEEP", 1))
POOL = 150 * WIDTH  # graphs, of which each call takes its own run
BRIEF = gm.Tuning(max_sweeps=4, starts=1, chains=2, draws=10, burn_in=1, particles=200)


def assert_no_nan(*values):
    for value in values:
        assert value is None or not np.isnan(np.asarray(value, dtype=float)).any()


def rows_in(case):
    return sum(map(length, case.data))


def is_hidden(node):
    return not node.observed and node.kind != "input"


def read(posterior, graph, rows):
    assert_no_nan(posterior.log_likelihood, posterior.cost, posterior.row_log_likelihood, posterior.history)
    for name, node in graph.nodes.items():
        own = posterior[name]
        if node.discrete:
            assert_no_nan(own.entropy)
            assert own.probs.shape == (rows, len(own.states)) and own.probs.min() >= 0
            np.testing.assert_allclose(own.probs.sum(1), 1, atol=1e-8)
        else:
            assert_no_nan(own.mean, own.std, own.cov)
            assert own.mean.shape == (rows, node.dim)
            np.testing.assert_allclose(own.std**2, np.diagonal(own.cov, axis1=1, axis2=2), rtol=1e-6, atol=1e-8)
    assert_no_nan(posterior.to_frame(), *posterior.mc_error.values())
    assert posterior.method in repr(posterior) and posterior._repr_html_()


def infer(case, method, mode):
    read(gm.infer(case.graph, case.data, mode=mode, method=method, tuning=BRIEF), case.graph, rows_in(case))


def joint(case, method):
    names = [name for name, node in case.graph.nodes.items() if node.discrete]
    posterior = gm.infer(case.graph, case.data, method=method, tuning=BRIEF)
    table = posterior.joint(names)
    np.testing.assert_allclose(table.reshape(*table.shape[:2], -1).sum(2), posterior[names[0]].probs, atol=1e-6)


def log_likelihood(case, method):
    assert np.isfinite(gm.log_likelihood(case.graph, case.data, method=method, tuning=BRIEF))


def decode(case, method):
    decoded = gm.decode(case.graph, case.data, method=method, tuning=BRIEF)
    assert_no_nan(*decoded.values())
    assert all(len(values) == rows_in(case) for values in decoded.values())


def forecast(case, method):
    ahead = gm.forecast(case.graph, case.data, 3, inputs=case.inputs(3) or None, method=method, tuning=BRIEF)
    read(ahead, case.graph, 3 * len(case.data))


def sample_posterior(case, method):
    draws = gm.sample_posterior(case.graph, case.data, 2, method=method, tuning=BRIEF)
    assert_no_nan(*draws.values())
    assert all(values.shape[:2] == (2, rows_in(case)) for values in draws.values())


def stream(case, method, lag=0):
    running, sequence = gm.Filter(case.graph, lag=lag, method=method, tuning=BRIEF), case.data[0]
    for row in range(min(4, length(sequence))):
        read(running.update({name: own[row] for name, own in sequence.items()}), case.graph, min(row, lag) + 1)
    assert_no_nan(running.log_likelihood, running.cost)


def explain(case, method):
    for data in (None, case.data):
        lesson = gm.explain(case.graph, data, method=method)
        assert all([lesson.text, lesson.markdown, lesson.latex, lesson.html])


def fitted(case, graph=None, data=None, **options):
    options = {"max_iter": 2, "restarts": 1, "tuning": BRIEF} | options
    result = gm.fit(graph or case.graph, data or case.data, **options)
    assert_no_nan(result.log_likelihood, result.cost, result.history)
    assert result.graph.params.keys() == case.graph.params.keys()
    assert all(np.isfinite(value).all() for value in result.graph.params.values())
    return result


def fit(case, method):
    fitted(case, method=method)


def exact_calls_agree(case):
    graph, data = case.graph, case.data[0]
    total, running = gm.log_likelihood(graph, data), gm.Filter(graph, method="exact")
    smoothed, filtered = (gm.infer(graph, data, mode=mode, method="exact") for mode in ("smooth", "filter"))
    for row in range(length(data)):
        last = running.update({name: own[row] for name, own in data.items()})
    totals = [own.log_likelihood for own in (smoothed, filtered, running)] + [smoothed.row_log_likelihood.sum()]
    assert totals == pytest.approx([total] * 4, rel=1e-7, abs=1e-7)
    for other in (filtered, last):
        np.testing.assert_allclose(other.to_frame().iloc[-1], smoothed.to_frame().iloc[-1], rtol=1e-5, atol=1e-5)


def exact_fit_agrees(case):
    result = fitted(case, method="exact")
    assert result.log_likelihood == pytest.approx(gm.log_likelihood(result.graph, case.data), rel=1e-5, abs=1e-5)
    assert np.diff(result.history).min(initial=0) >= -1e-7 * abs(result.history).max()


def summary(case):
    result = fitted(case)
    assert str(result.summary()) and result._repr_html_() and result.n_parameters >= 0
    assert_no_nan(result.aic, result.bic)


def standard_errors(case):
    """NaN is the answer for an entry that is unidentified or on a boundary, and for no other."""
    result = fitted(case, max_iter=8)
    assert result.standard_errors().keys() == result.graph.params.keys()
    for key, errors in result.standard_errors().items():
        assert errors.shape == result.graph.params[key].shape
        excused = result.unidentified.get(key, False) | result.on_boundary.get(key, False)
        assert ((errors >= 0) | excused).all(), key


def fit_given(case):
    fitted(case, given=next(iter(case.data[0]))).summary()


def online(case):
    learner = gm.OnlineFit(case.graph, batch=10)
    for sequence in case.data:
        learner.update(sequence, new_sequence=True)
    assert_no_nan(learner.flush().log_likelihood, *learner.graph.params.values())


def sample(case):
    drawn = gm.sample(case.graph, [5, 5], inputs=case.inputs(5) or None, initial=first_values(case.graph))
    assert_no_nan(gm.to_frame(case.graph, drawn).select_dtypes("number"), *drawn[1].values())


def save_and_load(case):
    with tempfile.TemporaryDirectory() as folder:
        for graph in (case.graph, case.unstarted):
            gm.save(graph, Path(folder, "graph.json"))
            loaded = gm.load(Path(folder, "graph.json"), functions={"arcsinh": np.arcsinh, "bend": bend})
            for copy in (loaded, pickle.loads(pickle.dumps(graph))):
                np.testing.assert_equal(dict(copy.params), dict(graph.params))
                assert not gm.difference(graph, copy)


def views(case):
    assert gm.draw(case.graph).svg and gm.draw(case.unstarted).dot
    assert set(gm.to_networkx(case.graph)) == set(case.graph) and gm.to_networkx(case.graph, 3)


def anomaly_scores(case):
    scores = gm.anomaly_scores(case.graph, case.data, draws=3)
    scored = ~np.isnan(scores.log_likelihood)
    assert scored.any() or rows_in(case) <= 2  # which an autoregression may take as given
    assert (scores.tail_probability[scored] <= 1).all() and (scores.score[scored] >= 0).all()


def residuals(case):
    found = gm.residuals(case.graph, case.data)
    assert all(len(scores) == rows_in(case) and not np.isinf(scores).any() for scores in found.values())


def backtest(case):
    assert_no_nan(gm.backtest(case.graph, case.data, 2, start=max(map(length, case.data)) - 2).scores["forecasts"])


def compare(case):
    table = gm.compare([case.graph, case.unstarted], case.data, max_iter=1, restarts=1, tuning=BRIEF).to_frame()
    assert len(table) == 2


def classifier(case):
    labels = gm.Classifier(case.graph, per_sequence=True, max_iter=1, restarts=1, tuning=BRIEF)
    labels.fit(case.data * 2, ["a"] * len(case.data) + ["b"] * len(case.data))
    np.testing.assert_allclose(labels.probabilities(case.data), 0.5, atol=1e-6)


def rotate(case):
    data = [{name: own[name] for name in own if not is_hidden(case.graph[name])} for own in case.data]
    before, after = (gm.log_likelihood(graph, data) for graph in (case.graph, gm.rotate(case.graph)))
    assert after == pytest.approx(before)


def autoencoder(case):
    assert_no_nan(gm.autoencoder(case.graph).reconstruct(case.data))


def spectral(case):
    assert_no_nan(gm.spectral.operators(case.graph).log_likelihood(case.data))


def some_discrete(case):
    return "discrete" in case.features


def all_discrete(case):
    return all(node.discrete for node in case.graph.nodes.values())


def some_factors(case):
    return any(
        is_hidden(case.graph[key.split("->")[0]])
        for key in case.graph.params
        if key[0] == "g" and "->" in key and "[" not in key and "," not in key
    )


def two_layers(case):
    gaussian = all(
        node.kind == "gaussian" or (node.discrete and not node.observed) for node in case.graph.nodes.values()
    )
    return gaussian and not case.features & {"lag", "per sequence"}


def several_seen(case):
    return sum(node.observed and node.kind != "input" for node in case.graph.nodes.values()) > 1


# The call, the number of graphs, and the least share of them that it must answer. Methods are taken in turn.
BY_METHOD = {
    "smooth": (partial(infer, mode="smooth"), 70, 0.7),
    "filter": (partial(infer, mode="filter"), 49, 0.45),
    "joint": (joint, 28, 0.25),
    "log_likelihood": (log_likelihood, 49, 0.5),
    "decode": (decode, 49, 0.7),
    "forecast": (forecast, 49, 0.65),
    "sample_posterior": (sample_posterior, 49, 0.2),
    "Filter": (stream, 49, 0.45),
    "explain": (explain, 36, 0.7),
    "fit": (fit, 49, 0.65),
}
OTHERS = {
    "Filter with a lag": (partial(stream, method="auto", lag=2), 10, 0.8),
    "exact calls agree": (exact_calls_agree, 12, 0.4),
    "an exact fit agrees": (exact_fit_agrees, 12, 0.5),
    "fit with no start": (lambda case: fitted(case, case.unstarted, restarts=2), 8, 0.75),
    "fit, hard": (partial(fitted, hard=True), 8, 0.75),
    "fit, incremental": (partial(fitted, blocks=2), 8, 0.4),
    "fit, weighted": (lambda case: fitted(case, weights=np.full(rows_in(case), 2.0)), 8, 0.6),
    "fit, in blocks": (lambda case: fitted(case, data=gm.Blocks(case.data, rows=7)), 8, 0.75),
    "fit, given": (fit_given, 8, 0.3),
    "summary": (summary, 8, 0.75),
    "standard_errors": (standard_errors, 10, 0.5),
    "OnlineFit": (online, 10, 0.6),
    "sample": (sample, 30, 1),
    "save and load": (save_and_load, 8, 1),
    "views": (views, 20, 1),
    "anomaly_scores": (anomaly_scores, 10, 0.6),
    "predict": (partial(infer, method="exact", mode="predict"), 12, 0.3),
    "residuals": (residuals, 6, 0.5),
    "backtest": (backtest, 6, 0.5),
    "compare": (compare, 3, 0.6),
    "Classifier": (classifier, 5, 0.6),
    "rotate": (rotate, 12, 0.2),
    "autoencoder": (autoencoder, 12, 0.1),
    "spectral": (spectral, 2, 0.5),
}
SUITS = {"joint": some_discrete, "fit, given": several_seen, "rotate": some_factors}
SUITS |= {"autoencoder": two_layers, "spectral": all_discrete}
SELDOM = {  # the methods that seldom or never have such a result
    "filter": {"mean_field", "gibbs", "loopy"},  # only on independent rows
    "Filter": {"mean_field", "gibbs", "loopy"},
    "joint": {"structured", "mean_field", "gibbs", "loopy"},
    "log_likelihood": {"gibbs"},
    "sample_posterior": {"structured", "mean_field", "loopy", "collapse"},
}


def seeds_for(name, number):
    seeds = np.roll(range(POOL), crc32(name.encode()) % POOL).tolist()
    return list(islice((seed for seed in seeds if name not in SUITS or SUITS[name](problem(seed))), number * WIDTH))


def is_answered(call, seed, rich=False, **options):
    try:
        call(problem(seed, rich), **options)
    except gm.Error:
        return False
    except Exception as error:
        error.add_note(f"On any_graph.problem({seed}, {rich}), with {options}")
        raise
    return True


@pytest.mark.parametrize("name", BY_METHOD)
@pytest.mark.sweep
def test_a_call_answers_or_refuses_under_every_method(name):
    call, number, least = BY_METHOD[name]
    tries = zip(seeds_for(name, number), cycle(METHODS))
    answers = Counter(method for seed, method in tries if is_answered(call, seed, method=method))
    assert answers.total() >= least * number * WIDTH
    assert answers.keys() >= set(METHODS) - SELDOM.get(name, set())


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.sweep
def test_a_call_answers_or_refuses(name):
    call, number, least = OTHERS[name]
    answers = sum(is_answered(call, seed) for seed in seeds_for(name, number))
    assert answers >= least * number * WIDTH


@pytest.mark.parametrize("rich", [False, True])
@pytest.mark.parametrize("first", range(0, 30 * WIDTH, 5))
@pytest.mark.sweep
def test_auto_gives_a_posterior_and_draws_unless_a_flat_prior_leaves_none(first, rich):
    for seed, call in product(range(first, first + 5), (partial(infer, mode="smooth"), sample_posterior)):
        try:
            call(problem(seed, rich), "auto")
        except gm.Error as error:
            has_flat_prior = {"diffuse", "autoregression"} & problem(seed, rich).features  # on gaps in its first rows
            assert has_flat_prior and re.search("diffuse|flat", str(error)), seed


@pytest.mark.slow
@pytest.mark.parametrize("name", [*BY_METHOD, *OTHERS])
def test_a_call_answers_or_refuses_with_functions_and_random_effects(name):
    call = partial(BY_METHOD[name][0], method="auto") if name in BY_METHOD else OTHERS[name][0]
    seeds = (seed for seed in range(POOL) if name not in SUITS or SUITS[name](problem(seed, True)))
    assert sum(is_answered(call, seed, rich=True) for seed in islice(seeds, 12 * WIDTH)) or name in SUITS


def test_the_graphs_have_every_feature():
    kinds = {"discrete", "softmax", "gaussian", "poisson", "nonlinear", "input"}
    shapes = {"lag", "switch", "per sequence", "gaps", "stationary", "diffuse", "autoregression"}
    values = {"zero noise", "zero in a table", "fixed", "learnt", "tie", "prior", "by row"}
    counts = Counter(feature for seed in range(POOL) for feature in problem(seed).features)
    assert {feature for feature, graphs in counts.items() if graphs >= 3} == kinds | shapes | values


# Faults that wider sweeps found


def test_gibbs_follows_a_stream_of_independent_rows():
    graph = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [[0], [2]], "y.noise": [[[1]]] * 2})
    running = gm.Filter(graph, method="gibbs", tuning=BRIEF)
    for y in (0.5, 3.0):
        assert running.update([y])["s"].probs[0, 1] == pytest.approx(1 / (1 + np.exp(2 - 2 * y)))


def test_compare_and_classifier_take_a_tuning():
    y, options = np.r_[np.arange(10), 50 + np.arange(10)], {"tuning": BRIEF, "restarts": 1}
    assert gm.compare(lambda states: gm.templates.mog(1, states), y, sizes=[1, 2], folds=0, **options).best_name == 2
    assert list(gm.Classifier(gm.templates.mog(1, 1), **options).fit(y, y > 20).predict([3, 55])) == [False, True]


def test_the_errors_of_a_nonlinear_root_have_the_shapes_of_its_values():
    graph = gm.Graph()
    graph.edge(graph.nonlinear("x", 2), graph.gaussian("y", noise=1, observed=True), [[1, 0.5]])
    result = gm.fit(graph, np.random.default_rng(0).normal(size=30))
    errors = result.standard_errors()
    assert {key: own.shape for key, own in errors.items()} == {k: own.shape for k, own in result.graph.params.items()}
    assert errors["y.bias"] > 0 and not errors["x.bias"].any()


def test_a_refusal_within_a_forecast_is_worded_once():
    graph = gm.Graph()
    graph.edge(graph.poisson("n", rate=2), graph.gaussian("y", bias=0, noise=1, observed=True), 1)
    with pytest.raises(gm.Error) as error:
        gm.forecast(graph, {"n": [1, 3, 2], "y": [0.0, 1, 2]}, 2, method="loopy")
    assert str(error.value).count("does not apply") == 1


def test_online_learning_where_the_parent_of_a_nonlinear_node_is_undetermined():
    assert is_answered(online, 88)


def by_row():
    graph = gm.Graph()
    graph.edge(
        graph.gaussian("x", bias=gm.Param(0), noise=graph.input("v"), observed=True),
        graph.gaussian("y", noise=0, observed=True),
        gm.Param(1),
    )
    return graph, {"v": [1, 2, 1, 3], "x": [0, 1, 2, 3], "y": [1, 0, 4, 2]}


def test_online_learning_refuses_a_parameter_that_varies_by_row():
    graph, data = by_row()
    with pytest.raises(gm.Error, match=r"varies by row, as 'x\.noise'"):
        gm.OnlineFit(graph, batch=2).update(data)


def test_a_fit_with_a_cost_counts_beside_a_parameter_that_varies_by_row():
    assert gm.fit(*by_row()).n_parameters == 2


@pytest.mark.parametrize("method", ["loopy", "mean_field"])
def test_precision_lost_within_a_group_is_no_raw_error(method):
    is_answered(fit, 1081, method=method)  # any other exception passes through
