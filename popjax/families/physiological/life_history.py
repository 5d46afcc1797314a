"""What a user says of one individual and its environment. The numerics read only this."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.fields import option
from popjax.core.model import Model
from popjax.core.precision import float_dtype

Number: TypeAlias = Array | float
Numbers: TypeAlias = Number | Sequence[Number]
Named: TypeAlias = dict[str, Array]
Values: TypeAlias = Mapping[str, Number]
#: Each entry is a number, or a list of the length that all the lists have.
Columns: TypeAlias = Mapping[str, Numbers]
StageEnds: TypeAlias = Mapping[str, Number | None]
#: A state, its least and greatest value, and the number of bins between them.
Bins: TypeAlias = tuple[str, float, float, int]

_Tree = TypeVar("_Tree")


class CumulativeIngredients(NamedTuple):
    """Which of them a model defines."""

    growth_curve: bool
    survival: bool
    offspring: bool


def _as_bins(bins: object) -> object:
    return tuple(bins) if isinstance(bins, list) else bins


class LifeHistory(Model):
    """The ingredients and options of a `Physiological` model, which adds the solver to them."""

    dt: float = option(1.0, kw_only=True)
    cohorts: int = option(512, kw_only=True)
    panels: int = option(12, kw_only=True)
    bins: Bins | None = option(None, converter=_as_bins, kw_only=True)

    # The individual.

    def state_at_birth(self, env: Named) -> Columns:
        """A newborn's state; lists of one length give several states at birth."""
        return {"age": 0.0}

    def stages(self, i: Named, env: Named) -> StageEnds:
        """The stages in order, each with a number that rises through zero where it ends.

        The last has None, or else ends in death. Nobody returns to an earlier stage.
        """
        return {"N": None}

    def growth(self, i: Named, env: Named, stage: str) -> Values:
        """The rate of change of each state. One called `age` need not be listed."""
        if not self._cumulative().growth_curve:
            return {}
        return _initial_slope(lambda time: reals(self.growth_curve(i, env, stage, time)))

    def mortality(self, i: Named, env: Named, stage: str) -> Number:
        """The chance of dying, per unit of time."""
        return -_initial_slope(
            lambda time: jnp.asarray(self.survival(i, env, stage, time), float_dtype())
        )

    def fecundity(self, i: Named, env: Named, stage: str) -> Numbers:
        """Offspring per unit of time; a list, if there are several states at birth."""
        return _initial_slope(
            lambda time: jnp.asarray(self.offspring(i, env, stage, time), float_dtype())
        )

    def impact(self, i: Named, env: Named, stage: str) -> Values:
        """What one individual adds to each population total, such as intake or biomass."""
        return {}

    def destinations(self, env: Named) -> Columns:
        """The states that an individual can jump to at random, as lists of one length."""
        return {}

    def transitions(self, i: Named, env: Named, stage: str) -> Numbers:
        """The transition kernel: the rate of jumping to each of the `destinations`."""
        return 0

    # The cumulative ingredients, each of which can stand in for a rate.

    def growth_curve(self, i: Named, env: Named, stage: str, time: Array) -> Values:
        """The state after `time` in a constant environment, in place of `growth`."""
        raise NotImplementedError

    def survival(self, i: Named, env: Named, stage: str, time: Array) -> Number:
        """The chance of living for a further `time`, in place of `mortality`."""
        raise self._lacking("mortality", "survival")

    def offspring(self, i: Named, env: Named, stage: str, time: Array) -> Numbers:
        """Offspring expected within `time`, allowing for death, in place of `fecundity`."""
        raise self._lacking("fecundity", "offspring")

    # The environment and the population.

    def initial_environment(self) -> Values:
        """The starting value of each variable in `feedback`, and a guess at each in `balance`."""
        return {}

    def feedback(self, env: Named, totals: Named) -> Values:
        """The rates of change of amounts such as a resource (eq. 4.2).

        `totals` holds each impact summed over the population, the number in each stage, and `N`.
        """
        return {}

    def balance(self, env: Named, totals: Named) -> Values:
        """The values of variables that follow the population at once (eq. 4.3)."""
        return {}

    def forcing(self, t: Array) -> Values:
        """The values of variables that are given functions of time."""
        return {}

    def initial_population(self, env: Named) -> Columns:
        """The states of the first cohorts and their `number`; by default one newborn."""
        newborns = as_table(self.state_at_birth(env))
        return newborns | {"number": 1 / max(map(len, newborns.values()))}

    def _cumulative(self) -> CumulativeIngredients:
        own = type(self)
        pairs = (
            (own.growth_curve, LifeHistory.growth_curve),
            (own.survival, LifeHistory.survival),
            (own.offspring, LifeHistory.offspring),
        )
        return CumulativeIngredients(*(callable(a) and a is not b for a, b in pairs))

    def _lacking(self, rate: str, cumulative: str) -> PopjaxError:
        return PopjaxError(
            f"{type(self).__name__} needs {rate}(self, i, env, stage), or else "
            f"{cumulative}(self, i, env, stage, time)."
        )


def _initial_slope(after: Callable[[Array], _Tree]) -> _Tree:
    """The rate that a cumulative ingredient implies."""
    return jax.jvp(after, (jnp.zeros((), float_dtype()),), (jnp.ones((), float_dtype()),))[1]


def as_table(columns: Columns) -> Named:
    """Numbers and lists of numbers, as arrays of one length."""
    arrays = [jnp.atleast_1d(jnp.asarray(value, float_dtype())) for value in columns.values()]
    return dict(zip(columns, jnp.broadcast_arrays(*arrays), strict=True))


def reals(values: Values) -> Named:
    return {
        name: jax.lax.convert_element_type(value, float_dtype()) for name, value in values.items()
    }
