"""The search where runs are direct. Its starts are cheap, and it takes more only while they end in different places."""

from gmengine.learning.direct import DirectRun, DirectRuns
from gmengine.learning.run import Run
from gmengine.learning.search.race import Search

_AGREEING, _MOST_STARTS, _ITERATIONS = 3, 12, 100


class DirectSearch(Search):
    """Where the engine does not confirm the result, or it has collapsed, the usual search takes its place."""

    _spent = 0  # passes of the runs that were dropped

    @property
    def _new_runs(self) -> DirectRuns:
        assert isinstance(self._learner.new_run, DirectRuns)
        return self._learner.new_run

    @property
    def e_steps(self) -> int:
        return self._spent + super().e_steps

    def search(self) -> None:
        super().search()
        if self._new_runs.are_direct and not self._is_sound(self.best()):
            self._spent, self._new_runs.is_allowed = self.e_steps, False
            self.forget()
            super().search()

    def _is_sound(self, run: Run) -> bool:
        return (not isinstance(run, DirectRun) or run.is_confirmed(self.least_gain)) and not self._collapsed(run)

    def _more_starts(self, first: Run) -> None:
        if not self._new_runs.are_direct:
            return super()._more_starts(first)
        self._advance(first, _ITERATIONS, self._stage_gain)
        variances = sum(slots[0].node not in self.given.seen for slots in self.structure.ties.values() if slots[0].form)
        fewest = max(_AGREEING, 1 + variances)  # so that each has had the lead
        for attempt in range(1, _MOST_STARTS):
            ends = [run.history[-1] for run in self.runs]
            at_best = sum(end > max(ends) - self._same for end in ends)
            if at_best == len(ends) >= fewest or (at_best >= _AGREEING and len(ends) >= fewest + _AGREEING):
                return
            self.planned = max(len(ends) + 1, fewest)
            if run := self._attempt(attempt, from_simpler=False):
                self._advance(run, _ITERATIONS, self._stage_gain)
