"""What one variable is in one row, given its parents, in many configurations at once."""

import numpy as np


def probabilities(model, variable, states, row, first):
    """(configurations or 1, states) for a discrete variable. `first` says that the row follows the start."""
    return model.value(f"{variable.name}.{'initial' if first else 'table'}", states, row)


def log_probability(model, variable, states, row, first):
    own = states[variable.name][:, row]
    table = np.broadcast_to(probabilities(model, variable, states, row, first), (len(own), variable.size))
    with np.errstate(divide="ignore"):
        return np.log(table[np.arange(len(own)), own])


def one_hot(model, source, states, row):
    return np.eye(model.variables[source.name].size)[states[source.name][:, row - source.lag]]


def rate(model, variable, states, row, first):
    """(configurations or 1, size) for a Poisson variable."""
    if first:
        return model.value(f"{variable.name}.initial", states, row)
    result = model.value(f"{variable.name}.rate", states, row)
    for parent in variable.parents:
        weight = model.value(variable.edge_key(parent), states, row)
        result = result * np.exp(weight @ one_hot(model, parent, states, row)[..., None])[..., 0]
    return result


def write_gaussian(model, variable, states, forms, row, first, columns):
    """Fill in `forms[name][:, row]`, whose own noise lives in `columns`.

    A form is (configurations, rows, size, 1 + sources): a value is the form times (1, independent N(0, 1) sources).
    """
    name, form = variable.name, forms[variable.name][:, row]
    form[..., 0] = model.value(f"{name}.{'initial_mean' if first else 'bias'}", states, row)
    form[..., columns] = model.root(f"{name}.{'initial_cov' if first else 'noise'}", states, row)
    for parent in () if first else variable.parents:
        weight = model.value(variable.edge_key(parent), states, row)
        if parent.name in states:
            form[..., :1] += weight @ one_hot(model, parent, states, row)[..., None]
        else:
            form += weight @ forms[parent.name][:, row - parent.lag]
