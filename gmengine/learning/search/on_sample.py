"""The search on many rows: starts are chosen and raced on a sample, and the winner goes on with all."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gmengine.data.evidence import Evidence
from gmengine.inference.blocks.solver import BlockSolver
from gmengine.inference.solution import Solver
from gmengine.learning.direct import DirectRun, DirectRuns
from gmengine.learning.rows import Rows
from gmengine.learning.run import Run
from gmengine.learning.search.directly import DirectSearch
from gmengine.learning.search.race import STAGE_TOLERANCE, Learner, Search

_ITERATIONS = 100  # on a sample
_FEWEST_ROWS, _FOR_A_STATE, _FOR_A_PARAMETER = 3000, 100, 6  # of a sample from memory
_FEWEST_SEQUENCES = 8


class SampledSearch(Search, ABC):
    _on_sample: Search | None = None
    _has_raced = False

    @property
    def e_steps(self) -> int:
        return super().e_steps + (self._on_sample.e_steps if self._on_sample and self._has_raced else 0)

    @property
    def has_begun(self) -> bool:
        return self._on_sample is not None and self._on_sample.has_begun

    def best(self) -> Run:
        return super().best() if self.runs or not self._on_sample else self._on_sample.best()

    def notes(self) -> list[str]:
        assert self._on_sample is not None
        return list(dict.fromkeys([*self._on_sample._remarks, *super().notes(), *self._on_sample._set_aside()]))

    @abstractmethod
    def sample(self) -> tuple[Solver, Evidence, bool]:
        """Its solver, its rows, and whether those are all the rows."""

    def mend(self) -> None:
        """Once the winner has settled on all the rows."""

    def search(self) -> None:
        (like, sample, is_all), solver, limits = self.sample(), self.solver, self.limits
        if not (is_all := is_all and not solver.is_iterative):
            limits = replace(
                limits, iterations=min(limits.iterations, _ITERATIONS), tol=max(limits.tol, STAGE_TOLERANCE)
            )
        may_be_direct = limits.accelerate and limits.iterations and not self.has_states
        kind, learner = (DirectSearch, Learner(DirectRuns())) if may_be_direct else (Search, Learner())
        race = self._on_sample = kind(like, Rows.of(sample), limits, self.floors, self._report, learner)
        race.scales = self.scales
        if (self.all_started and limits.restarts in ("auto", 0, 1)) or (is_all and limits.restarts in (0, 1)):
            race.begin()
        if not race.runs or (is_all and isinstance(race.runs[0], DirectRun)):
            self._has_raced = True
            race.forget()
            race.search()
        # Where the sample is all the rows, the history is that of the winning run from its start, as it is in memory.
        number, run = race.runs.index(race.best()), self._take_over(from_its_start=is_all)
        while True:
            run.advance(self.limits.iterations, self.least_gain, lambda: self._report(number, race.planned, run))
            if not self._leaps(run):
                break
        self.mend()

    def cut_short(self) -> None:
        if not self.runs:
            self._take_over(from_its_start=False)

    def _take_over(self, from_its_start: bool) -> Run:
        race = self._on_sample
        assert race is not None
        winner, self.first_start = race.best(), race.first_start
        is_done = from_its_start and isinstance(winner, DirectRun)  # blocks cannot take its steps
        start = race.start_of[winner] if from_its_start and not is_done else winner.point.values
        self.solver.settle(start)
        run = self._enter(winner.maximiser, start)
        if is_done:
            run.history, run.is_stuck = list(winner.history), winner.has_settled(self.least_gain)
        return run


class BlockSearch(SampledSearch):
    def sample(self) -> tuple[Solver, Evidence, bool]:
        solver, blocks = self.solver, self.rows.blocks
        assert blocks is not None and isinstance(solver, BlockSolver)
        sample, is_all = blocks.sample(solver.plan)
        return solver.job.solver(sample, bool(solver.limited)), sample, is_all


class ThinnedSearch(SampledSearch):
    """Of rows in memory. A sample can miss a rare state, so split-and-merge moves follow on all the rows."""

    solver_of: Callable[[Evidence], Solver]

    @staticmethod
    def suits(solver: Solver) -> bool:
        """The sample is of whole sequences, and must hold several."""
        evidence, share = solver.evidence, _rows_to_race_on(solver) / solver.evidence.rows
        return share < 0.5 and share * evidence.units().sequences >= _FEWEST_SEQUENCES and evidence.weights is None

    def sample(self) -> tuple[Solver, Evidence, bool]:
        units = self.given.units().sequences
        count = units * _rows_to_race_on(self.solver) // self.given.rows
        sample = self.given.units_at(np.sort(self.random.choice(units, count, replace=False)))
        return self.solver_of(sample), sample, False

    def mend(self) -> None:
        self._swap_while_it_helps()
        self._finish()


def _rows_to_race_on(solver: Solver) -> int:
    """Fewer under an approximation, whose rows cost far more."""
    structure, is_exact = solver.plan.structure, solver.objective_is == "monotone" and not solver.is_iterative
    states = max(node.dim for node in structure.nodes.values() if node.discrete)
    return max(_FEWEST_ROWS, _FOR_A_STATE * states, _FOR_A_PARAMETER * structure.free_count) // (1 if is_exact else 3)
