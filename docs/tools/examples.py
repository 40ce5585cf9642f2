"""A page's examples, run in order as a notebook would run them.

An example is a `python` block. A `text` block straight after it is what it prints, and an image straight after that is
what its last line draws.
"""

import ast
import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot

import gmengine as gm

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?(?P<link>\n!\[[^\]]*\]\((?P<image>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


@dataclass(frozen=True)
class Result:
    example: re.Match[str]
    printed: str
    drawn: Any  # the value of its last line


def run(page: Path) -> Iterator[Result]:
    """In one namespace, and in a folder of their own. A traceback points at the page's own lines."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder:
        for example in EXAMPLE.finditer(text):
            code = ast.parse("\n" * text.count("\n", 0, example.start("code")) + example["code"])
            last = code.body.pop() if isinstance(code.body[-1], ast.Expr) else None
            with chdir(folder), redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page, "exec"), namespace)
                drawn = last and eval(compile(ast.Expression(last.value), page, "eval"), namespace)
            yield Result(example, re.sub(r" +\n", "\n", printed.getvalue()), drawn)
            pyplot.close("all")


def refresh(page: Path) -> None:
    blocks = []
    for result in run(page):
        example = result.example
        output = f"\n```text\n{result.printed}```\n" if result.printed else ""
        blocks.append(f"```python\n{example['code']}```\n{output}{example['link'] or ''}")
        if example["image"]:
            save(result.drawn, page.parent / example["image"])
    remaining = iter(blocks)
    page.write_text(EXAMPLE.sub(lambda _: next(remaining), page.read_text("utf-8")), "utf-8")


def save(drawn: Any, path: Path) -> None:
    """A `gm.Picture`, or the figure of some axes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(drawn, gm.Picture):
        drawn.save(path)
    else:
        np.ravel(drawn)[0].figure.savefig(path, dpi=100, metadata={"Software": None})


def agrees(shown: str, printed: str) -> bool:
    """The same words, and numbers that differ by no more than another machine's rounding might make them."""
    words = ["".join(_NUMBER.sub("#", text).split()) for text in (shown, printed)]
    pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=False)
    return words[0] == words[1] and all(abs(float(a) - float(b)) <= _slack(a) for a, b in pairs)


def _slack(number: str) -> float:
    """One in its last decimal place, or a thousandth of it."""
    decimals = len(number.partition(".")[2])
    return max(1.01 * 10.0**-decimals if decimals and "e" not in number else 0, 1e-3 * abs(float(number)))
