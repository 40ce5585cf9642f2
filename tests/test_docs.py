"""The manual's examples run and print what it shows, its generated pages are current, and its links lead somewhere."""

import re

import nbformat
import pytest

import gmengine as gm
from docs.tools import DOCS, ROOT, examples, gallery, notebook, reference, written_pages

ALL_PAGES = [ROOT / "README.md", ROOT / "experiments" / "README.md", *sorted(DOCS.glob("*.md"))]


@pytest.mark.parametrize("page", written_pages(), ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::gmengine.FitWarning", "error::gmengine.DataWarning")
def test_the_examples_print_and_draw_what_is_shown(page):
    for result in examples.run(page):
        assert examples.agrees(result.example["output"] or "", result.printed), result.printed
        if result.example["image"]:
            assert isinstance(result.drawn, gm.Picture) or "Axes" in repr(result.drawn)


def test_a_wrong_example_fails_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 1\n```\n\n```sh\nmake\n```\n\n```python\nassert x == 2\n```\n")
    with pytest.raises(AssertionError) as failure:
        list(examples.run(page))
    assert failure.traceback[-1].lineno + 1 == 10


def test_refreshing_writes_the_output_and_the_picture(tmp_path):
    page, code = tmp_path / "page.md", "import gmengine as gm\nprint(6 * 7)\ngm.draw(gm.templates.fa(3, 1))\n"
    page.write_text(f"```python\n{code}```\n\n```text\nstale\n```\n\n![FA](fa.svg)\n")
    examples.refresh(page)
    assert page.read_text() == f"```python\n{code}```\n\n```text\n42\n```\n\n![FA](fa.svg)\n"
    assert "<svg" in (tmp_path / "fa.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [("mean 1.24 of 3", True), ("mean  1.23 of 3", True), ("mean 1.26 of 3", False), ("mean 1.23 of 4", False),
     ("mode 1.23 of 3", False), ("mean nan of 3", False), ("", False)],
)  # fmt: skip
def test_output_may_differ_only_by_rounding(printed, agrees):
    assert examples.agrees("mean 1.23 of 3", printed) == agrees


@pytest.mark.parametrize("generator", [reference, gallery], ids=["make docs", "make pictures"])
def test_the_generated_pages_are_current(generator):
    stale = [name for name, text in generator.pages().items() if (DOCS / name).read_text("utf-8") != text]
    assert stale == []


def test_the_gallery_has_every_model():
    assert sorted(gallery.names()) == sorted(path.stem for path in (ROOT / "models").glob("*.py"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    return [link.partition("#")[::2] for link in re.findall(r"\]\(([^)]+)\)", prose)]


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_no_link_is_broken(page):
    for path, anchor in links(page):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_picture_is_shown():
    shown = {(page.parent / path).resolve() for page in ALL_PAGES for path, _ in links(page)}
    assert [path for path in (DOCS / "images").rglob("*.*") if path.resolve() not in shown] == []


def test_the_notebook_is_the_tour(tmp_path):
    notebook.write(DOCS / "tour.md", tmp_path / "tour.ipynb")
    read = nbformat.read(tmp_path / "tour.ipynb", 4)
    nbformat.validate(read)
    code = re.findall(r"```python\n(.*?)\n```", (DOCS / "tour.md").read_text("utf-8"), re.DOTALL)
    assert [cell.source for cell in read.cells if cell.cell_type == "code"] == code
    assert not any("](" in cell.source for cell in read.cells if cell.cell_type == "markdown")
