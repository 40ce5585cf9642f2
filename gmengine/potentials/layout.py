"""Where a program's tables lie for given rows, and how its sweeps are shared among lanes and threads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Ints, consecutive
from gmengine.kernels.contractions import BLOCKS, END, INNER, OUTER, OUTPUTS, RUNS
from gmengine.kernels.discrete_sweep import (
    BASE,
    EVIDENCE,
    INCOMING,
    KEPT,
    LEFT,
    PARAMETER,
    PICK,
    RESULT,
    RIGHT,
    ROLE,
    SHARED,
    SIZE,
    SLOT,
    UNIT,
    WORKING,
)
from gmengine.kernels.simd import NARROW, WIDE
from gmengine.potentials.program import FIRST_INPUT, Program
from gmengine.potentials.sparse import sparse_lists
from gmengine.potentials.stretches import Stretches, tasks

_SHORTEST = 64  # rows in a stretch of a chain
_LEAST_FILL = 0.25  # of the lanes, below which one lane is faster
_CHEAP_TERMS = 16  # in a sum that is quicker to make again than to fetch
_CACHED_ENTRIES = 4096  # of the tables in one lane
_MOST_WORK = 1 << 21  # floats of working space in lanes, and of counts in all tasks together


@dataclass(frozen=True)
class Workspace:
    """The tables' places for one width."""

    lanes: tuple[int, ...]
    tables: Ints
    floats: int


class Layout:
    """Each parameter has `variants` tables, of which each row `picks` one. A sparse one has a `support`."""

    def __init__(
        self,
        program: Program,
        variants: Sequence[int],
        picks: Sequence[Ints | None],
        starts: Ints,
        supports: Mapping[int, Ints],
    ) -> None:
        self.program, self.variants, self.picks, self.starts, self.supports = program, variants, picks, starts, supports
        self.rows, self.first_evidence = int(starts[-1]), FIRST_INPUT + program.parameters
        sizes, working = program.sizes.copy(), self.first_evidence + program.evidence
        self.lists, self.pairs = program.lists
        for number, support in supports.items():
            sizes[FIRST_INPUT + number] = len(support)
            self._make_sparse(int(np.argmax(program.steps[:, RIGHT] == FIRST_INPUT + number)), support)
        tables = self.tables = np.zeros((len(sizes), 5), np.int64)
        tables[:, SIZE], tables[:, PICK], roles = sizes, -1, tables[:, ROLE]
        # Working tables are kept for the backward pass if they are small and dear, and otherwise computed again.
        is_small = sizes[working:].sum() <= min(program.message_size, 4096) * 2
        roles[working:] = KEPT if is_small and self.terms.max(initial=0) > _CHEAP_TERMS else WORKING
        roles[INCOMING], roles[self.first_evidence : working] = KEPT, EVIDENCE
        copies = np.where(roles == WORKING, 0, self.rows)
        copies[UNIT : self.first_evidence], roles[UNIT : self.first_evidence] = [1, *variants], SHARED
        left = program.steps[:, LEFT]
        roles[left[roles[left] == SHARED]] = PARAMETER
        spans = np.roll(sizes * copies, -UNIT)  # the parameters come first, so that their counts can lie as they do
        ends = np.cumsum(spans)
        tables[:, BASE], self.value_count = np.roll(ends - spans, UNIT), int(ends[-1])
        self.parameter_count = int(ends[program.parameters])
        picked = {FIRST_INPUT + number: pick for number, pick in enumerate(picks) if pick is not None}
        tables[list(picked), PICK] = np.arange(len(picked))
        self.pick_table = np.array(list(picked.values()), np.int32).reshape(len(picked), self.rows)
        self._workspaces: dict[tuple[int, bool], Workspace] = {}

    @cached_property
    def parameter_spans(self) -> list[slice]:
        """Within the parameters, laid end to end."""
        return consecutive((self.tables[FIRST_INPUT : self.first_evidence, SIZE] * self.variants).tolist())

    @cached_property
    def evidence_places(self) -> list[list[int]]:
        """Where each table of evidence starts among the values, and its size in one row."""
        places: list[list[int]] = self.tables[self.first_evidence :][: self.program.evidence, [BASE, SIZE]].tolist()
        return places

    @cached_property
    def whole(self) -> Stretches:
        return Stretches.of(self.starts, None)

    @cached_property
    def cut(self) -> Stretches:
        """Rows that pass no message can be cut anywhere. A chain is cut only if that fills the lanes."""
        independent = self.program.message_size == 1
        if self.rows < (2 if independent else _SHORTEST * WIDE * _LEAST_FILL * 2):
            return self.whole
        cut = Stretches.of(self.starts, 1 if independent else _SHORTEST, 2 * self._widest)
        return cut if independent or self.width(cut) > 1 else self.whole

    def width(self, stretches: Stretches) -> int:
        return self._widest if len(stretches) > 1 and stretches.fill(self._widest) >= _LEAST_FILL else 1

    @cached_property
    def _widest(self) -> int:
        """Large tables take few lanes, so that they stay in cache and a chain's stretches are long."""
        is_small = self.tables[self.tables[:, ROLE] != SHARED, SIZE].sum() <= _CACHED_ENTRIES
        widths = (WIDE, NARROW) if is_small else (NARROW,)
        return next((width for width in widths if self.workspace(width, False).floats <= _MOST_WORK), 1)

    def workspace(self, width: int, share_nothing: bool) -> Workspace:
        if (width, share_nothing) not in self._workspaces:
            tables = self.tables.copy()
            if share_nothing:
                tables[tables[:, ROLE] == SHARED, ROLE] = PARAMETER
            outside = (tables[:, ROLE] == SHARED) & ((tables[:, PICK] < 0) | (width == 1))
            room = WIDE // width
            spans = np.where(outside, 0, -(-tables[:, SIZE] // room) * room)
            tables[:, SLOT] = np.cumsum(spans) - spans
            self._workspaces[width, share_nothing] = Workspace((0,) * width, tables, int(spans.sum()) * width)
        return self._workspaces[width, share_nothing]

    def tasks(self, spans: Ints, space: Workspace) -> list[slice]:
        most = 1 if space.floats > _MOST_WORK else _MOST_WORK // self.parameter_count
        return tasks(spans, len(space.lanes), self._row_work, most)

    @cached_property
    def terms(self) -> Ints:
        """For each step, at least as many as any one of its outputs has."""
        lists = self.lists[::3]
        return (lists[:, INNER] - lists[:, OUTER]) * (lists[:, END] - lists[:, INNER])

    @cached_property
    def _row_work(self) -> int:
        lists = self.lists[::3]
        outputs = (lists[:, OUTPUTS] - lists[:, BLOCKS]) * (lists[:, OUTER] - lists[:, OUTPUTS])
        return int((np.where(lists[:, RUNS] > 0, 1, outputs) * self.terms * 2 + 30 * outputs).sum())

    @cached_property
    def backtracking(self) -> tuple[Ints, Ints]:
        """The tables and the steps, less those that no choice among terms depends on."""
        tables, steps = self.workspace(1, False).tables.copy(), self.program.steps.copy()
        needed = np.zeros(len(tables), bool)
        for step, terms in zip(steps[::-1], self.terms[::-1], strict=True):
            again = needed[step[RESULT]] and tables[step[RESULT], ROLE] == WORKING
            needed[step[LEFT:]] = again or terms > 1
            step[RESULT] = step[RESULT] if again else UNIT
        tables[~needed, ROLE] = WORKING
        return tables, steps

    def _make_sparse(self, step: int, support: Ints) -> None:
        program = self.program
        lists, pairs = sparse_lists(
            program.axes[program.bounds[step] : program.bounds[step + 1]], support, len(self.pairs)
        )
        self.lists, self.pairs = self.lists.copy(), np.concatenate([self.pairs, pairs])
        self.lists[3 * step : 3 * step + 3] = lists
