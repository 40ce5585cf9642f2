"""The search where rows are in blocks: starts are chosen and raced on a sample, and the winner climbs on all."""

from dataclasses import replace

from gmengine.blocks.solver import BlockSolver
from gmengine.learning.rows import Rows
from gmengine.learning.search import LAP_TOLERANCE, Search

_ITERATIONS = 100  # on a sample


class SampledSearch(Search):
    _raced = 0  # E steps on the sample

    @property
    def e_steps(self) -> int:
        return self._raced + super().e_steps

    def run(self) -> None:
        solver, blocks, limits = self.solver, self.rows.blocks, self.limits
        assert blocks is not None and isinstance(solver, BlockSolver)
        sample, is_all = blocks.sample(solver.plan)
        if not (is_all := is_all and not solver.is_iterative):
            limits = replace(limits, iterations=min(limits.iterations, _ITERATIONS), tol=max(limits.tol, LAP_TOLERANCE))
        like = solver.job.solver(sample, bool(solver.limited))
        race = Search(like, Rows.of(sample), limits, self.floors, lambda *_: None)
        race.scales = self.scales
        if (self.all_started and limits.restarts in ("auto", 0, 1)) or (is_all and limits.restarts in (0, 1)):
            race.begin()
        else:
            race.run()
            self._raced = race.e_steps
        winner, self.first_start = race.best(), race.first_start
        # Where the sample is all the rows, the history is that of the winning run from its start, as it is in memory.
        start = race.start_of[winner] if is_all else winner.point.values
        solver.settle(start)
        self.climbs.append(self._climb_type(solver, winner.maximiser, start, self.limits.accelerate))
        self._advance(self.climbs[0], self.limits.iterations, self.least_gain)
