"""Predictions, filtered states and forecasts of a fit by the particle filter."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from popjax.census import Observations
from popjax.core.errors import PopjaxError
from popjax.core.precision import precision
from popjax.fitting.counts import census_dataset, forecast_dataset
from popjax.fitting.particle.bootstrap import make_filter
from popjax.fitting.particle.counting import SCALES, draw_counts
from popjax.fitting.particle.fit import errors_of, observation_model
from popjax.fitting.particle.problem import ParticleProblem
from popjax.fitting.problem.covariates import Covariates, Future
from popjax.fitting.problem.likelihood import from_scale, to_scale
from popjax.fitting.record import FitRecord
from popjax.fitting.uncertainty.residuals import r_squared

_PARTICLES = 2000
_RUNS = 8
_FORECAST_PARTICLES = 500


def _problem(
    record: FitRecord,
    observations: Observations,
    covariates: Covariates,
    particles: int,
    ahead: int,
) -> ParticleProblem:
    settings, unknowns = record.settings, [(r.path, r.treatment) for r in record.estimate.rows]
    if record.differs_by_treatment:
        for series in observations.replicates:
            record.rows_of(series.treatment)
    model, initial = (
        covariates.trial_model(),
        "model" if settings.initial == "model" else "observed",
    )
    with precision():
        counting = observation_model(model, observations, settings)
        laid_out = make_filter(
            model,
            observations,
            errors_of(settings),
            particles,
            initial,
            counting,
            covariates,
            ahead,
        )
    return ParticleProblem.of(model, observations, laid_out, unknowns, record.held_by_treatment())


def predict(record: FitRecord, observations: Observations) -> xr.Dataset:
    """Each count as `predicted` from those before it, and as `filtered` once it is known too."""
    covariates = Covariates.of(record.model, observations, record.settings.time_unit)
    problem = _problem(record, observations, covariates, _PARTICLES, 0)
    path = problem.paths(np.tile(record.estimate.x, (_RUNS, 1)), np.random.default_rng(0))
    if np.isnan(path.filtered).all():
        raise PopjaxError("No particle of the fitted model could have given these counts.")
    laid_out, data = problem.laid_out, census_dataset(observations)
    scale = SCALES.get(laid_out.errors, "raw")
    with np.errstate(all="ignore"):
        predicted, filtered = (from_scale(np.nanmean(x, axis=0), scale) for x in path[:2])
        predicted[(laid_out.steps == 0) & laid_out.from_census] = np.nan
        residual = to_scale(laid_out.counts, scale) - to_scale(predicted, scale)
    tables = np.full((3, *data["observed"].shape), np.nan)
    for index, series in enumerate(observations.replicates):
        whole = series.steps % 1 == 0
        rows = np.flatnonzero(laid_out.owners == index)[series.steps[whole].astype(int)]
        at = np.searchsorted(data["time"].values, series.times[whole])
        tables[:, index, at] = predicted[rows], filtered[rows], residual[rows]
    for name, table in zip(("predicted", "filtered", "residual"), tables, strict=True):
        data[name] = data["observed"].dims, table
    shown = ~np.isnan(tables[0]).all(axis=-1)
    data["segment"] = (
        ("replicate", "time"),
        np.where(shown, shown.cumsum().reshape(shown.shape), -1),
    )
    scored = np.where(np.isnan(residual), np.nan, laid_out.counts)
    return data.assign(
        r_squared=("observable", r_squared(scale, predicted.T[:, None], scored.T[:, None]))
    )


def forecast(
    record: FitRecord,
    draws: np.ndarray,
    duration: float,
    level: float,
    seed: int,
    futures: Mapping[str, Future],
) -> xr.Dataset:
    """For each row of `draws`, the filter runs through the census, and one particle runs on."""
    observations, random = record.observations, np.random.default_rng([seed, 1])
    gap, owners = observations.interval, np.arange(len(observations.replicates))
    num = int(np.ceil(duration / gap - 1e-9))
    if num * len(draws) * len(owners) > 10**7:
        raise PopjaxError(f"A forecast of {num} censuses is too large. Shorten it, or lower num=.")
    now = np.array([series.times[-1] for series in observations.regular().replicates])
    covariates = Covariates.of(record.model, observations, record.settings.time_unit)
    covariates = covariates.continued(futures, gap, num)
    covariates.check_future(owners, now, now + num * gap)
    problem = _problem(record, observations, covariates, _FORECAST_PARTICLES, num)
    path, laid_out = problem.paths(draws, random), problem.laid_out
    rows = np.array([np.flatnonzero(laid_out.owners == index)[-num:] for index in owners])
    truths, sizes = np.asarray(path.sample)[:, rows], np.asarray(path.error_size)[:, rows]
    future = draw_counts(laid_out.errors, truths, sizes, random)
    ahead = gap * np.arange(1, num + 1)
    return forecast_dataset(observations, owners, np.moveaxis(future, -1, 1), now, ahead, level)
