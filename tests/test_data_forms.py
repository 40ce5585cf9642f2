"""The same numbers give the same answer in whatever container they come."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import brute_force
from oracle.compare import assert_close, assert_marginals
from oracle.declare import declare
from oracle.model import Model
from oracle.values import fill

import gmengine as gm

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")

Y = np.array([[1, -2], [0, np.nan], [3, 1], [np.nan, np.nan], [-1, 2], [2, 2], [0, -1]])
PARTS = np.split(Y, [3, 4])
UNITS = ["west"] * 3 + ["east"] + ["north"] * 3  # not in sorted order


def chain(dim=2):
    model = Model()
    model.add("s", "discrete", 2, ["s[t-1]"])
    model.add("y", "gaussian", dim, switches=["s"], observed=True)
    fill(model, np.random.default_rng(0))
    model.learnt["y.bias"] = None
    return model


def with_none(values):
    return np.where(np.isnan(values), None, values)


def pandas_frame(values):
    return pd.DataFrame(values, columns=["heat", "flow"])


def polars_frame(values):
    return pl.DataFrame(values, schema=["heat", "flow"], orient="row")


def assert_answers(model, data, sequences, **options):
    posterior, answer = gm.infer(declare(model), data, **options), brute_force.smoothed(model, sequences)
    assert_close(posterior.log_likelihood, answer.log_likelihood)
    assert_marginals(posterior, answer)


ONE_SEQUENCE = {
    "dict": lambda y: {"y": y},
    "dict of lists": lambda y: {"y": y.tolist()},
    "dict of frames": lambda y: {"y": pandas_frame(y)},
    "array": lambda y: y,
    "float32": lambda y: y.astype(np.float32),
    "column-major": np.asfortranarray,
    "strided": lambda y: np.repeat(y, 2, axis=0)[::2],
    "read-only": lambda y: np.broadcast_to(y, y.shape),
    "list of lists": lambda y: y.tolist(),
    "list of lists with None": lambda y: with_none(y).tolist(),
    "objects with None": with_none,
    "masked": lambda y: np.ma.array(np.nan_to_num(y, nan=99), mask=np.isnan(y)),
    "masked integers in a dict": lambda y: {"y": np.ma.array(np.nan_to_num(y).astype(int), mask=np.isnan(y))},
    "list of one": lambda y: [y],
    "pandas": pandas_frame,
    "pandas, nullable": lambda y: pandas_frame(y).astype("Int64"),
    "pandas, odd index": lambda y: pandas_frame(y).set_axis([5, 5, 3, 9, 0, 1, 1]),
    "polars": polars_frame,
    "polars, null": lambda y: polars_frame(y).fill_nan(None).cast(pl.Int32),
}


@pytest.mark.parametrize("form", ONE_SEQUENCE)
def test_one_sequence(form):
    y = Y.copy()
    assert_answers(chain(), ONE_SEQUENCE[form](y), [{"y": Y}])
    assert np.array_equal(y, Y, equal_nan=True), "the data were written to"


@pytest.mark.parametrize("wrap", [np.array, list, pd.Series, pl.Series], ids=["array", "list", "pandas", "polars"])
def test_a_single_column_may_be_flat(wrap):
    for data in (wrap(Y[:, 0].tolist()), {"y": wrap(Y[:, 0].tolist())}):
        assert_answers(chain(1), data, [{"y": Y[:, :1]}])


SEVERAL = {
    "dicts": ([{"y": part} for part in PARTS], {}),
    "arrays": (PARTS, {}),
    "pandas frames": ([pandas_frame(part) for part in PARTS], {}),
    "polars frames": ([polars_frame(part) for part in PARTS], {}),
    "one pandas frame": (pandas_frame(Y).assign(unit=UNITS), {"sequence": "unit"}),
    "one polars frame": (polars_frame(Y).insert_column(0, pl.Series("unit", UNITS)), {"sequence": "unit"}),
}


@pytest.mark.parametrize("form", SEVERAL)
def test_several_sequences_in_every_function(form):
    model, (data, options), sequences = chain(), SEVERAL[form], SEVERAL["dicts"][0]
    graph = declare(model)
    assert_answers(model, data, sequences, **options)
    assert_close(gm.log_likelihood(graph, data, **options), brute_force.log_likelihood(model, sequences))
    assert_marginals(gm.forecast(graph, data, 2, **options), brute_force.forecast(model, sequences, 2, [{}] * 3))
    assert np.array_equal(gm.decode(graph, data, **options)["s"], gm.decode(graph, sequences)["s"])
    assert_close(gm.fit(graph, data, max_iter=3, **options).history, gm.fit(graph, sequences, max_iter=3).history)
    assert gm.explain(graph, data, **options).exact


def test_arrays_of_equal_length_are_still_separate_sequences():
    assert_answers(chain(), [Y[:3], Y[4:]], [{"y": Y[:3]}, {"y": Y[4:]}])
    assert_answers(chain(1), [Y[:3, 0], Y[4:, 0]], [{"y": Y[:3, :1]}, {"y": Y[4:, :1]}])


def test_sequences_may_name_different_nodes():
    sequences = [{"y": Y[:3], "s": np.array([1, np.nan, 0])}, {"y": Y[3:]}, {"s": np.array([0.0, 1.0])}]
    assert_answers(chain(), sequences, sequences)


def test_interleaved_sequences_answer_in_the_order_given():
    model, order = chain(), [4, 0, 5, 3, 1, 2, 6]  # each unit's own rows stay in order
    frame = pandas_frame(Y).assign(unit=UNITS).iloc[order]
    posterior = gm.infer(declare(model), frame, sequence="unit")
    assert_marginals(posterior, brute_force.smoothed(model, SEVERAL["dicts"][0]), order)
    assert_close(
        posterior.row_log_likelihood, brute_force.filtered(model, SEVERAL["dicts"][0]).row_log_likelihood[order]
    )


@pytest.mark.parametrize("wrap", [lambda row: row, list, lambda row: {"y": row}], ids=["array", "list", "dict"])
def test_a_filter_takes_plain_rows(wrap):
    model = chain()
    online, answer = gm.Filter(declare(model)), brute_force.filtered(model, [{"y": Y}])
    for i, row in enumerate(Y):
        assert_marginals(online.update(wrap(row)), answer, slice(i, i + 1))


def clinic():
    graph = gm.Graph()
    smoke = graph.discrete("smoke", ["yes", "no"], table=[0.3, 0.7])
    cough = graph.discrete("cough", 2, table=[[0.2, 0.8], [0.9, 0.1]], observed=True, columns=["coughs"])
    vitals = graph.gaussian("vitals", 2, bias=0, noise=1, observed=True, columns=["pulse", "pressure"])
    graph.edge(smoke, cough)
    graph.edge(smoke, vitals, [[1, 0], [2, 0]])
    graph.edge(graph.input("age"), vitals, [[0.1], [0]])
    return graph


@pytest.mark.parametrize(
    "wrap",
    [pd.DataFrame, lambda columns: pd.DataFrame(columns).convert_dtypes(), pl.DataFrame],
    ids=["pandas", "nullable", "polars"],
)
@pytest.mark.parametrize("categorical", [False, True])
def test_a_frame_is_matched_by_columns_and_else_by_name(wrap, categorical):
    columns = {"pressure": [2.0, None, 0.5], "notes": list("abc"), "smoke": [None, "no", None]}
    frame = wrap(columns | {"coughs": [1, 0, None], "age": [10, 20, 30], "pulse": [2.0, 2.5, 3.0]})
    if categorical:
        is_polars = isinstance(frame, pl.DataFrame)
        frame = frame.cast({"smoke": pl.Categorical}) if is_polars else frame.astype({"smoke": "category"})
    joint = np.array([[0.3 * 0.8, 0.7 * 0.1], [0, 0.7 * 0.9], [0.3, 0.7]])
    joint *= np.exp(-0.5 * np.array([[0, 5], [0.25, 0.25], [3.25, 0.25]])) / np.sqrt(2 * np.pi) ** np.c_[[2, 1, 2]]

    posterior = gm.infer(clinic(), frame)
    assert_close(posterior.row_log_likelihood, np.log(joint.sum(axis=1)))
    assert_close(posterior["smoke"].probs, joint / joint.sum(axis=1, keepdims=True))
    assert len(posterior.to_frame()) == 3


def test_scalars_make_one_row_and_an_empty_dict_has_no_evidence():
    posterior = gm.infer(clinic(), {"cough": 1, "age": 0})
    assert_close(posterior["smoke"].probs, [[0.24 / 0.31, 0.07 / 0.31]])
    assert_close(gm.infer(clinic(), {"smoke": "yes", "age": 10})["vitals"].mean, [[2, 2]])
    assert_answers(chain(), {}, [{"y": np.full((1, 2), np.nan)}])


@pytest.mark.parametrize("wrap", [pandas_frame, polars_frame])
def test_a_graph_fitted_to_a_frame_remembers_its_columns(wrap):
    graph = declare(chain())
    fitted = gm.fit(graph, wrap(Y), max_iter=2).graph
    expected = gm.log_likelihood(fitted, Y)
    assert_close(gm.log_likelihood(fitted, pandas_frame(Y).assign(other=1.0)[["flow", "other", "heat"]]), expected)
    with pytest.raises(gm.DataError, match="flow"):
        gm.log_likelihood(fitted, pandas_frame(Y).rename(columns={"flow": "speed"}))
    swapped = pandas_frame(Y)[["flow", "heat"]]
    assert_close(gm.log_likelihood(graph, swapped), gm.log_likelihood(graph, Y[:, ::-1]), what="the unfitted graph")


def test_samples_have_the_shapes_of_data():
    graph, ages = clinic(), np.arange(5.0)
    whole = gm.sample(graph, 5, inputs={"age": ages}, seed=3)
    shapes = {"smoke": (5,), "cough": (5,), "vitals": (5, 2), "age": (5, 1)}
    assert {name: np.shape(values) for name, values in whole.items()} == shapes
    assert np.isfinite(gm.log_likelihood(graph, whole))

    visible = gm.sample(graph, 5, inputs={"age": ages}, seed=3, hidden=False)
    assert set(visible) == {"cough", "vitals", "age"}
    assert all(np.array_equal(values, whole[name]) for name, values in visible.items())
    assert not np.array_equal(gm.sample(graph, 5, inputs={"age": ages}, seed=4)["vitals"], whole["vitals"])
    assert [len(sequence["y"]) for sequence in gm.sample(declare(chain()), [3, 1, 2])] == [3, 1, 2]
