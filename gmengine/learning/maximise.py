"""The M step: each family maximises its expected log-likelihood, given its expected sufficient statistics.

Tied parameters pool their statistics, and a conjugate prior adds its pseudo-data to them.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Mask
from gmengine.families.cases import configuration_within
from gmengine.families.coefficients import Design, LeastSquares, maximise_coefficients
from gmengine.families.covariances import maximise_covariance
from gmengine.families.newton import maximise_outcomes
from gmengine.families.regression import RegressionStatistics
from gmengine.graph.structure import Slot, Values
from gmengine.inference.statistics import Statistics
from gmengine.learning.basis import coordinates_at
from gmengine.learning.coordinates import Coordinates, ascend
from gmengine.learning.expectation import Expectation
from gmengine.learning.gradient import by_link
from gmengine.optimise.objective import attempt

_NOISELESS = 1e-6  # a fixed noise this small beside the node's variance holds EM back as surely as none
_NEWTON_STEPS = 4
_NUMERICAL_STEPS = 4


@dataclass(frozen=True, eq=False)
class Maximiser(Expectation):
    @cached_property
    def _designs(self) -> dict[str, list[Design]]:
        """Of each node's equations that have coefficients to learn."""
        every = {
            name: [Design(regression, equation) for equation in regression.equations]
            for name, regression in self._learners.items()
        }
        return {name: [design for design in designs if design.slots] for name, designs in every.items()}

    @cached_property
    def can_centre(self) -> bool:
        """Whether every least-squares problem is solved about its regressors' means."""
        designs = (design for group in self._designs.values() for design in group)
        return all(design.can_centre or len(design.equation.coefficients) == 1 for design in designs)

    def coordinates(
        self,
        values: Values,
        statistics: Statistics,
        entries: Mapping[str, Mask] | None = None,
        in_links: Collection[str] = (),
    ) -> Coordinates:
        """For these entries or all that are learnt, to suit the regressors that the statistics have seen."""
        if entries is None:
            entries = {tie: parameter.free for tie, parameter in self.structure.parameters.items()}
        return coordinates_at(self.structure, entries, self.scales, values, statistics, in_links)

    def step(self, values: Values, statistics: Statistics, pinned: Mapping[str, Mask]) -> Values:
        """New values that raise the expected log-likelihood. The `pinned` entries are left for the caller.

        Gaussian coefficients come by least squares, covariances from the residuals' scatter, tables from normalised
        counts, and the parameters of generalised linear families by Newton's method. Those of formulas come last.
        """
        new = self.closed_form_step(values, statistics, pinned)
        new = maximise_outcomes(self.structure, statistics.outcomes, new, _NEWTON_STEPS, self.scales.bounds)
        return self._numerically(values, new, statistics, self._movable(pinned))

    def _movable(self, pinned: Mapping[str, Mask]) -> dict[str, Mask]:
        return {tie: self.structure.parameters[tie].free & ~mask for tie, mask in pinned.items()}

    def closed_form_step(self, values: Values, statistics: Statistics, pinned: Mapping[str, Mask]) -> Values:
        """It takes no account of a long-run start."""
        structure, updates = self.structure, {}
        new: Values = self.coefficients(values, statistics, self._movable(pinned))
        scatters = self.scatters(statistics, values, new)
        for tie, slots in structure.ties.items():
            parameter = slots[0].parameter
            if parameter.constraint.form:
                scatter, counts = self.pooled(slots, scatters, statistics)
                updates[tie] = maximise_covariance(slots[0], values[tie], scatter, counts, self.scales.floors[tie])
            elif structure.families[slots[0].node].is_table:
                counts = pooled_counts(slots, statistics)
                counts = counts + parameter.prior.pseudo_data(parameter.shape)[0] if parameter.prior else counts
                updates[tie] = parameter.updated(counts, values[tie])
        return structure.with_parameters(new, updates)

    def coefficients(self, values: Values, statistics: Statistics, movable: Mapping[str, Mask]) -> dict[str, Array]:
        problems = [
            LeastSquares.of(design, _about_mean(moments))
            for name, moments in statistics.gaussian.items()
            for design in self._designs.get(name, ())
        ]
        return self.structure.with_parameters(values, maximise_coefficients(self.structure, problems, values, movable))

    def pinned(self, values: Values, statistics: Statistics, uncertain: Collection[str]) -> dict[str, Mask]:
        """The biases and weights that EM cannot move, because they point along a direction with no noise."""
        pinned: dict[str, Mask] = {}
        for name in (name for name in uncertain if name in statistics.gaussian):
            regression, slots = self.regressions[name], self.structure.slots
            for equation in regression.equations:
                learnt = [slots[key] for key in equation.coefficients if slots[key].learnt]
                derived = [
                    d for key in (*equation.coefficients, equation.noise) if (d := self.structure.derived.get(key))
                ]
                if not (learnt or derived) or slots[equation.noise].wholly_learnt:
                    continue
                rows = self._noiseless_rows(name, values, statistics)[equation.variants]
                if derived and rows[statistics.gaussian[name].counts[equation.variants] > 0].any():
                    pinned |= {tie: self.structure.variables[tie].free for each in derived for tie in each.names}
                for slot in learnt if rows.any() else ():
                    is_pinned = np.zeros((self.structure.configurations(slot.axes), rows.shape[1]), bool)
                    sizes = self.structure.sizes(equation.switches)
                    np.logical_or.at(is_pinned, configuration_within(slot.axes, equation.switches, sizes), rows)
                    lead = slot.shape[: len(slot.axes) + 1]
                    mask = slot.free & is_pinned.reshape(lead + (1,) * (len(slot.shape) - len(lead)))
                    pinned[slot.tie] = pinned.get(slot.tie, False) | mask
        return {tie: mask for tie, mask in pinned.items() if mask.any()}

    def _noiseless_rows(self, name: str, values: Values, statistics: Statistics) -> Mask:
        variants, moments = self.regressions[name].variants(values), statistics.gaussian[name]
        uu, slopes = moments.uu.sum(0), variants.coefficients[:, :, 1:]
        explained = ((slopes @ uu[1:, 1:]) * slopes).sum(2) / max(uu[0, 0], 1e-300)
        rows = variants.variances <= _NOISELESS * (explained + variants.variances).max(0)
        if variants.noise.ndim == 3:
            spread = np.sqrt(np.where(rows, 1.0, variants.variances))
            sizes, directions = np.linalg.eigh(variants.noise / spread[:, :, None] / spread[:, None, :])
            rows |= (directions**2 * (sizes <= _NOISELESS)[:, None, :]).sum(2) > 1e-20
        return rows

    def _numerically(self, old: Values, new: Values, statistics: Statistics, movable: Mapping[str, Mask]) -> Values:
        """Quasi-Newton steps for what has no closed form: the parameters of formulas, and dynamics on which a long-run
        distribution depends."""
        structure, involved = self.structure, {name for past in statistics.pasts for name in past.names}
        ties = [tie for tie, slots in structure.ties.items() if any(slot.node in involved for slot in slots)]
        entries = {
            tie: movable.get(tie, structure.parameters[tie].free) for tie in (*ties, *structure.learnt_variables)
        }
        entries = {tie: mask for tie, mask in entries.items() if tie in ties or mask.any()}
        if not entries:
            return new
        names = structure.ordered(slot.node for tie in entries for slot in structure.uses(tie))

        def expected(values: Values) -> float:
            total = sum(past.expected_log_density(values) for past in statistics.pasts)
            return (
                total
                + self.structure.log_prior(values)
                + sum(self.of_family(name, statistics, old, values) for name in names)
            )

        def gradient(values: Values) -> Values:
            return by_link(self, values, self.moved(statistics, old, values))

        # Other parameters of these nodes were solved for together with the ones here, so they fall back with them.
        reached = attempt(expected, new) if ties else None
        fallback = new if not ties or (reached is not None and expected(old) <= reached < np.inf) else old
        learnt = (slot for slot in self.structure.slots.values() if slot.node in names and slot.learnt)
        if fallback is old and all(slot.tie in ties for slot in learnt):
            fallback = self.structure.with_parameters(new, {tie: old[tie] for tie in ties})
        coordinates = self.coordinates(fallback, statistics, entries)
        return ascend(expected, coordinates, fallback, _NUMERICAL_STEPS, gradient)


def _about_mean(moments: RegressionStatistics) -> RegressionStatistics:
    """Where the data leave coefficients open, the step depends on the centre. This one is the same for any blocks."""
    if len(moments.centre) == 1:
        return moments
    sums = moments.uu[:, 0].sum(0)
    centre = moments.centre + sums / (sums[0] or 1.0)
    centre[0] = 0.0
    return moments.about(centre)


def pooled_counts(slots: list[Slot], statistics: Statistics) -> Array:
    tables = [statistics.discrete[slot.node].tables[slot.key] for slot in slots if slot.node in statistics.discrete]
    return sum(tables[1:], tables[0]) if tables else np.zeros(slots[0].shape)
