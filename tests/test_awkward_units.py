"""Starts, bounds, times and labels in units far from 1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmengine as gm


def seen_chain(start):
    graph = gm.Graph()
    table = gm.continuous_time.table(gm.Param([[0, start], [start, 0]], name="rates"), graph.input("elapsed"))
    state = graph.discrete("state", 2, table=table, initial=[1, 0], observed=True)
    graph.edge(state.lag(1), state)
    return graph


@pytest.mark.parametrize("unit", [1e3, 6e4, 8.64e7])
def test_rates_that_start_in_the_wrong_unit_reach_the_same_optimum(unit):
    elapsed = np.random.default_rng(0).integers(1, 6, 400).astype(float)
    states = gm.sample(seen_chain(0.15), 400, inputs={"elapsed": elapsed})["state"]
    plain, scaled = (gm.fit(seen_chain(0.1), {"state": states, "elapsed": elapsed * k}) for k in (1, unit))
    assert not scaled.warnings
    assert_allclose(scaled.graph.params["rates"] * unit, plain.graph.params["rates"], rtol=1e-3)


def test_a_bounded_value_in_small_units_is_not_on_the_boundary():
    graph, people = gm.Graph(), np.array([2e9, 3e9, 5e9])
    graph.poisson("cases", rate=gm.Param(1.0, name="risk", bounds=(0, None)) * graph.input("people"))
    fit = gm.fit(graph, {"cases": [10, 40, 50], "people": people})
    assert not fit.warnings and fit.graph.params["risk"] == pytest.approx(1e-8, rel=1e-4)
    with pytest.warns(gm.FitWarning, match="'risk' has gone to the limit"):
        gm.fit(graph, {"cases": [0, 0, 0], "people": people})


def test_a_column_of_durations_says_how_to_convert_it():
    frame = pd.DataFrame({"state": [0, 1], "elapsed": pd.to_timedelta([0, 5], "s")})
    with pytest.raises(gm.DataError, match="total_seconds"):
        gm.infer(seen_chain(0.1), frame)


def test_the_dates_of_several_sequences_fit_under_their_ticks():
    days = pd.date_range("2018-01-01", periods=20)
    frame = pd.DataFrame({"site": np.repeat([0, 1], 20), "y": np.arange(40.0)}, days.append(days))
    ax = gm.plot.states(gm.infer(gm.parts.level(noise=1).graph(noise=1), frame, sequence="site"))
    assert ax.xaxis.get_major_formatter()(21) == "2018-01-02"


def test_quantiles_of_an_integrated_node_match_a_grid():
    graph, grid = gm.Graph(), np.linspace(-8, 8, 16001)
    graph.edge(graph.gaussian("b", bias=0, noise=2, per_sequence=True), graph.poisson("y", rate=1), 1)
    found = gm.infer(graph, [np.zeros(2), np.array([9.0, 4, 7])])["b"].quantile([0.05, 0.5, 0.95])[:, [0, 2], 0]
    for quantiles, (total, rows) in zip(found.T, [(0, 2), (20, 3)], strict=True):
        cdf = np.cumsum(np.exp(total * grid - rows * np.exp(grid) - grid**2 / 4))
        assert_allclose(np.interp(quantiles, grid, cdf / cdf[-1]), [0.05, 0.5, 0.95], atol=0.03)
