"""Incremental EM (Neal and Hinton): an M step after each block's E step, on every block's latest statistics."""

import numpy as np

from gmengine.data.evidence import Evidence
from gmengine.errors import Error
from gmengine.graph.structure import Values
from gmengine.inference.limits import BestStates, Rebuild
from gmengine.inference.solution import Goal, Solver
from gmengine.inference.statistics import Statistics
from gmengine.learning.em import Climb, Point
from gmengine.learning.maximise import Maximiser


def blocks_of(evidence: Evidence, count: int) -> list[Evidence]:
    """Independent rows are dealt out in turn; otherwise whole sequences are."""
    temporal, units = evidence.structure.temporal, evidence.units().sequences
    if units < count:
        raise Error(
            f"blocks={count} needs as many independent {'sequences' if temporal else 'rows'}, and the data have "
            f"{units}. Use fewer blocks, or gm.OnlineFit for one long sequence."
        )
    return [evidence.units_at(np.arange(first, units, count)) for first in range(count)]


class IncrementalClimb(Climb):
    """An iteration is one pass over the blocks."""

    def __init__(
        self,
        solver: Solver,
        maximiser: Maximiser,
        start: Values,
        accelerate: bool,
        blocks: list[Solver],
        rebuild: Rebuild,
    ) -> None:
        super().__init__(solver, maximiser, start, accelerate=False)
        self.blocks = [BestStates(block, rebuild) for block in blocks] if solver.has_hard_states else blocks
        self.gathered = [self._gather(block, start) for block in self.blocks]

    def _gather(self, block: Solver, values: Values) -> tuple[Values, Statistics]:
        return values, block.run(self.solver.softened(values), Goal.STATISTICS).statistics()

    def iteration(self) -> Point:
        values = self.point.values
        for number, block in enumerate(self.blocks):
            total = Statistics()
            self.gathered[number] = self._gather(block, values)
            for old, statistics in self.gathered:
                total.include(self.maximiser.moved(statistics, old, values), 1.0)
            values = self.maximise(Point(values, 0.0, total, None))
        self.e_steps += 1
        new = self.expect(values, None)
        if new.objective >= self.point.objective:
            return new
        # What never falls is the free energy. Should the likelihood do so, take a batch step, and start afresh there.
        new = self.expect(self.maximise(self.point), None)
        self.gathered = [self._gather(block, new.values) for block in self.blocks]
        return new
