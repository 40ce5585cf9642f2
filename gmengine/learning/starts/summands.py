"""Starts for hidden series that add up to one observed node, such as a trend and a season.

One row cannot tell them apart, so a guess gives the first all the data and leaves the others no variance to grow from.
Here each takes a share of the observed node's step from row to row. Optima differ in which of them explains most, so
the next attempts give each the lead in turn.
"""

from collections.abc import Mapping

import numpy as np

from gmengine.arrays import Array
from gmengine.data.scales import Scale
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Slot, Structure, Values
from gmengine.parameters.forms import as_variances

_THROUGH_A_LAG = 100.0  # a slope's noise adds up over many rows
_UNEVENNESS = 1.5  # of the shares' logarithms, after the first attempt
_LEAD = 30.0
_SADDLE = 1e-9  # a weight that is zero but for rounding
_PERSISTENCE, _COUPLINGS = 0.9, (0.25, 0.6, 0.1, 1.4)  # periods of about 23, 11, 57 and 6 rows


def shared_out(
    structure: Structure, values: Values, scales: Mapping[str, Scale], random: np.random.Generator, attempt: int
) -> Values:
    """The values, with those that were chosen for any summands replaced."""
    for total in structure.families.values():
        if not (structure.temporal and total.node.kind == "gaussian" and total.name in scales):
            continue
        parents = {name for name, _, _ in _fixed_edges(structure, total, scales)}
        if len(parents) < 2 or sum(structure.nodes[name].dim for name in parents) <= total.node.dim:
            continue
        gains, chosen = _gains(structure, total, scales), {}
        learnt = [name for name in gains if name != total.name and _is_chosen(structure, name)]
        leader = learnt[attempt - 1] if 0 < attempt <= len(learnt) > 1 else None
        for name, gain in gains.items():
            family = structure.families[name]
            if (noise := structure.slots[family.key("noise")]).start is None:
                share = random.lognormal(-1, _UNEVENNESS) if attempt else 1.0
                if leader:
                    share = _LEAD if name == leader else 1 / _LEAD
                chosen[noise.tie] = _resized(noise, values[noise.key], share / (len(parents) + 1) / gain)
            if name != total.name:
                chosen |= _off_the_saddle(structure, family, values, attempt)
        values = structure.with_parameters(values, chosen)
    return values


def _is_chosen(structure: Structure, name: str) -> bool:
    return structure.slots[structure.families[name].key("noise")].start is None


def _fixed_edges(structure: Structure, child: Family, seen: Mapping[str, Scale]) -> list[tuple[str, int, Array]]:
    """From hidden Gaussian nodes: each parent, its lag, and the mean square of each entry of its weight."""
    edges = []
    for ref, key in zip(child.weighted, child.weight_keys, strict=True):
        weight = structure.slots[key].start
        is_hidden = structure.nodes[ref.name].kind == "gaussian" and ref.name not in seen
        if is_hidden and weight is not None and weight.any():
            edges.append((ref.name, ref.lag, (weight**2).reshape(-1, *weight.shape[-2:]).mean(0)))
    return edges


def _gains(structure: Structure, total: Family, scales: Mapping[str, Scale]) -> dict[str, Array]:
    """What a unit of variance in each entry adds to the total, in its squared steps, along the shortest path."""
    gains, waiting = {total.name: scales[total.name].step ** -2}, [total]
    for child in waiting:
        for name, lag, squares in _fixed_edges(structure, child, scales):
            if name not in gains:
                gain = gains[child.name] @ squares * (_THROUGH_A_LAG if lag else 1.0)
                gains[name] = np.where(gain > 0, gain, gain.max())
                waiting.append(structure.families[name])
    return gains


def _off_the_saddle(structure: Structure, family: Family, values: Values, attempt: int) -> dict[str, Array]:
    """Series that drive one another with no gradient to say which way, as a cycle's pair do, start turning slowly."""
    slots = zip(family.weighted, (structure.slots[key] for key in family.weight_keys), strict=True)
    learnt = {ref: slot for ref, slot in slots if slot.start is None and slot.shape == (1, 1)}
    stuck = [slot for slot in learnt.values() if abs(values[slot.key].item()) < _SADDLE]
    chosen = {slot.tie: np.full((1, 1), _COUPLINGS[attempt % len(_COUPLINGS)]) for slot in stuck}
    is_turning = stuck or any(structure.slots[key].parameter.is_guess for key in family.weight_keys)
    if is_turning and (persistence := learnt.get(Ref(family.name, 1))):
        chosen[persistence.tie] = np.full((1, 1), _PERSISTENCE)
    return chosen


def _resized(noise: Slot, value: Array, variances: Array) -> Array:
    """With these variances on average. The states of a switch keep their ratios."""
    ratios = variances / as_variances(value, noise.form, len(variances)).reshape(-1, len(variances)).mean(0)
    if noise.form == "full":
        return value * np.outer(np.sqrt(ratios), np.sqrt(ratios))
    return value * (ratios if noise.form == "diag" else ratios.min())
