"""`fit`: EM from one or a few starts."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import Error, FitWarning
from gmengine.graph.graph import Graph, structure_of, with_columns
from gmengine.graph.nodes import is_whole
from gmengine.graph.structure import Structure, Values
from gmengine.inference.solution import Solver
from gmengine.learning.checks import check_bounded, check_learnable, floors_reached, without_data
from gmengine.learning.compress import compressed
from gmengine.learning.em import Climb
from gmengine.learning.maximise import Maximiser
from gmengine.learning.scales import data_scales, node_spreads, variance_floors
from gmengine.learning.starts import choose_start
from gmengine.planning.cost import estimate
from gmengine.planning.methods import Choice, Question
from gmengine.planning.plan import Plan
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.solvers import by_first_method, solver_for

# With several starts, each runs this far, and the best goes on.
_TRIAL_ITERATIONS = 25
_TRIAL_TOLERANCE = 1e-5
_QUICK_E_STEP = 10_000_000  # operations


@dataclass(frozen=True, eq=False)
class Fit:
    graph: Graph  # with the learnt values
    log_likelihood: float | None  # or an approximate method's figure for it, if it has one
    history: Array  # the objective at the start of the winning run, and after each of its iterations
    converged: bool
    n_rows: int  # those that add to the likelihood
    warnings: tuple[str, ...]
    exact: bool
    method: str
    reason: str  # why by that method

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        state += f" after {len(self.history) - 1} iterations"
        facts = [] if self.log_likelihood is None else [f"log-likelihood {self.log_likelihood:.6f}"]
        facts += [] if self.exact else [f"approximate ({self.method})"]
        return f"<Fit to {self.n_rows} rows: {', '.join([*facts, state])}>"


@dataclass(frozen=True)
class Progress:
    """What `fit` passes to its callback after each iteration."""

    start: int  # which start is running, from 0
    starts: int
    iteration: int
    max_iter: int
    log_likelihood: float


def fit(
    graph: Graph,
    data: Any,
    *,
    method: str = "auto",
    max_iter: int = 1000,
    tol: float = 1e-9,
    restarts: int | str = "auto",
    accelerate: bool = True,
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    callback: Callable[[Progress], object] | None = None,
    groups: Any = None,
    tuning: Tuning | None = None,
) -> Fit:
    """Learn the graph's free parameters by maximum likelihood.

    It stops when an iteration gains less than `tol` for each row. `restarts` is the number of starts in all.
    With `accelerate=False`, each iteration is one step of textbook EM.
    """
    request = Request(method, seed, memory_limit, groups, tuning)
    _check_limits(max_iter, tol, restarts, callback)
    structure = structure_of(graph)
    given = evidence = read_evidence(structure, data, sequence)
    rows, question = given.informative_rows(), Question(structure, Visibility.of(given), request, learning=True)
    check_learnable(structure, rows)
    if method in ("auto", "exact"):
        fewer = replace(compressed(given, question.exact_plan), columns=given.columns)
        lighter = replace(question, visibility=replace(question.visibility, rows=fewer.rows))
        if fewer.rows < given.rows and not lighter.why_not_exact:
            question, evidence = lighter, fewer
    limits = _Limits(max_iter if structure.ties else 0, rows * tol, rows * max(tol, _TRIAL_TOLERANCE), restarts)

    def work(choice: Choice) -> Climb:
        return _race(solver_for(question, choice, evidence), given, limits, bool(accelerate), seed, callback)

    choice, best = by_first_method(question, work)
    converged = not structure.ties or best.has_settled(rows * tol)
    if tol > 0:
        best.finish()
    notes = floors_reached(best) + without_data(best)
    if best.trouble:
        notes.append(f"The fit stopped without converging after {len(best.history) - 1} iterations: {best.trouble}.")
    elif not converged and tol > 0 and max_iter:
        notes.append(f"The fit has not converged after {max_iter} iterations. Raise max_iter, or fit its graph again.")
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    values = _centred(structure, best.point.values)
    fitted = with_columns(graph.with_params({tie: values[tie] for tie in structure.ties}), given.columns)
    total, account = None if choice.method == "gibbs" else best.history[-1], choice.account
    return Fit(
        fitted,
        total,
        np.array(best.history),
        converged,
        rows,
        tuple(notes),
        account.exact,
        account.method,
        account.reason,
    )


@dataclass(frozen=True)
class _Limits:
    iterations: int
    least_gain: float
    least_trial_gain: float
    restarts: int | str


def _race(
    solver: Solver,
    given: Evidence,
    limits: _Limits,
    accelerate: bool,
    seed: int | None,
    callback: Callable[[Progress], object] | None,
) -> Climb:
    plan, evidence, structure = solver.plan, solver.evidence, solver.plan.structure
    scales, random = data_scales(evidence), np.random.default_rng(seed)
    all_started = all(slots[0].start is not None for slots in structure.ties.values())
    has_states = any(structure.nodes[name].discrete for name in plan.hidden)
    starts = (
        _automatic_starts(plan, all_started, has_states)
        if isinstance(limits.restarts, str)
        else max(int(limits.restarts), 1)
    )

    def report(start: int, climb: Climb) -> None:
        if callback:
            callback(Progress(start, starts, len(climb.history) - 1, limits.iterations, climb.history[-1]))

    trials: list[tuple[Climb, int]] = []
    for attempt in range(starts):
        start = choose_start(given if has_states else evidence, scales, random, attempt, not (all_started and attempt))
        maximiser = Maximiser(
            structure, node_spreads(structure, scales, start), variance_floors(structure, scales, start)
        )
        if attempt == 0:
            check_bounded(solver, start)
        climb = Climb(solver, maximiser, start, accelerate)
        if starts > 1:
            climb.advance(min(limits.iterations, _TRIAL_ITERATIONS), limits.least_trial_gain, partial(report, attempt))
        trials.append((climb, attempt))
    trials.sort(key=lambda trial: _merit(trial[0]), reverse=True)
    for climb, attempt in trials:  # the best goes on; should it collapse, so does the next
        climb.advance(limits.iterations, limits.least_gain, partial(report, attempt))
        if not floors_reached(climb):
            break
    return max((climb for climb, _ in trials), key=_merit)


def _check_limits(max_iter: int, tol: float, restarts: int | str, callback: object) -> None:
    if callback is not None and not callable(callback):
        raise Error(f"callback must be a function that takes a gm.Progress, not {callback!r}.")
    if not is_whole(max_iter) or max_iter < 0:
        raise Error(f"max_iter must be a whole number from 0, not {max_iter!r}.")
    if not isinstance(tol, Real) or not 0 <= tol < np.inf:
        raise Error(f"tol must be a number from 0, not {tol!r}.")
    if restarts != "auto" and not (is_whole(restarts) and int(restarts) >= 0):
        raise Error(f"restarts must be 'auto' or a number of starts, not {restarts!r}.")


def _automatic_starts(plan: Plan, all_started: bool, has_states: bool) -> int:
    if all_started or not has_states:
        return 1
    return 8 if not plan.growing_mixture and estimate(plan).operations * plan.visibility.rows < _QUICK_E_STEP else 4


def _merit(climb: Climb) -> tuple[bool, float]:
    """A collapsed variance buys any likelihood at all, so it never wins on that."""
    return not floors_reached(climb), climb.history[-1]


def _centred(structure: Structure, values: Values) -> Values:
    """Move the mean column of each discrete parent's weight into the bias or rate, where both are free."""
    values = dict(values)

    def is_free(key: str) -> bool:
        return structure.slots[key].wholly_learnt and len(structure.ties[structure.slots[key].tie]) == 1

    for family in structure.families.values():
        offset = family.key("rate" if family.node.kind == "poisson" else "bias")
        for parent, key in zip(family.weighted, family.weight_keys, strict=True):
            if structure.nodes[parent.name].discrete and is_free(key) and is_free(offset):
                axes, offset_axes = structure.slots[key].axes, structure.slots[offset].axes
                unshared = tuple(number for number, ref in enumerate(axes) if ref not in offset_axes)
                mean = values[key].mean((*unshared, -1), keepdims=True)
                values[key] = values[key] - mean
                moved = structure.spread(
                    mean.squeeze((*unshared, -1)), [r for r in axes if r in offset_axes], offset_axes
                )
                values[offset] = (
                    values[offset] * np.exp(moved) if family.node.kind == "poisson" else values[offset] + moved
                )
    return values
