"""Models of rows in time."""

from typing import Any

from gmengine.graph.graph import Graph
from gmengine.templates.sizes import check_sizes
from gmengine.templates.static import mog


def hmm(dim: int, states: int, *, noise: Any = "full", tied: bool = False, distribution: Any = None) -> Graph:
    """A hidden Markov model: a mixture whose state depends on the state before.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    states : int
        The number of states of the hidden node `s`.
    noise, tied, distribution
        As for `mog`.

    Returns
    -------
    Graph
        It learns "s.table", "s.initial" and the parameters of `y`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.hmm(1, 3, distribution="gamma")).algorithm
    'forward-backward'
    """
    check_sizes("hmm", dim=dim, states=states)
    graph = mog(dim, states, noise=noise, tied=tied, distribution=distribution)
    graph.edge(graph["s"].lag(1), "s")
    return graph


def lds(dim: int, latent: int, *, noise: Any = "diag", inputs: int = 0) -> Graph:
    """A linear dynamical system: `x[t] = A x[t-1] + w`, and `y = bias + C x + v`.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    latent : int
        The number of entries of the hidden node `x`.
    noise : value
        The covariance of `y`: "full", "diag", "spherical", or a value.
    inputs : int
        The size of an input `u` that feeds both nodes.

    Returns
    -------
    Graph
        It learns "x[t-1]->x", "x.noise", "x.initial_mean", "x->y", "y.bias" and "y.noise", and any "u->x" and "u->y".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Notes
    -----
    Only the fixed initial covariance sets the scale of `x`, so the likelihood can keep rising as the state grows and
    the loadings shrink. **A fit can have a very large state and tiny loadings.** Their product, the forecasts and the
    likelihood are sound. For a state in readable units, declare it with `noise=1`, or fix a loading.

    Examples
    --------
    >>> gm.explain(gm.templates.lds(6, 2)).algorithm
    'Kalman filter and RTS smoother'
    """
    check_sizes("lds", dim=dim, latent=latent)
    check_sizes("lds", least=0, inputs=inputs)
    graph = Graph()
    x = graph.gaussian("x", latent, bias=0)
    y = graph.gaussian("y", dim, noise=noise, observed=True)
    graph.edge(x.lag(1), x)
    graph.edge(x, y)
    if inputs:
        u = graph.input("u", inputs)
        graph.edge(u, x)
        graph.edge(u, y)
    return graph


def switching_lds(dim: int, latent: int, states: int) -> Graph:
    """A linear dynamical system whose bias, dynamics and noise are picked in each row by a Markov chain `s`.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    latent : int
        The number of entries of the hidden node `x`.
    states : int
        The number of states of the hidden node `s`.

    Returns
    -------
    Graph
        It learns "s.table", "s.initial", "x.bias" and all that `lds` does.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.switching_lds(6, 2, 3)).method
    'collapse'
    """
    check_sizes("switching_lds", dim=dim, latent=latent, states=states)
    graph = Graph()
    s = graph.discrete("s", states)
    x = graph.gaussian("x", latent)
    y = graph.gaussian("y", dim, noise="diag", observed=True)
    graph.edge(s.lag(1), s)
    graph.edge(x.lag(1), x)
    graph.switch(s, x, only=["bias", "x[t-1]->x", "noise"])
    graph.edge(x, y)
    return graph


def factorial_hmm(dim: int, states: int, chains: int) -> Graph:
    """Independent Markov chains `s0`, `s1`, ... whose effects on `y` add up, with one full noise.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    states : int
        Of each chain.
    chains : int
        How many.

    Returns
    -------
    Graph
        It learns "s0.table", "s0.initial", "s0->y", ..., "y.bias" and "y.noise".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.factorial_hmm(6, 2, 3)).interface
    ('s0', 's1', 's2')
    """
    check_sizes("factorial_hmm", dim=dim, states=states, chains=chains)
    graph = Graph()
    hidden = [graph.discrete(f"s{chain}", states) for chain in range(chains)]
    y = graph.gaussian("y", dim, observed=True)
    for s in hidden:
        graph.edge(s.lag(1), s)
        graph.edge(s, y)
    return graph
