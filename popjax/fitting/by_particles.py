"""Hands a fit to the particle filter's maximiser, and reports it as the other methods are."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.core.paths import parameter_info
from popjax.core.precision import precision
from popjax.fitting.appraisal import listed
from popjax.fitting.census import Observations
from popjax.fitting.estimate import Estimate, Row
from popjax.fitting.settings import Settings, whole_number
from popjax.fitting.unknowns import parameter_roles, with_fixed


def _check(observations: Observations, settings: Settings) -> None:
    if settings.time_unit != observations.interval:
        raise PopjaxError(
            "method='particle' takes one step to a census interval. In place of time_unit=, give "
            "read_census an interval=."
        )
    if settings.initial != "estimated" or any(p.startswith("initial.") for p in settings.fixed):
        raise PopjaxError("method='particle' starts from each first census. Leave out initial=.")


def _free(model: Model, roles: list[str], settings: Settings) -> list[str]:
    """The stream's number is never estimated, and a noise of zero only if it is asked for."""
    asked = [*(settings.free or ()), *settings.per_treatment]
    unused = {"replicate"} | ({"demographic"} if not np.any(getattr(model, "demographic", 0)) else set())
    return [path for path in roles if path not in unused or (path in asked and path != "replicate")]


def _row(model: Model, path: str, treatment: str | None, value: float) -> Row:
    with precision():
        info = parameter_info(model, path)
    path = path.removeprefix(f"{model._wraps}.")
    name = path if treatment is None else f"{path} ({treatment})"
    low = -math.inf if info.low is None else float(info.low)
    high = math.inf if info.high is None else float(info.high)
    return Row(name, "parameter", path, treatment, float(value), low, high)


def _doubts(found: Any, names: np.ndarray, flat: np.ndarray) -> Iterator[str]:
    if not found.converged:
        yield "The fit did not converge. Start nearer the truth, or give more particles=."
    if found.on_bound.any():
        yield f"{listed(list(names[found.on_bound]))}: on a bound, where a standard error means little."
    if (flat := flat & ~found.on_bound).any():
        yield f"The counts do not determine {listed(list(names[flat]))}. Hold some with fixed=."
    if found.monte_carlo_error > 1:
        yield (
            f"The log-likelihood has a Monte Carlo error of {found.monte_carlo_error:.2g}, which "
            "blurs the estimates and the AIC. Give more particles=."
        )


def by_particles(
    model: Model,
    observations: Observations,
    settings: Settings,
    particles: int | None,
    seed: int,
    progress: bool | None,
) -> tuple[Model, Estimate]:
    """The random model that was fitted, which is `model` with noise if it had none."""
    from popjax.fitting.particle import maximise, with_noise

    _check(observations, settings)
    errors = {"log": "lognormal", "sqrt": "sqrt"}.get(settings.scale, settings.errors)
    model = with_fixed(with_noise(model, observations, errors), settings.fixed)
    with precision():
        free, separate, held = parameter_roles(model, observations, settings)
    size = {} if particles is None else {"particles": whole_number("particles", particles, 2)}
    found = maximise(
        model,
        observations,
        _free(model, free, settings),
        per_treatment=separate,
        held=held,
        errors=errors,
        seed=seed,
        progress=progress,
        **size,
    )
    rows = [_row(model, *key, value) for key, value in zip(found.unknowns, found.values, strict=True)]
    covariance = np.array(found.covariance, dtype=float)
    flat = ~(np.isfinite(np.diag(covariance)) & (np.diag(covariance) > 0))
    covariance[flat], covariance[:, flat] = np.nan, np.nan
    covariance[flat, flat] = np.inf
    return model, Estimate(
        rows=tuple(rows),
        covariance=covariance,
        inflation=np.ones(len(rows)),
        freedom=math.inf,
        log_likelihood=float(found.log_likelihood),
        num_parameters=len(rows),
        num_observations=int(found.num_observations),
        converged=bool(found.converged),
        error_covariance=None,
        initial={},
        diagnostics={},
        search=f"the log-likelihood has a Monte Carlo error of {found.monte_carlo_error:.2g}",
        warnings=tuple(_doubts(found, np.array([row.name for row in rows]), flat)),
        notes=(),
    )
