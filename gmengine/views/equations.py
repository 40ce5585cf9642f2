"""A node's generative equation, as text. A parameter is shown by its key, unless it is a fixed number."""

import numpy as np

from gmengine.graph.params import as_variances
from gmengine.graph.structure import Family, Slot, Structure

_OPENINGS = {
    "values": "from its initial distribution",
    "given": "taken as given",
    "diffuse": "with a flat prior",
    "stationary": "from its long-run distribution",
}


def equation(structure: Structure, family: Family) -> str:
    node, slots = family.node, structure.slots
    if node.kind == "input":
        return f"{node.name} is given ({node.dim} entries)" if node.dim > 1 else f"{node.name} is given"
    terms = [_product(slots[key], str(ref)) for ref, key in zip(family.weighted, family.weight_keys, strict=True)]
    factor = f" * exp({' + '.join(terms)})" if terms else ""
    if node.discrete:
        right = f"~ {'normalised ' * bool(terms)}{_symbol(slots[family.key('table')])}{factor}"
    elif node.kind == "poisson":
        right = f"~ Poisson({_symbol(slots[family.key('rate')])}{factor})"
    else:
        bias, noise = (_symbol(slots[family.key(part)]) for part in ("bias", "noise"))
        form = slots[family.key("noise")].form
        noise = (
            noise
            if node.dim == 1 or noise == "0"
            else "I"
            if noise == "1"
            else f"{noise} I"
            if form == "spherical"
            else noise
        )
        noise = (
            f"diag({noise})"
            if node.dim > 1 and form == "diag" and _number(slots[family.key("noise")]) is None
            else noise
        )
        right = "= " + (" + ".join([bias] * (bias != "0") + terms + [f"N(0, {noise})"] * (noise != "0")) or "0")
        if node.links:
            names = dict.fromkeys(f"g_{link.name}" if link.makes_density else link.name for link in node.links)
            right = f"= {'|'.join(names)}({right[2:]})"
    facts = [f"{node.dim} states" if node.discrete else f"dim {node.dim}"]
    facts += ["observed"] * node.observed + ["once for each sequence"] * node.per_sequence
    if family.opening != "none":
        rows = f"{family.longest_lag} rows" if family.longest_lag > 1 else "row"
        facts.append(f"first {rows} {_OPENINGS[family.opening]}")
    return f"{node.name} {right}   ({'; '.join(facts)})"


def _product(weight: Slot, parent: str) -> str:
    number = _number(weight)
    return parent if number == 1 else f"{_symbol(weight)} @ {parent}" if number is None else f"{number:g} {parent}"


def _symbol(slot: Slot) -> str:
    number, name = _number(slot), f"({slot.key})" if "->" in slot.key else slot.key
    if number is not None:
        return f"{number:g}"
    return f"{name}[{', '.join(map(str, slot.axes))}]" if slot.axes else name


def _number(slot: Slot) -> float | None:
    """The one fixed number that fills a vector, or whose multiple of the identity is a matrix."""
    if slot.learnt or slot.start is None or slot.role == "probabilities":
        return None
    number, tail = float(slot.start.flat[0]), slot.tail
    if len(tail) < 2:
        return number if (slot.start == number).all() else None
    diagonal = tail[0] == tail[1] and (as_variances(slot.start, "full", 0) == number).all()
    return number if diagonal and np.count_nonzero(slot.start) == slot.start.size // tail[0] * (number != 0) else None
