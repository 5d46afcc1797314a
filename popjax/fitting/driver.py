"""The `fit` driver."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from popjax.census import READ_OPTIONS, CensusLike, as_census
from popjax.core.checks import checked_model
from popjax.core.environment import never_missing
from popjax.core.errors import PopjaxError, warn, whole_number
from popjax.core.fields import check_keywords
from popjax.core.model import Model
from popjax.core.overrun import warn_of_overrun_until
from popjax.fitting.particle.fit import by_particles
from popjax.fitting.problem.build import make_problem
from popjax.fitting.problem.covariates import covariates_to_fill
from popjax.fitting.problem.settable import find_settable, is_stochastic, scalar_observables
from popjax.fitting.problem.settings import Held, grouped, make_settings
from popjax.fitting.problem.unknowns import with_fixed
from popjax.fitting.record import FitRecord
from popjax.fitting.reports.diagnostics import make_estimate
from popjax.fitting.reports.summary import printable
from popjax.fitting.result import Fit
from popjax.fitting.search import search


def fit(
    model: Model,
    census: CensusLike,
    method: str | None = None,
    scale: str | None = None,
    fixed: Mapping[str, Held] | Sequence[str] | str | None = None,
    *,
    errors: str | None = None,
    free: Sequence[str] | str | None = None,
    per_treatment: Sequence[str] | str | None = None,
    per_replicate: Sequence[str] | str | None = None,
    events: Sequence[str] | str | None = None,
    detection: Mapping[str, float | str] | float | str | None = None,
    initial: Mapping[str, float] | str | None = None,
    time_unit: float | str | None = None,
    segment: int | None = None,
    starts: int | None = None,
    particles: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **reading: Any,
) -> Fit:
    """Estimate a model's parameters from a census. docs/fitting.md explains the methods.

    Args:
        model: The model. The search begins at its values and keeps to the bounds of `param`.
        census: What `read_census` returned, or a path or DataFrame for it to read.
        method: "one-step", "least-squares", "trajectory", "multiple-shooting" or "particle". By
            default "one-step" if every state variable is counted, "particle" if the model
            is random, and otherwise "trajectory".
        scale: Where errors are normal: "log", the default, "sqrt" or "raw".
        fixed: Parameters to hold: a list of paths, or a dict from paths to values. A value may be
            a dict with a number for each treatment, or for each replicate.
        errors: In place of `scale`: "normal", "lognormal", "poisson" or "negative-binomial".
        free: The only parameters to estimate; by default all that are not fixed.
        per_treatment: Parameters that take their own value in each treatment.
        per_replicate: Parameters that take their own value in each replicate.
        events: Observables that are running totals, such as all cases so far, of which the census
            holds the increase since the census before.
        detection: The probability that an individual or event is counted: a number, the name of
            the model's parameter for it, or a dict of those by observable.
        initial: For methods that follow trajectories, where replicates start: "estimated" for
            each, the default; "shared"; "observed", at the first census; "model", at the model's
            own initial state; or a dict of the values that are known.
        time_unit: How long one unit of model time is: a number in the units of the time column,
            a span such as "1 day", or "census". By default one census interval for a map, and one
            unit of the time column for a continuous model that declares no unit of its own.
        segment: The number of censuses in each segment of multiple shooting.
        starts: The number of starting points: by default 16, or 4 for a very costly model.
        particles: The size of the particle filter.
        seed: Fixes the starting points and the particle filter.
        progress: Whether to show a progress bar; by default only on long work.
        **reading: Options of `read_census`, such as `columns`, `time` and `where`.
    """
    check_keywords(fit, reading, READ_OPTIONS)
    model = checked_model(model, to_fit=True)
    starts = None if starts is None else whole_number("starts", starts, 1)
    seed = whole_number("seed", seed, 0)
    census = as_census(census, reading)
    observations = census.match(scalar_observables(model), covariates_to_fill(model))
    if method is None:
        method = _default_method(model, () if events or detection else observations.names)
    if particles is not None and method != "particle":
        raise PopjaxError("particles= belongs to method='particle'. Add that, or drop it.")
    settings = make_settings(
        model,
        observations,
        method=method,
        scale=scale,
        errors=errors,
        fixed=fixed,
        free=free,
        per_treatment=per_treatment,
        per_replicate=per_replicate,
        events=events,
        detection=detection,
        initial=initial,
        segment=segment,
        time_unit=time_unit,
    )
    observations = grouped(observations, settings)
    if method == "particle":
        model, estimate = by_particles(
            model, observations, settings, starts or 16, particles, seed, progress
        )
        result = Fit(FitRecord(model, observations, settings, estimate, census.source, {}))
        warn_of_overrun_until(model, max(float(each.steps[-1]) for each in observations.replicates))
    else:
        model = with_fixed(model, settings.fixed)
        problem, optimum = search(
            make_problem(model, observations, settings), starts, seed, progress
        )
        estimate = make_estimate(problem, optimum)
        record = FitRecord(model, observations, settings, estimate, census.source, problem.ranges)
        result = Fit(record, problem)
        problem.warn_of_overrun(float(np.nanmax(problem.runs.times)))
    for message in result.warnings:
        warn(printable(message))
    return result


def _default_method(model: Model, counted: tuple[str, ...]) -> str:
    if is_stochastic(model):
        return "particle"
    return "one-step" if find_settable(never_missing(model), counted).all_counted else "trajectory"
