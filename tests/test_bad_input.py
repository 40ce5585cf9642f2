"""A mistake in a graph or in data gets an error of the right kind, which names where it is."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from oracle.compare import assert_close, assert_names

import gmengine as gm


@contextmanager
def refused(kind, *words):
    with pytest.raises(kind) as error:
        yield
    assert_names(error.value, *words)


@pytest.fixture
def graph():
    return gm.Graph()


def use(graph):
    """Shapes that depend on edges are checked no later than this."""
    return gm.infer(graph, {})


def test_the_errors_are_value_errors():
    assert issubclass(gm.Error, ValueError)
    assert all(issubclass(kind, gm.Error) for kind in (gm.GraphError, gm.DataError, gm.TooLargeError))


# Graphs


@pytest.mark.parametrize(
    ("kind", "size", "options"),
    [
        ("gaussian", 0, {}),
        ("gaussian", 1.5, {}),
        ("gaussian", 2, {"noise": 1, "bias": [1, 2, 3]}),
        ("gaussian", 2, {"noise": 1, "bias": [1, np.nan]}),
        ("gaussian", 2, {"noise": 1, "bias": np.inf}),
        ("gaussian", 2, {"noise": 1, "bias": gm.Param([0, 0], free=[True, False, True])}),
        ("gaussian", 2, {"noise": -1}),
        ("gaussian", 2, {"noise": [1, -1]}),
        ("gaussian", 2, {"noise": [1, 1, 1]}),
        ("gaussian", 2, {"noise": np.eye(3)}),
        ("gaussian", 2, {"noise": [[1, 2], [2, 1]]}),
        ("gaussian", 2, {"noise": [[1, 0.5], [0, 1]]}),
        ("gaussian", 2, {"noise": [[1e12, 0], [0, -1e-3]]}),
        ("gaussian", 2, {"noise": "diagonalish"}),
        ("gaussian", 2, {"noise": 1, "columns": ["only_one"]}),
        ("discrete", 0, {}),
        ("discrete", ["a", "a"], {"table": [0.5, 0.5]}),
        ("discrete", 2, {"table": [0.5, 0.6]}),
        ("discrete", 2, {"table": [1.2, -0.2]}),
        ("discrete", 2, {"table": [0.5, np.nan]}),
        ("discrete", 2, {"table": [0.2, 0.3, 0.5]}),
        ("discrete", 2, {"table": [[0.5, 0.5], [0.1, 0.9]]}),
        ("poisson", 1, {"rate": -1}),
        ("poisson", 2, {"rate": [1, 2, 3]}),
    ],
    ids=lambda value: " ".join(str(value).split())[:50] if "Param" not in str(value) else "mask",
)
def test_a_bad_node_is_named(graph, kind, size, options):
    with refused(gm.GraphError, "culprit"):
        getattr(graph, kind)("culprit", size, **options)
        use(graph)


def test_a_rounded_table_is_renormalised(graph):
    graph.discrete("die", 3, table=[0.333, 0.333, 0.333])
    assert_close(use(graph)["die"].probs, np.full((1, 3), 1 / 3), 1e-14)
    assert_close(gm.log_likelihood(graph, {"die": 1}), -np.log(3), 1e-14)


def test_a_duplicate_name(graph):
    graph.gaussian("level")
    with refused(gm.GraphError, "level"):
        graph.discrete("level", 2)


def test_a_cycle_within_one_row(graph):
    nodes = [graph.gaussian(name, noise=1) for name in ("rain", "river", "cloud")]
    with refused(gm.GraphError, "rain", "river", "cloud"):
        for i in range(3):
            graph.edge(nodes[i - 1], nodes[i], 1)
        use(graph)


def test_an_edge_from_a_node_to_itself_in_the_same_row(graph):
    level = graph.gaussian("level", noise=1)
    with refused(gm.GraphError, "level"):
        graph.edge(level, level, 0.5)
        use(graph)


MISTAKES = {
    "a transposed weight": (lambda g: g.edge(g["state"], g["sensor"], np.ones((2, 3))), "state", "sensor"),
    "a number as an oblong weight": (lambda g: g.edge(g["state"], g["sensor"], 2.0), "state", "sensor"),
    "the same edge twice": (lambda g: [g.edge(g["drive"], g["state"], 1) for _ in range(2)], "drive", "state"),
    "an edge into an input": (lambda g: g.edge(g["state"], g["drive"], 1), "drive"),
    "an edge into the past": (lambda g: g.edge(g["drive"], g["state"].lag(1), 1), "state"),
    "a negative lag": (lambda g: g.edge(g["state"].lag(-1), g["state"], 1), "state"),
    "a node of another graph": (lambda g: g.edge(gm.Graph().gaussian("stranger", 2), g["state"], 1), "stranger"),
    "a continuous selector": (lambda g: g.switch(g["state"], g["sensor"]), "state"),
    "a switch of nothing known": (lambda g: g.switch(g["mode"], g["sensor"], only=["colour"]), "colour", "sensor"),
    "a parent that varies": (lambda g: g.edge(g["mode"], g.discrete("kind", 2, per_sequence=True)), "kind", "mode"),
    "a tie between shapes": (
        lambda g: [g.gaussian(n, dim, bias=p, noise=1) for p in [gm.Param(0.0)] for n, dim in [("one", 2), ("two", 3)]],
        "two",
    ),
    "too many switched values": (
        lambda g: g.switch(g["mode"], g.gaussian("extra", bias=np.zeros((3, 1)), noise=1)),
        "extra",
    ),
    "an unknown key": (lambda g: g.with_params({"sensor.colour": 1}), "sensor.colour"),
    "a new value of the wrong shape": (lambda g: g.with_params({"sensor.bias": [1, 2]}), "sensor.bias"),
    "a new table that is no distribution": (lambda g: g.with_params({"mode.table": [0.9, 0.9]}), "mode.table"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_bad_connection_is_named(graph, mistake):
    graph.input("drive", 2)
    graph.discrete("mode", 2, table=[0.5, 0.5])
    graph.gaussian("state", 2, noise=1)
    graph.gaussian("sensor", 3, noise=1, observed=True)
    act, *words = MISTAKES[mistake]
    with refused(gm.GraphError, *words):
        act(graph)
        gm.infer(graph, {"drive": np.zeros((1, 2))})


@pytest.mark.parametrize("query", [use, lambda graph: gm.sample(graph, 3)], ids=["infer", "sample"])
def test_a_value_that_is_not_there_yet_is_named(graph, query):
    graph.edge(graph.gaussian("cause", noise=1), graph.gaussian("effect", noise=1))
    with refused(gm.GraphError, "cause->effect"):
        query(graph)


def level_chain(initial, weight=1.0):
    graph = gm.Graph()
    level = graph.gaussian("level", bias=0, noise=1, initial=initial)
    graph.edge(level.lag(1), level, weight)
    return graph


@pytest.mark.parametrize(
    ("initial", "weight"),
    [("stationary", 1.0), ("stationary", -1.5), ("steady", 0.5), ((0, -1), 0.5), (([0, 0], 1), 0.5)],
    ids=str,
)
def test_a_bad_start_is_named(initial, weight):
    with refused(gm.GraphError, "level"):
        use(level_chain(initial, weight))


@pytest.mark.parametrize("ancestor", ["input", "discrete", "chain"])
def test_a_stationary_node_with_an_ancestor_that_is_not(ancestor):
    graph = level_chain("stationary", 0.5)
    if ancestor == "input":
        graph.edge(graph.input("other"), graph["level"], 1)
    elif ancestor == "discrete":
        graph.switch(graph.discrete("other", 2, table=[0.5, 0.5]), graph["level"])
    else:
        other = graph.gaussian("other", noise=1, initial=(0, 1))
        graph.edge(other.lag(1), other, 0.5)
        graph.edge(other, graph["level"], 1)
    with refused(gm.GraphError, "level", "other"):
        gm.infer(graph, {"other": [0, 1]})


def test_a_chain_with_two_long_run_distributions(graph):
    mode = graph.discrete("mode", 2, table=np.eye(2), initial="stationary")
    graph.edge(mode.lag(1), mode)
    with refused(gm.GraphError, "mode"):
        use(graph)


def test_learnt_loadings_on_a_diffuse_state():
    graph = level_chain("diffuse")
    graph.edge(graph["level"], graph.gaussian("sensor", observed=True))
    with refused(gm.GraphError, "level->sensor"):
        gm.fit(graph, np.arange(10.0))


def test_a_sample_of_a_diffuse_node_needs_its_first_values():
    with refused(gm.Error, "level", "initial"):
        gm.sample(level_chain("diffuse"), 5)


# Weights, zero noise and methods


@pytest.mark.parametrize("parent", ["gaussian", "input"])
@pytest.mark.parametrize("child", ["discrete", "poisson"])
def test_a_weight_of_the_wrong_shape_into_a_discrete_or_poisson_node(graph, parent, child):
    cause = graph.input("cause") if parent == "input" else graph.gaussian("cause", noise=1)
    effect = graph.poisson("effect", 2, rate=1) if child == "poisson" else graph.discrete("effect", 2, table=[0.5, 0.5])
    with refused(gm.GraphError, "cause", "effect"):
        graph.edge(cause, effect, [[1], [2], [3]])
        gm.infer(graph, {"cause": 0.5})


@pytest.mark.parametrize("parent", ["gaussian", "discrete"])
def test_data_without_a_density_have_a_cost(graph, parent):
    code = graph.gaussian("code", 2, noise=1) if parent == "gaussian" else graph.discrete("code", 2, table=[0.5, 0.5])
    graph.edge(code, graph.gaussian("sensor", 3, noise=0, observed=True), [[1, 0.3], [0.7, 1], [0.1, -2]])
    y, weight = np.arange(12.0).reshape(4, 3), graph.params["code->sensor"]
    nearest = np.linalg.lstsq(weight, y.T)[1] if parent == "gaussian" else ((y[..., None] - weight) ** 2).sum(1).min(1)
    posterior = gm.infer(graph, y)
    assert posterior.log_likelihood is None
    assert_close(posterior.cost, nearest.sum())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "magic"}, ["magic"]),
        ({"method": "meanfield"}, ["mean_field"]),
        ({"method": "structured", "groups": [["nothing"]]}, ["nothing"]),
        ({"method": "structured", "groups": "level"}, ["groups"]),
        ({"method": "mean_field", "groups": []}, ["mean_field", "groups"]),
        ({"tuning": {"draws": 100}}, ["gm.Tuning"]),
        ({"seed": -1}, ["seed"]),
    ],
)
def test_a_wrong_method_or_option(options, words):
    with refused(gm.Error, *words):
        gm.infer(level_chain((0, 1)), {}, **options)


@pytest.mark.parametrize(("name", "value"), [("draws", 2), ("damping", 1), ("chains", 1.5), ("tol", np.nan)])
def test_a_wrong_tuning(name, value):
    with refused(gm.Error, name):
        gm.Tuning(**{name: value})


# Data


@pytest.fixture
def plant(graph):
    mode = graph.discrete("mode", ["idle", "busy"], table=[0.5, 0.5])
    gear = graph.discrete("gear", 3, table=[0.2, 0.3, 0.5], observed=True)
    sensor = graph.gaussian("sensor", 2, noise=gm.Param(1.0), observed=True, columns=["heat", "flow"])
    graph.edge(graph.input("drive"), sensor, [[1], [2]])
    graph.edge(mode, sensor, np.eye(2))
    graph.switch(gear, graph.poisson("faults", rate=[[1], [2], [3]]))
    return graph


def records():
    sensor = np.random.default_rng(0).normal(size=(20, 2))
    numbers = {"gear": np.zeros(20), "sensor": sensor, "drive": np.ones(20), "faults": np.ones(20)}
    return numbers | {"mode": np.full(20, "idle", dtype=object)}


def records_frame():
    data = records()
    heat, flow = data.pop("sensor").T
    return pd.DataFrame(data | {"heat": heat, "flow": flow})


QUERIES = {"infer": gm.infer, "log_likelihood": gm.log_likelihood, "decode": gm.decode, "fit": gm.fit}


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sensor", np.inf),
        ("sensor", -np.inf),
        ("drive", np.nan),
        ("drive", np.inf),
        ("faults", -1),
        ("faults", 1.5),
        ("faults", np.inf),
        ("gear", 3),
        ("gear", -1),
        ("gear", 0.5),
        ("mode", "asleep"),
        ("mode", 0),
    ],
)
def test_a_bad_value_is_named_with_its_row(plant, query, name, value):
    data = records()
    data[name][13] = value
    with refused(gm.DataError, name, 13):
        QUERIES[query](plant, data)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("sensor", np.zeros((20, 3))),
        ("sensor", np.zeros((2, 20))),
        ("sensor", np.zeros(20)),
        ("sensor", np.zeros((20, 2, 2))),
        ("sensor", np.ones((20, 2)) * 1j),
        ("sensor", [[0, 0]] * 19 + [[0]]),
        ("faults", np.ones(19)),
        ("faults", ["many"] * 20),
        ("gear", np.zeros((20, 3))),
        ("gear", ["low"] * 20),
        ("sensro", np.zeros((20, 2))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_array_is_named(plant, name, values):
    with refused(gm.DataError, name):
        gm.infer(plant, records() | {name: values})


def test_an_input_that_is_not_given(plant):
    data = records()
    with refused(gm.DataError, "drive"):
        gm.forecast(plant, data, 2)
    with refused(gm.DataError, "inputs", 2, 1):
        gm.forecast(plant, data, 2, inputs={"drive": np.ones(1)})
    with refused(gm.DataError, "drive"):
        gm.sample(plant, 2)
    del data["drive"]
    with refused(gm.DataError, "drive"):
        gm.infer(plant, data)


def test_a_bad_value_in_a_later_sequence_is_named_with_its_sequence_and_row(plant):
    sequences = [records() for _ in range(4)]
    sequences[3]["sensor"][13, 0] = np.inf
    with pytest.raises(gm.DataError, match=r"\b73\b|\b3\b.*\b13\b|\b13\b.*\b3\b"):
        gm.infer(plant, sequences)


@pytest.mark.parametrize("value", [np.inf, "n/a?"])
def test_a_bad_cell_is_named_with_its_column(plant, value):
    frame = records_frame().astype({"flow": type(value) if isinstance(value, float) else object})
    frame.loc[13, "flow"] = value
    with refused(gm.DataError, "flow", 13):
        gm.infer(plant, frame)


def test_a_column_that_is_not_there(plant):
    with refused(gm.DataError, "flow"):
        gm.infer(plant, records_frame().drop(columns="flow"))
    with refused(gm.DataError, "batch"):
        gm.infer(plant, records_frame(), sequence="batch")


def test_a_bare_array_for_several_nodes(plant):
    with refused(gm.DataError, "sensor"):
        gm.infer(plant, np.zeros((20, 2)))


def test_two_labels_for_one_sequence(graph):
    graph.discrete("breed", 2, table=[0.5, 0.5], per_sequence=True)
    with refused(gm.DataError, "breed", 7):
        gm.infer(graph, {"breed": [0, *[np.nan] * 6, 1, np.nan]})


@pytest.mark.parametrize("data", [np.zeros((0, 2)), [], None, "readings.csv"], ids=["no rows", "[]", "None", "a path"])
def test_a_fit_to_what_is_not_data(data):
    with pytest.raises(gm.DataError):
        gm.fit(gm.templates.mog(2, 2), data)


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda graph: gm.infer(graph, {}, mode="smoothed"), "mode"),
        (lambda graph: gm.forecast(graph, {}, -1), "steps"),
        (lambda graph: gm.sample(graph, -1), "rows"),
        (lambda graph: gm.fit(graph, {"level": [1.0, 2.0]}, max_iter=-1), "max_iter"),
        (lambda graph: gm.infer(graph, {})["lvel"], "lvel"),
        (lambda graph: graph["lvel"], "lvel"),
    ],
)
def test_a_bad_argument_is_named(call, word):
    with refused((gm.Error, KeyError), word):
        call(level_chain((0, 1), gm.Param(0.5)))
