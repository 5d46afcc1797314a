"""Every elementwise primitive against XLA, on the numbers where compilers tend to differ."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from popjax.compiler.fused import complex_numbers, elementwise
from popjax.compiler.jaxprs import all_equations

FLOATS = [np.float64, np.float32]
INTEGERS = [np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint32, np.uint64]

EXACT = {
    "abs": lax.abs, "ceil": lax.ceil, "floor": lax.floor, "is_finite": lax.is_finite,
    "neg": lax.neg, "round": lax.round, "rint": jnp.rint, "sign": lax.sign, "sqrt": lax.sqrt,
    "square": lax.square, "cube": lambda x: x**3, "one": lambda x: lax.integer_pow(x, 0),
}  # fmt: skip
EXACT_OF_TWO = {
    "add": lax.add, "sub": lax.sub, "mul": lax.mul, "div": lax.div, "rem": lax.rem,
    "max": lax.max, "min": lax.min, "eq": lax.eq, "ne": lax.ne, "lt": lax.lt, "le": lax.le,
    "gt": lax.gt, "ge": lax.ge, "clamp": lambda a, b: lax.clamp(a, b, jnp.abs(a) + 1),
}  # fmt: skip
ROUNDED = {
    name: getattr(lax, name)
    for name in "acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 log "  # noqa: SIM905
    "erf_inv log1p logistic rsqrt sin sinh tan tanh".split()
} | {"inverse": lambda x: x**-2, "lgamma": lambda x: lax.lgamma(abs(x) + 2.5)}
#: Primitives that only later versions of JAX have.
LATER = {
    "fma": lambda x: lax.fma(x, x, jnp.ones_like(x)),
    "fmuladd": lambda x: lax.fmuladd(x, x, jnp.ones_like(x)),
    "polynomial": lambda x: lax.polynomial(x, [1.0, 5.0, 2.0]),
    "log2": lambda x: lax.log2(x),
    "one_minus_square": lambda x: lax.one_minus_square(x),
}
ROUNDED |= {name: function for name, function in LATER.items() if hasattr(lax, name)}
ROUNDED_OF_TWO = {"atan2": lax.atan2, "pow": lax.pow, "nextafter": lax.nextafter}
BITS = {
    "and": lax.bitwise_and, "or": lax.bitwise_or, "xor": lax.bitwise_xor,
    "not": lambda a, b: ~a, "left": lax.shift_left, "logical": lax.shift_right_logical,
    "arithmetic": lax.shift_right_arithmetic, "sign": lambda a, b: lax.sign(a),
    "abs": lambda a, b: jnp.abs(a), "neg": lambda a, b: -a, "cube": lambda a, b: a**3,
    "floor_divide": jnp.floor_divide, "mod": jnp.mod, "by 7": lambda a, b: a // 7 + a % 7,
}  # fmt: skip
COMPLEX = {
    "abs": lambda a, b: abs(a), "add": lax.add, "sub": lax.sub, "mul": lax.mul, "div": lax.div,
    "conj": lambda a, b: a.conj(), "eq": lax.eq, "ne": lax.ne, "neg": lambda a, b: -a,
    "parts": lambda a, b: lax.complex(a.imag, b.real), "powers": lambda a, b: a**3 + b**-2,
    "convert": lambda a, b: a.real.astype(a.dtype) + a.astype(bool),
} | {
    name: lambda a, b, name=name: getattr(lax, name)(a)
    for name in ("exp", "expm1", "log", "log1p", "sign", "sqrt", "square")
}  # fmt: skip


def awkward(dtype):
    if np.dtype(dtype).kind == "f":
        sizes = [0, 1e-30, 1e-9, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 7.3, 40, 1e9, 3e30, np.inf]
        return np.array([np.nan, *sizes, *(-np.array(sizes))], dtype)
    info = np.iinfo(dtype)
    numbers = [info.min, info.min + 1, -8, -1, 0, 1, 2, 7, info.bits - 1, info.bits, 100, info.max]
    return np.array([x for x in numbers if x >= info.min], dtype)


def pairs(numbers):
    return [np.array(x) for x in zip(*itertools.product(numbers, repeat=2), strict=True)]


def compare(functions, columns, fused, by_xla, assertion):
    def together(*numbers):
        return [function(*numbers) for function in functions.values()]

    rows = zip(functions, fused(together, *columns), by_xla(together, *columns), strict=True)
    for name, ours, theirs in rows:
        assert ours.dtype == theirs.dtype, name
        assertion(name, ours, theirs)


def same_bits(name, ours, theirs):
    np.testing.assert_array_equal(ours, theirs, err_msg=name)
    # Which of two zeros is the greater is left open, and XLA's versions differ in it.
    if ours.dtype.kind == "f" and name not in ("max", "min", "clamp"):
        zero = theirs == 0
        np.testing.assert_array_equal(np.signbit(ours[zero]), np.signbit(theirs[zero]), name)


@pytest.mark.parametrize("dtype", FLOATS)
def test_exact_operations_on_floats(dtype, fused, by_xla):
    compare(EXACT, [awkward(dtype)], fused, by_xla, same_bits)
    compare(EXACT_OF_TWO, pairs(awkward(dtype)), fused, by_xla, same_bits)


@pytest.mark.parametrize("dtype", FLOATS)
def test_rounded_operations_on_floats(dtype, fused, by_xla):
    def close(name, ours, theirs):
        info = np.finfo(dtype)
        np.testing.assert_allclose(ours, theirs, 64 * info.eps, info.tiny, err_msg=name)
        zero = (theirs == 0) & (ours == 0)
        np.testing.assert_array_equal(np.signbit(ours[zero]), np.signbit(theirs[zero]), name)

    compare(ROUNDED, [awkward(dtype)], fused, by_xla, close)
    compare(ROUNDED_OF_TWO, pairs(awkward(dtype)), fused, by_xla, close)


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers_wrap_and_never_trap(dtype, fused, by_xla):
    compare(EXACT_OF_TWO | BITS, pairs(awkward(dtype)), fused, by_xla, same_bits)


def test_flags(fused, by_xla):
    names = "and", "or", "xor", "not", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"
    operations = {name: (EXACT_OF_TWO | BITS)[name] for name in names}
    compare(operations, pairs([False, True]), fused, by_xla, same_bits)


@pytest.mark.parametrize("source", [*FLOATS, np.int8, np.int64, np.uint32, np.uint64])
def test_conversions_saturate(source, fused, by_xla):
    targets = [bool, *FLOATS, *INTEGERS]
    operations = {str(x): lambda number, x=x: lax.convert_element_type(number, x) for x in targets}
    same_width = np.dtype(f"u{np.dtype(source).itemsize}")
    operations["bits"] = lambda number: lax.bitcast_convert_type(number, same_width)
    compare(operations, [awkward(source)], fused, by_xla, same_bits)


def test_constants_fold_to_what_would_be_computed(fused):
    a, b = pairs(awkward(np.int32))
    operations = list((EXACT_OF_TWO | BITS).values())
    computed = fused(lambda a, b: [f(a, b) for f in operations], a, b)
    rows = range(0, len(a), 7)
    folded = fused(
        lambda _: [
            jnp.stack([f(jnp.int32(a[i]), jnp.int32(b[i])) for i in rows]) for f in operations
        ],
        a[:1],
    )
    for ours, theirs in zip(folded, computed, strict=True):
        np.testing.assert_array_equal(ours[0], theirs[rows])


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_complex_numbers(dtype, fused, by_xla):
    def close(name, ours, theirs):
        np.testing.assert_allclose(ours, theirs, 32 * np.finfo(dtype).eps, 1e-30, err_msg=name)

    numbers = np.array([1, -2, 1j, -3j, 1e-9 + 2e-9j, 0.3 - 0.4j, -0.7 + 0.2j, 30 + 7j], dtype)
    compare(COMPLEX, pairs(numbers), fused, by_xla, close)


def test_every_rule_is_among_those_tried():
    def real(x, n):
        tried = [f(x) for f in (EXACT | ROUNDED).values()] + [jnp.searchsorted(x[None], x)]
        tried += [f(x, x) for f in (EXACT_OF_TWO | ROUNDED_OF_TWO).values()]
        return tried + [f(n, n) for f in BITS.values()], jax.grad(lambda x: x * x)(x)

    def names(function, *arguments):
        return {x.primitive.name for x in all_equations(jax.make_jaxpr(function)(*arguments).jaxpr)}

    # The total orders are tried by `searchsorted` in test_arrays.py.
    assert set(elementwise.RULES) - names(real, jnp.ones(()), 1) <= {
        *("eq_to", "le_to", "lt_to"),
        *(name for name in LATER if not hasattr(lax, name)),
    }
    tried = names(lambda z: [f(z, z) for f in COMPLEX.values()], jnp.complex64(1))
    assert set(complex_numbers.RULES) - tried == {"add_any"}


WIDE = np.longdouble


@pytest.mark.skipif(np.finfo(WIDE).eps > 1e-18, reason="there is no wider type to compare with")
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    ("function", "exact", "sample", "units"),
    [
        (lax.exp, np.exp, lambda u, most: (2 * u - 1) * (most - 3), 1.5),
        (lax.exp, np.exp, lambda u, most: most - u, 1.5),
        (lax.expm1, np.expm1, lambda u, most: 30 * (2 * u - 1) ** 9, 2.5),
        (lax.log, np.log, lambda u, most: np.exp((2 * u - 1) ** 9 * (most - 3)), 1.5),
        (lax.log1p, np.log1p, lambda u, most: np.expm1(12 * (2 * u - 1) ** 9), 2),
        (lax.tanh, np.tanh, lambda u, most: 25 * (2 * u - 1) ** 9, 3),
        (lax.atan, np.arctan, lambda u, most: 30 * (2 * u - 1) ** 5, 3),
        (lax.sin, np.sin, lambda u, most: 1e8 * (2 * u - 1) ** 21, 2),
        (lax.cos, np.cos, lambda u, most: 1e8 * (2 * u - 1) ** 21, 2),
        (lambda x: x**4.75, lambda x: x**4.75, lambda u, most: np.exp(20 * u - 10), 3),
        (
            lax.erf_inv,
            lambda x: special.erfinv(np.float64(x)),
            lambda u, most: np.tanh(8 * (2 * u - 1) ** 5),
            8,
        ),
        (lax.erf, lambda x: special.erf(np.float64(x)), lambda u, most: 6 * (2 * u - 1) ** 3, 4),
        (lax.erfc, lambda x: special.erfc(np.float64(x)), lambda u, most: 5 * u - 3, 12),
    ],
    ids="exp overflow expm1 log log1p tanh atan sin cos pow erf_inv erf erfc".split(),  # noqa: SIM905
)
def test_errors_in_units_of_the_last_place(function, exact, sample, units, dtype, fused):
    most = np.log(float(np.finfo(dtype).max)) - 1e-4
    x = sample(np.random.default_rng(0).uniform(size=50_000), most).astype(dtype)
    x = x[np.abs(x) > np.finfo(dtype).tiny]
    (found,) = fused(function, x)
    wanted = exact(x.astype(WIDE))
    assert np.max(np.abs(found - wanted) / np.spacing(np.abs(wanted).astype(dtype))) <= units


def test_a_dying_number_reaches_zero_as_under_xla(check):
    check(lambda x: lax.fori_loop(0, 4000, lambda _, x: 0.7 * x, x), np.ones(3), atol=0)
    assert np.float64(5e-324) * 2 > 0  # the processor's flags are put back


def test_a_product_that_is_used_twice_is_rounded_once(fused):
    x = np.random.default_rng(0).uniform(size=16)
    (zero,) = fused(lambda x: (lambda mean: mean - lax.stop_gradient(mean))(x * 0.3), x)
    assert not zero.any()
