"""Explicit SIMD for kernels, since LLVM leaves loops of 4 to 15 steps scalar.

A `Lanes` value is a fixed number of floats, with `+`, `-` and `*`. Arrays must be C-contiguous float64 and are
addressed by flat offset, with no bounds check.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from gmengine.arrays import Array
from gmengine.kernels.jit import helper

NARROW = 4  # one register
WIDE = 16  # enough independent work to hide the latency of a multiply-add

_INT32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType(), self.count)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, lanes: Lanes) -> Any:
    builder.function.attributes.add("optsize")  # stops LLVM unrolling loops that are short and already vectorised
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), lanes.llvm.as_pointer())


def _loader(count: int) -> Any:
    lanes = Lanes(count)

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, array, arguments[0], arguments[1], lanes), align=8)

        return lanes(array, types.int64), generate

    return load


def _repeater(count: int) -> Any:
    lanes = Lanes(count)

    @intrinsic
    def repeat(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = builder.insert_element(lanes.llvm(ir.Undefined), arguments[0], _INT32(0))
            return builder.shuffle_vector(first, first, ir.VectorType(_INT32, count)(None))

        return lanes(types.float64), generate

    return repeat


load, load_wide = _loader(NARROW), _loader(WIDE)
repeat, repeat_wide = _repeater(NARROW), _repeater(WIDE)


@intrinsic
def _store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, arguments[0], arguments[1], lanes), align=8)

    return types.none(array, types.int64, lanes), generate


@intrinsic
def _total(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, count = arguments[0], lanes.count
        while count > 1:
            count //= 2
            halves = (ir.VectorType(_INT32, count)(list(range(start, start + count))) for start in (0, count))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, _INT32(0))

    return types.float64(lanes), generate


@intrinsic
def _power_of_two(_: Any, biased: Any) -> Any:
    """The float whose exponent field is the low bits of `biased`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.shl(bits, ir.IntType(64)(52)), ir.DoubleType())

    return types.float64(types.float64), generate


store: Any = _store
total: Any = _total
power_of_two: Any = _power_of_two


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), generate

    compiled: Any = apply

    @overload(operation)
    def for_lanes(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return compiled(left, right)

        return implementation if isinstance(left, Lanes) and left == right else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def _get(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]]))

    return types.float64(array, types.int64), generate


@intrinsic
def _put(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        builder.store(arguments[2], builder.gep(data, [arguments[1]]))

    return types.none(array, types.int64, types.float64), generate


get: Any = _get  # one float, by flat offset
put: Any = _put


@helper
def add_scaled(target: Array, at: int, factor: float, source: Array, start: int, count: int) -> None:
    """target[at:][:count] += factor * source[start:][:count]"""
    factors, i = repeat(factor), 0
    while i + NARROW <= count:
        store(target, at + i, load(target, at + i) + factors * load(source, start + i))
        i += NARROW
    for tail in range(NARROW - 1):
        if i + tail < count:
            put(target, at + i + tail, get(target, at + i + tail) + factor * get(source, start + i + tail))


@helper
def dot(left: Array, left_start: int, right: Array, right_start: int, count: int) -> float:
    result, i = 0.0, 0
    if count >= WIDE:
        wide = repeat_wide(0.0)
        while i + WIDE <= count:
            wide = wide + load_wide(left, left_start + i) * load_wide(right, right_start + i)
            i += WIDE
        result = total(wide)
    if i + NARROW <= count:
        narrow = repeat(0.0)
        while i + NARROW <= count:
            narrow = narrow + load(left, left_start + i) * load(right, right_start + i)
            i += NARROW
        result += total(narrow)
    for tail in range(NARROW - 1):
        if i + tail < count:
            result += get(left, left_start + i + tail) * get(right, right_start + i + tail)
    return result


@helper
def combine(
    target: Array, at: int, count: int, weights: Array, first: int, terms: int, rows: Array, start: int, stride: int
) -> None:
    """target[at:][:count] = Σ_j weights[first + j] * rows[start + j * stride:][:count], summed in registers"""
    i, last = 0, count - NARROW  # the last lanes may overlap those before
    while count - i > NARROW:
        second, third, fourth = min(i + NARROW, last), min(i + 2 * NARROW, last), min(i + 3 * NARROW, last)
        a = b = c = d = repeat(0.0)
        for j in range(terms):
            weight, row = repeat(get(weights, first + j)), start + j * stride
            a, b = a + weight * load(rows, row + i), b + weight * load(rows, row + second)
            c, d = c + weight * load(rows, row + third), d + weight * load(rows, row + fourth)
        store(target, at + i, a)
        store(target, at + second, b)
        store(target, at + third, c)
        store(target, at + fourth, d)
        i += WIDE
    if i < count and count >= NARROW:
        a = repeat(0.0)
        for j in range(terms):
            a = a + repeat(get(weights, first + j)) * load(rows, start + j * stride + last)
        store(target, at + last, a)
    for entry in range(count if count < NARROW else 0):
        value = 0.0
        for j in range(terms):
            value += get(weights, first + j) * get(rows, start + j * stride + entry)
        put(target, at + entry, value)


@helper
def copy(target: Array, at: int, source: Array, start: int, count: int) -> None:
    if count >= NARROW:
        for i in range(0, count, NARROW):
            store(target, at + min(i, count - NARROW), load(source, start + min(i, count - NARROW)))
    else:
        for i in range(count):
            put(target, at + i, get(source, start + i))


@helper
def fill(target: Array, at: int, value: float, count: int) -> None:
    if count >= NARROW:
        for i in range(0, count, NARROW):
            store(target, at + min(i, count - NARROW), repeat(value))
    else:
        for i in range(count):
            put(target, at + i, value)


@helper
def padded(count: int) -> int:
    """The next multiple of the narrow width."""
    return (count + NARROW - 1) // NARROW * NARROW
