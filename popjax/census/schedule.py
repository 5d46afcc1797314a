"""The census interval, and where each census falls on the schedule."""

import datetime

import numpy as np

from popjax.census.times import Times
from popjax.core.errors import PopjaxError

_DAYS = {"year": 365.2425, "month": 365.2425 / 12}
# Shares of an interval: the error of a time such as 1990.083, and a census made early or late.
_ROUNDING = 0.02
_LATENESS = 0.2


def _gaps(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The spans between successive times of each series."""
    order = np.lexsort((times, series))
    gaps = np.diff(times[order])[np.diff(series[order]) == 0]
    return gaps[gaps > 0]


def _divides(interval: float, gaps: np.ndarray, tolerance: float = 1e-6) -> bool:
    ratios = gaps / interval
    return bool((np.abs(ratios - np.maximum(np.round(ratios), 1)) <= tolerance).all())


def _tidy(value: float) -> float:
    return float(f"{value:.9g}")


def commonest_gap(gaps: np.ndarray) -> float:
    distinct, inverse = np.unique(gaps, return_inverse=True)
    values, repeats = np.unique(np.array([*map(_tidy, distinct)])[inverse], return_counts=True)
    return float(values[np.argmax(repeats)])


def infer_interval(times: np.ndarray, series: np.ndarray) -> float:
    """The commonest gap, or the least one if that is frequent too and divides all the others."""
    gaps = _gaps(times, series)
    if not len(gaps):
        raise PopjaxError(
            "No replicate was counted at two different times. Check time= and replicate=."
        )
    common, least = commonest_gap(gaps), gaps.min()
    for interval in (common, least):
        frequent = interval == common or np.isclose(gaps, least, rtol=2 * _ROUNDING).mean() >= 0.2
        if frequent and _divides(interval, gaps):
            return _tidy(gaps.sum() / np.round(gaps / interval).sum())
        mean = gaps.sum() / np.maximum(np.round(gaps / interval), 1).sum()
        if frequent and (times % 1).any() and _divides(mean, gaps, _ROUNDING):
            return _tidy(mean)
    return common


def count_steps(times: np.ndarray, interval: float, given: bool) -> tuple[np.ndarray, int]:
    """Increasing times as intervals since the first, and how many were moved onto the schedule."""
    steps = (times - times[0]) / interval
    nearest = np.round(steps)
    error = np.abs(steps - nearest)
    tolerance = _ROUNDING if (times % 1).any() else 1e-6
    if given and (np.diff(nearest) > 0).all():
        tolerance = _LATENESS
    elif (np.diff(nearest[error <= tolerance]) == 0).any():
        tolerance = 1e-6
    moved = error <= tolerance
    return np.where(moved, nearest, steps), int((moved & (error > _ROUNDING)).sum())


def on_calendar(
    times: Times, series: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, str | None]:
    """The times and their unit. Dates become days, months or years since the first."""
    if times.clock is None:
        return times.values, times.unit
    days, exact = times.values, _gaps(times.instants, series)
    first = datetime.date.fromordinal(int(days.min()))
    notes.append(f"Time 0 is {first}.")
    gaps = _gaps(days, series)
    if len(gaps) < len(exact) or not len(gaps) or abs(np.median(exact) - np.median(gaps)) > 0.2:
        return np.round(times.instants - times.instants.min(), 10), "day"
    # Four weeks and a year of 52 weeks are kept in days, as they are exact.
    weekly = _divides(7, gaps) and _divides(gaps.min(), gaps) and len(gaps) > 1
    for unit, length in _DAYS.items():
        elapsed = (days - days.min()) / length
        whole = np.round(elapsed)
        close = np.abs(elapsed - whole).max() <= _LATENESS
        if close and not weekly and len(_gaps(whole, series)) == len(gaps):
            if len(set(gaps)) == 1 and len(gaps) > 3 and unit == "month":
                break
            if np.abs(elapsed - whole).max() * length > 3:
                notes.append(f"Dates are rounded to whole {unit}s.")
            return whole, unit
    return days - days.min(), "day"
