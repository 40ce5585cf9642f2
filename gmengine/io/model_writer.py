"""From a graph to the records of the JSON format."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.distributions.records import record_of
from gmengine.errors import Error
from gmengine.formulas.expression import Variable
from gmengine.graph.declared import Declared, booleans
from gmengine.graph.graph import Graph, declarations_of
from gmengine.graph.links import Nonlinearity
from gmengine.graph.resolve import Declaration
from gmengine.graph.variables import as_parameter, variables_of
from gmengine.io.formula_records import formula_record
from gmengine.io.labels import label_record
from gmengine.parameters.priors import Prior

Record = dict[str, Any]


def graph_records(graph: Graph) -> Record:
    """The nodes, and any parameters of formulas."""
    declarations = declarations_of(graph).values()
    variables = variables_of({key: p for declaration in declarations for key, p in declaration.params.items()})
    numbers = {identity: number for number, identity in enumerate(variables)}
    named = {
        id(v.source)
        for d in declarations
        for p in d.params.values()
        if p.formula
        for v in p.formula.variables
        if v.name
    }
    functions = {
        (link.name, link.source)
        for d in declarations
        for link in d.node.links
        if link.source and "scipy" not in _link(link)
    }
    functions |= {(edge.name, edge.function) for d in declarations for edge in d.functions}
    supplied: dict[str, Any] = {}
    laws = {d.node.name: record_of(d.node.distribution, supplied) for d in declarations if d.node.distribution}
    visits = {
        d.node.name: {
            "distribution": record_of(d.durations.distribution, supplied),
            "longest": int(d.durations.longest),
        }
        for d in declarations
        if d.durations
    }
    for name, count in Counter([*(name for name, _ in functions), *supplied]).items():
        if count > 1:
            raise Error(f"Two different functions are both named {name!r}, and are saved by name. Rename one.")
    uses = Counter(id(p.tie) for declaration in declarations for p in declaration.params.values() if p.tie is not None)
    shared = [identity for identity, count in uses.items() if count > 1]
    ties = {identity: number for number, identity in enumerate(shared)}
    write = partial(_parameter, ties=ties, variables=numbers)
    nodes = [_node(d, write, laws.get(d.node.name), visits.get(d.node.name)) for d in declarations]
    return _present(
        variables=[_variable(v, identity in named) for identity, v in variables.items()] or None, nodes=nodes
    )


def _variable(variable: Variable, is_named: bool) -> Record:
    name = str(variable.name)
    return _present(
        name=name if is_named else None,
        value=variable.value.tolist(),
        guess=variable.is_guess or None,
        free=None if variable.free is None else booleans(name, variable.free).tolist(),
        bounds=variable.bounds,
        role=variable.role,
        prior=_prior(as_parameter(variable).prior),
    )


def _node(
    declaration: Declaration, write: Callable[[Declared], Record], distribution: Record | None, durations: Record | None
) -> Record:
    node = declaration.node
    params = {key: write(declared) for key, declared in declaration.params.items()}
    edges, no_weight = [], [(None, None)]
    for ref in declaration.parents:
        targets = zip([None, *list(node.intercepts)[1:]], node.edge_keys(ref), strict=True)
        weights = [(to, params.pop(key)) for to, key in targets if key in params]
        edges += [_present(parent=ref.name, lag=ref.lag, to=to, weight=weight) for to, weight in weights or no_weight]
    functions = [
        _present(
            function=edge.name,
            parents=[{"parent": ref.name, "lag": ref.lag} for ref in edge.parents],
            to=list(node.intercepts)[edge.link] if edge.link else None,
            parameters=[
                {"keyword": word, "shape": declaration.params[key].tail, "parameter": params.pop(key)}
                for word, key in edge.keys.items()
            ],
        )
        for edge in declaration.functions
    ]
    switches = [
        _present(selector=switch.selector.name, lag=switch.selector.lag, only=switch.only)
        for switch in declaration.switches
    ]
    return _present(
        name=node.name,
        kind=node.kind,
        distribution=None if node.has_short_keys else distribution,
        dim=node.dim,
        observed=node.observed,
        per_sequence=node.per_sequence or None,
        angles=node.angles or None,
        labels=node.labels and [label_record(label, node.name) for label in node.labels],
        columns=node.columns and [label_record(column, node.name) for column in node.columns],
        links=[_link(link) for link in node.links[: 1 if len(set(node.links)) == 1 else None]] or None,
        initial=declaration.initial,
        parameters={key.removeprefix(f"{node.name}."): record for key, record in params.items()},
        edges=edges,
        functions=functions or None,
        switches=switches,
        durations=durations,
    )


def _parameter(declared: Declared, ties: dict[int, int], variables: dict[int, int]) -> Record:
    if declared.formula:
        return _present(
            learnt=False, form=declared.constraint.form, formula=formula_record(declared.formula, variables)
        )
    return _present(
        learnt=declared.learnt,
        omitted=declared.reads_zero or None,
        form=declared.constraint.form,
        link=declared.constraint is not declared.constraint.unlinked or None,
        tie=ties.get(id(declared.tie)),
        by_row=declared.by_row,
        value=None if declared.value is None or declared.by_row else _listed(declared.value),
        free=None if declared.free is None else declared.free.tolist(),
        prior=_prior(declared.prior),
        variable=variables.get(id(declared.tie)),
        name=declared.name,
        shape=declared.start_shape,
        bounds=declared.bounds,
    )


def _prior(prior: Prior | None) -> Record | None:
    if prior is None:
        return None
    return {"kind": type(prior).__name__} | {name: value.tolist() for name, value in prior.settings.items()}


def _listed(value: Array) -> Any:
    """JSON has no infinity, so the link of a zero is null."""
    return (np.where(np.isinf(value), np.array(None), value) if np.isinf(value).any() else value).tolist()


def _link(link: Nonlinearity) -> Record:
    """A user's function is saved by its name alone, and a scipy distribution by its name and numbers."""
    if link.source is None:
        return {"density" if link.makes_density else "g": link.name}
    import scipy.stats

    family = getattr(link.source, "dist", link.source)
    if link.makes_density and type(family) is type(getattr(scipy.stats, link.name, None)):
        args, options = getattr(link.source, "args", ()), getattr(link.source, "kwds", {})
        return {"scipy": link.name, "args": [*map(float, args)], "options": {k: float(v) for k, v in options.items()}}
    return {"own_density" if link.makes_density else "own_g": link.name}


def _present(**fields: Any) -> Record:
    return {name: value for name, value in fields.items() if value is not None}
