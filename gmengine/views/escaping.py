"""Users' names and labels, written so that each format takes them as text."""

import html
import re
import unicodedata

_LATEX_TEXT = {
    **{mark: "\\" + mark for mark in "$&#%_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "`": r"\textasciigrave{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
}
_LATEX_MATH = {
    **{mark: "\\" + mark for mark in "$&#%_{} "},
    **{"\\": r"{\backslash}", "^": r"{\hat{}}", "~": r"{\sim}", "`": r"{\grave{}}", "*": r"{\ast}"},
    **{"<": "{<}", ">": "{>}", "[": r"{\lbrack}", "]": r"{\rbrack}", "'": r"\text{'}", "-": r"\text{-}"},
}


def visible(text: object, most: int | None = None) -> str:
    """Control characters spelt out, and the middle of a text longer than `most` cut away."""
    shown = "".join(
        ascii(mark)[1:-1] if unicodedata.category(mark) in ("Cc", "Cs", "Cn", "Zl", "Zp") else mark
        for mark in str(text)
    )
    return shown if most is None or len(shown) <= most else f"{shown[: most - 1 - most // 3]}…{shown[-(most // 3) :]}"


def for_html(text: object) -> str:
    """A notebook would take a bare `$` for the start of a formula, unless it stands in an element of its own."""
    return html.escape(visible(text)).replace("$", "<span>$</span>")


def for_markdown(text: object) -> str:
    escaped = re.sub(r"([\\`*_\[\]#|~$])", r"\\\1", html.escape(visible(text), quote=False))
    return re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", escaped)


def for_latex(text: object) -> str:
    return "".join(_LATEX_TEXT.get(mark, mark) for mark in visible(text))


def for_math(name: str) -> str:
    """A name inside a formula, in commands that LaTeX, MathJax and KaTeX all know."""
    if len(name) == 1 and name.isascii() and name.isalpha():
        return name
    marks = "".join(_LATEX_MATH.get(mark, mark) for mark in visible(name))
    return r"\mathit{" + re.sub(r"[^\x00-\x7f]+", lambda run: rf"\text{{{run[0]}}}", marks) + "}"


def for_graphviz(text: object, most: int | None = 40) -> str:
    """For an HTML-like label, in which Graphviz still expands a backslash and a letter."""
    return html.escape(visible(text, most)).replace("\\", "\\\\").replace("]", "&#93;")


def for_matplotlib(text: object, most: int = 28) -> str:
    """A pair of `$` would start a formula, and a legend skips a label that starts with `_`."""
    shown = visible(text, most).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown
