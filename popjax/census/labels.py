"""Finds the columns that tell series apart: replicate, treatment and stage."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from popjax.census import names
from popjax.census.cells import Column, filled_down, is_value, listed, text
from popjax.census.times import Times
from popjax.core.errors import PopjaxError

ROLES = ("treatment", "replicate", "stage")


def codes(*keys: Sequence | np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct combination of `keys`."""
    combined = np.zeros(len(keys[0]), int)
    for key in keys:
        own, distinct = pd.factorize(key if isinstance(key, np.ndarray) else np.array(key, object))
        combined = pd.factorize(combined * len(distinct) + own)[0]
    return combined


def distinct_rows(*keys: Sequence | np.ndarray) -> int:
    """How many distinct combinations of `keys` there are."""
    return int(codes(*keys).max(initial=-1)) + 1


def _entries(column: Column) -> set[str]:
    return set(map(text, column.tally))


def could_label(column: Column) -> bool:
    """Whether a column's name or its entries suggest that it tells series apart."""
    named = names.label_role(column.heading) or names.taxonomic_rank(column.heading) == "binomial"
    worded = not column.is_numeric and (_are_stages(_entries(column)) or _are_tags(column))
    return bool(named or worded)


@dataclasses.dataclass
class SeriesLabels:
    """The columns in each role, and the label that each gives each row."""

    times: Times
    notes: list[str]
    columns: dict[str, list[Column]] = dataclasses.field(
        default_factory=lambda: {role: [] for role in ROLES}
    )
    values: dict[Column, list[str]] = dataclasses.field(default_factory=dict)
    _codes: dict[Column, np.ndarray] = dataclasses.field(default_factory=dict)

    def add(self, role: str, column: Column) -> None:
        complete = column
        if "" in column.tally:
            notes: list[str] = []
            complete = filled_down(column, notes)
            # A label written once heads a run of times. Among rows of one time, a gap is a gap.
            blocks = np.cumsum([cell != "" for cell in column.cells])
            runs = distinct_rows(blocks, self.times.instants) >= 3 * blocks[-1]
            if complete is column or not (runs or role == "replicate"):
                index = column.cells.index("")
                raise PopjaxError(
                    column.fault(index, f"leaves its row with no {role}. Fill it in.")
                )
            self.notes += notes
        self.columns[role].append(column)
        self.relabel(column, list(map(text, complete.cells)))

    def relabel(self, column: Column, labels: list[str]) -> None:
        self.values[column], self._codes[column] = labels, codes(labels)

    def coded(self, *columns: Column) -> np.ndarray:
        """A number from 0 for each combination of the labels in `columns`."""
        return codes(np.zeros(len(self.times.values), int), *(self._codes[c] for c in columns))

    def repeats(self, *more: Column) -> int:
        """How many rows repeat the time and labels of another, if `more` are labels too."""
        keys = [self.times.instants, self.coded(*self.values), *(c.coded for c in more)]
        return len(keys[0]) - distinct_rows(*keys)

    def of(self, *roles: str) -> list[str]:
        """The label of each row in some roles together, or "" if no column has them."""
        keys = [self.values[column] for role in roles for column in self.columns[role]]
        return list(map("/".join, zip(*keys, strict=True))) or [""] * len(self.times.values)

    def series(self) -> np.ndarray:
        return self.coded(*self.columns["treatment"], *self.columns["replicate"])

    def fold_case(self) -> None:
        """Merge spellings of one label, unless they were counted at the same times."""
        for column, labels in list(self.values.items()):
            spelling: dict[str, str] = {}
            for label, _ in sorted(Counter(labels).items(), key=lambda item: (-item[1], item[0])):
                spelling.setdefault(names.label_key(label), label)
            if len(spelling) < len(set(labels)):
                before = self.repeats()
                self.relabel(column, [spelling[names.label_key(label)] for label in labels])
                if self.repeats() > before:
                    self.relabel(column, labels)


def find_labels(
    columns: Sequence[Column], times: Times, given: dict[str, list[Column]], notes: list[str]
) -> SeriesLabels:
    """The label columns among `columns`, besides those that the user named in `given`."""
    labels = SeriesLabels(times, notes)
    for role, chosen in given.items():
        for column in chosen:
            labels.add(role, column)
    free = sorted((c for c in columns if any(cell != "" for cell in c.tally)), key=lambda c: c.name)
    guesses = [(c, *found) for c in free if (found := names.label_role(c.heading))]
    guesses = [guess for guess in guesses if guess[1] not in given]
    if classes := [column for column in free if _is_taxonomic_class(column, free)]:
        guesses = [guess for guess in guesses if guess[0] not in classes]
        # In a list of populations, each with its own name, the species only describes a row.
        own = [c for c, role, _ in guesses if role == "replicate"] + given.get("replicate", [])
        if any(labels.repeats(column) == 0 for column in own):
            guesses = [guess for guess in guesses if not names.taxonomic_rank(guess[0].heading)]
    counted = [c for c in free if c.is_numeric and not names.is_extra(c.heading)]
    staged = sum(names.is_stage(column.heading) for column in counted) > 1
    for column, role, certain in sorted(guesses, key=lambda g: (not g[2], ROLES.index(g[1]))):
        if role == "stage":
            distinct = _entries(column)
            useful = labels.repeats(column) < labels.repeats() or _are_stages(distinct)
            useful |= certain and len(distinct) > 1 and not column.is_numeric
            if useful and not staged and not labels.columns["stage"]:
                labels.add(role, column)
        elif certain or _is_label(labels, column, role, counted):
            labels.add(role, column)
    _add_unnamed(labels, [c for c in free if c not in labels.values], given, staged)
    labels.fold_case()
    return labels


def _is_taxonomic_class(column: Column, columns: Sequence[Column]) -> bool:
    """Whether a column called "Class" holds Aves and Mammalia, not classes of age or size."""
    if names.taxonomic_rank(column.heading) != "class" or column.is_numeric:
        return False
    if any(map(names.is_taxonomic_class, _entries(column))):
        return True
    lower = [c for c in columns if names.taxonomic_rank(c.heading) and c is not column]
    nested = any(distinct_rows(c.coded, column.coded) == len(c.tally) > 1 for c in lower)
    return nested and not any(map(names.is_stage, _entries(column)))


def _are_stages(labels: set[str]) -> bool:
    return all(map(names.is_count, labels)) and any(map(names.is_stage, labels))


def _is_label(labels: SeriesLabels, column: Column, role: str, counted: list[Column]) -> bool:
    """Whether a column such as "site" or "id" marks out series, rather than varying along them."""
    rows, distinct = len(column.cells), len(column.tally)
    if 2 * distinct > rows or counted == [column]:
        return False
    if names.is_count(column.heading) and column.is_numeric:
        return 3 * distinct <= rows and labels.repeats() > 0 and labels.repeats(column) == 0
    if labels.repeats(column) < labels.repeats():
        return True
    if "" in column.tally:
        return False
    series = labels.series()
    pairs = codes(series, column.coded)
    if pairs.max() == series.max():
        return role == "treatment" and distinct > 1
    # Experiments that follow one another share no time, and must not be joined up.
    changes = np.count_nonzero(np.diff(pairs[np.lexsort((labels.times.instants, series))]))
    return role == "replicate" and changes == pairs.max()


def _separating(labels: SeriesLabels, columns: Sequence[Column]) -> list[Column]:
    """The columns of few distinct entries that would leave no time repeated."""
    few = [column for column in columns if 3 * len(column.tally) <= len(column.cells)]
    return [column for column in few if labels.repeats(column) == 0]


def _add_unnamed(
    labels: SeriesLabels, columns: list[Column], given: dict[str, list[Column]], staged: bool
) -> None:
    """Recognise label columns by their entries, where their names say nothing."""
    texts = [c for c in columns if not c.is_numeric and not names.is_extra(c.heading)]
    for column in texts:
        free = not staged and "stage" not in given and not labels.columns["stage"]
        if free and _are_stages(_entries(column)) and labels.repeats():
            labels.add("stage", column)
    if "replicate" in given or labels.columns["replicate"]:
        return
    tagged = [column for column in texts if column not in labels.values and _are_tags(column)]
    found = [c for c in _separating(labels, tagged) if _is_label(labels, c, "replicate", [])]
    if len(found) == 1:
        labels.add("replicate", found[0])


def _are_tags(column: Column) -> bool:
    entries = {text(cell).casefold() for cell in column.tally}
    tags = all(names.is_serial(x) or names.is_replicate_tag(names.words(x)) for x in entries)
    return tags and entries != {"m", "f"}


def check_no_repeats(labels: SeriesLabels, others: Sequence[Column]) -> None:
    """Refuse a time that comes twice in one series."""
    keys = codes(labels.times.instants, labels.coded(*labels.values))
    first = np.unique(keys, return_index=True)[1]
    for index in np.flatnonzero(first[keys] != np.arange(len(keys))).tolist():
        column, owner = labels.times.column, labels.of(*ROLES)[index]
        message = column.fault(index, "is a duplicate time: it repeats row ")
        message += f"{column.rows[first[keys[index]]]}{f' for {owner!r}' if owner else ''}. "
        helpful = [c.name for c in _separating(labels, others) if not all(map(is_value, c.tally))]
        helpful = helpful or [c.name for c in _separating(labels, others)]
        if helpful and labels.repeats() > 2:
            role, other = ROLES[:2] if labels.columns["replicate"] else ROLES[1::-1]
            raise PopjaxError(
                f"{message}The rows differ in {listed(helpful)}: say what that is with "
                f"{role}={helpful[0]!r}, or with {other}= or stage=; or keep some rows with where=."
            )
        raise PopjaxError(
            f"{message}Correct or remove one of them; or, if they belong to different "
            "populations, name the column that says so with replicate=."
        )
