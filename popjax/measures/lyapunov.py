"""Lyapunov exponents by the method of Benettin et al. (1980)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from popjax.core.capabilities import Integrator
from popjax.core.errors import PopjaxError
from popjax.core.fields import option
from popjax.core.labels import Labels
from popjax.core.loop import loop
from popjax.core.measure import Results, Settled, TrajectoryMeasure
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.status import with_status
from popjax.core.stepping import count_steps, integrator, run_status
from popjax.measures.tangent import (
    Tangent,
    Walk,
    block_length,
    dynamic_leaves,
    length,
    linearised_step,
    start_walk,
    walk_block,
)
from popjax.numerics.lapack import qr

# Beyond this, a library QR compiles and runs faster than Gram-Schmidt written out.
_MAX_UNROLLED_VECTORS = 6


class Lyapunov(TrajectoryMeasure):
    """The largest Lyapunov exponent, `lyapunov`, per unit of model time.

    It is the mean growth rate of a small perturbation over `duration`: positive on a chaotic
    orbit. At a superstable point, where it is minus infinity, a large negative number stands in.

    Args:
        transient: Model time to discard first.
        duration: Model time to average over.
        spectrum: True to add `lyapunov_spectrum`, largest first; or how many exponents it holds.
    """

    spectrum: bool | int = option(False, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.spectrum, int) or self.spectrum < 0:
            raise PopjaxError(
                f"spectrum must be True, False or a number of exponents, not {self.spectrum!r}."
            )

    def _after(self, model: Model, settled: Settled) -> Results:
        steps = count_steps(model, self.duration)
        if self.spectrum:
            state, growth = _spectrum_growth(model, settled, steps, self.spectrum)
            spectrum = -jnp.sort(-growth) / (steps * model.dt)
            results = {"lyapunov": spectrum[0], "lyapunov_spectrum": spectrum}
        else:
            state, growth = _largest_growth(model, settled, steps)
            results = {"lyapunov": growth / (steps * model.dt)}
        return with_status(results, run_status(model, state, growth))

    def _labels(self, model: Model) -> Labels:
        return Labels(
            dims={"lyapunov_spectrum": ("exponent",)},
            attrs={"lyapunov": {"long_name": "Lyapunov exponent"}},
        )


def _largest_growth(model: Model, settled: Settled, steps: int) -> tuple[State, Array]:
    """The final state, and the log of the factor by which a tangent grew in `steps` steps."""
    walk = start_walk(model, settled.earlier_state)
    if integrate := integrator(model):
        return _integrated_growth(integrate, walk, settled, steps)
    block = block_length()
    lining_up = (settled.steps - settled.earlier_steps) // block
    blocks, left = divmod(steps, block)

    def body(carry: tuple[Walk, Array, Array], index: Array) -> tuple[Walk, Array, Array]:
        walk, total, first_length = carry
        walk, growth = walk_block(model, walk, settled.steps + index * block, block)
        total = jnp.where(index < 0, 0, total + growth)
        return walk, total, jnp.where(index < 0, length(walk.tangent), first_length)

    carry = walk, jnp.zeros((), float_dtype()), length(walk.tangent)
    walk, total, first_length = loop(body, carry, -lining_up, lining_up + blocks)
    if left:
        walk, growth = walk_block(model, walk, settled.steps + blocks * block, left)
        total += growth
    return walk.state, total + jnp.log(length(walk.tangent) / first_length)


def _integrated_growth(
    integrate: Integrator, walk: Walk, settled: Settled, steps: int
) -> tuple[State, Array]:
    """`_largest_growth` with no samples: one leg lines the tangent up, and the next counts."""

    def leg(walk: Walk, steps: Array) -> tuple[Walk, Array]:
        passage = integrate(walk.state, steps[0], steps[1], tangent=walk.tangent)
        size = jnp.maximum(length(passage.tangent), _tiny())
        unit = [x / size for x in passage.tangent]
        return walk._replace(state=passage.state, tangent=unit), passage.growth + jnp.log(size)

    legs = [[settled.earlier_steps, settled.steps - settled.earlier_steps], [settled.steps, steps]]
    walk, growths = jax.lax.scan(leg, walk, jnp.array(legs))
    return walk.state, growths[1]


def _spectrum_growth(
    model: Model, settled: Settled, steps: int, wanted: bool | int
) -> tuple[State, Array]:
    """As `_largest_growth`, for tangents that are made orthonormal after every step."""
    flat, unravel = ravel_pytree(dynamic_leaves(model, settled.state))
    count = flat.size if wanted is True else wanted
    if count > flat.size:
        raise PopjaxError(
            f"{type(model).__name__} has {flat.size} Lyapunov exponents, not {count}. "
            "Ask for fewer, or for spectrum=True."
        )
    basis = np.linalg.qr(np.random.RandomState(0).normal(size=(flat.size, count)))[0]
    fresh = [unravel(jnp.asarray(column, float_dtype())) for column in basis.T]
    small = count <= _MAX_UNROLLED_VECTORS

    def body(carry: tuple[State, list, list], n: Array) -> tuple[State, list, list]:
        state, frame, totals = carry
        push = linearised_step(model, state, n)
        if small:
            pushed = [push(tangent) for tangent in frame]
            state = pushed[0][0]
            frame, growths = _gram_schmidt([tangent for _, tangent in pushed], fresh)
        else:
            # An integrator solves for the state along with each tangent.
            axis = 0 if integrator(model) else None
            state, tangents = jax.vmap(lambda row: push(unravel(row)), 0, (axis, 0))(frame[0])
            state = state if axis is None else jax.tree.map(lambda x: x[0], state)
            q, r = qr(jnp.hstack([leaf.reshape(count, -1) for leaf in tangents]).T)
            frame, growths = [q.T], [jnp.log(jnp.maximum(jnp.abs(r.diagonal()), _tiny()))]
        counted = n >= settled.steps
        totals = [jnp.where(counted, a + b, a) for a, b in zip(totals, growths, strict=True)]
        return state, frame, totals

    carry: tuple[State, list, list]
    if small:
        carry = settled.earlier_state, fresh, [jnp.zeros((), float_dtype())] * count
    else:
        carry = (
            settled.earlier_state,
            [jnp.asarray(basis.T, float_dtype())],
            [jnp.zeros(count, float_dtype())],
        )
    first = settled.earlier_steps
    state, _, totals = loop(body, carry, first, settled.steps + steps - first)
    return state, jnp.hstack(totals)


def _tiny() -> float:
    return float(jnp.finfo(float_dtype()).tiny)


def _gram_schmidt(frame: list[Tangent], fresh: list[Tangent]) -> tuple[list[Tangent], list[Array]]:
    """Orthonormal tangents and the log of each one's length; a vanished one restarts `fresh`."""

    def dot(a: Tangent, b: Tangent) -> Array:
        return sum(((x * y).sum() for x, y in zip(a, b, strict=True)), jnp.zeros((), float_dtype()))

    done: list[Tangent] = []
    growths = []
    for tangent, restart in zip(frame, fresh, strict=True):
        for other in done:
            overlap = dot(tangent, other)
            tangent = [x - overlap * y for x, y in zip(tangent, other, strict=True)]
        # Dividing by the 1-norm first keeps the squares inside the floating-point range.
        size = length(tangent)
        vanished = size < _tiny()
        size = jnp.where(vanished, _tiny(), size)
        tangent = [jnp.where(vanished, y, x / size) for x, y in zip(tangent, restart, strict=True)]
        norm = jnp.sqrt(dot(tangent, tangent))
        done.append([x / norm for x in tangent])
        growths.append(jnp.log(jnp.maximum(size * norm, _tiny())))
    return done, growths
