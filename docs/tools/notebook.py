"""A page as a Jupyter notebook: its examples become the code cells, and the text between them the others."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from docs.tools.examples import EXAMPLE

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def write(page: Path, path: Path) -> None:
    text, cells, end = page.read_text("utf-8"), [], 0
    for example in EXAMPLE.finditer(text):
        cells += [*_prose(text[end : example.start()]), new_code_cell(example["code"].rstrip())]
        end = example.end()
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=cells + _prose(text[end:]), metadata={"kernelspec": _KERNEL}), path)


def _prose(text: str) -> list[nbformat.NotebookNode]:
    """Without links to other pages, since the notebook travels alone."""
    plain = re.sub(r"\[([^\]]*)\]\([^)]*\.md[^)]*\)", r"\1", text).strip()
    return [new_markdown_cell(plain)] if plain else []
