"""With a target, `GraphEstimator` keeps scikit-learn's contract for a classifier or a regressor."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import is_classifier, is_regressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import gmengine as gm
from gmengine.sklearn import GraphEstimator

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")

KIND = np.repeat([0, 1, 2], [30, 20, 10])  # in runs, so that folds lack a class unless they are stratified
CENTRES = np.array([[0.0, 0], [2, 0], [0, 2]])
X = np.random.default_rng(0).normal(size=(60, 2)) + CENTRES[KIND]
WORDS = np.array(["c", "a", "b"])[KIND]


def discriminant(dim, states, table=None, **declared):
    graph = gm.Graph()
    kind = graph.discrete("kind", states, table=table)
    graph.switch(kind, graph.gaussian("y", dim, observed=True, **declared), only=["bias"])
    return graph


def regression(dim, outputs=1):
    graph = gm.Graph()
    graph.edge(graph.input("u", dim), graph.gaussian("out", outputs, observed=True))
    return graph


def classifier(states, **declared):
    return GraphEstimator(discriminant(2, states, **declared), target="kind")


def peer():
    return LinearDiscriminantAnalysis(solver="lsqr")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    ("graph", "target", "is_kind"),
    [("mog", "s", is_classifier), (discriminant, "kind", is_classifier), (regression, "out", is_regressor)],
)
@pytest.mark.sweep
def test_scikit_learns_own_checks(graph, target, is_kind):
    estimator = GraphEstimator(graph, target=target, max_iter=3, restarts=1)
    assert is_kind(estimator)
    check_estimator(estimator)


def test_the_kind_is_known_from_a_function_that_takes_one_width():
    def of_seven(dim):
        assert dim == 7
        return discriminant(dim, 2)

    assert get_tags(GraphEstimator(of_seven, target="kind")).classifier_tags.multi_class
    assert not hasattr(GraphEstimator(regression, target="out"), "predict_proba")
    assert not is_classifier(GraphEstimator("mog"))


@pytest.mark.parametrize(
    ("states", "y"),
    [
        (["c", "a", "b"], WORDS),
        (["c", "a", "b"], pd.Series(pd.Categorical(WORDS, ["b", "c", "a"]), index=range(60, 0, -1))),
        (["c", "a", "b"], pl.Series(WORDS)),
        (["c", "unused", "a", "b"], WORDS),
        ([3, 1, 2], np.array([3, 1, 2])[KIND]),
        ([2, 0, 1], KIND),
        (["10", "2", "1"], np.array([10, 2, 1])[KIND]),
        ([True, False], KIND == 0),
        (2, KIND == 0),
        (3, WORDS),
        (3, 5 - 3 * KIND),
    ],
)
def test_it_is_discriminant_analysis_however_the_classes_are_named(states, y):
    own, other = classifier(states).fit(X, y), peer().fit(X, y)
    assert [(type(c), c) for c in own.classes_.tolist()] == [(type(c), c) for c in other.classes_.tolist()]
    assert list(own.predict(X)) == list(other.predict(X))
    logs = other.predict_log_proba(X)
    assert np.allclose(own.predict_log_proba(X), logs)
    assert own.score(X, y) == pytest.approx(logs[np.arange(60), np.searchsorted(other.classes_, np.asarray(y))].mean())
    assert np.allclose(*(cross_val_score(each, X, y, cv=2, scoring="roc_auc_ovr") for each in (own, other)))
    assert np.allclose(*(cross_val_predict(each, X, y, cv=2, method="predict_proba") for each in (own, other)))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: VotingClassifier([("inner", inner), ("other", peer())], voting="soft"),
        lambda inner: StackingClassifier([("inner", inner)], cv=2),
        lambda inner: CalibratedClassifierCV(inner, cv=2, method="isotonic"),
        OneVsRestClassifier,
    ],
    ids=["voting", "stacking", "calibration", "one against the rest"],
)
def test_meta_estimators_take_it(wrap):
    graph = gm.Graph()
    graph.switch(graph.discrete("kind", ["c", "a", "b"]), graph.gaussian("y", 2, noise="diag", observed=True))
    pair = GraphEstimator(graph, target="kind"), GaussianNB(var_smoothing=0)
    own, other = (wrap(inner).fit(X, WORDS) for inner in pair)
    assert np.allclose(own.predict_proba(X), other.predict_proba(X), atol=1e-6)


def test_encoded_classes_reach_the_states_that_they_stand_for():
    own = classifier(["c", "a", "b"], bias=CENTRES, noise=1)
    voted = VotingClassifier([("own", own)]).fit(X, WORDS)
    assert list(voted.predict(3 * CENTRES)) == ["c", "a", "b"]
    assert np.allclose(voted.estimators_[0].graph_.params["kind.table"], [3 / 6, 2 / 6, 1 / 6])
    with pytest.raises(gm.DataError, match="unclear which of the 3 states"):
        VotingClassifier([("own", own)]).fit(X[:50], WORDS[:50])


@pytest.mark.filterwarnings("ignore:Number of classes in training fold")
def test_a_fold_may_lack_a_class():
    own, other = (
        cross_val_predict(each, X, WORDS, cv=KFold(6), method="predict_proba")
        for each in (classifier(["c", "a", "b"]), peer())
    )
    assert np.allclose(own, other) and not own[50:, 1].any()


def test_a_state_that_y_lacks_is_a_class_if_the_graph_expects_it():
    known = {"table": [0.4, 0.3, 0.3], "bias": CENTRES, "noise": 1}
    y = np.where(WORDS == "b", None, WORDS)
    own = classifier(["c", "a", "b"], **known).fit(X, y)
    assert list(own.classes_) == ["a", "b", "c"] and list(own.predict(3 * CENTRES)) == ["c", "a", "b"]
    with pytest.raises(gm.DataError, match="expects state 2 of 'kind', for which y has no class"):
        classifier(3, table=[1 / 3] * 3).fit(X, y)


def test_gaps_in_y_are_rows_without_a_label():
    gaps = np.arange(60) % 4 == 0
    expected = gm.fit(discriminant(2, 3), {"y": X, "kind": np.where(gaps, np.nan, KIND)}).graph.params["y.bias"]
    for y in (np.where(gaps, np.nan, KIND + 7), pd.array(np.where(gaps, None, np.array(list("abc"))[KIND]), "string")):
        assert np.allclose(classifier(3).fit(X, y).graph_.params["y.bias"], expected)


def test_labels_without_an_order_and_clusters_stay_as_declared():
    labels = ["c", 1, ("b", 2)]
    assert list(classifier(labels).fit(X, np.fromiter(labels, object)[KIND]).classes_) == labels
    assert list(GraphEstimator(discriminant(2, ["z", "a"]), restarts=1).fit(X).classes_) == ["z", "a"]


def test_a_target_of_several_columns():
    y = np.c_[KIND, X[:, 0] ** 2]
    own = GraphEstimator(regression, options={"outputs": 2}, target="out").fit(X, y)
    assert get_tags(own).target_tags.multi_output
    assert np.allclose(own.predict(X), LinearRegression().fit(X, y).predict(X))


@pytest.mark.parametrize(
    ("states", "y", "message"),
    [
        (["c", "a", "d"], WORDS, "has 'b' in y, but takes only the labels"),
        (["c", "a", "b"], KIND + 1, "in y, but takes only the labels"),
        (2, WORDS, "3 classes, but the target 'kind' has only 2 states"),
        (3, X[:, 0], "y is continuous"),
        (3, KIND[1:], r"shape \(60,\), not \(59,\)"),
        (3, np.eye(3)[KIND], r"shape \(60,\), not \(60, 3\)"),
        (3, [None] * 60, "Every value of y is missing"),
        (3, [{}] * 60, "one label for each row"),
    ],
)
def test_mistakes_in_y(states, y, message):
    with pytest.raises(gm.DataError, match=message):
        classifier(states).fit(X, y)


def test_a_class_that_was_not_fitted_cannot_be_scored():
    with pytest.raises(gm.DataError, match="y has 'b', but the classes that were fitted are 'a', 'c'"):
        classifier(2).fit(X[:50], WORDS[:50]).score(X, WORDS)
