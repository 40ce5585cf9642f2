"""The exact gradient of the log-likelihood, from an E step's statistics.

By Fisher's identity, it is the gradient of the expected log-likelihood that the M step maximises, at the values under
which the expectation was taken. It is by each entry's link, and then pulled back to the coordinates.
"""

from collections.abc import Collection, Iterator

import numpy as np

from gmengine.arrays import Array, divided
from gmengine.families.whitening import whitened
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.inference.statistics import Statistics
from gmengine.learning.coordinates import Coordinates
from gmengine.learning.expectation import Expectation

_SOFTENING = 1e-9  # of a node's variance


def by_coordinates(
    expectation: Expectation, coordinates: Coordinates, vector: Array, values: Values, statistics: Statistics
) -> Array:
    """With the priors, at the `vector` that stands for `values`."""
    return coordinates.pull_back(vector, values, by_link(expectation, values, statistics))


def by_link(expectation: Expectation, values: Values, statistics: Statistics) -> dict[str, Array]:
    """For each parameter, with its prior."""
    terms = [statistics.gradient, *(counts.tables for counts in statistics.discrete.values())]
    terms += [sums.predictor.by_slot(sums.gradient(values)) for sums in statistics.outcomes]
    terms += [past.gradient(values) for past in statistics.pasts]
    for name, moments in statistics.gaussian.items():
        regression = expectation.regressions[name]
        noise, eu = regression.variants(values).noise, moments.about(np.zeros_like(moments.centre)).eu
        terms.append(
            regression.by_slot(
                divided(1, noise)[:, :, None] * eu if noise.ndim == 2 else whitened(noise).precision @ eu
            )
        )
    for slot, scatter, rows in _scatters(expectation, statistics):
        value = values[slot.key]
        if slot.form == "full":
            precision = whitened(value.reshape(-1, *slot.tail)).precision.reshape(value.shape)
            terms.append({slot.key: precision @ (scatter - rows * value) @ precision / 2})
        else:
            terms.append({slot.key: (scatter * divided(1, value) - rows) / 2})
    return with_priors(expectation.structure, values, terms)


def information(expectation: Expectation, values: Values, statistics: Statistics) -> dict[str, Array]:
    """Roughly what complete data and the priors say of each entry's link, but for Gaussian biases and weights."""
    terms = [{slot.key: rows / 2} for slot, _, rows in _scatters(expectation, statistics)]
    for counts in statistics.discrete.values():
        terms.append({key: table.sum(-1, keepdims=True) * values[key] for key, table in counts.tables.items()})
    for sums in statistics.outcomes:
        curvature = sums.derivatives(values)[1]
        terms.append(
            sums.predictor.by_slot(np.abs(np.einsum("vijij->vij" if curvature.ndim == 5 else "vijj->vij", curvature)))
        )
    return with_priors(expectation.structure, values, terms, 1)


def _scatters(expectation: Expectation, statistics: Statistics) -> Iterator[tuple[Slot, Array, Array]]:
    """For each learnt covariance, the residuals' scatter and their number. A spherical one counts every entry."""
    structure, scatters = expectation.structure, {name: moments.ee for name, moments in statistics.gaussian.items()}
    for slot in (slot for slot in structure.slots.values() if slot.form and slot.moves):
        scatter, rows = expectation.pooled([slot], scatters, statistics)
        entries = structure.nodes[slot.node].dim if slot.form == "spherical" else 1
        yield slot, entries * scatter, entries * rows.reshape(rows.shape + (1,) * len(slot.tail))


def with_priors(
    structure: Structure, values: Values, terms: list[dict[str, Array]], order: int = 0
) -> dict[str, Array]:
    by_slot: dict[str, Array] = {}
    for key, term in (item for part in terms for item in part.items()):
        by_slot[key] = by_slot[key] + term if key in by_slot else term
    sums = structure.by_parameter(by_slot, values if order == 0 else None)
    return {tie: sums[tie] + p.prior_derivatives(values[tie])[order] for tie, p in structure.parameters.items()}


def with_some_noise(
    expectation: Expectation, values: Values, statistics: Statistics, pinned: Collection[str]
) -> Values:
    """Fisher's identity fails for weights into a zero noise. It holds under a trace of noise, and the gradient there
    differs from the true one by as little. Terms far from zero leave rounding errors, which the trace must exceed."""
    structure, values = expectation.structure, dict(values)
    for name in {slot.node for tie in pinned for slot in structure.uses(tie)} & expectation.regressions.keys():
        spread, trace = expectation.scales.spreads[name], _SOFTENING * expectation.scales.spreads[name] ** 2
        if name in statistics.gaussian:
            sizes = np.abs(np.append(1.0, statistics.gaussian[name].centre[1:]))
            terms = (np.abs(expectation.regressions[name].coefficients(values)) @ sizes).max(0)
            trace = trace * np.sqrt(np.maximum(terms / spread, 1.0))
        for slot in (structure.slots[equation.noise] for equation in expectation.regressions[name].equations):
            if not slot.wholly_learnt:
                added = np.diag(trace) if slot.form == "full" else trace if slot.form == "diag" else trace.min()
                values[slot.key] = values[slot.key] + added
    return values
