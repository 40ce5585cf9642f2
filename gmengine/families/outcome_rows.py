"""A generalised linear family whose continuous parents are observed: a table of log densities for each row."""

from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Groups, Ints, as_diagonals, divided, group_columns, plain
from gmengine.data.evidence import Column, Evidence
from gmengine.distributions.blame import blamed
from gmengine.distributions.supports import circular_moments, resultants
from gmengine.errors import DataError, GraphError
from gmengine.families.cases import Cases, configuration_within, states_of
from gmengine.families.links import Links, Regressors
from gmengine.families.outcomes import Outcomes, SoftmaxOutcomes
from gmengine.families.predictive import Mixture
from gmengine.families.predictor import Predictor
from gmengine.families.row_outcomes import RowGroup, RowOutcomes
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.kernels.batched import sum_by

_FEW_GROUPS = 64
_CANCELLING = 1e7  # a term of a log density, past which products of matrices would leave too few digits


class _Rows:
    """Cell `c * groups + g` is configuration c of the hidden parents in the rows of group g, which agree otherwise."""

    def __init__(self, family: Family, evidence: Evidence, boundary: tuple[Ref, ...], column: Column) -> None:
        structure, is_first = evidence.structure, evidence.first_rows(family)
        self.predictor, self.evidence, self.column = Predictor(structure, family), evidence, column
        self.boundary, self.groups = boundary, Groups.each(evidence.rows)
        if not structure.has_continuous_parent(family):
            observed = [evidence.column(ref).values for ref in family.reads if ref not in boundary]
            codes = observed if is_first is None else [is_first.astype(np.int64), *observed]
            self.groups = group_columns(codes, evidence.rows)
        self.parents = tuple(ref for ref in boundary if ref != Ref(family.name))
        self.is_row_by_row = structure.has_continuous_parent(family)
        cells = Cases(evidence, slice(None) if self.is_row_by_row else self.groups.example, self.parents)
        self.regressors = Regressors(self.predictor.variant_of(cells), self.predictor.all_regressors(cells))

    def _links(self, values: Values) -> Links:
        return Links(self.predictor, self.regressors, values).checked()

    def _by_group(self, by_cell: Array) -> Array:
        """`(groups, configurations, dim)`"""
        return by_cell.reshape(-1, len(self.groups), by_cell.shape[1]).swapaxes(0, 1)


def _by_cell(by_group: Array) -> Array:
    return by_group.swapaxes(0, 1).reshape(-1, by_group.shape[2])


class DistributionRows(_Rows):
    """Of any distribution. Its M step keeps every row, under every configuration."""

    def __init__(self, family: Family, evidence: Evidence, boundary: tuple[Ref, ...], column: Column) -> None:
        super().__init__(family, evidence, boundary, column)
        assert family.node.distribution is not None
        self.distribution, self.present = family.node.distribution, 1.0 - column.mask()
        self.name, y = family.name, without_gaps(column)
        with blamed(self.distribution, self.name, "statistics"):
            self.statistics = self.distribution.statistics(y)
            self.log_base = np.where(self.present, self.distribution.log_base(y), 0.0).sum(1, keepdims=True)
        self._members = list(self.groups.members()) if len(self.groups) <= min(_FEW_GROUPS, 1 + len(y) // 16) else []

    @cached_property
    def _row_groups(self) -> list[RowGroup]:
        gaps = self.column.gaps
        return [
            RowGroup(
                rows,
                tuple(plain(statistic[rows].T) for statistic in self.statistics),
                None if gaps is None else ~gaps[rows].T,
            )
            for rows in self._members
        ]

    def add_log_densities(self, values: Values, out: Array) -> None:
        links, logs = [self._by_group(link) for link in self._links(values).each], np.empty(out.shape)
        for number, group in enumerate(self._row_groups):
            in_group = [link[number] for link in links]
            parts = group.each_chunk(
                self.distribution, self.name, "link_log_density", in_group, lambda _, terms: terms[0].sum(1).T
            )
            logs[group.rows] = np.concatenate(parts)
        if not self._members:
            logs = self._by_entry(links, slice(None)).sum(2)
        if not np.isfinite(logs.min() + logs.max()):
            self._explain(links, logs)
        out += logs
        out += self.log_base

    def _by_entry(self, links: list[Array], rows: slice) -> Array:
        """`(rows, configurations, dim)`"""
        links = [link[rows if self.is_row_by_row else self.groups.label[rows]] for link in links]
        with blamed(self.distribution, self.name, "link_log_density"):
            logs = self.distribution.link_log_density(*(statistic[rows, None] for statistic in self.statistics), *links)
        return logs if self.column.gaps is None else np.where(self.column.gaps[rows, None], 0.0, logs)

    def _explain(self, links: list[Array], logs: Array) -> None:
        """Raise for the first row whose densities are not numbers, or that no parameters could make possible."""
        law, is_wrong = self.distribution, ~(logs < np.inf).all(1)
        for row in np.flatnonzero(is_wrong if is_wrong.any() else (logs == -np.inf).all(1))[:1]:
            terms, y = self._by_entry(links, slice(row, row + 1))[0], self.column.values[row]
            parameters = law.from_links([link[self.groups.label[row]] for link in links])
            state, entry = np.argwhere(~(terms < np.inf) if is_wrong.any() else terms == -np.inf)[0]
            columns = self.evidence.columns.get(self.name) or self.predictor.family.node.entry_names()
            place = f"{y[entry]:g} in {self.evidence.describe_row(row)}, column {columns[entry]!r}"
            if np.isnan(terms[state, entry]):
                at = ", ".join(f"{name}={value[state, entry]}" for name, value in parameters.items())
                raise GraphError(f"Node {self.name!r}: `log_density` of {law.name} gives NaN for {place}, with {at}.")
            if is_wrong.any():
                cure = law.domain.cure(0, 0) if y[entry] == 0 else ""
                raise DataError(f"The {law.name} node {self.name!r} has {place}, where its density is infinite.{cure}")
            if law.ceiling and y[entry] > (most := parameters[law.ceiling][:, entry].max()):
                raise DataError(
                    f"The {law.name} node {self.name!r} has {place}, which is more than its {law.ceiling}, {most:g}."
                )

    def outcomes(self, posterior: Array) -> Outcomes:
        if self._members:
            posteriors = [plain(posterior[rows].T) for rows in self._members]
            return RowOutcomes(
                self.predictor, self.regressors, self._summed(posterior, self.present), (), self._row_groups, posteriors
            )
        regressors, statistics = self._every_case
        return Outcomes(self.predictor, regressors, _by_cell(posterior[:, :, None] * self.present[:, None]), statistics)

    def _summed(self, posterior: Array, entries: Array) -> Array:
        """For each cell, over its rows."""
        if self._members:
            return _by_cell(np.stack([posterior[rows].T @ entries[rows] for rows in self._members]))
        products = posterior[:, :, None] * entries[:, None, :]
        return _by_cell(sum_by(self.groups.label, len(self.groups), np.ones(len(products)), products))

    @cached_property
    def _every_case(self) -> tuple[Regressors, tuple[Array, ...]]:
        count = len(self.regressors.variant) // len(self.groups)
        statistics = tuple(np.tile(statistic, (count, 1)) for statistic in self.statistics)
        if self.is_row_by_row:
            return self.regressors, statistics
        cells = (np.arange(count)[:, None] * len(self.groups) + self.groups.label).ravel()
        return Regressors(self.regressors.variant[cells], self.regressors.mean[cells]), statistics

    def posterior(self, values: Values, posterior: Array, full: bool) -> tuple[Array, Array]:
        """The mean, and the covariance if `full` or else the variances, by the law of total variance."""
        links, needed = self._links(values).each, np.unique(self.groups.label[self.column.incomplete])
        means, variances = np.zeros((2, *self._by_group(links[0]).shape))
        parameters = self.distribution.from_links([self._by_group(link)[needed] for link in links])
        with blamed(self.distribution, self.name, "moments"):
            means[needed], variances[needed] = self.distribution.moments(**parameters)
        if self.distribution.domain.is_circular:
            arrows = resultants(means, variances)
            mean, spread = circular_moments(
                self._times(posterior, arrows.real) + 1j * self._times(posterior, arrows.imag)
            )
            spread = np.where(self.present, 0.0, spread)
            return np.where(self.present, self.column.values, mean), as_diagonals(spread) if full else spread
        gaps, expected, centre = 1 - self.present, self._times(posterior, means), means.mean(1, keepdims=True)
        about, off = means - centre, expected - centre[self.groups.label, 0]
        within = gaps * self._times(posterior, np.where(np.isinf(variances), 0.0, variances))
        if np.isinf(variances).any():
            within[gaps * self._times(posterior, np.isinf(variances).astype(float)) > 0] = np.inf
        mean = np.where(gaps, expected, self.column.values)
        if not full:
            return mean, (self._times(posterior, about**2) - off**2) * gaps + within
        products = (about[..., :, None] * about[..., None, :]).reshape(*about.shape[:2], -1)
        cov = self._times(posterior, products).reshape(*off.shape, -1) - off[:, :, None] * off[:, None, :]
        cov *= gaps[:, :, None] * gaps[:, None, :]
        return mean, cov + as_diagonals(within)

    def mixture(self, values: Values, posterior: Array) -> Mixture:
        links = tuple(self._by_group(link)[self.groups.label] for link in self._links(values).each)
        return Mixture(posterior, links, self.distribution)

    def links_under(self, values: Values, configurations: Ints) -> list[Array]:
        """`(rows, dim)` for each link, given each row's configuration."""
        return [self._by_group(link)[self.groups.label, configurations] for link in self._links(values).each]

    def _times(self, vectors: Array, matrices: Array) -> Array:
        """Each row's vector times its group's matrix."""
        if not self._members:
            return np.einsum("ri,rij->rj", vectors, matrices[self.groups.label])
        if len(matrices) == 1:
            return np.asarray(vectors @ matrices[0])
        result = np.empty((len(vectors), matrices.shape[2]))
        for rows, matrix in zip(self._members, matrices, strict=True):
            result[rows] = vectors[rows] @ matrix
        return result


class SummedRows(DistributionRows):
    """Of an exponential family. Its densities are products of matrices, and a group's rows are summed into expected
    sufficient statistics."""

    @cached_property
    def _seen(self) -> Array:
        """Side by side: whether each entry is present, and each of its statistics."""
        return np.hstack([self.present, *(np.where(self.present, statistic, 0.0) for statistic in self.statistics)])

    @cached_property
    def _largest(self) -> Array:
        return np.asarray(np.abs(self._seen).max(0))

    def add_log_densities(self, values: Values, out: Array) -> None:
        with blamed(self.distribution, self.name, "natural_parameters"):
            coefficients, log_normaliser = self.distribution.natural_parameters(*self._links(values).each)
            terms = np.hstack(np.broadcast_arrays(-log_normaliser, *coefficients))
            is_sound = (np.abs(terms) * self._largest).max() < _CANCELLING
        if not is_sound:
            return super().add_log_densities(values, out)
        out += self._times(self._seen, self._by_group(terms).swapaxes(1, 2))
        out += self.log_base

    def outcomes(self, posterior: Array) -> Outcomes:
        weights, *sums = np.hsplit(self._summed(posterior, self._seen), 1 + len(self.statistics))
        means = (
            divided(total, weights, otherwise=statistic[0])
            for total, statistic in zip(sums, self.statistics, strict=True)
        )
        return Outcomes(self.predictor, self.regressors, weights, tuple(means))


class SoftmaxRows(_Rows):
    """Each row is its own group. If the node is hidden it is in the boundary; if not, its gaps are summed out here."""

    def __init__(self, family: Family, evidence: Evidence, boundary: tuple[Ref, ...], column: Column) -> None:
        super().__init__(family, evidence, boundary, column)
        sizes, node = evidence.structure.sizes(boundary), Ref(family.name)
        self._parents = configuration_within(self.parents, boundary, sizes)
        self._state = states_of(node, boundary, sizes) if node in boundary else None

    def add_log_densities(self, values: Values, out: Array) -> None:
        table = self._by_group(self._links(values).log_probabilities())
        if self._state is not None:
            out += table[:, self._parents, self._state]
        else:
            rows = np.flatnonzero(~self.column.incomplete)
            out[rows] += table[rows, :, self.column.values[rows]]

    def outcomes(self, posterior: Array) -> Outcomes:
        counts = np.zeros((len(posterior), self._parents.max() + 1, self.predictor.family.node.dim))
        if self._state is not None:
            counts[:, self._parents, self._state] = posterior
        else:
            rows = np.flatnonzero(~self.column.incomplete)
            counts[rows, :, self.column.values[rows]] = posterior[rows]
        counts = _by_cell(counts)
        weights = np.broadcast_to(counts.sum(1, keepdims=True), counts.shape)
        return SoftmaxOutcomes(self.predictor, self.regressors, weights, (divided(counts, weights),))

    def posterior(self, values: Values, posterior: Array, full: bool) -> tuple[Array, None]:
        """The probabilities that the parents give it, for the gaps that are summed out here."""
        return np.einsum("rc,rck->rk", posterior, self._by_group(self._links(values).means)), None


def without_gaps(column: Column) -> Array:
    """Each gap holds some value that was seen, so that a density is never asked about one that it cannot take."""
    if column.gaps is None:
        return np.asarray(column.values)
    return np.where(column.gaps, column.values.flat[column.gaps.argmin()], column.values)


def rows_of(
    family: Family, evidence: Evidence, boundary: tuple[Ref, ...], column: Column | None = None
) -> DistributionRows | SoftmaxRows:
    """`column` replaces the node's own values, though not those that it reads as its lags."""
    kind = (
        SoftmaxRows
        if family.node.discrete
        else DistributionRows
        if evidence.structure.keeps_cases(family)
        else SummedRows
    )
    return kind(family, evidence, boundary, column or evidence.column(Ref(family.name)))
