"""`operators`: any discrete graph as a single chain over joint states.

A joint state holds the present row's values, bar those of outputs that nothing reads and that read no earlier row, and
the earlier values that later rows read. With lags over 1 it also counts the first rows, which follow `initial`.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure, Values
from gmengine.inference.stationary import DiscretePast, pasts_among
from gmengine.spectral.operator_form import Operators, require_room
from gmengine.spectral.outputs import outputs_of, remembered_values, require_discrete

States = Mapping[Ref, Ints]  # each variable's value in each joint state


def operators(graph: Graph) -> Operators:
    """A graph of discrete nodes as one matrix for each symbol. For one chain, that is `table.T @ diag(emission[:, y])`.

    Several chains and outputs, longer lags, per-sequence nodes and stationary starts are flattened into joint
    states.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.

    Returns
    -------
    Operators
        With the graph's probabilities.

    Raises
    ------
    gm.Error
        If a node is not discrete, or the operators would be too large.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
    >>> graph.edge(s.lag(1), s)
    >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
    >>> gm.spectral.operators(graph).matrices.shape
    (2, 2, 2)
    """
    structure = structure_of(graph)
    outputs = [Ref(node.name) for node in outputs_of(structure)]
    require_discrete(structure, "Use gm.log_likelihood for this one.")
    values = structure.values()
    leaves = [structure.families[ref.name] for ref in outputs if not structure.digraph[ref.name]]
    emitted = {family.name: family for family in leaves if not (family.longest_lag or family.node.per_sequence)}
    held = [Ref(name) for name in structure.families if name not in emitted]
    variables, phases = structure.sorted_refs(held + remembered_values(structure)), structure.memory
    count = structure.configurations(variables)
    require_room(structure, phases * count)
    states = _enumerated(structure, variables)

    transition = np.zeros((phases, count, phases, count))
    for phase in range(phases):
        transition[phase, :, min(phase + 1, phases - 1)] = _transition(structure, values, states, row=phase + 1)
    initial = np.zeros((phases, count))
    initial[0] = _before_first_row(structure, values, states) @ _transition(structure, values, states, row=0)

    symbols = {ref: column[:, None] for ref, column in _enumerated(structure, outputs).items()}
    emission = math.prod(
        [_chance(structure, values, emitted[ref.name], states | symbols) for ref in outputs if ref.name in emitted]
        + [symbols[ref] == states[ref] for ref in outputs if ref.name not in emitted],
        start=np.ones(count),
    )
    rank = phases * count
    matrices = transition.reshape(rank, rank).T * np.tile(emission, phases)[:, None]
    shape = (*structure.sizes(outputs), rank, rank)
    return Operators(initial.ravel(), matrices.reshape(shape), np.ones(rank), _structure=structure)


def _enumerated(structure: Structure, variables: Iterable[Ref]) -> dict[Ref, Ints]:
    states, stride = {}, (count := structure.configurations(variables))
    for ref, size in zip(variables, structure.sizes(variables), strict=True):
        stride //= size
        states[ref] = np.arange(count) // stride % size
    return states


def _chance(structure: Structure, values: Values, family: Family, states: States, row: float = math.inf) -> Array:
    """Of a node's value in a row, given its parents'."""
    key = family.key("initial" if family.initial == "values" and row < family.longest_lag else "table")
    return values[key][tuple(states[ref] for ref in (*structure.slots[key].axes, Ref(family.name)))]


def _transition(structure: Structure, values: Values, states: States, row: int) -> Array:
    """`(joint state in the row before, joint state in this row)`"""
    before = {ref.earlier(): column[:, None] for ref, column in states.items()}
    table = np.ones((structure.configurations(states),) * 2)
    for ref, column in states.items():
        if ref.lag or structure.nodes[ref.name].per_sequence:
            table *= column == before[ref if ref.lag else ref.earlier()]
        else:
            table *= _chance(structure, values, structure.families[ref.name], {**states, **before}, row)
    return table


def _before_first_row(structure: Structure, values: Values, states: States) -> Array:
    """Per-sequence nodes are drawn here, and so is the past of stationary ones. No other value is read."""
    weights = np.ones(structure.configurations(states))
    for family in structure.families.values():
        if family.node.per_sequence:
            weights *= _chance(structure, values, family, states)
    for past in pasts_among(structure, frozenset(structure.nodes), DiscretePast):
        refs = past.given + past.variables
        weights *= past.distribution(values).reshape(structure.sizes(refs))[tuple(states[ref] for ref in refs)]
    return weights / weights.sum()
