"""A model with a grid: takes the user's domain, or sizes one, and knows when it does not serve."""

import abc
import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from popjax.core.capabilities import Ranges
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.fields import Component, option
from popjax.core.model import Model
from popjax.core.paths import with_fields
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.families.dispersal import host
from popjax.families.dispersal.convolution import disperse
from popjax.families.dispersal.kernel import Kernel, Length
from popjax.families.dispersal.layout import (
    Demand,
    Domain,
    Layout,
    Request,
    make_elastic_layout,
    make_layout,
)
from popjax.families.dispersal.pattern import Pattern, as_patterns, evaluate, listed
from popjax.families.dispersal.summary import TILTS, summarise

_EDGES = ("open", "absorbing", "periodic", "reflecting")
# Even a dying population diffuses, so a domain is sized for at least this growth in a step.
_MIN_GROWTH = 0.1
# The factor on the pace when the grid is sized from defaults, because the values are traced.
_PACE_IF_GUESSED = 2.5
# More of a kernel than this may not fall beyond the offsets planned for it.
_MAX_LOST = 1e-9


def _as_domain(domain: object) -> Domain | None:
    if domain is None:
        return None
    try:
        ends = np.asarray(domain, dtype=float)
    except (TypeError, ValueError):
        ends = np.array(np.nan)
    ends = np.atleast_2d(ends * np.array([-0.5, 0.5]) if ends.ndim == 0 else ends)
    if ends.shape not in ((1, 2), (2, 2)) or not (
        np.isfinite(ends).all() and (np.diff(ends) > 0).all()
    ):
        raise PopjaxError(
            f"domain = {domain!r:.60} is impossible. Give a positive length, finite ends (low, "
            "high) with low < high, or two such pairs for x and y. For no bounds, give none."
        )
    return tuple((float(low), float(high)) for low, high in ends)


def _as_points(points: object) -> tuple[int, ...] | None:
    counts = tuple(points) if isinstance(points, list | tuple | np.ndarray) else (points,)
    if points is None:
        return None
    if len(counts) not in (1, 2) or not all(
        isinstance(n, numbers.Integral) and int(n) >= 4 for n in counts
    ):
        raise PopjaxError(
            f"points must be a whole number, at least 4, or one for each axis, not {points!r}."
        )
    return tuple(map(int, counts))


class Gridded(Model):
    """The options and the discretisation of a spatial model."""

    domain: Any = option(None, converter=_as_domain, kw_only=True)
    points: Any = option(None, converter=_as_points, kw_only=True)
    dimensions: int | None = option(None, kw_only=True)
    edges: str = option("open", kw_only=True)
    radius: float = option(1.0, kw_only=True)
    density: Any = eqx.field(default=None, converter=as_patterns, kw_only=True)
    _layout: Layout = option(None, init=False, repr=False)
    _elastic: Layout | None = option(None, init=False, repr=False)
    _subcells: int = option(1, init=False, repr=False)

    _continuous: ClassVar[bool] = False
    #: By dimension, the steps that a default domain lasts when the length of the run is unknown.
    _usual_steps: ClassVar[dict[int, int]] = {1: 200, 2: 20}
    #: A factor on the default spacing.
    _coarseness: ClassVar[float] = 1.0
    #: The narrowest kernel that is resolved, in cells.
    _least_width: ClassVar[float] = 0.98
    #: The greatest D / spacing^2, summed over axes, at which a stencil is well-posed.
    _stencil_limit: ClassVar[float] = 0.5

    def __check_init__(self) -> None:
        check_choice("kind of edges", self.edges, _EDGES)
        if not (isinstance(self.radius, numbers.Real) and 0 < self.radius < math.inf):
            raise PopjaxError(f"radius must be a length greater than 0, not {self.radius!r}.")
        if self.dimensions not in (None, 1, 2):
            raise PopjaxError(f"dimensions must be 1 or 2, not {self.dimensions!r}.")
        if self._layout is None:
            # The bounds of the parameters come first, whichever order Equinox checks classes in.
            Component.__check_init__(self)
            vars(self).update(vars(self._sized({}, None, strict=True)))

    @property
    @abc.abstractmethod
    def _kernels(self) -> tuple[Kernel, ...]: ...

    @abc.abstractmethod
    def _growth(self, horizon: float | None) -> float:
        """A bound on the growth rate per unit time. Called on the host."""

    def _exponent(self, growth: float, log_mgf: np.ndarray) -> np.ndarray:
        """The growth in one step of an exponential profile, at low density."""
        return growth + log_mgf

    def _time_step(self, samples: list[Self]) -> float:
        """A step that serves all of `samples`."""
        return 1

    def _prepared(self, samples: list[Self]) -> dict[str, Any]:
        """Further static fields, worked out on the host before the grid is."""
        return {}

    def _subcells_needed(self, spacing: float) -> int:
        """At how many points to read growth in a cell `spacing` kernel widths across."""
        return 1

    def _check_grid(self) -> None:
        """Refuse options that do not suit the grid. Called on the host."""

    def _patterns(self) -> list[Pattern]:
        return listed(self.density)

    @property
    def dt(self) -> float:
        return self._layout.dt

    @property
    def x(self) -> np.ndarray:
        """The centres of the cells. A driver may widen a default grid, or refine it."""
        return self._layout.axes[0].centres

    @property
    def y(self) -> np.ndarray | None:
        """The centres of the cells along the second axis, if there is one."""
        return self._layout.axes[1].centres if len(self._shape) == 2 else None

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self._layout.axes)

    @property
    def _stretch(self) -> Length:
        if self._layout.width is None:
            return 1.0
        ratio = jnp.min(jnp.stack(self._widths())) / self._layout.width
        return jax.lax.stop_gradient(jnp.exp2(jnp.round(4 * jnp.log2(ratio)) / 4))

    @property
    def _spacing(self) -> tuple[Length, ...]:
        stretch = self._stretch
        return tuple(axis.spacing * stretch for axis in self._layout.axes)

    def _widths(self) -> list[Length]:
        return [kernel._extent(len(self._shape)).width for kernel in self._kernels]

    def _dispersed(self, fields: Array, which: int = 0, absorbing: str = "absorbing") -> Array:
        edges = absorbing if self.edges in ("open", "absorbing") else self.edges
        kernel, plan = self._kernels[which], self._layout.plans[which]
        return disperse(fields, kernel, self._spacing, plan, edges)

    def _cover(self) -> Array:
        """The share of each cell that lies within `radius` of the point of release."""
        axes, radius = self._layout.axes, self.radius / self._stretch
        offsets = [jnp.asarray(np.abs(axis.centres - axis.origin), float_dtype()) for axis in axes]
        cell = max(axis.spacing for axis in axes)
        if len(axes) == 1:
            near, far = offsets[0] - cell / 2, offsets[0] + cell / 2
            cover = (jnp.minimum(far, radius) - jnp.maximum(near, -radius)) / cell
            # Rounding must not leave a sliver beyond a rim that lies on a border.
            whole = (jnp.abs(cover - jnp.round(cover)) < 1e-4) & (cover < cover.max())
            cover = jnp.where(whole, jnp.round(cover), cover)
            return jnp.clip(jnp.where(far <= radius * (1 + 1e-6), 1, cover), 0, 1)
        # A rim one cell wide adds a twelfth of a squared cell to the squared radius.
        rim = jnp.sqrt(jnp.maximum(radius**2 - cell**2 / 12, cell**2))
        cover = jnp.clip((rim - jnp.hypot(offsets[0][:, None], offsets[1])) / cell + 0.5, 0, 1)
        return cover * radius**2 / (rim**2 + cell**2 / 12)

    def _grid_status(self) -> Array:
        spacing, statuses = self._spacing, []
        for kernel, plan, width in zip(
            self._kernels, self._layout.plans, self._widths(), strict=True
        ):
            if kernel._stencil:
                statuses.append(status_if(self._ill_posed(width), Status.INVALID_PARAMETERS))
                continue
            unresolved = ~jnp.asarray(width >= plan.least_width * self._stretch)
            if not plan.cropped:
                lost = kernel._weights(spacing, plan.reach)[1]
                unresolved |= lost > max(_MAX_LOST, 4 * jnp.finfo(float_dtype()).eps)
            statuses.append(status_if(unresolved, Status.STEP_TOO_COARSE))
        return first_failure(*statuses)

    def _ill_posed(self, width: Length) -> Array | bool:
        return sum(width**2 / (2 * h**2) for h in self._spacing) > self._stencil_limit * (1 + 1e-6)

    def replace(self, changes: Mapping[str, PyTree] | None = None, /, **named: PyTree) -> Self:
        model = super().replace(changes, **named)
        return model if host.stand_in(model)[1] else model._sized({}, None, strict=True)

    def _discretised_for(self, ranges: Ranges, horizon: float | None) -> Self:
        return self._sized(ranges, horizon, strict=not ranges)

    def _with_spacing(self, spacing: float, horizon: float) -> Self:
        if any(not callable(p) and np.ndim(p) for p in self._patterns()):
            raise PopjaxError(
                "An array of values in space fixes the grid, so its spacing cannot change. Give "
                "the habitat and the density as functions of position."
            )
        axes = self._sized({}, horizon, strict=False)._layout.axes
        points = tuple(max(round((axis.high - axis.low) / spacing), 4) for axis in axes)
        domain = tuple((axis.low, axis.high) for axis in axes)
        if self.domain is None:  # the cells are exactly as asked, and the domain gives way
            domain = tuple((-n * spacing / 2, n * spacing / 2) for n in points)
        return with_fields(self, domain=domain, points=points)._sized({}, horizon, strict=True)

    def _replanned(self, horizon: float) -> Self:
        """This model, sized afresh if its values are known and widening it would not do."""
        if self.domain or self.points or self._layout.pace or host.stand_in(self)[1]:
            return self
        return self._sized({}, horizon, strict=False)

    def _sized(self, ranges: Ranges, horizon: float | None, *, strict: bool) -> Self:
        known, guessed = host.stand_in(self)
        fields = host.on_host(lambda: known._planned(ranges, horizon, guessed, strict))
        return with_fields(self, **fields)

    def _planned(
        self,
        ranges: Ranges,
        horizon: float | None,
        guessed: bool,
        strict: bool,
    ) -> dict[str, Any]:
        samples = host.samples(self, ranges)
        fields = self._prepared(samples)
        domain, points, dimensions = self._asked_for()
        dt = self._time_step(samples)
        samples = [with_fields(s, **fields, _layout=Layout((), (), 0, dt)) for s in samples]
        kernels = samples[0]._kernels
        free = domain is None and points is None
        demands = [sample._demand(dimensions, horizon, free, guessed) for sample in samples]
        closed = self.edges in ("periodic", "reflecting") or self._continuous
        stencil = any(kernel._stencil for kernel in kernels)
        # Averaging within cells is of second order, so steep growth also gets a finer grid.
        steep = (
            dimensions == 1 and not stencil and any(s._subcells_needed(0.25) > 1 for s in samples)
        )
        request = Request(
            kernels, dimensions, domain, points, self.radius, closed, dt,
            self._coarseness / (2 if steep else 1), self._least_width,
        )  # fmt: skip
        usual, timed = self._usual_steps[dimensions], horizon is not None
        steps = usual if horizon is None else math.ceil(horizon / dt)
        thin = not any(s.fat for demand in demands for s in demand.summaries)
        least = max(steps, usual) if thin else steps
        fields |= {"_layout": make_layout(request, demands, least, timed=timed), "_elastic": None}
        if free and self.density is None and not stencil:
            fields["_elastic"] = make_elastic_layout(request, demands, steps, timed=timed)
        fields["_subcells"] = 1
        if not stencil:  # a stencil is a model of a lattice, where fronts really are pinned
            spacing, elastic = (
                max(axis.spacing for axis in fields["_layout"].axes),
                fields["_elastic"],
            )
            stretched = elastic.axes[0].spacing / elastic.width if elastic else 0
            fields["_subcells"] = max(
                sample._subcells_needed(
                    max(spacing / min(s.width for s in demand.summaries), stretched)
                )
                for sample, demand in zip(samples, demands, strict=True)
            )
        if strict and not guessed:
            model = with_fields(self, **fields)
            model._check_resolved([s.width for s in demands[0].summaries])
            model._check_grid()
            for pattern in listed(self.density):
                evaluate(pattern, model._layout.axes, "density")
        return fields

    def _asked_for(self) -> tuple[Domain | None, tuple[int, ...] | None, int]:
        """The domain and the points, with one entry for each axis, and the number of axes."""
        shapes = [np.shape(p) for p in self._patterns() if not callable(p) and np.ndim(p)]
        if shapes and self.domain is None:
            raise PopjaxError(
                "An array of values in space needs the `domain` that it covers. Give one, such as "
                "domain=(-10, 10), or give a function of position."
            )
        points = self.points or (_as_points(shapes[0]) if shapes else None)
        given = max(len(self.domain or (0,)), len(points or (0,)))
        if given > (self.dimensions or given):
            raise PopjaxError("dimensions = 1, but the grid given has two axes. Drop one of them.")
        dimensions = self.dimensions or given
        domain = self.domain and self.domain * (dimensions // len(self.domain))
        return domain, points and points * (dimensions // len(points)), dimensions

    def _demand(self, dimensions: int, horizon: float | None, free: bool, guessed: bool) -> Demand:
        summaries = [summarise(kernel, dimensions) for kernel in self._kernels]
        growth = max(self._growth(horizon) * self.dt, _MIN_GROWTH) if free else 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            paces = [
                s.width
                * np.nanmin(self._exponent(growth, TILTS**2 if s.fat else s.log_mgf) / TILTS)
                for s in summaries
            ]
        return Demand(
            summaries, growth, max(paces) * (_PACE_IF_GUESSED if guessed else 1), self.radius
        )

    def _check_resolved(self, widths: list[float]) -> None:
        spacing = max(axis.spacing for axis in self._layout.axes)
        longest = max(axis.high - axis.low for axis in self._layout.axes)
        for kernel, width in zip(self._kernels, widths, strict=True):
            if kernel._stencil and self._ill_posed(width):
                least = width * math.sqrt(len(self._shape) / (2 * self._stencil_limit))
                raise PopjaxError(
                    f"The short-range expansion is ill-posed on a grid of spacing "
                    f"{min(self._spacing):.4g}: it amplifies the shortest waves. Use a spacing of "
                    f"at least {least:.4g}, or the Gaussian kernel, which it approximates."
                )
            if not kernel._stencil and width < self._least_width * spacing:
                raise PopjaxError(self._too_narrow(kernel, width, spacing, longest))

    def _too_narrow(self, kernel: Kernel, width: float, spacing: float, length: float) -> str:
        return (
            f"The {type(kernel).__name__} kernel, of width {width:.4g}, is narrower than the grid "
            f"spacing, {spacing:.4g}. Use at least {math.ceil(length / width)} points, and better "
            f"{math.ceil(4 * length / width)}, or a smaller domain."
        )
