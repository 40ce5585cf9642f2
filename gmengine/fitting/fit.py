"""`fit`, as its stages: read, rewrite, plan, compress, search, undo the rewrites, and report."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from gmengine.data.dates import notes_on_dates
from gmengine.errors import Error, FitWarning, warn
from gmengine.fitting.checkpoint import CheckpointFile
from gmengine.fitting.conditional import Given
from gmengine.fitting.finish import finished
from gmengine.fitting.options import FitOptions
from gmengine.fitting.result import INTERRUPTED, Fit, Progress
from gmengine.fitting.searching import search_for
from gmengine.fitting.task import Task, compressed, read_task, rewritten
from gmengine.graph.graph import Graph, structure_of
from gmengine.inference.solvers import by_first_method
from gmengine.io.files import PathLike
from gmengine.planning.methods import MethodChoice
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.rewrites.soft_evidence import hardened, is_soft_evidence, without_children

_log = logging.getLogger(__name__)


def fit(
    graph: Graph,
    data: Any,
    *,
    method: str = "auto",
    max_iter: int = 1000,
    tol: float | None = None,
    restarts: int | str = "auto",
    accelerate: bool = True,
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    callback: Callable[[Progress], object] | None = None,
    groups: Any = None,
    tuning: Tuning | None = None,
    weights: Any = None,
    hard: bool = False,
    blocks: int | None = None,
    checkpoint: PathLike | None = None,
    given: Given = None,
    client: Any = None,
) -> Fit:
    """Learn the graph's free parameters by maximum likelihood or, where they have priors, maximum a posteriori.

    It stops when an iteration gains less than `tol` for each row: by default 1e-9, or 1e-5 where the E step is itself
    an iterative approximation. `restarts` is the number of starts in all. With `accelerate=False`, each iteration is
    one step of textbook EM. `hard=True` learns from the best states alone (Viterbi training), and `blocks` makes it
    incremental. The best values so far are kept in the file `checkpoint`, and a later fit resumes from there. Ctrl-C
    returns them, marked as not converged. With nodes named in `given`, the likelihood is that of the other nodes in
    the data, conditional on those.

    The data may be of any size: arrays, memory maps, Parquet files or `gm.Blocks`. With a Dask `client` they stay on
    its workers.
    """
    request = Request(method, seed, memory_limit, groups, tuning)
    options = FitOptions(request, max_iter, tol, restarts, bool(accelerate), callback, hard, blocks)
    saved = None if checkpoint is None else CheckpointFile(checkpoint, graph)
    graph, data = hardened(graph, data)
    if saved and any(map(is_soft_evidence, graph.nodes.values())):
        raise Error("A fit to soft evidence takes no checkpoint.")
    task = read_task(graph, data, options, saved, sequence=sequence, weights=weights, given=given, client=client)
    same = {"method": method, "max_iter": max_iter, "tol": tol, "memory_limit": memory_limit, "groups": groups}
    refit = partial(whole_fit, **same, hard=hard, given=given, tuning=replace(request.tuning, check=False))
    task = compressed(rewritten(task))
    result = by_first_method(task.problem, partial(_fit_by, task, refit))[1]
    _log.info("%r", result)
    if saved:
        saved.write(result.graph)
    notes = [*notes_on_dates(structure_of(graph), data, sequence), *result.warnings, *(saved.notes if saved else ())]
    for note in notes:
        warn(note, FitWarning)
    return replace(result, graph=without_children(result.graph), warnings=tuple(notes))


def _fit_by(task: Task, refit: "partial[Fit]", method: MethodChoice) -> Fit:
    """Race the starts under one method of inference, and take the best run to its end."""
    search = search_for(task, method)
    try:
        search.search()
        return finished(task, method, search, interrupted=False, refit=refit)
    except KeyboardInterrupt:
        if not search.has_begun:
            raise
    if task.checkpoint:  # at once, since a second Ctrl-C ends what is left to do
        task.checkpoint.write(task.graph_at(search.best().point.values))
    search.cut_short()
    return finished(task, method, search, interrupted=True, refit=refit)


def whole_fit(graph: Graph, data: Any, **options: Any) -> Fit:
    """`fit` as one step of a larger task, which Ctrl-C must stop instead of going on with half a fit."""
    result = fit(graph, data, **options)
    if INTERRUPTED in result.warnings:
        raise KeyboardInterrupt
    return result
