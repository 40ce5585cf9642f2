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
    """Learn a graph's free parameters, by maximum likelihood or, where they have priors, maximum a posteriori.

    It searches among starts, and climbs by accelerated EM and quasi-Newton steps. No search proves that its optimum
    is the best.

    Parameters
    ----------
    graph : Graph
        The model. A fitted graph is a start: fit it again to go on.
    data : array, frame, dict, list, path, Moments or Blocks
        Any form that `gm.infer` takes; or data of any size, as `gm.Blocks` lists them.
    method : str
        That of the E step, as for `gm.infer`.
    max_iter : int
        The most iterations from one start.
    tol : float, optional
        It stops once iterations gain less than this for each row. The default is 1e-9. Where the E step is an iterative
        approximation, it is 1e-8 if that has a gradient, and otherwise 1e-5.
    restarts : int or "auto"
        The number of starts, which are raced. "auto" searches as the structure needs, but runs a graph alone if every
        learnt parameter has a start.
    accelerate : bool
        False makes each iteration one step of textbook EM. With `tol=0`, exactly `max_iter` are taken.
    seed : int or None
        It fixes the result, since the search's budget counts operations and not seconds.
    sequence : column name, optional
        The column whose values tell sequences apart.
    memory_limit : float
        As for `gm.infer`.
    callback : callable, optional
        Gets a `Progress` after each iteration. It can raise `KeyboardInterrupt` to stop as Ctrl-C does.
    groups, tuning
        As for `gm.infer`.
    weights : array or column name, optional
        How many times each row counts. Where rows depend on one another, a sequence has one weight.
    hard : bool
        Learn from the best states alone: Viterbi training. `history` is the joint probability with them, and there are
        no standard errors.
    blocks : int, optional
        Incremental EM: an M step after each of this many blocks of rows, or of whole sequences. An iteration is one
        pass, and is not extrapolated.
    checkpoint : path, optional
        A `.json` model file that gets the best values every 10 seconds and at the end. If it exists, the fit goes on
        from it as its one start. One that holds another graph is an error, and is left alone. One that cannot be
        written is a warning.
    given : list of names, optional
        Conditional training: maximise the likelihood of the other nodes in the data, given these.
    client : distributed.Client, optional
        Its workers hold the data and do the E steps.

    Returns
    -------
    Fit
        Its `graph` has the learnt values.

    Raises
    ------
    gm.GraphError
        If the graph is not valid.
    gm.DataError
        If the data do not suit it.
    gm.TooLargeError
        If no method that is allowed can take it.

    Warns
    -----
    gm.FitWarning
        For no convergence or no maximum, a variance at its floor, a node, state or column without data, and the like.

    Notes
    -----
    **Interruption.** Ctrl-C returns the best fit so far, marked as not converged. It raises as usual before the first
    start is ready, at a second Ctrl-C, and during `gm.compare` or a `Classifier`'s fit.

    **Collapse.** A state that narrows onto a few rows can have any likelihood, so such a run loses to every run that
    has not. A warning says when a higher run was set aside for that, or that all collapsed and the fit is degenerate; a
    prior on the noise prevents both. A state on one exact value, such as a meter that is off, is real and can win. Its
    value must hold at least 10 rows and a twentieth of all, and five times as many as both neighbouring values at the
    data's resolution, which rounding alone does not bring about. Its variance ends at the floor, with a warning.

    **Zeros.** EM keeps the zeros of a start. Where they make the data impossible, as when a fitted graph meets a new
    symbol, the learnt zeros that the data contradict are lifted, with a warning. A start that overflows is left out of
    a search that has others.

    **Order and sign.** Fits that reach the same optimum give the same parameters.

    - States are ordered by the first entry of the mean or rate that they choose, rising; failing that, by a variance or
      a table.
    - Factors are the principal axes of the loadings in units of the noise, largest first. The cubes of each column's
      loadings have a positive sum.
    - Interchangeable nodes, such as factorial chains, have the largest weights first.

    A change is skipped if it would move a fixed entry or a parameter with a start, part a tie or alter a prior's
    density. States with labels and nodes with data keep their order.

    **Units.** A fit, its errors and its count of parameters do not depend on the origin or unit of an input or a
    series, as long as a learnt bias or a diffuse level can take up the shift. The one limit is a softmax's table, which
    must stay within the range of floats: subtract the mean from a parent that would take it past that.

    **Conditional training.** The gradient is the difference of two sets of expected statistics, given all the data and
    given the named nodes alone. Both likelihoods must be exact, and nonlinear nodes, `hard`, `blocks` and `Moments` are
    refused. The fit's figures are those of the conditional model. Parameters that do not affect the prediction are
    arbitrary, so do not sample the given nodes from the fitted graph.

    **Under an approximation,** each E step resumes from the last one's solution, and `history` is:

    - for "structured" and "mean_field", the lower bound, which never falls. Fresh starts are tried now and then, and
      whenever it stalls;
    - for "collapse", "loopy" and sigma points, the estimate, which can fall. It stops after 10 iterations with no new
      best, and returns the best;
    - for "gibbs", the mean log probability of the data and 3 draws from each chain. It stops once the mean of 20
      iterations gains less than `tol` on the 20 before, and a last step uses 30 draws from each chain;
    - for "particles", the estimate from a quarter of them, with the statistics of 10 drawn paths. It stops as Gibbs
      does, and a last step uses all the particles and 100 paths.

    Examples
    --------
    >>> gdp = gm.datasets.us_growth()["gdp"]
    >>> fit = gm.fit(gm.templates.hmm(1, 2), gdp)
    >>> round(fit.log_likelihood, 1), fit.converged
    (-237.8, True)
    >>> fit.graph.params["y.noise"].ravel().round(2)
    array([1.2 , 0.16])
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
