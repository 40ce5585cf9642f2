"""The expected statistics of a Gaussian family, from the belief in its scope."""

from functools import partial

import numpy as np

from gmengine.arrays import Array, Groups, Ints, plain, transposed
from gmengine.families.complete import add_products
from gmengine.families.gaussian import GaussianFactor
from gmengine.families.regression import Regression, RegressionStatistics
from gmengine.kernels.batched import sum_by
from gmengine.kernels.residuals import expected_moments
from gmengine.potentials.gaussian import Belief

_FEW_ROWS = 16  # for each variant; with no more, a loop over variants costs more than an array of all the products
_MANY_ROWS = 1024  # for each variant; with fewer, the arrays of all cases stay in cache


def factor_moments(factor: GaussianFactor, belief: Belief, weights: Array) -> RegressionStatistics | None:
    """The expected statistics, with each case weighted. The output of g has none."""
    patterns = factor.layout.patterns
    pattern = patterns.label[belief.classes.example]
    return moments_from(
        factor, belief.mean, sum_by(pattern, len(patterns), belief.classes.sums(weights), belief.cov), weights
    )


def moments_from(factor: GaussianFactor, mean: Array, covs: Array, weights: Array) -> RegressionStatistics | None:
    """The same from the scope's mean in each case, and its weighted covariances summed within each pattern."""
    layout, regression = factor.layout, factor.layout.regression
    if regression.family.node.is_function:
        return None
    gaps_stand_alone = regression.diagonal or layout.is_hidden or layout.complete
    if gaps_stand_alone and len(weights) >= _MANY_ROWS * len(layout.by_variant):
        moments = _streamed_moments(factor, plain(mean), weights)
    else:
        regressors, residuals = _regressors(factor, mean, slice(None)), factor.residuals(mean)[1]
        moments = mean_moments(regression, layout.variant, layout.by_variant, regressors, residuals, weights)
    if layout.scope or not layout.complete:
        _add_covariances(factor, moments, covs, weights)
    return moments


def _regressors(factor: GaussianFactor, mean: Array, cases: slice) -> Array:
    layout = factor.layout
    regressors = np.empty((len(mean[cases]), layout.regression.width))
    regressors[:, layout.known_columns] = layout.known[cases]
    regressors[:, layout.hidden_columns] = mean[cases, : len(layout.hidden_columns)]
    return regressors


def _streamed_moments(factor: GaussianFactor, mean: Array, weights: Array) -> RegressionStatistics:
    """`mean_moments` a block at a time, about the centre of a sample of the cases."""
    layout, regression, sample = factor.layout, factor.layout.regression, slice(None, None, len(weights) // 256)
    centre = weights[sample] @ _regressors(factor, mean, sample) / (weights[sample].sum() or 1.0)
    centre[0] = 0.0
    order, weights = np.concatenate([layout.known_columns, layout.hidden_columns]), plain(weights)
    child, moments = mean if layout.is_hidden else layout.data, RegressionStatistics.zeros(regression, centre)
    present = layout.present[: 0 if layout.complete else None]
    tables = layout.known, mean, child, weights, layout.patterns.label, present, centre[order]

    def add(cases: Ints, coefficients: Array, part: slice, products: Array) -> None:
        expected_moments(cases[part], *tables, coefficients, products)

    for cases, number in layout.members:
        coefficients = factor.variants.coefficients[number : number + 1].copy()
        coefficients[:, :, 0] += coefficients @ centre
        add_products(partial(add, cases, coefficients.take(order, 2)), len(cases), order, np.array([number]), moments)
    return moments


def _add_covariances(factor: GaussianFactor, moments: RegressionStatistics, covs: Array, weights: Array) -> None:
    layout, hidden, parents = factor.layout, factor.layout.hidden_columns, len(factor.layout.hidden_columns)
    counts, variant, size = layout.patterns.sums(weights), layout.pattern_variant, covs.shape[1]

    def total(items: Array) -> Array:
        is_one = len(variant) == layout.regression.count == 1
        return items if is_one else sum_by(variant, layout.regression.count, np.ones(len(variant)), items)

    cov = total(covs)
    if layout.complete or layout.is_hidden:
        cross = factor.effect @ cov
        scatter = (cross * factor.effect).sum(2) if layout.regression.diagonal else cross @ transposed(factor.effect)
    elif not layout.regression.diagonal:
        effect = factor.noise.fill_matrices(np.arange(len(variant)), factor.effect[variant])
        by_pattern = effect @ covs
        cross = total(by_pattern)
        scatter = factor.noise.summed_leftover(variant, layout.regression.count, counts)
        if layout.regression.count == 1:
            scatter += np.tensordot(by_pattern, effect, ([0, 2], [0, 2]))
        elif size:
            scatter += total(by_pattern @ transposed(effect))
    else:  # each entry sees the covariance of the rows in which it is present
        many = len(weights) <= _FEW_ROWS * len(layout.by_variant)
        cross = (
            total(layout.present[:, :, None] * factor.effect[variant] @ covs) if many else np.zeros_like(factor.effect)
        )
        for number in () if many else np.unique(variant):
            is_in = variant == number
            by_entry = layout.present[is_in].T @ covs[is_in].reshape(is_in.sum(), -1)
            cross[number] = np.einsum("ij,ijk->ik", factor.effect[number], by_entry.reshape(len(by_entry), size, size))
        scatter = (cross * factor.effect).sum(2) + total(counts[:, None] * ~layout.present) * factor.variants.noise
    moments.ee[:] += scatter
    if parents:
        moments.uu[:, hidden[:, None], hidden] += cov[:, :parents, :parents]
        moments.eu[:, :, hidden] += cross[:, :, :parents]


def mean_moments(
    regression: Regression, variant: Ints, groups: Groups, regressors: Array, residuals: Array, weights: Array
) -> RegressionStatistics:
    """The moments of cases whose regressors and residuals are known. `regressors` is centred in place."""
    centre = np.zeros(regression.width)
    if regression.width > 1:
        centre[1:] = (sums := weights @ regressors)[1:] / (sums[0] or 1.0)
        regressors -= centre
    if len(groups) > 1 and len(weights) <= _FEW_ROWS * len(groups):
        u, e = regressors[:, :, None], residuals[:, :, None]
        products = u * transposed(u), e * transposed(u), residuals**2 if regression.diagonal else e * transposed(e)
        return RegressionStatistics(centre, *(sum_by(variant, regression.count, weights, terms) for terms in products))
    moments = RegressionStatistics.zeros(regression, centre)
    for cases, number in zip(groups.members(), variant[groups.example], strict=True):
        u, e, weight = regressors[cases], residuals[cases], weights[cases, None]
        weighted = u * weight
        moments.uu[number], moments.eu[number] = u.T @ weighted, e.T @ weighted
        moments.ee[number] = weight[:, 0] @ (e * e) if regression.diagonal else e.T @ (e * weight)
    return moments
