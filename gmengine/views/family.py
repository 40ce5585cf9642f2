"""`family`: a map of models, joined where they are one change apart."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

from gmengine import templates
from gmengine.errors import Error
from gmengine.graph.graph import Graph, structure_of
from gmengine.io.files import PathLike
from gmengine.views.difference import Change, difference
from gmengine.views.escaping import for_graphviz, visible
from gmengine.views.picture import BLUE, ORANGE, Picture, Sketch

_COLOURS = {"time": BLUE, "discrete": ORANGE, "noise": "#666666", "nonlinear": "#00805e"}  # by a word of the change


@dataclass(frozen=True)
class FamilyMap:
    """What `gm.family` returns.

    Attributes
    ----------
    models : dict
        The graphs, by name.
    edges : dict
        From a pair of names to their one change.

    Examples
    --------
    >>> list(gm.family({"mixture": gm.templates.mog(1, 2), "chain": gm.templates.hmm(1, 2)}).edges)
    [('mixture', 'chain')]
    """

    models: dict[str, Graph]
    edges: dict[tuple[str, str], Change]

    def __str__(self) -> str:
        lines = [visible(f"{start} -> {end}: {change.kind}") for (start, end), change in self.edges.items()]
        return "\n".join(lines) or "no two models are one change apart"

    __repr__ = __str__

    def draw(self, path: PathLike | None = None) -> Picture:
        """Draw the map.

        Parameters
        ----------
        path : path, optional
            Also save it there, as `gm.draw` does.

        Returns
        -------
        Picture
            It shows itself in a notebook.

        Raises
        ------
        gm.Error
            If the suffix is unknown, or the file cannot be written.

        Examples
        --------
        >>> "PCA" in gm.family().draw().dot
        True
        """
        sketch = Sketch(len(self.models) + len(self.edges), rankdir="LR", nodesep="0.22", ranksep="0.25")
        for name, graph in self.models.items():
            fill = "#e3f0f9" if structure_of(graph).temporal else "#f3f4f6"
            label = "<br/>".join(map(for_graphviz, textwrap.wrap(visible(name), 16)))
            sketch.node(name, label, shape="box", style='"rounded,filled"', fillcolor=fill, fontsize="12")
        for (start, end), change in self.edges.items():
            colour = next((colour for word, colour in _COLOURS.items() if word in change.kind), "#8e4585")
            sketch.edge(start, end, "<br/>".join(textwrap.wrap(change.kind, 16)), color=colour, fontcolor=colour)
        return sketch.finished(path)

    def _repr_svg_(self) -> str:
        return self.draw().svg


def family(models: Mapping[str, Graph] | None = None) -> FamilyMap:
    """A map that joins the models whose difference is one change.

    Parameters
    ----------
    models : dict of graphs, optional
        By name. By default, the classic models.

    Returns
    -------
    FamilyMap
        It prints as a list, and shows itself in a notebook.

    Raises
    ------
    gm.Error
        If `models` is not a dict of graphs.

    Examples
    --------
    >>> gm.family().edges["PCA", "ICA"].kind
    'add a nonlinearity'
    """
    if models is not None and not (isinstance(models, Mapping) and models):
        raise Error(f"family takes a dict from names to graphs, not {models!r:.80}.")
    named = _classics() if models is None else dict(models)
    for graph in named.values():
        structure_of(graph)
    changes = {pair: difference(named[pair[0]], named[pair[1]]).changes for pair in permutations(named, 2)}
    return FamilyMap(
        named, {pair: change[0] for pair, change in changes.items() if len(change) == 1 and change[0].onward}
    )


def _classics() -> dict[str, Graph]:
    """All with a diagonal noise where they have the choice, so that it does not count as a second change."""
    factorial = templates.hmm(4, 2, noise="diag", tied=True)
    chain = factorial.discrete("s1", 2)
    factorial.edge(chain.lag(1), chain)
    factorial.edge(chain, "y")
    return {
        "factor analysis": templates.fa(4, 2),
        "sensible PCA": templates.spca(4, 2),
        "PCA": templates.pca(4, 2),
        "mixture of Gaussians": templates.mog(4, 2, noise="diag", tied=True),
        "vector quantisation": templates.vq(4, 2),
        "noisy ICA": templates.ica(4, 2, noise="diag"),
        "ICA": templates.ica(4, 2),
        "linear dynamical system": templates.lds(4, 2),
        "HMM": templates.hmm(4, 2, noise="diag", tied=True),
        "factorial HMM": factorial,
        "mixture of factor analysers": templates.mixture_of_fa(4, 2, 2),
        "switching LDS": templates.switching_lds(4, 2, 2),
    }
