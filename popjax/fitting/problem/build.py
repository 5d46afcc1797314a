"""Checks that a method suits a model and a census, and binds them into a `Problem`."""

import numpy as np

from popjax.census import Observations
from popjax.core.capabilities import Ranges
from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.engine.tiles import map_cells
from popjax.fitting.problem import zeros
from popjax.fitting.problem.covariates import Covariates
from popjax.fitting.problem.likelihood import predicted_counts
from popjax.fitting.problem.observation import ObservationModel
from popjax.fitting.problem.problem import Problem
from popjax.fitting.problem.runs import Runs, make_runs
from popjax.fitting.problem.settable import find_settable
from popjax.fitting.problem.settings import COUNT_ERRORS, FitSettings
from popjax.fitting.problem.unknowns import Slots, make_unknowns


def make_problem(
    model: Model, observations: Observations, settings: FitSettings, ranges: Ranges | None = None
) -> Problem:
    """Check that the method suits the model and the counts, and bind them."""
    covariates = Covariates.of(model, observations, settings.time_unit)
    model = covariates.trial_model()
    with precision():
        counting = ObservationModel.of(
            model, observations.names, settings.events, settings.detection
        )
    settable = find_settable(model, counting.direct)
    with precision():
        runs = make_runs(model, observations, settings, settable)
    runs, gaps = covered_runs(runs, covariates, settings)

    def bound(structural: np.ndarray, empty: np.ndarray) -> Problem:
        with precision():
            unknowns = make_unknowns(model, observations, settings, settable, runs, empty)
        problem = Problem(
            *(model, observations, settings, settable, runs, unknowns, ranges or {}),
            *(counting, covariates, structural, gaps),
        )
        return problem if ranges else problem.discretised_around(unknowns.start)

    empty = np.zeros((*runs.begin.shape, 1), bool) | np.isin(settable.names, counting.accumulators)
    problem = bound(np.zeros(runs.counts.shape, bool), empty)
    if settings.drops_zeros and (runs.counts == 0).any():
        structural, absent = _structural_zeros(problem)
        problem = bound(structural, empty | absent) if structural.any() else problem
    _check_counts(problem)
    return problem


def covered_runs(
    runs: Runs, covariates: Covariates, settings: FitSettings
) -> tuple[Runs, tuple[str, ...]]:
    """The runs whose covariates are all known, and why each of the others was left out.

    Only a transition can be left out. A trajectory that meets a gap is refused.
    """
    spans = runs.replicate, runs.begin[:, 0], np.nanmax(runs.times, axis=(1, 2))
    gaps = list(covariates.gaps(*spans)) if covariates.records else []
    reasons = tuple(covariates.explain(gap, runs.replicate[gap.run]) for gap in gaps)
    if gaps and (not settings.one_step or len(gaps) == len(runs.replicate)):
        raise PopjaxError(reasons[0])
    kept = np.delete(np.arange(len(runs.replicate)), [gap.run for gap in gaps])
    return Runs(*(part[kept] for part in runs)), reasons


def _structural_zeros(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Which of the runs' counts are structural zeros, and which of their starts are then zero."""
    runs, unknowns, names = problem.runs, problem.unknowns, problem.observations.names
    predictor = problem.predictor(runs)

    def predict(x: np.ndarray, starts: Slots) -> np.ndarray:
        shared = predictor, unknowns.parameters, starts.unknown
        known = np.broadcast_to(starts.known, (len(x), *starts.known.shape))
        return map_cells(predicted_counts, shared, x, known, tile=1)[0]

    if problem.settings.one_step:
        return zeros.after_one_step(predict, unknowns, runs), np.zeros((), bool)
    settable = problem.settable
    columns = [names.index(n) if n in settable.counted else -1 for n in settable.names]
    sampled = problem.errors in COUNT_ERRORS
    return zeros.along_trajectories(predict, unknowns, runs, np.array(columns, int), sampled)


def _check_counts(problem: Problem) -> None:
    counts, settings = problem.counts, problem.settings
    if settings.scale == "log" and (counts == 0).any():
        raise PopjaxError(
            f"The count of {problem.place(counts == 0)} is zero, which has no logarithm; the "
            f"census has {(counts == 0).sum()} such. Use the square-root scale (scale='sqrt') or a "
            "count likelihood (errors='negative-binomial' or 'poisson')."
        )
    if settings.errors in COUNT_ERRORS and (broken := np.nan_to_num(counts) % 1 != 0).any():
        raise PopjaxError(
            f"errors={settings.errors!r} is for whole numbers, but {problem.place(broken)} is "
            f"{counts[broken][0]:g}. Use scale='log' or 'sqrt' for densities and indices."
        )
    certain = problem.structural.sum(axis=(0, 1, 2)) > 0
    for name, own, absent in zip(problem.observations.names, counts, certain, strict=True):
        if np.isnan(own).all() and not absent:
            raise PopjaxError(f"There are no counts of {name} to fit. Leave its column out.")
    if problem.unknowns.of_kind("error").all():
        raise PopjaxError("Every parameter is fixed, so there is nothing to estimate. Free one.")
    needed = len(problem.unknowns) + problem.num_variances
    if problem.num_observations <= needed:
        raise PopjaxError(
            f"The census gives {problem.num_observations} usable counts, too few to estimate "
            f"{needed} numbers, the errors' included. Hold some with fixed=, or add censuses."
        )
