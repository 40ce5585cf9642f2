"""Expectation-maximisation (Dempster, Laird and Rubin). It knows a solver and a maximiser, and no model.

    E step    Q(θ) = E[log p(data, hidden | θ)] under the posterior at θ[k], held as expected sufficient statistics
    M step    θ[k+1] raises Q(θ), and so cannot lower the likelihood

On a discrete chain this is Baum-Welch, on a Gaussian one Shumway-Stoffer, and on independent rows the EM of mixtures
and of factor analysis. Under a variational solver it raises the ELBO, and under a sampler it is stochastic EM.
"""

from gmengine.errors import listing
from gmengine.graph.structure import Values
from gmengine.learning.coordinates import ascend
from gmengine.learning.likelihood import LogLikelihood, Point
from gmengine.learning.run import Run
from gmengine.planning.methods import NotApplicable

_DIRECT_STEPS, _BRIEF_STEPS = 10, 3


class EMRun(Run):
    def __init__(self, likelihood: LogLikelihood, start: Values) -> None:
        super().__init__(likelihood, likelihood.e_step(start))

    def next_point(self) -> Point:
        return self.em_step(self.point)

    def em_step(self, point: Point) -> Point:
        return self.likelihood.e_step(self.m_step(point), point)

    def m_step(self, point: Point) -> Values:
        pinned = self.likelihood.pinned(point)
        values = self.maximiser.step(self.solver.softened(point.values), point.statistics, pinned)
        if not pinned:
            return values
        of_functions = {name for key in self.structure.function_keys for name in self.structure.derived[key].names}
        if self.solver.objective_is == "noisy" and pinned.keys() - of_functions:
            raise NotApplicable(f"{listing(pinned)} lead into a node with no noise, which draws cannot move")
        # Q cannot move a weight into a node with no noise, or a function's parameter. Those raise the likelihood:
        # that is ECME.
        coordinates = self.maximiser.coordinates(values, point.statistics, pinned)
        if not self.solver.is_iterative or of_functions:
            steps = _BRIEF_STEPS if self.solver.is_iterative else _DIRECT_STEPS
            return ascend(lambda trial: self.likelihood.without_statistics(trial, point), coordinates, values, steps)
        return self.likelihood.climbed(
            coordinates, values, point, _BRIEF_STEPS if self.is_accelerated else _DIRECT_STEPS
        )

    def finish(self, to_its_end: bool) -> None:
        """Under a sampler, the last step is taken from many draws."""
        super().finish(to_its_end)
        if to_its_end and self.solver.objective_is == "noisy" and len(self.history) > 1 and self.trouble is None:
            self.point = self.em_step(self.likelihood.e_step(self.point.values, self.point, thorough=True))
            self.history[-1] = self.point.objective
