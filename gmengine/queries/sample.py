"""`sample`: ancestral sampling."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from gmengine.arrays import Array, consecutive
from gmengine.data.entries import to_labels
from gmengine.data.reading import read_evidence, read_inputs
from gmengine.errors import DataError, Error, listing
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref, is_whole
from gmengine.graph.structure import Structure
from gmengine.inference.sampler import Sampler
from gmengine.planning.cost import require_size
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request
from gmengine.rewrites.nonlinear import lowered


def sample(
    graph: Graph,
    rows: int | Sequence[int],
    *,
    seed: int | None = 0,
    inputs: Any = None,
    initial: Mapping[str, Any] | None = None,
    hidden: bool = True,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Any:
    """Draw new rows from a graph.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    rows : int or list of int
        How many; or the length of each of several sequences.
    seed : int or None
        Makes the result repeatable.
    inputs : dict, frame or list, optional
        The inputs, for each sequence or once for all. A value for any other node is an intervention: it changes that
        node's descendants, and not its ancestors.
    initial : dict, optional
        The first `L` values of each autoregression and diffuse node: `(L, dim)`, or one for all.
    hidden : bool
        False keeps only the observed nodes and the inputs, ready to use as data.
    sequence : column name, optional
        The column of `inputs` that tells sequences apart.
    memory_limit : float
        The bytes that the work may need.

    Returns
    -------
    dict or list of dicts
        By node, `(rows,)` if it is discrete and otherwise `(rows, dim)`.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.Error
        If an input or a first value is lacking.
    gm.TooLargeError
        If the work would pass `memory_limit`.

    Examples
    --------
    >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
    >>> drawn = gm.sample(mixture, 1000)
    >>> drawn["y"].shape, round(drawn["y"].mean())
    ((1000, 1), 2)
    """
    Request(seed=seed, memory_limit=memory_limit)  # checks them
    several = isinstance(rows, Sequence | np.ndarray) and not isinstance(rows, str) and np.ndim(rows) > 0
    lengths: list[Any] = list(rows) if several else [rows]  # type: ignore[arg-type]
    if not lengths or not all(is_whole(length) and length >= 1 for length in lengths):
        raise Error(f"rows must be a whole number of at least 1, or a list of them, not {rows!r}.")
    structure = structure_of(graph)
    require_size(structure, sum(map(int, lengths)), memory_limit)
    evidence = lowered(read_inputs(structure, inputs, lengths, sequence), mixtures=False)
    first_values = _first_values(structure, {} if initial is None else initial)
    drawn = Sampler(evidence.structure.values(), evidence, np.random.default_rng(seed)).draw(first_values)
    result = {
        name: to_labels(node, drawn[name].values) if node.takes_labels else drawn[name].values
        for name, node in structure.visible.items()
        if hidden or node.observed or node.kind == "input"
    }
    if not several:
        return result
    return [{name: array[span] for name, array in result.items()} for span in consecutive(lengths)]


def _first_values(structure: Structure, initial: Mapping[str, Any]) -> dict[str, Array]:
    needed = {name: family for name, family in structure.families.items() if family.initial in ("given", "diffuse")}
    if not isinstance(initial, Mapping):
        raise DataError(f"`initial` must be a dict from node names to their first values, not {initial!r}.")
    for name in initial.keys() - needed.keys():
        raise DataError(
            f"`initial` is for autoregressions and diffuse nodes ({listing(needed) or 'none here'}), not {name!r}."
        )
    first = {}
    for name, family in needed.items():
        shape = (family.longest_lag, family.node.dim)
        if name not in initial:
            raise DataError(
                f"The first {shape[0]} row(s) of {name!r} have no distribution to draw from. "
                f"Give them as initial={{{name!r}: values}}, with shape {shape}."
            )
        given = np.full(shape, initial[name]) if np.isscalar(initial[name]) else initial[name]
        column = read_evidence(structure, {name: given}, required=()).column(Ref(name))
        if column.gaps is not None or len(column.values) not in (1, shape[0]):
            raise DataError(f"initial[{name!r}] must have shape {shape}, with no value missing.")
        first[name] = np.broadcast_to(column.values, shape)
    return first
