"""How fast a population invades, and how much room it needs to persist."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import PopjaxError, whole_number
from popjax.core.fields import option
from popjax.core.labels import Labels
from popjax.core.loop import scan
from popjax.core.measure import Measure, Results
from popjax.core.model import Model, State
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status, first_failure, status_if, with_status
from popjax.core.stepping import advance, as_duration, count_steps, observe, run_status, start, step

# A front accelerates if each third of the window is faster than the last by this factor.
_FASTER = 1.1
# A population is dying out if its total falls and its peak falls by this factor.
_FADED = 0.9
# The share of a front's speed that the grid may account for.
_GRID_ERROR_WITHIN = 0.05


class Spread(Measure):
    """The speed of an invasion front.

    Results:
        speed: The least-squares slope of the front's position over `duration`. It is negative for
            a front in retreat, and 0 for a population that is dying out everywhere.
        front_position: Where the front is at the end.
        linear_speed: The speed that linear theory predicts. It is 0 if a rare population does not
            grow, and NaN under a fat-tailed kernel or in a habitat that varies.
        accelerating: Whether the front has no steady speed, so that `speed` is only a mean. It is
            given even if the front ran off the domain.

    Args:
        transient: Model time to discard first.
        duration: Model time to follow the front for.
    """

    transient: float = option(100)
    duration: float = option(100)

    def __check_init__(self) -> None:
        as_duration("Spread's transient", self.transient)
        as_duration("Spread's duration", self.duration, positive=True)

    def _horizon(self) -> float:
        return self.transient + self.duration

    def _measure(self, model: Model) -> Results:
        if space := model.capabilities().space:
            model = space.for_spreading(self._horizon())
        elif "front" not in observable_shapes(model):
            raise _not_spatial(self, model)
        first = count_steps(model, self.transient, "transient")
        steps = count_steps(model, self.duration)

        def look(state: State) -> Results:
            seen = observe(model, state, ("front", "peak", "threshold"))
            return seen | {"total": model.abundance(state)}

        def follow(state: State, n: Array) -> tuple[State, Results]:
            state = step(model, state, n)
            return state, look(state)

        # One loop compiles in half the time of two, so a short transient is watched as well.
        skipped = first - 1 if first > 2 * steps else 0
        state = advance(model, start(model), 0, skipped)
        before = look(state)
        state, seen = scan(follow, state, skipped, first + steps - skipped)
        seen = {k: jnp.append(before[k], x)[-steps - 1 :] for k, x in seen.items()}

        front, dying = seen["front"], _dying(seen["peak"], seen["total"])
        results = {
            "speed": jnp.where(dying, 0, _slope(front) / model.dt),
            "front_position": front[-1],
        }
        arrived = observe(model, state, ("at_edge",))["at_edge"] > 0
        lost = ~dying & (seen["peak"] <= seen["threshold"]).any()
        status = first_failure(
            run_status(model, state, results),
            status_if(arrived & ~dying, Status.REACHED_EDGE),
            status_if(lost, Status.NOT_CONVERGED),
        )
        if space:
            locked = space.front_error() > _GRID_ERROR_WITHIN * jnp.abs(results["speed"]) * model.dt
            status = first_failure(status, status_if(locked & ~dying, Status.STEP_TOO_COARSE))
        accelerating = _speeding_up(front) & ~dying & (status == Status.OK)
        if space:
            theory = space.linear_theory(first, steps)
            results["linear_speed"] = theory.speed
            accelerating |= theory.fat & theory.grows & ~dying
        return with_status(results | {"accelerating": accelerating}, status)

    def _labels(self, model: Model) -> Labels:
        names = ("speed", "linear_speed", "front_position", "accelerating")
        return Labels(
            dims=dict.fromkeys(names, ()),
            attrs={name: {"long_name": name.replace("_", " ")} for name in names},
        )


def _slope(positions: Array) -> Array:
    times = np.arange(positions.size) - (positions.size - 1) / 2
    return ((positions - positions[0]) * (times / (times**2).sum())).sum()


def _dying(peak: Array, total: Array) -> Array:
    half = peak.size // 2
    fading = peak[-half:].max() < _FADED * peak[:half].max()
    return (peak[-1] == 0) | (fading & (total[-half:].mean() < total[:half].mean()))


def _speeding_up(front: Array) -> Array:
    third = (front.size - 1) // 3
    if third < 2:
        return jnp.bool_(False)
    early, middle, late = (_slope(front[k * third : (k + 1) * third + 1]) for k in range(3))
    # A front that has stalled still creeps by rounding.
    moving = early * third > 1e-4 * jnp.abs(front).max()
    return moving & (middle > _FASTER * early) & (late > _FASTER * middle)


class CriticalPatch(Measure):
    """The least length of habitat, `critical_length`, in which a rare population grows.

    Whatever leaves the patch is lost. The length is infinite if a rare population declines even in
    unbounded space, and 0 if the stages that stay put sustain it. The model's own domain plays no
    part. Rates that do not repeat with `period` give the status "invalid-parameters".

    Args:
        period: The number of steps after which seasonal rates repeat.
    """

    period: int = option(1, kw_only=True)

    def __check_init__(self) -> None:
        whole_number("period", self.period, 1)

    def _measure(self, model: Model) -> Results:
        if not (space := model.capabilities().space):
            raise _not_spatial(self, model)
        if space.dimensions > 1:
            raise PopjaxError(
                "CriticalPatch gives the length of a patch on a line. Build the model in one "
                "dimension; with a Gaussian kernel that length is also the width of a long strip."
            )
        length, status = space.critical_length(self.period)
        return with_status({"critical_length": length}, status)

    def _labels(self, model: Model) -> Labels:
        return Labels(attrs={"critical_length": {"long_name": "critical patch length"}})


def _not_spatial(measure: Measure, model: Model) -> PopjaxError:
    return PopjaxError(
        f"{type(measure).__name__} needs a model in space, which {type(model).__name__} is not. "
        "A map can be given a kernel: pj.Dispersal(model, pj.kernels.Gaussian(D=0.1))."
    )
