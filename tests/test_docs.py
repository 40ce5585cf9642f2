"""The examples in the README and the docs run, and the reference leaves nothing out."""

import re
import tempfile
from pathlib import Path

import pytest

import gmengine as gm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_examples(page):
    """In order, in one namespace. Blank lines in front make a traceback point at the page's own lines."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        padding = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(padding + example[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    run_examples(page)


def test_a_wrong_example_fails_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 1\n```\n\n```sh\nmake\n```\n\n```python\nassert x == 2\n```\n")
    with pytest.raises(AssertionError) as failure:
        run_examples(page)
    assert failure.traceback[-1].lineno + 1 == 10


def test_the_reference_names_everything_public():
    assert [name for name in gm.__all__ if not re.search(rf"`gm\.{name}\b", REFERENCE)] == []


def test_the_reference_names_every_template():
    assert [name for name in gm.templates.__all__ if not re.search(rf"[`.]{name}\(", REFERENCE)] == []
