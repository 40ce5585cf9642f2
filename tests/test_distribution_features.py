"""Distributions with priors, ties, masks, gaps, files, templates and the command line; and what they refuse."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import gmengine as gm
from gmengine.distributions import Ordinal, ZeroInflated, from_scipy
from tests.test_cli import data, run  # noqa: F401

FIXTURE = Path(__file__).parent / "fixtures" / "built_in_distributions.v4.json"
RATINGS = ["poor", "fair", "good"]


def alone(law, dim=1, **parameters):
    graph = gm.Graph()
    graph.observed("y", law, dim, **parameters)
    return graph


def test_priors_give_the_posterior_s_mode():
    coin = alone("bernoulli", probability=gm.Param(prior=gm.priors.Beta(3, 5)))
    assert_allclose(gm.fit(coin, [1, 1, 0, 1]).graph.params["y.probability"], (3 + 2) / (4 + 6), 1e-5)
    y = np.random.default_rng(0).gamma(2, 1.5, 15)
    fit = gm.fit(alone("gamma", mean=3, shape=gm.Param(prior=gm.priors.Gamma(20, 4))), y, tol=1e-12)
    best = optimize.minimize_scalar(
        lambda k: -stats.gamma.logpdf(y, k, scale=3 / k).sum() - stats.gamma.logpdf(k, 20, scale=1 / 4), bounds=(1, 9)
    )
    assert_allclose([fit.graph.params["y.shape"].item(), fit.history[-1]], [best.x, -best.fun], 1e-5)


def test_a_tie_across_distributions_and_a_mask():
    random, graph, mean = np.random.default_rng(0), gm.Graph(), gm.Param()
    rows = {"a": random.exponential(2, (200, 2)), "b": random.gamma(3, 1, (200, 2))}
    graph.observed("a", "exponential", 2, mean=mean)
    graph.observed("b", "gamma", 2, mean=mean, shape=gm.Param([4, 1], free=[False, True]))
    fit = gm.fit(graph, rows, tol=1e-13)
    shape = fit.graph.params["b.shape"]
    assert shape[0] == 4 and shape[1] != 1 and fit.n_parameters == 3
    assert_allclose(fit.graph.params["a.mean"], (rows["a"].mean(0) + shape * rows["b"].mean(0)) / (1 + shape), 1e-6)


def test_a_missing_angle_is_summarised_round_the_circle():
    graph = gm.Graph()
    s = graph.discrete("s", 2, table=[0.3, 0.7])
    graph.switch(s, graph.observed("y", "von_mises", direction=[3.0, -2.9], concentration=[4, 9]))
    arrow = [0.3, 0.7] @ (special.i1([4, 9]) / special.i0([4, 9]) * np.exp([3j, -2.9j]))
    for found in (gm.infer(graph, [np.nan])["y"], gm.forecast(graph, [1.0], 1)["y"]):
        assert_allclose([found.mean.item(), found.std.item() ** 2], [np.angle(arrow), -2 * np.log(abs(arrow))])
    with pytest.warns(gm.DataWarning, match="degrees"):
        gm.infer(graph, [10.0, 350.0])


@pytest.mark.parametrize(
    ("law", "fixed", "value", "message"),
    [
        ("gamma", {}, 0, "above 0.*ZeroInflated"),
        ("lognormal", {}, -1, "above 0"),
        ("beta", {}, 1, "below 1"),
        ("bernoulli", {}, 2, "0 or 1"),
        ("negative_binomial", {}, 0.5, "whole numbers"),
        ("binomial", {"trials": 3}, 4, "more than its trials"),
        (Ordinal(3), {}, 3, "0 to 2"),
        (ZeroInflated("weibull"), {}, -1, "not be negative"),
    ],
    ids=str,
)
def test_a_value_outside_the_support_is_located(law, fixed, value, message):
    table = pd.DataFrame(np.tile([[0.2], [0.7]] if law == "beta" else [[1.0], [1.0]], (3, 2)), columns=["a", "b"])
    table.loc[4, "b"] = value
    with pytest.raises(gm.DataError, match=f"(?s)row 4.*'b'.*{message}"):
        gm.fit(alone(law, 2, **fixed), table)


@pytest.mark.parametrize(
    ("fault", "message"),
    [(lambda z: 1 / 0, "ZeroDivisionError"), (lambda z: np.log(z - 1e9), "NaN"), (lambda z: -(z**2).sum(), "shape")],
)
@pytest.mark.parametrize("call", [gm.fit, gm.infer])
def test_a_faulty_density_is_blamed(fault, message, call):
    class Faulty(gm.Distribution):
        parameters = {"location": "real"}

        def log_density(self, y, location):
            return fault(y - location)

    with pytest.raises(gm.GraphError, match=f"'y'.*`log_density`.*{message}"):
        call(alone(Faulty(), location=0 if call is gm.infer else None), np.arange(40.0))


def saved_graph():
    graph = gm.Graph()
    graph.observed("rating", Ordinal(RATINGS), cuts=[-1, 0.5])
    graph.observed("rain", ZeroInflated("gamma"), mean=2, shape=3, zero=gm.Param(0.25, prior=gm.priors.Beta(2, 3)))
    graph.observed("flood", from_scipy(stats.gumbel_r, loc="real", scale="positive"), loc=1, scale=2)
    graph.observed("hits", "binomial", probability=0.125, trials=graph.input("shots"))
    return graph


@pytest.mark.parametrize("source", ["the fixture", "a new file"])
def test_saving(source, tmp_path):
    path = FIXTURE
    if source == "a new file":
        gm.save(saved_graph(), path := tmp_path / "model.json")
    row = {"rating": ["good"], "rain": [1.0], "flood": [2.0], "hits": [1], "shots": [4]}
    right = special.expit(-0.5) * 0.75 * stats.gamma.pdf(1, 3, scale=2 / 3) * stats.gumbel_r.pdf(2, 1, 2)
    assert gm.log_likelihood(gm.load(path), row) == pytest.approx(np.log(right * stats.binom.pmf(1, 4, 0.125)))
    assert gm.fit(gm.load(path), row).graph.params["rain.zero"] == pytest.approx(1 / 4, 1e-4)


@pytest.mark.parametrize("family", ["test", "describe", "__loader__", "os.system"])
def test_a_file_can_name_nothing_in_scipy_but_a_distribution(family, tmp_path):
    (path := tmp_path / "model.json").write_text(FIXTURE.read_text("utf-8").replace("gumbel_r", family), "utf-8")
    with pytest.raises(gm.Error, match="takes a family"):
        gm.load(path)


def survey(rows=300):
    random = np.random.default_rng(0)
    keen = random.random(rows) < 0.4
    return pd.DataFrame(
        {
            "visits": random.poisson(np.where(keen, 9, 2)),
            "spend": random.gamma(4, np.where(keen, 20, 5)) * (random.random(rows) > 0.1),
            "plan": np.where(random.random(rows) < np.where(keen, 0.8, 0.2), "full", "basic"),
            "rating": np.take(RATINGS, np.digitize(random.logistic(2 * keen), [0, 2])),
            "age": random.normal(40, 9, rows),
        }
    )


def test_a_table_of_mixed_columns_in_one_command(run):  # noqa: F811
    (table := survey()).to_csv("survey.csv", index=False)
    laws = ["poisson", ZeroInflated("gamma"), ["basic", "full"], Ordinal(RATINGS), "gaussian"]
    fit = gm.fit(gm.templates.mog(5, 2, distribution=dict(zip(table, laws, strict=True))), table, restarts=1)
    assert_allclose(np.sort(fit.graph.params["visits.rate"].ravel()), [2, 9], atol=0.3)
    words = "visits=poisson,spend=zero_inflated:gamma,plan=categorical,rating=ordinal:poor/fair/good"
    Path("parts").mkdir()
    table.to_parquet("parts/part-0.parquet")
    for source in ("survey.csv", "parts"):
        result = run(f"fit mog {source} --distribution {words} --restarts 1 --out {source}.out --no-report --json")
        assert result.json()["log_likelihood"] == pytest.approx(fit.log_likelihood, abs=1e-3)
    assert json.loads(Path("parts.out/model.json").read_text("utf-8"))["version"] == 4
    assert len(run("infer survey.csv.out survey.csv").csv()) == len(table)
    assert set(run("sample survey.csv.out").csv()["rating"]) == set(RATINGS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--distribution gama", "Did you mean 'gamma'"),
        ("--distribution vists=poisson", "Did you mean 'visits'"),
        ("--distribution rating=ordinal", "give their order"),
        ("--distribution visits=binomial", "binomial:10"),
        ("--distribution spend=gamma", "zero_inflated:"),
    ],
)
def test_a_wrong_option_names_its_cure(run, options, message):  # noqa: F811
    survey().to_csv("survey.csv", index=False)
    result = run(f"fit hmm survey.csv {options}")
    assert result.status == 2 and message in " ".join(result.err.split())
