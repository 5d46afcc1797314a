"""Turns an optimum into an `Estimate`, with its diagnostics and warnings."""

from collections.abc import Iterator
from itertools import compress

import jax.numpy as jnp
import numpy as np

from popjax.core.precision import precision
from popjax.fitting.estimate import Coefficient, Estimate
from popjax.fitting.problem.likelihood import incomplete_covariance
from popjax.fitting.problem.problem import Problem, mean_squares
from popjax.fitting.problem.settings import COUNT_ERRORS
from popjax.fitting.problem.unknowns import first_counts
from popjax.fitting.search import Optimum, on_bounds
from popjax.fitting.uncertainty.curvature import Curvature, curvature, degrees_of_freedom
from popjax.fitting.uncertainty.residuals import r_squared, residuals
from popjax.fitting.wording import listed

_CONFOUNDED_ABOVE = 0.999
_CHAOTIC_ABOVE = 100


def _error_covariance(problem: Problem, errors: np.ndarray) -> np.ndarray | None:
    if problem.errors in COUNT_ERRORS:
        return None
    flat = errors.reshape(len(errors), -1)
    if problem.errors == "separate":
        return np.diag(mean_squares(errors) + problem.likelihood.floor)
    if problem.likelihood.patterns:
        with precision():
            parts = np.nan_to_num(errors), ~np.isnan(errors)
            return np.asarray(incomplete_covariance(problem.likelihood, *map(jnp.asarray, parts)))
    flat, roots = np.nan_to_num(flat), np.sqrt(np.maximum((~np.isnan(flat)).sum(axis=1), 1))
    return flat @ flat.T / np.outer(roots, roots) + np.diag(problem.likelihood.floor)


def _autocorrelation(problem: Problem, errors: np.ndarray) -> tuple[float, int]:
    """Of one observable's successive residuals within replicates, and the number of pairs."""
    owner = np.broadcast_to(problem.runs.replicate[:, None], errors.shape)
    owner, errors = owner[~np.isnan(errors)], errors[~np.isnan(errors)]
    errors, neighbours = errors - errors.mean(), owner[1:] == owner[:-1]
    products = (errors[1:] * errors[:-1])[neighbours]
    return float(products.sum() / max(errors @ errors, 1e-300)), len(products)


def _warnings_about_estimates(
    problem: Problem, x: np.ndarray, bound: np.ndarray, information: np.ndarray, found: Curvature
) -> Iterator[str]:
    names, wanted = np.array(problem.unknowns.names), problem.unknowns.of_kind("parameter")
    idle = np.diag(information) == 0
    for i in np.flatnonzero(bound & wanted & ~idle):
        low, high = problem.box.low[i], problem.box.high[i]
        yield (
            f"{names[i]} is on its bound, {low if x[i] - low < high - x[i] else high:g}, where a "
            "standard error means little. Use its profile interval, or hold it with fixed=."
        )
    if idle.any():
        hint = "" if problem.settings.one_step else " If it sets the start, use initial='model'."
        yield (
            f"The predictions do not depend on {listed(list(names[idle]))}, whose estimate is "
            f"therefore arbitrary. Hold it with fixed=.{hint}"
        )
    errors = np.sqrt(np.diag(found.covariance))
    with np.errstate(all="ignore"):
        correlation = np.abs(found.covariance / np.outer(errors, errors) - np.eye(len(x)))
    confounded = (found.undetermined & ~idle) | (correlation[wanted] > _CONFOUNDED_ABOVE).any(
        axis=0
    ) & wanted
    if confounded.sum() == 1:
        confounded |= (correlation[confounded] > _CONFOUNDED_ABOVE).any(axis=0)
    if confounded.any():
        yield (
            f"{listed(list(names[confounded]))} cannot be told apart: a change in one can be made "
            "up by the others. Hold one with fixed=, or count more of the stages."
        )
    vague = (
        wanted & ~confounded & ~idle & (errors > 100 * np.maximum(np.abs(x), problem.box.typical))
    )
    if vague.any():
        yield f"The counts say almost nothing of {listed(list(names[vague]))}. Hold it with fixed=."


def _amplification(problem: Problem, x: np.ndarray) -> float:
    """By how much the predictions magnify a relative change in the estimated initial states."""
    nudge = 1e-7 * problem.unknowns.of_kind("initial") * np.linspace(0.5, 1, len(x))
    if not nudge.any():
        return 0.0
    before, after = problem.fitted(np.stack([x, x * (1 - nudge)]))
    change, size = (np.nanmax(np.abs(a), axis=(1, 2)) for a in (after - before, before))
    return float(np.max(change / np.where(size > 0, size, 1))) / 1e-7


def _warnings_about_method(
    problem: Problem, x: np.ndarray, predicted: np.ndarray, errors: np.ndarray
) -> Iterator[str]:
    observations, name = problem.observations, type(problem.model).__name__
    unused = [
        series.label
        for index, series in enumerate(observations.replicates)
        if index not in problem.runs.replicate
    ]
    if unused:
        yield (
            f"The fit makes no use of replicate{'s' * (len(unused) > 1)} {listed(unused)}, where "
            f"no two complete censuses are one interval ({observations.interval:g}) apart. If the "
            "counts there were less frequent, give read_census a longer interval=."
        )
    if problem.gaps:
        count, first = len(problem.gaps), problem.gaps[0]
        yield f"Transitions left out for want of a covariate: {count}. {first}"
    if problem.runs.begin.shape[1] > 1 and not problem.settable.keeps_structure:
        yield (
            f"Setting the observables of {name} also resets the rest of its state, so each segment "
            "begins with a false transient. Use a long segment=, or method='trajectory'."
        )
    if problem.settings.method == "trajectory" and _amplification(problem, x) > _CHAOTIC_ABOVE:
        yield (
            f"The fitted trajectory of {name} depends sharply on its start, as in chaos, so the "
            "likelihood has many optima. Use method='multiple-shooting', or count every stage."
        )
    if problem.errors == "poisson":
        excess = np.nansum(errors**2) / (problem.num_observations - len(x))
        if excess > 1.5 + 4 * np.sqrt(2 / (problem.num_observations - len(x))):
            yield (
                f"The counts vary {excess:.3g} times as much as Poisson counts do, so the "
                "intervals are too narrow. Use errors='negative-binomial'."
            )
    if problem.likelihood.predictor.timing.weights is not None:
        rougher = problem.predict(x[None], problem.predictor(problem.runs, points=3))[0][0]
        change = np.nanmean((residuals(problem, x, rougher, problem.counts) - errors) ** 2)
        misfit = np.nanmean(np.abs(predicted - problem.counts)) / np.nanmean(problem.counts)
        if change > 0.01 * np.nanmean(errors**2) and misfit > 1e-3:
            yield (
                f"The steps of {name} are too long to interpolate to the times of the censuses. "
                "Give the model a shorter step."
            )


def _notes(
    problem: Problem, optimum: Optimum, bound: np.ndarray, exact: list[str], serial: list[str]
) -> Iterator[str]:
    if problem.settings.one_step:
        series = [problem.observations.replicates[i] for i in np.unique(problem.runs.replicate)]
        step = np.median(problem.times - problem.runs.begin)
        gaps = np.concatenate([np.diff(each.times) for each in series])
        missed = (
            min(len(gaps), int(gaps.sum() / step + 1e-6)) - len(problem.times) - len(problem.gaps)
        )
        if missed > 0:
            yield f"Transitions left out for a missing count or a skipped census: {missed}."
        if np.ptp(problem.spread) > 1e-6:
            yield "The censuses keep no schedule, so an error's variance grows with the wait."
    if certain := int(problem.structural.sum()):
        yield f"Zeros left out because the model predicts them whatever its parameters: {certain}."
    restarts = problem.settings.method != "trajectory"
    if restarts and problem.settable.is_complete and not problem.settable.keeps_structure:
        yield "Each restart also resets detail of the state, which moves a step by under 1%."
    if exact:
        yield f"The model reproduces {listed(exact)} to within rounding."
    if serial:
        yield (
            f"Successive residuals of {listed(serial)} are correlated. The model misses something "
            "that persists, and the intervals, which assume it does not, may be too narrow."
        )
    if (others := bound & ~problem.unknowns.of_kind("parameter")).any():
        yield f"On a bound: {listed(list(np.array(problem.unknowns.names)[others]))}."
    if optimum.agreeing == 1 and optimum.starts > 2 and not exact:
        yield "Only one start reached this optimum, so there may be a better. Try more starts=."


def _initial(problem: Problem, x: np.ndarray) -> dict[str, float]:
    """Where the first replicate starts, so that the fitted model begins as its population did."""
    slots = problem.unknowns.starts
    values = np.where(slots.unknown < 0, slots.known, np.append(x, 0)[slots.unknown])[0, 0]
    if problem.settings.one_step:
        if problem.model.initial:
            return {}
        values = first_counts(problem.observations, problem.settable, problem.runs)[0, 0]
    return {
        name: float(value)
        for name, value in zip(problem.settable.names, values, strict=True)
        if name in problem.settable.observable and not np.isnan(value)
    }


def make_estimate(problem: Problem, optimum: Optimum) -> Estimate:
    """The estimate at `optimum`."""
    x, names = optimum.x, problem.observations.names
    information = problem.evaluate(x[None]).information[0]
    predicted = problem.fitted(x[None])[0]
    errors = residuals(problem, x, predicted, problem.counts)
    bound = on_bounds(problem, x, information)
    scored = ~np.isnan(errors).all(axis=(1, 2))
    squares = np.where(scored, mean_squares(errors), np.inf)
    exact = [n for n, s, f in zip(names, squares, problem.likelihood.floor, strict=True) if s < f]
    error_covariance = _error_covariance(problem, errors)
    regular = optimum.converged and not exact and not bound.any()
    found = curvature(problem, x, information, error_covariance, regular)

    explained = r_squared(problem.settings.scale, predicted, problem.counts)
    diagnostics, serial = {}, []
    for name, own, share in compress(zip(names, errors, explained, strict=True), scored):
        correlation, pairs = _autocorrelation(problem, own)
        diagnostics[name] = {"r_squared": float(share), "autocorrelation": correlation}
        if correlation * np.sqrt(pairs) > 2.6 and name not in exact:
            serial.append(name)

    warnings = [
        *_warnings_about_estimates(problem, x, bound, information, found),
        *_warnings_about_method(problem, x, predicted, errors),
    ]
    if not optimum.converged:
        other = "multiple-shooting" if problem.settings.method == "trajectory" else None
        warnings.insert(
            0,
            "The fit did not converge, so its estimates and intervals are not to be trusted. Start "
            "nearer the truth, hold some parameters with fixed=, or give more starts="
            + (f"; for cycles or chaos use method={other!r}." if other else "."),
        )
    rows = [
        Coefficient(u.name, u.kind, u.path, u.treatment, *map(float, numbers))
        for u, *numbers in zip(problem.unknowns.each, x, *problem.box[:2], strict=True)
    ]
    search = f"{optimum.agreeing} of {optimum.starts} starts reached this optimum"
    return Estimate(
        rows=tuple(rows),
        covariance=found.covariance,
        inflation=found.inflation,
        freedom=degrees_of_freedom(problem),
        log_likelihood=problem.offset - optimum.value,
        num_parameters=len(x) + problem.num_variances,
        num_observations=problem.num_observations,
        converged=optimum.converged,
        error_covariance=error_covariance,
        initial=_initial(problem, x),
        diagnostics=diagnostics,
        search=search + (f", and {optimum.failed} failed" if optimum.failed else ""),
        warnings=tuple(warnings),
        notes=tuple(_notes(problem, optimum, bound, exact, serial)),
    )
