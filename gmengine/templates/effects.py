"""Models with a hidden Gaussian under something that is not linear and Gaussian, or with a random effect."""

from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import GraphError
from gmengine.graph.graph import Graph
from gmengine.parameters.param import Param
from gmengine.templates.outputs import outputs
from gmengine.templates.sizes import check_sizes


def item_response(dim: int, latent: int = 1, *, distribution: Any = "bernoulli") -> Graph:
    """Items that load on abilities `x`, which are N(0, I).

    Parameters
    ----------
    dim : int
        The number of items `y`.
    latent : int
        The number of abilities.
    distribution : str or Distribution
        The default gives the two-parameter logistic model, and `Ordinal` the graded response model.

    Returns
    -------
    Graph
        It learns "x->y" and the items' intercepts or cuts.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.item_response(5)).method
    'quadrature'
    """
    check_sizes("item_response", dim=dim, latent=latent)
    graph = Graph()
    x = graph.gaussian("x", latent, bias=0, noise=1)
    for y in outputs(graph, dim, "full", distribution):
        graph.edge(x, y)
    return graph


def mixed_model(dim: int = 1, *, inputs: int = 0, slopes: bool = False, distribution: Any = None) -> Graph:
    """A regression of `y` on an input `u`, with a random intercept `x` for each sequence.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    inputs : int
        The size of `u`.
    slopes : bool
        Give `x` a random slope on each entry of `u` too.
    distribution : str or Distribution, optional
        In place of the Gaussian, for a generalised linear mixed model.

    Returns
    -------
    Graph
        It learns "x.noise", "u->y" and the parameters of `y`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.mixed_model(inputs=1, slopes=True)).exact
    True
    """
    check_sizes("mixed_model", dim=dim)
    check_sizes("mixed_model", least=1 if slopes else 0, inputs=inputs)
    if slopes and dim > 1:
        raise GraphError("mixed_model takes random slopes for one column. For more, declare the graph yourself.")
    graph = Graph()
    x = graph.gaussian("x", 1 + inputs if slopes else dim, bias=0, per_sequence=True)
    u, used = graph.input("u", inputs) if inputs else None, 0
    for y in outputs(graph, dim, "full", distribution):
        if y.discrete:
            raise GraphError(f"mixed_model needs a distribution for {y.name!r}, such as 'bernoulli' or Ordinal.")
        entries, used = np.eye(x.dim)[used : used + y.dim], used + y.dim
        graph.edge(x, y, entries[0] + u @ np.eye(x.dim)[1:] if u and slopes else entries)
        if u:
            graph.edge(u, y)
    return graph


def stochastic_volatility(dim: int = 1) -> Graph:
    """Returns `y` with mean 0 and the spread `std * exp(x)`, where `x` is a stationary autoregression.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.

    Returns
    -------
    Graph
        It learns "x[t-1]->x", "x.noise" and "y.std".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.stochastic_volatility()).method
    'structured'
    """
    check_sizes("stochastic_volatility", dim=dim)
    graph = Graph()
    x = graph.gaussian("x", dim, bias=0, initial="stationary")
    graph.edge(x.lag(1), x)
    graph.edge(x, graph.observed("y", "normal", dim, mean=0), 1, to="std")
    return graph


def range_and_bearing(state: Array) -> Array:
    """The range and the bearing of a position from the origin, as a function for an edge.

    Parameters
    ----------
    state : array
        `(points, dim)`, with east and north first.

    Returns
    -------
    array
        `(points, 2)`. The bearing is in radians, anticlockwise from the east.

    Examples
    --------
    >>> gm.templates.range_and_bearing(np.array([[3.0, 4.0]])).round(2)
    array([[5.  , 0.93]])
    """
    return np.column_stack([np.hypot(state[:, 0], state[:, 1]), np.arctan2(state[:, 1], state[:, 0])])


def tracking(initial: Any, *, step: float = 1.0, acceleration: Any = None, noise: Any = "diag") -> Graph:
    """A target `x` = (east, north, and their velocities), read as `y` = (range, bearing).

    Parameters
    ----------
    initial : (mean, cov)
        Of its first state.
    step : float
        The time between readings.
    acceleration : float, optional
        Its velocity is a random walk, whose variance grows by this in unit time. It is learnt unless given.
    noise : value
        The covariance of `y`: "full", "diag", "spherical", or a value.

    Returns
    -------
    Graph
        It learns "y.noise" and the acceleration, unless they are given.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.tracking(([100, 30, 0, -1], 25))).method
    'sigma_points'
    """
    variance = Param(1.0, name="acceleration", bounds=(0, None)) if acceleration is None else acceleration
    graph, shocks = Graph(), np.kron([[step**3 / 3, step**2 / 2], [step**2 / 2, step]], np.eye(2))
    x = graph.gaussian("x", 4, bias=0, noise=variance * shocks, initial=initial)
    graph.edge(x.lag(1), x, np.kron([[1, step], [0, 1]], np.eye(2)))
    graph.edge(x, graph.gaussian("y", 2, bias=0, noise=noise, observed=True, angles=[1]), function=range_and_bearing)
    return graph
