"""Independent Gaussian rows as a structural equation model: fit indices, and standardised values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from gmengine.arrays import Array, consecutive
from gmengine.data.evidence import Column, Evidence
from gmengine.errors import Error
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.params import under_names
from gmengine.graph.structure import Structure
from gmengine.parameters.forms import as_matrices

Refit = Callable[[Graph, Evidence], Any]  # gives a `Fit`


def require_path_model(structure: Structure, what: str) -> None:
    others = [name for name, node in structure.nodes.items() if node.kind not in ("gaussian", "input") or node.angles]
    if structure.temporal or others or structure.functions or structure.by_row:
        cause = "its rows depend on one another" if structure.temporal else "it has functions, or values by row"
        cause = f"{others[0]!r} is not Gaussian" if others else cause
        raise Error(
            f"{what} are for independent rows of a linear-Gaussian graph, and here {cause}. "
            "Use gm.residuals and gm.compare."
        )


def implied_covariance(structure: Structure, evidence: Evidence) -> tuple[Array, dict[str, slice]]:
    """Of all the nodes, and where each lies: inv(I - B) Q inv(I - B)', for v = B v + noise. Inputs keep their own."""
    values, nodes = structure.values(), structure.nodes
    spans = dict(zip(nodes, consecutive([node.dim for node in nodes.values()]), strict=True))
    weights, noise = np.zeros((2, *[sum(node.dim for node in nodes.values())] * 2))
    for name, family in structure.families.items():
        for ref, key in zip(family.weighted, family.weight_keys, strict=True):
            weights[spans[name], spans[ref.name]] = values[key]
        if slot := structure.slots.get(family.key("noise")):
            noise[spans[name], spans[name]] = as_matrices(values[slot.key], slot.form, family.node.dim)
    if inputs := evidence.inputs:
        entries, given = np.r_[tuple(spans[name] for name in inputs)], _side_by_side(evidence, inputs).values
        noise[np.ix_(entries, entries)] = np.cov(given.T, aweights=evidence.weights, bias=True)
    paths = np.linalg.inv(np.eye(len(weights)) - weights)
    return paths @ noise @ paths.T, spans


def standardised(graph: Graph, evidence: Evidence) -> dict[str, Array]:
    require_path_model(structure := structure_of(graph), "Standardised values")
    cov, spans = implied_covariance(structure, evidence)
    spreads = {name: np.sqrt(np.diagonal(cov)[span]) for name, span in spans.items()}
    if constant := [name for name, spread in spreads.items() if not spread.all()]:
        raise Error(f"Some entry of {constant[0]!r} has no variance, so it cannot be scaled to 1. Leave it out.")
    values, scaled = structure.values(), {}
    for name, family in structure.families.items():
        spread = spreads[name]
        for ref, key in zip(family.weighted, family.weight_keys, strict=True):
            scaled[key] = values[key] * spreads[ref.name] / spread[:, None]
        if slot := structure.slots.get(family.key("noise")):
            scaled[family.key("bias")] = values[family.key("bias")] / spread
            units = np.outer(spread, spread) if slot.form == "full" else spread**2
            scaled[slot.key] = values[slot.key] / (units[0] if slot.form == "spherical" and len(spread) == 1 else units)
    return scaled | under_names(structure, scaled)


def fit_indices(graph: Graph, evidence: Evidence, fit: Any, refit: Refit) -> dict[str, float]:
    """Beside the saturated model, and the baseline in which columns are independent. Both are fitted with the gaps."""
    require_path_model(structure := structure_of(graph), "Fit indices")
    if fit.log_likelihood is None or fit.given or structure.has_priors:
        raise Error("Fit indices need a plain maximum of the likelihood: no zero noise, `given` or priors.")
    inputs, outputs = evidence.inputs, [name for name in evidence.seen if name not in evidence.inputs]
    seen = {"y": _side_by_side(evidence, outputs)} | ({"u": _side_by_side(evidence, inputs)} if inputs else {})
    data = replace(evidence, seen=seen, columns={})
    saturated, baseline = (refit(_reference(seen, form), data) for form in ("full", "diag"))
    if any("degenerate" in note for note in saturated.warnings):
        raise Error("Fit indices need more rows than columns, and no column that others determine. Use gm.compare.")
    (chi2, df), (chi2_0, df_0) = (
        (max(2 * (saturated.log_likelihood - each.log_likelihood), 0.0), saturated.n_parameters - each.n_parameters)
        for each in (fit, baseline)
    )
    cov, spans = implied_covariance(structure, evidence)
    entries = np.r_[tuple(spans[name] for name in [*outputs, *inputs])]
    sample = implied_covariance(structure_of(saturated.graph), replace(data, structure=structure_of(saturated.graph)))[
        0
    ]
    misses = (sample - cov[np.ix_(entries, entries)]) / np.sqrt(np.outer(np.diagonal(sample), np.diagonal(sample)))
    excess, has_room = max(chi2 - df, 0.0), df > 0 and df_0 > 0
    return {
        "chi2": chi2,
        "df": df,
        "p_value": float(chdtrc(df, chi2)) if df > 0 else 1.0,
        "cfi": 1 - excess / (max(chi2_0 - df_0, excess) or 1.0) if df > 0 else 1.0,
        "tli": (chi2_0 / df_0 - chi2 / df) / (chi2_0 / df_0 - 1) if has_room else 1.0,
        "rmsea": float(np.sqrt(excess / (df * fit.n_rows))) if df > 0 else 0.0,
        "srmr": float(np.sqrt((misses[np.tril_indices(len(misses))] ** 2).mean())),
    }


def _side_by_side(evidence: Evidence, names: list[str]) -> Column:
    columns = [evidence.seen[name] for name in names]
    return Column.of(np.hstack([c.values for c in columns]), np.hstack([c.mask() for c in columns]))


def _reference(seen: dict[str, Column], form: str) -> Graph:
    graph = Graph()
    y = graph.gaussian("y", seen["y"].values.shape[1], noise=form, observed=True)
    if "u" in seen:
        u = graph.input("u", seen["u"].values.shape[1])
        graph.edge(u, y, None if form == "full" else np.zeros((y.dim, u.dim)))
    return graph
