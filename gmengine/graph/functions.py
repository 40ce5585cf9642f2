"""An edge that adds a user's function of its parents, in the place of weight @ parent."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import GraphError
from gmengine.formulas.expression import Operand, as_expression, holds_operands
from gmengine.graph.declared import Declared, declare, numbers
from gmengine.graph.nodes import Ref
from gmengine.parameters.constraints import REAL
from gmengine.parameters.param import Param


@dataclass(frozen=True)
class FunctionEdge:
    key: str  # as in "x->y", or "x[t-1],u->y"
    function: Callable[..., Any]
    parents: tuple[Ref, ...]  # one for each argument
    child: str
    dim: int  # of the child
    link: int  # the number of the child's intercept that it adds to
    keywords: tuple[str, ...]

    @property
    def name(self) -> str:
        return str(getattr(self.function, "__name__", type(self.function).__name__))

    @property
    def output(self) -> str:
        """The name of the node that holds its result, once the graph is rewritten."""
        return f"{self.key} (function)"

    @property
    def keys(self) -> dict[str, str]:
        """Of its parameters, by their keywords."""
        return {keyword: f"{self.key}.{keyword}" for keyword in self.keywords}

    def __call__(self, arguments: Sequence[Array], values: Mapping[str, Array], finite: bool = True) -> Array:
        """The arguments have any leading axes that broadcast. Every fault of the function is an error that names it."""
        lead = np.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))
        points = [np.array(np.broadcast_to(a, (*lead, a.shape[-1])), float).reshape(-1, a.shape[-1]) for a in arguments]
        where, wanted = f"The function {self.name} on the edge {self.key!r}", (len(points[0]), self.dim)
        if not len(points[0]):
            return np.zeros((*lead, self.dim))
        try:
            with np.errstate(all="ignore"):
                keywords = {keyword: np.array(values[key])[()] for keyword, key in self.keys.items()}
                result = np.asarray(self.function(*points, **keywords))
        except MemoryError:
            raise
        except Exception as cause:
            shapes = " and ".join(str(argument.shape) for argument in points)
            raise GraphError(f"{where} failed on arrays of shape {shapes}. {type(cause).__name__}: {cause}") from cause
        if result.dtype.kind not in "fiub" or (result.shape != wanted and (*result.shape, 1) != wanted):
            raise GraphError(
                f"{where} gave {result.dtype} of shape {result.shape}. It must give real numbers of shape {wanted}: a "
                f"row for each point, and a column for each entry of {self.child!r}."
            )
        result = result.reshape(*lead, self.dim).astype(float, copy=False)
        if finite and not np.isfinite(result).all():
            place = tuple(np.argwhere(~np.isfinite(result))[0])
            at = (np.broadcast_to(a, (*lead, a.shape[-1]))[place[:-1]] for a in arguments)
            shown = ", ".join(
                f"{ref}={np.array2string(a, precision=4)}" for ref, a in zip(self.parents, at, strict=True)
            )
            raise GraphError(
                f"{where} gives {result[place]} at {shown}. It must be finite wherever its parents can be."
            )
        return result


def declare_keywords(key: str, given: Any) -> dict[str, Declared]:
    """A function's parameters, by their keywords. Each has the shape that it is given in."""
    if not isinstance(given, Mapping) or not all(isinstance(word, str) and word.isidentifier() for word in given):
        raise GraphError(f"The `parameters` of {key!r} must be a dict by the function's keywords, not {given!r:.80}.")
    return {word: _declare_keyword(f"{key}.{word}", value) for word, value in given.items()}


def _declare_keyword(key: str, given: Any) -> Declared:
    if given is None or (isinstance(given, Param) and given.start is None):
        raise GraphError(f"{key!r} needs a value or a start, which gives its shape, as in gm.Param(1.0).")
    if isinstance(given, Param) or not (isinstance(given, Operand) or holds_operands(given)):
        return declare(key, REAL, numbers(key, getattr(given, "start", given)).shape, given)
    if (formula := as_expression(given)).inputs:
        raise GraphError(f"{key!r} cannot vary by row. List the input among the parents of the edge instead.")
    return Declared(REAL, formula.shape, None, False, formula=formula)
