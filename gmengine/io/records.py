"""From text to records of fields, and the choice of separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from gmengine.errors import DataError
from gmengine.io.cells import is_number

SEPARATORS = ("\t", ";", "|", ",", " ")  # earlier ones win ties: they are rarer inside a field
SAMPLE_ROWS = 200
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_END = "\0"  # a line that the text cannot hold; a quote that is never closed swallows it


class Record(NamedTuple):
    line: int  # where it begins in the file, from 1
    cells: list[str]


def split_records(text: str, separator: str | None) -> tuple[list[Record], str]:
    """Every record, empty ones too, with the padding taken off its fields; and the separator."""
    lines = text.removesuffix("\n").split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):  # Excel's hint
        separator, lines[0] = separator or declared[1], ""
    lines = ["" if line.startswith("```") else line for line in lines]
    separator = _NAMES.get(separator, separator) if separator else _likeliest_separator(lines)
    if len(separator) != 1 or separator in '"\n\r':
        raise DataError(f"The `separator` must be one character, 'tab' or 'space', not {separator!r}.")
    *records, last = _parse(chain(lines, [_END]), separator)
    if last.cells != [_END]:
        raise DataError(f"A quotation mark on line {last.line} is never closed. Close it or remove it.")
    return records, separator


def usual_width(records: list[Record]) -> int:
    """The commonest number of fields; the later where two are as common."""
    return Counter(len(record.cells) for record in reversed(records)).most_common(1)[0][0]


def _parse(lines: Iterable[str], separator: str) -> Iterator[Record]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            yield Record(start, list(map(str.strip, cells)))
            start = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"Line {start} has a field of over {csv.field_size_limit():,} characters. "
            "Look for a quotation mark that is never closed."
        ) from None


def _likeliest_separator(lines: list[str]) -> str:
    """The one that cuts the most lines into the same number of fields."""
    sample = [line for line in lines[: 5 * SAMPLE_ROWS] if line.strip() and not line.startswith("#")][:SAMPLE_ROWS]
    if _one_column_with_commas(sample):
        return ";"
    agreement = {separator: _agreement(sample, separator) for separator in SEPARATORS}
    best = max(SEPARATORS, key=agreement.__getitem__)
    return best if agreement[best] else ","


def _agreement(sample: list[str], separator: str) -> int:
    try:
        records = list(_parse(sample, separator))
    except DataError:
        return 0
    if not records or (width := usual_width(records)) < 2:
        return 0
    agreeing = [record.cells for record in records if len(record.cells) == width]
    if separator == " ":  # spaces are common inside fields, so they need more evidence
        if any(re.search("[,;|]", cell) and not is_number(cell) for cell in agreeing[-1]):
            return 0
        if len(agreeing) < len(records) and not any(map(is_number, agreeing[-1])):
            return 0
    return len(agreeing)


def _one_column_with_commas(sample: list[str]) -> bool:
    """One name above numbers such as 12,5."""
    if len(sample) < 2 or re.search(r"[,;|\t]", sample[0]) or is_number(sample[0]):
        return False
    body = [line.strip() for line in sample[1:]]
    return all(re.fullmatch(r"-?\d+(,\d+)?|[^\d,;|\s]+", line) for line in body) and any("," in line for line in body)
