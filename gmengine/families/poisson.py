"""A Poisson family with discrete parents: densities, posterior moments, statistics and M step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from gmengine.arrays import Array, Ints, Mask, group_columns
from gmengine.data.evidence import Evidence
from gmengine.errors import GraphError
from gmengine.families.cases import Cases
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Slot, Structure, Values


@dataclass(frozen=True)
class Cells:
    """Distinct situations of a node: its parents' states, and whether it is in its first rows."""

    structure: Structure
    family: Family
    states: dict[Ref, Ints]
    opening: Mask

    def terms(self) -> list[tuple[Slot, Ints, Mask]]:
        """The parameters whose logarithm (a rate) or value (a weight) add up to the log mean: for each, the flat
        index `(cells, dim)` of the entry that is used, and the cells that use it."""
        family, slots, dim = self.family, self.structure.slots, self.family.node.dim
        terms = []
        for key, parent in [
            (family.key("rate"), None),
            (family.key("initial"), None),
            *zip(family.weight_keys, family.parents, strict=True),
        ]:
            if key in slots:
                lead = np.zeros(len(self.opening), np.int64)
                for ref, size in zip(slots[key].axes, slots[key].shape, strict=False):
                    lead = lead * size + self.states[ref]
                index = lead[:, None] * dim + np.arange(dim)
                if parent is not None:
                    index = index * slots[key].shape[-1] + self.states[parent][:, None]
                terms.append((slots[key], index, self.opening == (key == family.key("initial"))))
        return terms

    def means(self, values: Values) -> Array:
        log_means = np.zeros((len(self.opening), self.family.node.dim))
        rates = np.zeros_like(log_means)
        for slot, index, used in self.terms():
            (rates if slot.role == "rate" else log_means)[used] += values[slot.key].ravel()[index[used]]
        if log_means.max() > 600:
            raise GraphError(
                f"The mean of {self.family.name!r} overflows. Its weights act through exp; use smaller ones."
            )
        return rates * np.exp(log_means)


@dataclass(frozen=True)
class Exposures:
    """For each cell and entry, the expected number of observations and their expected sum."""

    cells: Cells
    exposure: Array
    total: Array

    def __add__(self, other: "Exposures") -> "Exposures":
        states = {ref: np.concatenate([own, other.cells.states[ref]]) for ref, own in self.cells.states.items()}
        cells = Cells(
            self.cells.structure, self.cells.family, states, np.concatenate([self.cells.opening, other.cells.opening])
        )
        return Exposures(cells, np.vstack([self.exposure, other.exposure]), np.vstack([self.total, other.total]))


class PoissonRows:
    """Cell `c * groups + g` is configuration c of the hidden parents in the rows of group g."""

    def __init__(self, family: Family, evidence: Evidence, boundary: tuple[Ref, ...]) -> None:
        opening = evidence.opening(family)
        opening = np.zeros(evidence.rows, bool) if opening is None else opening
        observed = [evidence.column(ref).values for ref in family.reads if ref not in boundary]
        self.groups = group_columns([opening.astype(np.int64), *observed], evidence.rows)
        cases = Cases(evidence, self.groups.example, boundary)
        states = {ref: cases.states(ref) for ref in family.reads}
        self.cells = Cells(evidence.structure, family, states, cases.spread(opening))
        column = evidence.column(Ref(family.name))
        self.counts, self.present = column.values, 1.0 - column.mask()
        self.log_factorials = gammaln(self.counts + 1).sum(1, keepdims=True)
        self.members = list(self.groups.members())

    def means(self, values: Values) -> Array:
        """`(groups, configurations, dim)`"""
        return self.cells.means(values).reshape(-1, len(self.groups), self.counts.shape[1]).swapaxes(0, 1)

    def add_log_densities(self, values: Values, out: Array) -> None:
        out -= self.log_factorials
        for rows, means in zip(self.members, self.means(values), strict=True):
            out[rows] += self.counts[rows] @ np.log(np.where(means > 0, means, 1.0)).T - self.present[rows] @ means.T
            if not means.all():
                out[rows] += np.where(self.counts[rows] @ (means == 0).T > 0, -np.inf, 0.0)

    def exposures(self, posterior: Array) -> Exposures:
        exposure, total = (
            np.stack([posterior[rows].T @ entries[rows] for rows in self.members], 1).reshape(-1, entries.shape[1])
            for entries in (self.present, self.counts)
        )
        return Exposures(self.cells, exposure, total)

    def posterior(self, values: Values, posterior: Array, full: bool) -> tuple[Array, Array]:
        """The mean, and the covariance if `full` or else the variances."""
        missing, dim = 1 - self.present, self.counts.shape[1]
        mean, spread = self.counts.copy(), np.zeros((len(missing), dim, dim) if full else missing.shape)
        for rows, means in zip(self.members, self.means(values), strict=True):
            expected, centre = posterior[rows] @ means, means.mean(0)
            about, gaps, off = means - centre, missing[rows], expected - centre
            mean[rows] += gaps * expected
            if full:
                between = np.einsum("rc,ci,cj->rij", posterior[rows], about, about) - off[:, :, None] * off[:, None, :]
                spread[rows] = (between + expected[:, :, None] * np.eye(dim)) * gaps[:, :, None] * gaps[:, None, :]
            else:
                spread[rows] = (posterior[rows] @ about**2 - off**2 + expected) * gaps
        return mean, spread


def maximise_rates(slots: Sequence[Slot], statistics: Sequence[Exposures], values: Values) -> Array:
    """The best value of one (maybe tied) rate or weight with the others held: a step of proportional fitting.

    Exact where each cell uses one of its entries. Where ties make a cell use several, the step is shortened to match.
    """
    value, keys = values[slots[0].key], {slot.key for slot in slots}
    observed, expected, uses = np.zeros(value.size), np.zeros(value.size), 1
    for statistic in statistics:
        terms = [(index, used) for slot, index, used in statistic.cells.terms() if slot.key in keys]
        means = statistic.cells.means(values)
        uses = max(uses, int(np.max(sum(used.astype(int) for _, used in terms))))
        for index, used in terms:
            observed += np.bincount(index[used].ravel(), statistic.total[used].ravel(), value.size)
            expected += np.bincount(index[used].ravel(), (statistic.exposure * means)[used].ravel(), value.size)
    ratio = np.divide(observed, expected, out=np.ones(value.size), where=expected > 1e-290).reshape(value.shape)
    if slots[0].role == "rate":
        return np.where(slots[0].free, value * ratio, value)
    # A weight whose cells hold only zeros belongs at minus infinity; it stops where the mean is zero to rounding.
    moved = value + np.log(np.maximum(ratio, 1e-300)) / uses
    return np.where(slots[0].free, np.maximum(moved, np.minimum(value, -40.0)), value)
