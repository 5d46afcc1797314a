"""Changes the equations of a traced kernel, at every depth."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


def rewritten(node: Any, rule: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """A jaxpr with `rule(equation)` for each equation, the innermost first."""
    if isinstance(node, Jaxpr):
        return node.replace(eqns=[rule(_inside(equation, rule)) for equation in node.eqns])
    if isinstance(node, ClosedJaxpr):
        return ClosedJaxpr(rewritten(node.jaxpr, rule), node.consts)
    if isinstance(node, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in node):
        items = [rewritten(item, rule) for item in node]
        return type(node)(*items) if hasattr(node, "_fields") else tuple(items)
    return node


def _inside(equation: JaxprEqn, rule: Callable[[JaxprEqn], JaxprEqn]) -> JaxprEqn:
    return equation.replace(params={k: rewritten(v, rule) for k, v in equation.params.items()})
