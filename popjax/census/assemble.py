"""Gathers the counts of a table, whose columns have their roles, into replicates."""

import dataclasses
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from popjax.census import names, schedule
from popjax.census.cells import (
    MAX_CELLS,
    Column,
    is_number,
    is_text,
    listed,
    named_column,
    number,
    too_large,
)
from popjax.census.census import Census, amount
from popjax.census.counts import Numbers
from popjax.census.labels import SeriesLabels
from popjax.census.layout import DataTable
from popjax.census.matching import Variable
from popjax.census.observations import Replicate
from popjax.core.errors import PopjaxError


@dataclasses.dataclass(frozen=True)
class Reading:
    """A table whose time and labels are known.

    Attributes:
        rest: The columns that are neither.
        count: The column of counts of a long table, if the user named it.
        wanted: The user's `columns`.
    """

    table: DataTable
    labels: SeriesLabels
    numbers: Numbers
    rest: list[Column]
    count: Column | None
    wanted: dict[str, list[Any]]


def assemble(reading: Reading, source: str, interval: float | None, notes: list[str]) -> Census:
    labels = reading.labels
    roles: dict[str, tuple[str, ...]] = {"time": (labels.times.column.name,)}
    roles |= {role: tuple(c.name for c in found) for role, found in labels.columns.items() if found}
    if labels.columns["stage"]:
        count = _count_column(reading)
        roles["count"] = (count.name,)
        sources = _by_stage(count, labels)
    else:
        sources = {column: np.arange(len(column.cells)) for column in reading.rest}
    # Positions count among the file's columns, and so does a name that is wrongly given.
    choices = list(sources) if labels.columns["stage"] else reading.table.columns
    wanted = {k: [named_column(choices, x) for x in given] for k, given in reading.wanted.items()}
    if reading.count and not labels.columns["stage"]:
        wanted.setdefault("N", [reading.count])
    asked = [column for chosen in wanted.values() for column in chosen]
    for column in asked:
        if column not in sources or asked.count(column) > 1:
            raise PopjaxError(f"The column {column.name!r} is given for two roles. Choose one.")
    variables, values = _variables(reading, list(sources), asked)
    notes = notes + reading.numbers.notes

    series = labels.series()
    times, unit = schedule.on_calendar(labels.times, series, notes)
    step = float(interval or schedule.infer_interval(times, series))
    if len(times) * len(values) > 10 * MAX_CELLS:
        raise too_large(f"The table has {len(values):,} stages")
    counts = np.full((len(times), len(values)), np.nan)
    for position, (column, found) in enumerate(values.items()):
        counts[sources[column], position] = found
    replicates = _replicates(labels, times, counts, step, interval is not None, notes)
    notes += _schedule_notes(replicates, step, unit)
    used = {name for found in roles.values() for name in found} | {c.name for c in values}
    used |= set(labels.times.column.name.split(" + "))
    return Census(
        source=source,
        replicates=replicates,
        interval=step,
        unit=unit,
        _variables=variables,
        _roles=roles,
        _given={name: tuple(column.name for column in found) for name, found in wanted.items()},
        _ignored=tuple(c.name for c in reading.table.columns if c.name not in used),
        _notes=tuple(notes),
    )


def _count_column(reading: Reading) -> Column:
    """The column of a long table that holds its counts."""
    found = [c for c in reading.rest if c.is_numeric and not names.is_extra(c.heading)]
    found = [c for c in found if c.heading or not reading.table.named]
    found = [column for column in found if names.is_count(column.heading)] or found
    if reading.count or len(found) == 1:
        return reading.count or found[0]
    problem = f"the counts could be in any of {listed(column.name for column in found)}"
    raise PopjaxError(
        f"The column {reading.labels.columns['stage'][0].name!r} says what each row counts, but "
        f"{problem if found else 'no column clearly holds the counts'}. Name theirs with count=, "
        "or give stage=False."
    )


def _by_stage(count: Column, labels: SeriesLabels) -> dict[Column, np.ndarray]:
    """A column for each stage of a long table, and the rows that it was taken from."""
    rows = defaultdict(list)
    for index, stage in enumerate(labels.of("stage")):
        rows[stage].append(index)
    whole = dataclasses.replace(count, origins=count.origins or [count.name] * len(count.cells))
    return {
        dataclasses.replace(whole.take(rows[stage]), name=stage, heading=stage): np.array(
            rows[stage]
        )
        for stage in sorted(rows, key=_stage_order)
    }


def _stage_order(stage: str) -> tuple:
    life_cycle = "elpja".find(names.meaning(stage)[0]) if names.is_stage(stage) else 5
    return life_cycle, names.natural_order(stage)


def _is_covariate(column: Column) -> bool:
    """Whether a column is negative too often for that to be a slip among counts."""
    values = [number(cell, ".") or number(cell, ",") or 0 for cell in column.cells]
    negative = {value for value in values if value < 0}
    return len(negative) > max(2, len(set(values)) / 5)


def _is_worded_count(column: Column, columns: list[Column]) -> bool:
    """Whether a column of text stands where counts should. "Population" may well hold names."""
    expected = names.is_stage(column.heading) or not any(other.is_numeric for other in columns)
    return expected and any(map(is_text, column.cells))


def _variables(
    reading: Reading, columns: list[Column], asked: list[Column]
) -> tuple[tuple[Variable, ...], dict[Column, np.ndarray]]:
    """The columns of numbers, and their values.

    A fault in a column that is surely of counts is refused now. In any other it is kept, and
    refused if a model turns out to need that column.
    """
    sure = [c for c in columns if names.is_count(c.heading) and any(map(is_number, c.cells))]
    sure += [c for c in columns if names.is_count(c.heading) and _is_worded_count(c, columns)]
    known = bool(sure or asked)
    if asked:
        # The user's choice of a column for L settles that another called "L" is not needed.
        settled = {names.meaning(name) for name in reading.wanted}
        sure = [*asked, *(c for c in sure if names.meaning(c.heading) not in settled)]
    variables, values = [], {}
    for column in columns:
        worded = not column.is_numeric
        if column not in sure and worded and not any(map(is_number, column.cells)):
            continue
        extra = names.is_extra(column.heading) or (reading.table.named and not column.heading)
        extra = column not in sure and (extra or worded or _is_covariate(column))
        fault = None
        try:
            values[column] = reading.numbers.counts(column)
        except PopjaxError as error:
            if column in sure or not (known or extra):
                raise
            fault, values[column] = str(error), np.full(len(column.cells), np.nan)
        variables.append(Variable(column.name, column.heading, column.group, extra, fault))
    if all(variable.fault for variable in variables):
        raise PopjaxError(
            next((variable.fault for variable in variables), None)
            or f"No column holds counts. Besides the time, {reading.labels.times.column.name!r}, "
            "a census needs a column of numbers."
        )
    return tuple(variables), values


def _replicates(
    labels: SeriesLabels,
    times: np.ndarray,
    counts: np.ndarray,
    interval: float,
    given: bool,
    notes: list[str],
) -> tuple[Replicate, ...]:
    series, own, treatments = labels.series(), labels.of("replicate"), labels.of("treatment")
    order = np.argsort(series, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    shared = len({own[rows[0]] for rows in groups}) < len(groups)
    replicates, moved = [], 0
    for rows in groups:
        label, treatment = own[rows[0]], treatments[rows[0]]
        if names.is_summary(label) and len(groups) > 1:
            notes.append(f"The rows of {label!r} are left out as a summary of the replicates.")
            continue
        if shared or not label:
            label = "/".join(filter(None, (treatment, label))) or "1"
        when, at = np.unique(times[rows], return_inverse=True)
        merged = np.full((len(when), counts.shape[1]), np.nan)
        np.fmax.at(merged, at, counts[rows])  # a long table has a row for each stage
        counted = ~np.isnan(merged).all(axis=1)
        if not counted.any():
            notes.append(f"Replicate {label} has no counts, and is left out.")
            continue
        steps, late = schedule.count_steps(when[counted], interval, given)
        moved += late
        replicates.append(
            Replicate(label, treatment or None, when[counted], steps, merged[counted])
        )
    if not replicates:
        raise PopjaxError("Every count is missing.")
    if moved:
        notes.append(f"Censuses within a fifth of an interval of a step count as on it: {moved}.")
    return tuple(sorted(replicates, key=lambda replicate: names.natural_order(replicate.label)))


def _schedule_notes(
    replicates: tuple[Replicate, ...], interval: float, unit: str | None
) -> list[str]:
    """What a reader should know of censuses that are not one interval apart."""
    slower, notes = defaultdict(list), []
    found: Counter[str] = Counter()
    for replicate in replicates:
        gaps = np.diff(replicate.steps)
        if not len(gaps):
            notes.append(f"Replicate {replicate.label} has only one census.")
        elif (replicate.steps % 1).any():
            found["irregular"] += int((~np.isclose(gaps, np.round(gaps))).sum())
        elif gaps.min() > 1:
            slower[schedule.commonest_gap(gaps) * interval].append(replicate.label)
        else:
            found["skipped"] += int((gaps - 1).sum())
    for gap, labels in slower.items():
        notes.append(
            f"Counted every {amount(gap, unit)}, so with no two censuses one step apart: "
            f"replicates {listed(labels)}. Give interval={gap:g} to make that one step."
        )
    if found["skipped"]:
        notes.append(f"Skipped censuses, which are not bridged: {found['skipped']}.")
    if found["irregular"]:
        notes.append(
            f"Gaps that are not a whole number of intervals: {found['irregular']}. If censuses "
            f"were only a little early or late, give interval={interval:g} to put them on schedule."
        )
    return notes
