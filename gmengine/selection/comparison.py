"""What `compare` returns."""

import html
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmengine.errors import Error
from gmengine.fitting.result import Fit

CRITERIA = {"bic": ("BIC", -1), "aic": ("AIC", -1), "held_out": ("held-out log-likelihood", 1)}  # and which way is up
_HEADINGS = {
    "n_parameters": "parameters", "log_likelihood": "log-likelihood", "aic": "AIC", "bic": "BIC",
    "held_out": "held-out", "held_out_error": "±", "cost": "cost", "held_out_cost": "held-out cost",
}  # fmt: skip


@dataclass
class Entry:
    """One model's figures. NaN stands for one that it does not have."""

    fit: Fit | None = None
    n_parameters: float = np.nan
    log_likelihood: float = np.nan
    aic: float = np.nan
    bic: float = np.nan
    held_out: float = np.nan
    held_out_error: float = np.nan  # of its distance from the best, by the spread of that over the folds
    cost: float = np.nan
    held_out_cost: float = np.nan
    exact: bool = True
    degenerate: bool = False  # a collapsed variance buys any likelihood at all, so it is not ranked
    by_fold: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `gm.compare` returns. It prints as a table.

    Attributes
    ----------
    best, best_name, by
        The best `Fit`, its name, and the criterion.
    fits : dict
        The fits to all the data. A name is a dict's key, a list's index, a size, or text such as "states=2".
    n_rows, held_out_rows, scheme
        The rows scored, those held out, and how.

    Examples
    --------
    >>> gdp = gm.datasets.us_growth()["gdp"]
    >>> result = gm.compare(lambda states: gm.templates.mog(1, states), gdp, sizes=[1, 2], folds=0, restarts=1)
    >>> result.best is result.fits[result.best_name]
    True
    """

    _entries: dict[Hashable, Entry]
    by: str  # the criterion behind `best`
    n_rows: int  # that every model is scored on
    held_out_rows: int
    scheme: str | None  # how rows were held out
    _rows_left_out: int

    @property
    def fits(self) -> dict[Hashable, Fit]:
        """To all the data, by name, for the models that could be fitted."""
        return {name: entry.fit for name, entry in self._entries.items() if entry.fit}

    @property
    def best(self) -> Fit:
        return self.fits[self.best_name]

    @property
    def best_name(self) -> Hashable:
        return self.best_by(self.by)

    def best_by(self, criterion: str) -> Hashable:
        """The name of the best model. The earlier one wins a tie.

        Parameters
        ----------
        criterion : "bic", "aic" or "held_out"
            What to judge by.

        Returns
        -------
        name
            A key of `fits`.

        Raises
        ------
        gm.Error
            If no model has that figure.

        Examples
        --------
        >>> gdp = gm.datasets.us_growth()["gdp"]
        >>> result = gm.compare(lambda states: gm.templates.mog(1, states), gdp, sizes=[1, 2], folds=0, restarts=1)
        >>> result.best_by("aic")
        2
        """
        if not (ranked := self.ranking(criterion)):
            raise Error(f"No model has a {CRITERIA[criterion][0]} to rank by. Print the comparison for why.")
        return ranked[0]

    def ranking(self, criterion: str) -> list[Hashable]:
        """The models that have a figure and are not degenerate, best first.

        Parameters
        ----------
        criterion : "bic", "aic" or "held_out"
            What to judge by.

        Returns
        -------
        list
            Their names.

        Raises
        ------
        gm.Error
            If the criterion is unknown.

        Examples
        --------
        >>> gdp = gm.datasets.us_growth()["gdp"]
        >>> result = gm.compare(lambda states: gm.templates.mog(1, states), gdp, sizes=[1, 2], folds=0, restarts=1)
        >>> result.ranking("aic")
        [2, 1]
        """
        sign = CRITERIA[checked_criterion(criterion)][1]
        merits = {
            name: sign * getattr(entry, criterion) for name, entry in self._entries.items() if not entry.degenerate
        }
        return sorted((name for name in merits if np.isfinite(merits[name])), key=lambda name: -round(merits[name], 6))

    def to_frame(self) -> Any:
        """The comparison as a table, with a row for each model.

        Returns
        -------
        pandas.DataFrame
            `n_parameters`, `log_likelihood`, `aic`, `bic`, `held_out`, `held_out_error`, `cost`, `held_out_cost`,
            `exact`, `converged`, `failed`, `degenerate` and `note`.

        Examples
        --------
        >>> gdp = gm.datasets.us_growth()["gdp"]
        >>> result = gm.compare(lambda states: gm.templates.mog(1, states), gdp, sizes=[1, 2], folds=0, restarts=1)
        >>> result.to_frame()["n_parameters"].tolist()
        [2, 5]
        """
        import pandas as pd

        rows = [
            {key: getattr(entry, key) for key in _HEADINGS}
            | {"exact": entry.exact, "converged": bool(entry.fit and entry.fit.converged), "failed": entry.fit is None}
            | {"degenerate": entry.degenerate, "note": " ".join(entry.notes)}
            for entry in self._entries.values()
        ]
        return pd.DataFrame(rows, index=pd.Index(list(self._entries), name="model", tupleize_cols=False))

    def __str__(self) -> str:
        entries = self._entries
        keys = [key for key in _HEADINGS if not all(np.isnan(getattr(entry, key)) for entry in entries.values())]
        cells = [["model", *(f"{_HEADINGS[key]} " for key in keys)]]
        cells += [[str(name), *(self._cell(name, key) for key in keys)] for name in entries]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]
        lines.insert(1, "-" * len(lines[0]))
        lines += ["", f"Every model is scored on the same {self.n_rows:,} rows. * marks the best."]
        if self._rows_left_out:
            lines.append(f"{self._rows_left_out:,} more are left out, as some model takes them as given.")
        if self.scheme:
            lines.append(f"Held out: {self.held_out_rows:,} rows, as {self.scheme}.")
        if "held_out_error" in keys:
            lines.append("± is the standard error of the distance from the best.")
        return "\n".join(lines + [f"{name}: {note}" for name, entry in entries.items() for note in entry.notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def _cell(self, name: Hashable, key: str) -> str:
        chosen = self._entries[name]
        if np.isnan(value := getattr(chosen, key)):
            return "- " if chosen.fit else "failed "
        if key == "n_parameters":
            return f"{value:.0f} "
        mark = "*" if key in CRITERIA and self.ranking(key)[:1] == [name] else " "
        return f"{'' if chosen.exact else '~'}{value:{'.6g' if 'cost' in key else '.2f'}}{mark}"


def checked_criterion(criterion: object) -> str:
    if not isinstance(criterion, str) or criterion not in CRITERIA:
        raise Error(f"Models are ranked by 'bic', 'aic' or 'held_out', not {criterion!r}.")
    return criterion
