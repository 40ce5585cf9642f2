"""The method and plan that a graph gets, for views of them."""

from dataclasses import replace

from gmengine.data.evidence import Evidence
from gmengine.graph.structure import Structure
from gmengine.inference.exact.change_of_variables import can_unmix
from gmengine.planning.methods import InferenceProblem
from gmengine.planning.request import Request
from gmengine.planning.visibility import Visibility
from gmengine.rewrites.nonlinear import lower, uses_mixtures


def problem_for(
    structure: Structure, evidence: Evidence | None, request: Request, learning: bool = False
) -> InferenceProblem:
    """For these data or, with none, for complete data on the observed nodes."""
    visibility = Visibility.declared(structure) if evidence is None else Visibility.of(evidence)
    unmixes = request.method in ("auto", "exact") and can_unmix(structure, visibility)
    if (structure.nonlinear or structure.functions) and not unmixes:
        structure = lower(structure, uses_mixtures(request.method))
        visibility = (
            Visibility.declared(structure)
            if evidence is None
            else Visibility.of(replace(evidence, structure=structure))
        )
    if learning:
        return InferenceProblem(structure, visibility, request, learning=True)
    unobserved = tuple(name for name in structure.nodes if name not in visibility.seen)
    problem = InferenceProblem(structure, visibility, request, unobserved, marginals=True)
    if problem.why_not_exact and visibility.seen:
        return InferenceProblem(structure, visibility, request, marginals=True)
    return problem
