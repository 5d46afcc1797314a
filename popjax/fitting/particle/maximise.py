"""Maximum likelihood by the particle filter, from the maximum of a Gaussian approximation."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from popjax.census import Observations
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.core.paths import get_parameter, parameter_info, with_fields
from popjax.core.precision import precision
from popjax.engine.tiles import progress_bar
from popjax.families.stochastic.base import check_seed
from popjax.families.stochastic.noisy import Noisy
from popjax.fitting.particle.bootstrap import check_start, make_filter, noise_of
from popjax.fitting.particle.climb import MAX_ROUNDS, Peak, ascend, settle
from popjax.fitting.particle.measure import check_options
from popjax.fitting.particle.problem import ParticleProblem
from popjax.fitting.particle.start import SearchStart, search_start
from popjax.fitting.problem.covariates import Covariates
from popjax.fitting.problem.observation import ObservationModel
from popjax.numerics.fisher_scoring import Box

_REPEATS = 16
_MAX_SEARCHES = 4
# In units of log-likelihood.
_SAME_WITHIN, _BEATEN_BY, _MAX_SCATTER_TO_SETTLE = 0.7, 0.2, 5.0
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
        searches: How many independent searches agreed, and how many were made.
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
    searches: tuple[int, int]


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


class _Found(NamedTuple):
    """Where a search ended, with the likelihood there and the scatter of one run's."""

    peak: Peak
    value: float
    error: float


def _searches(
    problem: ParticleProblem,
    start: SearchStart,
    random: np.random.Generator,
    tick: Callable[[], object],
) -> Iterator[_Found]:
    """Searches with their own random numbers and, after the first, from their own starts."""
    size, particles = len(start.point), problem.laid_out.particles
    few = min(particles, max(particles // 4, 250))

    def values(points: np.ndarray, particles: int | None = None) -> np.ndarray:
        tick()
        return problem.log_likelihoods(start.space.values(points), random, particles)

    def at(point: np.ndarray) -> tuple[float, float]:
        return _summary(values(np.tile(point, (_REPEATS, 1))))

    shape = 0.05 * np.eye(size) if start.shape is None else start.shape
    axes = np.eye(size) if start.shape is None else 5 * shape
    for number in range(_MAX_SEARCHES):
        point = start.point + shape @ random.choice([-1.5, 1.5], size) * (number > 0)
        if start.shape is None or number > 1 or at(point)[1] > _MAX_SCATTER_TO_SETTLE:
            shift = ascend(lambda z, u=point: values(u + z @ axes.T, few), np.zeros(size), random)  # type: ignore[misc]
            point = point + axes @ shift
        peak = settle(values, point, shape, min(at(point)[1], 4), random)
        yield _Found(peak, *at(peak.point))


def _agreeing(found: list[_Found]) -> list[_Found]:
    """The searches that settled as high as the best did, but for the Monte Carlo error."""
    best = max(found, key=lambda each: each.value)
    margin = _SAME_WITHIN + min(2 * best.error * math.sqrt(2 / _REPEATS), 1)
    close = [each for each in found if each.value > best.value - margin and np.isfinite(each.value)]
    return sorted(close, key=lambda each: (not each.peak.converged, -each.value))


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
    also_from: Sequence[Model] = (),
    counting: ObservationModel | None = None,
    covariates: Covariates | None = None,
) -> ParticleEstimate:
    """Maximise the likelihood of `ParticleFilter`, from the model's own values.

    Args:
        free: The paths to estimate.
        per_treatment: Those that have a value for each treatment.
        held: The values of paths that are fixed, but differ between treatments.
        also_from: Models that hold other values to start from.
    """
    check_options(errors, particles, initial)
    check_seed(seed)
    model, held = checked_model(model), held or {}
    idle = {"replicate", *(["observation"] if errors == "poisson" else [])}
    paths = [p for p in dict.fromkeys([*free, *per_treatment]) if p.split(".")[0] not in idle]
    treatments = [series.treatment for series in observations.replicates]
    unknowns = [
        (p, t) for p in paths for t in (dict.fromkeys(treatments) if p in per_treatment else [None])
    ]
    if not unknowns:
        raise PopjaxError("Every parameter is fixed, so there is nothing to estimate. Free some.")
    with precision():
        laid_out = make_filter(
            model, observations, errors, particles, initial, counting, covariates
        )
        if laid_out.from_census:
            check_start(model, laid_out.counting)
        given = np.array(
            [[get_parameter(m, p) for p, _ in unknowns] for m in (model, *also_from)], float
        )
        bounds = [parameter_info(model, path) for path, _ in unknowns]
    if laid_out.num_observations <= len(unknowns):
        raise PopjaxError(
            f"The census gives {laid_out.num_observations} usable counts, too few to estimate "
            f"{len(unknowns)} numbers. Hold some with fixed=, or add censuses."
        )
    low = np.array([-np.inf if info.low is None else info.low for info in bounds], float)
    high = np.array([np.inf if info.high is None else info.high for info in bounds], float)
    box = Box(low, high, np.where(given[0] == 0, 1, np.abs(given[0])))
    problem = ParticleProblem.of(model, observations, laid_out, unknowns, held)
    start = search_start(problem, given, box, noise_of(model).scale is not None, seed)
    space, random, found = start.space, np.random.default_rng(seed), []

    def at(points: np.ndarray, repeats: int) -> np.ndarray:
        x = np.repeat(space.values(points), repeats, axis=0)
        return problem.log_likelihoods(x, random).reshape(len(points), repeats)

    with progress_bar(2 * (MAX_ROUNDS + 3), progress, "round") as bar:
        for search in _searches(problem, start, random, bar.update):
            found.append(search)
            agreeing = _agreeing(found)
            if converged := len(agreeing) > 1 and agreeing[0].peak.converged:
                break
    if not agreeing:
        raise PopjaxError(
            "No particle could have given the counts, at any values that the search tried. Start "
            "nearer the truth, or choose errors that allow more, such as 'sqrt'."
        )
    peak = agreeing[0].peak
    if start.gaussian:
        # The approximation's maximum has no Monte Carlo error, so it stands unless it is beaten.
        points = np.array([start.point, peak.point])
        (own, scatter), (rival, _) = map(_summary, at(points, 4 * _REPEATS))
        if own > rival - _BEATEN_BY - min(scatter / 4, 0.5):
            peak = peak._replace(point=start.point)
        elif scatter > _MAX_SCATTER_TO_SETTLE and np.diff(start.gaussian(points))[0] > 2:
            converged = False  # The filter is too noisy there to say that it is worse.
    value, error = _summary(repeats := at(peak.point[None], 4 * _REPEATS)[0])

    moves = _TO_A_BOUND * np.concatenate([np.eye(len(low)), -np.eye(len(low))])
    at_bounds = at(peak.point + moves, 4).mean(axis=1).reshape(2, -1)
    as_good = (at_bounds > np.nanmean(repeats) - 0.25 - error).any(axis=0)
    least = np.abs(peak.point) < 0.3 * np.sqrt(np.diag(peak.covariance))
    on_bound = np.where(space.deviations, least, as_good & (np.isfinite(low) | np.isfinite(high)))
    known = (np.diag(peak.covariance) < _FLAT_BEYOND**2) & ~(on_bound & space.deviations)
    slopes, values = np.where(known, space.slopes(peak.point), np.nan), space.values(peak.point)
    return ParticleEstimate(
        model=problem.first_model(values),
        unknowns=unknowns,
        values=values,
        covariance=slopes[:, None] * peak.covariance * slopes,
        log_likelihood=value,
        monte_carlo_error=error,
        num_observations=laid_out.num_observations,
        converged=converged,
        on_bound=on_bound,
        searches=(len(agreeing), len(found)),
    )


def _summary(repeats: np.ndarray) -> tuple[float, float]:
    """The log of the mean likelihood of some runs, and the scatter of their logs."""
    found = repeats[~np.isnan(repeats)]
    if len(found) < 2:
        return -math.inf, math.inf
    return float(np.logaddexp.reduce(found) - np.log(len(repeats))), float(found.std(ddof=1))
