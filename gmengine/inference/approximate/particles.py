"""Sequential Monte Carlo on all the sequences, as a solver. As an E step it is stochastic EM."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from gmengine.arrays import Array, Groups, Ints, as_diagonals, diagonals
from gmengine.data.evidence import Column, Evidence, History
from gmengine.distributions.supports import circular_moments, resultants
from gmengine.families.gaussian import Detail
from gmengine.families.predictive import Mixture
from gmengine.graph.nodes import Node, Ref
from gmengine.graph.structure import Values
from gmengine.inference.approximate.cloud import Cloud, Undetermined
from gmengine.inference.approximate.forward import Forward
from gmengine.inference.approximate.particle_filter import Genealogy, Generation, ParticleFilter, for_next_row
from gmengine.inference.boundary import BoundaryMessage, DiscreteMessage, first_cases
from gmengine.inference.complete_data import complete_statistics
from gmengine.inference.computed import with_computed
from gmengine.inference.exact.continuous import continuous_engine
from gmengine.inference.exact.engine import certain
from gmengine.inference.solution import Diagnostics, Goal, Mixtures, Solution, Solver
from gmengine.inference.stationary import DiscretePast, DiscretePastStatistics, GaussianPast, pasts_among
from gmengine.inference.statistics import Statistics
from gmengine.planning.cost import in_bytes
from gmengine.planning.methods import NotApplicable
from gmengine.planning.plan import Plan, make_plan
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request
from gmengine.planning.visibility import Visibility
from gmengine.potentials.gaussian import Belief

COLLAPSED = 10  # an effective number of particles
_AT_ONCE = 100_000  # particles, over all the sequences of a batch
_BRIEF_PATHS, _THOROUGH_PATHS = 10, 100  # in an E step
_KEPT_FLOATS, _FEWEST_KEPT = 2_000_000, 64  # of each node's particles, for its quantiles
_BRIEF_SHARE = 4  # a brief one has this many times fewer particles


@dataclass(frozen=True)
class ParticleMessage(DiscreteMessage):
    """Only particles can go on from it. It has no variables for another method to read."""

    batches: tuple[tuple[Generation, Genealogy], ...]  # of sequences


class Paths:
    """Joint draws of all that the data lack, `(draws, rows, width)`, and of what comes before each sequence."""

    def __init__(self, evidence: Evidence, count: int) -> None:
        self.evidence, self.count, self.values, self.before = evidence, count, dict[str, Array](), dict[Ref, Array]()

    def record(self, rows: Ints, cloud: Cloud) -> None:
        evidence, is_first = self.evidence, not self.evidence.position[rows[0]] and self.evidence.structure.temporal
        for ref, values in cloud.known.items():
            if not ref.lag:
                self._room(self.values, ref.name, evidence.rows, values)[:, rows] = values.swapaxes(0, 1)
            elif is_first:
                before = self._room(self.before, ref, evidence.sequences, values)
                before[:, evidence.sequence_of[rows]] = values.swapaxes(0, 1)

    def _room(self, arrays: dict, key: object, rows: int, like: Array) -> Array:  # type: ignore[type-arg]
        if key not in arrays:
            arrays[key] = np.zeros((self.count, rows, like.shape[-1]), like.dtype)
        return np.asarray(arrays[key])

    def column(self, name: str) -> Array:
        """All the draws end to end, as the data would hold them."""
        values = self.values[name].reshape(-1, self.values[name].shape[-1])
        return values[:, 0] if self.evidence.structure.nodes[name].discrete else values

    def completed(self) -> Evidence:
        """The sequences, repeated for each draw. What came before them is their history."""
        structure, evidence = self.evidence.structure, self.evidence
        repeated = evidence.sequences_at(np.tile(np.arange(evidence.sequences), self.count))
        repeated = repeated.with_columns({name: Column(self.column(name), None) for name in self.values})
        repeated = replace(repeated, weights=np.full(repeated.rows, 1 / self.count))
        if not self.before:
            return repeated
        recent, families = {}, structure.families.items()
        for name in structure.remembered:
            node = structure.nodes[name]
            blank = np.zeros((self.count, evidence.sequences, node.width), np.int64 if node.discrete else float)
            rows = np.stack([self.before.get(Ref(name, lag), blank) for lag in range(structure.memory, 0, -1)], 2)
            recent[name] = Column(rows.ravel() if node.discrete else rows.reshape(-1, node.dim), None)
        awaited = {name: np.full(repeated.sequences, f.longest_lag) for name, f in families if f.initial == "given"}
        return replace(repeated, history=History(np.zeros(repeated.sequences, np.int64), recent, awaited))


class ParticleSolution(Solution):
    def __init__(self, solver: "Particles", values: Values) -> None:
        self.plan, self.evidence, self.values = solver.plan, solver.evidence, values
        self.terms, self.effective = np.zeros((2, self.evidence.rows))
        self.paths: Paths | None = None
        self.last, self.shift = list[tuple[Generation, Genealogy]](), 0.0
        nodes = (self.plan.structure.nodes[name] for name in self.plan.nodes & self.plan.visibility.gappy)
        self._nodes = [node for node in nodes if not node.internal]
        self._means, self._covs = dict[str, Array](), dict[str, Array]()
        self._mixtures: dict[str, Mixtures] = {node.name: [] for node in self._nodes}

    @property
    def objective(self) -> float:
        return float(self.terms.sum()) + self.shift

    def row_log_likelihood(self) -> Array | None:
        return self.terms if self.cost is None else None

    def record(self, rows: Ints, cloud: Cloud, weights: Array) -> None:
        for node in (node for node in self._nodes if Ref(node.name) in cloud):
            mean, cov = _weighted_moments(node, cloud, weights)
            self._means.setdefault(node.name, np.zeros((self.evidence.rows, node.dim)))[rows] = mean
            if cov is not None:
                self._covs.setdefault(node.name, np.zeros((self.evidence.rows, node.dim, node.dim)))[rows] = cov
                self._mixtures[node.name].append((rows, _thinned(node, cloud, weights, self.evidence.rows)))

    def probabilities(self, name: str) -> Array:
        if name in self._means:
            return self._means[name]
        return np.asarray(np.eye(self.plan.structure.nodes[name].dim)[self.evidence.seen[name].values])

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        column = self.evidence.column(Ref(name))
        if name not in self._means:
            return certain(column.values, detail)
        gaps = column.mask()
        cov = np.where(gaps[:, :, None] & gaps[:, None, :], self._covs[name], 0.0)
        return np.where(gaps, self._means[name], column.values), {"mean": None, "cov": cov}.get(detail, diagonals(cov))

    def mixtures(self, name: str) -> Mixtures:
        if not (parts := self._mixtures.get(name)):
            return []
        return [(np.concatenate([rows for rows, _ in parts]), Mixture.joined([mixture for _, mixture in parts]))]

    def outgoing_messages(self) -> list[BoundaryMessage]:
        return [ParticleMessage((), np.zeros((1, 1)), tuple(self.last))]

    def _completed(self, values: Values) -> Evidence:
        assert self.paths is not None
        return with_computed(self.paths.completed(), [f for f in self.plan.nonlinear if f.computes], values)

    def statistics(self) -> Statistics:
        complete, structure = self._completed(self.values), self.plan.structure
        statistics = complete_statistics(self.plan.families, complete, complete, self.values)
        assert complete.weights is not None
        for table in pasts_among(structure, self.plan.nodes, DiscretePast):
            scope = (*table.given, *(ref.earlier() for ref in table.variables))
            counts = np.bincount(
                first_cases(complete, ()).configuration(scope), minlength=structure.configurations(scope)
            )
            statistics.pasts.append(DiscretePastStatistics(table, counts * complete.weights[0]))
        for past in pasts_among(structure, self.plan.nodes, GaussianPast):
            cases = first_cases(complete, ())
            mean = np.hstack([cases.spread(complete.column(ref.earlier()).values) for ref in past.variables])
            belief = Belief(mean, np.zeros((1, mean.shape[1], mean.shape[1])), None, Groups.one(len(mean)))
            statistics.pasts.append(past.statistics(cases, belief, cases.spread(complete.weights)))
        return statistics

    def of_function_edges(self, values: Values) -> float:
        """The mean log density, over the paths, of the children of function edges."""
        complete, structure = self._completed(values), self.plan.structure
        plan = make_plan(structure, replace(Visibility.of(complete), gaps_read=frozenset()))
        logs = np.zeros((complete.rows, 1))
        children = {f.computes.child for f in (*self.plan.families, *self.plan.computed) if f.computes}
        for part in (part for part in plan.continuous if part.families[0].name in children):
            continuous_engine(plan, part, complete, []).run(values, False).add_log_densities(logs)
        return float(logs.sum() * self.evidence.rows / complete.rows)


def _thinned(node: Node, cloud: Cloud, weights: Array, rows: int) -> Mixture:
    """For each entry, the particles at evenly spaced shares of the weight, in order of their means."""
    count = int(min(weights.shape[1], max(_KEPT_FLOATS // (rows * node.dim), _FEWEST_KEPT)))
    shape, cov = (*weights.shape, node.dim), cloud.cov_of(Ref(node.name))
    mean = np.broadcast_to(cloud.mean_of(Ref(node.name)), shape)
    order = np.argsort(mean, 1)
    reached = np.cumsum(np.take_along_axis(weights[:, :, None], order, 1), 1) * count + 0.5
    copies = np.diff(np.minimum(reached.astype(np.int64), count), axis=1, prepend=0)
    chosen = np.repeat(order.swapaxes(1, 2), copies.swapaxes(1, 2).ravel()).reshape(-1, node.dim, count).swapaxes(1, 2)
    draws = Mixture.of_draws(np.take_along_axis(mean, chosen, 1))
    if cov is None:
        return draws
    variance = np.take_along_axis(np.broadcast_to(diagonals(cov), shape), chosen, 1)
    return Mixture.normal(draws.weights, draws.links[0], variance)


def _weighted_moments(node: Node, cloud: Cloud, weights: Array) -> tuple[Array, Array | None]:
    values, shares = cloud.mean_of(Ref(node.name)), weights[:, None, :]
    values = np.broadcast_to(values, (*weights.shape, values.shape[-1]))
    if node.discrete:
        places = values[..., 0] + node.dim * np.arange(len(weights))[:, None]
        return np.bincount(places.ravel(), weights.ravel(), node.dim * len(weights)).reshape(-1, node.dim), None
    if node.is_circular:
        mean, variance = circular_moments((shares @ resultants(values, 0.0))[:, 0])
        return mean, as_diagonals(variance)
    mean = (shares @ values)[:, 0]
    if angles := list(node.angles):
        mean[:, angles] = np.angle((shares @ np.exp(1j * values[..., angles]))[:, 0])
    off = values - mean[:, None]
    if angles:
        off[..., angles] = np.angle(np.exp(1j * off[..., angles]))
    cov, within = (off.swapaxes(1, 2) * shares) @ off, cloud.cov_of(Ref(node.name))
    if within is not None and within.shape[1] > 1:
        within = np.where(weights[..., None, None] > 0, within, 0.0)
        return mean, cov + (weights[..., None, None] * within).sum(1)
    return mean, cov if within is None else cov + within[:, 0]


class Particles(Solver):
    objective_is, is_iterative = "noisy", True

    def __init__(
        self, plan: Plan, evidence: Evidence, request: Request, messages_in: list[BoundaryMessage] | None = None
    ) -> None:
        self.plan, self.evidence, self.messages_in = plan, evidence, messages_in
        self._count, self._limit = request.tuning.particles, max(request.memory_limit, DEFAULT_MEMORY_LIMIT)
        seed = None if request.seed is None else [request.seed, int(evidence.position[0])]
        self.random = np.random.default_rng(seed)

    def run(
        self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False
    ) -> ParticleSolution:
        """Near a `previous` solution, the likelihood changes with the functions' parameters as it does on its paths."""
        if goal is Goal.LIKELIHOOD and isinstance(previous, ParticleSolution) and previous.paths:
            moved = ParticleSolution(self, values)
            moved.shift = previous.objective + previous.of_function_edges(values)
            moved.shift -= previous.of_function_edges(previous.values)
            return moved
        if goal is Goal.STATISTICS:
            count = self._count if thorough else max(self._count // _BRIEF_SHARE, COLLAPSED)
            return self._solved(values, goal, count, _THOROUGH_PATHS if thorough else _BRIEF_PATHS)
        return self._solved(values, goal, self._count, 0)

    def drawn(self, values: Values, draws: int) -> ParticleSolution:
        """With that many paths."""
        return self._solved(values, Goal.LIKELIHOOD, self._count, draws)

    def best_states(self, values: Values) -> dict[str, Ints]:
        """In each sequence, the path that agrees most with the others."""
        solution = self.drawn(values, _THOROUGH_PATHS * 5)
        assert solution.paths is not None
        self.decoding, units, nodes = solution.diagnostics, self.evidence.units(), self.plan.structure.nodes
        paths = {n: drawn[..., 0] for n, drawn in solution.paths.values.items() if nodes[n].discrete}
        scores, rows = np.zeros((solution.paths.count, units.rows)), np.arange(units.rows)
        for name, states in paths.items():
            scores += np.log(np.stack([(states == s).mean(0) for s in range(nodes[name].dim)], 1)[rows, states])
        best = np.add.reduceat(scores, units.starts[:-1], axis=1).argmax(0)[units.sequence_of]
        return {name: states[best, rows] for name, states in paths.items() if name in self.plan.hidden}

    def _solved(self, values: Values, goal: Goal, count: int, draws: int) -> ParticleSolution:
        solution, forward = ParticleSolution(self, values), Forward(self.plan, self.evidence, values, self.random)
        solution.paths, variance, is_worn = Paths(self.evidence, draws) if draws else None, 0.0, False
        try:
            for sweep in self._filters(forward, count):
                self._sweep(sweep, solution, goal)
                solution.terms[sweep.rows], solution.effective[sweep.rows] = sweep.terms, sweep.effective
                variance += float(sweep.genealogy.variance(sweep.latest.weights).sum())
                is_worn |= sweep.genealogy.was_renewed and bool(_drawn_effects(forward, sweep.latest.cloud))
                if self.plan.structure.temporal and goal in (Goal.PREDICTION, Goal.FILTER):
                    cloud = for_next_row(forward, sweep.latest.cloud)
                    solution.last.append((replace(sweep.latest, cloud=cloud), sweep.genealogy))
        except Undetermined as failure:
            raise NotApplicable(
                f"a flat prior leaves {failure.args[0]!r} undetermined where it must be drawn"
            ) from None
        if not forward.has_density and goal is Goal.STATISTICS:
            raise NotApplicable("given the values that it draws, zero noise leaves the data no density")
        solution.cost = None if forward.has_density else 0.0
        doubt = self._doubt(solution.effective, count, is_worn)
        solution.diagnostics = Diagnostics(
            doubt is None, error=float(np.hypot(variance**0.5, variance / 2)), doubt=doubt
        )
        return solution

    def _sweep(self, sweep: ParticleFilter, solution: ParticleSolution, goal: Goal) -> None:
        smooths, kept, size = goal is Goal.SMOOTH and len(sweep.rows) > 1, [], 0
        filters = goal in (Goal.FILTER, Goal.SMOOTH) and not smooths
        for generation in sweep.generations(solution.record if filters else lambda *_: None):
            if smooths or solution.paths:
                kept.append(generation)
                size += generation.cloud.bytes + 2 * generation.weights.nbytes
                if (needed := size / len(kept) * len(sweep.rows)) > self._limit and len(kept) > 2:
                    raise NotApplicable(
                        f"to go back over the rows it needs about {in_bytes(needed)}, and may use "
                        f"{in_bytes(self._limit)}; use fewer particles in gm.Tuning, or raise memory_limit"
                    )
        count = solution.paths.count if solution.paths else sweep.latest.cloud.shape[1]
        for rows, cloud in sweep.backward(kept, count) if kept else ():
            if solution.paths:
                solution.paths.record(rows, cloud)
            else:
                solution.record(rows, cloud, np.full(cloud.shape, 1 / count))

    def _filters(self, forward: Forward, count: int) -> Iterator[ParticleFilter]:
        """For batches of sequences of one length, or of independent rows."""
        units, messages = self.evidence.units(), self.messages_in or []
        resumed = [g for message in messages if isinstance(message, ParticleMessage) for g in message.batches]
        for length in np.unique(units.lengths):
            firsts, size = units.starts[:-1][units.lengths == length], max(_AT_ONCE // count, 1)
            for first in range(0, len(firsts), size):
                rows = firsts[first : first + size] + np.arange(length)[:, None]
                if resumed:
                    generation, genealogy = resumed.pop(0)
                    sweep = ParticleFilter(forward, rows, generation.cloud.copy(), generation.weights, False)
                    sweep.genealogy = copy(genealogy)
                    yield sweep
                    continue
                forward.take_in(cloud := Cloud((rows.shape[1], count)), messages, rows[0])
                yield ParticleFilter(forward, rows, cloud, np.full(cloud.shape, 1 / count), self.messages_in is None)

    def _doubt(self, effective: Array, count: int, is_worn: bool) -> str | None:
        cure = "Raise particles in gm.Tuning, or look for an outlier there"
        if effective.min() < min(COLLAPSED, count / 3):
            row = self.evidence.describe_row(int(effective.argmin()))
            return f"the effective size of its {count:,} particles collapses to {effective.min():.2g} in {row}. {cure}"
        if is_worn:
            return "the effective size collapses for a per-sequence node, which is drawn only once. Raise particles"
        return None


def _drawn_effects(forward: Forward, cloud: Cloud) -> list[Ref]:
    return [ref for ref in cloud.known if forward.structure.nodes[ref.name].per_sequence]
