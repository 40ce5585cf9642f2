"""Formulas for parameters: their values and gradients, fits, files and faults."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import special, stats

import gmengine as gm
from tests.test_own_distribution import searched

FIXTURE = Path(__file__).parent / "fixtures" / "formulas.v5.json"
STEPS = [
    lambda a, b: a + b.T,
    lambda a, b: a - b[0],
    lambda a, b: a * b[:, [1]],
    lambda a, b: a / (2 + np.cos(b)),
    lambda a, b: np.exp(np.tanh(a)) ** np.sin(b),
    lambda a, b: np.tanh(a @ b),
    lambda a, b: -a + b[1] @ a[:, 0],
    lambda a, b: np.log(1 + a**2) + np.sqrt(2 + np.sin(b[::-1] @ np.array([1.0, 2.0]))),
    lambda a, b: np.array([[1.0, 2.0], [0.5, -1.0]]) @ a * 2.0 ** np.tanh(b[1, 0]),
]


@pytest.mark.parametrize("seed", range(12))
def test_random_formulas_have_numpy_s_values_and_the_slopes_of_differences(seed):
    random, graph = np.random.default_rng(seed), gm.Graph()
    values, rows = {"a": random.normal(size=(2, 2)), "b": random.normal(size=())}, random.normal(size=(3, 2))
    program = [(random.integers(len(STEPS)), random.integers(2 + step, size=2)) for step in range(6)]

    def formula(a, b, u, array):
        parts = [a, array([[b, u[0]], [1.5, b * u[1]]])]
        for step, (one, other) in program:
            parts.append(STEPS[step](parts[one], parts[other]))
        return sum(parts)

    def in_numpy(a, b):
        return np.array([formula(a, b, row, np.array) for row in rows])

    built = formula(*(gm.Param(value, name=name) for name, value in values.items()), graph.input("u", 2), gm.array)
    result, pull_back = built.evaluated(values, {"u": rows})
    assert_allclose(result, in_numpy(**values), 1e-12)
    gradient = pull_back(weights := random.normal(size=result.shape))
    for name, value in values.items():
        for index in np.ndindex(value.shape):
            (move := np.zeros(value.shape))[index] = 1e-6
            up, down = ((in_numpy(**values | {name: value + sign * move}) * weights).sum() for sign in (1, -1))
            assert gradient[name][index] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6)


def assert_as_searched(fit, names, log_likelihood, start):
    best, place, errors = searched(log_likelihood, start)
    assert fit.converged and fit.log_likelihood == pytest.approx(best, abs=1e-5)
    assert (np.diff(fit.history) > -1e-9).all() and fit.n_parameters == len(start)
    assert_allclose(np.concatenate([np.ravel(fit.graph.params[name]) for name in names]), place, 2e-3, 2e-4)
    assert_allclose(np.concatenate([np.ravel(fit.standard_errors()[name]) for name in names]), errors, 1e-2)


def spreading(origin=0.0, unit=1.0):
    graph = gm.Graph()
    u, base, growth = graph.input("u"), gm.Param(0.0, name="base"), gm.Param(0.0, name="growth")
    graph.edge(u, graph.gaussian("y", noise=np.exp(base + growth * u), observed=True))
    random = np.random.default_rng(0)
    t = random.normal(size=300)
    return graph, {"u": origin + unit * t, "y": random.normal(1 + 2 * t, np.exp(0.4 * t))}


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_variance_that_grows_with_a_covariate(accelerate):
    graph, data = spreading()
    fit = gm.fit(graph, data, accelerate=accelerate, tol=1e-12)

    def log_likelihood(x):
        return stats.norm.logpdf(data["y"], x[0] + x[1] * data["u"], np.exp((x[2] + x[3] * data["u"]) / 2)).sum()

    assert_as_searched(fit, ["y.bias", "u->y", "base", "growth"], log_likelihood, [1, 2, 0, 0.8])
    assert "y.noise" not in fit.graph.params and list(fit.summary().table.index[:2]) == ["base", "growth"]


@pytest.mark.parametrize(("origin", "unit"), [(2000, 10), (0, 1e-9), (0, 1e9)])
def test_the_origin_and_unit_of_an_input_do_not_matter(origin, unit):
    plain, moved = gm.fit(*spreading()), gm.fit(*spreading(origin, unit))
    assert moved.converged and moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    assert moved.standard_errors()["growth"] * unit == pytest.approx(plain.standard_errors()["growth"], rel=1e-2)


def symmetric_mixture():
    """A formula in a table, in a distribution and in a weight, with a prior."""
    share, size = gm.Param(0.5, name="share", bounds=(0, 1)), gm.Param(2.0, name="size", bounds=(0, None))
    graph = gm.Graph()
    s = graph.discrete("s", 2, table=[share, 1 - share])
    graph.switch(s, graph.observed("n", "negative_binomial", mean=gm.array([size, size**2])), only=["mean"])
    graph.edge(s, graph.gaussian("y", bias=0, noise=1, observed=True), np.log(size) * np.array([-1, 1]))
    return graph


@pytest.mark.slow
def test_formulas_on_every_kind_of_node_whole_and_in_blocks(tmp_path):
    graph = symmetric_mixture()
    data = gm.sample(graph.with_params({"share": 0.3, "size": 4, "n.shape": 5}), 400, hidden=False)
    n, y = data["n"], data["y"]

    def log_likelihood(x):
        logs = stats.nbinom.logpmf(n, x[2], x[2] / (x[2] + x[1] ** np.array([1, 2])))
        return special.logsumexp(
            logs + stats.norm.logpdf(y, np.log(x[1]) * np.array([-1, 1])), 1, [x[0], 1 - x[0]]
        ).sum()

    fit = gm.fit(graph, data, restarts=1, tol=1e-12)
    assert_as_searched(fit, ["share", "size", "n.shape"], log_likelihood, [0.3, 4, 5])
    size, errors = fit.graph.params["size"], fit.standard_errors()
    assert_allclose(errors["n.mean"].ravel(), errors["size"] * np.array([1, 2 * size]), 1e-5)
    assert "n.mean = [size, size ** 2]" in " ".join(str(gm.explain(graph)).split())
    assert "share" in fit.report(tmp_path / "report.html").read_text("utf-8")
    start = graph.with_params({"n.shape": 2})
    with (
        LocalCluster(n_workers=1, processes=False, protocol="inproc://", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        in_blocks = gm.fit(start, gm.Blocks(data, rows=150), client=client, tol=1e-7)
    assert in_blocks.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    assert gm.log_likelihood(pickle.loads(pickle.dumps(fit.graph)), data) == pytest.approx(fit.log_likelihood)


def test_a_softmax_and_a_nonlinear_node():
    random, graph, slope = np.random.default_rng(0), gm.Graph(), gm.Param(0.0, name="slope")
    u = random.normal(size=300)
    y = (u + random.logistic(size=300) > 0).astype(int)
    graph.edge(graph.input("u"), graph.discrete("y", 2, observed=True), gm.array([-slope, slope]) / 2)
    fit, peer = gm.fit(graph, {"u": u, "y": y}), sm.Logit(y, sm.add_constant(u)).fit(disp=False)
    assert_allclose([fit.graph.params["slope"], fit.standard_errors()["slope"]], [peer.params[1], peer.bse[1]], 1e-3)
    graph, centre = gm.Graph(), gm.Param(0.0, name="centre")
    x = graph.nonlinear("x", g="tanh", bias=2 * centre, noise=0.1)
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.01, observed=True), 1)
    drawn = gm.sample(graph.with_params({"centre": 0.3}), 300)["y"]
    assert gm.fit(graph, drawn, tol=1e-5).graph.params["centre"] == pytest.approx(0.3, abs=0.04)


def one_mean(bias, noise=1):
    graph = gm.Graph()
    graph.gaussian("y", bias=bias, noise=noise, observed=True)
    return graph


def test_priors_masks_names_and_bounds():
    y = np.array([1.0, 2.0, 6.0])
    half = gm.Param([0.0, 1.0], free=[True, False], name="half", prior=gm.priors.Normal(0, 0.5))
    fit = gm.fit(one_mean(2 * half[0] + half[1]), y)
    assert_allclose(fit.graph.params["half"], [2 * (y - 1).sum() / (4 * 3 + 4), 1], 1e-5)
    assert_allclose(fit.standard_errors()["half"], [1 / 4, 0], 1e-4)
    rate = gm.Param(1.0, name="rate", bounds=(0, 50), prior=gm.priors.Gamma(3, 2))
    (graph := gm.Graph()).poisson("y", rate=2 * rate)
    assert gm.fit(graph, y).graph.params["rate"] == pytest.approx((9 + 2) / (6 + 2), 1e-5)
    fit = gm.fit(one_mean(gm.Param(0.0, name="mean")), y)
    assert fit.graph.params["mean"] == 3 and fit.standard_errors()["mean"].shape == ()
    assert list(fit.summary().table.index) == ["mean"] and fit.graph.with_params({"mean": 5}).params["y.bias"] == 5
    with pytest.warns(gm.FitWarning, match="'y.bias' has gone to the limit"):
        fit = gm.fit(one_mean(gm.Param(0.0, bounds=(0, 2))), y)
    assert 2 - 1e-5 < fit.graph.params["y.bias"] <= 2 and np.isnan(fit.standard_errors()["y.bias"])


def test_named_params_are_set_and_derived_values_are_not():
    graph = symmetric_mixture().with_params({"size": 3, "n.shape": 1})
    assert_allclose(graph.params["n.mean"], [[3], [9]])
    np.testing.assert_equal(dict(symmetric_mixture().with_params(graph.params).params), dict(graph.params))
    with pytest.raises(gm.GraphError, match=r"'n\.mean' is derived.*Set 'size'"):
        graph.with_params({"n.mean": [3, 9]})
    with pytest.raises(gm.GraphError, match=r"'share' holds 2, outside its bounds"):
        graph.with_params({"share": 2})


def test_restarts_vary_the_start():
    graph, y = one_mean(np.sin(x := gm.Param(4.9, name="x")) + x / 5), np.full(4, -1.2)
    assert gm.fit(graph, y).graph.params["x"] > 4
    assert gm.fit(graph, y, restarts=30).log_likelihood > gm.fit(graph, y).log_likelihood + 1


def test_a_step_into_invalid_values_is_shortened_and_a_wall_is_named():
    y = np.random.default_rng(0).normal(0, 0.01, 50)
    fit = gm.fit(one_mean(0, 1 - gm.Param(0.0, name="less")), y, tol=1e-12)
    assert fit.converged and fit.graph.params["y.noise"] == pytest.approx((y**2).mean(), 1e-4)
    (graph := gm.Graph()).discrete("s", 2, table=1.0 * gm.Param([0.5, 0.5], name="p"), observed=True)
    with pytest.warns(gm.FitWarning, match="not valid.*'s.table' must sum to 1"):
        assert not gm.fit(graph, [0, 0, 0, 1]).converged


def resolved(declare):
    declare(graph := gm.Graph())
    return graph.params


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda g: gm.Param([1, 2], name="a") + np.ones(3), r"a of shape \(2,\)"),
        (lambda g: g.gaussian("y", 3, bias=-gm.Param([1, 2])), r"'y.bias' has shape \(2,\)"),
        (lambda g: g.gaussian("y", bias=gm.Param(1, name="a") * gm.Param(1, name="a")), "both named 'a'"),
        (lambda g: g.gaussian("y", bias=gm.Param(name="a"), noise=gm.Param(name="a")), "both named 'a'"),
        (lambda g: g.gaussian("y", bias=-gm.Param(1, name="y.noise")), "key of another"),
        (lambda g: g.gaussian("y", bias=-gm.Param(3, name="a", bounds=(0, 1))), "'a' holds 3, outside"),
        (lambda g: g.gaussian("y", bias=gm.Param(3, name="a", bounds=(0, 1))), "'a' holds 3, outside"),
        (lambda g: g.gaussian("y", noise=-gm.Param(1, name="a")), "'y.noise'.*negative.*formula -a"),
        (lambda g: g.gaussian("y", 2, noise=[[1, (r := gm.Param(2))], [r, 1]]), "'y.noise' is not positive"),
        (lambda g: g.gaussian("y", bias=np.log(gm.Param(-1))), "'y.bias' holds NaN"),
        (lambda g: g.discrete("s", 2, table=gm.Param([0.5, 0.5], bounds=(0, 1))), "takes no bounds"),
        (lambda g: gm.Param(name="a") * 2, "needs a start"),
        (lambda g: gm.Param(1, bounds=(2, 1)), "low, high"),
        (lambda g: np.abs(gm.Param(1)), "cannot use numpy's absolute"),
        (lambda g: g.gaussian("x") * 2, "only inputs"),
        (lambda g: g.gaussian("y", bias=2 * gm.Graph().input("u")), "not an input of this graph"),
        (lambda g: gm.Param([1, 2], name="a")[2], "cannot be indexed"),
    ],
)
def test_a_fault_is_named(declare, message):
    with pytest.raises(gm.GraphError, match=message):
        resolved(declare)


def test_an_invalid_row_is_named():
    graph = gm.Graph()
    graph.gaussian("y", noise=gm.Param(2.0, name="a") - graph.input("u"), observed=True)
    with pytest.raises(gm.DataError, match=r"row 2.*'y\.noise'.*negative"):
        gm.infer(graph, {"u": [0, 1, 3, 1], "y": np.zeros(4)})


def saved_graph():
    graph, turn = gm.Graph(), gm.Param(0.5, name="turn", bounds=(0, None), prior=gm.priors.Gamma(2, 1))
    rates = gm.Param([[0, 0.25], [2, 0]], name="rates")
    s = graph.discrete("s", 2, table=gm.continuous_time.table(rates, graph.input("elapsed")), initial=[1, 0])
    graph.edge(s.lag(1), s)
    y = graph.gaussian("y", bias=turn, noise=gm.Param(2.0, name="noise", bounds=(1, None)), observed=True)
    graph.edge(s, y, gm.array([np.cos(turn), -gm.Param([[3.0, 4.0]], free=[[True, False]]).T[1, 0]]))
    visit = graph.discrete("visit", 2, initial=[1, 0], observed=True)
    graph.edge(visit.lag(1), visit)
    graph.durations(visit, "poisson", longest=30, rate=gm.Param([1.0, 2.0], name="lengths"))
    return graph


@pytest.mark.parametrize("source", ["the fixture", "a new file"])
def test_saving(source, tmp_path):
    path = FIXTURE
    if source == "a new file":
        gm.save(saved_graph(), path := tmp_path / "model.json")
    graph, data = gm.load(path), {"elapsed": [0, 2.0], "y": [np.nan, 1.0], "visit": [0, 1]}
    np.testing.assert_equal(dict(graph.params), dict(saved_graph().params))
    moved = (1 - np.exp(-4.5)) / 9
    right = np.log(stats.norm.pdf(1, 0.5 + np.array([np.cos(0.5), -4]), 2**0.5) @ [1 - moved, moved]) - 1
    assert gm.log_likelihood(graph, data) == pytest.approx(right)
    steps = {"max_iter": 2, "tol": 0}
    assert_allclose(gm.fit(graph, data, **steps).history, gm.fit(saved_graph(), data, **steps).history)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([{"number": 1}] + [{"operation": "exp", "of": [n]} for n in range(500)], "100 nested"),
        ([{"number": 1}] * 20_000, "10,000 steps"),
        ([{"number": [1] * 10**4}, {"number": [[1]] * 10**4}, {"operation": "add", "of": [0, 1]}], "entries"),
        ([{"operation": "add", "of": [0, 0]}], "means nothing"),
        ([{"number": 1}, {"operation": "load", "of": [0]}], "means nothing"),
        ([{"number": 1}, {"take": [7], "written": "", "of": [0]}], "do not fit"),
        ([{"variable": 9}], "means nothing"),
    ],
)
def test_a_damaged_or_huge_formula_is_refused(steps, message, tmp_path):
    document = json.loads(FIXTURE.read_text("utf-8"))
    document["nodes"][2]["parameters"]["bias"] = {"learnt": False, "formula": steps}
    (path := tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(gm.Error, match=message):
        gm.load(path)
