"""Cuts a census into the runs of a model that a method compares it with.

A run is a chain of segments. At the start of each the model's state is set, and it then runs on
freely. A one-step method has a run for each transition, and trajectory matching for each replicate.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from popjax.census import Observations, Replicate
from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.fitting.problem.settable import SettableState
from popjax.fitting.problem.settings import FitSettings

_SEGMENT_CENSUSES = 6
_MAX_SEGMENT_STATES = 300
# Each segment of a chain adds to the cost of the whole chain's derivatives.
_MAX_CHAINED_SEGMENTS = 8


class Runs(NamedTuple):
    """Arrays over (run, segment, census, observable), padded with NaN. Times are the census's."""

    replicate: np.ndarray  # (run,)
    begin: np.ndarray  # (run, segment)
    first: np.ndarray  # (run, segment, observable): the counts at `begin`
    times: np.ndarray  # (run, segment, census)
    counts: np.ndarray  # (run, segment, census, observable)
    spread: np.ndarray  # (run,): the relative size of the errors


def make_runs(
    model: Model, observations: Observations, settings: FitSettings, settable: SettableState
) -> Runs:
    """The runs of `settings.method`."""
    step = settings.time_unit * model.dt
    if not model.capabilities().time.continuous and step > observations.interval * (1 + 1e-9):
        replicates = [
            dataclasses.replace(series, steps=np.round((series.times - series.times[0]) / step, 6))
            for series in observations.replicates
        ]
        observations = dataclasses.replace(
            observations, replicates=tuple(replicates), interval=step
        )
    if settings.one_step:
        _check_one_step(model, observations, settings, settable)
        return _transitions(model, observations)
    if not model.capabilities().time.continuous:
        observations = _on_steps(observations, step)
    return _segments(observations, settings, settable)


def _check_one_step(
    model: Model, observations: Observations, settings: FitSettings, settable: SettableState
) -> None:
    if settable.all_counted:
        return
    uncounted = [name for name in settable.names if name not in observations.names]
    reason = "holds more than the counts give, such as ages or a history"
    if settings.detection:
        reason, uncounted = "is only partly detected", []
    elif uncounted:
        reason = f"includes {', '.join(uncounted)}, which the census has no column for"
    elif settable.is_complete:
        reason = "is transformed by observe(), with no set_observables to undo that"
    raise PopjaxError(
        f"method={settings.method!r} predicts each census from the one before, but the state of "
        f"{type(model).__name__} {reason}. Use method='trajectory' or 'multiple-shooting'"
        + (", or name the column with read_census(columns=...)." if uncounted else ".")
    )


def _transitions(model: Model, observations: Observations) -> Runs:
    owner, begin, _, before, after = observations.transitions()
    gap = np.full(len(owner), observations.interval)
    series = observations.replicates
    pairs = np.array([max(len(each.times) - 1, 0) for each in series])
    if (
        model.capabilities().time.continuous
        and (2 * np.bincount(owner, minlength=len(series)) < pairs).any()
    ):
        # With no schedule there are no skipped censuses, only longer and shorter waits.
        owner = np.repeat(np.arange(len(series)), pairs)
        begin = np.concatenate([each.times[:-1] for each in series])
        gap = np.concatenate([np.diff(each.times) for each in series])
        before = np.concatenate([each.counts[:-1] for each in series])
        after = np.concatenate([each.counts[1:] for each in series])
    usable = ~np.isnan(before + after).any(axis=1)
    # Transitions that overlap in time share their noise, and would be counted twice.
    last = None
    for i in np.flatnonzero(usable):
        if (
            last is not None
            and owner[i] == owner[last]
            and begin[i] < begin[last] + 0.99 * gap[last]
        ):
            usable[i] = False
        else:
            last = i
    if not usable.any():
        raise PopjaxError(
            f"No two complete censuses of a replicate are one interval ({observations.interval:g}) "
            "apart. Give read_census another interval=, or use method='trajectory'."
        )
    begin, gap = begin[usable], gap[usable]
    return Runs(
        owner[usable],
        begin[:, None],
        before[usable, None],
        (begin + gap)[:, None, None],
        after[usable, None, None],
        np.sqrt(gap / np.median(gap)),
    )


def _on_steps(observations: Observations, step: float) -> Observations:
    """Leave out the censuses that fall between the steps of a map, if enough others remain."""
    if not math.isclose(step, observations.interval):
        return observations
    regular = observations.regular()
    replicates = []
    for series in regular.replicates:
        kept = ~np.isnan(series.counts).all(axis=1)
        rows = {name: getattr(series, name)[kept] for name in ("times", "steps", "counts")}
        replicates.append(dataclasses.replace(series, **rows))
    return dataclasses.replace(regular, replicates=tuple(replicates))


def _segment_length(observations: Observations, settable: SettableState) -> int:
    lengths = [len(series.times) for series in observations.replicates]
    states = len(settable.names)
    return max(
        _SEGMENT_CENSUSES,
        math.ceil(4 * states / len(observations.names)),
        math.ceil(sum(lengths) * states / _MAX_SEGMENT_STATES),
        0 if settable.is_complete else math.ceil(max(lengths) / _MAX_CHAINED_SEGMENTS),
    )


def _segments(observations: Observations, settings: FitSettings, settable: SettableState) -> Runs:
    shooting = settings.method == "multiple-shooting"
    if shooting and not settable.names:
        raise PopjaxError(
            "Multiple shooting restarts the model from estimated states, but none of this model's "
            "observables can be set. Define set_observables, or use method='trajectory'."
        )
    length = settings.segment or _segment_length(observations, settable)
    chains: list[tuple[int, Replicate, list[np.ndarray]]] = []
    for index, series in enumerate(observations.replicates):
        if not (size := len(series.times)):
            continue
        pieces = np.array_split(np.arange(size), max(size // length, 1) if shooting else 1)
        # What cannot be set, such as the ages within a stage, is carried along a chain.
        groups = [[piece] for piece in pieces] if settable.is_complete else [pieces]
        chains += [(index, series, group) for group in groups]
    shape = (
        len(chains),
        max(len(pieces) for *_, pieces in chains),
        max(len(piece) for *_, pieces in chains for piece in pieces),
    )
    times, counts = np.full(shape, np.nan), np.full((*shape, len(observations.names)), np.nan)
    for run, (_, series, pieces) in enumerate(chains):
        for segment, rows in enumerate(pieces):
            times[run, segment, : len(rows)] = series.times[rows]
            counts[run, segment, : len(rows)] = series.counts[rows]
    owner, first = np.array([index for index, *_ in chains]), counts[:, :, 0].copy()
    # Events are counted since the census before, which must be in the segment and not skipped.
    waits = np.diff(times, prepend=np.nan) / observations.interval
    scheduled = not any((series.steps % 1).any() for series in observations.replicates)
    unknown = np.isnan(waits) | (scheduled & (waits > 1.5))
    counts[unknown[..., None] & np.isin(observations.names, settings.events)] = np.nan
    return Runs(owner, times[..., 0], first, times, counts, np.ones(len(owner)))


def opening(runs: Runs) -> np.ndarray:
    """For each (run, segment), whether it is the first of its replicate."""
    first = np.zeros(runs.begin.shape, bool)
    first[np.unique(runs.replicate, return_index=True)[1], 0] = True
    return first
