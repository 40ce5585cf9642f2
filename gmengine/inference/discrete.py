"""One discrete part with its data: its program, and the choice between scaled probabilities and logarithms."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.families.discrete import Tables
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.boundary import Piece, as_incoming, first_cases, first_discrete_message
from gmengine.inference.solution import Goal
from gmengine.inference.stationary import DiscretePast, DiscretePastStatistics, pasts_of
from gmengine.inference.statistics import Statistics
from gmengine.kernels.contractions import LOGS, SCALED
from gmengine.planning.plan import DiscretePart, Plan
from gmengine.potentials.discrete_chain import Sweep, lay_out
from gmengine.potentials.program import compile_program, row_major

AddDensities = Callable[[tuple[Ref, ...], Array], None]  # adds continuous parts' log densities on a scope


class DiscreteEngine:
    def __init__(
        self, plan: Plan, part: DiscretePart, evidence: Evidence, pieces: list[Piece] | None, starts: Ints | None = None
    ) -> None:
        """`starts` cuts the rows otherwise than into their sequences."""
        structure = plan.structure
        self.part, self.evidence, self.pieces = part, evidence, pieces
        self.tables = [Tables(structure, family) for family in part.families]
        self.pasts = [] if pieces is not None else pasts_of(plan, part, DiscretePast)
        steps = part.tree.steps if part.tree else ()
        variables = structure.sorted_refs([*part.interface, *(step.variable for step in steps)])
        size = dict(zip(variables, structure.sizes(variables), strict=True))
        self.inputs = [{ref: n for ref, n in own.strides().items() if ref in size} for own in self.tables]
        self.inputs += [row_major(scope, size) for scope in part.scopes]
        program = compile_program(self.inputs, [step.variable for step in steps], part.interface, part.incoming, size)
        picks = [own.picks(evidence, plan.hidden) for own in self.tables]
        self._with_ones = [with_ones for _, with_ones in picks]
        parameters = [
            (own.size * (len(own.keys) + with_ones), pick)
            for own, (pick, with_ones) in zip(self.tables, picks, strict=True)
        ]
        sizes = [structure.configurations(scope) for scope in part.scopes]
        self.layout = lay_out(program, parameters, sizes, evidence.starts if starts is None else starts)

    @cached_property
    def _fixed_first(self) -> Array:
        return first_discrete_message(self.part, self.evidence, self.pieces or [])

    def first_message(self, values: Values) -> Array:
        if not self.pasts:
            return self._fixed_first
        return first_discrete_message(self.part, self.evidence, [past.piece(values) for past in self.pasts])

    def filled(self, values: Values, semiring: int, add_densities: AddDensities, first: Array | None = None) -> Sweep:
        """A sweep with every potential in place."""
        joined = [own.joined(values, with_ones) for own, with_ones in zip(self.tables, self._with_ones, strict=True)]
        sweep = Sweep(self.layout, semiring, joined, self.first_message(values) if first is None else first)
        for scope, table in zip(self.part.scopes, sweep.evidence, strict=True):
            add_densities(scope, table)
            if len(scope) == 1 and scope[0].lag == 0 and (labels := self.evidence.seen.get(scope[0].name)):
                table[(np.arange(table.shape[1]) != labels.values[:, None]) & ~labels.incomplete[:, None]] = -np.inf
        return sweep

    def run(self, values: Values, goal: Goal, add_densities: AddDensities, later: Array | None = None) -> Sweep:
        """Scaled probabilities are tried first. Where an underflow could matter, all is done again in logarithms."""
        sweep = self.filled(values, SCALED, add_densities)
        if not self._complete(sweep, goal, later):
            del sweep
            sweep = self.filled(values, LOGS, add_densities)
            self._complete(sweep, goal, later)
        return sweep

    def _complete(self, sweep: Sweep, goal: Goal, later: Array | None) -> bool:
        if not sweep.collect():
            return False
        sound = self.filter_is_sound(sweep)
        if goal in (Goal.PREDICTION, Goal.FILTER) and not sound:
            return False
        if goal is Goal.PREDICTION or (goal is Goal.LIKELIHOOD and sound) or sweep.log_evidence.min() == -np.inf:
            return True
        weights = None
        if goal is Goal.STATISTICS:
            weights = np.ones(self.evidence.rows) if self.evidence.weights is None else self.evidence.weights
        return sweep.distribute(goal is not Goal.FILTER, weights, later)

    def filter_is_sound(self, sweep: Sweep) -> bool:
        """Otherwise only the backward pass can vouch for the scaled results, and only for the smoothed ones."""
        return not (sweep.scaled and self.part.interface) or sweep.filter_is_sound

    def add_statistics(self, sweep: Sweep, statistics: Statistics) -> None:
        self.add_counts(sweep, statistics)
        if self.pasts:
            self.add_pasts(sweep.first_posterior(), statistics)

    def add_counts(self, sweep: Sweep, statistics: Statistics) -> None:
        for number, own in enumerate(self.tables):
            statistics.add(own.family.name, own.counts(sweep.counts(number)))

    def add_pasts(self, first_posterior: Array, statistics: Statistics) -> None:
        for past in self.pasts:
            scope = past.given + past.variables
            states = first_cases(self.evidence, self.part.incoming).configuration(as_incoming(self.evidence, scope))
            weights = 1.0 if self.evidence.weights is None else self.evidence.weights[self.evidence.starts[:-1]]
            counts = np.bincount(states, (first_posterior.T * weights).ravel(), past.structure.configurations(scope))
            statistics.pasts.append(DiscretePastStatistics(past, counts.astype(float)))
