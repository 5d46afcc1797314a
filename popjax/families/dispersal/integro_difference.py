"""Growth by any map, then dispersal: Dilão 2004, eq. 37."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core import stepping
from popjax.core.capabilities import Capabilities, LinearTheory
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.fields import as_arrays, option
from popjax.core.labels import Labels
from popjax.core.model import Model, State
from popjax.core.paths import get_parameter, parameter_info, set_parameters, with_fields
from popjax.core.status import first_failure
from popjax.families.dispersal import rare_invader, subcells
from popjax.families.dispersal.kernel import Kernel
from popjax.families.dispersal.pattern import Pattern, as_patterns, evaluate, listed
from popjax.families.dispersal.spatial import RESERVED, Spatial
from popjax.families.dispersal.stages import (
    Stages,
    as_state,
    as_vector,
    find_stages,
    greatest_growth,
    grown,
    grown_even_if_empty,
    is_regular_when_empty,
)
from popjax.numerics.implicit import stop_gradient

_Result = TypeVar("_Result")


def as_kernel(kernel: object) -> Kernel:
    """`kernel`, once it is known to be one."""
    if isinstance(kernel, type):
        raise PopjaxError(f"{kernel.__name__} is a class. Call it: {kernel.__name__}().")
    if not isinstance(kernel, Kernel):
        raise PopjaxError(
            f"Expected a kernel, such as pj.kernels.Gaussian(D=0.1), but got {kernel!r:.60}. For "
            "a function use pj.kernels.Custom, and for measured distances pj.kernels.Empirical."
        )
    return kernel


def _as_kernels(kernel: object) -> Kernel | dict[str, Kernel]:
    if not isinstance(kernel, Mapping):
        return as_kernel(kernel)
    moving = {str(name): as_kernel(k) for name, k in kernel.items() if k is not None}
    if not moving:
        raise PopjaxError("No stage has a kernel. Give one, as in {'A': pj.kernels.Gaussian()}.")
    return moving


def _as_local(local: object) -> Model:
    if isinstance(local, type):
        raise PopjaxError(f"{local.__name__} is a class. Call it: {local.__name__}().")
    if isinstance(local, Model) and local.capabilities().noise:
        raise PopjaxError(
            f"{type(local).__name__} is stochastic, and every place would get the same draw. "
            "Wrap the whole model instead: pj.Noisy(Dispersal(...))."
        )
    if (
        not isinstance(local, Model)
        or local.capabilities().space
        or local.capabilities().time.continuous
    ):
        raise PopjaxError(
            f"The local model must be a map, such as pj.models.Ricker(), not {local!r:.60}. "
            "For continuous time use pj.models.FisherKPP or pj.models.NonlocalLogistic."
        )
    return local


def _as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


class IntegroDifference(Spatial):
    """Applies `local` at every place, then moves each stage by its kernel."""

    local: Model = eqx.field(converter=_as_local)  # type: ignore[misc]
    kernel: Kernel | dict[str, Kernel] = eqx.field(converter=_as_kernels)  # type: ignore[misc]
    habitat: Any = eqx.field(default=None, converter=as_patterns, kw_only=True)
    resident: tuple[str, ...] = option((), converter=_as_names, kw_only=True)
    _stages: Stages = option(None, init=False, repr=False)
    _regular: bool = option(True, init=False, repr=False)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), wraps="local")

    def _prepared(self, samples: list[Self]) -> dict[str, object]:
        stages = self._stages or find_stages(self.local)
        named = [*self.resident]
        for field in (self.kernel, self.density):
            named += list(field) if isinstance(field, Mapping) else []
        for name in named:
            check_choice("stage", name, stages.names, type(self.local).__name__)
        invading = tuple(with_fields(self, _stages=stages)._invading.tolist())
        if not any(invading):
            raise PopjaxError("Every stage is resident, so nothing invades. Leave one out.")
        if sum(invading) > 1 and self.density is not None and not isinstance(self.density, Mapping):
            raise PopjaxError(
                f"{type(self.local).__name__} has several stages, so `density` must name them, as "
                f"in density={{{stages.names[0]!r}: ...}}. Those left out start absent."
            )
        if self.habitat is not None and self.domain is None:
            raise PopjaxError("A habitat needs a `domain`. Give one, such as domain=(-10, 10).")
        regular = all(is_regular_when_empty(sample.local, invading) for sample in samples)
        return {"_stages": stages, "_regular": regular}

    def _check_grid(self) -> None:
        super()._check_grid()
        for path, factor in self._habitat().items():
            if path:
                values = np.multiply.outer(get_parameter(self.local, path), factor)
                parameter_info(self.local, path).check(f"In this habitat, {path}", values)

    def _patterns(self) -> list[Pattern]:
        return listed(self.density) + listed(self.habitat)

    @property
    def _invading(self) -> np.ndarray:
        return np.array(self._stages.population) & ~np.isin(self._stages.names, self.resident)

    @property
    def _kernels(self) -> tuple[Kernel, ...]:
        if isinstance(self.kernel, Mapping):
            return tuple(self.kernel[name] for name in sorted(self.kernel))
        return (self.kernel,)

    @property
    def _kernel_of(self) -> np.ndarray:
        """For each stage, its place in `_kernels`, or -1 if it stays put."""
        if isinstance(self.kernel, Mapping):
            order = sorted(self.kernel)
            return np.array([order.index(n) if n in order else -1 for n in self._stages.names])
        return np.where(self._stages.population, 0, -1)

    def _growth(self, horizon: float | None) -> float:
        return greatest_growth(self.local, self._invading, horizon or 200)

    def _release_density(self) -> Array:
        """The density of each stage at the point of release."""
        return as_vector(stepping.start(as_arrays(self.local)))

    def _everywhere(self, vector: ArrayLike) -> Array:
        return jnp.asarray(vector).reshape(-1, *(1,) * len(self._shape))

    def _released(self) -> Array:
        first, invading = self._release_density(), self._invading
        if self.density is None:
            return self._everywhere(first) * jnp.where(self._everywhere(invading), self._cover(), 1)
        start = self.density
        if not isinstance(start, Mapping):
            start = {self._stages.names[int(invading.argmax())]: start}
        rows = [
            evaluate(start.get(name, 0.0 if invades else value), self._layout.axes, "density")
            if invades or name in start
            else jnp.full(self._shape, value)
            for name, invades, value in zip(self._stages.names, invading, first, strict=True)
        ]
        return jnp.stack(rows)

    def _habitat(self) -> dict[str, Array]:
        """The factor at each place on each named parameter, or under "" on the population."""
        if self.habitat is None:
            return {}
        patterns = self.habitat if isinstance(self.habitat, Mapping) else {"": self.habitat}
        return {
            path.removeprefix("local."): evaluate(pattern, self._layout.axes, "habitat")
            for path, pattern in patterns.items()
        }

    def _at_each_place(
        self, function: Callable[[Model, Array, Array | None], _Result], fields: Array
    ) -> _Result:
        """`function(local, stages, survival)` everywhere; space is last in what it returns."""
        local = as_arrays(self.local)

        def here(vector: Array, factors: dict[str, Array]) -> _Result:
            changes = {path: get_parameter(local, path) * x for path, x in factors.items() if path}
            return function(set_parameters(local, changes), vector, factors.get(""))

        for _ in self._shape:
            here = jax.vmap(here, -1, -1)
        return here(fields, self._habitat())

    def _grown(self, fields: Array, t: Array) -> Array:
        def grow(local: Model, vector: Array, survival: Array | None) -> Array:
            if self._regular:
                after = grown(local, vector, t)
            else:
                after = grown_even_if_empty(local, vector, t, self._invading)
            if survival is None:
                return after
            return after * jnp.where(np.array(self._stages.population), survival, 1)

        def everywhere(fields: Array) -> Array:
            return self._at_each_place(grow, fields)

        if self._subcells == 1:
            return everywhere(fields)
        return subcells.cell_average(everywhere, fields, self._subcells, self.edges == "periodic")

    def _subcells_needed(self, spacing: float) -> int:
        return subcells.subcells_needed(self.local, tuple(self._invading.tolist()), spacing)

    def _front_error(self) -> Array:
        # In a patchy habitat, or on a stencil's lattice, a front may truly be pinned.
        if self.habitat is not None or any(kernel._stencil for kernel in self._kernels):
            return super()._front_error()
        local, width = stop_gradient((as_arrays(self.local), jnp.stack(self._widths()).min()))
        step = jax.lax.stop_gradient(jnp.asarray(self._spacing).max()) / width / self._subcells
        error = subcells.front_error(local, tuple(self._invading.tolist()), step)
        return jnp.where(error > 2 * subcells.FRONT_TOLERANCE, error * width, 0)

    def _grown_from_release(self, fields: Array, t: Array) -> Array:
        """A cell on the rim of the release is part full and part empty, not thinly filled."""
        cover, invading = self._cover(), self._everywhere(self._invading)
        inside = jnp.where(invading, fields / jnp.where(cover > 0, cover, 1), fields)
        outside = jnp.where(invading, 0, fields)
        sharp = cover * self._grown(inside, t) + (1 - cover) * self._grown(outside, t)
        untouched = jnp.allclose(fields, self.initial_state()["density"], rtol=1e-5, atol=0)
        return jnp.where(untouched, sharp, self._grown(fields, t))

    def _rim_cuts_cells(self) -> bool:
        if self.density is not None:
            return False
        axis = self._layout.axes[0]
        rims = [(axis.origin + side * self.radius - axis.low) / axis.spacing for side in (-1, 1)]
        cut = any(0 < rim < axis.points and abs(rim - round(rim)) > 1e-6 for rim in rims)
        return cut or len(self._shape) == 2 or self._layout.width is not None

    def _advanced(self, fields: Array, t: Array) -> Array:
        if self._rim_cuts_cells():
            fields = jax.lax.cond(
                t == 0, lambda: self._grown_from_release(fields, t), lambda: self._grown(fields, t)
            )
        else:
            fields = self._grown(fields, t)
        kernel_of = self._kernel_of
        if not kernel_of.any():
            return self._dispersed(fields)
        rows = list(fields)
        for which in range(len(self._kernels)):
            moving = np.flatnonzero(kernel_of == which)
            moved = self._dispersed(jnp.stack([rows[i] for i in moving]), which)
            for index, row in zip(moving, moved, strict=True):
                rows[index] = row
        return jnp.stack(rows)

    def _invaders(self, fields: Array) -> Array:
        return functools.reduce(jnp.add, [fields[i] for i in np.flatnonzero(self._invading)])

    def _total_names(self) -> dict[str, str]:
        """For each observable of the local map, the name of its total."""
        names = [name for name, _ in self._stages.observables]
        return {
            name: name if name not in RESERVED else "N" if len(names) == 1 else f"{name}_total"
            for name in names
        }

    def _fields(self, fields: Array) -> dict[str, Array]:
        def observe(local: Model, vector: Array, _: Array | None) -> dict[str, Array]:
            # A ratio has no value where nobody lives, and adds nothing to a total.
            empty = ((vector == 0) | ~self._invading).all()
            values = stepping.observe(local, as_state(local, vector))
            return {k: jnp.where(empty & ~jnp.isfinite(x), 0, x) for k, x in values.items()}

        observed = self._at_each_place(observe, fields)
        return {total: observed[name] for name, total in self._total_names().items()}

    def _field_labels(self) -> Labels:
        own, names = self.local.capabilities().state.labels(), self._total_names()
        dims = {names[n]: own.dims_of(n, len(shape)) for n, shape in self._stages.observables}
        return Labels(dims, own.coords)

    def _with_totals(self, totals: Array, values: Mapping[str, Array | float]) -> Array:
        local = as_arrays(self.local)
        named = {name: values[k] for name, k in self._total_names().items() if k in values}
        return as_vector(local.set_observables(as_state(local, totals), named))

    def _status(self, state: State) -> Array:
        own = self._at_each_place(
            lambda local, vector, _: local.capabilities().state.status(as_state(local, vector)),
            state["density"],
        )
        return first_failure(super()._status(state), own.max())

    def _rare_invader(self) -> rare_invader.RareInvader:
        invading = self._invading
        return rare_invader.RareInvader(
            self.local,
            self._kernels,
            tuple(invading.tolist()),
            tuple(self._kernel_of[invading].tolist()),
            len(self._shape),
        )

    def _linear_theory(self, first: int, steps: int) -> LinearTheory:
        theory = self._rare_invader().theory(first, steps, self._spacing[0])
        return theory if self.habitat is None else theory._replace(speed=theory.speed * jnp.nan)

    def _critical_length(self, period: int) -> tuple[Array, Array]:
        if self.habitat is not None or any(kernel._stencil for kernel in self._kernels):
            raise PopjaxError(
                "The critical patch size needs a uniform habitat and a kernel other than "
                "ShortRange. Drop `habitat`, or use the Gaussian kernel."
            )
        return self._rare_invader().critical_length(period)
