"""Winner-take-all: means and probabilities convert both ways, and the winners of real draws agree."""

import numpy as np
import pytest
from scipy import stats

import gmengine as gm
from gmengine import wta

TABLE = np.array([[0.8, 0.15, 0.05], [0.0, 0.4, 0.6], [0.3, 0.3, 0.4]])


def test_two_states_are_a_probit():
    assert wta.probabilities([0.7, -0.2])[0] == pytest.approx(stats.norm.cdf(0.9 / np.sqrt(2)), rel=1e-12)
    assert np.diff(wta.means([1 - 1e-12, 1e-12]))[0] == pytest.approx(np.sqrt(2) * stats.norm.ppf(1e-12), rel=1e-9)


def test_three_states_are_orthant_probabilities():
    means = np.array([0.5, -1.0, 0.2])
    leads = [mean - np.delete(means, state) for state, mean in enumerate(means)]
    expected = stats.multivariate_normal(cov=[[2, 1], [1, 2]]).cdf(leads)
    np.testing.assert_allclose(wta.probabilities(means), expected, atol=1e-5)
    np.testing.assert_allclose(wta.probabilities(means + 1e6), expected, atol=1e-5)


@pytest.mark.parametrize(
    "table",
    [TABLE, [1.0], [0.0, 1.0], [1e-200, 1e-30, 0.5, 0.5], np.random.default_rng(0).dirichlet(np.full(40, 0.2), (2, 2))],
)
def test_a_table_comes_back(table):
    means = wta.means(table)
    np.testing.assert_allclose(wta.probabilities(means), table, rtol=1e-9)
    np.testing.assert_allclose(np.where(np.isfinite(means), means, 0).sum(-1), 0, atol=1e-9)


def test_winners_reproduce_a_static_table():
    table, rows = np.array([0.6, 0.25, 0.1, 0.05]), 100_000
    own = (wta.means(table) + np.random.default_rng(1).normal(size=(rows, 4))).argmax(1)
    for winners in (own, wta.sample(wta.means(table), rows)):
        assert stats.chisquare(np.bincount(winners), rows * table).pvalue > 0.01


def test_winners_reproduce_a_transition_table():
    winners = wta.sample(wta.means(TABLE), 60_000, initial=wta.means([0, 0, 1]))
    counts = np.bincount(3 * winners[:-1] + winners[1:]).reshape(3, 3)
    assert winners[0] == 2 and counts[1, 0] == 0
    np.testing.assert_allclose(counts / counts.sum(1, keepdims=True), TABLE, atol=0.01)


def test_the_normalised_entropy():
    graph = gm.templates.mog(1, 3, tied=True)
    graph = graph.with_params({"s.table": np.full(3, 1 / 3), "y.bias": [[-1], [0], [1]], "y.noise": 1.0})
    entropy = gm.infer(graph, np.array([0.3, np.nan, 2000.0]))["s"].entropy
    np.testing.assert_allclose(entropy, [stats.entropy(stats.norm.pdf(0.3, [-1, 0, 1]), base=3), 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda: wta.means([0.5, 0.9]),
        lambda: wta.means([1.5, -0.5]),
        lambda: wta.means([np.nan, 1]),
        lambda: wta.means(1),
        lambda: wta.means([]),
        lambda: wta.means([[0.5, 0.5], [1]]),
        lambda: wta.probabilities([0, np.nan]),
        lambda: wta.probabilities([-np.inf, -np.inf]),
        lambda: wta.probabilities("ab"),
        lambda: wta.sample(np.zeros((2, 3)), 5),
        lambda: wta.sample([0, 0], 0),
        lambda: wta.sample(np.zeros((2, 2)), 5, initial=[0, 0, 0]),
        lambda: wta.sample([0, 0], 5, initial=[0, 1]),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(gm.Error):
        call()
