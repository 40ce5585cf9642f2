"""The method and plan that a graph gets, for views of them."""

from dataclasses import replace

from gmengine.data.evidence import Evidence
from gmengine.graph.structure import Structure
from gmengine.nonlinear.lowering import lower
from gmengine.nonlinear.unmixing import can_unmix
from gmengine.planning.methods import Question
from gmengine.planning.request import Request
from gmengine.planning.visibility import Visibility


def question_for(structure: Structure, evidence: Evidence | None, request: Request, learning: bool = False) -> Question:
    """For these data or, with none, for complete data on the observed nodes."""
    visibility = Visibility.declared(structure) if evidence is None else Visibility.of(evidence)
    if structure.nonlinear and not (request.method in ("auto", "exact") and can_unmix(structure, visibility)):
        structure = lower(structure)
        visibility = (
            Visibility.declared(structure)
            if evidence is None
            else Visibility.of(replace(evidence, structure=structure))
        )
    if learning:
        return Question(structure, visibility, request, learning=True)
    unobserved = tuple(name for name in structure.nodes if name not in visibility.seen)
    question = Question(structure, visibility, request, unobserved, marginals=True)
    if question.why_not_exact and visibility.seen:
        return Question(structure, visibility, request, marginals=True)
    return question
