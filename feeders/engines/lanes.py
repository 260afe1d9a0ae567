"""Eight numbers that compiled code treats as one, so that eight steps are solved for the price of one.

Numba does not vectorise loops this short, so `Lanes` is LLVM's vector type, which runs on any processor.
It has ``+ - * /``. No lane affects another, and every lane rounds alike, as multiplications and additions
are never fused. These functions work only in compiled code.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from feeders._jit import inlined

LANES = 8
Lanes: TypeAlias = Any
Phasors: TypeAlias = tuple[Lanes, Lanes]  # the real and the imaginary parts

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)
_LARGEST_POWER = 700.0  # of e, in a float
# Series that are exact to a float over the ranges that `exp` and `log` leave. The highest power comes first.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(19, 0, -2))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType()


def _vector(builder: Any, value: Any) -> Any:
    """A number stands for itself in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Typed and lowered directly: an overload would be compiled as a function of its own for each use."""
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @infer_global(operation)
    class Typing(ConcreteTemplate):
        cases = tuple(_LANES(*pair) for pair in pairs)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_vector(builder, value) for value in values))

    for pair in pairs:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _LANES(types.float64), lambda context, builder, signature, values: _vector(builder, values[0])


@intrinsic
def lane_of(_: Any, lanes: Any, lane: Any) -> Any:
    return types.float64(lanes, lane), lambda context, builder, signature, values: builder.extract_element(*values)


@intrinsic
def with_lane(_: Any, lanes: Any, number: Any, lane: Any) -> Any:
    """`lanes`, but for `number` in one of them."""
    signature = _LANES(lanes, types.float64, lane)
    return signature, lambda context, builder, signature, values: builder.insert_element(*values)


def _function(name: str) -> Any:
    @intrinsic
    def apply(_: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f64"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), values)

        return _LANES(lanes), emit

    return apply


sqrt, _rint = _function("sqrt"), _function("rint")


@intrinsic
def _exponent(_: Any, lanes: Any) -> Any:
    """The floor of each lane's logarithm to base 2."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.lshr(builder.bitcast(values[0], _BITS), _BITS(_MANTISSA_BITS))
        return builder.sitofp(builder.sub(biased, _BITS(_EXPONENT_BIAS)), _VECTOR)

    return _LANES(lanes), emit


@intrinsic
def _two_to(_: Any, whole: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Adding 2^52 leaves a whole number in the lowest bits.
        biased = builder.fadd(values[0], _VECTOR(2.0**_MANTISSA_BITS + _EXPONENT_BIAS))
        return builder.bitcast(builder.shl(builder.bitcast(biased, _BITS), _BITS(_MANTISSA_BITS)), _VECTOR)

    return _LANES(whole), emit


@intrinsic
def where_at_most(_: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """``np.where(value <= limit, then, otherwise)``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, limit, then, otherwise = (_vector(builder, each) for each in values)
        return builder.select(builder.fcmp_ordered("<=", value, limit), then, otherwise)

    return _LANES(value, limit, then, otherwise), emit


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [builder.add(values[1], values[1])])
    return [row, builder.gep(row, [_INDEX(1)])]


@intrinsic
def load(_: Any, table: Any, row: Any) -> Any:
    """The phasors in one row of a `phasor_table`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(at, align=8, typ=_VECTOR) for at in _addresses(context, builder, signature, values)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LANES, 2)(table, types.intp), emit


@intrinsic
def store(_: Any, table: Any, row: Any, phasors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for part, at in enumerate(_addresses(context, builder, signature, values)):
            builder.store(builder.extract_value(values[2], part), at, align=8)

    return types.void(table, types.intp, phasors), emit


def phasor_tables(count: int, rows: int) -> np.ndarray:
    """Unset memory for `count` tables of `rows` phasors, none of which straddles a cache line."""
    size = count * rows * 2 * LANES
    memory = np.empty(size + LANES)
    first = -(memory.__array_interface__["data"][0] // memory.itemsize) % LANES
    return memory[first : first + size].reshape(count, rows * 2 * LANES)


def phasor_table(rows: int) -> np.ndarray:
    return phasor_tables(1, rows)[0]


@inlined
def exp(x: Lanes) -> Lanes:
    """By a series in all lanes at once. LLVM's own `exp` and `log` call the C library once for each lane."""
    x = where_at_most(x, -_LARGEST_POWER, -_LARGEST_POWER, where_at_most(_LARGEST_POWER, x, _LARGEST_POWER, x))
    doublings = _rint(x * (1 / _LOG_2))
    return _polynomial(_EXP_SERIES, x - doublings * _LOG_2) * _two_to(doublings)


@inlined
def log(x: Lanes) -> Lanes:
    """Of a positive number, by ``log m = 2 atanh((m - 1) / (m + 1))`` for its mantissa m."""
    doublings = _exponent(x * _ROOT_2)
    mantissa = x * _two_to(0.0 - doublings)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return doublings * _LOG_2 + 2.0 * ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@inlined
def _polynomial(factors: tuple[float, ...], x: Lanes) -> Lanes:
    total = spread(0.0)
    for factor in factors:
        total = total * x + factor
    return total


@inlined
def zero() -> Phasors:
    return spread(0.0), spread(0.0)


@inlined
def clear(table: np.ndarray, first: int, stop: int) -> None:
    for row in range(first, stop):
        store(table, row, (spread(0.0), spread(0.0)))


@inlined
def add(table: np.ndarray, row: int, x: Phasors, sign: float) -> None:
    re, im = load(table, row)
    store(table, row, (re + sign * x[0], im + sign * x[1]))


@inlined
def add_product(total: Phasors, factor: complex, x: Phasors) -> Phasors:
    """``total + factor * x``."""
    return total[0] + factor.real * x[0] - factor.imag * x[1], total[1] + factor.real * x[1] + factor.imag * x[0]


@inlined
def times(a: Phasors, b: Phasors) -> Phasors:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def scaled(a: Phasors, factor: Lanes) -> Phasors:
    return a[0] * factor, a[1] * factor


@inlined
def dot(a: Phasors, b: Phasors) -> Lanes:
    """The real part of ``a * conj(b)``."""
    return a[0] * b[0] + a[1] * b[1]


@inlined
def any_above(lanes: Lanes, limit: float) -> bool:
    above = False
    for lane in range(LANES):
        above |= lane_of(lanes, lane) > limit
    return above


@inlined
def read_column(table: np.ndarray, steps: np.ndarray, column: int) -> Phasors:
    """One lane from each of the rows `steps` of `table`."""
    re = im = spread(0.0)
    for lane in range(LANES):
        value = table[steps[lane], column]
        re, im = with_lane(re, value.real, lane), with_lane(im, value.imag, lane)
    return re, im


@inlined
def write_column(table: np.ndarray, column: int, lanes: Lanes) -> None:
    """One lane to each row of `table`, as far as it reaches."""
    for lane in range(LANES):
        if lane < len(table):
            table[lane, column] = lane_of(lanes, lane)


@inlined
def take_steps(steps: np.ndarray, group: int, count: int) -> None:
    """Give the lanes the steps of one group. Lanes beyond the last of `count` steps repeat it."""
    for lane in range(LANES):
        steps[lane] = min(group * LANES + lane, count - 1)
