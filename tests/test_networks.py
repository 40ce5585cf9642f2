"""Bayesian networks from file to answer, against pyAgrum and enumeration."""

import json
import math
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE_DATA

import gmengine as gm
from gmengine.cli import main
from gmengine.graph.graph import structure_of
from gmengine.graph.nodes import Ref
from gmengine.planning.junction import junction_tree

PUBLISHED = [
    *("alarm.bif", "andes.bif", "asia.bif", "child.bif", "hailfinder.bif", "hepar2.bif", "insurance.bif", "pigs.bif"),
    *("win95pts.bif", "aima-alarm.xml", "dog-problem.xml", "chest_clinic.net", "golf.net"),
]
# pyAgrum parses BIF and Hugin numbers in single precision (a relative error of 6e-8 in each), and does not
# renormalise rows, which these files round by up to 1e-7. It parses XMLBIF in double precision.
SINGLE, DOUBLE = 1e-6, 1e-11


@pytest.fixture
def gum():
    return pytest.importorskip("pyagrum")


def published(name):
    if not (REFERENCE_DATA / "networks" / name).is_file():
        pytest.skip(f"{name} does not ship with the project, and ../shared/data/networks does not hold it")
    return REFERENCE_DATA / "networks" / name


def families(graph):
    resolved = structure_of(graph).families
    return {name: [*(parent.name for parent in resolved[name].parents), name] for name in graph}


def cases_with_gaps(graph, rows, shown, seed=0):
    rng = np.random.default_rng(seed + 1)  # not the sampler's stream, or gaps would depend on the values
    frame = pd.DataFrame(gm.sample(graph, rows, seed=seed), dtype=object)
    return frame.where(rng.random(frame.shape) < shown, None)


def evidence_in(case):
    return {name: label for name, label in case.items() if not pd.isna(label)}


def as_peer(gum, graph, folder):
    gm.save(graph, folder / "peer.bifxml")
    return gum.loadBN(str(folder / "peer.bifxml"))


def assert_marginals_agree(gum, peer, graph, cases, tolerance):
    posterior = gm.infer(graph, cases, method="exact")
    for row, case in cases.iterrows():
        engine = gum.LazyPropagation(peer)
        engine.setEvidence({name: graph[name].states.index(label) for name, label in evidence_in(case).items()})
        engine.makeInference()
        ours = np.concatenate([posterior[name].probs[row] for name in graph])
        theirs = np.concatenate([engine.posterior(name).toarray() for name in graph])
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
    assert all(list(peer.variable(name).labels()) == graph[name].states for name in graph)


def clinic(seed=0):
    """A small network with a loop, whose labels all look like something else."""
    rng, graph = np.random.default_rng(seed), gm.Graph()
    states = {"pain": ["None", "NA", "mild"], "fever": ["True", "False"], "grade": ["1", "0"], "age": ["<5", ">=5"]}
    parents = {"pain": [], "fever": ["pain"], "grade": ["pain"], "age": ["grade", "fever"]}
    for name, labels in states.items():
        lead = [len(states[parent]) for parent in parents[name]]
        graph.discrete(name, labels, table=rng.dirichlet(np.full(len(labels), 2), lead))
        for parent in parents[name]:
            graph.edge(parent, name)
    return graph


def joint_with(graph, case, tables=None):
    """P(all nodes, the case) by enumeration, with an axis for each node."""
    axis, tables, operands = {name: place for place, name in enumerate(graph)}, tables or graph.params, []
    for name, family in families(graph).items():
        operands += [tables[f"{name}.table"], [axis[member] for member in family]]
    for name, label in evidence_in(case).items():
        operands += [np.array(graph[name].states) == label, [axis[name]]]
    return np.einsum(*operands, list(axis.values()))


def marginal(graph, joint, names):
    return np.einsum(joint, list(range(joint.ndim)), [list(graph).index(name) for name in names]) / joint.sum()


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_network_survives_every_format(name, tmp_path):
    graph = back = gm.load(published(name))
    for suffix in (".net", ".xml.gz", ".xdsl", ".uai", ".bif"):
        gm.save(back, tmp_path / f"copy{suffix}")
        back = gm.load(tmp_path / f"copy{suffix}")
        assert list(back.nodes.values()) == list(graph.nodes.values()) and families(back) == families(graph)
        assert [table.tobytes() for table in back.params.values()] == [t.tobytes() for t in graph.params.values()]


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.sweep
def test_a_published_network_agrees_with_pyagrum(name, gum, tmp_path):
    path = published(name)
    graph = gm.load(path)
    if name == "child.bif":  # pyAgrum cannot parse its labels in BIF, so this checks the inference alone
        peer = as_peer(gum, graph, tmp_path)
    elif path.suffix == ".xml":  # nor an inline DTD, nor comments in a table
        (tmp_path / "plain.bifxml").write_text(re.sub(r"(?s)<!--.*?-->|<!DOCTYPE.*?\]>", "", path.read_text()))
        peer = gum.loadBN(str(tmp_path / "plain.bifxml"))
    else:
        peer = gum.loadBN(str(path))
    assert_marginals_agree(gum, peer, graph, cases_with_gaps(graph, 3, shown=0.25), SINGLE)


@pytest.mark.parametrize(("suffix", "tolerance"), [(".bif", SINGLE), (".bifxml", DOUBLE), (".net", SINGLE)])
def test_pyagrum_and_gmengine_read_each_other(suffix, tolerance, gum, tmp_path):
    graph, ours, theirs = layered_network(modules=1), tmp_path / f"ours{suffix}", tmp_path / f"theirs{suffix}"
    graph.discrete("counted", 2, table=[1e-30, 1], observed=True)  # written with properties
    gm.save(graph, ours)
    peer = gum.loadBN(str(ours))
    gum.saveBN(peer, str(theirs))
    back = gm.load(theirs)
    for name, family in families(graph).items():
        table = graph.params[f"{name}.table"]
        np.testing.assert_allclose(peer.cpt(name).reorganize(family[::-1]).toarray(), table, rtol=tolerance)
        order = [families(back)[name].index(member) for member in family]
        np.testing.assert_allclose(
            back.params[f"{name}.table"].transpose(order), table, rtol=1e-5
        )  # it writes 6 digits


@pytest.mark.parametrize("name", ["asia.bif", "golf.net", "dog-problem.xml"])
def test_the_most_probable_explanation_agrees_with_enumeration(name):
    graph = gm.load(published(name))
    cases = cases_with_gaps(graph, 20, shown=0.3)
    decoded = gm.decode(graph, cases)
    for row, case in cases.iterrows():
        joint, best = joint_with(graph, case), tuple(graph[node].states.index(decoded[node][row]) for node in graph)
        assert joint[best] == pytest.approx(joint.max(), rel=1e-12, abs=0)  # there are ties


def test_a_frame_of_cases_agrees_with_enumeration(tmp_path):
    gm.save(clinic(), tmp_path / "clinic.net")
    graph = gm.load(tmp_path / "clinic.net")
    cases = cases_with_gaps(graph, 200, shown=0.5)
    posterior, decoded = gm.infer(graph, cases), gm.decode(graph, cases)
    for row, case in cases.iterrows():
        joint = joint_with(clinic(), case)
        assert posterior.row_log_likelihood[row] == pytest.approx(np.log(joint.sum()), abs=1e-12)
        for name, best in zip(graph, np.unravel_index(joint.argmax(), joint.shape), strict=True):
            np.testing.assert_allclose(posterior[name].probs[row], marginal(graph, joint, [name]), atol=1e-12)
            assert decoded[name][row] == graph[name].states[best]


def test_em_from_cases_with_gaps_is_the_textbook_one(tmp_path):
    start, cases = clinic(seed=1), cases_with_gaps(clinic(), 60, shown=0.7)
    cases = cases[cases["age"].notna()]  # gaps in a leaf can be summed out or filled in, and both are EM
    gm.save(start, tmp_path / "start.bif")
    assert not structure_of(gm.load(tmp_path / "start.bif")).ties
    fit = gm.fit(gm.load(tmp_path / "start.bif", learn=True), cases, max_iter=3, tol=0, accelerate=False)
    tables = start.params
    for _ in range(3):
        joints = [joint_with(start, case, tables) for _, case in cases.iterrows()]
        counts = {name: sum(marginal(start, j, family) for j in joints) for name, family in families(start).items()}
        tables = {f"{name}.table": count / count.sum(-1, keepdims=True) for name, count in counts.items()}
    gm.save(fit.graph, tmp_path / "fitted.xml")
    for key, table in gm.load(tmp_path / "fitted.xml").params.items():
        np.testing.assert_allclose(table, tables[key], rtol=1e-10)


def test_em_recovers_the_tables(tmp_path):
    def worst_error(graph):
        return np.abs(joint_with(graph, {}) - joint_with(clinic(), {})).max()

    gm.save(clinic(seed=1), tmp_path / "start.bif")
    start = gm.load(tmp_path / "start.bif", learn=True)
    fit = gm.fit(start, cases_with_gaps(clinic(), 20_000, shown=0.7))
    assert fit.converged and np.diff(fit.history).min() > -1e-8
    assert worst_error(fit.graph) < 0.01 < worst_error(start) / 5  # the largest standard error is about 0.003


def test_the_command_line_takes_a_network_and_labelled_cases(tmp_path, capsys):
    graph, model, data = clinic(), str(tmp_path / "clinic.bif.gz"), tmp_path / "cases.csv"
    gm.save(graph, model)
    data.write_text("pain,fever,grade,age\nNone,True,1,\nNA,,0,<5\n,FALSE,1.0,>=5\nmild,NA,?,\nNone,,,\n")
    cases = [
        {"pain": "None", "fever": "True", "grade": "1"},
        {"pain": "NA", "grade": "0", "age": "<5"},
        {"fever": "False", "grade": "1", "age": ">=5"},
        {"pain": "mild"},
        {"pain": "None"},
    ]
    joints = [joint_with(graph, case) for case in cases]
    log_likelihood = sum(np.log(joint.sum()) for joint in joints)

    assert main(["infer", model, str(data), "--json", "--out", str(tmp_path / "out")]) == 0
    assert json.loads(capsys.readouterr().out)["log_likelihood"] == pytest.approx(log_likelihood, rel=1e-12)
    written = pd.read_csv(tmp_path / "out" / "posterior.csv")
    np.testing.assert_allclose(written["age=<5"], [marginal(graph, joint, ["age"])[0] for joint in joints], atol=1e-12)

    assert main(["fit", model, str(data), "--json", "--max-iter", "5"]) == 0
    assert json.loads(capsys.readouterr().out)["log_likelihood"] > log_likelihood + 1

    (tmp_path / "bad.net").write_text("net { }\nutility cost { }")
    assert main(["explain", str(tmp_path / "bad.net")]) == 2
    assert "bad.net', line 2" in capsys.readouterr().err


def layered_network(modules, seed=0):
    """Shaped like Munin: a few diseases feed many modules, each 25 nodes with loops that end in wide findings."""
    rng, graph = np.random.default_rng(seed), gm.Graph()

    def add(name, states, parents):
        lead = [graph[parent].dim for parent in parents]
        graph.discrete(name, [f"s{state}" for state in range(states)], table=rng.dirichlet(np.ones(states), lead))
        for parent in parents:
            graph.edge(parent, name)
        return name

    def some(names, count):
        return [names[place] for place in rng.choice(len(names), count, replace=False)]

    diseases = [add(f"disease{number}", 4, []) for number in range(4)]
    for module in range(modules):
        layer = diseases
        for depth, most_states in enumerate([4, 6, 7, 9, 21]):
            layer = [
                add(f"m{module}_{depth}_{place}", rng.integers(2, most_states + 1), some(layer, rng.integers(1, 3)))
                for place in range(5)
            ]
    return graph


def wide_network(seed=0):
    """Shaped like Mildew: coupled chains over a few periods, one of them with 100 states."""
    rng, graph = np.random.default_rng(seed), gm.Graph()
    states = {"weather": 4, "disease": 8, "leaves": 7, "yield": 100}
    reads = {"weather": [], "disease": ["weather"], "leaves": ["disease"], "yield": ["leaves"]}
    for period in range(4):
        for kind, count in states.items():
            parents = [f"{other}{period}" for other in reads[kind]] + [f"{kind}{period - 1}"] * (period > 0)
            table = rng.dirichlet(np.full(count, 0.3), [graph[parent].dim for parent in parents])
            graph.discrete(f"{kind}{period}", [f"s{state}" for state in range(count)], table=table)
            for parent in parents:
                graph.edge(parent, f"{kind}{period}")
    return graph


@pytest.mark.parametrize(
    ("build", "nodes", "states"), [(lambda: layered_network(modules=40), 1004, 21), (wide_network, 16, 100)]
)
@pytest.mark.sweep
def test_large_networks_are_exact_within_the_default_limit(build, nodes, states, gum, tmp_path):
    gm.save(build(), tmp_path / "large.bifxml")
    graph, peer = gm.load(tmp_path / "large.bifxml"), gum.loadBN(str(tmp_path / "large.bifxml"))
    assert (len(graph.nodes), max(node.dim for node in graph.nodes.values())) == (nodes, states)
    assert_marginals_agree(gum, peer, graph, cases_with_gaps(graph, 1, shown=0.15), DOUBLE)


def triangulated(scopes, sizes, kept=()):
    size = {Ref(name): states for name, states in sizes.items()}
    priority = {ref: place for place, ref in enumerate(size)}
    refs = [[Ref(name) for name in scope] for scope in scopes]
    return junction_tree(refs, priority, size, kept=[Ref(name) for name in kept], tables=True)


def tangle(seed, count=60):
    """Random families with mixed sizes: costly enough that the search goes past its greedy orders."""
    rng = np.random.default_rng(seed)
    sizes = {f"v{number}": int(rng.choice([2, 3, 5, 12])) for number in range(count)}
    names = list(sizes)
    return [
        [*rng.choice(names[max(n - 25, 0) : n], 2, replace=False).tolist(), names[n]] for n in range(2, count)
    ], sizes


@pytest.mark.parametrize("seed", range(4))
def test_the_steps_are_an_elimination_and_the_cliques_a_junction_tree(seed):
    scopes, sizes = tangle(seed)
    kept = ["v3", "v40"][: seed % 3]
    tree = triangulated(scopes, sizes, kept)
    edges = {frozenset(pair) for scope in (*scopes, kept) for pair in combinations(scope, 2)}
    for step in tree.steps:
        own = {edge for edge in edges if step.variable.name in edge}
        around = set().union(*own) - {step.variable.name}
        assert {ref.name for ref in step.neighbours} == around
        edges = (edges - own) | set(map(frozenset, combinations(around, 2)))
    assert sorted(ref.name for clique in tree.cliques for ref in clique.frontal) == sorted(sizes)
    assert all(set(c.separator) <= set(tree.cliques[c.parent].variables) for c in tree.cliques[:-1])
    assert all(any({*map(Ref, scope)} <= {*c.variables} for c in tree.cliques) for scope in (*scopes, kept))


def test_triangulation_beats_pyagrums(gum):
    ratios = []
    for scopes, sizes in map(tangle, range(4)):
        peer = gum.BayesNet()
        for name, states in sizes.items():
            peer.add(name, states)
        peer.addArcs([(parent, child) for *parents, child in scopes for parent in parents])
        tree = gum.JunctionTreeGenerator().junctionTree(peer)
        theirs = sum(math.prod(peer.variable(node).domainSize() for node in tree.clique(c)) for c in tree.nodes())
        ours = sum(math.prod(sizes[ref.name] for ref in c.variables) for c in triangulated(scopes, sizes).cliques)
        ratios.append(ours / theirs)
    assert max(ratios) < 1


def test_a_hub_with_thousands_of_children_is_a_star():
    sizes = {f"v{number}": 100 for number in range(3000)}
    tree = triangulated([["v0", name] for name in list(sizes)[1:]], sizes)
    assert [len(clique.variables) for clique in tree.cliques] == [2] * 2999
