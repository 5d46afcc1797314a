"""An integro-difference model linearised about the absence of its invaders."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core import stepping
from popjax.core.capabilities import LinearTheory
from popjax.core.fields import option
from popjax.core.model import Model
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import depends_on
from popjax.families.dispersal import linear
from popjax.families.dispersal.kernel import Kernel, Length
from popjax.families.dispersal.stages import as_vector, grown_even_if_empty, invasion_matrix
from popjax.numerics.perron import log_spectral_radius

# Beyond this difference between the stages' log moment-generating functions, products underflow.
_GREATEST_CONTRAST = 30.0
_RESIDENT_TRANSIENT = 1000
_STEPS_COMPARED = 64


class RareInvader(eqx.Module):
    """Each step multiplies the invading stages by a matrix, then moves each by its kernel."""

    local: Model
    kernels: tuple[Kernel, ...]
    invading: tuple[bool, ...] = option()
    #: For each invading stage, its place in `kernels`, or -1 if it stays put.
    kernel_of: tuple[int, ...] = option()
    dimensions: int = option()

    def matrices(self, first: int, steps: int) -> Array:
        """The matrix of each step from `first`, or a single one if they cannot differ."""
        mask = np.array(self.invading)
        resident = jnp.where(mask, 0, as_vector(stepping.start(self.local)))

        def matrix(t: ArrayLike) -> Array:
            return invasion_matrix(self.local, resident, t, mask)

        if mask.all() and not depends_on(matrix, 0):
            return matrix(0)[None]

        def advance(resident: Array, t: Array) -> tuple[Array, Array]:
            return grown_even_if_empty(self.local, resident, t, mask), resident

        times = jnp.arange(first + steps)
        residents = jax.lax.scan(advance, resident, times)[1]
        return jax.vmap(lambda resident, t: invasion_matrix(self.local, resident, t, mask))(
            residents[first:], times[first:]
        )

    def _width_and_fatness(self) -> tuple[Array, Array]:
        used = sorted(set(self.kernel_of) - {-1}) or [0]
        extents = [self.kernels[index]._extent(self.dimensions) for index in used]
        fat = jnp.asarray([extent.fat for extent in extents]).any() & (max(self.kernel_of) >= 0)
        return jnp.asarray([extent.width for extent in extents]).max(), fat

    def theory(self, first: int, steps: int, spacing: Length) -> LinearTheory:
        """The speed of Neubert and Caswell (2000), for the rates of `steps` steps from `first`."""
        matrices = self.matrices(first, steps)
        width, fat = self._width_and_fatness()
        grows = log_spectral_radius(matrices) > 0
        valid = grows & ~fat & (max(self.kernel_of) >= 0)

        def exponent(inputs: tuple[Array, tuple[Kernel, ...]], tilt: Array) -> Array:
            matrices, kernels = inputs
            logs = [kernel._log_mgf(tilt, self.dimensions, spacing) for kernel in kernels]
            by_stage = jnp.stack([*logs, jnp.zeros((), float_dtype())])[np.array(self.kernel_of)]
            by_stage = jnp.where(valid, by_stage, (tilt * width) ** 2)
            top = jax.lax.stop_gradient(by_stage.max())
            value = top + log_spectral_radius(jnp.exp(by_stage - top)[:, None] * matrices)
            return jnp.where(top - by_stage.min() < _GREATEST_CONTRAST, value, jnp.inf)

        harmless = jnp.where(valid, matrices, 2 * jnp.eye(matrices.shape[-1]))
        speed = linear.least_speed(exponent, (harmless, self.kernels), width)
        return LinearTheory(jnp.where(valid, speed, jnp.where(grows & fat, jnp.nan, 0)), grows, fat)

    def critical_length(self, period: int) -> tuple[Array, Array]:
        """The least length of habitat, with nothing surviving outside it, and a status."""
        matrices = self.matrices(_RESIDENT_TRANSIENT // period * period, period + _STEPS_COMPARED)
        repeats = jnp.bool_(True)
        if len(matrices) > 1:
            change = jnp.abs(matrices[period:] - matrices[:-period]).max()
            repeats = change <= jnp.finfo(float_dtype()).eps ** 0.4 * jnp.abs(matrices).max()
        matrices, cells = matrices[:period], linear.PATCH_CELLS

        def projection(inputs: tuple[Array, tuple[Kernel, ...]], length: Array) -> Array:
            matrices, kernels = inputs
            moves = [
                linear.within_patch(kernel._weights((length / (2 * cells),), (16 * cells,))[0])
                for kernel in kernels
            ]
            by_stage = jnp.stack([*moves, jnp.eye(cells, dtype=float_dtype())])[
                np.array(self.kernel_of)
            ]
            size = len(by_stage) * cells
            steps = (matrices[:, :, None, :, None] * by_stage[:, :, None]).reshape(-1, size, size)
            return jax.lax.scan(
                lambda product, step: (jnp.matmul(step, product, precision="highest"), None),
                steps[0],
                steps[1:],
            )[0]

        width, grows = self._width_and_fatness()[0], log_spectral_radius(matrices) > 0
        length, status = linear.critical_length(projection, (matrices, self.kernels), width, grows)
        return length, first_failure(status_if(~repeats, Status.INVALID_PARAMETERS), status)
