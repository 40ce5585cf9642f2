"""Functions on edges and wrapped angles, against linear graphs, least squares and an extended Kalman filter."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gmengine as gm

TURN = np.array([[0.9, 0.3], [-0.3, 0.8]])


def linear(by_functions):
    graph = gm.Graph()
    x = graph.gaussian("x", 2, bias=0.1, noise=0.3, initial=(1, 2))
    y, u = graph.gaussian("y", bias=0, noise=0.2, observed=True), graph.input("u")
    if by_functions:
        graph.edge([x.lag(1), u, x.lag(2)], x, function=lambda one, u, two: one @ TURN.T + u - 0.2 * two)
        graph.edge(x, y, function=lambda x, weights: x @ weights, parameters={"weights": [1.0, -2.0]})
    else:
        graph.edge(x.lag(1), x, TURN)
        graph.edge(x.lag(2), x, -0.2)
        graph.edge(u, x, [1, 1])
        graph.edge(x, y, [1, -2])
    return graph


def test_linear_functions_give_the_kalman_filter():
    inputs = {"u": np.linspace(-1, 1, 12)}
    data = gm.sample(linear(False), [12, 12], inputs=inputs, hidden=False)
    data[0]["y"][3:5] = np.nan
    for call in (gm.infer, lambda *a: gm.infer(*a, mode="filter"), lambda *a: gm.forecast(*a, 3, inputs={"u": 0.5})):
        post, exact = (call(linear(flag), data) for flag in (True, False))
        assert post.method == "sigma_points" and post.log_likelihood == pytest.approx(exact.log_likelihood)
        assert_allclose(post.to_frame(), exact.to_frame(), atol=1e-7)
    post, exact = gm.infer(linear(True), data, method="particles"), gm.infer(linear(False), data)
    assert post.log_likelihood == pytest.approx(exact.log_likelihood, abs=4 * post.log_likelihood_error)
    assert_allclose(post["x"].mean, exact["x"].mean, atol=0.35)


def saturating(dose, top, half):
    return top * dose / (half + dose)


def dose_response(distribution=None):
    graph = gm.Graph()
    y = graph.poisson("y", rate=1) if distribution else graph.gaussian("y", bias=0, observed=True)
    parameters = {"top": gm.Param(1.0, name="top"), "half": gm.Param(100.0, name="half", bounds=(0, None))}
    graph.edge(graph.input("dose"), y, function=saturating, parameters=parameters)
    return graph


def test_a_function_of_inputs_is_exact_nonlinear_regression():
    dose = np.linspace(10, 2000, 80)
    y = saturating(dose, 3, 400) + 0.1 * np.random.default_rng(0).normal(size=80)
    best, cov = optimize.curve_fit(saturating, dose, y, [1, 100])
    fit = gm.fit(dose_response(), {"dose": dose, "y": y})
    assert fit.exact and fit.converged and fit.n_parameters == 3
    assert_allclose([fit.graph.params[name] for name in ("top", "half")], best, rtol=1e-4)
    assert_allclose([fit.standard_errors()[name] for name in ("top", "half")], np.sqrt(np.diag(cov)), rtol=0.05)
    assert gm.forecast(fit.graph, {"dose": dose, "y": y}, 1, inputs={"dose": 400})["y"].mean == pytest.approx(1.5, 0.02)
    y = np.random.default_rng(0).poisson(np.exp(saturating(dose, 3, 400)))
    best = optimize.minimize(
        lambda v: -stats.poisson.logpmf(y, np.exp(saturating(dose, *v))).sum(), [3, 400], method="Nelder-Mead"
    )
    fit = gm.fit(dose_response("poisson"), {"dose": dose, "y": y})
    assert fit.exact and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def ricker(level, growth):
    return level + growth * (1 - np.exp(level))


@pytest.mark.parametrize("method", ["auto", pytest.param("particles", marks=pytest.mark.slow)])
def test_the_parameter_of_a_transition_is_learnt(method):
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=gm.Param(0.3), initial=(0, 1))
    graph.edge(x.lag(1), x, function=ricker, parameters={"growth": gm.Param(0.5, name="growth")})
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.02, observed=True), 1)
    y = gm.sample(graph.with_params({"growth": 1.4, "x.noise": 0.1}), 300)["y"]
    params = gm.fit(graph, y, method=method, max_iter=30 if method == "auto" else 50).graph.params
    assert params["growth"] == pytest.approx(1.4, abs=0.1) and params["x.noise"] == pytest.approx(0.1, rel=0.25)


def extended_kalman_filter(params, y):
    mean, cov, means = params["x.initial_mean"], np.diag(params["x.initial_cov"]), []
    for reading in y:
        (east, north), distance = mean[:2], np.hypot(*mean[:2])
        slope = np.array([[east / distance, north / distance, 0, 0], [-north / distance**2, east / distance**2, 0, 0]])
        error = reading - [distance, np.arctan2(north, east)]
        error[1] = np.angle(np.exp(1j * error[1]))
        gain = cov @ slope.T @ np.linalg.inv(slope @ cov @ slope.T + np.diag(params["y.noise"]))
        means.append(mean + gain @ error)
        step = params["x[t-1]->x"]
        mean, cov = step @ means[-1], step @ (cov - gain @ slope @ cov) @ step.T + params["x.noise"]
    return np.array(means)


@pytest.mark.parametrize("seed", range(3))
def test_range_and_bearing_across_the_wrap(seed):
    first = [-300, 30, 0, -1], [100, 100, 0.01, 0.01]
    graph = gm.templates.tracking(first, acceleration=0.005, noise=[9, 0.03**2])
    drawn = gm.sample(graph, 100, seed=seed)
    assert np.abs(np.diff(drawn["y"][:, 1])).max() > 6 and np.abs(drawn["y"][:, 1]).max() <= np.pi

    def error(means):
        return np.sqrt(((means - drawn["x"])[:, :2] ** 2).mean())

    filtered, smoothed = (gm.infer(graph, drawn["y"], mode=mode) for mode in ("filter", "smooth"))
    assert filtered.converged and smoothed.converged and smoothed.method == "sigma_points"
    assert error(filtered["x"].mean) < 1.02 * error(extended_kalman_filter(graph.params, drawn["y"]))
    assert error(smoothed["x"].mean) < 0.8 * error(filtered["x"].mean)
    assert_allclose(gm.infer(graph, drawn["y"] + np.array([0, 4 * np.pi]))["x"].mean, smoothed["x"].mean, atol=1e-4)
    running = gm.Filter(graph)
    assert_allclose([running.update(y)["x"].mean[0] for y in drawn["y"][:5]], filtered["x"].mean[:5], atol=1e-3)


def heading(angles):
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0.2, noise=0.02, initial=(3, 0.1))
    graph.edge(x.lag(1), x, 1)
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.05, observed=True, angles=angles), 1)
    return graph


def test_an_angle_that_winds_is_followed_as_if_unwrapped():
    y = gm.sample(heading(None), 200)["y"]
    y[50:53] = np.nan
    post, exact = gm.infer(heading([0]), np.angle(np.exp(1j * y))), gm.infer(heading(None), y)
    assert post.log_likelihood == pytest.approx(exact.log_likelihood)
    assert_allclose(post["x"].mean, exact["x"].mean)
    assert_allclose(post["y"].mean, np.angle(np.exp(1j * exact["y"].mean)))


def test_the_mean_of_angles_on_both_sides_of_the_wrap():
    graph, y = gm.Graph(), np.random.default_rng(0).normal(3.1, 0.2, 100)
    graph.gaussian("y", observed=True, angles=[0])
    fit = gm.fit(graph, np.angle(np.exp(1j * y)))
    assert fit.exact and fit.log_likelihood == pytest.approx(stats.norm(y.mean(), y.std()).logpdf(y).sum())


def broken(x):
    raise KeyError("oops")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (broken, "KeyError"),
        (np.sum, r"shape \(\)"),
        (lambda x: np.hstack([x, x]), "shape"),
        (lambda x: x / 0, "gives .*inf"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "quadrature", "particles", "sample"])
def test_a_fault_in_a_function_names_the_edge(function, message, method):
    graph = gm.Graph()
    graph.edge(graph.gaussian("x", bias=1, noise=1), graph.gaussian("y", noise=1, observed=True), function=function)
    with pytest.raises(gm.GraphError, match=f"edge 'x->y'.*{message}"):
        gm.sample(graph, 3) if method == "sample" else gm.infer(graph, [1.0, 2.0], method=method)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda g: g.edge("x", "y", 1, function=np.sin), "weight or a function"),
        (lambda g: g.edge(["x", "u"], "y"), "list of parents"),
        (lambda g: g.edge("u", "y", function="sin"), "callable"),
        (lambda g: g.edge("x", "y", function=np.sin), "declared twice"),
        (lambda g: g.edge("y", "x", function=np.sin), "cycle"),
        (lambda g: g.edge(g.discrete("s", 2), "y", function=np.sin), "continuous parents"),
        (lambda g: g.edge("u", "y", function=np.sin, parameters={"k": gm.Param()}), "needs a value or a start"),
        (lambda g: g.edge("u", "y", function=np.sin, parameters={"k": g["u"]}), "among the parents"),
        (lambda g: g.gaussian("a", angles=[0]), "observed"),
        (lambda g: g.gaussian("a", 2, observed=True, angles=[2]), "from 0 to 1"),
    ],
)
def test_bad_declarations(declare, message):
    with pytest.raises(gm.GraphError, match=message):
        declare(linear(True))


def test_views_show_the_function(tmp_path):
    graph = dose_response().with_params({"y.noise": 1})
    assert "saturating(dose, top, half)" in gm.explain(graph).text and "saturating" in gm.draw(graph).dot
    assert next(iter(gm.to_networkx(graph).edges(data="kind"))) == ("dose", "y", "function")
    fit = gm.fit(graph, {"dose": [1, 50, 200, 900], "y": [0, 1, 2, 2.4]}, checkpoint=tmp_path / "fit.json")
    assert "dose-&gt;y.half" in Path(fit.report(tmp_path / "fit.html")).read_text("utf-8")
    with pytest.raises(gm.Error, match=r"functions=\{'saturating'"):
        gm.load(tmp_path / "fit.json")
