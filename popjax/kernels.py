"""Dispersal kernels: where individuals land, relative to where they started.

Each works in one and two dimensions, and conserves individuals on the grid.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.errors import PopjaxError, unknown_name
from popjax.core.fields import ParamInfo, as_parameter, option, param
from popjax.core.precision import float_dtype
from popjax.families.dispersal.kernel import Extent, Kernel, Length, mixture_log_mgf, normalised

__all__ = [
    "Cauchy",
    "Custom",
    "Empirical",
    "Gaussian",
    "Kernel",
    "Laplace",
    "ShortRange",
    "StudentT",
]

_MAX_DISTANCES_KEPT = 512
_DIRECTIONS_PER_QUADRANT = 32


class Gaussian(Kernel):
    """Diffusion for one step, with variance 2D along each axis.

        k(z) = exp(-z^2 / 4D) / (2 sqrt(pi D))

    Source: Dilão 2004, eq. 43.
    """

    D: float = param(0.1, low=0, exclusive=True, description="diffusion coefficient")

    _separable: ClassVar[bool] = True

    def density(self, distance: Array) -> Array:
        return jnp.exp(-(distance**2) / (4 * self.D))

    def _extent(self, dimensions: int) -> Extent:
        deviation = (2 * self.D) ** 0.5
        return Extent(deviation, 9.3 * deviation, False)

    def _log_mgf(self, tilt: Array, dimensions: int, spacing: Length) -> Array:
        return self.D * tilt**2

    def _weights(self, spacing: tuple[Length, ...], reach: tuple[int, ...]) -> tuple[Array, Array]:
        # Point samples of a resolved Gaussian have all its moments, which cell averages do not.
        halves, within = [], 1.0
        for h, n in zip(spacing, reach, strict=True):
            cell = h / (2 * self.D**0.5)
            half, beyond = normalised(
                self.density(jnp.arange(n + 1, dtype=float_dtype()) * h),
                jax.scipy.special.erfc((n + 0.5) * cell) * math.sqrt(math.pi) / cell,
            )
            halves.append(half)
            within *= 1 - beyond  # type: ignore[assignment]
        return functools.reduce(jnp.outer, halves), jnp.asarray(1 - within)


class Laplace(Kernel):
    """Exponential tails: k(z) is proportional to exp(-|z| / scale).

    The mean distance moved is `scale` on a line, and twice that in the plane.
    """

    scale: float = param(0.5, low=0, exclusive=True, description="e-folding distance")

    def density(self, distance: Array) -> Array:
        return jnp.exp(-distance / self.scale)

    def _extent(self, dimensions: int) -> Extent:
        return Extent(self.scale * dimensions, (42 + 4 * dimensions) * self.scale, False)

    def _log_mgf(self, tilt: Array, dimensions: int, spacing: Length) -> Array:
        square = (self.scale * tilt) ** 2
        finite = -(dimensions + 1) / 2 * jnp.log1p(-jnp.where(square < 1, square, 0))
        return jnp.where(square < 1, finite, jnp.inf)


class _PowerTailed(Kernel):
    scale: float = param(0.5, low=0, exclusive=True, description="width of the kernel's core")

    def density(self, distance: Array) -> Array:
        return self._density(distance, 1)

    def _with_freedom(self, df: float, distance: Array, dimensions: int) -> Array:
        return jnp.exp(-(df + dimensions) / 2 * jnp.log1p((distance / self.scale) ** 2 / df))

    def _extent(self, dimensions: int) -> Extent:
        return Extent(self.scale, math.inf, True)

    def _log_mgf(self, tilt: Array, dimensions: int, spacing: Length) -> Array:
        return jnp.where(tilt == 0, 0, jnp.inf)


class Cauchy(_PowerTailed):
    """A fat tail, under which fronts accelerate: k(z) is proportional to 1 / (1 + (z / scale)^2).

    In the plane the denominator has the power 3/2, so that the kernel along any axis is the same.
    """

    def _density(self, distance: Array, dimensions: int) -> Array:
        return self._with_freedom(1.0, distance, dimensions)


class StudentT(_PowerTailed):
    """A fat tail of any power: k(z) is proportional to (1 + (z / scale)^2 / df)^(-(df + d) / 2).

    Here d is the number of dimensions. It is `Cauchy` at df = 1 and nears a Gaussian as df grows.
    """

    df: float = param(3.0, low=0.5, description="degrees of freedom; fewer give a fatter tail")

    def _density(self, distance: Array, dimensions: int) -> Array:
        return self._with_freedom(self.df, distance, dimensions)


class Custom(Kernel):
    """Your own `function(distance, **parameters)`, written with `jax.numpy`.

    It gives arrivals per unit length or area, and need not be normalised. A parameter `a` has the
    path "kernel.parameters.a". Derivatives miss the movement of a jump in the function.
    """

    function: Callable[..., Array] = option()
    parameters: dict[str, ArrayLike]  # type: ignore[misc]

    def __init__(self, function: Callable[..., Array], **parameters: ArrayLike) -> None:
        self.function = function
        self.parameters = {name: as_parameter(value) for name, value in parameters.items()}

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise PopjaxError(
                f"Custom takes a function of distance, such as lambda d: jnp.exp(-d), not "
                f"{self.function!r:.60}. For measured distances use Empirical."
            )
        for name, value in self.parameters.items():
            ParamInfo().check(f"Custom's {name}", value)

    def density(self, distance: Array) -> Array:
        return self.function(distance, **self.parameters)


def _as_distances(distances: object) -> tuple[float, ...]:
    try:
        values = np.asarray(distances, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise PopjaxError(
            "Empirical takes a list of measured distances, each finite and at least 0, and not "
            "all 0. Drop missing values, and take the absolute value of signed displacements."
        )
    return tuple(values.tolist())


class Empirical(Kernel):
    """Measured distances, each as likely as another and travelled in a random direction.

    Nothing goes further than the longest, so the kernel is thin whatever the true tail is.
    """

    distances: tuple[float, ...] = option(converter=_as_distances, repr=False)
    scale: float = param(1.0, low=0, exclusive=True, description="factor on every distance")

    # Sharing a move between two cells adds a sixth of a squared cell to the variance.
    _cells_per_width: ClassVar[float] = 8.0

    def _atoms(self) -> tuple[Array, Array]:
        """The distances and their shares; a long list is merged into narrow bins."""
        values, counts = np.unique(self.distances, return_counts=True)
        if values.size > _MAX_DISTANCES_KEPT:
            bins = (np.sqrt(values / values[-1]) * (_MAX_DISTANCES_KEPT - 1)).astype(int)
            sums, counts = np.bincount(bins, values * counts), np.bincount(bins, counts)
            values, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
        return self.scale * jnp.asarray(values, float_dtype()), jnp.asarray(
            counts / counts.sum(), float_dtype()
        )

    def density(self, distance: Array) -> Array:
        raise PopjaxError("Measured distances have no density. Use weights(spacing, reach).")

    def _extent(self, dimensions: int) -> Extent:
        deviation = math.sqrt(np.mean(np.square(self.distances)) / dimensions)
        return Extent(deviation * self.scale, 1.25 * max(self.distances) * self.scale, False)

    def _log_mgf(self, tilt: Array, dimensions: int, spacing: Length) -> Array:
        return mixture_log_mgf(*self._atoms(), tilt, dimensions)

    def _weights(self, spacing: tuple[Length, ...], reach: tuple[int, ...]) -> tuple[Array, Array]:
        distance, share = self._atoms()
        angles = (np.arange(_DIRECTIONS_PER_QUADRANT) + 0.5) * np.pi / 2 / _DIRECTIONS_PER_QUADRANT
        cosines = [np.ones(1)] if len(reach) == 1 else [np.cos(angles), np.sin(angles)]
        share = jnp.repeat(share, cosines[0].size) / cosines[0].size
        splits = []
        for cosine, h, n in zip(cosines, spacing, reach, strict=True):
            cells = (distance[:, None] * cosine).ravel() / h
            below = jnp.floor(cells)
            index = (below[:, None] + np.arange(2)).astype(int)
            parts = jnp.stack([1 - (cells - below), cells - below], axis=1)
            # An offset other than 0 shares its weight with its mirror image.
            splits.append((jnp.minimum(index, n + 1), jnp.where(index == 0, parts, parts / 2)))
        half = jnp.zeros([n + 2 for n in reach], float_dtype())
        if len(reach) == 1:
            half = half.at[splits[0][0]].add(share[:, None] * splits[0][1])
        else:
            (rows, down), (columns, across) = splits
            half = half.at[rows[:, :, None], columns[:, None]].add(
                share[:, None, None] * down[:, :, None] * across[:, None]
            )
        kept = half[tuple(slice(n + 1) for n in reach)]
        lost = half.at[tuple(slice(n + 1) for n in reach)].set(0)
        mirrors = functools.reduce(np.outer, [np.minimum(np.arange(n + 2) + 1, 2) for n in reach])
        return normalised(kept, (lost * mirrors).sum())


class ShortRange(Kernel):
    """The short-range expansion f + D f'' of a kernel with variance 2D, as a difference stencil.

    The expansion amplifies short waves, so it is refused on a grid fine enough to hold them, and
    its results depend on the spacing. On the default grid, D / spacing^2 summed over axes is 1/6.

    Source: Dilão 2004, eqs. 40 and 46.
    """

    D: float = param(0.1, low=0, exclusive=True, description="diffusion coefficient")

    _stencil: ClassVar[bool] = True

    def density(self, distance: Array) -> Array:
        raise PopjaxError("A stencil has no density. Use weights(spacing, reach).")

    def _extent(self, dimensions: int) -> Extent:
        deviation = (2 * self.D) ** 0.5
        return Extent(deviation, deviation, False)

    def _log_mgf(self, tilt: Array, dimensions: int, spacing: Length) -> Array:
        return jnp.log1p(4 * self.D * (jnp.sinh(tilt * spacing / 2) / spacing) ** 2)

    def _weights(self, spacing: tuple[Length, ...], reach: tuple[int, ...]) -> tuple[Array, Array]:
        shares = [self.D / h**2 for h in spacing]
        half = jnp.zeros([n + 1 for n in reach], float_dtype())
        for offset, share in zip(np.eye(len(reach), dtype=int), shares, strict=True):
            half = half.at[tuple(offset)].set(share)
        return half.at[(0,) * len(reach)].set(1 - 2 * sum(shares)), jnp.zeros((), float_dtype())


def __getattr__(name: str) -> NoReturn:
    raise AttributeError(unknown_name("kernel", name, __all__))
