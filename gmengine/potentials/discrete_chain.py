"""Discrete potentials in every row, and forward-backward or Viterbi over them."""

from typing import Any

import numpy as np

from gmengine import memory
from gmengine.arrays import Array, Ints, log
from gmengine.kernels import discrete_sweep as sweeps
from gmengine.kernels.contractions import BEST, LOGS, SCALED
from gmengine.kernels.discrete_sweep import BASE, SIZE
from gmengine.kernels.distances import between_tables
from gmengine.potentials.layout import Layout, Workspace
from gmengine.potentials.program import FIRST_INPUT
from gmengine.threads import in_threads

_NONE = np.zeros(0)


class Sweep:
    """One run in one semiring. Add logarithms to `evidence`, then collect, then distribute or backtrack."""

    def __init__(self, layout: Layout, semiring: int, parameters: Array, first: Array) -> None:
        """`parameters` are the tables end to end. `first` is the message before each sequence, as logarithms of numbers
        no larger than 1."""
        self.layout, self.semiring, self.parameters, self.rows = layout, semiring, parameters, layout.rows
        self.scaled = semiring == SCALED
        self.values = memory.empty(layout.value_count)
        self._one = self.values[0] = 1.0 if self.scaled else 0.0
        self.values[1 : layout.parameter_count] = parameters if self.scaled else log(parameters)
        places = layout.evidence_places
        self.evidence = [self.values[at : at + self.rows * size].reshape(self.rows, size) for at, size in places]
        if places:
            memory.clear(self.values[places[0][0] : places[-1][0] + self.evidence[-1].size])
        self.log_evidence = memory.zeros(self.rows)  # log p(row | the rows before it)
        self.filter_is_sound = False  # whether collect alone shows that no underflow matters
        self.run_up = 0  # the rows that the chain takes to forget, where it was swept in stretches
        self._first, self._normaliser = np.exp(first) if self.scaled else first, memory.empty(self.rows)
        self._last = self._earlier = self._counts = _NONE

    def collect(self, cut: bool = True) -> bool:
        """False where scaled probabilities underflow."""
        layout, size = self.layout, self.layout.program.message_size
        guess = np.full(size, 1 / size if self.scaled else 0.0)
        cut = cut and len(layout.cut.later) > 0
        for stretches in (layout.cut, layout.whole) if cut else (layout.whole,):
            self._stretches = stretches
            if found := stretches.collect(
                self._first, guess, self._forward, self._distance, size > 1, self.semiring != BEST
            ):
                self._last, self.run_up = found
                return True
        return False

    def distribute(
        self, smooth: bool, count: bool = False, weights: Array | None = None, later: Array | None = None
    ) -> bool:
        """Turn `evidence` into posteriors, and maybe count. False where scaled probabilities overflow, or where the
        stretches did not agree.

        `later` is the message from after each sequence, as logarithms.
        """
        layout, stretches, space = self.layout, self._stretches, self._space()
        ones, last = np.full(layout.program.message_size, self._one), np.full(self._first.shape, self._one)
        if later is not None:
            last[:] = np.exp(np.minimum(later, 700.0)) if self.scaled else later

        def backward(spans: Ints, messages: Array, answer: bool) -> bool:
            def part(batch: slice) -> tuple[bool, Array]:
                counts = np.zeros(layout.parameter_count) if count and answer else _NONE
                adjoints = memory.empty(space.floats)
                succeeded = sweeps.backward(
                    space.lanes, self._machine(space.tables, space), spans[batch], messages[batch], self._normaliser,
                    adjoints, smooth, answer, _NONE if weights is None else weights, counts,
                )  # fmt: skip
                return succeeded, counts

            successes, counts = zip(*in_threads(part, layout.tasks(spans, space)), strict=True)
            self._counts = sum(counts[1:], counts[0])
            return all(successes)

        earlier = stretches.distribute(last, ones, self.run_up if smooth else 0, backward, self._distance)
        self._earlier = _NONE if earlier is None else earlier
        return earlier is not None

    def counts(self) -> Array:
        """How often each entry of `parameters` is expected to be used."""
        return self._counts[1:] * self.parameters if self.scaled else self._counts[1:]

    def first_posterior(self) -> Array:
        """The posterior of the interface before each sequence."""
        return self._first * self._earlier if self.scaled else np.exp(self._first + self._earlier)

    def earlier_messages(self) -> Array:
        """The message to the rows before each sequence, as logarithms."""
        return log(self._earlier) if self.scaled else self._earlier

    def last_messages(self) -> Array:
        """The filtered interface after each sequence, as logarithms."""
        return log(self._last) if self.scaled else self._last

    def backtrack(self, random: np.random.Generator | None = None) -> Ints:
        """The best state `(rows, variables)` of each of the program's variables; after sums, a draw by `random`."""
        layout, program = self.layout, self.layout.program
        reader_of = {
            v: table for table in range(layout.first_evidence + program.evidence) for v in program.strides[table]
        }
        readers, columns = np.unique([reader_of[v] for v in range(len(program.states))], return_inverse=True)
        entries = self._chosen_entries(readers, random)
        states = memory.integers(len(program.states) * self.rows).reshape(-1, self.rows)
        for v, (size, table) in enumerate(zip(program.states, readers[columns], strict=True)):
            chosen, support = entries[:, columns[v]], layout.supports.get(table - FIRST_INPUT)
            chosen, stride = chosen if support is None else support[chosen], program.strides[table][v]
            if program.sizes[table] < self.rows:  # looking up is quicker than dividing
                (np.arange(program.sizes[table]) // stride % size).take(chosen, out=states[v], mode="clip")
            else:
                states[v] = chosen // stride % size
        return states.T

    def input_in(self, number: int, rows: Ints) -> Array:
        """One of the program's inputs, none of which is sparse, as it stands in these rows."""
        layout = self.layout
        if number >= layout.program.parameters:
            return self.evidence[number - layout.program.parameters][rows]
        (base, size), pick = layout.tables[FIRST_INPUT + number, [BASE, SIZE]], layout.picks[number]
        return self.values[base : base + size * layout.variants[number]].reshape(-1, size)[
            0 * rows if pick is None else pick[rows]
        ]

    def on_rows(self, rows: Ints, starts: Ints, first: Array) -> "Sweep":
        """The same potentials in some of the rows, as new sequences. Neither sweep has been collected."""
        layout = self.layout
        picks = [None if pick is None else pick[rows] for pick in layout.picks]
        part = Sweep(
            Layout(layout.program, layout.variants, picks, starts, layout.supports),
            self.semiring,
            self.parameters,
            first,
        )
        for table, whole in zip(part.evidence, self.evidence, strict=True):
            table[:] = whole[rows]
        return part

    def _chosen_entries(self, readers: Ints, random: np.random.Generator | None) -> Ints:
        """`(rows, readers)`. Paths merge on the way back, so the choice at each cut is guessed and checked too."""
        layout, stretches, ones = self.layout, self._stretches, np.full(self.layout.program.message_size, self._one)
        (tables, replayed), space = layout.backtracking, layout.workspace(1, False)
        entries = memory.integers(self.rows * len(readers)).reshape(self.rows, len(readers))
        uniform = np.zeros((0, 0)) if random is None else random.random((self.rows, len(replayed) + 1))

        def backward(spans: Ints, messages: Array, _: bool = True) -> bool:
            def part(batch: slice) -> None:
                scores = np.empty(max(layout.terms.max(), len(ones)))
                sweeps.backtrack(
                    self._machine(tables, space), spans[batch], messages[batch], replayed, uniform, readers, entries,
                    scores,
                )  # fmt: skip

            in_threads(part, layout.tasks(spans, space))
            return True

        if not len(readers):
            return entries
        run_up = min(2 * self.run_up, stretches.room) if self.run_up else 0
        if stretches.distribute(self._last, ones, run_up, backward, _differ) is None:
            layout.whole.distribute(self._last, ones, 0, backward, _differ)
        return entries

    def _forward(self, spans: Ints, messages: Array, keep: bool) -> bool:
        space, outputs = self._space(), (self._normaliser, self.log_evidence) if keep else (_NONE, _NONE)

        def part(batch: slice) -> float:
            return sweeps.forward(
                space.lanes, self._machine(space.tables, space), spans[batch], messages[batch], *outputs
            )

        smallest = min(in_threads(part, self.layout.tasks(spans, space)))
        self.filter_is_sound = smallest > sweeps.SMALLEST_SAFE_ENTRY
        return smallest >= 0

    def _space(self) -> Workspace:
        """Counts in logarithms are taken lane by lane."""
        return self.layout.workspace(self.layout.width(self._stretches), self.semiring == LOGS)

    def _machine(self, tables: Ints, space: Workspace) -> sweeps.Machine:
        layout = self.layout
        program: tuple[Any, Any, Any, Any, Any] = (
            layout.program.steps,
            layout.lists,
            layout.pairs,
            tables,
            layout.pick_table,
        )
        return sweeps.Machine(self.semiring, *program, self.values, memory.empty(space.floats))

    def _distance(self, one: Array, other: Array) -> float:
        return between_tables(one, other, self.scaled)


def _differ(one: Array, other: Array) -> float:
    return float(not np.array_equal(one, other))
