"""Data drawn row by row, and then partly hidden."""

import numpy as np

from .equations import one_hot, probabilities, rate
from .model import length, rows_of
from .stationary import stationary_group
from .unroll import count_configurations

BURN_IN = 60  # rows that a stationary process runs before row 0


def simulate(model, lengths, rng):
    """A sequence for each length, with every variable in full. Inputs and flat starts are drawn from N(0, 1)."""
    early = {v.name for kind in ("discrete", "gaussian") for v in stationary_group(model, kind)[0]}
    origin, count = BURN_IN if early else 0, len(lengths)
    rows = origin + max(lengths)
    states = {variable.name: np.zeros((count, rows), dtype=int) for variable in model.of_kind("discrete")}
    values = {v.name: rng.normal(size=(count, rows, v.size)) for v in model.of_kind("gaussian", "poisson", "input")}
    for row in range(rows):
        for name, variable in model.variables.items():
            age = row if name in early or variable.per_sequence else row - origin
            first = age < variable.order
            if age < 0 or variable.kind == "input" or (first and (name in early or variable.has_flat_start)):
                continue
            if variable.per_sequence and row:
                states[name][:, row] = states[name][:, 0]
            elif variable.kind == "discrete":
                edges = probabilities(model, variable, states, row, first).cumsum(axis=1)[:, :-1]
                states[name][:, row] = (rng.random((count, 1)) >= edges).sum(axis=1)
            elif variable.kind == "poisson":
                values[name][:, row] = rng.poisson(rate(model, variable, states, row, first), (count, variable.size))
            else:
                values[name][:, row] = _draw_gaussian(model, variable, states, values, row, first)
    drawn = states | values
    return [
        {name: drawn[name][i, origin : origin + rows].astype(float) for name in model.variables}
        for i, rows in enumerate(lengths)
    ]


def _draw_gaussian(model, variable, states, values, row, first):
    name = variable.name
    root = model.root(f"{name}.{'initial_cov' if first else 'noise'}", states, row)
    result = root @ values[name][:, row, :, None]  # the slot holds N(0, I) until it is drawn
    for parent in () if first else variable.parents:
        source = (
            one_hot(model, parent, states, row) if parent.name in states else values[parent.name][:, row - parent.lag]
        )
        result += model.value(variable.edge_key(parent), states, row) @ source[..., None]
    return result[..., 0] + model.value(f"{name}.{'initial_mean' if first else 'bias'}", states, row)


def hide(model, truths, rng, gaps=0.0, labelled=(), budget=np.inf):
    """What a user would hold: observed variables with gaps, and a few values of the `labelled` hidden ones.

    Discrete states are then given back, one by one, until a sequence has at most `budget` configurations.
    """
    sequences = []
    for truth in truths:
        empty_rows = rng.random(length(truth)) < gaps / 2
        sequence = {}
        for name, variable in model.variables.items():
            sequence[name] = truth[name].copy()
            if variable.kind != "input" and not variable.complete:
                share = gaps if variable.observed else 0.75 if name in labelled else 1.0
                sequence[name][rng.random(truth[name].shape) < share] = np.nan
                sequence[name][empty_rows] = np.nan
        while not model.is_static and count_configurations(model, sequence) > budget:
            name, row = rng.choice([v.name for v in model.of_kind("discrete")]), rng.integers(length(truth))
            sequence[name][row] = truth[name][row]
        sequences.append(sequence)
    named = [n for n, v in model.variables.items() if v.observed or any(np.isfinite(s[n]).any() for s in sequences)]
    return [{name: sequence[name] for name in named} for sequence in sequences]


def split(joined, lengths):
    """The sequences that lie end to end in one dict."""
    stops = np.cumsum(lengths)
    return [rows_of(joined, stop - rows, stop) for rows, stop in zip(lengths, stops, strict=True)]
