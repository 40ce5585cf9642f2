"""One set of values with its hidden states relabelled and its factors turned, to lie as near as it can to another."""

from collections.abc import Iterator

import numpy as np

from gmengine.arrays import Array, Ints, diagonals
from gmengine.data.evidence import Evidence
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.graph.symmetry import allowed, outgoing, relabelled, transformed


def aligned(structure: Structure, values: Values, target: Values, evidence: Evidence, spreads: Values) -> Values:
    """Only changes that keep the likelihood, the fixed entries and the ties are made. `spreads` are the data's."""
    for name, node in structure.visible.items():
        if name in evidence.seen or node.observed or name in structure.anchored or structure.families[name].table_key:
            continue
        if node.discrete:
            changes = [relabelled(structure, values, name, _order(structure, values, target, name, spreads))]
        else:
            turns = _turns(structure, values, target, name, spreads)
            changes = list(filter(None, (transformed(structure, values, name, turn) for turn in turns)))
        values = next(filter(None, (allowed(structure, values, each) for each in changes)), values)
    return values


def _order(structure: Structure, values: Values, target: Values, name: str, spreads: Values) -> Ints:
    """The assignment of states under which what they pick for other nodes agrees best (the Hungarian method)."""
    from scipy.optimize import linear_sum_assignment

    count, weights = structure.nodes[name].dim, {slot.key for slot in outgoing(structure, name)}
    costs = 1e-9 * (1 - np.eye(count))
    for slot in (slot for slot in structure.slots.values() if slot.node != name and slot.learnt):
        axes = [axis for axis, ref in enumerate(slot.axes) if ref.name == name] + [-1] * (slot.key in weights)
        if len(axes) == 1:
            new, old = (
                np.moveaxis(_comparable(slot, each[slot.key], spreads), axes[0], 0) for each in (values, target)
            )
            costs += ((old.reshape(count, 1, -1) - new.reshape(count, -1)) ** 2).sum(2)
    return np.asarray(linear_sum_assignment(np.nan_to_num(costs, posinf=1e100))[1])


def _comparable(slot: Slot, value: Array, spreads: Values) -> Array:
    """Without a unit."""
    if slot.form:
        return np.log(np.maximum(diagonals(value) if slot.form == "full" else value, 1e-300)) / 2
    if slot.constraint.sums_to_one or slot.constraint.link_name == "logit":
        return 2 * np.sqrt(slot.constraint.natural(value))
    if not slot.constraint.is_real:
        return np.maximum(slot.constraint.link(value), -50.0)
    spread = spreads.get(slot.node, np.ones(slot.tail[0]))
    return np.asarray(value / spread.reshape(-1, *(1,) * (len(slot.tail) - 1)))


def _turns(structure: Structure, values: Values, target: Values, name: str, spreads: Values) -> Iterator[Array]:
    """From the freest to the least: any rotation (Procrustes), then an order with signs, then signs alone."""
    from scipy.optimize import linear_sum_assignment

    dim, slots = structure.nodes[name].dim, [slot for slot in outgoing(structure, name) if slot.node != name]
    products = np.zeros((dim, dim))
    for slot in slots:
        old, new = (_comparable(slot, each[slot.key], spreads).reshape(-1, dim) for each in (target, values))
        products += old.T @ new
    if not products.any():
        return
    if not structure.nodes[name].links:
        left, _, right = np.linalg.svd(products)
        yield left @ right
    signs = np.where(products < 0, -1.0, 1.0)
    yield np.eye(dim)[linear_sum_assignment(-np.abs(products))[1]] * signs
    yield np.eye(dim) * signs
