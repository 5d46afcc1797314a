"""The options of `read_census`, checked."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from popjax.core.errors import PopjaxError

#: A column or a sheet: its name, or its position from 0.
Name = str | int
Names = Name | Sequence[Name]


def as_list(given: object) -> list[Any]:
    """What an option lists: nothing for None or False, and one item for anything but a list."""
    if given is None or given is False:
        return []
    return list(given) if isinstance(given, list | tuple | range | set) else [given]


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """See `read_census`."""

    sheet: Name | None = None
    time: Names | None = None
    replicate: Names | None = None
    columns: Mapping[str, Names] | None = None
    treatment: Names | None = None
    stage: Name | None = None
    count: Name | None = None
    interval: float | None = None
    missing: str | float | Sequence[str | float] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    where: Mapping[Name, object] | None = None

    def __post_init__(self) -> None:
        def lists_something(value: object) -> bool:
            return isinstance(value, Mapping) and all(map(as_list, value.values()))

        span = isinstance(self.interval, numbers.Real) and 0 < float(self.interval) < math.inf
        for name, valid, expected in (
            (
                "columns",
                lists_something(self.columns),
                "a dict from observables to columns, such as {'L': 'Larvae'}",
            ),
            (
                "where",
                lists_something(self.where),
                "a dict from columns to the entries to keep, such as {'Species': 'hare'}",
            ),
            ("interval", span, "a number greater than 0, in the unit of the times"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("dayfirst", isinstance(self.dayfirst, bool), "True or False"),
            ("encoding", isinstance(self.encoding, str), "a name such as 'cp1252'"),
        ):
            if (value := getattr(self, name)) is not None and not valid:
                raise PopjaxError(f"{name} must be {expected}, not {value!r}.")

    @property
    def labels(self) -> dict[str, Names | None]:
        return {"treatment": self.treatment, "replicate": self.replicate, "stage": self.stage}

    @property
    def wanted(self) -> dict[str, list[Name]]:
        return {name: as_list(given) for name, given in (self.columns or {}).items()}


READ_OPTIONS = tuple(field.name for field in dataclasses.fields(ReadOptions))
