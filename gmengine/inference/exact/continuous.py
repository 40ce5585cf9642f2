"""Continuous parts as the discrete layer sees them: log densities out, posterior weights back in."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gmengine import memory
from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.errors import DataError, listing
from gmengine.families.cases import Cases
from gmengine.families.complete import CompleteRows
from gmengine.families.gaussian import Detail, GaussianFactor
from gmengine.families.gaussian_cases import GaussianCases
from gmengine.families.gaussian_moments import factor_moments
from gmengine.families.outcome_rows import DistributionRows, rows_of
from gmengine.families.predictive import Mixture
from gmengine.families.regression import CasePosterior
from gmengine.families.whitening import any_singular
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.boundary import BoundaryMessage, GaussianMessage, first_gaussian_message
from gmengine.inference.exact.gaussian_cliques import GaussianTree
from gmengine.inference.exact.gaussian_tree import Propagation
from gmengine.inference.exact.pooling import CannotPool
from gmengine.inference.solution import Mixtures, in_every_row
from gmengine.inference.stationary import GaussianPast, pasts_of
from gmengine.inference.statistics import Statistics
from gmengine.planning.cost import case_floats
from gmengine.planning.plan import ContinuousPart, Plan
from gmengine.potentials.gaussian import Belief, NoDensity
from gmengine.potentials.gaussian_chain import ChainBelief, LostPrecision

_BLOCK_FLOATS = 8_000_000
_RETAINED_FLOATS = 30_000_000  # for all parts together; past it, blocks are worked out again when they are needed


class WithoutDensity(DataError):
    """Zero noise makes some observed values exact functions of others."""


class GaussianEngine:
    """One Gaussian part with its data, ready for any parameters."""

    def __init__(
        self, plan: Plan, part: ContinuousPart, evidence: Evidence, messages_in: list[BoundaryMessage] | None
    ) -> None:
        self.part, self.evidence, self.messages_in = part, evidence, messages_in
        self.tree = GaussianTree(plan, part)
        self.pasts = [] if messages_in is not None else pasts_of(plan, part, GaussianPast)
        self.complete: list[CompleteRows] = []
        rows: Ints | None = None  # those that go through the tree, if not all
        family = part.families[0]
        picked = any(plan.structure.nodes[ref.name].is_picker for ref in family.switches)  # too many passes to fuse
        can_fuse = not (picked or family.node.angles)
        if part.tree is None and family.name in evidence.seen and len(part.families) == 1 and can_fuse:
            awkward, is_first = evidence.seen[family.name].incomplete, evidence.first_rows(family)
            awkward = awkward if is_first is None else awkward | is_first
            rows = np.flatnonzero(awkward)
            if len(rows) < evidence.rows:
                cases = Cases(evidence, np.flatnonzero(~awkward) if len(rows) else slice(None), part.boundary)
                self.complete = CompleteRows.split(self.tree.regressions[family.name], cases)
        count = evidence.rows if rows is None else len(rows)
        row_floats = case_floats(plan, part) * plan.structure.configurations(part.boundary)
        step = max(1, count if part.interface else _BLOCK_FLOATS // row_floats)
        spans = [slice(first, first + step) for first in range(0, count, step)]
        self.blocks = [Cases(evidence, span if rows is None else rows[span], part.boundary) for span in spans]
        self.retained = bool(part.interface) or count * row_floats * len(plan.continuous) <= _RETAINED_FLOATS
        only_effects = all(plan.structure.nodes[ref.name].is_carried for ref in part.interface)
        self.can_pool = part.is_chain and only_effects and messages_in is None and not self.tree.has_flat
        self._layouts: dict[int, dict[str, GaussianCases]] = {}

    def layouts(self, block: int) -> dict[str, GaussianCases]:
        layouts = self._layouts.get(block) or self.tree.lay_out(self.blocks[block])
        if self.retained:
            self._layouts[block] = layouts
        return layouts

    def run(self, values: Values, keep: bool, in_order: bool = True) -> "GaussianRun":
        return GaussianRun(self, values, keep, not in_order and self.can_pool)


class GaussianRun:
    """`keep` says that posteriors will be asked for, and not just the likelihood. If it `pools` each sequence's rows,
    it has no figures given only the rows so far."""

    def __init__(self, engine: GaussianEngine, values: Values, keep: bool, pools: bool) -> None:
        self.engine, self.values, self.keep, self.pools = engine, values, keep, pools
        self.variants = {name: regression.variants(values) for name, regression in engine.tree.regressions.items()}
        self._blocks: dict[int, tuple[dict[str, GaussianFactor], Propagation]] = {}

    @cached_property
    def _long_run(self) -> list[GaussianMessage]:
        return [past.message_in(self.values) for past in self.engine.pasts]

    def first_message(self) -> ChainBelief:
        return first_gaussian_message(self.engine.part, self.engine.evidence, self.engine.messages_in or self._long_run)

    def blocks(self) -> Iterator[tuple[dict[str, GaussianFactor], Propagation]]:
        for number in range(len(self.engine.blocks)):
            block = self._blocks.get(number) or self._propagate(number)
            if self.engine.retained:
                self._blocks[number] = block
            yield block

    def propagations(self) -> Iterator[Propagation]:
        return (propagation for _, propagation in self.blocks())

    def _propagate(self, block: int) -> tuple[dict[str, GaussianFactor], Propagation]:
        engine, cases = self.engine, self.engine.blocks[block]
        factors = {name: GaussianFactor(layout, self.variants[name]) for name, layout in engine.layouts(block).items()}
        log_scale, potentials, flat = np.zeros(len(cases)), [], {}
        try:
            for name, factor in factors.items():
                potentials.append((factor.potential(log_scale, engine.tree.has_flat), factor.layout.scope))
                if factor.layout.is_hidden and factor.layout.seen:
                    potentials.append((factor.layout.evidence(), (Ref(name),)))
                flat.update(factor.layout.flat_cases)
            propagation = Propagation(engine.tree, cases, potentials, log_scale, self.variants, flat, self.pools)
            if engine.part.is_chain and not self.pools:
                propagation.sweep(self.first_message(), self.keep)
        except CannotPool:
            self.pools = False
            return self._propagate(block)
        except NoDensity as failure:
            raise self.no_density(int(cases.rows_of(np.array(failure.case)))) from None
        except LostPrecision as failure:
            raise self.lost_precision(int(cases.rows_of(np.array(failure.case)))) from None
        return factors, propagation

    def add_log_densities(self, out: Array) -> None:
        """`out` is `(rows, configurations)`."""
        for rows in self.engine.complete:
            try:
                rows.add_log_densities(self.variants[rows.regression.family.name], out)
            except NoDensity as failure:
                raise self.no_density(failure.case) from None
        for propagation in () if self.engine.part.switching else self.propagations():
            out[propagation.cases.rows] += propagation.log_scale.reshape(propagation.cases.configurations, -1).T

    def add_statistics(self, posterior: Array, statistics: Statistics) -> None:
        for rows in self.engine.complete:
            name = rows.regression.family.name
            statistics.add(name, rows.moments(self.variants[name], posterior))
        for factors, propagation in self.blocks():
            weights = np.ascontiguousarray(posterior[propagation.cases.rows].T).ravel()
            propagation.prepare_all(smooth=True)
            for name, factor in factors.items():
                statistics.add(name, factor_moments(factor, propagation.belief(factor.layout.scope, True), weights))
            for past in self.engine.pasts:
                belief = propagation.belief(tuple(ref.earlier() for ref in past.variables), True)
                statistics.pasts.append(past.statistics(propagation.cases, belief, weights))

    def marginal(self, name: str, posterior: Array, smooth: bool, detail: Detail) -> tuple[Array, Array | None]:
        """The mean, and the variances or covariance if they are asked for."""
        engine = self.engine
        results = []
        for rows, block in self._marginals(name, smooth, detail):
            results.append((rows, *mixture_moments(block, posterior[rows].T)))
        if len(results) == 1 and not engine.complete:
            return results[0][1:]
        mean = np.array(engine.evidence.column(Ref(name)).values)
        spread = None if detail == "mean" else np.zeros((*mean.shape, mean.shape[1]) if detail == "cov" else mean.shape)
        for rows, block_mean, block_spread in results:
            mean[rows] = block_mean
            if spread is not None:
                spread[rows] = block_spread
        return mean, spread

    def mixtures(self, name: str, posterior: Array, smooth: bool) -> Mixtures:
        found = []
        for rows, marginal in self._marginals(name, smooth, "variance"):
            assert marginal.spread is not None
            weights, cases = posterior[rows], (marginal.mean, marginal.spread[marginal.label])
            mean, variance = (by_case.reshape(*weights.T.shape, -1).swapaxes(0, 1) for by_case in cases)
            found.append((np.arange(len(posterior))[rows], Mixture.normal(weights, mean, variance)))
        return found

    def family_moments(self, name: str, posterior: Array, smooth: bool) -> tuple[Array, Array]:
        blocks = ((factors[name].layout.scope, propagation) for factors, propagation in self.blocks())
        parts = [joint_moments(p.belief(scope, smooth), posterior[p.cases.rows].T) for scope, p in blocks]
        return np.concatenate([mean for mean, _ in parts]), np.concatenate([cov for _, cov in parts])

    def shared_marginal(self, name: str, smooth: bool, detail: Detail) -> CasePosterior | None:
        """The same where it is no mixture, with each covariance held only once."""
        engine = self.engine
        if engine.complete or engine.part.boundary or len(engine.blocks) > 1:
            return None
        return next(self._marginals(name, smooth, detail))[1]

    def _marginals(self, name: str, smooth: bool, detail: Detail) -> Iterator[tuple[Ints | slice, CasePosterior]]:
        for factors, propagation in self.blocks():
            factor = factors[name]
            scope = (Ref(name),) if factor.layout.is_hidden else factor.layout.scope
            yield propagation.cases.rows, factor.marginal(propagation.belief(scope, smooth), detail)

    def lost_precision(self, row: int) -> DataError:
        return DataError(
            f"Floating point has too little precision for {self.engine.evidence.describe_row(row)}: the prediction of "
            f"{self._chained} has grown so far beyond the data's noise that rounding would swamp them. Check for "
            "explosive dynamics, split the sequence at a long gap, or give a vast `initial` covariance as 'diffuse'."
        )

    def require_precision(self) -> None:
        """For a chain that no rows will follow."""
        if self.engine.part.is_chain and (sweep := next(self.propagations()).filtered) and sweep.is_in_doubt:
            raise DataError(
                f"The data tell the diffuse first values of {self._chained} apart so weakly that floating point has "
                "too little precision for them. Give more rows, use fewer harmonics, subtract each regressor's mean, "
                "or give `initial` as (mean, cov)."
            )

    @property
    def _chained(self) -> str:
        return listing(ref.name for ref in self.engine.part.interface if not ref.lag)

    def no_density(self, row: int) -> DataError:
        singular = [
            name
            for name, family_variants in self.variants.items()
            if any_singular(family_variants.noise[: self.engine.tree.regressions[name].equations[-1].variants.stop])
        ]
        return WithoutDensity(
            f"The data have no density in {self.engine.evidence.describe_row(row)}: with the zero or singular noise of "
            f"{listing(singular or self.variants)}, some observed values are exact functions of others. Give it some "
            "noise, or leave those values out."
        )


def mixture_moments(marginal: CasePosterior, weights: Array) -> tuple[Array, Array | None]:
    """The moments in each row of the mixture over configurations. `weights` is `(configurations, rows)`."""
    spread = None if marginal.spread is None else memory.take(np.ascontiguousarray(marginal.spread), marginal.label)
    if len(weights) == 1:
        return marginal.mean, spread
    means = marginal.mean.reshape(*weights.shape, -1)
    anchor = means[weights.argmax(0), np.arange(weights.shape[1])]  # so that equal means give exactly that mean
    mean = anchor + np.einsum("cr,cri->ri", weights, means - anchor)
    if spread is None:
        return mean, None
    off = means - mean
    spread = spread.reshape(*weights.shape, *spread.shape[1:])
    spread[weights == 0] = 0.0
    spread += off * off if spread.ndim == 3 else off[..., :, None] * off[..., None, :]
    with np.errstate(invalid="ignore"):
        mixed = np.einsum("cr,cr...->r...", weights, spread)
    return mean, np.where(np.isnan(mixed), np.inf, mixed)  # infinite covariances of opposite signs


def joint_moments(belief: Belief, weights: Array) -> tuple[Array, Array]:
    """The same for a belief in several variables. The covariance is infinite where they are undetermined."""
    cov = belief.cov if belief.flat_cov is None else np.where(belief.flat_cov == 0, belief.cov, np.inf)
    mean, mixed = mixture_moments(CasePosterior(belief.mean, cov, belief.classes.label), weights)
    assert mixed is not None
    return mean, mixed


class OutcomeEngine:
    def __init__(self, part: ContinuousPart, evidence: Evidence) -> None:
        self.part, self.rows = part, rows_of(part.families[0], evidence, part.boundary)

    def run(self, values: Values, keep: bool, in_order: bool = True) -> "OutcomeRun":
        return OutcomeRun(self, values)


class OutcomeRun:
    pools = False

    def __init__(self, engine: OutcomeEngine, values: Values) -> None:
        self.engine, self.values = engine, values

    def add_log_densities(self, out: Array) -> None:
        self.engine.rows.add_log_densities(self.values, out)

    def add_statistics(self, posterior: Array, statistics: Statistics) -> None:
        statistics.outcomes.append(self.engine.rows.outcomes(posterior))

    def marginal(self, name: str, posterior: Array, smooth: bool, detail: Detail) -> tuple[Array, Array | None]:
        return self.engine.rows.posterior(self.values, posterior, detail == "cov")

    def mixtures(self, name: str, posterior: Array, smooth: bool) -> Mixtures:
        assert isinstance(self.engine.rows, DistributionRows)
        return in_every_row(self.engine.rows.mixture(self.values, posterior))


def continuous_engine(
    plan: Plan, part: ContinuousPart, evidence: Evidence, messages_in: list[BoundaryMessage] | None
) -> GaussianEngine | OutcomeEngine:
    return (
        OutcomeEngine(part, evidence)
        if part.families[0].is_generalised
        else GaussianEngine(plan, part, evidence, messages_in)
    )
