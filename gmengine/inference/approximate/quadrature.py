"""Adaptive Gauss-Hermite quadrature (Naylor and Smith), over a few hidden Gaussian entries in each row or sequence.

    p(data) = ∫ p(data, x) dx ≈ Σ_k w[k] |root| p(data, centre + root ξ[k]) / N(ξ[k]; 0, I)

The exact engine gives p(data, x), with every other hidden node summed out. The posterior is then a mixture over the
points, and so are the expected statistics. Points are added until the sums stop changing.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, softmax

from gmengine.arrays import LOG_2PI, Array, Ints, Mask, as_diagonals, group_masks, log
from gmengine.data.evidence import Evidence
from gmengine.distributions.supports import circular_moments, resultants
from gmengine.errors import GraphError, listing
from gmengine.families.gaussian import Detail
from gmengine.families.links import log_totals
from gmengine.families.predictive import Mixture
from gmengine.families.rules import gauss_hermite
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.approximate.adaptation import Frames, adapted
from gmengine.inference.approximate.at_points import AtPoints, Points, equal_units
from gmengine.inference.approximate.cloud import Cloud, Undetermined
from gmengine.inference.approximate.forward import Forward
from gmengine.inference.exact.engine import ExactSolution, certain
from gmengine.inference.solution import (
    Diagnostics,
    Goal,
    InRows,
    Mixtures,
    Solution,
    Solver,
    Wrapped,
    in_every_row,
    mixtures_at,
)
from gmengine.inference.statistics import Statistics
from gmengine.kernels.batched import sum_by
from gmengine.planning.integration import FIRST_POINTS, Integration
from gmengine.planning.methods import NotApplicable
from gmengine.planning.plan import make_plan
from gmengine.planning.visibility import Visibility

_MOST_POINTS = (1, 250, 60, 21, 10, 6, 5)  # along each axis, by the number of entries
_CHEAP_ROWS, _MOST_ROWS = 30_000, 30_000_000  # over all the points
_FINE, _ENOUGH, _DOUBTFUL = 1e-8, 1e-5, 0.01  # changes in a unit's log-likelihood
_TOTAL = 2e-3  # and in their sum
_NEGLIGIBLE = 1e-14  # of a point's posterior weight
_PRIOR_DRAWS, _QUANTILE_DRAWS = 64, 1500
_APART = 7.0  # standard deviations, beyond which points may not reach
_PROPOSALS = 16  # for each posterior draw
_TAILS = 5  # the degrees of freedom of their Student t


@dataclass(frozen=True)
class Grid:
    """For the units that hide the same entries."""

    units: Ints
    hidden: Mask
    frames: Frames
    size: int  # of points along each axis

    @property
    def dims(self) -> int:
        return int(self.hidden.sum())


@dataclass(frozen=True)
class Sums:
    grid: Grid
    logs: Array  # (units, points)  of the terms of each unit's sum

    @cached_property
    def totals(self) -> Array:
        return log_totals(self.logs)


class Quadrature(Solver):
    is_iterative = has_gradient = True

    def __init__(self, integration: Integration, evidence: Evidence, most_entries: int) -> None:
        self.plan = integration.plan
        self.evidence = evidence
        self.integration = integration
        self.most_entries = most_entries
        units = replace(evidence, history=evidence.history if evidence.structure.temporal else None).units()
        self.equal = equal_units(units)
        self.counts = self.equal.sums(
            np.ones(units.sequences) if units.weights is None else units.weights[units.starts[:-1]]
        )
        self.at = AtPoints(integration, distinct := units.sequences_at(self.equal.example))
        self.rows = distinct.starts[self.equal.label][units.sequence_of] + units.position  # of the distinct units
        if (entries := self.at.hidden.sum(1).max()) > most_entries:
            raise NotApplicable(
                f"{listing(integration.names)} has up to {entries} unobserved entries, past its limit of {most_entries}"
            )

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Solution:
        if goal is Goal.FILTER and self.plan.structure.temporal:
            return Prefixes(self, values)
        if not isinstance(previous, PointMixture):
            found = [self._from_prior(values, *pattern) for pattern in self._patterns()]
            return self._checked(values, [sums for sums, _ in found], max(missed for _, missed in found))
        sums = [self._fitted(values, grid) for grid in previous.grids]
        if not thorough:
            return PointMixture(self, values, sums, previous.diagnostics)
        if self.plan.nonlinear or any(self.plan.structure.nodes[name].discrete for name in self.plan.hidden):
            sums = [self._from_prior(values, each.grid.units, each.grid.hidden, each)[0] for each in sums]
        return self._checked(values, sums, 0.0)

    def best_states(self, values: Values) -> dict[str, Ints]:
        """Given the heaviest point."""
        solution = self.run(values, Goal.SMOOTH)
        assert isinstance(solution, PointMixture)
        self.decoding, (points, weights) = solution.diagnostics, solution.points
        order = np.lexsort((-weights, points.units))
        given = self.at.given(points[order[np.unique(points.units[order], return_index=True)[1]]], values)[0]
        states = self.at.solve(given, values, Goal.LIKELIHOOD).engine.best_states(values)
        return {name: path[self.rows] for name, path in states.items()}

    def _patterns(self) -> Iterator[tuple[Ints, Mask]]:
        hidden = self.at.hidden
        patterns = group_masks(np.column_stack([hidden, np.ones(len(hidden), bool)]))
        for members, example in zip(patterns.members(), patterns.example, strict=True):
            yield np.arange(len(hidden))[members], hidden[example]

    def points_of(self, units: Ints, hidden: Mask, x: Array) -> Points:
        """`x` is `(units, points, hidden entries)`."""
        points = Points(owners := np.repeat(units, x.shape[1]), self.at.seen[owners])
        points.values[:, hidden] = x.reshape(len(owners), x.shape[2])
        return points

    def log_joint(self, values: Values, units: Ints, hidden: Mask, x: Array) -> Array:
        return self.at.log_joint(self.points_of(units, hidden, x), values).reshape(x.shape[:2])

    def _summed(self, values: Values, grid: Grid) -> Sums:
        points, weights = gauss_hermite(grid.dims, grid.size)
        logs = self.log_joint(values, grid.units, grid.hidden, grid.frames.at(points))
        return Sums(grid, logs + log(weights) + (points**2 + LOG_2PI).sum(1) / 2 + grid.frames.log_volume[:, None])

    def _fitted(self, values: Values, grid: Grid) -> Sums:
        frames = adapted(lambda which, x: self.log_joint(values, grid.units[which], grid.hidden, x), grid.frames)
        self._require_possible(values, sums := self._summed(values, replace(grid, frames=frames)))
        return sums

    def _from_prior(self, values: Values, units: Ints, hidden: Mask, known: Sums | None = None) -> tuple[Sums, float]:
        """From each of the two highest peaks among some points that cover the prior, beside any mode that is `known`.
        Also the greatest share of a posterior that lies in the lesser of two modes."""
        prior = Grid(units, hidden, self._prior(values, units, hidden), FIRST_POINTS[int(hidden.sum())])
        scouts, (points, weights) = self._scouted(values, prior), gauss_hermite(prior.dims, prior.size)
        frames, missed = scouts.grid.frames, 0.0
        heights = _peaks(scouts.logs - log(weights) - (points**2).sum(1) / 2, prior)
        for peak in np.argsort(-heights, axis=1)[:, :2].T:
            start = Frames(frames.at(points)[np.arange(len(units)), peak], frames.root / 2)
            if known is None:
                known = self._fitted(values, replace(prior, frames=start))
            elif len(which := np.flatnonzero(heights[np.arange(len(units)), peak] > -np.inf)) and prior.dims:
                known, share = self._at_better_mode(values, known, which, start[which])
                missed = max(missed, share)
        assert known is not None
        return known, missed

    def _at_better_mode(self, values: Values, first: Sums, which: Ints, start: Frames) -> tuple[Sums, float]:
        grid, units = first.grid, first.grid.units[which]
        other = adapted(lambda some, x: self.log_joint(values, units[some], grid.hidden, x), start)
        if not (is_apart := grid.frames[which].distances(other.centre[:, None])[:, 0] > _APART).any():
            return first, 0.0
        which, other = which[is_apart], other[is_apart]
        second = self._summed(values, replace(grid, units=grid.units[which], frames=other))
        gains = np.nan_to_num(second.totals - first.totals[which], nan=-np.inf)
        logs, centre, root, better = first.logs.copy(), grid.frames.centre.copy(), grid.frames.root.copy(), gains > 0
        logs[which[better]] = second.logs[better]
        centre[which[better]] = other.centre[better]
        root[which[better]] = other.root[better]
        return Sums(replace(grid, frames=Frames(centre, root)), logs), float(expit(-np.abs(gains).min()))

    def _scouted(self, values: Values, grid: Grid) -> Sums:
        """A vast prior reaches values at which links overflow, so its points are drawn in."""
        for _ in range(6):
            with suppress(GraphError):
                return self._summed(values, grid)
            grid = replace(grid, frames=Frames(grid.frames.centre, grid.frames.root / 4))
        return self._summed(values, grid)

    def _prior(self, values: Values, units: Ints, hidden: Mask) -> Frames:
        """Each entry's mean and spread, given its ancestors' data. They are only where the search starts."""
        structure, evidence, names = self.plan.structure, self.at.evidence, self.integration.names
        first = evidence.starts[units]
        causes = {
            name: column.take(first)
            for name, column in evidence.seen.items()
            if name in structure.with_ancestors(names)
        }
        rows = Evidence(structure, np.arange(len(first) + 1), causes)
        plan = make_plan(structure, Visibility.of(rows), asked=names, sum_leaves=True)
        cloud, parts = Cloud((len(first), _PRIOR_DRAWS)), []
        with suppress(Undetermined):
            Forward(plan, rows, values, np.random.default_rng(0)).advance(cloud, np.arange(len(first)))
        for ref in map(Ref, names):
            mean, cov = (
                (cloud.mean_of(ref), cloud.cov_of(ref)) if ref in cloud else (rows.column(ref).values[:, None], None)
            )
            within = 0.0 if cov is None else np.diagonal(cov, 0, 2, 3).mean(1)
            parts.append(np.broadcast_arrays(mean.mean(1), mean.var(1) + within, first[:, None])[:2])
        mean, variance = np.concatenate([np.zeros((2, len(first), 0)), *parts], axis=2)[:, :, hidden]
        if not (variance > 0).all():
            raise NotApplicable(f"{listing(names)} has entries with no noise")
        return Frames(mean, as_diagonals(np.sqrt(variance)))

    def _checked(self, values: Values, sums: list[Sums], missed: float) -> "PointMixture":
        refined, changes = zip(*(self._refined(values, each) for each in sums), strict=True)
        error = abs(sum(float(self.counts[s.grid.units] @ change) for s, change in zip(refined, changes, strict=True)))
        worst, doubt = max(float(np.abs(change).max()) for change in changes), None
        if not worst <= _DOUBTFUL or missed > _DOUBTFUL:
            sign = f"more points still change a log-likelihood by {worst:.2g}"
            sign = f"up to {missed:.0%} of it lies in a second mode, which is left out" if missed > _DOUBTFUL else sign
            doubt = f"a posterior is far from Gaussian, and {sign}. Compare it with method='particles'"
        return PointMixture(self, values, list(refined), Diagnostics(doubt is None, error=error, doubt=doubt))

    def _refined(self, values: Values, sums: Sums) -> tuple[Sums, Array]:
        """With enough points, and the change in each unit's total that further points made."""
        grid, counts = sums.grid, self.counts[sums.grid.units]
        rows, change = int(self.at.evidence.lengths[grid.units].sum()), np.zeros(len(counts))
        while grid.dims:
            size = sums.grid.size + max(sums.grid.size // 2, 1)
            is_last = size > _MOST_POINTS[grid.dims] or rows * size**grid.dims > _MOST_ROWS
            finer = self._summed(values, replace(grid, size=size))
            change, is_cheap = finer.totals - sums.totals, rows * size**grid.dims <= _CHEAP_ROWS
            is_enough = (
                abs(counts @ change) <= max(_TOTAL, _ENOUGH / 10 * counts.sum())
                and np.abs(change).max() <= 100 * _ENOUGH
            )
            if is_last or np.abs(change).max() <= _FINE or (is_enough and not is_cheap):
                break
            sums = finer
        return sums, change

    def _require_possible(self, values: Values, sums: Sums) -> None:
        """The exact engine names the row."""
        for unit in np.flatnonzero(~np.isfinite(sums.totals))[:1, None]:
            points = self.points_of(sums.grid.units[unit], sums.grid.hidden, sums.grid.frames.centre[unit, None])
            self.at.solve(self.at.given(points, values)[0], values, Goal.PREDICTION).require_possible()
            raise NotApplicable("the density overflows at its points")


def _peaks(heights: Array, grid: Grid) -> Array:
    """Minus infinity at each point that has a higher neighbour."""
    from scipy.ndimage import maximum_filter

    cube = heights.reshape(-1, *[grid.size] * grid.dims)
    highest = maximum_filter(cube, (1, *[3] * grid.dims), mode="nearest")
    return np.where(cube >= highest, cube, -np.inf).reshape(heights.shape)


class PointMixture(Solution):
    def __init__(self, solver: Quadrature, values: Values, sums: list[Sums], diagnostics: Diagnostics) -> None:
        self.solver, self.plan, self.values, self.diagnostics = solver, solver.plan, values, diagnostics
        self.grids, self._sums, self.totals = [each.grid for each in sums], sums, np.empty(len(solver.counts))
        for each in sums:
            self.totals[each.grid.units] = each.totals

    @property
    def objective(self) -> float:
        return float(self.solver.counts @ self.totals)

    def row_log_likelihood(self) -> Array | None:
        if not self.plan.structure.temporal:
            return np.asarray(self.totals[self.solver.equal.label])
        with suppress(NotApplicable):
            return Prefixes(self.solver, self.values).row_log_likelihood()
        return None

    @cached_property
    def points(self) -> tuple[Points, Array]:
        """Those that matter, with their posterior weights."""
        units, values, weights = [], [], []
        for sums in self._sums:
            grid, shares = sums.grid, np.exp(sums.logs - sums.totals[:, None]).ravel()
            x = grid.frames.at(gauss_hermite(grid.dims, grid.size)[0])
            points = self.solver.points_of(grid.units, grid.hidden, x)[shares > _NEGLIGIBLE]
            units.append(points.units)
            values.append(points.values)
            weights.append(shares[shares > _NEGLIGIBLE])
        return Points(np.concatenate(units), np.concatenate(values)), np.concatenate(weights)

    def statistics(self) -> Statistics:
        at, (points, weights), total = self.solver.at, self.points, Statistics()
        weights = weights * self.solver.counts[points.units]
        for batch in at.batches(points):
            given = at.given(points[batch], self.values, weights[batch])[0]
            total.include(at.solve(given, self.values, Goal.STATISTICS).statistics())
        return total

    def _average(self, answer: Callable[[ExactSolution, Ints], Array]) -> Array:
        """Over the points, in each row of the distinct units. `answer` also gets the row that each copy is of."""
        at, (points, weights), total = self.solver.at, self.points, np.zeros(())
        for batch in at.batches(points):
            given, owner = at.given(points[batch], self.values)
            rows = (
                at.evidence.starts[points.units[batch]][owner] + np.arange(given.rows) - np.searchsorted(owner, owner)
            )
            found = answer(at.solve(given, self.values, Goal.SMOOTH), rows)
            total = total + sum_by(rows, at.evidence.rows, weights[batch][owner], found)
        return total

    def probabilities(self, name: str) -> Array:
        return np.asarray(self._average(lambda solution, _: solution.probabilities(name))[self.solver.rows])

    def joint(self, names: tuple[str, ...]) -> Array:
        return np.asarray(self._average(lambda solution, _: solution.joint(names))[self.solver.rows])

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        column, rows = self.solver.evidence.column(Ref(name)), self.solver.rows
        if column.gaps is None:
            return certain(column.values, detail)
        if self.plan.structure.nodes[name].is_circular:
            mean, spread = self._circular_moments(name, detail)
        else:
            mean = self._average(lambda solution, _: solution.moments(name, "mean")[0])

            def about_mean(solution: ExactSolution, rows: Ints) -> Array:
                centre, within = solution.moments(name, detail)
                off = centre - mean[rows]
                return np.asarray(within + (off[:, :, None] * off[:, None, :] if detail == "cov" else off * off))

            spread = mean if detail == "mean" else self._average(about_mean)
        both = column.gaps[:, :, None] & column.gaps[:, None, :] if detail == "cov" else column.gaps
        mean = np.where(column.gaps, mean[rows], column.values)
        return mean, None if detail == "mean" else np.where(both, spread[rows], 0.0)

    def mixtures(self, name: str) -> Mixtures | None:
        """Points are too coarse for a node that is itself integrated, so that one has draws."""
        solver, (points, weights) = self.solver, self.points
        if name in solver.integration.names:
            return in_every_row(self._weighted_draws(name))
        parts, owners, shares = [], [], []
        for batch in solver.at.batches(points):
            given, owner = solver.at.given(points[batch], self.values)
            first = solver.at.evidence.starts[points.units[batch]][owner]
            rows = first + np.arange(given.rows) - np.searchsorted(owner, owner)
            solution = solver.at.solve(given, self.values, Goal.SMOOTH)
            is_computed = self.plan.structure.nodes[name].is_function
            for held, mixture in solution.one_normal(name) if is_computed else solution.mixtures(name) or ():
                parts.append(mixture)
                owners.append(rows[held])
                shares.append(weights[batch][owner[held]])
        if not parts:
            return []
        whole = Mixture.joined(parts).gathered(np.concatenate(owners), np.concatenate(shares), solver.at.evidence.rows)
        return in_every_row(whole.take(solver.rows))

    def _circular_moments(self, name: str, detail: Detail) -> tuple[Array, Array]:
        def arrows(solution: ExactSolution, _: Ints) -> Array:
            mean, variance = solution.moments(name, "variance")
            return resultants(mean, np.asarray(variance)).view(float)

        mean, variance = circular_moments(self._average(arrows).view(complex))
        return mean, as_diagonals(variance) if detail == "cov" else variance

    def drawn(self, count: int, random: np.random.Generator) -> Evidence:
        """All the rows so many times, with the integrated nodes at draws. Each is picked from a few proposals, by
        their importance weights."""
        return self.solver.at.given(self._resampled(count, _PROPOSALS, random)[0], self.values)[0]

    def _resampled(self, count: int, proposals: int, random: np.random.Generator) -> tuple[Points, Array]:
        """The points, and the logarithms of their importance weights."""
        solver, label = self.solver, np.tile(self.solver.equal.label, count)
        points, log_weights = Points(label, solver.at.seen[label]), np.zeros(len(label))
        for grid in self.grids:
            places = np.flatnonzero(np.isin(label, grid.units))
            which = np.searchsorted(grid.units, label[places])
            xi = random.standard_t(_TAILS, (len(places), proposals, grid.dims))
            x = grid.frames.at(xi, which)
            logs = solver.log_joint(self.values, label[places], grid.hidden, x)
            logs += (_TAILS + 1) / 2 * np.log1p(xi**2 / _TAILS).sum(2)
            picked = np.arange(len(x)), (logs + random.gumbel(size=logs.shape)).argmax(1)
            points.values[places[:, None], grid.hidden], log_weights[places] = x[picked], logs[picked]
        return points, log_weights

    def _weighted_draws(self, name: str) -> Mixture:
        points, log_weights = self._resampled(_QUANTILE_DRAWS, 1, np.random.default_rng(0))
        given, owner = self.solver.at.given(points, self.values)
        draws = given.seen[name].values.reshape(_QUANTILE_DRAWS, -1, self.plan.structure.nodes[name].dim)
        weights = softmax(log_weights[owner].reshape(_QUANTILE_DRAWS, -1), axis=0)
        return replace(Mixture.of_draws(draws.swapaxes(0, 1)), weights=weights.T)


class Prefixes(Wrapped):
    """The filter: each row is the last of a sequence of its own, which has the rows up to it."""

    def __init__(self, solver: Quadrature, values: Values) -> None:
        evidence, lengths = solver.evidence, solver.evidence.position + 1
        if lengths.sum() * FIRST_POINTS[solver.integration.entries] ** solver.integration.entries > _MOST_ROWS:
            raise NotApplicable("it filters by starting afresh for each row, and these sequences are too long for that")
        starts = np.append(0, np.cumsum(lengths))
        rows = np.arange(starts[-1]) + np.repeat(evidence.starts[evidence.sequence_of] - starts[:-1], lengths)
        seen = {name: column.take(rows) for name, column in evidence.seen.items()}
        source = rows if evidence.source_rows is None else evidence.source_rows[rows]
        prefixes = Evidence(evidence.structure, starts, seen, source_rows=source)
        whole = Quadrature(solver.integration, prefixes, solver.most_entries).run(values, Goal.SMOOTH)
        assert isinstance(whole, PointMixture)
        super().__init__(whole)
        totals = whole.totals[whole.solver.equal.label]
        self._terms, self._last = totals - np.where(lengths > 1, np.roll(totals, 1), 0.0), starts[1:] - 1

    @property
    def objective(self) -> float:
        return float(self._terms.sum())

    def row_log_likelihood(self) -> Array:
        return np.asarray(self._terms)

    def probabilities(self, name: str) -> Array:
        return self.inner.probabilities(name)[self._last]

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        return InRows([self.inner], self._last).moments(name, detail)

    def mixtures(self, name: str) -> Mixtures | None:
        return mixtures_at(self.inner.mixtures(name), self._last)

    def joint(self, names: tuple[str, ...]) -> Array:
        return np.asarray(self.inner.joint(names))[self._last]
