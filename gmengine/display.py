"""Lets graphs and results show themselves without depending on the views, which are loaded on first use."""

from importlib import import_module
from typing import Any


def render(name: str, *arguments: Any, **options: Any) -> Any:
    return import_module("gmengine.views.notebook").RENDERERS[name](*arguments, **options)
