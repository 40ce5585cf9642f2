"""The parameters behind formulas: one for each Param, whichever formulas it stands in."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gmengine.errors import GraphError
from gmengine.formulas.expression import Variable
from gmengine.graph.declared import Declared, booleans
from gmengine.parameters.bounded import Bounded, Stable
from gmengine.parameters.constraints import BY_NAME, COVARIANCES, REAL, SIMPLEX, Constraint
from gmengine.parameters.parameter import Parameter
from gmengine.parameters.priors import checked_prior

# The constraints that a use can imply. A generator's rates, and any one rate, keep their zeros.
ROLES: dict[str, Constraint] = {role: Bounded(0, None) for role in ("rates", "rate", "variances")}
ROLES |= {
    "covariance": COVARIANCES["full"],
    "table": SIMPLEX,
    "autoregressive": Stable(1),
    "moving average": Stable(-1),
}
ROLES |= {word: BY_NAME[word] for word in ("positive", "non_negative", "unit", "ordered")}
_ROLE_OF = {constraint: role for role, constraint in ROLES.items()}


def variables_of(params: Mapping[str, Declared]) -> dict[int, Variable]:
    """By the identity of their Params.

    One with no name takes the key of a value that is that Param alone, or else is numbered after the first that uses
    it. Such a value also lends it its constraint.
    """
    found: dict[int, Variable] = {}
    alone = {id(declared.tie): key for key, declared in reversed([*params.items()]) if declared.tie is not None}
    for key, declared in params.items():
        count = len(found)
        for variable in declared.formula.variables if declared.formula else ():
            name, role = variable.name or f"{key}:{len(found) - count + 1}", None
            if other := alone.get(id(variable.source)):
                constraint, value = params[other].constraint.unlinked, params[other].value
                role = "variances" if constraint.form and variable.value.ndim < 2 else _ROLE_OF.get(constraint)
                name = variable.name or (other if value is not None and value.shape == variable.value.shape else name)
            first = found.setdefault(id(variable.source), replace(variable, name=name))
            found[id(variable.source)] = replace(first, role=first.role or variable.role or role)
    return found


def bounded(name: str, parameter: Parameter, bounds: tuple[float | None, float | None]) -> Parameter:
    """A plain one, within these bounds as well as its own."""
    with np.errstate(over="ignore"):
        least, most = parameter.constraint.inverse_link(np.array([-np.inf, np.inf]))
    least = 0.0 if parameter.constraint.form else least
    low = max(least, -np.inf if bounds[0] is None else bounds[0])
    high = min(most, np.inf if bounds[1] is None else bounds[1])
    if not low < high:
        raise GraphError(f"The bounds of {parameter.key!r} leave no value that a {parameter.constraint.noun} can take.")
    constraint, start = Bounded(low, high), parameter.start
    if start is None:
        start = np.broadcast_to(constraint.inverse_link(np.zeros(())), parameter.shape)
    constraint.checked(name, start[parameter.free], start)
    prior = checked_prior(parameter.key, constraint.noun, constraint.priors, (), parameter.prior)
    return replace(parameter, constraint=constraint, start=start, prior=prior, is_guess=parameter.start is None)


def as_parameter(variable: Variable) -> Parameter:
    name, value = str(variable.name), np.array(variable.value)
    constraint = Bounded(*variable.bounds) if variable.bounds else ROLES[variable.role] if variable.role else REAL
    try:
        free = np.broadcast_to(True if variable.free is None else booleans(name, variable.free), value.shape)
    except ValueError:
        raise GraphError(f"The mask `free` of {name!r} does not fit the shape of its start, {value.shape}.") from None
    if variable.role == "rates" and value.ndim == 2 and value.shape[0] == value.shape[1] > 1:
        np.fill_diagonal(value, 0.0)  # a generator's diagonal follows from the rest
    if variable.role in ("rates", "rate"):
        free = free & (value != 0)
    if isinstance(constraint, Bounded):
        constraint.checked(name, value[free], value)
    else:
        value = constraint.checked(name, value, value)
    if constraint.form == "full" and free.all() and not np.linalg.eigvalsh(value).min() > 0:
        varies = np.diagonal(value) > 0  # entries that take no noise go on taking none
        free = np.outer(varies, varies)
        if not np.linalg.eigvalsh(value[np.ix_(varies, varies)]).min(initial=1.0) > 0:
            raise GraphError(f"{name!r} is a learnt covariance, so it cannot start singular.")
    if prior := checked_prior(name, constraint.noun, constraint.priors, value.shape, variable.prior):
        prior.check(name, value.shape)
    value.flags.writeable = False
    return Parameter(name, constraint, value.shape, value, free, prior, variable.is_guess)
