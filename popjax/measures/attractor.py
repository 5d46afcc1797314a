"""Classifies the long-run behaviour of an orbit. docs/measures.md gives the criteria."""

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.fields import option
from popjax.core.labels import Labels, flag_attrs
from popjax.core.measure import Results, Settled, TrajectoryMeasure
from popjax.core.model import Model, State, is_random
from popjax.core.precision import float_dtype
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status, first_failure, status_if, with_status
from popjax.core.stepping import as_duration, count_steps, run_status, start
from popjax.measures import rarity
from popjax.measures.recurrence import Recurrence, map_recurrence
from popjax.measures.regime import Regime
from popjax.measures.section import section_recurrence
from popjax.measures.survey import Survey, half_length, survey
from popjax.numerics.implicit import stop_gradient

_STATISTICS = ("min", "max", "mean")
# Shares of the initial abundance beyond which steady decline and steady growth are final.
_EXTINCT_BELOW = 1e-6
_DIVERGED_ABOVE = 1e9
# The log of a tangent's growth over half the window: chaos above one, neutral within the other.
_CHAOTIC_ABOVE = 3.0
_NEUTRAL_WITHIN = 1.0
# On a log scale chaos must keep half of that growth, within these bounds. One passage between
# saddles gains only the log of the ratio of their rates.
_CHAOTIC_ON_A_LOG_SCALE = 2.0, 8.0
# How far the log of the variance of a quasi-periodic orbit may drift over the whole run.
_STEADY_WITHIN = 0.3


class Attractor(TrajectoryMeasure):
    """What the orbit settles on.

    Results: `regime`, a `Regime`; `period`, the least period in model time, NaN unless the regime
    is periodic; and `<observable>_min`, `_max` and `_mean` over `duration`. Where the evidence is
    not clear, as on a slow transient, the regime is "unresolved": lengthen the run.

    Args:
        transient: Model time to discard first.
        duration: Model time to watch.
        max_period: The longest period to look for; by default a quarter of `duration`.
    """

    max_period: float | None = option(None, kw_only=True)

    def __check_init__(self) -> None:
        if self.max_period is not None:
            as_duration("Attractor's max_period", self.max_period, positive=True)

    def _after(self, model: Model, settled: Settled) -> Results:
        steps = count_steps(model, self.duration)
        if steps < 16:
            raise PopjaxError(
                f"Attractor cannot judge an orbit from {steps} steps. "
                f"Give a duration of at least {16 * model.dt:g}, and better {1000 * model.dt:g}."
            )
        state, seen = survey(model, settled, steps)
        results = {}
        for name in seen.total:
            results[f"{name}_min"] = seen.low[name].min(axis=0)
            results[f"{name}_max"] = seen.high[name].max(axis=0)
            results[f"{name}_mean"] = seen.total[name].sum(axis=0) / steps
        status = run_status(model, state, results)

        regime, returns = self._classify(model, state, stop_gradient(seen), settled.steps)
        status = first_failure(status, status_if(returns.aliased, Status.STEP_TOO_COARSE))
        failure = jnp.where(status == Status.OVERFLOW, Regime.DIVERGED, Regime.UNRESOLVED)
        regime = jnp.where(status == Status.OK, regime, failure).astype(jnp.int8)
        period = jnp.where(regime == Regime.PERIODIC, returns.period, jnp.nan)
        return with_status({"regime": regime, "period": period, **results}, status)

    def _classify(
        self, model: Model, state: State, seen: Survey, transient: int
    ) -> tuple[Array, Recurrence]:
        steps = count_steps(model, self.duration)
        half = half_length(model, steps)
        now = transient + 2 * half
        longest = steps // 4 if self.max_period is None else count_steps(model, self.max_period)
        if model.capabilities().time.continuous:
            returns = section_recurrence(model, state, now, 2 * longest, seen, steps - half)
        else:
            returns = map_recurrence(stop_gradient(model), stop_gradient(state), now, longest, seen)
        initial, final = model.abundance(start(model)), model.abundance(state)
        return _regime(stop_gradient(model), seen, returns, initial, final, half, now), returns

    def _labels(self, model: Model) -> Labels:
        own = model.capabilities().state.labels()
        dims = {
            f"{name}_{statistic}": own.dims_of(name, len(shape))
            for name, shape in observable_shapes(model).items()
            for statistic in _STATISTICS
        }
        return Labels(dims, own.coords, {"regime": flag_attrs(Regime)})


def _regime(
    model: Model,
    seen: Survey,
    returns: Recurrence,
    initial: Array,
    final: Array,
    half: int,
    elapsed: int,
) -> Array:
    stretch = seen.growth * half
    trend = jnp.log(seen.peak[1] / seen.peak[0])
    declining = (trend < -0.1) & (jnp.log(final / seen.peak[1]) < jnp.minimum(stretch[1] / 2, -0.1))
    # Close to underflow the decline stalls on rounding, and the logs above mean nothing.
    gone = jnp.maximum(final, seen.peak[1] * 1e-8) < jnp.finfo(float_dtype()).tiny * 1e4
    extinct = (final == 0) | gone | (declining & (final < _EXTINCT_BELOW * initial))
    # Unchecked growth has a positive exponent too, but there the abundance keeps pace with it.
    growing = (trend > 0.1) & (trend > stretch[1] / 2)
    unchecked = growing & (stretch[1] > 0.9 * stretch[0]) & (stretch[1] > 0.1)
    diverged = unchecked & (final > _DIVERGED_ABOVE * jnp.maximum(initial, 1))

    # An invader that grows from low density also stretches tangents, as the orbit passes a saddle.
    invaded = rarity.breaks_out(seen, returns.peaks)
    for name, high in seen.high.items():
        size = jnp.maximum(jnp.abs(high), jnp.abs(seen.low[name])).reshape(2, -1).max(axis=1)
        invaded |= size[1] > 4 * size[0]
    passing = rarity.is_invading(seen, returns.peaks) | rarity.hides_an_invader(seen)
    repelled = stretch[1] > _NEUTRAL_WITHIN
    # In continuous time a tangent lies along the cycle, and swells and shrinks with its speed.
    calm = stretch[1] < _CHAOTIC_ABOVE if model.capabilities().time.continuous else ~repelled
    cycles = ~jnp.isnan(returns.period) & calm & ~passing
    aperiodic = jnp.isnan(returns.period) & ~invaded & ~growing
    # On the way to a heteroclinic cycle the troughs deepen for ever, in proportion to time.
    depth = rarity.deepest_troughs(seen)
    deep = depth.max() > rarity.DEEP_ABOVE
    deepening = deep & (jnp.log(depth[1] / depth[0]) * (elapsed / half) > _STEADY_WITHIN)
    least = jnp.clip(stretch[1] / 2, *_CHAOTIC_ON_A_LOG_SCALE)
    sensitive = ~deep | (rarity.relative_stretch(model, seen) > least)
    chaotic = aperiodic & returns.moves & (stretch.min() > _CHAOTIC_ABOVE) & sensitive
    drift = jnp.abs(jnp.log(seen.variance[1] / seen.variance[0])) * (elapsed / half)
    neutral = jnp.abs(stretch).max() < _NEUTRAL_WITHIN
    quasi_periodic = aperiodic & returns.wanders & neutral & (drift < _STEADY_WITHIN) & ~deepening

    verdicts = {
        Regime.EXTINCT: extinct,
        Regime.DIVERGED: diverged,
        Regime.STOCHASTIC: jnp.asarray(is_random(model)),
        Regime.EQUILIBRIUM: returns.at_rest & ~repelled & ~passing,
        Regime.PERIODIC: cycles & ~returns.at_rest,
        Regime.CHAOTIC: chaotic,
        Regime.QUASI_PERIODIC: quasi_periodic,
    }
    return jnp.select(list(verdicts.values()), list(map(int, verdicts)), int(Regime.UNRESOLVED))
