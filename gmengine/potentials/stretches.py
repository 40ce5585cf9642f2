"""Sequences cut into stretches, so that lanes and threads can sweep them side by side.

A filter forgets where it started. So the message into a stretch is found by sweeping some rows before it, from any
start. Afterwards it is checked against the message that the stretch before really ended with, and only a sweep in
which all of them agree to rounding is used. A chain that does not forget is swept whole.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.threads import MOST_TURNS, TURN

# Given stretches, their messages (which it advances) and whether to keep each row's results: did the sweep succeed?
Advance = Callable[[Ints, Array, bool], bool]
Distance = Callable[[Array, Array], float]  # between two sets of messages, relative to their size

_AGREEMENT = 1e-13
_EXPECTED = 1e-14  # distances shrink geometrically with the run-up; a sweep is tried once they promise this
_HOPELESS = 1e-5  # and given up where all the room would promise no better than this
_FIRST_RUN_UP = 16
_LONGEST = 2048  # rows
_SIDE_BY_SIDE = 32  # stretches: enough for the lanes of two threads


@dataclass(frozen=True)
class Stretches:
    spans: Ints  # (stretches, 2)  first rows and lengths, longest first
    first: Ints  # (sequences,)  each sequence's first stretch
    last: Ints  # (sequences,)  and its last
    earlier: Ints  # (cuts,)  the stretch before each cut
    later: Ints  # (cuts,)  and the one after it

    @staticmethod
    def of(starts: Ints, shortest: int | None, side_by_side: int = _SIDE_BY_SIDE) -> "Stretches":
        """Cut into about equal lengths, of at least `shortest` rows or so; or with None, not at all."""
        lengths, rows = starts[1:] - starts[:-1], int(starts[-1])
        wanted = side_by_side * math.ceil(rows / (side_by_side * _LONGEST))
        counts = (
            np.ones_like(lengths)
            if shortest is None
            else np.maximum(np.minimum((lengths * wanted + rows // 2) // rows, lengths // shortest), 1)
        )
        ends = np.cumsum(counts)
        sequence = np.repeat(np.arange(len(counts)), counts)
        number = np.arange(ends[-1]) - (ends - counts)[sequence]
        firsts = starts[sequence] + lengths[sequence] * number // counts[sequence]
        sizes = np.append(firsts[1:], rows) - firsts
        order = np.argsort(-sizes, kind="stable")
        place, cuts = np.argsort(order), np.flatnonzero(number)
        spans = np.column_stack([firsts, sizes])[order]
        return Stretches(spans, place[ends - counts], place[ends - 1], place[cuts - 1], place[cuts])

    def __len__(self) -> int:
        return len(self.spans)

    @property
    def room(self) -> int:
        """The rows that every cut has on both sides."""
        return int(min(self.spans[self.earlier, 1].min(), self.spans[self.later, 1].min()))

    def fill(self, width: int) -> float:
        """The share of the lanes that would have work."""
        return float(self.spans[:, 1].sum() / (width * self.spans[::width, 1].sum()))

    def _messages(self, given: Array, guess: Array, backward: bool = False) -> Array:
        """Those `given` for each sequence, and `guess` at the cuts."""
        messages = np.empty((len(self), given.shape[1]))
        messages[self.earlier if backward else self.later] = guess
        messages[self.last if backward else self.first] = given
        return messages

    def collect(
        self,
        first: Array,
        guess: Array,
        advance: Advance,
        distance: Distance,
        remembers: bool = True,
        is_gradual: bool = True,
    ) -> tuple[Array, int] | None:
        """The message after each sequence, and the rows of run-up that it took; or None. Best paths merge all at once,
        so their forgetting is not gradual."""
        if not (remembers and len(self.later)):
            messages = self._messages(first, guess)
            return (messages[self.last], 0) if advance(self.spans, messages, True) else None
        before, shorter = None, 1
        for run_up in self._run_ups():
            found = self._run_up(self.spans[self.later, 0] - run_up, run_up, guess, advance)
            if found is None:
                return None
            if before is not None and distance(before, found) < _EXPECTED ** (shorter / run_up):
                messages = self._messages(first, found)
                if not advance(self.spans, messages, True):
                    return None
                if agree(distance(messages[self.earlier], found)):
                    return messages[self.last], run_up
            elif (
                is_gradual
                and before is not None
                and min(distance(before, found), 0.9) ** (self.room / shorter) > _HOPELESS
            ):
                return None
            before, shorter = found, run_up
        return None

    def distribute(self, last: Array, guess: Array, run_up: int, advance: Advance, distance: Distance) -> Array | None:
        """The same backwards, to the message before each sequence. With no run-up, `guess` holds at every cut."""
        found = self._run_up(self.spans[self.later, 0], run_up, guess, advance) if run_up else guess
        if found is None or not advance(self.spans, messages := self._messages(last, found, backward=True), True):
            return None
        return messages[self.first] if not run_up or agree(distance(messages[self.later], found)) else None

    def _run_ups(self) -> list[int]:
        room = self.room
        return [*(_FIRST_RUN_UP << n for n in range(int(0.8 * room / _FIRST_RUN_UP).bit_length())), room]

    def _run_up(self, firsts: Ints, rows: int, guess: Array, advance: Advance) -> Array | None:
        messages = np.tile(guess, (len(firsts), 1))
        return messages if advance(np.column_stack([firsts, np.full_like(firsts, rows)]), messages, False) else None


def agree(distance: float, in_one_sweep: bool = True) -> bool:
    """Whether the guess at a cut was right. Separate passes over the rows round a little differently."""
    return distance < _AGREEMENT * (1 if in_one_sweep else 10)


def tasks(spans: Ints, width: int, row_work: int, most: int = MOST_TURNS) -> list[slice]:
    """Runs of whole batches of stretches, of about equal work."""
    if len(spans) <= width:
        return [slice(None)]
    steps = np.cumsum(spans[::width, 1])
    count = min(int(steps[-1]) * width * row_work // TURN, most, MOST_TURNS)
    if count < 2:
        return [slice(None)]
    count -= count % 2
    ends = sorted(set((np.searchsorted(steps, steps[-1] * np.arange(1, count + 1) // count) + 1).tolist()))
    return [slice(first * width, last * width) for first, last in zip([0, *ends], ends, strict=False)]
