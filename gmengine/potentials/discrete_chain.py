"""Discrete potentials, laid out in one array, and the sweeps of a program over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmengine import memory
from gmengine.arrays import Array, Ints, log
from gmengine.kernels import discrete_sweep as sweeps
from gmengine.kernels.contractions import SCALED
from gmengine.kernels.discrete_sweep import ADJOINT, BASE, INCOMING, OUTGOING, PICK, ROLE, SIZE, STRIDE
from gmengine.potentials.program import FIRST_INPUT, UNIT, Program


@dataclass(frozen=True)
class Layout:
    """Where the tables lie. A program's inputs are its parameter tables, then its evidence tables."""

    program: Program
    starts: Ints
    tables: Ints  # as the kernels describe it
    picks: Ints
    parameters: int
    evidence: int
    replayed: int
    value_count: int
    adjoint_count: int


def lay_out(
    program: Program, parameters: Sequence[tuple[int, Ints | None]], evidence_sizes: Sequence[int], starts: Ints
) -> Layout:
    """Each parameter table comes with its size, and the offset into it that each row picks."""
    rows, sequences, message = int(starts[-1]), len(starts) - 1, program.message_size
    first_evidence = FIRST_INPUT + len(parameters)
    first_working = first_evidence + len(evidence_sizes)
    sizes = np.array([message, message, 1, *(size for size, _ in parameters), *evidence_sizes, *program.working_sizes])
    # Working tables are kept for the backward pass if they are small, and otherwise computed again.
    keep_working = sum(program.working_sizes) <= min(message, 4096) * 2
    copies = np.ones(len(sizes), np.int64)
    copies[INCOMING], copies[OUTGOING], copies[first_evidence:first_working] = sequences, rows, rows
    copies[first_working:] = rows if keep_working else 1
    tables = np.zeros((len(sizes), 6), np.int64)
    tables[:, SIZE], tables[:, PICK] = sizes, -1
    spans, adjoint_spans = (-(-own // memory.CACHE_LINE) * memory.CACHE_LINE for own in (sizes * copies, sizes))
    tables[:, BASE], tables[:, ADJOINT] = np.cumsum(spans) - spans, np.cumsum(adjoint_spans) - adjoint_spans
    tables[:, STRIDE] = sizes * (copies > 1)
    tables[INCOMING, STRIDE] = 0
    tables[UNIT:first_evidence, ROLE], tables[first_evidence:first_working, ROLE] = sweeps.PARAMETER, sweeps.EVIDENCE
    picked = {FIRST_INPUT + number: pick for number, (_, pick) in enumerate(parameters) if pick is not None}
    tables[list(picked), PICK] = np.arange(len(picked))
    picks = np.column_stack(list(picked.values())) if picked else np.zeros((rows, 0), np.int64)
    replayed = 0 if keep_working else len(program.steps) - 1
    counts = int(spans.sum()), int(adjoint_spans.sum())
    return Layout(program, starts, tables, picks, len(parameters), len(evidence_sizes), replayed, *counts)


class Sweep:
    """One run in one semiring. Add logarithms to `evidence`, then collect, then distribute or backtrack."""

    def __init__(self, layout: Layout, semiring: int, parameters: Sequence[Array], first: Array) -> None:
        """`first` is the message before each sequence, as logarithms of numbers no larger than 1."""
        self.layout, self.semiring, self.parameters = layout, semiring, parameters
        self.rows = int(layout.starts[-1])
        self.values = memory.zeros(layout.value_count)
        self._table(INCOMING, len(layout.starts) - 1)[:] = np.exp(first) if self.scaled else first
        for number, table in enumerate([np.ones(1), *parameters], UNIT):
            self._table(number, 1)[0] = table if self.scaled else log(table)
        first_evidence = FIRST_INPUT + layout.parameters
        self.evidence = [self._table(first_evidence + number, self.rows) for number in range(layout.evidence)]
        self.log_evidence = memory.zeros(self.rows)  # log p(row | the rows before it)
        self._normaliser = memory.empty(self.rows)
        self._adjoints, self._backward = np.zeros(0), np.zeros(0)
        self.filter_is_sound = False  # whether collect alone shows that no underflow matters

    @property
    def scaled(self) -> bool:
        return self.semiring == SCALED

    def collect(self) -> bool:
        """False where scaled probabilities underflow."""
        if self.scaled:
            for table in self.evidence:
                sweeps.exponentiate(table, self.log_evidence)
        smallest = sweeps.collect(self.semiring, *self._arguments(), self._normaliser)
        if smallest < 0:
            return False
        self.filter_is_sound = smallest > sweeps.SMALLEST_SAFE_ENTRY
        self.log_evidence += np.log(self._normaliser) if self.scaled else self._normaliser
        return True

    def distribute(self, smooth: bool, weights: Array | None, later: Array | None = None) -> bool:
        """Turn `evidence` into posteriors and, given `weights`, count. False where scaled probabilities overflow.

        `later` is the message from after each sequence, as logarithms.
        """
        zero, one = (0.0, 1.0) if self.scaled else (-np.inf, 0.0)
        self._adjoints = memory.empty(self.layout.adjoint_count)
        self._adjoints.fill(zero)
        self._backward = np.full((len(self.layout.starts) - 1, self.layout.program.message_size), one)
        if later is not None:
            self._backward[:] = np.exp(np.minimum(later, 700.0)) if self.scaled else later
        return sweeps.distribute(
            self.semiring, *self._arguments(), self._normaliser, self.layout.replayed, smooth,
            np.zeros(0) if weights is None else weights, self._backward, self._adjoints,
        )  # fmt: skip

    def counts(self, parameter: int) -> Array:
        """How often each entry of a parameter table is expected to be used."""
        start, size = self.layout.tables[FIRST_INPUT + parameter, [ADJOINT, SIZE]]
        return self._posterior(self._table(FIRST_INPUT + parameter, 1)[0], self._adjoints[start : start + size])

    def first_posterior(self) -> Array:
        """The posterior of the interface before each sequence."""
        return self._posterior(self._table(INCOMING, len(self._backward)), self._backward)

    def earlier_messages(self) -> Array:
        """The message to the rows before each sequence, as logarithms."""
        return log(self._backward) if self.scaled else self._backward

    def last_messages(self) -> Array:
        """The filtered interface after each sequence, as logarithms."""
        messages = self._table(OUTGOING, self.rows)[self.layout.starts[1:] - 1]
        return log(messages) if self.scaled else messages

    def backtrack(self, random: np.random.Generator | None = None) -> Ints:
        """The best state `(rows, variables)` of each of the program's variables; after sums, a draw by `random`."""
        program = self.layout.program
        states = np.zeros((self.rows, len(program.variables)), np.int64)
        uniform = np.zeros((0, 0)) if random is None else random.random((self.rows, len(program.steps) + 1))
        sweeps.backtrack(
            self.semiring, *self._arguments(), self.layout.replayed,
            program.axes, program.axis_ranges, program.interface, uniform, states,
        )  # fmt: skip
        return states

    def input_in(self, number: int, rows: Ints, sizes: Sequence[int], strides: Sequence[int]) -> Array:
        """One of the program's inputs as it stands in these rows, with an axis for each of its variables."""
        base, stride, pick = self.layout.tables[FIRST_INPUT + number, [BASE, STRIDE, PICK]]
        at = base + stride * rows + (self.layout.picks[rows, pick] if pick >= 0 else 0)
        for size, step in zip(sizes, strides, strict=True):
            at = at[..., None] + step * np.arange(size)
        return self.values[at]

    def on_rows(self, rows: Ints, starts: Ints, first: Array) -> "Sweep":
        """The same potentials in some of the rows, as new sequences. Neither sweep has been collected."""
        layout = self.layout
        picks = layout.tables[FIRST_INPUT : FIRST_INPUT + layout.parameters, PICK]
        parameters = [
            (len(table), layout.picks[rows, pick] if pick >= 0 else None)
            for table, pick in zip(self.parameters, picks, strict=True)
        ]
        sizes = [table.shape[1] for table in self.evidence]
        part = Sweep(lay_out(layout.program, parameters, sizes, starts), self.semiring, self.parameters, first)
        for own, whole in zip(part.evidence, self.evidence, strict=True):
            own[:] = whole[rows]
        return part

    def _arguments(self) -> tuple[Ints, Ints, Ints, Ints, Ints, Array]:
        layout = self.layout
        return layout.program.steps, layout.program.loops, layout.tables, layout.picks, layout.starts, self.values

    def _table(self, number: int, copies: int) -> Array:
        start, size = int(self.layout.tables[number, BASE]), int(self.layout.tables[number, SIZE])
        return self.values[start : start + copies * size].reshape(copies, size)

    def _posterior(self, table: Array, derivative: Array) -> Array:
        return table * derivative if self.scaled else np.exp(table + derivative)
