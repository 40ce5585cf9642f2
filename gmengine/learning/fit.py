"""`fit`: from the user's request to a search, and from its best run to a result."""

import logging
import time
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gmengine.arrays import consecutive
from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.data.weights import Moments, split_weights, with_weights
from gmengine.errors import DataError, Error, FitWarning
from gmengine.graph.graph import Graph, structure_of, with_columns, with_links
from gmengine.graph.nodes import is_whole
from gmengine.graph.structure import Values
from gmengine.inference.limits import BestStates
from gmengine.inference.solution import Goal, Solver
from gmengine.io.files import PathLike
from gmengine.learning.canonical import canonical, standardised
from gmengine.learning.checkpoint import Checkpoint
from gmengine.learning.checks import check_learnable, notes_on
from gmengine.learning.compress import compressed, is_quadratic
from gmengine.learning.conditional import Conditioning, Given
from gmengine.learning.em import Climb
from gmengine.learning.expansion import Expansion
from gmengine.learning.incremental import IncrementalClimb, blocks_of
from gmengine.learning.result import Fit, Progress
from gmengine.learning.search import Limits, Search
from gmengine.learning.tails import with_tails_chosen
from gmengine.learning.unmixed_fit import fit_unmixing
from gmengine.nonlinear.unmixing import Unmixing, prepared
from gmengine.planning.limits import lacks_density
from gmengine.planning.methods import Choice, NotApplicable, Question
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.solvers import Rebuilder, by_first_method, solver_for

_TOLERANCE, _ITERATIVE_TOLERANCE = 1e-9, 1e-5
_CHECKPOINT_SECONDS = 10.0

_log = logging.getLogger(__name__)


def fit(
    graph: Graph,
    data: Any,
    *,
    method: str = "auto",
    max_iter: int = 1000,
    tol: float | None = None,
    restarts: int | str = "auto",
    accelerate: bool = True,
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    callback: Callable[[Progress], object] | None = None,
    groups: Any = None,
    tuning: Tuning | None = None,
    weights: Any = None,
    hard: bool = False,
    blocks: int | None = None,
    checkpoint: PathLike | None = None,
    given: Given = None,
) -> Fit:
    """Learn the graph's free parameters by maximum likelihood or, where they have priors, maximum a posteriori.

    It stops when an iteration gains less than `tol` for each row: by default 1e-9, or 1e-5 where the E step is itself
    an iterative approximation. `restarts` is the number of starts in all. With `accelerate=False`, each iteration is
    one step of textbook EM. `hard=True` learns from the best states alone (Viterbi training), and `blocks` makes it
    incremental. The best values so far are kept in the file `checkpoint`, and a later fit resumes from there. Ctrl-C
    returns them, marked as not converged. With nodes named in `given`, the likelihood is that of the other nodes in
    the data, conditional on those.
    """
    request = Request(method, seed, memory_limit, groups, tuning)
    _check_options(max_iter, 0.0 if tol is None else tol, restarts, callback, blocks)
    saved = None if checkpoint is None else Checkpoint(checkpoint, graph)
    declared, graph = graph, (saved and saved.resumed()) or graph
    read = _read(graph, data, sequence, weights)
    check_learnable(read.structure, read.informative_weight())
    conditioning = Conditioning.of(given, read, request, hard=hard, blocks=blocks, moments=isinstance(data, Moments))
    graph, read = with_tails_chosen(graph, read, method)
    read = prepared(read, method)
    question = Question(read.structure, Visibility.of(read), request, learning=True)
    expands = accelerate and max_iter and not conditioning and not lacks_density(question.exact_plan, read)
    expansion = Expansion.of(read) if expands else Expansion(read.structure, read.structure)
    evidence = replace(read, structure=expansion.structure) if expansion.nodes else read
    question = replace(question, structure=expansion.structure) if expansion.nodes else question
    if isinstance(data, Moments) and not is_quadratic(read, question.exact_plan):
        raise DataError(
            "A mean and a covariance are all that a fit needs only where rows are independent and every node is "
            "Gaussian or an input. Give the rows themselves."
        )
    if method in ("auto", "exact") and not (blocks or hard or conditioning or lacks_density(question.exact_plan, read)):
        fewer = replace(compressed(evidence, question.exact_plan), columns=read.columns)
        lighter = replace(question, visibility=replace(question.visibility, rows=fewer.rows))
        if fewer.rows < read.rows and not lighter.why_not_exact:
            question, evidence = lighter, fewer
    iterations = max_iter if read.structure.ties else 0

    def work(choice: Choice) -> Fit:
        if evidence.weights is not None and not choice.by_exact_engine:
            raise NotApplicable("it cannot weigh rows")
        solver = solver_for(question, choice, evidence)
        usual = _ITERATIVE_TOLERANCE if solver.is_iterative else _TOLERANCE
        limits = Limits(iterations, usual if tol is None else tol, restarts, bool(accelerate), seed)
        job = _Job(graph, declared, read, expansion, question, limits, callback, saved, conditioning)
        if isinstance(solver, Unmixing):
            return job.unmix(solver, choice)
        rebuild, climb_type = Rebuilder(question, choice), conditioning.climb_type if conditioning else Climb
        if blocks:
            climb_type = partial(IncrementalClimb, blocks=[rebuild(block) for block in blocks_of(evidence, blocks)])
        return job.climb(BestStates(solver, rebuild) if hard and not solver.limited else solver, choice, climb_type)

    result = by_first_method(question, work)[1]
    _log.info("%r", result)
    if saved:
        saved.write(result.graph)
    for note in result.warnings:
        warnings.warn(note, FitWarning, stacklevel=2)
    return result


def _read(graph: Graph, data: Any, sequence: Hashable | None, weights: Any) -> Evidence:
    if isinstance(data, Moments) and weights is not None:
        raise DataError("Moments have no rows to weigh. Leave `weights` out.")
    data, weights = data.as_rows() if isinstance(data, Moments) else split_weights(data, weights)
    evidence = read_evidence(structure_of(graph), data, sequence)
    return evidence if weights is None else with_weights(evidence, weights)


@dataclass
class _Job:
    graph: Graph
    declared: Graph  # before any checkpoint gave it starts
    given: Evidence
    expansion: Expansion
    question: Question
    limits: Limits
    callback: Callable[[Progress], object] | None
    checkpoint: Checkpoint | None
    conditioning: Conditioning | None

    def climb(self, solver: Solver, choice: Choice, climb_type: Callable[..., Climb]) -> Fit:
        structure, limits, last_saved = self.given.structure, self.limits, [-np.inf]
        expansion = self.expansion
        whole = replace(self.given, structure=expansion.structure) if expansion.nodes else self.given

        def report(start: int, starts: int, climb: Climb) -> None:
            if self.checkpoint and time.monotonic() > last_saved[0] + _CHECKPOINT_SECONDS:
                self.checkpoint.write(self._with_values(expansion.contracted(search.best().point.values)))
                last_saved[0] = time.monotonic()
            self._tell(start, starts, [-own for own in climb.history] if solver.limited else climb.history)

        search, interrupted = Search(solver, whole, limits, expansion.floors, report, climb_type), False
        try:
            search.run()
        except KeyboardInterrupt:
            if not search.climbs:
                raise
            interrupted = True
        best = search.best()
        converged = not interrupted and (not structure.ties or best.has_settled(search.least_gain))
        if limits.tol > 0 and not interrupted:
            best.finish()
        notes = notes_on(best, expansion.floors) + self._ending(
            best.trouble, len(best.history) - 1, converged, interrupted
        )
        values, history = expansion.contracted(best.point.values), np.array(best.history)
        total: float | None = best.point.objective - structure.log_prior(values)
        cost = None
        if solver.limited:
            values = {
                key: np.where(slot.free, values[key], slot.start) if slot.start is not None else values[key]
                for key, slot in structure.slots.items()
            }
            values = (
                standardised(structure, values, best.point.statistics, solver.limited)
                if limits.accelerate and limits.iterations
                else values
            )
            history, cost = -history, solver.run(values, Goal.LIKELIHOOD).cost
            history[-1] = cost
        elif isinstance(solver, BestStates):
            total = solver.inner.run(values, Goal.LIKELIHOOD).objective
        total = None if cost is not None or choice.method == "gibbs" else total
        start = expansion.contracted(search.first_start) if best.has_gradient else None
        return self._result(values, choice, total, cost, history, converged, notes, search.e_steps, start)

    def unmix(self, solver: Unmixing, choice: Choice) -> Fit:
        limits = self.limits
        own = fit_unmixing(
            solver,
            limits.iterations,
            limits.tol,
            limits.accelerate,
            partial(self._tell, 0, 1),
            limits.restarts,
            limits.seed,
        )
        links = tuple(source.link for source in own.sources.each)
        spans = consecutive([span.stop - span.start for span in solver.spans.values()])
        chosen = {name: links[span] for name, span in zip(solver.spans, spans, strict=True)}
        self.graph, self.declared = with_links(self.graph, chosen), with_links(self.declared, chosen)
        self.given = replace(self.given, structure=structure_of(self.graph))
        solver.sources = own.sources
        solution = solver.run(own.values, Goal.LIKELIHOOD)
        notes = own.notes or self._ending(None, len(own.history) - 1, own.converged, own.interrupted)
        history = np.array(own.history if solution.cost is None else [*own.history[:-1], solution.cost])
        return self._result(
            own.values, choice, solution.log_likelihood, solution.cost, history, own.converged, notes, 0, None
        )

    def _tell(self, start: int, starts: int, history: list[float]) -> None:
        if self.callback:
            self.callback(Progress(start, starts, len(history) - 1, self.limits.iterations, history[-1]))

    def _ending(self, trouble: str | None, iterations: int, converged: bool, interrupted: bool) -> list[str]:
        if interrupted:
            return ["The fit was interrupted, so it has not converged. Fit its graph again to go on."]
        if trouble:
            return [f"The fit stopped without converging after {iterations} iterations: {trouble}."]
        if converged or not self.limits.tol or not self.limits.iterations:
            return []
        return [f"The fit has not converged after {iterations} iterations. Raise max_iter."]

    def _with_values(self, values: Values) -> Graph:
        fitted = self.graph.with_params({tie: values[tie] for tie in structure_of(self.graph).ties})
        return with_columns(fitted, self.given.columns)

    def _result(
        self,
        values: Values,
        choice: Choice,
        total: float | None,
        cost: float | None,
        history: Any,
        converged: bool,
        notes: list[str],
        e_steps: int,
        start: Values | None,
    ) -> Fit:
        given, account = self.given, choice.account
        graph = self._with_values(
            canonical(structure_of(self.declared), structure_of(self._with_values(values)).values(), given)
        )
        rows = round((self.conditioning or given).informative_weight())
        how = (account.exact, account.label, account.reason)
        return Fit(
            graph,
            total,
            cost,
            history,
            converged,
            rows,
            tuple(notes),
            *how,
            e_steps,
            given,
            self.question.request,
            start,
            self.conditioning.names if self.conditioning else (),
        )


def _check_options(max_iter: int, tol: float, restarts: int | str, callback: object, blocks: int | None) -> None:
    if not is_whole(max_iter) or max_iter < 0:
        raise Error(f"max_iter must be a whole number from 0, not {max_iter!r}.")
    if not isinstance(tol, Real) or not 0 <= tol < np.inf:
        raise Error(f"tol must be a number from 0, not {tol!r}.")
    if restarts != "auto" and not (is_whole(restarts) and int(restarts) >= 0):
        raise Error(f"restarts must be 'auto' or a number of starts, not {restarts!r}.")
    if callback is not None and not callable(callback):
        raise Error(f"callback must be a function that takes a gm.Progress, not {callback!r}.")
    if blocks is not None and not (is_whole(blocks) and blocks >= 1):
        raise Error(f"blocks must be a whole number of at least 1, not {blocks!r}.")
