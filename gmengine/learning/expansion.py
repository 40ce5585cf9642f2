"""The same model in coordinates that are easier to fit, where only a fixed initial covariance sets a hidden scale.

With a learnt initial mean, the likelihood then rises for ever as the node grows and the weights on it shrink, along a
curved valley that no method follows quickly. So the node's noise is held at the identity and its initial covariance is
learnt in its place, down to a floor. Afterwards the node is scaled so that this is back at its fixed value.
"""

from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.graph.symmetry import outgoing, transformed
from gmengine.learning.intercepts import FreedBiases
from gmengine.learning.rows import Rows
from gmengine.parameters.constraints import COVARIANCES

FLOOR = 1e-4  # of the node's noise


@dataclass(frozen=True)
class Expansion:
    declared: Structure
    structure: Structure
    nodes: tuple[str, ...] = ()  # that are rescaled
    biases: FreedBiases | None = None

    @staticmethod
    def of(rows: Rows) -> "Expansion":
        evidence, biases = rows.evidence, FreedBiases.of(rows)
        structure = biases.structure
        nodes = tuple(
            name for name in structure.nodes if name not in evidence.seen and _is_free_to_scale(structure, name)
        )
        for name in nodes:
            structure = _expanded(structure, name)
        return Expansion(evidence.structure, structure, nodes, biases)

    @property
    def floors(self) -> dict[str, Array]:
        return {f"{name}.initial_cov": np.full(self.structure.nodes[name].dim, FLOOR) for name in self.nodes}

    def contracted(self, values: Values) -> Values:
        for name in self.nodes:
            fixed = self.declared.slots[f"{name}.initial_cov"].start
            assert fixed is not None
            sizes, directions = np.linalg.eigh(values[f"{name}.initial_cov"])
            changes = transformed(self.structure, values, name, directions * np.sqrt(fixed / sizes) @ directions.T)
            values = {**values, **(changes or {})}
        firsts = (f"{name}.initial_cov" for name in self.nodes)
        values = {**values, **{key: np.asarray(self.declared.slots[key].start) for key in firsts}}
        return self.biases.contracted(values) if self.biases else values


def _involved(structure: Structure, name: str) -> list[Slot]:
    """The parameters that move with the node's coordinates, but for the initial covariance."""
    of_node = (slot for slot in structure.slots.values() if slot.node == name and slot.key != f"{name}.initial_cov")
    return [
        slot for slot in (*of_node, *outgoing(structure, name)) if slot.moves or slot.start is None or slot.start.any()
    ]


def _is_free_to_scale(structure: Structure, name: str) -> bool:
    node, first, noise = (
        structure.nodes[name],
        *(structure.slots.get(f"{name}.{part}") for part in ("initial_cov", "noise")),
    )
    if (
        first is None
        or noise is None
        or node.links
        or name in structure.anchored
        or first.moves
        or first.shape
        or first.start is None
        or not first.start > 0
    ):
        return False
    slots = _involved(structure, name)
    free = all(structure.is_unconstrained(slot.key) for slot in slots)
    alike = len({slot.start is None for slot in slots}) == 1
    return (
        free
        and alike
        and noise in slots
        and not noise.axes
        and noise.form == "full"
        and structure.slots[f"{name}.initial_mean"].learnt
    )


def _expanded(structure: Structure, name: str) -> Structure:
    dim, noise, first = structure.nodes[name].dim, structure.slots[f"{name}.noise"], f"{name}.initial_cov"
    learnt = np.ones((dim, dim), bool)
    freed = structure.redefined(
        {first: {"shape": learnt.shape, "constraint": COVARIANCES["full"], "start": None, "free": learnt}}
    )
    if noise.start is not None and not np.linalg.eigvalsh(noise.start).min() > 0:
        return freed  # it is refused later, by name
    freed = freed.redefined({noise.key: {"start": np.eye(dim), "free": ~learnt}})
    if noise.start is None:
        return freed
    values = {key: np.zeros(slot.shape) if slot.start is None else slot.start for key, slot in structure.slots.items()}
    values[first] = values[first] * np.eye(dim)
    changes = transformed(freed, values, name, np.linalg.inv(np.linalg.cholesky(noise.start))) or {}
    return freed.redefined({key: {"start": value} for key, value in changes.items() if freed.slots[key].learnt})
