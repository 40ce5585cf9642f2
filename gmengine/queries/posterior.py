"""What inference returns."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import entr

from gmengine import memory
from gmengine.arrays import Array, Ints, wrapped
from gmengine.data.evidence import Evidence
from gmengine.display import render
from gmengine.errors import DataError, Error, GraphError, TooLargeError, suggestion
from gmengine.families.gaussian import Detail
from gmengine.graph.nodes import Node
from gmengine.inference.solution import Answers, Mixtures
from gmengine.planning.cost import FLOAT, in_bytes
from gmengine.planning.methods import Provenance
from gmengine.threads import MOVE, in_threads, spans_of_work

_SUMMING = ("exact", "quadrature", "particles")  # with no error of their own, these have summed everything out
_ALWAYS_GIVEN = 1e6  # bytes; a tiny memory_limit only serves to rule out exact inference


class NodePosterior:
    """One node's posterior in every row. Each figure is worked out when it is first read.

    Attributes
    ----------
    mean, std : array
        `(rows, dim)`. Where the posterior is a mixture, they are those of the whole mixture.
    cov : array
        `(rows, dim, dim)`.
    probs : array
        `(rows, states)`, of a discrete node.
    states : list
        The label of each column of `probs`.
    entropy : array
        `(rows,)`: the entropy of `probs` as a share of its greatest value, so 0 is certain and 1 is uniform.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> level = gm.infer(walk, [10.0, 11.0])["level"]
    >>> level.mean.ravel().round(2), level.std.ravel().round(2)
    (array([10.4, 10.6]), array([0.77, 0.77]))
    """

    def __init__(self, node: Node, answers: Answers, evidence: Evidence, memory_limit: float) -> None:
        self._node, self._answers, self._evidence, self._memory_limit = node, answers, evidence, memory_limit

    def __repr__(self) -> str:
        fields = "probs, states" if self._node.discrete else "mean, cov, std"
        return f"<posterior of {self._node.name!r} in {self._evidence.rows} rows: {fields}>"

    @cached_property
    def mean(self) -> Array:
        """`(rows, dim)`"""
        return self._moment("mean")

    @cached_property
    def cov(self) -> Array:
        """`(rows, dim, dim)`"""
        self._require(discrete=False)
        what, cure = f"The covariances of {self._node.name!r}", "Read .std, ask about fewer rows,"
        _require_room(what, self._evidence.rows * self._node.dim**2, self._memory_limit, cure)
        return self._moment("cov")

    @cached_property
    def std(self) -> Array:
        """`(rows, dim)`, found without forming the covariances."""
        return np.sqrt(np.maximum(self._moment("variance"), 0.0))

    def quantile(self, q: Any) -> Array:
        """Quantiles of the true mixture or distribution, and not of a Gaussian with its moments.

        Parameters
        ----------
        q : float or list
            The levels, between 0 and 1.

        Returns
        -------
        array
            `(rows, dim)`, with a leading axis for several levels.

        Raises
        ------
        gm.Error
            For a discrete node, or under a method that gives only moments, such as "gibbs".

        Examples
        --------
        >>> graph = gm.Graph()
        >>> faults = graph.poisson("faults", rate=1.5)
        >>> gm.infer(graph, [np.nan])["faults"].quantile([0.025, 0.975]).ravel()
        array([0., 4.])
        """
        self._require(discrete=False)
        levels = np.asarray(q)
        if levels.dtype.kind != "f" or not levels.size or not ((levels > 0) & (levels < 1)).all():
            raise Error(f"A quantile's level must be above 0 and below 1, not {q!r:.60}.")
        if levels.ndim:
            return np.array([self.quantile(level) for level in levels])
        if self._mixtures is None:
            raise Error("This method gives only means and covariances, and no quantiles. Use method='particles'.")
        column = self._evidence.column(self._node.lag(0))
        found = np.array(column.values)
        for rows, mixture in self._mixtures:
            found[rows] = np.where(column.mask()[rows], mixture.quantile(float(levels)), found[rows])
        return self._finished(found)

    @cached_property
    def _mixtures(self) -> Mixtures | None:
        is_known = self._evidence.column(self._node.lag(0)).gaps is None
        return [] if is_known else self._answers.mixtures(self._node.name)

    @cached_property
    def probs(self) -> Array:
        """`(rows, states)`"""
        self._require(discrete=True)
        return self._finished(self._answers.probabilities(self._node.name))

    @cached_property
    def entropy(self) -> Array:
        """`(rows,)`: the entropy of `probs` as a share of its greatest value, so 0 is certain and 1 uniform."""
        return np.clip(entr(self.probs).sum(1) / np.log(max(self._node.dim, 2)), 0.0, 1.0)

    @property
    def states(self) -> list[Any]:
        """The label of each column of `probs`."""
        self._require(discrete=True)
        return self._node.states

    def _moment(self, detail: Detail) -> Array:
        self._require(discrete=False)
        mean, spread, which = self._answers.shared_moments(self._node.name, detail)
        if detail == "mean" and self._node.angles:
            is_gap = self._evidence.column(self._node.lag(0)).mask()
            mean = np.where(is_gap & np.isin(np.arange(self._node.dim), self._node.angles), wrapped(mean), mean)
        return (
            self._finished(memory.copy(mean)) if detail == "mean" or spread is None else self._finished(spread, which)
        )

    def _finished(self, distinct: Array, which: Ints | None = None) -> Array:
        result = distinct if which is None else memory.take(np.ascontiguousarray(distinct), which)
        if _has_nan(distinct) and _has_nan(result):
            row = self._evidence.describe_row(int(np.argwhere(np.isnan(result))[0, 0]))
            raise DataError(f"The posterior of {self._node.name!r} overflows in {row}. Check for explosive dynamics.")
        ordered: Array = self._evidence.in_given_order(result)
        return ordered

    def _require(self, discrete: bool) -> None:
        if self._node.discrete != discrete:
            fields = ".probs and .states" if self._node.discrete else ".mean, .cov and .std"
            raise AttributeError(f"Node {self._node.name!r} is {self._node.kind}, so its posterior has {fields}.")


class Posterior:
    """What `gm.infer`, `gm.forecast` and `Filter.update` return. `posterior[name]` is a `NodePosterior`, for any node.

    Attributes
    ----------
    log_likelihood : float or None
        Of all the evidence. For a forecast that includes the data, and for a `Filter` the earlier rows. Under an
        approximation it is a bound, an estimate or None.
    row_log_likelihood : array or None
        `(rows,)`: each row given those before it in its sequence. None under the methods that update groups in turn.
    cost : float or None
        The summed squared error, where zero noise leaves no likelihood.
    exact, method, reason
        Whether it is exact, the method used, and why that one. For nonlinear nodes the method can also be "mixture" or
        "sigma_points". Only "exact" counts as exact, even where another happens to lose nothing.
    sequence : array
        `(rows,)`: each row's sequence, by its id or its place in the list.
    groups : tuple
        The hidden nodes that an approximation kept together.
    converged : bool
        Whether the approximation met its `tol`. Under Gibbs, whether every R-hat is at most 1.1.
    history : array or None
        The lower bound after each sweep from the best start. Under "loopy", each sweep's largest change.
    log_likelihood_error : float or None
        Under particles, the estimate's standard error. Under quadrature, its change when points were last added.
    r_hat, ess, mc_error : dict or None
        Under Gibbs, by hidden node and `(rows, states or dim)`: split R-hat, the effective sample size, and the Monte
        Carlo error of each probability or mean.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> rain = graph.discrete("rain", ["no", "yes"], table=[0.8, 0.2])
    >>> graph.edge(rain, graph.discrete("road", ["clear", "jammed"], table=[[0.9, 0.1], [0.4, 0.6]]))
    >>> posterior = gm.infer(graph, {"road": "jammed"})
    >>> posterior["rain"].probs.round(2).tolist(), posterior.exact
    ([[0.4, 0.6]], True)
    """

    def __init__(
        self,
        answers: Answers,
        evidence: Evidence,
        log_likelihood: float | None,
        provenance: Provenance,
        memory_limit: float,
        cost: float | None = None,
    ) -> None:
        self.log_likelihood, self.cost = log_likelihood, cost
        self.exact, self.method = provenance.exact, provenance.label
        self.reason, self.groups = provenance.reason, provenance.groups
        diagnostics = answers.diagnostics
        self.converged, self.history = diagnostics.converged, diagnostics.history
        self.log_likelihood_error = (
            0.0 if diagnostics.error is None and provenance.label in _SUMMING else diagnostics.error
        )
        self.r_hat, self.ess = _in_given_order(diagnostics.r_hat, evidence), _in_given_order(diagnostics.ess, evidence)
        self.mc_error = _in_given_order(diagnostics.mc_error, evidence)
        self._answers, self._evidence, self._names = answers, evidence, evidence.structure.visible
        self._nodes, self._memory_limit = dict[str, NodePosterior](), memory_limit
        diagnostics.warn_unless_converged(provenance.label)

    def __getitem__(self, node: str | Node) -> NodePosterior:
        name = node.name if isinstance(node, Node) else node
        if name not in self._names:
            raise GraphError(f"The graph has no node {name!r}. {suggestion(name, self)}")
        if name not in self._nodes:
            self._nodes[name] = NodePosterior(
                self._evidence.structure.nodes[name], self._answers, self._evidence, self._memory_limit
            )
        return self._nodes[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __repr__(self) -> str:
        facts = [f"{self.method} Posterior of {self._evidence.rows} rows", *(["approximate"] if not self.exact else [])]
        facts += [] if self.log_likelihood is None else [f"log-likelihood {self.log_likelihood:.6g}"]
        facts += [] if self.cost is None else [f"cost {self.cost:.6g}"]
        return f"<{', '.join(facts + (['not converged'] if not self.converged else []))}>"

    def _repr_html_(self) -> Any:
        return render("posterior", self)

    @cached_property
    def row_log_likelihood(self) -> Array | None:
        """`(rows,)`: each row given the earlier ones of its sequence. None where the method has no such figure."""
        terms = self._answers.row_log_likelihood()
        return None if terms is None else self._evidence.in_given_order(terms)

    def joint(self, *nodes: str | Node | Iterable[str | Node]) -> Array:
        """The joint probabilities of some discrete nodes in each row.

        Parameters
        ----------
        *nodes : Node or name
            Discrete nodes.

        Returns
        -------
        array
            `(rows, states of the first, states of the second, ...)`.

        Raises
        ------
        gm.Error
            Under a method that updates groups in turn, or past `memory_limit`.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> rain = graph.discrete("rain", ["no", "yes"], table=[0.8, 0.2])
        >>> graph.edge(rain, graph.discrete("road", ["clear", "jammed"], table=[[0.9, 0.1], [0.4, 0.6]]))
        >>> gm.infer(graph, {}).joint("rain", "road").round(2).tolist()
        [[[0.72, 0.08], [0.08, 0.12]]]
        """
        named = [self[one]._node for given in nodes for one in _several(given)]
        if not named or not all(node.discrete for node in named) or len(set(named)) < len(named):
            raise Error("joint takes one or more discrete nodes, each named once, as in post.joint('a', 'b').")
        entries = self._evidence.rows * math.prod(node.dim for node in named)
        _require_room("These joint probabilities", entries, self._memory_limit, "Name fewer nodes,")
        table = self._answers.joint(tuple(node.name for node in named))
        if table is None:
            raise Error(
                f"The method {self.method!r} gives no joint here. Add a child of those nodes, and read its posterior."
            )
        return self._evidence.in_given_order(table)

    @cached_property
    def sequence(self) -> Array:
        """`(rows,)`: the sequence that each row belongs to: its value in the `sequence` column, or its place."""
        evidence = self._evidence
        numbers: Array = evidence.in_given_order(evidence.sequence_of)
        if evidence.ids is None:
            return numbers
        import pandas as pd

        return np.asarray(pd.Index(evidence.ids, tupleize_cols=False))[numbers]

    def to_frame(self, names: str | Node | Iterable[str | Node] | None = None, *, sequence: bool | None = None) -> Any:
        """The posterior as a table, with the data's index. A forecast continues an index that rises evenly.

        Parameters
        ----------
        names : name or list, optional
            The nodes. By default, all.
        sequence : bool, optional
            Whether a first column says which sequence each row belongs to. By default it does where the graph has a
            per-sequence Gaussian, and the index does not already say.

        Returns
        -------
        pandas.DataFrame
            With the columns `<entry>.mean` and `<entry>.std`, or `<node>=<label>`.

        Raises
        ------
        gm.GraphError
            If a node is unknown.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> rain = graph.discrete("rain", ["no", "yes"], table=[0.8, 0.2])
        >>> graph.edge(rain, graph.discrete("road", ["clear", "jammed"], table=[[0.9, 0.1], [0.4, 0.6]]))
        >>> gm.infer(graph, {"road": ["clear", "jammed"]}).to_frame("rain").round(2)
           rain=no  rain=yes
        0      0.9       0.1
        1      0.4       0.6
        """
        import pandas as pd

        labels, blocks = [], [np.zeros((self._evidence.rows, 0))]
        for name in self if names is None else _several(names):
            posterior, node = self[name], self[name]._node
            if node.discrete:
                labels += [f"{node.name}={label}" for label in node.states]
                blocks.append(posterior.probs)
            else:
                entries = self._evidence.columns.get(node.name) or node.entry_names()
                labels += [f"{entry}.{moment}" for entry in entries for moment in ("mean", "std")]
                blocks.append(np.stack([posterior.mean, posterior.std], axis=2).reshape(len(posterior.mean), -1))
        frame = pd.DataFrame(np.hstack(blocks), columns=labels, index=self._evidence.index)
        column = self._evidence.sequence_column
        if sequence is None:
            has_effects = any(node.is_carried for node in self._names.values())
            sequence = (
                has_effects and self._evidence.sequences > 1 and (column is None or column not in frame.index.names)
            )
        if sequence:
            frame.insert(0, "sequence" if column is None else column, self.sequence, allow_duplicates=True)
        return frame


def _require_room(what: str, floats: int, memory_limit: float, cure: str) -> None:
    if FLOAT * floats > max(memory_limit, _ALWAYS_GIVEN):
        raise TooLargeError(
            f"{what} need {in_bytes(FLOAT * floats)} of memory, and memory_limit is {in_bytes(memory_limit)}. {cure} "
            "or raise memory_limit."
        )


def _in_given_order(figures: dict[str, Array], evidence: Evidence) -> dict[str, Array]:
    return {name: evidence.in_given_order(values) for name, values in figures.items()} if figures else {}


def _has_nan(array: Array) -> bool:
    if array.size <= 16:
        return any(map(math.isnan, array.ravel().tolist()))
    return any(in_threads(lambda chunk: np.isnan(array[chunk].max()), spans_of_work(len(array), MOVE * array[0].size)))


def _several(given: str | Node | Iterable[str | Node]) -> Iterable[str | Node]:
    return [given] if isinstance(given, str | Node) or not isinstance(given, Iterable) else given
