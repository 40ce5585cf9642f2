"""Models of independent rows."""

from typing import Any

from gmengine.graph.graph import Graph
from gmengine.templates.sizes import check_factors, check_sizes


def fa(dim: int, latent: int) -> Graph:
    """Factor analysis: `y = bias + C x + noise`, with `x ~ N(0, I)` and a diagonal noise."""
    check_factors("fa", dim, latent)
    return _factors(dim, latent, "diag")


def spca(dim: int, latent: int) -> Graph:
    """Sensible (probabilistic) PCA: factor analysis with one noise variance for all columns."""
    check_factors("spca", dim, latent)
    return _factors(dim, latent, "spherical")


def mog(dim: int, states: int, *, noise: Any = "full", tied: bool = False) -> Graph:
    """A mixture of Gaussians: `s` chooses the mean of `y` and, unless `tied`, its noise."""
    check_sizes("mog", dim=dim, states=states)
    graph = Graph()
    s = graph.discrete("s", states)
    y = graph.gaussian("y", dim, noise=noise, observed=True)
    graph.switch(s, y, only=["bias"] if tied else None)
    return graph


def mixture_of_fa(dim: int, latent: int, states: int) -> Graph:
    """A mixture of factor analysers: `s` chooses the bias and loadings of `y`; the diagonal noise is shared."""
    check_factors("mixture_of_fa", dim, latent)
    check_sizes("mixture_of_fa", states=states)
    graph = _factors(dim, latent, "diag")
    graph.switch(graph.discrete("s", states), "y", only=["bias", "x->y"])
    return graph


def _factors(dim: int, latent: int, noise: str) -> Graph:
    graph = Graph()
    x = graph.gaussian("x", latent, bias=0, noise=1)
    y = graph.gaussian("y", dim, noise=noise, observed=True)
    graph.edge(x, y)
    return graph
