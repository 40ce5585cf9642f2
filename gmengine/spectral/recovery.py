"""`start`: the parameters of a hidden chain, from three views of its state.

Given s[t], the past, the row itself and the future are independent, so the mean product of their views is a sum of one
rank-one tensor for each state. Its factors turn the past and the future into two unbiased guesses at the one-hot
state. The guesses' product is then a weight, of either sign, under which any moment of y[t] is that of one state.
"""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from gmengine.arrays import Array, diagonals, symmetric
from gmengine.errors import DataError, GraphError, listing
from gmengine.graph.graph import Graph, structure_of, with_columns
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure
from gmengine.spectral.hankel import Hankel, moments, whitening
from gmengine.spectral.outputs import outputs_of, read_outputs

_TRIES, _SWEEPS = 8, 60  # of the tensor's factorisation
_ADVICE = "gm.fit chooses a start for any graph."


def start(graph: Graph, data: Any, *, window: int | None = None, sequence: Hashable | None = None) -> Graph:
    """A copy of a graph with its learnt parameters at their spectral estimates.

    Use it as it is, or hand it to `gm.fit`, which then runs from that start alone. The estimates are kept inside
    their ranges by a margin that shrinks as data grow, since EM never leaves a zero.

    Parameters
    ----------
    graph : Graph
        One hidden discrete chain, and outputs that read only its present state: discrete, Gaussian, or with a
        distribution whose one parameter is its mean. Its table and their means have no fixed entries.
    data, window, sequence
        As for `estimate`.

    Returns
    -------
    Graph
        The copy.

    Raises
    ------
    gm.Error
        If the graph does not suit, or there are too few rows.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
    >>> graph.edge(s.lag(1), s)
    >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
    >>> started = gm.spectral.start(graph, gm.sample(graph, 10_000)["y"])
    >>> np.sort(started.params["s.table"].diagonal()).round(1)
    array([0.8, 0.9])
    """
    structure = structure_of(graph)
    chain = _chain(structure)
    evidence = read_outputs(structure, data, sequence)
    hankel = Hankel(evidence, chain.node.dim, window)
    hankel.check_rank()
    from_past, from_future = _guessers(_three_views(hankel))
    weights = np.vstack(
        [(hankel.past(rows) @ from_past) * (hankel.future(rows + 1) @ from_future) for rows in hankel.blocks()]
    )
    margin = len(hankel.rows) ** -0.5
    shares = _distributions(weights.mean(0), margin)
    weights /= weights.sum(0)

    # With no row between the windows, the future's guess is a step too early: the mean product is diag(shares) table⁻¹.
    adjacent = from_past.T * hankel.singular_values[: hankel.rank] @ from_future
    table = _distributions(np.linalg.pinv(adjacent) * shares, margin)
    found = {chain.key("table"): table, chain.key("initial"): shares}
    for node in outputs_of(structure):
        family, seen = structure.families[node.name], evidence.seen[node.name].values[hankel.rows]
        if node.discrete:
            counts = np.array([np.bincount(seen, shares_in, node.dim) for shares_in in weights.T])
            found[family.key("table")] = _distributions(counts, margin)
        elif node.distribution:
            if list(node.intercepts) != [node.distribution.mean_parameter]:
                raise GraphError(
                    f"A spectral start finds only means, and {node.name!r} has other parameters. {_ADVICE}"
                )
            found[family.intercept_keys[0]] = np.maximum(weights.T @ seen, margin * seen.mean(0))
        else:
            found |= _gaussian(structure, family, seen, weights, shares, margin)
    learnt = {
        key: value for key, value in found.items() if key in structure.slots and structure.slots[key].wholly_learnt
    }
    return with_columns(graph.with_params(learnt), evidence.columns)


def _three_views(hankel: Hankel) -> Array:
    """`(1 + whitened features of the row, future view, past view)`"""
    mean, cov = moments(map(hankel.features, hankel.blocks()))
    directions = whitening(cov)
    tensor = np.zeros((1 + directions.shape[1], hankel.rank, hankel.rank))
    for rows in hankel.blocks():
        present = np.column_stack([np.ones(len(rows)), (hankel.features(rows) - mean) @ directions])
        past = hankel.past(rows)
        for place, future in enumerate(hankel.future(rows + 1).T):
            tensor[:, place] += present.T @ (future[:, None] * past)
    return tensor / len(hankel.rows)


def _guessers(tensor: Array) -> tuple[Array, Array]:
    """The matrices that take the past's view and the future's to guesses at the one-hot state."""
    rng, results = np.random.default_rng(0), []
    for _ in range(_TRIES):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            error, future, past = _factorised(tensor, rng)
            # A factor is a view's mean in each state, up to scale, and the first entry of a view is 1.
            guessers = np.linalg.inv(past / past[0]).T, np.linalg.inv(future / future[0]).T
            if np.isfinite(error) and np.isfinite(guessers).all():
                results.append((error, guessers))
    if not results:
        raise DataError(f"The moments of these data do not separate {tensor.shape[1]} states. Use fewer. {_ADVICE}")
    return min(results, key=lambda result: result[0])[1]


def _factorised(tensor: Array, rng: np.random.Generator) -> tuple[float, Array, Array]:
    """Any mix of the slices, over the first, has the future's factor as its eigenvectors. Least squares refines it."""
    mixed = np.tensordot(rng.normal(size=len(tensor)), tensor, 1)
    vectors = np.linalg.eig(mixed @ np.linalg.inv(tensor[0]))[1]
    future = vectors.real + vectors.imag  # a complex pair gives two real vectors that span the same plane
    past = np.linalg.solve(future, tensor[0]).T
    for _ in range(_SWEEPS):
        present = _least_squares(tensor, future, past)
        future = _least_squares(tensor.transpose(1, 0, 2), present, past)
        past = _least_squares(tensor.transpose(2, 0, 1), present, future)
    return float(np.linalg.norm(tensor - (present[:, None] * future) @ past.T)), future, past


def _least_squares(tensor: Array, second: Array, third: Array) -> Array:
    """The factor on the first axis, given the others."""
    return np.linalg.solve((second.T @ second) * (third.T @ third), (tensor @ third * second).sum(1).T).T


def _distributions(estimates: Array, margin: float) -> Array:
    positive = np.maximum(estimates, margin / estimates.shape[-1])
    return positive / positive.sum(-1, keepdims=True)


def _gaussian(
    structure: Structure, family: Family, seen: Array, weights: Array, shares: Array, margin: float
) -> dict[str, Array]:
    bias, noise = (structure.slots[family.key(part)] for part in ("bias", "noise"))
    centre, scale = seen.mean(0), seen.std(0)
    if noise.learnt and not (ranges := np.ptp(seen, axis=0)).all():
        raise DataError(f"Column {int(ranges.argmin())} of {family.name!r} is constant, so it has no noise. Remove it.")
    means = np.clip(centre + weights.T @ (seen - centre), seen.min(0), seen.max(0))
    common = centre if bias.wholly_learnt or bias.start is None else bias.start
    found = {bias.key: means if bias.axes else common} | {key: (means - common).T for key in family.weight_keys}
    if not noise.learnt:
        return found
    about = means if bias.axes or family.weighted else np.broadcast_to(common, means.shape)
    residuals = ((seen - mean) / scale for mean in about)
    covs = np.array(
        [residual.T @ (weight[:, None] * residual) for residual, weight in zip(residuals, weights.T, strict=True)]
    )
    covs = covs if noise.axes else np.tensordot(shares, covs, 1)
    if noise.form != "full":
        variances = np.maximum(diagonals(covs), margin) * scale**2
        return found | {noise.key: variances if noise.form == "diag" else variances.mean(-1)}
    sizes, directions = np.linalg.eigh(covs)
    covs = directions * np.maximum(sizes, margin)[..., None, :] @ directions.swapaxes(-1, -2)
    return found | {noise.key: symmetric(covs * np.outer(scale, scale))}


def _chain(structure: Structure) -> Family:
    """The hidden chain's family, once the graph is known to be of the right kind."""
    outputs = [structure.families[node.name] for node in outputs_of(structure)]
    hidden = [name for name, node in structure.nodes.items() if not node.observed]
    chain = structure.families[hidden[0]] if len(hidden) == 1 else None
    if not chain or not chain.node.discrete or chain.reads != (Ref(chain.name, 1),):
        raise GraphError(
            "A spectral start needs one hidden node, a discrete one that reads only itself in the row before. "
            f"That is not so of those here: {listing(hidden) or 'none'}. {_ADVICE}"
        )
    for family in outputs:
        switched = {key for key in (family.key("bias"), *family.weight_keys) if key in structure.slots}
        twice = family.weighted and (family.is_generalised or any(structure.slots[key].axes for key in switched))
        if family.reads != (Ref(chain.name),) or twice:
            raise GraphError(
                f"A spectral start needs each output to read only {chain.name!r} in its own row, in one way (counts by "
                f"a switch), and {family.name!r} does not. {_ADVICE}"
            )
    by_state = [slot for slot in structure.slots.values() if not slot.form and (slot.axes or "->" in slot.key)]
    if held := [slot.key for slot in by_state if not slot.wholly_learnt]:
        raise GraphError(
            f"A spectral start finds the states in no particular order, so it cannot keep the fixed entries of "
            f"{listing(held)}. Leave them to be learnt. {_ADVICE}"
        )
    return chain
