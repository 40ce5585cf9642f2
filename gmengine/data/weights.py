"""Rows that count more or less than once: by weights, or as stand-ins for a mean and a covariance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.data.named_columns import split_column
from gmengine.errors import DataError, GraphError
from gmengine.graph.declared import checked_value, numbers
from gmengine.graph.nodes import is_whole
from gmengine.parameters.constraints import COVARIANCES, REAL


@dataclass(frozen=True, eq=False)
class Moments:
    """Data that are known only by their moments, for a fit of independent Gaussian rows.

    Parameters
    ----------
    mean : array
        Of each column.
    cov : array or frame
        Divided by `count`, and not by one less. A frame's columns name the variables.
    count : int
        The number of rows.

    Raises
    ------
    gm.DataError
        If these are not the moments of any data.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", 2, noise="spherical", observed=True)
    >>> print(gm.fit(graph, gm.Moments([0, 0], [[1, 0.5], [0.5, 3]], 100)).graph.params["y.noise"].round(2))
    2.0
    """

    mean: Any
    cov: Any
    count: int

    def as_rows(self) -> tuple[Any, Array]:
        """Weighted rows with the same moments."""
        if not is_whole(self.count) or self.count < 2:
            raise DataError(f"The count of Moments must be a whole number of at least 2, not {self.count!r}.")
        columns, mean = getattr(self.cov, "columns", None), self.mean
        if columns is not None and hasattr(mean, "loc"):
            if absent := [column for column in columns if column not in mean.index]:
                raise DataError(f"In Moments, the covariance has the column {absent[0]!r}, and the mean does not.")
            mean = mean[list(columns)]
        try:
            size = len(np.atleast_2d(numbers("cov", self.cov)))
            centre = checked_value("mean", REAL, (size,), mean)
            cov = checked_value("cov", COVARIANCES["full"], (size, size), self.cov)
        except GraphError as error:
            raise DataError(f"In Moments, {error}") from None
        if centre is None or cov is None or centre.ndim > 1 or cov.ndim > 2:
            raise DataError("Moments takes one mean vector and one covariance matrix.")
        spread = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1.0))
        sizes, directions = np.linalg.eigh(cov / np.outer(spread, spread))
        steps = np.sqrt(size * np.maximum(sizes, 0.0))[:, None] * directions.T * spread
        rows = centre + np.vstack([steps, -steps])
        return rows if columns is None else type(self.cov)(rows, columns=columns), np.full(
            2 * size, self.count / (2 * size)
        )


def split_weights(data: Any, weights: Any) -> tuple[Any, Any]:
    """Where `weights` names a column or a key of the data, take it out of them."""
    return split_column(data, weights, "weights") if isinstance(weights, str) else (data, weights)


def as_weights(given: Any) -> Array:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"weights must be numbers, or the name of a column, not {given!r}.") from None


def weight_changes_in(row: str) -> DataError:
    return DataError(
        f"The weight changes in {row}. The rows of a sequence depend on one another, so they share one weight."
    )


def with_weights(evidence: Evidence, given: Any) -> Evidence:
    """One for each row or, where rows depend on one another, for each sequence. What has no weight is dropped."""
    weights = as_weights(given)
    if weights.shape == (evidence.rows,):
        weights = weights if evidence.source_rows is None else weights[evidence.source_rows]
    elif weights.shape == (evidence.sequences,):
        weights = weights[evidence.sequence_of]
    else:
        raise DataError(
            f"weights has shape {weights.shape}, but the data have {evidence.rows} rows "
            f"in {evidence.sequences} sequence(s)."
        )
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any() or not weights.any():
        raise DataError(
            f"The weight of {evidence.describe_row(int(bad.argmax()))} is {weights[bad.argmax()]}. "
            "Weights must be finite, from 0, and not all 0."
        )
    temporal = evidence.structure.temporal
    if temporal and (differs := weights != weights[evidence.starts[:-1]][evidence.sequence_of]).any():
        raise weight_changes_in(evidence.describe_row(int(differs.argmax())))
    weighted = replace(evidence, weights=weights)
    if weights.all():
        return weighted
    kept = weighted.units_at(np.flatnonzero(weights[weighted.units().starts[:-1]]))
    return replace(kept, columns=evidence.columns)
