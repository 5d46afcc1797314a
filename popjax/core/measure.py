"""The measure contract: a pure function from a model to a dict of arrays."""

import abc
import types
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike

from popjax.compiler.index_checks import IndexChecks, checking, is_checking
from popjax.compiler.tracing import trace
from popjax.compiler.user_code import in_user_code, listening
from popjax.core.coverage import check_covered
from popjax.core.describe import Described
from popjax.core.errors import PopjaxError
from popjax.core.fields import Component, as_arrays, is_traced, option
from popjax.core.labels import Labels, flag_attrs
from popjax.core.loop import is_tracing_for_tiles
from popjax.core.model import Model, State
from popjax.core.overrun import checked_run, warn_of_overrun
from popjax.core.status import Status, first_failure, is_float, overflow_status
from popjax.core.stepping import advance_twice, as_duration, count_steps, start

Results = dict[str, Array]


class Measure(Component):
    """Something to work out from a model. To write your own, define `measure`.

    The fields are its options. An instance goes to `sweep`, or is called on a model. Its results
    include `status`, and numbers are NaN where that is not 0.
    """

    _floats_are_options: ClassVar[bool] = True

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if type(vars(cls).get("measure")) is types.FunctionType:
            cls._measure = Measure._measure  # type: ignore[method-assign]

    def __check_init__(self) -> None:
        if _is_users(self) and type(self).measure is Measure.measure:
            raise PopjaxError(
                f"{type(self).__name__} does not say what it measures. Derive a class from "
                "pj.Measure, and define measure(self, model) to return a dict of numbers or arrays."
            )

    def __call__(self, model: Model) -> Results:
        if not isinstance(model, Model):
            raise PopjaxError(
                f"{type(self).__name__} measures a model, such as pj.models.LPA(), not {model!r}."
            )
        if is_tracing_for_tiles() and not in_user_code():  # the engine keeps the whole kernel
            return self._measure(as_arrays(model))
        check_covered(model, self.time_simulated())
        arguments = as_arrays((self, model))
        # Without the cache, each call would compile the measure's loops again.
        with checking(False):
            traced = trace(_measured, arguments)
        if is_checking():
            check_indices(*arguments)
        elif not is_traced(arguments) and not in_user_code():
            warn_of_overrun(traced.user_calls, check_indices, [arguments])
        results = traced(*arguments)
        if not is_traced(results):
            review(self, model, results)
        return results

    def measure(self, model: Model) -> Mapping[str, ArrayLike]:
        """The results for one model, computed with `jax.numpy`. They may include a `status`."""
        built_in = (vars(base).get("_measure") for base in type(self).__mro__)
        return next(f for f in built_in if f and f is not Measure._measure)(self, as_arrays(model))

    def labels(self, model: Model) -> Labels:
        """The dimensions, coordinates and attributes of the results that are arrays."""
        return self._labels(model)

    def time_simulated(self) -> float | None:
        """How much model time the measure simulates, if known. Some families size grids by it."""
        return self._horizon()

    def _measure(self, model: Model) -> Results:
        """The results, for a model whose parameters are JAX arrays."""
        return _as_results(self.measure(model))

    def _labels(self, model: Model) -> Labels:
        return Labels()

    def _horizon(self) -> float | None:
        return None

    def _review(self, model: Model, results: Mapping[str, npt.ArrayLike]) -> None:
        """Warn of what the user should know about finished results. Called on the host."""


def review(measure: Measure, model: Model, results: Mapping[str, npt.ArrayLike]) -> None:
    """Let each measure look over the finished results of one cell, or of a grid."""
    for each in measure.measures if isinstance(measure, MeasureList) else [measure]:
        each._review(model, results)


def _is_users(measure: Measure) -> bool:
    return type(measure)._measure is Measure._measure


def _measured(measure: Measure, model: Model) -> Results:
    return measure._measure(model)


def check_indices(measure: Measure, model: Model) -> None:
    """The work of `measure` that `warn_of_overrun` checks.

    A built-in measure may compute steps beyond its window and discard them, so a plain run through
    that window stands in for it.
    """
    if isinstance(measure, MeasureList):
        for each in measure.measures:
            check_indices(each, model)
    elif isinstance(measure, _Function) or _is_users(measure):
        with listening(IndexChecks()):
            measure._measure(model)
    else:
        checked_run(model, measure.time_simulated())


def _as_results(results: object) -> Results:
    """What a user's measure returned, as arrays with a status."""
    if not isinstance(results, Mapping) or not results:
        raise PopjaxError(
            "A measure returns a dict of numbers or arrays, such as {'peak': x}, but "
            f"this one returned {type(results).__name__}."
        )
    arrays = {str(name): jnp.asarray(value) for name, value in results.items()}
    if "status" in arrays:
        return arrays
    return {
        name: jnp.where(jnp.isfinite(value), value, jnp.nan) if is_float(value) else value
        for name, value in arrays.items()
    } | {"status": overflow_status(arrays)}


class Settled(NamedTuple):
    """A model at the end of its transient, and a little before it."""

    state: State
    steps: int
    #: Tangents start here, so that they have lined up by the end of the transient.
    earlier_state: State
    earlier_steps: int


def settle(model: Model, transient: float) -> Settled:
    """Run the transient. Whichever of the two states goes unused is never computed."""
    steps = count_steps(model, transient, "transient")
    earlier_steps = steps - 8 * (steps // 128 or min(steps // 16, 1))
    earlier, state = advance_twice(model, start(model), earlier_steps, steps - earlier_steps)
    return Settled(state, steps, earlier, earlier_steps)


class TrajectoryMeasure(Measure):
    """A measure that discards `transient` and then watches for `duration`, in model time."""

    transient: float = option(1000)
    duration: float = option(1000)

    def __check_init__(self) -> None:
        as_duration(f"{type(self).__name__}'s transient", self.transient)
        as_duration(f"{type(self).__name__}'s duration", self.duration, positive=True)

    def _measure(self, model: Model) -> Results:
        return self._after(model, settle(model, self.transient))

    @abc.abstractmethod
    def _after(self, model: Model, settled: Settled) -> Results:
        """The results, given the transient, which other measures may share."""

    def _horizon(self) -> float | None:
        return self.transient + self.duration


class _Function(Measure, Described):
    """A user's function as a measure."""

    function: Callable[[Model], object]

    def described_as(self) -> object:
        return {"name": "function", "function": self.function}

    def _measure(self, model: Model) -> Results:
        return _as_results(self.function(model))


class MeasureList(Measure, Described):
    """Several measures of one model. Those with equal transients share them."""

    measures: tuple[Measure, ...]

    def described_as(self) -> object:
        return self.measures

    def _measure(self, model: Model) -> Results:
        transients: dict[float, Settled] = {}
        merged: Results = {}
        statuses = []
        for measure in self.measures:
            if isinstance(measure, TrajectoryMeasure) and not _is_users(measure):
                if measure.transient not in transients:
                    transients[measure.transient] = settle(model, measure.transient)
                results = measure._after(model, transients[measure.transient])
            else:
                results = measure._measure(model)
            statuses.append(results.pop("status"))
            for name in results.keys() & merged.keys():
                raise PopjaxError(
                    f"Two of the measures both give {name!r}. Run them in separate sweeps, or "
                    "wrap one in a function that renames its results."
                )
            merged |= results
        return merged | {"status": first_failure(*statuses)}

    def _labels(self, model: Model) -> Labels:
        labels = Labels(attrs={"status": flag_attrs(Status)})
        for measure in self.measures:
            own = measure.labels(model).in_use()
            for dim in own.coords.keys() & labels.coords.keys():
                if not np.array_equal(own.coords[dim], labels.coords[dim]):
                    raise PopjaxError(
                        f"Two of the measures give results over different values of {dim!r}. "
                        "Run them in separate sweeps."
                    )
            labels |= own
        return labels

    def _horizon(self) -> float | None:
        return max(filter(None, (each.time_simulated() for each in self.measures)), default=None)


_OneMeasure: TypeAlias = Measure | Callable[[Model], object]
# What a driver takes as its `measure`.
MeasureLike: TypeAlias = _OneMeasure | Sequence[_OneMeasure]


def as_measure(measure: MeasureLike) -> MeasureList:
    """One `Measure` from a measure, a user's function or a list of them."""
    if isinstance(measure, MeasureList):
        return measure
    listed = (
        measure if isinstance(measure, Sequence) and not isinstance(measure, str) else [measure]
    )
    if not listed:
        raise PopjaxError(
            "The list of measures is empty. Give at least one, such as pj.Lyapunov()."
        )
    for item in listed:
        if isinstance(item, type):
            raise PopjaxError(f"{item.__name__} is a class. Call it: {item.__name__}().")
        if not callable(item):
            raise PopjaxError(
                f"{item!r} is not a measure. Give one such as pj.Lyapunov(), a function of a "
                "model that returns a dict, or a list of them."
            )
    return MeasureList(tuple(m if isinstance(m, Measure) else _Function(m) for m in listed))
