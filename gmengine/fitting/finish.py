"""The last stages of a fit: undo the rewrites, put the values in a canonical form, and say how it went."""

from dataclasses import replace
from functools import partial

import numpy as np

from gmengine.analysis.canonical import canonical, standardised
from gmengine.analysis.suitability import notes_on_tails
from gmengine.data.entries import notes_on_angles
from gmengine.errors import listing
from gmengine.families.separation import separated_nodes
from gmengine.fitting.result import INTERRUPTED, Fit
from gmengine.fitting.task import Task
from gmengine.graph.graph import structure_of, with_columns, with_links, with_values
from gmengine.graph.structure import Values
from gmengine.inference.approximate.variational import FOR_GRADIENTS
from gmengine.inference.second_opinion import second_opinion
from gmengine.inference.solution import Goal
from gmengine.inference.solvers import solver_for
from gmengine.learning.run import Run
from gmengine.learning.search.formula_checks import against_invalid_values
from gmengine.learning.search.race import Limits, Search
from gmengine.planning.methods import MethodChoice
from gmengine.planning.request import Request


def finished(task: Task, method: MethodChoice, search: Search, interrupted: bool, refit: "partial[Fit]") -> Fit:
    run, limits = search.best(), search.limits
    converged = not interrupted and (not run.structure.parameters or run.has_settled(search.least_gain))
    run.finish(to_its_end=limits.tol > 0 and not interrupted)
    # A conditional run finds out as it goes whether there is a maximum.
    trouble = run.trouble or (_without_maximum(run) if limits.iterations and not task.conditioning else None)
    trouble = trouble or (against_invalid_values(run) if converged and limits.iterations else None)
    ending = [INTERRUPTED] if interrupted else _ending(run, trouble, converged, limits)
    notes = [*search.notes(), *([run.shortfall] if run.shortfall else []), *ending]
    notes += _on_approximation(task, method, run) if not interrupted else []
    if run.nonlinearities:
        graph, declared = (with_links(graph, run.nonlinearities) for graph in (task.graph, task.declared))
        task = replace(task, graph=graph, declared=declared, rows=task.rows.under(structure_of(graph)))
    values, log_likelihood, cost = _scored(task, method, run, limits)
    declared_structure, rows = structure_of(task.declared), task.rows
    rows = rows.under(task.expansion.declared) if task.expansion else rows
    values = canonical(declared_structure, structure_of(with_values(task.graph, values)).values(), rows.evidence)
    notes += notes_on_tails(declared_structure, values, rows.evidence) if limits.iterations else []
    notes += [
        note
        for name, seen in rows.evidence.seen.items()
        for note in notes_on_angles(rows.evidence.structure.nodes[name], seen)
    ]
    return Fit(
        graph=with_columns(with_values(task.graph, values), rows.evidence.columns),
        log_likelihood=log_likelihood,
        cost=cost,
        history=np.array(run.shown_history if cost is None else [*run.shown_history[:-1], cost]),
        converged=converged and not (trouble or run.shortfall),
        n_rows=round(task.conditioning.informative_weight() if task.conditioning else rows.weight),
        warnings=tuple(notes),
        exact=method.provenance.exact,
        method=method.provenance.label,
        reason=method.provenance.reason,
        e_steps=search.e_steps,
        _rows=rows.kept(),
        _request=_settled(task.options.request, method),
        _start=task.undone(search.first_start) if _has_curvature(run, method) else None,
        _refit=refit,
        given=task.conditioning.names if task.conditioning else (),
    )


def _has_curvature(run: Run, method: MethodChoice) -> bool:
    solver, is_bound = run.solver, method.provenance.label == "structured" and not method.provenance.stand_in
    is_plain = not (solver.limited or solver.has_hard_states)
    return solver.has_gradient or (is_bound and is_plain and bool(method.plan.no_closed_form))


def _settled(request: Request, method: MethodChoice) -> Request:
    """For standard errors: the method that "auto" came to, with any bound taken to its very top."""
    if method.by_exact_engine:
        return request
    return replace(
        request, method=method.method, given_tuning=replace(request.tuning, tol=min(request.tuning.tol, FOR_GRADIENTS))
    )


def _scored(task: Task, method: MethodChoice, run: Run, limits: Limits) -> tuple[Values, float | None, float | None]:
    """The graph's values, and their log-likelihood or else their cost."""
    solver, values = run.solver, task.undone(run.point.values)
    structure = task.expansion.declared if task.expansion else run.structure
    if solver.limited:
        fixed = {key: s.start for key, s in structure.slots.items() if s.start is not None and not s.derived}
        values = {**values, **{key: np.where(structure.slots[key].free, values[key], fixed[key]) for key in fixed}}
        if limits.accelerate and limits.iterations:
            values = standardised(structure, values, run.point.statistics, solver.limited)
        return values, None, solver.run(values, Goal.LIKELIHOOD).cost
    if method.method == "particles" and not solver.has_hard_states:
        total = solver.run(run.point.values, Goal.LIKELIHOOD).objective
    elif solver.has_hard_states or run.nonlinearities:  # what the run raised was not quite the likelihood
        solver = task.rows.solver(task.problem, task.problem.choice() if run.nonlinearities else method)
        total = solver.run(run.point.values, Goal.LIKELIHOOD).objective
    else:
        total = run.point.objective - structure.log_prior(values)
    return values, None if method.method == "gibbs" else total, None


def _on_approximation(task: Task, method: MethodChoice, run: Run) -> list[str]:
    if method.provenance.exact or run.solver.limited:
        return []
    evidence = task.rows.fewer or task.rows.evidence
    if not method.works_at_points:
        note = second_opinion(task.problem, method, replace(evidence, weights=None), run.point.values)
        return [note] if note else []
    solver = solver_for(task.problem, method, evidence) if task.rows.blocks else run.solver
    doubt = solver.run(run.point.values, Goal.LIKELIHOOD).diagnostics.doubt
    return [f"The fit by {method.method} may be far off: {doubt}."] if doubt else []


def _without_maximum(run: Run) -> str | None:
    nodes = separated_nodes(run.structure, run.point.statistics.outcomes, run.point.values)
    cause = (
        f"the parents of {listing(nodes)} separate some of its outcomes perfectly, so the likelihood has no maximum "
        "and the weights grow without end. Give them a prior, such as gm.priors.Normal(0, 2.5), or use more data"
    )
    return cause if nodes else None


def _ending(run: Run, trouble: str | None, converged: bool, limits: Limits) -> list[str]:
    iterations = len(run.history) - 1
    if trouble:
        return [f"The fit stopped without converging after {iterations} iterations: {trouble}."]
    if converged or run.shortfall or not limits.tol or not limits.iterations:
        return []
    return [f"The fit has not converged after {iterations} iterations. Raise max_iter."]
