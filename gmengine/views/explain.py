"""`explain`: the algorithm that a graph's structure gives, as text."""

import textwrap
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from gmengine.data.reading import read_evidence
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure
from gmengine.planning.cost import DEFAULT_MEMORY_LIMIT, estimate, in_bytes, in_figures, why_not_exact
from gmengine.planning.junction import Clique
from gmengine.planning.plan import ContinuousPart, Part, Plan, make_plan
from gmengine.planning.visibility import Visibility
from gmengine.views.names import algorithm_name

_WIDTH = 100
_MOST_LINES = 40
_OPENINGS = {
    "values": "follow its initial distribution",
    "given": "that are complete are taken as given",
    "diffuse": "have a flat prior",
    "stationary": "follow its long-run distribution",
}


@dataclass(frozen=True)
class Explanation:
    """Prints as text."""

    exact: bool
    algorithm: str  # its textbook name, where it has one
    cliques: list[tuple[str, ...]]  # the hidden variables of each, in the order of collect
    interface: tuple[str, ...]  # what each row hands to the next
    text: str

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__


def explain(
    graph: Graph, data: Any = None, *, sequence: Hashable | None = None, memory_limit: float = DEFAULT_MEMORY_LIMIT
) -> Explanation:
    """The algorithm for these data, or for complete data on the observed nodes. No parameter needs a value."""
    structure = structure_of(graph)
    visibility = (
        Visibility.declared(structure) if data is None else Visibility.of(read_evidence(structure, data, sequence))
    )
    unobserved = [name for name in structure.nodes if name not in visibility.seen]
    plan = make_plan(structure, visibility, asked=unobserved, marginals=True)
    if why_not_exact(plan, memory_limit) and visibility.seen:
        plan = make_plan(structure, visibility, marginals=True)
    reason = why_not_exact(plan, memory_limit)
    algorithm = "none that is exact" if reason else algorithm_name(plan)
    parts = [part for part in (*plan.continuous, *plan.discrete) if part.tree]
    sections = {
        "Model": [_equation(structure, family) for family in structure.families.values()],
        "Plan": _steps(plan),
        "Learning": _learning(structure),
        "Cost": [] if plan.obstacle else [_cost(plan, data is not None)],
    }
    lines = [
        f"Algorithm: {algorithm}",
        textwrap.fill(f"Exact: no, because {reason}." if reason else "Exact: yes", _WIDTH),
    ]
    for title, items in sections.items():
        shown = items[:_MOST_LINES] + [f"... and {len(items) - _MOST_LINES} more"] * (len(items) > _MOST_LINES)
        lines += ["", title, *map(_indented, shown)] if items else []
    return Explanation(
        reason is None,
        algorithm,
        [_texts(structure.sorted_refs(clique.variables)) for part in parts for clique in _cliques(part)],
        _texts(ref for part in parts for ref in part.interface),
        "\n".join(lines),
    )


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


def _equation(structure: Structure, family: Family) -> str:
    node = family.node

    def term(key: str, word: str) -> str:
        axes = structure.slots[key].axes
        return f"{word}[{', '.join(_texts(axes))}]" if axes else word

    weighted = [f"{term(key, 'weight')} @ {ref}" for ref, key in zip(family.parents, family.weight_keys, strict=False)]
    if node.kind == "input":
        return f"{node.name} is given ({node.dim} entries)" if node.dim > 1 else f"{node.name} is given"
    if node.discrete:
        right = f"~ {term(family.key('table'), 'table')}"
    elif node.kind == "poisson":
        factor = f" * exp({' + '.join(weighted)})" if weighted else ""
        right = f"~ Poisson({term(family.key('rate'), 'rate')}{factor})"
    else:
        bias, noise = (structure.slots[family.key(part)] for part in ("bias", "noise"))
        terms = [term(bias.key, "bias")] * (bias.learnt or bool(bias.start is not None and bias.start.any())) + weighted
        terms += [f"N(0, {term(noise.key, f'{noise.form} noise')})"] * (noise.start is None or bool(noise.start.any()))
        right = f"= {' + '.join(terms) or 0}"
    facts = [f"{node.dim} states" if node.discrete else f"dim {node.dim}"]
    facts += ["observed"] * node.observed + ["once for each sequence"] * node.per_sequence
    if family.opening != "none":
        facts.append(f"its first {family.longest_lag} row(s) {_OPENINGS[family.opening]}")
    return f"{node.name} {right}   ({'; '.join(facts)})"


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
    if any(part.tree for part in (*plan.continuous, *plan.discrete)):
        back = ", from the last row to the first," * any(part.interface for part in (*plan.continuous, *plan.discrete))
        steps.append(f"Distribute in the reverse order{back} for the posteriors.")
    return steps


def _learning(structure: Structure) -> list[str]:
    updates = {
        "linear": "least squares on the expected moments",
        "covariance": "the expected scatter of the residuals",
        "probabilities": "normalised expected counts",
        "rate": "expected counts over expected exposure",
    }
    keys: dict[str, list[str]] = {}
    for slots in structure.ties.values():
        role = "rate" if structure.nodes[slots[0].node].kind == "poisson" else slots[0].role
        keys.setdefault(updates[role], []).append(" = ".join(slot.key for slot in slots))
    return [f"{', '.join(own)}: {update}" for update, own in keys.items()]


def _cost(plan: Plan, has_data: bool) -> str:
    cost = estimate(plan)
    memory = f", and {in_bytes(cost.memory)} of working memory for {plan.visibility.rows:,} row(s)" if has_data else ""
    return f"About {in_figures(cost.operations)} operations for each row{memory}."
