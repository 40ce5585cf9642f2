"""`rotate`: the same model, in coordinates of a hidden node that are easier to read."""

from dataclasses import replace

import numpy as np

from gmengine.analysis.simple_structure import ROTATIONS
from gmengine.arrays import Array, diagonals
from gmengine.errors import Error, GraphError, listing
from gmengine.graph.declared import Declared, checked_value
from gmengine.graph.graph import Graph, declarations_of, from_declarations, structure_of
from gmengine.graph.nodes import Node
from gmengine.graph.structure import Slot, Structure
from gmengine.graph.symmetry import outgoing, transformed
from gmengine.parameters.constraints import COVARIANCES
from gmengine.parameters.forms import FORM_AXES, as_matrices


def rotate(graph: Graph, method: str = "varimax", *, node: str | Node | None = None, normalise: bool = True) -> Graph:
    """Rotate the loadings on a hidden Gaussian node, so that each column of the data loads on few factors.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    method : "varimax", "promax" or "oblimin"
        "varimax" maximises the variance of the squared loadings, and leaves the factors uncorrelated. "promax" (least
        squares towards the varimax loadings to the power 4) and "oblimin" (direct quartimin) make the node's noise a
        correlation matrix.
    node : name, optional
        It is needed if several could turn.
    normalise : bool
        Give each row of loadings length 1 while the rotation is chosen (Kaiser), so that units do not matter.

    Returns
    -------
    Graph
        With the same likelihood. A chain's dynamics turn too.

    Raises
    ------
    gm.Error
        If the rotation would change a masked or tied parameter, one with a prior, or a diffuse node.

    Examples
    --------
    >>> loadings = np.repeat(np.eye(2), 3, axis=0) @ [[1, 0], [0.6, 0.8]]
    >>> graph = gm.templates.fa(6, 2).with_params({"x->y": loadings, "y.noise": np.ones(6)})
    >>> gm.rotate(graph, "oblimin").params["x.noise"].round(2).tolist()
    [[1.0, 0.6], [0.6, 1.0]]
    """
    if not isinstance(method, str) or method not in ROTATIONS:
        raise Error(f"method must be one of {listing(ROTATIONS)}, not {method!r}.")
    structure = structure_of(graph)
    name, values = _factors(graph, node), structure.values()
    dim = graph[name].dim
    covariances = {key: slot for key, slot in structure.slots.items() if slot.node == name and slot.form}
    values |= {key: as_matrices(values[key], slot.form, dim) for key, slot in covariances.items()}
    widened = structure.redefined({key: {"constraint": COVARIANCES["full"]} for key in covariances})
    try:
        root = np.linalg.cholesky(values[f"{name}.noise"].reshape(-1, dim, dim).mean(0))
    except np.linalg.LinAlgError:
        raise GraphError(f"The noise of {name!r} is singular, so it gives its entries no scale to rotate in.") from None
    loadings = np.vstack([values[slot.key].reshape(-1, dim) for slot in _loadings(structure, name)]) @ root
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    scaled = loadings / np.maximum(lengths if normalise else lengths.max(), 1e-300)
    if method != "varimax" and np.linalg.matrix_rank(scaled, rtol=1e-6) < dim:
        raise GraphError(f"The loadings use fewer than the {dim} entries of {name!r}. Fit fewer, or use 'varimax'.")
    turn = ROTATIONS[method](scaled)
    rotated = loadings @ np.linalg.inv(turn).T
    turn = (turn * np.where((rotated**3).sum(0) < 0, -1, 1))[:, np.argsort(-(rotated**2).sum(0), kind="stable")]
    changes = transformed(widened, values, name, turn.T @ np.linalg.inv(root)) or {}
    declarations = declarations_of(graph)
    for key, value in changes.items():
        slot = structure.slots[key]
        if not np.allclose(value, values[key], 0, 1e-12 * np.abs(value).max()):
            _require_unconstrained(structure, slot, name)
            old = declarations[slot.node]
            declarations[slot.node] = replace(old, params=old.params | {key: _declared(slot, old.params[key], value)})
    return from_declarations(declarations)


def _loadings(structure: Structure, name: str) -> list[Slot]:
    return [slot for slot in outgoing(structure, name) if slot.node != name]


def _factors(graph: Graph, node: str | Node | None) -> str:
    structure = structure_of(graph)
    hidden = [
        name for name, candidate in graph.nodes.items() if candidate.kind == "gaussian" and not candidate.observed
    ]
    able = [name for name in hidden if _loadings(structure, name)]
    if node is None:
        able = [name for name in able if graph[name].dim > 1] or able
        if len(able) != 1:
            found = f"Choose one of {listing(able)} with `node=`." if able else "The graph has none."
            raise GraphError(f"rotate needs one hidden Gaussian node with children. {found}")
    name = able[0] if node is None else graph[node.name if isinstance(node, Node) else node].name
    if name not in able:
        raise GraphError(f"Only a hidden Gaussian node with children can be rotated, and {name!r} is not one.")
    if varying := [*structure.families[name].by_row, *(slot.key for slot in outgoing(structure, name) if slot.by_row)]:
        raise GraphError(f"{name!r} cannot be rotated, since {listing(varying)} is given by row in its present axes.")
    if structure.families[name].initial == "diffuse":
        raise GraphError(f"The diffuse start of {name!r} has density 1 in its present units, so it cannot be rotated.")
    return name


def _require_unconstrained(structure: Structure, slot: Slot, name: str) -> None:
    tied, masked = len(structure.ties.get(slot.tie, ())) > 1, slot.learnt and not slot.wholly_learnt
    if tied or masked or slot.parameter.prior or slot.derived:
        cause = (
            "is a formula" if slot.derived else "is tied" if tied else "has fixed entries" if masked else "has a prior"
        )
        raise GraphError(f"Rotating {name!r} would change {slot.key!r}, which {cause}. Fit a graph without that.")


def _declared(slot: Slot, old: Declared, value: Array) -> Declared:
    """A covariance keeps its form where it can, and is otherwise full."""
    form, tail = slot.form, old.tail
    if form:
        dim = value.shape[-1]
        narrow = value if form == "full" else diagonals(value) if form == "diag" else diagonals(value).mean(-1)
        if np.allclose(as_matrices(narrow, form, dim), value, 0, 1e-12 * np.abs(value).max()):
            value = narrow
        else:
            form, tail = "full", (dim,) * FORM_AXES["full"]
    constraint = COVARIANCES[form] if form else old.constraint
    checked = checked_value(slot.key, constraint, tail, value)
    return replace(
        old, tail=tail, value=checked, constraint=constraint, free=None, learnt=slot.learnt, reads_zero=False
    )
