"""Hands a fit to the particle filter's maximiser, and reports it as the other methods are."""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np

from popjax.census import Observations
from popjax.core.errors import PopjaxError, whole_number
from popjax.core.model import Model
from popjax.core.paths import parameter_info, parameters
from popjax.core.precision import precision
from popjax.fitting.estimate import Coefficient, Estimate
from popjax.fitting.particle.maximise import ParticleEstimate, maximise, with_noise
from popjax.fitting.problem.settings import FitSettings
from popjax.fitting.problem.unknowns import Roles, parameter_roles, with_fixed
from popjax.fitting.search import one_step_estimates
from popjax.fitting.wording import listed


def _check(observations: Observations, settings: FitSettings) -> None:
    if settings.time_unit != observations.interval:
        raise PopjaxError(
            "method='particle' takes one step to a census interval. In place of time_unit=, give "
            "read_census an interval=."
        )
    if settings.events or settings.detection or any(s.covariates for s in observations.replicates):
        raise PopjaxError("method='particle' does not take events, detection or covariates.")
    if settings.initial == "shared" or any(p.startswith("initial.") for p in settings.fixed):
        raise PopjaxError("method='particle' takes only initial='observed' or initial='model'.")


def _from_skeleton(
    model: Model,
    observations: Observations,
    settings: FitSettings,
    roles: Roles,
    starts: int,
    seed: int,
) -> Model:
    """`model` at the estimates of a quick fit without noise, since the filter's search is local."""
    noise = model.capabilities().noise
    if noise is None or noise.skeleton is None or starts == 1:
        return model
    skeleton = noise.skeleton()

    def inner(paths: Iterable[str]) -> dict[str, str]:
        names = {path.removeprefix("skeleton."): path for path in paths}
        return {k: v for k, v in names.items() if k.split("[")[0] in parameters(skeleton)}

    fixed = {name: roles.held[path] for name, path in inner(roles.held).items()}
    free = list(inner(roles.free))
    simpler = dataclasses.replace(settings, fixed=fixed, free=free, per_treatment=[])
    found = one_step_estimates(skeleton, observations, simpler, starts, seed)
    return model if found is None else model.replace(dict(zip(free, found, strict=True)))


def _row(model: Model, path: str, treatment: str | None, value: float) -> Coefficient:
    with precision():
        info = parameter_info(model, path)
    path = path.removeprefix(f"{model.capabilities().wraps}.")
    name = path if treatment is None else f"{path} ({treatment})"
    low = -math.inf if info.low is None else float(info.low)
    high = math.inf if info.high is None else float(info.high)
    return Coefficient(name, "parameter", path, treatment, float(value), low, high)


def _warnings(found: ParticleEstimate, names: np.ndarray, flat: np.ndarray) -> Iterator[str]:
    if not found.converged:
        yield "The fit did not converge. Start nearer the truth, or give more particles=."
    if found.on_bound.any():
        yield f"{listed(list(names[found.on_bound]))}: on a bound, so without a standard error."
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
    settings: FitSettings,
    starts: int,
    particles: int | None,
    seed: int,
    progress: bool | None,
) -> tuple[Model, Estimate]:
    """The random model that was fitted, which is `model` with noise if it had none."""
    _check(observations, settings)
    errors = {"log": "lognormal", "sqrt": "sqrt"}.get(settings.scale, settings.errors)
    given, model = model, with_fixed(with_noise(model, observations, errors), settings.fixed)
    if settings.free is not None:
        # A noise that the user did not size has only a guess for its value.
        own = parameters(given) if given.capabilities().noise else {}
        unsized = [n for n in ("environmental", "observation") if not np.any(own.get(n, 0))]
        added = [n for n in unsized if n in parameters(model) and n not in settings.fixed]
        settings = dataclasses.replace(settings, free=[*settings.free, *added])
    with precision():
        roles = parameter_roles(model, observations, settings)
    size = {} if particles is None else {"particles": whole_number("particles", particles, 2)}
    found = maximise(
        _from_skeleton(model, observations, settings, roles, starts, seed),
        observations,
        roles.free,
        per_treatment=roles.separate,
        held=roles.held,
        initial="model" if settings.initial == "model" else "observed",
        errors=errors,
        seed=seed,
        progress=progress,
        **size,
    )
    rows = [
        _row(model, *key, value) for key, value in zip(found.unknowns, found.values, strict=True)
    ]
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
        warnings=tuple(_warnings(found, np.array([row.name for row in rows]), flat)),
        notes=(),
    )
