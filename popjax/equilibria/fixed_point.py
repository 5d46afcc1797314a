"""Equilibrium problems whose unknowns are the state itself."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from popjax.core.errors import PopjaxError
from popjax.core.model import Model, State, is_random
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import Steady, Unknowns, depends_on, differs, log_ratio
from popjax.core.stepping import observe, start, step
from popjax.numerics.lapack import determinant_by_lu
from popjax.numerics.linear import eigenvalues

_MAX_UNKNOWNS = 2048
_STEPS_TO_A_GUESS = 24
_STEPS_CHECKED_FOR_FORCING = 1024


def steady_problem(model: Model) -> Steady:
    """The equilibrium problem of a model whose parameters are JAX arrays."""
    problem = model.capabilities().equilibrium
    own = problem and problem()
    return FixedPoint(model) if own is None else own


class StateSteady(Steady):
    """The unknowns are the dynamical variables of the state, flattened.

    Define `residual`, using `state` and `unknowns`, and `linearisation`.
    """

    @abc.abstractmethod
    def linearisation(self, x: Unknowns) -> Float[Array, "m m"]:
        """The matrix whose eigenvalues decide stability. `balanced` makes them more accurate."""

    def _moving(self, state: State) -> list[bool]:
        return [
            bool(flag) for flag in jax.tree.leaves(self.model.capabilities().state.dynamic(state))
        ]

    def unknowns(self, state: State, like: State = None) -> Unknowns:
        """The dynamical variables of `state`, or of a pytree shaped `like` a state, as a vector."""
        flags = self._moving(state if like is None else like)
        leaves = [x for x, flag in zip(jax.tree.leaves(state), flags, strict=True) if flag]
        size = sum(map(jnp.size, leaves))
        if not 0 < size <= _MAX_UNKNOWNS:
            raise PopjaxError(
                f"The state of {type(self.model).__name__} holds {size} real numbers, but "
                f"equilibria are found for 1 to {_MAX_UNKNOWNS}. "
                + ("Use a coarser model." if size else "Write its initial state with floats.")
            )
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]).astype(float_dtype())

    def state(self, x: Unknowns, rest: State = None) -> State:
        """The state with the dynamical variables `x`, and the book-keeping of `rest` or time 0."""
        rest = start(self.model) if rest is None else rest
        leaves, structure = jax.tree.flatten(rest)
        used = 0
        for index in np.flatnonzero(self._moving(rest)):
            size = leaves[index].size
            leaves[index] = x[used : used + size].reshape(leaves[index].shape)
            used += size
        return jax.tree.unflatten(structure, leaves)

    def start(self) -> Unknowns:
        return self.unknowns(start(self.model))

    def scales(self) -> Unknowns:
        size = jnp.abs(self.start())
        return jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))

    def guesses(self) -> Float[Array, "guesses n"]:
        # A class that starts empty has no logarithm.
        guesses = super().guesses()
        filled = jnp.asarray(self.multiples)[:, None] * self.scales()
        return jnp.where(self.any_sign() & (guesses < 0), guesses, filled)

    def any_sign(self) -> bool | np.ndarray:
        """A variable that is not itself observed may be, say, the logarithm of a density."""
        if self.model.capabilities().state.initial_bounds.low == 0:
            return False
        state = start(self.model)
        observed = self.model.observe(state).values()
        leaves = zip(jax.tree.leaves(state), self._moving(state), strict=True)
        return np.concatenate(
            [np.full(x.size, all(x is not y for y in observed)) for x, flag in leaves if flag]
        )

    def may_be_negative(self) -> Bool[Array, " n"]:
        """An abundance does not arise from nothing, and cannot fall below zero."""
        hidden, scales = super().may_be_negative(), self.scales()
        if not np.any(self.any_sign()):
            return hidden
        trials = jnp.vstack([scales * (1 - np.eye(scales.size)), 0 * scales])
        residuals = jax.vmap(self.residual)(trials)
        return hidden & ((residuals.diagonal() < 0) | (residuals[-1] != 0))

    def accepts(self, x: Unknowns) -> Bool[Array, ""]:
        if not np.any(self.any_sign()):
            return jnp.bool_(True)
        # With no sign to go by, the observables tell whether anything lives here.
        floor = jnp.finfo(float_dtype()).eps ** 0.75
        now, first = self.observables(x), self.observables(self.scales())
        alive = [(now[name] > floor * jnp.abs(first[name])).all() for name in now]
        possible = ((x > -floor * self.scales()) | self.may_be_negative()).all()
        return (x > floor * self.scales()).all() | (jnp.array(alive).all() & possible)

    def observables(self, x: Unknowns) -> dict[str, Array]:
        return observe(self.model, self.state(x))

    def balanced(self, jacobian: Float[Array, "n n"], x: Unknowns) -> Float[Array, "n n"]:
        """`jacobian` for relative changes in `x`: the same eigenvalues, whatever the units."""
        scales = self.scales()
        size = jnp.where(jnp.abs(x) > 1e-6 * scales * (jnp.abs(x) / scales).max(), x, scales)
        size = jax.lax.stop_gradient(size)
        return jacobian * size / size[:, None]

    def modes(self, x: Unknowns) -> Complex[Array, " modes"]:
        values = eigenvalues(self.linearisation(x))
        return self._exponents(values[jnp.lexsort((-values.imag, -self._height(values)))])

    def leading_mode(self, x: Unknowns) -> Complex[Array, ""]:
        values = eigenvalues(self.linearisation(x))
        heights = self._height(values)
        # Of modes that tie, the least oscillatory. A reduction vectorises where a sort does not.
        tied = heights == heights.max()
        real_part = jnp.where(tied, values.real, -jnp.inf).max()
        imaginary = jnp.where(tied & (values.real == real_part), jnp.abs(values.imag), jnp.inf)
        leading = self._exponents(jax.lax.complex(real_part, imaginary.min()))
        return jnp.where(tied.any(), leading, jnp.nan)

    def characteristic(self, x: Unknowns, z: Complex[Array, ""]) -> Complex[Array, ""]:
        matrix = self.linearisation(x)
        shifted = self.eigenvalues(z) * jnp.eye(len(matrix)) - matrix
        if len(matrix) > 3:
            # Keeps a large determinant within the floating-point range.
            size = jnp.abs(self.eigenvalues(z)) + jnp.abs(matrix).max(axis=1, keepdims=True)
            shifted /= jnp.where(size > 0, size, 1)
        return shifted[0, 0] if len(matrix) == 1 else determinant_by_lu(shifted)

    def _height(self, values: Array) -> Array:
        """What orders eigenvalues as the real parts of their modes do."""
        return values.real

    def _exponents(self, values: Array) -> Array:
        """The inverse of `eigenvalues`."""
        return values


class FixedPoint(StateSteady):
    """A state that returns after `period` steps. `period` may be traced, in forward mode."""

    period: Any = 1

    def _advance(self, x: Unknowns, n: Any) -> Unknowns:
        return self.unknowns(step(self.model, self.state(x), n))

    def image(self, x: Unknowns, steps: Any = None) -> Unknowns:
        """`x` after `steps` steps, by default one period."""
        steps = self.period if steps is None else steps
        if isinstance(steps, int) and steps == 1:
            return self._advance(x, 0)
        return jax.lax.fori_loop(0, steps, lambda n, x: self._advance(x, n), x)

    def residual(self, x: Unknowns) -> Unknowns:
        return self.image(x) - x

    def search_residual(self, x: Unknowns, logged: Bool[Array, " n"]) -> Unknowns:
        return log_ratio(self.image(x), x, logged)

    def guesses(self) -> Float[Array, "guesses n"]:
        """First the middle of the early orbit, which has the right proportions between classes."""

        def visit(n: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x = self._advance(carry[0], n)
            return x, 0.75 * carry[1] + 0.25 * x

        others = super().guesses()
        middle = jax.lax.fori_loop(0, _STEPS_TO_A_GUESS, visit, (others[0], others[0]))[1]
        return jnp.concatenate([middle[None], others])

    def linearisation(self, x: Unknowns) -> Float[Array, "n n"]:
        return self.balanced(jax.jacfwd(self.image)(x), x)

    def eigenvalues(self, modes: Array) -> Array:
        return jnp.exp(modes * (self.period * self.model.dt))

    def _height(self, values: Array) -> Array:
        return values.real**2 + values.imag**2

    def _exponents(self, values: Array) -> Array:
        # At a superstable point a large negative number stands in for minus infinity.
        growth = jnp.log(jnp.maximum(self._height(values), jnp.finfo(float_dtype()).tiny)) / 2
        angle = jnp.arctan2(jnp.abs(values.imag), values.real)
        span = self.period * self.model.dt
        return jax.lax.complex(growth / span, jnp.where(values.imag < 0, -angle, angle) / span)

    def status(self, x: Unknowns) -> Array:
        forced = status_if(self._forced(x) | is_random(self.model), Status.NO_EQUILIBRIUM)
        return first_failure(
            self.model.capabilities().state.status(step(self.model, self.state(x), 0)), forced
        )

    def _forced(self, x: Unknowns) -> Bool[Array, ""]:
        """Whether the step changes from period to period, with the time, a counter or a key."""
        # Beside the root, since forcing can leave an equilibrium in place and alter its stability.
        beside = x * np.linspace(0.9, 0.95, x.size) + 1e-3 * self.scales() * (x == 0)

        def after(clock: tuple[State, Array]) -> tuple[Unknowns, State]:
            state = step(self.model, self.state(beside, clock[0]), clock[1])
            return self.unknowns(state), state

        first = start(self.model)
        if not depends_on(lambda clock: after(clock)[0], (first, 0)):
            return jnp.bool_(False)

        def record(state: State, n: Array) -> tuple[State, Unknowns]:
            return after((state, n))[::-1]

        steps = jnp.arange(_STEPS_CHECKED_FOR_FORCING)
        late = np.geomspace(_STEPS_CHECKED_FOR_FORCING, 1e7, 32).astype(int)
        steps = jnp.concatenate([steps, late])
        images = jax.lax.scan(record, first, steps)[1]
        return differs(images, images[steps % self.period])
