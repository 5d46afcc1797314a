"""Gathers the counts of a table, whose columns have their roles, into replicates."""

import dataclasses
import itertools
from collections import Counter, defaultdict

import numpy as np

from popjax.census import names, schedule
from popjax.census.cells import (
    MAX_CELLS,
    Column,
    is_number,
    is_text,
    listed,
    number,
    summands,
    too_large,
)
from popjax.census.census import Census, amount, with_columns
from popjax.census.counts import Numbers
from popjax.census.covariates import CovariateColumns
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
    wanted: dict[str, list[str | int]]


def assemble(
    reading: Reading, source: str, interval: float | None, notes: list[str], strict: bool
) -> Census:
    """The census. Unless `strict`, a faulty column is refused only when a model needs it."""
    labels = reading.labels
    roles: dict[str, tuple[str, ...]] = {"time": (labels.times.column.name,)}
    roles |= {role: tuple(c.name for c in found) for role, found in labels.columns.items() if found}
    beside = dict.fromkeys(reading.rest, np.arange(len(labels.times.values)))
    sources = beside
    if labels.columns["stage"]:
        count = _count_column(reading)
        roles["count"] = (count.name,)
        sources = _by_stage(count, labels)
        beside = sources | {c: rows for c, rows in beside.items() if c is not count}
    # Positions count among the file's columns, and so does a name that is wrongly given.
    choices = list(beside) if labels.columns["stage"] else reading.table.columns
    wanted = {k: [summands(choices, x) for x in given] for k, given in reading.wanted.items()}
    if reading.count and not labels.columns["stage"]:
        wanted.setdefault("N", [[reading.count]])
    sums = [parts for chosen in wanted.values() for parts in chosen]
    asked = [column for parts in sums for column in parts]
    for column in asked:
        if column not in beside or asked.count(column) > 1:
            raise PopjaxError(f"The column {column.name!r} is given for two roles. Choose one.")
    variables, values = _variables(reading, list(sources), asked, strict)
    notes = notes + reading.numbers.notes

    series = labels.series()
    times, unit = schedule.on_calendar(labels.times, series, notes)
    step = float(interval or schedule.infer_interval(times, series))
    if len(times) * len(values) > 10 * MAX_CELLS:
        raise too_large(f"The table has {len(values):,} stages")
    counts = np.full((len(times), len(values)), np.nan)
    for position, (column, found) in enumerate(values.items()):
        counts[sources[column], position] = found
    rows = _rows_of_replicates(labels, notes)
    replicates = _replicates(rows, labels, times, counts, step, interval is not None, notes)
    notes += _schedule_notes(replicates, step, unit, interval is not None)
    used = {name for found in roles.values() for name in found} | {c.name for c in values}
    used |= set(labels.times.column.name.split(" + "))
    ignored = [
        *(c.name for c in reading.table.columns if c.name not in used),
        *reading.table.unused,
    ]
    spare = {c: at for c, at in beside.items() if not names.is_count(c.heading) or c in asked}
    census = Census(
        source=source,
        replicates=replicates,
        interval=step,
        unit=unit,
        _variables=variables,
        _roles=roles,
        _given={},
        _ignored=tuple(ignored),
        _notes=tuple(notes),
        _covariates=CovariateColumns(spare, reading.numbers, times, rows) if spare else None,
    )
    given = {k: [[c.name for c in parts] for parts in chosen] for k, chosen in wanted.items()}
    return with_columns(census, given)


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
    values = {number(cell, ".") or number(cell, ",") or 0 for cell in column.tally}
    negative = {value for value in values if value < 0}
    # Whole ones, such as -9 and -99, may be marks for missing counts.
    few = 1 if any(value % 1 for value in negative) else 2
    return len(negative) > max(few, len(values) / 5)


def _is_extra(column: Column) -> bool:
    """Whether a column's name shows that it is no count. An index is one unless it numbers rows."""
    if names.is_index(column.heading):
        values = [number(cell, ".") for cell in column.tally]
        return all(
            a is not None and b == a + 1
            for a, b in itertools.pairwise(sorted(values, key=lambda x: x or 0))
        )
    return names.is_extra(column.heading)


def _is_worded_count(column: Column, columns: list[Column]) -> bool:
    """Whether a column of text stands where counts should. "Population" may well hold names."""
    expected = names.is_stage(column.heading) or not any(other.is_numeric for other in columns)
    return expected and any(map(is_text, column.tally))


def _variables(
    reading: Reading, columns: list[Column], asked: list[Column], strict: bool
) -> tuple[tuple[Variable, ...], dict[Column, np.ndarray]]:
    """The columns of numbers, and their values.

    If `strict`, a fault in a column that is surely of counts is refused now. In any other it is
    kept, and refused if a model turns out to need that column.
    """
    sure = [c for c in columns if names.is_count(c.heading)]
    sure = [c for c in sure if c.count(is_number) or _is_worded_count(c, columns)]
    # The user's choice of a column for L settles that another called "L" is not needed.
    settled = {names.meaning(name) for name in reading.wanted}
    sure = [c for c in sure if c in asked or names.meaning(c.heading) not in settled]
    # Beside "Algae", N and P may be nutrients.
    named = [c for c in columns if c not in sure and c.is_numeric and not _is_extra(c)]
    doubtful = [c for c in sure if len(c.heading) == 1 or names.is_doubtful_count(c.heading)]
    needed = [c for c in sure if strict and not (named and c in doubtful)]
    variables, values = [], {}
    for column in columns:
        worded, chosen = not column.is_numeric, column in sure or column in asked
        if not chosen and worded and not column.count(is_number):
            continue
        extra = _is_extra(column) or (reading.table.named and not column.heading)
        extra = not chosen and (extra or worded or _is_covariate(column))
        fault = None
        try:
            values[column] = reading.numbers.counts(column)
        except PopjaxError as error:
            if column in needed:
                raise
            fault, values[column] = str(error), np.full(len(column.cells), np.nan)
        variables.append(Variable(column.name, column.heading, column.group, extra, fault))
    if all(variable.fault for variable in variables):
        raise PopjaxError(
            next((variable.fault for variable in sorted(variables, key=lambda v: v.extra)), None)
            or f"No column holds counts. Besides the time, {reading.labels.times.column.name!r}, "
            "a census needs a column of numbers."
        )
    return tuple(variables), values


def _rows_of_replicates(labels: SeriesLabels, notes: list[str]) -> dict[str, np.ndarray]:
    series, own, treatments = labels.series(), labels.of("replicate"), labels.of("treatment")
    order = np.argsort(series, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    shared = len({own[rows[0]] for rows in groups}) < len(groups)
    found = {}
    for rows in groups:
        label, treatment = own[rows[0]], treatments[rows[0]]
        if names.is_summary(label) and len(groups) > 1:
            notes.append(f"The rows of {label!r} are left out as a summary of the replicates.")
            continue
        if shared or not label:
            label = "/".join(filter(None, (treatment, label))) or "1"
        while label in found:  # "a/b" with "c" and "a" with "b/c" join up alike
            label += "'"
        found[label] = rows
    return found


def _replicates(
    groups: dict[str, np.ndarray],
    labels: SeriesLabels,
    times: np.ndarray,
    counts: np.ndarray,
    interval: float,
    given: bool,
    notes: list[str],
) -> tuple[Replicate, ...]:
    replicates, empty, moved, treatments = [], [], 0, labels.of("treatment")
    for label, rows in groups.items():
        when, at = np.unique(times[rows], return_inverse=True)
        merged = np.full((len(when), counts.shape[1]), np.nan)
        np.fmax.at(merged, at, counts[rows])  # a long table has a row for each stage
        counted = ~np.isnan(merged).all(axis=1)
        if not counted.any():
            empty.append(label)
            continue
        steps, late = schedule.count_steps(when[counted], interval, given)
        moved += late
        treatment = treatments[rows[0]] or None
        replicates.append(Replicate(label, treatment, when[counted], steps, merged[counted]))
    if not replicates:
        raise PopjaxError("Every count is missing.")
    if empty:
        notes.append(f"Replicates that have no counts are left out: {listed(empty)}.")
    if moved:
        notes.append(f"Censuses within a fifth of an interval of a step count as on it: {moved}.")
    return tuple(sorted(replicates, key=lambda replicate: names.natural_order(replicate.label)))


def _schedule_notes(
    replicates: tuple[Replicate, ...], interval: float, unit: str | None, given: bool
) -> list[str]:
    """What a reader should know of censuses that are not one interval apart."""
    slower, single, notes = defaultdict(list), [], []
    found: Counter[str] = Counter()
    for replicate in replicates:
        gaps = np.diff(replicate.steps)
        if not len(gaps):
            single.append(replicate.label)
        elif (replicate.steps % 1).any():
            found["irregular"] += int((~np.isclose(gaps, np.round(gaps))).sum())
        elif gaps.min() > 1:
            slower[schedule.commonest_gap(gaps) * interval].append(replicate.label)
        else:
            found["skipped"] += int((gaps - 1).sum())
    if single:
        notes.append(f"Replicates that have only one census: {listed(single)}.")
    for gap, labels in slower.items():
        notes.append(
            f"Counted every {amount(gap, unit)}, so with no two censuses one step apart: "
            f"replicates {listed(labels)}. Give interval={gap:g} to make that one step."
        )
    if found["skipped"]:
        notes.append(f"Skipped censuses, which are not bridged: {found['skipped']}.")
    if found["irregular"]:
        advice = (
            f" If censuses were only a little early or late, give interval={interval:g} to put "
            "them on schedule."
        )
        note = f"Gaps that are not a whole number of intervals: {found['irregular']}."
        notes.append(note if given else note + advice)
    return notes
