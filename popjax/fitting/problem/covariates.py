"""The records of a model's covariates for each replicate of a census."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from popjax.census import Observations, Replicate
from popjax.core.coverage import first_missing, lags
from popjax.core.environment import (
    Observed,
    never_missing,
    observed_in,
    record_times,
    why_missing,
    with_environments,
)
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.model import Model
from popjax.core.paths import with_fields

#: One value for all time to come, one for each census to come, or a record in the census's time.
Future: TypeAlias = float | Sequence[float] | Observed


def _name(path: str) -> str:
    return path.rpartition(".")[2]


def covariates_to_fill(model: Model) -> list[str]:
    """The names of the model's empty records, which are to come from the census."""
    empty = (path for path, record in observed_in(model).items() if record.values is None)
    return list(dict.fromkeys(map(_name, empty)))


def _from_census(record: Observed, series: Replicate, name: str, interval: float) -> Observed:
    times, values = (series.covariates or {})[name]
    if np.isnan(values).all():
        raise PopjaxError(
            f"Replicate {series.label} has no value of the covariate {name}. Add some."
        )
    # In a table that keeps a schedule, a row that is left out is a gap.
    steps = (times - times[0]) / interval
    if np.abs(steps - steps.round()).max() < 0.02:
        skipped = times[:-1][np.diff(steps) > 1.5] + interval
        times = np.concatenate([times, skipped, times[-1:] + interval])
        values = np.append(values, np.full(len(skipped) + 1, np.nan))
    return _at_times(record, times, values)


def _at_times(record: Observed, times: np.ndarray, values: np.ndarray) -> Observed:
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    # Rows after the last value only say when it ends, which a cycle works out for itself.
    end = np.flatnonzero(~np.isnan(values))[-1] + (1 if record.beyond == "cycle" else 2)
    return with_fields(record, times=times[:end], values=values[:end])


class Gap(NamedTuple):
    """A value that a run needs and that its replicate's record lacks."""

    run: int
    path: str
    time: float


@dataclasses.dataclass(frozen=True, eq=False)
class Covariates:
    """For each of a model's records, by path: that of each replicate, in the census's time.

    Attributes:
        origin: The census time at which model time is 0.
        time_unit: One unit of model time, in the census's time.
    """

    model: Model
    observations: Observations
    records: dict[str, list[Observed]]
    lags: dict[str, tuple[float, ...]]
    origin: float
    time_unit: float

    @classmethod
    def of(cls, model: Model, observations: Observations, time_unit: float) -> Self:
        origin, records = observations.origin, {}
        for path, record in observed_in(model).items():
            if record.values is None:
                source = _name(path), observations.interval
                records[path] = [_from_census(record, s, *source) for s in observations.replicates]
            else:
                own = with_fields(record, times=origin + time_unit * record_times(record))
                records[path] = [own] * len(observations.replicates)
        return cls(model, observations, records, lags(model), origin, time_unit)

    def in_model_time(self, replicate: int, origin: float | None = None) -> dict[str, Observed]:
        """One replicate's records, with model time 0 at `origin` if that is given."""
        origin = self.origin if origin is None else origin

        def converted(record: Observed) -> Observed:
            times = (record_times(record) - origin) / self.time_unit
            # Times such as 1990.083 are meant to be whole steps.
            whole = not self.model.capabilities().time.continuous and self._on_steps(times)
            return with_fields(record, times=times.round() if whole else times)

        return {path: converted(each[replicate]) for path, each in self.records.items()}

    @staticmethod
    def _on_steps(times: np.ndarray) -> bool:
        return bool(np.abs(times - times.round()).max() <= 0.2 and np.diff(times.round()).all())

    def trial_model(self) -> Model:
        """The model with records that answer at any time, for choosing a step or a grid."""
        return never_missing(with_environments(self.model, self.in_model_time(0)))

    def gaps(self, replicates: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> Iterator[Gap]:
        """The first value that each run lacks. A run spans census times of one replicate."""
        spans = (np.column_stack([begins, ends]) - self.origin) / self.time_unit
        records = {index: self.in_model_time(index) for index in set(replicates.tolist())}
        for run, (index, span) in enumerate(zip(replicates.tolist(), spans, strict=True)):
            for path, record in records[index].items():
                if (t := first_missing(self.model, record, self.lags[path], *span)) is not None:
                    yield Gap(run, path, self.origin + t * self.time_unit)
                    break

    def explain(self, gap: Gap, replicate: int) -> str:
        """The message for `gap`, which is in a run of `replicate`."""
        name, replicates = _name(gap.path), self.observations.replicates
        name += f" of replicate {replicates[replicate].label}" * (len(replicates) > 1)
        return why_missing(self.records[gap.path][replicate], name, gap.time, "time")

    def check(self, replicates: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> None:
        """Refuse runs that have `gaps`."""
        for gap in self.gaps(replicates, begins, ends):
            raise PopjaxError(self.explain(gap, replicates[gap.run]))

    def continued(self, futures: Mapping[str, Future], gap: float, num: int) -> Self:
        """These records followed by `futures`, for `num` more censuses that are `gap` apart."""
        for name in futures:
            check_choice("covariate", name, map(_name, self.records), "The model")

        def longer(record: Observed, future: Future) -> Observed:
            known = np.flatnonzero(~np.isnan(np.asarray(record.values)))[-1] + 1
            times, values = record_times(record)[:known], np.asarray(record.values)[:known]
            if isinstance(future, numbers.Real):
                ends = max(series.times[-1] for series in self.observations.replicates)
                future = [float(future)] * (num + 1 + max(round((ends - times[-1]) / gap), 0))
            if not isinstance(future, Observed):
                future = Observed(future)  # type: ignore[arg-type]
            if future.values is None:
                raise PopjaxError("The future values of a covariate cannot be an empty Observed.")
            later = times[-1] + gap * (1 + record_times(future))
            later = later if future.times is None else future.times
            kept = times < later[0] - 1e-9 * gap
            # What lies between the past and the future is not known.
            lull = times[kept][-1:] + gap
            lull = lull[lull < later[0] - 0.02 * gap]
            times = np.concatenate([times[kept], lull, later, later[-1:] + gap])
            values = np.concatenate([values[kept], lull * np.nan, future.values, [np.nan]])
            return _at_times(record, times, values)

        records = {
            path: [longer(r, futures[_name(path)]) for r in each]
            if _name(path) in futures
            else each
            for path, each in self.records.items()
        }
        return dataclasses.replace(self, records=records)

    def check_future(self, replicates: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> None:
        """Refuse a forecast that has `gaps`, whose values would have to be invented."""
        for gap in self.gaps(replicates, begins, ends):
            name = _name(gap.path)
            raise PopjaxError(
                f"The forecast needs {name} at time {gap.time:.10g}, which is not in its record. "
                f"Give the values that follow the last recorded one, as in covariates={{{name!r}: "
                "[...]}, or add rows with no counts to the census."
            )
