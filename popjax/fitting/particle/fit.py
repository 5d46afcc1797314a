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
from popjax.fitting.particle.counting import SCALES
from popjax.fitting.particle.maximise import ParticleEstimate, maximise, with_noise
from popjax.fitting.problem.covariates import Covariates
from popjax.fitting.problem.observation import ObservationModel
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
    if settings.initial == "shared" or any(p.startswith("initial.") for p in settings.fixed):
        raise PopjaxError("method='particle' takes only initial='observed' or initial='model'.")


def errors_of(settings: FitSettings) -> str:
    """The distribution of counting errors, as `ParticleFilter` names it."""
    return {"log": "lognormal", "sqrt": "sqrt"}.get(settings.scale, settings.errors)


def observation_model(
    model: Model, observations: Observations, settings: FitSettings
) -> ObservationModel:
    return ObservationModel.of(model, observations.names, settings.events, settings.detection)


def _from_skeleton(
    model: Model,
    observations: Observations,
    settings: FitSettings,
    roles: Roles,
    starts: int,
    seed: int,
) -> dict[str, float]:
    """The estimates of a quick fit without noise, since the filter's search is local."""
    noise = model.capabilities().noise
    if noise is None or noise.skeleton is None or starts == 1:
        return {}
    skeleton = noise.skeleton()

    def inner(paths: Iterable[str]) -> dict[str, str]:
        names = {path.removeprefix("skeleton."): path for path in paths}
        return {k: v for k, v in names.items() if k.split("[")[0] in parameters(skeleton)}

    fixed = {name: roles.held[path] for name, path in inner(roles.held).items()}
    free = list(inner(roles.free))
    simpler = dataclasses.replace(settings, fixed=fixed, free=free, per_treatment=[])
    found = one_step_estimates(skeleton, observations, simpler, starts, seed)
    return {} if found is None else dict(zip(free, found, strict=True))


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
        yield (
            "The fit did not converge: its independent searches disagree, or the filter is too "
            "noisy. Give more particles=, start nearer the truth, or use method='one-step' if the "
            "counts are nearly exact."
        )
    if found.on_bound.any():
        yield f"{listed(list(names[found.on_bound]))}: on a bound, so without a standard error."
    if (flat := flat & ~found.on_bound).any():
        yield f"The counts do not determine {listed(list(names[flat]))}. Hold some with fixed=."
    if found.monte_carlo_error > 1:
        yield (
            f"The log-likelihood has a Monte Carlo error of {found.monte_carlo_error:.2g}, which "
            "blurs the estimates and the AIC. Give more particles=."
        )


def _of_zeros(observations: Observations, errors: str) -> Iterator[str]:
    repeated = ((s.counts[1:] == 0) & (s.counts[:-1] == 0) for s in observations.replicates)
    if errors in SCALES and (count := sum(map(np.count_nonzero, repeated))):
        yield (
            f"{count} zeros follow zeros. If the population was gone they say nothing, yet they "
            "shrink the errors. Leave them out, or use errors='negative-binomial'."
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
    errors = errors_of(settings)
    given, model = model, with_fixed(with_noise(model, observations, errors), settings.fixed)
    if settings.free is not None:
        # A noise that the user did not size has only a guess for its value.
        own = parameters(given) if given.capabilities().noise else {}
        unsized = [n for n in ("environmental", "observation") if not np.any(own.get(n, 0))]
        added = [n for n in unsized if n in parameters(model) and n not in settings.fixed]
        settings = dataclasses.replace(settings, free=[*settings.free, *added])
    covariates = Covariates.of(model, observations, settings.time_unit)
    trial = covariates.trial_model()
    with precision():
        counting = observation_model(trial, observations, settings)
        roles = parameter_roles(model, observations, settings)
    size = {} if particles is None else {"particles": whole_number("particles", particles, 2)}
    found = maximise(
        trial.replace(_from_skeleton(model, observations, settings, roles, starts, seed)),
        observations,
        roles.free,
        per_treatment=roles.separate,
        held=roles.held,
        initial="model" if settings.initial == "model" else "observed",
        errors=errors,
        seed=seed,
        progress=progress,
        also_from=[trial],
        counting=counting,
        covariates=covariates,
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
        search="{} of {} searches reached this optimum, ".format(*found.searches)
        + f"whose Monte Carlo error is {found.monte_carlo_error:.2g}",
        warnings=(
            *_warnings(found, np.array([row.name for row in rows]), flat),
            *_of_zeros(observations, errors),
        ),
        notes=(),
    )
