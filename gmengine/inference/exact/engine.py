"""The junction-tree algorithm: a plan and its data, run under any parameter values.

Gaussian variables are integrated out first, which leaves a table of log densities on the discrete ones in each row.
Those are summed out next. The posteriors then flow back, and weigh the Gaussian parts' moments and statistics.
"""

from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.errors import DataError, TooLargeError, listing
from gmengine.families.cases import configuration_within
from gmengine.families.gaussian import Detail
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.boundary import BackwardMessage, BoundaryMessage, DiscreteMessage, GaussianMessage
from gmengine.inference.exact.collapse import CollapseEngine
from gmengine.inference.exact.continuous import GaussianRun, OutcomeRun, continuous_engine
from gmengine.inference.exact.discrete import DiscreteEngine
from gmengine.inference.exact.first_rows import best_with_past_summed
from gmengine.inference.exact.gaussian_tree import Propagation
from gmengine.inference.solution import Goal, Mixtures, Solution, Solver
from gmengine.inference.statistics import Statistics
from gmengine.kernels.contractions import BEST
from gmengine.planning.cost import estimate, why_not_exact
from gmengine.planning.plan import Part, Plan, make_plan
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT


class Impossible(DataError):
    """The evidence has probability zero."""


class Engine(Solver):
    """`messages_in` come from earlier rows, if any. Unless the sequences are `ending`, more rows may follow."""

    def __init__(
        self, plan: Plan, evidence: Evidence, messages_in: list[BoundaryMessage] | None = None, ending: bool = False
    ) -> None:
        self.plan, self.evidence, self.messages_in, self.ending = plan, evidence, messages_in, ending
        self.continuous = [continuous_engine(plan, part, evidence, messages_in) for part in plan.continuous]
        chains = [part for part in plan.continuous if part.switching]
        self.collapsed = [
            CollapseEngine(plan, part, chain, evidence, messages_in)
            for part in plan.discrete
            for chain in chains
            if chain.boundary in part.scopes
        ]
        others = (part for part in plan.discrete if all(part is not other.part for other in self.collapsed))
        self.discrete = [DiscreteEngine(plan, part, evidence, messages_in) for part in others]
        self.objective_is = "estimate" if self.collapsed else "monotone"
        self.has_rough_gradient = bool(self.collapsed)

    def run(
        self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False
    ) -> "ExactSolution":
        return ExactSolution(self, values, goal).require_possible()

    def before(self, values: Values, later: BackwardMessage | None) -> "ExactSolution":
        """These rows' share of the statistics, given the message from the rows that follow them."""
        assert not self.collapsed
        return ExactSolution(self, values, Goal.STATISTICS, later=later).require_possible()

    def annealed(self, values: Values, temperature: float) -> "ExactSolution":
        """For annealing: the continuous nodes' say in the discrete ones is divided by `temperature`."""
        return ExactSolution(self, values, Goal.STATISTICS, temperature).require_possible()

    def best_states(self, values: Values) -> dict[str, Ints]:
        best = self.best_path(values, Densities(self, values, keep=bool(self.collapsed)))[0]
        return {ref.name: states for ref, states in best.items() if ref.lag == 0}

    def best_path(self, values: Values, densities: "Densities") -> tuple[dict[Ref, Ints], Array]:
        """The state of every variable, and each row's share of the log probability of that path."""
        scores = np.zeros(self.evidence.rows)
        best: dict[Ref, Ints] = {}
        for part in self.discrete:
            sweep = part.filled(values, BEST, densities.add)
            if part.pasts:
                states = best_with_past_summed(part, sweep, values)
            else:
                sweep.collect()
                states = sweep.backtrack()
            scores += sweep.log_evidence
            best.update(zip(part.program.variables, states.T, strict=True))
        for switching in self.collapsed:
            result = switching.run(values, Goal.SMOOTH, densities.add, densities.of(switching.chain))
            scores += result.log_evidence
            best.update(switching.best_states(result, values, densities.add) if result.rows else {})
        for run in densities.runs:  # these alone can be impossible whatever the hidden states
            if not run.engine.part.boundary and run.engine.part.families[0].is_generalised:
                run.add_log_densities(scores[:, None])
        if scores.min() == -np.inf:
            self.run(values, Goal.PREDICTION)  # raises, with the row
        return best, scores


class Densities:
    """The continuous parts under given parameters, by the discrete scope that they leave a potential on."""

    def __init__(
        self, engine: Engine, values: Values, keep: bool, temperature: float = 1.0, in_order: bool = True
    ) -> None:
        """`in_order`: each row's density must be the one given the rows before it."""
        self.temperature = temperature
        self.runs = [part.run(values, keep, in_order) for part in engine.continuous]
        self._by_scope: dict[tuple[Ref, ...], list[int]] = {}
        for number, part in enumerate(engine.continuous):
            self._by_scope.setdefault(part.part.boundary, []).append(number)

    def add(self, scope: tuple[Ref, ...], table: Array) -> None:
        for number in self._by_scope.get(scope, ()):
            self.runs[number].add_log_densities(table)
        if scope and self.temperature != 1:
            table /= self.temperature

    def of(self, part: Part) -> GaussianRun:
        return next(run for run in self.runs if run.engine.part is part and isinstance(run, GaussianRun))


class ExactSolution(Solution):
    """One pass of inference, taken as far as its goal needs."""

    def __init__(
        self, engine: Engine, values: Values, goal: Goal, temperature: float = 1.0, later: BackwardMessage | None = None
    ) -> None:
        self.engine, self.plan, self.values, self.goal = engine, engine.plan, values, goal
        in_order = goal in (Goal.PREDICTION, Goal.FILTER) or not engine.ending or later is not None
        densities = Densities(engine, values, goal not in (Goal.LIKELIHOOD, Goal.PREDICTION), temperature, in_order)
        self.continuous = densities.runs
        self.sweeps = [
            part.run(values, goal, densities.add, later.log_ratios[number] if later else None)
            for number, part in enumerate(engine.discrete)
        ]
        if later:
            for number, chain in self._chains().items():
                chain.later = later.coordinates[number]
        self.collapsed = [
            switching.run(values, goal, densities.add, densities.of(switching.chain)) for switching in engine.collapsed
        ]
        for run in self.continuous if engine.ending else ():
            if isinstance(run, GaussianRun):
                run.require_precision()
        self.row_terms = np.zeros(engine.evidence.rows)
        densities.add((), self.row_terms[:, None])
        for log_evidence in [sweep.log_evidence for sweep in self.sweeps] + [
            result.log_evidence for result in self.collapsed
        ]:
            self.row_terms += log_evidence

    @cached_property
    def objective(self) -> float:
        weights = self.engine.evidence.weights
        total = float(self.row_terms.sum() if weights is None else weights @ self.row_terms)
        if not total < np.inf:
            row = self.engine.evidence.describe_row(int(np.argmin(self.row_terms < np.inf)))
            raise DataError(f"The likelihood overflows in {row}. Rescale the data, or check for explosive dynamics.")
        return total

    def row_log_likelihood(self) -> Array:
        """After a scaled or a pooled pass, the sum can be known to be right while the terms are not."""
        sound = all(map(DiscreteEngine.filter_is_sound, self.engine.discrete, self.sweeps))
        sound = sound and not any(run.pools for run in self.continuous)
        return (self if sound else ExactSolution(self.engine, self.values, Goal.PREDICTION)).row_terms

    def require_possible(self) -> "ExactSolution":
        if self.objective == -np.inf:
            raise impossible_in(self.engine.evidence, int(np.argmax(self.row_terms == -np.inf)))
        return self

    @cached_property
    def posteriors(self) -> dict[tuple[Ref, ...], Array]:
        """`(rows, configurations)` for each discrete scope that has a potential in every row."""
        tables: dict[tuple[Ref, ...], Array] = {(): np.ones((self.engine.evidence.rows, 1))}
        for part, sweep in zip(self.engine.discrete, self.sweeps, strict=True):
            tables.update(zip(part.part.scopes, sweep.evidence, strict=True))
        for switching, result in zip(self.engine.collapsed, self.collapsed, strict=True):
            tables.update(zip(switching.part.scopes, result.evidence, strict=True))
        return tables

    def statistics(self) -> Statistics:
        statistics, weights = Statistics(), self.engine.evidence.weights
        for part, sweep in zip(self.engine.discrete, self.sweeps, strict=True):
            part.add_statistics(sweep, statistics)
        for switching, result in zip(self.engine.collapsed, self.collapsed, strict=True):
            switching.add_statistics(result, statistics)
        for run in self.continuous:
            posterior = self.posteriors[run.engine.part.boundary]
            run.add_statistics(posterior if weights is None else posterior * weights[:, None], statistics)
        return statistics

    def outgoing_messages(self) -> list[BoundaryMessage]:
        """The goal must have been to predict or to filter."""
        messages_in = [message_in for result in self.collapsed for message_in in result.last]
        for part, sweep in zip(self.engine.discrete, self.sweeps, strict=True):
            messages_in += [DiscreteMessage(part.part.interface, sweep.last_messages())] if part.part.interface else []
        for chain in self._chains().values():
            assert chain.filtered is not None
            messages_in.append(
                GaussianMessage(chain.tree.part.interface, chain.tree.part.boundary, chain.filtered.last)
            )
        return messages_in

    def earlier(self) -> BackwardMessage:
        """The message to the rows before these. The goal must have been to smooth, or the statistics."""
        coordinates = {number: chain.to_earlier_rows() for number, chain in self._chains().items()}
        return BackwardMessage([sweep.earlier_messages() for sweep in self.sweeps], coordinates)

    def _chains(self) -> dict[int, Propagation]:
        """By their place, the Gaussian parts that are swept along time on their own."""
        runs = {number: run for number, run in enumerate(self.continuous) if isinstance(run, GaussianRun)}
        return {number: next(run.propagations()) for number, run in runs.items() if run.engine.part.is_chain}

    def probabilities(self, name: str) -> Array:
        return self._table((name,))

    def joint(self, names: tuple[str, ...]) -> Array:
        plan, refs = self.plan, [Ref(name) for name in names]
        hidden = {ref for ref in refs if ref.name in plan.hidden}
        if plan.answers.issuperset(names) and any(hidden.issubset(scope) for scope in self.posteriors):
            return self._table(names)
        asked = plan.hidden
        wider = make_plan(plan.structure, plan.visibility, asked=asked, joint=refs, collapsed=plan.collapsed)
        if reason := why_not_exact(wider, max(2 * estimate(plan).memory, DEFAULT_MEMORY_LIMIT)):
            raise TooLargeError(f"The joint of {listing(names)} is too large: {reason}. Ask for fewer nodes or rows.")
        return ExactSolution(
            Engine(wider, self.engine.evidence, self.engine.messages_in), self.values, self.goal
        )._table(names)

    def _table(self, names: tuple[str, ...]) -> Array:
        structure, seen = self.plan.structure, self.engine.evidence.seen
        hidden = [Ref(name) for name in names if name in self.plan.hidden]
        if len(hidden) == len(names) == 1 and (marginal := self.posteriors.get(tuple(hidden))) is not None:
            return marginal / marginal.sum(1, keepdims=True)
        scope = min((scope for scope in self.posteriors if set(hidden) <= set(scope)), key=structure.configurations)
        sizes, table = structure.sizes(scope), self.posteriors[scope]
        if list(scope) != hidden:
            groups = configuration_within(hidden, scope, sizes)
            table = np.add.reduceat(
                table[:, np.argsort(groups, kind="stable")],
                np.arange(0, len(groups), len(groups) // (groups.max() + 1)),
                axis=1,
            )
        table = (table / table.sum(1, keepdims=True)).reshape(
            -1, *(structure.nodes[n].dim if Ref(n) in hidden else 1 for n in names)
        )
        for axis, name in enumerate(names):
            if Ref(name) not in hidden:
                known = seen[name].values[:, None] == np.arange(structure.nodes[name].dim)
                table = table * np.expand_dims(known, [1 + other for other in range(len(names)) if other != axis])
        return table

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        plan = self.engine.plan
        if name not in plan.visibility.gappy:
            return certain(self.engine.evidence.seen[name].values, detail)
        run = self._run_of(name)
        return run.marginal(name, self.posteriors[run.engine.part.boundary], self.goal is not Goal.FILTER, detail)

    def mixtures(self, name: str) -> Mixtures | None:
        if name not in self.plan.visibility.gappy:
            return []
        run = self._run_of(name)
        return run.mixtures(name, self.posteriors[run.engine.part.boundary], self.goal is not Goal.FILTER)

    def family_moments(self, name: str) -> tuple[Array, Array]:
        run = self._run_of(name)
        assert isinstance(run, GaussianRun)
        return run.family_moments(name, self.posteriors[run.engine.part.boundary], self.goal is not Goal.FILTER)

    def shared_moments(self, name: str, detail: Detail) -> tuple[Array, Array | None, Ints | None]:
        run = self._run_of(name) if name in self.plan.visibility.gappy else None
        if isinstance(run, GaussianRun) and (shared := run.shared_marginal(name, self.goal is not Goal.FILTER, detail)):
            return shared.mean, shared.spread, shared.label
        return super().shared_moments(name, detail)

    def _run_of(self, name: str) -> GaussianRun | OutcomeRun:
        return next(run for run in self.continuous if run.engine.part is self.plan.part_of[name])


def certain(values: Array, detail: Detail) -> tuple[Array, Array | None]:
    """The moments of values that were seen."""
    shape = (*values.shape, values.shape[1]) if detail == "cov" else values.shape
    return values.copy(), None if detail == "mean" else np.zeros(shape)


def impossible_in(evidence: Evidence, row: int) -> Impossible:
    given = []
    for name, column in evidence.seen.items():
        node = evidence.structure.nodes[name]
        if node.discrete and not column.incomplete[row]:
            given.append(f"{name}={node.states[column.values[row]]!r}")
        elif node.distribution and (column.values[row].any() or not node.distribution.domain.is_discrete):
            seen = (f"{value:.12g}" for value in column.values[row][~column.mask()[row]])
            given.append(f"{name}=[{', '.join(seen)}]")
    shown = f" ({', '.join(given[:20])}{', ...' if len(given) > 20 else ''})" if given else ""
    if not given and not any(node.discrete for node in evidence.structure.nodes.values()):
        return Impossible(
            f"The likelihood overflows in {evidence.describe_row(row)}, whose values have probability zero in floating "
            "point. Correct the data, or rescale them to suit the graph."
        )
    return Impossible(
        f"The evidence in {evidence.describe_row(row)}{shown} has probability zero under this graph"
        f"{', given the rows before it' if evidence.structure.temporal else ''}. Correct the data, or give it a "
        "chance above zero in the tables: a fit gives none to what it never saw."
    )
