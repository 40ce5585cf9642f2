"""The bootstrap: the spread of the estimates over refits to data like the fit's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gmengine.analysis.alignment import aligned
from gmengine.analysis.simulation import simulated
from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.data.scales import data_scales
from gmengine.errors import Error, FitWarning, checked_level, warn
from gmengine.graph.graph import Graph, structure_of, with_values
from gmengine.graph.nodes import is_whole
from gmengine.host.silence import silenced
from gmengine.planning.request import Request
from gmengine.processes import in_processes

Refit = Callable[[Graph, Evidence], Any]  # gives a `Fit`

_MOST_DRAWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What `Fit.bootstrap` returns.

    Attributes
    ----------
    draws : dict
        With the keys of `graph.params`, each with a leading axis.
    by : str
        How the data were made.
    failed : int
        The refits that were left out.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", observed=True)
    >>> graph.edge(y.lag(1), y)
    >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
    >>> fit.bootstrap(10)
    <Bootstrap by model: 10 draws>
    """

    draws: dict[str, Array]
    by: str
    failed: int

    def __repr__(self) -> str:
        return f"<Bootstrap by {self.by}: {len(next(iter(self.draws.values())))} draws>"

    def interval(self, level: float = 0.95) -> dict[str, Array]:
        """Percentile intervals.

        Parameters
        ----------
        level : float
            The probability that an interval holds.

        Returns
        -------
        dict
            For each key, the low and the high end along a first axis.

        Raises
        ------
        gm.Error
            If `level` is not between 0 and 1.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> low, high = fit.bootstrap(10).interval(0.9)["y.bias"]
        >>> bool(low < fit.graph.params["y.bias"] < high)
        True
        """
        checked_level(level)
        with np.errstate(invalid="ignore"):
            ends = {
                key: np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0) for key, draws in self.draws.items()
            }
        # The link of a zero is -inf, whose quantiles are NaN.
        return {key: np.where(np.isnan(pair), self.draws[key].min(0), pair) for key, pair in ends.items()}

    def standard_errors(self) -> dict[str, Array]:
        """The standard deviations of the draws.

        Returns
        -------
        dict
            Like `graph.params`.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> fit.bootstrap(10).standard_errors()["y.bias"].shape
        (1,)
        """
        with np.errstate(invalid="ignore"):
            return {key: np.where((d == d[0]).all(0), 0.0, d.std(0, ddof=1)) for key, d in self.draws.items()}


@dataclass(frozen=True, eq=False)
class _Replicate:
    graph: Graph
    evidence: Evidence
    by: str
    refit: Refit

    def __call__(self, seed: np.random.SeedSequence) -> tuple[dict[str, Array], bool] | Error:
        """The values, and whether they converged."""
        structure = structure_of(self.graph)
        try:
            with silenced(FitWarning):
                fit = self.refit(self.graph, self._data(np.random.default_rng(seed)))
            found, target = structure_of(fit.graph).known_values(), structure.known_values()
            values = found if structure.by_row else aligned(structure, found, target, self.evidence, self._spreads)
            return dict(with_values(self.graph, values).params), fit.converged
        except Error as error:
            return type(error)(*error.args)

    @cached_property
    def _spreads(self) -> dict[str, Array]:
        return {name: scale.spread for name, scale in data_scales(self.evidence).items()}

    def _data(self, random: np.random.Generator) -> Evidence:
        evidence = replace(self.evidence, structure=structure_of(self.graph))
        if self.by == "model":
            return simulated(evidence, 1, random)
        units = evidence.units() if self.by == "rows" else evidence
        drawn = units.sequences_at(random.integers(units.sequences, size=units.sequences))
        return drawn if evidence.structure.temporal else replace(drawn, starts=drawn.starts[[0, -1]])


def bootstrap(graph: Graph, evidence: Evidence, refit: Refit, draws: int, by: str, seed: int | None) -> Bootstrap:
    from rich.console import Console
    from rich.progress import track

    _check(evidence, draws, by, seed)
    seeds, console = np.random.SeedSequence(seed).spawn(draws), Console(stderr=True)
    work = in_processes(_Replicate(graph, evidence, by, refit), seeds)
    is_watched = console.is_terminal or console.is_jupyter
    outcomes = list(track(work, "Refitting", draws, console=console, transient=True, disable=not is_watched))
    errors = [each for each in outcomes if isinstance(each, Error)]
    found = [each for each in outcomes if not isinstance(each, Error)]
    if len(found) < 2:
        raise type(errors[0])(f"The bootstrap's refits failed. {errors[0]}")
    if errors:
        warn(f"{len(errors)} of the {draws} refits failed, and are left out. The first: {errors[0]}", FitWarning)
    if unsettled := sum(not converged for _, converged in found):
        warn(f"{unsettled} of the {draws} refits did not converge. Their values are among the draws.", FitWarning)
    return Bootstrap({key: np.array([values[key] for values, _ in found]) for key in found[0][0]}, by, len(errors))


def _check(evidence: Evidence, draws: int, by: str, seed: int | None) -> None:
    Request(seed=seed)
    if not is_whole(draws) or not 2 <= draws <= _MOST_DRAWS:
        raise Error(f"draws must be a whole number from 2 to {_MOST_DRAWS:,}, not {draws!r}.")
    if by not in ("model", "rows", "sequences"):
        raise Error(f"by must be 'model', 'rows' or 'sequences', not {by!r}.")
    if evidence.weights is not None:
        raise Error("The bootstrap needs the rows themselves, with no weights and not as moments. Repeat the rows.")
    if by == "rows" and evidence.structure.temporal:
        raise Error("These rows depend on one another, so they cannot be resampled. Use by='model' or 'sequences'.")
    if by == "sequences" and evidence.sequences < 2:
        raise Error("There is only one sequence, so sequences cannot be resampled. Use by='model'.")
