"""Facts and parameters as HTML tables."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gmengine.fitting.result import Fit
from gmengine.graph.structure import Slot, Structure
from gmengine.views.escaping import for_html, visible

_MOST_ROWS, _MOST_COLUMNS = 24, 10
_MOST_PARAMETERS = 60


def table(headings: Sequence[object], rows: Iterable[Sequence[object]], caption: str = "") -> str:
    """The first cell of each row is its heading."""
    head = (
        f"<tr>{''.join(f'<th>{_cell(heading)}</th>' for heading in headings)}</tr>"
        if any(heading != "" for heading in headings)
        else ""
    )
    body = "".join(
        f"<tr><th>{_cell(row[0])}</th>{''.join(f'<td>{_cell(cell)}</td>' for cell in row[1:])}</tr>" for row in rows
    )
    return f"<table>{f'<caption>{for_html(caption)}</caption>' if caption else ''}{head}{body}</table>"


def facts(values: Mapping[str, Any]) -> str:
    return table((), [(name, value) for name, value in values.items() if value is not None])


def fit_facts(fit: Fit) -> dict[str, Any]:
    figure = "Log-likelihood" if fit.exact else "Log-likelihood (approximate)"
    return {
        "Rows": f"{fit.n_rows:,}",
        figure: None if fit.log_likelihood is None else f"{fit.log_likelihood:,.3f}",
        "Cost": fit.cost,
        "Method": fit.method,
        "Iterations": len(fit.history) - 1,
        "Converged": "yes" if fit.converged else "no",
    }


def parameter_tables(structure: Structure) -> list[str]:
    """The learnt ones first."""
    slots = sorted(
        (slot for slot in structure.slots.values() if slot.start is not None and not (slot.by_row or slot.internal)),
        key=lambda slot: not slot.moves,
    )
    tables = [_parameter(structure, slot) for slot in slots[:_MOST_PARAMETERS]]
    named = [
        (name + (str(list(index)) if index else ""), float(value))
        for name, variable in structure.learnt_variables.items()
        for index, value in islice(np.ndenumerate(np.asarray(variable.start)), _MOST_ROWS * _MOST_COLUMNS)
        if variable.free[index] and name not in structure.slots
    ]
    tables = [table(["", "value"], named, "The parameters of formulas"), *tables] if named else tables
    return tables + (
        [f"<p>And {len(slots) - _MOST_PARAMETERS:,} more, in graph.params.</p>"]
        if len(slots) > _MOST_PARAMETERS
        else []
    )


def _parameter(structure: Structure, slot: Slot) -> str:
    assert slot.start is not None
    family = structure.families[slot.node]
    owners = [family.node] * len(slot.tail)
    if slot.key in family.weight_keys:
        owners[-1] = structure.nodes[family.weighted[family.weight_keys.index(slot.key)].name]
    names: list[Sequence[object]] = [
        [f"{ref}={state}" for state in structure.nodes[ref.name].states] for ref in slot.axes
    ]
    names += [node.states if node.discrete else node.entry_names() for node in owners] or [[""]]
    if (
        (slot.key in family.function_keys and slot.tail)
        or family.table_key
        or (family.node.distribution and slot.key not in family.weight_keys and len(slot.tail) > 1)
    ):
        names[len(slot.axes) :] = structure.tail_labels(slot)
    link_key = structure.link_key(slot.key)
    values = slot.start if link_key else slot.constraint.natural(slot.start)
    values = values if slot.tail else values[..., None]
    rows = [
        [
            ", ".join(str(labels[place]) for labels, place in zip(names, index, strict=False)),
            *values[index][:_MOST_COLUMNS],
        ]
        for index in islice(np.ndindex(*values.shape[:-1]), _MOST_ROWS)
    ]
    notes = {
        "fixed": not slot.moves,
        f"= {slot.derived and slot.derived.formula}": slot.moves
        and not slot.learnt
        and slot.key not in structure.variables,
        "partly fixed": slot.learnt and not slot.wholly_learnt,
        "variances": slot.form in ("diag", "spherical"),
        f"tied to {slot.tie}": slot.tie != slot.key,
        f"the first entries of {slot.shape}": len(rows) * (len(rows[0]) - 1) < values.size,
    }
    remark = "; ".join(note for note, applies in notes.items() if applies)
    return table(["", *names[-1][:_MOST_COLUMNS]], rows, (link_key or slot.key) + (f" ({remark})" if remark else ""))


def _cell(value: object) -> str:
    return f"{value + 0:.4g}" if isinstance(value, float) else for_html(visible(value, 80))
