"""The equilibria of a map, and of any family that offers no equations of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from popjax.core.model import Model, State, is_random
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import Steady, Unknowns, depends_on, differs, log_ratio
from popjax.core.stepping import start, step
from popjax.equilibria.gain_loss import log_gain_over_loss
from popjax.equilibria.state import StateSteady

_STEPS_TO_A_GUESS = 24
_STEPS_CHECKED_FOR_FORCING = 1024


def steady_problem(model: Model) -> Steady:
    """The equilibrium problem of a model whose parameters are JAX arrays."""
    offered = model.capabilities()
    if own := offered.equilibrium and offered.equilibrium():
        return own
    # Looking for laws takes a compilation, which the built-in populations are spared.
    known = offered.time.continuous or offered.state.initial_bounds.low == 0
    return FixedPoint(model) if known else FixedPoint(model).with_laws()


class FixedPoint(StateSteady):
    """A state that returns after `period` steps. `period` may be traced, in forward mode."""

    period: int | Array = 1

    def advance(self, x: Unknowns, n: ArrayLike) -> Unknowns:
        """`x` after step number `n`."""
        return self.unknowns(step(self.model, self.state(x), n))

    def image(self, x: Unknowns, steps: int | Array | None = None) -> Unknowns:
        """`x` after `steps` steps, by default one period."""
        steps = self.period if steps is None else steps
        if isinstance(steps, int) and steps == 1:
            return self.advance(x, 0)
        return jax.lax.fori_loop(0, steps, lambda n, x: self.advance(x, n), x)

    def change(self, x: Unknowns, t: ArrayLike = 0) -> Unknowns:
        return self.advance(x, t) - x

    def residual(self, x: Unknowns) -> Unknowns:
        image = self.image(x)
        if self.laws.bound:
            image = image.at[np.array(self.laws.bound)].set(self.conserving(image))
        return image - x

    def search_residual(self, x: Unknowns, logged: Bool[Array, " n"]) -> Unknowns:
        growth = log_ratio(self.image(x), x, logged)
        if not self.laws.bound:
            return growth
        bound = np.array(self.laws.bound)
        lacking = log_gain_over_loss(
            lambda x: self.conserving(x) - x[bound], x, logged[bound], x[bound]
        )
        return growth.at[bound].set(lacking)

    def guesses(self) -> Float[Array, "guesses n"]:
        """First the middle of the early orbit, which has the right proportions between classes."""

        def visit(n: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x = self.advance(carry[0], n)
            return x, 0.75 * carry[1] + 0.25 * x

        others = super().guesses()
        middle = jax.lax.fori_loop(0, _STEPS_TO_A_GUESS, visit, (others[0], others[0]))[1]
        return jnp.concatenate([middle[None], others])

    def linearisation(self, x: Unknowns) -> Float[Array, "n n"]:
        return self.reduced(jax.jacfwd(self.image)(x), x)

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
        own = self.model.capabilities().state.status(step(self.model, self.state(x), 0))
        beside = self.beside(x)
        rounding = 64 * jnp.finfo(float_dtype()).eps * jnp.abs(beside)
        return first_failure(own, forced, self.laws_status(beside, rounding))

    def _forced(self, x: Unknowns) -> Bool[Array, ""]:
        """Whether the step changes from period to period, with the time, a counter or a key."""
        beside = self.beside(x)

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
