"""Classification by Bayes' rule, with one model for each class."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from gmengine.analysis.scoring import request_from, require_same_entries, score, score_of, without_density
from gmengine.analysis.subsets import by_row, only
from gmengine.arrays import Array, Ints, Mask, log
from gmengine.data.entries import as_array, as_data, is_missing
from gmengine.data.evidence import Evidence
from gmengine.data.labels import as_labels, in_order, split_labels
from gmengine.data.reading import read_evidence
from gmengine.errors import DataError, Error, listing
from gmengine.fitting.fit import whole_fit
from gmengine.fitting.result import Fit
from gmengine.graph.graph import Graph, structure_of, with_columns
from gmengine.graph.plain import plain
from gmengine.inference.exact.engine import Impossible


class Classifier:
    """A model for each class, and Bayes' rule among them. Missing entries are integrated out.

    Parameters
    ----------
    models : Graph or dict
        One graph for every class, or a dict from each class to its own. Graphs that have values need no fit.
    prior : dict, optional
        The classes' shares. By default those in the labels, or equal without any.
    per_sequence : bool
        A case is a whole sequence if this is set or a graph has lags, and otherwise a row.
    **options
        For `gm.fit`, but for `weights` and `checkpoint`.

    Attributes
    ----------
    classes, prior
        The label of each column of the results, and their shares.
    graphs, fits : dict
        By class.
    exact : bool
        Whether the last scores were exact.

    Raises
    ------
    gm.Error
        If the models or the prior are not valid.

    Examples
    --------
    >>> classifier = gm.Classifier(gm.templates.mog(1, 1)).fit([0.0, 1.0, 8.0, 9.0], ["low", "low", "high", "high"])
    >>> classifier.predict([2.0, 7.0]).tolist()
    ['low', 'high']
    """

    def __init__(
        self,
        models: Graph | Mapping[Any, Graph],
        *,
        prior: Mapping[Any, float] | None = None,
        per_sequence: bool = False,
        **options: Any,
    ) -> None:
        self._models, self._prior, self._options = models, prior, options
        self._request = request_from(options, "Classifier")
        self.graphs: dict[Hashable, Graph] = dict(models) if isinstance(models, Mapping) else {}
        self.fits: dict[Hashable, Fit] = {}
        structures = [structure_of(model) for model in (models.values() if isinstance(models, Mapping) else [models])]
        self.per_sequence = bool(per_sequence) or any(structure.temporal for structure in structures)
        self.exact = True  # whether the last scores were
        if isinstance(models, Mapping):
            self.prior = self._shares(self.classes, np.ones(len(models)))

    @property
    def classes(self) -> list[Hashable]:
        """The label of each column of the results."""
        return list(self.graphs)

    def fit(self, data: Any, labels: Any, *, sequence: Hashable | None = None) -> "Classifier":
        """Fit each class's graph to its cases.

        Parameters
        ----------
        data : array, frame, dict or list
            The rows, in any of the forms that `gm.infer` takes. NaN is missing.
        labels : list or column name
            One for each row or sequence. Cases whose label is missing are left out.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        Classifier
            This one.

        Raises
        ------
        gm.DataError
            If the labels do not match the cases or the classes.

        Examples
        --------
        >>> gm.Classifier(gm.templates.mog(1, 1)).fit([0.0, 1.0, 8.0, 9.0], ["low", "low", "high", "high"]).classes
        ['high', 'low']
        """
        data, labels = split_labels(data, labels)
        shared = None if isinstance(self._models, Mapping) else self._models
        read = self._read({None: shared} if shared else self._models, data, sequence)  # type: ignore[arg-type]
        first = next(iter(read.values()))
        named = self._by_case(labels, first)
        classes = in_order({name for name in named if name is not None}) if shared else list(read)
        if strangers := [name for name in dict.fromkeys(named) if name is not None and name not in classes]:
            raise DataError(f"The labels include {listing(strangers)}, but the models are for {listing(classes)}.")
        members = {label: np.array([name == label for name in named]) for label in classes}
        prior, fits = self._shares(classes, np.array([rows.sum() for rows in members.values()])), {}
        for label, cases in members.items():
            if not cases.any():
                raise DataError(f"No case has the label {label!r}, so its model cannot be fitted.")
            evidence = read[None if shared else label]
            graph = with_columns(shared or self._models[label], evidence.columns)  # type: ignore[arg-type]
            try:
                fits[label] = whole_fit(graph, as_data(only(evidence, cases[evidence.sequence_of])), **self._options)
            except Error as error:
                raise type(error)(f"Class {label!r}: {error}") from None
        self.fits, self.graphs, self.prior = fits, {label: fit.graph for label, fit in fits.items()}, prior
        return self

    def log_likelihoods(self, data: Any, *, sequence: Hashable | None = None) -> Array:
        """Each case's log-likelihood under each class. Rows that any class takes as given are left out for all.

        Parameters
        ----------
        data : array, frame, dict or list
            The rows, in any of the forms that `gm.infer` takes. NaN is missing.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        array
            `(cases, classes)`. Sequences are in order of first appearance.

        Raises
        ------
        gm.Error
            If a graph has no values, or the data do not suit it.

        Examples
        --------
        >>> graphs = {"low": gm.Graph(), "high": gm.Graph()}
        >>> for graph, mean in zip(graphs.values(), [0, 2]):
        ...     y = graph.gaussian("y", bias=mean, noise=1, observed=True)
        >>> classifier = gm.Classifier(graphs)
        >>> classifier.log_likelihoods([0.0]).round(2)
        array([[-0.92, -2.92]])
        """
        if not self.graphs:
            raise Error("The classifier has no classes yet. Call its fit(data, labels) first.")
        read, self.exact = self._read(self.graphs, data, sequence), True
        given = np.any(
            [without_density(self.graphs[label], evidence, self._request) for label, evidence in read.items()], 0
        )
        columns = [self._scores(label, evidence, ~given) for label, evidence in read.items()]
        return np.column_stack(columns)

    def probabilities(self, data: Any, *, sequence: Hashable | None = None) -> Array:
        """Each class's probability, given the case.

        Parameters
        ----------
        data : array, frame, dict or list
            The rows, in any of the forms that `gm.infer` takes. NaN is missing.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        array
            `(cases, classes)`.

        Raises
        ------
        gm.Error
            If a graph has no values, or the data do not suit it.

        Examples
        --------
        >>> graphs = {"low": gm.Graph(), "high": gm.Graph()}
        >>> for graph, mean in zip(graphs.values(), [0, 2]):
        ...     y = graph.gaussian("y", bias=mean, noise=1, observed=True)
        >>> classifier = gm.Classifier(graphs)
        >>> classifier.probabilities([1.0]).round(2)
        array([[0.5, 0.5]])
        """
        joint = self.log_likelihoods(data, sequence=sequence) + log(self.prior)
        if (hopeless := np.isneginf(joint.max(1))).any():
            case = f"{'Sequence' if self.per_sequence else 'Row'} {hopeless.argmax()}"
            raise DataError(f"{case} is impossible in every class. A prior would keep probabilities above zero.")
        return softmax(joint, axis=1)

    def predict(self, data: Any, *, sequence: Hashable | None = None) -> NDArray[Any]:
        """The most probable class of each case.

        Parameters
        ----------
        data : array, frame, dict or list
            The rows, in any of the forms that `gm.infer` takes. NaN is missing.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        array
            `(cases,)`.

        Raises
        ------
        gm.Error
            If a graph has no values, or the data do not suit it.

        Examples
        --------
        >>> graphs = {"low": gm.Graph(), "high": gm.Graph()}
        >>> for graph, mean in zip(graphs.values(), [0, 2]):
        ...     y = graph.gaussian("y", bias=mean, noise=1, observed=True)
        >>> classifier = gm.Classifier(graphs)
        >>> classifier.predict([0.5, 3.0]).tolist()
        ['low', 'high']
        """
        return as_labels(self.classes)[self.probabilities(data, sequence=sequence).argmax(1)]

    def _read(self, graphs: Mapping[Any, Graph], data: Any, sequence: Hashable | None) -> dict[Any, Evidence]:
        """With each case as a sequence."""
        if sequence is not None and not self.per_sequence:
            raise Error(
                "These graphs have no lags, so rows are classified. Make the Classifier with per_sequence=True."
            )
        read = {label: read_evidence(structure_of(graph), data, sequence) for label, graph in graphs.items()}
        require_same_entries(read.items())
        return read if self.per_sequence else {label: by_row(evidence) for label, evidence in read.items()}

    def _by_case(self, labels: Any, cases: Evidence) -> list[Any]:
        given = as_array(labels, "the labels") if hasattr(labels, "to_numpy") else labels
        if not isinstance(given, list | tuple | range | np.ndarray) or getattr(given, "ndim", 1) != 1:
            raise DataError("labels must be a list or a vector of labels, or the name of a column.")
        if not all(isinstance(item, Hashable) for item in given):
            raise DataError("Each label must be a string or a number.")
        named = [None if is_missing(item) else plain(item) for item in given]
        if len(named) == cases.rows:
            named = named if cases.source_rows is None else [named[row] for row in cases.source_rows]
            found = [set(named[a:b]) - {None} for a, b in zip(cases.starts, cases.starts[1:], strict=False)]
            if mixed := [number for number, figure in enumerate(found) if len(figure) > 1]:
                raise DataError(
                    f"The label changes within sequence {mixed[0]}. Give each case as its own sequence; for labels "
                    "that change by row, make them a discrete node of the graph."
                )
            return [figure.pop() if figure else None for figure in found]
        if len(named) != cases.sequences:
            hint = "" if self.per_sequence else " To classify sequences, make the Classifier with per_sequence=True."
            noun = "sequences" if self.per_sequence else "rows"
            raise DataError(f"There are {len(named)} labels for {cases.sequences} {noun}.{hint}")
        return named

    def _shares(self, classes: list[Any], counts: Array) -> Array:
        if len(classes) < 2:
            raise Error(f"A classifier needs at least two classes, and has {listing(classes) or 'none'}.")
        if self._prior is not None:
            if not isinstance(self._prior, Mapping) or set(self._prior) != set(classes):
                raise Error(f"prior must be a dict with a share for each of {listing(classes)}.")
            counts = np.array([self._prior[label] for label in classes])
            if counts.dtype.kind not in "fiu" or not (np.isfinite(counts) & (counts >= 0)).all() or not counts.any():
                raise Error("The shares in prior must be finite numbers from 0, and not all 0.")
        return counts / max(counts.sum(), 1e-300)

    def _scores(self, label: Hashable, cases: Evidence, scored: Mask) -> Array:
        """All cases at once where the method scores rows. Halving then finds any that are impossible."""
        graph, part = self.graphs[label], cases
        if not cases.structure.temporal:
            part = replace(cases, starts=np.array([0, cases.rows]))
        try:
            scores = score(graph, part, self._request) if cases.sequences > 1 else None
        except Impossible:
            halves = np.array_split(np.arange(cases.sequences), 2)
            return np.concatenate([self._some(label, cases, scored, half) for half in halves])
        if scores is None and not scored.any():
            return np.zeros(1)
        scores = scores or score_of(graph, part, scored, self._request)
        if scores.log_likelihood is None:
            cause = "zero noise leaves it only a cost" if scores.cost is not None else f"{scores.method!r} gives none"
            raise Error(f"Class {label!r} needs a likelihood, and {cause}. Give it some noise, or use another method.")
        self.exact &= scores.exact
        if cases.sequences == 1:
            return np.array([scores.log_likelihood])
        if scores.by_row is not None:
            return np.add.reduceat(np.where(scored, scores.by_row, 0.0), cases.starts[:-1])
        return np.concatenate([self._some(label, cases, scored, one) for one in np.arange(cases.sequences)[:, None]])

    def _some(self, label: Hashable, cases: Evidence, scored: Mask, which: Ints) -> Array:
        rows = slice(cases.starts[which[0]], cases.starts[which[-1] + 1])
        return self._scores(label, cases.sequences_at(which), scored[rows])
