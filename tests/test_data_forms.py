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
from scipy import sparse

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


@pytest.fixture(scope="module")
def fitted():
    """It remembers the columns heat and flow."""
    return gm.fit(declare(chain()), {"y": pandas_frame(Y)}, max_iter=1).graph


SWAPPED = pandas_frame(Y).assign(note="fine")[["flow", "note", "heat"]]
BY_COLUMN = {
    "a frame in a dict": ({"y": SWAPPED}, Y),
    "a polars frame in a dict": ({"y": polars_frame(Y)[["flow", "heat"]]}, Y),
    "a frame of other names in a dict": ({"y": pd.DataFrame(Y)}, Y),
    "a dict of columns": (SWAPPED.to_dict("list"), Y),
    "a row": (SWAPPED.iloc[0], Y[0]),
    "a row in a dict": ({"y": SWAPPED.iloc[0][["flow", "heat"]]}, Y[0]),
    "a record": (SWAPPED.to_dict("records")[0], Y[0]),
    "a record with a gap and a label": ({"flow": None, "heat": 0, "s": 1}, {"y": Y[1], "s": 1}),
}


@pytest.mark.parametrize("form", BY_COLUMN)
def test_remembered_columns_hold_in_every_form(fitted, form):
    data, plain = BY_COLUMN[form]
    assert_close(gm.log_likelihood(fitted, data), gm.log_likelihood(fitted, plain))


def test_a_filter_takes_records(fitted):
    online = gm.Filter(fitted)
    for record in polars_frame(Y)[["flow", "heat"]].iter_rows(named=True):
        online.update(record)
    assert_close(online.log_likelihood, gm.log_likelihood(fitted, Y))


@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: {"y": frame}], ids=["frames", "in dicts"])
def test_later_sequences_follow_the_first_one_s_columns(wrap):
    data = [wrap(pandas_frame(Y[:3])), wrap(pandas_frame(Y[3:])[["flow", "heat"]])]
    assert_answers(chain(), data, [{"y": Y[:3]}, {"y": Y[3:]}])


@pytest.mark.parametrize("index", [range(7), list("stuvwxy")], ids=["numbers", "names of nodes"])
def test_a_series_for_one_column_runs_down_the_rows(index):
    graph = gm.fit(declare(chain(1)), pd.DataFrame(Y[:, :1]), max_iter=1).graph  # its column is called 0
    assert_close(gm.log_likelihood(graph, pd.Series(Y[:, 0], index)), gm.log_likelihood(graph, Y[:, 0]))


def test_a_column_of_labels_beside_unnamed_columns():
    labels = np.array([1, np.nan, 0, 0, np.nan, 1, 1])
    assert_answers(chain(), pandas_frame(Y).assign(s=labels)[["heat", "s", "flow"]], [{"y": Y, "s": labels}])
    with pytest.raises(gm.DataError, match="takes 2 column"):  # a coordinate is not taken for the factor
        gm.fit(gm.templates.fa(2, 1), pd.DataFrame(np.eye(3), columns=["x", "y", "z"]))


def test_scalars_spread_over_the_new_rows():
    graph = clinic()
    for inputs in ({"age": 30}, 30, {"age": 30, "smoke": ["no", "yes"]}):
        assert gm.sample(graph, 2, inputs=inputs)["age"].tolist() == [[30], [30]]
    drawn = gm.sample(graph, [1, 3], inputs={"age": 30, "smoke": "yes"})
    assert [list(each["smoke"]) for each in drawn] == [["yes"], ["yes"] * 3]
    drawn = gm.sample(graph, [1, 2], inputs=[{"age": 30}, {"age": 40}])
    assert [each["age"].tolist() for each in drawn] == [[[30]], [[40], [40]]]
    ahead = gm.forecast(graph, [{"age": 1}, {"age": 2}], 3, inputs={"age": 30, "smoke": "no"})
    assert_close(ahead["vitals"].mean, [[3, 0]] * 6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pandas_frame(Y), {"sequence": np.array(UNITS)}, "name of a column"),
        (pandas_frame(Y), {"sequence": pd.Series(UNITS)}, "name of a column"),
        (polars_frame(Y).lazy(), {}, r"\.collect\(\)"),
        ({"y": polars_frame(Y).lazy()}, {}, r"\.collect\(\)"),
        (sparse.csr_array(np.eye(2)), {}, r"\.toarray\(\)"),
        ({"y": sparse.csr_matrix(np.eye(2))}, {}, r"\.toarray\(\)"),
        ([], {}, "no rows"),
        ({"y": []}, {}, "no rows"),
        ({"y": [Y, Y]}, {}, "list of dicts"),
        ({"y": SWAPPED[["note", "heat"]]}, {}, "no column 'flow'"),
        (SWAPPED.iloc[0][["note", "heat"]], {}, "no column 'flow'.*NaN"),
        ({"heat": 1}, {}, "not 'flow'"),
        ({"heat": [1, 2], "flow": [1]}, {}, "'flow' has shape"),
        ({"heat": 1, "flow": 1, "y": [1, 1]}, {}, "twice"),
        (SWAPPED.to_dict("records"), {}, "list of records"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_forms_that_are_refused_say_what_to_do(fitted, data, options, message):
    with pytest.raises(gm.DataError, match=message):
        gm.infer(fitted, data, **options)


def test_a_cell_matches_the_one_label_that_spells_it(tmp_path):
    graph = gm.Graph()
    graph.discrete("lit", ["TRUE", "FALSE"], table=[0.9, 0.1])
    graph.discrete("floor", ["2", "1", "1.0", "0.5"], table=[0.1, 0.2, 0.3, 0.4])
    (tmp_path / "cases.csv").write_text("lit,floor\nFALSE,2\nTRUE,\n,0.5\n")
    found = gm.infer(graph, gm.read_table(tmp_path / "cases.csv")).row_log_likelihood
    assert_close(found, np.log([0.1 * 0.1, 0.9, 0.4]))
    for case in ({"floor": 1}, {"floor": 3}, {"floor": True}, {"lit": 0}):  # 0 could mean the first state
        with pytest.raises(gm.DataError, match="takes only"):
            gm.infer(graph, case)
