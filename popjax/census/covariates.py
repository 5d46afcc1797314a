"""Columns such as the weather, which are read only when a model asks for them."""

import numpy as np

from popjax.census import names
from popjax.census.cells import Column, find_column, listed
from popjax.census.counts import Numbers
from popjax.core.errors import PopjaxError


class CovariateColumns:
    """The columns of a table that could be covariates.

    Args:
        sources: Each column, and the rows of the table that its cells are in.
        times: The time of each row.
        rows: The rows of each replicate, by its label.
    """

    def __init__(
        self,
        sources: dict[Column, np.ndarray],
        numbers: Numbers,
        times: np.ndarray,
        rows: dict[str, np.ndarray],
    ) -> None:
        self._sources, self._numbers, self._times, self._rows = sources, numbers, times, rows

    def column_of(self, covariate: str, given: str | None) -> str:
        """The name of the column that the user gave, or else of the one called `covariate`."""
        columns = list(self._sources)
        found = [find_column(columns, given or covariate)]
        if found == [None] and not given:
            found = [c for c in columns if names.meaning(c.heading) == names.meaning(covariate)]
        if len(found) == 1 and found[0]:
            return found[0].name
        likely = [
            c.name for c in columns if set(names.words(covariate)) <= set(names.words(c.name))
        ]
        example = {covariate: (likely or [columns[-1].name])[0]}
        raise PopjaxError(
            f"The model reads the covariate {covariate}, but it is not clear which of "
            f"{listed(c.name for c in columns)} holds it. Say so, as with columns={example}."
        )

    def read(self, name: str) -> dict[str, np.ndarray]:
        """For each replicate, a row of times above a row of values, which are NaN in the gaps."""
        column = next(column for column in self._sources if column.name == name)
        values, records = np.full(len(self._times), np.nan), {}
        values[self._sources[column]] = self._numbers.signed(column)
        for label, rows in self._rows.items():
            times, at = np.unique(self._times[rows], return_inverse=True)
            low, high = np.full((2, len(times)), np.nan)
            np.fmin.at(low, at, values[rows])  # a long table has a row for each stage
            np.fmax.at(high, at, values[rows])
            for index in np.flatnonzero(low < high):
                raise PopjaxError(
                    f"{name!r} is both {low[index]:g} and {high[index]:g} at time "
                    f"{times[index]:g} of replicate {label}. Give it one value at each time."
                )
            records[label] = np.array([times, high])
        return records
