"""JAX's elementwise primitives on complex numbers, each of which is a pair of real ones."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from popjax.compiler.fused import elementary, elementwise
from popjax.compiler.fused.ir import Value, where

Pair: TypeAlias = tuple[Value, Value]


def _multiply(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _divide(a: Pair, b: Pair) -> Pair:
    """Smith's method, which does not overflow where the quotient would not."""
    upright = abs(b[0]) < abs(b[1])
    large, small = where(upright, b[1], b[0]), where(upright, b[0], b[1])
    first, second = where(upright, a[1], a[0]), where(upright, a[0], a[1])
    ratio = where(large.eq(0), 0, small / large)
    size, turned = large + small * ratio, second - first * ratio
    return (first + second * ratio) / size, where(upright, -turned, turned) / size


def _modulus(z: Pair) -> Value:
    x, y = abs(z[0]), abs(z[1])
    large, small = elementwise.maximum(x, y), elementwise.minimum(x, y)
    ratio = where(large.eq(small), 1, small / large)
    return large * (1 + ratio * ratio).apply("sqrt")


def _exp(z: Pair) -> Pair:
    size = elementary.exp(z[0])
    return size * elementary.cos(z[1]), where(z[1].eq(0), z[1], size * elementary.sin(z[1]))


def _expm1(z: Pair) -> Pair:
    half = elementary.sin(0.5 * z[1])
    return elementary.expm1(z[0]) * elementary.cos(z[1]) - 2 * half * half, _exp(z)[1]


def _log(z: Pair) -> Pair:
    return elementary.log(_modulus(z)), elementary.atan2(z[1], z[0])


def _log1p(z: Pair) -> Pair:
    x, y = z
    far, angle = _log((1 + x, y))
    near = 0.5 * elementary.log1p(x * (2 + x) + y * y)
    return where((abs(x) < 0.5) & (abs(y) < 0.5), near, far), angle


def _sqrt(z: Pair) -> Pair:
    x, y = z
    large = (0.5 * abs(x) + 0.5 * _modulus(z)).apply("sqrt")
    small = where(large.eq(0), 0, 0.5 * abs(y) / large)
    imaginary = where(x < 0, large, small)
    return where(x < 0, small, large), where(y < 0, -imaginary, imaginary)


def _integer_pow(z: Pair, y: int) -> Pair:
    one = z[0].like(1), z[0].like(0)
    result = elementwise.integer_power(z, abs(y), _multiply) if y else one
    return _divide(one, result) if y < 0 else result


def _sign(z: Pair) -> Pair:
    size = _modulus(z)
    return where(size.eq(0), 0, z[0] / size), where(size.eq(0), 0, z[1] / size)


def convert(x: Value | Pair, dtype: np.dtype) -> Value | Pair:
    """`x` as a `dtype`, where either may be complex."""
    if dtype.kind == "c":
        part = np.finfo(dtype).dtype
        real, imaginary = x if isinstance(x, tuple) else (x, x.like(0))
        return real.astype(part), imaginary.astype(part)
    if isinstance(x, tuple) and dtype.kind == "b":
        return x[0].ne(0) | x[1].ne(0)
    return elementwise.convert(x[0] if isinstance(x, tuple) else x, dtype)


RULES: dict[str, Callable[..., Value | Pair]] = {
    "abs": _modulus,
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "add_any": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "complex": lambda x, y: (x, y),
    "conj": lambda z: (z[0], -z[1]) if isinstance(z, tuple) else (z, z.like(0)),
    "div": _divide,
    "eq": lambda a, b: a[0].eq(b[0]) & a[1].eq(b[1]),
    "exp": _exp,
    "expm1": _expm1,
    "imag": lambda z: z[1],
    "integer_pow": _integer_pow,
    "log": _log,
    "log1p": _log1p,
    "mul": _multiply,
    "ne": lambda a, b: a[0].ne(b[0]) | a[1].ne(b[1]),
    "neg": lambda z: (-z[0], -z[1]),
    "real": lambda z: z[0],
    "sign": _sign,
    "sqrt": _sqrt,
    "square": lambda z: _multiply(z, z),
    "sub": lambda a, b: (a[0] - b[0], a[1] - b[1]),
}
