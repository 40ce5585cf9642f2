"""Soft evidence and interventions, against pyAgrum and by hand."""

import json

import numpy as np
import pyagrum as gum
import pytest
from numpy.testing import assert_allclose

import gmengine as gm
from gmengine.cli import main


@pytest.fixture
def network(tmp_path):
    gum.initRandom(1)
    peer = gum.fastBN("a->b[3]->c;a->c->d;b->e")
    gum.saveBN(peer, str(tmp_path / "net.bif"))
    return gm.load(tmp_path / "net.bif"), gum.loadBN(str(tmp_path / "net.bif"))


def marginals(peer, evidence):
    engine = gum.LazyPropagation(peer)
    engine.setEvidence(evidence)
    return {name: engine.posterior(name).toarray() for name in "abcde"}, engine.evidenceProbability()


def test_soft_evidence_is_pyagrum_s(network):
    graph, peer = network
    data = {"b": gm.Likelihood([0.8, 0.2, 0]), "d": gm.Likelihood({"1": 0.3, "0": 0.9}), "e": "1"}
    right, total = marginals(peer, {"b": [0.8, 0.2, 0], "d": [0.9, 0.3], "e": 1})
    post = gm.infer(graph, data)
    assert list(post) == list(graph) and gm.log_likelihood(graph, data) == pytest.approx(np.log(total), abs=1e-6)
    for name, probs in right.items():
        assert_allclose(post[name].probs[0], probs, atol=1e-6)
    assert gm.decode(graph, data)["b"][0] != "2" and "2" not in gm.sample_posterior(graph, data, 50)["b"]


def test_an_intervention_is_pyagrum_s_mutilated_network(network):
    graph, peer = network
    post = gm.infer(gm.intervene(graph, {"b": "2"}), {"d": "0"})
    peer.eraseArc("a", "b"), peer.cpt("b").fillWith([0, 0, 1])
    for name, probs in marginals(peer, {"d": 0})[0].items():
        assert_allclose(post[name].probs[0], probs, atol=1e-6)
    assert graph.params["b.table"].shape == (2, 3)


def test_soft_evidence_on_a_chain_is_an_emission():
    values = {"s.table": [[0.9, 0.1], [0.3, 0.7]], "s.initial": [0.6, 0.4]}
    hmm = gm.templates.hmm(1, 2, distribution="poisson").with_params(values | {"y.rate": [[1], [4]]})
    chain = gm.Graph()
    s = chain.discrete("s", 2, table=gm.Param(values["s.table"]), initial=values["s.initial"])
    chain.edge(s.lag(1), s)
    y = np.array([0, 1, np.nan, 1, 0, 0, 1])
    soft = np.exp(y[:, None] * np.log([1, 4]) - [1, 4])
    data, stream = {"s": gm.Likelihood(soft)}, gm.Filter(chain)
    assert_allclose(gm.infer(chain, data)["s"].probs, gm.infer(hmm, y)["s"].probs)
    assert_allclose(gm.forecast(chain, data, 2)["s"].probs, gm.forecast(hmm, y, 2)["s"].probs)
    assert_allclose(
        [stream.update({"s": gm.Likelihood(row)})["s"].probs[0] for row in soft],
        gm.infer(hmm, y, mode="filter")["s"].probs,
    )
    fit = gm.fit(chain, data, max_iter=3, tol=0)
    assert list(fit.graph) == ["s"] and fit.log_likelihood == pytest.approx(gm.log_likelihood(fit.graph, data))


def test_setting_a_continuous_node_leaves_its_causes_alone():
    graph = gm.Graph()
    cause, dose, effect = (graph.gaussian(name, bias=0, noise=1, observed=True) for name in ("cause", "dose", "effect"))
    graph.edge(cause, dose, 1), graph.edge(dose, effect, 2), graph.edge(cause, effect, 3)
    post = gm.infer(gm.intervene(graph, {"dose": 4}), {"effect": np.nan})
    assert_allclose(
        [post["effect"].mean.item(), post["effect"].cov.item(), post["cause"].mean.item()], [8, 10, 0], atol=1e-12
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: gm.infer(g, {"a": gm.Likelihood([0, 0])}), "not all zero"),
        (lambda g: gm.infer(g, {"a": gm.Likelihood([1, -1])}), "not negative"),
        (lambda g: gm.infer(g, {"b": gm.Likelihood([1, 1])}), "3 states"),
        (lambda g: gm.infer(g, {"z": gm.Likelihood([1, 1])}), "discrete node"),
        (lambda g: gm.intervene(g, {"a": "maybe"}), "no state 'maybe'"),
    ],
)
def test_bad_settings(call, message, network):
    with pytest.raises(gm.Error, match=message):
        call(network[0])


def test_the_command_line(network, tmp_path, capsys):
    (tmp_path / "cases.csv").write_text("e,b\n1,0\n0,1\n")
    main(
        [
            "infer",
            *(str(tmp_path / name) for name in ("net.bif", "cases.csv")),
            "--set",
            "b=2",
            "--soft",
            "d=0.9,0.3",
            "--json",
        ]
    )
    right = gm.infer(gm.intervene(network[0], {"b": "2"}), {"e": ["1", "0"], "d": gm.Likelihood([[0.9, 0.3]] * 2)})
    assert_allclose(json.loads(capsys.readouterr().out)["table"]["a=0"], right["a"].probs[:, 0])
