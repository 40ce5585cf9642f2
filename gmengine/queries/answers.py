"""Answers that are put together from one or more solutions."""

from dataclasses import replace

import numpy as np

from gmengine.arrays import Array, Ints, as_diagonals
from gmengine.data.evidence import Evidence
from gmengine.distributions.supports import circular_moments, resultants
from gmengine.errors import ConvergenceWarning, TooLargeError, warn
from gmengine.families.gaussian import Detail
from gmengine.families.predictive import Mixture
from gmengine.graph.structure import Values
from gmengine.inference.solution import Answers, Goal, Mixtures, Solution, in_every_row
from gmengine.inference.solvers import by_first_method, solver_for
from gmengine.planning.methods import InferenceProblem


class WithBarrenNodes(Answers):
    """A node that the solution left out as barren gets a further run, by the same method, when it is asked for.
    Where that does not apply, it `may_sample` by particles."""

    def __init__(
        self,
        first: Solution,
        problem: InferenceProblem,
        evidence: Evidence,
        values: Values,
        goal: Goal,
        may_sample: bool,
    ) -> None:
        self._may_sample = may_sample
        self._solutions, self.diagnostics = [first], first.diagnostics
        self._question, self._evidence, self._values, self._goal = problem, evidence, values, goal

    def probabilities(self, name: str) -> Array:
        return self._solution_for(name).probabilities(name)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        return self._solution_for(name).moments(name, detail)

    def mixtures(self, name: str) -> Mixtures | None:
        return self._solution_for(name).mixtures(name)

    def shared_moments(self, name: str, detail: Detail) -> tuple[Array, Array | None, Ints | None]:
        return self._solution_for(name).shared_moments(name, detail)

    def row_log_likelihood(self) -> Array | None:
        return self._solutions[0].row_log_likelihood()

    def joint(self, names: tuple[str, ...]) -> Array | None:
        return self._solutions[0].joint(names)

    def _solution_for(self, name: str) -> Solution:
        for solution in self._solutions:
            if name in solution.plan.answers:
                return solution
        problem = replace(self._question, asked=tuple(self._evidence.structure.nodes))
        if problem.request.method != "exact" or problem.why_not_exact:
            problem = replace(problem, asked=(name,))
        if (
            self._may_sample
            and problem.exact_plan.unsummable_gaps
            and problem.request.method not in ("auto", "particles")
        ):
            warn(
                f"The posterior of {name!r} is approximate, by particles: {problem.why_not_exact}.", ConvergenceWarning
            )
            problem = replace(problem, request=replace(problem.request, method="particles", groups=None))
        try:
            self._solutions[1:] = [solve(problem, self._evidence, self._values, self._goal)]
        except TooLargeError as error:
            raise TooLargeError(f"The posterior of {name!r} needs more than that of the other nodes. {error}") from None
        return self._solutions[1]


def solve(problem: InferenceProblem, evidence: Evidence, values: Values, goal: Goal) -> Solution:
    choice, solution = by_first_method(problem, lambda method: solver_for(problem, method, evidence).run(values, goal))
    solution.diagnostics.warn_unless_converged(choice.provenance.label)
    return solution


class FromDraws(Answers):
    """Moments of independent draws, each node's held as `(draws, rows, ...)`."""

    def __init__(self, draws: dict[str, Array], evidence: Evidence) -> None:
        self._draws, self._nodes = draws, evidence.structure.nodes

    def probabilities(self, name: str) -> Array:
        return np.stack([(self._draws[name] == state).mean(0) for state in range(self._nodes[name].dim)], axis=1)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        draws = self._draws[name]
        if self._nodes[name].is_circular:
            mean, spread = circular_moments(resultants(draws, 0.0).mean(0))
            return mean, as_diagonals(spread) if detail == "cov" else spread
        mean = draws[0] + (draws - draws[0]).mean(0)
        products = "dri,drj->rij" if detail == "cov" else "dri,dri->ri"
        return mean, None if detail == "mean" else np.einsum(products, draws - mean, draws - mean) / (len(draws) - 1)

    def mixtures(self, name: str) -> Mixtures:
        return in_every_row(Mixture.of_draws(self._draws[name].swapaxes(0, 1)))
