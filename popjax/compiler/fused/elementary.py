"""Elementary functions as polynomials, which run in every lane at once.

Each is accurate to a few units in the last place; tests/compiler/fused gives the bounds. Results
below the least normal number are zero, as in XLA.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from popjax.compiler.fused.ir import Operand, Value, where

FLOAT64 = np.dtype(np.float64)

# ln 2 in two parts; the first has few enough bits for its multiples to be exact.
_LN2 = {8: (0.693145751953125, 1.4286068203094173e-06), 4: (0.693359375, -2.1219444005469057e-4)}
# pi / 2 in three such parts, which serve up to the angle that follows.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_MAX_REDUCED_ANGLE = 1e6


def fma(a: Value, b: Operand, c: Operand) -> Value:
    """a b + c, rounded once where the processor can."""
    return a.apply("fma", b, c)


def integers_of(x: Value) -> np.dtype:
    """The signed integer type that is as wide as `x`."""
    return np.dtype(f"i{x.dtype.itemsize}")


def in_float64(function: Callable[..., Value]) -> Callable[..., Value]:
    """`function`, which works in float64, for numbers of either precision."""
    return lambda *xs: function(*(x.astype(FLOAT64) for x in xs)).astype(xs[0].dtype)


def _economised(series: Sequence[Fraction], low: float, high: float, degree: int) -> list[float]:
    """A power series cut to `degree` with the least error on [low, high], by Lanczos's method."""
    terms, scale = list(series), 2 / (Fraction(high) - Fraction(low))
    shifted = [-scale * Fraction(low) - 1, scale]
    zero, chebyshev = Fraction(0), [[Fraction(1)], shifted]
    while len(chebyshev) < len(terms):
        older, newer = [*chebyshev[-2], zero, zero], chebyshev[-1]
        rows = zip([*newer, zero], [zero, *newer], older, strict=True)
        chebyshev.append([2 * (shifted[0] * a + scale * b) - c for a, b, c in rows])
    while len(terms) > degree + 1:
        top = chebyshev[len(terms) - 1]
        terms = [a - terms[-1] / top[-1] * b for a, b in zip(terms[:-1], top, strict=False)]
    return [float(term) for term in terms]


@functools.cache
def _coefficients(function: str, degree: int) -> list[float]:
    factorial = math.factorial
    term, low, high = {
        # 2 (exp(r) - 1 - r) / r^2; the others are series in the square of their argument.
        "exp": (lambda k: Fraction(2, factorial(k + 2)), -0.34765625, 0.34765625),
        "atanh": (lambda k: Fraction(2, 2 * k + 3), 0, 0.0302734375),
        "atan": (lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), 0, 0.171875),
        "sin": (lambda k: Fraction((-1) ** (k + 1), factorial(2 * k + 3)), 0, 0.625),
        "cos": (lambda k: Fraction((-1) ** k, factorial(2 * k + 4)), 0, 0.625),
        "erf": (lambda k: Fraction((-1) ** k, factorial(k) * (2 * k + 1)), 0, 1),
    }[function]
    return _economised([term(k) for k in range(2 * degree + 3)], low, high, degree)


def horner(x: Value, coefficients: Sequence[Operand]) -> Value:
    """The polynomial with these `coefficients`, the constant first."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(x, total, coefficient)
    return total


def _whole_part(x: Value, factor: float) -> tuple[Value, Value]:
    """The whole number nearest to x times `factor`, and an integer whose low bits hold it."""
    magic = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = fma(x, factor, magic)
    return shifted - magic, shifted.view(integers_of(x))


def _exp_parts(x: Value, tail: Value | None = None) -> tuple[Value, Value, Value]:
    """(s, r, q) such that exp(x + tail) = s (2 + 2 r + r^2 q), where s is a power of two."""
    info, (high, low) = np.finfo(x.dtype), _LN2[x.dtype.itemsize]
    # At these ends s is 0, or 2 s (1 + r) overflows. NaN passes through.
    least, most = (info.minexp + 0.25) * math.log(2), (info.maxexp + 0.25) * math.log(2)
    x = where(x < least, least, x)
    x = where(x > most, most, x)
    magic = 1.5 * 2.0**info.nmant + (info.maxexp - 2)
    shifted = fma(x, 1 / math.log(2), magic)
    k = shifted - magic
    r = fma(k, -low, fma(k, -high, x))
    r = r if tail is None else r + tail
    half_power = (shifted.view(integers_of(x)) << int(info.nmant)).view(x.dtype)
    return half_power, r, _exp_remainder(r)


def _exp_remainder(r: Value) -> Value:
    terms = _coefficients("exp", 9 if r.dtype == FLOAT64 else 4)
    # Two short chains of multiplications in place of one long one.
    return fma(r, horner(r * r, terms[1::2]), horner(r * r, terms[::2]))


def exp(x: Value, tail: Value | None = None) -> Value:
    """exp(x + tail), where `tail` is below the rounding of x."""
    half_power, r, q = _exp_parts(x, tail)
    return half_power * fma(r * r, q, fma(r, 2, 2))


def expm1(x: Value) -> Value:
    half_power, r, q = _exp_parts(x)
    return where(abs(x) < 1e-20, x, 2 * fma(half_power, fma(0.5 * (r * r), q, r), half_power - 0.5))


def tanh(x: Value) -> Value:
    less = expm1(-2 * abs(x))
    return (less / (less + 2)).apply("copysign", x)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def _log_parts(x: Value) -> tuple[Value, Value, Value]:
    """(k, f, c) such that log x = k ln 2 + f - c, where c is of the order of f^2."""
    info, integers = np.finfo(x.dtype), integers_of(x)
    bits, width = x.view(integers), int(info.nmant)
    exponent = (bits - x.like(math.sqrt(0.5)).view(integers)) >> width
    f = (bits - (exponent << width)).view(x.dtype) - 1
    s = f / (2 + f)
    square, half = s * s, 0.5 * f * f
    series = square * horner(square, _coefficients("atanh", 6 if x.dtype == FLOAT64 else 2))
    # Not every processor converts vectors of 64-bit integers.
    magic = x.like(1.5 * 2.0**width)
    k = (exponent + magic.view(integers)).view(x.dtype) - magic
    return k, f, half - s * (half + series)


def _at_the_ends(x: Value, logarithm: Value) -> Value:
    ends = where(x.eq(0), -np.inf, where(x > 0, x, np.nan))
    return where((x > 0) & (x < np.inf), logarithm, ends)


def log(x: Value) -> Value:
    (k, f, c), (high, low) = _log_parts(x), _LN2[x.dtype.itemsize]
    return _at_the_ends(x, fma(k, high, f - fma(k, -low, c)))


def log1p(x: Value) -> Value:
    whole = 1 + x
    lost = where((whole > 0) & (whole < np.inf), (x - (whole - 1)) / whole, 0)
    return where(x.eq(0), x, log(whole) + lost)


@in_float64
def power(x: Value, y: Value) -> Value:
    """x^y, from a logarithm that keeps twice the usual digits. Its special cases are C's."""
    size, (high, low) = abs(x), _LN2[8]
    k, f, c = _log_parts(size)
    rough = fma(k, high, f)
    small = fma(k, low, ((k * high - rough) + f) - c)
    logarithm = rough + small
    lost = (rough - logarithm) + small
    exponent = y * _at_the_ends(size, logarithm)
    tail = fma(y, lost, fma(y, logarithm, -exponent))
    result = exp(exponent, where(abs(exponent) < 1000, tail, 0))
    whole = y.apply("floor").eq(y)
    odd = whole & (0.5 * y).apply("floor").ne(0.5 * y)
    result = where(size.eq(1) & y.eq(y), 1, where(y.eq(1), size, result))
    result = where(odd, result.apply("copysign", x), result)
    result = where((x < 0) & (x > -np.inf) & ~whole, np.nan, result)
    return where(y.eq(0) | x.eq(1), 1, result)


def _circular(x: Value, quarter_turns: int, function: str) -> Value:
    k, bits = _whole_part(x, 2 / math.pi)
    exact = fma(k, -_HALF_PI[0], x)
    rough = fma(k, -_HALF_PI[1], exact)
    lost = fma(k, -_HALF_PI[2], fma(k, -_HALF_PI[1], exact - rough))
    r = rough + lost
    z, quadrant = r * r, bits + quarter_turns
    sine = fma(r * z, horner(z, _coefficients("sin", 5)), r)
    cosine = fma(z, fma(z, horner(z, _coefficients("cos", 5)), -0.5), 1)
    result = where((quadrant & 1).eq(0), sine, cosine)
    result = where((quadrant & 2).eq(0), result, -result)
    return x.builder.when(abs(x) > _MAX_REDUCED_ANGLE, lambda: [x.call(function)], [result])[0]


@in_float64
def sin(x: Value) -> Value:
    return where(x.eq(0), x, _circular(x, 0, "sin"))


@in_float64
def cos(x: Value) -> Value:
    return _circular(x, 1, "cos")


@in_float64
def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small, large = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    ratio = where(small.eq(large), where(large.eq(0), 0, large.like(1)), small / large)
    # Beyond tan(pi / 8) the angle is measured from the diagonal, where the series is short again.
    diagonal = ratio > math.sqrt(2) - 1
    t = where(diagonal, (ratio - 1) / (ratio + 1), ratio)
    angle = fma(t * (t * t), horner(t * t, _coefficients("atan", 10)), t)
    angle = where(diagonal, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    return where(x.view(integers_of(x)) < 0, math.pi - angle, angle).apply("copysign", y)


@functools.cache
def _scaled_erfc() -> list[float]:
    """(1 + 2x) exp(x^2) erfc(x), as a polynomial in (x - 4) / (x + 4) (Shepherd, Laframboise)."""
    from scipy.special import erfcx

    def scaled(t: np.ndarray) -> np.ndarray:
        x = 4 * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    # Many more nodes than terms, so that the rounding of the samples averages out.
    angles = np.pi * (np.arange(4096) + 0.5) / 4096
    samples = scaled(np.cos(angles))
    samples -= (mean := math.fsum(samples) / 4096)
    series = [mean, *(math.fsum(samples * np.cos(k * angles)) / 2048 for k in range(1, 23))]
    return list(np.polynomial.chebyshev.cheb2poly(series))


def _erfc_of_size(x: Value) -> Value:
    size = where(abs(x) > 30, 30, abs(x))
    square = size * size
    gaussian = exp(-square, -fma(size, size, -square))
    return gaussian * horner((size - 4) / (size + 4), _scaled_erfc()) / fma(size, 2, 1)


@in_float64
def erfc(x: Value) -> Value:
    tail = _erfc_of_size(x)
    return where(x < 0, 2 - tail, tail)


def _erf_near_zero(x: Value) -> Value:
    return x * horner(x * x, _coefficients("erf", 11)) * (2 / math.sqrt(math.pi))


@in_float64
def erf(x: Value) -> Value:
    return where(abs(x) < 1, _erf_near_zero(x), (1 - _erfc_of_size(x)).apply("copysign", x))


@in_float64
def erf_inv(y: Value) -> Value:
    """Halley's method, from Winitzki's approximation, which is good to 0.002."""
    size = abs(y)
    depth = -log1p(-size) - log1p(size)
    middle = 2 / (math.pi * 0.147) - 0.5 * depth
    x = (depth / 0.147 / ((middle * middle + depth / 0.147).apply("sqrt") + middle)).apply("sqrt")

    def refine(_: object, now: list[Value]) -> list[Value]:
        (x,) = now
        miss = where(x < 1, _erf_near_zero(x) - size, (1 - size) - _erfc_of_size(x))
        step = miss * exp(x * x) * (math.sqrt(math.pi) / 2)
        return [x - step / (1 + x * step)]

    (x,) = y.builder.for_loop(3, refine, [where(size < 1e-4, size, x)], "steps")
    return where(size.eq(1), np.inf, x).apply("copysign", y)
