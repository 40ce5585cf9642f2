"""From the records of the JSON format to a graph, trusting none of them.

The DSL declares the nodes, edges and switches. Each parameter then takes its saved state, through the checks that a
declared value passes: a fitted graph holds states that no declaration spells, such as a start for an omitted `initial`.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmengine.distributions.records import from_record
from gmengine.errors import Error, GraphError, listing
from gmengine.formulas.expression import Variable
from gmengine.graph.declared import (
    Declared,
    checked_value,
    declare_by_row,
    declare_covariance,
    declare_formula,
    prior_of,
    require_boundable,
)
from gmengine.graph.graph import Graph, declarations_of, from_declarations, structure_of
from gmengine.graph.nodes import Node, Ref, checked_columns
from gmengine.graph.resolve import Declaration
from gmengine.graph.revalue import same_value
from gmengine.graph.variables import ROLES
from gmengine.io.formula_records import formula_from
from gmengine.io.labels import label_from
from gmengine.parameters.constraints import OnLinkScale
from gmengine.parameters.param import Param
from gmengine.parameters.priors import KINDS, Prior

Record = dict[str, Any]
Fields = dict[str, type]  # a name that ends in "?" is optional

_DOCUMENT: Fields = {"format": str, "version": int, "variables?": list, "nodes": list}
_NODE: Fields = {
    "name": str,
    "kind": str,
    "distribution?": dict,
    "dim": int,
    "observed": bool,
    "per_sequence?": bool,
    "angles?": list,
    "labels?": list,
    "columns?": list,
    "links?": list,
    "initial": str,
    "parameters": dict,
    "edges": list,
    "functions?": list,
    "switches": list,
    "durations?": dict,
}
_DURATIONS: Fields = {"distribution": dict, "longest": int}
_VARIABLE: Fields = {
    "name?": str,
    "value": object,
    "guess?": bool,
    "free?": object,
    "bounds?": list,
    "role?": str,
    "prior?": dict,
}
_EDGE: Fields = {"parent": str, "lag": int, "to?": str, "weight?": dict}
_FUNCTION: Fields = {"function": str, "parents": list, "to?": str, "parameters": list}
_ARGUMENT: Fields = {"parent": str, "lag": int}
_KEYWORD: Fields = {"keyword": str, "shape": list, "parameter": dict}
_MOST_KEYWORD_ENTRIES = 1_000_000
_SWITCH: Fields = {"selector": str, "lag": int, "only?": list}
_PARAMETER: Fields = {
    "learnt": bool,
    "omitted?": bool,
    "form?": str,
    "link?": bool,
    "tie?": int,
    "by_row?": str,
    "value?": object,
    "free?": object,
    "prior?": dict,
    "formula?": list,
    "variable?": int,
    "name?": str,
    "shape?": list,
    "bounds?": list,
}
_LINK: Fields = dict.fromkeys(("g?", "density?", "own_g?", "own_density?", "scipy?"), str) | {
    "args?": list,
    "options?": dict,
}


class MissingFunction(Error):
    """The file is sound, but names a function that was not supplied."""


class _Shared(NamedTuple):
    """What the parameters of a file may refer to."""

    ties: dict[int, Param]
    variables: list[Variable]
    nodes: dict[str, Node]


def graph_from(document: Record, functions: Mapping[str, Any]) -> Graph:
    _check_fields(document, _DOCUMENT, "The file")
    skeleton = Graph()
    for place, record in enumerate(document["nodes"]):
        _check_fields(record, _NODE, f"Node number {place}")
        _declare_node(skeleton, record, functions)
    for record in document["nodes"]:
        _declare_links(skeleton, record)
        _declare_functions(skeleton, record, functions)
        _declare_durations(skeleton, record, functions)
    variables = [_variable(f"Variable number {place}", r) for place, r in enumerate(document.get("variables", ()))]
    shared = _Shared(defaultdict(Param), variables, skeleton.nodes)
    declarations = declarations_of(skeleton)
    graph = from_declarations({r["name"]: _restored(declarations[r["name"]], r, shared) for r in document["nodes"]})
    _check_ties(graph)
    return graph


def _check_fields(record: Any, fields: Fields, where: str) -> None:
    if not isinstance(record, dict):
        raise GraphError(f"{where} must be a JSON object.")
    kinds = {field.removesuffix("?"): kind for field, kind in fields.items()}
    for field, value in record.items():
        if field not in kinds:
            raise GraphError(f"{where} has the unknown field {field!r}.")
        if kinds[field] not in (object, type(value)):
            raise GraphError(f"{where}: {field!r} must be of type {kinds[field].__name__}, not {type(value).__name__}.")
    if absent := [field for field in fields if not field.endswith("?") and field not in record]:
        raise GraphError(f"{where} lacks {listing(absent)}.")


def _declare_node(graph: Graph, record: Record, functions: Mapping[str, Any]) -> None:
    name, kind, dim, observed = record["name"], record["kind"], record["dim"], record["observed"]
    per_sequence = record.get("per_sequence", False)
    labels, columns = (
        [label_from(item, name) for item in record[field]] if field in record else None
        for field in ("labels", "columns")
    )
    initial = None if record["initial"] in ("omitted", "values") else record["initial"]
    if kind == "gaussian":
        flags = {"observed": observed, "per_sequence": per_sequence, "angles": record.get("angles")}
        node = graph.gaussian(name, dim, initial=initial, columns=columns, **flags)
    elif kind == "discrete":
        node = graph.discrete(
            name, labels or dim, initial=initial, observed=observed, per_sequence=per_sequence, columns=columns
        )
    elif kind == "nonlinear" and record.get("links"):
        words, given = zip(*(_link(name, link, functions) for link in record["links"]), strict=True)
        node = graph.nonlinear(name, dim, **{words[0]: given if len(given) > 1 else given[0]}, initial=initial)
    elif kind == "poisson":
        node = graph.poisson(name, dim, initial=initial, columns=columns)
    elif kind == "observed" and "distribution" in record:
        distribution = from_record(record["distribution"], labels, partial(_supplied, name, "distribution", functions))
        placeholders: dict[str, Any] = dict.fromkeys(distribution.known, 0)
        node = graph.observed(name, distribution, dim, initial=initial, columns=columns, **placeholders)
    elif kind == "input" and record["initial"] == "omitted":
        node = graph.input(name, dim, columns=columns)
    else:
        raise GraphError(f"Node {name!r}: there is no kind {kind!r} with the initial {record['initial']!r}.")
    saved = (dim, observed, per_sequence, None if labels is None else tuple(labels))
    if (node.dim, node.observed, node.per_sequence, node.labels) != saved or ("angles" in record and not node.angles):
        raise GraphError(
            f"Node {name!r}: its 'dim', 'observed', 'per_sequence', 'angles' and 'labels' do not fit a {kind} node."
        )


def _supplied(node: str, what: str, functions: Mapping[str, Any], name: str) -> Any:
    if name not in functions:
        raise MissingFunction(
            f"Node {node!r} uses the {what} {name!r}, and a model file holds no code. "
            f"Supply it: gm.load(path, functions={{{name!r}: ...}})."
        )
    return functions[name]


def _link(node: str, record: Any, functions: Mapping[str, Any]) -> tuple[str, Any]:
    """The keyword of `Graph.nonlinear` that takes it, and its value."""
    _check_fields(record, _LINK, f"A function of {node!r}")
    word, name = next(((word, name) for word, name in record.items() if isinstance(name, str)), ("g", ""))
    if word.startswith("own_"):
        return word.removeprefix("own_"), _supplied(node, "function", functions, name)
    if word != "scipy":
        return word, name
    import scipy.stats

    family, args, options = getattr(scipy.stats, name, None), record.get("args", []), record.get("options", {})
    try:
        if not isinstance(family, scipy.stats.rv_continuous) or not all(
            type(v) in (int, float) for v in [*args, *options.values()]
        ):
            raise TypeError
        return "density", family(*map(float, args), **{key: float(value) for key, value in options.items()})
    except (TypeError, OverflowError):
        raise GraphError(f"Node {node!r}: scipy has no continuous distribution {name!r} with those settings.") from None


def _declare_links(graph: Graph, record: Record) -> None:
    name = record["name"]
    for edge in record["edges"]:
        _check_fields(edge, _EDGE, f"An edge into {name!r}")
        graph.edge(graph[edge["parent"]].lag(edge["lag"]), name, to=edge.get("to"))
    for switch in record["switches"]:
        _check_fields(switch, _SWITCH, f"A switch into {name!r}")
        if not all(isinstance(part, str) for part in switch.get("only", ())):
            raise GraphError(f"A switch into {name!r}: 'only' must hold the names of parameters.")
        graph.switch(graph[switch["selector"]].lag(switch["lag"]), name, switch.get("only"))


def _declare_functions(graph: Graph, record: Record, functions: Mapping[str, Any]) -> None:
    name = record["name"]
    for edge in record.get("functions", ()):
        _check_fields(edge, _FUNCTION, where := f"A function edge into {name!r}")
        for argument in edge["parents"]:
            _check_fields(argument, _ARGUMENT, f"{where}: a parent")
        for keyword in edge["parameters"]:
            _check_fields(keyword, _KEYWORD, f"{where}: a parameter")
            if not _is_shape(keyword["shape"]) or math.prod(keyword["shape"]) > _MOST_KEYWORD_ENTRIES:
                raise GraphError(f"{where}: a 'shape' must list sizes, of {_MOST_KEYWORD_ENTRIES:,} entries at most.")
        graph.edge(
            [graph[argument["parent"]].lag(argument["lag"]) for argument in edge["parents"]],
            name,
            to=edge.get("to"),
            function=_supplied(name, "function", functions, edge["function"]),
            parameters={keyword["keyword"]: np.zeros(keyword["shape"]) for keyword in edge["parameters"]},
        )


def _is_shape(sizes: list[Any]) -> bool:
    return len(sizes) <= 30 and all(type(size) is int and size > 0 for size in sizes)


def _declare_durations(graph: Graph, record: Record, functions: Mapping[str, Any]) -> None:
    if visits := record.get("durations"):
        _check_fields(visits, _DURATIONS, f"The durations of {record['name']!r}")
        law = from_record(visits["distribution"], None, partial(_supplied, record["name"], "distribution", functions))
        graph.durations(record["name"], law, longest=visits["longest"], **dict.fromkeys(law.known, 0))


def _variable(where: str, record: Any) -> Variable:
    _check_fields(record, _VARIABLE, where)
    if record.get("role") not in (None, *ROLES):
        raise GraphError(f"{where}: its 'role' must be one of {listing(ROLES)}.")
    value, free = np.array(_array(where, record, "value", "fi"), float), _array(where, record, "free", "b")
    param = Param(name=record.get("name"), bounds=record.get("bounds"))
    return Variable(
        param,
        param.name,
        value,
        free,
        param.bounds,
        _prior(where, record),
        record.get("role"),
        record.get("guess", False),
    )


def _restored(blank: Declaration, record: Record, shared: _Shared) -> Declaration:
    node = blank.node
    saved = {f"{node.name}.{part}": parameter for part, parameter in record["parameters"].items()}
    for edge in (edge for edge in record["edges"] if "weight" in edge):
        link = list(node.intercepts).index(edge["to"]) if "to" in edge else 0
        saved[node.edge_keys(Ref(edge["parent"], edge["lag"]))[link]] = edge["weight"]
    for function, edge in zip(blank.functions, record.get("functions", ()), strict=True):
        saved |= {function.keys[keyword["keyword"]]: keyword["parameter"] for keyword in edge["parameters"]}
    if saved.keys() != blank.params.keys():
        raise GraphError(
            f"Node {node.name!r} must have the parameters [{listing(blank.params)}], not [{listing(saved)}]."
        )
    params = {key: _parameter(key, declared, saved[key], node.dim, shared) for key, declared in blank.params.items()}
    if node.kind == "nonlinear" and "columns" in record:
        node = replace(
            node, columns=checked_columns(node.name, [label_from(c, node.name) for c in record["columns"]], node.dim)
        )
    return replace(blank, node=node, params=params, initial=record["initial"])


def _parameter(key: str, blank: Declared, record: Any, dim: int, shared: _Shared) -> Declared:
    _check_fields(record, _PARAMETER, f"The parameter {key!r}")
    learnt, omitted = record["learnt"], record.get("omitted", False)
    if bool(record.get("form")) != bool(blank.constraint.form):
        raise GraphError(f"{key!r}: a covariance, and nothing else, has a 'form'.")
    if blank.constraint.form:
        blank = declare_covariance(key, dim, record["form"])
    if "formula" in record:
        if learnt or record.keys() - {"learnt", "form", "formula"}:
            raise GraphError(f"{key!r} is a formula, so it is not learnt and can have no field but a 'form'.")
        formula = formula_from(key, record["formula"], shared.variables, shared.nodes)
        return declare_formula(key, blank.constraint, blank.tail, formula)
    if "by_row" in record:
        if learnt or record.keys() - {"learnt", "form", "by_row"}:
            raise GraphError(f"{key!r} varies by row, so it is not learnt and can have no field but a 'form'.")
        return declare_by_row(key, blank.constraint, blank.tail, record["by_row"])
    if record.get("link"):
        if not blank.constraint.may_overflow:
            raise GraphError(f"{key!r} is not held as a link, so it cannot have the field 'link'.")
        blank = replace(blank, constraint=OnLinkScale(blank.constraint))
    value, free = _array(key, record, "value", "fi"), _array(key, record, "free", "b")
    if value is not None and value.shape[value.ndim - len(blank.tail) :] != blank.tail:
        raise GraphError(f"{key!r} has shape {value.shape}, but its shape must end in {blank.tail}.")
    if value is None and not (learnt and (free is None or free.all())):
        raise GraphError(f"{key!r} has fixed entries but no 'value'.")
    if learnt and blank.constraint.is_known:
        raise GraphError(f"{key!r} cannot be learnt.")
    if not learnt and (fields := record.keys() & {"free", "tie", "variable", "name", "bounds"}):
        raise GraphError(
            f"{key!r} is fixed, so it can have neither 'free' nor 'tie', and has {listing(sorted(fields))}."
        )
    if omitted and (value is not None or not blank.reads_zero):
        raise GraphError(f"{key!r} cannot be 'omitted': only a bias with no value can.")
    param, shape = Param(name=record.get("name"), bounds=record.get("bounds")), record.get("shape")
    if not 0 <= record.get("variable", 0) < max(len(shared.variables), "variable" not in record):
        raise GraphError(f"{key!r} names a 'variable' that the file does not have.")
    if shape and not _is_shape(shape):
        raise GraphError(f"{key!r}: its 'shape' must be a list of sizes.")
    if param.bounds:
        require_boundable(key, blank.constraint, blank.tail)
    tie: object = shared.ties[record["tie"]] if "tie" in record else param if param.name or param.bounds else None
    return replace(
        blank,
        value=checked_value(key, blank.constraint, blank.tail, value),
        learnt=learnt,
        free=free,
        tie=shared.variables[record["variable"]].source if "variable" in record else tie,
        reads_zero=omitted,
        prior=prior_of(key, blank.constraint, blank.tail, param.bounds, _prior(key, record)),
        name=param.name,
        bounds=param.bounds,
        start_shape=None if shape is None else tuple(shape),
    )


def _prior(key: str, record: Record) -> Prior | None:
    if "prior" not in record:
        return None
    settings = dict(record["prior"])
    try:
        return KINDS[settings.pop("kind")](**settings)
    except (KeyError, TypeError):
        raise GraphError(
            f"{key!r}: its prior must have a 'kind' from {listing(KINDS)}, and that kind's settings."
        ) from None


def _array(key: str, record: Record, field: str, kinds: str) -> np.ndarray | None:
    if field not in record:
        return None
    try:
        array = np.array(record[field])
        if record.get("link") and array.dtype == object and kinds != "b":
            array = np.array(np.where(np.equal(array, np.array(None)), -np.inf, array).tolist())
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in kinds or not array.size:
        raise GraphError(f"{key!r}: {field!r} must be a regular array of {'booleans' if kinds == 'b' else 'numbers'}.")
    return array


def _check_ties(graph: Graph) -> None:
    slots, declarations = structure_of(graph).slots, declarations_of(graph)
    for slot in (slot for slot in slots.values() if slot.tie != slot.key):
        first = slots[slot.tie]
        one, other = (declarations[each.node].params[each.key] for each in (first, slot))
        mask, other_mask = (np.array(True) if each.free is None else each.free for each in (one, other))
        if (one.value is None) != (other.value is None) or not (same_value(one, other) and (mask == other_mask).all()):
            raise GraphError(f"{first.key!r} and {slot.key!r} are tied, but their values or masks differ.")
