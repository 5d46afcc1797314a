"""The equilibrium problem that a family offers.

`Equilibrium`, `continuation`, `boundary` and `Bifurcation` see a model only through this. A family
states its equations; searching, scaling, following branches and implicit gradients are done for it.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from popjax.core.status import Status

_Modes = TypeVar("_Modes", np.ndarray, Array)

Unknowns = Float[Array, " n"]


class Steady(eqx.Module):
    """Equations in a few unknowns whose roots are the equilibria of `model`.

    Define `start`, `residual`, `observables` and `modes`; the rest have defaults. Every method is
    traced, with parameters that are tracers. Keep all numbers in fields, never in closures, and
    compute nothing costly at construction.
    """

    model: Any

    #: The multiples of `start` that are the default `guesses`.
    multiples: ClassVar[tuple[float, ...]] = (1.0, 3e-2, 3e1, 1e-3, 1e3, 1e-6)

    @abc.abstractmethod
    def start(self) -> Unknowns:
        """A rough guess at the positive equilibrium, with each unknown of a plausible magnitude."""

    @abc.abstractmethod
    def residual(self, x: Unknowns) -> Unknowns:
        """Zero at every equilibrium, those that lack a species included.

        Entry i is positive where x[i] would grow: `b * (R0 - 1)` for a birth rate b, never
        `R0 - 1`; `implied - total` for a total; the rate of change for a resource or predator.
        Units are free. It must be smooth at and a little below x[i] = 0, and have second
        derivatives in forward mode and first derivatives in reverse mode.
        """

    @abc.abstractmethod
    def observables(self, x: Unknowns) -> dict[str, Array]:
        """What `model.observe` would give at the equilibrium `x`."""

    @abc.abstractmethod
    def modes(self, x: Unknowns) -> Complex[Array, " modes"]:
        """Exponents z per unit time of the perturbations exp(z t), rightmost first.

        A fixed number of them, padded with NaN; a NaN in first place means that the search failed,
        and a `bound` there that all decay too fast to be found. Of a conjugate pair, list both or
        the one with a positive imaginary part. At an equilibrium that lacks a species, that
        species' invasion exponent is a mode too. They need a derivative only if `characteristic`
        is not overridden.
        """

    def more_modes(self, x: Unknowns) -> Complex[Array, " modes"]:
        """A longer list than `modes`, if there is one. It is asked for where all those grow."""
        return self.modes(x)

    def leading_mode(self, x: Unknowns) -> Complex[Array, ""]:
        """The rightmost mode. Override it if that is cheaper than finding several."""
        return self.modes(x)[0]

    def characteristic(self, x: Unknowns, z: Complex[Array, ""]) -> Complex[Array, ""]:
        """A function that is analytic in `z`, smooth in `x` and zero where `z` is a mode.

        It locates Hopf points, follows their curves and gives modes their gradients. Override it
        whenever `modes` is costly.
        """
        modes = self.modes(x)
        modes = jnp.concatenate([modes, modes.conj()])
        return z - modes[jnp.nanargmin(jnp.abs(modes - z))]

    def eigenvalues(self, modes: Complex[Array, " modes"]) -> Complex[Array, " modes"]:
        """`modes` as users know them: themselves in continuous time, multipliers for a map."""
        return modes

    def any_sign(self) -> bool | np.ndarray:
        """Which unknowns may be zero or negative at a positive equilibrium; concrete."""
        return False

    def may_be_negative(self) -> Bool[Array, " n"]:
        """Those of `any_sign` that are not abundances in disguise; it may be traced."""
        return jnp.broadcast_to(self.any_sign(), self.start().shape)

    def guesses(self) -> Float[Array, "guesses n"]:
        """Where to look for the positive equilibrium, best first.

        They are tried in turn until one leads to an equilibrium that is not a threshold between
        two others. Where none exists all are tried, so give few if `residual` is costly.
        """
        return jnp.asarray(self.multiples)[:, None] * self.start()

    def transient_starts(self) -> Float[Array, "starts n"]:
        """Where to start pseudo-transient continuation if every guess fails; by default nowhere.

        That lets each unknown drift as the sign of its equation says, which takes more steps than
        Newton's method but comes from much farther away.
        """
        return self.start()[None][:0]

    def boundary_guesses(self) -> Float[Array, "guesses n"]:
        """Guesses at equilibria that lack species, with exact zeros for what is absent.

        `continuation` follows those that no absent species can invade. By default all is absent.
        """
        return jnp.zeros_like(self.start())[None]

    def scales(self) -> Unknowns:
        """A positive magnitude for each unknown, used where the unknown itself is near zero."""
        size = jnp.abs(self.start())
        return jnp.where(size > 0, size, 1)

    def search_residual(self, x: Unknowns, logged: Bool[Array, " n"]) -> Unknowns:
        """`residual` with the root x[i] = 0 divided out wherever `logged`, keeping its signs.

        The search runs in log x for those unknowns, and is quickest if this is nearly linear
        there. Where an equation is a gain minus a loss, both positive, use `log_ratio`.
        """
        return self.residual(x) / jnp.where(logged, x, 1)

    def accepts(self, x: Unknowns) -> Bool[Array, ""]:
        """Whether a root is of the kind sought. If not, the search goes on. It must be cheap."""
        return jnp.bool_(True)

    def status(self, x: Unknowns) -> Array:
        """Why the root `x` cannot be trusted, such as NO_EQUILIBRIUM if rates vary in time.

        If no root was found it is given `start()`, and a failure here is the one reported.
        """
        return jnp.int8(Status.OK)


def bound(rate: Array) -> Complex[Array, ""]:
    """What stands for modes of which it is known only that they lie left of `rate`, below 0."""
    return jax.lax.complex(rate, jnp.full_like(rate, jnp.nan))


def is_bound(mode: _Modes) -> _Modes:
    """Whether `mode`, a JAX or NumPy number, is a `bound`."""
    return (mode.real < 0) & (mode.imag != mode.imag)


def log_ratio(gain: Array, loss: Array, logged: Array) -> Array:
    """The `search_residual` of equations whose `residual` is `gain - loss`."""
    ratio = jnp.where(logged, gain, 1) / jnp.where(logged, loss, 1)
    return jnp.where(logged, jnp.log(ratio), gain - loss)


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether what `function` returns is computed from `argument` at all. Decided while tracing."""
    batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], argument)
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except ValueError:
        return True
    return False


def differs(first: PyTree, second: PyTree) -> Bool[Array, ""]:
    """Whether two pytrees of numbers differ anywhere by more than rounding."""
    found = jnp.bool_(False)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        tolerance = jnp.finfo(jnp.result_type(float)).eps ** 0.75
        found |= (jnp.abs(a - b) > tolerance * (jnp.abs(a) + jnp.abs(b))).any()
    return found


def varies_in_time(rates: Callable[[Array], PyTree]) -> Bool[Array, ""]:
    """Whether `rates(t)` changes with continuous time. It costs nothing if `t` goes unused."""
    times = jnp.asarray(np.concatenate([np.geomspace(1e-3, 1e6, 256), 0.7548777 * np.arange(512)]))
    if not depends_on(rates, times[0]):
        return jnp.bool_(False)
    first = rates(jnp.zeros_like(times[0]))
    return jax.lax.map(lambda t: differs(rates(t), first), times).any()
