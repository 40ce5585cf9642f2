"""Lets graphs and results show themselves without importing the views, which register their renderers here."""

from collections.abc import Callable
from typing import Any

RENDERERS: dict[str, Callable[..., Any]] = {}


def render(name: str, *arguments: Any, **options: Any) -> Any:
    return RENDERERS[name](*arguments, **options)
