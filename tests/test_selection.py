"""Comparing, classifying, scoring anomalies and rotating, against closed forms and other libraries."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmengine as gm
from gmengine.cli import main
from gmengine.datasets import us_growth
from gmengine.templates import fa, factorial_hmm, hmm, ica, lds, mog, pca, vq

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
GROWTH = us_growth()[["gdp", "consumption", "investment"]]
GDP = GROWTH["gdp"].to_numpy()
ROTATIONS = ["varimax", "promax", "oblimin"]


def autoregression(order):
    graph = gm.Graph()
    y = graph.gaussian("y", observed=True)
    for lag in range(1, order + 1):
        graph.edge(y.lag(lag), y)
    return graph


def least_squares_terms(learnt, series, order):
    """The log density of each value of `series` after the first `order`, under the autoregression of `learnt`."""

    def regressors(y):
        return np.column_stack([np.ones(len(y) - order), *(y[order - k : -k] for k in range(1, order + 1))])

    weights = np.linalg.lstsq(regressors(learnt), learnt[order:])[0]
    spread = (learnt[order:] - regressors(learnt) @ weights).std()
    return stats.norm.logpdf(series[order:], regressors(series) @ weights, spread)


def integrated(order, noise=1.0):
    """A diffuse chain whose differences of that order are white, seen exactly."""
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=noise, initial="diffuse")
    for lag, weight in enumerate([[1], [2, -1]][order - 1], 1):
        graph.edge(x.lag(lag), x, weight)
    graph.edge(x, graph.gaussian("y", bias=0, noise=0, observed=True), 1)
    return graph


def test_autoregressions_are_scored_on_the_same_rows_and_on_their_past_alone():
    result = gm.compare(autoregression, GDP, sizes=range(4), folds=2)
    table = result.to_frame()
    assert (result.n_rows, result.held_out_rows) == (199, 101)
    for order in range(4):
        total = least_squares_terms(GDP, GDP, order)[-199:].sum()
        assert_allclose(table.loc[order, "bic"], np.log(199) * (order + 2) - 2 * total, atol=1e-5)
        blocks = [least_squares_terms(GDP[:a], GDP[:b], order)[a - b :].sum() for a, b in ((101, 152), (152, 202))]
        assert_allclose(table.loc[order, "held_out"], sum(blocks), atol=1e-5)
    assert result.best is result.fits[table["bic"].idxmin()]
    assert result.best_by("held_out") == table["held_out"].idxmax()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_rows_that_a_diffuse_start_uses_up_are_left_out_for_all(unit):
    y = np.r_[np.nan, np.nan, GDP[:40].cumsum() + 1000] * unit
    result = gm.compare([integrated(1, unit**2), integrated(2, unit**2)], y, folds=0)
    expected = [stats.norm.logpdf(np.diff(y, order)[-38:], 0, unit).sum() for order in (1, 2)]
    assert result.n_rows == 38
    assert_allclose(result.to_frame()["log_likelihood"], expected, rtol=1e-8)


def test_leaving_out_each_row_or_each_sequence():
    y = GDP[:12]
    rows = gm.compare([autoregression(0)], y, folds=12).to_frame()["held_out"][0]
    assert_allclose(rows, sum(least_squares_terms(np.delete(y, i), y[i : i + 1], 0)[0] for i in range(12)))
    frame = pd.DataFrame({"y": GDP[:60], "id": np.arange(60) % 2})
    result = gm.compare({"ar": autoregression(1)}, frame, sequence="id")
    a, b = GDP[:60:2], GDP[1:60:2]
    expected = least_squares_terms(a, b, 1).sum() + least_squares_terms(b, a, 1).sum()
    assert_allclose(result.to_frame()["held_out"]["ar"], expected)
    assert result.scheme == "2 folds of whole sequences"


def test_bic_finds_the_number_of_clusters_as_scikit_learn_does():
    mixture = pytest.importorskip("sklearn.mixture")
    y = np.random.default_rng(0).normal(size=(150, 2)) + np.repeat([[0, 0], [6, 1]], 75, 0)
    result = gm.compare(lambda states: mog(2, states), y, sizes={"states": [1, 2, 3]}, folds=0, restarts=2)
    assert result.best_name == "states=2"
    peer = mixture.GaussianMixture(2, tol=1e-10, reg_covar=0, random_state=0).fit(y)
    assert_allclose(result.to_frame()["bic"]["states=2"], peer.bic(y), atol=1e-4)


def test_costs_failures_and_approximations_are_marked():
    result = gm.compare({"fa": fa(3, 1), "pca": pca(3, 1), "wide": fa(4, 1)}, GROWTH, folds=2, max_iter=20)
    table = result.to_frame()
    assert result.ranking("bic") == result.ranking("held_out") == ["fa"]
    assert_allclose(table["cost"]["pca"], 202 * np.linalg.eigvalsh(GROWTH.cov(ddof=0))[:2].sum(), rtol=1e-6)
    assert table["held_out_cost"]["pca"] > table["cost"]["pca"]
    assert list(table["failed"]) == [False, False, True]
    assert "wide: The model failed" in str(result)
    with pytest.raises(gm.Error, match="No model has a BIC"):
        _ = gm.compare([vq(3, 2)], GROWTH, folds=0, restarts=1).best

    options = {"folds": 1, "restarts": 1, "max_iter": 3}
    rough = gm.compare([factorial_hmm(1, 2, 2), autoregression(2)], GDP[:60], method="structured", **options)
    figure, fitted = rough.to_frame().loc[0], rough.fits[0].graph
    assert not figure["exact"] and "~" in str(rough) and np.isfinite(figure["held_out"])
    assert abs(figure["log_likelihood"] - gm.infer(fitted, GDP[:60]).row_log_likelihood[2:].sum()) < 5


def test_a_collapsed_fit_is_never_the_best():
    y = np.r_[np.full(20, 9.0), GDP[:40]]
    collapsing = mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 9], "y.noise": [[1.0]]})
    result = gm.compare([collapsing, mog(1, 1)], y, folds=0)
    assert result.to_frame()["bic"].idxmin() == 0 and result.best_name == 1


def test_an_impossible_held_out_row_is_minus_infinity():
    graph = gm.Graph()
    graph.discrete("c", ["a", "b"], observed=True)
    result = gm.compare([graph], {"c": ["a"] * 8 + [None, "b"]}, folds=2)
    assert result.to_frame()["held_out"][0] == -np.inf and "impossible" in str(result)


def one_column():
    graph = gm.Graph()
    graph.gaussian("gdp", observed=True, columns="gdp")
    return graph


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (fa(3, 1), {}, "several graphs"),
        ([], {}, "not 0"),
        ([fa(3, 1), "fa"], {}, "Model 1"),
        (autoregression, {}, "sizes"),
        (autoregression, {"sizes": 3}, "range"),
        ([fa(3, 1)], {"by": "r2"}, "ranked by"),
        ([fa(3, 1)], {"folds": 1}, "at least 2 folds"),
        ([fa(3, 1)], {"folds": 0, "by": "held_out"}, "nothing is held out"),
        ([fa(3, 1)], {"weights": 1}, "does not take 'weights'"),
        ([fa(3, 1)], {"max_iter": -1}, "max_iter"),
        ([fa(3, 1), one_column()], {}, "different data"),
    ],
)
def test_bad_comparisons(models, options, message):
    with pytest.raises(gm.Error, match=message):
        gm.compare(models, GROWTH, **options)


def test_the_command_agrees_with_the_library(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    GROWTH.to_csv("data.csv")
    line = "compare mog spca data.csv --states 1-2 --latent 1,7 --folds 2 --restarts 1 --json --out out"
    assert main(line.split()) == 0
    facts = json.loads(capsys.readouterr().out)
    graphs = {"mog states=1": mog(3, 1), "mog states=2": mog(3, 2), "spca latent=1": gm.templates.spca(3, 1)}
    result = gm.compare(graphs, GROWTH, folds=2, restarts=1)
    assert [own["model"] for own in facts["models"]] == list(graphs) and "latent=7" in facts["warnings"][0]
    assert_allclose([own["held_out"] for own in facts["models"]], result.to_frame()["held_out"], rtol=1e-6)
    assert facts["best"] == result.best_name
    assert_allclose(gm.log_likelihood(gm.load("out/model.json"), GROWTH), result.best.log_likelihood)
    for options in ("--states 4-1", "--states x", "--states 0", "--latent 2", "--by r2", "--noise full,wide"):
        assert main(f"compare mog data.csv {options}".split()) == 2
        assert "fault" not in capsys.readouterr().err


def test_gaussian_classes_give_quadratic_discriminants():
    labels = np.where(np.arange(202) < 120, "early", "late")
    classifier = gm.Classifier(mog(3, 1)).fit(GROWTH.assign(era=labels), "era")
    parts = [GROWTH[labels == era] for era in ("early", "late")]
    joint = np.column_stack([len(p) * stats.multivariate_normal(p.mean(), p.cov(ddof=0)).pdf(GROWTH) for p in parts])
    assert_allclose(classifier.probabilities(GROWTH.iloc[:, ::-1]), joint / joint.sum(1, keepdims=True), atol=1e-7)
    assert list(classifier.predict(GROWTH)) == [classifier.classes[i] for i in joint.argmax(1)]
    assert_allclose(classifier.probabilities(GROWTH[:1] * np.nan), [[120 / 202, 82 / 202]])


def test_sequences_are_classified_by_their_dynamics():
    truths = {w: autoregression(1).with_params({"y[t-1]->y": w, "y.noise": 1.0}) for w in (-0.7, 0.7)}
    labels = [-0.7, 0.7] * 6
    series = [gm.sample(truths[w], 30 + i, seed=i, initial={"y": 0})["y"][:, 0] for i, w in enumerate(labels)]
    frame = pd.concat(pd.DataFrame({"y": y, "id": i, "kind": labels[i]}) for i, y in enumerate(series))
    learnt = gm.Classifier(autoregression(1)).fit(frame.sort_index(kind="stable"), "kind", sequence="id")
    assert list(learnt.predict([{"y": y} for y in series])) == labels
    white = autoregression(0).with_params({"y.noise": 1.0})
    given = gm.Classifier({"ar": truths[0.7], "white": white})
    expected = [[stats.norm.logpdf(y[1:] - w * y[:-1]).sum() for w in (0.7, 0)] for y in series]
    assert_allclose(given.log_likelihoods(frame[["y", "id"]], sequence="id"), expected)
    assert_allclose(given.log_likelihoods(series[0]), expected[:1])


def test_a_class_can_rule_a_row_out():
    graph = gm.Graph()
    graph.discrete("c", 4, observed=True)
    classifier = gm.Classifier(graph, prior={"a": 1, "b": 3}).fit([0, 1, 1, 2, 3], ["a", "a", "b", "b", None])
    assert_allclose(classifier.probabilities([0, 1, 2]), [[1, 0], [0.25, 0.75], [0, 1]], atol=1e-9)
    with pytest.raises(gm.DataError, match="Row 1 is impossible"):
        classifier.predict([0, 3])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: gm.Classifier(mog(1, 1)).predict(GDP), "first"),
        (lambda: gm.Classifier(mog(1, 1)).fit(GDP, [0, 1]), "2 labels for 202 rows"),
        (lambda: gm.Classifier(mog(1, 1)).fit(GDP, [0] * 202), "two classes"),
        (lambda: gm.Classifier(hmm(1, 2)).fit(GDP, GDP > 0), "changes within"),
        (lambda: gm.Classifier(mog(1, 1), prior={True: 1}).fit(GDP, GDP > 0), "prior"),
        (lambda: gm.Classifier({"a": mog(1, 1), "b": mog(1, 1)}).fit(GDP, GDP > 0), "models are for"),
        (lambda: gm.Classifier(pca(3, 1)).fit(GROWTH, GDP > 0).predict(GROWTH), "cost"),
        (lambda: gm.anomaly_scores(gm.fit(pca(3, 1), GROWTH).graph, GROWTH), "cost"),
        (lambda: gm.anomaly_scores(fa(3, 1), GROWTH), "No value yet"),
        (lambda: gm.anomaly_scores(integrated(1), GDP, draws=0), "draws"),
        (lambda: gm.rotate(fa(4, 2), "quartimax"), "method"),
        (lambda: gm.rotate(fa(4, 2)), "No value yet"),
        (lambda: gm.rotate(ica(3)), "has none"),
        (lambda: gm.rotate(fa(4, 2), node="y"), "not one"),
        (lambda: gm.rotate(integrated(1)), "diffuse"),
    ],
)
def test_bad_uses(use, message):
    with pytest.raises(gm.Error, match=message):
        use()


def test_tail_probabilities_of_rows_with_gaps_are_chi_squared():
    random, variances = np.random.default_rng(0), np.array([1e-4, 1, 1e4])
    graph = gm.Graph()
    graph.gaussian("y", 3, bias=0, noise=variances, observed=True)
    y = np.where(random.random((60, 3)) < 0.3, np.nan, random.normal(size=(60, 3))) * variances**0.5
    y[:3] = [[np.nan] * 3, [0.08, np.nan, np.nan], [0.1, np.nan, np.nan]]
    result = gm.anomaly_scores(graph, y)
    expected = stats.chi2.sf(np.nansum(y**2 / variances, 1), np.isfinite(y).sum(1))
    assert_allclose(result.tail_probability, expected, atol=0.02)
    assert list(np.argsort(-np.asarray(result))[:2]) == [2, 1]
    assert_allclose(result.score[2], -stats.chi2.logsf(100, 1), rtol=0.1)


@pytest.mark.parametrize("graph", [integrated(1), autoregression(1).with_params({"y[t-1]->y": 1, "y.noise": 1})])
def test_tail_probabilities_of_a_random_walk_are_those_of_its_steps(graph):
    y = pd.Series(GDP[:30].cumsum(), index=range(100, 130))
    y[110] = np.nan
    table = gm.anomaly_scores(graph, y, draws=3000).to_frame()
    steps = y.dropna().diff() / np.sqrt(y.dropna().index.diff())
    assert_allclose(table["tail_probability"], 2 * stats.norm.sf(steps.abs().reindex(y.index)), atol=0.035)
    assert table.index.equals(y.index)


def test_tail_probabilities_of_discrete_rows_count_ties_and_impossible_rows():
    graph = gm.Graph()
    graph.discrete("c", 4, table=[0.7, 0.2, 0.1, 0], observed=True)
    result = gm.anomaly_scores(graph, [0, 1, 2, 3])
    assert_allclose(result.tail_probability, [1, 0.3, 0.1, 0], atol=0.015)
    assert result.score[3] == np.inf


def factors(loadings):
    return fa(*loadings.shape).with_params({"x->y": loadings, "y.noise": np.ones(len(loadings))})


@pytest.mark.parametrize(("method", "name"), [("varimax", "varimax"), ("oblimin", "quartimin")])
def test_rotations_agree_with_statsmodels(method, name):
    rotation = pytest.importorskip("statsmodels.multivariate.factor_rotation")
    random = np.random.default_rng(0)
    loadings = (np.repeat(np.eye(3), 3, 0) + random.normal(0, 0.2, (9, 3))) @ (np.eye(3) + 0.3)
    ours = gm.rotate(factors(loadings), method, normalise=False).params["x->y"]
    theirs = rotation.rotate_factors(loadings, name)[0]
    theirs = (theirs * np.sign(theirs.sum(0)))[:, np.argsort(-(theirs**2).sum(0))]
    assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(("method", "tolerance"), [("oblimin", 1e-5), ("promax", 0.02)])
def test_oblique_rotations_recover_correlated_factors_in_any_units(method, tolerance):
    pattern, correlation = np.repeat(np.eye(2), 3, 0), np.array([[1, 0.4], [0.4, 1]])
    units = np.array([[900], [2], [1], [5], [1], [0.01]])
    params = gm.rotate(factors(units * pattern @ np.linalg.cholesky(correlation)), method).params
    assert_allclose(params["x->y"] / units, pattern, atol=tolerance)
    assert_allclose(params["x.noise"], correlation, atol=tolerance)


@pytest.mark.parametrize("method", ROTATIONS)
@pytest.mark.parametrize("graph", [fa(3, 2), lds(3, 2), gm.templates.mixture_of_fa(3, 2, 2)])
def test_a_rotation_keeps_the_likelihood(graph, method, tmp_path):
    fit = gm.fit(graph, GROWTH, max_iter=2, restarts=1)
    gm.save(gm.rotate(fit.graph, method), tmp_path / "rotated.json")
    rotated = gm.load(tmp_path / "rotated.json")
    assert_allclose(gm.log_likelihood(rotated, GROWTH), fit.log_likelihood, rtol=1e-10)
    assert not np.allclose(rotated.params["x->y"], fit.graph.params["x->y"])
    assert_allclose(gm.rotate(rotated, method).params["x->y"], rotated.params["x->y"], atol=1e-4)


def test_a_rotation_does_not_break_a_mask():
    graph = gm.Graph()
    weight = gm.Param([[1, 0], [1, 1], [1, 2]], free=[[1, 0], [1, 1], [1, 1]])
    graph.edge(graph.gaussian("x", 2, bias=0, noise=1), graph.gaussian("y", 3, noise=1, observed=True), weight)
    with pytest.raises(gm.GraphError, match="fixed entries"):
        gm.rotate(graph)
