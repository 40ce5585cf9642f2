"""scikit-learn, networkx, frames, pickles, logging, and what an installed package must hold."""

import ast
import io
import logging
import pickle
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import is_classifier
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gmengine as gm
from gmengine.data.frames import continued_index, to_frame
from gmengine.datasets import us_growth
from gmengine.networkx_view import to_networkx
from gmengine.sklearn import GraphEstimator

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")

ROOT = Path(__file__).parents[1]
QUICK = {"max_iter": 3, "restarts": 1}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def growth():
    return us_growth()[["gdp", "consumption", "prices"]][:40]


def clusters(rng):
    kind = rng.integers(3, size=120)
    return rng.normal(size=(120, 2)) + np.array([[0, 0], [9, 0], [0, 9]])[kind], kind


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("template", ["fa", "mog"])
@pytest.mark.sweep
def test_scikit_learns_own_checks(template):
    check_estimator(GraphEstimator(template, **QUICK))


def test_scores_agree_with_scikit_learns_models(rng):
    X = rng.normal(size=(200, 1)) * [1, 2, -1, 1.5] + rng.normal(size=(200, 4))
    own, peer = GraphEstimator("fa", latent=1, tol=1e-12).fit(X), FactorAnalysis(1, tol=1e-10).fit(X)
    assert np.allclose(own.score_samples(X), peer.score_samples(X), atol=1e-3)
    assert own.score(X) == pytest.approx(peer.score(X))
    assert np.allclose(abs(own.transform(X)), abs(peer.transform(X)), atol=1e-3)
    pca = PCA(1).fit(X)
    error = ((pca.inverse_transform(pca.transform(X)) - X) ** 2).sum(axis=1).mean()
    assert GraphEstimator("pca", latent=1).fit(X).score(X) == pytest.approx(-error)


def test_a_search_through_a_pipeline_finds_the_clusters(rng):
    X, kind = clusters(rng)
    pipeline = make_pipeline(StandardScaler(), GraphEstimator("mog", options={"tied": True}, restarts=2, tol=1e-4))
    search = GridSearchCV(pipeline, {"graphestimator__states": [1, 2, 3]}, cv=2).fit(X)
    assert search.best_params_ == {"graphestimator__states": 3}
    assert len(set(zip(search.predict(X), kind, strict=True))) == 3


def test_a_discrete_target_is_linear_discriminant_analysis(rng):
    X, kind = clusters(rng)
    X, y, graph = X + 4 * rng.normal(size=X.shape), np.array(["a", "b", "c"])[kind], gm.Graph()
    graph.switch(graph.discrete("kind", ["a", "b", "c"]), graph.gaussian("y", 2, observed=True), only=["bias"])
    own, peer = GraphEstimator(graph, target="kind").fit(X, y), LinearDiscriminantAnalysis(solver="lsqr").fit(X, y)
    assert is_classifier(own) and list(own.predict(X)) == list(peer.predict(X))
    assert np.allclose(own.predict_proba(X), peer.predict_proba(X))
    assert own.score(X, y) == pytest.approx(peer.predict_log_proba(X)[np.arange(120), kind].mean())
    for scoring in ("accuracy", "neg_log_loss"):
        assert np.allclose(*(cross_val_score(each, X, y, cv=2, scoring=scoring) for each in (own, peer)))


def test_a_continuous_target_is_regression(growth):
    graph = gm.Graph()
    graph.edge(graph.input("u", 2), graph.gaussian("out", observed=True))
    X, y = growth[["consumption", "prices"]], growth["gdp"]
    own = GraphEstimator(graph, target="out").fit(X, y)
    assert np.allclose(own.predict(X), LinearRegression().fit(X, y).predict(X))
    assert not hasattr(own, "predict_proba")


def test_frames_keep_their_index_labels_and_sequences(growth):
    graph = gm.templates.hmm(3, 2)
    X = growth.assign(half=np.repeat(["early", "late"], 20))
    own = GraphEstimator(graph, sequence="half", **QUICK).set_output(transform="pandas").fit(X)
    expected = gm.infer(gm.fit(graph, X, sequence="half", **QUICK).graph, X, sequence="half").to_frame("s")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(own)).transform(X), expected, check_column_type=False)

    network = gm.Graph()
    network.edge(network.discrete("rain", ["no", "yes"]), network.discrete("wet", ["no", "yes"]))
    cases = {"wet": ["no", "yes", "yes", "yes"], "rain": ["no", "no", "yes", "yes"]}
    for wrap in (pd.DataFrame, pl.DataFrame):
        scores = GraphEstimator(network).fit(wrap(cases)).score_samples(wrap(cases))
        assert np.allclose(np.exp(scores), [0.25, 0.25, 0.5, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": "hm"}, "Did you mean 'hmm'"),
        ({"graph": "fa", "states": 2}, "takes 'dim', 'latent'"),
        ({"graph": gm.templates.fa(3, 1), "latent": 2}, "sets its own sizes"),
        ({"graph": gm.templates.fa(2, 1)}, "3 columns, but 'y' takes 2"),
        ({"graph": "mog", "target": "s"}, "requires y"),
    ],
)
def test_mistakes_with_the_estimator(options, message, growth):
    with pytest.raises(gm.Error, match=message):
        GraphEstimator(**options).fit(growth)


def test_the_networkx_view():
    graph = gm.templates.switching_lds(3, 2, 4)
    view = to_networkx(graph)
    assert dict(view.nodes(data="dim")) == {"s": 4, "x": 2, "y": 3}
    assert {(a, b, own["kind"], own["lag"], own["parameter"]) for a, b, own in view.edges(data=True)} == {
        ("s", "s", "edge", 1, None),
        ("s", "x", "switch", 0, None),
        ("x", "x", "edge", 1, "x[t-1]->x"),
        ("x", "y", "edge", 0, "x->y"),
    }
    unrolled = to_networkx(graph, rows=3)
    assert (len(unrolled), unrolled.number_of_edges()) == (9, 10)
    assert nx.is_d_separator(unrolled, {("y", 0)}, {("y", 2)}, {("x", 1), ("s", 1)})
    assert not nx.is_d_separator(unrolled, {("y", 0)}, {("y", 2)}, {("x", 1)})
    with pytest.raises(gm.TooLargeError, match="Unroll fewer"):
        to_networkx(graph, rows=10**9)


def test_first_rows_have_no_parents_when_unrolled():
    graph = gm.Graph()
    kind, u, y = graph.discrete("kind", 2, per_sequence=True), graph.input("u"), graph.gaussian("y")
    graph.edge(y.lag(2), y)
    graph.edge(u, y)
    graph.switch(kind, y)
    unrolled = to_networkx(graph, rows=3)
    assert set(unrolled.predecessors(("y", 1))) == {("kind", None)}
    assert set(unrolled.predecessors(("y", 2))) == {("kind", None), ("u", 2), ("y", 0)}


def test_samples_and_paths_as_frames(growth):
    graph = gm.fit(gm.templates.hmm(3, 2), growth, **QUICK).graph
    dated = growth.set_axis(pd.period_range("1959Q2", periods=40, freq="Q"))
    assert list(map(str, gm.forecast(graph, dated, 2).to_frame().index)) == ["1969Q2", "1969Q3"]
    path = gm.decode(graph, growth)
    assert to_frame(graph, path, like=growth).equals(pd.DataFrame(path, index=growth.index))
    drawn = gm.sample(graph, [3, 2], hidden=False)
    frame = to_frame(graph, drawn)
    assert list(frame.columns) == ["sequence", *growth.columns]
    assert gm.log_likelihood(graph, frame, sequence="sequence") == gm.log_likelihood(graph, drawn)
    with pytest.raises(gm.DataError, match="5 rows, but the values have 40"):
        to_frame(graph, path, like=frame)


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.Index([1990, 1995, 2000]), [2005, 2010]),
        (pd.period_range("2024Q2", periods=2, freq="Q"), list(pd.PeriodIndex(["2024Q4", "2025Q1"], freq="Q"))),
        (
            pd.to_datetime(["2023-11-30", "2023-12-31", "2024-01-31"]),
            list(pd.to_datetime(["2024-02-29", "2024-03-31"])),
        ),
        (pd.Index([1, 2, 4]), None),
        (pd.Index(["a", "b"]), None),
    ],
)
def test_an_even_index_is_continued(index, following):
    continued = continued_index(index, 2)
    assert (continued if continued is None else list(continued)) == following


@pytest.mark.parametrize("name", gm.templates.TEMPLATES)
def test_graphs_fits_posteriors_and_filters_survive_pickling(name, growth):
    def again(thing):
        return pickle.loads(pickle.dumps(thing))

    graph = GraphEstimator(name)._built(3)
    fit = gm.fit(again(graph), growth[:15], max_iter=1, restarts=1)
    posterior = gm.infer(fit.graph, growth[:5])
    assert np.array_equal(again(fit).history, fit.history) and again(fit).n_parameters == fit.n_parameters
    assert again(posterior).to_frame().equals(gm.infer(again(fit).graph, growth[:5]).to_frame())
    stream = gm.Filter(fit.graph)
    stream.update(growth[:1])
    assert again(stream).update(growth[1:2]).to_frame().equals(stream.update(growth[1:2]).to_frame())


def test_the_library_logs_and_never_prints(caplog):
    with caplog.at_level(logging.INFO, "gmengine"):
        gm.fit(gm.templates.mog(1, 1), gm.read_table(io.StringIO("a\n1\n2\n")))
    assert all(words in caplog.text for words in ("Read 2 rows", "Method: exact", "converged after"))
    sources = [path for path in (ROOT / "gmengine").rglob("*.py") if path.parent.name != "cli"]
    trees = [ast.parse(text) for path in sources if "print(" in (text := path.read_text("utf-8"))]
    assert not [node for tree in trees for node in ast.walk(tree) if getattr(node, "id", "") == "print"]


def test_the_wheel_would_hold_every_file_of_the_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]
    data = {
        path for name, globs in listed.items() for each in globs for path in ROOT.joinpath(*name.split(".")).glob(each)
    }
    files = [path for path in (ROOT / "gmengine").rglob("[!.]*") if path.is_file() and "__pycache__" not in path.parts]
    assert {ROOT / "gmengine" / "py.typed", ROOT / "gmengine" / "datasets" / "us_growth.csv"} <= data
    assert {path for path in files if path.suffix != ".py"} <= data
    assert all((path.parent / "__init__.py").is_file() for path in files if path.suffix == ".py")
