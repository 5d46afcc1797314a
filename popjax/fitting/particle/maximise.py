"""Maximum likelihood by the particle filter."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.census import Observations
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError
from popjax.core.fields import ParamInfo
from popjax.core.model import Model
from popjax.core.paths import get_parameter, parameter_info, set_parameters, with_fields
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.engine.tiles import map_cells, progress_bar
from popjax.families.stochastic.base import as_key, check_seed
from popjax.families.stochastic.noisy import Noisy
from popjax.fitting.particle.bootstrap import Filter, check_start, make_filter, noise_of
from popjax.fitting.particle.climb import ASCENT_STEPS, MAX_ROUNDS, ascend, settle
from popjax.fitting.particle.measure import check_options

_REPEATS = 16
# In the search's coordinates: a standard error that means "unknown", and the way to a bound.
_FLAT_BEYOND = 3.0
_TO_A_BOUND = 12.0


class ParticleEstimate(NamedTuple):
    """What `maximise` finds.

    Attributes:
        model: The model at the estimates; for the first treatment, where they differ.
        unknowns: The path of each estimate, and its treatment if it has its own.
        covariance: Of `values`, with NaN in the row and column of one that the counts leave open.
        log_likelihood: From the mean likelihood of several runs of the filter.
        monte_carlo_error: The standard deviation of the log-likelihood of one run.
        on_bound: Whether a bound fits as well as each estimate does.
    """

    model: Model
    unknowns: list[tuple[str, str | None]]
    values: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    monte_carlo_error: float
    num_observations: int
    converged: bool
    on_bound: np.ndarray


def with_noise(model: Model, observations: Observations, errors: str) -> Model:
    """`model` with process noise and counting error, of sizes to start a search from."""
    counts = np.concatenate([series.counts for series in observations.replicates])
    typical = float(np.nanmean(counts)) or 1.0
    sizes = {"log": 0.3, "sqrt": 0.15 * typical**0.5, "raw": 0.3 * typical}
    noisy = model if model.capabilities().noise else Noisy(skeleton=model)
    noise = noise_of(noisy)
    if noise.scale and not noise.active():
        noisy = with_fields(noisy, environmental=sizes[noise.scale])
    if noise.counting_error is None and errors != "poisson":
        scale = {"normal": "raw", "sqrt": "sqrt"}.get(errors, "log")
        noisy = with_fields(noisy, observation=sizes[scale])
    return noisy


@dataclasses.dataclass(frozen=True)
class _Coordinates:
    """Maps the real line onto each unknown's range: by a logistic, an exponential or a factor."""

    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray

    @classmethod
    def around(cls, bounds: list[ParamInfo], start: np.ndarray) -> "_Coordinates":
        low = np.array([-np.inf if info.low is None else info.low for info in bounds], float)
        high = np.array([np.inf if info.high is None else info.high for info in bounds], float)
        return cls(low, high, np.where(start == 0, 1, np.abs(start)))

    def _by_range(self, both: Any, above: Any, below: Any, neither: Any) -> np.ndarray:
        low, high = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(low, np.where(high, both, above), np.where(high, below, neither))

    @np.errstate(all="ignore")
    def values(self, point: np.ndarray) -> np.ndarray:
        low, high, grown = self.low, self.high, np.exp(point)
        share = 1 / (1 + np.exp(-point))
        return self._by_range(
            low + (high - low) * share, low + grown, high - grown, self.unit * point
        )

    @np.errstate(all="ignore")
    def point(self, values: np.ndarray) -> np.ndarray:
        above, below = np.log(values - self.low), np.log(self.high - values)
        # A start on a bound is moved a little inside.
        point = self._by_range(above - below, above, below, values / self.unit)
        return np.nan_to_num(point, neginf=-4.0, posinf=4.0)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return (self.values(point + 1e-5) - self.values(point - 1e-5)) / 2e-5


def _log_likelihood(
    shared: tuple[Model, Filter, tuple[str, ...]], table: Array, words: Array
) -> Array:
    model, laid_out, paths = shared

    def model_of(replicate: Array) -> Model:
        return set_parameters(model, dict(zip(paths, table[replicate], strict=True)))

    value, _, status = laid_out.run(model_of, as_key(words))
    return jnp.where(status == Status.OK, value, jnp.nan)


def maximise(
    model: Model,
    observations: Observations,
    free: Sequence[str],
    *,
    per_treatment: Sequence[str] = (),
    held: Mapping[str, Mapping[str, float]] | None = None,
    errors: str = "lognormal",
    particles: int = 1000,
    initial: str = "observed",
    seed: int = 0,
    progress: bool | None = None,
) -> ParticleEstimate:
    """Maximise the likelihood of `ParticleFilter`, from the model's own values.

    Args:
        free: The paths to estimate.
        per_treatment: Those that have a value for each treatment.
        held: The values of paths that are fixed, but differ between treatments.
    """
    check_options(errors, particles, initial)
    check_seed(seed)
    model, held = checked_model(model), held or {}
    idle = {"replicate", *(["observation"] if errors == "poisson" else [])}
    paths = [p for p in dict.fromkeys([*free, *per_treatment]) if p.split(".")[0] not in idle]
    treatments = [series.treatment for series in observations.replicates]
    owners = [[(p, name if p in per_treatment else None) for p in paths] for name in treatments]
    unknowns = list(dict.fromkeys(key for keys in zip(*owners, strict=True) for key in keys))
    if not unknowns:
        raise PopjaxError("Every parameter is fixed, so there is nothing to estimate. Free some.")
    index = np.array([[unknowns.index(key) for key in keys] for keys in owners])
    known = np.array(
        [[values[str(name)] for values in held.values()] for name in treatments], float
    )
    with precision():
        fine = make_filter(model, observations, errors, particles, initial)
        if fine.from_census:
            check_start(model, observations)
        start = np.array([float(get_parameter(model, path)) for path, _ in unknowns])
        space = _Coordinates.around([parameter_info(model, path) for path, _ in unknowns], start)
    if fine.num_observations <= len(unknowns):
        raise PopjaxError(
            f"The census gives {fine.num_observations} usable counts, too few to estimate "
            f"{len(unknowns)} numbers. Hold some with fixed=, or add censuses."
        )
    rough = dataclasses.replace(fine, particles=min(particles, max(particles // 4, 250)))
    random = np.random.default_rng(seed)

    def evaluate(points: np.ndarray, laid_out: Filter = fine) -> np.ndarray:
        fixed = np.broadcast_to(known, (len(points), *known.shape))
        tables = np.concatenate([space.values(points)[:, index], fixed], axis=2)
        keys = random.integers(2**32, size=(len(points), 2), dtype=np.uint32)
        bar.update()
        return map_cells(_log_likelihood, (model, laid_out, (*paths, *held)), tables, keys, tile=1)

    with progress_bar(ASCENT_STEPS + MAX_ROUNDS + 3, progress, "round") as bar:
        point = ascend(lambda points: evaluate(points, rough), space.point(start), random)
        peak = settle(evaluate, point, _summary(evaluate(np.tile(point, (_REPEATS, 1))))[1], random)
        value, error = _summary(repeats := evaluate(np.tile(peak.point, (_REPEATS, 1))))
        moves = _TO_A_BOUND * np.concatenate([np.eye(len(start)), -np.eye(len(start))])
        at_bounds = (
            evaluate(np.repeat(peak.point + moves, 4, axis=0)).reshape(2, -1, 4).mean(axis=2)
        )

    as_good = (at_bounds > np.nanmean(repeats) - 0.25 - error).any(axis=0)
    slopes = np.where(np.diag(peak.covariance) < _FLAT_BEYOND**2, space.slopes(peak.point), np.nan)
    values = space.values(peak.point)
    first = zip((*paths, *held), [*values[index[0]], *known[0]], strict=True)
    return ParticleEstimate(
        model=set_parameters(model, dict(first)),
        unknowns=unknowns,
        values=values,
        covariance=slopes[:, None] * peak.covariance * slopes,
        log_likelihood=value,
        monte_carlo_error=error,
        num_observations=fine.num_observations,
        converged=peak.converged,
        on_bound=as_good & (np.isfinite(space.low) | np.isfinite(space.high)),
    )


def _summary(repeats: np.ndarray) -> tuple[float, float]:
    """The log of the mean likelihood of some runs, and the scatter of their logs."""
    found = repeats[~np.isnan(repeats)]
    if len(found) < 2:
        raise PopjaxError(
            "No particle could have given the counts, at any values that the search tried. Start "
            "nearer the truth, or choose errors that allow more, such as 'sqrt'."
        )
    return float(np.logaddexp.reduce(found) - np.log(len(repeats))), float(found.std(ddof=1))
