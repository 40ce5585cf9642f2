"""A distribution with only its parameters and its log density, through the whole product."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import gmengine as gm

FIXTURE = Path(__file__).parent / "fixtures" / "distributions.v4.json"
TABLE, INITIAL = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.4, 0.6])
LOCATION, SCALE = np.array([[0.0, 1.0], [4.0, -2.0]]), np.array([[1.0, 0.5], [2.0, 1.5]])


class Gumbel(gm.Distribution):
    parameters = {"location": "real", "scale": "positive"}

    def log_density(self, y, location, scale):
        z = (y - location) / scale
        return -z - np.exp(-z) - np.log(scale)


class Geometric(gm.Distribution):
    parameters = {"success": "unit"}

    def log_density(self, y, success):
        return np.log(success) + y * np.log1p(-success)


def hmm(known=True, **parameters):
    graph = gm.Graph()
    s = graph.discrete("s", 2, **({"table": TABLE, "initial": INITIAL} if known else {}))
    graph.edge(s.lag(1), s)
    parameters = {"location": LOCATION, "scale": SCALE} if known else parameters
    graph.switch(s, graph.observed("y", Gumbel(), 2, **parameters))
    return graph


def mixture(only=None):
    graph = gm.Graph()
    graph.switch(graph.discrete("s", 2), graph.observed("y", Gumbel()), only)
    return graph


def regression():
    graph = gm.Graph()
    u, y = graph.input("u"), graph.observed("y", Gumbel())
    graph.edge(u, y)
    graph.edge(u, y, to="scale")
    return graph


def with_gaps(rows, seed=0):
    y = gm.sample(hmm(), rows, seed=seed)["y"]
    return np.where(np.random.default_rng(seed).random(y.shape) < 0.2, np.nan, y)


def mixed(rows=400):
    random = np.random.default_rng(1)
    return random.gumbel(np.where(random.random(rows) < 0.4, 0.0, 7.0), 1.3)


def sloped(rows=300):
    random = np.random.default_rng(2)
    u = random.normal(size=rows)
    return {"u": u, "y": random.gumbel(1 + 2 * u, np.exp(0.2 + 0.4 * u))}


def by_enumeration(y):
    paths = np.array(list(product(range(2), repeat=len(y))))
    logs = np.nansum(stats.gumbel_r.logpdf(y, LOCATION[paths], SCALE[paths]), axis=(1, 2))
    logs += np.log(INITIAL[paths[:, 0]]) + np.log(TABLE[paths[:, :-1], paths[:, 1:]]).sum(1)
    return paths, special.softmax(logs), special.logsumexp(logs)


def searched(log_likelihood, start):
    """The maximum, its place, and the standard errors from a numerical Hessian."""
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 20_000, "maxiter": 20_000}
    best = optimize.minimize(lambda x: -log_likelihood(x), start, method="Nelder-Mead", options=options).x
    moves = 1e-4 * np.eye(len(best))
    signs = list(product((1, -1), repeat=2))
    hessian = [[sum(s * t * log_likelihood(best + s * a + t * b) for s, t in signs) for a in moves] for b in moves]
    return log_likelihood(best), best, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-8)))


@pytest.mark.parametrize("method", ["exact", "structured", "loopy"])
def test_inference_agrees_with_enumeration(method):
    y = with_gaps(9)
    paths, chances, total = by_enumeration(y)
    posterior = gm.infer(hmm(), y, method=method)
    assert gm.log_likelihood(hmm(), y) == pytest.approx(total, rel=1e-12)
    assert_allclose(posterior["s"].probs[:, 1], chances @ paths, atol=1e-9)
    means, variances = stats.gumbel_r.stats(LOCATION[paths], SCALE[paths])
    mean = np.tensordot(chances, means, 1)
    assert np.isnan(y).any()
    assert_allclose(posterior["y"].mean, np.where(np.isnan(y), mean, y), atol=1e-8)
    assert_allclose(
        posterior["y"].std ** 2, np.isnan(y) * np.tensordot(chances, variances + (means - mean) ** 2, 1), atol=1e-7
    )
    assert np.array_equal(gm.decode(hmm(), y)["s"], paths[chances.argmax()])


def test_draws_forecasts_and_filters():
    drawn = gm.sample(hmm(), 4000)
    levels = stats.gumbel_r.cdf(drawn["y"], LOCATION[drawn["s"]], SCALE[drawn["s"]])
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 0.01
    y = with_gaps(9)
    paths, chances, total = by_enumeration(y)
    ahead = chances @ TABLE[paths[:, -1]] @ stats.gumbel_r.mean(LOCATION, SCALE)
    assert_allclose(gm.forecast(hmm(), y, 1)["y"].mean[0], ahead, atol=1e-8)
    online = gm.Filter(hmm())
    for row in y:
        online.update(row)
    assert online.log_likelihood == pytest.approx(total)
    posterior, filled = gm.infer(hmm(), y)["y"], gm.sample_posterior(hmm(), y, 2000)["y"]
    assert (np.abs(filled.mean(0) - posterior.mean) <= 0.1 * posterior.std + 1e-9).all()


def test_a_node_that_reads_its_own_past():
    graph = gm.Graph()
    y = graph.observed("y", Gumbel, location=1, scale=0.5, initial={"location": 9, "scale": 2})
    graph.edge(y.lag(1), y, 0.6)
    drawn = gm.sample(graph, 200)["y"][:, 0]
    assert stats.kstest(drawn[1:] - 0.6 * drawn[:-1], stats.gumbel_r(1, 0.5).cdf).pvalue > 0.01
    right = stats.gumbel_r.logpdf(drawn[0], 9, 2) + stats.gumbel_r.logpdf(drawn[1:], 1 + 0.6 * drawn[:-1], 0.5).sum()
    assert gm.log_likelihood(graph, drawn) == pytest.approx(right)
    assert set(graph.params) == {"y.location", "y.scale", "y.initial.location", "y.initial.scale", "y[t-1]->y"}


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (3e-6, 1e-9), (-1e12, 1e8)])
def test_a_mixture_reaches_the_optimum_of_a_direct_search(origin, unit):
    y = mixed()

    def log_likelihood(x):
        logs = stats.gumbel_r.logpdf(y[:, None], x[:2], x[2])
        return special.logsumexp(logs, b=[x[3], 1 - x[3]], axis=1).sum()

    total, best, errors = searched(log_likelihood, [0, 7, 1, 0.4])
    fit = gm.fit(mixture(only=["location"]), origin + unit * y, restarts=2)
    assert fit.converged and fit.n_parameters == 4
    assert fit.log_likelihood + len(y) * np.log(unit) == pytest.approx(total, abs=1e-5)
    assert_allclose((fit.graph.params["y.location"].ravel() - origin) / unit, best[:2], atol=1e-4)
    found = fit.standard_errors()
    assert_allclose([*found["y.location"].ravel() / unit, *found["y.scale"] / unit, found["s.table"][0]], errors, 2e-3)


@pytest.mark.parametrize("origin", [0, 2000])
def test_a_regression_on_both_parameters(origin):
    data = sloped()
    u, y = data["u"], data["y"]
    total, best, errors = searched(
        lambda x: stats.gumbel_r.logpdf(y, x[0] + x[1] * u, np.exp(x[2] + x[3] * u)).sum(), np.ones(4)
    )
    fit = gm.fit(regression(), {"u": u + origin, "y": y})
    params, found = fit.graph.params, fit.standard_errors()
    assert fit.converged and fit.log_likelihood == pytest.approx(total, abs=1e-5)
    assert_allclose([params["u->y"].item(), params["u->y.scale"].item()], best[[1, 3]], atol=1e-4)
    assert_allclose([found["u->y"].item(), found["u->y.scale"].item()], errors[[1, 3]], 2e-3)
    assert params["y.scale.link"].item() + origin * params["u->y.scale"].item() == pytest.approx(best[2], abs=1e-4)
    assert params["y.scale"] == np.exp(params["y.scale.link"]) and list(found) == list(params)
    assert "y.scale.link" in fit.summary().table.index
    assert gm.log_likelihood(regression().with_params(params), {"u": u + origin, "y": y}) == pytest.approx(total)


def test_either_scale_sets_a_parameter():
    graph = regression().with_params({"y.location": 0, "y.scale": 3, "u->y": 1, "u->y.scale": 0})
    assert graph.params["y.scale"] == 3 and graph.params["y.scale.link"] == np.log(3)
    assert graph.with_params({**graph.params, "y.scale": [2.0]}).params["y.scale"] == 2
    assert graph.with_params({**graph.params, "y.scale.link": [900.0]}).params["y.scale"] == np.inf
    with pytest.raises(gm.GraphError, match="disagree"):
        graph.with_params({"y.scale": [2.0], "y.scale.link": [5.0]})


def test_ties_priors_masks_and_weights():
    random = np.random.default_rng(3)
    a, b, weights = random.gumbel(0, 2, 60), random.gumbel(5, 2, (60, 2)), random.integers(1, 4, 60)
    graph, location = gm.Graph(), gm.Param(prior=gm.priors.Normal(1, 0.5))
    graph.observed("a", Gumbel(), location=location, scale=(scale := gm.Param(prior=gm.priors.Gamma(3, 2))))
    graph.observed("c", Gumbel(), location=location, scale=scale)
    graph.observed("b", Gumbel(), 2, location=gm.Param([4.0, 4.0], free=[True, False]), scale=2)

    def log_posterior(x):
        logs = stats.gumbel_r.logpdf([a, a[::-1]], x[0], x[1]).sum(0) + stats.gumbel_r.logpdf(b, [x[2], 4], 2).sum(1)
        return weights @ logs + stats.norm.logpdf(x[0], 1, 0.5) + stats.gamma.logpdf(x[1], 3, scale=0.5)

    total, best, _ = searched(log_posterior, [0, 2, 5])
    fit = gm.fit(graph, {"a": a, "b": b, "c": a[::-1]}, weights=weights)
    assert fit.history[-1] == pytest.approx(total, abs=1e-6)
    assert_allclose(
        np.concatenate([fit.graph.params[key] for key in ("c.location", "c.scale", "b.location")]), [*best, 4], 1e-4
    )


def test_an_hmm_with_gaps_whole_in_blocks_and_on_a_cluster():
    y, steps = with_gaps(300), {"max_iter": 2, "tol": 0, "accelerate": False}
    fit = gm.fit(hmm(known=False), y, restarts=2)
    assert fit.converged and fit.log_likelihood > gm.log_likelihood(hmm(), y) and fit.n_parameters == 11
    assert (np.abs(fit.graph.params["y.location"] - LOCATION) < 4 * fit.standard_errors()["y.location"]).all()
    start = hmm(known=False).with_params(hmm().params)
    whole = gm.fit(start, y, **steps).history
    assert (np.diff(whole) > 0).all()
    assert_allclose(gm.fit(start, gm.Blocks(y, rows=70), **steps).history, whole, 1e-9)
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, processes=False, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert_allclose(gm.fit(start, gm.Blocks(y, rows=70), client=client, **steps).history, whole, 1e-9)


@pytest.mark.slow
def test_comparing_explaining_drawing_and_reporting(tmp_path):
    y = mixed()
    comparison = gm.compare({"gumbel": mixture(), "normal": gm.templates.mog(1, 2)}, y, restarts=1)
    assert comparison.best.graph["y"].kind == "observed"
    assert "y ~ Gumbel(y.location + (u->y) @ u, y.scale * exp((u->y.scale) @ u))" in str(gm.explain(regression()))
    assert "Newton" in str(gm.explain(mixture(), y)) and "Gumbel" in gm.draw(mixture()).dot
    for graph, data in ((hmm(known=False), with_gaps(100)), (regression(), sloped())):
        assert "Gumbel" in gm.fit(graph, data, restarts=1).report(tmp_path / "report.html").read_text("utf-8")


def saved_graph():
    graph = regression()
    s = graph.discrete("s", 2, table=[0.25, 0.75])
    n = graph.observed("n", "poisson", initial={"rate": 4})
    graph.switch(s, n, only=["rate"])
    graph.edge(graph["y"].lag(1), n, 0.125)
    values = {"y.location": 1, "y.scale.link": -800, "u->y": 0.5, "u->y.scale": 0.4, "n.rate.link": [[-np.inf], [1.5]]}
    return graph.with_params(values)


@pytest.mark.parametrize("source", ["the fixture", "a new file"])
def test_saving(source, tmp_path):
    path = FIXTURE
    if source == "a new file":
        gm.save(saved_graph(), path := tmp_path / "model.json")
    with pytest.raises(gm.Error, match=r"Supply it.*'Gumbel'"):
        gm.load(path)
    graph = gm.load(path, functions={"Gumbel": Gumbel})
    np.testing.assert_equal(dict(graph.params), dict(saved_graph().params))
    right = stats.gumbel_r.logpdf([1000, 1002], 1001).sum() + stats.poisson.logpmf(3, 4) + np.log(0.25)
    assert gm.log_likelihood(graph, {"u": [2000, 2000], "y": [1000, 1002], "n": [3, 0]}) == pytest.approx(right)


def test_counts_need_no_stated_support():
    graph = gm.Graph()
    graph.observed("n", Geometric())
    counts = np.append(np.random.default_rng(0).geometric(0.01, 200) - 1.0, np.nan)
    fitted, success = gm.fit(graph, counts).graph, 1 / (1 + np.nanmean(counts))
    assert fitted.params["n.success"].item() == pytest.approx(success, rel=1e-6)
    assert gm.infer(fitted, counts)["n"].std[-1].item() == pytest.approx(stats.geom.std(success), rel=1e-6)
    with pytest.raises(gm.DataError, match="whole numbers"):
        gm.fit(graph, [1.5, 2])


@pytest.mark.parametrize(("location", "scale"), [(0, 1), (1e6, 1e-2), (-3e-9, 1e-12), (5, 1e15)])
def test_the_numerical_defaults_hold_in_any_unit(location, scale):
    peer, values = stats.gumbel_r(location, scale), {"location": np.array(location), "scale": np.array(scale)}
    mean, variance = Gumbel().moments(**values)
    assert abs(mean - peer.mean()) < 1e-7 * scale and variance == pytest.approx(peer.var(), rel=1e-7, abs=0)
    levels = np.linspace(0.001, 0.999, 50)
    assert_allclose(Gumbel().cdf(peer.ppf(levels), **values), levels, atol=1e-5)


def test_a_density_that_closes_in_on_one_value_is_reported():
    graph = gm.Graph()
    graph.observed("y", Gumbel())
    with pytest.warns(gm.FitWarning, match="'y.scale' ran off.*degenerate"):
        assert gm.fit(graph, np.full(20, 3.0)).graph.params["y.scale"] > 0


def test_checking_a_distribution():
    for sound in (Gumbel(), Geometric(), "poisson"):
        gm.check_distribution(sound)

    class Unnormalised(Gumbel):
        def log_density(self, y, location, scale):
            return super().log_density(y, location, scale) + np.log(scale)

    with pytest.raises(gm.Error, match="not to 1"):
        gm.check_distribution(Unnormalised())
    faults = {
        "sample": lambda self, random, location, scale: random.normal(location, scale),
        "cdf": lambda self, y, location, scale: stats.gumbel_l.cdf(y, location, scale),
        "moments": lambda self, location, scale: (location, scale**2),
        "derivatives": lambda self, y, location, log_scale: ([y, y], [[y, y], [y, y]]),
    }
    for method, fault in faults.items():
        with pytest.raises(gm.Error, match=f"`{method}`"):
            gm.check_distribution(type("Faulty", (Gumbel,), {method: fault})())


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda graph: graph.observed("y", "poison"), "Did you mean 'poisson'"),
        (lambda graph: graph.observed("y", Gumbel(), scal=1), "Did you mean 'scale'"),
        (lambda graph: graph.observed("y", Gumbel(), scale=0), "cannot be a positive number"),
        (lambda graph: graph.observed("y", Gumbel(), initial=3), "must be a dict"),
        (lambda graph: graph.observed("y", gm.Distribution()), "must name its `parameters`"),
        (lambda graph: graph.observed("y", type("Bare", (gm.Distribution,), {"parameters": {"a": "real"}})), "needs"),
        (lambda graph: graph.edge(graph.input("u"), graph.observed("y", Gumbel()), to="shape"), "no parameter"),
        (lambda graph: graph.edge(graph.input("u"), graph.gaussian("y"), to="noise"), "leave it out"),
    ],
)
def test_a_wrong_declaration_is_named(declare, message):
    with pytest.raises(gm.GraphError, match=message):
        declare(gm.Graph())


def test_a_rate_past_the_range_of_floats():
    random, graph = np.random.default_rng(0), gm.Graph()
    graph.edge(graph.input("year"), graph.poisson("n"))
    years = random.uniform(-3, 3, 200)
    counts = random.poisson(np.exp(1 + 0.8 * years))
    plain, dated = (gm.fit(graph, {"year": years + origin, "n": counts}) for origin in (0, 2020))
    assert set(plain.graph.params) == {"n.rate", "year->n"} and dated.graph.params["n.rate.link"] < -1000
    assert dated.converged and dated.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert_allclose(dated.standard_errors()["year->n"], plain.standard_errors()["year->n"], 1e-4)
