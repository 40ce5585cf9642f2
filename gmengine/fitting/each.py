"""`fit_each`: the same graph fitted to every sequence on its own."""

import inspect
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from gmengine.data.splitting import split_sequences
from gmengine.errors import Error, FitWarning, listing, suggestion, warn
from gmengine.fitting.fit import fit, whole_fit
from gmengine.fitting.result import Fit
from gmengine.graph.graph import Graph, structure_of, with_columns
from gmengine.host.silence import silenced
from gmengine.processes import in_processes

_FOR_ONE_FIT = ("checkpoint", "callback")


class Fits(Mapping[Hashable, Fit]):
    """What `gm.fit_each` returns: a mapping from each sequence's id, or its place in the list, to its `Fit`.

    Attributes
    ----------
    failed : dict
        The error of each sequence that has no fit.

    Examples
    --------
    >>> gm.fit_each(gm.templates.mog(1, 1), [np.array([1.0, 2.0]), np.array([5.0, 9.0])])
    <Fits to 2 sequences>
    """

    def __init__(self, outcomes: Mapping[Hashable, Fit | Error], sequence: Hashable | None) -> None:
        self._outcomes, self._sequence = outcomes, "sequence" if sequence is None else sequence
        self._fits = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Fit)}
        self.failed = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Error)}

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.failed:
            raise KeyError(f"The fit to the sequence {name!r} failed. {self.failed[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Fits to {len(self)} sequences{f'; {len(self.failed)} more failed' if self.failed else ''}>"

    def to_frame(self) -> Any:
        """All the fits as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each sequence: how its fit went, and then each learnt entry.

        Examples
        --------
        >>> fits = gm.fit_each(gm.templates.mog(1, 1), [np.array([1.0, 2.0]), np.array([5.0, 9.0])])
        >>> fits.to_frame()["y.bias"].round(2).tolist()
        [1.5, 7.0]
        """
        import pandas as pd

        index = pd.Index(list(self._outcomes), name=self._sequence, tupleize_cols=False)
        return pd.DataFrame([_row(outcome) for outcome in self._outcomes.values()], index)


def _row(outcome: Fit | Error) -> dict[str, Any]:
    if isinstance(outcome, Error):
        return {"n_rows": np.nan, "log_likelihood": np.nan, "converged": False, "failed": True, "note": str(outcome)}
    row: dict[str, Any] = {"n_rows": outcome.n_rows, "log_likelihood": outcome.log_likelihood}
    row |= {"converged": outcome.converged, "failed": False, "note": " ".join(outcome.warnings)}
    row |= {} if outcome.cost is None else {"cost": outcome.cost}
    params = outcome.graph.params
    for key, parameter in structure_of(outcome.graph).parameters.items():
        for place in map(tuple, np.argwhere(np.atleast_1d(parameter.free)).tolist()):
            value = np.atleast_1d(params[key])
            row[key if value.size == 1 else f"{key}{list(place)}"] = value[place]
    return row


def fit_each(graph: Graph, data: Any, *, sequence: Hashable | None = None, **options: Any) -> Fits:
    """Fit a graph to each sequence on its own, on all cores. One that cannot be fitted stops no other.

    Parameters
    ----------
    graph : Graph
        The model.
    data : list, frame or dict
        Several sequences.
    sequence : column name, optional
        The column whose values tell sequences apart.
    **options
        For `gm.fit`, but for `callback` and `checkpoint`. `weights` must name a column. With a Dask `client`, its
        workers do the fits.

    Returns
    -------
    Fits
        A mapping from each sequence's id, or its place in the list, to its `Fit`.

    Raises
    ------
    gm.Error
        If an option is not valid, or every sequence fails for the same reason.

    Warns
    -----
    gm.FitWarning
        Once if some sequences failed, and once if some fits have warnings.

    Examples
    --------
    >>> growth = gm.datasets.us_growth()
    >>> fits = gm.fit_each(gm.parts.arma(1).graph(noise=0), [growth["gdp"].values, growth["prices"].values])
    >>> [fit.graph.params["arma[t-1]->arma"].round(2).item() for fit in fits.values()]
    [0.31, 0.64]
    """
    client, known = options.pop("client", None), list(inspect.signature(fit).parameters)[2:]
    for name in options:
        if name not in known:
            raise Error(f"fit has no option {name!r}. {suggestion(name, known)}")
        if name in _FOR_ONE_FIT or (name == "weights" and not isinstance(options[name], str | None)):
            raise Error(f"fit_each takes no `{name}`{', but for the name of a column' if name == 'weights' else ''}.")
    parts, columns = split_sequences(structure_of(graph), data, sequence)
    in_parts = sequence if hasattr(data, "iloc") else None
    work = partial(_fit_or_error, with_columns(graph, columns), options | {"sequence": in_parts})
    fits = Fits(dict(zip(parts, in_processes(work, list(parts.values()), client), strict=True)), sequence)
    _report(fits)
    return fits


def _fit_or_error(graph: Graph, options: dict[str, Any], data: Any) -> Fit | Error:
    try:
        with silenced(FitWarning):
            return whole_fit(graph, data, **options)
    except Error as error:
        return type(error)(*error.args)  # without the frames, which hold its arrays


def _report(fits: Fits) -> None:
    first = next(iter(fits.failed.values()), None)
    if first and not fits and len(set(map(str, fits.failed.values()))) == 1:
        raise first  # it is no fault of any one sequence
    if first:
        warn(f"No fit to the sequences {listing(fits.failed)}: see `.failed`. For the first: {first}", FitWarning)
    if noted := [name for name, each in fits.items() if each.warnings]:
        example = f"For {noted[0]!r}: {fits[noted[0]].warnings[0]}"
        warn(f"{len(noted):,} of the fits have warnings, which `.to_frame()` lists. {example}", FitWarning)
