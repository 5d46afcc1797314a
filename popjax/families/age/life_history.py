"""What a user says of an age-structured population. The numerics read only this."""

import abc
from collections.abc import Callable, Mapping
from typing import TypeAlias

from jaxtyping import Array

from popjax.core.fields import option
from popjax.core.model import Model
from popjax.families.age.grid import AgeGrid

Number: TypeAlias = Array | float
Totals: TypeAlias = dict[str, Number]
#: One number, an array shaped like `age`, or a dict of those by stage.
Rate: TypeAlias = Number | Mapping[str, Number]


class AgeLifeHistory(Model):
    """The rates and options of an `AgeStructured` model, which adds the solver to them."""

    dt: float = option(None, kw_only=True)  # type: ignore[assignment]
    max_age: float | None = option(None, kw_only=True, repr=False)
    density: Callable[[Array], Rate] | None = option(None, kw_only=True, repr=False)
    fast_path: bool = option(True, kw_only=True, repr=False)
    _grid: AgeGrid = option(None, init=False, repr=False)

    def stages(self) -> Totals:
        """The age at which each stage begins, from 0 upwards. The last stage has no end.

        Rates may jump only at these ages. A name that starts with `_` is not an observable.
        """
        return {"N": 0.0}

    @abc.abstractmethod
    def mortality(self, age: Array, t: Array, totals: Totals) -> Rate:
        """Deaths per individual and unit of time."""

    @abc.abstractmethod
    def fertility(self, age: Array, t: Array, totals: Totals) -> Rate:
        """Births per individual and unit of time."""

    def weights(self, age: Array, t: Array) -> Mapping[str, Rate]:
        """Further totals, each with the weight of an individual: `{"biomass": age**3}`."""
        return {}

    def entry_births(self, t: Array, totals: Totals) -> Totals:
        """The offspring that an individual has at the moment of reaching each stage."""
        return {}

    def entry_survival(self, t: Array, totals: Totals) -> Totals:
        """The share that survives the moment of reaching each stage; 1 if it is left out."""
        return {}

    def initial_density(self, age: Array) -> Rate | None:
        """Individuals per unit of age at time 0, or None to start from `initial_totals`."""
        return None

    def initial_totals(self) -> Totals:
        """The number in each stage at time 0: by default one, in the last that is observed.

        Their ages are spread evenly or, in the last stage, in proportion to survival.
        """
        stages = list(self.stages())
        return {([name for name in stages if not name.startswith("_")] or stages)[-1]: 1.0}
