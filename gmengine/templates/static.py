"""Models of independent rows."""

from typing import Any

from gmengine.graph.graph import Graph
from gmengine.templates.outputs import outputs
from gmengine.templates.sizes import check_factors, check_sizes


def fa(dim: int, latent: int) -> Graph:
    """Factor analysis: `y = bias + C x + v`, with `x ~ N(0, I)` and a diagonal noise.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    latent : int
        The number of entries of the hidden node `x`.

    Returns
    -------
    Graph
        It learns "x->y", "y.bias" and "y.noise".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.fa(6, 2)).algorithm
    'Gaussian conditioning (linear projection)'
    """
    check_factors("fa", dim, latent)
    return _factors(dim, latent, "diag")


def spca(dim: int, latent: int) -> Graph:
    """Sensible (probabilistic) PCA: factor analysis with one noise variance for all columns.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    latent : int
        The number of entries of the hidden node `x`.

    Returns
    -------
    Graph
        It learns "x->y", "y.bias" and "y.noise".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.spca(6, 2)).algorithm
    'Gaussian conditioning (linear projection)'
    """
    check_factors("spca", dim, latent)
    return _factors(dim, latent, "spherical")


def mog(dim: int, states: int, *, noise: Any = "full", tied: bool = False, distribution: Any = None) -> Graph:
    """A mixture of Gaussians, or of any distribution: `s` chooses the parameters of `y`.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    states : int
        The number of states of the hidden node `s`.
    noise : value
        The covariance of `y`: "full", "diag", "spherical", or a value.
    tied : bool
        Share the noise among the states; or of a distribution, all parameters but the first.
    distribution : str, Distribution or dict, optional
        In place of the Gaussian. A dict from each column to its own gives a node for each, and so a latent class model.
        There "gaussian" is a Gaussian node, a list of labels is a discrete one, and a pair such as
        `("binomial", {"trials": 10})` fixes parameters.

    Returns
    -------
    Graph
        It learns "s.table" and the parameters of `y`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> list(gm.templates.mog(2, 3, distribution={"visits": "poisson", "plan": ["basic", "full"]}))
    ['s', 'visits', 'plan']
    """
    check_sizes("mog", dim=dim, states=states)
    graph = Graph()
    s = graph.discrete("s", states)
    for y in outputs(graph, dim, noise, distribution):
        if y.discrete:
            graph.edge(s, y)
        else:
            graph.switch(s, y, only=[*y.intercepts][:1] if tied else None)
    return graph


def mixture_of_fa(dim: int, latent: int, states: int) -> Graph:
    """A mixture of factor analysers: `s` chooses the bias and the loadings of `y`, and the diagonal noise is shared.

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
        It learns "s.table", "x->y", "y.bias" and "y.noise".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.mixture_of_fa(6, 1, 2)).exact
    True
    """
    check_factors("mixture_of_fa", dim, latent)
    check_sizes("mixture_of_fa", states=states)
    graph = _factors(dim, latent, "diag")
    graph.switch(graph.discrete("s", states), "y", only=["bias", "x->y"])
    return graph


def pca(dim: int, latent: int) -> Graph:
    """Principal components: factor analysis with no noise, so that a fit has a cost in place of a likelihood.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    latent : int
        The number of entries of the hidden node `x`.

    Returns
    -------
    Graph
        It learns "x->y" and "y.bias".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.pca(6, 2)).algorithm
    'least-squares projection (PCA)'
    """
    check_factors("pca", dim, latent)
    return _factors(dim, latent, 0)


def vq(dim: int, states: int) -> Graph:
    """Vector quantisation: a mixture of Gaussians with no noise, so that EM is k-means.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    states : int
        The number of states of the hidden node `s`.

    Returns
    -------
    Graph
        It learns "s.table" and "y.bias".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.explain(gm.templates.vq(2, 8)).algorithm
    'nearest neighbour (vector quantisation)'
    """
    check_sizes("vq", dim=dim, states=states)
    return mog(dim, states, noise=0, tied=True)


def ica(dim: int, latent: int | None = None, *, noise: Any = 0, density: Any = "sech") -> Graph:
    """Independent components: `y = bias + C g(w) + v`, with `w ~ N(0, I)`.

    Parameters
    ----------
    dim : int
        The number of columns of the observed node `y`.
    latent : int, optional
        The number of sources `x`. By default, one for each column.
    noise : value
        0 for classic ICA, or "diag" or "spherical" for noisy ICA.
    density : str, scipy distribution or list
        That of the sources, as for `Graph.nonlinear`. With "auto", a fit picks each source's tails.

    Returns
    -------
    Graph
        It learns "x->y", "y.bias" and any "y.noise".

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Notes
    -----
    Classic ICA is fitted by preconditioned L-BFGS on the relative gradient, from the principal components.
    `accelerate=False` uses the covariant rule, ΔW ∝ (I - tanh(x) xᵀ) W for the default density. The same holds for any
    graph of this structure.

    - With fewer sources than columns, it works within the principal subspace. There is a cost, which the iterations do
      not change.
    - With gaps, or more sources than columns, it goes by mixtures. Past 256 joint components, where the data have a
      density, `gm.infer` works but `gm.fit` refuses: give the node a noise, or fit the complete rows.
    - Complete data that span fewer dimensions than there are sources are a `gm.DataError` that names the cause.
    - Light-tailed sources under a heavy-tailed density, or the reverse, may stay mixed, so the fit warns.
    - Weights with a mask or a tie take quasi-Newton steps themselves, which needs a start.
    - Under a density with an edge or a spike ("uniform", or g="cube"), the fit maximises a smooth stand-in, whose
      values `history` holds, and warns.

    Examples
    --------
    >>> gm.explain(gm.templates.ica(3)).algorithm
    'unmixing by change of variables (classic ICA)'
    """
    latent = dim if latent is None else latent
    check_sizes("ica", dim=dim, latent=latent)
    graph = Graph()
    graph.edge(graph.nonlinear("x", latent, density=density), graph.gaussian("y", dim, noise=noise, observed=True))
    return graph


def _factors(dim: int, latent: int, noise: Any) -> Graph:
    graph = Graph()
    x = graph.gaussian("x", latent, bias=0, noise=1)
    y = graph.gaussian("y", dim, noise=noise, observed=True)
    graph.edge(x, y)
    return graph
