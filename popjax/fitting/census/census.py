"""A census: counts over time, in replicates, before any model is named."""

import dataclasses
from collections.abc import Sequence

from popjax.core.errors import PopjaxError
from popjax.fitting.census.observations import Observations, Replicate


@dataclasses.dataclass(frozen=True, eq=False)
class Census:
    """What `read_census` returns."""

    source: str
    names: tuple[str, ...]
    replicates: tuple[Replicate, ...]
    interval: float
    unit: str | None

    def match(self, observables: Sequence[str]) -> Observations:
        """The counts of a model's observables. Those with no column are left out."""
        columns = {name: name for name in observables if name in self.names}
        if not columns and len(observables) == len(self.names):
            columns = dict(zip(observables, self.names, strict=True))
        if not columns:
            raise PopjaxError("No column matches an observable. Name them with columns=.")
        at = [self.names.index(column) for column in columns.values()]
        replicates = tuple(dataclasses.replace(r, counts=r.counts[:, at]) for r in self.replicates)
        report = "\n".join(f"{name}: column {column!r}" for name, column in columns.items())
        return Observations(columns, replicates, self.interval, self.unit, report)
