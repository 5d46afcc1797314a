"""JAX's elementwise primitives on real numbers, integers and flags, with XLA's edge cases."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from popjax.compiler.fused import elementary
from popjax.compiler.fused.elementary import in_float64
from popjax.compiler.fused.ir import BOOL, Value, where

_MAX_MULTIPLIED_POWER = 16
# Rare in models, so they go to the C library, one lane at a time.
_LIBRARY = "acos acosh asin asinh atanh cbrt cosh lgamma sinh tan".split()  # noqa: SIM905


def _extreme(greatest: bool) -> Callable[[Value, Value], Value]:
    def rule(a: Value, b: Value) -> Value:
        if a.dtype == BOOL:
            return a | b if greatest else a & b
        a, b = (b, a) if a.op == "const" else (a, b)
        chosen = where(b > a if greatest else b < a, b, a)
        return where(b.ne(b), b, chosen) if a.dtype.kind == "f" else chosen

    return rule


maximum, minimum = _extreme(True), _extreme(False)


def convert(x: Value, dtype: np.dtype) -> Value:
    """`x` as a `dtype`. A float that is too large saturates, and NaN becomes the integer 0."""
    if dtype == BOOL:
        return x if x.dtype == BOOL else x.ne(0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.astype(dtype)
    info = np.iinfo(dtype)
    below, above = x <= float(info.min), x >= float(info.max + 1)
    fitting = where(below | above | x.ne(x), 0, x).astype(dtype)
    return where(above, info.max, where(below, info.min, fitting))


def _divide(a: Value, b: Value, remainder: bool = False) -> Value:
    if a.dtype.kind == "f":
        return a % b if remainder else a / b
    zero = b.eq(0)
    unsafe = zero | (b.eq(-1) & a.eq(np.iinfo(a.dtype).min)) if a.dtype.kind == "i" else zero
    b = where(unsafe, 1, b)
    return where(zero, a, a % b) if remainder else where(zero, ~a.like(0), a // b)


def integer_power(x: Any, y: int, multiply: Callable[[Any, Any], Any]) -> Any:
    """x^y for y > 0, by repeated squaring in the order that JAX uses."""
    result = None
    while y:
        if y & 1:
            result = x if result is None else multiply(result, x)
        if y := y >> 1:
            x = multiply(x, x)
    return result


def _integer_pow(x: Value, y: int) -> Value:
    result = integer_power(x, abs(y), lambda a, b: a * b) if y else x.like(1)
    return 1 / result if y < 0 else result


def _pow(x: Value, y: Value) -> Value:
    y = y.astype(x.dtype)
    if y.op == "const" and abs(y.data) <= _MAX_MULTIPLIED_POWER and y.data == int(y.data) >= -1:
        return _integer_pow(x, int(y.data))
    return elementary.power(x, y)


def _sign(x: Value) -> Value:
    positive = where(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else where(x < 0, -1, positive)


def _round(x: Value, rounding_method: int) -> Value:
    if rounding_method == 1:  # to the nearest even number
        return x.apply("rint")
    whole = abs(x).apply("floor")
    return where(abs(x) - whole >= 0.5, whole + 1, whole).apply("copysign", x)


def _shift(kind: str, left: bool = False) -> Callable[[Value, Value], Value]:
    def rule(x: Value, by: Value) -> Value:
        size, bits = x.dtype.itemsize, 8 * x.dtype.itemsize
        number = x.view(np.dtype(f"{kind}{size}"))
        inside = by.view(np.dtype(f"u{size}")) < bits
        by = where(inside, by, bits - 1).view(number.dtype)
        shifted = number << by if left else number >> by
        return (shifted if kind == "i" else where(inside, shifted, 0)).view(x.dtype)

    return rule


def _ordered(compare: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """`compare` in the order of a sort, where NaN is the greatest number."""

    def key(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        bits = x.view(elementary.integers_of(x))
        return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return lambda a, b: compare(key(a), key(b))


def _library(name: str) -> Callable[..., Value]:
    return in_float64(lambda x, *others: x.call(name, *others))


def _nextafter(x: Value, towards: Value) -> Value:
    bits = x.view(elementary.integers_of(x))
    moved = where((x < towards).eq(x > 0), bits + 1, bits - 1).view(x.dtype)
    least = bits.like(1).view(x.dtype).apply("copysign", towards)
    moved = where(x.eq(towards), towards, where(x.eq(0), least, moved))
    return where(x.ne(x) | towards.ne(towards), np.nan, moved)


#: Each takes the operands, and then those of the primitive's parameters that `PARAMETERS` names.
RULES: dict[str, Callable[..., Value]] = {
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else where(x < 0, -x, x),
    "add": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "add_any": lambda a, b: a + b,
    "and": lambda a, b: a & b,
    "atan": lambda x: elementary.atan2(x, x.like(1)),
    "atan2": elementary.atan2,
    "ceil": lambda x: x.apply("ceil"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "cos": elementary.cos,
    "div": _divide,
    "eq": lambda a, b: a.eq(b),
    "eq_to": _ordered(lambda a, b: a.eq(b)),
    "erf": elementary.erf,
    "erf_inv": elementary.erf_inv,
    "erfc": elementary.erfc,
    "exp": elementary.exp,
    "exp2": lambda x: elementary.exp(x * math.log(2)),
    "expm1": elementary.expm1,
    "floor": lambda x: x.apply("floor"),
    "fma": elementary.fma,
    "fmuladd": elementary.fma,
    "ge": lambda a, b: a >= b,
    "gt": lambda a, b: a > b,
    "integer_pow": _integer_pow,
    "is_finite": lambda x: abs(x) < np.inf,
    "le": lambda a, b: a <= b,
    "le_to": _ordered(lambda a, b: a <= b),
    "log": elementary.log,
    "log1p": elementary.log1p,
    "log2": lambda x: elementary.log(x) / math.log(2),
    "logistic": elementary.logistic,
    "lt": lambda a, b: a < b,
    "lt_to": _ordered(lambda a, b: a < b),
    "max": maximum,
    "min": minimum,
    "mul": lambda a, b: a & b if a.dtype == BOOL else a * b,
    "ne": lambda a, b: a.ne(b),
    "neg": lambda x: -x,
    "nextafter": _nextafter,
    "not": lambda x: ~x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "or": lambda a, b: a | b,
    "polynomial": lambda x, *coefficients: elementary.horner(x, coefficients),
    "pow": _pow,
    "rem": functools.partial(_divide, remainder=True),
    "round": _round,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "shift_left": _shift("u", left=True),
    "shift_right_arithmetic": _shift("i"),
    "shift_right_logical": _shift("u"),
    "sign": _sign,
    "sin": elementary.sin,
    "sqrt": lambda x: x.apply("sqrt"),
    "square": lambda x: x * x,
    "sub": lambda a, b: a - b,
    "tanh": elementary.tanh,
    "xor": lambda a, b: a ^ b,
    **{name: _library(name) for name in _LIBRARY},
}

PARAMETERS = {"integer_pow": ("y",), "round": ("rounding_method",)}
