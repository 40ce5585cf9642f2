"""Each template has the parameters that its equations have, fixed or learnt as documented."""

import numpy as np
import pytest

import gmengine as gm
from gmengine import templates
from gmengine.graph.graph import structure_of

CHAIN = {"s.table": (3, 3), "s.initial": (3,)}
STATE = {"x.noise": (2, 2), "x.initial_mean": (2,), "x[t-1]->x": (2, 2), "x->y": (4, 2), "y.bias": (4,)}
LEARNT = [
    (templates.pca(4, 2), {"x->y": (4, 2), "y.bias": (4,)}),
    (templates.vq(4, 3), {"s.table": (3,), "y.bias": (3, 4)}),
    (templates.ica(4), {"x->y": (4, 4), "y.bias": (4,)}),
    (templates.ica(4, 5, noise="diag"), {"x->y": (4, 5), "y.bias": (4,), "y.noise": (4,)}),
    (templates.fa(4, 2), {"x->y": (4, 2), "y.bias": (4,), "y.noise": (4,)}),
    (templates.spca(4, 2), {"x->y": (4, 2), "y.bias": (4,), "y.noise": ()}),
    (templates.mog(4, 3), {"s.table": (3,), "y.bias": (3, 4), "y.noise": (3, 4, 4)}),
    (templates.mog(4, 3, tied=True), {"s.table": (3,), "y.bias": (3, 4), "y.noise": (4, 4)}),
    (templates.hmm(4, 3, noise="diag"), {**CHAIN, "y.bias": (3, 4), "y.noise": (3, 4)}),
    (templates.hmm(4, 3, noise="spherical", tied=True), {**CHAIN, "y.bias": (3, 4), "y.noise": ()}),
    (templates.lds(4, 2), {**STATE, "y.noise": (4,)}),
    (templates.lds(4, 2, noise="full", inputs=3), {**STATE, "y.noise": (4, 4), "u->x": (2, 3), "u->y": (4, 3)}),
    (templates.mixture_of_fa(4, 2, 3), {"s.table": (3,), "x->y": (3, 4, 2), "y.bias": (3, 4), "y.noise": (4,)}),
    (
        templates.switching_lds(4, 2, 3),
        {**CHAIN, **STATE, "x.bias": (3, 2), "x[t-1]->x": (3, 2, 2), "x.noise": (3, 2, 2), "y.noise": (4,)},
    ),
    (
        templates.factorial_hmm(4, 3, 2),
        {key.replace("s", s, 1): shape for s in ("s0", "s1") for key, shape in {**CHAIN, "s->y": (4, 3)}.items()}
        | {"y.bias": (4,), "y.noise": (4, 4)},
    ),
]


@pytest.mark.parametrize(("graph", "shapes"), LEARNT)
def test_what_is_learnt(graph, shapes):
    assert {key: slot.shape for key, slot in structure_of(graph).slots.items() if slot.learnt} == shapes
    assert [name for name, node in graph.nodes.items() if node.observed] == ["y"]


def test_the_hidden_state_is_centred_and_factors_are_standard():
    for graph in (templates.fa(4, 2), templates.spca(4, 2), templates.mixture_of_fa(4, 2, 3)):
        assert graph.params["x.noise"] == 1
        assert np.array_equal(graph.params["x.bias"], [0, 0])
    assert np.array_equal(templates.lds(1, 3).params["x.bias"], [0, 0, 0])


@pytest.mark.parametrize(
    ("name", "sizes", "message"),
    [
        ("fa", (3, 4), "4 factors are too many for 3"),
        ("mixture_of_fa", (3, 4, 2), "too many"),
        ("spca", (0, 1), "spca: `dim`"),
        ("mog", (2, 2.5), "mog: `states`"),
        ("hmm", (2, True), "hmm: `states`"),
        ("lds", (2, -1), "lds: `latent`"),
        ("factorial_hmm", (2, 2, 0), "`chains`"),
        ("pca", (3, 4), "too many"),
        ("vq", (3, 0), "vq: `states`"),
        ("ica", (3, 0), "ica: `latent`"),
        ("switching_lds", (3, 2, 0), "switching_lds: `states`"),
    ],
)
def test_refusals_name_the_cause(name, sizes, message):
    with pytest.raises(gm.GraphError, match=message):
        getattr(templates, name)(*sizes)


def test_a_misspelt_template_gets_a_suggestion():
    with pytest.raises(AttributeError, match="Did you mean 'hmm'"):
        templates.hmmm(2, 2)
