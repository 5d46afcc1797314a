"""What every spatial model shares: a domain, its edges, a release, and what is observed."""

import abc
import math
import numbers
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import (
    Capabilities,
    Discretisation,
    LinearTheory,
    Space,
    StateSpace,
    TimeAxis,
)
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.fields import ParamInfo, option
from popjax.core.labels import Labels
from popjax.core.model import State
from popjax.core.paths import with_fields
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import Steady
from popjax.equilibria.fixed_point import FixedPoint
from popjax.families.dispersal.front import last_crossing, value_at
from popjax.families.dispersal.gridded import Gridded

#: Names that results use for something other than a total.
RESERVED = ("x", "y", "time", "status", "density", "front", "probe", "peak", "threshold", "at_edge")

_USUAL_THRESHOLD = 0.5
# The front has arrived when the density in the margin exceeds this share of the threshold.
_ARRIVED = 0.05
_MAX_FIELDS_SIMULATED = 8


def _as_point(point: ArrayLike | None) -> tuple[float, ...] | None:
    try:
        return None if point is None else tuple(np.ravel(np.asarray(point, float)).tolist())
    except (TypeError, ValueError):
        raise PopjaxError(f"probe must be a position, x or (x, y), not {point!r}.") from None


def _faded_before_underflow(fields: Array) -> Array:
    """`fields`, taken smoothly to zero below about 1e-262, or 1e-32 in float32.

    The derivative of a speed with respect to a density is of the order of the density's inverse,
    so it would overflow where the density underflows.
    """
    floor = float(jnp.finfo(float_dtype()).tiny) ** 0.85
    size = jnp.abs(fields)
    ratio = jnp.minimum(size, 1e3 * floor) * (1 / floor)
    return jnp.where(size < 1e3 * floor, fields * (1.001 * ratio / (1 + ratio)), fields)


class Spatial(Gridded):
    """A population on a grid. The state's `density` holds one field for each stage."""

    threshold: float | None = option(None, kw_only=True)
    probe: tuple[float, ...] | None = option(None, converter=_as_point, kw_only=True)
    _for_speed: bool = option(False, init=False, repr=False)

    def __check_init__(self) -> None:
        level = self.threshold
        if level is not None and not (isinstance(level, numbers.Real) and 0 < level < math.inf):
            raise PopjaxError(f"threshold must be a density greater than 0, not {level!r}.")

    def _check_grid(self) -> None:
        axes = self._layout.axes
        if self.probe is not None and (
            len(self.probe) != len(axes)
            or not all(a.low <= x <= a.high for a, x in zip(axes, self.probe, strict=True))
        ):
            raise PopjaxError(
                f"probe = {self.probe} is not a point of the domain "
                f"{[(axis.low, axis.high) for axis in axes]}. Move it, or give a wider domain."
            )

    @abc.abstractmethod
    def _released(self) -> Array:
        """The fields at time 0."""

    @abc.abstractmethod
    def _advanced(self, fields: Array, t: Array) -> Array:
        """The fields one step later."""

    @abc.abstractmethod
    def _linear_theory(self, first: int, steps: int) -> LinearTheory: ...

    @abc.abstractmethod
    def _critical_length(self, period: int) -> tuple[Array, Array]: ...

    def _front_error(self) -> Array:
        return jnp.zeros((), float_dtype())

    def _invaders(self, fields: Array) -> Array:
        """The density of the population that spreads."""
        return fields[0]

    def _fields(self, fields: Array) -> dict[str, Array]:
        """The density of everything whose total is observed."""
        return {"N": fields[0]}

    def initial_state(self) -> State:
        # The flag is a float, because a state of floats alone starts without tracing a step.
        return {"density": self._released(), "at_edge": jnp.zeros((), float_dtype())}

    def step(self, state: State, t: Array) -> State:
        fields = self._advanced(state["density"], t)
        if self._for_speed:
            fields = _faded_before_underflow(fields)
        arrived = self._at_edge(jax.lax.stop_gradient(self._invaders(fields)))
        return {"density": fields, "at_edge": jnp.where(arrived, 1, state["at_edge"])}

    def _at_edge(self, density: Array) -> Array:
        margin = self._layout.margin
        borders = [density[-margin:]]
        if self.edges == "open":
            borders.append(density[:margin])
            if density.ndim == 2:
                borders += [density[:, -margin:], density[:, :margin]]
        nearest = jnp.concatenate([border.ravel() for border in borders]).max()
        # The field is smooth over a kernel's width, so a sparse sample finds its peak.
        peak = density[(slice(None, None, max(margin // 2, 1)),) * density.ndim].max()
        return nearest > _ARRIVED * self._level(peak)

    def _level(self, peak: Array) -> Array:
        """The density that marks the front."""
        if self.threshold is not None:
            return jnp.asarray(self.threshold, float_dtype())
        # A speed does not depend on the level, and a chaotic peak would swamp its derivative.
        peak = jax.lax.stop_gradient(peak) if self._for_speed else peak
        return jnp.minimum(_USUAL_THRESHOLD, peak / 3)

    def _total(self, field: Array) -> Array:
        return field.sum(axis=tuple(range(-len(self._shape), 0))) * math.prod(self._spacing)

    def _probed(self, field: Array) -> Array:
        axes = self._layout.axes
        return value_at(field, axes, self.probe or tuple(axis.origin for axis in axes))

    def observe(self, state: State) -> dict[str, Array]:
        density, axis = self._invaders(state["density"]), self._layout.axes[0]
        along = density if density.ndim == 1 else density.max(axis=1)
        peak = along.max()
        level = self._level(peak)
        front = axis.low + (last_crossing(along, level) + 0.5) * axis.spacing
        totals = {name: self._total(x) for name, x in self._fields(state["density"]).items()}
        return totals | {
            "front": jnp.where(peak > level, front, axis.origin) * self._stretch,
            "probe": self._probed(density),
        }

    def profiles(self, state: State) -> dict[str, Array]:
        density, fields = self._invaders(state["density"]), self._fields(state["density"])
        peak = density.max()
        return {
            "density": density,
            **{f"{name}_density": field for name, field in fields.items()},
            **{f"{name}_probe": self._probed(field) for name, field in fields.items()},
            "peak": peak,
            "threshold": self._level(peak),
            "at_edge": state["at_edge"],
        }

    def abundance(self, state: State) -> Array:
        return self._total(jnp.abs(self._invaders(state["density"])))

    def set_observables(self, state: State, values: Mapping[str, Array | float]) -> State:
        fields = state["density"]
        for name in values:
            if name in ("front", "probe"):
                raise PopjaxError(
                    f"{name} is read from the density, so it cannot be set. Set a total, or build "
                    "the model with `radius` or `density`."
                )
            check_choice("observable", name, self._fields(fields), type(self).__name__)
        totals = self._total(fields)
        wanted = self._with_totals(totals, values)
        # A stage keeps its shape in space; one that is absent appears where the release is.
        absent, spread = totals == 0, (slice(None), *(None,) * len(self._shape))
        shapes = jnp.where(absent[spread], self._cover(), fields)
        factor = wanted / jnp.where(absent, self._total(self._cover()), totals)
        return state | {"density": shapes * factor[spread]}

    def _with_totals(self, totals: Array, values: Mapping[str, Array | float]) -> Array:
        """The total of each stage once the observables take `values`."""
        return jnp.full_like(totals, values["N"])

    def capabilities(self) -> Capabilities:
        return Capabilities(
            time=TimeAxis(self._continuous),
            state=StateSpace(
                status=self._status,
                dynamic=lambda state: {"density": True, "at_edge": False},
                initial_bounds=ParamInfo(low=0),
                labels=self._labels,
                simulated_profiles=self._simulated_profiles,
            ),
            discretisation=Discretisation(for_ranges=self._discretised_for),
            equilibrium=self._equilibrium,
            space=Space(
                1 if self.y is None else 2,
                self._spreading,
                self._linear_theory,
                self._critical_length,
                lambda: max(axis.spacing for axis in self._layout.axes),
                self._with_spacing,
                self._front_error,
            ),
        )

    def _status(self, state: State) -> Array:
        arrived = (state["at_edge"] > 0) & (self.edges == "open")
        return first_failure(self._grid_status(), status_if(arrived, Status.REACHED_EDGE))

    def _equilibrium(self) -> Steady:
        if self.edges == "open":
            raise PopjaxError(
                "A population on an open domain spreads for ever, so it has no equilibrium. Give "
                "a `domain` whose `edges` are 'absorbing', 'periodic' or 'reflecting'."
            )
        return FixedPoint(self)

    def _field_labels(self) -> Labels:
        """The dimensions, other than space, of each of `_fields`."""
        return Labels(dims={"N": ()})

    def _simulated_profiles(self) -> tuple[str, ...]:
        names = self._field_labels().dims
        several = 1 < len(names) <= _MAX_FIELDS_SIMULATED
        return ("density", *(f"{name}_density" for name in names if several))

    def _labels(self) -> Labels:
        own, space = self._field_labels(), ("x", "y")[: len(self._shape)]
        dims = {"density": space}
        for name, inner in own.dims.items():
            dims |= {name: inner, f"{name}_probe": inner, f"{name}_density": (*inner, *space)}
        coords = {dim: axis.centres for dim, axis in zip(space, self._layout.axes, strict=True)}
        return own | Labels(dims, coords)

    def _spreading(self, horizon: float) -> Self:
        """A copy to follow a front for `horizon`. Its grid may stretch, so `x` means nothing."""
        model = self._replanned(horizon)
        layout = (model._elastic or model._layout).lasting(math.ceil(horizon / model.dt))
        return with_fields(model, _layout=layout, _for_speed=True)
