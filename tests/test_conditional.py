"""Conditional training, against the regressions that it amounts to."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

import gmengine as gm


def test_tied_gaussian_classifier_is_logistic_regression():
    random = np.random.default_rng(0)
    s = random.integers(3, size=400)
    y = random.exponential(size=(400, 2)) + np.array([[0, 0], [1, 0.3], [0.2, 1]])[s]
    fit = gm.fit(gm.templates.mog(2, 3, tied=True), {"s": s, "y": y}, given=["y"])
    expected = LogisticRegression(C=1e12, tol=1e-12, max_iter=1000).fit(y, s).predict_proba(y)
    np.testing.assert_allclose(gm.infer(fit.graph, y)["s"].probs, expected, atol=1e-4)
    np.testing.assert_allclose(fit.log_likelihood, np.log(expected[np.arange(400), s]).sum(), atol=1e-6)


def two_views():
    graph, random = gm.Graph(), np.random.default_rng(0)
    x = graph.gaussian("x", 2, bias=0, noise=1)
    graph.edge(x, graph.gaussian("a", 3, noise="diag", observed=True))
    graph.edge(x, graph.gaussian("b", observed=True))
    a = random.normal(size=(100, 3)) @ random.normal(size=(3, 3))
    return graph, {"a": a, "b": a @ [1, 2, 0] + random.normal(size=100)}


def test_one_view_of_hidden_factors_given_the_other_is_least_squares():
    graph, data = two_views()
    fit, expected = gm.fit(graph, data, given="a"), sm.OLS(data["b"], sm.add_constant(data["a"])).fit()
    assert fit.log_likelihood == pytest.approx(expected.llf) and fit.n_parameters == 5
    np.testing.assert_allclose(gm.infer(fit.graph, {"a": data["a"]})["b"].mean[:, 0], expected.fittedvalues, atol=1e-4)


def test_naive_bayes_on_symbols_and_counts_is_logistic_regression():
    graph, random = gm.Graph(), np.random.default_rng(0)
    kind = graph.discrete("kind", 2, observed=True)
    graph.edge(kind, graph.discrete("symbol", 3, observed=True))
    graph.switch(kind, graph.poisson("count"))
    s = random.integers(2, size=200)
    data = {"kind": s, "symbol": random.binomial(2, 0.3 + 0.3 * s), "count": random.geometric(0.5 - 0.2 * s)}
    expected = sm.Logit(s, np.column_stack([np.eye(3)[data["symbol"]], data["count"]])).fit(disp=0)
    fit = gm.fit(graph, data, given=["symbol", "count"])
    assert (fit.log_likelihood, fit.bic) == pytest.approx((expected.llf, expected.bic))


def test_a_labelled_chain_with_tied_noise_is_a_crf():
    """Its rows of transitions sum to 1, but the means and the first row can absorb that in all but the last row."""
    graph, random = gm.templates.hmm(1, 2, tied=True), np.random.default_rng(0)
    labels = np.cumsum(random.random((30, 8)) < 0.2, axis=1) % 2
    y = labels + random.exponential(size=labels.shape)
    fit = gm.fit(graph, [{"s": s, "y": own} for s, own in zip(labels, y, strict=True)], given="y")
    ends = np.broadcast_to(np.eye(8)[:, [0, 7]], (30, 8, 2))
    features = np.concatenate([y[..., None], ends], axis=2)
    assert fit.log_likelihood == pytest.approx(gm.CRF(l2=0).fit(features, labels).history[-1], abs=1e-5)


def test_classes_that_never_overlap_have_no_maximum():
    with pytest.warns(gm.FitWarning, match="certainty"):
        fit = gm.fit(gm.templates.mog(1, 2, tied=True), {"s": [0, 0, 1, 1], "y": [0.0, 1, 3, 4]}, given="y")
    assert not fit.converged


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"given": "c"}, "'c', which is not a node"),
        ({"given": "x"}, "no value of it"),
        ({"given": ["a", "b"]}, "nothing to predict"),
        ({"given": 3}, "nodes or their names"),
        ({"given": {"a": 1}}, "values go in the data"),
        ({"given": "a", "method": "gibbs"}, "needs exact inference"),
        ({"given": "a", "hard": True}, "Leave `hard` out"),
        ({"given": "a", "blocks": 2}, "Leave `blocks` out"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(gm.Error, match=cause):
        gm.fit(*two_views(), **options)
