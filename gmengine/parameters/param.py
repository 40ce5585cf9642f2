"""Parameters as the user writes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine.errors import GraphError
from gmengine.formulas.expression import Expression, Operand, Variable, as_expression
from gmengine.parameters.forms import FORM_AXES


class Param(Operand):
    """A learnt parameter. Use one object in two places to tie them, or in arithmetic to make a formula.

    Parameters
    ----------
    start : value, optional
        Where learning begins. Without it, `gm.fit` chooses. EM keeps the zeros of a table, and so the entries that a
        scipy sparse `start` or `free` leaves out.
    free : boolean array, optional
        False where an entry is to keep its start.
    form : "full", "diag" or "spherical", optional
        Of a covariance. By default that of `start`, or else full.
    prior : one of gm.priors, optional
        The matching frozen scipy distribution also works, and so does a bare concentration for a table. A tied
        parameter takes its prior once.
    name : str, optional
        `graph.params` and the standard errors also hold it under this name.
    bounds : (low, high), optional
        For every entry. Either may be None. It may then take a `Normal` prior, a `Gamma` or `InverseGamma` one if it
        cannot be negative, and a `Beta` one if it lies between 0 and 1.

    Raises
    ------
    gm.GraphError
        If the start, the mask, the form, the prior and the bounds do not agree.

    Notes
    -----
    Params, numbers, arrays and input nodes of the same row combine by `+ - * / ** @`, indexing, `.T`, numpy's `exp`,
    `log`, `sqrt`, `sin`, `cos` and `tanh`, and `gm.array`. The result may stand wherever a value may. An input has the
    shape `(dim,)`, and makes the value vary by row; it is worked out once for each distinct row.

    A Param in a formula needs a start, which gives its shape. Without a name it is numbered after the first value that
    uses it, as in "y.noise:1". Each derived value stays under its usual key, unless it varies by row, and its standard
    error is by the delta method.

    Plain parameters keep their closed-form M steps, and those of formulas take quasi-Newton steps on the exact
    gradient. A step to values that are not valid, such as a negative variance, is shortened. A fit that ends against
    such values has not converged, and says so: give bounds. One that ends on a bound gets a warning, and no standard
    error there.

    Examples
    --------
    >>> mean = gm.Param(0.0, name="mean")
    >>> graph = gm.Graph()
    >>> a = graph.gaussian("a", bias=mean, noise=1, observed=True)
    >>> b = graph.gaussian("b", bias=2 * mean, noise=1, observed=True)
    >>> print(gm.fit(graph, {"a": [1.0], "b": [7.0]}).graph.params["mean"].round(2))
    3.0
    """

    def __init__(
        self,
        start: Any = None,
        *,
        free: Any = None,
        form: str | None = None,
        prior: Any = None,
        name: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        if isinstance(start, str):
            raise GraphError(
                f"A Param starts from numbers, not {start!r}. For a covariance's form, write Param(form=...)."
            )
        if form is not None and not (isinstance(form, str) and form in FORM_AXES):
            raise GraphError(f"A Param's form is 'full', 'diag' or 'spherical', not {form!r}.")
        if name is not None and not (isinstance(name, str) and name):
            raise GraphError(f"A Param's name must be a string that is not empty, not {name!r:.40}.")
        self.start, self.free, self.form, self.prior, self.name = start, free, form, prior, name
        self.bounds = checked_bounds(name or "a Param", bounds)

    def __repr__(self) -> str:
        options = "".join(
            f", {name}={value!r}" for name, value in vars(self).items() if name != "start" and value is not None
        )
        return f"Param({self.start!r}{options})"

    def as_expression(self) -> Expression:
        if self.start is None:
            raise GraphError(f"{self!r} is in a formula, so it needs a start, which gives its shape.")
        start = as_expression(self.start.values if isinstance(self.start, Diagonals) else self.start)
        if not isinstance(start.head, np.ndarray):
            raise GraphError(f"A Param starts from numbers, and not from the formula {start}.")
        role = self.form and ("covariance" if self.form == "full" and len(start.shape) > 1 else "variances")
        return Expression(Variable(self, self.name, start.head, self.free, self.bounds, self.prior, role), start.shape)


def checked_bounds(name: str, bounds: Any) -> tuple[float | None, float | None] | None:
    if bounds is None:
        return None
    try:
        low, high = (float(limit if end is None else end) for end, limit in zip(bounds, (-np.inf, np.inf), strict=True))
    except (TypeError, ValueError, OverflowError):
        low = high = np.nan
    if not low < high:
        raise GraphError(
            f"The bounds of {name} must be (low, high), each a number or None and in that order, not {bounds!r:.60}."
        )
    return None if np.isinf([low, high]).all() else (None if np.isinf(low) else low, None if np.isinf(high) else high)


@dataclass(frozen=True, eq=False)
class Diagonals:
    """What `diag` returns."""

    values: Any


def diag(values: Any) -> Diagonals:
    """A diagonal covariance, or a stack of them.

    Parameters
    ----------
    values : array or list of formulas
        The variances, along the last axis.

    Returns
    -------
    value
        For `noise=`, or as the start of a Param.

    Raises
    ------
    gm.GraphError
        When it is used, if a variance is negative or the shape does not suit the node.

    Examples
    --------
    >>> graph = gm.templates.mog(2, 2, noise=gm.diag([[1, 2], [3, 4]]))  # one for each state
    >>> graph.params["y.noise"].tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """
    return Diagonals(values)
