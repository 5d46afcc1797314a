"""All that is known of a fit, as the data that reports read and that a saved fit holds."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from popjax.census import Observations
from popjax.core.capabilities import Ranges
from popjax.core.environment import with_environments
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.fitting.estimate import Estimate
from popjax.fitting.problem.covariates import Covariates, covariates_to_fill
from popjax.fitting.problem.settings import FitSettings


@dataclasses.dataclass(frozen=True, eq=False)
class FitRecord:
    """What was fitted to what, and the outcome.

    Attributes:
        model: The model as it was given, with the fixed values in place.
        source: The name of the census.
        ranges: The values of the parameters that the model's discretisation served.
    """

    model: Model
    observations: Observations
    settings: FitSettings
    estimate: Estimate
    source: str
    ranges: Ranges

    def chosen(self, parameters: str | Sequence[str] | None) -> np.ndarray:
        """The positions of the named estimates; by default of all but the initial states."""
        rows = self.estimate.rows
        if parameters is None:
            return np.array([i for i, row in enumerate(rows) if row.kind != "initial"], int)
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in names:
            check_choice("estimate", name, self.estimate.names, "The fit")
        return np.array([self.estimate.names.index(name) for name in names], int)

    def held_by_treatment(self) -> dict[str, Mapping[str, float]]:
        return {path: v for path, v in self.settings.fixed.items() if isinstance(v, Mapping)}

    @property
    def differs_by_treatment(self) -> bool:
        return bool(self.settings.per_treatment or self.held_by_treatment())

    def rows_of(self, treatment: str | None) -> list[int]:
        """The positions of the parameters that apply in `treatment`."""
        treatments = self.observations.treatments
        if treatment is not None:
            check_choice("treatment", treatment, treatments, "The census")
        elif self.differs_by_treatment:
            raise PopjaxError(
                f"Each treatment ({', '.join(treatments)}) has its own parameters. Choose one, "
                f"with fit.models[{treatments[0]!r}] or treatment={treatments[0]!r}."
            )
        return [
            i
            for i, row in enumerate(self.estimate.rows)
            if row.kind == "parameter" and row.treatment in (None, treatment)
        ]

    def model_of(self, treatment: str | None) -> Model:
        rows = [self.estimate.rows[i] for i in self.rows_of(treatment)]
        values = {row.path: row.value for row in rows}
        values |= {path: each[str(treatment)] for path, each in self.held_by_treatment().items()}
        initial = {f"initial.{name}": value for name, value in self.estimate.initial.items()}
        with precision():
            return self._with_records(treatment).replace(initial | values)

    def _with_records(self, treatment: str | None) -> Model:
        """The model with the covariates of its first replicate, from that one's first census on."""
        if not covariates_to_fill(self.model):
            return self.model
        replicates = self.observations.replicates
        first = next(i for i, each in enumerate(replicates) if treatment in (None, each.treatment))
        covariates = Covariates.of(self.model, self.observations, self.settings.time_unit)
        records = covariates.in_model_time(first, replicates[first].times[0])
        return with_environments(self.model, records)

    @property
    def observables(self) -> list[str]:
        """The observables that were counted, alone or in a sum."""
        parts = (name.split(" + ") for name in self.observations.names)
        return list(dict.fromkeys(part for each in parts for part in each))
