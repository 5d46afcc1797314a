"""The equilibria of an age-structured model and their modes, free of any error from `dt`."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.core.steady import Steady, Unknowns, bound, log_ratio
from popjax.families.age.characteristic import characteristic_function
from popjax.families.age.life_history import AgeLifeHistory, Number, Totals
from popjax.families.age.life_table import BIRTHS, Span, Varying, life_table, lifetime
from popjax.families.age.rates import stages_of
from popjax.families.age.solver import change_beyond_the_grid
from popjax.families.age.table_status import table_status
from popjax.numerics.characteristic_roots import rightmost_roots
from popjax.numerics.euler_lotka import euler_lotka_root
from popjax.numerics.implicit import stop_gradient

_MODES, _MORE_MODES = 4, 10
# Ages beyond those at which this share is alive hardly make the characteristic function turn.
_SIGNIFICANT_SHARE = 0.02
# The error allowed in the characteristic function where modes decay fastest.
_MAX_ERROR = 1e-4
_CYCLES_WITH_VARYING_RATES = 200
_CYCLES_WITH_FIXED_AGES = 32


class AgeSteady(Steady):
    """The unknowns are the birth rate and the totals that feed back."""

    model: AgeLifeHistory

    multiples: ClassVar[tuple[float, ...]] = (1.0, 1e-2, 1e2, 1e-5, 1e5)

    @property
    def _feedback(self) -> tuple[str, ...]:
        return self.model._grid.feedback

    def _totals(self, values: Unknowns) -> Totals:
        unread = dict.fromkeys(self.model._grid.totals, jnp.zeros((), float_dtype()))
        return unread | dict(zip(self._feedback, values, strict=True))

    def _table(self, values: Unknowns) -> list[Span]:
        return life_table(self.model, self._totals(values))

    def _implied(self, x: Unknowns) -> Unknowns:
        sums = lifetime(self._table(x[1:])).sums
        return x[0] * jnp.stack([sums[name] for name in (BIRTHS, *self._feedback)])

    def start(self) -> Unknowns:
        model = self.model
        if model._grid.from_density:
            size = model.abundance(model.initial_state())
        else:
            size = jnp.asarray(sum({**model.initial_totals(), **(model.initial or {})}.values()))
        size = jnp.where(size > 0, size, 1).astype(float_dtype())
        sums = lifetime(self._table(jnp.full(len(self._feedback), size))).sums
        births = size / sum(sums[name] for name in model.stages())
        guess = births * jnp.array([1, *(sums[name] for name in self._feedback)])
        return jnp.where(jnp.isfinite(guess) & (guess != 0), guess, size)

    def residual(self, x: Unknowns) -> Unknowns:
        return self._implied(x) - x

    def search_residual(self, x: Unknowns, logged: Array) -> Unknowns:
        return log_ratio(self._implied(x), x, logged)

    def any_sign(self) -> np.ndarray:
        stages = self.model.stages()
        return np.array([False, *(name not in stages for name in self._feedback)])

    def boundary_guesses(self) -> Array:
        return jnp.zeros((1, 1 + len(self._feedback)), float_dtype())

    def observables(self, x: Unknowns) -> dict[str, Array]:
        sums = lifetime(self._table(x[1:])).sums
        return {name: x[0] * sums[name] for name in self.model._grid.totals if name[0] != "_"}

    def status(self, x: Unknowns) -> Array:
        return table_status(self.model, self._totals(x[1:]))

    def _linearised(self, x: Unknowns) -> tuple[list[Span], Callable[[Array], Array]]:
        spans, push = jax.linearize(self._table, x[1:])
        units = jnp.eye(len(self._feedback), dtype=x.dtype)
        slopes = {name: push(unit) for name, unit in zip(self._feedback, units, strict=True)}
        last = None if self.model._grid.by_age[-1] else list(self.model.stages())[-1]
        return spans, characteristic_function(spans, slopes, x[0], last)

    def _fixed_age_births(self, spans: list[Span]) -> Callable[[Array], Array] | None:
        """The discounted offspring that a newborn will have at fixed ages, if the model has any."""
        if not self.model.entry_births(jnp.zeros(()), self._totals(jnp.ones(len(self._feedback)))):
            return None
        rows = list(zip(spans, lifetime(spans).reaching, strict=True))
        return lambda z: sum(s.entry.births * alive * jnp.exp(-z * s.start) for s, alive in rows)  # type: ignore[return-value]

    def characteristic(self, x: Unknowns, z: Array) -> Array:
        spans, function = self._linearised(x)
        if (at_fixed_ages := self._fixed_age_births(spans)) is None:
            return function(z)
        limit = 1 - at_fixed_ages(z)
        at_limit = (z.imag == 0) & (jnp.abs(limit) < jnp.finfo(float_dtype()).eps ** 0.6)
        return jnp.where(at_limit, limit, function(z))

    def modes(self, x: Unknowns) -> Array:
        return stop_gradient(self)._rightmost(stop_gradient(x), _MODES)

    def more_modes(self, x: Unknowns) -> Array:
        return stop_gradient(self)._rightmost(stop_gradient(x), _MORE_MODES)

    def leading_mode(self, x: Unknowns) -> Array:
        return stop_gradient(self)._rightmost(stop_gradient(x), 1)[0]

    def _floor(self, x: Unknowns, last: Span) -> Array:
        """The decay that would magnify too much the error of holding rates still in old age."""
        rates = last.rates
        assert isinstance(rates, Varying)
        stage, t = stages_of(self.model)[-1], jnp.zeros((), float_dtype())
        change = change_beyond_the_grid(stage, t, self._totals(x[1:]))
        error = jnp.maximum(change, 1e3 * jnp.finfo(float_dtype()).eps)
        hazard = rates.hazards()[1]
        return -jnp.maximum(hazard + jnp.log(_MAX_ERROR / error), hazard / 2) / rates.widths.sum()

    def _rightmost(self, x: Unknowns, count: int) -> Array:
        spans, function = self._linearised(x)
        tail = spans[-1].rates.mortality
        by_age = self.model._grid.by_age
        delay = _last_significant_age(spans[-2]) if by_age[-1] else spans[-1].start
        delay = jnp.where(delay > 0, delay, 1 / tail)
        highest: Number = (
            2 * math.pi * _CYCLES_WITH_VARYING_RATES / delay if any(by_age) else math.inf
        )
        floor = self._floor(x, spans[-2]) if by_age[-1] else -tail - 16 / delay
        limit = jnp.asarray(jnp.nan)
        if (at_fixed_ages := self._fixed_age_births(spans)) is not None:
            # Births at fixed ages never smooth out, so ever faster modes crowd towards a vertical
            # line. Where no mode lies right of it, it bounds the decay and stands for them all.
            limit, _, exists = euler_lotka_root(lambda r: jnp.log(at_fixed_ages(r)))
            limit = jnp.where(exists, limit, jnp.nan)
            limit = jnp.where(
                jnp.abs(limit * delay) < jnp.finfo(float_dtype()).eps ** 0.75, 0, limit
            )
            beside = limit + 1e-4 / delay
            floor = (
                jnp.fmax(floor, beside)
                if by_age[-1]
                else jnp.where(jnp.isnan(limit), floor, beside)
            )
            highest = jnp.minimum(highest, 2 * math.pi * _CYCLES_WITH_FIXED_AGES / delay)
        found = rightmost_roots(
            function,
            delay,
            count=count,
            asymptote=[-tail],
            floor=floor,
            # Births in several narrow stages can fall into step again at a high frequency.
            lowest=2 * math.pi * len(spans) / delay,
            highest=highest,
        )
        rest = jnp.where(jnp.isnan(limit), bound(floor), limit)
        roots = found.roots.at[0].set(jnp.where(jnp.isnan(found.roots[0]), rest, found.roots[0]))
        trusted = found.converged & (found.complete | ~jnp.isnan(limit))
        return jnp.where(trusted, roots, complex(math.nan, math.nan))


def _last_significant_age(span: Span) -> Array:
    """The age by which a span with varying rates has made nearly all of every total."""
    rates = span.rates
    assert isinstance(rates, Varying)
    significant, living = jnp.zeros(rates.widths.shape, bool), rates.living()
    for weight in rates.weights.values():
        later = jnp.cumsum(jnp.abs(weight * living).sum(axis=1)[::-1])[::-1]
        significant |= later > _SIGNIFICANT_SHARE * later[0]
    return span.start + jnp.sum(rates.widths * significant)
