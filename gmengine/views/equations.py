"""A node's generative equation."""

from gmengine.graph.structure import Family, Structure
from gmengine.views.formula import ZERO, apply, call, equal, listed
from gmengine.views.lesson import Item, Line
from gmengine.views.notation import Notation

_OPENINGS = {
    "values": "from its initial distribution",
    "given": "taken as given",
    "diffuse": "with a flat prior",
    "stationary": "from its long-run distribution",
}


def equation(structure: Structure, family: Family) -> Item:
    node, notation = family.node, Notation(structure)
    if node.kind == "input":
        return f"{node.name} is given ({node.dim} entries)" if node.dim > 1 else f"{node.name} is given"
    left = notation.node(node.name)
    if node.discrete:
        formula = apply("~", left, notation.density(family))
    elif node.distribution:
        formula = apply("~", left, call(node.distribution.name, *notation.arguments(family)))
    else:
        noise = notation.matrix(family.key("noise"))
        right = notation.mean(family) + (ZERO if noise == ZERO else apply("N", listed([ZERO, noise])))
        names = dict.fromkeys(f"g_{link.name}" if link.makes_density else link.name for link in node.links)
        formula = equal(left, call("|".join(names), right) if names else right)
    facts = [f"{node.dim} states" if node.discrete else f"dim {node.dim}"]
    facts += (["observed"] if node.observed else []) + (["once for each sequence"] if node.per_sequence else [])
    facts += [f"entry {entry} is an angle" for entry in node.angles]
    for slot in (slot for slot in structure.slots.values() if slot.node == node.name and not slot.internal):
        if slot.derived and str(slot.derived.formula) != slot.key:
            facts.append(f"{slot.key} = {slot.derived.formula}")
        elif slot.by_row:
            facts.append(f"{slot.key} is the input {slot.by_row}")
    if family.table_key:
        visits = structure.declarations[node.name].durations
        facts.append(
            f"semi-Markov: a visit lasts 1 + {visits.distribution.name} rows, up to {visits.longest}, and then "
            f"follows {node.name}.table"
        )
    if family.initial != "none":
        rows = f"{family.longest_lag} rows" if family.longest_lag > 1 else "row"
        facts.append(f"first {rows} {_OPENINGS[family.initial]}")
    return Line(formula, "; ".join(facts))
