"""Solves a flow's equations for a state that is any pytree."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import Passage
from popjax.core.model import State
from popjax.core.precision import float_dtype
from popjax.families.flow.adaptive import Schedule
from popjax.families.flow.control import Rounding, System, state_rounding
from popjax.families.flow.smoothness import has_switch, reads_time
from popjax.families.flow.solvers import Leaves, Method
from popjax.families.flow.variational import solve, solve_forward, variational


class InitialValueProblem(NamedTuple):
    """The equations of a flow and a state to start from.

    Attributes:
        first: The model's initial state, whose sizes `atol` is a share of.
    """

    rates: Callable[[State, Array], State]
    state: State
    first: State
    method: Method
    dt: float

    def after(self, t: ArrayLike, span: ArrayLike, *, forward_only: bool = False) -> State:
        """The state at `t + span`. With `forward_only` it has no reverse-mode derivative."""
        leaves, unflatten, rounding = self._flattened(packed=forward_only)
        rates = self._traced(leaves, unflatten, packed=forward_only)
        count = jnp.ones((), int)
        if reads_time(rates.jaxpr):
            ratio = jax.lax.stop_gradient(jnp.abs(span) / self.dt)
            count = jnp.maximum(jnp.ceil(ratio * (1 - 1e-6)).astype(int), 1)
        system, constants = self._system(rates, t, span / count.astype(float_dtype()), free=False)
        solver = solve_forward if forward_only else solve
        one = jnp.ones((), float_dtype())
        return unflatten(solver(system, Schedule(), leaves, constants, rounding, count, one).end)

    def passage(
        self,
        first: ArrayLike,
        count: ArrayLike,
        schedule: Schedule,
        tangent: Leaves | None,
        h: ArrayLike,
    ) -> Passage:
        """See `popjax.core.capabilities.Integrator`."""
        leaves, unflatten, rounding = self._flattened(packed=False)
        rates, width = self._traced(leaves, unflatten, packed=False), len(leaves)
        # A long step could pass over a pulse of forcing, or over a short stay beyond a threshold.
        free = not (reads_time(rates.jaxpr) or has_switch(rates.jaxpr))
        free &= not (isinstance(count, int) and count == 1)
        system, constants = self._system(rates, jnp.multiply(first, self.dt), self.dt, free)
        if tangent is not None:
            system = dataclasses.replace(variational(system, width, len(constants)), rescaled=True)
            leaves = leaves + tangent
            rounding = rounding._replace(shares=[jnp.zeros((), float_dtype())])
        limits = jnp.asarray(count, int), jnp.asarray(h, float_dtype())
        found = solve(system, schedule, leaves, constants, rounding, *limits)
        return Passage(
            state=unflatten(found.end[:width]),
            samples=unflatten(found.samples) if schedule.samples else None,
            tangent=found.end[width:],
            growth=jax.lax.stop_gradient(found.halvings) * math.log(2),
            h=jax.lax.stop_gradient(found.h),
        )

    def _flattened(self, packed: bool) -> tuple[Leaves, Callable[[Leaves], State], Rounding]:
        """The state as leaves. One `packed` vector compiles sooner, and runs slower in a sweep."""
        leaves, structure = jax.tree.flatten(self.state)
        first = structure.flatten_up_to(self.first)  # type: ignore[attr-defined]
        floors = jax.lax.stop_gradient(state_rounding(self.method, first))
        if not packed:
            return leaves, lambda y: jax.tree.unflatten(structure, y), Rounding(floors, [])
        vector, unravel = ravel_pytree(self.state)
        floors = [jnp.broadcast_to(x, leaf.shape) for x, leaf in zip(floors, leaves, strict=True)]
        return [vector], lambda y: unravel(y[0]), Rounding([ravel_pytree(floors)[0]], [])

    def _traced(
        self, leaves: Leaves, unflatten: Callable[[Leaves], State], packed: bool
    ) -> ClosedJaxpr:
        def rates(y: Leaves, t: Array) -> Leaves:
            change = self.rates(unflatten(y), t)
            return [ravel_pytree(change)[0]] if packed else jax.tree.leaves(change)

        return jax.make_jaxpr(rates)(leaves, jnp.zeros((), float_dtype()))

    def _system(
        self, traced: ClosedJaxpr, origin: ArrayLike, unit: ArrayLike, free: bool
    ) -> tuple[System, Leaves]:
        """The equations with time in that `unit` from that `origin`, and their constants."""
        jaxpr = traced.jaxpr

        @jax.jit  # every stage calls it, and it is traced once
        def rates(y: Leaves, t: Array, constants: Leaves) -> Leaves:
            origin, unit, *own = constants
            return [unit * x for x in jax.core.eval_jaxpr(jaxpr, own, *y, origin + unit * t)]

        clock = [jnp.asarray(x, float_dtype()) for x in (origin, unit)]
        return System(rates, len(jaxpr.outvars), self.method, free), [*clock, *traced.consts]
