"""One trial step of a Diffrax Runge-Kutta method, with its error estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.precision import real

Leaves = list[Array]
Rates = Callable[[Leaves, Array], Leaves]

#: The Diffrax class of each solver, and the power of the step that its error estimate grows with.
SOLVERS = {
    "dopri8": ("Dopri8", 8),
    "tsit5": ("Tsit5", 5),
    "kvaerno5": ("Kvaerno5", 5),
    "stiff": ("Kvaerno5", 5),
}


class Trial(NamedTuple):
    """Where a step would end, its estimated error, and the rates at which it began."""

    end: Leaves
    error: Leaves
    rates: Leaves


@dataclasses.dataclass(frozen=True)
class Method:
    """A solver and its settings."""

    solver: str
    rtol: float
    atol: float
    max_steps: int

    @property
    def tolerances(self) -> tuple[float, float]:
        """`rtol` and `atol`, raised to what the precision in force can meet."""
        eps = float(jnp.finfo(real()).eps)
        return max(self.rtol, 16 * eps), max(self.atol, eps)

    def step_factor(self, error: Array) -> Array:
        """The factor on the step that would bring `error`, in tolerances, to just below 1."""
        root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))
        if SOLVERS[self.solver][1] < 8:
            root *= jnp.sqrt(root)  # the power 3/16 stands in for 1/5: square roots vectorise
        return jnp.where(root < 9, jnp.minimum(0.9 / root, 5), 0.1)

    def trial(self, rates: Rates, y: Leaves, t: Array, h: Array, floors: Leaves) -> Trial:
        """A step of length `h` from `y` at time `t`. Errors below `floors` do not matter."""
        import diffrax

        solver = getattr(diffrax, SOLVERS[self.solver][0])
        if not solver.tableau.implicit:
            return _explicit(solver.tableau, rates, y, t, h)
        atol = jnp.array([floor.min() for floor in floors]).min()
        solver = solver(root_finder=diffrax.VeryChord(self.tolerances[0], atol))  # type: ignore[arg-type]
        term = diffrax.ODETerm(lambda t, y, _: rates(y, t))
        memory = solver.init(term, t, t + h, y, None)
        end, error, _, _, result = solver.step(term, t, t + h, y, None, memory, False)
        solved = result == diffrax.RESULTS.successful
        return Trial(end, [jnp.where(solved, e, jnp.inf) for e in error], rates(y, t))


def _explicit(tableau: Any, rates: Rates, y: Leaves, t: Array, h: Array) -> Trial:
    """The stages written out, which sweeps four times as fast as Diffrax's loop over them."""
    # XLA copies a cheap stage into every later one that uses it, but never a division.
    one = jnp.where(h < 0, 2, jnp.ones_like(h))
    stages = [[k / one for k in rates(y, t)]]

    def combined(weights: Any) -> Leaves:
        def total(index: int) -> Array:
            pairs = zip(weights, stages, strict=True)
            terms = [jax.lax.mul(real().type(w), stage[index]) for w, stage in pairs if w]
            for term in terms[1:]:
                terms[0] = jax.lax.add(terms[0], term)
            return jax.lax.mul(h, terms[0])

        return [total(index) for index in range(len(y))]

    def moved(weights: Any) -> Leaves:
        return list(map(jax.lax.add, y, combined(weights)))

    for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
        point = moved(weights)
        stages.append([k / one for k in rates(point, t + float(node) * h)])
    return Trial(
        point if tableau.ssal else moved(tableau.b_sol), combined(tableau.b_error), stages[0]
    )
