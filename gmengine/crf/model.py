"""Linear-chain conditional random fields: P(labels | features), with the user's own features."""

import sys
import warnings
from collections.abc import Callable, Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.crf.chain_field import ChainField, Weights
from gmengine.crf.features import Features, Names, read_features, read_labels
from gmengine.crf.file import read_crf, write_crf
from gmengine.crf.fit import LabelLikelihood
from gmengine.data.labels import as_labels, in_order, split_labels
from gmengine.errors import DataError, Error, FitWarning, TooLargeError, listing, suggestion
from gmengine.fitting.options import check_options
from gmengine.fitting.result import Progress
from gmengine.graph.nodes import is_whole
from gmengine.io.files import PathLike
from gmengine.optimise.quasi_newton import QuasiNewton
from gmengine.planning.cost import in_bytes
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT

__all__ = ["CRF"]

_COPIES = 40  # of the weights, at most, while they are learnt
_CERTAIN = -1e-7  # a log probability for each label


class CRF:
    """A linear-chain conditional random field, which labels sequences from your own features.

        P(s | x) ∝ exp Σ_t ( x[t] · weights[:, s[t]] + transitions[s[t-1], s[t]] )

    Parameters
    ----------
    l2 : float
        `fit` maximises the log-likelihood less this times the sum of the squared weights, as CRFsuite does with `c2`.
    transition_features : list
        Features that also weigh the pair of labels that ends at their position.
    only_seen : bool
        Keep a weight at 0 unless its feature and label occur together in training, which is CRFsuite's default.
    memory_limit : float
        The bytes that the work may need.

    Attributes
    ----------
    labels, features : list
        The names along the axes of the weights.
    weights, transitions, transition_weights : array
        `(features, labels)`; `(earlier label, later label)`; and one such square for each transition feature.
    history, converged
        As for a `Fit`.

    Raises
    ------
    gm.Error
        If a setting is not valid.

    Notes
    -----
    A sequence's features are one of these, and several sequences go in a list.

    - A list of dicts. A number or boolean is a feature's value, and a string makes the feature "key:value", of value 1.
    - A list of lists of strings: the features that are 1 at each position.
    - A frame, whose rows are read as dicts.
    - An array or a sparse matrix, `(positions, features)`.

    There is no intercept, so add a constant feature. A feature cannot be missing, and a named one that the fit never
    saw is left out.

    Examples
    --------
    >>> def features(sentence):
    ...     return [{"word": word.lower(), "capital": word.istitle(), "bias": 1} for word in sentence.split()]
    >>> sentences = [features("Ada met Alan in Paris"), features("Alan lives in Rome")]
    >>> crf = gm.CRF(l2=0.1).fit(sentences, [["who", "-", "who", "-", "where"], ["who", "-", "-", "where"]])
    >>> crf.decode(features("Edsger lives in Austin")).tolist()
    ['who', '-', '-', 'where']
    """

    def __init__(
        self,
        *,
        l2: float = 1.0,
        transition_features: Iterable[str | int] = (),
        only_seen: bool = False,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        if not isinstance(l2, Real) or not 0 <= l2 <= sys.float_info.max:
            raise Error(f"l2 must be a number from 0, not {l2!r}.")
        if not isinstance(memory_limit, Real) or not memory_limit > 0:
            raise Error(f"memory_limit must be a number of bytes above 0, not {memory_limit!r}.")
        is_list = isinstance(transition_features, Iterable) and not isinstance(transition_features, str)
        paired: list[Any] = list(transition_features) if is_list else [None]
        if not all(isinstance(name, str) or is_whole(name) for name in paired):
            raise Error(f"transition_features must list names or column numbers, not {transition_features!r:.60}.")
        self.l2: float = float(l2)
        self.only_seen: bool = bool(only_seen)
        self.memory_limit: float = float(memory_limit)
        self.transition_features: list[str | int] = list(
            dict.fromkeys(pair if isinstance(pair, str) else int(pair) for pair in paired)
        )
        self.labels: list[Any] = []
        self.features: Names = []
        self.weights: Array = np.zeros((0, 0))  # (features, labels)
        self.transitions: Array = np.zeros((0, 0))  # (labels, labels)  from the earlier label to the later
        self.transition_weights: Array = np.zeros((0, 0, 0))  # (transition features, labels, labels)
        self.history: Array = np.zeros(0)  # the objective, penalty included, at the start and after each iteration
        self.converged: bool = False

    def __repr__(self) -> str:
        return f"<CRF of {len(self.labels)} labels and {len(self.features):,} features>" if self.labels else "<CRF>"

    def fit(
        self,
        features: Any,
        labels: Any,
        *,
        sequence: Hashable | None = None,
        max_iter: int = 1000,
        tol: float = 1e-9,
        callback: Callable[[Progress], object] | None = None,
    ) -> "CRF":
        """Learn the weights. Ctrl-C keeps those so far.

        Parameters
        ----------
        features : sequence or list of them
            In any of the forms that `CRF` lists.
        labels : list or column name
            One for each position. One that is None or NaN is summed over.
        sequence : column name, optional
            The column whose values tell sequences apart.
        max_iter : int
            The most iterations.
        tol : float
            It stops when iterations gain less than this for each label.
        callback : callable, optional
            Gets a `Progress` after each iteration.

        Returns
        -------
        CRF
            This one.

        Raises
        ------
        gm.DataError
            If the features or the labels are not valid.

        Examples
        --------
        >>> words = [["Ada"], ["met"], ["Alan"]]  # each position's features
        >>> crf = gm.CRF(l2=0.1).fit(words, ["who", "-", "who"])
        >>> crf.converged
        True
        """
        check_options(max_iter, tol, "auto", callback, None)
        read, named = _read_both(features, labels, None, sequence)
        if len(found := in_order(set(named) - {None})) < 2:
            raise DataError(f"A CRF needs at least two different labels, and has {listing(found) or 'none'}.")
        known = _numbered(named, found, read)
        field, count = self._field(read, len(found), known, _COPIES), int((known >= 0).sum())

        objective = LabelLikelihood(field, self.l2, self.only_seen)
        newton, interrupted = QuasiNewton(objective, objective.evaluate(objective.origin), rescale=True), False

        def report() -> None:
            if callback:
                callback(Progress(0, 1, len(newton.history) - 1, max_iter, newton.history[-1]))

        try:
            newton.advance(max_iter, tol * count, report)
        except KeyboardInterrupt:
            interrupted = True
        self.labels, self.features, self.history = found, read.names, np.array(newton.history)
        self.weights, self.transitions, self.transition_weights = objective.weights_at(newton.here.vector).parts
        is_unbounded = not self.l2 and newton.history[-1] > _CERTAIN * count
        self.converged = (newton.is_stuck or newton.has_settled(tol * count)) and not (is_unbounded or interrupted)
        if interrupted:
            _warn("The fit was interrupted, so it has not converged.")
        elif is_unbounded:
            _warn("The features tell the labels with certainty, so the weights have no best size. Set l2 above 0.")
        elif not self.converged and tol and max_iter:
            _warn(f"The fit has not converged after {max_iter} iterations. Raise max_iter, or l2.")
        return self

    def decode(self, features: Any, *, sequence: Hashable | None = None) -> Any:
        """The most probable labelling.

        Parameters
        ----------
        features : sequence or list of them
            As for `fit`.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        array
            `(positions,)`. A list of sequences gives a list.

        Raises
        ------
        gm.Error
            If it has not been fitted, or the features are not valid.

        Examples
        --------
        >>> words = [["Ada"], ["met"], ["Alan"]]  # each position's features
        >>> crf = gm.CRF(l2=0.1).fit(words, ["who", "-", "who"])
        >>> crf.decode([["Alan"], ["met"]]).tolist()
        ['who', '-']
        """
        weights, read = self._weights(), read_features(features, self.features, sequence)
        return read.as_given(as_labels(self.labels)[self._field(read, len(self.labels)).best(weights)])

    def marginals(self, features: Any, *, sequence: Hashable | None = None) -> Any:
        """Each label's probability at each position, given the whole sequence.

        Parameters
        ----------
        features : sequence or list of them
            As for `fit`.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        array
            `(positions, labels)`. A list of sequences gives a list.

        Raises
        ------
        gm.Error
            If it has not been fitted, or the features are not valid.

        Examples
        --------
        >>> words = [["Ada"], ["met"], ["Alan"]]  # each position's features
        >>> crf = gm.CRF(l2=0.1).fit(words, ["who", "-", "who"])
        >>> crf.marginals([["Alan"], ["met"]]).shape
        (2, 2)
        """
        weights, read = self._weights(), read_features(features, self.features, sequence)
        return read.as_given(self._field(read, len(self.labels)).marginals(weights))

    def log_likelihood(self, features: Any, labels: Any, *, sequence: Hashable | None = None) -> float:
        """The log probability of the labels given the features, without the penalty.

        Parameters
        ----------
        features, labels, sequence
            As for `fit`.

        Returns
        -------
        float
            Of all the sequences together.

        Raises
        ------
        gm.Error
            If it has not been fitted, or the features or the labels are not valid.

        Examples
        --------
        >>> words = [["Ada"], ["met"], ["Alan"]]  # each position's features
        >>> crf = gm.CRF(l2=0.1).fit(words, ["who", "-", "who"])
        >>> round(crf.log_likelihood(words, ["who", "-", "who"]), 2)
        -0.27
        """
        weights = self._weights()
        read, named = _read_both(features, labels, self.features, sequence)
        field = self._field(read, len(self.labels), _numbered(named, self.labels, read))
        return field.log_total(weights, held=True) - field.log_total(weights)

    def save(self, path: PathLike) -> None:
        """Write it to a versioned file.

        Parameters
        ----------
        path : path
            It ends in `.json` or `.json.gz`.

        Raises
        ------
        gm.Error
            If it has not been fitted, or the file cannot be written.

        Examples
        --------
        >>> words = [["Ada"], ["met"], ["Alan"]]  # each position's features
        >>> crf = gm.CRF(l2=0.1).fit(words, ["who", "-", "who"])
        >>> crf.save("tagger.json")
        """
        self._weights()
        write_crf(vars(self), path)

    @staticmethod
    def load(path: PathLike) -> "CRF":
        """Read what `save` wrote. It is checked, and no code is run.

        Parameters
        ----------
        path : path
            The file.

        Returns
        -------
        CRF
            With its weights.

        Raises
        ------
        gm.Error
            If the file is damaged, or of a newer version.

        Examples
        --------
        >>> words = [["Ada"], ["met"], ["Alan"]]  # each position's features
        >>> crf = gm.CRF(l2=0.1).fit(words, ["who", "-", "who"])
        >>> crf.save("tagger.json")
        >>> gm.CRF.load("tagger.json").labels == crf.labels
        True
        """
        fields = read_crf(path)
        try:
            crf = CRF(**{name: fields[name] for name in ("l2", "transition_features", "only_seen")})
            vars(crf).update(fields)
            crf._weights(), crf._paired(crf.features)
        except Error as cause:
            raise Error(f"{str(path)!r} is damaged. {cause}") from None
        return crf

    def _weights(self) -> Weights:
        """The user may have set them."""
        if not (count := len(self.labels)):
            raise Error("The CRF has no weights yet. Call its fit(features, labels) first.")
        shapes = {
            "weights": (len(self.features), count),
            "transitions": (count, count),
            "transition_weights": (len(self.transition_features), count, count),
        }
        arrays = [np.asarray(getattr(self, name)) for name in shapes]
        for array, (name, shape) in zip(arrays, shapes.items(), strict=True):
            if array.shape != shape or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
                raise Error(f"The CRF's `{name}` must be finite numbers of shape {shape}.")
        return Weights(*(np.asarray(array, float) for array in arrays))

    def _paired(self, names: Names) -> list[int]:
        places = {name: place for place, name in enumerate(names)} if self.transition_features else {}
        for name in (name for name in self.transition_features if name not in places):
            hint = f"There are {len(names)} columns." if isinstance(names, range) else suggestion(name, names)
            raise DataError(f"transition_features names {name!r}, which is not among the features. {hint}")
        return [places[name] for name in self.transition_features]

    def _field(self, read: Features, count: int, known: Ints | None = None, copies: int = 0) -> ChainField:
        paired, (rows, width) = self._paired(read.names), read.matrix.shape
        weights, tables = width * count + (1 + len(paired)) * count**2, rows * (5 * count + 3 * count**2 * bool(paired))
        if (size := 8 * (copies * weights + tables)) > self.memory_limit:
            raise TooLargeError(
                f"A CRF of {count:,} labels and {width:,} features needs about {in_bytes(size)} for {rows:,} "
                f"positions, and may use {in_bytes(self.memory_limit)}. Use fewer, or raise memory_limit."
            )
        return ChainField(read, count, paired, known)


def _read_both(
    features: Any, labels: Any, names: Names | None, sequence: Hashable | None
) -> tuple[Features, list[Any]]:
    if isinstance(labels, str) and isinstance(features, list | tuple) and features:
        features, labels = zip(*(split_labels(feature, labels) for feature in features), strict=True)
    else:
        features, labels = split_labels(features, labels)
    read = read_features(features, names, sequence)
    return read, read_labels(labels, read)


def _numbered(named: list[Any], labels: list[Any], read: Features) -> Ints:
    numbers = {None: -1} | {label: number for number, label in enumerate(labels)}
    for row, label in enumerate(named):
        if label not in numbers:
            raise DataError(f"The label {label!r} in {read.describe_row(row)} is not among {listing(labels)}.")
    return np.array([numbers[label] for label in named], np.int64)


def _warn(note: str) -> None:
    warnings.warn(note, FitWarning, stacklevel=3)
