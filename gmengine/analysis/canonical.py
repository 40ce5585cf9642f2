"""Among values that fit equally well, one that does not depend on the start.

What the user gave a start keeps the order, sign and rotation that it arrived at.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gmengine.analysis.contrasts import without_common_weights
from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.graph.symmetry import allowed, outgoing, reflected, relabelled, transformed
from gmengine.inference.statistics import Statistics
from gmengine.parameters.forms import as_variances

_PROBE = np.array([-2.0, -0.7, 0.7, 2.0])


def canonical(structure: Structure, values: Values, evidence: Evidence) -> Values:
    values = dict(_centred(structure, values))
    values |= {
        key: np.where(s.free, s.constraint.canonical(values[key]), values[key])
        for key, s in structure.slots.items()
        if s.learnt and not s.parameter.prior
    }
    hidden = [node for name, node in structure.nodes.items() if name not in evidence.seen and not node.observed]
    hidden = [n for n in hidden if not (n.internal or (n.kind != "input" and structure.families[n.name].table_key))]
    hidden = [node for node in hidden if node.name not in structure.anchored]
    for node in sorted(hidden, key=lambda node: (node.discrete, -structure.rank[node.name])):
        if node.discrete and node.labels is None:
            options = [relabelled(structure, values, node.name, _state_order(structure, values, node.name))]
        elif node.kind in ("gaussian", "nonlinear"):
            turns = _turns(structure, values, node.name)
            options = [changes for turn in turns if (changes := transformed(structure, values, node.name, turn))]
        else:
            continue
        values = _first_allowed(structure, values, options)
    for node in hidden:
        values = _first_allowed(structure, values, filter(None, [reflected(structure, values, node.name)]))
        values = _turned_in_each_state(structure, values, node.name)
    return _twins_in_order(structure, values, [node.name for node in hidden])


def _first_allowed(structure: Structure, values: Values, options: Iterable[dict[str, Array]]) -> Values:
    for changes in options:
        started = any(structure.slots[key].learnt and structure.slots[key].start is not None for key in changes)
        if not started and (new := allowed(structure, values, changes)):
            return new
    return values


def _turned_in_each_state(structure: Structure, values: Values, name: str) -> Values:
    """A white root whose loadings are switched can be turned apart in each state, as in a mixture of factors."""
    family, weights = structure.families[name], list(outgoing(structure, name))
    if family.node.kind != "gaussian" or family.reads or len(weights) != 1 or not weights[0].axes:
        return values
    slot, is_white = weights[0], structure.slots[family.key("noise")].form == "spherical"
    if (
        not is_white
        or structure.slots[family.key("bias")].derived
        or values[family.key("bias")].any()
        or slot.start is not None
        or not structure.is_unconstrained(slot.key)
    ):
        return values
    each = values[slot.key].reshape(-1, *slot.tail)
    turned = [loadings @ _turns(structure, {**values, slot.key: loadings}, name)[0].T for loadings in each]
    return {**values, slot.key: np.reshape(turned, slot.shape)}


def _twins_in_order(structure: Structure, values: Values, hidden: list[str]) -> Values:
    """Nodes that are declared alike and only add to the same children can trade places. The strongest goes first."""
    groups: dict[object, list[list[Slot]]] = {}
    for name in hidden:
        family, weights = structure.families[name], [slot for slot in outgoing(structure, name) if slot.node != name]
        slots = [slot for slot in structure.slots.values() if slot.node == name] + weights
        selects = any(ref.name == name for f in structure.families.values() if f is not family for ref in f.selectors)
        open_ended = all(
            not slot.learnt or (slot.start is None and structure.is_unconstrained(slot.key)) for slot in slots
        )
        alone = not selects and all(ref.name == name for ref in family.reads)
        if weights and open_ended and alone and not (family.node.labels or family.node.links):
            lags = [(f.name, r.lag) for f in structure.families.values() for r in f.weighted if r.name == name]
            likeness = (
                replace(family.node, name=""),
                family.initial,
                tuple(ref.lag for ref in family.reads),
                tuple((child if child != name else "", lag) for child, lag in lags),
                tuple(
                    (slot.shape, slot.form, slot.learnt or slot.by_row or values[slot.key].tobytes()) for slot in slots
                ),
                tuple(slot.axes for slot in weights),
            )
            groups.setdefault(likeness, []).append(slots)
    new = dict(values)
    for twins in groups.values():
        ranked = sorted(twins, key=lambda slots: -np.linalg.norm(values[slots[-1].key]))
        for places, sources in zip(twins, ranked, strict=True):
            new |= {place.key: values[source.key] for place, source in zip(places, sources, strict=True)}
    return new


def _state_order(structure: Structure, values: Values, name: str) -> Array:
    """By the first parameter that tells the states apart: an intercept before a variance, and a table last."""
    keys, weights = [], {slot.key for slot in outgoing(structure, name)}
    slots = structure.slots.values()
    for slot in sorted(slots, key=lambda s: (s.node == name, s.constraint.sums_to_one, bool(s.form), len(s.tail))):
        axes = [axis for axis, ref in enumerate(slot.axes) if ref.name == name] + ([-1] if slot.key in weights else [])
        if slot.node == name and slot.constraint.sums_to_one:
            keys.append(-values[slot.key].reshape(-1, slot.tail[0]).mean(0))
        elif axes:
            by_state = np.moveaxis(values[slot.key], axes[0], 0).reshape(structure.nodes[name].dim, -1)
            keys += list(by_state.T[:4])
    return np.lexsort(keys[::-1])


def _turns(structure: Structure, values: Values, name: str) -> list[Array]:
    """From the most thorough to the least: principal axes of the loadings, then an order, then signs alone."""
    node, blocks = structure.nodes[name], []
    for slot in (slot for slot in outgoing(structure, name) if slot.node != name):
        noise = structure.slots.get(f"{slot.node}.noise")
        variances = np.ones(1) if noise is None else as_variances(values[noise.key], noise.form, slot.tail[0])
        variances = variances.reshape(-1, variances.shape[-1]).mean(0)
        blocks.append(
            (values[slot.key] / np.sqrt(variances if variances.all() else 1.0).reshape(-1, 1)).reshape(-1, node.dim)
        )
    if not blocks:
        return []
    loadings, identity = np.vstack(blocks), np.eye(node.dim)
    order = np.argsort(-np.linalg.norm(loadings, axis=0), kind="stable")
    turns = [np.linalg.eigh(loadings.T @ loadings)[1].T[::-1], identity[order], identity]
    may_flip = np.ones(node.dim, bool)
    if node.kind == "nonlinear":  # g acts entry by entry
        may_flip = np.array([np.allclose(x := link.checked(name, _PROBE), -x[::-1], 1e-12) for link in node.links])
        turns = turns[1 if all(node.links[i] == node.links[j] for i, j in enumerate(order)) else 2 :]
    raw = np.vstack([values[slot.key].reshape(-1, node.dim) for slot in outgoing(structure, name) if slot.node != name])
    raw /= np.abs(raw).max() or 1.0  # or its cubes may overflow
    return [turn * np.where(may_flip & (((raw @ turn.T) ** 3).sum(0) < 0), -1.0, 1.0)[:, None] for turn in turns]


def _centred(structure: Structure, values: Values) -> Values:
    """Move the mean column of each discrete parent's weight into the intercept, where both are free."""
    values = without_common_weights(structure, values)
    for family in (family for family in structure.families.values() if not family.node.discrete):
        for parent, key in zip(family.weighted, family.weight_keys, strict=True):
            axes, intercept = structure.slots[key].axes, structure.slots[family.intercept_keys[family.link_of(key)]]
            if structure.nodes[parent.name].discrete and all(map(structure.is_unconstrained, (key, intercept.key))):
                unshared = tuple(number for number, ref in enumerate(axes) if ref not in intercept.axes)
                mean = values[key].mean((*unshared, -1), keepdims=True)
                shared = [r for r in axes if r in intercept.axes]
                moved = structure.spread(mean.squeeze((*unshared, -1)), shared, intercept.axes)
                values[key] = values[key] - mean
                values[intercept.key] = intercept.constraint.inverse_link(
                    intercept.constraint.link(values[intercept.key]) + moved
                )
    return values


def standardised(structure: Structure, values: Values, statistics: Statistics, limited: tuple[str, ...]) -> Values:
    """In the limit of zero noise the cost says nothing of a root's scale. Make its posterior match its fixed prior."""
    values = dict(values)
    for name, moments in statistics.gaussian.items():
        family, weights = structure.families[name], list(outgoing(structure, name))
        noise = structure.slots[family.key("noise")]
        if (
            family.reads
            or family.node.links
            or name in limited
            or noise.moves
            or noise.form != "spherical"
            or not values[noise.key] > 0
        ):
            continue
        if not weights or not all(structure.is_unconstrained(slot.key) and slot.node in limited for slot in weights):
            continue
        # Its residual is the node less its bias. A diagonal noise keeps no products, but its first reader's sums do.
        reader = structure.families[weights[0].node]
        first = 1 + sum(structure.sizes(reader.weighted[: reader.weight_keys.index(weights[0].key)]))
        span, sums = slice(first, first + family.node.dim), statistics.gaussian[reader.name]
        uu = sums.uu.sum(0) / sums.uu[:, 0, 0].sum()
        sizes, directions = np.linalg.eigh(uu[span, span] - np.outer(uu[0, span], uu[0, span]))
        if not sizes[0] > 1e-14 * sizes[-1]:
            continue
        matrix, prior = directions * np.sqrt(sizes / values[noise.key]), values[family.key("bias")]
        shift = prior + moments.eu[0, :, 0] / moments.uu[0, 0, 0] - matrix @ prior
        biases = [structure.slots[f"{slot.node}.bias"] for slot in weights]
        shifts = all(
            structure.is_unconstrained(bias.key) and bias.axes == slot.axes
            for bias, slot in zip(biases, weights, strict=True)
        )
        for bias, slot in zip(biases, weights, strict=True) if shifts or not prior.any() else ():
            values[bias.key] = values[bias.key] + values[slot.key] @ shift * shifts if shifts else values[bias.key]
            values[slot.key] = values[slot.key] @ matrix
    return values
