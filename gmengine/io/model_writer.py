"""From a graph to the records of the JSON format."""

from collections import Counter
from typing import Any

from gmengine.graph.graph import Graph, declarations_of
from gmengine.graph.params import Declared
from gmengine.graph.resolve import Declaration
from gmengine.graph.structure import edge_key
from gmengine.io.labels import label_record

Record = dict[str, Any]


def node_records(graph: Graph) -> list[Record]:
    declarations = declarations_of(graph).values()
    uses = Counter(id(p.tie) for declaration in declarations for p in declaration.params.values() if p.tie is not None)
    shared = [identity for identity, count in uses.items() if count > 1]
    ties = {identity: number for number, identity in enumerate(shared)}
    return [_node(declaration, ties) for declaration in declarations]


def _node(declaration: Declaration, ties: dict[int, int]) -> Record:
    node = declaration.node
    params = {key: _parameter(declared, ties) for key, declared in declaration.params.items()}
    edges = [
        _present(parent=ref.name, lag=ref.lag, weight=params.pop(edge_key(ref, node.name), None))
        for ref in declaration.parents
    ]
    switches = [
        _present(selector=switch.selector.name, lag=switch.selector.lag, only=switch.only)
        for switch in declaration.switches
    ]
    return _present(
        name=node.name,
        kind=node.kind,
        dim=node.dim,
        observed=node.observed,
        per_sequence=node.per_sequence or None,
        labels=node.labels and [label_record(label, node.name) for label in node.labels],
        columns=node.columns and [label_record(column, node.name) for column in node.columns],
        initial=declaration.initial,
        parameters={key.removeprefix(f"{node.name}."): record for key, record in params.items()},
        edges=edges,
        switches=switches,
    )


def _parameter(declared: Declared, ties: dict[int, int]) -> Record:
    return _present(
        learnt=declared.learnt,
        omitted=declared.reads_zero or None,
        form=declared.form,
        tie=ties.get(id(declared.tie)),
        value=None if declared.value is None else declared.value.tolist(),
        free=None if declared.free is None else declared.free.tolist(),
    )


def _present(**fields: Any) -> Record:
    return {name: value for name, value in fields.items() if value is not None}
