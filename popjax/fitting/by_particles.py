"""Hands a fit to the particle filter's maximiser, and reports it as the other methods are."""

import math
from collections.abc import Mapping

import numpy as np

from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.core.paths import parameter_info
from popjax.core.precision import precision
from popjax.fitting.appraisal import listed
from popjax.fitting.census import Observations
from popjax.fitting.estimate import Estimate, Row
from popjax.fitting.settings import Settings, whole_number
from popjax.fitting.unknowns import free_paths


def _check(observations: Observations, settings: Settings) -> None:
    refused = {
        "scale='sqrt'": settings.scale == "sqrt",
        "parameters that differ between treatments": bool(settings.per_treatment)
        or any(isinstance(value, Mapping) for value in settings.fixed.values()),
        "time_unit=, for which read_census has interval=": settings.time_unit != observations.interval,
        "initial=": settings.initial != "estimated"
        or any(path.startswith("initial.") for path in settings.fixed),
    }
    for what in filter(refused.get, refused):
        raise PopjaxError(f"method='particle' does not take {what}. Leave that out.")


def by_particles(
    model: Model, observations: Observations, settings: Settings, particles: int | None, seed: int
) -> tuple[Model, Estimate]:
    """The random model that was fitted, which is `model` with noise if it had none."""
    from popjax.families.noisy import Noisy
    from popjax.fitting.particle import maximise

    _check(observations, settings)
    with precision():
        free = list(free_paths(model, settings).values())
    if not getattr(model, "_stochastic", False):
        model, free = Noisy(model), [*free, "environmental"]
    errors = "lognormal" if settings.scale == "log" else settings.errors
    size = {} if particles is None else {"particles": whole_number("particles", particles, 2)}
    found = maximise(model, observations, free, errors=errors, seed=seed, **size)

    rows = []
    for path, value in found.values.items():
        low, high, kind = 0.0, math.inf, "error"
        if path in free:
            with precision():
                info, kind = parameter_info(model, path), "parameter"
            low = -math.inf if info.low is None else float(info.low)
            high = math.inf if info.high is None else float(info.high)
        rows.append(Row(path, kind, path, None, float(value), low, high))
    covariance = np.array(found.covariance, dtype=float)
    flat = ~(np.isfinite(np.diag(covariance)) & (np.diag(covariance) > 0))
    covariance[flat], covariance[:, flat] = np.nan, np.nan
    covariance[flat, flat] = np.inf
    warnings = []
    if not found.converged:
        warnings.append("The fit did not converge. Start nearer the truth, or give more particles=.")
    if flat.any():
        names = listed([row.name for row, is_flat in zip(rows, flat, strict=True) if is_flat])
        warnings.append(f"The counts do not determine {names}. Hold some with fixed=.")
    counts = np.concatenate([series.counts for series in observations.replicates])
    return model, Estimate(
        rows=tuple(rows),
        covariance=covariance,
        inflation=np.ones(len(rows)),
        freedom=math.inf,
        log_likelihood=float(found.log_likelihood),
        num_parameters=len(rows),
        num_observations=int((~np.isnan(counts)).sum()),
        converged=bool(found.converged),
        error_covariance=None,
        initial={},
        diagnostics={},
        search=f"the log-likelihood has a Monte Carlo error of {found.monte_carlo_error:.2g}",
        warnings=tuple(warnings),
        notes=(),
    )
