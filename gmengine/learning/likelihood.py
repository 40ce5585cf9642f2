"""A solver's log-likelihood, with the priors, as an `Objective`."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gmengine.arrays import Array, Mask
from gmengine.errors import DataError
from gmengine.graph.structure import Values
from gmengine.inference.solution import Goal, Solution, Solver
from gmengine.inference.statistics import Statistics
from gmengine.learning.coordinates import Coordinates
from gmengine.learning.gradient import by_coordinates, with_some_noise
from gmengine.learning.maximise import Maximiser
from gmengine.optimise.objective import Evaluation, Objective
from gmengine.optimise.quasi_newton import QuasiNewton

_DIFFERENCE = 1e-5


@dataclass(frozen=True)
class Point:
    """Values, and the E step under them."""

    values: Values
    objective: float  # with the priors
    statistics: Statistics
    solution: Solution | None = None  # where an iterative E step goes on from

    @property
    def error(self) -> float:
        """How far the objective may be off, where the method can say."""
        return (self.solution and self.solution.diagnostics.error) or 0.0


class LogLikelihood(Objective):
    """It has coordinates once it has been given a point to suit them to."""

    coordinates: Coordinates

    def __init__(self, solver: Solver, maximiser: Maximiser) -> None:
        self.solver, self.maximiser, self.structure = solver, maximiser, maximiser.structure
        self.e_steps, self.rows = 0, solver.evidence.total_weight
        self.near: Point | None = None  # where an iterative E step at other coordinates goes on from
        self.inverse_curvature: Array | float = 1 / self.rows
        in_trees = (family.name for part in solver.plan.continuous if part.tree for family in part.families)
        self._uncertain = [name for name in in_trees if name in maximiser.regressions and name not in solver.limited]

    def e_step(self, values: Values, before: Point | None = None, thorough: bool = False) -> Point:
        """The likelihood and the expected sufficient statistics, from one pass of inference."""
        solution = self.solver.run(values, Goal.STATISTICS, before.solution if before else None, thorough)
        self.e_steps += 1
        objective = solution.objective + (0.0 if self.solver.limited else self.structure.log_prior(values))
        if math.isnan(objective):
            raise DataError("The likelihood overflows. Rescale the data, or give the fixed noises their scale.")
        return Point(values, objective, solution.statistics(), solution if self.solver.is_iterative else None)

    def without_statistics(self, values: Values, before: Point | None = None) -> float:
        solution = self.solver.run(values, Goal.LIKELIHOOD, before.solution if before else None)
        return solution.objective + self.structure.log_prior(values)

    def pinned(self, point: Point) -> dict[str, Mask]:
        """The entries that no expected log-likelihood can move, because they lead into a node with no noise, or are
        a function's."""
        structure = self.structure
        names = {name for key in structure.function_keys for name in structure.derived[key].names}
        of_functions = {name: variable.free for name, variable in structure.learnt_variables.items() if name in names}
        return self.maximiser.pinned(point.values, point.statistics, self._uncertain) | of_functions

    def begin_at(self, point: Point, by_link: Collection[str] = ()) -> Evaluation:
        """Choose coordinates that suit the regressors there."""
        self.coordinates = self.maximiser.coordinates(point.values, point.statistics, None, by_link)
        self._others = point.values
        self.near = point
        return Evaluation(self.coordinates.encode(point.values), point.objective, point)

    def values_at(self, vector: Array) -> Values:
        return self.coordinates.decode(vector, self._others)

    def evaluate(self, vector: Array) -> Evaluation:
        point = self.e_step(self.values_at(vector), self.near)
        return Evaluation(vector, point.objective, point)

    def gradient(self, at: Evaluation) -> Array:
        return self.gradient_in(self.coordinates, at.vector, at.detail)

    def gradient_in(self, coordinates: Coordinates, vector: Array, point: Point) -> Array:
        by_functions = {key: self._differences(key, point) for key in self.structure.function_keys}
        if pinned := self.maximiser.pinned(point.values, point.statistics, self._uncertain):
            point = self.e_step(with_some_noise(self.maximiser, point.values, point.statistics, pinned), point)
        statistics = replace(point.statistics, gradient=point.statistics.gradient | by_functions)
        return by_coordinates(self.maximiser, coordinates, vector, point.values, statistics)

    def climbed(self, coordinates: Coordinates, values: Values, near: Point, steps: int) -> Values:
        """A few quasi-Newton steps in some coordinates alone. Under an approximation the gradient is a rough one, but
        each step is checked to gain."""
        part = LogLikelihood(self.solver, self.maximiser)
        part.coordinates, part._others, part.near = coordinates, values, part.e_step(values, near)
        newton = QuasiNewton(part, Evaluation(coordinates.encode(values), part.near.objective, part.near), rescale=True)
        newton.advance(steps, 0.0)
        self.e_steps += part.e_steps
        reached: Point = newton.here.detail
        return reached.values

    def _differences(self, key: str, point: Point) -> Array:
        """The gradient by a function's parameter, which no statistics give."""
        value = np.asarray(point.values[key])
        steps = _DIFFERENCE * np.maximum(
            np.abs(value), self.maximiser.scales.unit(self.structure, self.structure.slots[key]) / 100
        )

        def at(move: Array) -> float:
            trial = {**point.values, key: value + move.reshape(value.shape)}
            return self.solver.run(trial, Goal.LIKELIHOOD, point.solution).objective

        return np.reshape([at(move) - at(-move) for move in np.diag(steps.ravel())], value.shape) / (2 * steps)

    def prior_gradient(self, coordinates: Coordinates, vector: Array, values: Values) -> Array:
        return by_coordinates(self.maximiser, coordinates, vector, values, Statistics())

    def precondition(self, at: Evaluation, gradient: Array) -> Array:
        return self.inverse_curvature * gradient
