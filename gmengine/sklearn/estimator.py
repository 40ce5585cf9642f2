"""`GraphEstimator`."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import ClassifierTags, RegressorTags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, check_random_state, column_or_1d, validate_data

from gmengine import templates
from gmengine.arrays import Array
from gmengine.data.entries import as_array, is_missing
from gmengine.data.tables import is_frame
from gmengine.errors import DataError, Error, GraphError, listing
from gmengine.fitting.fit import fit
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import MAX_SIZE, Node
from gmengine.queries.infer import infer
from gmengine.queries.posterior import Posterior
from gmengine.sklearn.classes import as_declared, distinct, matched

_TRIED_WIDTHS = (3, 2, 1, *range(4, 65))  # of X, to learn what kind of graph a function makes before there is an X


def _predicts(estimator: "GraphEstimator") -> bool:
    return estimator.target is not None or any(node.discrete for node in estimator._foreseen_hidden())


def _has_classes(estimator: "GraphEstimator") -> bool:
    target = estimator._foreseen_target()
    return _predicts(estimator) if target is None else target.discrete


def _has_row_scores(estimator: "GraphEstimator") -> bool:
    return not hasattr(estimator, "result_") or estimator.result_.cost is None


class GraphEstimator(TransformerMixin, BaseEstimator):
    """Any graph as a scikit-learn estimator. It needs scikit-learn 1.6 or later.

    NaN is missing. A frame is matched to nodes by name, and may hold labels. Otherwise the columns go to the
    observed nodes and inputs in the order declared.

    Parameters
    ----------
    graph : Graph, str or callable
        A graph, a template's name, or a function that makes a graph from the number of columns.
    latent, states, chains : int, optional
        Keywords for that template or function, so that a search can vary them. Sizes that it needs default as on the
        command line.
    options : dict, optional
        Any other keywords for it.
    target : name, optional
        The node whose values are `y`. A discrete one makes it a classifier, and a continuous one a regressor. A gap in
        `y` is a row without a label.
    sequence : column name, optional
        The column whose values tell sequences apart.
    method, max_iter, tol, restarts
        As for `gm.fit`.
    random_state : int or None
        Its `seed`.

    Attributes
    ----------
    graph_, result_
        The fitted graph, and the `Fit`.
    classes_ : array
        The values of `y`, sorted. It also holds a state that `y` lacks, if the fitted graph gives that state a
        probability above 1e-6 in some row of X, as a prior can. Without a target, the states as declared.

    Raises
    ------
    gm.DataError
        In `fit`, if the data do not suit the graph. Also if missing classes leave it unclear which states an encoded
        `y` means, and the states have priors or different declared values.

    Notes
    -----
    `predict`, `predict_proba` and `predict_log_proba` give each row's most probable state or mean of the `target`, or
    without one, of the first hidden discrete node. The probabilities are conditional on `classes_`, and in their order.
    `score_samples` gives each row's log-likelihood, where the method has one.

    If the target has labels, `y` holds them; whole numbers that are not all labels are places in the sorted labels,
    which is how meta-estimators encode `y`. If it has a number of states, `y` holds their numbers, or any other
    classes, which take them in sorted order. A template that needs `states` gets one for each class, and at least 2.

    It passes `check_estimator`, except that in a graph with lags the rows are time steps, and cannot be reordered or
    split. Cross-validate that with `TimeSeriesSplit`, or with `GroupKFold` over its sequences.

    Examples
    --------
    >>> from gmengine.sklearn import GraphEstimator
    >>> X, y = np.array([[0.0], [1.0], [8.0], [9.0]]), ["low", "low", "high", "high"]
    >>> GraphEstimator("mog", target="s").fit(X, y).predict([[2.0], [7.0]]).tolist()
    ['low', 'high']
    """

    def __init__(
        self,
        graph: Graph | str | Callable[..., Graph] = "fa",
        *,
        latent: int | None = None,
        states: int | None = None,
        chains: int | None = None,
        options: Mapping[str, Any] | None = None,
        target: str | None = None,
        sequence: Hashable | None = None,
        method: str = "auto",
        max_iter: int = 1000,
        tol: float | None = None,
        restarts: int | str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.graph, self.latent, self.states, self.chains, self.options = graph, latent, states, chains, options
        self.target, self.sequence, self.method = target, sequence, method
        self.max_iter, self.tol, self.restarts, self.random_state = max_iter, tol, restarts, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the graph.

        Parameters
        ----------
        X : array or frame
            The rows.
        y : array, optional
            The values of the `target`. Without one it is ignored.

        Returns
        -------
        GraphEstimator
            This one.

        Raises
        ------
        gm.Error
            Where `gm.fit` does.

        Examples
        --------
        >>> from gmengine.sklearn import GraphEstimator
        >>> X = gm.datasets.us_growth()
        >>> estimator = GraphEstimator("spca", latent=2).fit(X)
        >>> estimator.result_.converged
        True
        """
        X = self._checked(X, reset=True)
        if self.target is not None and y is None:
            raise DataError(f"With target={self.target!r}, it requires y to be passed, but the target y is None.")
        width, state = X.shape[1] - (self.sequence is not None), self.random_state
        graph, self._classes = self._built(width), None
        if self.target is not None:
            y = _target_values(graph[self.target], y, len(X))
            if graph[self.target].discrete:
                if len(values := distinct(y)) > graph[self.target].dim and graph[self.target].labels is None:
                    graph = self._built(width, states=min(len(values), MAX_SIZE["states"]))
                self._classes = matched(graph, graph[self.target], values)
        self._seed = int(state if isinstance(state, int | np.integer) else check_random_state(state).randint(2**31 - 1))
        self._columns = self._dealt(graph, X)
        limits: dict[str, Any] = {"max_iter": self.max_iter, "tol": self.tol, "restarts": self.restarts}
        self.result_ = fit(graph, self._data(X, y), **limits, **self._settings())
        self.graph_, self.converged_ = self.result_.graph, self.result_.converged
        self.n_iter_ = len(self.result_.history) - 1
        if self._classes is None:
            self._classes = as_declared(self._predicted()) if _has_classes(self) else None
        elif len(self._classes.states) < self._predicted().dim:
            self._classes = self._classes.with_likely(self._posterior(X)[self._predicted()].probs)
        if self._classes is None:
            self.__dict__.pop("classes_", None)  # of an earlier fit
        else:
            self.classes_ = self._classes.values
        return self

    def infer(self, X: Any, y: Any = None) -> Posterior:
        """The posterior of every node.

        Parameters
        ----------
        X : array or frame
            The rows.
        y : array, optional
            The values of the `target`, as evidence.

        Returns
        -------
        Posterior
            With every state, in the order declared.

        Raises
        ------
        gm.Error
            Where `gm.infer` does.

        Examples
        --------
        >>> from gmengine.sklearn import GraphEstimator
        >>> X = gm.datasets.us_growth()
        >>> estimator = GraphEstimator("spca", latent=2).fit(X)
        >>> estimator.infer(X)["x"].std.shape
        (202, 2)
        """
        check_is_fitted(self, "graph_")
        X = self._checked(X, reset=False)
        if self.target is not None and y is not None:
            y = _target_values(self.graph_[self.target], y, len(X), may_be_empty=True)
        return self._posterior(X, y)

    def transform(self, X: Any) -> Array:
        """The nodes that have no columns, side by side: posterior means, and for discrete nodes probabilities.

        Parameters
        ----------
        X : array or frame
            The rows.

        Returns
        -------
        array
            Its columns are named by `get_feature_names_out`.

        Raises
        ------
        gm.Error
            Where `gm.infer` does.

        Examples
        --------
        >>> from gmengine.sklearn import GraphEstimator
        >>> X = gm.datasets.us_growth()
        >>> estimator = GraphEstimator("spca", latent=2).fit(X)
        >>> estimator.transform(X).shape
        (202, 2)
        """
        posterior = self.infer(X)
        parts = [posterior[node].probs if node.discrete else posterior[node].mean for node in self._hidden()]
        return np.hstack(parts) if parts else np.zeros((_rows(X), 0))

    @available_if(_predicts)
    def predict(self, X: Any) -> np.ndarray:
        """The most probable state, or the mean, of the `target`; without one, of the first hidden discrete node."""
        posterior, node = self.infer(X), self._predicted()
        if self._classes is not None:
            return self.classes_[self._classes.columns(posterior[node].probs).argmax(axis=1)]
        return posterior[node].mean[:, 0] if node.dim == 1 else posterior[node].mean

    @available_if(_has_classes)
    def predict_proba(self, X: Any) -> Array:
        """The probabilities of that node's states, in the order of `classes_`."""
        probs = self.infer(X)[self._predicted()].probs
        assert self._classes is not None
        return self._classes.columns(probs)

    @available_if(_has_classes)
    def predict_log_proba(self, X: Any) -> Array:
        """The logarithms of `predict_proba`."""
        probs = self.predict_proba(X)
        with np.errstate(divide="ignore"):
            return np.log(probs)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of a row, or under zero noise minus its mean cost.

        Parameters
        ----------
        X : array or frame
            The rows.
        y : array, optional
            With a `target`, the score is that of `y` given X. Pass `scoring=` to a search for accuracy or R².

        Returns
        -------
        float
            Higher is better.

        Raises
        ------
        gm.Error
            Where `gm.infer` does.

        Examples
        --------
        >>> from gmengine.sklearn import GraphEstimator
        >>> X = gm.datasets.us_growth()
        >>> estimator = GraphEstimator("spca", latent=2).fit(X)
        >>> round(estimator.score(X), 1)
        -11.4
        """
        total = _total(self.infer(X))
        if self.target is not None and y is not None:
            total = _total(self.infer(X, y)) - total
        return total / _rows(X)

    @available_if(_has_row_scores)
    def score_samples(self, X: Any) -> Array:
        """Each row's log-likelihood, given the earlier rows of its sequence."""
        posterior = self.infer(X)
        if posterior.row_log_likelihood is None:
            cause = "zero noise" if posterior.cost is not None else f"the method {posterior.method!r}"
            raise Error(f"There is no likelihood for each row under {cause}. Use score.")
        return posterior.row_log_likelihood

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns of `transform`.

        Parameters
        ----------
        input_features : list, optional
            Those of X, as scikit-learn passes them.

        Returns
        -------
        array
            `x[0]`, `x[1]`, ... and `s=label`.

        Examples
        --------
        >>> from gmengine.sklearn import GraphEstimator
        >>> X = gm.datasets.us_growth()
        >>> estimator = GraphEstimator("spca", latent=2).fit(X)
        >>> estimator.get_feature_names_out().tolist()
        ['x[0]', 'x[1]']
        """
        check_is_fitted(self, "graph_")
        if input_features is not None:
            if not np.array_equal(input_features, getattr(self, "feature_names_in_", input_features)):
                raise DataError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise DataError(f"input_features should have length equal to {self.n_features_in_}.")
        names = [
            [f"{node.name}={label}" for label in node.states] if node.discrete else node.entry_names()
            for node in self._hidden()
        ]
        return np.array([str(name) for column in names for name in column], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.target_tags.required = self._takes_gaps(), self.target is not None
        if (target := self._foreseen_target()) is None:
            return tags
        if target.discrete:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:  # `score` is not R², so scikit-learn's bar for a good one does not apply
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
            tags.target_tags.multi_output, tags.target_tags.single_output = target.dim > 1, target.dim == 1
        return tags

    def _built(self, dim: int, states: int = 2) -> Graph:
        sizes = {"latent": self.latent, "states": self.states, "chains": self.chains}
        given = {key: size for key, size in sizes.items() if size is not None} | dict(self.options or {})
        make = templates.by_name(self.graph) if isinstance(self.graph, str) else self.graph
        if not callable(make):
            structure_of(make)
            if given:
                raise GraphError(f"A Graph sets its own sizes, so {listing(given)} cannot apply. Give a function.")
            return make
        signature, usual = inspect.signature(make), {"latent": 2 if dim > 2 else 1, "states": states, "chains": 2}
        needed = {name for name, parameter in signature.parameters.items() if parameter.default is parameter.empty}
        given = {name: size for name, size in usual.items() if name in needed} | given
        try:
            signature.bind(dim, **given)
        except TypeError as cause:
            raise GraphError(f"{self.graph!r} takes {listing(signature.parameters)}: {cause}.") from None
        return make(dim, **given)

    def _checked(self, X: Any, reset: bool) -> Any:
        """A frame stays one, with its labels and its index. The engine checks its values."""
        if is_frame(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if self.sequence is not None:
            raise DataError(f"sequence={self.sequence!r} names a column, so X must be a frame.")
        X = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        if not self._takes_gaps() and (gaps := np.isnan(X).any(axis=1)).any():
            raise DataError(
                f"X has NaN in row {gaps.argmax()}, but an input cannot be missing. "
                "Fill it in, or declare it as a Gaussian node."
            )
        return X

    def _takes_gaps(self) -> bool:
        nodes = [node for node in self._foreseen_nodes().values() if node.name != self.target]
        return any(node.observed for node in nodes) or all(node.kind != "input" for node in nodes)

    def _dealt(self, graph: Graph, X: Any) -> dict[str, list[int]]:
        """The places of each node's columns: by name where a frame has them all, and else in the order declared."""
        target = None if self.target is None else graph[self.target]
        names = list(X.columns) if is_frame(X) else range(X.shape[1])
        places = {name: place for place, name in enumerate(names) if name != self.sequence}
        nodes = [node for node in graph.nodes.values() if node is not target]
        given = [node for node in nodes if node.observed or node.kind == "input"]
        named = [node for node in nodes if is_frame(X) and all(entry in places for entry in node.entry_names())]
        if named and all(node in named for node in given) and not isinstance(self.graph, str):
            return {node.name: [places[entry] for entry in node.entry_names()] for node in named}
        if is_frame(X) and (absent := [c for node in given for c in node.columns or () if c not in places]):
            raise DataError(f"X has no column {absent[0]!r}, which the graph names. It has {listing(places)}.")
        if sum(node.width for node in given) != len(places):
            widths = ", ".join(f"{node.name!r} takes {node.width}" for node in given) or "no node is observed"
            raise DataError(f"X has {len(places)} columns, but {widths}. Select the graph's columns.")
        remaining = iter(places.values())
        return {node.name: [next(remaining) for _ in range(node.width)] for node in given}

    def _data(self, X: Any, y: Any) -> dict[Hashable, Any]:
        names = list(X.columns) if is_frame(X) else None
        data: dict[Hashable, Any] = {
            node: X[:, places] if names is None else X[[names[place] for place in places]]
            for node, places in self._columns.items()
        }
        if self.sequence is not None:
            if self.sequence not in (names or ()):
                raise DataError(f"X has no sequence column {self.sequence!r}. It has {listing(names or ())}.")
            data[self.sequence] = X[self.sequence]
        if self.target is not None and y is not None:
            data[self.target] = y if self._classes is None else self._classes.labelled(y)
        return data

    def _posterior(self, X: Any, y: Any = None) -> Posterior:
        return infer(self.graph_, self._data(X, y), **self._settings())

    def _settings(self) -> dict[str, Any]:
        return {"method": self.method, "seed": self._seed, "sequence": self.sequence}

    def _hidden(self) -> list[Node]:
        return [node for node in self.graph_.nodes.values() if node.name not in self._columns]

    def _foreseen_nodes(self) -> dict[str, Node]:
        """scikit-learn asks what kind of estimator this is, and which methods it has, before it fits."""
        known = getattr(self, "graph_", self.graph)
        if isinstance(known, Graph):
            return known.nodes
        for width in _TRIED_WIDTHS:
            with suppress(Exception):  # `fit` reports what is wrong at the true width
                return self._built(max(width, self.latent or 0)).nodes
        return {}

    def _foreseen_target(self) -> Node | None:
        return self._foreseen_nodes().get(self.target) if isinstance(self.target, str) else None

    def _foreseen_hidden(self) -> list[Node]:
        if hasattr(self, "graph_"):
            return self._hidden()
        return [node for node in self._foreseen_nodes().values() if not node.observed]

    def _predicted(self) -> Node:
        return self.graph_[self.target] if self.target else next(node for node in self._hidden() if node.discrete)


def _target_values(node: Node, y: Any, rows: int, may_be_empty: bool = False) -> Any:
    """y as an array, whose rows go with those of X by position. Several columns of a frame keep their names."""
    if node.width > 1 and is_frame(y):
        return y
    values = as_array(y, "y")
    if node.width == 1 and values.shape[1:] == (1,):
        values = column_or_1d(values, warn=True)
    shape = (rows,) if node.width == 1 else (rows, node.width)
    if values.shape != shape:
        raise DataError(f"For this X and the target {node.name!r}, y must have the shape {shape}, not {values.shape}.")
    if not may_be_empty and all(map(is_missing, values.flat)):
        raise DataError(f"Every value of y is missing, so nothing says what {node.name!r} is. Leave out `target`.")
    return values


def _rows(X: Any) -> int:
    return len(X if hasattr(X, "__len__") else np.asarray(X))


def _total(posterior: Posterior) -> float:
    if posterior.cost is not None:
        return -posterior.cost
    if posterior.log_likelihood is None:
        raise Error(f"The method {posterior.method!r} gives no likelihood to score. Use 'structured'.")
    return posterior.log_likelihood
