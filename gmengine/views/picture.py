"""A pydot graph, rendered by the Graphviz inside the pygraphviz wheel."""

import base64
import os
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from gmengine.errors import Error
from gmengine.io.files import PathLike, as_path, replacing

FORMATS = (".svg", ".png", ".pdf", ".dot")
INK, GREY, BLUE, ORANGE = "#222222", "#777777", "#0072b2", "#d55e00"
FONT = "Helvetica"
_PNG_INCHES = 60  # the longest side
_rendering = threading.Lock()  # Graphviz is not thread-safe, and `_load_fonts` borrows standard error


@dataclass(frozen=True)
class Picture:
    """What `gm.draw` returns. It shows itself in a notebook.

    PNG and PDF use the machine's fonts, so a script that has none there shows as boxes. SVG keeps its text, for the
    viewer to set.

    Attributes
    ----------
    dot : str
        Its Graphviz source.
    svg : str
        Rendered when first read.
    png, pdf : bytes
        Likewise.

    Examples
    --------
    >>> gm.draw(gm.templates.fa(3, 1)).dot.startswith("digraph")
    True
    """

    dot: str
    layout: str = "dot"

    def __repr__(self) -> str:
        return "<Picture: save it as .svg, .png, .pdf or .dot>"

    @cached_property
    def svg(self) -> str:
        text = self._rendered("svg").decode()
        return text[text.index("<svg") :]

    @cached_property
    def png(self) -> bytes:
        return self._rendered("png", dpi="130", size=f"{_PNG_INCHES},{_PNG_INCHES}")

    @cached_property
    def pdf(self) -> bytes:
        return self._rendered("pdf")

    def save(self, path: PathLike) -> None:
        """Write it to a file.

        Parameters
        ----------
        path : path
            Its suffix names the format: `.svg`, `.png`, `.pdf` or `.dot`.

        Raises
        ------
        gm.Error
            If the suffix is unknown, or the file cannot be written.

        Examples
        --------
        >>> gm.draw(gm.templates.fa(3, 1)).save("factors.svg")
        """
        target = as_path(path)
        if target.suffix.lower() not in FORMATS:
            raise Error(
                f"Cannot tell a picture's format from {str(path)!r}. End its name in one of {', '.join(FORMATS)}."
            )
        content = getattr(self, target.suffix.lower()[1:])
        with replacing(target) as file:
            file.buffer.write(content.encode() if isinstance(content, str) else content)

    def as_image(self, description: str) -> str:
        """An HTML element whose text no notebook can take for a formula."""
        source = base64.b64encode(self.svg.encode()).decode()
        return f'<img alt="{description}" style="max-width:100%" src="data:image/svg+xml;base64,{source}">'

    def _repr_svg_(self) -> str:
        return self.svg

    def _rendered(self, form: str, **attributes: str) -> bytes:
        import pygraphviz

        with _rendering:
            _load_fonts()
            try:
                graph = pygraphviz.AGraph(string=self.dot)
            except OSError as cause:
                raise Error(
                    f"Graphviz reads a picture from a temporary file, which could not be written: {cause.strerror}. "
                    "Set TMPDIR to a folder with room for it."
                ) from None
            graph.graph_attr.update(attributes)
            return bytes(graph.draw(format=form, prog=self.layout))


class Sketch:
    """A picture in the making. Nodes go by any key; Graphviz sees only numbers, and users' text only in labels."""

    def __init__(self, size: int, layout: str = "dot", **attributes: str) -> None:
        import pydot

        self._pydot: Any = pydot
        self._layout, self._ids = layout, dict[Any, str]()
        if size > 120:  # nodes and edges; curves and a thorough search take minutes on a large network
            attributes |= {"splines": "line", "nslimit": "2", "nslimit1": "2", "mclimit": "0.2"}
        style = {"layout": layout, "fontname": FONT, "fontsize": "10", "fontcolor": GREY, "pad": "0.15"}
        self.root = self._pydot.Dot("G", graph_type="digraph", outputorder="edgesfirst", **style | attributes)
        self.root.set_node_defaults(fontname=FONT, fontsize="14", color=INK, style="filled", fillcolor="white")
        self.root.set_edge_defaults(fontname=FONT, fontsize="10", color=INK, arrowsize="0.75")

    def __contains__(self, key: Any) -> bool:
        return key in self._ids

    def plate(self, label: str, within: Any = None) -> Any:
        name = f"plate{len(self._ids)}_{within is None}"
        plate = self._pydot.Cluster(
            name, label=f"<{label}>", labelloc="b", labeljust="r", style="rounded", color=GREY, margin="14"
        )
        (within or self.root).add_subgraph(plate)
        return plate

    def node(self, key: Any, label: str, within: Any = None, **attributes: str) -> None:
        """`label` is in Graphviz's HTML-like markup."""
        self._ids[key] = f"n{len(self._ids)}"
        (within or self.root).add_node(
            self._pydot.Node(self._ids[key], label=f"<{label}>" if label else '""', **attributes)
        )

    def edge(self, start: Any, end: Any, label: str = "", **attributes: str) -> None:
        labels = {"label": f'<<table border="0" cellpadding="1"><tr><td>{label}</td></tr></table>>'} if label else {}
        self.root.add_edge(self._pydot.Edge(self._ids[start], self._ids[end], **labels, **attributes))

    def finished(self, path: PathLike | None) -> Picture:
        picture = Picture(self.root.to_string(), self._layout)
        if path is not None:
            picture.save(path)
        return picture


def captioned(markup: str, caption: str) -> str:
    """With small print below it, clear of its descenders."""
    below = f'<br/><font point-size="3"> </font><br/><font point-size="9" color="#555555">{caption}</font>'
    return markup + below * bool(caption)


@cache
def _load_fonts() -> None:
    """The wheel's fontconfig is older than some systems' settings, and says so on standard error as it starts."""
    import pygraphviz

    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        kept = os.dup(2)
        try:
            os.dup2(nowhere.fileno(), 2)
            pygraphviz.AGraph(string="graph {a}").draw(format="svg", prog="dot")
        finally:
            os.dup2(kept, 2)
            os.close(kept)
