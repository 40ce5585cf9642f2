"""`sample_posterior`: whole paths, drawn given the data."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from gmengine.arrays import Array, wrapped
from gmengine.data.entries import to_labels
from gmengine.data.evidence import Evidence
from gmengine.errors import DataError, Error, TooLargeError, listing
from gmengine.families.regression import Regression
from gmengine.graph.graph import Graph
from gmengine.graph.nodes import Node, Ref, is_whole
from gmengine.graph.structure import Values
from gmengine.inference.approximate.ascent import CoordinateAscent
from gmengine.inference.approximate.draws import Random, completed, exact_draw
from gmengine.inference.approximate.gibbs import Gibbs
from gmengine.inference.approximate.particles import Particles, ParticleSolution
from gmengine.inference.approximate.quadrature import PointMixture
from gmengine.inference.approximate.variational import FieldSolution
from gmengine.inference.computed import Computing
from gmengine.inference.exact.engine import ExactSolution
from gmengine.inference.exact.zero_noise import InTheLimit, ZeroNoise
from gmengine.inference.second_opinion import warn_if_poor
from gmengine.inference.solution import Goal, Solution, Solver, Wrapped
from gmengine.inference.solvers import solver_for
from gmengine.planning.cost import FLOAT, estimate, in_bytes
from gmengine.planning.methods import InferenceProblem, NotApplicable, Provenance
from gmengine.planning.plan import Plan
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.infer import read_problem
from gmengine.rewrites.soft_evidence import takes_soft_evidence

Batches = Iterator[dict[str, Array]]  # without end; each holds one or more draws of every row, end to end
Drawing = tuple[Solution, Batches]

_BATCH_BYTES, _ROWS_AT_POINTS = 50_000_000, 50_000
_NO_PATH = "No path can be drawn. "


class Draws(dict[str, Array]):
    """A dict from nodes to `(draws, rows, ...)`, which also says how they were obtained."""

    exact: bool  # and independent
    method: str
    converged: bool  # whether the chains agree, by R-hat


@takes_soft_evidence
def sample_posterior(
    graph: Graph,
    data: Any,
    draws: int,
    *,
    nodes: str | Node | Iterable[str | Node] | None = None,
    method: str = "exact",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
    tuning: Tuning | None = None,
) -> Draws:
    """Joint draws of all rows given the data, for a question about many rows at once, such as a total or a maximum.

    On a chain, this is forward filtering and backward sampling. Each draw costs about one pass of the smoother. For
    paths into the future, add empty rows.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    draws : int
        How many.
    nodes : list of names, optional
        By default, every node that is hidden or has gaps.
    method : str
        "exact" gives independent, exact draws. "gibbs" gives successive draws of Markov chains, interleaved.
        "quadrature" resamples weighted points, and "particles" traces them back. "auto" takes the first of these that
        applies, and failing all, draws from the "structured" approximation.
    seed, sequence, memory_limit, groups, tuning
        As for `gm.infer`.

    Returns
    -------
    dict
        By node, `(draws, rows, dim)`, or `(draws, rows)` if it is discrete. It also has `.exact`, `.method` and
        `.converged`, which says whether Gibbs chains agree.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph, or leave a diffuse value undetermined.
    gm.TooLargeError
        If exact draws are out of reach, or the draws would pass `memory_limit`.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> paths = gm.sample_posterior(walk, [10.0, np.nan, 12.0], 500)
    >>> paths["level"].shape, round(paths["level"].sum(1).mean())
    ((500, 3, 1), 33)
    """
    request = Request(method, seed, memory_limit, groups, tuning)
    if method not in (usable := ("auto", "exact", "gibbs", "quadrature", "particles")):
        raise Error(f"The method {method!r} gives marginals, and no paths. Use one of {listing(usable)}.")
    if not is_whole(draws) or draws < 1:
        raise Error(f"draws must be a whole number of at least 1, not {draws!r}.")
    evidence, values = read_problem(graph, data, sequence, method)
    names, result = _names(graph, evidence, nodes), Draws()
    _require_size(evidence, names, int(draws), memory_limit)
    problem = InferenceProblem(evidence.structure, Visibility.of(evidence), request, names, drawing=True)
    obstacle = problem.why_not_exact or (problem.stand_ins and f"{listing(problem.stand_ins)} is nonlinear")
    if method == "exact" and obstacle:
        raise TooLargeError(
            f"Exact draws are out of reach: {obstacle}. Use method='auto' for approximate ones, or ask for fewer "
            "`nodes`."
        )
    if method == "auto" and obstacle:
        provenance, solution, batches = _by_first_way(problem, evidence, values, names, int(draws))
    elif method in ("exact", "auto") or (method != "gibbs" and not obstacle):
        provenance, solution, batches = _exactly(problem, evidence, values, names, int(draws))
    else:
        provenance, solution, batches = _by_way(method, problem, evidence, values, names, int(draws))
    if not isinstance(solution, ParticleSolution):  # which refuses such values itself
        _require_determined(solution, evidence, names)
    result.exact, result.method, result.converged = provenance.exact, provenance.label, solution.diagnostics.converged
    solution.diagnostics.warn_unless_converged(provenance.label)
    result.update(_gathered(batches, evidence, names, int(draws)))
    return result


def _names(graph: Graph, evidence: Evidence, given: Any) -> tuple[str, ...]:
    if given is None:
        return tuple(name for name in graph if evidence.column(Ref(name)).gaps is not None)
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(graph[part.name if isinstance(part, Node) else part].name for part in several))


def _require_size(evidence: Evidence, names: Sequence[str], draws: int, memory_limit: float) -> None:
    memory = FLOAT * draws * evidence.rows * sum(evidence.structure.nodes[name].width for name in names)
    if memory > memory_limit:
        raise TooLargeError(
            f"The draws of {listing(names)} need about {in_bytes(memory)} of memory, and memory_limit is "
            f"{in_bytes(memory_limit)}. Ask for fewer draws or `nodes`, or raise memory_limit."
        )


def _require_determined(solution: Solution, evidence: Evidence, names: Sequence[str]) -> None:
    structure = evidence.structure
    if not any(family.initial in ("given", "diffuse") for family in structure.families.values()):
        return
    for name in (name for name in names if structure.nodes[name].kind == "gaussian"):
        variances = solution.moments(name, "variance")[1]
        if variances is not None and np.isinf(variances).any():
            row = evidence.describe_row(int(np.isinf(variances).any(1).argmax()))
            raise DataError(
                f"The data leave {name!r} undetermined in {row}: under a flat prior, it has no distribution to draw "
                "from. Give more data or a proper `initial`, or name the other nodes in `nodes=`."
            )


def _exactly(
    problem: InferenceProblem, evidence: Evidence, values: Values, names: Sequence[str], draws: int
) -> tuple[Provenance, Solution, Batches]:
    choice, random = problem.choice(), np.random.default_rng(problem.request.seed)
    solution = solver_for(problem, choice, evidence).run(values, Goal.SMOOTH)
    run = solution.inner if isinstance(solution, InTheLimit) else solution  # which has the data that can be produced

    def batches() -> Batches:
        while not isinstance(run, ExactSolution):  # unmixed sources are certain
            yield {name: solution.moments(name, "mean")[0] for name in names}
        room, block = min(_BATCH_BYTES, problem.request.memory_limit), run.engine.evidence
        copies = int(np.clip(room // _bytes_of_one_draw(run.plan), 1, draws))
        repeated = block.sequences_at(np.tile(np.arange(block.sequences), copies))
        while True:
            yield exact_draw(run.plan, repeated, run.values, names, random)

    return choice.provenance, solution, batches()


def _bytes_of_one_draw(plan: Plan) -> int:
    structure, floats = plan.structure, 0
    for family in plan.families:
        hidden = sum(structure.sizes(ref for ref in plan.scope(family.name) if not structure.nodes[ref.name].discrete))
        full = family.node.kind == "gaussian" and not Regression(structure, family).diagonal
        floats += 4 * (hidden**2 + family.node.dim ** (1 + full))
    return estimate(plan).memory + FLOAT * floats * plan.visibility.rows + 1


def _by_first_way(
    problem: InferenceProblem, evidence: Evidence, values: Values, names: Sequence[str], draws: int
) -> tuple[Provenance, Solution, Batches]:
    """Draws from points that could not cover the posterior are the last resort."""
    failures, poor = list[Error](), None
    for method in _WAYS:
        try:
            found = _by_way(method, problem, evidence, values, names, draws)
        except NotApplicable as failure:
            failures.append(failure)
            continue
        if found[1].diagnostics.converged or method in ("gibbs", "structured"):
            return found
        poor = poor or found
    if poor is None:
        causes = dict.fromkeys(str(failure).removeprefix(_NO_PATH) for failure in failures[2:])
        raise type(failures[-1])(_NO_PATH + " ".join(causes))
    return poor


def _by_way(
    method: str, problem: InferenceProblem, evidence: Evidence, values: Values, names: Sequence[str], draws: int
) -> tuple[Provenance, Solution, Batches]:
    groups = problem.request.groups if method in ("gibbs", "structured") else None
    problem = replace(problem, request=replace(problem.request, method=method, groups=groups))
    try:
        choice = problem.choice()
        if choice.by_exact_engine and choice.provenance.stand_in != "sigma_points":
            return _exactly(problem, evidence, values, names, draws)
        solver = solver_for(problem, choice, evidence)
        solver = solver.under(values) if isinstance(solver, Computing) else solver
        solution, batches = _WAYS[method](solver, values, names, draws, np.random.default_rng(problem.request.seed))
    except NotApplicable as failure:
        cause = str(failure).rpartition(". Use method=")[0] or str(failure)
        raise type(failure)(f"{_NO_PATH}{cause.removesuffix('.')}.") from None
    if method == "structured":
        warn_if_poor(problem, choice, evidence, values)
    return choice.provenance, solution, batches


def _by_chains(solver: Solver, values: Values, names: Sequence[str], draws: int, random: Random) -> Drawing:
    chains = solver.inner if isinstance(solver, ZeroNoise) else solver
    if not isinstance(chains, Gibbs):
        raise NotApplicable("Gibbs sampling cannot draw the parents of an angle")
    solution = chains.run(values, Goal.SMOOTH)
    return solution, (completed(chains.field, part, names, chains.random) for part in chains.further())


def _by_quadrature(solver: Solver, values: Values, names: Sequence[str], draws: int, random: Random) -> Drawing:
    solution = solver.run(values, Goal.SMOOTH)
    assert isinstance(solution, PointMixture)
    plan, copies = solution.solver.at.plan, int(np.clip(_ROWS_AT_POINTS // solver.evidence.rows, 1, draws))
    return solution, (exact_draw(plan, solution.drawn(copies, random), values, names, random) for _ in count())


def _by_particles(solver: Solver, values: Values, names: Sequence[str], draws: int, random: Random) -> Drawing:
    assert isinstance(solver, Particles)
    solution, evidence = solver.drawn(values, draws), solver.evidence
    paths = solution.paths
    assert paths is not None
    seen = {name: np.concatenate([evidence.seen[name].values] * draws) for name in names if name not in paths.values}
    return solution, iter([seen | {name: paths.column(name) for name in names if name in paths.values}])


def _from_approximation(solver: Solver, values: Values, names: Sequence[str], draws: int, random: Random) -> Drawing:
    inner = solution = solver.run(values, Goal.SMOOTH)
    while isinstance(inner, Wrapped):
        inner = inner.inner

    def draw() -> dict[str, Array]:
        if isinstance(inner, ExactSolution):
            return exact_draw(inner.plan, inner.engine.evidence, inner.values, names, random)
        assert isinstance(inner, FieldSolution)
        inner.field.load(drawn := CoordinateAscent(inner.field, inner.state).draw(random))
        return completed(inner.field, drawn, names, random)

    return solution, (draw() for _ in count())


_WAYS = {
    "gibbs": _by_chains,
    "quadrature": _by_quadrature,
    "particles": _by_particles,
    "structured": _from_approximation,
}


def _gathered(batches: Batches, evidence: Evidence, names: Sequence[str], draws: int) -> dict[str, Array]:
    nodes, done = evidence.structure.nodes, 0
    columns = {name: evidence.column(Ref(name)) for name in names}
    result = {name: np.empty((draws, *column.values.shape), column.values.dtype) for name, column in columns.items()}
    rows = slice(None) if evidence.source_rows is None else evidence.source_rows
    while names and done < draws:
        for name, drawn in next(batches).items():
            column = columns[name]
            batch = drawn.reshape(-1, *column.values.shape)[: draws - done]
            if angles := list(nodes[name].angles):
                batch[..., angles] = wrapped(batch[..., angles])
            result[name][done : done + len(batch), rows] = np.where(column.mask(), batch, column.values)
        done += len(batch)
    return {
        name: to_labels(nodes[name], array) if nodes[name].takes_labels else array for name, array in result.items()
    }
