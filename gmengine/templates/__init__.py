"""Prebuilt graphs, made of DSL calls alone. The observed node is "y"; the hidden ones are "x" and "s"."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gmengine.errors import GraphError, listing, suggestion
from gmengine.graph.graph import Graph
from gmengine.templates.static import fa, mixture_of_fa, mog, spca
from gmengine.templates.temporal import factorial_hmm, hmm, lds, switching_lds

__all__ = ["by_name", "fa", "factorial_hmm", "hmm", "lds", "mixture_of_fa", "mog", "spca", "switching_lds"]

TEMPLATES: dict[str, Callable[..., Graph]] = {
    template.__name__: template for template in (fa, spca, mog, hmm, lds, factorial_hmm, mixture_of_fa, switching_lds)
}
NOT_BUILT = {"pca": "spca", "vq": "mog", "ica": "fa"}  # each with its nearest relative


def by_name(name: str) -> Callable[..., Graph]:
    """The template of this name."""
    if name in NOT_BUILT:
        raise GraphError(
            f"The template {name!r} is not built yet. The nearest is {NOT_BUILT[name]!r}; "
            f"those available are {listing(TEMPLATES)}."
        )
    if name not in TEMPLATES:
        raise GraphError(f"There is no template {name!r}. {suggestion(name, TEMPLATES)}")
    return TEMPLATES[name]


def _call(name: str, *args: Any, **options: Any) -> Graph:
    return by_name(name)(*args, **options)


def __getattr__(name: str) -> Callable[..., Graph]:
    if name in NOT_BUILT:
        return partial(_call, name)
    raise AttributeError(f"There is no template {name!r}. {suggestion(name, TEMPLATES)}")
