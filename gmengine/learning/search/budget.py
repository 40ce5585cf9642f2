"""What a search can afford. It counts operations and not seconds, so that a seed fixes the result."""

from gmengine.inference.exact.engine import Engine
from gmengine.inference.solution import Solver
from gmengine.planning.cost import estimate

_WORK = 3e9  # operations for the whole search, roughly
_CALL = 6e5  # those that one call of the engine counts as
_ITERATIVE_ROW = 2e4  # those that a row counts as, where the E step iterates
_THREADED_WORK, _THREADED_BYTES = 1e6, 1e8  # the least operations in an E step, and the most memory


def affordable_e_steps(solver: Solver) -> float:
    plan, overhead = solver.plan, _CALL * (1 + len(solver.plan.families) / 4)
    if solver.is_iterative:
        return _WORK / (10 * overhead + _ITERATIVE_ROW * solver.evidence.rows)
    for_a_row = estimate(plan).operations * (10 if plan.growing_mixture else 1)
    return _WORK / (overhead + for_a_row * solver.evidence.rows)


def is_worth_threads(solver: Solver) -> bool:
    """Where kernels take most of the time, since they let other threads run, and several E steps fit in memory.

    Only the exact engine keeps nothing from one E step to the next, and so can serve several at once.
    """
    if not isinstance(solver, Engine):
        return False
    cost = estimate(solver.plan)
    return cost.operations * solver.evidence.rows > _THREADED_WORK and cost.memory < _THREADED_BYTES
