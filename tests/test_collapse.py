"""The method "collapse": against a plain GPB2 filter and Kim smoother, and against enumeration."""

from functools import cache

import numpy as np
import pytest
from oracle import brute_force
from oracle.compare import assert_close, assert_marginals
from oracle.declare import declare
from oracle.kim import kim
from oracle.model import Model, link, rows_of
from oracle.simulate import hide, simulate
from oracle.values import covariance, fill

import gmengine as gm

DYNAMICS = ["bias", "x[t-1]->x", "noise"]


def switching(name, seed=0):
    """A chain `s`, a state `x` and an output `y`, but for what the name says."""
    rng, model = np.random.default_rng(seed), Model()
    lags = {"no lag in the switch": [], "switch of order 2": ["s[t-1]", "s[t-2]"]}.get(name, ["s[t-1]"])
    model.add("s", "discrete", 2, lags, start="stationary" if name.startswith("stationary") else "given")
    if name in ("autoregression", "autoregression of order 2"):
        lags = ["y[t-1]", "y[t-2]"] if "2" in name else ["y[t-1]"]
        model.add("y", "gaussian", 2, lags, ["s"], observed=True, start="omitted")
        return fill(model, rng)
    parents = ["x[t-1]", "x[t-2]"] if name == "state of order 2" else ["x[t-1]"]
    parents += [model.add("u", "input", 1).name] if name == "input" else ["s"] if name == "edge" else []
    switches = {"lagged switch": ["s[t-1]"], "edge": [], "output": [], "stationary state": []}.get(name, ["s"])
    start = {"diffuse": "diffuse", "stationary state": "stationary"}.get(name, "given")
    model.add("x", "gaussian", 2, parents, switches, start=start)
    states = ["x", model.add("z", "gaussian", 1, ["z[t-1]"], ["s"]).name] if name == "two chains" else ["x"]
    model.add("y", "gaussian", 2, states, [] if switches or name == "edge" else ["s"], observed=True)
    if name == "other leaves":
        model.add("n", "poisson", 1, switches=["s"])
        model.add("o", "discrete", 2, ["s"], observed=True)
    special = {
        "singular noise": {"x.noise": covariance(rng, (2, 2), "singular")},
        "one still regime": {"x.noise": [np.zeros((2, 2)), np.eye(2)]},
        "no output noise": {"y.noise": 0, "x.noise": np.ones((2, 2)), "x.initial_cov": np.ones((2, 2))},
        "zeros in the table": {"s.table": [[0.7, 0.3], [0, 1]], "s.initial": [1, 0]},
    }
    return fill(model.with_params(special.get(name, {})), rng)


MODELS = [
    *("plain", "edge", "output", "input", "lagged switch", "no lag in the switch", "switch of order 2"),
    *("state of order 2", "stationary switch", "stationary state", "diffuse", "singular noise", "one still regime"),
    *("no output noise", "zeros in the table", "two chains", "other leaves"),
    *("autoregression", "autoregression of order 2"),
]
over_models = pytest.mark.parametrize("name", MODELS)


@cache
def problem(name, lengths=(7, 1, 4, 2)):
    """Ragged sequences with gaps, and what they were drawn as. The first rows are complete, to settle a flat start."""
    model, rng = switching(name), np.random.default_rng(1)
    truths = simulate(model, lengths, rng)
    data = hide(model, truths, rng, gaps=0.2)
    for sequence, truth in zip(data, truths, strict=True):
        first = max(model.variables["y"].order, 1)
        sequence["y"][:first], sequence["y"][3:4] = truth["y"][:first], np.nan
    return model, data, truths


def textbook(states, seed):
    rng, model = np.random.default_rng(seed), Model()
    model.add("s", "discrete", states, ["s[t-1]"])
    model.add("x", "gaussian", 3, ["x[t-1]"], [link("s", DYNAMICS)])
    model.add("y", "gaussian", 2, ["x"], observed=True)
    shapes = {"x.noise": (states, 3), "x.initial_cov": (3,), "y.noise": (2,)}
    return fill(model.with_params({key: covariance(rng, shape, "full") for key, shape in shapes.items()}), rng), rng


@pytest.mark.parametrize(("states", "gaps"), [(2, 0.0), (3, 0.3)])
def test_the_filter_is_gpb2_and_the_smoother_is_near_kims(states, gaps):
    model, rng = textbook(states, seed=states)
    data = hide(model, simulate(model, [30, 1, 8], rng), rng, gaps)
    filtered, smoothed = (gm.infer(declare(model), data, mode=mode) for mode in ("filter", "smooth"))
    assert (smoothed.method, smoothed.exact, filtered.method) == ("collapse", False, "collapse")
    for sequence, rows in zip(data, (slice(30), slice(30, 31), slice(31, 39)), strict=True):
        forward, backward = kim(model, sequence["y"])
        assert_close(smoothed.row_log_likelihood[rows], forward.row_log_likelihood)
        assert_close(filtered["s"].probs[rows], forward.probs["s"])
        assert_close(filtered["x"].mean[rows], forward.mean["x"])
        assert_close(filtered["x"].cov[rows], forward.cov["x"])
        assert np.abs(smoothed["s"].probs[rows] - backward.probs["s"]).mean() < 0.015
        assert np.abs(smoothed["x"].mean[rows] - backward.mean["x"]).mean() < 0.1 * smoothed["x"].std.mean()
    assert_close(gm.log_likelihood(declare(model), data, method="collapse"), smoothed.log_likelihood)


def with_a_quiet_regime(seed, quietness):
    model, rng = textbook(2, seed)
    noise = model.params["x.noise"] * np.reshape([quietness, 1], (2, 1, 1))
    return model.with_params({"x.noise": noise, "s.table": [[0.9, 0.1], [0.2, 0.8]]}), rng


@pytest.mark.parametrize("quietness", [1, 1e-3])
def test_the_smoother_is_nearer_to_enumeration_than_kims(quietness):
    errors = np.zeros((2, 3))
    for seed in range(4):
        model, rng = with_a_quiet_regime(seed, quietness)
        y = simulate(model, [9], rng)[0]["y"]
        answer, ours, his = brute_force.smoothed(model, [{"y": y}]), gm.infer(declare(model), y), kim(model, y)[1]
        found = [(own.probs["s"], own.mean["x"], own.cov["x"]) for own in (answer, his)]
        found.append((ours["s"].probs, ours["x"].mean, ours["x"].cov))
        errors += [[np.abs(a - b).mean() for a, b in zip(own, found[0], strict=True)] for own in found[1:]]
    assert (errors[1] < errors[0] / 3).all()


@pytest.mark.parametrize("quietness", [1e-3, 1e-8, 0])
@pytest.mark.parametrize("seed", range(3))
def test_a_quiet_regime_does_not_make_the_smoother_explode(seed, quietness):
    """Kim's own errors reach 1e16 here within 80 rows."""
    model, rng = with_a_quiet_regime(seed, quietness)
    (truth,) = simulate(model, [500], rng)
    filtered, smoothed = (gm.infer(declare(model), truth["y"], mode=mode)["x"] for mode in ("filter", "smooth"))
    squared_error = np.mean((smoothed.mean - truth["x"]) ** 2)
    assert squared_error < np.mean((filtered.mean - truth["x"]) ** 2)
    assert np.mean(smoothed.std**2) == pytest.approx(squared_error, rel=0.25)


def test_empty_rows_at_the_end_change_nothing():
    model, rng = textbook(3, seed=5)
    y = simulate(model, [10], rng)[0]["y"]
    short, longer = (gm.infer(declare(model), own) for own in (y, np.vstack([y, np.full((4, 2), np.nan)])))
    assert_close(longer["s"].probs[:10], short["s"].probs)
    assert_close(longer["x"].mean[:10], short["x"].mean)
    assert_close(longer["x"].cov[:10], short["x"].cov)


@over_models
@pytest.mark.parametrize("all_but_the_last", [False, True])
def test_it_is_exact_where_the_regimes_are_observed(name, all_but_the_last):
    """One hidden regime is enough to make the sweep collapse, though there is then nothing to lose in the filter."""
    model, data, truths = problem(name)
    data = [sequence | {"s": truth["s"].copy()} for sequence, truth in zip(data, truths, strict=True)]
    if all_but_the_last:
        data[1]["s"][-1] = np.nan  # a sequence of one row
    for mode, answer in (("smooth", brute_force.smoothed), ("filter", brute_force.filtered)):
        posterior, answer = gm.infer(declare(model), data, method="collapse", mode=mode), answer(model, data)
        assert_close(posterior.log_likelihood, answer.log_likelihood)
        assert_marginals(posterior, answer)


@over_models
def test_it_is_exact_for_two_rows(name):
    model, data, _ = problem(name, (2, 2, 1))
    graph, answer = declare(model), brute_force.smoothed(model, data)
    posterior = gm.infer(graph, data, method="collapse")
    assert_close(posterior.log_likelihood, answer.log_likelihood)
    assert_marginals(posterior, answer)
    assert_marginals(gm.infer(graph, data, method="collapse", mode="filter"), brute_force.filtered(model, data))


@over_models
def test_it_is_exact_where_the_regimes_do_not_differ(name):
    model, data, _ = problem(name)
    switched = [key for key in model.params if model.owner(key)[0].kind == "gaussian" and model.axes(key)]
    model = model.with_params({key: model.params[key][[1, 1]] for key in switched})
    model = model.with_params({"s->x": np.ones((2, 2))} if name == "edge" else {})
    posterior, answer = gm.infer(declare(model), data, method="collapse"), brute_force.smoothed(model, data)
    assert_close(posterior.log_likelihood, answer.log_likelihood)
    assert_marginals(posterior, answer)


@over_models
def test_otherwise_it_is_close_to_enumeration(name):
    model, data, _ = problem(name)
    for mode, answer, error in (("filter", brute_force.filtered, 0.02), ("smooth", brute_force.smoothed, 0.02)):
        posterior, answer = gm.infer(declare(model), data, mode=mode), answer(model, data)
        assert (posterior.method, posterior.exact) == ("collapse", False)
        assert posterior.log_likelihood == pytest.approx(answer.log_likelihood, abs=0.2)
        assert np.abs(posterior["s"].probs - answer.probs["s"]).mean() < error
        assert not posterior["s"].probs[answer.probs["s"] == 0].any()
        for node, mean in answer.mean.items():
            std = np.sqrt(np.diagonal(answer.cov[node], axis1=1, axis2=2))
            assert np.abs(posterior[node].mean - mean).mean() <= 2 * error * std.mean() + 1e-9
            assert np.abs(posterior[node].std - std).mean() <= 2 * error * std.mean() + 1e-7


@over_models
def test_a_stream_agrees_with_the_filter(name):
    model, (sequence, *_), _ = problem(name)
    graph = declare(model)
    whole, stream = gm.infer(graph, sequence, mode="filter"), gm.Filter(graph)
    for t in range(7):
        row = stream.update(rows_of(sequence, t, t + 1))
        assert_close(row.log_likelihood, whole.row_log_likelihood[: t + 1].sum())
        assert_close(row["s"].probs[0], whole["s"].probs[t])
        for node in model.of_kind("gaussian"):
            assert_close(row[node.name].mean[0], whole[node.name].mean[t])
            assert_close(row[node.name].cov[0], whole[node.name].cov[t])
    assert (row.method, row.exact) == ("collapse", False)


@over_models
def test_a_forecast_from_two_rows_has_the_exact_moments(name):
    model, data, _ = problem(name, (2, 2))
    futures = [{"u": np.array([[0.5], [-1], [2]])} if name == "input" else {}] * 2
    posterior = gm.forecast(declare(model), data, 3, inputs=futures[0] or None)
    assert_marginals(posterior, brute_force.forecast(model, data, 3, futures))


@over_models
def test_the_decoded_path_is_nearly_the_most_probable(name):
    model, data, _ = problem(name)
    graph = declare(model)
    decoded = gm.decode(graph, data, method="collapse")
    paths = np.split(decoded["s"].astype(float), [7, 8, 12])
    labelled = [sequence | {"s": path} for sequence, path in zip(data, paths, strict=True)]
    answer = brute_force.smoothed(model, labelled)
    assert answer.log_likelihood > brute_force.best_log_probability(model, data, ["s"]) - 1
    for node in decoded.keys() - {"s"}:
        assert_close(decoded[node], answer.mean[node])


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_the_units_of_the_state_do_not_matter(scale, shift):
    model, rng = textbook(2, seed=4)
    y, p = simulate(model, [40], rng)[0]["y"], model.params
    moved = {key: p[key] * scale**2 for key in ("x.noise", "x.initial_cov")} | {
        "x.bias": p["x.bias"] * scale + shift * (1 - p["x[t-1]->x"].sum(2)),
        "x.initial_mean": p["x.initial_mean"] * scale + shift,
        "x->y": p["x->y"] / scale,
        "y.bias": p["y.bias"] - shift * p["x->y"].sum(1),
    }
    before, after = gm.infer(declare(model), y), gm.infer(declare(model.with_params(moved)), y)
    assert_close(after["s"].probs, before["s"].probs, 1e-5)
    assert_close((after["x"].mean - shift) / scale, before["x"].mean, 1e-5)
    assert_close(after["x"].std / scale, before["x"].std, 1e-5)


def test_impossible_regimes_are_named():
    model, data, _ = problem("zeros in the table")
    sequence = data[0] | {"s": np.array([0, np.nan, 1, np.nan, 0, np.nan, np.nan])}
    assert gm.log_likelihood(declare(model), sequence, method="collapse") == -np.inf
    with pytest.raises(gm.DataError, match="row 4"):
        gm.infer(declare(model), sequence)


def test_em_recovers_a_switching_lds():
    def turn(angle):
        return 0.95 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    template = gm.templates.switching_lds(4, 2, 2)
    values = {"s.table": [[0.97, 0.03], [0.03, 0.97]], "s.initial": [0.5, 0.5], "x.initial_mean": [0, 0]}
    values |= {"x[t-1]->x": [turn(0.2), turn(-0.9)], "x.noise": [0.1 * np.eye(2)] * 2, "x.bias": np.zeros((2, 2))}
    values |= {"x->y": np.random.default_rng(0).normal(size=(4, 2)), "y.noise": np.full(4, 0.05), "y.bias": np.ones(4)}
    truth = template.with_params(values)
    drawn = gm.sample(truth, 600, seed=1)
    fit = gm.fit(template, drawn["y"], tol=1e-4, restarts=2)
    assert (fit.method, fit.exact, fit.converged) == ("collapse", False, True)
    assert fit.history[0] < gm.log_likelihood(truth, drawn["y"], method="collapse") < fit.log_likelihood
    assert_close(fit.log_likelihood, gm.log_likelihood(fit.graph, drawn["y"], method="collapse"))
    angles = np.sort(np.angle(np.linalg.eigvals(fit.graph.params["x[t-1]->x"])).max(1))
    assert_close(angles, [0.2, 0.9], 0.05)
    agreement = (gm.decode(fit.graph, drawn["y"], method="collapse")["s"] == drawn["s"]).mean()
    assert max(agreement, 1 - agreement) > 0.93
