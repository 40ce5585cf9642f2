"""Quantile residuals (Rosenblatt; Dunn and Smyth): Φ⁻¹ of each value's predictive distribution function.

Each value is conditioned on the rows before it, and on the values before it in its row. So under the model they are
independent N(0, 1), whatever the distribution. For a linear-Gaussian graph they are the standardised innovations.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from gmengine.arrays import Array, wrapped
from gmengine.checking.residual_tests import ResidualTests, tested
from gmengine.data.evidence import Column, Evidence
from gmengine.errors import Error, GraphError, suggestion
from gmengine.families.predictive import Mixture
from gmengine.graph.graph import Graph
from gmengine.graph.nodes import Node
from gmengine.inference.solution import Answers
from gmengine.planning.methods import Provenance
from gmengine.planning.request import Request
from gmengine.queries.infer import read_for_streams
from gmengine.queries.predict import OneStepAhead, only_inputs

_FARTHEST = 1e-16  # from 0 and 1, so a residual that is not Gaussian stops at ±8.2


class Residuals(Mapping[str, Array]):
    """What `gm.residuals` returns: a mapping from each observed node to `(rows, dim)`, or `(rows, 1)` if it is
    discrete.

    They are NaN in gaps, and in rows that are not scored. `gm.plot.diagnostics` draws them.

    Attributes
    ----------
    exact, method
        As for a `Posterior`.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> gm.residuals(walk, [10.0, 11.0, 15.0])
    <Residuals of y in 3 rows>
    """

    def __init__(self, scores: dict[str, Array], evidence: Evidence, provenance: Provenance) -> None:
        self._scores, self._evidence = scores, evidence
        self.exact, self.method = provenance.exact, provenance.label

    def __getitem__(self, node: str | Node) -> Array:
        if (name := getattr(node, "name", node)) not in self._scores:
            raise GraphError(f"There are no residuals of {name!r}, which has no data. {suggestion(name, self)}")
        scores: Array = self._evidence.in_given_order(self._scores[str(name)])
        return scores

    def __contains__(self, name: object) -> bool:
        return name in self._scores

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def __repr__(self) -> str:
        return f"<Residuals of {', '.join(self)} in {self._evidence.rows} rows{'' if self.exact else ', approximate'}>"

    def _by_column(self) -> list[tuple[Hashable, Array]]:
        """With each sequence's rows together."""
        evidence = self._evidence
        columns: list[tuple[Hashable, Array]] = []
        for name, scores in self._scores.items():
            node = evidence.structure.nodes[name]
            labels = evidence.columns.get(name) or ([name] if node.discrete else node.entry_names())
            columns += zip(labels, scores.T, strict=True)
        return columns

    def to_frame(self) -> Any:
        """The residuals as a table.

        Returns
        -------
        pandas.DataFrame
            With the data's index and columns.

        Examples
        --------
        >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
        >>> gm.residuals(walk, gm.datasets.us_growth()["gdp"]).to_frame().shape
        (202, 1)
        """
        import pandas as pd

        labels, columns = zip(*self._by_column(), strict=True)
        return pd.DataFrame(self._evidence.in_given_order(np.column_stack(columns)), self._evidence.index, list(labels))

    def summary(self, lags: int | None = None) -> ResidualTests:
        """Test each column for autocorrelation, normality, a changing spread, and a spread that comes in clusters.

        Parameters
        ----------
        lags : int, optional
            The longest lag tested. By default 10, or a fifth of the rows if that is less.

        Returns
        -------
        tests
            They print. Their `table` is a pandas frame of p-values, where a small one speaks against the model.

        Raises
        ------
        gm.DataError
            If no column has 8 residuals.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> gm.residuals(fit.graph, gm.datasets.us_growth()["gdp"]).summary().table.iloc[:, -4:].round(3)
           autocorrelation  normality  spread  clustering
        y            0.336        0.0     0.0       0.004
        """
        return tested(self._by_column(), self._evidence.sequence_of, lags, None if self.exact else self.method)


def residuals(
    graph: Graph, data: Any, *, method: str = "auto", sequence: Hashable | None = None, seed: int | None = 0
) -> Residuals:
    """Quantile residuals, which are independent N(0, 1) if the model is right, whatever its distributions.

    Each is Φ⁻¹ of a value's predictive distribution function, given the earlier rows and the earlier values of its
    own row. That of a count or a state is drawn within its step. In a linear-Gaussian graph they are the
    standardised innovations.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    method : str
        "auto", "exact" or the name of an approximation, as for `gm.infer`.
    sequence : column name, optional
        The column whose values tell sequences apart.
    seed : int or None
        Makes the result repeatable.

    Returns
    -------
    Residuals
        By observed node.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph, or are impossible under it.
    gm.Error
        If zero noise leaves no density, or the method gives only moments.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> gm.residuals(walk, [10.0, 11.0, 15.0])["y"].ravel().round(2)
    array([ nan, 0.63, 3.04])
    """
    evidence, values = read_for_streams(graph, data, sequence, method)
    ahead, random = OneStepAhead(evidence, values, Request(method, seed)), np.random.default_rng(seed)
    known, scores = only_inputs(evidence), {}
    for name in (name for name in evidence.structure.visible if name in evidence.seen and name not in known.seen):
        node, column, entries = evidence.structure.nodes[name], evidence.seen[name], []
        for entry in range(node.width):
            answers = ahead.given(known, [name])
            answers.diagnostics.warn_unless_converged(ahead.provenance.label)
            entries.append(
                _of_state(answers, node, column, random)
                if node.discrete
                else _of_entry(answers, node, column, entry, random)
            )
            gaps = column.mask() if node.discrete else column.mask() | (np.arange(node.dim) > entry)
            known = known.with_columns({name: Column.of(column.values * ~gaps, gaps)})
        scores[name] = np.where(_is_unscored(evidence, node), np.nan, np.column_stack(entries))
    if not scores:
        raise Error("Residuals need data on some node that is not an input.")
    if not ahead.given(evidence, ()).has_density:
        raise Error(
            "Residuals need a density, and zero noise leaves these data only a cost. Give the graph some noise, as "
            "spca does for pca and mog for vq."
        )
    return Residuals(scores, evidence, ahead.provenance)


def _is_unscored(evidence: Evidence, node: Node) -> Array:
    """Gaps, and what a per-sequence node only repeats."""
    gaps = evidence.seen[node.name].mask().reshape(evidence.rows, -1)
    return gaps | (node.per_sequence & np.roll(~gaps, 1, 0) & (evidence.position > 0)[:, None])


def _of_state(answers: Answers, node: Node, column: Column, random: np.random.Generator) -> Array:
    probabilities, rows = answers.probabilities(node.name), np.arange(len(column.values))
    upto = probabilities.cumsum(1)[rows, column.values]
    return _scores(upto - probabilities[rows, column.values] * random.random(len(rows)))


def _of_entry(answers: Answers, node: Node, column: Column, entry: int, random: np.random.Generator) -> Array:
    if (mixtures := answers.mixtures(node.name)) is None:
        raise Error("Residuals need whole distributions, and this method gives only moments. Use method='particles'.")
    scores, shares = np.full((len(column.values), 1), np.nan), random.random((len(column.values), 1))
    for rows, whole in mixtures:
        mixture, y = whole.entry(entry), column.values[rows, entry, None]
        if entry in node.angles or (node.is_circular and mixture.law is None):
            mixture, y = _about_its_direction(mixture, y)
        found = _standardised(mixture, y, shares[rows])
        scores[rows] = np.where(mixture.is_flat() | mixture.is_certain(), np.nan, found)
    return scores[:, 0]


def _about_its_direction(mixture: Mixture, y: Array) -> tuple[Mixture, Array]:
    mean, spread = mixture.links
    direction = np.angle((mixture.weights[:, :, None] * np.exp(1j * mean)).sum(1))
    return replace(mixture, links=(wrapped(mean - direction[:, None]), spread)), wrapped(y - direction)


def _standardised(mixture: Mixture, y: Array, shares: Array) -> Array:
    if mixture.law is None and mixture.weights.shape[1] == 1:
        with np.errstate(all="ignore"):
            return np.asarray((y - mixture.links[0][:, 0]) / mixture.links[1][:, 0])
    below, upto = mixture.cdf_below(y), mixture.cdf(y)
    if draws := mixture.draws:  # its rank among them
        below, upto = below * draws / (draws + 1), (upto * draws + 1) / (draws + 1)
    return _scores(below + shares * (upto - below))


def _scores(levels: Array) -> Array:
    return np.asarray(ndtri(np.clip(levels, _FARTHEST, 1 - _FARTHEST)))
