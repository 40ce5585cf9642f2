"""From a choice of method to the solver that carries it out."""

import logging
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from gmengine.data.evidence import Evidence
from gmengine.errors import Error
from gmengine.inference.approximate.gibbs import Gibbs
from gmengine.inference.approximate.loopy import Loopy
from gmengine.inference.approximate.particles import Particles
from gmengine.inference.approximate.quadrature import Quadrature
from gmengine.inference.approximate.sigma_points import SigmaPoints
from gmengine.inference.approximate.variational import Variational
from gmengine.inference.boundary import BoundaryMessage
from gmengine.inference.computed import Computing
from gmengine.inference.exact.change_of_variables import Unmixing
from gmengine.inference.exact.checkpoints import Checkpointed
from gmengine.inference.exact.engine import Engine
from gmengine.inference.exact.zero_noise import ZeroNoise
from gmengine.inference.solution import Solver
from gmengine.kernels import ahead
from gmengine.planning.limits import noiseless_families
from gmengine.planning.methods import InferenceProblem, MethodChoice, NotApplicable
from gmengine.planning.plan import Plan
from gmengine.planning.visibility import Visibility
from gmengine.threads import blas_for

Result = TypeVar("Result")

_MANY_ROWS = 1000  # with fewer, a query starts no threads

_log = logging.getLogger(__name__)


def solver_for(
    problem: InferenceProblem,
    choice: MethodChoice,
    evidence: Evidence,
    messages_in: list[BoundaryMessage] | None = None,
) -> Solver:
    """`messages_in` come from earlier rows, if any."""
    if choice.plan.structure.nonlinear:
        return Unmixing(choice.plan, evidence)

    def given_functions(evidence: Evidence) -> Solver:
        solver = _linearising(problem, choice, evidence, messages_in)
        is_noiseless = noiseless_families(choice.plan) and not choice.works_at_points
        return ZeroNoise(solver, SolverFactory(problem, choice, messages_in)) if is_noiseless else solver

    return _computing(choice.plan, evidence, given_functions)


def _computing(plan: Plan, evidence: Evidence, make: Callable[[Evidence], Solver]) -> Solver:
    return Computing(plan, evidence, make) if plan.computed else make(evidence)


class SolverFactory:
    """Makes solvers for the same question, where more is known of the data."""

    def __init__(
        self, problem: InferenceProblem, choice: MethodChoice, messages_in: list[BoundaryMessage] | None = None
    ) -> None:
        self.problem, self.messages_in = problem, messages_in
        self._made = {problem.visibility: (problem, choice)}

    def __call__(self, evidence: Evidence) -> Solver:
        visibility = Visibility.of(evidence)
        if evidence.history or self.problem.continued:
            visibility = visibility.after(self.problem.visibility)
        if visibility not in self._made:
            request = replace(self.problem.request, method="auto", groups=None)
            problem = replace(self.problem, visibility=visibility, request=request)
            self._made[visibility] = problem, problem.choice()
        problem, choice = self._made[visibility]
        return _computing(choice.plan, evidence, partial(_linearising, problem, choice, messages_in=self.messages_in))


def _linearising(
    problem: InferenceProblem, choice: MethodChoice, evidence: Evidence, messages_in: list[BoundaryMessage] | None
) -> Solver:
    solver = _by_method(problem, choice, evidence, messages_in)
    return SigmaPoints(solver, problem.request.tuning) if choice.provenance.stand_in == "sigma_points" else solver


def _by_method(
    problem: InferenceProblem, choice: MethodChoice, evidence: Evidence, messages_in: list[BoundaryMessage] | None
) -> Solver:
    if choice.by_exact_engine and not choice.plan.collapsed and (rows := problem.rows_at_once):
        return Checkpointed(choice.plan, evidence, messages_in, not problem.continued, rows)
    if choice.by_exact_engine:
        return Engine(choice.plan, evidence, messages_in, ending=not problem.continued)
    plan, tuning, random = choice.plan, problem.request.tuning, np.random.default_rng(problem.request.seed)
    if choice.integration:
        return Quadrature(choice.integration, evidence, problem.most_integrated)
    if choice.method == "particles":
        return Particles(plan, evidence, problem.request, messages_in)
    if choice.method == "loopy":
        return Loopy(plan, evidence, choice.groups, tuning)
    guide = None if messages_in is not None else _guide(problem, choice, evidence)
    if choice.method == "gibbs":
        return Gibbs(plan, evidence, choice.groups, tuning, random, guide)
    return Variational(
        plan, evidence, None if choice.method == "mean_field" else choice.groups, tuning, random, messages_in, guide
    )


def by_first_method(problem: InferenceProblem, work: Callable[[MethodChoice], Result]) -> tuple[MethodChoice, Result]:
    """Some methods turn out not to apply only once they have the values. "auto" then goes on to the next."""
    failures: list[str] = []
    is_large = problem.learning or problem.visibility.rows >= _MANY_ROWS
    for choice in problem.choices(failures):
        if any(part.is_chain for part in choice.plan.continuous):
            ahead.expect("filter_forward", *(["smooth_backward"] if problem.learning or problem.marginals else []))
        _log.info("Method: %s. %s", choice.provenance.label, choice.provenance.reason)
        try:
            with blas_for(problem.structure.continuous_size) if is_large else nullcontext():
                return choice, work(choice)
        except NotApplicable as failure:
            if problem.request.method != "auto":
                raise problem.refusal(choice.method, failure) from None
            failures.append(str(failure))
    raise AssertionError("the choices end with an error")


def _guide(problem: InferenceProblem, choice: MethodChoice, evidence: Evidence) -> Solver | None:
    """A method that keeps more of the dependence, to start from."""
    with suppress(Error):
        if choice.method == "mean_field":
            method = "structured"
        elif problem.exact_plan.growing_mixture:
            method = "collapse"
        else:
            return None
        other = replace(problem, request=replace(problem.request, method=method, groups=None), marginals=True)
        if other.choice().is_affordable:
            return _by_method(other, other.choice(), evidence, None)
    return None
