"""The sufficient statistics of rows in which every node has a value: guessed ones, or drawn ones."""

import numpy as np

from gmengine.arrays import group_codes, wrapped
from gmengine.data.evidence import Evidence
from gmengine.families.cases import Cases
from gmengine.families.discrete import Tables
from gmengine.families.gaussian_moments import mean_moments
from gmengine.families.outcome_rows import rows_of
from gmengine.families.regression import Regression
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.statistics import Statistics
from gmengine.kernels.batched import apply


def complete_statistics(families: list[Family], complete: Evidence, given: Evidence, values: Values) -> Statistics:
    """A row in which an observed node has no `given` value does not count for that node."""
    structure, statistics, cases = complete.structure, Statistics(), Cases(complete, slice(None))
    for family in families:
        name, weights = family.name, np.ones(complete.rows) if complete.weights is None else complete.weights
        if family.node.observed and name in given.seen:
            weights = weights * ~given.seen[name].mask().reshape(complete.rows, -1).all(1)
        if family.is_table:
            tables = Tables(structure, family)
            picks = tables.picks(complete, frozenset())[0]
            picks = np.zeros(complete.rows, np.int64) if picks is None else picks
            statistics.add(name, tables.counts(np.bincount(picks, weights, 3 * tables.size).astype(float)))
        elif family.is_generalised:
            rows = rows_of(family, complete, (), given.column(Ref(name)) if family.node.distribution else None)
            statistics.outcomes.append(rows.outcomes(weights[:, None]))
        elif family.node.kind == "gaussian" and not family.node.is_function:
            regression, angles = Regression(structure, family), list(family.node.angles)
            variant, regressors = regression.variant_of(cases), regression.regressors(cases, family.parents)
            residuals = complete.seen[name].values - apply(regression.coefficients(values), variant, regressors)
            residuals[:, angles] = wrapped(residuals[:, angles])
            statistics.add(
                name, mean_moments(regression, variant, group_codes(variant), regressors, residuals, weights)
            )
    return statistics
