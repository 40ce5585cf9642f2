"""`draw`: five views of a graph's structure."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import combinations
from typing import Any

from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import Error, TooLargeError, suggestion
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure
from gmengine.io.files import PathLike
from gmengine.planning.plan import ContinuousPart, Plan
from gmengine.planning.request import Request
from gmengine.views.derivation import problem_for
from gmengine.views.e_step import shown_cliques
from gmengine.views.escaping import for_graphviz
from gmengine.views.notation import is_noiseless
from gmengine.views.picture import BLUE, GREY, INK, ORANGE, Picture, Sketch, captioned

VIEWS = ("graph", "unrolled", "moral", "junction_tree", "factor")
_SHADE = "#cfd4da"
_SHORT_NAME = 4  # letters that fit a circle or a square; a longer name stretches it
_MOST_IN_GRID = 10
_MOST_IN_CLIQUE = 24


def draw(
    graph: Graph,
    path: PathLike | None = None,
    *,
    view: str = "graph",
    data: Any = None,
    sequence: Hashable | None = None,
) -> Picture:
    """Draw a graph, or a step on the way to its algorithm.

    Parameters
    ----------
    graph : Graph
        The model. Its parameters need no values.
    path : path, optional
        Also save it there, as `.svg`, `.png`, `.pdf` or `.dot`.
    view : str
        "graph", "unrolled", "moral", "junction_tree" or "factor". See the notes.
    data : array, frame, dict or list, optional
        The nodes that it gives are the shaded ones, and the junction tree is the one for it.
    sequence : column name, optional
        The column whose values tell sequences apart.

    Returns
    -------
    Picture
        It shows itself in a notebook.

    Raises
    ------
    gm.Error
        If the view or the suffix is unknown, or the file cannot be written.

    Notes
    -----
    - "graph" has each node once, in a plate of rows. Per-sequence nodes lie outside it.
    - "unrolled" has three rows, and any earlier one that the last of them reads.
    - "moral" has one row and what it reads, undirected. Dashed lines marry parents.
    - "junction_tree" has the plan's cliques, Gaussian in blue and discrete in orange. Arrows follow the collect pass,
      and are labelled with the separators.
    - "factor" has a black square for each node's distribution.

    A square is discrete or counts, a circle is continuous, and a double circle is nonlinear. A shaded node is observed,
    and one with no outline is an input. A dashed blue arrow is a lagged edge, and an orange line with a diamond is a
    switch.

    Examples
    --------
    >>> gm.draw(gm.templates.hmm(1, 2), view="unrolled").svg.startswith("<svg")
    True
    """
    if not isinstance(view, str) or view not in VIEWS:
        raise Error(f"There is no view {view!r}. {suggestion(view, VIEWS)}")
    structure = structure_of(graph)
    return picture_of(structure, None if data is None else read_evidence(structure, data, sequence), view, path)


def picture_of(structure: Structure, evidence: Evidence | None, view: str, path: PathLike | None = None) -> Picture:
    structure = structure.without_ages if view in ("graph", "unrolled") else structure
    sketch: Sketch = getattr(_Views(structure, evidence), view)()
    return sketch.finished(path)


class _Views:
    def __init__(self, structure: Structure, evidence: Evidence | None) -> None:
        self.structure, self.evidence = structure, evidence
        declared = {name for name, node in structure.nodes.items() if node.observed or node.kind == "input"}
        self.seen = declared if evidence is None else set(evidence.seen)
        self.size = sum(1 + len(family.reads) for family in structure.families.values())

    def graph(self) -> Sketch:
        structure, sketch = self.structure, Sketch(self.size, nodesep="0.45", ranksep="0.5")
        lasting = any(node.per_sequence for node in structure.nodes.values())
        sequences = sketch.plate("sequences") if lasting else None
        rows = sketch.plate("rows t" if structure.temporal else "rows", sequences)
        for name, node in structure.nodes.items():
            self._node(sketch, Ref(name), sequences if node.per_sequence else rows, timed=False)
        for name, family in structure.families.items():
            links: dict[tuple[str, bool, bool], list[int]] = {}
            for ref, switch in _links(self.structure, family):
                links.setdefault((ref.name, switch, ref.lag > 0), []).append(ref.lag)
            for (parent, switch, lagged), lags in links.items():
                label = ("&nbsp;&nbsp;" + _lags(sorted(lags))) * lagged
                through = (
                    e.name for e in family.functions if not switch and any(Ref(parent, n) in e.parents for n in lags)
                )
                label += "".join(f"&nbsp;&nbsp;<i>{for_graphviz(function)}</i>" for function in through)
                free = {"constraint": "false"} if lagged and structure.rank[parent] > structure.rank[name] else {}
                sketch.edge(Ref(parent), Ref(name), label, **_edge_style(switch, lagged), **free)
        return sketch

    def unrolled(self) -> Sketch:
        """Three rows, and any earlier one that the last of them reads."""
        structure = self.structure
        lags = sorted({0, 1, 2, *(ref.lag for family in structure.families.values() for ref in family.reads)})[::-1]
        in_grid = len(structure.nodes) <= _MOST_IN_GRID
        sketch = (
            Sketch(self.size * len(lags), "neato", splines="true", esep="+10", sep="+12")
            if in_grid
            else Sketch(self.size * len(lags))
        )
        pitch = max(1.6, 0.7 + 0.15 * max(min(len(name), 40) for name in structure.nodes))
        pitch *= 1 + 0.3 * max(len(structure.nodes) - 2, 0)
        coupled = any(
            ref.lag and ref.name != name for name, family in structure.families.items() for ref in family.reads
        )
        for line, (name, family) in enumerate(structure.families.items()):
            skipped = any(structure.rank[child] > line + 1 for child in structure.digraph[name])
            between = (len(structure.nodes) - 2 - line) * skipped
            shift = 0.55 * (between + 1) * (1 if coupled else (-1) ** line) * bool(between)  # clear of those nodes
            shown = [0] if family.node.per_sequence else lags
            for column, lag in enumerate(shown):
                across = (len(lags) - 1) / 2 if family.node.per_sequence else column
                place = {"pos": f'"{across * pitch - shift:.2f},{-1.35 * line:.2f}!"'}
                self._node(sketch, Ref(name, lag), timed=True, **place if in_grid else {})
        for name, family in structure.families.items():
            for lag in [0] if family.node.per_sequence else lags:
                for ref, switch in _links(self.structure, family):
                    parent = Ref(ref.name, 0 if structure.nodes[ref.name].per_sequence else ref.lag + lag)
                    if parent in sketch:
                        sketch.edge(parent, Ref(name, lag), **_edge_style(switch, ref.lag > 0))
        return sketch

    def moral(self) -> Sketch:
        """Dashed lines marry the parents that had no edge."""
        families = self.structure.families
        sketch = self._with_variables()
        joined = set()
        for name, family in families.items():
            for ref in _reads(self.structure, family):
                joined.add(frozenset((ref, Ref(name))))
                sketch.edge(ref, Ref(name), dir="none")
        for pair in (pair for family in families.values() for pair in combinations(_reads(self.structure, family), 2)):
            if frozenset(pair) not in joined:
                joined.add(frozenset(pair))
                sketch.edge(*pair, dir="none", style="dashed", color=GREY, constraint="false")
        return sketch

    def factor(self) -> Sketch:
        sketch = self._with_variables(ranksep="0.3")
        for name, family in self.structure.families.items():
            if family.node.kind != "input":
                sketch.node(family, "", shape="square", width="0.14", fixedsize="true", fillcolor=INK)
                sketch.edge(family, Ref(name), dir="none")
                for ref in _reads(self.structure, family):
                    sketch.edge(
                        ref,
                        family,
                        **_edge_style((ref, True) in _links(self.structure, family), ref.lag > 0),
                        dir="none",
                    )
        return sketch

    def junction_tree(self) -> Sketch:
        """Arrows follow the collect pass, and carry the separators."""
        plan, caption = self._plan()
        parts = [part for part in (*plan.continuous, *plan.discrete) if part.tree]
        sketch = Sketch(
            self.size, rankdir="LR", nodesep="0.3", ranksep="0.3", label=f"<{caption}>" if caption else '""'
        )
        order, box = plan.structure.sorted_refs, {"shape": "box", "style": '"rounded,filled"', "margin": '"0.14,0.1"'}
        if not parts:
            sketch.node(None, "nothing is hidden", shape="plaintext")
        for part in parts:
            assert part.tree is not None
            cliques = shown_cliques(part)
            root = len(cliques) - 1
            boundary = part.boundary if isinstance(part, ContinuousPart) else ()
            for place, clique in enumerate(cliques):
                label = captioned(_names(order(clique.variables)), f"for each {_names(boundary)}" if boundary else "")
                fill = "#e3f0f9" if isinstance(part, ContinuousPart) else "#fdf0e3"
                sketch.node((part, place), label, fillcolor=fill, **box)
            for place, clique in enumerate(cliques[:-1]):
                parent = min(root if clique.parent is None else clique.parent, root)
                sketch.edge((part, place), (part, parent), _names(order(clique.separator)))
            if part.interface:
                style = _edge_style(False, True)
                for key, label in (("in", "row t−1"), ("out", "row t+1")):
                    sketch.node((part, key), label, shape="plaintext", fontcolor=GREY, fontsize="11")
                sketch.edge(
                    (part, "in"), (part, min(part.tree.home(part.incoming), root)), _names(part.incoming), **style
                )
                sketch.edge((part, root), (part, "out"), _names(part.interface), **style)
        for part in (part for part in plan.continuous if part.tree and part.boundary):
            for other in (other for other in plan.discrete if other.tree and part.boundary in other.scopes):
                home = min(other.tree.home(part.boundary) if other.tree else 0, len(shown_cliques(other)) - 1)
                sketch.edge(
                    (part, len(shown_cliques(part)) - 1),
                    (other, home),
                    _names(part.boundary),
                    **_edge_style(True, False),
                )
        return sketch

    def _plan(self) -> tuple[Plan, str]:
        problem = problem_for(self.structure, self.evidence, Request())
        try:
            choice = problem.choice()
        except TooLargeError:
            return problem.exact_plan, "No method can run this tree."
        caption = "" if choice.provenance.exact else f"Not exact: the method is {choice.provenance.label}."
        return (
            (choice.plan, caption)
            if choice.by_exact_engine
            else (problem.exact_plan, f"{caption} It avoids this tree.")
        )

    def _with_variables(self, **attributes: str) -> Sketch:
        """One row's nodes, and the earlier values that they read."""
        structure, sketch = self.structure, Sketch(self.size, nodesep="0.45", **attributes)
        refs = {ref for name, family in structure.families.items() for ref in (Ref(name), *family.reads)}
        for ref in structure.sorted_refs(refs):
            self._node(sketch, ref, timed=structure.temporal)
        return sketch

    def _node(self, sketch: Sketch, ref: Ref, within: Any = None, *, timed: bool, **attributes: str) -> None:
        node = self.structure.nodes[ref.name]
        is_count = node.distribution is not None and node.distribution.domain.is_discrete
        square, short = node.discrete or is_count, len(ref.name) <= _SHORT_NAME
        kind = {"input": "input", "nonlinear": "g"}.get(node.kind)
        if node.distribution:
            kind = "counts" if node.has_short_keys else for_graphviz(node.distribution.name)
        caption = f"{node.dim} states" if node.discrete else f"{kind}, {node.dim}" if kind else f"dim {node.dim}"
        if timed and not node.per_sequence:
            caption = f"t−{ref.lag}" if ref.lag else "t"
        elif is_noiseless(self.structure, ref.name):
            caption += "<br/>no noise"
        sketch.node(
            ref,
            captioned(for_graphviz(ref.name), caption),
            within,
            shape=("square" if short else "box") if square else "circle" if short else "ellipse",
            width="0.72" if square else "0.8",
            height="0.72" if square else "0.8",
            margin="0.06" if square and not short else "0",
            fillcolor=_SHADE if ref.name in self.seen else "white",
            peripheries="2" if node.kind == "nonlinear" else "1",
            color=_SHADE if node.kind == "input" else INK,
            **attributes,
        )


def _links(structure: Structure, family: Family) -> Iterator[tuple[Ref, bool]]:
    """Each parent, and whether it sets parameters: a switch, or an input that gives them by row."""
    arguments = (ref for edge in family.functions for ref in edge.parents)
    yield from ((ref, False) for ref in dict.fromkeys([*family.parents, *arguments]))
    yield from ((ref, True) for ref in family.switches)
    sources = dict.fromkeys(source for key in family.by_row for source in structure.slots[key].inputs)
    yield from ((Ref(source), True) for source in sources)


def _reads(structure: Structure, family: Family) -> list[Ref]:
    return list(dict.fromkeys(ref for ref, _ in _links(structure, family)))


def _edge_style(switch: bool, lagged: bool) -> dict[str, str]:
    colour = ORANGE if switch else BLUE if lagged else INK
    style = {"color": colour, "fontcolor": colour, "style": "dashed" if lagged else "solid"}
    return style | ({"arrowhead": "odiamond", "arrowsize": "1.1", "penwidth": "1.4"} if switch else {})


def _names(refs: Iterable[Ref]) -> str:
    names = [for_graphviz(ref.name) + (f"[t−{ref.lag}&#93;" if ref.lag else "") for ref in refs]
    names = (
        names
        if len(names) <= _MOST_IN_CLIQUE
        else [*names[: _MOST_IN_CLIQUE - 1], f"{len(names) - _MOST_IN_CLIQUE + 1} more"]
    )
    return ",<br/>".join(", ".join(names[start : start + 3]) for start in range(0, len(names), 3))


def _lags(lags: list[int]) -> str:
    is_run = len(lags) > 3 and lags[-1] - lags[0] == len(lags) - 1
    return f"t−{lags[0]} … t−{lags[-1]}" if is_run else ", ".join(f"t−{lag}" for lag in lags)
