"""The base of all dispersal kernels: from a density of distance to weights on a grid."""

import itertools
import math
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.errors import PopjaxError
from popjax.core.explaining import explaining
from popjax.core.fields import Component, as_arrays
from popjax.core.precision import float_dtype
from popjax.numerics.quadrature import gauss_legendre

#: A distance, which is traced if it follows a parameter.
Length: TypeAlias = float | Array

#: A thin kernel is cut where this share of it is left.
NEGLECTED = 1e-20

_SEARCHED_DISTANCES = np.geomspace(1e-8, 1e12, 4096)
# By dimension: the cells near the centre that are averaged over, and the panels in each.
_AVERAGED_CELLS = {1: 64, 2: 16}
_PANELS = {1: 16, 2: 2}


class Extent(NamedTuple):
    """How far a kernel carries."""

    width: Length  # the scale that a grid must resolve
    reach: Length  # the distance that holds all but `NEGLECTED` of a thin kernel
    fat: bool | Array  # whether it lacks a moment-generating function


class Kernel(Component):
    """A dispersal kernel, the same in every direction. Subclass it and define `density`.

    Fields declared with `pj.param` can be swept, differentiated and fitted.
    """

    #: Whether in two dimensions it is one pass of the one-dimensional kernel along each axis.
    _separable: ClassVar[bool] = False
    #: Whether it is a difference stencil, which needs a coarse grid where others need a fine one.
    _stencil: ClassVar[bool] = False
    #: Cells to a width on the default one-dimensional grid.
    _cells_per_width: ClassVar[float] = 4.0

    def density(self, distance: Array) -> Array:
        """Arrivals per unit length or area at `distance` from the source, up to a factor."""
        raise PopjaxError(f"{type(self).__name__} must define density(self, distance).")

    def weights(self, spacing: float, reach: int, *, dimensions: int = 1) -> Array:
        """The share that moves by each whole number of cells, from `-reach` to `reach`.

        What the sum lacks of 1 lands further away.
        """
        return unfolded(as_arrays(self)._weights((spacing,) * dimensions, (reach,) * dimensions)[0])

    def _density(self, distance: Array, dimensions: int) -> Array:
        with explaining(self, "density"):
            return jnp.broadcast_to(self.density(distance), distance.shape).astype(float_dtype())

    def _sampled(self, distance: ArrayLike, dimensions: int) -> Array:
        """The density, with 0 and no derivative wherever it underflows or is undefined."""
        distance = jnp.asarray(distance, float_dtype())
        trial = jax.lax.stop_gradient(self._density(distance, dimensions))
        usable = jnp.isfinite(trial) & (trial > 0)
        harmless = distance.ravel()[jnp.argmax(jnp.where(usable, trial, 0))]
        return jnp.where(
            usable, self._density(jnp.where(usable, distance, harmless), dimensions), 0
        )

    def _quantiles(self, dimensions: int) -> Array:
        """The distances beyond which lie a Gaussian's share beyond 1 sd, then 1e-10, -20, -30."""
        distance = jnp.asarray(_SEARCHED_DISTANCES, float_dtype())
        mass = self._sampled(distance, dimensions) * distance**dimensions
        beyond = jnp.cumsum(mass[::-1])[::-1] - mass / 2
        minus_log_tail = -jnp.log(jnp.maximum(beyond / mass.sum(), 1e-36))
        shares = np.array([{1: 0.3173, 2: 0.6065}[dimensions], 1e-10, NEGLECTED, 1e-30])
        return jax.lax.stop_gradient(jnp.interp(-np.log(shares), minus_log_tail, distance))

    def _extent(self, dimensions: int) -> Extent:
        width, near, middle, far = self._quantiles(dimensions)
        # An exponential tail takes equal distances to fall by equal factors.
        slower = (far - middle > 1.1 * (middle - near)) & (far > 1.2 * middle)
        return Extent(width, 1.1 * middle, slower | (middle > 1e5 * width))

    def _log_mgf(self, tilt: Array, dimensions: int, spacing: Length) -> Array:
        """ln E[exp(tilt x)] for the displacement x along one axis; infinite where it diverges."""
        root = gauss_legendre(1).composite(4096)[0]
        distance = 1.02 * self._quantiles(dimensions)[-1] * root**2
        mass = self._sampled(distance, dimensions) * root ** (2 * dimensions - 1)
        return mixture_log_mgf(distance, mass, tilt, dimensions)

    def _weights(self, spacing: tuple[Length, ...], reach: tuple[int, ...]) -> tuple[Array, Array]:
        """The weights of the offsets 0 to `reach` on each axis, and the share that lands beyond."""
        dimensions = len(reach)
        half = self._sampled(_distances([np.arange(n + 1) for n in reach], spacing), dimensions)
        core = tuple(min(n + 1, _AVERAGED_CELLS[dimensions]) for n in reach)
        half = half.at[tuple(map(slice, core))].set(self._averaged(spacing, core))
        return normalised(half, self._beyond(spacing, reach))

    def _averaged(self, spacing: tuple[Length, ...], cells: tuple[int, ...]) -> Array:
        """Cell averages, which survive a cusp or a jump, less the variance that averaging adds."""
        dimensions, panels = len(cells), _PANELS[len(cells)]
        inside = gauss_legendre(2).composite(panels)[0]
        offsets = [(np.arange(-1, n + 1)[:, None] + inside - 0.5).ravel() for n in cells]
        values = self._sampled(_distances(offsets, spacing), dimensions)
        shape = itertools.chain.from_iterable((n + 2, inside.size) for n in cells)
        means = values.reshape(*shape).mean(axis=tuple(range(1, 2 * dimensions, 2)))
        for _ in cells:
            # Mass moves uphill, but never so much that a weight turns negative.
            limit = jnp.minimum(means[1:], means[:-1]) / 2
            flux = jnp.clip((means[1:] - means[:-1]) / 24, -limit, limit)
            means = (means[1:-1] + flux[:-1] - flux[1:]).T
        return means

    def _beyond(self, spacing: tuple[Length, ...], reach: tuple[int, ...]) -> Array:
        """The integral of the density outside the cells within `reach`, over the size of a cell."""
        sides = [(n + 0.5) * h for n, h in zip(reach, spacing, strict=True)]
        nodes, weights = gauss_legendre(64)
        distance = jnp.min(jnp.asarray(sides)) * np.exp(20 * nodes**3)
        around: Length = 2.0
        if len(sides) == 2:
            # The angles depend on the shape of the window alone.
            cosines = jax.lax.stop_gradient(jnp.minimum(jnp.asarray(sides)[:, None] / distance, 1))
            around = distance * jnp.minimum(4 * jnp.arccos(cosines).sum(axis=0), 2 * np.pi)
        integrand = self._sampled(distance, len(sides)) * distance * around
        return (integrand * 60 * nodes**2 * weights).sum() / math.prod(spacing)


def _distances(offsets: list[np.ndarray], spacing: tuple[Length, ...]) -> Array:
    along = [
        jnp.asarray(np.abs(x), float_dtype()) * h for x, h in zip(offsets, spacing, strict=True)
    ]
    return along[0] if len(along) == 1 else jnp.hypot(along[0][:, None], along[1])


def unfolded(half: Array) -> Array:
    """The weights of all offsets, from those of the offsets that are not negative."""
    for axis in range(half.ndim):
        mirrored = jnp.flip(jax.lax.slice_in_dim(half, 1, None, axis=axis), axis)
        half = jnp.concatenate([mirrored, half], axis)
    return half


def normalised(half: Array, beyond: ArrayLike) -> tuple[Array, Array]:
    """`half` and `beyond`, scaled so that every individual lands somewhere."""
    total = unfolded(half).sum() + beyond
    return half / total, jnp.asarray(beyond / total)


def mixture_log_mgf(distance: Array, mass: Array, tilt: Array, dimensions: int) -> Array:
    """`Kernel._log_mgf` for moves of `distance` in a random direction, in proportion to `mass`."""
    z = tilt * distance
    scaled = (1 + jnp.exp(-2 * z)) / 2 if dimensions == 1 else jax.scipy.special.i0e(z)
    present = mass > 0
    logs = jnp.log(jnp.where(present, mass, 1)) + z + jnp.log(scaled)
    return jax.nn.logsumexp(jnp.where(present, logs, -jnp.inf)) - jnp.log(mass.sum())
