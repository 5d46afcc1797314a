"""A leaner float64 exponential for CPU kernels, where XLA's own takes most of a map's time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

# ln 2 in two parts; the first has few enough bits for its multiples to be exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06


def fast_exp(x: Array) -> Array:
    """exp(x) to within 3 ulp; 0 below -707.7, where the true value is under 5e-308.

    With x = k ln 2 + r, it is 2^k times the (6, 6) Padé approximant of exp(r). The division comes
    last because XLA copies cheap operations into each consumer, but never a division.
    """
    x = jnp.where(x < -708.5, -708.5, jnp.where(x > 710.5, 710.5, x))
    k = jax.lax.round(x * (1 / np.log(2)), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    z = r * r
    even = 1 + z * (5 / 44 + z * (1 / 792 + z * (1 / 665280)))
    odd = r * (1 / 2 + z * (1 / 66 + z * (1 / 15840)))
    # Adding 2^52 leaves the biased exponent of 2^(k-1) in the low bits.
    bits = jax.lax.bitcast_convert_type(k + (2.0**52 + 1022), jnp.int64)
    half_power = jax.lax.bitcast_convert_type(bits << 52, jnp.float64)
    return (even + odd) * half_power / ((even - odd) * 0.5)


_fast_exp_p = Primitive("popjax_exp")
_fast_exp_p.def_impl(fast_exp)
_fast_exp_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(_fast_exp_p, mlir.lower_fun(fast_exp, multiple_results=False))


def with_fast_exp(equation: Any) -> Any:
    """`equation`, with `fast_exp` for a float64 `exp`. Apply it after `vmap` and `grad`."""
    if equation.primitive is jax.lax.exp_p and equation.outvars[0].aval.dtype == np.float64:
        return equation.replace(primitive=_fast_exp_p, params={})
    return equation
