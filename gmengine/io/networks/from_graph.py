"""From a graph to a network's record, or the reason why no network file can hold it."""

from gmengine.errors import GraphError, TooLargeError, listing
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.structure import Family
from gmengine.io.networks.notes import variable_of
from gmengine.io.networks.record import MAX_ENTRIES, MAX_VARIABLES, Header, Network, Table

_USE_JSON = "Save it as JSON: '.json' files hold any graph."


def from_graph(graph: Graph) -> Network:
    structure = structure_of(graph)
    families = {name: structure.families[name] for name in structure.nodes}
    for name, family in families.items():
        if obstacle := _obstacle(family):
            raise GraphError(f"node {name!r} {obstacle}, and the format holds only static discrete ones. {_USE_JSON}")
    values = structure.known_values()
    if unset := [key for key in structure.slots if key not in values]:
        raise GraphError(f"there is no value yet for {listing(unset)}. Fit the graph first, or save it as '.json'.")
    if len(families) > MAX_VARIABLES or sum(value.size for value in values.values()) > MAX_ENTRIES:
        raise TooLargeError(
            f"it passes the limit of {MAX_VARIABLES:,} variables or {MAX_ENTRIES:,} probabilities. {_USE_JSON}"
        )
    tables = {
        name: Table(Header(name, tuple(parent.name for parent in family.parents)), values[family.key("table")])
        for name, family in families.items()
    }
    return Network({name: variable_of(node) for name, node in structure.nodes.items()}, tables)


def _obstacle(family: Family) -> str | None:
    if not family.node.discrete:
        return f"is of the kind {family.node.kind!r}"
    if family.node.per_sequence:
        return "is drawn once per sequence"
    lagged = [str(parent) for parent in family.parents if parent.lag]
    return f"has the lagged parent {lagged[0]!r}" if lagged else None
