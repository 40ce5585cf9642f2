"""A Gaussian family in rows where it and its continuous parents are all observed.

Nothing is left to eliminate, so each configuration's density and moments come from one fused pass. Hidden parents
that only add to the mean share that pass, however many configurations they have.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Ints, consecutive, diagonals, group_columns, mirrored, plain, transposed
from gmengine.families.cases import Cases, configuration_within, states_of
from gmengine.families.regression import Moments, Regression, Variants
from gmengine.kernels.residuals import log_densities, weighted_moments
from gmengine.threads import in_threads, spans_of_work

_LEAST_ROWS = 512  # for a thread, since each has sums of its own


class CompleteRows:
    """Rows that agree on the observed switches. A *set* is a configuration of the hidden switches, and a *shift* is
    one of the other hidden parents."""

    def __init__(self, regression: Regression, cases: Cases) -> None:
        structure, family, boundary = regression.structure, regression.family, cases.boundary
        self.regression, self.rows = regression, np.arange(cases.evidence.rows)[cases.rows]
        self.selection = cases.rows
        switches = tuple(ref for ref in boundary if ref in family.switches)
        adding = tuple(ref for ref in boundary if ref not in switches)
        sizes, by_row = structure.sizes(boundary), Cases(cases.evidence, cases.rows)
        self.columns = np.empty((structure.configurations(switches), structure.configurations(adding)), np.int64)
        places = configuration_within(switches, boundary, sizes), configuration_within(adding, boundary, sizes)
        self.columns[places] = np.arange(cases.configurations)
        self.variant = regression.variant_of(Cases(cases.evidence, self.rows[:1], switches))
        known = tuple(ref for ref in family.parents if ref not in boundary)
        self.known_columns, self.adding_columns = regression.indices(known, True), regression.indices(adding)
        self.known = regression.regressors(by_row, known)
        self.child = plain(by_row.spread(cases.evidence.seen[family.name].values))
        self.one_hots = np.zeros((self.columns.shape[1], len(self.adding_columns)))  # (shifts, their columns of z)
        # The centre of z in each set. A switch that is also a parent sits at its state there.
        self.centres = np.zeros((len(self.columns), regression.width))
        self.centres[:, self.known_columns[1:]] = self.known[:, 1:].mean(0)
        self.known -= self.centres[0, self.known_columns]
        for ref, span in zip(adding, consecutive(structure.sizes(adding)), strict=True):
            self.one_hots[:, span] = np.eye(span.stop - span.start)[states_of(ref, adding, structure.sizes(adding))]
            self.centres[:, regression.columns[ref]] = 1 / (span.stop - span.start)
        self.one_hots -= self.centres[0, self.adding_columns]
        for ref in set(switches).intersection(family.parents):
            states = states_of(ref, switches, structure.sizes(switches))
            self.centres[np.arange(len(states)), regression.columns[ref].start + states] = 1.0

    @staticmethod
    def split(regression: Regression, cases: Cases) -> list["CompleteRows"]:
        by_row = Cases(cases.evidence, cases.rows)
        observed = [by_row.states(ref) for ref in regression.family.switches if ref not in cases.boundary]
        groups, rows = group_columns(observed, len(by_row)), np.arange(cases.evidence.rows)[cases.rows]
        parts = [cases.rows] if len(groups) == 1 else [rows[members] for members in groups.members()]
        return [CompleteRows(regression, Cases(cases.evidence, part, cases.boundary)) for part in parts]

    def _centred(self, variants: Variants) -> Array:
        coefficients = variants.coefficients[self.variant]
        coefficients[:, :, 0] += (coefficients @ self.centres[:, :, None])[:, :, 0]
        return coefficients

    def add_log_densities(self, variants: Variants, out: Array) -> None:
        """The noise must not be singular. `out` is `(all rows, configurations)`."""
        coefficients, noise = self._centred(variants), variants.noise[self.variant]
        shifts = self.one_hots @ transposed(coefficients[:, :, self.adding_columns])
        if noise.ndim == 2:
            spread = np.sqrt(noise)
            whitener, shifts = 1 / spread[:, :, None], shifts / spread[:, None, :]
        else:
            root = np.linalg.cholesky(noise)
            spread = diagonals(root)
            whitener = np.ascontiguousarray(np.linalg.inv(root / spread[:, :, None]) / spread[:, None, :])
            shifts = shifts @ transposed(whitener)
        log_scale = -(np.log(spread) + LOG_2PI / 2).sum(1)
        known = coefficients.take(self.known_columns, 2)
        parameters = known, whitener, log_scale, shifts

        def add(own: slice) -> None:
            log_densities(self.known[own], self.child[own], *parameters, self.rows[own], self.columns, out)

        in_threads(add, spans_of_work(len(self.rows), known.size + whitener.size // 2 + 2 * shifts.size, _LEAST_ROWS))

    def moments(self, variants: Variants, posterior: Array) -> Moments:
        """`posterior` weighs each configuration in each of all the rows."""
        coefficients, weights = self._centred(variants), posterior[self.selection]
        (sets, dim, width), diagonal = coefficients.shape, self.regression.diagonal
        uu, eu, ee = (
            np.zeros((sets, width, width)),
            np.zeros((sets, dim, width)),
            np.zeros((sets, dim, 1 if diagonal else dim)),
        )
        if len(self.adding_columns):
            for s, columns in enumerate(self.columns):
                own = weights if sets == 1 else weights[:, columns]
                self._with_shifts(coefficients[s], own, uu[s : s + 1], eu[s : s + 1], ee[s : s + 1])
        else:
            _add_moments(self.known, self.child, coefficients, weights, self.known_columns, uu, eu, ee)
        if width > 1:
            move = np.tile(np.eye(width), (sets, 1, 1))
            move[:, :, 0] += self.centres - self.centres[0]
            uu, eu = move @ uu @ transposed(move), eu @ transposed(move)
        moments = Moments.zeros(self.regression, self.centres[0])
        moments.uu[self.variant], moments.eu[self.variant] = uu, eu
        moments.ee[self.variant] = ee[:, :, 0] if diagonal else ee
        return moments

    def _with_shifts(self, coefficients: Array, weights: Array, uu: Array, eu: Array, ee: Array) -> None:
        """One set: the moments of the expected one-hot vectors, plus those of their posterior covariance."""
        totals, sums, adding = weights.sum(1, keepdims=True), weights @ self.one_hots, self.adding_columns
        expected = np.divide(sums, totals, out=np.zeros_like(sums), where=totals > 0)
        columns = np.concatenate([self.known_columns, adding])
        _add_moments(np.hstack([self.known, expected]), self.child, coefficients[None], totals, columns, uu, eu, ee)
        cov = (self.one_hots.T * weights.sum(0)) @ self.one_hots - expected.T @ sums
        effect = coefficients[:, adding]
        cross = effect @ cov
        uu[0, adding[:, None], adding] += cov
        eu[0][:, adding] -= cross
        ee[0] += (cross * effect).sum(1, keepdims=True) if self.regression.diagonal else cross @ effect.T


def _add_moments(
    regressors: Array, child: Array, coefficients: Array, weights: Array, columns: Ints, uu: Array, eu: Array, ee: Array
) -> None:
    """`regressors` are the given columns of z."""
    own, weights = coefficients.take(columns, 2), plain(weights)

    def add(rows: slice, products: Array) -> None:
        weighted_moments(regressors[rows], child[rows], own, weights[rows], products)

    add_products(add, len(child), columns, uu, eu, ee)


def add_products(
    add: Callable[[slice, Array], None], rows: int, columns: Ints, uu: Array, eu: Array, ee: Array
) -> None:
    """`add` sums some rows' products, as `weighted_moments` does. A diagonal `ee` is one column."""
    (sets, p, noise_columns), q = ee.shape, len(columns)
    shape = sets, q + p, q + noise_columns

    def summed(own: slice) -> Array:
        add(own, products := np.zeros(shape))
        return products

    products = reduce(np.add, in_threads(summed, spans_of_work(rows, math.prod(shape), least=_LEAST_ROWS)))
    uu[:, columns[:, None], columns] += mirrored(products[:, :q, :q])
    eu[:, :, columns] += products[:, q:, :q]
    ee += mirrored(products[:, q:, q:]) if noise_columns > 1 else products[:, q:, q:]
