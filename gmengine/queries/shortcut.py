"""A stream whose state is one Gaussian belief, advanced with no planning and no reading of tables."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gmengine.arrays import Array, consecutive
from gmengine.data.entries import LARGEST_VALUE
from gmengine.data.evidence import Evidence
from gmengine.data.reading import expected_nodes, read_evidence
from gmengine.families.gaussian import Detail
from gmengine.graph.structure import Structure
from gmengine.inference.boundary import GaussianMessage
from gmengine.inference.exact.recursion import Recursion, RowEquations
from gmengine.inference.solution import Answers, Mixtures
from gmengine.inference.stream import Stream
from gmengine.potentials.gaussian_chain import ChainBelief

_MOST_ENTRIES = 256  # in a row's nodes and its interface, since the equations are dense
_MOST_FLOATS = 1 << 21  # in the recursions that are kept, one for each pattern of gaps


class Shortcut:
    """It takes rows of plain numbers. Any other row, or one that goes wrong, is left to the stream."""

    def __init__(self, structure: Structure, stream: Stream, message_in: GaussianMessage) -> None:
        self.structure, self.variables, self._nodes = structure, message_in.variables, expected_nodes(structure)
        self._spans = consecutive([node.dim for node in self._nodes])
        self._is_input = np.repeat([node.kind == "input" for node in self._nodes], [node.dim for node in self._nodes])
        self._recursions: dict[bytes, Recursion | None] = {}
        spans = zip(message_in.variables, consecutive(structure.sizes(message_in.variables)), strict=True)
        self.carried = {ref.name: span for ref, span in spans if not ref.lag}  # where each node lies in the message
        self.any_row = self.evidence(np.zeros(len(self._is_input)))  # all that a posterior needs to know of its row
        self._equations = RowEquations(
            stream.attach(self.any_row), stream.values, self.variables, [n.name for n in self._nodes]
        )

    @staticmethod
    def for_stream(structure: Structure, stream: Stream, known: "Shortcut | None") -> "Shortcut | None":
        """For the rows that follow those of an exact stream. `known` is used again if it still applies."""
        history, visibility, messages_in = stream.history, stream.visibility, stream.messages_in
        if (
            not history
            or not visibility
            or len(messages_in) != 1
            or not isinstance(message_in := messages_in[0], GaussianMessage)
        ):
            return None
        if not message_in.message.is_proper or history.rows[0] < structure.longest_lag:
            return None
        expected = expected_nodes(structure)
        if not expected or set(structure.remembered) & {*visibility.seen, *(node.name for node in expected)}:
            return None
        if known and known.variables == message_in.variables:
            return known
        entries = sum(node.dim for node in structure.nodes.values()) + message_in.message.mean.size
        linear = all(node.kind in ("gaussian", "input") for node in structure.nodes.values()) and not structure.by_row
        linear &= not (
            structure.functions or any(node.angles or node.per_sequence for node in structure.nodes.values())
        )
        return Shortcut(structure, stream, message_in) if linear and entries <= _MOST_ENTRIES else None

    def advance(self, before: ChainBelief, row: Any) -> tuple[ChainBelief, Array, float] | None:
        """The message after the row, its values, and its log-likelihood."""
        numbers = self._numbers(row)
        if numbers is None:
            return None
        values, pattern = numbers, b""
        if not math.hypot(*numbers.tolist()) < LARGEST_VALUE:
            gaps = np.isnan(numbers)
            values, pattern = numbers[~gaps], gaps.tobytes()
            if not math.hypot(*values.tolist()) < LARGEST_VALUE:
                return None
        if pattern not in self._recursions:
            if (len(self._recursions) + 1) * (len(numbers) + before.mean.size) ** 2 > _MOST_FLOATS:
                self._recursions.clear()
            present = ~np.isnan(numbers)
            self._recursions[pattern] = self._equations.recursion(present) if present[self._is_input].all() else None
        if (recursion := self._recursions[pattern]) is None:
            return None
        found = recursion.advance(before, values)
        return (found[0], numbers, found[1]) if found and abs(found[1]) < math.inf else None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recursions": {}}

    def _numbers(self, row: Any) -> Array | None:
        """A copy of the row's values, end to end."""
        if type(row) is not dict:
            return _vector(row, len(self._is_input)) if len(self._nodes) == 1 else None
        if len(row) != len(self._nodes):
            return None
        parts = [_vector(row.get(node.name), node.dim) for node in self._nodes]
        return None if any(part is None for part in parts) else np.concatenate(parts)

    def evidence(self, numbers: Array) -> Evidence:
        row = {node.name: numbers[None, span] for node, span in zip(self._nodes, self._spans, strict=True)}
        return read_evidence(self.structure, row)


def _vector(given: Any, size: int) -> Any:
    if type(given) is not np.ndarray:
        items = given if type(given) in (list, tuple) else [given]
        if not all(isinstance(item, float) or (type(item) is int and abs(item) < 2**63) for item in items):
            return None
        given = np.array(items, float)
    given = given[0] if given.shape == (1, size) else given
    return given.astype(float) if given.shape == (size,) and given.dtype.kind in "fi" else None


@dataclass(eq=False)
class AfterShortcut(Answers):
    """The nodes in the message are read from it. For the others the row is solved in full, when they are asked for."""

    shortcut: Shortcut
    stream: Stream
    earlier_rows: int
    before: ChainBelief
    numbers: Array
    after: ChainBelief
    log_likelihood: float

    @cached_property
    def _solved(self) -> Answers:
        stream = self.stream.skipped_to(self.earlier_rows, self.before)
        return stream.step(stream.attach(self.shortcut.evidence(self.numbers)))[1]

    def probabilities(self, name: str) -> Array:
        return self._solved.probabilities(name)

    def mixtures(self, name: str) -> Mixtures | None:
        return self.one_normal(name)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        if name not in self.shortcut.carried:
            return self._solved.moments(name, detail)
        span = self.shortcut.carried[name]
        if detail == "mean":
            return self.after.mean[:, span], None
        factor = self.after.factor[0, :, span]
        return self.after.mean[:, span], (factor.T @ factor if detail == "cov" else (factor * factor).sum(0))[None]

    def row_log_likelihood(self) -> Array | None:
        return np.array([self.log_likelihood])
