"""The local extrema of an orbit: the points of a bifurcation diagram in continuous time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.fields import option
from popjax.core.labels import Labels
from popjax.core.measure import Results, Settled, TrajectoryMeasure
from popjax.core.model import Model, State
from popjax.core.shapes import observable_shapes
from popjax.core.status import with_status
from popjax.core.stepping import count_steps, follow, observe, run_status
from popjax.measures.orbit import as_names

# The last three values of each observable, and the extrema so far.
_Turns = tuple[dict[str, tuple[Array, ...]], Results]


def turning_value(recent: tuple[Array, ...], after: Array) -> Array:
    """The last of three `recent` values or, if the series turns there, a parabola's vertex.

    At a jump a parabola would overshoot, so the curvature must agree with that a step earlier.
    """
    earlier, before, middle = recent
    curvature, previous = before - 2 * middle + after, earlier - 2 * before + middle
    turns = (middle > before) != (after > middle)
    smooth = turns & (jnp.abs(curvature - previous) < 0.6 * jnp.abs(curvature))
    slope = after - before
    return middle - jnp.where(smooth, slope, 0) * (slope / jnp.where(smooth, 8 * curvature, 1))


class Extrema(TrajectoryMeasure):
    """The last local extrema of each observable: `<observable>_minima` and `_maxima`.

    They lie along `extremum`, the latest first, with NaN where there were fewer. An orbit that
    never turns gives its final value. Unlike `Orbit`, the result does not grow with the duration.

    Args:
        transient: Model time to discard first.
        duration: Model time to watch.
        num: How many minima, and how many maxima, to keep.
        observables: The observables to follow; by default each that is a single number.
    """

    num: int = option(32, kw_only=True)
    observables: tuple[str, ...] | None = option(None, converter=as_names, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.num, int) or self.num < 1:
            raise PopjaxError(f"num must be a whole number of at least 1, not {self.num!r}.")

    def _after(self, model: Model, settled: Settled) -> Results:
        first = observe(model, settled.state, self.observables)
        names = tuple(name for name, value in first.items() if not value.ndim)
        if not names or (self.observables and len(names) < len(first)):
            raise PopjaxError("Extrema follows observables that are single numbers. Name some.")

        continuous = model.capabilities().time.continuous

        def noted(
            kept: list[Array], turns: tuple[Array, ...], recent: tuple[Array, ...], now: Array
        ) -> list[Array]:
            value = turning_value(recent, now) if continuous else recent[-1]
            return [
                jnp.where(turn, jnp.concatenate([value[None], old[:-1]]), old)
                for turn, old in zip(turns, kept, strict=True)
            ]

        def visit(carry: _Turns, state: State, _: Array) -> tuple[_Turns, None]:
            recent, kept = carry
            now, kept = observe(model, state, names), dict(kept)
            for name in names:
                _, before, middle = recent[name]
                rose, fell = middle > before, middle < before
                turns = fell & (middle <= now[name]), rose & (middle >= now[name])
                keys = f"{name}_minima", f"{name}_maxima"
                given = [kept[key] for key in keys], turns, recent[name], now[name]
                if continuous:  # few samples are turns, so the rest skip the work
                    both = jax.lax.cond(turns[0] | turns[1], noted, lambda old, *_: old, *given)
                else:
                    both = noted(*given)
                kept.update(zip(keys, both, strict=True))
            return ({name: (*recent[name][1:], now[name]) for name in names}, kept), None

        kept = {
            f"{name}_{end}": jnp.full(self.num, jnp.nan, first[name].dtype)
            for name in names
            for end in ("minima", "maxima")
        }
        carry: _Turns = {name: (first[name],) * 3 for name in names}, kept
        steps = count_steps(model, self.duration)
        state, (recent, kept), _ = follow(model, visit, settled.state, carry, settled.steps, steps)
        for key, values in kept.items():
            final = recent[key.rpartition("_")[0]][-1]
            kept[key] = values.at[0].set(jnp.where(jnp.isnan(values[0]), final, values[0]))
        return with_status(kept, run_status(model, state, recent))

    def _labels(self, model: Model) -> Labels:
        names = observable_shapes(model, self.observables)
        return Labels({f"{x}_{end}": ("extremum",) for x in names for end in ("minima", "maxima")})
