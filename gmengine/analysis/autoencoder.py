"""`autoencoder`: the recognition and generative weights of a static graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, orth

from gmengine.analysis.two_layers import INSTEAD, Autoencoder, Metric
from gmengine.arrays import Array, consecutive, log
from gmengine.data.entries import to_labels
from gmengine.errors import GraphError, TooLargeError, listing
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure
from gmengine.parameters.forms import as_matrices, as_variances
from gmengine.queries.infer import infer
from gmengine.queries.sample import sample

MOST_JOINT_STATES = 4096


def autoencoder(graph: Graph) -> Autoencoder:
    """The two-layer network whose hidden layer does a static graph's exact inference.

    Parameters
    ----------
    graph : Graph
        With values. Its observed nodes are Gaussian, and have no children.

    Returns
    -------
    Autoencoder
        Its code is as the notes say.

    Raises
    ------
    gm.GraphError
        If the graph has no such weights, as where a mixture's states differ in covariance.

    Notes
    -----
    - Under Gaussian nodes, as in FA and PCA, the code is linear: the posterior mean of the outputs' parents.
    - Under nonlinear roots that unmix exactly, as in ICA, it is linear too: the sources.
    - Under discrete nodes that move only means, it is a softmax over their joint states, whose means are
      `bias + generative[:, state]`. Hidden Gaussian nodes join the noise.
    - With no noise, as in VQ, that becomes winner-take-all.

    Examples
    --------
    >>> gm.autoencoder(gm.templates.vq(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4]})).activation
    'winner-take-all'
    """
    structure = structure_of(graph)
    observed = _observed(structure)
    above = structure.with_ancestors(observed)
    hidden = [name for name in structure.nodes if name in above and name not in observed]
    if not hidden:
        raise GraphError(f"An autoencoder needs a hidden node, and none leads to {listing(observed)}. Add an edge.")
    if curved := [name for name, family in structure.families.items() if family.functions or family.node.angles]:
        raise GraphError(f"{listing(curved)} is not linear in its parents. {INSTEAD}")
    structure.values()
    discrete = tuple(name for name in hidden if graph[name].discrete)
    return _softmax(graph, observed, discrete, hidden) if discrete else _linear(graph, observed, hidden)


def _linear(graph: Graph, observed: tuple[str, ...], above: list[str]) -> Autoencoder:
    structure, values = structure_of(graph), structure_of(graph).values()
    hidden = tuple(name for name in above if not structure.digraph[name].keys().isdisjoint(observed))
    generative = np.block(
        [[values.get(f"{up}->{y}", np.zeros((graph[y].dim, graph[up].dim))) for up in hidden] for y in observed]
    )
    bias, noise = np.concatenate([values[f"{name}.bias"] for name in observed]), _observation_noise(structure, observed)
    # The posterior mean is affine in y, and moves only along R⁻¹ C. So a few of the engine's answers fix it.
    basis = orth(Metric(noise).solve(generative))
    drawn = sample(graph, 2 * len(generative.T) + 8)
    probes, nonlinear = {name: drawn[name] for name in observed}, [name for name in above if graph[name].links]
    if (nonlinear and noise.any()) or not (posterior := infer(graph, probes)).exact:
        raise GraphError(
            f"The posterior mean of {listing(nonlinear or hidden)} is not linear in the data: that needs zero noise, "
            f"and no more nonlinear sources than columns. {INSTEAD}"
        )
    rows, codes = np.hstack(list(probes.values())), np.hstack([posterior[name].mean for name in hidden])
    recognition = np.linalg.lstsq((rows - rows.mean(0)) @ basis, codes - codes.mean(0))[0].T @ basis.T
    offset = codes.mean(0) - recognition @ rows.mean(0)
    cov = np.zeros((len(offset),) * 2) if nonlinear else _joint_cov(graph, hidden, probes)
    return Autoencoder(
        recognition, offset, "linear", generative, bias, noise, cov, hidden, observed, _structure=structure
    )


def _softmax(graph: Graph, observed: tuple[str, ...], hidden: tuple[str, ...], above: list[str]) -> Autoencoder:
    structure = structure_of(graph)
    _require_one_covariance(structure, [*above, *observed])
    sizes = [graph[name].dim for name in hidden]
    if structure.configurations(map(Ref, hidden)) > MOST_JOINT_STATES:
        raise TooLargeError(
            f"{listing(hidden)} would need a unit for each of over {MOST_JOINT_STATES:,} joint states. {INSTEAD}"
        )
    prior = infer(graph, {}, method="exact").joint(*hidden).ravel()
    possible = np.unravel_index(np.flatnonzero(prior), sizes)
    states = {name: to_labels(graph[name], states) for name, states in zip(hidden, possible, strict=True)}
    given = infer(graph, states, method="exact")
    means = np.hstack([given[name].mean for name in observed])
    bias, generative = prior[prior > 0] @ means, np.zeros((means.shape[1], len(prior)))
    generative[:, prior > 0] = (means - bias).T
    noise = (
        _observation_noise(structure, observed) if len(above) == len(hidden) else _joint_cov(graph, observed, states)
    )

    metric = Metric(noise)
    recognition = metric.solve(generative).T
    log_prior = np.where(prior > 0, 0, -np.inf) if metric.is_zero else log(prior)
    offset = log_prior - (recognition * (bias + generative.T / 2)).sum(1)
    activation: Any = "winner-take-all" if metric.is_zero else "softmax"
    return Autoencoder(
        recognition, offset, activation, generative, bias, noise, None, hidden, observed, _structure=structure
    )


def _observed(structure: Structure) -> tuple[str, ...]:
    if structure.temporal:
        raise GraphError(
            f"An autoencoder sees one row at a time, and here {listing(structure.remembered)} joins rows. {INSTEAD}"
        )
    given = tuple(name for name, node in structure.nodes.items() if node.observed or node.kind == "input")
    if not given:
        raise GraphError("An autoencoder needs an observed node. Declare one with observed=True.")
    if others := [name for name in given if structure.nodes[name].kind != "gaussian" or structure.digraph[name]]:
        raise GraphError(
            f"An autoencoder needs all data on Gaussian nodes with no children, unlike {listing(others)}. {INSTEAD}"
        )
    return given


def _require_one_covariance(structure: Structure, names: list[str]) -> None:
    """Only then is each state's log probability linear in the data, apart from a term that they share."""
    for family in (structure.families[name] for name in names):
        if family.is_generalised or family.node.links:
            raise GraphError(f"{family.name!r} is not linear, so there are no recognition weights. {INSTEAD}")
        weights = zip(family.weight_keys, structure.families[family.name].weighted, strict=True)
        keys = [key for key, parent in weights if not structure.nodes[parent.name].discrete] + [family.key("noise")]
        if switched := [key for key in keys if key in structure.slots and structure.slots[key].axes]:
            raise GraphError(
                f"A switch changes {listing(switched)}, so the states differ in covariance and no linear recognition "
                "weights exist. Switch only the bias (`only=['bias']`, or `tied=True` in a template)."
            )


def _observation_noise(structure: Structure, observed: Sequence[str]) -> Array:
    slots, values = [structure.slots[f"{name}.noise"] for name in observed], structure.values()
    parts = [(values[slot.key], slot.form, structure.nodes[slot.node].dim) for slot in slots]
    if any(slot.form == "full" for slot in slots):
        return block_diag(*(as_matrices(*part) for part in parts))
    return np.concatenate([as_variances(*part) for part in parts])


def _joint_cov(graph: Graph, names: Sequence[str], evidence: dict[str, Any]) -> Array:
    """Of these nodes side by side in the first row, read from a noiseless child that copies them."""
    sizes, wider = [graph[name].dim for name in names], graph.copy()
    copy = wider.gaussian("+".join([*graph, "copy"]), sum(sizes), bias=0, noise=0)
    for name, place in zip(names, consecutive(sizes), strict=True):
        wider.edge(name, copy, np.eye(copy.dim)[:, place])
    return infer(wider, {name: column[:1] for name, column in evidence.items()}, method="exact")[copy].cov[0]
