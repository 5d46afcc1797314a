"""Equilibria: each newborn replaces itself, and the population's impact holds the environment."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import Steady, Unknowns, log_ratio, varies_in_time
from popjax.families.physiological import cohorts as co
from popjax.families.physiological.characteristic import Linearisation, linearised
from popjax.families.physiological.course import any_failure, lives
from popjax.families.physiological.inspection import life_of
from popjax.families.physiological.life import Life, named, stacked
from popjax.families.physiological.life_history import LifeHistory, Named
from popjax.families.physiological.pool import restored
from popjax.families.physiological.renewal import per_birth

_MAX_LEFT_OUT_IN_TURN = 6


class PhysiologicalSteady(Steady):
    """The unknowns are the environment variables that feed back, and then the birth rate."""

    model: LifeHistory

    #: Multiples of the starting environment and birth rate.
    trials: ClassVar[tuple[tuple[float, float], ...]] = ((1, 1), (30, 1e-3), (1 / 30, 1e3))

    @property
    def life(self) -> Life:
        return life_of(self.model)

    def start(self) -> Unknowns:
        life = self.life
        pool = restored(self.model.initial_state())
        totals = co.totals(life, pool.env, pool.founders)
        number = life.with_population(totals)["N"]
        values, implied = dict(pool.env), life.response(pool.env, totals)
        for name in life.layout.algebraic:
            fallback = jnp.where(implied[name] != 0, implied[name], number)
            values[name] = jnp.where(values[name] != 0, values[name], fallback)
        births = number / (100 * self.model.dt)
        return jnp.append(stacked(values, life.layout.unknown), births)

    def guesses(self) -> Array:
        layout, start = self.life.layout, self.start()
        dynamic = np.arange(start.size) < len(layout.dynamic)
        factors = np.array([np.where(dynamic, *trial) for trial in self.trials])
        return factors.astype(float_dtype()) * jnp.where(start != 0, start, 1)

    def boundary_guesses(self) -> Array:
        start, count = self.start(), len(self.life.layout.dynamic)
        dynamic = np.arange(start.size) < count
        alone = np.eye(start.size)[: min(count, _MAX_LEFT_OUT_IN_TURN)]
        kept = np.vstack([1 - alone[::-1], dynamic, dynamic - alone[::-1], alone])
        first = np.sort(np.unique(kept, axis=0, return_index=True)[1])
        return kept[first].astype(float_dtype()) * start

    def any_sign(self) -> np.ndarray:
        layout = self.life.layout
        return np.array([name in layout.algebraic for name in (*layout.unknown, None)])

    def residual(self, x: Unknowns) -> Unknowns:
        response, R0, dynamic = self._balance(x)
        return jnp.append(response - jnp.where(dynamic, 0, x[:-1]), x[-1] * (R0 - 1))

    def search_residual(self, x: Unknowns, logged: Array) -> Unknowns:
        response, R0, dynamic = self._balance(x)
        env, births = x[:-1], x[-1]
        per_unit = response / jnp.where(logged[:-1], env, 1)
        imbalance = log_ratio(response, env, logged[:-1] & ~dynamic)
        growth = jnp.where(logged[-1], jnp.log(R0), births * (R0 - 1))
        return jnp.append(jnp.where(dynamic, per_unit, imbalance), growth)

    def observables(self, x: Unknowns) -> Named:
        life, env = self._environment(x)
        lifetime = lives(life, env).lifetime
        entering = x[-1] * per_birth(life, lifetime)[1]
        return life.observables(env, co.summed(entering, lifetime.totals))

    def status(self, x: Unknowns) -> Array:
        life, env = self._environment(x)
        forced = status_if(varies_in_time(life.forcing), Status.NO_EQUILIBRIUM)
        return first_failure(forced, any_failure(lives(life, env).status))

    def modes(self, x: Unknowns) -> Array:
        return self._linearised(x).modes(3)

    def leading_mode(self, x: Unknowns) -> Array:
        return self._linearised(x).modes(1)[0]

    def characteristic(self, x: Unknowns, z: Array) -> Array:
        return self._linearised(x).characteristic(z)

    def _linearised(self, x: Unknowns) -> Linearisation:
        absent = jnp.abs(x[-1]) <= 1e-3 * self.start()[-1]
        return linearised(*self._environment(x), x[-1], absent)

    def _environment(self, x: Unknowns) -> tuple[Life, Named]:
        life = self.life
        return life, life.forcing(0.0) | named(x, life.layout.unknown)

    def _balance(self, x: Unknowns) -> tuple[Array, Array, np.ndarray]:
        """The environment's response, R0, and which variables are dynamic."""
        life, env = self._environment(x)
        course = lives(life, env)
        R0, entering = per_birth(life, course.lifetime)
        response = life.response(env, co.summed(x[-1] * entering, course.lifetime.totals))
        # A life with a jump in its rates is still followed to its end; `status` reports it.
        ended = (course.status == Status.OK) | (course.status == Status.NOT_DIFFERENTIABLE)
        names = life.layout.unknown
        dynamic = np.arange(len(names)) < len(life.layout.dynamic)
        return stacked(response, names), jnp.where(ended.all(), R0, jnp.nan), dynamic
