"""The autoencoder view, against the formulas of Roweis and Ghahramani's review, the engine, and EM's optimum."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import gmengine as gm
from gmengine.graph.graph import structure_of


def valued(graph, seed=0):
    """With a random value for each learnt parameter."""
    rng, values = np.random.default_rng(seed), {}
    for key, slot in structure_of(graph).slots.items():
        if slot.learnt and slot.constraint.sums_to_one:
            values[key] = rng.dirichlet(np.full(slot.shape[-1], 5), slot.shape[:-1])
        elif slot.learnt and slot.form == "full":
            root = rng.normal(size=slot.shape)
            values[key] = root @ root.swapaxes(-1, -2) / 4 + np.eye(slot.shape[-1]) / 2
        elif slot.learnt:
            values[key] = rng.uniform(0.5, 1, slot.shape) if slot.form else rng.normal(size=slot.shape)
    return graph.with_params(values)


def declared(edges, **nodes):
    """A capital letter is discrete, and a name that starts with y is observed."""
    graph = gm.Graph()
    for name, size in nodes.items():
        graph.discrete(name, size) if name.isupper() else graph.gaussian(name, size, observed=name[0] == "y")
    for edge in edges.split():
        graph.edge(*edge.split(">"))
    return graph


LINEAR = {
    "fa": gm.templates.fa(5, 2),
    "spca": gm.templates.spca(4, 3),
    "pca": gm.templates.pca(5, 2),
    "ica": gm.templates.ica(3),
    "two layers, two views": declared("top>a top>b a>y1 b>y1 b>y2 a>aside", top=1, a=2, b=1, y1=3, y2=2, aside=1),
    "more factors than columns": declared("x>y", x=4, y=2),
}
SOFTMAX = {
    "mog": gm.templates.mog(3, 4, tied=True),
    "diagonal mog": gm.templates.mog(3, 4, noise="diag", tied=True),
    "vq": gm.templates.vq(2, 5),
    "two causes": declared("A>B A>y1 B>y1 B>y2", A=["low", "high"], B=3, y1=2, y2=1),
    "clusters of factors": declared("S>x x>y1 x>y2", S=3, x=2, y1=2, y2=2),
}


def rows_for(graph, count=40):
    rng = np.random.default_rng(1)
    return {name: 2 * rng.normal(size=(count, node.dim)) for name, node in graph.nodes.items() if node.observed}


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_code_is_the_posterior_mean(name):
    graph = valued(LINEAR[name])
    network, posterior = gm.autoencoder(graph), gm.infer(graph, data := rows_for(graph))
    assert network.activation == "linear"
    means = np.hstack([posterior[node].mean for node in network.hidden])
    np.testing.assert_allclose(network.encode(data), means, atol=1e-8)


@pytest.mark.parametrize("name", SOFTMAX)
def test_a_softmax_code_is_the_posterior(name):
    graph = valued(SOFTMAX[name])
    network, posterior = gm.autoencoder(graph), gm.infer(graph, data := rows_for(graph))
    np.testing.assert_allclose(network.encode(data), posterior.joint(*network.hidden).reshape(40, -1), atol=1e-10)


def test_the_weights_and_the_cost_are_the_reviews():
    graph = valued(LINEAR["fa"])
    network, y = gm.autoencoder(graph), rows_for(graph)["y"]
    c, r, centred = graph.params["x->y"], np.diag(graph.params["y.noise"]), y - graph.params["y.bias"]
    beta = c.T @ np.linalg.inv(c @ c.T + r)
    sigma, errors = np.eye(2) - beta @ c, centred - centred @ beta.T @ c.T
    each = np.log(np.linalg.det(r)) + np.trace(c.T @ np.linalg.inv(r) @ c @ sigma)
    np.testing.assert_allclose(network.recognition, beta, atol=1e-12)
    np.testing.assert_allclose(network.code_cov, sigma, atol=1e-12)
    np.testing.assert_allclose(y - network.reconstruct(y), errors, atol=1e-12)
    assert network.cost(y) == pytest.approx(np.trace(errors @ np.linalg.inv(r) @ errors.T) + len(y) * each)


def test_a_mixtures_cost_is_its_expected_log_density():
    graph = valued(SOFTMAX["mog"])
    y, params = rows_for(graph)["y"], graph.params
    densities = np.array([multivariate_normal(mean, params["y.noise"]).logpdf(y) for mean in params["y.bias"]]).T
    expected = -2 * (gm.infer(graph, y)["s"].probs * densities).sum() - y.size * np.log(2 * np.pi)
    assert gm.autoencoder(graph).cost(y) == pytest.approx(expected)


def test_a_code_of_several_nodes_has_their_joint_covariance():
    graph = valued(declared("a>b a>y b>y", a=1, b=1, y=2))
    p = graph.params
    lift, c = np.array([[1, 0], [p["a->b"].item(), 1]]), np.hstack([p["a->y"], p["b->y"]])
    prior = lift @ np.diag([p["a.noise"].item(), p["b.noise"].item()]) @ lift.T
    precision = np.linalg.inv(prior) + c.T @ np.linalg.solve(p["y.noise"], c)
    np.testing.assert_allclose(gm.autoencoder(graph).code_cov, np.linalg.inv(precision), atol=1e-12)


@pytest.mark.parametrize("graph", [LINEAR["pca"], SOFTMAX["vq"]])
def test_with_no_noise_the_cost_is_the_squared_error(graph):
    graph, data = valued(graph), rows_for(graph)
    assert gm.autoencoder(graph).cost(data) == pytest.approx(gm.infer(graph, data).cost)


@pytest.mark.parametrize("name", ["fa", "pca", "two layers, two views", "mog", "diagonal mog"])
def test_the_gradient_is_the_costs(name):
    graph, rng = valued((LINEAR | SOFTMAX)[name]), np.random.default_rng(2)
    network, data = gm.autoencoder(graph), rows_for(graph)
    for key, slope in network.gradient(data).items():
        if (value := getattr(network, key)).any():
            step = 1e-6 * rng.normal(size=value.shape)
            step = step + step.T if key == "noise" else step
            up, down = (network.cost(data, **{key: value + sign * step}) for sign in (1, -1))
            assert (up - down) / 2 == pytest.approx((slope * step).sum(), rel=1e-5)


def even_mixture():
    graph = gm.Graph()
    s = graph.discrete("s", 3, table=np.full(3, 1 / 3))
    graph.switch(s, graph.gaussian("y", 4, noise="diag", observed=True), only=["bias"])
    return graph


@pytest.mark.parametrize(("graph", "rate"), [(gm.templates.fa(4, 1), 0.25), (even_mixture(), 0.25)], ids=["fa", "mog"])
@pytest.mark.sweep
def test_descending_the_cost_reaches_the_optimum_of_em(graph, rate):
    y = gm.sample(valued(graph, seed=3), 300)["y"]
    best, graph = gm.fit(graph, y, restarts=4).log_likelihood, valued(graph, seed=4)
    assert gm.log_likelihood(graph, y) < best - 100
    for _ in range(150):
        network = gm.autoencoder(graph)
        steps = {key: -rate * slope / len(y) for key, slope in network.gradient(y).items()}
        weights, bias = network.generative + steps["generative"], network.bias + steps["bias"]
        moved = {"x->y": weights, "y.bias": bias} if "x" in graph else {"y.bias": bias + weights.T}
        graph = graph.with_params(moved | {"y.noise": network.noise * np.exp(network.noise * steps["noise"])})
    assert gm.log_likelihood(graph, y) == pytest.approx(best, abs=0.01)


def test_a_wide_graph_needs_no_square_matrix():
    graph = valued(gm.templates.spca(100_000, 2))
    network, data = gm.autoencoder(graph), rows_for(graph, 2)
    np.testing.assert_allclose(network.encode(data), gm.infer(graph, data)["x"].mean, atol=1e-9)


def test_an_impossible_state_never_wins():
    graph = gm.templates.vq(1, 3).with_params({"s.table": [0.5, 0, 0.5], "y.bias": [[0], [1], [2]]})
    assert gm.autoencoder(graph).reconstruct(np.array([0.9, 1.1])).tolist() == [[0], [2]]


def test_a_frame_is_matched_by_the_fitted_columns():
    frame = pd.DataFrame(rows_for(LINEAR["spca"])["y"], columns=list("abcd"))
    network = gm.autoencoder(gm.fit(gm.templates.spca(4, 1), frame, restarts=1).graph)
    assert (network.encode(frame[list("dcba")]) == network.encode(frame.to_numpy())).all()


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (gm.templates.fa(3, 1), "No value yet"),
        (gm.templates.hmm(2, 2), "'s' joins rows"),
        (valued(gm.templates.mog(2, 2)), "'y.noise'.*tied=True"),
        (valued(gm.templates.mixture_of_fa(3, 1, 2)), "'x->y'"),
        (valued(gm.templates.ica(2, noise="diag")), "'x' is not linear"),
        (valued(gm.templates.fa(3, 1)).with_params({"y.noise": [0, 1, 1]}), "only some directions"),
        (valued(declared("x>S S>y", x=1, S=2, y=1)), "'S' is not linear"),
        (valued(declared("A>y B>y", A=70, B=70, y=1)), "joint states"),
        (declared("x>y1 y1>y2", x=1, y1=1, y2=1), "unlike 'y1'"),
        (declared("", y=2), "needs a hidden node"),
        (declared("", x=2), "needs an observed node"),
        ("fa", "Expected a gm.Graph"),
    ],
)
def test_a_graph_without_weights_is_refused(graph, cause):
    with pytest.raises(gm.Error, match=cause):
        gm.autoencoder(graph)


def test_bad_arguments_are_refused():
    network, y = gm.autoencoder(valued(gm.templates.fa(3, 1))), np.ones((2, 3))
    for call, cause in [
        (lambda: network.encode([[1, 2, 3], [1, np.nan, 3]]), "gap in row 1"),
        (lambda: network.encode({"y": y, "x": [0, 0]}), "Leave out 'x'"),
        (lambda: network.encode(np.ones((2, 4))), "'y'"),
        (lambda: network.decode([np.nan]), "code must be an array of finite"),
        (lambda: network.decode(y), r"shape \(rows, 1\)"),
        (lambda: network.cost(y, generative=np.ones((2, 3, 1))), "'generative' has shape"),
        (lambda: network.cost(y, noise=[1, -1, 1]), "negative"),
    ]:
        with pytest.raises(gm.Error, match=cause):
            call()
