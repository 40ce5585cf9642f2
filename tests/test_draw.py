"""Pictures show the graph's own structure, in the field's conventions."""

import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pygraphviz
import pytest
from awkward import OUTPUT, STATE, awkward_graph

import gmengine as gm
from gmengine import templates
from gmengine.views.draw import VIEWS


def texts(markup):
    return [own.text for own in ElementTree.fromstring(markup).iter() if own.tag.endswith("text")]


def read(graph, view="graph", **options):
    """Nodes by their label's words, and edges by those of their ends."""
    parsed = pygraphviz.AGraph(string=gm.draw(graph, view=view, **options).dot)
    label = {
        n: " ".join(" ".join(ElementTree.fromstring(f"<a>{n.attr['label'] or ''}</a>").itertext()).split())
        for n in parsed
    }

    def copied(item):  # attributes die with the parsed graph
        return {key: item.attr[key] for key in ("shape", "fillcolor", "style", "arrowhead", "label")}

    return {label[n]: copied(n) for n in parsed}, {(label[e[0]], label[e[1]]): copied(e) for e in parsed.edges()}


def test_shapes_shading_lags_and_switches():
    nodes, edges = read(templates.switching_lds(3, 2, 4))
    s, x, y = "s 4 states", "x dim 2", "y dim 3"
    assert {name: (own["shape"], own["fillcolor"] != "white") for name, own in nodes.items()} == {
        s: ("square", False), x: ("circle", False), y: ("circle", True),
    }  # fmt: skip
    assert {ends: (own["style"], own["arrowhead"] == "odiamond") for ends, own in edges.items()} == {
        (s, s): ("dashed", False), (x, x): ("dashed", False), (s, x): ("solid", True), (x, y): ("solid", False),
    }  # fmt: skip


def test_data_decide_the_shading():
    nodes, _ = read(templates.mog(1, 2), data={"s": [0, 1]})
    assert nodes["s 2 states"]["fillcolor"] != "white" == nodes["y dim 1"]["fillcolor"]


def test_a_per_sequence_node_lies_outside_the_plate_of_rows():
    graph = gm.Graph()
    graph.switch(graph.discrete("kind", 2, per_sequence=True), graph.poisson("calls"))
    parsed = pygraphviz.AGraph(string=gm.draw(graph).dot)
    (sequences,) = parsed.subgraphs()
    (rows,) = sequences.subgraphs()
    assert len(sequences) == 2 and ["calls" in node.attr["label"] for node in rows] == [True]
    assert len(read(graph, "unrolled")[0]) == 4


def test_unrolling_reaches_a_long_lag_without_the_rows_between():
    graph = gm.Graph()
    y = graph.gaussian("y", observed=True)
    graph.edge(y.lag(1), y)
    graph.edge(y.lag(365), y)
    assert set(read(graph, "unrolled")[1]) == {("y t−2", "y t−1"), ("y t−1", "y t"), ("y t−365", "y t")}


def test_the_moral_graph_marries_parents():
    edges = read(templates.factorial_hmm(2, 2, 2), "moral")[1]
    assert [ends for ends, own in edges.items() if own["style"] == "dashed"] == [("s0 t", "s1 t")]
    assert len(edges) == 5


def test_the_junction_tree_of_a_loop():
    graph = gm.Graph()
    for name in "abcd":
        graph.discrete(name, 2)
    for parent, child in ("ab", "ac", "bd", "cd"):
        graph.edge(parent, child)
    nodes, edges = read(graph, "junction_tree")
    assert set(nodes) == {"a, b, c", "b, c, d"}
    assert [">b, c<" in own["label"] for own in edges.values()] == [True]


def test_the_factor_graph_has_a_factor_for_each_modelled_node():
    parsed = pygraphviz.AGraph(string=gm.draw(templates.lds(3, 2, inputs=1), view="factor").dot)
    assert sorted(parsed.degree(node) for node in parsed if node.attr["fixedsize"]) == [3, 3]


@pytest.mark.parametrize("view", VIEWS)
def test_names_stay_text(view):
    shown = " ".join(filter(None, texts(gm.draw(awkward_graph(), view=view).svg)))
    assert STATE in shown and (OUTPUT in shown or view == "junction_tree")


@pytest.mark.parametrize("graph", [templates.ica(3), templates.ica(3, noise="diag"), templates.factorial_hmm(2, 4, 20)])
def test_every_view_draws_whatever_the_method(graph):
    assert all(texts(gm.draw(graph, view=view).svg) for view in VIEWS)


@pytest.mark.parametrize(
    ("suffix", "start"), [("svg", b"<svg"), ("PNG", b"\x89PNG"), ("pdf", b"%PDF"), ("dot", b"digraph")]
)
def test_formats_need_no_program_on_the_path(suffix, start, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    gm.draw(templates.hmm(2, 2), tmp_path / f"hmm.{suffix}")
    assert (tmp_path / f"hmm.{suffix}").read_bytes().startswith(start)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(gm.Error, match="Did you mean 'moral'"):
        gm.draw(templates.fa(3, 1), view="morals")
    with pytest.raises(gm.Error, match=r"\.svg"):
        gm.draw(templates.fa(3, 1), tmp_path / "graph.jpg")
    with pytest.raises(gm.Error, match="folder does not exist"):
        gm.draw(templates.fa(3, 1), tmp_path / "absent" / "graph.svg")


def test_notebook_display():
    data = np.random.default_rng(0).normal(size=(20, 1))
    fit = gm.fit(templates.mog(1, 1), data)
    assert "s" in texts(fit.graph._repr_svg_()) and gm.Graph()._repr_svg_() is None
    assert f"{fit.log_likelihood:.3f}" in fit._repr_html_()
    assert "<th>s=0</th>" in gm.infer(fit.graph, data)._repr_html_()
    assert "### M step" in gm.explain(fit.graph)._repr_markdown_()


def test_importing_loads_no_drawing_library():
    code = "import sys, gmengine; print({'matplotlib', 'pandas', 'pydot', 'pygraphviz'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
