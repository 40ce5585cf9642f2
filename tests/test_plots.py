"""Plots draw the right numbers, under the data's own names, on the axes that they are given."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from awkward import COLUMNS, LABELS, awkward_fit
from matplotlib.figure import Figure
from test_draw import texts

import gmengine as gm
from gmengine import templates

DAYS = pd.date_range("2020-01-01", periods=4, name="day")


@pytest.fixture
def ax():
    return Figure().subplots()


def walk():
    graph = gm.Graph()
    level = graph.gaussian("level", bias=0, noise=1, initial="diffuse")
    graph.edge(level.lag(1), level, 1)
    graph.edge(level, graph.gaussian("y", bias=0, noise=4, observed=True), 1)
    return graph


def heights(band):
    return np.concatenate([path.vertices[:, 1] for path in band.get_paths()])


def test_a_band_is_the_posteriors_interval_on_the_time_index(ax):
    frame = pd.DataFrame({"flow": [np.nan, 10.0, np.nan, np.nan]}, DAYS)
    assert gm.plot.states(gm.infer(walk(), frame, mode="filter"), ax=ax) is ax
    assert list(ax.lines[0].get_xdata()) == list(DAYS.to_numpy()) and ax.get_xlabel() == "day"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [np.nan, 10, 10, 10])
    assert np.isclose(heights(ax.collections[0]).max(), 10 + 1.959964 * np.sqrt(6))


def test_a_forecast_continues_the_calendar(ax):
    frame = pd.DataFrame({"flow": [np.nan, np.nan, np.nan, 10.0]}, DAYS)
    gm.plot.forecast(gm.forecast(walk(), frame, 2), frame, level=0.6826895, ax=ax)
    assert list(ax.lines[1].get_xdata()) == list(pd.date_range("2020-01-05", periods=2).to_numpy())
    assert np.isclose(heights(ax.collections[0]).min(), 10 - np.sqrt(4 + 2 + 4)) and ax.get_ylabel() == "flow"


def test_interleaved_sequences_are_set_end_to_end(ax):
    frame = pd.DataFrame({"id": [0, 1, 0, 1], "y": [1.0, 5.0, 1.0, 5.0]})
    gm.plot.states(gm.infer(walk(), frame, sequence="id"), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1, 1, np.nan, 5, 5])


def test_binning_keeps_a_spike(ax):
    graph = templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 9], "y.noise": 1})
    data = np.zeros(50_000)
    data[31_234] = 9
    gm.plot.regimes(gm.infer(graph, data), ax=ax)
    assert heights(ax.collections[-1]).max() == 9 and len(heights(ax.collections[-1])) < 5000


def test_tables_are_drawn_the_right_way_round(ax):
    table, weights = [[0.9, 0.1], [0.3, 0.7]], np.arange(12.0).reshape(2, 3, 2)
    gm.plot.transitions(templates.hmm(1, 2).with_params({"s.table": table}), ax=ax)
    assert ax.images[0].get_array().tolist() == table and (ax.get_ylabel(), ax.get_xlabel()) == ("s[t-1]", "s")
    gm.plot.loadings(templates.mixture_of_fa(3, 2, 2).with_params({"x->y": weights}), ax=ax)
    assert ax.images[1].get_array()[0].tolist() == [0, 1, 6, 7] and ax.get_xticklabels()[2].get_text() == "x[0], s=1"


def test_an_ellipse_holds_its_share_of_the_points(ax):
    values = {"s.table": [0.5, 0.5], "y.bias": [[0, 0], [30, 0]], "y.noise": [[2, 1.2], [1.2, 1]]}
    graph = templates.mog(2, 2).with_params(values)
    drawn = gm.sample(graph, 4000)
    gm.plot.clusters(graph, drawn["y"], level=0.8, ax=ax)
    unit = ax.patches[0].get_patch_transform().inverted().transform(drawn["y"][drawn["s"] == 0])
    assert abs(((unit**2).sum(1) < 1).mean() - 0.8) < 0.03


def test_sources_keep_their_shape(ax):
    mixing, signals = np.array([[1.0, 2], [0, 1]]), np.random.default_rng(0).laplace(size=(30, 2))
    gm.plot.sources(gm.infer(templates.ica(2).with_params({"x->y": mixing}), signals @ mixing.T), ax=ax)
    assert np.allclose([np.corrcoef(ax.lines[i].get_ydata(), signals[:, i])[0, 1] for i in (0, 1)], 1)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text():
    fit, frame = awkward_fit()
    figure, file = Figure(), io.StringIO()
    first, second, third = figure.subplots(3)
    gm.plot.states(gm.infer(fit.graph, frame), ax=first)
    gm.plot.clusters(fit, frame, ax=second)
    assert list(gm.plot.learning_curve(fit, ax=third).lines[0].get_ydata()) == list(fit.history)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    assert {*COLUMNS, *LABELS, "$0^$", "<t>"} <= {text.strip() for text in texts(file.getvalue())}


def test_mistakes_are_named(ax):
    post = gm.infer(walk(), [1.0, 2.0])
    for mistake, words in (
        (lambda: gm.plot.states(walk(), ax=ax), "Expected a posterior"),
        (lambda: gm.plot.states(post, "levl", ax=ax), "Did you mean 'level'"),
        (lambda: gm.plot.states(post, columns="z", ax=ax), "no column 'z'"),
        (lambda: gm.plot.states(post, level=95, ax=ax), "between 0 and 1"),
        (lambda: gm.plot.states(post, ax=[ax]), "one matplotlib Axes"),
        (lambda: gm.plot.regimes(post, ax=ax), "no discrete node"),
        (lambda: gm.plot.loadings(templates.fa(3, 1), ax=ax), "Fit the graph first"),
    ):
        with pytest.raises(gm.Error, match=words):
            mistake()
