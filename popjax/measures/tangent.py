"""Carries small perturbations along an orbit, by forward-mode autodiff of the step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from popjax.core.errors import PopjaxError
from popjax.core.loop import loop
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.stepping import integrator, step, visit_samples
from popjax.numerics.scaling import halving_factor

Tangent = list[Array]


def block_length() -> int:
    """Steps between rescalings: few enough that a tangent stays inside the floating-point range."""
    return 8 if float_dtype() == np.float64 else 4


def dynamic_leaves(model: Model, state: State) -> Tangent:
    """The leaves of `state` that a perturbation can move."""
    flags = jax.tree.leaves(model.capabilities().state.dynamic(state))
    leaves = [leaf for leaf, flag in zip(jax.tree.leaves(state), flags, strict=True) if flag]
    if not leaves:
        raise PopjaxError(
            f"The state of {type(model).__name__} holds no real number to perturb, so it has no "
            "Lyapunov exponent. Write its initial state with floats, such as 1.0."
        )
    return leaves


def linearised_step(
    model: Model, state: State, n: ArrayLike
) -> Callable[[Tangent], tuple[State, Tangent]]:
    """A function from a unit tangent at `state` to the next state and the tangent there."""
    if integrate := integrator(model):

        def solve(tangent: Tangent) -> tuple[State, Tangent]:
            passage = integrate(state, n, 1, tangent=tangent)
            return passage.state, [x * jnp.exp(passage.growth) for x in passage.tangent]

        return solve
    leaves, structure = jax.tree.flatten(state)
    flags = jax.tree.leaves(model.capabilities().state.dynamic(state))

    def moved(dynamic: Tangent) -> tuple[Tangent, State]:
        source = iter(dynamic)
        merged = [next(source) if flag else x for x, flag in zip(leaves, flags, strict=True)]
        after = step(model, jax.tree.unflatten(structure, merged), n)
        return dynamic_leaves(model, after), after

    def push(tangent: Tangent) -> tuple[State, Tangent]:
        _, tangent, after = jax.jvp(
            moved, (dynamic_leaves(model, state),), (tangent,), has_aux=True
        )
        return after, tangent

    return push


def generic_tangent(model: Model, state: State) -> Tangent:
    """A fixed direction of unit length that no symmetry of a model makes special."""
    generator = np.random.RandomState(0)
    parts = [generator.uniform(0.5, 1.5, leaf.shape) for leaf in dynamic_leaves(model, state)]
    total = sum(np.sum(part) for part in parts)
    return [jnp.asarray(part / total, float_dtype()) for part in parts]


def length(tangent: Tangent) -> Array:
    """The 1-norm, which cannot overflow or underflow before the tangent itself does."""
    parts = [jnp.abs(leaf).sum() if leaf.ndim else jnp.abs(leaf) for leaf in tangent]
    return sum(parts[1:], parts[0])


class Walk(NamedTuple):
    """A state and a tangent, with what `visit` has gathered about the states on the way."""

    state: State
    tangent: Tangent
    gathered: PyTree = None
    h: Array | None = None  # an integrator's next step


def start_walk(model: Model, state: State) -> Walk:
    """A walk from `state`, with a `generic_tangent`."""
    h = jnp.ones((), float_dtype()) if integrator(model) else None
    return Walk(state, generic_tangent(model, state), None, h)


def walk_block(
    model: Model,
    walk: Walk,
    first: ArrayLike,
    count: int,
    visit: Callable[[PyTree, State, Array], PyTree] | None = None,
) -> tuple[Walk, Array]:
    """Take `count` steps, then rescale the tangent to a length in [1, 2).

    Also returns the log of the factor that was divided out. Unless the model has an integrator,
    `count` is at most `block_length()`.
    """
    if integrate := integrator(model):
        samples, h = count if visit else 0, 1.0 if walk.h is None else walk.h
        passage = integrate(walk.state, first, count, samples=samples, tangent=walk.tangent, h=h)
        gathered = (
            visit
            and visit_samples(
                lambda *given: (visit(*given), None), walk.gathered, passage.samples, first
            )[0]
        )
        walk, growth = _rescaled(model, Walk(passage.state, passage.tangent, gathered, passage.h))
        return walk, growth + passage.growth

    def body(walk: Walk, n: Array) -> Walk:
        state, tangent = linearised_step(model, walk.state, n)(walk.tangent)
        return Walk(state, tangent, visit(walk.gathered, state, n) if visit else None)

    unroll = min(count, model.capabilities().tuning.unroll(walk.state))
    return _rescaled(model, loop(body, walk, first, count, unroll=unroll))


def _rescaled(model: Model, walk: Walk) -> tuple[Walk, Array]:
    size = jax.lax.stop_gradient(length(walk.tangent))
    factor, halvings = halving_factor(size)
    # At a superstable point the tangent vanishes. It counts as the smallest float and restarts.
    tangent = [
        jnp.where(size < jnp.finfo(float_dtype()).tiny, fresh, leaf * factor)
        for leaf, fresh in zip(walk.tangent, generic_tangent(model, walk.state), strict=True)
    ]
    return walk._replace(tangent=tangent), halvings * math.log(2)
