"""Structured variational inference (Ghahramani and Jordan) and mean field.

The ELBO is raised from several starts, and the best of them is kept in each stretch of rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gmengine.arrays import Array, Ints, log
from gmengine.data.evidence import Evidence
from gmengine.families.gaussian import Detail
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.approximate.ascent import CoordinateAscent, State
from gmengine.inference.approximate.field import Field
from gmengine.inference.approximate.gaussian_factor import Quadratic
from gmengine.inference.approximate.marginals import GaussianMarginal, Marginal, one_hot, where
from gmengine.inference.boundary import BoundaryMessage, DiscreteMessage, GaussianMessage
from gmengine.inference.exact.continuous import joint_moments
from gmengine.inference.exact.engine import impossible_in
from gmengine.inference.solution import Diagnostics, Goal, Mixtures, Solution, Solver, in_every_row
from gmengine.inference.statistics import Statistics
from gmengine.planning.methods import NotApplicable
from gmengine.planning.plan import Plan
from gmengine.planning.request import Tuning
from gmengine.potentials.gaussian_chain import ChainBelief, covariance_factors

FOR_GRADIENTS = 1e-13  # a tolerance
_BRIEF_SWEEPS = 3  # in an E step
_TRIAL_SWEEPS = 25
_TRIAL_TOLERANCE = 1e-4
_WINDOW = 9  # rows over which two solutions are compared


class FieldSolution(Solution):
    """Answers from the marginals of a field. They hold until the field is run again; its `state` holds for good."""

    def __init__(self, field: Field, state: State, objective: float, diagnostics: Diagnostics) -> None:
        self.field, self.plan, self.state = field, field.plan, state
        self._objective, self.diagnostics = objective, diagnostics

    @property
    def objective(self) -> float:
        return self._objective

    def probabilities(self, name: str) -> Array:
        return self.moments(name, "mean")[0]

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        return self.field.answer(self.state.marginals, name, detail)

    def mixtures(self, name: str) -> Mixtures | None:
        field = self.field
        if name not in self.plan.visibility.gappy:
            return []
        if name in self.plan.hidden:
            return self.one_normal(name)
        if (factor := field.family_factors.get(name)) is None:
            part = field.parts[self.plan.part_of[name]]
            return part.run.mixtures(name, part.posterior(), True)
        return in_every_row(factor.mixture())

    def family_moments(self, name: str) -> tuple[Array, Array]:
        factor = self.field.family_factors[name]
        assert isinstance(factor, Quadratic)
        return joint_moments(factor.joint(slice(None)), factor.weights())

    def statistics(self) -> Statistics:
        return self.field.statistics()

    def outgoing_messages(self) -> list[BoundaryMessage]:
        messages_in = [message_in for fit in self.state.fits.values() for message_in in fit.last]
        return messages_in or list(self._independent_pieces())

    def _independent_pieces(self) -> Iterator[BoundaryMessage]:
        evidence, structure = self.field.evidence, self.plan.structure
        read = {ref for name in self.plan.nodes for ref in self.plan.scope(name)}
        carried = {
            Ref(ref.name, lag) for ref in read for lag in range(ref.lag + structure.nodes[ref.name].per_sequence)
        }
        marginals = self.field.marginals(self.state.marginals)
        for ref in structure.sorted_refs(carried):
            latest = marginals[ref.name][np.maximum(evidence.starts[1:] - 1 - ref.lag, evidence.starts[:-1])]
            if structure.nodes[ref.name].discrete:
                yield DiscreteMessage((ref,), log(latest))
            else:
                yield GaussianMessage(
                    (ref,),
                    (),
                    ChainBelief(latest.mean, covariance_factors(latest.cov), np.zeros(latest.mean.shape, bool)),
                )


class Variational(Solver):
    is_iterative = True

    def __init__(
        self,
        plan: Plan,
        evidence: Evidence,
        groups: Sequence[Sequence[str]] | None,
        tuning: Tuning,
        random: np.random.Generator,
        messages_in: list[BoundaryMessage] | None = None,
        guide: Solver | None = None,
    ) -> None:
        """Without `groups` it is mean field. The marginals of a `guide` are one of its starts."""
        self.plan, self.evidence, self.tuning, self.random, self.guide = plan, evidence, tuning, random, guide
        self.field, self._by_row = Field(plan, evidence, groups, messages_in), groups is None

    @property
    def has_gradient(self) -> bool:
        """A bound at its maximum over q has the gradient that it has with q held still (the envelope theorem). It is
        worth taking every E step that far only where some factor is not conjugate; and beside discrete groups, which
        take many sweeps, only if the tolerance asks for it."""
        is_wanted = self._has_one_mode or self.tuning.tol <= FOR_GRADIENTS
        return bool(self.plan.no_closed_form) and not self._by_row and is_wanted

    @property
    def _has_one_mode(self) -> bool:
        linked = zip(self.field.groups, self.field.ports, strict=True)
        return not any(group.is_discrete and port.couples for group, ports in linked for port in ports)

    def run(
        self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False
    ) -> FieldSolution:
        self.field.bind(values)
        for factor in (factor for factor in self.field.factors if not factor.blocks):
            factor.load({})
            if factor.expected().min() == -np.inf:
                raise impossible_in(self.evidence, int(factor.expected().argmin()))
        ascent, sweeps = None, self.tuning.max_sweeps
        if isinstance(previous, FieldSolution):
            ascent = CoordinateAscent(self.field, previous.state)
        if ascent is None or (thorough and not (self.has_gradient and self._has_one_mode)):
            ascent = self._best_start(values, ascent)
        if goal is Goal.STATISTICS and not (thorough or self.has_gradient):
            sweeps = min(sweeps, _BRIEF_SWEEPS)
        history, converged = ascent.climb(sweeps, self.tuning.tol)
        return FieldSolution(self.field, ascent.state, history[-1], Diagnostics(converged, np.array(history)))

    def best_states(self, values: Values) -> dict[str, Ints]:
        solution = self.run(values, Goal.SMOOTH)
        self.decoding = solution.diagnostics
        return states_near(self.field, solution.state)

    def _best_start(self, values: Values, known: CoordinateAscent | None) -> CoordinateAscent:
        best: tuple[State, Array] | None = None
        failure: NotApplicable | None = None
        for marginals, marginal in ([(None, 0.0)] if known is not None else []) + list(self._starts(values)):
            try:
                ascent = known if marginals is None and known else self._annealed(marginals or {}, marginal)
                ascent.climb(_TRIAL_SWEEPS, max(self.tuning.tol, _TRIAL_TOLERANCE))
                best = (ascent.state, ascent.bound()) if best is None else self._combined(best, ascent)
            except NotApplicable as error:
                failure = error
        if best is None:
            raise failure or AssertionError
        return CoordinateAscent(self.field, best[0])

    def _starts(self, values: Values) -> Iterator[tuple[Mapping[str, Marginal] | None, float]]:
        """Marginals to start from, each with the power of the greatest temperature at which to begin."""
        nodes, starts = self.plan.structure.nodes, self.tuning.starts
        if self.guide is not None:
            try:
                guiding = guiding_marginals(self.guide.run(values, Goal.SMOOTH), self._by_row)
            except NotApplicable:
                self.guide = None
            else:
                _require_determined(self.plan, guiding)
                rows = np.arange(self.evidence.rows) % self.guide.evidence.rows  # Gibbs has a copy for each chain
                yield {name: marginal[rows] for name, marginal in guiding.items()}, 0.0
        if self._has_one_mode:
            starts = int(self.guide is None)
        discrete = [name for name in self.plan.structure.ordered(self.plan.hidden) if nodes[name].discrete]
        for start in range(starts):
            drawn = {
                n: one_hot(self.random.integers(nodes[n].dim, size=self.evidence.rows), nodes[n].dim) for n in discrete
            }
            spread = 0.01 if start == 0 else 1.0  # a little, to leave a symmetric point
            yield (
                {name: spread * marginal + (1 - spread) / marginal.shape[1] for name, marginal in drawn.items()},
                (1.0, 0.5, 0.25)[start % 3],
            )

    def _annealed(self, marginals: Mapping[str, Marginal], power: float) -> CoordinateAscent:
        ascent = CoordinateAscent(self.field, State(self.field.marginals_from(marginals), {}, {}))
        for number, group in enumerate(self.field.groups):
            if not group.is_discrete and power:
                ascent.update(number)
        ascent.anneal(ascent.hottest() ** power if power else 1.0)
        return ascent

    def _combined(self, best: tuple[State, Array], other: CoordinateAscent) -> tuple[State, Array]:
        """Each sequence, and then each stretch of one, from whichever solution has the higher bound there."""
        (state, bound), theirs, their_bound = best, other.state, other.bound()
        options, gain = [best, (theirs, their_bound)], their_bound - bound
        ways = [np.bincount(other.unit, gain)[other.unit] > 0]
        if self.plan.structure.longest_lag and self.evidence.rows > _WINDOW:
            ways.append(np.convolve(gain, np.ones(_WINDOW), "same") > 0)
        for chosen in ways:
            if (gain[chosen].sum() > 0.01) and (gain[~chosen].sum() < -0.01):
                marginals = {
                    scope: where(chosen, theirs.marginals[scope], marginal)
                    for scope, marginal in state.marginals.items()
                }
                mixed = CoordinateAscent(self.field, replace(state, marginals=marginals, fits={}, sites={}))
                try:
                    mixed.anneal(1.0)
                    mixed.climb(_TRIAL_SWEEPS, max(self.tuning.tol, _TRIAL_TOLERANCE))
                except NotApplicable:
                    continue
                options.append((mixed.state, mixed.bound()))
        return max(options, key=lambda option: option[1].sum())


def _require_determined(plan: Plan, marginals: Mapping[str, Marginal]) -> None:
    for name, marginal in marginals.items():
        if (
            isinstance(marginal, GaussianMarginal)
            and marginal.flat_cov is not None
            and plan.structure.families[name].initial == "diffuse"
        ):
            raise NotApplicable(
                f"the data leave the diffuse node {name!r} undetermined, which independent rows would hide"
            )


def guiding_marginals(solution: Solution, with_gaussians: bool) -> dict[str, Marginal]:
    if isinstance(solution, FieldSolution):
        return solution.field.marginals(solution.state.marginals)
    nodes = solution.plan.structure.nodes
    marginals: dict[str, Marginal] = {}
    for name in solution.plan.hidden:
        if nodes[name].discrete:
            marginals[name] = solution.probabilities(name)
        elif with_gaussians:
            mean, cov = solution.moments(name, "cov")
            assert cov is not None
            flat = np.isinf(cov)
            marginals[name] = GaussianMarginal(
                mean, np.where(flat, 0.0, cov), np.sign(cov) * flat if flat.any() else None
            )
    return marginals


def states_near(field: Field, state: State) -> dict[str, Ints]:
    """A local search for the most probable states, from these marginals."""
    ascent = CoordinateAscent(field, state)
    ascent.settle_on_states()
    if not ascent.is_possible():
        raise NotApplicable("zeros in the tables tie nodes of different groups, and it found no states that avoid them")
    marginals = field.marginals(ascent.state.marginals)
    return {name: marginal.argmax(1) for name, marginal in marginals.items() if field.structure.nodes[name].discrete}
