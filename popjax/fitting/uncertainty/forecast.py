"""Future censuses, under the uncertainty of the parameters and the fitted errors."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import xarray as xr

from popjax.core.errors import PopjaxError
from popjax.fitting.counts import forecast_dataset
from popjax.fitting.estimate import Estimate
from popjax.fitting.problem.covariates import Future
from popjax.fitting.problem.likelihood import from_scale, to_scale
from popjax.fitting.problem.problem import Problem
from popjax.fitting.problem.runs import Runs
from popjax.fitting.problem.unknowns import Slots, first_counts
from popjax.fitting.uncertainty.residuals import with_errors

_MAX_NUMBERS = 10**8


def _usual_gap(problem: Problem) -> float:
    runs = problem.runs
    gaps = runs.times - runs.begin[..., None] if problem.settings.one_step else np.diff(runs.times)
    gaps = np.sort(gaps[~np.isnan(gaps)])
    return float(gaps[len(gaps) // 2])


def _noisy(
    problem: Problem,
    estimate: Estimate,
    counts: np.ndarray,
    status: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    scale = problem.settings.scale
    with np.errstate(all="ignore"):
        means = to_scale(np.where(status[:, None, :, None] == 0, counts, np.nan), scale)
        drawn = from_scale(with_errors(problem, estimate, means, rng), scale)
    # An error does not bring back a population that is gone.
    return np.where((counts == 0) & ~np.isnan(means), 0, drawn)


def _step_by_step(
    problem: Problem,
    estimate: Estimate,
    draws: np.ndarray,
    last: np.ndarray,
    ahead: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Errors are the population's own, so each feeds into the next step."""
    owners, observations = problem.runs.replicate[last], problem.observations
    series = [observations.replicates[i] for i in owners]
    rows = [np.flatnonzero(~np.isnan(each.counts).any(axis=1))[-1] for each in series]
    now = np.array([each.times[row] for each, row in zip(series, rows, strict=True)])
    latest = np.array([each.counts[row] for each, row in zip(series, rows, strict=True)])
    problem.covariates.check_future(owners, now, now + ahead[-1])
    counts = np.broadcast_to(latest.T[..., None], (len(draws), *latest.T.shape, 1))
    future = []
    for elapsed in ahead - ahead[0]:
        begin, first = (now + elapsed)[:, None], counts.transpose(0, 2, 3, 1)
        runs = Runs(owners, begin, first, begin[..., None] + ahead[0], first, np.ones(len(last)))
        known = first_counts(observations, problem.settable, runs)
        starts = Slots(np.full(known.shape[1:], -1), known)
        means, status = problem.predict(
            draws, problem.predictor(runs), problem.unknowns.parameters_like(last), starts
        )
        # A draw that has failed must not start afresh from the model's own initial state.
        status = status | np.isnan(counts).any(axis=(1, 3))
        future.append(counts := _noisy(problem, estimate, means, status, rng))
    return np.concatenate(future, axis=-1), now


def _running_on(
    problem: Problem,
    estimate: Estimate,
    draws: np.ndarray,
    last: np.ndarray,
    ahead: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Errors are the observer's, so each replicate's last segment just runs on."""
    past = Runs(*(part[last] for part in problem.runs))
    now, each = np.nanmax(past.times, axis=(1, 2)), np.arange(len(last))
    final = np.nanargmax(past.begin, axis=1)
    problem.covariates.check_future(past.replicate, now, now + ahead[-1])
    # The present comes first, since events are counted from it.
    times = np.full((*past.begin.shape, len(ahead) + 1), np.nan)
    times[each, final] = now[:, None] + np.append(0, ahead)
    runs = past._replace(times=times)
    predictor = dataclasses.replace(problem, runs=runs).predictor(runs)
    starts = Slots(*(part[last] for part in problem.unknowns.starts))
    means, status = problem.predict(
        draws, predictor, problem.unknowns.parameters_like(last), starts
    )
    means = means.reshape(*means.shape[:2], *times.shape)[:, :, each, final, 1:]
    return _noisy(problem, estimate, means, status, rng), now


def forecast(
    problem: Problem,
    estimate: Estimate,
    draws: np.ndarray,
    duration: float,
    level: float,
    seed: int,
    futures: Mapping[str, Future],
) -> xr.Dataset:
    """The median and band of each replicate's counts, for `duration` after its last census."""
    gap, owner = _usual_gap(problem), problem.runs.replicate
    num = int(np.ceil(duration / gap - 1e-9))
    last = np.flatnonzero(np.diff(owner, append=-1))
    if num * len(draws) * len(last) * len(problem.y) > _MAX_NUMBERS:
        raise PopjaxError(f"A forecast of {num} censuses is too large. Shorten it, or lower num=.")
    ahead = gap * np.arange(1, num + 1)
    problem = dataclasses.replace(
        problem, covariates=problem.covariates.continued(futures, gap, num)
    )
    simulate = _step_by_step if problem.settings.one_step else _running_on
    future, now = simulate(problem, estimate, draws, last, ahead, np.random.default_rng([seed, 1]))
    problem.warn_of_overrun(float(now.max() + ahead[-1]))
    return forecast_dataset(problem.observations, owner[last], future, now, ahead, level)
