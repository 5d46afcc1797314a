"""The rightmost roots of a transcendental characteristic equation.

A walk up a vertical line counts the roots to its right by the argument principle, and notes where
the nearest ones lie. Newton's method polishes the most promising. The line then moves to just right
of that root, and the search ends only when a walk counts no other root beyond it; if Newton's
method keeps missing one, the line closes in on it by bisection.

It is one flat loop with one evaluation a pass, so the function is compiled once and the cells of a
batch need not wait for each other.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex

from popjax.core.precision import float_dtype
from popjax.numerics.elementary import reciprocal, squared_modulus

# Lengths in the complex plane are in units of 1 / delay.
_LONGEST_STEP = 1.5
_FIRST_LINE = 0.0137  # off the imaginary axis, where a root sits at every bifurcation
_DEPTH = 16.0
_QUIET_STRETCH = 4 * math.pi
_MAX_NEWTON_STEPS = 40
_MAX_WALKS_PER_ROOT = 64
_MAX_EVALUATIONS_PER_ROOT = 30_000

_Tree = TypeVar("_Tree")


class Roots(NamedTuple):
    """What `rightmost_roots` found."""

    #: Rightmost first, with imaginary parts of at least 0; NaN where there are no more.
    roots: Complex[Array, " count"]
    #: False if the search failed, and then every root is NaN.
    converged: Bool[Array, ""]
    #: False if roots with a frequency above `highest` could not be ruled out.
    complete: Bool[Array, ""]


class _Equation(NamedTuple):
    function: Callable[[Array], Array]
    delay: Array
    asymptote: Sequence[Array]
    floor: Array
    lowest: Array
    highest: Array
    resolution: float


class _LineWalk(NamedTuple):
    """A walk up the line Re z = `line`, at its last accepted point."""

    line: Array
    point: Array
    value: Array
    slope: Array
    step: Array  # 0 until the foot of the line has been evaluated
    count: Array  # type: ignore[assignment]
    loud: Array  # the last frequency at which the function was far from its asymptote
    guess: Array
    promise: Array


class _Search(NamedTuple):
    walk: _LineWalk
    newton: Array  # the number of the Newton step being taken, or 0 during a walk
    roots: list[Array]
    occupied: Array  # a line with unknown roots to its right
    clear: Array  # a line with none
    misses: Array
    walks: Array
    evaluations: Array
    complete: Array
    done: Array


def rightmost_roots(
    function: Callable[[Complex[Array, ""]], Complex[Array, ""]],
    delay: ArrayLike,
    *,
    count: int = 1,
    asymptote: Sequence[ArrayLike] = (),
    floor: ArrayLike | None = None,
    lowest: ArrayLike = 0.0,
    highest: ArrayLike = math.inf,
    noise: float = 0.0,
) -> Roots:
    """The `count` roots of `function` with the greatest real parts; a conjugate pair is one.

    It works under `jit` and `vmap`. The roots carry no derivative: apply `stop_gradient` to the
    problem, and attach one with `popjax.numerics.implicit.implicit_complex_root`.

    Args:
        function: Analytic right of `floor`, real on the real axis and differentiable in forward
            mode. Divided by the product of `z - c` over `asymptote`, it must tend to 1 as z grows
            in any right half-plane, as det(I - K(z)) does for the transform K of a kernel.
        delay: The longest delay that carries weight: `function` may oscillate like exp(-z delay).
        count: How many roots to find.
        asymptote: Real numbers, such as `[-mu]` for `z + mu - b exp(-z delay)`.
        floor: Roots left of this are not sought. By default 16 / delay left of 0 and `asymptote`.
        lowest: A walk ends once `function` has kept near its asymptote for an octave and two
            oscillations, but never below this frequency.
        highest: The greatest frequency at which `function` can be trusted.
        noise: The relative error of `function`, if that is more than rounding.
    """
    delay = jnp.asarray(delay, float_dtype())
    shifts = [jnp.asarray(c, float_dtype()) * delay for c in asymptote]
    deepest = jnp.min(jnp.array([0, *shifts], float_dtype())) - _DEPTH
    equation = _Equation(
        lambda z: function(_divided(z, delay)) * delay ** len(shifts),
        delay,
        shifts,
        deepest if floor is None else delay * floor,
        delay * lowest,
        delay * highest,
        max(noise, float(jnp.finfo(float_dtype()).eps)) ** 0.45,
    )

    def unfinished(carry: tuple[_Search, Array, Array]) -> Array:
        search = carry[0]
        return (
            ~search.done
            & (search.walks < _MAX_WALKS_PER_ROOT * count)
            & (search.evaluations < _MAX_EVALUATIONS_PER_ROOT * count)
        )

    zero, infinity = jnp.int32(0), jnp.asarray(jnp.inf, float_dtype())
    first = _Search(
        walk=_new_walk(jnp.maximum(equation.floor, _FIRST_LINE).astype(float_dtype())),
        newton=zero,
        roots=[jax.lax.complex(-infinity, jnp.zeros_like(infinity))] * count,
        occupied=-infinity,
        clear=infinity,
        misses=zero,
        walks=zero,
        evaluations=zero,
        complete=jnp.bool_(True),
        done=jnp.bool_(False),
    )

    def advance(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        # The function comes last in a pass, or XLA would copy it into every decision made from it.
        search = _choose(carry[0].evaluations > 0, _act(equation, *carry), carry[0])
        z = _next_point(equation, search)[0]
        value, slope = jax.lax.stop_gradient(jax.jvp(equation.function, (z,), (jnp.ones_like(z),)))
        search = search._replace(evaluations=search.evaluations + 1)
        return search, value.astype(z.dtype), slope.astype(z.dtype)

    last = jax.lax.while_loop(unfinished, advance, (first, first.walk.value, first.walk.slope))[0]
    roots = jax.lax.stop_gradient(jnp.stack(last.roots) * (1 / delay))
    roots = jnp.where(last.done & jnp.isfinite(roots), roots, complex(math.nan, math.nan))
    return Roots(roots, last.done, last.complete)


def _new_walk(line: Array) -> _LineWalk:
    zero = jnp.zeros_like(line)
    foot = jax.lax.complex(line, zero)
    return _LineWalk(line, foot, foot, foot, zero, jnp.int32(0), zero, foot, zero - jnp.inf)


def _choose(condition: Array, chosen: _Tree, otherwise: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _size(z: Array) -> Array:
    return jnp.sqrt(squared_modulus(z))


def _divided(z: Array, divisor: Array) -> Array:
    """z over a real number. XLA stores a quotient, where it recomputes a product for every use."""
    return jax.lax.complex(z.real / divisor, z.imag / divisor)


def _next_point(equation: _Equation, search: _Search) -> tuple[Array, Array]:
    """Where to evaluate the function, and the walk's heading: up, and then right at `highest`."""
    walk = search.walk
    heading = jnp.where(walk.point.imag < equation.highest, 1j, 1).astype(walk.point.dtype)
    return jnp.where(search.newton > 0, walk.guess, walk.point + heading * walk.step), heading


def _act(equation: _Equation, search: _Search, value: Array, slope: Array) -> _Search:
    """The search, once the function's value and slope at `_next_point` are known."""
    walk, (z, heading) = search.walk, _next_point(equation, search)

    # Known roots are divided out. For the walk they are put back, and the asymptote's factors
    # divided out, safely left of the line, so that the function tends to 1 and has no pole.
    factor, known, added = jnp.ones_like(z), jnp.zeros_like(z), jnp.zeros_like(z)
    for root in search.roots:
        found = root.real > -jnp.inf
        moved = jax.lax.complex(jnp.minimum(root.real, walk.line) - 1, root.imag)
        for old, new, present in (
            (root, moved, found),
            (root.conj(), moved.conj(), found & (root.imag > 0)),
        ):
            pole = reciprocal(z - old)
            factor *= jnp.where(present, (z - new) * pole, 1)
            known += jnp.where(present, pole, 0)
            added += jnp.where(present, reciprocal(z - new), 0)
    for shift in equation.asymptote:
        pole = reciprocal(z - jnp.minimum(shift, walk.line - 1))
        factor, added = factor * pole, added - pole
    slope -= value * known

    factor *= equation.delay
    tamed = (_divided(x * factor, equation.delay) for x in (value, slope + value * added))
    walked, ended = _walk_on(equation, search, heading, z, *tamed)
    walking = search._replace(walk=walked)
    after_walk = _choose(ended, _end_walk(equation, walking), walking)
    after_newton = _polish(equation, search, jnp.where(value == 0, 0, -value * reciprocal(slope)))
    return _choose(search.newton > 0, after_newton, after_walk)


def _walk_on(
    equation: _Equation, search: _Search, heading: Array, z: Array, value: Array, slope: Array
) -> tuple[_LineWalk, Array]:
    """The walk after a trial step to `z`, and whether it has ended."""
    walk = search.walk
    at_foot = walk.step == 0
    value = jnp.where(at_foot, value.real, value)
    chord, move = value - walk.value, heading * walk.step

    # The chord winds round 0 as the curve does if the curve strays less far from it than 0 lies.
    towards = -walk.value * reciprocal(chord)
    distance = _size(walk.value + jnp.clip(jnp.nan_to_num(towards.real), 0, 1) * chord)
    straying = (_size(slope * move - chord) + _size(walk.slope * move - chord)) / 4
    accepted = at_foot | (straying < distance) | (walk.step < equation.resolution / 64)
    step = walk.step * jnp.clip(0.8 * jnp.sqrt(distance / straying), 0.25, 2)
    step = jnp.where(at_foot, _LONGEST_STEP / 2, jnp.where(step > 0, step, walk.step / 4))
    step = jnp.where(heading.imag > 0, jnp.minimum(step, _LONGEST_STEP), step)

    # Each root to the right turns the function clockwise by pi between the foot and infinity.
    was_above, is_above = walk.value.imag >= 0, value.imag >= 0
    anticlockwise = (walk.value.conj() * value).imag > 0
    crossed = (was_above != is_above) & (anticlockwise == was_above)
    count = walk.count + jnp.where(crossed, jnp.where(was_above, -2, 2), 0)
    count = jnp.where(at_foot, value.real < 0, count).astype(jnp.int32)

    # A dip in the modulus points to a root. Take the rightmost, or after a miss the nearest.
    fell = ((walk.value.conj() * walk.slope * heading).real < 0) | (walk.point.imag == 0)
    dip = ~at_foot & fell & ((value.conj() * slope * heading).real >= 0)
    guess = walk.point + towards * move
    offset = guess.real - walk.line
    wary = (search.misses > 0) | (jnp.abs(offset) > 2)
    promise = offset - jnp.where(wary, 2 * jnp.abs(offset), 0)
    guess, promise = _choose(
        dip & (promise > walk.promise), (guess, promise), (walk.guess, walk.promise)
    )

    quiet = squared_modulus(value - 1) < 0.25
    loud = jnp.where(quiet, walk.loud, z.imag)
    enough = jnp.maximum(jnp.maximum(2 * loud, loud + _QUIET_STRETCH), equation.lowest)
    ended = accepted & quiet & (z.imag >= jnp.minimum(enough, equation.highest))
    after = _LineWalk(walk.line, z, value, slope, step, count, loud, guess, promise)
    after = _choose(accepted, after, walk._replace(step=step))
    broken = ~jnp.isfinite(squared_modulus(value) + squared_modulus(slope))
    return after._replace(count=jnp.where(broken, -1, after.count)), ended | broken


def _line_beside(equation: _Equation, root: Array) -> Array:
    """The line just right of `root`; minus infinity if that has not been found."""
    return jnp.where(root.real > -jnp.inf, root.real + _tolerance(equation, root), -jnp.inf)


def _tolerance(equation: _Equation, z: Array) -> Array:
    """How close to a root the function can be evaluated with that root divided out."""
    return equation.resolution * jnp.sqrt(1 + _size(z))


def _end_walk(equation: _Equation, search: _Search) -> _Search:
    """Record what a walk counted, and turn to Newton's method. A broken walk counts as occupied."""
    walk = search.walk
    empty = walk.count == 0
    last = jnp.maximum(_line_beside(equation, search.roots[-1]), equation.floor)
    return search._replace(
        newton=jnp.int32(1),
        occupied=jnp.where(empty, search.occupied, walk.line),
        clear=jnp.where(empty, walk.line, search.clear),
        walks=search.walks + 1,
        complete=walk.loud < 0.75 * equation.highest,
        done=empty & (walk.line <= last + equation.resolution / 8),
    )


def _polish(equation: _Equation, search: _Search, step: Array) -> _Search:
    """Take a Newton step. After the last one, keep the root if it is new and start another walk."""
    walk, length = search.walk, _size(step)
    z = walk.guess + step * jnp.minimum(1, _LONGEST_STEP / length)
    tolerance = _tolerance(equation, z)
    converged = length < tolerance / 8
    over = converged | ~jnp.isfinite(length) | (search.newton >= _MAX_NEWTON_STEPS)
    going_on = search._replace(walk=walk._replace(guess=z), newton=search.newton + 1)

    frequency = jnp.abs(z.imag)
    root = jax.lax.complex(z.real, jnp.where(frequency < tolerance / 2, 0, frequency))
    new = converged & (root.real > jnp.maximum(search.roots[-1].real, equation.floor))
    new &= frequency < equation.highest + _LONGEST_STEP
    roots, passed_on = [], jnp.where(new, root, -jnp.inf)
    for held in search.roots:
        swap = passed_on.real > held.real
        roots.append(jnp.where(swap, passed_on, held))
        passed_on = jnp.where(swap, held, passed_on)

    occupied = jnp.where(new, -jnp.inf, search.occupied)
    misses = jnp.where(new, 0, search.misses + 1)
    stride = jnp.left_shift(1, jnp.minimum(misses, 24)).astype(float_dtype()) / 4
    closing_in = jnp.minimum((occupied + search.clear) / 2, occupied + stride)
    onwards = jnp.minimum(search.clear, jnp.where(new, root.real, jnp.inf)) - stride
    beside = _line_beside(equation, roots[-1])
    line = jnp.where(occupied > -jnp.inf, closing_in, jnp.where(beside > -jnp.inf, beside, onwards))
    restarted = search._replace(
        walk=_new_walk(jnp.maximum(line, equation.floor).astype(float_dtype())),
        newton=jnp.int32(0),
        roots=roots,
        occupied=occupied,
        misses=misses,
        done=search.clear <= beside,
    )
    return _choose(over, restarted, going_on)
