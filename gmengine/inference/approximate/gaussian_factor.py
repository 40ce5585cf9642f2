"""Factors that are quadratic in their hidden variables: Gaussian families, evidence and long-run distributions."""

from abc import abstractmethod
from typing import Any

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, consecutive, group_codes, transposed
from gmengine.data.evidence import Evidence
from gmengine.errors import listing
from gmengine.families.cases import Cases
from gmengine.families.gaussian import Detail, GaussianFactor
from gmengine.families.gaussian_cases import GaussianCases
from gmengine.families.gaussian_moments import factor_moments, moments_from
from gmengine.families.predictive import Mixture
from gmengine.families.regression import Regression
from gmengine.families.whitening import whitened
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.approximate.factor import CaseFactor, Factor, Split, tiled
from gmengine.inference.approximate.marginals import GaussianMarginal, Marginal, Marginals, Scope, side_by_side, traces
from gmengine.inference.boundary import as_incoming
from gmengine.inference.exact.continuous import mixture_moments
from gmengine.inference.stationary import GaussianPast
from gmengine.inference.statistics import Statistics
from gmengine.kernels.batched import apply, sum_by
from gmengine.planning.methods import NotApplicable
from gmengine.planning.plan import Plan
from gmengine.potentials.gaussian import Belief, Potential

_BLOCK_FLOATS = 2_000_000


class Quadratic(CaseFactor):
    """In each case, `log_scale - |matrix @ v - target|² / 2`. v holds its `scope`, a discrete parent as one-hot.

    The residual at the blocks' means is kept up to date, so a message costs the same however many blocks there are.
    """

    def __init__(self, cases: Cases, scope: Scope, split: Split) -> None:
        super().__init__(split([*cases.boundary, *scope]), cases)
        sizes = cases.evidence.structure.sizes(scope)
        spans, self.size = dict(zip(scope, consecutive(sizes), strict=True)), sum(sizes)
        self.columns: list[Ints] = [
            np.array([i for ref in block if ref in spans for i in range(spans[ref].start, spans[ref].stop)], np.int64)
            for block in self.blocks
        ]
        self.belief: GaussianMarginal | None = None  # of v, where it is not the product of the marginals

    @abstractmethod
    def potential(self, values: Values, log_scale: Array) -> Potential: ...

    def bind(self, values: Values) -> None:
        self.log_scale, self.belief = np.zeros(len(self.cases)), None
        potential = self.potential(values, self.log_scale)
        self.patterns, self.label, targets = potential.patterns, potential.patterns.label, potential.targets
        if potential.constants is not None:
            targets = np.hstack([targets, potential.constants[self.label]])
        self.exact: tuple[int, Potential] | None = None  # the block that has exact rows, and those
        self.matrix, self.targets = potential.matrix, targets
        if potential.exact.any():
            self.exact = self._exact_rows(potential.matrix, potential.exact, targets)
            self.matrix = self.matrix * ~potential.exact[:, :, None]
            self.targets = targets * ~potential.exact[self.label]
        self.effects = [np.ascontiguousarray(self.matrix[:, :, columns]) for columns in self.columns]
        self.grams = [transposed(effect) @ effect for effect in self.effects]
        self.norms = {n: ((block.points @ self.grams[n]) * block.points).sum(2) for n, block in self.discrete.items()}

    def _exact_rows(self, matrix: Array, exact: Mask, targets: Array) -> tuple[int, Potential]:
        """They must bind the variables of one Gaussian block, in the same way under every configuration."""
        rows, label = self.cases.row_count, self.label.reshape(self.cases.configurations, -1)
        matrix, targets = matrix * exact[:, :, None], (targets * exact[self.label]).reshape(*label.shape, -1)
        bound = [number for number, columns in enumerate(self.columns) if matrix[:, :, columns].any()]
        pairs = np.unique(np.stack(np.broadcast_arrays(label[0], label)).reshape(2, -1), axis=1)
        alike = np.allclose(matrix[pairs[0]], matrix[pairs[1]], 1e-9, 0) and np.allclose(targets, targets[0], 1e-9, 0)
        if len(bound) != 1 or bound[0] in self.discrete or not alike or (exact[pairs[0]] != exact[pairs[1]]).any():
            names = dict.fromkeys(str(ref) for block in self.blocks for ref in block)
            raise NotApplicable(
                f"the zero or singular noise of {self.name!r} makes an exact equation between "
                f"{listing(names) or 'observed values'}, which it would have to treat as independent"
            )
        groups = group_codes(self.label[:rows])
        patterns = self.label[groups.example]
        return bound[0], Potential(matrix[patterns][:, :, self.columns[bound[0]]], exact[patterns], targets[0], groups)

    def load(self, marginals: Marginals) -> None:
        self.marginals, self.residuals = [None] * len(self.blocks), self.targets.copy()
        self.means = [np.zeros((len(self.cases), len(columns))) for columns in self.columns]
        self.spreads = [np.zeros(len(self.cases))] * len(self.blocks)  # what each block's uncertainty adds to |...|²
        for number, block in enumerate(self.blocks):
            self.put(number, marginals[block])

    def put(self, block: int, marginal: Marginal) -> None:
        self.marginals[block], count = marginal, self.cases.configurations
        if not len(self.columns[block]):
            return
        if block in self.discrete:
            given = self.discrete[block].given_case(marginal)
            mean = given @ self.discrete[block].points
            spread = _dots(given, self._by_case(self.norms[block])) - _dots(
                mean, apply(self.grams[block], self.label, mean)
            )
        else:
            mean = tiled(marginal.mean, count)
            spread = traces(self.grams[block], self.label, tiled(marginal.cov, count))
        self.residuals -= apply(self.effects[block], self.label, mean - self.means[block])
        self.means[block], self.spreads[block] = mean, spread

    def _by_case(self, by_pattern: Array) -> Array:
        return by_pattern[self.label] if len(by_pattern) > 1 else by_pattern

    def _logs(self) -> Array:
        return self.log_scale - sum(self.spreads, _dots(self.residuals, self.residuals)) / 2

    def expected(self) -> Array:
        return (self.weights() * self._logs().reshape(self.cases.configurations, -1)).sum(0)

    def message(self, block: int, penalty: float) -> Any:
        if block not in self.discrete:
            return self._rows_on(block)
        discrete, mean = self.discrete[block], self.means[block]
        logs = (
            self._logs()[:, None] if discrete.selects else 0.0
        )  # without a selector, that is the same for every state
        if discrete.adding:
            pull = apply(transposed(self.effects[block]), self.label, self.residuals)
            without = pull + apply(self.grams[block], self.label, mean)
            logs = logs + without @ discrete.points.T - self._by_case(self.norms[block]) / 2
            if discrete.selects:
                logs += (self.spreads[block] - _dots(mean, pull + without))[:, None] / 2
        return discrete.gathered(np.asarray(logs), self.weights(block), penalty)

    def _rows_on(self, block: int) -> Potential:
        """Each configuration's rows, scaled by the root of its probability."""
        effect, count, rows = self.effects[block], self.cases.configurations, self.cases.row_count
        if len(self.blocks) == 1 + sum(not discrete.adding for discrete in self.discrete.values()):
            targets = self.targets
        else:
            targets = self.residuals + apply(effect, self.label, self.means[block])
        if count == 1:
            return Potential(effect, np.zeros(effect.shape[:2], bool), targets, self.patterns)
        roots = np.sqrt(self.weights()).reshape(-1, 1)
        matrix = (effect[self.label] * roots[:, :, None]).reshape(count, rows, -1).swapaxes(0, 1)
        targets = (targets * roots).reshape(count, rows, -1).swapaxes(0, 1).reshape(rows, -1)
        matrix = matrix.reshape(*targets.shape, effect.shape[2])
        return Potential(matrix, np.zeros(targets.shape, bool), targets, Groups.each(rows))

    def joint(self, rows: Ints | slice) -> Belief:
        """Of v, in the cases of some rows."""
        count, parts = self.cases.configurations, []
        cases = count * len(np.arange(self.cases.row_count)[rows])
        for number, marginal in enumerate(self.marginals if self.belief is None else ()):
            discrete = self.discrete.get(number)
            if discrete is None:
                parts.append((self.columns[number], marginal[rows][np.arange(cases) % (cases // count)]))
            elif discrete.adding:
                given = discrete.given_case(marginal[rows])
                mean = given @ discrete.points
                cov = (given[:, None, :] * discrete.points.T) @ discrete.points - mean[:, :, None] * mean[:, None, :]
                parts.append((self.columns[number], GaussianMarginal(mean, cov)))
        joint = side_by_side(parts, cases, self.size) if self.belief is None else self.belief[rows]
        return Belief(joint.mean, joint.cov, joint.flat_cov, Groups.each(cases))


class GaussianFamily(Quadratic):
    def __init__(self, plan: Plan, evidence: Evidence, family: Family, split: Split) -> None:
        self.name, self.hidden = family.name, plan.scope(family.name)
        boundary = plan.structure.sorted_refs(ref for ref in family.switches if ref in self.hidden)
        self.layout = GaussianCases(
            Regression(plan.structure, family), Cases(evidence, slice(None), boundary), self.hidden
        )
        self._keep_zeros = any(plan.structure.families[name].initial in ("given", "diffuse") for name in plan.hidden)
        super().__init__(self.layout.cases, self.layout.scope, split)

    def potential(self, values: Values, log_scale: Array) -> Potential:
        self.factor = GaussianFactor(self.layout, self.layout.regression.variants(values))
        return self.factor.potential(log_scale, self._keep_zeros)

    def add_statistics(self, statistics: Statistics) -> None:
        weights, patterns = self.weights().ravel(), self.layout.patterns
        if self.belief is not None:
            statistics.add(self.name, factor_moments(self.factor, self.joint(slice(None)), weights))
            return
        mean, covs = np.zeros((len(weights), self.size)), np.zeros((len(patterns), self.size, self.size))
        for number, (columns, marginal) in enumerate(zip(self.columns, self.marginals, strict=True)):
            discrete, mean[:, columns] = self.discrete.get(number), self.means[number]
            if discrete is None:
                cov = sum_by(patterns.label, len(patterns), weights, tiled(marginal.cov, self.cases.configurations))
            elif discrete.adding:
                counts = sum_by(patterns.label, len(patterns), weights, discrete.given_case(marginal))
                squares = self.means[number][:, :, None] * self.means[number][:, None, :]
                cov = (counts[:, None, :] * discrete.points.T) @ discrete.points - sum_by(
                    patterns.label, len(patterns), weights, squares
                )
            else:
                continue
            covs[:, columns[:, None], columns] = cov
        statistics.add(self.name, moments_from(self.factor, mean, covs, weights))

    def mixture(self) -> Mixture:
        marginal, weights = self.factor.marginal(self.joint(slice(None)), "variance"), self.weights()
        assert marginal.spread is not None
        cases = marginal.mean, marginal.spread[marginal.label]
        return Mixture.normal(weights.T, *(by_case.reshape(*weights.shape, -1).swapaxes(0, 1) for by_case in cases))

    def predict(self, detail: Detail) -> tuple[Array, Array | None]:
        layout, column = self.layout, self.layout.column
        mean, gaps, dim = np.array(column.values), np.flatnonzero(column.incomplete), column.values.shape[1]
        spread = None if detail == "mean" else np.zeros((*mean.shape, dim) if detail == "cov" else mean.shape)
        step = 1 + _BLOCK_FLOATS // (self.cases.configurations * (self.size + 1) * (self.size + dim))
        for rows in (gaps[first : first + step] for first in range(0, len(gaps), step)):
            in_rows = GaussianCases(
                layout.regression, Cases(self.cases.evidence, rows, self.cases.boundary), self.hidden
            )
            marginal = GaussianFactor(in_rows, self.factor.variants).marginal(self.joint(rows), detail)
            mean[rows], mixed = mixture_moments(marginal, self.weights(rows=rows))
            if spread is not None:
                spread[rows] = mixed
        return mean, spread


class PastGaussian(Quadratic):
    """The long-run distribution of the values before the first row."""

    def __init__(self, plan: Plan, evidence: Evidence, past: GaussianPast, split: Split) -> None:
        self.name, self.past = past.names[-1], past
        cases = Cases(evidence, slice(None), tuple(ref for ref in past.given if ref.name in plan.hidden))
        super().__init__(cases, tuple(as_incoming(evidence, past.variables)), split)

    def potential(self, values: Values, log_scale: Array) -> Potential:
        mean, cov = self.past.moments(values)
        codes = np.where(
            self.cases.spread(self.cases.evidence.position == 0), self.cases.configuration(self.past.given), len(mean)
        )
        patterns = group_codes(codes)
        which, active = codes[patterns.example] % len(mean), codes[patterns.example] < len(mean)
        noise = whitened(cov[which], np.repeat(active[:, None], mean.shape[1], 1))
        log_scale += noise.log_scale[patterns.label]
        targets = np.einsum("gij,gj->gi", noise.whitener, mean[which])[patterns.label]
        return Potential(noise.whitener, noise.exact, targets, patterns)

    def add_statistics(self, statistics: Statistics) -> None:
        statistics.pasts.append(self.past.statistics(self.cases, self.joint(slice(None)), self.weights().ravel()))


class SeenEntries(Factor):
    """Holds a hidden Gaussian node at the values that it is seen to have."""

    def __init__(self, evidence: Evidence, name: str) -> None:
        super().__init__([(Ref(name),)])
        column, self.name = evidence.news(name), name
        self._rows = Potential.holding(~column.mask()[column.patterns.example], column.values, column.patterns)

    def bind(self, values: Values) -> None:
        pass

    def message(self, block: int, penalty: float) -> Potential:
        return self._rows

    def expected(self) -> Array:
        return np.zeros(len(self._rows.targets))


def _dots(first: Array, second: Array) -> Array:
    return first @ second[0] if len(second) < len(first) else np.einsum("ij,ij->i", first, second)
