"""Where zero noise may leave the data with no density."""

from collections.abc import Collection

import numpy as np

from gmengine.data.evidence import Evidence
from gmengine.graph.nodes import Ref
from gmengine.graph.params import as_variances
from gmengine.graph.structure import Family, Structure
from gmengine.planning.plan import Plan


def noiseless_families(plan: Plan) -> list[Family]:
    """The nodes with data that have a zero variance."""
    slots = ((family, plan.structure.slots.get(family.key("noise"))) for family in plan.families)
    return [
        family
        for family, slot in slots
        if family.name in plan.visibility.seen and not family.node.internal
        if slot is not None and slot.start is not None and not as_variances(slot.start, slot.form, 1).all()
    ]


def lacks_density(plan: Plan, evidence: Evidence | None) -> bool:
    """Whether counting shows it: a node with no noise is seen in more entries than its hidden parents have."""
    structure = plan.structure
    for family in noiseless_families(plan):
        hidden = [
            ref for ref in plan.scope(family.name) if ref in family.parents and not structure.nodes[ref.name].discrete
        ]
        seen = np.full(1, family.node.dim)
        if evidence is not None:
            gaps, opening = evidence.column(Ref(family.name)).gaps, evidence.opening(family)
            seen = (seen if gaps is None else seen - gaps.sum(1)) * (1 if opening is None else ~opening)
        noise = structure.slots[family.key("noise")].start
        if noise is not None and not noise.any() and seen.max() > sum(structure.sizes(hidden)):
            return True
    return False


def parameters_of_cost(structure: Structure, seen: Collection[str]) -> int | None:
    """How many directions change the cost: those of the noiseless nodes' means, less what hidden parents can undo.

    None where that is not all, because a hidden parent is not free to take any value or its weights are constrained.
    """
    count, slots = 0, structure.slots
    for family in structure.families.values():
        noise = slots.get(family.key("noise"))
        if noise is None or noise.start is None or as_variances(noise.start, noise.form, 1).all():
            continue
        own = [slots[key] for key in (family.key("bias"), *family.weight_keys)]
        if family.name not in seen or noise.start.any() or any(len(structure.ties.get(s.tie, ())) > 1 for s in own):
            return None
        nodes = [structure.nodes[ref.name] for ref in family.weighted]
        hidden = [slot for slot, node in zip(own[1:], nodes, strict=True) if not (node.discrete or node.name in seen)]
        if any(node.discrete for node in nodes) or (
            hidden and any(s.learnt and not (s.wholly_learnt and set(s.axes) >= set(hidden[0].axes)) for s in own)
        ):
            return None
        across = max(family.node.dim - sum(slot.shape[-1] for slot in hidden), 0)
        count += sum(int(slot.free.sum()) * across // family.node.dim for slot in own)
    return count
