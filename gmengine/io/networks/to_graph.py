"""From a network's record to a graph."""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import Error, GraphError
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.params import Param, checked_value
from gmengine.io.networks.notes import declared_options
from gmengine.io.networks.record import Network, Table, describe_row, fault


def to_graph(network: Network, *, learn: bool, uniform_by_default: bool) -> Graph:
    """A table with no numbers is left to `fit` if it is to be learnt, and else uniform where the format says so."""
    graph = Graph()
    for name, variable in network.variables.items():
        table, probs = network.tables[name], None
        if table.probs is not None:
            probs = _normalised(network, table, table.probs)
        elif uniform_by_default and not learn:
            shape = [len(network.variables[member].states) for member in (*table.header.parents, name)]
            probs = np.full(shape, 1 / shape[-1])
        elif not learn:
            raise fault(table.header.line, f"the table of {name!r} has no numbers. Add them, or fit them (learn=True).")
        try:
            graph.discrete(name, table=Param(probs) if learn else probs, **declared_options(variable))
        except GraphError as cause:
            raise fault(variable.line, str(cause)) from None
    for name in reversed(_parents_first(network)):  # so that no edge's check for a cycle has ancestors to search
        for parent in network.tables[name].header.parents:
            graph.edge(parent, name)
    structure_of(graph)
    return graph


def _parents_first(network: Network) -> list[str]:
    try:
        return list(
            TopologicalSorter({name: own.header.parents for name, own in network.tables.items()}).static_order()
        )
    except CycleError as cause:
        cycle = cause.args[1]
        line = max(network.tables[name].header.line for name in cycle)
        raise fault(line, f"the parents make a cycle: {' -> '.join(map(repr, cycle)):.500}. Remove an edge.") from None


def _normalised(network: Network, table: Table, probs: Array) -> Array:
    checked = _as_probabilities(probs)
    if checked is None:
        raise _worst_row(network, table, probs.reshape(-1, probs.shape[-1]))
    return checked


def _as_probabilities(probs: Array) -> Array | None:
    """By the rule of any declaration, which forgives rounding."""
    try:
        with np.errstate(over="ignore"):
            return checked_value("table", "probabilities", probs.shape[-1:], probs)
    except GraphError:
        return None


def _worst_row(network: Network, table: Table, rows: Array) -> Error:
    states, outside = rows.shape[1], ((rows < 0) | (rows > 1e100)).ravel()
    if outside.any():
        entry = int(outside.argmax())
        cause = f"hold the {'negative' if rows.flat[entry] < 0 else 'vast'} number {rows.flat[entry]:g}. Correct it."
    else:
        totals = rows.sum(1)
        row = int(np.abs(totals - 1).argmax())
        entry, cause = row * states, f"sum to {totals[row]:g}, and must sum to 1."
        reordered = rows.T.reshape(rows.shape), rows.reshape(rows.shape[::-1]).T
        transposed = any(_as_probabilities(other) is not None for other in reordered)
        cause += " The table looks transposed: reorder its numbers." if transposed else " Correct them."
    line = table.line_of(entry) if table.line_of else table.header.line
    return fault(line, f"the probabilities of {describe_row(network.variables, table.header, entry // states)} {cause}")
