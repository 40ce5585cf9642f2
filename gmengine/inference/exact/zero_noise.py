"""Solvers on top of another: with the discrete nodes at their best states, and in the limit of zero noise.

Where an observed node's zero noise leaves the data no density, the noise is ε I with ε → 0. The posterior then lies on
the configurations with the least squared error (the *cost*), and the rest of the graph shapes it only among those.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints, diagonals
from gmengine.data.evidence import Column, Evidence
from gmengine.errors import GraphError, listing
from gmengine.families.cases import Cases
from gmengine.families.gaussian import Detail
from gmengine.families.regression import Regression
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.exact.continuous import WithoutDensity
from gmengine.inference.exact.engine import Engine
from gmengine.inference.exact.hard_statistics import HardStatistics
from gmengine.inference.solution import Goal, Mixtures, Solution, Solver, Wrapped
from gmengine.kernels.batched import apply
from gmengine.parameters.forms import as_variances
from gmengine.planning.limits import lacks_density, noiseless_families

Rebuild = Callable[[Evidence], Solver]  # a solver of the same kind for other evidence

# ε as a share of the data's variance. The first leaves a bias below rounding, but magnifies rounding in what the data
# do not determine unless they fit exactly. The second balances the two, for one pass on the data as they are.
_VANISHING, _SMALL = 1e-18, 1e-10


class BestStates(Solver):
    """Viterbi training's E step. Its objective is the probability of the data together with the best states."""

    def __init__(self, inner: Solver, rebuild: Rebuild) -> None:
        self.inner, self.rebuild, self.plan, self.evidence = inner, rebuild, inner.plan, inner.evidence
        self.objective_is = "estimate" if inner.is_iterative else inner.objective_is
        self.has_hard_states = any(self.plan.structure.nodes[name].discrete for name in self.plan.hidden)

    def given_states(self, values: Values) -> Solver:
        if not self.has_hard_states:
            return self.inner
        states = self.inner.best_states(values)
        return self.rebuild(
            self.evidence.with_columns({n: Column(np.ascontiguousarray(path), None) for n, path in states.items()})
        )

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Solution:
        inner = self.inner
        if (
            goal is Goal.STATISTICS
            and self.has_hard_states
            and isinstance(inner, Engine)
            and HardStatistics.suits(inner)
        ):
            return HardStatistics(inner, values)
        return self.given_states(values).run(values, goal)

    def best_states(self, values: Values) -> dict[str, Ints]:
        return self.inner.best_states(values)


class InTheLimit(Wrapped):
    def __init__(self, inner: Solution, cost: float, evidence: Evidence, vanished: dict[str, Array]) -> None:
        """A variance below `vanished` is what ε left of zero."""
        super().__init__(inner)
        self.cost, self._evidence, self._vanished = cost, evidence, vanished

    @property
    def objective(self) -> float:
        assert self.cost is not None
        return -self.cost

    def mixtures(self, name: str) -> Mixtures | None:
        return self.inner.mixtures(name) if self.plan.structure.nodes[name].distribution else self.one_normal(name)

    def row_log_likelihood(self) -> None:
        return None

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        mean, spread = self.inner.moments(name, detail)
        column = self._evidence.column(Ref(name))
        if spread is not None:
            kept = (diagonals(spread) if detail == "cov" else spread) > self._vanished.get(name, 0.0)
            spread = np.where(kept[:, :, None] & kept[:, None, :] if detail == "cov" else kept, spread, 0.0)
        return np.where(column.mask(), mean, column.values), spread


class ZeroNoise(Solver):
    """It is the inner solver for as long as the data have a density."""

    def __init__(self, inner: Solver, rebuild: Rebuild) -> None:
        self.inner, self.rebuild, self.plan, self.evidence = inner, rebuild, inner.plan, inner.evidence
        self.families, self.hard = noiseless_families(self.plan), BestStates(inner, rebuild)
        self.objective_is, self.is_iterative = inner.objective_is, inner.is_iterative
        self._has_density = False
        if lacks_density(self.plan, self.evidence):
            self.take_limit()

    def take_limit(self) -> None:
        self.limited, self.cost_unit = tuple(family.name for family in self.families), self._sizes[0]
        self.objective_is = self.hard.objective_is
        self.is_iterative = False
        self.has_hard_states = self.hard.has_hard_states

    @property
    def has_gradient(self) -> bool:
        return self.inner.has_gradient and not self.limited

    def settle(self, values: Values) -> None:
        if not self.limited and not self._has_density:
            with suppress(WithoutDensity):
                self.run(values, Goal.LIKELIHOOD)

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Solution:
        if not self.limited:
            try:
                solution, self._has_density = self.inner.run(values, goal, previous, thorough), True
                if goal is Goal.STATISTICS:
                    self._require_movable_weights()
                return solution
            except WithoutDensity:
                if self._has_density:
                    raise
                self.take_limit()
        if goal is Goal.STATISTICS:
            return self._for_statistics(self.softened(values))
        vanishing = self.softened(values, _VANISHING)
        images, cost = self._nearest(vanishing)
        structure = self.plan.structure
        # Its children must read a node as it was seen; and a filter must not learn from what later rows rule out.
        if any(structure.digraph[name] for name in self.limited) or (
            goal is Goal.FILTER and self._rows_constrain_one_another(values)
        ):
            return InTheLimit(self.inner.run(self.softened(values), goal), cost, self.evidence, {})
        solution = self.rebuild(self.evidence.with_columns(images)).run(vanishing, goal)
        return InTheLimit(solution, cost, self.evidence, self._vanished(values))

    def best_states(self, values: Values) -> dict[str, Ints]:
        self.settle(values)
        solver = self.inner
        if self.limited and any(self.plan.structure.digraph[name] for name in self.limited):
            values = self.softened(values)
        elif self.limited:
            values = self.softened(values, _VANISHING)
            solver = self.rebuild(self.evidence.with_columns(self._nearest(values)[0]))
        states = solver.best_states(values)
        self.decoding = solver.decoding
        return states

    def _require_movable_weights(self) -> None:
        """EM cannot move weights into a zero noise, and a bound over many sources has no gradient to do it instead."""
        structure = self.plan.structure
        for family in self.families if structure.too_many_components and self.inner.is_iterative else ():
            if learnt := [key for key in family.weight_keys if structure.slots[key].learnt]:
                raise GraphError(
                    f"{listing(learnt)} cannot be learnt: {family.name!r} has no noise, gaps or too few columns leave "
                    "its sources undetermined, and they are too many to sum over. Give it a noise, such as "
                    "'spherical'; or fit only the complete rows, with no more sources than columns."
                )

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """The mean variance and the mean square of the noiseless nodes' data, from a sample of rows and columns."""
        variances, squares = [], []
        for family in self.families:
            column, bias = self.evidence.column(Ref(family.name)), self.plan.structure.slots[family.key("bias")].start
            steps = tuple(slice(None, None, 1 + size // 1000) for size in column.values.shape)
            masked = np.ma.masked_array(column.values[steps], column.mask()[steps])
            variance = float(np.ma.filled(masked.var(0), 0.0).mean())
            if not variance and bias is not None:  # one row has no variance, and its size may be all offset
                offsets = masked[:1] - bias.reshape(-1, family.node.dim)[:, steps[1]]
                variance = float(np.ma.filled(offsets * offsets, 0.0).mean())
            variances.append(variance)
            squares.append(float(np.ma.filled(masked * masked, 0.0).mean()))
        return float(np.mean(variances)) or float(np.mean(squares)) or 1.0, float(np.mean(squares))

    def softened(self, values: Values, share: float = _SMALL) -> Values:
        """With ε wherever the graph has a zero variance in a node that was seen."""
        values, epsilon = dict(values), max(share * self._sizes[0], 1e-28 * self._sizes[1])
        for family in self.families if self.limited else ():
            slot = self.plan.structure.slots[family.key("noise")]
            zero = (slot.start == 0) & (np.eye(family.node.dim, dtype=bool) if slot.form == "full" else True)
            values[slot.key] = np.where(zero, epsilon, values[slot.key])
        return values

    def _zero_entries(self, family: Family) -> Array:
        """`(variants, dim)`"""
        regression = Regression(self.plan.structure, family)
        slot, usual = self.plan.structure.slots[family.key("noise")], regression.equations[0]
        assert slot.start is not None
        zero = np.zeros((regression.count, family.node.dim), bool)
        zero[usual.variants] = (
            as_variances(
                self.plan.structure.stacked({slot.key: slot.start}, slot.key, usual.switches),
                slot.form,
                family.node.dim,
            )
            == 0
        )
        return zero

    def _for_statistics(self, values: Values) -> Solution:
        solution = InTheLimit(self.hard.run(values, Goal.STATISTICS), 0.0, self.evidence, {})
        statistics = solution.statistics()
        if not all(family.name in statistics.gaussian for family in self.families):
            solution.cost = self._nearest(values)[1]
            return solution
        errors = ((family, statistics.gaussian[family.name].ee) for family in self.families)
        solution.cost = sum(
            float((ee if ee.ndim == 2 else diagonals(ee))[self._zero_entries(f)].sum()) for f, ee in errors
        )
        return solution

    def _nearest(self, values: Values) -> tuple[dict[str, Column], float]:
        """The data nearest to those seen that the graph can produce exactly, and the cost."""
        solver, structure = self.hard.given_states(values), self.plan.structure
        solution, evidence, images, cost = solver.run(values, Goal.SMOOTH), solver.evidence, {}, 0.0
        parents = {ref.name for family in self.families for ref in family.parents} & solver.plan.hidden
        means = {
            name: Column(solution.moments(name, "mean")[0], None)
            for name in parents
            if not structure.nodes[name].discrete
        }
        cases = Cases(evidence.with_columns(means), slice(None))
        for family in self.families:
            regression, column = Regression(structure, family), self.evidence.column(Ref(family.name))
            variant, zero = regression.variant_of(cases), self._zero_entries(family)
            image = apply(regression.coefficients(values), variant, regression.regressors(cases, family.parents))
            if column.gaps is not None or not zero.all():
                np.copyto(image, column.values, where=column.mask() | ~zero[variant])
            errors = image - column.values
            squares = np.einsum("ij,ij->i", errors, errors)
            cost += float(squares.sum() if evidence.weights is None else evidence.weights @ squares)
            images[family.name] = Column(image, column.gaps)
        return images, cost

    def _rows_constrain_one_another(self, values: Values) -> bool:
        structure = self.plan.structure
        slots = (
            slot for slot in structure.slots.values() if slot.node in self.plan.hidden and not slot.constraint.is_real
        )
        singular = (
            np.linalg.matrix_rank(values[s.key]).min() < s.tail[0] if s.form == "full" else not values[s.key].all()
            for s in slots
        )
        return structure.temporal and (any(singular) or any(node.per_sequence for node in structure.nodes.values()))

    def _vanished(self, values: Values) -> dict[str, Array]:
        structure, vanished = self.plan.structure, dict[str, Any]()
        for family in (family for family in self.plan.families if family.node.kind == "gaussian"):
            slot = structure.slots[family.key("noise")]
            least = as_variances(values[slot.key], slot.form, family.node.dim).reshape(-1, family.node.dim).min(0)
            vanished[family.name] = 1e-12 * (self._sizes[0] if family.name in self.limited else least)
        return vanished
