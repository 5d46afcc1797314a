"""Unrolls a kernel's innermost time loops.

On an accelerator each pass of a loop is at least one kernel launch, and its carry makes a trip to
memory. Steps that are written out one after another can be fused, and share both costs.
"""

from collections.abc import Mapping

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from popjax.compiler.jaxprs import inner_jaxprs
from popjax.compiler.xla.rewriting import rewritten

# By default a pass grows to about this many operations, beyond which compiling gets slow.
_OPERATIONS_PER_PASS = 1024
_MAX_PASSES = 64
# One equation that draws random bits compiles to this many operations.
_OPERATIONS_IN_A_HASH = 120


def with_unrolled_loops(node: ClosedJaxpr, passes: int | None = None) -> ClosedJaxpr:
    """A jaxpr whose innermost fixed-length loops run `passes` passes at a time.

    By default small bodies are unrolled further than large ones. A loop that is written out in
    full is no longer a loop, so by default the one around it is unrolled next.
    """
    return rewritten(node, lambda equation: _unrolled(equation, passes))


def _unrolled(equation: JaxprEqn, passes: int | None) -> JaxprEqn:
    params = dict(equation.params)
    if equation.primitive is jax.lax.scan_p:
        (body,) = inner_jaxprs(params["jaxpr"])
        operations = _straight_operations(body)
        # A number that the user gave applies once, or nested loops would multiply it.
        if operations is not None and not (passes and _has_scan(body)):
            fitting = min(max(_OPERATIONS_PER_PASS // max(operations, 1), 1), _MAX_PASSES)
            chosen = passes or max(fitting, _passes(params))
            params["unroll"] = max(min(chosen, params["length"]), 1)
    return equation.replace(params=params)


def _passes(params: Mapping[str, int]) -> int:
    return params["unroll"] or params["length"]  # JAX writes 0 for all of them


def _has_scan(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive is jax.lax.scan_p
        or any(map(_has_scan, inner_jaxprs(tuple(equation.params.values()))))
        for equation in jaxpr.eqns
    )


def _straight_operations(jaxpr: Jaxpr) -> int | None:
    """How many operations `jaxpr` compiles to, or None if a loop remains in it."""
    total = 0
    for equation in jaxpr.eqns:
        params, is_scan = equation.params, equation.primitive is jax.lax.scan_p
        if equation.primitive is jax.lax.while_p or (
            is_scan and _passes(params) < params["length"]
        ):
            return None
        inside = [_straight_operations(body) for body in inner_jaxprs(tuple(params.values()))]
        if None in inside:
            return None
        own = _OPERATIONS_IN_A_HASH if equation.primitive.name.startswith("random_") else 1
        total += max(sum(filter(None, inside)), own) * (params["length"] if is_scan else 1)
    return total
