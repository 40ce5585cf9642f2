"""Facts and parameters as HTML tables."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gmengine.errors import Error, FitWarning, listing
from gmengine.fitting.result import Fit
from gmengine.graph.graph import structure_of
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.host.silence import silenced
from gmengine.views.escaping import for_html, visible

_MOST_ROWS, _MOST_COLUMNS = 24, 10
_MOST_PARAMETERS = 60
_MOST_WITH_ERRORS = 250  # entries
_MOST_ROWS_PASSED, _APPROXIMATE = 3e7, 500  # to find them; and how many a row counts for under an approximation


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


def parameter_tables(structure: Structure, errors: Values, learnt: bool) -> list[str]:
    """Of those that are `learnt`, each with any standard error; or of the others."""
    shown = (slot for slot in structure.slots.values() if slot.start is not None and not (slot.by_row or slot.internal))
    slots = sorted((slot for slot in shown if slot.moves == learnt), key=lambda slot: not slot.learnt)
    tables = [_parameter(structure, slot, errors) for slot in slots[:_MOST_PARAMETERS]]
    named = [
        (name + (str(list(index)) if index else ""), with_error(value, float(errors[name][index]) if errors else 0.0))
        for name, variable in structure.learnt_variables.items()
        for index, value in islice(np.ndenumerate(np.asarray(variable.start)), _MOST_ROWS * _MOST_COLUMNS)
        if learnt and variable.free[index] and name not in structure.slots
    ]
    tables = [table(["", "value"], named, "The parameters of formulas"), *tables] if named else tables
    return tables + (
        [f"<p>And {len(slots) - _MOST_PARAMETERS:,} more, in graph.params.</p>"]
        if len(slots) > _MOST_PARAMETERS
        else []
    )


def _parameter(structure: Structure, slot: Slot, errors: Values) -> str:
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
    spreads, is_share = errors.get(link_key or slot.key, np.zeros(values.shape)), not link_key and is_probability(slot)
    values, spreads = (each if slot.tail else each[..., None] for each in (values, spreads))
    rows = [
        [
            ", ".join(str(labels[place]) for labels, place in zip(names, index, strict=False)),
            *(
                with_error(*pair, is_share)
                for pair in islice(zip(values[index], spreads[index], strict=True), _MOST_COLUMNS)
            ),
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


def is_probability(slot: Slot) -> bool:
    return slot.constraint.unlinked.sums_to_one or slot.constraint.unlinked.link_name == "logit"


def with_error(value: float, error: float, is_share: bool = False) -> str:
    """A probability has three decimals, however small it is. An error of zero or NaN is left out."""
    if is_share:
        return f"{value:.3f}" + (f" ± {error:.3f}" if error > 0 else "")
    return f"{value + 0:.4g}" + (f" ± {float(f'{error:.2g}'):g}" if error > 0 else "")


def errors_to_show(fit: Fit) -> tuple[Values, str]:
    """The standard errors, if they exist and are quick to find; and a note on them."""
    passes = 2 * structure_of(fit.graph).free_count
    if passes > 2 * _MOST_WITH_ERRORS or passes * fit.n_rows * (1 if fit.exact else _APPROXIMATE) > _MOST_ROWS_PASSED:
        return {}, "Standard errors would take long here. In Python, fit.standard_errors() gives them."
    try:
        with silenced(FitWarning):
            errors = fit.standard_errors()
    except Error as error:
        return {}, str(error)
    note = f"After ± stands {'a' if fit.exact else 'an approximate'} standard error."
    for what, keys in (("not identified", fit.unidentified), ("on a boundary", fit.on_boundary)):
        note += f" Entries of {listing(keys)} have none, being {what}." if keys else ""
    return errors, note


def _cell(value: object) -> str:
    return f"{value + 0:.4g}" if isinstance(value, float) else for_html(visible(value, 80))
