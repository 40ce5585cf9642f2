"""Conditional training: log p(targets | given) = log p(targets, given) - log p(given).

Each term is one solver's likelihood, so the gradient is the difference of two sets of expected statistics. There is no
M step.
"""

from dataclasses import dataclass, replace

from gmengine.arrays import Array
from gmengine.errors import GraphError, listing
from gmengine.graph.structure import Values
from gmengine.inference.solution import Solver
from gmengine.inference.statistics import Statistics
from gmengine.learning.coordinates import Coordinates
from gmengine.learning.gradient import information
from gmengine.learning.likelihood import LogLikelihood, Point
from gmengine.learning.maximise import Maximiser
from gmengine.learning.run import GradientRun
from gmengine.optimise.objective import Evaluation, OutOfBounds
from gmengine.optimise.quasi_newton import QuasiNewton

_PLAIN = 1e-9  # an inverse curvature for each row, beside the natural step
_CERTAIN = -1e-7  # a log probability for each row
_FLAT = 1e-6  # a gain for each row
_CANCELLING = 1e6  # nats for each row in log p(given); beyond, too few digits of the difference are left


@dataclass(frozen=True, kw_only=True)
class ConditionalPoint(Point):
    """Its objective is the conditional one, and its statistics are those of all the data."""

    marginal: Point  # of the given nodes alone


class ConditionalLikelihood(LogLikelihood):
    """`solver` has all the data, and `marginal` the given nodes alone."""

    def __init__(self, solver: Solver, maximiser: Maximiser, marginal: Solver) -> None:
        super().__init__(solver, maximiser)
        self._joint, self.marginal = LogLikelihood(solver, maximiser), LogLikelihood(marginal, maximiser)
        self.inverse_curvature, self._least_marginal = _PLAIN / self.rows, 0.0

    def e_step(self, values: Values, before: Point | None = None, thorough: bool = False) -> ConditionalPoint:
        if not self.e_steps:
            self.marginal.solver.settle(values)
        if limited := self.solver.limited or self.marginal.solver.limited:
            raise GraphError(
                f"Zero noise leaves {listing(limited)} with no density, so there is no conditional likelihood. Give it "
                "some noise."
            )
        joint, marginal = super().e_step(values), self.marginal.e_step(values)
        self._least_marginal = self._least_marginal or min(-_CANCELLING * self.rows, 2 * marginal.objective)
        if marginal.objective < self._least_marginal:
            raise OutOfBounds
        objective = joint.objective - marginal.objective + self.structure.log_prior(values)
        return ConditionalPoint(values, objective, joint.statistics, marginal=marginal)

    def gradient_in(self, coordinates: Coordinates, vector: Array, point: Point) -> Array:
        assert isinstance(point, ConditionalPoint)
        joint = self._joint.gradient_in(coordinates, vector, point)
        marginal = self.marginal.gradient_in(coordinates, vector, point.marginal)
        return joint - marginal + self.prior_gradient(coordinates, vector, point.values)

    def natural_step(self, at: Evaluation, gradient: Array) -> Array:
        """The gradient times the inverse information of complete data, which takes out units and correlations."""
        values, joint, marginal = at.detail.values, at.detail.statistics, at.detail.marginal.statistics
        step = self.coordinates.natural_step(at.vector, gradient, information(self.maximiser, values, joint), self.rows)
        if joint.pasts or self.pinned(at.detail):  # least squares does not see all of the gradient
            return step
        pulls = Statistics(dict(joint.gaussian))
        for name, moments in marginal.gaussian.items():
            whole = pulls.gaussian[name]
            pulls.gaussian[name] = replace(whole, eu=whole.eu - moments.about(whole.centre).eu)
        moved = self.coordinates.step_between(at.vector, values, self.maximiser.coefficients(values, pulls, {}))
        coefficients = (slot for slot in self.structure.slots.values() if slot.node in joint.gaussian and not slot.form)
        solved = self.coordinates.places(slot.tie for slot in coefficients)
        step[solved] = moved[solved]
        return step


class ConditionalRun(GradientRun):
    likelihood: ConditionalLikelihood

    def begin(self) -> QuasiNewton:
        """The intercepts of generalised linear families go by their links, which add to the weights' effect."""
        by_link = [
            slot.tie for slot in self.structure.slots.values() if self.structure.families[slot.node].is_generalised
        ]
        start = self.likelihood.begin_at(self.point, by_link)
        return QuasiNewton(self.likelihood, start, self.likelihood.natural_step, rescale=True)

    def has_settled(self, least_gain: float) -> bool:
        """Small gains are not enough: they also come where a bound is in the way."""
        return super().has_settled(least_gain) and self._promise() <= max(
            100 * least_gain, _FLAT * self.likelihood.rows
        )

    def next_point(self) -> Point:
        point, rows = super().next_point(), self.likelihood.rows
        if point.objective > _CERTAIN * rows and self._can_diverge():
            self.trouble = (
                "the given nodes tell the states with certainty, so the likelihood has no maximum and only the "
                "boundaries between the states mean anything. Give the parameters priors, or use more data"
            )
        elif self.newton and self.newton.is_stuck and self._promise() > _FLAT * rows:
            self.trouble = (
                "the conditional likelihood still rises, but towards parameters that are zero or infinite. Give them "
                "priors, or fix or tie some"
            )
        return point

    def _promise(self) -> float:
        """What a natural step would gain."""
        slope = self.newton and self.newton.slope
        return float(slope.gradient @ slope.guessed_step) / 2 if slope else 0.0

    def _can_diverge(self) -> bool:
        """Whether the objective is a log probability that parameters with no bound can take ever nearer to 0."""
        structure = self.structure
        targets = self.solver.plan.visibility.seen - self.likelihood.marginal.solver.plan.visibility.seen
        is_probability = bool(targets) and all(structure.nodes[name].discrete for name in targets)
        is_bounded = structure.has_priors or all(p.constraint.sums_to_one for p in structure.parameters.values())
        return is_probability and not is_bounded
