"""What the rare variables of an orbit are doing, which only a log scale shows.

On a linear scale an orbit that lingers at a saddle is at rest, and outbreaks that follow troughs
of very different depths are alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.measure import Results
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.stepping import observe
from popjax.measures.survey import Survey
from popjax.measures.tangent import dynamic_leaves

# Below this share of the largest observable, a variable hardly affects the others.
RARE_SHARE = 1e-3
# A trough is deep if the log of the peak's ratio to it is above this.
DEEP_ABOVE = 4.0
# An invader starts below this share of the size that it reaches.
_INVADES_FROM = 1e-6


class Peaks(NamedTuple):
    """The greatest value of each observable over the first half of a run, and over all of it."""

    earlier: Results
    later: Results

    def including(self, now: Results, in_first_half: Array) -> "Peaks":
        later = {k: jnp.where(x > self.later[k], x, self.later[k]) for k, x in now.items()}
        earlier = {k: jnp.where(in_first_half, x, self.earlier[k]) for k, x in later.items()}
        return Peaks(earlier, later)


def underflow_level() -> float:
    """The size below which a solver no longer keeps a variable's relative accuracy."""
    return float(jnp.finfo(float_dtype()).tiny) ** 0.7


def any_of(flags: Results) -> Array:
    """Whether any element of any of `flags` is true."""
    return jnp.stack([flag.any() for flag in flags.values()]).any()


def persistent(seen: Survey) -> Results:
    """Which elements of each observable stay positive, and are neither dying out nor rounding."""
    noise = 1000 * jnp.finfo(float_dtype()).eps * _largest(seen)
    return {
        name: _positive(seen, name) & (high[1] > noise) & ~_declining(seen, name)
        for name, high in seen.high.items()
    }


def trough_depths(seen: Survey) -> Results:
    """The log of the ratio of peak to trough in each half; 0 for a variable that goes negative."""
    floor = underflow_level()
    return {
        name: jnp.where(
            low.min(axis=0) >= 0, jnp.log(seen.high[name] + floor) - jnp.log(low + floor), 0
        )
        for name, low in seen.low.items()
    }


def is_invading(seen: Survey, peaks: Peaks) -> Array:
    """Whether a rare variable grows during the run that follows the survey."""
    judged, (earlier, later) = persistent(seen), peaks
    return any_of(
        {k: _positive(seen, k) & ~judged[k] & (later[k] > 2 * earlier[k]) for k in judged}
    )


def breaks_out(seen: Survey, peaks: Peaks) -> Array:
    """Whether a variable grows while too rare to matter, or soars once the survey is over."""
    matters, flags = _matters(seen), {}
    for name, high in seen.high.items():
        grows = ~matters[name] & (seen.low[name][1] > 0) & (high[1] > 4 * high[0])
        flags[name] = grows | (high[1] > 0) & (peaks.later[name] > 100 * high[1])
    return any_of(flags)


def hides_an_invader(seen: Survey) -> Array:
    """Whether one variable invaded during the survey, and another has underflowed.

    The survey's tangent underflows with that variable, so it cannot tell whether it could return.
    """
    invaded = {
        name: (low[0] > 0) & (low[0] < _INVADES_FROM * seen.low[name][1])
        | (low[1] > 0) & (low[1] < _INVADES_FROM * seen.last[name][1])
        for name, low in seen.low.items()
    }
    lost = {name: jnp.abs(low[1]) < underflow_level() for name, low in seen.low.items()}
    return any_of(invaded) & any_of(lost)


def deepest_troughs(seen: Survey) -> Array:
    """The depth of the deepest trough in each half, among variables that still matter."""
    matters = _matters(seen)
    depths = [jnp.where(matters[k], x, 0).reshape(2, -1) for k, x in trough_depths(seen).items()]
    return jnp.concatenate(depths, axis=1).max(axis=1)


def relative_stretch(model: Model, seen: Survey) -> Array:
    """The log of the growth of the survey's tangent over the second half, on a log scale.

    Near a heteroclinic cycle a tangent swells and shrinks enormously with the rare variables, but
    relative to them it grows only in proportion to time. In chaos it grows exponentially.
    """
    matters, depths = _matters(seen), trough_depths(seen)
    flags = jax.tree.leaves(model.capabilities().state.dynamic(seen.end.state))

    def size(state: State, tangent: list[Array]) -> Array:
        leaves, structure = jax.tree.flatten(state)

        def observed(dynamic: list[Array]) -> Results:
            source = iter(dynamic)
            merged = [next(source) if flag else x for x, flag in zip(leaves, flags, strict=True)]
            return observe(model, jax.tree.unflatten(structure, merged))

        values, changes = jax.jvp(observed, (dynamic_leaves(model, state),), (tangent,))
        total = jnp.zeros((), float_dtype())
        for name, x in values.items():
            peak = jnp.maximum(seen.high[name][1], -seen.low[name][1])
            scale = jnp.where(depths[name][1] > 0, x, peak) + underflow_level()
            total += jnp.where(matters[name], jnp.abs(changes[name]) / scale, 0).sum()
        return jnp.log(total)

    middle, end = (size(*jax.tree.map(lambda x, i=i: x[i], seen.end[:2])) for i in range(2))
    return seen.rescaled[1] + end - middle


def _largest(seen: Survey) -> Array:
    return jnp.stack([jnp.abs(x[1]).max() for x in (*seen.low.values(), *seen.high.values())]).max()


def _positive(seen: Survey, name: str) -> Array:
    return seen.low[name][1] > underflow_level()


def _declining(seen: Survey, name: str) -> Array:
    low, high = seen.low[name], seen.high[name]
    # A decline that slows markedly is heading for a level above zero, however small its units.
    falls = jnp.log(high / low)
    levels_off = (high[1] <= low[0]) & (falls[1] < 0.75 * falls[0])
    return (low[1] < 0.99 * low[0]) & (high[1] < 0.99 * high[0]) & ~levels_off


def _matters(seen: Survey) -> Results:
    """Which elements are common at some time in the second half, or persist."""
    common, judged = RARE_SHARE * _largest(seen), persistent(seen)
    return {
        name: judged[name] | (jnp.maximum(high[1], -seen.low[name][1]) > common)
        for name, high in seen.high.items()
    }
