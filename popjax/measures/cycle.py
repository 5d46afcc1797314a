"""Periodic orbits of maps, by Newton's method on the iterated map."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from popjax.core.errors import PopjaxError, whole_number
from popjax.core.fields import option
from popjax.core.labels import Labels
from popjax.core.measure import Measure, Results
from popjax.core.model import Model
from popjax.core.precision import float_dtype
from popjax.core.status import first_failure, overflow_status
from popjax.core.steady import Unknowns, depends_on
from popjax.equilibria.fixed_point import FixedPoint, steady_problem
from popjax.equilibria.search import find_positive
from popjax.measures.equilibrium import equilibrium_labels, reported, settled_root, stability

_PERIODS_WATCHED = 256
_BEST_RETURNS = 12
_EARLY_PERIODS = (0, 1, 2, 4, 8, 16)


class Cycle(Measure):
    """A positive cycle of a map with exactly `period` steps, stable or not.

    It gives each observable over `phase`; `stable`; `multiplier_real` and `multiplier_imag`,
    largest first; and the `growth_rate` and `frequency` per step of the leading multiplier. Phase
    0 has the greatest abundance or, if the map depends on the time, is time 0. The search starts
    from the near returns of the orbit, so of several cycles it finds one that the orbit visits.

    Args:
        period: The number of steps in the cycle. For a seasonal map, a multiple of its year.
    """

    period: int = option(2)

    def __check_init__(self) -> None:
        whole_number("Cycle's period", self.period, 1)

    def _measure(self, model: Model) -> Results:
        problem = cycle_problem(model, int(self.period))
        x, status = settled_root(problem, find_positive(problem))
        points = problem.points(x)
        if not depends_on(lambda n: problem.advance(x, n), 0):
            sizes = jax.vmap(lambda x: problem.model.abundance(problem.state(x)))(points)
            points = jnp.roll(points, -jnp.argmax(sizes), axis=0)
        observed = jax.vmap(problem.observables)(points)
        results, failure = stability(problem, x, "multiplier")
        status = first_failure(status, overflow_status(observed), failure)
        return reported(model, observed, results, status)

    def _labels(self, model: Model) -> Labels:
        phases = Labels(coords={"phase": np.arange(self.period)})
        return equilibrium_labels(model, ("phase",), "multiplier") | phases


def cycle_problem(model: Model, period: int) -> "PeriodicOrbit":
    """The problem whose roots are the points of a map's cycles."""
    problem = steady_problem(model)
    if model.capabilities().time.continuous or not isinstance(problem, FixedPoint):
        raise PopjaxError(
            f"Cycles of a given period are found for maps, which {type(model).__name__} is not. "
            "Use pj.Attractor() for the period and range of its stable cycles."
        )
    return PeriodicOrbit(problem.model, period, laws=problem.laws)


class PeriodicOrbit(FixedPoint):
    """A state that first returns after `period` steps, which is a concrete number."""

    def points(self, x: Unknowns) -> Float[Array, "period n"]:
        """`x` and the rest of its cycle."""
        return jax.lax.scan(lambda x, n: (self.advance(x, n), x), x, jnp.arange(self.period))[1]

    def _earliest_return(self, points: Array) -> Array:
        """How near the cycle comes to having a shorter period."""
        divisors = [d for d in range(1, self.period) if self.period % d == 0]
        gaps = [_distance(points[0], points[d]) for d in divisors]
        return jnp.min(jnp.array(gaps, float_dtype()), initial=1.0)

    def guesses(self) -> Float[Array, "guesses n"]:
        def watch(x: Unknowns, _: None) -> tuple[Unknowns, tuple[Unknowns, Array]]:
            points = self.points(x)
            after = self.advance(points[-1], self.period - 1)
            return after, (x, _distance(x, after) / self._earliest_return(points))

        # This start has its empty classes filled in their own units, so the orbit is the model's.
        first = super().transient_starts()[0]
        visited, misses = jax.lax.scan(watch, first, None, _PERIODS_WATCHED)[1]
        best = jax.lax.top_k(-jnp.nan_to_num(misses, nan=jnp.inf), _BEST_RETURNS)[1]
        plain = jnp.array([3e-2, 3e1], float_dtype())[:, None] * first
        return jnp.concatenate([visited[best], visited[np.array(_EARLY_PERIODS)], plain])

    def transient_starts(self) -> Float[Array, "starts n"]:
        """Those of an equilibrium for a period of 1. For others the orbit has given the guesses."""
        return super().transient_starts() if self.period == 1 else self.start()[None][:0]

    def accepts(self, x: Unknowns) -> Bool[Array, ""]:
        points = self.points(x)
        positive = ((points > 0) | self.any_sign()).all()
        distinct = self._earliest_return(points) > jnp.finfo(float_dtype()).eps ** 0.35
        return super().accepts(x) & positive & distinct


def _distance(a: Unknowns, b: Unknowns) -> Array:
    return (jnp.abs(a - b) / (jnp.abs(a) + jnp.abs(b) + jnp.finfo(float_dtype()).tiny)).max()
