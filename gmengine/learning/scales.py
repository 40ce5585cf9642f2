"""The sizes in which parameters are measured, and their floors and bounds, so that no fit depends on a unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gmengine.arrays import Array, divided
from gmengine.data.evidence import Evidence
from gmengine.data.scales import Scale
from gmengine.distributions.blame import blamed
from gmengine.errors import GraphError
from gmengine.families.covariances import at_floor
from gmengine.families.newton import Bounds
from gmengine.families.outcome_rows import without_gaps
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Slot, Structure, Values
from gmengine.learning.sensitivity import Sensitivity
from gmengine.parameters.forms import as_variances

FLOOR = 1e-10  # of the data's variance
HIDDEN_FLOOR = 1e-12  # of a hidden node's starting variance
_REACH = 14.0  # how far a logarithm may go past both its start and what suits all the data
_SAMPLED_ROWS, _SUMMED_ROWS = 2000, 100_000


@dataclass(frozen=True)
class ParameterScales:
    spreads: Mapping[str, Array] = field(default_factory=dict)  # of each node's entries
    floors: Mapping[str, Array] = field(default_factory=dict)  # the least variances of each learnt covariance
    bounds: Bounds = field(default_factory=dict)
    link_units: Mapping[str, list[Array]] = field(
        default_factory=dict
    )  # of nodes with a distribution, unless all are 1
    sensitivity: Sensitivity = field(default_factory=Sensitivity)

    @staticmethod
    def of(evidence: Evidence, scales: Mapping[str, Scale], start: Values, limited: bool = True) -> "ParameterScales":
        structure, bounds, link_units = evidence.structure, {}, {}
        for name, family in structure.families.items():
            distribution = family.node.distribution
            if not distribution or all(constraint.keeps_zeros for constraint in distribution.constraints):
                continue
            y, pooled = pooled_start(family, evidence)
            with blamed(distribution, name, "log_density"):
                link_units[name] = distribution.link_units(y, pooled)
            for key in (*family.intercept_keys, *family.initial_keys):
                slot = structure.slots.get(key)
                if slot and slot.learnt and not (slot.constraint.is_real or slot.constraint.keeps_zeros):
                    bounds[slot.tie] = _bounds(slot, family, start[key], [*pooled.values()][family.link_of(key)])
        spreads = node_spreads(structure, scales, start)
        covariances = (slot for slot in structure.slots.values() if slot.form and slot.learnt)
        floors = {slot.tie: np.full(structure.nodes[slot.node].dim, 1e-300) for slot in reversed(list(covariances))}
        floors = variance_floors(structure, scales, start) if limited else floors
        plain = ParameterScales(spreads, floors, bounds if limited else {}, link_units)
        return replace(plain, sensitivity=Sensitivity.at(structure, start, partial(plain.unit, structure)))

    def unit_of(self, structure: Structure, tie: str) -> Array:
        """Of any parameter."""
        if tie in structure.variables:
            return self.sensitivity.units.get(tie, np.ones(()))
        return self.unit(structure, structure.slots[tie])

    def link_unit(self, family: Family, link: int) -> Array:
        if family.name in self.link_units:
            return self.link_units[family.name][link]
        return np.ones(family.node.dim) if family.is_generalised else self.spreads[family.name]

    def unit(self, structure: Structure, slot: Slot) -> Array:
        """Of the last axes of a parameter, or of its link."""
        family = structure.families[slot.node]
        if slot.key in family.function_keys:
            return np.where(size := np.abs(np.asarray(slot.start)), size, 1.0)
        if slot.form == "full":
            return np.outer(self.spreads[slot.node], self.spreads[slot.node])
        if not slot.constraint.is_real or family.table_key:
            return np.ones(())
        unit = self.link_unit(family, family.link_of(slot.key))
        parents = dict(zip(family.weight_keys, family.weighted, strict=True))
        return np.outer(unit, 1 / self.spreads[parents[slot.key].name]) if slot.key in parents else unit


def _bounds(slot: Slot, family: Family, start: Array, pooled: Array) -> tuple[Array, Array]:
    constraint, reach = slot.constraint, _REACH * (2 if slot.constraint.link_name == "logit" else 1)
    ends = np.clip(np.broadcast_arrays(constraint.link(start), constraint.link(pooled)), *constraint.link_range)
    low, high = np.clip([ends.min(0) - reach, ends.max(0) + reach], *constraint.link_range)
    if len(slot.tail) > 1 and family.weights[family.link_of(slot.key)]:  # the weights may need any first threshold
        low[..., 0], high[..., 0] = -np.inf, np.inf
    return low, high


def pooled_start(family: Family, evidence: Evidence) -> tuple[Array, dict[str, Array]]:
    """Some of the values of a node with a distribution, and parameters that suit them all, as if it had no parents."""
    law, column, dim = family.node.distribution, evidence.column(Ref(family.name)), family.node.dim
    assert law is not None
    rows, fallback = np.flatnonzero(~column.mask().all(1)), law.probe_links(np.zeros(law.link_count))
    if not len(rows):
        return np.ones((1, dim)), law.from_links([np.full(dim, link) for link in fallback])
    rows = rows[:: len(rows) // (_SUMMED_ROWS if law.has_sufficient_statistics else _SAMPLED_ROWS) + 1]
    y, weights = without_gaps(column)[rows], (~column.mask()[rows]).astype(float)
    weights *= 1.0 if evidence.weights is None else evidence.weights[rows, None]
    with blamed(law, family.name, "start"):
        links = law.to_links(law.start(y, divided(weights, weights.sum(0), otherwise=1 / len(y))))
        links = [
            np.where(np.isfinite(link), link, np.full(dim, other)) for link, other in zip(links, fallback, strict=True)
        ]
    return y[:: len(y) // _SAMPLED_ROWS + 1], law.from_links(links)


def node_spreads(structure: Structure, scales: Mapping[str, Scale], start: Values) -> dict[str, Array]:
    """A positive size for every entry of every node: from the data, else from the noise that it starts with, else
    from what its parents pass on."""
    spreads, noiseless = {}, []
    for name, node in structure.nodes.items():
        spreads[name] = np.ones(node.dim)
        if name in scales:
            spreads[name] = scales[name].spread
        elif node.kind == "gaussian":
            slot = structure.slots[f"{node.owner}.noise"]
            variances = as_variances(start[slot.key], slot.form, node.dim).reshape(-1, node.dim).max(0)
            spreads[name] = np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))
            noiseless += [] if variances.any() else [name]
    for family in (structure.families[name] for name in structure.ordered(noiseless)):
        squares = np.zeros(family.node.dim)
        for ref, key in zip(family.weighted, family.weight_keys, strict=True):
            squares += (start[key] ** 2 @ spreads[ref.name] ** 2).reshape(-1, family.node.dim).max(0)
        spreads[family.name] = np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))
    return spreads


def variance_floors(structure: Structure, scales: Mapping[str, Scale], start: Values) -> dict[str, Array]:
    """For each learnt covariance, the least variance of each entry. It is never above the start."""
    floors = {}
    for tie, slots in structure.ties.items():
        slot, dim = slots[0], structure.nodes[slots[0].node].dim
        if not slot.form:
            continue
        variances = as_variances(start[tie], slot.form, dim).reshape(-1, dim)
        lowest = np.where(variances > 0, variances, variances.max() or 1.0).min(0)
        if at_floor(slot, start[tie], 1e-13 * lowest).any():
            raise GraphError(
                f"{tie!r} is learnt but starts at zero or singular, from where EM cannot move. Start it above zero, "
                "or hold the zero part fixed with the mask `free`."
            )
        candidates = [lowest / 2]
        for scale in (scales.get(member.node) for member in slots):
            if scale is None:
                candidates.append(HIDDEN_FLOOR * lowest)
            else:  # a full matrix must also stay invertible beside its largest direction
                candidates.append(
                    FLOOR * (np.maximum(scale.step, scale.spread / 10) if slot.form == "full" else scale.step) ** 2
                )
        if slot.form == "spherical":  # a tie can join nodes of any size
            candidates = [np.full(dim, floor.min()) for floor in candidates]
        floors[tie] = np.maximum(np.min(candidates, axis=0), 1e-300)
    return floors
