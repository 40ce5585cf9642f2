"""Learnt parameters as one vector without units or bounds, for extrapolation and for numerical steps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array, Mask, consecutive, diagonals, symmetric, transposed
from gmengine.families.covariances import at_floor, floored
from gmengine.families.discrete import maximise_table
from gmengine.graph.structure import Slot, Structure, Values


class OutOfBounds(Exception):
    """The vector stands for no valid parameters."""


@dataclass(frozen=True)
class _Block:
    slot: Slot
    entries: Mask
    unit: Array  # of the slot's last axes
    floor: Array | None

    @property
    def factored(self) -> bool:
        return self.slot.form == "full" and self.slot.wholly_learnt

    def encode(self, value: Array) -> Array:
        """Square roots keep a zero probability or rate at zero; logarithms keep variances positive."""
        value = value / self.unit
        if self.factored:
            value = np.linalg.cholesky(value)
            index = np.arange(value.shape[-1])
            value[..., index, index] = np.log(diagonals(value))
        own = np.asarray(value)[self.entries]
        if self.slot.role in ("probabilities", "rate"):
            return np.sqrt(own)
        return np.log(own) / 2 if self.slot.form in ("diag", "spherical") else own

    def decode(self, vector: Array, old: Array) -> Array:
        slot, value = self.slot, np.zeros(self.slot.shape)
        if slot.role in ("probabilities", "rate"):
            vector = vector**2
        value[self.entries] = np.exp(2 * vector) if slot.form in ("diag", "spherical") else vector
        if slot.role == "probabilities":
            return maximise_table(slot, old, value)
        if self.factored:
            index = np.arange(value.shape[-1])
            value[..., index, index] = np.exp(diagonals(value))
            value = symmetric(value @ transposed(value))
        elif slot.form == "full":
            value += transposed(np.tril(value, -1))
        value = value * self.unit
        if not np.isfinite(value).all():
            raise OutOfBounds
        if self.floor is None:
            return np.where(self.entries, value, old)
        if slot.form != "full" or self.factored:
            return np.where(slot.free, floored(slot, value, self.floor), old)
        value = np.where(slot.free, value, old)
        if at_floor(slot, value, self.floor, margin=1.0).any():
            raise OutOfBounds
        return value


class Coordinates:
    """Covers the given entries of each tie. Only biases and weights may be given fewer than their free entries."""

    def __init__(
        self,
        structure: Structure,
        entries: Mapping[str, Mask],
        spreads: Mapping[str, Array],
        floors: Mapping[str, Array],
    ) -> None:
        self._structure, self._blocks = structure, []
        for tie, mask in entries.items():
            slot = structure.slots[tie]
            mask = np.tril(mask) if slot.form == "full" else mask
            self._blocks.append(_Block(slot, mask, _unit(structure, slot, spreads), floors.get(tie)))
        self._spans = consecutive([int(block.entries.sum()) for block in self._blocks])

    def encode(self, values: Values) -> Array:
        return np.concatenate([np.zeros(0), *(block.encode(values[block.slot.key]) for block in self._blocks)])

    def decode(self, vector: Array, others: Values) -> dict[str, Array]:
        new = {
            block.slot.key: block.decode(vector[span], others[block.slot.key])
            for block, span in zip(self._blocks, self._spans, strict=True)
        }
        return self._structure.with_ties(others, new)


def _unit(structure: Structure, slot: Slot, spreads: Mapping[str, Array]) -> Array:
    spread, family = spreads[slot.node], structure.families[slot.node]
    if slot.form == "full":
        return np.outer(spread, spread)
    if slot.role != "linear":
        return np.ones(())
    if slot.key in family.weight_keys:
        return np.outer(spread, 1 / spreads[family.weighted[family.weight_keys.index(slot.key)].name])
    return spread
