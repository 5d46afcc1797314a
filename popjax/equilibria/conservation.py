"""Finds the linear conservation laws of a map or a flow, such as a constant S + I + R."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from popjax.core.model import Model
from popjax.core.precision import float_dtype
from popjax.numerics.lapack import qr
from popjax.numerics.linear import solve

#: The rates of a flow, or the change in one step of a map, given the variables and the time.
Change = Callable[[Float[Array, " n"], ArrayLike], Float[Array, " n"]]

_MAX_VARIABLES = 64
_MAX_SAMPLES_KEPT = 64
_samples: dict[tuple, list[np.ndarray]] = {}


class Laws(NamedTuple):
    """Each law fixes one `bound` variable, whose change is a weighted sum of the free ones'.

    `weights` is None where they depend on the parameters.
    """

    bound: tuple[int, ...] = ()
    weights: tuple[tuple[float, ...], ...] | None = None

    def split(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the bound variables, and of the free ones."""
        return np.array(self.bound), np.setdiff1d(np.arange(size), self.bound)

    def matrix(self, change: Change, scales: Float[Array, " n"]) -> Float[Array, "bound free"]:
        """The weights. If they depend on the parameters, they are fitted to `change`."""
        if self.weights is not None:
            return jnp.asarray(self.weights, float_dtype())
        points, times = _scattered(len(scales))
        changes = jax.vmap(change)(points * scales, times)
        bound, free = self.split(len(scales))
        q, r = qr(changes[:, free])
        return solve(r, q.T @ changes[:, bound])[0].T


def find_laws(change_of: Callable[[Model], Change], model: Model, size: int) -> Laws:
    """The laws that hold at arbitrary values of the parameters, which in `model` may be traced."""
    if not 1 < size <= _MAX_VARIABLES:
        return Laws()
    leaves, structure = jax.tree.flatten(model)
    generator = np.random.RandomState(0)
    points, times = _scattered(size)
    # At the last points one variable is zero.
    points, times = np.vstack([points, points[0] * (1 - np.eye(size))]), np.r_[times, times[:size]]

    def arbitrary(leaf: object) -> object:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        return jnp.asarray(generator.uniform(0.2, 0.9, np.shape(leaf)), float_dtype())  # type: ignore[call-overload]

    def sample() -> list[Array]:
        models = [jax.tree.unflatten(structure, map(arbitrary, leaves)) for _ in range(2)]
        return [jax.vmap(change_of(other))(jnp.asarray(points), times) for other in models]

    traced = jax.make_jaxpr(sample)()
    if any(isinstance(x, jax.core.Tracer) for x in traced.consts):
        return Laws()
    samples = _evaluated(traced)
    first, second = (changes[:-size] for changes in samples)
    if not np.isfinite([first, second]).all():
        return Laws()
    rows = _null_space(first)
    # The equation of a bound variable is dropped. That of a species must stay, so that the search
    # can divide out its root at zero.
    supplied = samples[0][-size:].diagonal() != 0
    laws = as_laws(rows, np.where(supplied, 1, 1e-6))
    if not laws.bound or len(_null_space(np.vstack([first, second]))) < len(rows):
        return Laws(laws.bound)
    weights = np.array(laws.weights)
    simple = np.round(weights * 60) / 60
    weights = np.where(np.abs(weights - simple) < 1e3 * np.finfo(first.dtype).eps, simple, weights)
    return Laws(laws.bound, tuple(map(tuple, weights.tolist())))


def as_laws(rows: np.ndarray, preference: np.ndarray | float = 1.0) -> Laws:
    """The laws that conserve each of `rows` times the variables, binding those preferred."""
    count, size = rows.shape
    if not 0 < count < size:
        return Laws()
    from scipy.linalg import qr

    # Of equally good variables the last is bound, as R is in S + I + R.
    pivots = qr(rows * preference * np.linspace(1, 1.001, size), pivoting=True, mode="r")[1]
    bound, free = np.sort(pivots[:count]), np.sort(pivots[count:])
    weights = -np.linalg.solve(rows[:, bound], rows[:, free])
    return Laws(tuple(bound.tolist()), tuple(map(tuple, weights.tolist())))


def _scattered(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Enough states, and times, to tell a law from a coincidence."""
    generator = np.random.RandomState(0)
    points = np.exp(generator.uniform(-2, 2, (2 * size + 8, size)))
    return points, generator.uniform(0, 10, len(points))


def _evaluated(traced: jax.extend.core.ClosedJaxpr) -> list[np.ndarray]:
    """The outputs of a jaxpr without inputs. Every trace of a model asks, so they are kept."""
    numbers = [x for x in traced.consts if isinstance(jax.typeof(x).dtype, np.dtype)]
    key = str(traced), *(np.asarray(x).tobytes() for x in numbers)
    if (outputs := _samples.get(key)) is None:
        with jax.ensure_compile_time_eval():
            outputs = [*map(np.asarray, jax.jit(jax.extend.core.jaxpr_as_fun(traced))())]
        if len(_samples) >= _MAX_SAMPLES_KEPT:
            _samples.clear()
        _samples[key] = outputs
    return outputs


def _null_space(changes: np.ndarray) -> np.ndarray:
    """Rows of weights under which every row of `changes` sums to zero."""
    eps, changes = np.finfo(changes.dtype).eps, changes.astype(float)
    size = np.abs(changes).max(axis=0)
    size[size == 0] = 1
    _, values, rows = np.linalg.svd(changes / size)
    return rows[values <= 100 * eps * values[0]] / size
