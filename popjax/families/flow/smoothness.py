"""Finds, from the traced rates of a flow, whether a long step could pass over something."""

from collections.abc import Sequence

from jax.extend.core import Jaxpr

from popjax.compiler.footprint import inner_jaxprs

# Operations with a jump or a corner, or whose result a switch would read.
_NOT_SMOOTH = frozenset(
    "abs argmax argmin atan2 ceil clamp cummax cummin floor ge gt le lt max min "  # noqa: SIM905
    "reduce_max reduce_min rem round sign sort top_k".split()
)


def _trace(jaxpr: Jaxpr, inputs: Sequence[bool]) -> tuple[bool, bool]:
    """Whether the chosen `inputs` reach an output, and whether they reach a jump or a corner."""
    reached = {id(x) for x, chosen in zip(jaxpr.invars, inputs, strict=True) if chosen}
    rough = False
    for equation in jaxpr.eqns:
        flags = [id(x) in reached for x in equation.invars]
        if not any(flags):
            continue
        name = equation.primitive.name
        rough |= name in _NOT_SMOOTH
        if name == "convert_element_type":
            rough |= equation.params["new_dtype"].kind in "iu"
        for inner in inner_jaxprs(tuple(equation.params.values())):
            # A call passes its arguments on. In a loop any of them may reach any other.
            passed = flags if name in ("jit", "pjit") else [True] * len(inner.invars)
            rough |= _trace(inner, passed)[1]
        reached.update(map(id, equation.outvars))
    return any(id(x) in reached for x in jaxpr.outvars), rough


def reads_time(rates: Jaxpr) -> bool:
    """Whether `rates` depend on their last argument."""
    return _trace(rates, [False] * (len(rates.invars) - 1) + [True])[0]


def has_switch(rates: Jaxpr) -> bool:
    """Whether `rates` may have a jump or a corner in their arguments."""
    return _trace(rates, [True] * len(rates.invars))[1]
