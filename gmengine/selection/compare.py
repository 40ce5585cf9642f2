"""`compare`: fit several models, and score them all on the same rows."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from gmengine.analysis.scoring import request_from, require_same_entries, score_of, through_last, without_density
from gmengine.analysis.subsets import modelled_entries, only
from gmengine.arrays import Mask
from gmengine.data.entries import as_data
from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.data.weights import Moments
from gmengine.errors import DataError, Error, FitWarning, GraphError, warn
from gmengine.fitting.fit import whole_fit
from gmengine.fitting.result import Fit
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import is_whole
from gmengine.host.silence import silenced
from gmengine.planning.request import Request
from gmengine.selection.comparison import CRITERIA, Comparison, Entry, checked_criterion
from gmengine.selection.folds import Fold, folds_of

_MOST_MODELS = 1000


def compare(
    models: Mapping[Any, Graph] | Iterable[Graph] | Callable[..., Graph],
    data: Any,
    *,
    sizes: Iterable[Any] | Mapping[str, Iterable[Any]] | None = None,
    by: str = "bic",
    folds: int = 5,
    sequence: Hashable | None = None,
    **options: Any,
) -> Comparison:
    """Fit several models, and rank them by BIC, AIC and held-out likelihood.

    Parameters
    ----------
    models : dict, list or callable
        Graphs; or a function that makes one from each of `sizes`.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    sizes : list or dict, optional
        The function's arguments. A dict tries every combination of its keywords.
    by : "bic", "aic" or "held_out"
        Which picks the best.
    folds : int
        Each costs one more fit of each model, from its declared start. 0 holds nothing out.
    sequence : column name, optional
        The column whose values tell sequences apart.
    **options
        For `gm.fit`, but for `weights` and `checkpoint`.

    Returns
    -------
    Comparison
        It prints as a table.

    Raises
    ------
    gm.Error
        If the models explain different numbers of values. If every fit fails, the first error is raised.

    Notes
    -----
    Independent rows are held out in random parts, and several sequences in random sets of whole ones. Of one sequence
    where any model has lags, the later half is held out in blocks, each fitted on the rows before it and scored given
    them. `±` is the standard error of the held-out distance from the best model, over the folds; with few folds it is
    rough.

    An autoregression takes its first rows as given, and a diffuse start uses some up. Rows that any model treats so are
    left out of every model's figures, which can therefore differ from a fit's own `bic`. Each fit still learns from all
    its rows.

    A model that was fitted or scored approximately is marked `~`, and ranked. A lower bound puts it at a disadvantage,
    so where one loses, a warning says that the order is in doubt. One that has only a cost, has a collapsed variance or
    could not be fitted is shown, and not ranked.

    Examples
    --------
    >>> gdp = gm.datasets.us_growth()["gdp"]
    >>> result = gm.compare(lambda states: gm.templates.mog(1, states), gdp, sizes=[1, 2], folds=0, restarts=1)
    >>> result.best_name
    2
    """
    request = request_from(options, "compare")
    if not is_whole(folds) or folds < 0:
        raise Error(f"folds must be a whole number from 0, not {folds!r}.")
    if checked_criterion(by) == "held_out" and not folds:
        raise Error("With folds=0 nothing is held out, so models cannot be ranked by that. Use some folds.")
    if isinstance(data, Moments):
        raise DataError("compare scores rows, and Moments have none. Read the `.bic` of each gm.fit instead.")
    makers = _makers(models, sizes)
    entries, graphs, read = {name: Entry() for name in makers}, dict[Hashable, Graph](), dict[Hashable, Evidence]()
    failures: list[Error] = []

    def attempt(name: Hashable, what: str, work: Callable[[Hashable], object]) -> None:
        try:
            work(name)
        except Error as error:
            failures.append(error)
            entries[name].notes.append(f"{what} failed: {error}")

    def pose(name: Hashable) -> None:
        graphs[name] = makers[name]()
        read[name] = read_evidence(structure_of(graphs[name]), data, sequence)

    def learn(name: Hashable) -> None:
        fitted = _quiet_fit(graphs[name], data, sequence=sequence, **options)
        if fitted.cost is None:
            given[:] |= without_density(fitted.graph, read[name], request)
        entries[name].fit = fitted

    for name in makers:
        attempt(name, "The model", pose)
    if not read:
        raise failures[0]
    require_same_entries(read.items())
    first = next(iter(read.values()))
    temporal, given = any(evidence.structure.temporal for evidence in read.values()), np.zeros(first.rows, bool)
    splits, scheme = folds_of(first, folds, temporal, request.seed) if folds else ([], None)
    for name in read:
        attempt(name, "The fit", learn)
    if not (fits := {name: candidate.fit for name, candidate in entries.items() if candidate.fit}):
        raise failures[0]
    if temporal and not all(
        fitted.exact for fitted in fits.values()
    ):  # a bound can be split only at one row of a sequence
        given = through_last(first, given)
    valued = modelled_entries(first) > 0
    if not (rows := int((valued & ~given).sum())):
        raise DataError("No row is scored by every model: some take them all as given. Give longer sequences.")
    splits = [fold for fold in splits if (fold.held_out & valued & ~given).any()]
    for name in fits:
        attempt(name, "The score", lambda name: _score(entries[name], read[name], given, rows, request))
        attempt(
            name,
            "A fit to part of the data",
            lambda name: _hold_out(entries[name], graphs[name], read[name], given, splits, options, request),
        )
    _add_errors(list(entries.values()))
    held_out = sum(int((fold.held_out & valued & ~given).sum()) for fold in splits)
    comparison = Comparison(entries, by, rows, held_out, scheme, int((valued & given).sum()))
    _add_doubts(comparison, entries)
    return comparison


def _add_doubts(comparison: Comparison, entries: dict[Hashable, Entry]) -> None:
    """A lower bound may deserve a higher place, and any other rough estimate a higher or a lower one."""
    rankings = {criterion: comparison.ranking(criterion) for criterion in CRITERIA}
    for name, entry in entries.items():
        if entry.fit is None or entry.fit.method in ("exact", "quadrature", "mixture"):
            continue
        is_bound = entry.fit.method in ("structured", "mean_field")
        in_doubt = [c for c, names in rankings.items() if name in names[is_bound:] and len(names) > 1]
        if in_doubt:
            cause = "a lower bound, which may be loose" if is_bound else "an estimate, which may be off"
            entry.notes.append(f"Its log-likelihood is {cause}, so the order is in doubt.")
        if comparison.by in in_doubt:
            warn(f"The order of the models is in doubt: the log-likelihood of {name!r} is {cause}.", FitWarning)


def _makers(models: Any, sizes: Any) -> dict[Hashable, Callable[[], Graph]]:
    makers: dict[Hashable, Callable[[], Graph]]
    if callable(models) != (sizes is not None) or not (callable(models) or isinstance(models, Iterable)):
        raise Error("compare takes a dict or a list of graphs; or a function that makes a graph, with its `sizes`.")
    if isinstance(sizes, Mapping):
        grid = product(*(_listed(size) for size in sizes.values()))
        settings = (dict(zip(sizes, values, strict=True)) for values in grid)
        makers = {", ".join(f"{k}={v}" for k, v in setting.items()): partial(models, **setting) for setting in settings}
    elif sizes is not None:
        makers = {size: partial(models, size) for size in _listed(sizes)}
    else:
        if isinstance(models, Graph | str):
            raise Error("compare takes several graphs. Put them in a dict, by name, or in a list.")
        graphs = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
        for name, graph in graphs.items():
            try:
                structure_of(graph)
            except GraphError as error:
                raise GraphError(f"Model {name!r}: {error}") from None
        makers = {name: graph.copy for name, graph in graphs.items()}
    if not 0 < len(makers) <= _MOST_MODELS:
        raise Error(f"compare takes from 1 to {_MOST_MODELS:,} models, not {len(makers):,}.")
    return makers


def _listed(sizes: Any) -> list[Any]:
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise Error(f"sizes must list the values to try, as range(1, 5) does, not {sizes!r}.")
    return [size.item() if isinstance(size, np.generic) else size for size in sizes]


def _quiet_fit(graph: Graph, data: Any, **options: Any) -> Fit:
    """Its warnings become notes."""
    with silenced(FitWarning):
        return whole_fit(graph, data, **options)


def _score(entry: Entry, evidence: Evidence, given: Mask, rows: int, request: Request) -> None:
    chosen = entry.fit
    assert chosen is not None
    entry.n_parameters, entry.exact = chosen.n_parameters, chosen.exact
    entry.degenerate = any("is degenerate" in note for note in chosen.warnings)
    entry.notes += [*chosen.warnings, *(["A degenerate fit is not ranked."] if entry.degenerate else [])]
    scored = score_of(chosen.graph, evidence, ~given, request) if given.any() else chosen
    if scored.cost is not None:
        entry.cost = scored.cost
        entry.notes.append("Zero noise leaves it a cost and no likelihood, so it is not ranked.")
    elif scored.log_likelihood is None:
        entry.notes.append(f"The method {chosen.method!r} gives no likelihood, so it is not ranked.")
    else:
        entry.log_likelihood = scored.log_likelihood
        entry.aic = 2 * chosen.n_parameters - 2 * scored.log_likelihood
        entry.bic = float(np.log(rows)) * chosen.n_parameters - 2 * scored.log_likelihood
    if not chosen.exact:
        entry.notes.append(f"Its figures (~) are approximate, by {chosen.method!r}.")


def _hold_out(
    entry: Entry,
    graph: Graph,
    evidence: Evidence,
    given: Mask,
    folds: list[Fold],
    options: dict[str, Any],
    request: Request,
) -> None:
    """Each fit starts from the graph as declared: the fit to all the data has seen the rows that are held out."""
    scores, unsettled = [], 0
    for fold in folds:
        refitted = _quiet_fit(graph, as_data(only(evidence, fold.learnt)), **options)
        scores.append(
            score_of(refitted.graph, only(evidence, fold.shown), (fold.held_out & ~given)[fold.shown], request)
        )
        unsettled += bool(refitted.warnings)
    likelihoods = [part.log_likelihood for part in scores if part.log_likelihood is not None]
    if scores and len(likelihoods) == len(scores):
        entry.by_fold, entry.held_out = likelihoods, sum(likelihoods)
    elif scores and all(part.cost is not None for part in scores):
        entry.held_out_cost = sum(part.cost or 0.0 for part in scores)
    if entry.exact and (rough := next((part for part in scores if not part.exact), None)):
        entry.exact = False
        entry.notes.append(f"Its held-out figure is approximate, by {rough.method!r}.")
    if entry.held_out == -np.inf:
        entry.notes.append("It finds some held-out rows impossible. A prior would keep its probabilities above zero.")
    if unsettled:
        entry.notes.append(f"{unsettled} of its {len(folds)} fits to part of the data gave warnings.")


def _add_errors(entries: list[Entry]) -> None:
    ranked = [
        entry for entry in entries if np.isfinite(entry.held_out) and len(entry.by_fold) > 1 and not entry.degenerate
    ]
    for entry in ranked:
        distances = np.subtract(max(ranked, key=lambda other: other.held_out).by_fold, entry.by_fold)
        entry.held_out_error = float(np.sqrt(len(distances)) * distances.std(ddof=1))
