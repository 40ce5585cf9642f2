"""The order that `--time` gives the rows."""

import re
import warnings

import numpy as np
import pandas as pd

from gmengine.cli.output import Report, counted
from gmengine.cli.values import cell_error, cells_of, numbers_in
from gmengine.errors import DataError
from gmengine.io.cells import is_missing
from gmengine.io.table import TextTable

_GAP = 1.5  # times the usual step; months and years vary by less


def time_order(table: TextTable, column: pd.Series, sequences: np.ndarray, report: Report) -> np.ndarray:
    """The rows by sequence and then by time. A repeated time is an error, and a gap a warning."""
    name = str(column.name)
    cells, lines = cells_of(table, name), table.layout.lines
    if (blank := next((row for row, cell in enumerate(cells) if is_missing(cell)), None)) is not None:
        raise cell_error(table, name, blank, "is not a time. With --time, every row needs one.")
    times = _dates(table, name) if pd.api.types.is_string_dtype(column) else numbers_in(table, column)
    order = np.lexsort((times, sequences))
    within = np.flatnonzero(np.diff(sequences[order]) == 0)
    steps = np.diff(times[order])[within]
    if (steps == 0).any():
        first, second = order[within[steps.argmin()] :][:2]
        fault = f"is also the time on line {lines[first]}. Remove one, or tell the series apart with --sequence."
        raise cell_error(table, name, int(second), fault)
    gaps = within[steps > _GAP * np.quantile(steps, 0.5, method="lower")] if len(steps) else within
    if len(gaps):
        report.warn(
            f"{name!r} has {counted(len(gaps), 'gap')}, the first after {cells[order[gaps[0]]]!r}. Each row counts as "
            "one step: add rows with a time and empty cells for the steps that are absent."
        )
    if (np.diff(order) < 0).any():
        report.say(f"Put the rows in order of {name!r}; results, and row numbers from here on, follow that order.")
    return order


def _dates(table: TextTable, name: str) -> np.ndarray:
    cells = cells_of(table, name)
    text = pd.Series([re.sub(r"^(\d{4})[- ]?Q([1-4])$", _first_month, cell, flags=re.IGNORECASE) for cell in cells])
    if re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}", cells[0]):
        year = "%Y" if re.match(r"\d+\D\d+\D\d{4}", cells[0]) else "%y"
        clock = ["", " %H:%M", " %H:%M:%S"][min(cells[0].count(":"), 2)]
        text = text.str.replace(r"[-.]", "/", regex=True)
        formats = [f"%d/%m/{year}{clock}", f"%m/%d/{year}{clock}"]
    else:
        formats = ["ISO8601" if re.match(r"\d{4}-\d\d", text[0]) else "mixed"]
    with warnings.catch_warnings(action="ignore"):
        readings = [pd.to_datetime(text, format=each, errors="coerce", utc=True) for each in formats]
    complete = [(dates - dates.min()).dt.total_seconds().to_numpy() for dates in readings if dates.notna().all()]
    if not complete:
        row = int(min(readings, key=lambda dates: dates.isna().sum()).isna().argmax())
        raise cell_error(table, name, row, "is not a date like the others. Write dates as 2024-01-31.")
    if (np.argsort(complete[0], kind="stable") != np.argsort(complete[-1], kind="stable")).any():
        raise DataError(
            f"The dates in {name!r}, such as {cells[0]!r}, could have the day or the month first, and their order "
            "depends on which. Write them as 2024-01-31."
        )
    return min(complete, key=lambda seconds: np.diff(np.sort(seconds)).std() if len(seconds) > 1 else 0)


def _first_month(quarter: re.Match[str]) -> str:
    return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}-01"
