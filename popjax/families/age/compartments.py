"""Three ways to hold the individuals of one stage, which give the same numbers.

A cohort is all who entered the stage during one step, so it moves up exactly one place a step.
A stage whose length is no whole number of steps ends inside a cohort, of which only a share
counts. CohortStage are stored whole, as if the stage went on, and that share is applied on reading.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from popjax.core.precision import float_dtype
from popjax.families.age.life_history import Number
from popjax.families.age.rates import AgeStage

MIN_STEPS_IN_A_STAGE = 3
_CERTAIN_DEATH = 50.0

Held = dict[str, PyTree]


class Thinning(NamedTuple):
    """What one step of mortality leaves. It is exact for constant rates and a steady inflow."""

    hazard: Array
    staying: Array
    #: How many must enter during the step for one to be left. Dividing by it ends XLA's fusion,
    #: which would otherwise repeat the whole step for each place where the newcomers are stored.
    entering: Array
    #: The survival of those due to leave during the step.
    leaving: Array


def thinning(mortality: Number, dt: float) -> Thinning:
    """The survival over a step of `dt`."""
    hazard = jnp.minimum(jnp.asarray(mortality * dt, float_dtype()), _CERTAIN_DEATH)
    half = jnp.exp(-hazard / 2)
    staying, square, small = half * half, hazard * hazard, hazard < 1
    # (1 - exp(-x)) / x, by the series of sinh(x/2) / (x/2) where that would lose digits.
    series = 1 + square * (1 / 24 + square * (1 / 1920 + square * (1 / 322560 + square / 92897280)))
    entering = jnp.where(small, 1, hazard) / jnp.where(small, half * series, 1 - staying)
    return Thinning(hazard, staying, entering, staying * entering)


def by_cohort(factor: Array) -> Array:
    """A part of a `Thinning`, without the entry for those who enter if it depends on age."""
    return factor[1:] if factor.ndim else factor


class Compartment(abc.ABC):
    """The individuals of `stage`, in `size` cohorts, `clock` steps after they were loaded.

    Their numbers are passed around as `held`.
    """

    def __init__(self, stage: AgeStage, size: int, oldest: float, clock: Array) -> None:
        self.stage, self.size, self.dt, self.clock = stage, size, stage.model.dt, clock
        if stage.length is None:
            self.last_age: Number = jnp.maximum(oldest, stage.start + self.dt)
            return
        # Rates are read a sixth of a step inside each end, which cancels the error of summing them.
        self.last_age = stage.start + stage.length - self.dt / 6
        steps = jnp.asarray(stage.length / self.dt, float_dtype())
        self.whole = jnp.clip(jnp.round(steps).astype(jnp.int32), MIN_STEPS_IN_A_STAGE, size - 2)
        # On the grid, minimum and maximum tie, and JAX then averages the slopes on the two sides.
        # That makes the derivative by a stage age central, so rounding must not break the tie.
        part = steps - self.whole
        rounding = jnp.abs(part) < 4 * jnp.finfo(float_dtype()).eps * (
            steps + stage.start / self.dt
        )
        self.part = part - jax.lax.stop_gradient(jnp.where(rounding, part, 0))

    def fits(self) -> Array | bool:
        """Whether the stage is neither too short for the step nor too long for its cohorts."""
        return self.stage.length is None or jnp.abs(self.part) <= 0.5

    def inside(self) -> Array | np.ndarray:
        """The share of each cohort that is still in the stage."""
        if self.stage.length is None:
            return np.ones(self.size)
        return jnp.minimum(jnp.maximum(self.whole - jnp.arange(self.size) + self.part, 0), 1)

    def _ending(self) -> tuple[int, Array, Array]:
        """`inside` for the cohorts `whole - 2` to `whole`."""
        return 1, jnp.minimum(1 + self.part, 1), jnp.maximum(self.part, 0)

    def _due(self, ending: Array | tuple[Array, ...]) -> Array:
        """How many of those three cohorts reach the end of the stage in the next step."""
        _, second, third = self._ending()
        return ending[0] * (1 - second) + ending[1] * (second - third) + ending[2] * third

    def ages(self) -> Array:
        """The mean age of each entry of `counts`."""
        return jnp.asarray(self.stage.start + self.dt / 2, float_dtype())

    def ages_in_step(self) -> Array:
        """The ages at which to read mortality."""
        return self.ages()

    @abc.abstractmethod
    def load(self, cohorts: Array) -> Held:
        """Hold `cohorts`, youngest first, at clock 0. The very last one has no upper age."""

    @abc.abstractmethod
    def cohorts(self, held: Held) -> Array:
        """The inverse of `load`."""

    @abc.abstractmethod
    def counts(self, held: Held) -> Array:
        """The individuals in the stage: by cohort if rates depend on age, otherwise their total."""

    @abc.abstractmethod
    def leaving(self, held: Held, thinned: Thinning) -> Array:
        """How many reach the next stage during the step."""

    @abc.abstractmethod
    def advance(self, held: Held, thinned: Thinning, arriving: Array) -> Held:
        """The stage one step on."""

    def counts_after(self, held: Held, thinned: Thinning, arriving: Array) -> Array:
        """`counts` one step on."""
        return self.counts(self.advance(held, thinned, arriving))


class CohortStage(Compartment):
    """The general solver: every cohort has its own rates."""

    def ages(self) -> Array:
        middles = jnp.arange(self.size) + self.inside() / 2
        return jnp.minimum(self.stage.start + middles * self.dt, self.last_age)

    def ages_in_step(self) -> Array:
        """Of those who enter, and then of each cohort."""
        steps = np.maximum(np.arange(self.size + 1), 1 / 6)
        return jnp.minimum(self.stage.start + steps * self.dt, self.last_age)

    def load(self, cohorts: Array) -> Held:
        return {"cohorts": cohorts}

    def cohorts(self, held: Held) -> Array:
        return held["cohorts"]

    def counts(self, held: Held) -> Array:
        return held["cohorts"] * self.inside()

    def leaving(self, held: Held, thinned: Thinning) -> Array:
        survivors = held["cohorts"] * by_cohort(thinned.leaving)
        return self._due(jax.lax.dynamic_slice_in_dim(survivors, self.whole - 2, 3))

    def advance(self, held: Held, thinned: Thinning, arriving: Array) -> Held:
        aged = held["cohorts"] * by_cohort(thinned.staying)
        entered = arriving / jnp.ravel(thinned.entering)[:1]
        last = aged[-2:-1] + aged[-1:] if self.stage.length is None else aged[-2:-1]
        return {"cohorts": jnp.concatenate([entered, aged[:-2], last])}


class _RingBuffer(NamedTuple):
    """For each of the latest steps, how many entered and the hazard. It is written backwards."""

    entered: Array
    hazards: Array

    @staticmethod
    def of(cohorts: Array) -> "_RingBuffer":
        return _RingBuffer(cohorts, jnp.zeros_like(cohorts))

    def _place(self, clock: Array, back: Array | int) -> Array:
        size = len(self.entered)
        return jax.lax.rem(
            jnp.asarray(size + back - jax.lax.rem(clock, jnp.int32(size)), jnp.int32),
            jnp.int32(size),
        )

    def pushed(self, clock: Array, entered: Array, hazard: Array) -> "_RingBuffer":
        place = self._place(clock, 0)
        put = jax.lax.dynamic_update_index_in_dim
        return _RingBuffer(
            put(self.entered, entered, place, 0), put(self.hazards, hazard, place, 0)
        )

    def back(self, clock: Array, steps: Array) -> tuple[Array, Array]:
        place = self._place(clock, steps)
        return self.entered[place], self.hazards[place]

    def cohorts(self, clock: Array) -> Array:
        entered, hazards = self.back(clock, jnp.arange(len(self.entered)))
        return entered * jnp.exp(hazards - jnp.cumsum(hazards))


class DelayStage(Compartment):
    """A stage in which all share their rates, at a cost per step that ignores its length.

    It keeps a running total, the last three cohorts, and the running hazard that a cohort meets on
    its way to them. Once in each passage through the stage, both running sums are replaced by ones
    begun afresh with no subtraction. So rounding cannot build up, and perturbing a sum leaves no
    trace that could pass for a Lyapunov exponent.
    """

    def load(self, cohorts: Array) -> Held:
        zero = jnp.zeros((), float_dtype())
        return {
            "ring": _RingBuffer.of(cohorts),
            "total": jnp.sum(cohorts * self.inside()),
            "ending": tuple(cohorts[self.whole - back] for back in (2, 1, 0)),
            "hazard": zero,
            "fresh": (zero, zero),
        }

    def cohorts(self, held: Held) -> Array:
        return held["ring"].cohorts(self.clock)

    def counts(self, held: Held) -> Array:
        return held["total"]

    def leaving(self, held: Held, thinned: Thinning) -> Array:
        return self._due(held["ending"]) * thinned.leaving

    def counts_after(self, held: Held, thinned: Thinning, arriving: Array) -> Array:
        staying = held["total"] - self._due(held["ending"])
        total = staying * thinned.staying + arriving / thinned.entering
        return jnp.where(total < 0, 0, total)

    def advance(self, held: Held, thinned: Thinning, arriving: Array) -> Held:
        entered, staying = arriving / thinned.entering, thinned.staying
        # Reading only after writing lets XLA update the ring in place.
        ring = held["ring"].pushed(self.clock + 1, entered, thinned.hazard)
        entered_then, hazard_then = ring.back(self.clock + 1, self.whole - 2)
        fresh = held["fresh"][0] * staying + entered, held["fresh"][1] + thinned.hazard
        renewed = jax.lax.rem(self.clock + 1, self.whole - 2) == 0
        hazard = jnp.where(renewed, fresh[1], held["hazard"] + thinned.hazard - hazard_then)
        ending = entered_then * jnp.exp(-hazard), *(x * staying for x in held["ending"][:2])
        recount = sum((a * b for a, b in zip(self._ending(), ending, strict=True)), fresh[0])
        return {
            "ring": ring,
            "total": jnp.where(renewed, recount, self.counts_after(held, thinned, arriving)),
            "ending": ending,
            "hazard": hazard,
            "fresh": tuple(jnp.where(renewed, 0, total) for total in fresh),
        }


class OpenEndedStage(Compartment):
    """A last stage in which all share their rates. Its ages are recorded only for plots."""

    def load(self, cohorts: Array) -> Held:
        return {"total": cohorts.sum(), "record": _RingBuffer.of(cohorts[:-1])}

    def cohorts(self, held: Held) -> Array:
        recorded = held["record"].cohorts(self.clock)
        return jnp.append(recorded, jnp.maximum(held["total"] - recorded.sum(), 0))

    def counts(self, held: Held) -> Array:
        return held["total"]

    def leaving(self, held: Held, thinned: Thinning) -> Array:
        return jnp.zeros((), float_dtype())

    def advance(self, held: Held, thinned: Thinning, arriving: Array) -> Held:
        entered = arriving / thinned.entering
        return {
            "total": held["total"] * thinned.staying + entered,
            "record": held["record"].pushed(self.clock + 1, entered, thinned.hazard),
        }
