"""Prebuilt graphs, made of DSL calls alone. The observed node is "y"; the hidden ones are "x" and "s"."""

from collections.abc import Callable
from typing import NoReturn

from gmengine.errors import GraphError, suggestion
from gmengine.graph.graph import Graph
from gmengine.templates.effects import item_response, mixed_model, range_and_bearing, stochastic_volatility, tracking
from gmengine.templates.static import fa, ica, mixture_of_fa, mog, pca, spca, vq
from gmengine.templates.temporal import factorial_hmm, hmm, lds, switching_lds

__all__ = [
    "by_name",
    "fa",
    "factorial_hmm",
    "hmm",
    "ica",
    "item_response",
    "lds",
    "mixed_model",
    "mixture_of_fa",
    "mog",
    "pca",
    "range_and_bearing",
    "spca",
    "stochastic_volatility",
    "switching_lds",
    "tracking",
    "vq",
]

# Those for any table of real numbers; and with them, all that need nothing but sizes.
TEMPLATES: dict[str, Callable[..., Graph]] = {
    template.__name__: template
    for template in (fa, spca, pca, mog, vq, hmm, lds, ica, factorial_hmm, mixture_of_fa, switching_lds)
}
BY_SIZES = TEMPLATES | {template.__name__: template for template in (item_response, mixed_model, stochastic_volatility)}


def by_name(name: str) -> Callable[..., Graph]:
    """The template of a name.

    Parameters
    ----------
    name : str
        Any template that needs only sizes.

    Returns
    -------
    function
        That template.

    Raises
    ------
    gm.GraphError
        If there is none.

    Examples
    --------
    >>> gm.templates.by_name("hmm") is gm.templates.hmm
    True
    """
    if name not in BY_SIZES:
        raise GraphError(f"There is no template {name!r}. {suggestion(name, BY_SIZES)}")
    return BY_SIZES[name]


def __getattr__(name: str) -> NoReturn:
    raise AttributeError(f"There is no template {name!r}. {suggestion(name, BY_SIZES)}")
