"""One sequence, written out in full: every discrete configuration, and the dense Gaussian under each."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .equations import log_probability, rate, write_gaussian
from .model import States, blank, length, square_root
from .stationary import by_constants, discrete_window, gaussian_window, stationary_group


@dataclass(frozen=True)
class Unrolled:
    evidence: dict  # every variable's data, all NaN where none were given
    states: States  # only the configurations that agree with the labels
    log_prior: np.ndarray  # (configurations,)
    rates: dict  # Poisson name -> (configurations, rows, size)
    forms: dict  # Gaussian or input name -> (configurations, rows, size, 1 + sources)
    flat: np.ndarray  # (1 + sources,)  True where a source has a flat prior in place of N(0, 1)
    given: dict  # Gaussian name -> (rows, size)  True where a value was written in as a constant


def unroll(model, sequence):
    rows = length(sequence)
    evidence = {name: sequence.get(name, blank(variable, rows)) for name, variable in model.variables.items()}
    states, count = _configurations(model, evidence, rows)
    rates = {v.name: _rates(model, v, states, count, rows) for v in model.of_kind("poisson")}
    log_prior = _log_prior(model, states, count, rows)
    return Unrolled(evidence, states, log_prior, rates, *_forms(model, evidence, states, count, rows))


def count_configurations(model, sequence):
    return prod(map(len, _choices(model, sequence, length(sequence)).values()))


def flat_rows(variable, values):
    """How many of a Gaussian's first rows have a flat prior."""
    if not variable.is_autoregression:
        return variable.order if variable.has_flat_start else 0
    complete = ~np.isnan(values).any(axis=1)
    ends = range(variable.order, len(values) + 1)
    return next((end for end in ends if complete[end - variable.order : end].all()), len(values) + 1)


def _choices(model, sequence, rows):
    """(name, row) -> the states it may take. A per-sequence variable has the one slot (name, 0)."""
    choices = {}
    for variable in model.of_kind("discrete"):
        labels = sequence.get(variable.name, blank(variable, rows))
        for row, seen in enumerate([labels] if variable.per_sequence else labels[:, None]):
            choices[variable.name, row] = [s for s in range(variable.size) if (seen[~np.isnan(seen)] == s).all()]
    return choices


def _configurations(model, evidence, rows):
    choices = _choices(model, evidence, rows)
    count = prod(map(len, choices.values()))
    states = {variable.name: np.zeros((count, rows), dtype=int) for variable in model.of_kind("discrete")}
    index = np.arange(count)
    for (name, row), options in choices.items():
        index, digit = np.divmod(index, len(options))
        states[name][:, slice(None) if model.variables[name].per_sequence else [row]] = np.take(options, digit)[:, None]
    return states, count


def _log_prior(model, states, count, rows):
    total = np.zeros(count)
    group, window = stationary_group(model, "discrete")
    joint = min(window, rows)
    for constants, chosen in by_constants(model, states, count) if group else ():
        table = discrete_window(model, group, window, constants)
        table = table.sum(axis=tuple(range(joint * len(group), table.ndim)))
        with np.errstate(divide="ignore"):
            total[chosen] = np.log(table[tuple(states[v.name][chosen, row] for row in range(joint) for v in group)])
    for variable in model.of_kind("discrete"):
        for row in range(joint if variable in group else 0, 1 if variable.per_sequence else rows):
            total += log_probability(model, variable, states, row, row < variable.order)
    return total


def _rates(model, variable, states, count, rows):
    rates = np.zeros((count, rows, variable.size))
    for row in range(rows):
        rates[:, row] = rate(model, variable, states, row, row < variable.order)
    return rates


def _forms(model, evidence, states, count, rows):
    gaussians = model.of_kind("gaussian")
    columns, width = {}, 1
    for row in range(rows):
        for variable in gaussians:
            columns[variable.name, row] = np.arange(width, width := width + variable.size)
    forms = {v.name: np.zeros((count, rows, v.size, width)) for v in model.of_kind("gaussian", "input")}
    for variable in model.of_kind("input"):
        forms[variable.name][..., 0] = evidence[variable.name]

    group, window = stationary_group(model, "gaussian")
    joint = [(variable.name, row) for row in range(min(window, rows)) for variable in group]
    for constants, chosen in by_constants(model, states, count) if group else ():
        mean, cov = gaussian_window(model, group, window, constants)
        own = np.concatenate([columns[slot] for slot in joint])
        block = np.zeros((len(own), width))
        block[:, 0], block[:, own] = mean[: len(own)], square_root(cov[: len(own), : len(own)])
        for name, row in joint:
            forms[name][chosen, row] = block[np.isin(own, columns[name, row])]

    flat = np.zeros(width, dtype=bool)
    given = {variable.name: np.zeros((rows, variable.size), dtype=bool) for variable in gaussians}
    flat_until = {variable.name: flat_rows(variable, evidence[variable.name]) for variable in gaussians}
    for (name, row), own in columns.items():
        variable = model.variables[name]
        if row < flat_until[name]:  # a flat density is 1 at whatever was seen
            given[name][row] = seen = ~np.isnan(evidence[name][row])
            forms[name][:, row, :, 0] = np.nan_to_num(evidence[name][row])
            forms[name][:, row, :, own[0] : own[-1] + 1] = np.diag(~seen)
            flat[own[~seen]] = True
        elif (name, row) not in joint:
            write_gaussian(model, variable, states, forms, row, row < variable.order, slice(own[0], own[-1] + 1))
    return forms, flat, given
