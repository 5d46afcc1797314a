"""Populations that spread in space."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.fields import param
from popjax.core.paths import with_fields
from popjax.families.dispersal.continuous import IntegroDifferential, ReactionDiffusion
from popjax.families.dispersal.integro_difference import IntegroDifference, as_kernel
from popjax.families.dispersal.kernel import Kernel
from popjax.kernels import Gaussian
from popjax.models.single_species import Ricker

__all__ = ["Dispersal", "FisherKPP", "NonlocalLogistic"]


class Dispersal(IntegroDifference):  # type: ignore[misc]
    """Growth by any map f at each place, then dispersal by a kernel k.

        N'(x) = integral of k(x - y) f(N(y)) dy

    The observables are the total of each of the map's own, the position of the `front` and the
    density at the `probe`. `simulate` adds the field `density`. The population is released within
    `radius` of the origin at the map's initial state, except that Ricker's is 2, as in eq. 44.

    Args:
        local: The map. Its state holds densities.
        kernel: One of `pj.kernels` for all stages, or a dict of them; stages left out stay put.
        domain: A length, (low, high), or two such pairs. By default one that outlasts the run.
        points: The cells along each axis. By default enough to resolve the kernel.
        dimensions: 1 or 2, if `domain` and `points` do not say.
        edges: "open" stands for unbounded space, and a front that arrives there fails the run.
            "absorbing", "periodic" and "reflecting" are real edges.
        radius: The half-width of the release.
        density: In place of the release, a start: an array or a function of position, or a dict
            of them by stage.
        habitat: The share that survives each step's growth, as an array or a function of position;
            or a dict of such factors on the map's parameters.
        resident: Stages that are everywhere from the start, and do not count towards the front.
        threshold: The density at the front. By default 0.5, or a third of the peak if that is less.
        probe: The position of the probe. By default the point of release.

    Source: Dilão 2004, eqs. 37 to 44; Kot, Lewis and van den Driessche 1996.
    """

    def _release_density(self) -> Array:
        density = super()._release_density()
        if type(self.local).initial_state is Ricker.initial_state and not self.local.initial:
            return jnp.full_like(density, 2.0)
        return density


class FisherKPP(ReactionDiffusion):
    """Logistic growth with diffusion. Its fronts tend to the speed 2 sqrt(r D).

        dN/dt = r N (1 - N / K) + D d2N/dx2

    It is released at density K. It takes `time_step`, and the options of `Dispersal` from `domain`
    to `density`, `threshold` and `probe`. At an absorbing edge the density is 0.

    Source: Dilão 2004, eq. 47.
    """

    D: float = param(1.0, low=0, exclusive=True, description="diffusion coefficient")

    @property
    def _diffusivity(self) -> float:
        return self.D

    @property
    def _kernels(self) -> tuple[Kernel, ...]:
        return (with_fields(Gaussian(), D=self.D * self.dt),)


class NonlocalLogistic(IntegroDifferential):
    """Logistic growth whose net production is spread by a kernel k.

        dN/dt (x) = integral of k(x - y) r N(y) (1 - N(y) / K) dy

    With `pj.kernels.ShortRange` it is eq. 46. It is released at density K / 2, and takes the
    options of `FisherKPP`.

    Source: Dilão 2004, eq. 45.
    """

    kernel: Kernel = eqx.field(default_factory=Gaussian, converter=as_kernel)

    @property
    def _kernels(self) -> tuple[Kernel, ...]:
        return (self.kernel,)
