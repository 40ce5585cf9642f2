"""The size of each node's values. Floors, steps and starts are measured in it, so that units do not matter."""

from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Column, Evidence
from gmengine.data.sums import ColumnSums
from gmengine.errors import GraphError
from gmengine.families.covariances import at_floor
from gmengine.graph.params import as_variances
from gmengine.graph.structure import Structure, Values

FLOOR = 1e-10  # of the data's variance
HIDDEN_FLOOR = 1e-12  # of a hidden node's starting variance


@dataclass(frozen=True)
class Scale:
    mean: Array
    spread: Array  # the standard deviation; for a constant column its size, or 1
    step: Array  # no larger: the typical change from one row to the next, where rows are time steps


def scale_of(column: Column, weights: Array | None, temporal: bool) -> Scale:
    return scale_from(ColumnSums.of(column, weights, temporal and len(column.values) > 2))


def scale_from(sums: ColumnSums) -> Scale:
    mean, spread = sums.mean, np.sqrt(sums.squares / np.maximum(sums.weight, 1e-300))
    spread = np.where(spread > 1e-14 * np.abs(mean), spread, np.where(mean == 0, 1.0, np.abs(mean)))
    change = np.sqrt(sums.changes / np.maximum(2 * sums.pairs, 1))
    return Scale(mean, spread, np.where(change > 1e-14 * np.abs(mean), np.minimum(change, spread), spread))


def data_scales(evidence: Evidence) -> dict[str, Scale]:
    structure = evidence.structure
    return {
        name: scale_of(column, evidence.weights, structure.temporal)
        for name, column in evidence.seen.items()
        if not structure.nodes[name].discrete
    }


def node_spreads(structure: Structure, scales: dict[str, Scale], start: Values) -> dict[str, Array]:
    """A positive size for every entry of every node: from the data, else from the noise that it starts with, else
    from what its parents pass on."""
    spreads, noiseless = {}, []
    for name, node in structure.nodes.items():
        spreads[name] = np.ones(node.dim)
        if name in scales and node.kind != "poisson":
            spreads[name] = scales[name].spread
        elif node.kind == "gaussian":
            slot = structure.slots[f"{node.owner}.noise"]
            variances = as_variances(start[slot.key], slot.form, node.dim).reshape(-1, node.dim).max(0)
            spreads[name] = np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))
            noiseless += [name] * (not variances.any())
    for family in (structure.families[name] for name in structure.ordered(noiseless)):
        squares = np.zeros(family.node.dim)
        for ref, key in zip(family.weighted, family.weight_keys, strict=True):
            squares += (start[key] ** 2 @ spreads[ref.name] ** 2).reshape(-1, family.node.dim).max(0)
        spreads[family.name] = np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))
    return spreads


def variance_floors(structure: Structure, scales: dict[str, Scale], start: Values) -> dict[str, Array]:
    """For each learnt covariance, the least variance of each entry. It is never above the start."""
    floors = {}
    for tie, slots in structure.ties.items():
        slot, dim = slots[0], structure.nodes[slots[0].node].dim
        if slot.role != "covariance":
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
                candidates.append(FLOOR * np.maximum(scale.step, scale.spread / 10 * (slot.form == "full")) ** 2)
        if slot.form == "spherical":  # a tie can join nodes of any size
            candidates = [np.full(dim, own.min()) for own in candidates]
        floors[tie] = np.maximum(np.min(candidates, axis=0), 1e-300)
    return floors
