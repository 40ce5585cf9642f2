"""Where the parameters of formulas have ended: on a bound, or against values that are not valid."""

import numpy as np

from gmengine.arrays import Mask
from gmengine.errors import GraphError
from gmengine.graph.structure import Values
from gmengine.inference.solution import Goal
from gmengine.learning.run import Run
from gmengine.optimise.objective import REJECTED, attempt

_WORTH_A_STEP, _FELT = 1e-3, 0.05  # nats
_MOST_TRIED = 10  # entries of one parameter


def at_bounds(run: Run) -> list[str]:
    return [
        f"{name!r} has gone to the limit of its range, so its best value is on the boundary."
        for name, variable in run.structure.learnt_variables.items()
        if not variable.constraint.form and _is_at_bound(run, name)
    ]


def _is_at_bound(run: Run, name: str) -> bool:
    """It is far out on its link, and going farther costs nothing. A value in small units is only far out."""
    structure, values, variable = run.structure, run.point.values, run.structure.learnt_variables[name]
    start, link = (np.asarray(variable.constraint.link(value)) for value in (np.asarray(variable.start), values[name]))
    with np.errstate(invalid="ignore"):
        is_far = variable.free & variable.constraint.is_at_limit(link, start)
    if not is_far.any():
        return False

    def objective(trial: Values) -> float:
        return run.solver.run(trial, Goal.LIKELIHOOD).objective

    here = objective(values)

    def loss(place: Mask) -> float:
        with np.errstate(invalid="ignore"):
            farther = variable.constraint.inverse_link(np.where(place, link + np.sign(link - start), link))
        moved = structure.with_parameters(values, {name: variable.updated(farther, values[name])})
        return here - objective(moved)

    entries = np.arange(link.size).reshape(link.shape)
    losses = (attempt(loss, entries == entry) for entry in entries[is_far][:_MOST_TRIED])
    return any(lost is None or lost < _FELT for lost in losses)


def against_invalid_values(run: Run) -> str | None:
    """Why it stopped, if the likelihood still rises towards values for which a formula gives nothing valid."""
    if not (run.structure.learnt_variables and run.solver.has_gradient):
        return None
    likelihood, point = run.likelihood, run.point
    entries = {tie: variable.free for tie, variable in run.structure.learnt_variables.items()}
    coordinates = run.maximiser.coordinates(point.values, point.statistics, entries)
    if (vector := attempt(coordinates.encode, point.values)) is None:
        return None
    gradient = attempt(likelihood.gradient_in, coordinates, vector, point)
    if gradient is None or not gradient @ gradient > _WORTH_A_STEP * likelihood.rows:
        return None
    try:
        with np.errstate(all="ignore"):
            coordinates.decode(vector + _WORTH_A_STEP * gradient / (gradient @ gradient), point.values)
    except GraphError as fault:
        return f"the likelihood rises towards values that are not valid ({fault}) Give its Params bounds"
    except REJECTED:
        pass
    return None
