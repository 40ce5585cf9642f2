"""The exact engine: a plan and its data, run under any parameter values."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.errors import DataError
from gmengine.families.gaussian import Detail
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.boundary import Piece
from gmengine.inference.continuous import GaussianEngine, PoissonEngine
from gmengine.inference.discrete import DiscreteEngine, Goal
from gmengine.inference.statistics import Statistics
from gmengine.planning.cost import require_exact
from gmengine.planning.plan import Plan, make_plan
from gmengine.planning.visibility import Visibility


class Engine:
    """Holds all that does not depend on the parameters. `pieces` are the messages from earlier rows, if any."""

    def __init__(self, plan: Plan, evidence: Evidence, pieces: list[Piece] | None = None) -> None:
        self.plan, self.evidence = plan, evidence
        self.continuous = [
            PoissonEngine(part, evidence)
            if part.families[0].node.kind == "poisson"
            else GaussianEngine(plan, part, evidence, pieces)
            for part in plan.continuous
        ]
        self.discrete = [DiscreteEngine(plan, part, evidence, pieces) for part in plan.discrete]

    @staticmethod
    def of(evidence: Evidence, memory_limit: float, asked: Iterable[str] = (), marginals: bool = False) -> "Engine":
        plan = make_plan(evidence.structure, Visibility.of(evidence), asked=asked, marginals=marginals)
        return Engine(require_exact(plan, memory_limit), evidence)


class Densities:
    """The continuous parts under given parameters, by the discrete scope that they leave a potential on."""

    def __init__(self, engine: Engine, values: Values, keep: bool) -> None:
        self.runs = [part.run(values, keep) for part in engine.continuous]
        self._by_scope: dict[tuple[Ref, ...], list[int]] = {}
        for number, part in enumerate(engine.continuous):
            self._by_scope.setdefault(part.part.boundary, []).append(number)

    def add(self, scope: tuple[Ref, ...], table: Array) -> None:
        for number in self._by_scope.get(scope, ()):
            self.runs[number].add_log_densities(table)


class Run:
    """One pass of inference, taken as far as its goal needs."""

    def __init__(self, engine: Engine, values: Values, goal: Goal) -> None:
        self.engine, self.values, self.goal = engine, values, goal
        densities = Densities(engine, values, keep=goal not in (Goal.LIKELIHOOD, Goal.PREDICTION))
        self.continuous = densities.runs
        self.sweeps = [part.run(values, goal, densities.add) for part in engine.discrete]
        self.row_log_likelihood = np.zeros(engine.evidence.rows)
        densities.add((), self.row_log_likelihood[:, None])
        for sweep in self.sweeps:
            self.row_log_likelihood += sweep.log_evidence

    @cached_property
    def log_likelihood(self) -> float:
        weights = self.engine.evidence.weights
        total = float(self.row_log_likelihood.sum() if weights is None else weights @ self.row_log_likelihood)
        if np.isnan(total) or total == np.inf:
            row = self.engine.evidence.describe_row(int(np.argmin(self.row_log_likelihood < np.inf)))
            raise DataError(f"The likelihood overflows in {row}. Rescale the data, or check for explosive dynamics.")
        return total

    @property
    def rows_are_sound(self) -> bool:
        """Whether each row's likelihood is known to be right, and not only their sum."""
        return all(map(DiscreteEngine.filter_is_sound, self.engine.discrete, self.sweeps))

    def require_possible(self) -> "Run":
        if self.log_likelihood == -np.inf:
            raise impossible(self.engine.evidence, self.row_log_likelihood)
        return self

    @cached_property
    def posteriors(self) -> dict[tuple[Ref, ...], Array]:
        """`(rows, configurations)` for each discrete scope that has a potential in every row."""
        tables: dict[tuple[Ref, ...], Array] = {(): np.ones((self.engine.evidence.rows, 1))}
        for part, sweep in zip(self.engine.discrete, self.sweeps, strict=True):
            tables.update(zip(part.part.scopes, sweep.evidence, strict=True))
        return tables

    def statistics(self) -> Statistics:
        statistics, weights = Statistics(), self.engine.evidence.weights
        for part, sweep in zip(self.engine.discrete, self.sweeps, strict=True):
            part.add_statistics(sweep, statistics)
        for run in self.continuous:
            posterior = self.posteriors[run.engine.part.boundary]
            run.add_statistics(posterior if weights is None else posterior * weights[:, None], statistics)
        return statistics

    def probabilities(self, name: str) -> Array:
        structure, ref = self.engine.plan.structure, Ref(name)
        if name not in self.engine.plan.hidden:
            states = self.engine.evidence.seen[name].values
            return (states[:, None] == np.arange(structure.nodes[name].dim)).astype(float)
        scope = min((scope for scope in self.posteriors if ref in scope), key=structure.configurations)
        place, table = scope.index(ref), self.posteriors[scope]
        if len(scope) > 1:
            after = structure.configurations(scope[place + 1 :])
            table = (
                (table.reshape(-1, after) @ np.ones(after)).reshape(len(table), -1, structure.nodes[name].dim).sum(1)
            )
        return table / table.sum(1, keepdims=True)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        plan = self.engine.plan
        if name not in plan.visibility.gappy:
            mean = self.engine.evidence.seen[name].values.copy()
            return mean, None if detail == "mean" else np.zeros(
                (*mean.shape, mean.shape[1]) if detail == "cov" else mean.shape
            )
        run = next(run for run in self.continuous if run.engine.part is plan.part_of[name])
        return run.marginal(name, self.posteriors[run.engine.part.boundary], self.goal is not Goal.FILTER, detail)


def impossible(evidence: Evidence, row_log_likelihood: Array) -> DataError:
    row = int(np.argmax(row_log_likelihood == -np.inf))
    given = []
    for name, column in evidence.seen.items():
        node = evidence.structure.nodes[name]
        if node.discrete and not column.incomplete[row]:
            given.append(f"{name}={node.states[column.values[row]]!r}")
        elif node.kind == "poisson" and column.values[row].any():
            given.append(f"{name}={column.values[row].astype(int).tolist()}")
    shown = f" ({', '.join(given[:20])}{', ...' * (len(given) > 20)})" if given else ""
    return DataError(
        f"The evidence in {evidence.describe_row(row)}{shown} has probability zero under this graph"
        f"{', given the rows before it' * evidence.structure.temporal}. Correct the data, or give it a chance above "
        "zero in the tables: a fit gives none to what it never saw."
    )
