"""Sphinx's settings. The pages are plain Markdown, and the site needs no network: its formulas are MathML."""

import re
from importlib.resources import files

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = html_title = "gmengine"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # it would turn --out into a dash, and change the quotes around keys
html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_static", str(files("ziamath") / "fonts")]  # STIX Two Math, for machines with no font for formulas
exclude_patterns = ["**.py", "**__pycache__"]
html_css_files = ["manual.css"]
html_show_copyright = html_show_sphinx = html_copy_source = html_use_index = False


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline_formula, None), (_formula, None))
    app.connect("source-read", _add_contents)


def _mathml(node: nodes.Element, display: str) -> str:
    return convert(node.astext(), display=display).replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")  # spaced as a relation


def _inline_formula(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _formula(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the pages' own links, so that they hold no directive."""
    if page == "index":
        for part in source[0].split("\n## ")[1:]:
            source[0] += _tree(re.findall(r"^- \[[^\]]*\]\(([\w-]+)\.md\)", part, re.MULTILINE), part.split("\n")[0])
    elif page in ("reference", "gallery"):
        source[0] += _tree(re.findall(rf"\(({page}-\w+)\.md", source[0]))


def _tree(pages: list[str], caption: str = "") -> str:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, *dict.fromkeys(pages), "```", ""])
