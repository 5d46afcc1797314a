"""A census: counts over time, in replicates, before any model is named."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from popjax.census.cells import listed
from popjax.census.covariates import CovariateColumns
from popjax.census.matching import Match, Variable, match_columns, summed_observables
from popjax.census.observations import Observations, Replicate
from popjax.core.errors import PopjaxError, warn

if TYPE_CHECKING:
    import pandas as pd

#: By covariate and then by replicate: a row of times above a row of values.
Records = dict[str, dict[str, np.ndarray]]


def amount(value: float, unit: str | None) -> str:
    """A span of time in words, such as "2 weeks"."""
    return f"{value:g} {unit or 'time unit'}{'' if value == 1 else 's'}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Census:
    """What `read_census` returns. Print it to see how the file was read.

    Attributes:
        source: The name of the file, and of the sheet.
        replicates: The series. Their `counts` have a column for each of `names`.
        interval: The time that is one step of a map.
        unit: "day", "week", "month", "year", "step" and so on, or None if the file does not say.
    """

    source: str
    replicates: tuple[Replicate, ...]
    interval: float
    unit: str | None
    _variables: tuple[Variable, ...]
    _roles: dict[str, tuple[str, ...]]
    _given: dict[str, tuple[str, ...]]
    _ignored: tuple[str, ...]
    _notes: tuple[str, ...]
    _covariates: CovariateColumns | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of numbers, or the stages of a long table."""
        return tuple(variable.name for variable in self._variables)

    @property
    def report(self) -> str:
        """Which column was taken for what, the census interval, and every guess that was made."""
        unused = [name for name in self.names if name not in counted_names(self)]
        taken = [f"counts: {listed(counted_names(self), 20)}"]
        return self._report(self.replicates, taken, [*unused, *self._ignored], [])

    def __repr__(self) -> str:
        return self.report

    def to_dataframe(self) -> "pd.DataFrame":
        """The counts as a pandas DataFrame, with a row for each replicate and time."""
        import pandas as pd

        at = [self.names.index(name) for name in counted_names(self)]
        lengths = [len(replicate.times) for replicate in self.replicates]
        keys = {
            "treatment": np.repeat([r.treatment or "" for r in self.replicates], lengths),
            "replicate": np.repeat([r.label for r in self.replicates], lengths),
            "time": np.concatenate([r.times for r in self.replicates]),
        }
        if "treatment" not in self._roles:
            del keys["treatment"]
        counts = np.concatenate([replicate.counts[:, at] for replicate in self.replicates])
        return pd.concat(
            [pd.DataFrame(keys), pd.DataFrame(counts, columns=counted_names(self))], axis=1
        )

    def match(self, observables: Sequence[str], covariates: Sequence[str] = ()) -> Observations:
        """The counts of a model's observables, such as ["L", "P", "A"], with any covariates.

        Observables that have no column are left out. If none has one, or a choice is not clear,
        the error says what to give `read_census`.
        """
        notes: list[str] = []
        try:
            columns, records = self._read_covariates(covariates)
            given = {k: v for k, v in self._given.items() if k not in covariates}
            variables = [v for v in self._variables if v.name not in columns.values()]
            match = self._match_columns(observables, variables, given, notes)
            used = {column for found in match.values() for column in found.values()}
            for name in used - set(self.names):
                raise PopjaxError(f"The column {name!r} holds no counts. Name another in columns=.")
            check_readable(self, used)
            if not (replicates := tuple(self._matched(match, records))):
                raise PopjaxError(f"Every count in {listed(sorted(used))} is missing.")
        except PopjaxError as error:
            raise PopjaxError(f"{self.source}: {error}") from None
        used |= {*columns.values(), *(part for name in used for part in name.split(" + "))}
        summed = {part for name in match for part in summed_observables(name, observables)}
        absent = [name for name in observables if name not in summed]
        spare = [name for name in counted_names(self) if name not in used]
        # A total has no column when its classes have, and that is no sign of a misspelling.
        if spare and set(absent) - {"N"} and not given:
            warn(
                f"{self.source} has no column for {', '.join(absent)}, and {listed(spare)} is not "
                f"used. If they go together, give columns={{{absent[0]!r}: {spare[0]!r}}}."
            )
        source = "stage" if "stage" in self._roles else "column"
        taken = [f"{name}: {_cited(list(found.values()), source)}" for name, found in match.items()]
        taken += [f"covariate {name}: column {column!r}" for name, column in columns.items()]
        taken += [f"not counted: {', '.join(absent)}"] if absent else []
        if gaps := sum(int(np.isnan(replicate.counts).sum()) for replicate in replicates):
            notes.append(f"Missing counts: {gaps}.")
        unused = [name for name in (*self.names, *self._ignored) if name not in used]
        report = self._report(replicates, taken, unused, notes)
        counted = {name: ", ".join(found.values()) for name, found in match.items()}
        return Observations(counted, replicates, self.interval, self.unit, report)

    def _match_columns(
        self,
        observables: Sequence[str],
        variables: Sequence[Variable],
        given: Mapping[str, Sequence[str]],
        notes: list[str],
    ) -> Match:
        try:
            return match_columns(observables, variables, given, self._same, notes)
        except PopjaxError as error:
            if "stage" not in self._roles or given:
                raise
            column = self._roles["stage"][0]
            raise PopjaxError(
                f"{error} These are the entries of {column!r}, which was taken to name stages. If "
                f"it names populations, read the file with stage=False and replicate={column!r}, "
                f"or keep one with where={{{column!r}: {self.names[0]!r}}}."
            ) from None

    def _read_covariates(self, covariates: Sequence[str]) -> tuple[dict[str, str], Records]:
        columns, records = {}, {}
        for name in covariates:
            if self._covariates is None:
                raise PopjaxError(
                    f"The model reads the covariate {name}, but no column holds it. Add one, or "
                    "give the model its values with pj.environments.Observed(values, times)."
                )
            columns[name] = self._covariates.column_of(name, self._given.get(name, [None])[0])
            records[name] = self._covariates.read(columns[name])
        return columns, records

    def _same(self, first: str, second: str) -> bool:
        a, b = self.names.index(first), self.names.index(second)
        return not (self._variables[a].fault or self._variables[b].fault) and all(
            np.array_equal(r.counts[:, a], r.counts[:, b], equal_nan=True) for r in self.replicates
        )

    def _matched(self, match: Match, records: Records) -> Iterator[Replicate]:
        alone = not {"replicate", "treatment"} & self._roles.keys()
        for replicate in self.replicates:
            for tag in next(iter(match.values())):
                counts = replicate.counts[:, [self.names.index(c[tag]) for c in match.values()]]
                kept = ~np.isnan(counts).all(axis=1)
                if kept.any():
                    label = tag if tag and alone else "/".join(filter(None, (replicate.label, tag)))
                    steps = replicate.steps[kept] - replicate.steps[kept][0]
                    whole = np.abs(steps - np.round(steps)) < 1e-6
                    steps = np.where(whole, np.round(steps), steps)
                    times = replicate.times[kept]
                    own = {name: each[replicate.label] for name, each in records.items()} or None
                    yield Replicate(label, replicate.treatment, times, steps, counts[kept], own)

    def _report(
        self, replicates: Sequence[Replicate], taken: list[str], unused: list[str], notes: list[str]
    ) -> str:
        times = np.concatenate([replicate.times for replicate in replicates])
        plural = "s" * (len(replicates) > 1)
        details = {
            "time": f", from {times.min():g} to {times.max():g}",
            "replicate": f" ({listed(replicate.label for replicate in replicates)})",
            "treatment": f" ({listed(dict.fromkeys(r.treatment for r in replicates))})",
        }
        roles = [
            f"{role}: {_cited(columns, 'column')}{details.get(role, '')}"
            for role, columns in self._roles.items()
        ]
        lines = [
            roles[0],
            f"interval: {amount(self.interval, self.unit)}, which is one step of a map",
            *roles[1:],
            *taken,
            *([f"not used: {listed(unused, 20)}"] if unused else []),
            *self._notes,
            *notes,
        ]
        title = f"{self.source}: {len(times)} censuses of {len(replicates)} replicate{plural}"
        return "\n  ".join([title, *lines])


def with_columns(census: Census, columns: Mapping[str, list[list[str]]]) -> Census:
    """`census` with the user's choice of columns. Those in an inner list are added up."""
    variables, replicates, given = list(census._variables), census.replicates, dict(census._given)
    for name, chosen in columns.items():
        given[name] = tuple(" + ".join(parts) for parts in chosen)
        for total, parts in zip(given[name], chosen, strict=True):
            if len(parts) == 1 or total in census.names:
                continue
            for part in set(parts) - set(census.names):
                raise PopjaxError(f"{part!r} holds no counts, so it cannot be part of {total!r}.")
            at = [census.names.index(part) for part in parts]
            fault = next(filter(None, (variables[i].fault for i in at)), None)
            variables.append(Variable(total, total, "", False, fault))
            replicates = tuple(
                dataclasses.replace(r, counts=np.c_[r.counts, r.counts[:, at].sum(axis=1)])
                for r in replicates
            )
    return dataclasses.replace(
        census, replicates=replicates, _variables=tuple(variables), _given=given
    )


def column_names(census: Census) -> list[str]:
    """The columns that `with_columns` can name."""
    return list(dict.fromkeys([*census.names, *census._ignored]))


def counted_names(census: Census) -> list[str]:
    """The names that look like counts, as against covariates."""
    readable = [variable for variable in census._variables if not variable.fault]
    return [v.name for v in readable if not v.extra] or [v.name for v in readable]


def check_readable(census: Census, names: Collection[str]) -> None:
    """Refuse columns that cannot be read as counts."""
    for variable in census._variables:
        if variable.fault and variable.name in names:
            raise PopjaxError(variable.fault)


def _cited(columns: Sequence[str], kind: str) -> str:
    if len(columns) > 1:
        return f"{kind}s {listed(columns)}"
    unnamed = columns[0].startswith("column ") or columns[0] == "row order"
    return columns[0] if unnamed else f"{kind} {columns[0]!r}"
