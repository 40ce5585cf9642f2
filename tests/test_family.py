"""The difference between two graphs, and the map that is computed from it."""

import pytest
from awkward import STATE
from test_draw import texts

import gmengine as gm
from gmengine import templates


def wired(names, edges):
    graph = gm.Graph()
    for name in names:
        graph.discrete(name, 2)
    for parent, child in edges:
        graph.edge(parent, child)
    return graph


@pytest.mark.parametrize(
    ("first", "second", "changes"),
    [
        (templates.fa(4, 2), templates.lds(4, 2), ["add time: x[t-1]->x"]),
        (templates.hmm(4, 2), templates.mog(4, 2), ["remove time: s[t-1]->s"]),
        (templates.spca(4, 2), templates.pca(4, 2), ["send the noise of y to zero"]),
        (templates.pca(4, 2), templates.ica(4, 2), ["make x nonlinear"]),
        (templates.lds(4, 2), templates.lds(4, 2, inputs=1), ["add an input u, with u->x, u->y"]),
        (
            templates.fa(4, 2),
            templates.hmm(4, 2),
            ["make x discrete", "make the noise of y full", "add time: s[t-1]->s"],
        ),
    ],
)
def test_the_changes(first, second, changes):
    assert [change.text for change in gm.difference(first, second).changes] == changes


def test_details_are_not_changes():
    found = gm.difference(templates.mog(2, 2), templates.mog(2, 3, tied=True))
    assert not found.changes and found.details == ("the size of s goes from 2 to 3", "y.noise is not switched")
    halved = templates.fa(3, 1).with_params({"x.noise": 0.5})
    assert gm.difference(templates.fa(3, 1), halved).details == ("x.noise has other fixed values",)


def test_names_and_order_make_no_difference():
    found = gm.difference(wired("abcd", ["ab", "bc", "cd"]), wired("abcd", ["dc", "cb", "ba"]))
    assert not found and found.pairs == dict(zip("abcd", "dcba", strict=True))
    long = [
        wired([f"{own}{i}" for i in range(30)][::step], [(f"{own}{i // 2}", f"{own}{i}") for i in range(1, 30)])
        for own, step in (("a", 1), ("b", -1))
    ]
    assert not gm.difference(*long)


def test_one_more_edge():
    assert str(gm.difference(wired("abc", ["ab", "bc"]), wired("pqr", ["pq", "qr", "pr"]))) == "add an edge: p->r"


def test_the_map_of_the_classics():
    found = gm.family()
    kinds = {ends: change.kind for ends, change in found.edges.items()}
    assert kinds["factor analysis", "linear dynamical system"] == kinds["mixture of Gaussians", "HMM"] == "add time"
    assert kinds["linear dynamical system", "HMM"] == kinds["PCA", "vector quantisation"] == "make the state discrete"
    assert kinds["noisy ICA", "ICA"] == kinds["mixture of Gaussians", "vector quantisation"] == "send the noise to zero"
    assert kinds["PCA", "ICA"] == "add a nonlinearity" and ("factor analysis", "HMM") not in kinds
    assert {end for _, end in kinds} == set(found.models) - {"factor analysis"}


def test_a_map_of_ones_own():
    found = gm.family({"a<&\\N": templates.mog(2, 2), STATE: templates.hmm(2, 2)})
    assert list(found.edges) == [("a<&\\N", STATE)] and "a<&\\N" in texts(found.draw().svg)
    with pytest.raises(gm.Error, match="dict from names"):
        gm.family([templates.mog(2, 2)])
