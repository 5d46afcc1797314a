"""Logistic growth with dispersal, in continuous time."""

import abc
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, LinearTheory
from popjax.core.errors import PopjaxError
from popjax.core.fields import option, param
from popjax.core.model import State
from popjax.core.paths import with_fields
from popjax.core.status import Status, first_failure, status_if
from popjax.core.stepping import as_duration
from popjax.families.dispersal import linear
from popjax.families.dispersal.kernel import Kernel
from popjax.families.dispersal.pattern import evaluate
from popjax.families.dispersal.spatial import Spatial
from popjax.numerics import runge_kutta

# Bounds on r dt: by default, and at all.
_USUAL_GROWTH_PER_STEP = 0.1
_MAX_GROWTH_PER_STEP = 0.5001


def _round_steps(near: float) -> list[float]:
    """Steps around `near` that divide round durations."""
    decade = math.floor(math.log10(near))
    return [float(f"{digit}e{power}") for power in (decade, decade + 1) for digit in (1, 2, 5)]


class LogisticInSpace(Spatial):
    """One species with a growth rate `r` and a carrying capacity `K`."""

    r: float = param(1.0, low=0, description="growth rate at low density")
    K: float = param(1.0, low=0, exclusive=True, description="carrying capacity, as a density")
    time_step: float | None = option(None, kw_only=True)

    _continuous: ClassVar[bool] = True
    _usual_steps: ClassVar[dict[int, int]] = {1: 2000, 2: 100}
    #: The density of the release, as a share of `K`.
    _release: ClassVar[float] = 1.0

    def _prepared(self, samples: list[Self]) -> dict[str, object]:
        if self.time_step is not None:
            as_duration("time_step", self.time_step, positive=True)
        if isinstance(self.density, Mapping):
            raise PopjaxError(
                f"{type(self).__name__} has one stage. Give `density` without a name."
            )
        return {}

    def _time_step(self, samples: list[Self]) -> float:
        if self.time_step is not None:
            return self.time_step
        most = _USUAL_GROWTH_PER_STEP / max(_USUAL_GROWTH_PER_STEP, *(s.r for s in samples))
        return max(step for step in _round_steps(most) if step <= most * (1 + 1e-9))

    def _check_grid(self) -> None:
        super()._check_grid()
        if self.r * self.dt > _MAX_GROWTH_PER_STEP:
            raise PopjaxError(
                f"A time step of {self.dt:g} is too long for r = {self.r:g}. Give a time_step of "
                f"at most {0.5 / self.r:.3g}, or none; a coarse grid also forces a long step."
            )

    def _growth(self, horizon: float | None) -> float:
        return float(self.r)

    def capabilities(self) -> Capabilities:
        own = super().capabilities()
        discretisation = replace(
            own.discretisation, for_duration=self._with_step_dividing, with_step=self._with_step
        )
        return replace(own, discretisation=discretisation)

    def _with_step_dividing(self, duration: float) -> Self:
        steps = duration / self.dt
        if self.time_step is not None or math.isclose(steps, round(steps), rel_tol=1e-12):
            return self
        return self._with_step(duration / math.ceil(steps))

    def _with_step(self, dt: float) -> Self:
        return with_fields(self, time_step=dt)._sized({}, None, strict=True)

    def _released(self) -> Array:
        if self.density is None:
            return (self._release * self.K * self._cover())[None]
        return evaluate(self.density, self._layout.axes, "density")[None]

    def _status(self, state: State) -> Array:
        coarse = status_if(self.r * self.dt > _MAX_GROWTH_PER_STEP, Status.STEP_TOO_COARSE)
        return first_failure(coarse, super()._status(state))


class ReactionDiffusion(LogisticInSpace):
    """Strang splitting of two exact flows: logistic growth, and diffusion by a Gaussian kernel.

    It is stable and positive at any step, second order in it, and has the exact linear speed.
    """

    _coarseness: ClassVar[float] = 2.0
    _least_width: ClassVar[float] = 0.7

    @property
    @abc.abstractmethod
    def _diffusivity(self) -> float: ...

    def _time_step(self, samples: list[Self]) -> float:
        step = super()._time_step(samples)
        domain, points, _ = self._asked_for()
        if self.time_step is not None or domain is None or points is None:
            return step
        # One step must diffuse as far as a cell is wide.
        spacing = max((high - low) / n for (low, high), n in zip(domain, points, strict=True))
        least = spacing**2 / (2 * min(float(sample._diffusivity) for sample in samples))
        enough = next(s for s in _round_steps(least) if s >= least * (1 - 1e-9))
        return min(max(step, enough), 5 * step)

    def _too_narrow(self, kernel: Kernel, width: float, spacing: float, length: float) -> str:
        return (
            f"In a time step of {self.dt:g} individuals diffuse about {width:.4g}, which is "
            f"narrower than the grid spacing, {spacing:.4g}. Use at least "
            f"{math.ceil(length / width)} points, a smaller domain, or a longer step."
        )

    def _advanced(self, fields: Array, t: Array) -> Array:
        gain = jnp.expm1(self.r * self.dt / 2)

        def grown(density: Array) -> Array:
            return density * (1 + gain) / (1 + density * (gain / self.K))

        return grown(self._dispersed(grown(fields), absorbing="zero"))

    def _linear_theory(self, first: int, steps: int) -> LinearTheory:
        return LinearTheory(2 * jnp.sqrt(self.r * self._diffusivity), self.r > 0, jnp.bool_(False))

    def _critical_length(self, period: int) -> tuple[Array, Array]:
        return jnp.pi * jnp.sqrt(self._diffusivity / self.r), jnp.int8(Status.OK)


class IntegroDifferential(LogisticInSpace):
    """The net growth at each place is spread by a kernel. Classical Runge-Kutta, fourth order."""

    # The shortest wave must not change sign, or it would grow wherever the density exceeds K / 2.
    _stencil_limit: ClassVar[float] = 0.25
    # A release at K would not grow at all.
    _release: ClassVar[float] = 0.5

    def _exponent(self, growth: float, log_mgf: np.ndarray) -> np.ndarray:
        return growth * np.exp(log_mgf)

    def _advanced(self, fields: Array, t: Array) -> Array:
        def rates(density: Array, _: Array) -> Array:
            return self._dispersed(self.r * density * (1 - density / self.K))

        return runge_kutta.step(runge_kutta.RK4, rates, fields, t, self.dt, rolled=True).end

    def _linear_theory(self, first: int, steps: int) -> LinearTheory:
        dimensions, spacing = len(self._shape), self._spacing[0]
        width, _, fat = self._kernels[0]._extent(dimensions)

        def exponent(kernel: Kernel, tilt: Array) -> Array:
            log_mgf = kernel._log_mgf(tilt, dimensions, spacing)
            return jnp.exp(jnp.where(fat, (tilt * width) ** 2, log_mgf))

        speed = self.r * linear.least_speed(exponent, self._kernels[0], jnp.asarray(width))
        return LinearTheory(jnp.where(fat, jnp.nan, speed), self.r > 0, jnp.asarray(fat))

    def _critical_length(self, period: int) -> tuple[Array, Array]:
        # Only newborns move and nothing dies at low density, so any patch holds a population.
        return jnp.where(self.r > 0, 0.0, jnp.inf), jnp.int8(Status.OK)
