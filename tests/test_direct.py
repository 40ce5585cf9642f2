"""The prepared pass against the engine and against differences; and the fits that climb on it."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from any_graph import problem

import gmengine as gm
from gmengine.data.reading import read_evidence
from gmengine.graph.graph import structure_of
from gmengine.inference.exact import score
from gmengine.learning.rows import Rows
from gmengine.optimise.objective import OutOfBounds
from gmengine.planning.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
parts = gm.parts


def prepared(graph, data):
    evidence = read_evidence(structure_of(graph), data)
    layout = score.Layout(Rows.of(evidence).problem(Request()).exact_plan, evidence)
    if not layout.is_linear_gaussian:
        return None
    spreads = {name: np.ones(node.dim) for name, node in evidence.structure.nodes.items()}
    return score.Score(layout, evidence.structure.values(), spreads)


def vector_series(random):
    """Full noise, a stationary pair, a diffuse level, an input, an autoregression and a random effect."""
    graph, learnt = gm.Graph(), lambda *shape: gm.Param(0.3 * random.normal(size=shape))
    x = graph.gaussian("x", 2, bias=learnt(2), noise=gm.Param([[1, 0.3], [0.3, 0.7]]), initial="stationary")
    level = graph.gaussian("level", bias=learnt(1), noise=gm.Param(0.2), initial="diffuse")
    effect = graph.gaussian("effect", bias=0, noise=gm.Param([0.5]), per_sequence=True)
    y = graph.gaussian("y", 2, bias=0, noise=gm.Param([0.4, 0.9]), initial=(learnt(2), 1), observed=True)
    exact = graph.gaussian("exact", bias=learnt(1), noise=0, observed=True)
    for parent, child in [(x.lag(1), x), (x.lag(2), x), (x, y), (y.lag(1), y), (graph.input("u"), y), (x, exact)]:
        graph.edge(parent, child, learnt(child.dim, graph[parent.name].dim))
    graph.edge(level.lag(1), level, 1), graph.edge(level, y, [[1], [2]]), graph.edge(effect, exact, learnt(1, 1))
    data = [{name: random.normal(size=(rows, graph[name].dim)) for name in ("y", "exact", "u")} for rows in (9, 14)]
    for sequence in data:
        sequence["y"][random.random(sequence["y"].shape) < 0.2] = np.nan
    return graph, data


@pytest.mark.parametrize("seed", range(3))
def test_the_score_is_the_slope_of_the_engine_s_likelihood(seed):
    random = np.random.default_rng(seed)
    graph, data = vector_series(random)
    structure = structure_of(graph)
    total, gradient = prepared(graph, data)(structure.values())
    assert total == pytest.approx(gm.log_likelihood(graph, data), abs=1e-9)
    assert gradient.keys() >= structure.parameters.keys()
    for key in structure.parameters:
        value, form = graph.params[key], structure.slots[key].form
        move = random.normal(size=value.shape)
        move = move + move.T if form == "full" else move
        change = 1e-6 * move * (value if form in ("diag", "spherical") else 1)
        up, down = (gm.log_likelihood(graph.with_params({key: value + s * change}), data) for s in (1, -1))
        assert (gradient[key] * move).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6), key


def test_on_random_graphs_it_agrees_with_the_engine_or_declines():
    agreed = 0
    for case in map(problem, range(150)):
        if {node.kind for node in case.graph.nodes.values()} - {"gaussian", "input"} or "by row" in case.features:
            continue
        try:
            total, right = (
                prepared(case.graph, case.data)(structure_of(case.graph).values())[0],
                gm.log_likelihood(case.graph, case.data),
            )
        except (OutOfBounds, gm.Error):
            continue
        assert total == pytest.approx(right, rel=1e-7)
        agreed += 1
    assert agreed >= 10


@pytest.fixture(scope="module")
def sunspots():
    return sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-7, 0), (1e6, 1e12)])
def test_an_arma_fit_takes_few_passes_in_any_unit(sunspots, unit, origin):
    fit = gm.fit(parts.arma(2, 1).graph(noise=0), origin + unit * sunspots)
    assert fit.converged and fit.e_steps < 100
    assert fit.log_likelihood + len(sunspots) * np.log(unit) == pytest.approx(-1305.138596, abs=1e-4)


def test_the_engine_takes_over_from_a_pass_that_goes_wrong(sunspots, monkeypatch):
    sound, graph = score.Score.__call__, parts.level().graph()
    right, calls = gm.fit(graph, sunspots[:60]).log_likelihood, []

    def drifting(self, values):
        calls.append(sound(self, values))
        return calls[-1][0] + 0.01 * (len(calls) > 1), calls[-1][1]

    monkeypatch.setattr(score.Score, "__call__", drifting)
    assert gm.fit(graph, sunspots[:60]).log_likelihood == pytest.approx(right, abs=1e-4) and len(calls) > 5


def test_each_summand_gets_the_lead():
    """The best split gives the slope nearly all the variance. No start with even shares finds it."""
    path = Path(__file__).parents[2] / "shared" / "data" / "airline.csv"
    if not path.exists():
        pytest.skip("the airline data are not in ../shared/data")
    fit = gm.fit((parts.trend() + parts.seasonal(12)).graph(), gm.read_table(path)["passengers"])
    assert fit.log_likelihood == pytest.approx(-568.958, abs=0.005)
