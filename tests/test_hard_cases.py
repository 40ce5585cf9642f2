"""Ordinary situations that break other engines, each with an independent right answer."""

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM
from oracle import brute_force
from oracle.compare import assert_close, assert_marginals, assert_names, assert_never_falls
from oracle.declare import declare
from oracle.model import Model
from oracle.simulate import hide, simulate
from oracle.values import fill
from scipy.stats import multivariate_normal, norm
from statsmodels.tsa.statespace.sarimax import SARIMAX

import gmengine as gm

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")

TIGHT = {"tol": 1e-12, "max_iter": 3000}
TEMPLATES = {
    "fa": lambda dim: gm.templates.fa(dim, 1),
    "spca": lambda dim: gm.templates.spca(dim, 1),
    "mog": lambda dim: gm.templates.mog(dim, 2),
    "hmm": lambda dim: gm.templates.hmm(dim, 2),
    "lds": lambda dim: gm.templates.lds(dim, 1),
    "mixture_of_fa": lambda dim: gm.templates.mixture_of_fa(dim, 1, 2),
    "factorial_hmm": lambda dim: gm.templates.factorial_hmm(dim, 2, 2),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def two_regimes(rng, rows=120):
    """Three columns that suit every template: two persistent, well separated levels along one direction."""
    level = np.arange(rows) // 15 % 2 * 4.0 + rng.normal(0, 0.6, rows)
    return np.outer(level, [1.0, -0.8, 0.6]) + rng.normal(0, 0.7, (rows, 3))


def with_a_maximum(template, dim):
    """A graph whose best fit is attained, so that two converged fits can be compared closely.

    The `lds` template's is not: scaling its state up shrinks the fixed initial variance, for a small gain without end.
    """
    if template != "lds":
        return TEMPLATES[template](dim)
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=1)
    graph.edge(x.lag(1), x)
    graph.edge(x, graph.gaussian("y", dim, noise="diag", observed=True))
    return graph


def best_gaussian(y):
    return multivariate_normal(y.mean(axis=0), np.cov(y.T, bias=True)).logpdf(y).sum()


def random_chain(kind, rng, dim=2):
    model = Model()
    model.add("h", kind, 2, ["h[t-1]"])
    model.add("y", "gaussian", dim, ["h"], observed=True)
    return fill(model, rng)


def assert_exact(model, data, tolerance=1e-8):
    graph = declare(model)
    for mode, answer in (("smooth", brute_force.smoothed), ("filter", brute_force.filtered)):
        posterior, expected = gm.infer(graph, data, mode=mode), answer(model, data)
        assert_close(posterior.log_likelihood, expected.log_likelihood, tolerance, "log_likelihood")
        assert_marginals(posterior, expected, tolerance=tolerance)


def assert_finite(fit, data):
    assert np.isfinite(fit.history).all()
    assert all(np.isfinite(value).all() for value in fit.graph.params.values())
    assert_close(gm.log_likelihood(fit.graph, data), fit.log_likelihood, 1e-6)


# States with few data, or none


def test_a_state_seen_only_in_the_last_row_keeps_a_distribution(rng):
    y = np.append(rng.normal(size=40), 500.0)
    start = {"s.table": [[0.9, 0.1], [0.3, 0.7]], "s.initial": [0.5, 0.5], "y.bias": [[0], [499]], "y.noise": [[1]]}
    params = gm.fit(gm.templates.hmm(1, 2, tied=True).with_params(start), y, **TIGHT).graph.params
    assert_close(params["s.table"][0], [39 / 40, 1 / 40])
    assert_close(params["s.table"][1].sum(), 1)
    assert params["s.table"].min() >= 0
    assert_close(params["y.bias"][:, 0], [y[:-1].mean(), 500])


@pytest.mark.parametrize("template", ["mog", "hmm"])
def test_a_state_with_no_data_is_reported_and_the_rest_is_fitted(rng, template):
    y = rng.normal(size=(50, 2))
    start = {"s.table": [0.5, 0.5], "y.bias": [[0, 0], [1e3, 1e3]], "y.noise": [np.eye(2)] * 2}
    if template == "hmm":
        start |= {"s.table": np.full((2, 2), 0.5), "s.initial": [0.5, 0.5]}
    with pytest.warns(gm.FitWarning):
        fit = gm.fit(TEMPLATES[template](2).with_params(start), y, **TIGHT)
    assert_finite(fit, y)
    assert_close(fit.log_likelihood, best_gaussian(y))
    assert_names(" ".join(fit.warnings), "s", 1)


# Degenerate data


@pytest.mark.parametrize("template", TEMPLATES)
@pytest.mark.parametrize("flaw", ["a long run", "duplicated rows", "a constant column", "all alike"])
@pytest.mark.sweep
def test_repeated_values_give_a_finite_fit(rng, template, flaw):
    y = two_regimes(rng, 60)
    if flaw == "a long run":
        y[20:50] = y[20]
    elif flaw == "duplicated rows":
        y = np.tile(y[[0, 1, 20]], (20, 1))
    else:
        y[:, [1] if flaw == "a constant column" else [0, 1, 2]] = 7.0
    fit = gm.fit(TEMPLATES[template](3), y, max_iter=15, restarts=1)
    assert_finite(fit, y)
    if flaw == "all alike" or (flaw == "a constant column" and template != "spca"):
        assert any("floor" in warning and "y" in warning for warning in fit.warnings), fit.warnings


def test_a_constant_column_leaves_the_others_alone(rng):
    y = two_regimes(rng)
    graph = gm.Graph()
    graph.gaussian("y", 4, observed=True)
    params = gm.fit(graph, np.column_stack([y, np.full(len(y), 7.0)])).graph.params
    assert_close(params["y.bias"], [*y.mean(axis=0), 7])
    assert_close(params["y.noise"][:3, :3], np.cov(y.T, bias=True))


@pytest.mark.parametrize("template", TEMPLATES)
def test_fewer_rows_than_columns(rng, template):
    y = rng.normal(size=(5, 12))
    try:
        fit = gm.fit(TEMPLATES[template](12), y, max_iter=15, restarts=1)
    except gm.Error as error:
        assert "rows" in str(error)
    else:
        assert_finite(fit, y)


# Units


@pytest.mark.parametrize("template", ["fa", "spca", "mog", "hmm", "lds"])
def test_a_change_of_units_gives_the_same_model(rng, template):
    y, graph = np.round(two_regimes(rng) * 1024) / 1024, with_a_maximum(template, 3)  # exact in float32 and near 1e9

    def row_scores(values):
        return gm.infer(gm.fit(graph, values, tol=1e-11, max_iter=3000).graph, values).row_log_likelihood

    expected = row_scores(y)
    for scales in ([1e6] * 3, [1e-6] * 3) if template == "spca" else ([1e6, 1, 1], [1, 1e-6, 1e6]):
        assert_close(row_scores(y * scales) + np.log(scales).sum(), expected, 1e-3, f"scaled by {scales}")
    assert_close(row_scores(y + 1e9), expected, 1e-3, "near 1e9")
    assert_close(row_scores(y.astype(np.float32)), expected, 1e-10, "float32")
    assert_close(row_scores((y * 1024).astype(np.int16)) + 3 * np.log(1024), expected, 1e-3, "int16")


@pytest.mark.parametrize("kind", ["discrete", "gaussian"])
def test_inference_near_1e9_loses_only_what_the_data_have_lost(rng, kind):
    model = random_chain(kind, rng).with_params({"y.bias": [0, 0]})
    y = np.round(rng.normal(size=(7, 2)) * 1024) / 1024
    y[3, 0] = np.nan
    posterior = gm.infer(declare(model.with_params({"y.bias": [1e9, -1e9]})), y + np.array([1e9, -1e9]))
    answer = brute_force.smoothed(model, [{"y": y}])
    assert_close(posterior.log_likelihood, answer.log_likelihood, 1e-6)
    assert_close(posterior["y"].cov, answer.cov["y"], 1e-5)


def test_a_hidden_level_near_1e9(rng):
    def local_level(origin):
        model = Model()
        model.add("x", "gaussian", 1, ["x[t-1]"])
        model.add("y", "gaussian", 1, ["x"], observed=True)
        values = {"x.bias": [0], "y.bias": [0], "x.noise": 0.5, "y.noise": 1, "x[t-1]->x": [[1]], "x->y": [[1]]}
        return model.with_params(values | {"x.initial_mean": [origin], "x.initial_cov": 2})

    y = np.round(rng.normal(size=(30, 1)) * 1024) / 1024
    posterior, answer = gm.infer(declare(local_level(1e9)), y + 1e9), brute_force.smoothed(local_level(0), [{"y": y}])
    assert_close(posterior.log_likelihood, answer.log_likelihood, 1e-6)
    assert_close(posterior["x"].mean - 1e9, answer.mean["x"], 1e-5)
    assert_close(posterior["x"].cov, answer.cov["x"])


@pytest.mark.parametrize("template", ["fa", "mog", "lds"])
def test_a_huge_value_is_fitted_unless_its_square_overflows(rng, template):
    y = two_regimes(rng, 30)
    y[7] = 1e149
    fit = gm.fit(TEMPLATES[template](3), y, max_iter=10)
    assert np.isfinite(fit.history).all() and all(np.isfinite(value).all() for value in fit.graph.params.values())
    assert_close(gm.log_likelihood(fit.graph, y), fit.log_likelihood, 1e-6)
    y[7] = 1e200
    with pytest.raises(gm.DataError, match=r"1e\+200 in row 7"):
        gm.fit(TEMPLATES[template](3), y, max_iter=10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # overflow is the point
@pytest.mark.parametrize(("kind", "cause"), [("discrete", "probability zero"), ("gaussian", "overflows")])
def test_a_likelihood_that_overflows_is_not_convergence(kind, cause):
    graph = gm.Graph()
    h = graph.discrete("h", 2) if kind == "discrete" else graph.gaussian("h", bias=0, noise=1)
    graph.edge(h.lag(1), h, None if kind == "discrete" else 0.5)
    graph.edge(h, graph.gaussian("y", noise=1e-200, observed=True), np.full((1, h.dim), 1e-150))
    with pytest.raises(gm.DataError, match=cause):
        gm.fit(graph, [1e140, -1e140, 0, 3])


# Zeros in tables

LEFT_TO_RIGHT = np.array([[0.6, 0.4, 0.0], [0.0, 0.7, 0.3], [0.0, 0.0, 1.0]])


def left_to_right():
    model = Model()
    model.add("s", "discrete", 3, ["s[t-1]"])
    model.add("y", "gaussian", 1, switches=["s"], observed=True)
    values = {"s.table": LEFT_TO_RIGHT, "s.initial": [1, 0, 0], "y.bias": [[0], [300], [600]], "y.noise": [[1]] * 3}
    return model.with_params(values)


@pytest.mark.parametrize(
    "y", [[600, 600, 0, 0, 300, 600], [0, 300, 600, 0, 0, 0], [0, 300, 600, 0, 150.001, 300], [-900, 2000, 450, 450]]
)
def test_evidence_far_out_against_a_left_to_right_table(y):
    """A state that the rows so far make less likely than 1e-308 can be the only one that explains the rest."""
    model, data = left_to_right(), [{"y": np.array(y, dtype=float)[:, None]}]
    assert_exact(model, data)
    path = {"s": np.asarray(gm.decode(declare(model), data)["s"], dtype=float)}
    best = brute_force.best_log_probability(model, data, ["s"])
    assert_close(brute_force.log_likelihood(model, [data[0] | path]), best, 1e-12)


def test_a_long_left_to_right_sequence_has_the_log_domain_answer(rng):
    y = np.repeat([0.0, 300, 0, 600, 300, 600], [200, 20, 150, 30, 200, 100])[:, None] + rng.normal(size=(700, 1))
    peer = GaussianHMM(3, implementation="log")
    peer.startprob_, peer.transmat_ = np.array([1.0, 0, 0]), LEFT_TO_RIGHT
    peer.means_, peer.covars_ = np.array([[0.0], [300], [600]]), np.ones((3, 1))
    posterior = gm.infer(declare(left_to_right()), y)
    assert_close(posterior.log_likelihood, peer.score(y), 1e-12)
    assert_close(posterior["s"].probs, peer.predict_proba(y))


@pytest.mark.parametrize("accelerate", [False, True])
def test_zeros_stay_zero_through_em(rng, accelerate):
    model = left_to_right().with_params({"y.bias": [[0], [1], [2]]})
    model.learnt = dict.fromkeys(model.params)
    data = hide(model, simulate(model, [12] * 10, rng), rng)
    fit = gm.fit(declare(model), data, accelerate=accelerate, max_iter=30)
    assert np.array_equal(fit.graph.params["s.table"] == 0, LEFT_TO_RIGHT == 0)
    assert np.array_equal(fit.graph.params["s.initial"], [1, 0, 0])
    assert_never_falls(fit.history)


# Gaps and boundaries


@pytest.mark.parametrize("kind", ["discrete", "gaussian"])
@pytest.mark.parametrize(
    "gap",
    [np.s_[[1, 3, 4], [0, 2, 1]], np.s_[2:4], np.s_[:, 1], np.s_[:2], np.s_[-2:], np.s_[:]],
    ids=["entries", "rows", "a column", "first rows", "last rows", "everything"],
)
def test_gaps_are_marginalised(rng, kind, gap):
    model, y = random_chain(kind, rng, dim=3), rng.normal(size=(6, 3))
    y[gap] = np.nan
    assert_exact(model.with_params({"y.noise": [[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]]}), [{"y": y}])


def test_a_fit_with_gaps_is_the_maximum_likelihood_one(rng):
    """With gaps in one column alone, p(a) p(b | a) is fitted factor by factor. Filling in first shrinks the noise."""
    a = rng.normal(size=80)
    b = np.where(a < 0.3, 1 + 2 * a + rng.normal(size=80), np.nan)
    seen = ~np.isnan(b)
    slope, intercept = np.polyfit(a[seen], b[seen], 1)
    residual = np.var(b[seen] - slope * a[seen])
    graph = gm.Graph()
    graph.gaussian("y", 2, observed=True)
    params = gm.fit(graph, np.column_stack([a, b]), tol=1e-14, max_iter=3000).graph.params
    assert_close(params["y.bias"], [a.mean(), intercept + slope * a.mean()], 1e-5)
    assert_close(params["y.noise"], a.var() * np.outer([1, slope], [1, slope]) + np.diag([0, residual]), 1e-5)


@pytest.mark.parametrize("template", ["fa", "mog", "hmm", "lds"])
def test_a_wholly_missing_column_adds_nothing_to_a_fit(rng, template):
    y = two_regimes(rng)
    wider = np.column_stack([y, np.full(len(y), np.nan)])
    fit = gm.fit(with_a_maximum(template, 4), wider, tol=1e-10, max_iter=3000)
    assert_finite(fit, wider)
    expected = gm.fit(with_a_maximum(template, 3), y, **TIGHT).log_likelihood
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_a_switching_autoregression_with_a_gap_is_never_passed_off_as_exact(rng):
    model = Model()
    model.add("s", "discrete", 2, ["s[t-1]"])
    model.add("y", "gaussian", 1, ["y[t-1]"], ["s"], observed=True, start="omitted")
    y = rng.normal(size=(8, 1))
    assert_exact(fill(model, rng), [{"y": y}])
    y[4] = np.nan
    with pytest.raises(gm.TooLargeError) as error:
        gm.infer(declare(model), y, method="exact")
    assert_names(error.value, "y", "collapse")
    posterior, answer = gm.infer(declare(model), y), brute_force.smoothed(model, [{"y": y}])
    assert (posterior.exact, posterior.method) == (False, "collapse")
    assert_names(posterior.reason, "y")
    assert_marginals(posterior, answer, tolerance=0.02)


@pytest.mark.parametrize("kind", ["discrete", "gaussian"])
def test_nothing_leaks_between_sequences(rng, kind):
    model = random_chain(kind, rng)
    graph, parts = declare(model), [rng.normal(size=(rows, 2)) for rows in (1, 6, 1, 1, 2, 5, 1)]
    assert_exact(model, [{"y": part} for part in parts])
    assert_close(gm.log_likelihood(graph, parts), sum(gm.log_likelihood(graph, part) for part in parts))


def test_transitions_are_not_counted_across_a_boundary():
    graph = gm.Graph()
    s = graph.discrete("s", 2, observed=True)
    graph.edge(s.lag(1), s)
    fit = gm.fit(graph, [{"s": path} for path in ([0, 0, 0], [1], [1, 1, 0], [1, 1])])
    assert_close(fit.graph.params["s.table"], [[1, 0], [1 / 3, 2 / 3]])
    assert_close(fit.graph.params["s.initial"], [1 / 4, 3 / 4])
    assert fit.n_rows == 9


def test_an_autoregression_is_least_squares_on_the_rows_after_its_first_complete_run(rng):
    y = np.cumsum(rng.normal(size=40))
    y[1] = np.nan
    graph = gm.Graph()
    node = graph.gaussian("y", observed=True)
    graph.edge(node.lag(1), node)
    graph.edge(node.lag(2), node)
    fit = gm.fit(graph, y, **TIGHT)
    coefficients, (squares,), *_ = np.linalg.lstsq(np.column_stack([np.ones(36), y[3:-1], y[2:-2]]), y[4:])
    assert_close([fit.graph.params[key].item() for key in ("y.bias", "y[t-1]->y", "y[t-2]->y")], coefficients)
    assert_close(fit.log_likelihood, -18 * (np.log(2 * np.pi * squares / 36) + 1))
    assert fit.n_rows == 36


# Symbols, labels and impossible evidence


def test_a_symbol_that_training_never_saw():
    graph = gm.Graph()
    s = graph.discrete("s", 2)
    graph.edge(s.lag(1), s)
    graph.edge(s, graph.discrete("word", ["red", "green", "violet"], observed=True))
    fitted = gm.fit(graph, {"word": ["red", "red", "green", "red", "green", "green"] * 5}, max_iter=20).graph
    new = {"word": ["red", "green", "red", "red", "green", "red", "red", "violet", "red"]}
    assert gm.log_likelihood(fitted, new) == -np.inf
    with pytest.raises(gm.DataError) as error:
        gm.infer(fitted, new)
    assert_names(error.value, 7, "violet")


@pytest.mark.parametrize("labels", [[2, 0, 1], [1, 2, 3], [True, False], ["None", "NA", "nan"], ["1", "0"]], ids=str)
@pytest.mark.parametrize("wrap", [list, np.array, pd.Series], ids=["list", "array", "series"])
def test_labels_are_matched_as_labels(labels, wrap):
    table = np.array([0.5, 0.3, 0.2] if len(labels) == 3 else [0.9, 0.1])
    graph = gm.Graph()
    y = graph.gaussian("y", bias=10.0 * np.arange(len(labels))[:, None], noise=1, observed=True)
    graph.switch(graph.discrete("d", labels, table=table), y)
    order = [0, 0, len(labels) - 1, 1, 0]
    data = {"d": wrap([labels[i] for i in order])}

    posterior = gm.infer(graph, data)
    assert list(posterior["d"].states) == labels
    assert_close(posterior["d"].probs, np.eye(len(labels))[order])
    assert_close(posterior.row_log_likelihood, np.log(table[order]))
    assert list(gm.decode(graph, {"y": 10.0 * np.array(order)})["d"]) == list(data["d"])
    assert set(gm.sample(graph, 200)["d"]) == set(labels)


def test_states_counted_from_one_are_refused_by_a_node_that_counts_from_zero():
    graph = gm.Graph()
    graph.discrete("die", 3, table=[0.5, 0.3, 0.2], observed=True)
    with pytest.raises(gm.DataError) as error:
        gm.log_likelihood(graph, {"die": [1, 2, 1, 1, 3]})
    assert_names(error.value, "die", 3, 4)


@pytest.mark.parametrize("labels", [["some", None], [1.0, np.nan], [1, True]], ids=str)
def test_labels_that_cannot_be_told_apart_or_from_a_gap_are_refused(labels):
    with pytest.raises(gm.GraphError) as error:
        gm.Graph().discrete("damage", labels)
    assert_names(error.value, "damage")


def feed_rows(graph, data):
    online = gm.Filter(graph)
    for state in data["s"]:
        online.update({"s": state})


@pytest.mark.parametrize(
    "query",
    [
        gm.infer,
        lambda graph, data: gm.infer(graph, data, mode="filter"),
        gm.decode,
        lambda graph, data: gm.forecast(graph, data, 2),
        gm.fit,
        feed_rows,
    ],
    ids=["smooth", "filter", "decode", "forecast", "fit", "Filter"],
)
def test_impossible_evidence_names_its_row(query):
    model = left_to_right()
    model.learnt = {"y.bias": None}
    data = {"s": [0, 0, 0, 1, 1, 1, np.nan, 0, 1, 2]}
    assert gm.log_likelihood(declare(model), data) == -np.inf
    with pytest.raises(gm.DataError) as error:
        query(declare(model), data)
    assert_names(error.value, 7)


def test_a_count_from_a_rate_of_zero_is_impossible():
    graph = gm.Graph()
    graph.switch(graph.discrete("s", 2, table=[0.25, 0.75]), graph.poisson("n", rate=[[0.0], [2.0]]))
    assert_close(gm.infer(graph, {"n": [0, 3]})["s"].probs[:, 0], [0.25 / (0.25 + 0.75 * np.exp(-2)), 0])
    assert gm.log_likelihood(graph, {"n": [3], "s": [0]}) == -np.inf


# Shapes of graph


def test_disconnected_pieces_and_lone_nodes(rng):
    model = random_chain("gaussian", rng)
    model.add("s", "discrete", 2, ["s[t-1]"])
    model.add("n", "poisson", 1, switches=["s"])
    model.add("unused", "input", 1)
    for name, kind, observed in [("a", "gaussian", True), ("b", "gaussian", False), ("c", "discrete", False)]:
        model.add(name, kind, 2, observed=observed)
    assert_exact(model, hide(fill(model, rng), simulate(model, [4, 2], rng), rng, gaps=0.2))


def test_two_discrete_parents_by_edge_and_by_switch(rng):
    first, second, y = rng.normal(size=(2, 2)), rng.normal(size=(2, 3)), rng.normal(size=(5, 2))
    means = first.T[:, None] + second.T[None]  # (2, 3, dim)
    joint = np.outer([0.3, 0.7], [0.2, 0.3, 0.5]) * norm.pdf(y[:, None, None], means).prod(axis=-1)
    for way in ("edge", "switch"):
        graph = gm.Graph()
        parents = graph.discrete("a", 2, table=[0.3, 0.7]), graph.discrete("b", 3, table=[0.2, 0.3, 0.5])
        child = graph.gaussian("y", 2, bias=0 if way == "edge" else means, noise=1, observed=True)
        for parent, weight in zip(parents, (first, second), strict=True):
            graph.edge(parent, child, weight) if way == "edge" else graph.switch(parent, child)
        posterior = gm.infer(graph, y)
        assert_close(posterior.row_log_likelihood, np.log(joint.sum(axis=(1, 2))), what=way)
        assert_close(posterior["b"].probs, joint.sum(axis=1) / joint.sum(axis=(1, 2))[:, None], what=way)


@pytest.mark.parametrize("way", ["edge", "switch"])
def test_a_start_that_fit_chose_is_not_the_symmetric_saddle(rng, way):
    y = two_regimes(rng)
    graph = gm.Graph()
    s = graph.discrete("s", 2, table=gm.Param(np.full((2, 2), 0.5)), initial=[0.5, 0.5])
    graph.edge(s.lag(1), s)
    getattr(graph, way)(s, graph.gaussian("y", 3, observed=True))
    path = gm.decode(gm.fit(graph, y).graph, y)["s"]
    assert np.mean((path != path[0]) == np.arange(len(y)) // 15 % 2) > 0.97


def test_latent_classes_with_only_discrete_children_leave_the_saddle(rng):
    answers = (rng.random((200, 5)) < np.repeat([0.1, 0.9], 100)[:, None]).astype(int)
    graph = gm.Graph()
    group = graph.discrete("group", 2)
    for i in range(5):
        graph.edge(group, graph.discrete(f"q{i}", 2, observed=True))
    at_truth = np.log(sum(0.5 * np.where(answers, p, 1 - p).prod(axis=1) for p in (0.1, 0.9))).sum()
    assert gm.fit(graph, {f"q{i}": answers[:, i] for i in range(5)}).log_likelihood > at_truth


# Zero and singular noise


def companion_form(weight, noise, initial):
    graph = gm.Graph()
    x = graph.gaussian("x", 2, bias=0, noise=noise, initial=initial)
    graph.edge(x.lag(1), x, weight)
    graph.edge(x, graph.gaussian("y", bias=0, noise=0, observed=True), [[1, 0]])
    return graph


def second_order_series(rng):
    y = rng.normal(size=300)
    for t in range(2, len(y)):
        y[t] += 0.6 * y[t - 1] - 0.3 * y[t - 2]
    y[[0, 40, 41, 42, 150, 299]] = np.nan
    return y


def test_companion_form_without_observation_noise(rng):
    y = second_order_series(rng)
    peer = SARIMAX(y, order=(2, 0, 0)).smooth([0.6, -0.3, 1.2])
    posterior = gm.infer(companion_form([[0.6, -0.3], [1, 0]], [1.2, 0], "stationary"), y)
    assert_close(posterior.row_log_likelihood, peer.llf_obs)
    assert_close(posterior["x"].mean[:, 0], peer.smoothed_state[0])
    assert_close(posterior["x"].cov[:, 0, 0], peer.smoothed_state_cov[0, 0])
    assert_close(posterior["x"].std[~np.isnan(y), 0] ** 2, np.zeros(294), 1e-12)


def test_a_known_initial_state(rng):
    model = random_chain("gaussian", rng).with_params({"h.initial_cov": 0})
    assert_exact(model, [{"y": rng.normal(size=(rows, 2))} for rows in (5, 1)])


def test_companion_form_is_fitted(rng):
    y = second_order_series(rng)
    weight = gm.Param([[0.1, 0.1], [1, 0]], free=[[True, True], [False, False]])
    fit = gm.fit(companion_form(weight, gm.Param([2.0, 0], free=[True, False]), "stationary"), y, **TIGHT)
    peer = SARIMAX(y, order=(2, 0, 0)).fit(disp=False, method="nm", xtol=1e-9, ftol=1e-13, maxiter=2000)
    assert_close(fit.log_likelihood, peer.llf)
    assert_close([*fit.graph.params["x[t-1]->x"][0], fit.graph.params["x.noise"][0]], peer.params, 1e-4)


@pytest.mark.parametrize("start", [None, 1.0])
def test_a_weight_and_bias_into_a_noiseless_node_are_fitted(rng, start):
    y = rng.normal(5, 3, 50)
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=1)
    graph.edge(x, graph.gaussian("y", bias=gm.Param(start), noise=0, observed=True), gm.Param(start))
    params = gm.fit(graph, y, **TIGHT).graph.params
    assert_close([params["y.bias"].item(), abs(params["x->y"].item())], [y.mean(), y.std()], 1e-5)


def test_the_drift_of_a_noiseless_state_is_the_least_squares_slope(rng):
    y = 2 + 0.3 * np.arange(30) + rng.normal(size=30)
    graph = gm.Graph()
    x = graph.gaussian("x", noise=0, initial=(gm.Param(), 0))
    graph.edge(x.lag(1), x, 1)
    graph.edge(x, graph.gaussian("y", bias=0, observed=True), 1)
    params = gm.fit(graph, y, **TIGHT).graph.params
    assert_close([params["x.bias"].item(), params["x.initial_mean"].item()], np.polyfit(np.arange(30), y, 1), 1e-5)


# Time-varying inputs and switches


def test_inputs_and_switches_act_on_the_row_they_stand_in():
    """x[t] = gain[k[t]] x[t-1] + u[t], with no noise; y[t] = x[t] + 10 u[t-1] + offset[k[t-1]] + N(0, 1)."""
    graph = gm.Graph()
    u, k = graph.input("u"), graph.discrete("k", 2, table=[0.5, 0.5], observed=True)
    x = graph.gaussian("x", bias=0, noise=0, initial=(1, 0))
    y = graph.gaussian("y", bias=[[0], [1000]], noise=1, initial=(-1, 1), observed=True)
    graph.edge(x.lag(1), x, [[[1]], [[-2]]])
    graph.edge(u, x, 1)
    graph.switch(k, x, only=["x[t-1]->x"])
    graph.edge(x, y, 1)
    graph.edge(u.lag(1), y, 10)
    graph.switch(k.lag(1), y, only=["bias"])
    given = {"u": np.array([7.0, 0, 3, 0, 5]), "k": np.array([1, 0, 0, 1, 0])}
    expected_x, expected_y = np.array([1, 1, 4, -8, -3]), np.array([-1, 1071, 4, 22, 997])

    posterior = gm.infer(graph, given)
    assert_close(posterior["x"].mean[:, 0], expected_x)
    assert_close(posterior["y"].mean[:, 0], expected_y)
    past, future = ({name: values[rows] for name, values in given.items()} for rows in (np.s_[:3], np.s_[3:]))
    assert_close(gm.forecast(graph, past, 2, inputs=future)["y"].mean[:, 0], expected_y[3:])


# Long and unguided fits


def test_fixed_and_tied_values_survive_starts_and_restarts_that_fit_chose(rng):
    y, table, noise = two_regimes(rng) * 37.1 + 5, np.array([[0.875, 0.125], [0.25, 0.75]]), gm.Param(form="diag")
    free = np.array([[False], [True], [True]])
    graph = gm.Graph()
    s, x = graph.discrete("s", 2, table=table), graph.gaussian("x", bias=0.1, noise=0.7)
    graph.edge(s.lag(1), s)
    first, second = (graph.gaussian(name, 3, noise=noise, observed=True) for name in ("first", "second"))
    graph.switch(s, first, only=["bias"])
    graph.edge(x, second, gm.Param(np.full((3, 1), 0.3), free=free))
    params = gm.fit(graph, {"first": y, "second": y[::-1] / 3}, restarts=3, max_iter=30).graph.params
    assert np.array_equal(params["s.table"], table)
    assert (params["x.bias"].item(), params["x.noise"].item(), params["x->second"][0, 0]) == (0.1, 0.7, 0.3)
    assert np.array_equal(params["first.noise"], params["second.noise"])
    assert (params["x->second"][free] != 0.3).all()


@pytest.mark.slow
def test_thousands_of_iterations_keep_covariances_symmetric_and_positive(rng):
    y = two_regimes(rng, 80)
    fit = gm.fit(gm.templates.lds(3, 2, noise="full"), y, max_iter=2000, tol=0, accelerate=False)
    assert len(fit.history) == 2001
    assert_never_falls(fit.history)
    for cov in (fit.graph.params["x.noise"], fit.graph.params["y.noise"], gm.infer(fit.graph, y)["x"].cov):
        assert_close(cov, cov.mT, 1e-13)
        assert np.linalg.eigvalsh(cov).min() > 0
