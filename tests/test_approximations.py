"""What the approximate methods are good for, and how a result says which one was used."""

import pickle
from functools import cache

import numpy as np
import pytest
from oracle import brute_force
from oracle.compare import assert_close, assert_marginals, assert_names, assert_never_falls
from oracle.declare import declare
from oracle.model import Model
from oracle.simulate import hide, simulate
from oracle.values import fill

import gmengine as gm

ITERATIVE = ["structured", "mean_field", "gibbs", "loopy"]
METHODS = [*ITERATIVE, "collapse"]
BRIEF = gm.Tuning(draws=60, burn_in=20, starts=1)


def factorial(chains, states, outputs, seed=0, stay=0.8):
    """Standard normal weights, and a noise variance of 0.3."""
    rng, values = np.random.default_rng(seed), {"y.bias": np.zeros(outputs), "y.noise": 0.3 * np.eye(outputs)}
    for name in (f"s{chain}" for chain in range(chains)):
        values[f"{name}.table"] = stay * np.eye(states) + (1 - stay) * rng.dirichlet(np.ones(states), states)
        values |= {f"{name}.initial": np.full(states, 1 / states), f"{name}->y": rng.normal(size=(outputs, states))}
    return gm.templates.factorial_hmm(outputs, states, chains).with_params(values)


def apart(method):
    """Each chain in a group of its own, where the planner would join such small ones."""
    return {"method": method, "groups": [] if method in ("structured", "gibbs") else None}


def ragged(graph, lengths=(30, 1, 9, 2)):
    rng, data = np.random.default_rng(1), [gm.sample(graph, rows, seed=rows)["y"] for rows in lengths]
    data[0][[0, 7, 8, -1]] = np.nan
    return [np.where(rng.random(y.shape) < 0.15, np.nan, y) for y in data]


@cache
def small_problem():
    graph = factorial(3, 3, 6)
    return graph, ragged(graph), gm.infer(graph, ragged(graph))


def error(posterior, exact):
    return np.mean([np.abs(posterior[name].probs - exact[name].probs) for name in exact if name != "y"])


def assembled(kind, parents, seed, observed):
    rng, model = np.random.default_rng(seed), Model()
    for name, own in parents.items():
        model.add(name, kind, 2 if "[" in "".join(own) else int(rng.integers(2, 4)), own, observed=name in observed)
    return fill(model, rng), rng


POLYTREES = {
    "static": {"a": [], "b": [], "c": ["a", "b"], "d": [], "e": ["c", "d"], "f": ["c"], "y": ["e"], "z": ["f"]},
    "along time": {"a": [], "b": ["b[t-1]", "a"], "y": ["b"], "z": ["a"]},
    "across rows": {"a": [], "b": ["a[t-1]"], "y": ["a", "b"], "z": ["b"]},
}


@pytest.mark.parametrize("kind", ["discrete", "gaussian"])
@pytest.mark.parametrize("shape", POLYTREES)
@pytest.mark.parametrize("seed", range(2))
def test_loopy_is_exact_on_polytrees(kind, shape, seed):
    model, rng = assembled(kind, POLYTREES[shape], seed, "yz")
    data = hide(model, simulate(model, [4, 1, 2], rng), rng, gaps=0.2, labelled=["a"])
    posterior, answer = gm.infer(declare(model), data, method="loopy"), brute_force.smoothed(model, data)
    assert posterior.converged and len(posterior.groups) > 1
    assert_close(posterior.log_likelihood, answer.log_likelihood, 1e-7)
    assert_marginals(posterior, answer, tolerance=1e-7)


def test_loopy_decodes_a_polytree_exactly():
    model, rng = assembled("discrete", POLYTREES["static"], 0, "yz")
    graph, (data,) = declare(model), hide(model, simulate(model, [40], rng), rng, gaps=0.3)
    found, best = (gm.log_likelihood(graph, data | gm.decode(graph, data, method=own)) for own in ("loopy", "exact"))
    assert_close(found, best)


def test_loopy_converges_with_values_near_a_billion():
    (model, rng), shift = gaussian_pair(), 1e9
    y, p = simulate(model, [20], rng)[0]["y"], model.params
    moved = {"a.bias": p["a.bias"] + shift * (1 - p["a[t-1]->a"].sum(1)), "a.initial_mean": p["a.initial_mean"] + shift}
    moved |= {"b.bias": p["b.bias"] - shift * p["a[t-1]->b"].sum(1), "y.bias": p["y.bias"] - shift * p["a->y"].sum(1)}
    near, far = (gm.infer(declare(own), y, method="loopy") for own in (model, model.with_params(moved)))
    assert near.converged and far.converged
    assert_close(far["b"].mean, near["b"].mean, 1e-3)


def test_loopy_says_when_it_has_not_converged():
    graph, data, _ = small_problem()
    posterior = gm.infer(graph, data, method="loopy", tuning=gm.Tuning(max_sweeps=2))
    assert not posterior.converged and len(posterior.history) == 2 and "not converged" in repr(posterior)


def coupled(seed=0):
    parents = {"a": ["a[t-1]", "b[t-1]"], "b": ["b[t-1]", "a[t-1]"], "y": ["a", "b"]}
    return assembled("discrete", parents, seed, "y")


def switching(seed=0):
    rng, model = np.random.default_rng(seed), Model()
    model.add("s", "discrete", 2, ["s[t-1]"])
    model.add("x", "gaussian", 2, ["x[t-1]"], ["s"])
    model.add("y", "gaussian", 2, ["x"], observed=True)
    return fill(model, rng), rng


def gaussian_pair(seed=0):
    return assembled("gaussian", {"a": ["a[t-1]"], "b": ["b[t-1]", "a[t-1]"], "y": ["a", "b"]}, seed, "y")


@pytest.mark.parametrize("build", [coupled, switching, gaussian_pair])
@pytest.mark.sweep
def test_gibbs_agrees_within_its_own_monte_carlo_error(build):
    model, rng = build()
    data = hide(model, simulate(model, [5, 1, 4, 2], rng), rng, gaps=0.2)
    posterior = gm.infer(declare(model), data, method="gibbs", groups=[], tuning=gm.Tuning(draws=400))
    answer, scores = brute_force.smoothed(model, data), []
    assert posterior.converged and posterior.log_likelihood is None and posterior.row_log_likelihood is None
    for name, spread in posterior.mc_error.items():
        off = (
            posterior[name].probs - answer.probs[name]
            if name in answer.probs
            else posterior[name].mean - answer.mean[name]
        )
        scores += list((off / (spread + 1e-9))[spread > 1e-9])
        assert posterior.r_hat[name].max() < 1.1 and 30 < posterior.ess[name].min() <= 1600 + 1e-6
    assert np.abs(scores).max() < 4.5 and 0.4 < np.std(scores) < 1.5
    assert_marginals(posterior, answer, tolerance=0.15)


def test_r_hat_flags_chains_that_are_stuck():
    """Two causes that explain the data equally well, where neither can change alone."""
    graph = gm.Graph()
    y = graph.gaussian("y", noise=0.01, observed=True)
    for name in "ab":
        graph.edge(graph.discrete(name, 2, table=[0.5, 0.5]), y, [[0, 1]])
    stuck = gm.infer(graph, np.ones(20), method="gibbs", groups=[], tuning=BRIEF)
    assert not stuck.converged and stuck.r_hat["a"].max() > 2 and stuck.ess["a"].min() < 20
    blocked = gm.infer(graph, np.ones(20), method="gibbs", groups=[["a", "b"]], tuning=BRIEF)
    assert blocked.converged
    assert_close(blocked["a"].probs, np.full((20, 2), 0.5))


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.parametrize(("seed", "stay"), [(0, 0.8), (1, 0.0), (2, 0.9)])
def test_the_marginals_of_three_chains_of_three_states(method, seed, stay):
    graph = factorial(3, 3, 6, seed, stay)
    y = gm.sample(graph, 200, seed=seed)["y"]
    posterior = gm.infer(graph, y, **apart(method), tuning=BRIEF if method == "gibbs" else None)
    assert error(posterior, gm.infer(graph, y)) < (0.025 if method == "structured" else 0.08)


@pytest.mark.slow
def test_twenty_four_chains_of_four_states():
    graph = factorial(24, 4, 60)
    drawn = gm.sample(graph, 1000)
    with pytest.raises(gm.TooLargeError, match="method='structured'"):
        gm.infer(graph, drawn["y"], method="exact")
    posterior = gm.infer(graph, drawn["y"])
    assert (posterior.method, posterior.exact) == ("structured", False)
    assert np.mean([posterior[name].probs.argmax(1) == drawn[name] for name in drawn if name != "y"]) > 0.97


@pytest.mark.parametrize("method", METHODS)
def test_gaps_and_ragged_sequences(method):
    graph, data, exact = small_problem()
    posterior, y = gm.infer(graph, data, **apart(method), tuning=BRIEF), np.vstack(data)
    assert (posterior.method, posterior.exact) == (method, False)
    assert error(posterior, exact) < 0.08
    assert_close(posterior["y"].mean, y)
    assert np.abs(posterior["y"].mean - exact["y"].mean)[np.isnan(y)].mean() < 0.25
    assert np.abs(posterior["y"].std - exact["y"].std)[np.isnan(y)].mean() < 0.35
    if method in ("structured", "mean_field"):
        assert posterior.log_likelihood < exact.log_likelihood


@pytest.mark.parametrize("method", METHODS)
def test_the_same_seed_gives_the_same_result_and_it_can_be_pickled(method):
    model, rng = coupled() if method == "loopy" else switching()
    data = hide(model, simulate(model, [12, 3], rng), rng, gaps=0.2)
    first, again, other = (gm.infer(declare(model), data, seed=s, **apart(method), tuning=BRIEF) for s in (1, 1, 2))
    again = pickle.loads(pickle.dumps(again))
    assert first.to_frame().equals(again.to_frame())
    assert (first.log_likelihood, first.reason, first.groups) == (again.log_likelihood, again.reason, again.groups)
    assert method != "gibbs" or not first.to_frame().equals(other.to_frame())


def counts_from_a_chain():
    graph = gm.Graph()
    x = graph.gaussian("x", noise=0.1, initial=(0, 1))
    graph.edge(x.lag(1), x, 0.9)
    graph.edge(x, graph.poisson("y", rate=3), 1)
    return graph


def ring(size):
    model = Model()
    for i in range(size):
        model.add(f"s{i}", "discrete", 2, [f"s{i}[t-1]", f"s{(i + 1) % size}[t-1]"])
        model.add(f"y{i}", "gaussian", 1, switches=[f"s{i}"], observed=True)
    return declare(fill(model, np.random.default_rng(0)))


def still_regime():
    graph = gm.Graph()
    s, x = graph.discrete("s", 2, table=[0.8, 0.2]), graph.gaussian("x", noise=gm.diag([[0], [1]]), initial=(0, 1))
    graph.edge(x.lag(1), x, 1)
    graph.switch(s, x, only=["noise"])
    graph.edge(x, graph.gaussian("y", noise=1, observed=True), 1)
    return graph


GRAPHS = {
    "few chains": (lambda: factorial(2, 2, 2), "exact", []),
    "many chains": (lambda: factorial(18, 4, 8), "structured", ["s0"]),
    "switching": (lambda: declare(switching()[0]), "collapse", ["s", "x"]),
    "still regime": (still_regime, "collapse", ["s", "x"]),
    "counts": (counts_from_a_chain, "structured", ["x", "y"]),
    "ring": (lambda: ring(32), "loopy", ["s0"]),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.sweep
def test_auto_says_what_it_chose_and_why(name):
    build, method, words = GRAPHS[name]
    graph = build()
    data = gm.sample(graph, 6, hidden=False)
    posterior, explanation = gm.infer(graph, data, tuning=BRIEF), gm.explain(graph, data)
    assert (posterior.method, posterior.exact, explanation.exact) == (method, method == "exact", method == "exact")
    assert_names(posterior.reason, *words)
    if method != "exact":
        text = " ".join(str(explanation).split())
        assert repr(method) in text and posterior.reason in text and "approximate" in repr(posterior)


def test_a_low_memory_limit_makes_auto_approximate():
    graph, data, exact = small_problem()
    posterior = gm.infer(graph, data, memory_limit=1000)
    assert not posterior.exact and error(posterior, exact) < 0.08


@pytest.mark.parametrize(
    ("name", "mode", "methods"),
    [
        ("few chains", "filter", ["mean_field", "gibbs", "loopy"]),
        ("many chains", "smooth", ["exact", "collapse", "loopy"]),
        ("switching", "smooth", ["exact", "loopy"]),
        ("switching", "filter", ["exact", "gibbs", "mean_field"]),
        ("still regime", "smooth", ["exact", "structured", "mean_field", "gibbs", "loopy"]),
        ("counts", "smooth", ["exact", "gibbs", "loopy", "collapse"]),
        ("counts", "filter", ["exact", "mean_field"]),
        ("ring", "smooth", ["exact", "collapse"]),
    ],
)
@pytest.mark.sweep
def test_a_refusal_names_a_method_that_applies(name, mode, methods):
    graph, named = GRAPHS[name][0](), set()
    data = gm.sample(graph, 4, hidden=False)
    for method in methods:
        with pytest.raises(gm.Error, match="Use method=") as refusal:
            gm.infer(graph, data, method=method, mode=mode)
        named.add(str(refusal.value).split("Use method='")[1].split("'")[0])
    for method in named:
        assert np.isfinite(gm.infer(graph, data, method=method, mode=mode, tuning=BRIEF).log_likelihood)


@pytest.mark.parametrize("method", METHODS)
def test_impossible_evidence_is_named_as_the_exact_method_names_it(method):
    model, _ = coupled()
    graph = declare(
        model.with_params({"y.table": np.zeros_like(model.params["y.table"]) + np.eye(model.variables["y"].size)[0]})
    )
    with pytest.raises(gm.DataError) as exact:
        gm.infer(graph, {"y": [0, 0, 1, 0]})
    with pytest.raises(gm.Error, match="row 2") as refusal:
        gm.infer(graph, {"y": [0, 0, 1, 0]}, method=method, tuning=BRIEF)
    assert str(refusal.value) == str(exact.value)


@pytest.mark.parametrize("method", METHODS)
def test_decode(method):
    graph, data, _ = small_problem()
    decoded, best = gm.decode(graph, data, **apart(method), tuning=BRIEF), gm.decode(graph, data)
    assert decoded.keys() == best.keys()
    assert np.mean([decoded[name] == best[name] for name in best]) > 0.93


@pytest.mark.parametrize("method", METHODS)
def test_forecast(method):
    graph = factorial(3, 3, 6)
    data = [gm.sample(graph, rows, seed=rows)["y"] for rows in (12, 1, 5)]
    ahead, exact = gm.forecast(graph, data, 3, **apart(method), tuning=BRIEF), gm.forecast(graph, data, 3)
    assert (ahead.method, ahead.exact) == (method, False)
    assert error(ahead, exact) < (0.15 if method == "mean_field" else 0.04)
    assert np.abs(ahead["y"].std / exact["y"].std - 1).mean() < (0.35 if method == "mean_field" else 0.1)


def test_a_structured_filter_is_the_stream_and_is_near_the_exact_one():
    graph = factorial(3, 3, 6)
    y, options = gm.sample(graph, 12)["y"], apart("structured")
    whole, stream = gm.infer(graph, y, mode="filter", **options), gm.Filter(graph, **options)
    assert_close([stream.update(row)["s1"].probs[0] for row in y], whole["s1"].probs)
    assert error(whole, gm.infer(graph, y, mode="filter")) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_fit(method):
    truth = factorial(2, 2, 4)
    data, rng = ragged(truth, (150, 1, 40)), np.random.default_rng(0)
    start = truth.with_params({key: truth.params[key] + rng.normal(0, 0.4, (4, 2)) for key in ("s0->y", "s1->y")})
    fit = gm.fit(start, data, **apart(method), tuning=BRIEF, tol=1e-4)
    reached = gm.log_likelihood(fit.graph, data)
    assert (fit.method, fit.exact, fit.converged) == (method, False, True)
    assert gm.log_likelihood(start, data) + 20 < gm.log_likelihood(truth, data) < reached
    assert (fit.log_likelihood is None) == (method == "gibbs")
    if method in ("structured", "mean_field"):
        assert_never_falls(fit.history)
        assert fit.log_likelihood < reached
    assert pickle.loads(pickle.dumps(fit)).reason == fit.reason


@pytest.mark.parametrize("method", ["exact", *METHODS])
def test_the_joint_of_two_nodes_is_right_or_refused(method):
    model, _ = assembled("discrete", {"a": [], "b": [], "y": ["a", "b"]}, 0, "y")
    p, y = model.params, np.array([0, 1, 1])
    joint = np.einsum("a,b,abr->rba", p["a.table"], p["b.table"], p["y.table"][..., y])
    posterior = gm.infer(declare(model), {"y": y}, method=method, tuning=BRIEF)
    if method in ("exact", "collapse"):
        assert_close(posterior.joint("b", "a"), joint / joint.sum((1, 2), keepdims=True))
    else:
        with pytest.raises(gm.Error, match="no joint"):
            posterior.joint("b", "a")
    with pytest.raises(gm.Error, match="once"):
        posterior.joint("a", "a")


def test_loopy_gives_a_gap_in_a_softmax_leaf_its_probabilities():
    graph = gm.Graph()
    state = graph.discrete("s", 2, table=[[0.9, 0.1], [0.2, 0.8]], initial=[0.5, 0.5])
    graph.edge(state.lag(1), state)
    graph.edge(state, graph.discrete("buy", 2, table=[[0.8, 0.2], [0.3, 0.7]], observed=True))
    graph.edge(graph.input("price"), "buy", [[0], [-1]])
    data = {"price": [1.0, 0.5, 2.0], "buy": [1, np.nan, 0]}
    assert np.allclose(gm.infer(graph, data, method="loopy")["buy"].probs, gm.infer(graph, data)["buy"].probs)
