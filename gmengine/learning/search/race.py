"""Multi-start search: starts of several kinds race in rounds, and the winner is perturbed and raced again.

Some starts are annealed, and a perturbation is a split-and-merge move. How long it goes on depends on the plan's cost
and on what it finds, never on the clock, so a seed fixes the result.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import chain, compress, islice
from typing import NamedTuple

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.data.scales import Scale
from gmengine.errors import DataError, Error, listing
from gmengine.families.covariances import at_floor
from gmengine.graph.structure import Values
from gmengine.inference.exact.engine import Engine, Impossible
from gmengine.inference.solution import Goal, Solution, Solver
from gmengine.inference.solvers import solver_for
from gmengine.inference.stationary import NotStationary
from gmengine.learning.accelerated import em_run
from gmengine.learning.em import EMRun
from gmengine.learning.maximise import Maximiser
from gmengine.learning.rows import Rows
from gmengine.learning.run import NewRun, Run
from gmengine.learning.scales import FLOOR, ParameterScales
from gmengine.learning.search.budget import affordable_e_steps, is_worth_threads
from gmengine.learning.search.checks import check_bounded, notes_on
from gmengine.learning.search.degeneracy import Atoms, narrowed
from gmengine.learning.search.stalled_biases import best_biases
from gmengine.learning.starts.cascade import simpler
from gmengine.learning.starts.choose import choose_start
from gmengine.learning.starts.clues import Clues, Hints
from gmengine.learning.starts.kmeans import FEWEST_TO_SWAP
from gmengine.learning.starts.moves import aimed_moves, moves
from gmengine.learning.starts.variables import off_plateau, varied
from gmengine.learning.starts.zeros import contradicted_zeros, lifted, note_on_lifting
from gmengine.optimise.objective import REJECTED
from gmengine.planning.methods import InferenceProblem
from gmengine.planning.request import Request
from gmengine.planning.visibility import Visibility
from gmengine.threads import in_threads

_ROUND = 8  # starts that race together
_FIRST_STAGE, _SECOND_STAGE = 4, 40  # iterations: for all of a round, and then for its better half
STAGE_TOLERANCE = 1e-6
_QUICK = 20  # iterations
_SAME_OPTIMUM = 0.02  # nats
_QUIET_ROUNDS = 3  # with nothing better, and it stops; twice as many while a move looks promising
_OFTEN = 3  # fresh starts that end at the best, after which one quiet round is enough
_MOST_AGREE = 0.7  # the share of all runs at the best, past which it stops
_AIMED, _LAST_MOVES = 8, 3  # for each node; and those that are tried past the budget
_ANNEALING = (4.0, 3.0, 2.3, 1.8, 1.5, 1.3, 1.15)


@dataclass(frozen=True)
class Limits:
    iterations: int
    tol: float
    restarts: int | str
    accelerate: bool
    seed: int | None


@dataclass(frozen=True)
class Learner:
    """How runs are made, where that is not EM from the usual starts."""

    new_run: NewRun | None = None
    new_start: Callable[[int, np.random.Generator], Values | None] | None = None  # None once it has no more


class Merit(NamedTuple):
    """What runs are ranked by. A collapsed variance buys any likelihood at all, so it never wins on that."""

    is_sound: bool
    objective: float

    def beats(self, other: "Merit", margin: float) -> bool:
        return self > Merit(other.is_sound, other.objective + margin)


class Search:
    def __init__(
        self,
        solver: Solver,
        rows: Rows,
        limits: Limits,
        floors: Mapping[str, Array],
        report: Callable[[int, int, Run], None],
        learner: Learner | None = None,
    ) -> None:
        """`floors` are lower bounds on learnt variances, in place of the defaults. A run may end on them unremarked."""
        self.solver, self.rows, self.given, self.limits, self.floors = solver, rows, rows.evidence, limits, floors
        self._report, self._learner = report, learner or Learner()
        self.structure = solver.plan.structure
        hidden = [self.structure.nodes[name] for name in self.structure.ordered(solver.plan.hidden)]
        self.states = [node.name for node in hidden if node.discrete and not node.internal and not node.observed]
        self.has_states = any(node.discrete for node in hidden)
        self.all_started = self.structure.has_all_starts
        self._atoms = Atoms(self.given)
        self.forget()

    def forget(self) -> None:
        self.runs: list[Run] = []
        self.start_of: dict[Run, Values] = {}
        self.random, self.planned = np.random.default_rng(self.limits.seed), 1
        self._collapses: dict[tuple[int, int], list[str]] = {}
        self._remarks: list[str] = []
        self._failure: DataError | None = None  # of the first start that did not work

    @property
    def least_gain(self) -> float:
        return self.limits.tol * self._unit

    @cached_property
    def scales(self) -> dict[str, Scale]:
        return self.rows.scales

    @property
    def _unit(self) -> float:
        return self.rows.weight * self.solver.cost_unit

    @property
    def e_steps(self) -> int:
        return sum(run.likelihood.e_steps for run in self.runs)

    @property
    def has_begun(self) -> bool:
        """Whether it has a `best`."""
        return bool(self.runs)

    def best(self) -> Run:
        """The highest that has not collapsed, if there is one."""
        ranked = sorted(self.runs, key=self._reached, reverse=True)
        return next((run for run in ranked if not self._collapsed(run)), ranked[0])

    def notes(self) -> list[str]:
        """On the best run, and on how it was found."""
        return [*self._remarks, *notes_on(self.best(), self.floors, self._atoms), *self._set_aside()]

    def begin(self) -> None:
        """Choose the first start, and no more."""
        self._fresh(range(1))

    def search(self) -> None:
        restarts = self.limits.restarts
        if not isinstance(restarts, str) or self.all_started or not self.limits.iterations:
            self.planned = 1 if isinstance(restarts, str) else max(int(restarts), 1)
            for first in range(0, self.planned, _ROUND):
                self._race(self._fresh(range(first, min(first + _ROUND, self.planned))))
        elif self.states:
            self._among_states()
        else:
            self._more_starts(self._first_that_works())
        self._finish()

    def _finish(self) -> None:
        finished: list[Run] = []
        while (run := self.best()) not in finished:  # should the best collapse, the next goes on
            self._advance(run, self.limits.iterations, self.least_gain)
            while self._leaps(run):
                self._advance(run, self.limits.iterations, self.least_gain)
            finished.append(run)

    def _leaps(self, run: Run) -> bool:
        """Whether it had only stalled, and has now moved on."""
        may_go_on = run.is_accelerated and len(run.history) <= self.limits.iterations
        biases = best_biases(run) if may_go_on and run.has_settled(self.least_gain) else None
        return biases is not None and run.leap_to(biases, self._stage_gain / 10)

    def cut_short(self) -> None:
        """After Ctrl-C, see to it that the best run is one on all the rows."""

    def _more_starts(self, first: Run) -> None:
        """Independent Gaussian rows with a quick first fit have one optimum, as a rule. Anything else gets more."""
        hidden = self.solver.plan.hidden - self.given.seen.keys()
        self._advance(first, _SECOND_STAGE, self._stage_gain)
        alone = not self.structure.longest_lag and not self.structure.source
        if not hidden or self.solver.limited or (alone and len(first.history) <= _QUICK and not _near_floor(first)):
            return
        fewest = 1 if self.solver.is_iterative or self._learner.new_start else 2
        self.planned = int(np.clip(self._affordable / max(3 * first.likelihood.e_steps, 200), fewest, _ROUND))
        self._stage(self._fresh(range(1, min(self.planned, _ROUND // 2))), _SECOND_STAGE)
        if np.ptp([run.history[-1] for run in self.runs]) > self._same:
            self._race(self._fresh(range(_ROUND // 2, self.planned)))

    def _first_that_works(self) -> Run:
        for attempt in range(_ROUND - 1):
            if run := self._attempt(attempt):
                return run
        return self._fresh(range(_ROUND - 1, _ROUND))[0]

    def _among_states(self) -> None:
        """Rounds in which fresh starts race against split-and-merge moves from the best so far."""
        size, merit = int(np.clip(self._affordable / 60, 4, _ROUND)), Merit(False, -np.inf)
        untried_moves: Iterator[Hints] = iter(())
        fresh_runs: list[Run] = []
        attempts = quiet_rounds = 0
        is_settled = is_in_doubt = False  # fresh starts keep ending at the best; some move from it looks promising
        while attempts == 0 or self.e_steps < self._affordable:
            self.planned = len(self.runs) + size
            moved = [self._moved(hints) for hints in islice(untried_moves, size // 2 + 1)]
            fresh = range(attempts, attempts + (0 if moved and is_settled else size - len(moved)))
            new_runs = self._fresh(fresh)
            self._race([*(run for run in moved if run), *new_runs])
            fresh_runs += new_runs
            attempts, quiet_rounds, best = fresh.stop, quiet_rounds + 1, self.best()
            if self._merit(best).beats(merit, self._same):
                aimed, others = self._moves_from(best)
                quiet_rounds, untried_moves, is_in_doubt = 0, chain(aimed, others), bool(aimed)
            merit = self._merit(best)

            at_best = {run for run in self.runs if self._reached(run) > merit.objective - self._same}
            found_afresh = sum(not self._collapsed(run) for run in at_best.intersection(fresh_runs))
            is_settled = found_afresh >= _OFTEN and not is_in_doubt
            patience = 1 if is_settled else 2 * _QUIET_ROUNDS if is_in_doubt else _QUIET_ROUNDS
            if quiet_rounds >= patience or len(at_best) > _MOST_AGREE * len(self.runs):
                break
        if is_in_doubt and not quiet_rounds:
            self._swap_while_it_helps()

    def _swap_while_it_helps(self) -> None:
        """However large the data, the best run gets the few moves that are most likely to mend it."""
        is_better = self._has_many_states
        while is_better:
            best = self.best()
            is_better, merit = False, self._merit(best)
            for hints in self._moves_from(best)[0][:_LAST_MOVES]:
                if run := self._moved(hints):
                    self.planned = len(self.runs)
                    self._advance(run, _FIRST_STAGE // 2, self._stage_gain)
                    if is_better := self._merit(run).beats(merit, self._same):
                        self._advance(run, _SECOND_STAGE, self._stage_gain)
                        break

    @cached_property
    def _affordable(self) -> float:
        return affordable_e_steps(self.solver)

    @property
    def _stage_gain(self) -> float:
        return max(self.least_gain, STAGE_TOLERANCE * self._unit)

    @property
    def _same(self) -> float:
        """Hard states stop at one of many points near an optimum."""
        return max(
            _SAME_OPTIMUM * self.solver.cost_unit, (200 if self.solver.has_hard_states else 10) * self._stage_gain
        )

    def _race(self, entrants: list[Run]) -> None:
        if self.planned == 1:
            return
        self._stage(entrants, _FIRST_STAGE * (1 if self.limits.accelerate else 3))
        better = sorted(entrants, key=self._merit, reverse=True)[: (len(entrants) + 1) // 2 + (0 if self.states else 1)]
        self._stage(better, _SECOND_STAGE)

    def _stage(self, runs: list[Run], iterations: int) -> None:
        """In threads they take each iteration together, so that reports come from this thread, in a fixed order."""
        if not self._races_in_threads:
            for run in runs:
                self._advance(run, iterations, self._stage_gain)
            return
        iterations, least_gain = min(iterations, self.limits.iterations), self._stage_gain

        def step(run: Run) -> bool:
            done = len(run.history)
            run.advance(min(done, iterations), least_gain)
            return len(run.history) > done

        while runs := list(compress(runs, in_threads(step, runs))):
            for run in runs:
                self._report(self.runs.index(run), self.planned, run)

    @cached_property
    def _races_in_threads(self) -> bool:
        return all(isinstance(run, EMRun) for run in self.runs) and is_worth_threads(self.solver)

    def _advance(self, run: Run, iterations: int, least_gain: float) -> None:
        report = partial(self._report, self.runs.index(run), self.planned, run)
        run.advance(min(iterations, self.limits.iterations), least_gain, report)

    def _merit(self, run: Run) -> Merit:
        return Merit(not self._collapsed(run), self._reached(run))

    def _reached(self, run: Run) -> float:
        return max(run.history) if self.solver.objective_is == "estimate" else run.history[-1]

    def _collapsed(self, run: Run) -> list[str]:
        if (key := (id(run), len(run.history))) not in self._collapses:
            self._collapses[key] = [
                tie for tie in (*self._atoms.spurious(run), *narrowed(run)) if tie not in self.floors
            ]
        return self._collapses[key]

    def _set_aside(self) -> list[str]:
        highest = max(self.runs, key=self._reached)
        if self._reached(highest) <= self._reached(self.best()) + self._same:
            return []
        return [
            f"A start with a higher likelihood was set aside, because {listing(self._collapsed(highest))} collapsed "
            "there onto a few rows or a rounded value. A prior on the noise prevents that."
        ]

    def _fresh(self, attempts: range) -> list[Run]:
        """The starts that work. It is an error only if none has so far."""
        runs = [run for attempt in attempts if (run := self._attempt(attempt))]
        if self._failure and not self.runs:
            raise self._failure
        return runs

    def _attempt(self, attempt: int, from_simpler: bool = True) -> Run | None:
        """The first kinds are the most dependable. The user's own starts make the first, where they are complete."""
        hints, is_users = Hints(attempt), self.all_started and not attempt
        if (attempt == 2 or (attempt == 0 and self.structure.source)) and from_simpler and not is_users:
            hints = replace(hints, values=self._from_simpler)
        try:
            if self._learner.new_start:
                start = self._learner.new_start(attempt, self.random)
            else:
                start = self._start(hints, keep_starts=not (self.all_started and attempt))
            return None if start is None else self._prepared(start, anneal=attempt % _ROUND == 5)
        except DataError as error:
            self._failure = self._failure or error
            if is_users:
                self._remarks.append(f"The graph's own start was left out of the search. {error}")
            return None
        except NotStationary:
            if not (self.runs and self.structure.learnt_variables):
                raise
            return None  # their varied starts went too far

    def _moved(self, hints: Hints) -> Run | None:
        with suppress(*REJECTED):
            return self._prepared(self._start(hints, keep_starts=False), anneal=False)
        return None

    def _start(self, hints: Hints, keep_starts: bool) -> Values:
        evidence = self.given if self.has_states or hints.values else self.solver.evidence
        if (
            self.runs
            and self.structure.learnt_variables
            and (hints.attempt % 2 or not keep_starts or self._are_guesses)
        ):
            evidence = replace(
                evidence, structure=varied(evidence.structure, self.runs[0].maximiser.scales, self.random)
            )
        return choose_start(evidence, self.scales, self.random, hints, keep_starts)

    @property
    def _are_guesses(self) -> bool:
        return all(variable.is_guess for variable in self.structure.learnt_variables.values())

    def _prepared(self, start: Values, anneal: bool) -> Run:
        if self.limits.accelerate and self.limits.iterations:
            start = off_plateau(self.structure, start)
        solver, scales = self.solver, ParameterScales.of(self.given, self.scales, start)
        floors = {key: np.minimum(floor, np.linalg.eigvalsh(start[key])[0]) for key, floor in self.floors.items()}
        maximiser = Maximiser(self.structure, replace(scales, floors={**scales.floors, **floors}))
        if not self.runs:
            self.first_start = start
            check_bounded(solver, start)
            solver.settle(start)
        if anneal and isinstance(solver, Engine) and self.states:
            with suppress(*REJECTED):
                for temperature in _ANNEALING:
                    start = maximiser.step(start, solver.annealed(start, temperature).statistics(), {})
        return self._enter(maximiser, start)

    def _enter(self, maximiser: Maximiser, start: Values) -> Run:
        solver, new_run = self.solver, self._learner.new_run or partial(em_run, accelerate=self.limits.accelerate)
        try:
            run = new_run(solver, maximiser, start)
        except Impossible:
            zeros = contradicted_zeros(
                maximiser, start, lambda values: solver.run(values, Goal.STATISTICS).statistics()
            )
            run = new_run(solver, maximiser, start := lifted(self.structure, start, zeros))
            self._remarks += [note for note in note_on_lifting(self.structure, zeros) if note not in self._remarks]
            self.first_start = self.first_start if self.runs else start
        self.start_of[run] = start
        self.runs.append(run)
        return run

    def _moves_from(self, run: Run) -> tuple[list[Hints], Iterator[Hints]]:
        """Those that look promising, and then any."""

        @cache
        def guessed() -> tuple[dict[str, Array], dict[str, Array]]:
            guesses = self._guesses(self.given, run.point.values)
            return guesses, {name: guesses[name] for name in self.states if name in guesses}

        def others() -> Iterator[Hints]:
            guesses, probabilities = guessed()
            yield from (Hints(number, guesses, move) for number, move in enumerate(moves(probabilities, self.random)))

        if not self._has_many_states:
            return [], others()
        (guesses, probabilities), clues = guessed(), Clues(self.given, self.scales, self.random, Hints(0))
        return [Hints(0, guesses, move) for move in aimed_moves(probabilities, clues.features, _AIMED)], others()

    @property
    def _has_many_states(self) -> bool:
        return not self.solver.is_iterative and any(self.structure.nodes[n].dim >= FEWEST_TO_SWAP for n in self.states)

    @cached_property
    def _from_simpler(self) -> Mapping[str, Array]:
        structure = simpler(self.structure)
        if structure is None:
            return {}
        evidence = replace(self.given, structure=structure)
        limits = Limits(_SECOND_STAGE, STAGE_TOLERANCE, 2, True, self.limits.seed)
        with suppress(*REJECTED):
            rows = Rows.of(evidence)
            problem = rows.problem(Request(seed=limits.seed))
            search = Search(rows.solver(problem, problem.choice()), rows, limits, {}, lambda *_: None)
            search.search()
            return self._guesses(evidence, search.best().point.values)
        return {}

    def _guesses(self, evidence: Evidence, values: Values) -> dict[str, Array]:
        """Each hidden node's posterior probabilities or mean."""
        structure = evidence.structure
        problem = InferenceProblem(structure, Visibility.of(evidence), Request(seed=self.limits.seed), marginals=True)
        try:
            solution: Solution = solver_for(problem, problem.choice(), evidence).run(values, Goal.SMOOTH)
        except Error:
            return {}
        nodes = (structure.nodes[name] for name in solution.plan.hidden if not structure.nodes[name].observed)
        return {
            n.name: solution.probabilities(n.name) if n.discrete else solution.moments(n.name, "mean")[0] for n in nodes
        }


def _near_floor(run: Run) -> bool:
    """Whether a learnt variance is under a thousandth of the data's."""
    slots, values, floors = run.structure.slots, run.point.values, run.maximiser.scales.floors
    return any(at_floor(slots[tie], values[tie], floor, margin=1e-3 / FLOOR).any() for tie, floor in floors.items())
