"""Intervals, covariances, the delta method, the bootstrap and fit indices."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import gmengine as gm
from gmengine.analysis.alignment import aligned
from gmengine.data.reading import read_evidence
from gmengine.graph.graph import structure_of

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")


def mixed_bag():
    graph = gm.Graph()
    graph.discrete("coin", 2, observed=True)
    year = graph.input("year")
    graph.edge(year, graph.gaussian("size", observed=True)), graph.edge(year, graph.poisson("count"))
    return graph


def drawn(seed, rows=60):
    random, year = np.random.default_rng(seed), np.linspace(1990, 2010, rows)
    return {
        "coin": (random.random(rows) < 0.25).astype(int),
        "year": year,
        "size": random.normal(0.3 * year, 2),
        "count": random.poisson(np.exp(0.03 * (year - 1950))),
    }


@pytest.mark.slow
def test_intervals_cover():
    truth = {"coin.table[1]": 0.25, "size.noise": 4, "year->size": 0.3, "year->count": 0.03}
    hits = []
    for seed in range(400):
        table = gm.fit(mixed_bag(), drawn(seed)).summary().table
        rate = next(name for name in table.index if name.startswith("count.rate"))
        values = truth | {rate: -58.5 if "link" in rate else np.exp(-58.5)}
        hits.append([table.at[name, "[0.025"] <= value <= table.at[name, "0.975]"] for name, value in values.items()])
    coverage = dict(zip(values, np.mean(hits, 0), strict=True))
    # The estimated variance is a known multiple of χ², so its coverage needs no simulation, whose error is 0.013.
    ends = table.loc["size.noise", ["0.975]", "[0.025"]].to_numpy(float) / table.at["size.noise", "coef"]
    exact = np.diff(stats.chi2.cdf(60 / ends, 58)).item()
    assert abs(coverage["size.noise"] - exact) < 2 * 0.013
    assert all(0.92 <= share <= 0.98 for share in (coverage | {"size.noise": exact}).values()), coverage


def test_intervals_are_on_each_range_s_own_scale():
    data = drawn(0, 12) | {"coin": [0] * 10 + [1] * 2}
    table = gm.fit(mixed_bag(), data).summary().table[["coef", "[0.025", "0.975]"]]
    odds = np.log(2 / 10) + 1.959964 * np.array([0, -1, 1]) * np.sqrt(1 / 2 + 1 / 10)
    assert_allclose(table.loc["coin.table[1]"], 1 / (1 + np.exp(-odds)), rtol=1e-4)
    assert_allclose(table.loc["size.noise"] / table.at["size.noise", "coef"], np.exp([0, -0.80015, 0.80015]), rtol=1e-2)


def test_structural_zeros_are_left_out():
    graph = gm.Graph()
    s = graph.discrete(
        "s", 3, table=gm.Param(np.triu(np.ones((3, 3))) / [[3], [2], [1]]), initial=[1, 0, 0], observed=True
    )
    graph.edge(s.lag(1), s)
    names = gm.fit(graph, [0, 0, 0, 1, 1, 2, 2]).summary().table.index
    assert "s.table[0, 2]" in names and "s.table[1, 0]" not in names


def test_the_covariance_and_the_delta_method_are_statsmodels():
    data, graph = drawn(1), gm.Graph()
    graph.edge(graph.input("year"), graph.observed("count", "poisson"))
    fit = gm.fit(graph, {name: data[name] for name in graph})
    peer = sm.GLM(data["count"], sm.add_constant(data["year"]), sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose(fit.covariance(), peer.cov_params(), rtol=1e-3)
    assert list(fit.covariance().index) == list(fit.summary().table.index)
    key = fit.covariance().index[0]
    value, error = fit.derived(lambda p: np.exp(p[key].item() + 2000 * p["year->count"].item()))
    prediction = peer.get_prediction([1, 2000])
    assert_allclose([value, error], [prediction.predicted_mean[0], prediction.se_mean[0]], rtol=1e-3)


@pytest.fixture(scope="module")
def factors():
    random = np.random.default_rng(0)
    y = random.normal(size=(300, 2)) @ random.normal(size=(2, 6)) + random.normal(size=(300, 6))
    return gm.fit(gm.templates.fa(6, 2), y), y


def test_a_function_has_an_error_only_if_it_is_identified(factors):
    assert factors[0].derived(lambda p: (p["x->y"] ** 2).sum(1))[1].min() > 0
    with pytest.warns(gm.FitWarning, match="do not identify"):
        assert np.isnan(factors[0].derived(lambda p: p["x->y"][0, 0])[1])


def test_states_and_factors_are_aligned(factors):
    values = {"s.table": [0.2, 0.3, 0.5], "y.bias": [[0], [3], [9]], "y.noise": [[[1]], [[2]], [[3]]]}
    mixture, (fit, y) = gm.templates.mog(1, 3).with_params(values), factors
    shuffled = mixture.with_params({key: np.array(value)[[2, 0, 1]] for key, value in values.items()})
    turned = fit.graph.with_params({"x->y": fit.graph.params["x->y"] @ [[0.6, 0.8], [0.8, -0.6]]})
    for graph, other, data in ((mixture, shuffled, [1.0]), (fit.graph, turned, y)):
        structure = structure_of(graph)
        found = aligned(structure, structure_of(other).values(), structure.values(), read_evidence(structure, data), {})
        for key, value in structure.values().items():
            assert_allclose(found[key], value, atol=1e-12)


@pytest.mark.parametrize("by", ["model", pytest.param("rows", marks=pytest.mark.slow)])
def test_the_bootstrap_agrees_with_the_curvature(by):
    random = np.random.default_rng(0)
    fit = gm.fit(gm.templates.mog(1, 2), random.normal(5.0 * (random.random(300) < 0.3), 1))
    boot = fit.bootstrap(80, by=by)
    assert boot.draws["y.bias"].shape == (80, 2, 1) and (np.diff(boot.draws["y.bias"], axis=1) > 3).all()
    for key, errors in fit.standard_errors().items():
        low, high = boot.interval(0.68)[key]
        (
            assert_allclose((high - low) / 2, errors, rtol=0.35),
            assert_allclose(boot.standard_errors()[key], errors, rtol=0.3),
        )


def test_resampling_must_suit_the_rows():
    fit = gm.fit(gm.parts.level().graph(), np.random.default_rng(0).normal(size=30).cumsum())
    for by, message in (("rows", "depend on one another"), ("sequences", "only one"), ("blocks", "must be")):
        with pytest.raises(gm.Error, match=message):
            fit.bootstrap(10, by=by)
    with pytest.raises(gm.Error, match=r"independent rows.*gm\.residuals"):
        fit.fit_indices()


def confirmatory():
    graph, free = gm.Graph(), np.kron(np.eye(3), [[0], [1], [1]]) > 0
    graph.edge(
        graph.gaussian("x", 3, bias=0),
        graph.gaussian("y", 9, noise="diag", observed=True),
        gm.Param(np.kron(np.eye(3), np.ones((3, 1))), free=free),
    )
    return graph


def test_lavaan_s_indices():
    if not (path := Path(__file__).parents[2] / "shared" / "data" / "holzinger.csv").exists():
        pytest.skip("the Holzinger data are not in ../shared/data")
    fit = gm.fit(confirmatory(), gm.read_table(path)[[f"x{n}" for n in range(1, 10)]])
    found, right = (
        fit.fit_indices(),
        {"chi2": 85.3055, "df": 24, "cfi": 0.93056, "tli": 0.89584, "rmsea": 0.09212, "srmr": 0.06521},
    )
    assert {name: found[name] for name in right} == pytest.approx(right, rel=1e-4)
    assert_allclose(fit.standardised()["x->y"][:3, 0], [0.77188, 0.42360, 0.58113], atol=1e-4)


def test_indices_with_gaps_compare_likelihoods_of_the_same_values(factors):
    y = np.where(np.random.default_rng(0).random((300, 6)) < 0.1, np.nan, factors[1])
    fit, saturated = gm.fit(gm.templates.fa(6, 2), y), gm.Graph()
    saturated.gaussian("y", 6, observed=True)
    found, scaled = fit.fit_indices(), fit.standardised()
    assert found["df"] == 4 and found["cfi"] > 0.98
    assert found["chi2"] == pytest.approx(2 * (gm.fit(saturated, y).log_likelihood - fit.log_likelihood), abs=1e-5)
    assert_allclose((scaled["x->y"] ** 2).sum(1) + scaled["y.noise"], 1)


@pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
def test_two_vanished_variances_leave_the_others_their_errors(reference_table):
    y = reference_table("airline.csv")["passengers"].to_numpy(float)
    fit = gm.fit((gm.parts.trend() + gm.parts.seasonal(12)).graph(), y)
    held = gm.fit((gm.parts.trend(noise=0) + gm.parts.seasonal(12)).graph(noise=0), y)
    assert fit.on_boundary.keys() == {"y.noise", "trend.noise"} and not fit.unidentified
    for key in ("trend_slope.noise", "seasonal.noise"):
        assert_allclose(fit.standard_errors()[key], held.standard_errors()[key], rtol=0.01)
