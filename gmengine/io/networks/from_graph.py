"""From a graph to a network's record, or the reason why no network file can hold it."""

import math

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import GraphError, TooLargeError, listing
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.structure import Family, Structure, Values
from gmengine.io.networks.notes import variable_of
from gmengine.io.networks.record import (
    MAX_ENTRIES,
    MAX_PARENTS,
    MAX_VARIABLES,
    Header,
    Network,
    NetworkTable,
    table_shape,
)

_USE_JSON = "Save it as JSON: '.json' files hold any graph."


def from_graph(graph: Graph, *, continuous: bool) -> Network:
    """`continuous` says whether the format holds scalar Gaussian nodes beside discrete ones."""
    structure = structure_of(graph)
    families = {name: structure.families[name] for name in structure.nodes}
    for name, family in families.items():
        if obstacle := _obstacle(family, continuous):
            held = "tables and scalar Gaussians" if continuous else "discrete ones"
            raise GraphError(f"node {name!r} {obstacle}, and the format holds only static {held}. {_USE_JSON}")
    values = structure.known_values()
    if unset := [key for key in structure.slots if key not in values]:
        raise GraphError(f"there is no value yet for {listing(unset)}. Fit the graph first, or save it as '.json'.")
    variables = {name: variable_of(node) for name, node in structure.nodes.items()}
    headers = [Header(name, tuple(parent.name for parent in family.reads)) for name, family in families.items()]
    if (
        len(variables) > MAX_VARIABLES
        or max(len(header.parents) for header in headers) > MAX_PARENTS
        or sum(math.prod(table_shape(variables, header)) for header in headers) > MAX_ENTRIES
    ):
        raise TooLargeError(
            f"it passes the limit of {MAX_VARIABLES:,} variables, {MAX_PARENTS} parents of one, or {MAX_ENTRIES:,} "
            f"probabilities. {_USE_JSON}"
        )
    tables = {
        header.child: NetworkTable(header, _numbers(structure, values, families[header.child])) for header in headers
    }
    return Network(variables, tables)


def _obstacle(family: Family, continuous: bool) -> str | None:
    node = family.node
    if not (node.discrete or (continuous and node.kind == "gaussian")):
        return f"is of the kind {node.kind!r}"
    if node.width > 1:
        return f"is a Gaussian of dim {node.dim}"
    if family.functions or node.angles:
        return "is not linear in its parents"
    if family.is_generalised:
        return f"is discrete with the continuous parent {family.weighted[0].name!r}"
    if node.per_sequence:
        return "is drawn once per sequence"
    lagged = [str(parent) for parent in family.reads if parent.lag]
    return f"has the lagged parent {lagged[0]!r}" if lagged else None


def _numbers(structure: Structure, values: Values, family: Family) -> Array:
    """As `NetworkTable` holds them. An edge from a discrete node to a Gaussian becomes a part of each intercept."""
    if family.node.discrete:
        return values[family.key("table")]
    selectors = structure.discrete_reads(family)
    sizes = structure.sizes(selectors)

    def spread(key: str) -> Array:
        """A view, `(*sizes, entries)`."""
        return structure.spread(values[key], structure.slots[key].axes, selectors).reshape(*sizes, -1)

    intercept, weights = spread(family.key("bias")), []
    for parent, key in zip(family.weighted, family.weight_keys, strict=True):
        if parent in selectors:
            states = np.indices(sizes, sparse=True)[selectors.index(parent)]
            intercept = intercept + np.take_along_axis(spread(key), states[..., None], -1)
        else:
            weights.append(spread(key))
    return np.concatenate([intercept, *weights, spread(family.key("noise"))], -1)
