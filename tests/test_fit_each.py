"""`fit_each` against a loop over `fit`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gmengine as gm
from gmengine import processes

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")


def shops(count=4, rows=30):
    random = np.random.default_rng(0)
    sales = random.normal(size=(rows, count)).cumsum(0) + random.normal(size=(rows, count))
    return pd.DataFrame({"shop": np.tile([f"shop {n}" for n in range(count)], rows), "sales": sales.ravel()})


def regression():
    graph = gm.Graph()
    graph.edge(graph.input("u"), graph.gaussian("y", observed=True))
    return graph


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, lambda frame: frame.to_dict("series")])
def test_each_fit_is_that_of_its_sequence_alone(form):
    graph, frame = gm.parts.level().graph(columns="sales"), shops()
    fits = gm.fit_each(graph, form(frame), sequence="shop")
    assert list(fits) == [f"shop {n}" for n in range(4)] and not fits.failed
    table = fits.to_frame()
    for name, rows in frame.groupby("shop"):
        alone = gm.fit(graph, rows)
        assert fits[name].log_likelihood == table.loc[name, "log_likelihood"] == alone.log_likelihood
        assert table.loc[name, "level.noise"] == alone.graph.params["level.noise"]
        assert fits[name].graph["y"].columns == ("sales",)


def test_a_bad_series_stops_no_other():
    u = np.arange(6.0)
    data = [
        {"u": u, "y": u**2},
        {"u": u, "y": [1, 2, "three", 4, 5, 6]},
        {"u": u, "y": np.nan * u},
        {"u": u, "y": -(u**2)},
    ]
    with pytest.warns(gm.FitWarning, match="No fit to the sequences 1, 2"):
        fits = gm.fit_each(regression(), data)
    assert list(fits) == [0, 3] and "three" in str(fits.failed[1]) and isinstance(fits.failed[2], gm.DataError)
    table = fits.to_frame()
    assert list(table["failed"]) == [False, True, True, False] and list(table["u->y"].dropna()) == pytest.approx(
        [5, -5]
    )
    with pytest.raises(KeyError, match="failed"):
        fits[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_itr": 1}, "max_iter"), ({"checkpoint": "a.json"}, "checkpoint"), ({"method": "guess"}, "no method")],
)
def test_a_bad_option_is_an_error_of_the_call(options, message):
    with pytest.raises(gm.Error, match=message):
        gm.fit_each(gm.parts.level().graph(columns="sales"), shops(), sequence="shop", **options)


def test_one_table_needs_a_sequence_column():
    with pytest.raises(gm.DataError, match="sequence="):
        gm.fit_each(gm.parts.level().graph(columns="sales"), shops())


@pytest.mark.parametrize("where", [pytest.param("processes", marks=pytest.mark.slow), "a cluster"])
def test_workers_give_the_same_fits(where, monkeypatch):
    from distributed import Client

    graph, frame = gm.parts.level().graph(columns="sales"), shops(6)
    here = gm.fit_each(graph, frame, sequence="shop").to_frame()
    if where == "processes":
        monkeypatch.setattr(processes, "_WORTH_STARTING", 0)
        monkeypatch.setattr(processes, "get_threads", lambda: 2)
        there = gm.fit_each(graph, frame, sequence="shop")
    else:
        with Client(processes=False, n_workers=1, dashboard_address=None) as client:
            there = gm.fit_each(graph, frame, sequence="shop", client=client)
    pd.testing.assert_frame_equal(there.to_frame(), here)
    assert there["shop 5"].standard_errors()["y.noise"] > 0
