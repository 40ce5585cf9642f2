"""The hidden Markov decision tree of the gallery: its likelihood, what it recovers, and its simpler relatives."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp
from scipy.stats import norm

import gmengine as gm

MODEL = runpy.run_path(str(Path(__file__).parents[1] / "models" / "hidden_markov_decision_tree.py"))
TREE, TRUTH = MODEL["graph"], MODEL["truth"]


def drawn(rows, seed):
    whole = gm.sample(TRUTH, rows, inputs={"u": np.random.default_rng(seed).normal(size=(rows, 2))}, seed=seed)
    return {name: whole[name] for name in ("u", "y")}, whole


def relative(gates, states=2, memory=True, gated=True, nested=True):
    graph = gm.Graph()
    u, y = graph.input("u", 2), graph.gaussian("y", observed=True)
    graph.edge(u, y)
    for gate in [graph.discrete(name, states) for name in gates]:
        graph.switch(gate, y, only=["bias", "u->y"])
        if memory:
            graph.edge(gate.lag(1), gate)
        if gated:
            graph.edge(u, gate)
    if len(gates) == 2 and nested:
        graph.edge(*gates)
        if gated:
            graph.switch(*gates)
    return graph


RELATIVES = {
    "a mixture of experts": relative(["s"], 4, memory=False),
    "a tree with no memory": relative(["top", "low"], memory=False),
    "chains that ignore the input": relative(["top", "low"], gated=False),
    "chains that ignore each other": relative(["top", "low"], nested=False),
}


@pytest.fixture(scope="module")
def fitted():
    return gm.fit(TREE, drawn(1000, 1)[0], tol=1e-5).graph


def test_the_likelihood_is_the_sum_over_every_path():
    (data, _), p = drawn(4, 0), TRUTH.params

    def log_joint(path):
        total = 0.0
        for t, ((top, low), u, y) in enumerate(zip(path, data["u"], data["y"], strict=True)):
            if t:
                total += log_softmax(np.log(p["top.table"][path[t - 1][0]]) + p["u->top"] @ u)[top]
                total += log_softmax(np.log(p["low.table"][top, path[t - 1][1]]) + p["u->low"][top] @ u)[low]
            else:
                total += np.log(p["top.initial"][top] * p["low.initial"][top, low])
            total += norm.logpdf(y, p["y.bias"][top, low] + p["u->y"][top, low] @ u, np.sqrt(0.2)).item()
        return total

    expected = logsumexp([log_joint(path) for path in itertools.product(np.ndindex(2, 2), repeat=4)])
    assert gm.log_likelihood(TRUTH, data) == pytest.approx(expected, rel=1e-10)


def test_it_recovers_the_planted_tree(fitted):
    found, (data, whole) = fitted.params, drawn(2000, 2)
    leaves = found["y.bias"].ravel().argsort()  # as the planted ones are numbered
    assert leaves[0] // 2 == leaves[1] // 2  # siblings stay siblings
    for key in ("y.bias", "u->y"):
        np.testing.assert_allclose(found[key].reshape(4, -1)[leaves], TRUTH.params[key].reshape(4, -1), atol=0.15)
    for key in ("u->top", "u->low"):
        np.testing.assert_allclose(np.ptp(found[key], axis=-2), np.ptp(TRUTH.params[key], axis=-2), atol=0.6)
    path = gm.decode(fitted, data)
    assert np.mean(2 * path["top"] + path["low"] == leaves[2 * whole["top"] + whole["low"]]) > 0.95


@pytest.mark.parametrize("name", RELATIVES)
@pytest.mark.sweep
def test_it_beats_a_simpler_relative_on_held_out_rows(fitted, name):
    simpler, held_out = gm.fit(RELATIVES[name], drawn(1000, 1)[0], tol=1e-5, restarts=4).graph, drawn(2000, 2)[0]
    assert gm.log_likelihood(fitted, held_out) > gm.log_likelihood(simpler, held_out) + 0.05 * 2000
