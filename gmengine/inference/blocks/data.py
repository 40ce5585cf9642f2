"""Data in blocks, once they have been surveyed: how large a block may be, and the solver that takes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from gmengine.data.evidence import Evidence
from gmengine.data.sources.opening import width_of
from gmengine.data.sources.partitions import Block, Loaded, Sizes
from gmengine.data.sources.sample import Wanted, gathered
from gmengine.data.sources.store import Store
from gmengine.errors import TooLargeError
from gmengine.graph.structure import Structure
from gmengine.inference.blocks.solver import BlockSolver
from gmengine.inference.blocks.survey import Survey, surveyed
from gmengine.inference.blocks.sweep import BlockInference
from gmengine.planning.cost import FLOAT, case_floats, discrete_cost, estimate, with_rows
from gmengine.planning.limits import lacks_density
from gmengine.planning.methods import InferenceProblem, MethodChoice
from gmengine.planning.plan import Plan
from gmengine.planning.request import Request
from gmengine.threads import MOST_THREADS

Result = TypeVar("Result")

_BYTES_FOR_A_COLUMN, _MOST_BYTES = 5e6, 64e6  # of one block's working memory
_PART_BYTES = 256e6  # the same for a part of a sequence, each of which has a cost at its ends
_SAMPLE_BYTES = 1e9
_FEWEST_ROWS, _APPROXIMATE_ROWS = 1024, 8192


@dataclass(frozen=True, eq=False)
class BlockData:
    store: Store
    structure: Structure
    survey: Survey
    wanted: Wanted
    block_rows: int | None  # if the user chose

    @staticmethod
    def of(store: Store, sample_rows: int, block_rows: int | None, with_sums: bool = True) -> "BlockData":
        structure = store.source.reader.structure
        wanted = Wanted.of(structure, store.source.starts, sample_rows)
        return BlockData(store, structure, surveyed(store, structure, wanted, with_sums), wanted, block_rows)

    def under(self, structure: Structure) -> "BlockData":
        """For the same graph rewritten. If that has more nodes, the planner must know which of them read gaps."""
        if structure.nodes.keys() == self.structure.nodes.keys():
            return replace(self, structure=structure)
        visibility = surveyed(self.store, structure, replace(self.wanted, rows=self.wanted.rows[:0]), False).visibility
        return replace(self, structure=structure, survey=replace(self.survey, visibility=visibility))

    @property
    def rows(self) -> int:
        return int(self.store.source.starts[-1])

    @cached_property
    def outline(self) -> Evidence:
        """The sample, with the rare rows that it missed. Where rows are time steps, those stand out of context."""
        return gathered(self.structure, self.survey.sample, self.wanted.firsts, self.survey.telling.values())

    def sample(self, plan: Plan) -> tuple[Evidence, bool]:
        """As much of it as the plan has room for, and whether that is all the rows."""
        in_context = self.structure.temporal and any(len(part.numbers) for part in self.survey.sample)
        sample = gathered(self.structure, self.survey.sample, self.wanted.firsts) if in_context else self.outline
        rows = plan.visibility.rows
        most = sample.rows if plan.obstacle else max(rows, int(_SAMPLE_BYTES * rows // max(estimate(plan).memory, 1)))
        if sample.rows <= most or not self.structure.temporal:
            thinned = sample if sample.rows <= most else sample.units_at(np.arange(most) * sample.rows // most)
            return thinned, thinned is sample and len(self.wanted.rows) == self.rows
        starts, seen = np.append(sample.starts[sample.starts < most], most), sample.seen.items()
        weights = None if sample.weights is None else sample.weights[:most]
        return Evidence(
            self.structure, starts, {name: column.take(slice(most)) for name, column in seen}, weights
        ), False

    def head(self, rows: int) -> Evidence:
        """Up to so many of the first rows."""
        (block,) = self.store.each(_head, self.structure, {0: rows})
        return self.outline if block is None else block

    def each(self, work: Callable[[Evidence], Result]) -> Iterator[Result]:
        """For independent rows."""
        return (result for results in self.store.each(partial(_on_share, work), self.structure) for result in results)

    def problem(self, request: Request, hard: bool = False, learning: bool = True) -> InferenceProblem:
        """For the largest block."""
        problem = InferenceProblem(self.structure, self.survey.visibility, request, learning=learning)
        sizes = self._sizes(problem, hard)
        longest = min(self.store.source.longest, sizes.part or self.rows) if self.structure.temporal else 0
        problem = self._for_rows(problem, max(min(sizes.rows, self.rows), longest))
        try:
            problem.choice()
        except TooLargeError as error:
            if sizes.part or longest <= sizes.rows:
                raise
            raise type(error)(
                f"{error} Only exact inference with a density, and without hard=True, can take a sequence in blocks, "
                f"and the longest has {longest:,} rows: cut it into shorter ones."
            ) from None
        return problem

    def solver(self, problem: InferenceProblem, choice: MethodChoice, hard: bool = False) -> BlockSolver:
        store, sizes, outline = self.store, self._sizes(problem, hard), self.outline
        if sizes.part is None and store.cuts_sequences:
            store = store.resized(replace(store.sizes, part=None))
        is_cut = store.temporal and sizes.rows < store.source.longest
        store.most_at_once = int(min(problem.request.memory_limit / self._budgets(problem)[is_cut], MOST_THREADS))
        weighted = replace(outline, weights=np.full(outline.rows, self.survey.weight / outline.rows))
        return BlockSolver(store, BlockInference(problem, choice, sizes, hard), weighted)

    def _budgets(self, problem: InferenceProblem) -> tuple[float, float]:
        """The working memory of a block, and of a part of a sequence."""
        block = min(_BYTES_FOR_A_COLUMN * width_of(self.structure), _MOST_BYTES)
        return min(block, problem.request.memory_limit / 2), min(_PART_BYTES, problem.request.memory_limit / 2)

    def _sizes(self, problem: InferenceProblem, hard: bool) -> Sizes:
        """Only the exact engine can take a sequence in parts."""
        rows, part = (self.block_rows or _rows_within(problem.exact_plan, budget) for budget in self._budgets(problem))
        problem = self._for_rows(problem, min(rows, self.rows))
        if problem.request.method not in ("auto", "exact") or problem.why_not_exact:
            return Sizes(self.block_rows or _APPROXIMATE_ROWS, None)
        linearised = problem.exact_plan.nonlinear or problem.exact_plan.computed
        return Sizes(rows, None if hard or linearised or lacks_density(problem.exact_plan, self.outline) else part)

    def _for_rows(self, problem: InferenceProblem, rows: int) -> InferenceProblem:
        sequences = (len(self.store.source.starts) - 1) * rows // self.rows if self.structure.temporal else 1
        return replace(problem, visibility=replace(problem.visibility, rows=rows, sequences=max(sequences, 1)))


def _rows_within(plan: Plan, budget: float) -> int:
    structure, width = plan.structure, width_of(plan.structure)
    one, two = with_rows(plan, 1), with_rows(plan, 2)
    row = sum(discrete_cost(two, part).memory - discrete_cost(one, part).memory for part in plan.discrete)
    for part in plan.continuous:
        family = part.families[0]
        if part.tree or family.is_generalised or family.name in plan.visibility.gappy:  # others take one fused pass
            row += FLOAT * case_floats(plan, part) * structure.configurations(part.boundary)
    return max(int(budget) // (row + FLOAT * (width + 4)), _FEWEST_ROWS)


def _head(structure: Structure, loaded: Loaded, rows: int) -> Block | None:
    return loaded.block(structure, loaded.partition.within((0, min(rows, loaded.partition.stop))))


def _on_share(work: Callable[[Evidence], Result], structure: Structure, loaded: Loaded, _: None) -> list[Result]:
    blocks = (loaded.block(structure, part) for part in loaded.parts(Sizes(4 * _APPROXIMATE_ROWS, None), False))
    return [work(block) for block in blocks if block]
