"""`explain`: the algorithm that a graph's structure gives, as text."""

import textwrap
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from gmengine.data.reading import read_evidence
from gmengine.errors import TooLargeError
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure
from gmengine.nonlinear.lowering import lower, lowered
from gmengine.nonlinear.unmixing import can_unmix
from gmengine.planning.cost import estimate, in_bytes, in_figures
from gmengine.planning.group_cost import estimate_grouped
from gmengine.planning.junction import Clique
from gmengine.planning.limits import lacks_density
from gmengine.planning.methods import Choice, Question
from gmengine.planning.plan import ContinuousPart, Part, Plan
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request
from gmengine.planning.visibility import Visibility
from gmengine.views.equations import equation
from gmengine.views.names import algorithm_name

_WIDTH = 100
_MOST_LINES = 40
_UPDATES = {
    "structured": "Update each group in turn, exactly, with the other groups replaced by their expectations:",
    "mean_field": "Update each of these nodes in each row in turn, with all else replaced by its expectation:",
    "gibbs": "Draw each group in turn, exactly, given the draws of the others:",
    "loopy": "Pass messages between these groups, each exact within itself, until the beliefs stop changing:",
}


@dataclass(frozen=True)
class Explanation:
    """Prints as text."""

    exact: bool
    algorithm: str  # its textbook name, where it has one
    cliques: list[tuple[str, ...]]  # the hidden variables of each, in the order of collect
    interface: tuple[str, ...]  # what each row hands to the next
    text: str
    method: str | None  # None where no method applies
    reason: str  # why that method
    groups: tuple[tuple[str, ...], ...]  # the nodes that an approximation keeps together

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__


def explain(
    graph: Graph,
    data: Any = None,
    *,
    method: str = "auto",
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
) -> Explanation:
    """The algorithm for these data, or for complete data on the observed nodes. No parameter needs a value."""
    structure, request = structure_of(graph), Request(method, 0, memory_limit, groups)
    evidence = None if data is None else read_evidence(structure, data, sequence)
    visibility = Visibility.declared(structure) if evidence is None else Visibility.of(evidence)
    declared = structure
    if structure.nonlinear and not (method in ("auto", "exact") and can_unmix(structure, visibility)):
        structure = lower(structure)
        visibility = Visibility.declared(structure) if evidence is None else Visibility.of(lowered(evidence))
    unobserved = tuple(name for name in structure.nodes if name not in visibility.seen)
    question = Question(structure, visibility, request, unobserved, marginals=True)
    if question.why_not_exact and visibility.seen:
        question = Question(structure, visibility, request, marginals=True)
    sections = {"Model": [equation(declared, family) for family in declared.families.values()]}
    try:
        choice = question.choice()
    except TooLargeError as error:
        text = _text(["Algorithm: none", f"Exact: no. {error}"], sections)
        return Explanation(False, "none", [], (), text, None, str(error), ())
    plan, account, algorithm = (
        choice.plan,
        choice.account,
        algorithm_name(choice, in_limit := lacks_density(choice.plan, evidence)),
    )
    sections["Plan"] = _steps(plan) if choice.by_exact_engine else _group_steps(choice)
    if structure.nonlinear:
        sections["Plan"] = ["Invert the weights to get the sources; add the log determinant to their log densities."]
    if in_limit:
        sections["Plan"].append(
            "With no noise the data have no density. Take the limit: the least squared error, or cost."
        )
    sections["Learning"], sections["Cost"] = _learning(structure, in_limit), [_cost(choice, request, data is not None)]
    exactness = "Exact: yes" if account.exact else f"Exact: no; the method is {account.label!r}. {account.reason}"
    parts = [part for part in (*plan.continuous, *plan.discrete) if part.tree and choice.by_exact_engine]
    return Explanation(
        account.exact,
        algorithm,
        [_texts(structure.sorted_refs(clique.variables)) for part in parts for clique in _cliques(part)],
        _texts(ref for part in parts for ref in part.interface),
        _text([f"Algorithm: {algorithm}", exactness], sections),
        account.label,
        account.reason,
        account.groups,
    )


def _text(heading: list[str], sections: dict[str, list[str]]) -> str:
    lines = [textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for line in heading]
    for title, items in sections.items():
        shown = items[:_MOST_LINES] + [f"... and {len(items) - _MOST_LINES} more"] * (len(items) > _MOST_LINES)
        lines += ["", title, *map(_indented, shown)] if items else []
    return "\n".join(lines)


def _indented(item: str) -> str:
    return textwrap.fill(item, _WIDTH, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False)


def _texts(refs: Iterable[Ref]) -> tuple[str, ...]:
    return tuple(map(str, refs))


def _braces(refs: Iterable[Ref]) -> str:
    return "{" + ", ".join(_texts(refs)) + "}"


def _cliques(part: Part) -> list[Clique]:
    """Without a root that only repeats the variables of the clique below it."""
    cliques = list(part.tree.cliques) if part.tree else []
    repeats = any(set(cliques[-1].variables) <= set(clique.variables) for clique in cliques[:-1])
    return cliques[:-1] if repeats else cliques


def _group_steps(choice: Choice) -> list[str]:
    steps = [_UPDATES[choice.method], *(f"  {{{', '.join(group)}}}" for group in choice.groups)]
    stand_in = (
        "Each Poisson or softmax node acts on its hidden Gaussian parents through a Gaussian, refitted each time."
    )
    return steps + [stand_in] * bool(choice.plan.no_closed_form)


def _steps(plan: Plan) -> list[str]:
    steps = []
    dropped = [name for name in plan.structure.nodes if name not in plan.nodes]
    if dropped:
        steps.append(f"Dropped, since no evidence depends on them: {', '.join(dropped)}.")
    for part in (*plan.continuous, *plan.discrete):
        names = ", ".join(family.name for family in part.families)
        boundary = part.boundary if isinstance(part, ContinuousPart) else ()
        each = f" under each of the {in_figures(plan.structure.configurations(boundary))} states of {_braces(boundary)}"
        if part.tree is None:
            steps.append(f"Evaluate the likelihood of {names} in all rows at once{each * bool(boundary)}.")
            continue
        verb = "Integrate" if isinstance(part, ContinuousPart) else "Sum"
        steps.append(f"Collect through the potentials of {names}{each * bool(boundary)}:")
        for clique in _cliques(part):
            removed = [ref for ref in clique.frontal if ref not in part.interface]
            action = f"{verb.lower()} out {', '.join(_texts(removed))}" if removed else "nothing to remove"
            steps.append(f"  clique {_braces(plan.structure.sorted_refs(clique.variables))}: {action}")
        if part.interface:
            steps.append(f"  the interface {_braces(part.interface)} goes to the next row, which reuses these cliques")
        if isinstance(part, ContinuousPart) and part.switching:
            steps.append("  reduce the mixture there to one Gaussian for each state of the discrete interface")
    if any(part.tree for part in (*plan.continuous, *plan.discrete)):
        back = ", from the last row to the first," * any(part.interface for part in (*plan.continuous, *plan.discrete))
        steps.append(f"Distribute in the reverse order{back} for the posteriors.")
    return steps


def _learning(structure: Structure, in_limit: bool) -> list[str]:
    updates = {
        "linear": "least squares on the expected moments",
        "covariance": "the expected scatter of the residuals",
        "probabilities": "normalised expected counts",
        "rate": "expected counts over expected exposure",
        "newton": "Newton's method on the expected log probability",
        "direct": "ascent on the likelihood itself, since EM cannot move weights into a node with no noise",
    }
    keys: dict[str, list[str]] = {}
    role: str
    for slots in structure.ties.values():
        family = structure.families[slots[0].node]
        role, noise = slots[0].role, structure.slots.get(family.key("noise"))
        if family.is_loglinear and role != "rate":
            role = "newton"
        elif (
            role == "linear"
            and not (in_limit and not structure.nonlinear)
            and noise
            and noise.start is not None
            and not noise.start.any()
        ):
            role = "direct"
        keys.setdefault(updates[role], []).append(" = ".join(slot.key for slot in slots))
    return [f"{', '.join(own)}: {update}" for update, own in keys.items()]


def _cost(choice: Choice, request: Request, has_data: bool) -> str:
    plan, rows = choice.plan, choice.plan.visibility.rows
    cost = (
        estimate(plan)
        if choice.by_exact_engine
        else estimate_grouped(plan, choice.groups, choice.method, request.tuning.chains)
    )
    memory = f", and {in_bytes(cost.memory)} of working memory for {rows:,} row{'s' * (rows > 1)}" if has_data else ""
    each = "row" if choice.by_exact_engine else "row in each sweep"
    return f"About {in_figures(cost.operations)} operations for each {each}{memory}."
