"""Which of a table's columns go to which node, and why the others are left out."""

import csv
import re
import unicodedata
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from gmengine.cli.output import defused
from gmengine.errors import DataError, listing, suggestion
from gmengine.graph.graph import Graph
from gmengine.graph.nodes import Node

TIME, IDENTIFIER, COUNTER, TEXT, EMPTY = "dates or times", "an identifier", "rises in equal steps", "text", "empty"

_IDENTIFIER = re.compile(r"(?i:#|id|index|rownames?|row[ _]names|unnamed: \d+|id[ _].*|.*[ _.]id)|.*[a-z](Id|ID)")
_CALENDAR = re.compile(r"(.*[ _])?(date|datetime|timestamp)|year", re.IGNORECASE)
_PART_OF_YEAR = re.compile(r"quarter|month|week|day|hour", re.IGNORECASE)
_CLOCK = re.compile(r"(t|time|period|step|quarter|month|week|day|hour)([ _(\[].*)?", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\d{4}[-/ ]?[QM]\d\d?|Q[1-4][-/ ]\d{4}|\d{1,4}[-/.]\d{1,2}\b.*|\d{1,2}:\d\d.*"
    rf"|\d{{1,2}}[ -]?[a-z]{{3,9}}[ -]?\d{{2,4}}|{_MONTH}[ -](\d{{1,2}},? )?\d{{2,4}}",
    re.IGNORECASE,
)
_FEWEST_STEPS = 8  # fewer equal steps may be chance


def find(name: Hashable, names: Collection[str]) -> str | None:
    """The column of this name; failing that, the only one that differs in letter case and padding alone."""
    for spelling in (str(name), defused(str(name))):
        if spelling in names:
            return str(spelling)
    close = [other for other in names if _folded(other) == _folded(str(name))]
    return close[0] if len(close) == 1 else None


def require(name: Hashable, names: Collection[str], who: str) -> str:
    found = find(name, names)
    if found is None:
        raise DataError(f"{who} needs the column {name!r}, which the table lacks. {suggestion(name, names)}")
    return found


def named(option: str | None, names: Collection[str], flag: str) -> list[str]:
    """The columns in an option such as `a,b`."""
    if option is None:
        return []
    parts = [option] if option in names else next(csv.reader([option.replace("\n", " ")], skipinitialspace=True), [])
    found = [require(part.strip(), names, flag) for part in parts if part.strip()]
    if not found or len(set(found)) < len(found):
        raise DataError(f"{flag} must name one or more columns, each once, as in {flag} a,b.")
    return found


def match(node: Node, names: Collection[str]) -> list[str] | None:
    """The node's columns, if the table has them all."""
    found = [column for entry in node.entry_names() if (column := find(entry, names)) is not None]
    return found if len(set(found)) == node.width else None


def sole_observed(graph: Graph) -> Node | None:
    """The node that takes a table whole, whatever its columns are called."""
    given = [node for node in graph.nodes.values() if node.observed or node.kind == "input"]
    return given[0] if len(given) == 1 and given[0].observed else None


def matched_columns(graph: Graph, names: Sequence[str]) -> dict[str, list[str]]:
    """Columns by node. Those of observed nodes and inputs are settled first; a hidden node needs its exact name."""
    matched = {}
    for node in graph.nodes.values():
        if node.observed or node.kind == "input":
            matched[node.name] = [require(entry, names, f"Node {node.name!r}") for entry in node.entry_names()]
    spare = set(names).difference(*matched.values())
    for node in graph.nodes.values():
        columns = None if node.name in matched else match(node, spare)
        if columns and (node.columns or columns == node.entry_names()):
            matched[node.name] = columns
    if not matched:
        raise DataError(f"No column ({listing(names)}) is named after a node of the model ({listing(graph)}).")
    return matched


def reasons_to_leave_out(frame: pd.DataFrame) -> dict[str, str]:
    """The columns that do not look like measurements."""
    has_year = any(name.lower() == "year" for name in frame.columns)
    reasons = {name: reason for name in frame.columns if (reason := _reason(name, frame[name], has_year))}
    if len(reasons) == frame.shape[1]:  # a ramp with nothing beside it is the data
        ramps = [name for name, reason in reasons.items() if reason == COUNTER]
        if ramps:
            del reasons[ramps[-1]]
    return reasons


def _reason(name: str, column: pd.Series, has_year: bool) -> str | None:
    present = column.dropna()
    if present.empty:
        return EMPTY
    if _CALENDAR.fullmatch(name) or (has_year and _PART_OF_YEAR.fullmatch(name)):
        return TIME
    if _IDENTIFIER.fullmatch(name):
        return IDENTIFIER
    if pd.api.types.infer_dtype(present) in ("string", "boolean"):
        return TIME if all(_DATE.fullmatch(str(cell)) for cell in present[:20]) else TEXT
    if not pd.api.types.is_numeric_dtype(column) or not np.isfinite(present).all():
        return None  # numbers with a stray word or an infinity, which is reported when the column is used
    steps = np.diff(present.to_numpy(float))
    if (
        _CLOCK.fullmatch(name)
        and len(steps) > 1
        and steps.any()
        and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9
    ):
        return TIME
    if len(steps) >= _FEWEST_STEPS and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return COUNTER
    return None


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())
