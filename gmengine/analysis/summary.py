"""A fit's estimates as a table."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gmengine.analysis.contrasts import contrasts
from gmengine.analysis.estimates import MOST_HELD, Estimate, bracketed, labels_of
from gmengine.analysis.uncertainty import Uncertainty
from gmengine.graph.structure import Structure

_MOST_ROWS = 400  # that are printed


@dataclass(frozen=True)
class Summary:
    """Prints as text. `table` is a pandas frame with a row for each learnt entry, and for each softmax contrast."""

    facts: dict[str, Any]
    table: Any
    notes: tuple[str, ...]

    def __str__(self) -> str:
        names = [str(name) for name in self.table.index[:_MOST_ROWS]]
        columns = [column for column in self.table.columns if column != "note"]
        first = max(map(len, [*names, "          "]))
        width = max(first + 12 * len(columns), 64)
        facts = [f"{name + ':':<16}{_fact(value):>14}" for name, value in self.facts.items()]
        half = (len(facts) + 1) // 2
        lines = [
            "=" * width,
            *(
                f"{left:<{width - 30}}{right}".rstrip()
                for left, right in zip(facts[:half], [*facts[half:], ""], strict=False)
            ),
        ]
        lines += ["=" * width, " " * first + "".join(f"{column:>12}" for column in columns), "-" * width]
        for name, (_, row) in zip(names, self.table.iterrows(), strict=False):
            cells = "".join(
                f"{row[column]:>12.{3 if column in ('z', 'P>|z|') else 5}{'f' if column == 'P>|z|' else 'g'}}"
                for column in columns
                if not np.isnan(row[column])
            )
            lines.append(f"{name:<{first}}{cells}{'    ' + row['note'] if row['note'] else ''}")
        if len(self.table) > len(names):
            lines.append(f"... and {len(self.table) - len(names):,} more in .table")
        return "\n".join([*lines, "=" * width, *(textwrap.fill(note, width) for note in self.notes)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def summarise(
    structure: Structure,
    entries: Sequence[Estimate],
    facts: Mapping[str, Any],
    uncertainty: Uncertainty | None,
    level: float,
    notes: Sequence[str],
) -> Summary:
    import pandas as pd

    rows: list[tuple[Any, ...]] = []
    names, compared, score = [], contrasts(structure, structure.values()), float(ndtri((1 + level) / 2))
    large = {tie: p.free.size for tie, p in structure.parameters.items() if p.free.size > MOST_HELD}
    left_out = [f"{tie} has {size:,} entries, and is left out." for tie, size in large.items()]
    errors = uncertainty.errors if uncertainty else None
    marks = (
        {"not identified": uncertainty.unidentified, "on a boundary": uncertainty.on_boundary} if uncertainty else {}
    )
    for entry in entries:
        error = entry.slope * errors[entry.tie][entry.index] if errors else np.nan
        note = next((word for word, masks in marks.items() if masks[entry.tie][entry.index]), "")
        names.append(entry.name)
        rows.append((entry.value, error, *entry.interval(error, score), note))
    for tie, estimates in compared.items():
        slot, states = structure.slots[tie], structure.nodes[structure.slots[tie].node].states
        for index in map(tuple, np.argwhere(np.isfinite(estimates))) if estimates.size <= MOST_HELD else ():
            place = labels_of(structure, slot, index)
            place[len(slot.axes)] = f"{states[index[len(slot.axes)] + 1]} vs {states[0]}"
            names.append(("" if slot.constraint.is_real else "log ") + tie + bracketed(place))
            spread = uncertainty.contrasts[tie][index] if uncertainty else np.nan
            note = "not identified" if uncertainty and np.isnan(spread) else ""
            rows.append((estimates[index], spread, *(estimates[index] + np.array([-score, score]) * spread), note))
    tail = (1 - level) / 2
    table = pd.DataFrame(rows, index=names, columns=["coef", "std err", f"[{tail:.3g}", f"{1 - tail:.3g}]", "note"])
    if errors is None:
        table = table[["coef", "note"]]
    else:
        coef, spreads = table["coef"].astype(float), table["std err"].astype(float)
        table.insert(2, "z", coef / spreads.where(spreads > 0))
        table.insert(3, "P>|z|", 2 * ndtr(-table["z"].abs()))
    remarks = [*notes, *left_out]
    if structure.has_priors:
        remarks.append("With priors, the errors are those of the posterior at its peak.")
    if compared:
        remarks.append("Rows marked 'vs' are log odds against the first state: the usual logistic coefficients.")
    return Summary({name: value for name, value in facts.items() if value is not None}, table, tuple(remarks))


def _fact(value: Any) -> str:
    return (
        ("yes" if value else "no")
        if isinstance(value, bool)
        else f"{value:.3f}"
        if isinstance(value, float)
        else str(value)
    )
