"""Separates the gains from the losses in rates that a user wrote as one expression.

The logarithm of gain over loss is zero where the rate is. It has no units, and is nearly linear in
the logarithms of the abundances, so Newton's method converges on it from much farther away than
on the rate. This is the S-system form of Savageau's power-law analysis.

The traced function is followed through its sums and products. The result of any other operation
counts as one term. That affects only how quickly a root is found, never where it lies.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Bool, Float

from popjax.compiler.jaxprs import as_function, interpret

_MOVES = frozenset(
    "broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather pad reshape rev "  # noqa: SIM905
    "scatter select_n slice split squeeze stack transpose unstack".split()
)
_SUMS = frozenset(["add", "cumsum", "reduce_sum", "scatter-add"])


class _Sum(NamedTuple):
    """A gain minus a loss. `cancelled` is the lesser of the two, or None for a single term."""

    net: Array
    cancelled: Array | None = None

    def part(self, sign: int) -> Array:
        """The gain if `sign` is 1, and the loss if it is -1."""
        excess = jnp.maximum(sign * self.net, 0)
        return excess if self.cancelled is None else excess + self.cancelled


def log_gain_over_loss(
    rates: Callable[[Array], Float[Array, " m"]],
    x: Float[Array, " n"],
    logged: Bool[Array, " m"],
    sizes: Float[Array, " m"],
) -> Float[Array, " m"]:
    """For each of `rates(x)`, a number of the same sign: where `logged`, the log of gain over loss.

    A rate that lacks a gain or a loss is divided by its entry of `sizes` instead.
    """
    ((net, cancelled),) = _evaluate(jax.make_jaxpr(rates)(x), [_Sum(x)])
    per_head = net / jnp.where(logged, sizes, 1)
    if cancelled is None:
        return per_head
    both, sign = logged & (cancelled > 0), jnp.where(net > 0, 1, -1)
    return jnp.where(both, sign * jnp.log1p(sign * net / jnp.where(both, cancelled, 1)), per_head)


def _evaluate(closed: ClosedJaxpr, arguments: Sequence[_Sum]) -> list[_Sum]:
    return interpret(closed, arguments, lambda value, _: _Sum(value), _apply)


def _apply(equation: JaxprEqn, inputs: list[_Sum]) -> list[_Sum]:
    if equation.primitive.name in ("jit", "pjit"):
        return _evaluate(equation.params["jaxpr"], inputs)
    nets = as_function(equation)(*(x.net for x in inputs))
    cancelled = _cancelled(equation, inputs)
    return list(map(_Sum, nets) if cancelled is None else map(_Sum, nets, cancelled))


def _is_real(value: Array) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def _cancelled(equation: JaxprEqn, inputs: list[_Sum]) -> list[Array] | None:
    """What cancels in each output of `equation`; None if each is a single term."""
    name = equation.primitive.name
    if not all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars):  # type: ignore[attr-defined]
        return None

    def bind(*operands: Array) -> Array:
        return equation.primitive.bind(*operands, **equation.params)

    def applied(choose: Callable[[_Sum], Array]) -> Array:
        return bind(*(choose(x) if _is_real(x.net) else x.net for x in inputs))

    if name in _SUMS:
        return [jnp.minimum(applied(lambda x: x.part(1)), applied(lambda x: x.part(-1)))]
    if name == "sub":
        a, b = inputs
        return [jnp.minimum(a.part(1) + b.part(-1), a.part(-1) + b.part(1))]
    if name == "dot_general":
        a, b = inputs
        gain, loss = (bind(a.part(1), b.part(s)) + bind(a.part(-1), b.part(-s)) for s in (1, -1))
        return [jnp.minimum(gain, loss)]
    if all(x.cancelled is None for x in inputs):
        return None
    if name in _MOVES:
        moved = applied(lambda x: jnp.zeros_like(x.net) if x.cancelled is None else x.cancelled)
        return list(moved) if equation.primitive.multiple_results else [moved]
    if name in ("neg", "convert_element_type"):
        return [jnp.asarray(inputs[0].cancelled, equation.outvars[0].aval.dtype)]  # type: ignore[attr-defined]
    if name == "div" and inputs[0].cancelled is not None:
        return [inputs[0].cancelled / jnp.abs(inputs[1].net)]
    if name == "mul":
        a, b = inputs if inputs[0].cancelled is not None else inputs[::-1]
        if b.cancelled is None:
            return [a.cancelled * jnp.abs(b.net)]  # type: ignore[operator]
        return [a.cancelled * (jnp.abs(b.net) + 2 * b.cancelled) + jnp.abs(a.net) * b.cancelled]  # type: ignore[operator]
    return None
