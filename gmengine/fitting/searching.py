"""The search that suits a task: its solver, the kind of run, and where the starts come from."""

from dataclasses import replace
from functools import partial

from gmengine.data.evidence import Evidence
from gmengine.fitting.intake import is_iterative
from gmengine.fitting.result import Progress
from gmengine.fitting.task import Task
from gmengine.inference.exact.zero_noise import BestStates
from gmengine.inference.solution import Solver
from gmengine.inference.solvers import SolverFactory
from gmengine.learning.direct import DirectRuns
from gmengine.learning.rows import Rows
from gmengine.learning.run import Run
from gmengine.learning.search.directly import DirectSearch
from gmengine.learning.search.on_sample import BlockSearch, ThinnedSearch
from gmengine.learning.search.race import Learner, Limits, Search
from gmengine.learning.stepwise import IncrementalRun, dealt_out
from gmengine.learning.unmixing.runs import Mixing
from gmengine.planning.methods import MethodChoice, NotApplicable

_TOLERANCE, _GRADIENT_TOLERANCE, _ROUGH_TOLERANCE, _ITERATIVE_TOLERANCE = 1e-9, 1e-8, 1e-6, 1e-5


def search_for(task: Task, method: MethodChoice) -> Search:
    rows, options = task.rows, task.options
    if (rows.fewer or rows.evidence).weights is not None and not (method.by_exact_engine or method.integration):
        raise NotApplicable("it cannot weigh rows")
    solver = rows.solver(task.problem, method, options.hard)
    usual = _ROUGH_TOLERANCE if solver.has_rough_gradient else _TOLERANCE
    if is_iterative(method) and not solver.limited:
        usual = _GRADIENT_TOLERANCE if solver.has_gradient else _ITERATIVE_TOLERANCE
    iterations = options.max_iter if method.plan.structure.parameters else 0
    tol = usual if options.tol is None else options.tol
    limits = Limits(iterations, tol, options.restarts, options.accelerate, options.request.seed)

    def report(start: int, starts: int, run: Run) -> None:
        if task.checkpoint:
            task.checkpoint.write_if_due(lambda: task.graph_at(search.best().point.values))
        if options.callback:
            options.callback(Progress(start, starts, len(run.history) - 1, iterations, run.shown_history[-1]))

    learner, floors = _learner(task, method, solver), task.expansion.floors if task.expansion else {}
    is_usual = learner == Learner() and iterations > 0
    if rows.blocks and not learner.new_start:
        search: Search = BlockSearch(solver, rows, limits, floors, report, learner)
    elif is_usual and options.accelerate and _is_gaussian_chain(method):
        search = DirectSearch(solver, rows, limits, floors, report, Learner(DirectRuns()))
    elif is_usual and _races_among_states(task, method) and ThinnedSearch.suits(solver):
        search = thinned = ThinnedSearch(solver, rows, limits, floors, report, learner)
        thinned.solver_of = partial(_solver_like, task, method)
    else:
        search = Search(solver, rows, limits, floors, report, learner)
    return search


def _is_gaussian_chain(method: MethodChoice) -> bool:
    parts = method.plan.continuous
    return method.provenance.exact and any(p.is_chain for p in parts) and not any(p.boundary for p in parts)


def _races_among_states(task: Task, method: MethodChoice) -> bool:
    """Labels are few and precious, so rows that have any are not thinned."""
    structure, seen = method.plan.structure, task.rows.evidence.seen
    states = [node for name in method.plan.hidden if (node := structure.nodes[name]).discrete and not node.internal]
    is_free = task.options.restarts == "auto" and not structure.has_all_starts and not structure.row_keys
    return is_free and not method.works_at_points and bool(states) and not any(node.name in seen for node in states)


def _solver_like(task: Task, method: MethodChoice, sample: Evidence) -> Solver:
    rows, request = Rows.of(sample), task.options.request
    problem = rows.problem(request if method.method == "exact" else replace(request, method=method.method))
    return rows.solver(problem, problem.choice(), task.options.hard)


def _learner(task: Task, method: MethodChoice, solver: Solver) -> Learner:
    if method.plan.structure.nonlinear:  # they are left in only where a change of variables gives the likelihood
        mixing = Mixing(method.plan, task.rows, task.options.accelerate)
        return Learner(mixing.run, mixing.start)
    if task.options.blocks:
        solver_of = SolverFactory(task.problem, method)
        batches = [solver_of(batch) for batch in dealt_out(task.rows.evidence, task.options.blocks)]
        if solver.has_hard_states:
            batches = [BestStates(batch, solver_of) for batch in batches]
        return Learner(partial(IncrementalRun, batches=batches))
    return Learner(task.conditioning.run if task.conditioning else None)
