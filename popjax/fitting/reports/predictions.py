"""Predictions set beside counts: of the fitted census, another one, or each replicate left out."""

import dataclasses

import numpy as np
import xarray as xr

from popjax.census import Observations
from popjax.core.errors import PopjaxError, check_choice, warn
from popjax.engine.tiles import progress_bar
from popjax.fitting.counts import census_dataset
from popjax.fitting.problem.build import covered_runs
from popjax.fitting.problem.covariates import Covariates
from popjax.fitting.problem.problem import Problem
from popjax.fitting.problem.runs import make_runs, opening
from popjax.fitting.problem.unknowns import Slots, first_counts
from popjax.fitting.uncertainty.residuals import r_squared, residuals
from popjax.fitting.wording import listed, text


def beside_counts(
    problem: Problem, x: np.ndarray, predicted: np.ndarray, scored: np.ndarray
) -> xr.Dataset:
    """The Dataset of `predicted`, with residuals from those counts that are in `scored`."""
    data = census_dataset(problem.observations)
    run, census = np.nonzero(~np.isnan(problem.times))
    times = data["time"].values
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, problem.times[run, census])
    place = problem.runs.replicate[run], nearest
    if problem.settings.drops_zeros:
        scored = np.where((scored == 0) & (predicted == 0), np.nan, scored)
    errors = residuals(problem, x, predicted, scored)
    for name, values in {"predicted": predicted, "residual": errors}.items():
        spread = np.full(data["observed"].shape, np.nan)
        spread[place] = values[:, run, census].T
        data[name] = data["observed"].dims, spread
    segment = np.full(data["observed"].shape[:2], -1)
    _, chained, length = problem.runs.times.shape
    segment[place] = run * chained + census // length
    data["segment"] = ("replicate", "time"), segment
    data["r_squared"] = "observable", r_squared(problem.settings.scale, predicted, scored)
    return data


def _unfitted_starts(
    problem: Problem, target: Problem, x: np.ndarray, training: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Starting values for the runs of `target` that owe nothing to the counts to be predicted.

    Each segment starts from its first census, and what was not counted there from the median of
    the runs `training` of `problem`. Also returns the counts that are left to predict.
    """
    starts = first_counts(target.observations, problem.settable, target.runs)
    counts = target.runs.counts.copy()
    if not problem.settings.one_step:
        slots = problem.unknowns.starts
        fitted = np.where(slots.unknown < 0, slots.known, np.append(x, 0)[slots.unknown])[training]
        opens = opening(problem.runs)[training]
        later = ~opens & ~np.isnan(problem.runs.begin[training])
        first = opening(target.runs)[..., None]
        usual = np.where(
            first,
            np.median(fitted[opens], 0),
            np.median(fitted[later if later.any() else opens], 0),
        )
        if problem.runs.begin.shape[1] > 1:
            usual = np.where(first, usual, np.nan)
        not_estimated = (slots.unknown[opening(problem.runs)] < 0).all(axis=0)
        own = first & not_estimated & (problem.settings.initial != "observed")
        starts = np.where(np.isnan(starts) | own, usual, starts)
        starts[np.isnan(target.runs.begin)] = np.nan
        counts[:, :, 0] = np.nan
    return starts, np.moveaxis(counts, -1, 0).reshape(counts.shape[-1], len(counts), -1)


def _trusted(counts: np.ndarray, status: np.ndarray) -> np.ndarray:
    if status.any():
        warn(f"The model failed in {np.count_nonzero(status)} runs, whose predictions are NaN.")
    return np.where(status[:, None] == 0, counts, np.nan)


def check_alike(fitted: Observations, observations: Observations) -> None:
    """Refuse to predict a census of other things, or in other units, than the fitted one."""
    if observations.names != fitted.names:
        raise PopjaxError(
            f"The fit is to counts of {listed(list(fitted.names))}, but this census has "
            f"{listed(list(observations.names))}. Name its columns with read_census(columns=...)."
        )
    if observations.unit and fitted.unit and observations.unit != fitted.unit:
        raise PopjaxError(
            f"The fit's times are in {fitted.unit}s, but this census's are in "
            f"{observations.unit}s. Convert them."
        )


def predict_other(problem: Problem, x: np.ndarray, observations: Observations) -> xr.Dataset:
    """Predictions of a census that took no part in the fit."""
    fitted = problem.observations
    settings = problem.settings
    covariates = Covariates.of(problem.covariates.model, observations, settings.time_unit)
    runs = make_runs(problem.model, observations, settings, problem.settable)
    runs, gaps = covered_runs(runs, covariates, settings)
    if gaps:
        warn(f"Transitions left out for want of a covariate: {len(gaps)}. {gaps[0]}")
    target = dataclasses.replace(
        problem, observations=observations, runs=runs, covariates=covariates
    )
    like = np.zeros(len(runs.replicate), int)
    if len(problem.unknowns.parameters.unknown) > 1:
        known = {
            fitted.replicates[i].treatment: run for run, i in enumerate(problem.runs.replicate)
        }
        for run, index in enumerate(runs.replicate):
            treatment = observations.replicates[index].treatment
            check_choice("treatment", treatment, map(str, known), "The fit")
            like[run] = known[treatment]
    starts, scored = _unfitted_starts(problem, target, x, np.ones(len(problem.times), bool))
    slots = problem.unknowns.parameters_like(like), Slots(np.full(starts.shape, -1), starts)
    counts, status = problem.predict(
        x[None], dataclasses.replace(target, runs=problem.runs).predictor(runs), *slots
    )
    return beside_counts(target, x, _trusted(counts[0], status[0]), scored)


def leave_each_out(problem: Problem, x: np.ndarray, progress: bool | None) -> xr.Dataset:
    """Each replicate, predicted by a fit to all the others."""
    owners = np.unique(problem.runs.replicate)
    replicates = [problem.observations.replicates[i] for i in owners]
    treatments = [
        series.treatment if problem.settings.per_treatment else "" for series in replicates
    ]
    if alone := [name for name in treatments if treatments.count(name) == 1]:
        whose = f"treatment {alone[0]!r}, with its own parameters," if alone[0] else "the census"
        raise PopjaxError(
            f"Holding out a replicate needs at least two, but {whose} has one. To test the fit on "
            "other counts, use fit.predict(census)."
        )
    out = problem.runs.replicate == owners[:, None]
    y = np.where(out[:, None, :, None], np.nan, problem.y)
    with progress_bar(len(owners), progress, "refit") as bar:
        found = problem.minimise(np.tile(x, (len(owners), 1)), y, tick=bar.update)
    if not found.converged.all():
        labels = [replicates[i].label for i in np.flatnonzero(~found.converged)]
        warn(f"The refit without replicate {listed(labels)} did not converge.")
    folds = [_unfitted_starts(problem, problem, found.x[i], ~out[i]) for i in range(len(owners))]
    known = np.stack([starts for starts, _ in folds])
    counts, status = problem.predict(found.x, starts=Slots(np.full(known.shape[1:], -1), known))
    fold, run = out.argmax(axis=0), np.arange(out.shape[1])
    predicted = _trusted(counts[fold, :, run].transpose(1, 0, 2), status[fold, run])
    data = beside_counts(problem, x, predicted, folds[0][1])
    wanted = problem.unknowns.of_kind("parameter")
    estimates = np.full((data.sizes["replicate"], wanted.sum()), np.nan)
    estimates[owners] = found.x[:, wanted]
    names = text(np.array(problem.unknowns.names)[wanted])
    return data.assign(estimate=(("replicate", "parameter"), estimates)).assign_coords(
        parameter=names
    )
