"""Any method of inference on all the blocks, as one solver that gives their likelihood and statistics."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.data.sources.store import Store
from gmengine.errors import DataError
from gmengine.families.gaussian import Detail
from gmengine.graph.structure import Values
from gmengine.inference.blocks.seams import has_seams, swept_at_once
from gmengine.inference.blocks.sweep import BlockInference, Pass, backward, forward
from gmengine.inference.blocks.tally import PassTotals, Recount, RecountedOutcomes
from gmengine.inference.boundary import BackwardMessage
from gmengine.inference.exact.checkpoints import Checkpoint
from gmengine.inference.exact.continuous import WithoutDensity
from gmengine.inference.exact.zero_noise import ZeroNoise
from gmengine.inference.solution import Diagnostics, Goal, Solution, Solver
from gmengine.inference.statistics import Statistics
from gmengine.planning.plan import Plan

_NO_ROWS = "blocks leave no answers by row"


class Totals(Solution):
    def __init__(self, plan: Plan, tally: PassTotals) -> None:
        self.plan, self._tally, self.cost = plan, tally, -tally.objective if tally.lacks_density else None
        self.diagnostics = Diagnostics(error=tally.error or None)

    @property
    def objective(self) -> float:
        return self._tally.objective

    def statistics(self) -> Statistics:
        return self._tally.statistics

    def probabilities(self, name: str) -> Array:
        raise NotImplementedError(_NO_ROWS)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        raise NotImplementedError(_NO_ROWS)


class BlockSolver(Solver):
    """It keeps nothing of a block between passes, so an iterative method starts afresh in each."""

    def __init__(self, store: Store, job: BlockInference, evidence: Evidence) -> None:
        """`evidence` stands in for the rows: it has their total weight, and a value wherever they have any."""
        self.store, self.job, self.plan, self.evidence = store, job, job.choice.plan, evidence
        self.like, self._has_density = job.solver(evidence), False
        self._has_seams = has_seams(store, job)
        self._wrong_guesses = self._pause = 0  # passes until the next guess
        self._follow()

    def _follow(self) -> None:
        self.follow(self.like)
        if self.is_iterative and self.objective_is == "monotone" and not self.like.has_gradient:
            self.objective_is = "estimate"

    @property
    def has_gradient(self) -> bool:
        return self.like.has_gradient

    def softened(self, values: Values) -> Values:
        return self.like.softened(values)

    def settle(self, values: Values) -> None:
        if isinstance(self.like, ZeroNoise) and not self.limited and not self._has_density:
            self.run(values, Goal.LIKELIHOOD)

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Totals:
        run = Pass(values, values if goal is Goal.STATISTICS else None, bool(self.limited), thorough)
        tally = self._tally(run)
        if tally.lacks_density and isinstance(self.like, ZeroNoise) and not self.limited:
            if self._has_density:
                raise WithoutDensity("With zero noise, these values leave some of the rows no density.")
            self.like.take_limit()
            self._follow()
            return self.run(values, goal)
        self._has_density = not tally.lacks_density
        recount = Recount(self.plan.structure, values, tally, lambda trial: self._tally(replace(run, trial=trial)))
        tally.statistics.outcomes = [RecountedOutcomes(recount, name) for name in tally.cases]
        return Totals(self.plan, PassTotals(tally.objective, tally.lacks_density, tally.statistics, error=tally.error))

    def best_states(self, values: Values) -> dict[str, Ints]:
        raise NotImplementedError(_NO_ROWS)

    def _tally(self, run: Pass) -> PassTotals:
        """A chain that does not forget under these values may under later ones, so it is tried less and less often."""
        self._pause -= 1
        if self._has_seams and self._pause < 0:
            with suppress(DataError):
                return swept_at_once(self.store, self.job, run)
            self._wrong_guesses += 1
            self._pause = 2**self._wrong_guesses
        return self._swept_in_turn(run)

    def _swept_in_turn(self, run: Pass) -> PassTotals:
        store, total, checkpoints = self.store, PassTotals(), {chain[0]: [Checkpoint()] for chain in self.store.chains}
        last = {chain[-1] for chain in store.chains}
        for numbers in store.rounds():
            calls = {n: checkpoints[n][0] for n in numbers if run.trial is None or n not in last}
            results = store.each(partial(forward, run), self.job, calls) if calls else ()
            for number, (tally, found) in zip(calls, results, strict=True):
                total.add(tally)
                checkpoints |= {} if number in last else {number: found, number + 1: found[-1:]}
        if run.trial is None:
            return total
        total, later = PassTotals(), dict[int, BackwardMessage | None]()
        for numbers in store.rounds(backward=True):
            both = {number: (checkpoints.pop(number), later.pop(number, None)) for number in numbers}
            for number, (tally, earlier) in zip(both, store.each(partial(backward, run), self.job, both), strict=True):
                total.add(tally)
                later[number - 1] = earlier
        return total
