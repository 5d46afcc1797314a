"""The equilibria of a flow, on the level set of any linear conservation laws it has."""

from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import Unknowns, varies_in_time
from popjax.equilibria.fixed_point import StateSteady
from popjax.numerics.lapack import qr
from popjax.numerics.linear import solve

_MAX_VARIABLES_SEARCHED_FOR_LAWS = 64


class Rest(StateSteady):
    """A state at which every rate is zero.

    Each conservation law fixes one `bound` variable: the change in it since time 0 is a weighted
    sum of the changes in the free ones. `weights` is None where they depend on the parameters.
    """

    bound: tuple[int, ...] = eqx.field(static=True, default=())
    weights: tuple[tuple[float, ...], ...] | None = eqx.field(static=True, default=None)

    def rates(self, x: Unknowns, t: Any = 0.0) -> Unknowns:
        """The rates of change of the unknowns."""
        return self.unknowns(self.model._vector_field(self.state(x), t))

    def samples(self, scales: Any) -> Float[Array, "points n"]:
        """The rates at scattered states and times."""
        generator = np.random.RandomState(0)
        points = np.exp(generator.uniform(-2, 2, (2 * len(scales) + 8, len(scales))))
        return jax.vmap(self.rates)(points * scales, generator.uniform(0, 10, len(points)))

    def _split(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.bound), np.setdiff1d(np.arange(size), self.bound)

    def _weights(self) -> Float[Array, "bound free"]:
        if self.weights is not None:
            return jnp.asarray(self.weights, float_dtype())
        rates = self.samples(self.scales())
        bound, free = self._split(rates.shape[1])
        q, r = qr(rates[:, free])
        return solve(r, q.T @ rates[:, bound])[0].T

    def residual(self, x: Unknowns) -> Unknowns:
        if not self.bound:
            return self.rates(x)
        bound, free = self._split(x.size)
        change = x - self.start()
        return self.rates(x).at[bound].set(self._weights() @ change[free] - change[bound])

    def linearisation(self, x: Unknowns) -> Float[Array, "m m"]:
        jacobian = jax.jacfwd(self.rates)(x)
        if not self.bound:
            return self.balanced(jacobian, x)
        bound, free = self._split(x.size)
        return jacobian[free][:, free] + jacobian[free][:, bound] @ self._weights()

    def status(self, x: Unknowns) -> Array:
        # Beside the root, since forcing can leave an equilibrium in place and alter its stability.
        beside = x * np.linspace(0.9, 0.95, x.size) + 1e-3 * self.scales() * (x == 0)
        forced = status_if(varies_in_time(lambda t: self.rates(beside, t)), Status.NO_EQUILIBRIUM)
        if not self.bound:
            return forced
        # The laws were found at other parameter values, so check that they hold at these.
        bound, free = self._split(x.size)
        rates, weights = self.rates(beside), self._weights()
        size = jnp.abs(weights) @ jnp.abs(rates[free]) + jnp.abs(rates[bound])
        broken = (
            jnp.abs(weights @ rates[free] - rates[bound])
            > size * jnp.finfo(float_dtype()).eps ** 0.4
        )
        return first_failure(forced, status_if(broken.any(), Status.NOT_CONVERGED))


def rest_problem(model: Any) -> Rest:
    """The equilibrium problem of a flow whose parameters may be traced."""
    known = model._conserved()
    laws, constant = _find_laws(model) if known is None else (known, True)
    if not 0 < len(laws) < laws.shape[1]:
        return Rest(model)
    from scipy.linalg import qr

    # Of equally good variables the last is bound, as R is in S + I + R.
    pivots = qr(laws * np.linspace(1, 1.001, laws.shape[1]), pivoting=True, mode="r")[1]
    bound, free = np.sort(pivots[: len(laws)]), np.sort(pivots[len(laws) :])
    weights = -np.linalg.solve(laws[:, bound], laws[:, free])
    if known is None:
        simple = np.round(weights * 60) / 60
        weights = np.where(
            np.abs(weights - simple) < 1e3 * np.finfo(float_dtype()).eps, simple, weights
        )
    fixed = tuple(map(tuple, weights.tolist())) if constant else None
    return Rest(model, tuple(bound.tolist()), fixed)


def _find_laws(model: Any) -> tuple[np.ndarray, bool]:
    """The laws at arbitrary parameter values, and whether they are the same at others."""
    size = jax.eval_shape(lambda: Rest(model).start()).size
    none = np.zeros((0, size)), True
    if not 1 < size <= _MAX_VARIABLES_SEARCHED_FOR_LAWS:
        return none
    leaves, structure = jax.tree.flatten(model)
    generator = np.random.RandomState(0)

    def sample() -> list[Array]:
        def arbitrary(leaf: Any) -> Any:
            if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
                return leaf
            return jnp.asarray(generator.uniform(0.2, 0.9, np.shape(leaf)), float_dtype())

        models = [jax.tree.unflatten(structure, map(arbitrary, leaves)) for _ in range(2)]
        return [Rest(other).samples(np.ones(size)) for other in models]

    traced = jax.make_jaxpr(sample)()
    if any(isinstance(x, jax.core.Tracer) for x in traced.consts):
        return none
    with jax.ensure_compile_time_eval():
        first, second = map(np.asarray, jax.jit(jax.extend.core.jaxpr_as_fun(traced))())
    if not np.isfinite([first, second]).all():
        return none
    laws = _null_space(first)
    return laws, len(_null_space(np.vstack([first, second]))) == len(laws)


def _null_space(rates: np.ndarray) -> np.ndarray:
    """Rows of weights under which every row of `rates` sums to zero."""
    eps, rates = np.finfo(rates.dtype).eps, rates.astype(float)
    size = np.abs(rates).max(axis=0)
    size[size == 0] = 1
    _, values, rows = np.linalg.svd(rates / size)
    return rows[values <= 100 * eps * values[0]] / size
