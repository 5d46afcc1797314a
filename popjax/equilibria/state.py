"""Equilibrium problems whose unknowns are the state itself."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from popjax.core.errors import PopjaxError
from popjax.core.model import State
from popjax.core.precision import float_dtype
from popjax.core.status import Status, status_if
from popjax.core.steady import Steady, Unknowns
from popjax.core.stepping import observe, start
from popjax.equilibria.conservation import Laws, find_laws
from popjax.numerics.lapack import determinant_by_lu
from popjax.numerics.linear import eigenvalues

_MAX_UNKNOWNS = 2048
_MULTIPLES_TO_RELAX = (1.0, 1e3, 1e-3, 1e7, 1e-7)
_CLASSES_FILLED_IN_TURN = 4
_MAX_PARTS_LEFT_OUT_IN_TURN = 8


class StateSteady(Steady):
    """The unknowns are the dynamical variables of the state, flattened.

    Define `change` and `residual`, using `state` and `unknowns`, and `linearisation`. Where totals
    are conserved, equilibria keep those of the initial state.
    """

    laws: Laws = eqx.field(static=True, default=Laws(), kw_only=True)

    multiples: ClassVar[tuple[float, ...]] = (1.0, 3e-2)

    @abc.abstractmethod
    def change(self, x: Unknowns, t: ArrayLike = 0) -> Unknowns:
        """The rates of a flow, or the change in one step of a map."""

    @abc.abstractmethod
    def linearisation(self, x: Unknowns) -> Float[Array, "m m"]:
        """The matrix whose eigenvalues decide stability. `reduced` makes it of a Jacobian."""

    def _moving(self, state: State) -> list[bool]:
        return [
            bool(flag) for flag in jax.tree.leaves(self.model.capabilities().state.dynamic(state))
        ]

    def _variables(self, state: State) -> list[Array]:
        pairs = zip(jax.tree.leaves(state), self._moving(state), strict=True)
        return [leaf for leaf, moving in pairs if moving]

    def unknowns(self, state: State) -> Unknowns:
        """The dynamical variables of `state`, as a vector."""
        leaves = self._variables(state)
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
        return self.multiples_of_start(self.multiples)

    def transient_starts(self) -> Float[Array, "starts n"]:
        """Multiples of the initial state, whose empty classes get what flows into them in a step.

        Unlike `scales`, that is in their own units.
        """

        def fill(_: Array, x: Unknowns) -> Unknowns:
            inflow = self.change(x) * self.model.dt
            return jnp.where((x == 0) & (inflow > 0) & jnp.isfinite(inflow), inflow, x)

        filled = jax.lax.fori_loop(0, _CLASSES_FILLED_IN_TURN, fill, self.start())
        filled = jnp.where(filled > 0, filled, self.multiples_of_start((1.0,))[0])
        return jnp.asarray(_MULTIPLES_TO_RELAX)[:, None] * filled

    def multiples_of_start(self, multiples: tuple[float, ...]) -> Float[Array, "multiples n"]:
        """Multiples of the initial state. A class that is empty has no logarithm, and is filled."""
        first = self.start()
        filled = jnp.where(self.any_sign() & (first < 0), first, self.scales())
        return jnp.asarray(multiples)[:, None] * filled

    def boundary_guesses(self) -> Float[Array, "guesses n"]:
        """Each part of the state alone, all but each, and none."""
        sizes = [leaf.size for leaf in self._variables(start(self.model))]
        alone = np.repeat(np.eye(len(sizes)), sizes, axis=1)[:_MAX_PARTS_LEFT_OUT_IN_TURN]
        present = np.unique(np.vstack([1 - alone, alone, 0 * alone]), axis=0)[::-1]
        return self.scales() * present[~present.all(axis=1)]

    def any_sign(self) -> bool | np.ndarray:
        """A variable that is not itself observed may be, say, the logarithm of a density."""
        if self.model.capabilities().state.initial_bounds.low == 0:
            return False
        state = start(self.model)
        observed = self.model.observe(state).values()
        return np.concatenate(
            [np.full(x.size, all(x is not y for y in observed)) for x in self._variables(state)]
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

    def with_laws(self) -> Self:
        """This problem, with the conservation laws that its model is found to have."""
        size = jax.eval_shape(self.start).size
        laws = find_laws(lambda model: type(self)(model).change, self.model, size)
        return dataclasses.replace(self, laws=laws)

    def conserving(self, x: Unknowns) -> Float[Array, " bound"]:
        """The values of the bound variables that keep the totals, given the free ones in `x`."""
        (bound, free), first = self.laws.split(x.size), self.start()
        return first[bound] + self._weights() @ (x - first)[free]

    def _weights(self) -> Float[Array, "bound free"]:
        return self.laws.matrix(self.change, self.scales())

    def laws_status(self, x: Unknowns, noise: ArrayLike = 0.0) -> Array:
        """A failure unless the laws, which were found at other parameter values, hold at these.

        `noise` is any error in `change` at `x` that is not in proportion to it.
        """
        if not self.laws.bound:
            return jnp.int8(Status.OK)
        bound, free = self.laws.split(x.size)
        change, weights = self.change(x), self._weights()
        slack = jnp.abs(change) * jnp.finfo(float_dtype()).eps ** 0.4 + noise
        error = jnp.abs(weights @ change[free] - change[bound])
        broken = error > jnp.abs(weights) @ slack[free] + slack[bound]
        return status_if(broken.any(), Status.NOT_CONVERGED)

    def beside(self, x: Unknowns) -> Unknowns:
        """Where to test for forcing, which can leave `x` in place and alter its stability."""
        return x * np.linspace(0.9, 0.95, x.size) + 1e-3 * self.scales() * (x == 0)

    def reduced(self, jacobian: Float[Array, "n n"], x: Unknowns) -> Float[Array, "m m"]:
        """`jacobian` for relative changes in the free variables, so that units do not matter."""
        scales = self.scales()
        # A tiny unknown may be zero but for rounding, or have a poor scale. Take what is better.
        vanishing = jnp.abs(x) <= 1e-6 * scales * (jnp.abs(x) / scales).max()
        sizes = [jnp.where(unsized, scales, x) for unsized in (x == 0, vanishing)]
        spreads = [jnp.abs(jacobian * size / size[:, None]).max() for size in sizes]
        size = jax.lax.stop_gradient(jnp.where(spreads[0] < spreads[1], sizes[0], sizes[1]))
        if self.laws.bound:
            bound, free = self.laws.split(x.size)
            jacobian = jacobian[free][:, free] + jacobian[free][:, bound] @ self._weights()
            size = size[free]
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
