"""Formulas as users write them: arithmetic on Params, inputs and numbers builds a graph of operations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import GraphError, TooLargeError, listing
from gmengine.formulas.operations import ELEMENTWISE, MATRIX_PRODUCT, STACK, Operation, Shape, Take

MAX_DEPTH, MAX_STEPS, MAX_ENTRIES = 100, 10_000, 50_000_000
_MOST_AXES = 30
_LONGEST_TEXT = 200
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "@": 2, "**": 3}


def _operator(name: str, is_reflected: bool = False) -> Callable[[Any, Any], "Expression"]:
    return lambda self, other: _combined(name, *((other, self) if is_reflected else (self, other)))


class Operand:
    """What may stand in a formula."""

    def as_expression(self) -> "Expression":
        raise NotImplementedError

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __iter__: Any = None  # or indexing would make it iterable

    def __neg__(self) -> "Expression":
        return _combined("negative", self)

    def __pos__(self) -> "Expression":
        return self.as_expression()

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> "Expression":
        if method != "__call__" or options or function.__name__ not in (*ELEMENTWISE, "matmul"):
            usable = listing(name for name, operation in ELEMENTWISE.items() if not operation.sign)
            raise GraphError(f"A formula cannot use numpy's {function.__name__}. It has + - * / ** @, and {usable}.")
        return _combined(function.__name__, *operands)

    def __getitem__(self, index: Any) -> "Expression":
        whole, parts = self.as_expression(), index if isinstance(index, tuple) else (index,)
        try:
            return whole.taken(whole.places[index], f"[{', '.join(map(_written_index, parts))}]")
        except (IndexError, TypeError, ValueError) as cause:
            raise GraphError(f"{whole} has shape {whole.shape}, and cannot be indexed so: {cause}.") from None

    @property
    def T(self) -> "Expression":
        whole = self.as_expression()
        return whole.taken(whole.places.T, ".T")


@dataclass(frozen=True, eq=False)
class Variable:
    """A Param in a formula, as it was when the formula was written."""

    source: object  # the Param, whose identity ties its uses
    name: str | None
    value: Array
    free: Any = None
    bounds: tuple[float | None, float | None] | None = None
    prior: Any = None
    role: str | None = None  # a constraint that its use implies, such as "rates"
    is_guess: bool = False  # a start that the user did not give


@dataclass(frozen=True)
class Input:
    name: str


@dataclass(frozen=True, eq=False, repr=False)
class Expression(Operand):
    """A leaf, or an operation on other expressions."""

    head: Operation | Variable | Input | Array
    shape: Shape
    arguments: tuple["Expression", ...] = ()
    depth: int = 1

    def as_expression(self) -> "Expression":
        return self

    def __repr__(self) -> str:
        texts: dict[Expression, tuple[str, int]] = {}
        for step in self.steps:
            text, binding = _written(step, [texts[argument] for argument in step.arguments])
            texts[step] = text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "...", binding
        return texts[self][0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def places(self) -> Any:
        return np.arange(self.size).reshape(self.shape)

    def taken(self, places: Any, suffix: str = "") -> "Expression":
        if not suffix and np.array_equal(places, self.places):
            return self
        return applied(Take(np.asarray(places, np.int64), suffix), self)

    def reshaped(self, *shape: int) -> "Expression":
        return self.taken(self.places.reshape(shape))

    @cached_property
    def steps(self) -> list["Expression"]:
        """Each part once, after its arguments."""
        ordered: dict[Expression, None] = {}

        def visit(step: Expression) -> None:
            if step not in ordered:
                for argument in step.arguments:
                    visit(argument)
                ordered[step] = None

        visit(self)
        if len(ordered) > MAX_STEPS or sum(step.size for step in ordered) > MAX_ENTRIES:
            raise TooLargeError(f"A formula is past the limit of {MAX_STEPS:,} steps and {MAX_ENTRIES:,} entries.")
        return list(ordered)

    @cached_property
    def variables(self) -> list[Variable]:
        return [step.head for step in self.steps if isinstance(step.head, Variable)]

    @cached_property
    def inputs(self) -> dict[str, int]:
        """Their dims, by name."""
        return {step.head.name: step.size for step in self.steps if isinstance(step.head, Input)}

    def with_variables(self, change: Callable[[Variable], Variable]) -> "Expression":
        new: dict[Expression, Expression] = {}
        for step in self.steps:
            head = change(step.head) if isinstance(step.head, Variable) else step.head
            new[step] = replace(step, head=head, arguments=tuple(new[argument] for argument in step.arguments))
        return new[self]

    def evaluated(
        self, values: Mapping[Any, Array], rows: Mapping[str, Array]
    ) -> tuple[Array, Callable[[Array], dict[Any, Array]]]:
        """The result for each row of the inputs, and the map from a gradient by that to those by the variables."""
        results, pullbacks = dict[Expression, Array](), {}
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(head := step.head, Operation):
                    results[step], pullbacks[step] = head.forward(*(results[argument] for argument in step.arguments))
                elif isinstance(head, Input):
                    results[step] = rows[head.name]
                else:
                    results[step] = np.reshape(
                        values[head.name] if isinstance(head, Variable) else head, (1, *step.shape)
                    )

        def pulled_back(gradient: Array) -> dict[Any, Array]:
            by_step, by_name = {self: gradient}, dict[Any, Array]()
            with np.errstate(all="ignore"):
                for step in reversed(self.steps):
                    if isinstance(step.head, Variable):
                        by_name[step.head.name] = by_name.get(step.head.name, 0.0) + by_step[step][0]
                    elif step.arguments:
                        for argument, term in zip(step.arguments, pullbacks[step](by_step[step]), strict=True):
                            by_step[argument] = by_step.get(argument, 0.0) + term
            return by_name

        return results[self], pulled_back


def as_expression(given: Any) -> Expression:
    if isinstance(given, Operand):
        return given.as_expression()
    if holds_operands(given):
        return array(given)
    try:
        if np.iscomplexobj(given) or isinstance(given, str) or not (value := np.array(given, np.float64)).size:
            raise TypeError
    except (TypeError, ValueError):
        raise GraphError(f"A formula takes Params, inputs of the same row and numbers, not {given!r:.80}.") from None
    if not np.isfinite(value).all():
        raise GraphError(f"A formula's numbers must be finite, not {given!r:.80}.")
    return Expression(value, value.shape)


def holds_operands(given: Any) -> bool:
    """Whether it is a list with a Param, an input or a formula somewhere in it."""
    is_list = type(given) in (list, tuple) or (isinstance(given, np.ndarray) and given.dtype == object and given.ndim)
    return bool(is_list) and any(isinstance(item, Operand) or holds_operands(item) for item in given)


def array(entries: Any) -> Expression:
    """An array whose entries may be formulas. A plain list also does where a value is expected.

    Parameters
    ----------
    entries : nested lists
        Of numbers, Params, inputs and formulas.

    Returns
    -------
    formula
        It may stand wherever a value may, and in further arithmetic.

    Raises
    ------
    gm.GraphError
        If the entries differ in shape.

    Examples
    --------
    >>> turn = gm.Param(0.5, name="turn")
    >>> graph = gm.Graph()
    >>> x = graph.gaussian("x", 2)
    >>> graph.edge(x.lag(1), x, gm.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]))
    >>> graph.params["x[t-1]->x"].round(2).tolist()
    [[0.88, 0.48], [-0.48, 0.88]]
    """
    if not holds_operands(entries):
        return as_expression(entries)
    parts = [as_expression(entry) for entry in entries]
    is_row = [type(entry) in (list, tuple) for entry in entries]
    if all(part.size == 1 for part in parts) and not any(is_row):  # an input of dim 1 is one entry
        parts = [part.reshaped() for part in parts]
    return applied(STACK, *parts)


def applied(operation: Operation, *arguments: Expression) -> Expression:
    try:
        shape = operation.shape(*(argument.shape for argument in arguments))
    except ValueError:
        shapes = " and ".join(f"{argument} of shape {argument.shape}" for argument in arguments[:5])
        raise GraphError(f"The shapes in a formula do not fit: {operation.name} cannot take {shapes}.") from None
    if (depth := 1 + max(argument.depth for argument in arguments)) > MAX_DEPTH:
        raise TooLargeError(f"A formula is past the limit of {MAX_DEPTH} nested operations. Write long sums with @.")
    if math.prod(shape) > MAX_ENTRIES or len(shape) > _MOST_AXES:
        raise TooLargeError(f"A formula has a part of shape {shape}, past the limit of {MAX_ENTRIES:,} entries.")
    return Expression(operation, shape, arguments, depth)


def _combined(name: str, *operands: Any) -> Expression:
    arguments = [as_expression(operand) for operand in operands]
    if name != "matmul":
        return applied(ELEMENTWISE[name], *arguments)
    left, right = arguments
    is_row, is_column = len(left.shape) == 1, len(right.shape) == 1
    product = applied(
        MATRIX_PRODUCT, left.reshaped(1, -1) if is_row else left, right.reshaped(-1, 1) if is_column else right
    )
    dropped = [axis for axis, is_vector in ((-2, is_row), (-1, is_column)) if is_vector]
    return product.taken(product.places.squeeze(tuple(dropped)))


def _written(step: Expression, arguments: list[tuple[str, int]]) -> tuple[str, int]:
    """The text, and how tightly it binds."""
    head, tightest = step.head, max(_BINDING.values()) + 1
    if isinstance(head, np.ndarray):
        text = np.array2string(head, separator=", ", threshold=16, formatter={"float": "{:g}".format})
        return " ".join(text.split()), 2 if text.startswith("-") else tightest
    if not isinstance(head, Operation):
        return head.name or "Param", tightest
    if isinstance(head, Take) and not head.suffix:
        return arguments[0]
    sign = getattr(head, "sign", "")
    binding = (2 if len(arguments) == 1 else _BINDING[sign]) if sign else tightest
    needs = [binding + (sign == "**"), binding + (sign in "-/@")] if sign or isinstance(head, Take) else []
    texts = [f"({text})" if needs and binds < needs[n] else text for n, (text, binds) in enumerate(arguments)]
    return head.written(*texts), binding


def _written_index(index: Any) -> str:
    if isinstance(index, slice):
        ends = ("" if end is None else str(end) for end in (index.start, index.stop, index.step))
        return ":".join(ends).removesuffix(":")
    return "..." if index is Ellipsis else str(index if index is None else np.asarray(index).tolist())[:40]
