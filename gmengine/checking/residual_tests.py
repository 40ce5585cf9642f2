"""Tests that residuals are independent N(0, 1): Ljung-Box, Jarque-Bera, and two of a changing spread."""

import html
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtr

from gmengine.arrays import Array, Ints
from gmengine.errors import DataError, Error
from gmengine.graph.nodes import is_whole

FEWEST = 8  # residuals in a column
_MOST_LAGS = 10
_MEANINGS = {
    "autocorrelation": "Ljung-Box, up to lag {lags}",
    "normality": "Jarque-Bera",
    "spread": "the last third's squares against the first's",
    "clustering": "Ljung-Box on the squares",
}


@dataclass(frozen=True)
class ResidualTests:
    """Prints as text. `table` is a pandas frame with a row for each column of the data, and each test's p-value."""

    table: Any
    notes: tuple[str, ...]

    def __str__(self) -> str:
        formats = {name: "{:z.3f}".format for name in self.table.columns if name != "rows"}
        return "\n".join([self.table.to_string(formatters=formats, na_rep="-"), "", *self.notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def tested(
    columns: Sequence[tuple[Hashable, Array]], sequence_of: Ints, lags: int | None, approximation: str | None
) -> ResidualTests:
    import pandas as pd

    if lags is not None and not (is_whole(lags) and lags >= 1):
        raise Error(f"lags must be a whole number of at least 1, not {lags!r}.")
    counts = [int(np.isfinite(scores).sum()) for _, scores in columns]
    if max(counts) < FEWEST:
        raise DataError(
            f"Tests need {FEWEST} residuals in a column, and there are {max(counts)}. Look at them instead."
        )
    lags = lags or int(np.clip(max(counts) // 5, 1, _MOST_LAGS))
    rows = [
        _tests(scores, sequence_of, lags) if n >= FEWEST else {} for (_, scores), n in zip(columns, counts, strict=True)
    ]
    table = pd.DataFrame(rows, pd.Index([label for label, _ in columns], tupleize_cols=False))
    table.insert(0, "rows", counts)
    notes = ["The last four columns are p-values: a small one speaks against the model."]
    notes += [f"  {name}: {meaning.format(lags=lags)}" for name, meaning in _MEANINGS.items()]
    notes += (
        [f"A dash marks a test with fewer than {FEWEST} residuals or pairs."] if table.isna().any(axis=None) else []
    )
    notes += [f"The residuals are approximate, by {approximation}."] if approximation else []
    return ResidualTests(table, tuple(notes))


def autocorrelations(scores: Array, sequence_of: Ints, lags: int) -> tuple[Array, Ints]:
    """From lag 1, within sequences and past gaps; and the pairs behind each."""
    is_seen = np.isfinite(scores)
    centred = np.where(is_seen, scores - scores[is_seen].mean(), 0.0)
    together = [
        is_seen[lag:] & is_seen[:-lag] & (sequence_of[lag:] == sequence_of[:-lag]) for lag in range(1, lags + 1)
    ]
    sums = [(centred[lag:] * centred[:-lag])[pairs].sum() for lag, pairs in enumerate(together, 1)]
    return np.array(sums) / max(centred @ centred, 1e-300), np.array([pairs.sum() for pairs in together])


def _ljung_box(scores: Array, sequence_of: Ints, lags: int) -> float:
    (correlations, pairs), count = autocorrelations(scores, sequence_of, lags), np.isfinite(scores).sum()
    if pairs.max() < FEWEST - 1:
        return np.nan
    used = pairs > 0
    return float(chdtrc(used.sum(), count * (count + 2) * (correlations[used] ** 2 / pairs[used]).sum()))


def _tests(scores: Array, sequence_of: Ints, lags: int) -> dict[str, float]:
    seen = scores[np.isfinite(scores)]
    standard, third = (seen - seen.mean()) / (seen.std() or 1.0), round(len(seen) / 3)
    skew, excess = (standard**3).mean(), (standard**4).mean() - 3
    below = fdtr(third, third, (seen[-third:] ** 2).sum() / max((seen[:third] ** 2).sum(), 1e-300))
    return {
        "mean": seen.mean(),
        "std": seen.std(),
        "autocorrelation": _ljung_box(scores, sequence_of, lags),
        "normality": chdtrc(2, len(seen) * (skew**2 + excess**2 / 4) / 6),
        "spread": 2 * min(below, 1 - below),
        "clustering": _ljung_box(scores**2, sequence_of, lags),
    }
