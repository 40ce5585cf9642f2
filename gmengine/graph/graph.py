"""The DSL."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.display import render
from gmengine.distributions import Distribution
from gmengine.distributions.named import as_distribution
from gmengine.errors import GraphError, TooLargeError, suggestion
from gmengine.graph.declared import Declared, declare, declare_covariance, require_entries
from gmengine.graph.durations import Durations
from gmengine.graph.functions import FunctionEdge, declare_keywords
from gmengine.graph.links import Nonlinearity, checked_links
from gmengine.graph.nodes import (
    MAX_NODES,
    Kind,
    Node,
    Ref,
    checked_angles,
    checked_columns,
    checked_labels,
    checked_size,
)
from gmengine.graph.params import Params
from gmengine.graph.resolve import Declaration, Switch, resolve
from gmengine.graph.revalue import require_as_derived, revalued_declarations
from gmengine.graph.structure import LINK, Structure, Values
from gmengine.parameters.constraints import REAL, SIMPLEX
from gmengine.parameters.param import Param

Columns = Hashable | Iterable[Hashable] | None


class Graph:
    """A graphical model of one row of data.

    Without lagged edges the rows are independent cases. With them, they are time steps. The methods add nodes and
    edges; no function that is given a graph changes it.

    Attributes
    ----------
    nodes : dict
        The nodes by name, in the order declared. `graph[name]` gives one, and `name in graph` tests for it.
    params : dict
        A copy of each parameter that has a value, by key and by its Param's name.

    Notes
    -----
    A parameter is written in one of these ways:

    - `None` learns it. Until then a bias counts as 0, and any other parameter makes a query fail.
    - "full", "diag" or "spherical" learns a covariance of that form.
    - A number fixes every entry of a bias or rate, or that multiple of the identity for a covariance or a square
      weight.
    - An array fixes it. For a covariance, one axis is a diagonal and two or more are matrices. For a node of `dim` 1
      under one switch, a vector may hold one number for each state.
    - A scipy sparse array fixes a table. A table that is mostly zeros costs its nonzeros, however it is written.
    - A `gm.Param` learns it with a start, a mask, a prior, bounds or a tie.
    - An input node, or a formula with one, makes it vary by row: see `Graph.input`.
    - A formula works it out from Params: see `gm.Param`.

    Each switch puts a leading axis, shown here as `…`, on the parameters that it governs, in the order declared.

    - "y.bias", and a distribution's parameters such as "y.rate", are `(…, dim)`.
    - "y.noise" is `(…, dim, dim)` if full, `(…, dim)` if diagonal, and `(…)` if spherical or zero.
    - "x->y", "x[t-1]->y" and, with `to`, "x->y.scale" are `(…, y.dim, x.dim)`.
    - "s.table" has an axis for each discrete parent, in the order of their edges, and then one for `s`.
    - "s.initial", "x.initial_mean" and "x.initial_cov" keep only the leading axes that are not lagged.

    A value is copied along leading axes that have length 1, or along all of them if it has none. A table must have its
    axes.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> s = graph.discrete("s", 2)
    >>> graph.edge(s.lag(1), s)
    >>> graph.switch(s, graph.gaussian("y", observed=True))
    >>> gm.explain(graph).model
    'hidden Markov model'
    """

    def __init__(self) -> None:
        self._declarations: dict[str, Declaration] = {}
        self._structure: Structure | None = None

    def gaussian(
        self,
        name: str,
        dim: int = 1,
        *,
        bias: Any = None,
        noise: Any = "full",
        initial: Any = None,
        observed: bool = False,
        per_sequence: bool = False,
        angles: Iterable[int] | None = None,
        columns: Columns = None,
    ) -> Node:
        """Add a node `bias + Σ weight @ parent + N(0, noise)`.

        Parameters
        ----------
        name : str
            The node's name, which begins the keys of its parameters.
        dim : int
            Its number of entries.
        bias : value, optional
            It is learnt unless given, so write `bias=0` for a node that should have none.
        noise : value
            The covariance, or its form to learn it. 0 is exact.
        initial : (mean, cov), "stationary" or "diffuse", optional
            What holds in the first `L` rows of a sequence, where `L` is its longest lagged edge or switch. See the
            notes.
        observed : bool
            Whether data are expected for it.
        per_sequence : bool
            Draw it once for each sequence, as a random effect.
        angles : list of int, optional
            The entries of an observed node that wrap around, in radians.
        columns : list, optional
            The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...

        Returns
        -------
        Node
            The new node.

        Raises
        ------
        gm.GraphError
            If the name is taken, or a value has the wrong shape or range.

        Notes
        -----
        The first rows are:

        - Under `(mean, cov)`, independent draws from it, whatever the parents. Either part may be a `gm.Param`.
        - Left out, the same, with a learnt mean and the identity as covariance, whatever the data's units. But an
          observed node with an edge from its own past is conditioned on its first `L` complete rows in succession,
          which are not scored.
        - Under "stationary", drawn jointly from the long-run distribution. It is an error if there is not exactly one.
        - Under "diffuse", under an improper prior of density 1. Directions that the data do not determine get infinite
          variance, and their means carry no information. `gm.fit` refuses if they are seen only through learnt weights.

        A `per_sequence` node has no lags, and its parents are per-sequence too. It cannot be the parent of a
        "stationary" chain, nor of a per-sequence discrete node.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> x = graph.gaussian("x", bias=0, noise=3)
        >>> graph.edge(x, graph.gaussian("y", bias=0, noise=1, observed=True), 1)
        >>> gm.infer(graph, [4.0])["x"].mean.round(2)
        array([[3.]])
        """
        node = self._new_node(name, "gaussian", dim, columns, observed=bool(observed), per_sequence=bool(per_sequence))
        node = replace(node, angles=checked_angles(node, angles))
        return self._add(node, _normal_params(node, bias, noise, initial), initial, ("stationary", "diffuse"))

    def discrete(
        self,
        name: str,
        states: int | Iterable[Hashable],
        *,
        table: Any = None,
        initial: Any = None,
        observed: bool = False,
        per_sequence: bool = False,
        columns: Columns = None,
    ) -> Node:
        """Add a categorical node.

        Parameters
        ----------
        name : str
            The node's name, which begins the keys of its parameters.
        states : int or list
            Their number, or their labels. With labels it takes and gives labels, and otherwise 0, 1, ... A number or
            boolean in the data that equals no label matches the one text label that spells it.
        table : value, optional
            Its probabilities: an axis for each discrete parent, and its own states last.
        initial : value or "stationary", optional
            Under lags, the probabilities in the first rows. They are learnt unless given.
        observed : bool
            Whether data are expected for it.
        per_sequence : bool
            All rows of a sequence share one state. One labelled row is then enough, though a filter does not know it in
            the rows before.
        columns : list, optional
            The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...

        Returns
        -------
        Node
            The new node.

        Raises
        ------
        gm.GraphError
            If the name is taken, or a value has the wrong shape or range.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> coin = graph.discrete("coin", ["heads", "tails"], observed=True)
        >>> gm.fit(graph, ["heads", "tails", "heads", "heads"]).graph.params["coin.table"].round(2)
        array([0.75, 0.25])
        """
        labels = checked_labels(name, states)
        size = states if labels is None else len(labels)
        flags = {"observed": bool(observed), "per_sequence": bool(per_sequence)}
        node = self._new_node(name, "discrete", size, columns, labels=labels, **flags)
        params = {f"{name}.table": declare(f"{name}.table", SIMPLEX, (node.dim,), table)}
        if not isinstance(initial, str):
            params[f"{name}.initial"] = declare(f"{name}.initial", SIMPLEX, (node.dim,), initial)
        return self._add(node, params, initial, ("stationary",))

    def poisson(
        self, name: str, dim: int = 1, *, rate: Any = None, initial: Any = None, columns: Columns = None
    ) -> Node:
        """Add observed counts with the mean `rate * exp(Σ weight @ parent)`. It is short for
        `observed(name, "poisson")`.

        Parameters
        ----------
        name : str
            The node's name, which begins the keys of its parameters.
        dim : int
            Its number of entries.
        rate : value, optional
            It is learnt unless given.
        initial : value or "stationary", optional
            Under lags, the rate in the first rows. Its key is "y.initial".
        columns : list, optional
            The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...

        Returns
        -------
        Node
            The new node.

        Raises
        ------
        gm.GraphError
            If the name is taken, or a value has the wrong shape or range.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> faults = graph.poisson("faults")
        >>> gm.fit(graph, [2, 0, 4]).graph.params["faults.rate"].round(2)
        array([2.])
        """
        node = self._new_node(name, "poisson", dim, columns, observed=True, distribution=as_distribution("poisson"))
        first = initial if initial is None or isinstance(initial, str) else {"rate": initial}
        return self._add(node, _distribution_params(node, {"rate": rate}, first), first, ("stationary",))

    def observed(
        self,
        name: str,
        distribution: str | Distribution,
        dim: int = 1,
        *,
        columns: Columns = None,
        initial: Mapping[str, Any] | str | None = None,
        **parameters: Any,
    ) -> Node:
        """Add an observed node whose entries are independent draws from a distribution, given its parents.

        Parameters
        ----------
        name : str
            The node's name, which begins the keys of its parameters.
        distribution : str or Distribution
            "normal", "student_t", "gamma", "exponential", "lognormal", "weibull", "beta", "von_mises", "bernoulli",
            "binomial", "poisson" or "negative_binomial"; one of `gm.distributions`; or your own.
        dim : int
            Its number of entries.
        columns : list, optional
            The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...
        initial : dict or "stationary", optional
            Under lags, the parameters in the first rows, with keys like "y.initial.mean". They are learnt unless given.
        **parameters : value
            The distribution's, on their natural scales. Those that are left out are learnt.

        Returns
        -------
        Node
            The new node.

        Raises
        ------
        gm.GraphError
            If the distribution has no such parameter, or a value is out of its range.

        Notes
        -----
        A gap is integrated out, and `gm.infer` gives its mean and variance. An ordinal's are those of the level's
        number, from 0. An angle's are the mean direction, and -2 log of the length of the mean of exp(iy). Where a tail
        is too heavy for a variance it is infinite, and the median stands for a mean that does not exist.

        Some likelihoods rise for ever, as with a t's `df` on normal data. Such a parameter ends large but finite, with
        a warning and no standard error: use the simpler distribution.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> wait = graph.observed("wait", "gamma", shape=2)
        >>> gm.fit(graph, [1.0, 2.0, 6.0]).graph.params["wait.mean"].round(2)
        array([3.])
        """
        law = as_distribution(distribution)
        labels = None if law.labels is None else checked_labels(name, law.labels)
        node = self._new_node(name, "observed", dim, columns, observed=True, labels=labels, distribution=law)
        return self._add(node, _distribution_params(node, parameters, initial), initial, ("stationary",))

    def input(self, name: str, dim: int = 1, *, columns: Columns = None) -> Node:
        """Add covariates: values that are given in every row, and never modelled.

        Parameters
        ----------
        name : str
            The node's name, which begins the keys of its parameters.
        dim : int
            Its number of entries.
        columns : list, optional
            The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...

        Returns
        -------
        Node
            The new node.

        Raises
        ------
        gm.GraphError
            If the name is taken, or a value has the wrong shape or range.

        Notes
        -----
        An input may also stand in place of a parameter, or in its formula. Its data are then that parameter's value in
        each row, and `gm.forecast` and `gm.sample` take those of new rows in `inputs`. Its `dim` is:

        - for a bias or rate, the node's, or 1 to fill every entry;
        - for a weight, the child's times the parent's, or 1 for a multiple of the identity;
        - for a noise, 1 (spherical), the node's (diagonal) or its square (full);
        - for a table, the number of its entries.

        A matrix is laid out row by row: pass `values.reshape(rows, -1)`. Under a switch the value is shared by all
        states, though a bias, rate or weight may hold one for each, states first. A lagged edge's weight in row t leads
        from row t - 1 to t. A value that the parameter cannot take is a `gm.DataError` that names the row.

        Such a parameter is data, so it is not in `graph.params`. It needs the rows in memory, and `gm.OnlineFit` does
        not take it. `initial` cannot vary by row, nor can anything that a "stationary" start depends on.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", noise=graph.input("variance"), observed=True)
        >>> gm.fit(graph, {"y": [0.0, 4.0], "variance": [1, 3]}).graph.params["y.bias"].round(2)  # a weighted mean
        array([1.])
        """
        return self._add(self._new_node(name, "input", dim, columns), {}, None, ())

    def nonlinear(
        self,
        name: str,
        dim: int = 1,
        g: Any = None,
        *,
        density: Any = None,
        bias: Any = 0,
        noise: Any = 1,
        initial: Any = None,
    ) -> Node:
        """Add a node `g(bias + Σ weight @ parent + N(0, noise))`, entry by entry.

        Parameters
        ----------
        name : str
            The node's name, which begins the keys of its parameters.
        dim : int
            Its number of entries.
        g : str, function or list, optional
            "tanh", "sigmoid", "exp", "softplus", "cube", or a function that maps an array entry by entry. A list gives
            one for each entry.
        density : str, scipy distribution or list, optional
            In place of `g`, the density that g is to make of N(0, 1): "sech" (1 / (π cosh x), the default), "laplace",
            "logistic", "uniform" on (-1, 1), or "bimodal" (N(-1, 1) and N(1, 1) in equal parts). With "auto", `gm.fit`
            picks "sech" or "bimodal" for each source of ICA.
        bias, noise, initial
            As for `Graph.gaussian`, of the argument of g. "stationary" and "diffuse" are refused.

        Returns
        -------
        Node
            The new node.

        Raises
        ------
        gm.GraphError
            If the declaration is not valid; or later, if g raises, mixes entries, changes the shape or is not finite.

        Notes
        -----
        The g of a named density is accurate however far out. That of a scipy distribution goes on in a straight line
        past 37 standard deviations, or sooner where scipy's quantiles fail.

        Evidence on the node itself is inverted exactly where g is strictly monotone. A value outside the range of a
        built-in g is impossible data. A saved graph holds only the name of your own function.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> x = graph.nonlinear("x", 1, "tanh")
        >>> bool(abs(gm.sample(graph, 100)["x"]).max() < 1)
        True
        """
        node = self._new_node(name, "nonlinear", dim, None)
        node = replace(node, links=checked_links(name, node.dim, g, density))
        return self._add(node, _normal_params(node, bias, noise, initial), initial, ())

    def edge(
        self,
        parent: Node | Ref | str | Sequence[Node | Ref | str],
        child: Node | str,
        weight: Any = None,
        *,
        to: str | None = None,
        function: Callable[..., Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """Make one node depend on another.

        It adds `weight @ parent` to the child's mean, to its log probabilities, or to the link of one of its
        parameters. A discrete parent is one-hot, so it picks a column of the weight. Between discrete nodes, it adds
        an axis to the child's table instead.

        Parameters
        ----------
        parent : Node, name or node.lag(k)
            With a `function`, it may be a list of those, for one argument each.
        child : Node or name
            Any node but an input.
        weight : value, optional
            `(child.dim, parent.dim)`. It is learnt unless given.
        to : str, optional
            The parameter of the child's distribution; by default the first. Its link is the value itself for a real
            number or an angle, the logarithm of a positive one, and the log odds of a probability.
        function : callable, optional
            Add `function(parent, **parameters)` in place of a weighted parent. It maps `(points, parent.dim)` to
            `(points, child.dim)`.
        parameters : dict, optional
            The function's keywords. Those that are Params are learnt.

        Raises
        ------
        gm.GraphError
            If the edge is declared twice, or makes a cycle within one row; or later, if the function raises, or gives a
            wrong shape or a value that is not finite.

        Notes
        -----
        A distribution's parameter with a continuous parent is an intercept, and on calendar years its link can be in
        the hundreds. So it is held and saved on the link's scale, under a key like "y.mean.link". Its natural key is
        then a view, which may round to 0, 1 or infinity. `with_params` takes either.

        If a bias and a discrete parent's weight are both entirely free, `gm.fit` centres the weight's columns on zero.

        A function's parents are continuous, and its parameters are not switched. Their gradient is by differences, and
        under sigma points they have no standard errors. A diffuse state that is read only through a function is
        refused, since there is nowhere to put the points.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> graph.edge(graph.input("u"), graph.gaussian("y", observed=True))
        >>> gm.fit(graph, {"u": [0, 1, 2, 3], "y": [0.1, 1.9, 4.1, 5.9]}).graph.params["u->y"].round(2)
        array([[1.96]])
        """
        if function is not None or parameters is not None:
            if weight is not None:
                raise GraphError("An edge has a weight or a function, not both. Pass the weight in `parameters`.")
            return self._function_edge(parent, child, to, function, {} if parameters is None else parameters)
        if not isinstance(parent, Node | Ref | str) and isinstance(parent, Sequence):
            raise GraphError("Only an edge with a `function` takes a list of parents. Give each parent its own edge.")
        source, declaration = self._link(parent, child)
        node, source_node = declaration.node, self[source.name]
        key = node.edge_keys(source)[node.link_number(to)]
        if source in declaration.parents and (key in declaration.params or not node.distribution):
            raise GraphError(f"The edge {key!r} is declared twice. Remove one.")
        if key in declaration.params:
            raise GraphError(f"Two edges would share the key {key!r}. Rename the node {source.name!r}.")
        params = dict(declaration.params)
        if not (node.discrete and source_node.discrete):
            require_entries(key, node.name, (node.dim, source_node.dim))
            params[key] = declare(key, REAL, (node.dim, source_node.dim), weight)
        elif weight is not None:
            raise GraphError(
                f"The edge {key!r} joins discrete nodes, so it has no weight. Use `table` of {node.name!r}."
            )
        self._store(replace(declaration, parents=tuple(dict.fromkeys((*declaration.parents, source))), params=params))

    def switch(self, selector: Node | Ref | str, child: Node | str, only: Sequence[str] | None = None) -> None:
        """Give a node one set of parameters for each state of a discrete node.

        Parameters
        ----------
        selector : Node, name or node.lag(k)
            A discrete node.
        child : Node or name
            If it is discrete too, the weights of its continuous parents are switched.
        only : list of str, optional
            The parameters to switch: any of "bias", "noise", "initial", a distribution's parameters, and the keys of
            edges. By default, all.

        Raises
        ------
        gm.GraphError
            If the selector is not discrete, or the switch is declared twice.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> s = graph.discrete("s", 2, table=[0.5, 0.5])
        >>> graph.switch(s, graph.gaussian("y", bias=[0, 4], noise=1, observed=True), only=["bias"])
        >>> gm.infer(graph, [3.0])["s"].probs.round(3)
        array([[0.018, 0.982]])
        """
        source, declaration = self._link(selector, child)
        where = f"The switch from {str(source)!r} to {declaration.node.name!r}"
        if not self[source.name].discrete:
            raise GraphError(f"{where} needs a discrete selector. Use graph.edge for a continuous parent.")
        if any(switch.selector == source for switch in declaration.switches):
            raise GraphError(f"{where} is declared twice. Name all its parameters in one `only`.")
        is_several = isinstance(only, Iterable) and not isinstance(only, str)
        parts: Any = None if only is None else tuple(only) if is_several else (only,)
        if parts == ():
            raise GraphError(f"{where} has an empty `only`. Name a parameter, or leave `only` out to switch them all.")
        self._store(replace(declaration, switches=(*declaration.switches, Switch(source, parts))))

    def durations(self, node: Node | str, distribution: str | Distribution, *, longest: int, **parameters: Any) -> None:
        """Make a discrete chain semi-Markov: a visit to a state lasts 1 + a draw from a distribution of counts.

        The chain's table then says where a visit leads, and has a zero diagonal. The first row begins a visit, and
        the last visit may be cut short.

        Parameters
        ----------
        node : Node or name
            A discrete node with an edge from its own last row.
        distribution : str or Distribution
            Any distribution of counts. It is renormalised over 1 to `longest`.
        longest : int
            The most rows in a visit.
        **parameters : value
            The distribution's. Their keys are like "s.duration.rate", with the shape `(states, 1)`.

        Raises
        ------
        gm.GraphError
            If the chain has a continuous parent, a lag beyond 1 or a "stationary" start.

        Notes
        -----
        The engine keeps the age of the visit beside the state. `gm.explain` shows that node, and results do not. A row
        costs about states × (states + longest), but states × longest² where a sequence goes on from earlier rows, as in
        blocks and in a `Filter`.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> s = graph.discrete("s", 2, table=[[0, 1], [1, 0]], initial=[1, 0])
        >>> graph.edge(s.lag(1), s)
        >>> graph.durations(s, "binomial", longest=3, trials=2, probability=1)  # always three rows
        >>> gm.sample(graph, 8)["s"].tolist()
        [0, 0, 0, 1, 1, 1, 0, 0]
        """
        declaration, law = self._declarations[self._ref(node).name], as_distribution(distribution)
        if declaration.durations:
            raise GraphError(f"The durations of {declaration.node.name!r} are declared twice. Remove one.")
        if unknown := [name for name in parameters if name not in law.parameters]:
            raise GraphError(f"{law.name} has no parameter {unknown[0]!r}. {suggestion(unknown[0], law.parameters)}")
        durations, params = Durations(declaration.node, law, longest), dict(declaration.params)
        for key, name, constraint in zip(durations.keys, law.parameters, law.constraints, strict=True):
            params[key] = declare(key, constraint, (1, *law.shape_of(name)), parameters.get(name))
        self._store(replace(declaration, params=params, durations=durations))

    def __getitem__(self, name: str) -> Node:
        if name not in self:
            raise GraphError(f"The graph has no node {name!r}. {suggestion(name, self._declarations)}")
        return self._declarations[name].node

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._declarations

    def __iter__(self) -> Iterator[str]:
        return iter(self._declarations)

    def __repr__(self) -> str:
        return f"<Graph of {', '.join(f'{n.kind} {n.name} ({n.dim})' for n in self.nodes.values()) or 'no nodes'}>"

    def _repr_svg_(self) -> Any:
        return render("graph", self)

    def __getstate__(self) -> dict[str, Any]:
        return {"_declarations": dict(self._declarations), "_structure": None}

    @property
    def nodes(self) -> dict[str, Node]:
        """The nodes by name, in the order declared."""
        return {name: declaration.node for name, declaration in self._declarations.items()}

    @property
    def params(self) -> dict[str, Array]:
        """Copies of the parameters that have a value, with all their leading axes. Those that vary by row are data.

        A distribution's parameter with continuous parents is held as its link, under a key like "y.rate.link".
        """
        return Params(structure_of(self))

    def with_params(self, values: Mapping[str, Any]) -> "Graph":
        """A copy with these values. Fixed parameters stay fixed, and learnt ones take them as starts.

        Parameters
        ----------
        values : dict
            By key, or by a Param's name. A value that a formula derives is taken only beside the Params that give it.

        Returns
        -------
        Graph
            The copy.

        Raises
        ------
        gm.GraphError
            If a key is unknown, or a value has the wrong shape or range.

        Examples
        --------
        >>> gm.templates.mog(1, 2).with_params({"y.bias": [0, 4]}).params["y.bias"].tolist()
        [[0.0], [4.0]]
        """
        if not isinstance(values, Mapping):
            raise GraphError(f"with_params takes a dict from the keys of graph.params to values, not {values!r}.")
        structure = structure_of(self)
        copy = from_declarations(revalued_declarations(structure, values))
        require_as_derived(structure_of(copy), values)
        return copy

    def copy(self) -> "Graph":
        """A graph that can be extended without changing this one.

        Returns
        -------
        Graph
            The copy.

        Examples
        --------
        >>> mixture = gm.templates.mog(1, 2)
        >>> chain = mixture.copy()
        >>> chain.edge(chain["s"].lag(1), "s")
        >>> gm.explain(mixture).model, gm.explain(chain).model
        ('mixture of Gaussians', 'hidden Markov model')
        """
        return from_declarations(self._declarations)

    def _new_node(self, name: str, kind: Kind, size: Any, columns: Columns, **details: Any) -> Node:
        if not isinstance(name, str) or not name:
            raise GraphError(f"A node's name must be a string that is not empty, not {name!r}.")
        if name in self:
            raise GraphError(f"The graph already has a node {name!r}. Give the duplicate another name.")
        if len(self._declarations) >= MAX_NODES:
            raise TooLargeError(
                f"Node {name!r} is past the limit of {MAX_NODES:,} nodes. Join like nodes into one with a larger dim, "
                "and describe a time series by one row with lagged edges."
            )
        node = Node(name, kind, checked_size(name, "states" if kind == "discrete" else "dim", size), **details)
        return replace(node, columns=checked_columns(name, columns, node.width))

    def _add(self, node: Node, params: dict[str, Declared], initial: Any, words: tuple[str, ...]) -> Node:
        if isinstance(initial, str) and initial not in words:
            raise GraphError(
                f"Node {node.name!r}: `initial` of a {node.kind} node cannot be {initial!r}. "
                f"Give {' or '.join(['values', *map(repr, words)])}."
            )
        word = "omitted" if initial is None else initial if isinstance(initial, str) else "values"
        self._store(Declaration(node, params, word))
        return node

    def _store(self, declaration: Declaration) -> None:
        self._declarations[declaration.node.name] = declaration
        self._structure = None

    def _ref(self, given: Node | Ref | str) -> Ref:
        if not isinstance(given, Node | Ref | str):
            raise GraphError(f"Expected a node, node.lag(k) or a node's name, not {given!r}.")
        node = self[given if isinstance(given, str) else given.name]
        if isinstance(given, Node) and replace(given, columns=node.columns, links=node.links) != node:
            raise GraphError(f"The node {given.name!r} belongs to another graph. Use graph[{given.name!r}].")
        return node.lag(given.lag if isinstance(given, Ref) else 0)

    def _function_edge(self, parent: Any, child: Node | str, to: str | None, function: Any, parameters: Any) -> None:
        parents = parent if isinstance(parent, list | tuple) and not isinstance(parent, Ref) and parent else [parent]
        sources = tuple(self._link(each, child)[0] for each in parents)
        declaration = self._declarations[self._ref(child).name]
        node, link = declaration.node, declaration.node.link_number(to)
        key = ",".join([*map(str, sources[:-1]), node.edge_keys(sources[-1])[link]])
        if not callable(function):
            raise GraphError(f"The `function` of the edge {key!r} must be callable, not {function!r:.80}.")
        if node.per_sequence or any(self[source.name].discrete for source in sources):
            raise GraphError(
                f"The function on the edge {key!r} needs continuous parents or inputs, and a child that is drawn in "
                "every row. A discrete node acts by a plain edge or a switch."
            )
        params = {f"{key}.{word}": declared for word, declared in declare_keywords(key, parameters).items()}
        if any(edge.key == key for edge in declaration.functions) or params.keys() & declaration.params.keys():
            raise GraphError(f"The edge {key!r} is declared twice. Add the two functions up in one.")
        edge = FunctionEdge(key, function, sources, node.name, node.dim, link, tuple(parameters))
        self._store(replace(declaration, params=declaration.params | params, functions=(*declaration.functions, edge)))

    def _link(self, parent: Node | Ref | str, child: Node | str) -> tuple[Ref, Declaration]:
        """The checks that edges and switches share."""
        source, target = self._ref(parent), self._ref(child)
        node, source_node = self[target.name], self[source.name]
        if target.lag:
            raise GraphError(
                f"The child {str(target)!r} is lagged. Lag the parent instead: edge(parent.lag(k), child)."
            )
        if node.kind == "input":
            raise GraphError(f"The input {node.name!r} is never modelled, so it cannot have parents.")
        if source_node.per_sequence and source.lag:
            raise GraphError(f"Node {source.name!r} is the same in every row of a sequence. Use it without a lag.")
        if node.per_sequence and not source_node.per_sequence:
            raise GraphError(
                f"The per-sequence node {node.name!r} cannot depend on {source.name!r}, which varies by row."
            )
        if node.per_sequence and node.discrete and not source_node.discrete:
            raise GraphError(
                f"The per-sequence node {node.name!r} is discrete, so it cannot depend on the continuous "
                f"{source.name!r}. Turn the edge round, as in graph.switch({node.name!r}, {source.name!r})."
            )
        if not source.lag:
            self._read_within_a_row.add(source.name)
        if (
            not source.lag
            and node.name in self._read_within_a_row
            and (path := self._same_row_path(node.name, source.name))
        ):
            raise GraphError(
                f"This makes a cycle within one row: {' -> '.join(map(repr, [*path, node.name]))}. "
                "Lag one of the edges, as in node.lag(1)."
            )
        return source, self._declarations[node.name]

    @cached_property
    def _read_within_a_row(self) -> set[str]:
        """At least those nodes. An edge into any other cannot close a cycle, and needs no search."""
        return {ref.name for each in self._declarations.values() for ref in each.reads if not ref.lag}

    def _same_row_path(self, start: str, end: str) -> list[str]:
        toward_end: dict[str, str | None] = {end: None}
        pending = [end]
        while pending and start not in toward_end:
            declaration = self._declarations[pending.pop()]
            for ref in declaration.reads:
                if ref.lag == 0 and ref.name not in toward_end:
                    toward_end[ref.name] = declaration.node.name
                    pending.append(ref.name)
        path = [start] if start in toward_end else []
        while path and (following := toward_end[path[-1]]):
            path.append(following)
        return path


def structure_of(graph: Graph) -> Structure:
    """The graph, checked and resolved."""
    if not isinstance(graph, Graph):
        held = getattr(graph, "graph", None)
        hint = " Pass its `.graph`." if isinstance(held, Graph) else (" Pass its `.graph()`." if callable(held) else "")
        raise GraphError(f"Expected a gm.Graph, not {type(graph).__name__}.{hint}")
    if graph._structure is None:
        graph._structure = resolve(graph._declarations)
    return graph._structure


def declarations_of(graph: Graph) -> dict[str, Declaration]:
    return dict(graph._declarations)


def from_declarations(declarations: Mapping[str, Declaration]) -> Graph:
    graph = Graph()
    graph._declarations = dict(declarations)
    return graph


def with_values(graph: Graph, values: Values) -> Graph:
    """A copy whose learnt parameters have these values, which are on the scales that the engine reads."""
    parameters = structure_of(graph).parameters.items()
    keys = {tie: tie if p.constraint is p.constraint.unlinked else tie + LINK for tie, p in parameters}
    return graph.with_params({key: values[tie] for tie, key in keys.items()})


def with_columns(graph: Graph, columns: Mapping[str, tuple[Hashable, ...]]) -> Graph:
    """A copy whose nodes remember these columns."""
    copy = graph.copy()
    for name, names in columns.items():
        copy._store(replace(copy._declarations[name], node=replace(copy[name], columns=names)))
    return copy


def with_links(graph: Graph, links: Mapping[str, tuple[Nonlinearity, ...]]) -> Graph:
    """A copy whose nonlinear nodes have these functions."""
    copy = graph.copy()
    for name, functions in links.items():
        copy._store(replace(copy._declarations[name], node=replace(copy[name], links=functions)))
    return copy


def _normal_params(node: Node, bias: Any, noise: Any, initial: Any) -> dict[str, Declared]:
    name = node.name
    for part, given in (
        ("noise", noise),
        ("initial_cov", initial[-1] if isinstance(initial, tuple) and initial else 0),
    ):
        if isinstance(given, Param) and given.form == "full":  # a number as its start would be spread at once
            require_entries(f"{name}.{part}", name, (node.dim, node.dim))
    params = {
        f"{name}.bias": replace(declare(f"{name}.bias", REAL, (node.dim,), bias), reads_zero=bias is None),
        f"{name}.noise": declare_covariance(f"{name}.noise", node.dim, noise),
    }
    if isinstance(initial, str):
        return params
    ambiguous = isinstance(initial, list) and node.dim == 2 and all(np.isscalar(part) for part in initial)
    if ambiguous or (initial is not None and not (isinstance(initial, tuple | list) and len(initial) == 2)):
        raise GraphError(f"Node {name!r}: `initial` must be a tuple (mean, cov), 'stationary' or 'diffuse'.")
    mean, cov = (None, 1.0) if initial is None else initial
    params[f"{name}.initial_mean"] = declare(f"{name}.initial_mean", REAL, (node.dim,), mean)
    params[f"{name}.initial_cov"] = declare_covariance(f"{name}.initial_cov", node.dim, cov)
    return params


def _distribution_params(node: Node, given: Mapping[str, Any], initial: Any) -> dict[str, Declared]:
    assert node.distribution is not None
    if not (initial is None or isinstance(initial, str | Mapping)):
        raise GraphError(f"Node {node.name!r}: `initial` must be a dict of its parameters, or 'stationary'.")
    params: dict[str, Declared] = {}
    names = list(node.intercepts)
    for values, parts in [(given, names), (initial or {}, list(node.intercepts.values()))]:
        if isinstance(values, str):
            continue
        if unknown := [name for name in values if name not in names]:
            raise GraphError(
                f"{node.distribution.name} has no parameter {unknown[0]!r}. {suggestion(unknown[0], names)}"
            )
        for name, part, constraint in zip(names, parts, node.distribution.constraints, strict=True):
            key, tail = f"{node.name}.{part}", (node.dim, *node.distribution.shape_of(name))
            if key in params and name in values:
                raise GraphError(f"{key!r} holds in the first rows too. Leave it out of `initial`.")
            params[key] = params.get(key) or declare(key, constraint, tail, values.get(name))
    return params
