"""What a user says of a population with birth pulses. The numerics read only this."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import LeslieForm
from popjax.core.checks import check_no_noise
from popjax.core.errors import PopjaxError
from popjax.core.explaining import explaining
from popjax.core.fields import option, param
from popjax.core.model import Model
from popjax.core.precision import float_dtype
from popjax.families.map import PopulationMap

#: One number for all, or one for each.
ByClass: TypeAlias = ArrayLike | Sequence[ArrayLike]


class PulsedLifeHistory(PopulationMap):
    """The rates and options of a `Pulsed` model, which adds the solver to them."""

    eps: float = param(0.1, low=0, high=0.125, exclusive=True, description="width of the pulses")
    staggered: bool = option(True)
    deaths: str = option("pulsed", kw_only=True)
    births: str = option("season", kw_only=True)
    census: str = option("before", kw_only=True)
    resolution: int | None = option(None, kw_only=True)

    def initial_classes(self) -> Mapping[str, ArrayLike]:
        """The name and size at time 0 of each year class, youngest first."""
        return self._default("initial_classes(self)").start

    def fertility(self, x: Array) -> ByClass:
        """The births per head of each class in one pulse."""
        return self._default("fertility(self, x)").fertility(x)

    def mortality(self) -> ByClass:
        """The death rates that act all year: of newborns, and then of each class."""
        return self._default("mortality(self)").mu

    def death_pulse(self, x: Array) -> ByClass | None:
        """The hazard h of each class in one pulse, which exp(-h) survive; None if there is none."""
        snapshot = self._snapshot()
        pressure = None if snapshot is None else form_of_map(snapshot).pressure
        return pressure(x) if pressure else None

    def _snapshot(self) -> Model | None:
        """The Leslie map, if there is one, that supplies the rates that are not defined."""
        return None

    def _default(self, method: str) -> LeslieForm:
        if (snapshot := self._snapshot()) is None:
            raise PopjaxError(f"{type(self).__name__} must define {method}.")
        return form_of_map(snapshot)


def form_of_map(leslie: Model) -> LeslieForm:
    """The rates of a Leslie map, or an error if it is none."""
    form = leslie.capabilities().leslie_form if isinstance(leslie, Model) else None
    if form is None:
        raise PopjaxError(
            f"{type(leslie).__name__} is not a Leslie model in Henson's form. "
            "Write it as a pj.models.NonlinearLeslie, or subclass pj.Pulsed."
        )
    check_no_noise(leslie, "A pulsed model")
    return form()


def leslie_form(model: PulsedLifeHistory) -> LeslieForm:
    """The rates of `model` as vectors, or an error that says what is wrong with them."""
    owner = type(model).__name__
    with explaining(model, "initial_classes"):
        start = model.initial_classes()
    if not isinstance(start, Mapping) or not start or any(map(jnp.ndim, start.values())):
        raise PopjaxError(
            f"{owner}.initial_classes must return a dict with the size of each class, youngest "
            "first, such as {'yearlings': 10, 'adults': 5}."
        )

    def vector(method: str, rates: Callable[[], ByClass | None], names: list[str]) -> Array:
        with explaining(model, method):
            given = rates()
        if given is not None and not isinstance(given, Mapping):
            values = jnp.asarray(given, float_dtype())
            if values.shape in ((), (len(names),)):
                return jnp.broadcast_to(values, (len(names),))
        raise PopjaxError(
            f"{owner}.{method} must return one number, or a list of {len(names)}: for "
            f"{', '.join(names)}."
        )

    def has_death_pulse(x: Array) -> tuple[()] | None:
        with explaining(model, "death_pulse"):
            return None if model.death_pulse(x) is None else ()

    def pressure(x: Array) -> Array:
        return vector("death_pulse", lambda: model.death_pulse(x), list(start))

    sizes = jax.ShapeDtypeStruct((len(start),), float_dtype())
    return LeslieForm(
        start,
        lambda x: vector("fertility", lambda: model.fertility(x), list(start)),
        None if jax.eval_shape(has_death_pulse, sizes) is None else pressure,
        vector("mortality", model.mortality, ["newborns", *start]),
    )
