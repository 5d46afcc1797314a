"""Reads traced equations in the same way under every version of JAX."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array, ArrayLike

_Item = TypeVar("_Item")

# A kernel is compiled after all differentiation, so these are only wrappers.
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")


def closed(jaxpr: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """`jaxpr` with its constants. From JAX 0.11 the two classes are one."""
    return jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, [])


def callee(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The function that `equation` merely calls, if that is all that it does."""
    if equation.primitive.name not in _CALLS:
        return None
    return closed(equation.params.get("call_jaxpr") or equation.params["jaxpr"])


def as_function(equation: JaxprEqn) -> Callable[..., list[Array]]:
    """`equation` as a function from its inputs to a list of its outputs."""
    primitive = equation.primitive
    if not any(isinstance(x, ClosedJaxpr) or callable(x) for x in equation.params.values()):
        if primitive.multiple_results:
            return lambda *inputs: primitive.bind(*inputs, **equation.params)
        return lambda *inputs: [primitive.bind(*inputs, **equation.params)]

    # Binding a primitive that holds functions differs between versions of JAX.
    def function(*inputs: ArrayLike) -> list[Array]:
        blank = jax.make_jaxpr(lambda *inputs: ())(*inputs).jaxpr
        alone = equation.replace(invars=list(blank.invars))
        jaxpr = blank.replace(outvars=equation.outvars, eqns=[alone], effects=equation.effects)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*inputs)

    return function


def interpret(
    function: ClosedJaxpr,
    inputs: Sequence[_Item],
    constant: Callable[[Any, Any], _Item],
    apply: Callable[[JaxprEqn, list[_Item]], Iterable[_Item]],
) -> list[_Item]:
    """The outputs of `function`, where `apply` gives those of each equation from its inputs.

    Values may be of any kind. `constant` makes one from a constant and its abstract value.
    """
    jaxpr = function.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, value in zip(jaxpr.constvars, function.consts, strict=True):
        known[name] = constant(value, name.aval)

    def read(atoms: Sequence[Var | Literal]) -> list[_Item]:
        return [constant(x.val, x.aval) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


def split(
    items: Sequence[_Item], first: int, second: int
) -> tuple[list[_Item], list[_Item], list[_Item]]:
    """The `first` items, the `second` next ones, and the rest."""
    return list(items[:first]), list(items[first : first + second]), list(items[first + second :])


def inner_jaxprs(value: object) -> list[Jaxpr]:
    """The jaxprs in one of an equation's parameters."""
    if isinstance(value, Jaxpr):
        return [value]
    if isinstance(value, ClosedJaxpr):
        return [value.jaxpr]
    return [j for item in value for j in inner_jaxprs(item)] if isinstance(value, tuple) else []


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of `jaxpr`, at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(tuple(equation.params.values())):
            yield from all_equations(inner)
