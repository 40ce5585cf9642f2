"""The long-run distribution of a window of rows, as the fixed point of the step that slides the window by one."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .equations import log_probability, write_gaussian


class Unstable(Exception):
    """The process has no long-run distribution, or is too close to having none."""


def stationary_group(model, kind):
    """The variables of one kind whose first rows are drawn jointly, and the number of those rows."""
    asked = [v for v in model.of_kind(kind) if v.start == "stationary" and v.order]
    group = [v for v in model.with_ancestors(asked) if v.kind == kind and not v.per_sequence]
    return group, max((variable.order for variable in group), default=0)


def discrete_window(model, group, window, constants):
    """P(window), with an axis for each row and variable, row by row. `constants` holds the per-sequence states."""
    sizes = [variable.size for variable in group]
    grid = np.indices(sizes * (window + 1)).reshape(window + 1, len(group), -1)
    states = {variable.name: grid[:, i].T for i, variable in enumerate(group)}
    states |= {name: np.full((grid.shape[-1], window + 1), state) for name, state in constants.items()}
    step = np.exp(sum(log_probability(model, variable, states, window, False) for variable in group))
    count, index = np.prod(sizes) ** window, np.arange(len(step))
    transition = np.zeros((count, count))
    transition[index // np.prod(sizes), index % count] = step
    system = np.vstack([transition.T - np.eye(count), np.ones(count)])
    solution, _, rank, _ = np.linalg.lstsq(system, np.eye(count + 1)[-1], rcond=1e-10)
    if rank < count:
        raise Unstable
    return np.where(solution > 1e-15, solution, 0.0).reshape(sizes * window)


def gaussian_window(model, group, window, constants):
    """The mean and covariance of the window's entries, row by row."""
    width = sum(variable.size for variable in group)
    states = {name: np.full((1, window + 1), state) for name, state in constants.items()}
    forms = {variable.name: np.zeros((1, window + 1, variable.size, 1 + width * (window + 1))) for variable in group}
    column = 1
    for row in range(window + 1):
        for variable in group:
            columns = slice(column, column := column + variable.size)
            if row < window:
                forms[variable.name][0, row, :, columns] = np.eye(variable.size)
            else:
                write_gaussian(model, variable, states, forms, row, False, columns)
    step = np.concatenate([forms[variable.name][0, row] for row in range(1, window + 1) for variable in group])
    shift, transition, noise = step[:, 0], step[:, 1:-width], step[:, -width:]
    if np.abs(np.linalg.eigvals(transition)).max() >= 1:
        raise Unstable
    mean = np.linalg.solve(np.eye(len(shift)) - transition, shift)
    return mean, solve_discrete_lyapunov(transition, noise @ noise.T, method="direct")


def by_constants(model, states, count):
    """Each combination of per-sequence states that occurs, with the mask of the configurations that hold it."""
    names = [variable.name for variable in model.of_kind("discrete") if variable.per_sequence]
    if not names:
        yield {}, np.ones(count, dtype=bool)
        return
    held = np.stack([states[name][:, 0] for name in names], axis=1)
    for combination in np.unique(held, axis=0):
        yield dict(zip(names, combination, strict=True)), (held == combination).all(axis=1)
