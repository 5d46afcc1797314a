"""A census as a model sees it: the counts of its observables, replicate by replicate."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from popjax.core.errors import PopjaxError, warn

_MAX_STEPS = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Replicate:
    """One population, followed through time.

    Attributes:
        label: Its name, which no other replicate of the census has.
        treatment: Its treatment, or None if the census has none.
        times: The times of its censuses, increasing, in the census's unit. Dates are counted from
            the first date in the file.
        steps: The same times, in intervals since this replicate's first census. They are exact
            whole numbers where the census was on schedule, and jump where one was skipped.
        counts: One row for each time and one column for each name, with NaN for a missing count.
            No row is all NaN.
        covariates: For each that a model reads, a row of times above a row of its values.
    """

    label: str
    treatment: str | None
    times: np.ndarray
    steps: np.ndarray
    counts: np.ndarray
    covariates: dict[str, np.ndarray] | None = None


class Transitions(NamedTuple):
    """Pairs of censuses of one replicate that are exactly one interval apart."""

    #: The position of each pair's replicate in `Observations.replicates`.
    replicate: np.ndarray
    #: The time of the earlier census, and the same in intervals since its replicate began.
    time: np.ndarray
    step: np.ndarray
    #: The counts, a row to a pair. They may hold NaN.
    before: np.ndarray
    after: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """What `Census.match` returns.

    Attributes:
        columns: For each observable that was counted, in the model's order, its column's name.
        replicates: The series, in an order that does not depend on the order of the rows.
        interval: The time that is one step of a map.
        unit: "day", "week", "month", "year", "step" and so on, or None if the file does not say.
        report: Which column was taken for what, and every guess made, as lines of text.
    """

    columns: dict[str, str]
    replicates: tuple[Replicate, ...]
    interval: float
    unit: str | None
    report: str

    @property
    def names(self) -> tuple[str, ...]:
        """The observables that were counted, one for each column of a replicate's `counts`."""
        return tuple(self.columns)

    @property
    def origin(self) -> float:
        """The time of the earliest census, at which model time is 0."""
        return min(float(series.times[0]) for series in self.replicates if len(series.times))

    @property
    def treatments(self) -> list[str]:
        """The treatments, in order; none if the census has no treatment column."""
        found = [series.treatment for series in self.replicates]
        return [name for name in dict.fromkeys(found) if name is not None]

    def transitions(self) -> Transitions:
        """Every pair of censuses one interval apart. None bridges a gap or two replicates."""
        parts = []
        for index, series in enumerate(self.replicates):
            steps = series.steps
            later = np.searchsorted(steps, steps + (1 - 1e-6)).clip(max=len(steps) - 1)
            (earlier,) = np.nonzero(np.abs(steps[later] - steps - 1) < 1e-6)
            before, after = series.counts[earlier], series.counts[later[earlier]]
            owner = np.full(len(earlier), index)
            parts.append((owner, series.times[earlier], steps[earlier], before, after))
        return Transitions(*map(np.concatenate, zip(*parts, strict=True)))

    def regular(self) -> Self:
        """These observations with one row for every step, all NaN where there was no census.

        Censuses that fall between steps are left out with a warning if nearly every step still has
        its own, as when daily counts are read with `interval=2`. Otherwise they are refused.
        """
        return dataclasses.replace(self, replicates=tuple(map(self._regular, self.replicates)))

    def _regular(self, series: Replicate) -> Replicate:
        whole = series.steps == np.round(series.steps)
        if not whole.all():
            stray = f"Replicate {series.label} has a census at time {series.times[~whole][0]:g}, "
            stray += f"which is not a whole number of intervals ({self.interval:g}) after its first"
            if whole.sum() < 0.9 * series.steps[-1]:
                raise PopjaxError(
                    f"{stray}. A map needs censuses on a schedule: correct the times, or give "
                    "read_census an interval= that divides every gap."
                )
            warn(f"{stray}. Such censuses are left out: {(~whole).sum()}.")
        if series.steps[-1] > _MAX_STEPS:
            raise PopjaxError(
                f"Replicate {series.label} spans {series.steps[-1]:.3g} intervals, up to the time "
                f"{series.times[-1]:g}. Correct that time, or give read_census a longer interval=."
            )
        steps = np.arange(np.floor(series.steps[whole][-1]) + 1)
        counts = np.full((len(steps), len(self.columns)), np.nan)
        counts[series.steps[whole].astype(int)] = series.counts[whole]
        times = series.times[0] + steps * self.interval
        return dataclasses.replace(series, times=times, steps=steps, counts=counts)
