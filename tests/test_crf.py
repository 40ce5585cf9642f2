"""Conditional random fields, against enumeration, python-crfsuite and logistic regression."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pycrfsuite
import pytest
from scipy import sparse
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression

import gmengine as gm

FIXTURE = Path(__file__).parent / "fixtures" / "crf.v1.json"
WORDS = {"D": ["the", "a"], "N": ["dog", "fish", "walk", "can"], "V": ["sees", "fish", "walk", "can"]}
NEXT = {"D": [0.02, 0.9, 0.08], "N": [0.1, 0.2, 0.7], "V": [0.6, 0.35, 0.05]}


def tagged(count, seed=0):
    rng, sentences, tags = np.random.default_rng(seed), [], []
    for _ in range(count):
        own = ["D"]
        for _ in range(rng.integers(0, 9)):
            own.append("DNV"[rng.choice(3, p=NEXT[own[-1]])])
        sentences.append([{"word": str(rng.choice(WORDS[tag])), "pitch": rng.normal(3 + (tag == "V"))} for tag in own])
        tags.append(own)
    return sentences, tags


def numeric(seed, lengths=(4, 1, 5, 3, 2, 5)):
    rng = np.random.default_rng(seed)
    labels = np.split(rng.permutation(sum(lengths)) % 3, np.cumsum(lengths)[:-1])
    return [rng.normal(size=(length, 3)) for length in lengths], [own.tolist() for own in labels]


def enumerated(crf, x):
    """Every labelling, and its log probability."""
    paths = np.array(list(itertools.product(range(len(crf.labels)), repeat=len(x))))
    scores = (x @ crf.weights)[np.arange(len(x)), paths].sum(1)
    for t in range(1, len(x)):
        pairs = crf.transitions + np.tensordot(x[t, crf.transition_features], crf.transition_weights, 1)
        scores += pairs[paths[:, t - 1], paths[:, t]]
    return paths, scores - logsumexp(scores)


def enumerated_log_likelihood(crf, features, labels):
    total = 0.0
    for x, own in zip(features, labels, strict=True):
        paths, logs = enumerated(crf, x)
        known = np.array(own, float)
        total += logsumexp(logs[((paths == known) | np.isnan(known)).all(1)])
    return total


@pytest.mark.parametrize("size", [1, 100], ids=["mild", "past underflow"])
@pytest.mark.parametrize("paired", [[], [2, 0]])
def test_queries_agree_with_enumeration(paired, size):
    (features, labels), rng = numeric(0), np.random.default_rng(1)
    crf = gm.CRF(transition_features=paired).fit(features, labels, max_iter=0)
    for name in ("weights", "transitions", "transition_weights"):
        setattr(crf, name, size * rng.normal(size=getattr(crf, name).shape))
    labels[2][1:3] = None, np.nan
    for x, marginals, best in zip(features, crf.marginals(features), crf.decode(features), strict=True):
        paths, logs = enumerated(crf, x)
        np.testing.assert_allclose(marginals, np.tensordot(np.exp(logs), np.eye(3)[paths], 1), atol=1e-10)
        assert best.tolist() == paths[logs.argmax()].tolist()
    assert crf.log_likelihood(features, labels) == pytest.approx(enumerated_log_likelihood(crf, features, labels))


@pytest.mark.parametrize("gaps", [False, True])
def test_the_fit_is_where_the_enumerated_objective_is_flat(gaps):
    features, labels = numeric(2)
    if gaps:
        labels[0][0] = labels[2][2] = labels[2][3] = None
    crf = gm.CRF(l2=0.3, transition_features=[1]).fit(features, labels, tol=1e-14)
    arrays = crf.weights, crf.transitions, crf.transition_weights

    def objective():
        return enumerated_log_likelihood(crf, features, labels) - 0.3 * sum((own**2).sum() for own in arrays)

    assert crf.converged and np.diff(crf.history).min() > 0
    assert crf.history[-1] == pytest.approx(objective(), abs=1e-9)
    for own in arrays:
        for place in np.ndindex(own.shape):
            own[place] += 1e-5
            above = objective()
            own[place] -= 2e-5
            assert abs(above - objective()) / 2e-5 < 1e-5
            own[place] += 1e-5


@pytest.mark.parametrize("only_seen", [False, True])
def test_it_finds_the_optimum_of_crfsuite(only_seen, tmp_path):
    (sentences, tags), path = tagged(60), str(tmp_path / "peer")
    trainer, peer = pycrfsuite.Trainer(verbose=False), pycrfsuite.Tagger()
    for sentence, own in zip(sentences, tags, strict=True):
        trainer.append(sentence, own)
    every = {"feature.possible_states": not only_seen, "feature.possible_transitions": not only_seen}
    trainer.set_params({"c2": 0.5, "epsilon": 1e-9, "delta": 1e-12, **every})
    trainer.train(path)
    peer.open(path)

    crf = gm.CRF(l2=0.5, only_seen=only_seen).fit(sentences, tags, tol=1e-13)
    assert crf.history[-1] == pytest.approx(-trainer.logparser.last_iteration["loss"], abs=1e-5)
    for found, rows, expected in (
        (crf.weights, crf.features, peer.info().state_features),
        (crf.transitions, crf.labels, peer.info().transitions),
    ):
        np.testing.assert_allclose(
            found, [[expected.get((row, to), 0) for to in crf.labels] for row in rows], atol=1e-4
        )
    for sentence in tagged(10, seed=1)[0]:
        assert crf.decode(sentence).tolist() == peer.tag(sentence)
        expected = [[peer.marginal(label, t) for label in crf.labels] for t in range(len(sentence))]
        np.testing.assert_allclose(crf.marginals(sentence), expected, atol=1e-4)


def test_sequences_of_one_position_give_logistic_regression():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=200)
    x = (rng.normal(size=(200, 3)) + np.eye(3)[labels]) * [1, 100, 0.01]
    expected = LogisticRegression(C=1 / 4, fit_intercept=False, solver="newton-cg", tol=1e-12).fit(x, labels)
    crf = gm.CRF(l2=2).fit(x[:, None], labels[:, None], tol=1e-13)
    np.testing.assert_allclose(crf.weights, expected.coef_.T, atol=1e-5)


def test_a_long_sequence_agrees_with_a_plain_recursion():
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=(20_000, 2)), rng.integers(3, size=20_000)
    crf = gm.CRF().fit(x, labels, max_iter=0)
    crf.weights, crf.transitions = rng.normal(size=(2, 3)), rng.normal(size=(3, 3))
    scores = x @ crf.weights
    forward = scores[0]
    for own in scores[1:]:
        forward = own + np.logaddexp.reduce(forward[:, None] + crf.transitions)
    score = scores[np.arange(len(x)), labels].sum() + crf.transitions[labels[:-1], labels[1:]].sum()
    assert crf.log_likelihood(x, labels) == pytest.approx(score - logsumexp(forward), rel=1e-11)


def test_every_form_of_the_features_gives_one_fit():
    features, labels = numeric(3)
    expected = gm.CRF().fit(features, labels)
    dicts = [[dict(zip("abc", row, strict=True)) for row in x] for x in features]
    frames = [pd.DataFrame(x).assign(tag=own) for x, own in zip(dicts, labels, strict=True)]
    for given, named in (
        ([sparse.csr_matrix(x) for x in features], labels),
        ([x.tolist() for x in features], labels),
        ([[], *dicts], [[], *labels]),
        (frames, "tag"),
    ):
        np.testing.assert_allclose(gm.CRF().fit(given, named).weights, expected.weights, atol=1e-8)

    whole = pd.concat([frame.assign(id=number) for number, frame in enumerate(frames)]).reset_index(names="t")
    order = np.argsort(whole.pop("t").to_numpy(), kind="stable")  # the sequences take turns
    for frame in (whole.iloc[order], pl.DataFrame(whole.iloc[order].to_dict("list"))):
        found = gm.CRF().fit(frame, "tag", sequence="id").marginals(frame, sequence="id")
        np.testing.assert_allclose(found, np.vstack(expected.marginals(features))[order], atol=1e-8)


def test_a_feature_that_the_fit_never_saw_is_left_out():
    crf = gm.CRF().fit(*tagged(10))
    np.testing.assert_allclose(crf.marginals([["word:the", "new"], ["newer"]]), crf.marginals([["word:the"], []]))


@pytest.mark.parametrize("name", ["crf.json", "crf.json.gz"])
@pytest.mark.parametrize(("data", "paired"), [(tagged(10), ["pitch"]), (numeric(0), [])], ids=["named", "numbered"])
def test_a_saved_crf_gives_the_same_answers(data, paired, name, tmp_path):
    crf = gm.CRF(transition_features=paired).fit(*data)
    crf.save(tmp_path / name)
    loaded = gm.CRF.load(tmp_path / name)
    assert loaded.labels == crf.labels and loaded.log_likelihood(*data) == crf.log_likelihood(*data)


def test_version_1_opens():
    crf = gm.CRF.load(FIXTURE)
    scores = {"NN": 1, "NV": 1 + 2 + 0.5 + 1, "VN": -1, "VV": 2}  # from the file's weights
    found = crf.log_likelihood([{"word": "dog"}, {"pitch": 2}], ["N", "V"])
    assert found == pytest.approx(scores["NV"] - logsumexp(list(scores.values())))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "format version 2"),
        ({"version": "1"}, "damaged: its format version is '1'"),
        ({"format": "other"}, "not a saved CRF"),
        ({"weights": [[1, 2]]}, r"`weights` must be finite numbers of shape \(2, 2\)"),
        ({"weights": 3, "features": 2}, "damaged"),
        ({"labels": ["N", "N"]}, "distinct"),
        ({"transitions": [[0, "x"], [0, 0]]}, "damaged"),
        ({"transition_features": ["tone"]}, "'tone'"),
        ({"l2": -1}, "l2 must be"),
    ],
)
def test_a_damaged_file_is_refused(change, cause, tmp_path):
    (tmp_path / "crf.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(gm.Error, match=cause):
        gm.CRF.load(tmp_path / "crf.json")


def test_a_fit_with_no_optimum_or_too_few_iterations_says_so():
    with pytest.warns(gm.FitWarning, match="certainty"):
        assert not gm.CRF(l2=0).fit([["a"], ["b"], ["a"]], ["A", "B", "A"]).converged
    with pytest.warns(gm.FitWarning, match="not converged after 2"):
        assert not gm.CRF().fit(*tagged(10), max_iter=2).converged


def test_an_interrupt_keeps_the_weights_so_far():
    def interrupt(progress):
        if progress.iteration == 3:
            raise KeyboardInterrupt

    with pytest.warns(gm.FitWarning, match="interrupted"):
        crf = gm.CRF(l2=0).fit(*tagged(10), callback=interrupt)
    assert len(crf.history) == 4 and crf.log_likelihood(*tagged(10)) == pytest.approx(crf.history[-1])


X, AB = np.array([[1.0, 0], [0, 1]]), ["A", "B"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gm.CRF(l2=-1), "l2 must be a number from 0"),
        (lambda: gm.CRF(transition_features="word"), "must list names"),
        (lambda: gm.CRF(transition_features=["wrod"]).fit([["word"], []], AB), "'wrod'.*'word'"),
        (lambda: gm.CRF().decode(X), "no weights yet"),
        (lambda: gm.CRF().fit(X, AB, max_iter=-1), "max_iter"),
        (lambda: gm.CRF().fit([], []), "no position"),
        (lambda: gm.CRF().fit("the dog", AB), "in place of a sequence"),
        (lambda: gm.CRF().fit([["the", "dog"]], [AB]), "read as one sequence"),
        (lambda: gm.CRF().fit([["the", "dog"], ["a", "cat"]], [AB, AB]), "read as one sequence"),
        (lambda: gm.CRF().fit(X, ["A", "A"]), "two different labels"),
        (lambda: gm.CRF().fit(X, ["A"]), "2 positions, but the labels have 1"),
        (lambda: gm.CRF().fit([X, X], [AB]), "2 sequences of features, but 1 of labels"),
        (lambda: gm.CRF().fit([X, X[:, :1]], [AB, AB]), r"shape \(2, 1\)"),
        (lambda: gm.CRF().fit([X, X * [1, np.nan]], [AB, AB]), "feature 1 in row 0 of sequence 1.*missing"),
        (lambda: gm.CRF().fit([{"a": 1}, {"a": None}], AB), "feature 'a' in row 1"),
        (lambda: gm.CRF().fit(X * 1e200, AB), "overflows"),
        (lambda: gm.CRF().fit(X * 1j, AB), "real numbers"),
        (lambda: gm.CRF().fit(pd.DataFrame(X), "tag"), "no column 'tag'"),
        (lambda: gm.CRF().fit(pd.DataFrame(X), AB, sequence="id"), "no sequence column 'id'"),
        (lambda: gm.CRF().fit(X, AB).decode([["a"]]), "fitted to arrays of numbers"),
        (lambda: gm.CRF().fit(pd.DataFrame(X, columns=AB), AB).decode(pd.DataFrame({"A": [1]})), "no column 'B'"),
        (lambda: gm.CRF().fit(X, AB).log_likelihood(X, ["A", "C"]), "'C' in row 1"),
        (lambda: gm.CRF().fit(X, AB).save("crf.pkl"), "saved as '.json'"),
        (lambda: gm.CRF().fit(np.ones((50_000, 1)), range(50_000)), "50,000 labels.*memory_limit"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(gm.Error, match=cause):
        call()
