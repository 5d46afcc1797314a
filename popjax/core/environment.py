"""Conditions that vary in time and that a model reads, such as the weather."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.errors import PopjaxError, check_choice
from popjax.core.fields import Component, is_traced, option
from popjax.core.paths import with_fields

_Tree = TypeVar("_Tree")
_MAX_TIMES_COMPARED = 64


class Environment(Component):
    """A field of a model that is called with the time, as in `self.snow(t)`.

    `pj.environments` has the built-in ones.
    """

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """The value at model time `t`."""


def _as_record(numbers: object) -> np.ndarray | None:
    if numbers is None or is_traced(numbers):
        return numbers  # type: ignore[return-value]
    try:
        record = np.array(numbers, dtype=float)
    except (TypeError, ValueError):
        record = np.empty(0)
    if record.ndim != 1 or not len(record):
        raise PopjaxError(
            f"Observed takes a list of numbers, one for each time, not {numbers!r:.60}."
        )
    return record


def _record_field() -> np.ndarray | None:
    # Data, which compiled code takes as an argument, but which is not swept or estimated.
    return eqx.field(default=None, converter=_as_record, metadata={"hidden": True})


class Observed(Environment):
    """A covariate that was recorded. `fit` fills an empty one from the census column of its name.

    A run that needs a value that is not in the record is refused, unless `beyond` or `gaps` says
    what to use.

    Args:
        values: The value at each time, with NaN for a gap.
        times: Increasing model times; by default 0, 1, 2 and so on.
        between: "hold" keeps each value until the next time, and the last for as long as the one
            before it. "interpolate" joins the values by straight lines.
        beyond: Outside the record: "refuse", "hold" its first or last value, or "cycle" it.
        gaps: "refuse", or "bridge" to hold or interpolate across them.
    """

    values: np.ndarray | None = _record_field()
    times: np.ndarray | None = _record_field()
    between: str = option("hold", kw_only=True)
    beyond: str = option("refuse", kw_only=True)
    gaps: str = option("refuse", kw_only=True)

    def __check_init__(self) -> None:
        check_choice("rule between times", self.between, ("hold", "interpolate"))
        check_choice("rule beyond the record", self.beyond, ("refuse", "hold", "cycle"))
        check_choice("rule for gaps", self.gaps, ("refuse", "bridge"))
        if is_traced(self) or (self.values is None and self.times is None):
            return
        if self.times is not None and (self.values is None or len(self.times) != len(self.values)):
            raise PopjaxError("Observed needs as many values as times. Write NaN for a gap.")
        if self.times is not None and not (np.diff(self.times, prepend=-np.inf) > 0).all():
            raise PopjaxError("The times of Observed must increase. Sort them, and drop repeats.")
        values = np.asarray(self.values)
        if np.isinf(values).any() or np.isnan(values).all():
            raise PopjaxError(
                "The values of Observed must be finite numbers, or NaN for some gaps."
            )

    def __call__(self, t: ArrayLike) -> Array:
        known = isinstance(t, int | float) and not is_traced(self)
        if self.values is None:
            if known:
                raise PopjaxError("This Observed is empty. Give it values, or let `fit` fill it.")
            # Drivers refuse an empty record, but a family may try its rates when it is built.
            return jnp.zeros(jnp.shape(t))
        if known and np.isnan(read_record(self, np.asarray(t))):
            raise PopjaxError(why_missing(self, "Observed", float(t)))  # type: ignore[arg-type]
        return read_record(self, jnp.asarray(t), jnp)

    def _padded(self, length: int) -> Self:
        """With `length` entries, so that records of several lengths can be stacked."""
        values, times = np.asarray(self.values), record_times(self)
        spare = (0, length - len(values))
        return with_fields(
            self,
            values=np.pad(values, spare, constant_values=np.nan),
            times=np.pad(times, spare, constant_values=np.inf),
        )


def record_times(record: Observed) -> np.ndarray:
    """The times of a record that is not empty."""
    assert record.values is not None
    size = len(record.values)
    return np.arange(size, dtype=float) if record.times is None else record.times


def stacked(records: list[Observed]) -> Observed:
    """Records with the same rules as one, whose arrays have a row for each."""
    length = max(len(record_times(record)) for record in records)
    padded = [record._padded(length) for record in records]
    values, times = [each.values for each in padded], [each.times for each in padded]
    return with_fields(records[0], values=np.array(values), times=np.array(times))


@np.errstate(all="ignore")
def read_record(record: Observed, t: ArrayLike, xp: ModuleType = np) -> Any:
    """The values at the times `t`, by NumPy or by JAX; NaN where the record has none."""
    values, times = xp.asarray(record.values), xp.asarray(record_times(record))
    stepwise = xp.issubdtype(xp.result_type(t), xp.integer)
    t = xp.asarray(t, times.dtype)

    def at(array: ArrayLike, index: ArrayLike) -> Any:
        return xp.take(array, index, mode="clip")

    size = xp.isfinite(times).sum()
    first, last = times[0], at(times, size - 1)
    spacing = xp.where(size > 1, last - at(times, xp.maximum(size - 2, 0)), 1)
    # Rounding must not put a time that is on the record's schedule before its entry.
    slack = 1e-9 * spacing + 4 * xp.finfo(times.dtype).eps * xp.abs(t)
    period = last + spacing - first
    if record.beyond == "cycle":
        t = t - period * xp.floor((t + slack - first) / period)
    elif record.beyond == "hold":
        recorded = ~xp.isnan(values)
        t = xp.clip(
            t, xp.where(recorded, times, np.inf).min(), xp.where(recorded, times, first).max()
        )
    # One more entry ends the record.
    closing = xp.arange(len(times) + 1) == size
    times = xp.where(closing, last + spacing, xp.append(times, np.inf))
    values = xp.append(values, np.nan)
    values = xp.where(closing, values[0] if record.beyond == "cycle" else np.nan, values)
    if record.gaps == "bridge":
        gap = xp.isnan(values) & ~closing
        order = xp.argsort(xp.where(gap, np.inf, times))
        times, values = at(xp.where(gap, np.inf, times), order), at(values, order)

    if len(times) <= _MAX_TIMES_COMPARED:
        index = ((t + slack)[..., None] >= times).sum(axis=-1) - 1
    else:
        index = xp.searchsorted(times, t + slack, side="right") - 1
    inside, index = index >= 0, xp.maximum(index, 0)
    since, value = t - at(times, index), at(values, index)
    if record.between == "interpolate":
        slope = (at(values, index + 1) - value) / (at(times, index + 1) - at(times, index))
        value = value + xp.where((since <= slack) & xp.isnan(slope), 0, slope) * since
    elif not stepwise:
        # A solver reads the very end of a span, which belongs to the value before it.
        before = at(values, xp.maximum(index - 1, 0))
        value = xp.where(xp.isnan(value) & (since <= slack), before, value)
    return xp.where(inside, value, np.nan)


def why_missing(record: Observed, name: str, t: float, unit: str = "model time") -> str:
    """The message for a run that needs `name` at a time `t` where the record has no value."""
    times = record_times(record)[~np.isnan(np.asarray(record.values))]
    needs = f"The model needs {name} at {unit} {t:.10g}"
    if record.beyond == "cycle" or times[0] < t < times[-1]:
        return (
            f"{needs}, where its record has a gap. Fill that in, or bridge it with "
            "Observed(gaps='bridge')."
        )
    return (
        f"{needs}, beyond its record, which runs from {times[0]:.10g} to {times[-1]:.10g}. Give "
        "more values, or extend it with Observed(beyond='hold') or Observed(beyond='cycle')."
    )


def environments(model: object) -> dict[str, Environment]:
    """Every environment in the fields of `model` and of the models inside it, by path."""

    def found(node: object, path: str) -> Iterator[tuple[str, Environment]]:
        if isinstance(node, Environment):
            yield path.removeprefix("."), node
        elif isinstance(node, eqx.Module):
            for field in dataclasses.fields(node):
                yield from found(getattr(node, field.name), f"{path}.{field.name}")

    return dict(found(model, ""))


def observed_in(model: object) -> dict[str, Observed]:
    """Those of `environments` that are records."""
    return {path: each for path, each in environments(model).items() if isinstance(each, Observed)}


def with_environments(model: _Tree, changes: Mapping[str, Environment]) -> _Tree:
    """A copy of `model` with other environments at some paths. Nothing is checked."""
    for path, environment in changes.items():
        field, _, rest = path.partition(".")
        inner = (
            with_environments(getattr(model, field), {rest: environment}) if rest else environment
        )
        model = with_fields(model, **{field: inner})
    return model


def never_missing(model: _Tree) -> _Tree:
    """`model` with records that answer at any time, for trial runs that decide no result."""
    lenient = {
        path: with_fields(record, beyond="hold", gaps="bridge")
        for path, record in observed_in(model).items()
    }
    return with_environments(model, lenient)
