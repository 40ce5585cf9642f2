"""`forecast`: the sequences, continued into rows that have no data."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gmengine.data.evidence import Evidence
from gmengine.data.frames import continued_index
from gmengine.data.reading import read_evidence, read_inputs
from gmengine.errors import Error
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref, is_whole
from gmengine.inference.origins import linked_nodes
from gmengine.inference.sampler import Sampler
from gmengine.inference.second_opinion import warn_if_poor
from gmengine.inference.solution import Answers, Goal, InRows
from gmengine.inference.solvers import by_first_method
from gmengine.inference.stationary import checked_values
from gmengine.inference.stream import Stream
from gmengine.planning.cost import require_size
from gmengine.planning.groups import blocks_of
from gmengine.planning.methods import InferenceProblem, MethodChoice, Provenance
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.answers import FromDraws
from gmengine.queries.posterior import Posterior
from gmengine.rewrites.nonlinear import lower, lowered, uses_mixtures
from gmengine.rewrites.row_parameters import without_pickers
from gmengine.rewrites.soft_evidence import takes_soft_evidence

_PATHS = 10_000
_FEWEST_PATHS = 200
_PATH_NUMBERS = 30_000_000


@takes_soft_evidence
def forecast(
    graph: Graph,
    data: Any,
    steps: int,
    *,
    inputs: Any = None,
    method: str = "auto",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
    tuning: Tuning | None = None,
) -> Posterior:
    """The posterior over the next rows of each sequence.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    steps : int
        How many rows.
    inputs : dict, frame or list, optional
        Data for the new rows, for each sequence or once for all. It must hold every input node, and a scalar holds in
        every row. Values of other nodes are evidence.
    method : str
        "auto", "exact" or the name of an approximation, as for `gm.infer`.
    seed, sequence, memory_limit, groups, tuning
        As for `gm.infer`.

    Returns
    -------
    Posterior
        `steps` rows for each sequence in turn.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph, or a future input is lacking.
    gm.TooLargeError
        If the work would pass `memory_limit`.

    Notes
    -----
    It uses `method` for the data, and then goes forward in the way that loses least: exactly if it can, by carrying
    means and covariances under a switch, or group by group. Failing those it simulates up to 10,000 paths, and if the
    data themselves were handled exactly, `.method` is then "sampling". "gibbs" and "loopy" treat the future as further
    rows with no data.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> ahead = gm.forecast(walk, [10.0, 11.0], 2)["y"]
    >>> ahead.mean.ravel().round(2), ahead.std.ravel().round(2)
    (array([10.6, 10.6]), array([1.45, 1.61]))
    """
    request = Request(method, seed, memory_limit, groups, tuning)
    if not is_whole(steps) or steps < 1:
        raise Error(f"steps must be a whole number of at least 1, not {steps!r}.")
    structure = structure_of(graph)
    mixtures = uses_mixtures(method)
    stream = Stream(checked_values(lower(structure, mixtures)), request)
    past = lowered(read_evidence(structure, data, sequence), mixtures)
    require_size(structure, int(steps) * past.sequences, memory_limit)
    future = replace(read_inputs(structure, inputs, [steps] * past.sequences, sequence, past.ids), columns=past.columns)
    future, structure = lowered(replace(future, ids=past.ids, sequence_column=sequence), mixtures), past.structure
    if past.ids is not None and future.index is None:
        import pandas as pd

        future = replace(
            future, index=pd.MultiIndex.from_product([past.ids, range(1, steps + 1)], names=[sequence, "step"])
        )
    elif past.sequences == 1 and past.index is not None and future.index is None:
        future = replace(future, index=continued_index(past.index, steps))
    problem = stream.problem(past, linked_nodes(structure), continued=True)

    def work(choice: MethodChoice) -> Posterior:
        warn_if_poor(problem, choice, past, past.structure.with_row_values(stream.values))
        if choice.method in ("gibbs", "loopy") or choice.works_at_points:  # these take empty rows in their stride
            same = replace(stream, request=replace(request, method=choice.method))
            return _together(same, past, future, choice.provenance, mixtures)
        solution = stream.run(problem, choice, past, Goal.PREDICTION)
        later = stream.after(solution, past)
        answers, total, provenance = ahead(later, later.attach(future))
        if not solution.diagnostics.converged:
            answers.diagnostics = solution.diagnostics
        provenance = provenance if choice.provenance.exact else choice.provenance
        both = None if solution.cost is not None else solution.objective + total
        return Posterior(answers, future, both, provenance, memory_limit, solution.cost)

    return by_first_method(problem, work)[1]


def _together(stream: Stream, past: Evidence, future: Evidence, provenance: Provenance, mixtures: bool) -> Posterior:
    future = replace(stream, history=past.history_after()).attach(future)
    order = np.argsort(np.concatenate([past.sequence_of, future.sequence_of]), kind="stable")
    seen = {name: past.column(Ref(name)).then(future.column(Ref(name))).take(order) for name in past.seen | future.seen}
    whole = lowered(without_pickers(Evidence(past.structure, past.starts + future.starts, seen)), mixtures)
    problem = InferenceProblem(whole.structure, Visibility.of(whole), stream.request, tuple(whole.structure.nodes))
    goal = Goal.FILTER if provenance.method == "particles" and _only_causes_are_given(future) else Goal.SMOOTH
    solution = by_first_method(problem, lambda method: stream.run(problem, method, whole, goal))[1]
    answers = InRows([solution], np.flatnonzero(order >= past.rows))
    return Posterior(answers, future, solution.log_likelihood, provenance, stream.request.memory_limit)


def ahead(stream: Stream, future: Evidence) -> tuple[Answers, float, Provenance]:
    """The rows to come, by whichever method loses least of the message from the past."""
    strict, only_causes = stream.request.method == "exact", _only_causes_are_given(future)

    def asking(method: str) -> InferenceProblem:
        other = replace(stream, request=replace(stream.request, method=method, groups=None))
        return other.problem(future, future.structure.nodes, continued=False)

    def by(problem: InferenceProblem, choice: MethodChoice, goal: Goal) -> tuple[Answers, float, Provenance]:
        solution = stream.run(problem, choice, future, goal)
        return solution, solution.objective, choice.provenance

    problem = asking("exact" if strict else "auto")
    if only_causes and problem.why_not_exact:
        with suppress(Error):
            # Under a switch whose future is unknown, a Gaussian chain becomes a mixture that grows with every row.
            # But with no evidence ahead, later means and covariances need only its own, for each discrete state.
            if (choice := asking("collapse").choice()).is_affordable and choice.plan.growing_mixture:
                return *by(problem, choice, Goal.FILTER)[
                    :2
                ], choice.provenance if problem.stand_ins else Provenance.of_exact()
        if not strict:
            with suppress(Error):
                if _loses_nothing(choice := asking("structured").choice()):
                    return *by(problem, choice, Goal.SMOOTH)[:2], problem.provenance_for("structured")
            return _simulated(stream, future), 0.0, problem.provenance_for("sampling")
    if problem.why_not_exact and not (
        strict or problem.exact_plan.growing_mixture or problem.exact_plan.unsummable_gaps
    ):
        return *by(problem, asking("structured").choice(), Goal.SMOOTH)[:2], problem.provenance_for("structured")
    return by_first_method(problem, lambda choice: by(problem, choice, Goal.SMOOTH))[1]


def _only_causes_are_given(future: Evidence) -> bool:
    """Then no later row says anything about an earlier one."""
    structure = future.structure
    varying = [name for name in future.seen if not structure.nodes[name].per_sequence]
    return all(name in future.seen and future.seen[name].gaps is None for name in structure.with_ancestors(varying))


def _loses_nothing(choice: MethodChoice) -> bool:
    """Whether the groups meet only in leaves, which are silent in rows with no data."""
    plan = choice.plan
    return all(len(blocks_of(plan.structure, plan.scope(name), choice.groups)) < 2 for name in plan.hidden)


def _simulated(stream: Stream, future: Evidence) -> FromDraws:
    width = sum(node.width for node in future.structure.nodes.values())
    paths = int(
        np.clip(
            _PATH_NUMBERS // (width * (future.rows + future.sequences * future.structure.memory)), _FEWEST_PATHS, _PATHS
        )
    )
    require_size(future.structure, paths * future.rows, max(stream.request.memory_limit, DEFAULT_MEMORY_LIMIT))
    sampler = Sampler(
        future.structure.with_row_values(stream.values),
        future.sequences_at(np.tile(np.arange(future.sequences), paths)),
        np.random.default_rng(stream.request.seed),
    )
    drawn = sampler.continue_from(stream.messages_in, future.sequences) if future.history else sampler.draw({})
    return FromDraws(
        {name: column.values.reshape(paths, -1, *column.values.shape[1:]) for name, column in drawn.items()}, future
    )
