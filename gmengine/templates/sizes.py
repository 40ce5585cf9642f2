"""Checks on a template's sizes, worded in the template's own terms."""

from gmengine.errors import GraphError
from gmengine.graph.nodes import is_whole


def check_sizes(template: str, *, least: int = 1, **sizes: int) -> None:
    for name, size in sizes.items():
        if not is_whole(size) or size < least:
            raise GraphError(f"{template}: `{name}` must be a whole number of at least {least}, not {size!r}.")


def check_factors(template: str, dim: int, latent: int) -> None:
    check_sizes(template, dim=dim, latent=latent)
    if latent > dim:
        raise GraphError(
            f"{template}: {latent} factors are too many for {dim} observed column(s). "
            f"Make `latent` at most {dim}; it is usually much smaller."
        )
