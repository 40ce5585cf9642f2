"""Saved files that every release must open, and random graphs that must come back with the same likelihood."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from oracle.cases import COUNTS, learning_case
from oracle.declare import declare
from test_save_load import described

import gmengine as gm
from gmengine.datasets import us_growth
from gmengine.graph.graph import declarations_of

FIXTURES = Path(__file__).parent / "fixtures"  # never rewritten
NONLINEAR = FIXTURES / "nonlinear_and_priors.v1.json"


def leaky(w):
    return np.where(w > 0, w, 0.25 * w)


class Triangle:
    """A density of the user's own."""

    name = "triangle"
    ppf, isf, logpdf = (getattr(scipy.stats.triang(0.5), method) for method in ("ppf", "isf", "logpdf"))


def turned(before, u, gains):
    return before * gains + u


FUNCTIONS = {"leaky": leaky, "triangle": Triangle(), "turned": turned}


def nonlinear_and_priors():
    graph, priors = gm.Graph(), gm.priors
    u = graph.input("u", 2)
    own = graph.nonlinear("own", 2, leaky, bias=[0.5, -0.5])
    graph.nonlinear("built_in", 2, ["tanh", "softplus"])
    heavy = graph.nonlinear("heavy", density=scipy.stats.t(4, scale=2))
    graph.nonlinear("each", 3, density=["laplace", scipy.stats.gumbel_r(), FUNCTIONS["triangle"]])
    echo = graph.nonlinear("echo", 1, "sigmoid", noise=gm.Param(0.5, prior=priors.InverseGamma(2, 3)), initial=(0, 1))
    graph.edge(echo.lag(1), echo, 0.9)
    noise = gm.Param([[1, 0.25], [0.25, 2]], prior=priors.InverseWishart(5, np.eye(2)))
    y = graph.gaussian("y", 2, bias=gm.Param([1, 2], prior=priors.Normal(0, 10)), noise=noise, observed=True)
    graph.edge(own, y, gm.Param(np.eye(2) / 3, prior=priors.Normal(np.eye(2), 0.1)))
    graph.edge(heavy, y, [[1], [-1]])
    table = gm.Param([0.2, 0.3, 0.5], prior=priors.Dirichlet([1, 2, 3]))
    choice = graph.discrete("choice", ["bus", "car", "foot"], table=table, observed=True)
    graph.edge(u, choice, gm.Param([[0, 0], [1, -1], [0.5, 2]], free=np.array([[0, 0], [1, 1], [1, 1]], bool)))
    counts = graph.poisson("counts", rate=gm.Param([2.5], prior=priors.Gamma(2, 0.5)))
    graph.edge(u, counts, [[0.1, -0.2]])
    return graph


def priors_of(graph):
    declared = {key: own.prior for each in declarations_of(graph).values() for key, own in each.params.items()}
    return {k: (type(p), {n: v.tolist() for n, v in p.settings.items()}) for k, p in declared.items() if p}


@pytest.mark.parametrize("source", ["the fixture", "a new file"])
def test_nonlinear_nodes_priors_and_softmax_weights(source, tmp_path):
    declared, path = nonlinear_and_priors(), NONLINEAR
    if source == "a new file":
        gm.save(declared, path := tmp_path / "model.json.gz")
    graph = gm.load(path, functions=FUNCTIONS)
    assert [node[2:] for node in described(graph)[0]] == [node[2:] for node in described(declared)[0]]
    assert priors_of(graph) == priors_of(declared) and len(priors_of(graph)) == 6
    drawn, expected = (gm.sample(each, 5, inputs=np.ones((5, 2))) for each in (graph, declared))
    assert all(np.array_equal(drawn[name], expected[name]) for name in declared)
    odds = np.array([0.2, 0.3, 0.5]) * np.exp([0, -1, 4.5])
    right = np.log(odds[1] / odds.sum()) + scipy.stats.poisson.logpmf(3, 2.5 * np.exp(-0.3))
    assert gm.log_likelihood(graph, {"u": [[1, 2]], "choice": "car", "counts": 3}) == pytest.approx(right)


def effects_and_functions():
    graph = gm.Graph()
    u, b = graph.input("u"), graph.gaussian("b", bias=0.5, noise=gm.Param(2.0), per_sequence=True)
    graph.edge(b, graph.gaussian("y", bias=0, noise=1, observed=True), u)
    heading = graph.gaussian("heading", 2, bias=0, noise=0.01, initial=(0, 0.04), observed=True, angles=[1])
    gains = gm.Param([0.5, 2.0], name="gains")
    graph.edge([heading.lag(1), u], heading, function=turned, parameters={"gains": gains})
    graph.edge(u, graph.observed("size", "normal", mean=0, std=1), function=leaky, to="std")
    return graph


@pytest.mark.parametrize("source", ["the fixture", "a new file"])
def test_random_effects_function_edges_and_angles(source, tmp_path):
    path, normal = FIXTURES / "effects_and_functions.v6.json", scipy.stats.norm.logpdf
    if source == "a new file":
        gm.save(effects_and_functions(), path := tmp_path / "model.json")
    graph, u = gm.load(path, functions=FUNCTIONS), np.array([-1.0, 3.0])
    assert not gm.difference(graph, effects_and_functions())
    data = {"u": u, "y": [0.0, 2.0], "heading": [[0.2, 0.1], [3.0, -3.0]], "size": [1.0, 4.0]}
    right = scipy.stats.multivariate_normal(0.5 * u, 2 * np.outer(u, u) + np.eye(2)).logpdf(data["y"])
    right += normal([0.2, 0.1], 0, 0.2).sum() + normal([3.0, 2 * np.pi - 3], [3.1, 3.2], 0.1).sum()
    right += normal([1, 4], 0, np.exp([-0.25, 3])).sum()
    assert gm.log_likelihood(graph, data, method="auto") == pytest.approx(right)


def test_a_function_of_ones_own_must_be_supplied_again():
    with pytest.raises(gm.Error, match=r"functions=\{'leaky'"):
        gm.load(NONLINEAR)


@pytest.mark.parametrize("name", gm.templates.TEMPLATES)
def test_a_fitted_file_of_every_template_opens(name, tmp_path):
    path = FIXTURES / "templates" / f"{name}.v1.json"
    graph = gm.load(path)
    assert graph["y"].columns == ("gdp", "consumption", "prices")
    assert np.isfinite(gm.infer(graph, us_growth()[:4]).to_frame().to_numpy()).all()
    gm.save(graph, tmp_path / "again.json")
    assert described(gm.load(tmp_path / "again.json")) == described(graph)


@pytest.mark.parametrize("family", COUNTS)
@pytest.mark.parametrize("seed", range(10))
def test_a_random_graph_keeps_its_likelihood_to_the_last_bit(family, seed, tmp_path):
    model, data = learning_case(family, seed)
    graph = declare(model)
    gm.save(graph, tmp_path / "model.json")
    loaded = gm.load(tmp_path / "model.json")
    assert described(loaded) == described(graph)
    assert gm.log_likelihood(loaded, data) == gm.log_likelihood(graph, data)


@pytest.mark.parametrize("packed", [False, True])
def test_damaged_bytes_give_a_graph_or_an_error(packed, tmp_path):
    rng, refused, path = np.random.default_rng(0), 0, tmp_path / "model.json"
    for _ in range(150):
        content = bytearray(gzip.compress(NONLINEAR.read_bytes(), mtime=0) if packed else NONLINEAR.read_bytes())
        digits = [place for place, byte in enumerate(content) if packed or chr(byte).isalnum()]
        content[rng.choice(digits)] = rng.choice(list(b"0019-e\xff"))
        path.write_bytes(content)
        try:
            assert isinstance(gm.load(path, functions=FUNCTIONS), gm.Graph)
        except gm.Error:
            refused += 1
    assert refused > 100
