"""Finds the greatest likelihood from many starting points at once."""

import dataclasses
import json
from typing import NamedTuple

import numpy as np

from popjax.census import Observations
from popjax.core.describe import describe
from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.core.status import Status
from popjax.engine.tiles import progress_bar
from popjax.fitting.problem.build import make_problem
from popjax.fitting.problem.problem import Problem
from popjax.fitting.problem.settings import FitSettings
from popjax.fitting.problem.unknowns import abundance_ratio
from popjax.numerics.fisher_scoring import Minima

_SAME_OPTIMUM_WITHIN = 1e-3
_MAX_DISCRETISATIONS = 4


class Optimum(NamedTuple):
    """The best point found, and how the search went."""

    x: np.ndarray
    value: float
    converged: bool
    starts: int
    agreeing: int
    failed: int


def _scattered(
    problem: Problem, centre: np.ndarray, num: int, rng: np.random.Generator
) -> np.ndarray:
    """Points around `centre`: near it, far from it, and rescaled to the size of the counts."""
    low, high, _ = problem.box
    shape = num, len(centre)
    decades = np.resize([0.3, 0.7, 0.7, 2.0], num)[:, None] * rng.standard_normal(shape)
    # A parameter's unit usually holds the abundance to the power -1, 0 or 1.
    ratio = np.log10(abundance_ratio(problem.observations, problem.settable))
    rescaled = (np.arange(num) % 4 == 2)[:, None] & problem.unknowns.of_kind("parameter")
    decades += rescaled * ratio * rng.choice([-1, 0, 1], shape, p=[0.4, 0.4, 0.2])
    factor = 10**decades

    with np.errstate(all="ignore"):
        bound = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        inward = np.where(np.isfinite(high) & ~np.isfinite(low), -1, 1)
        gap = np.where(centre == bound, inward * 10 ** rng.uniform(-5, 0, shape), centre - bound)
        unbounded = np.isinf(low) & np.isinf(high)
        points = bound + gap * factor * np.where(unbounded & (rng.random(shape) < 0.25), -1, 1)
        share = np.clip((centre - low) / (high - low), 1e-6, 1 - 1e-6)
        odds = share / (1 - share) * factor
        share = np.where(rng.random(shape) < 0.3, rng.random(shape), odds / (1 + odds))
        points = np.where(np.isfinite(high - low), low + share * (high - low), points)

    # A counted starting value needs no guessing, nor does the size of the errors.
    counted = problem.settable.counted
    settled = [u.kind != "parameter" and u.path in counted for u in problem.unknowns.each]
    return np.where(np.array(settled, bool) | problem.unknowns.of_kind("error"), centre, points)


def one_step_estimates(
    model: Model, observations: Observations, settings: FitSettings, starts: int, seed: int
) -> np.ndarray | None:
    """The parameters by conditional least squares, if that applies: its surface is far smoother."""
    zeros = any((series.counts == 0).any() for series in observations.replicates)
    scale = "sqrt" if zeros else "log"
    simpler = dataclasses.replace(
        settings, method="least-squares", scale=scale, errors="normal", initial="estimated"
    )
    try:
        return search(make_problem(model, observations, simpler), starts, seed, False)[1].x
    except PopjaxError:
        return None


def _centres(problem: Problem, starts: int, seed: int) -> list[np.ndarray]:
    """The points to search around, the most promising first."""
    settings, given = problem.settings, problem.unknowns.start
    # Short segments are smooth enough to spare a continuous model a second, slow compilation.
    spared = settings.method == "multiple-shooting" and problem.model.capabilities().time.continuous
    if starts == 1 or settings.one_step or spared or not problem.settable.all_counted:
        return [given]
    found = one_step_estimates(problem.covariates.model, problem.observations, settings, 8, seed)
    return [given] if found is None else [np.append(found, given[len(found) :]), given]


def _starting_points(problem: Problem, centres: np.ndarray, starts: int, seed: int) -> np.ndarray:
    if starts <= len(centres):
        return centres[:starts]
    rng, more = np.random.default_rng(seed), starts - len(centres)
    each = more * (32 if problem.is_cheap else 8) // len(centres) + 1
    candidates = np.concatenate([_scattered(problem, centre, each, rng) for centre in centres])
    values = problem.values(candidates)
    # The best candidates tend to share a basin, so a third are picked from the rest by chance.
    order = np.argsort(values, kind="stable")
    best, rest = np.split(order, [more - more // 3])
    rest = rng.permutation(rest)
    rest = rest[np.argsort(~np.isfinite(values[rest]), kind="stable")]
    return np.concatenate([centres, candidates[np.append(best, rest)[:more]]])


def _by_growing_horizons(problem: Problem, x: np.ndarray) -> np.ndarray:
    """`x` after fits to ever more of each segment, which keeps a cycle in phase with the counts."""
    length = problem.runs.times.shape[-1]
    position = np.arange(problem.y.shape[-1]) % length
    horizon = 2
    while horizon < 0.75 * length:
        y = np.where(position < horizon, problem.y, np.nan)
        if (~np.isnan(y)).sum() >= 1.5 * (len(problem.unknowns) + problem.num_variances):
            data = np.broadcast_to(y, (len(x), *y.shape))
            free = ~problem.unknowns.of_kind("error")
            x = problem.minimise(x, data, free=free, iterations=12, tolerance=0.01).x
        horizon *= 2
    return x


def _nothing_works(problem: Problem) -> PopjaxError:
    counts, status = (part[0] for part in problem.predict(problem.unknowns.start[None]))
    name = type(problem.model).__name__
    impossible = (counts <= 0) & (problem.counts > 0)
    cause = "its derivatives are not finite"
    remedy = "Start from values nearer the truth, and check time_unit=."
    if status.any():
        cause = f"it ends with status {Status(status.max()).name.lower().replace('_', '-')!r}"
    elif impossible.any():
        cause = f"it predicts {counts[impossible][0]:g} for {problem.place(impossible)}"
        remedy = "Use scale='sqrt', which allows that, or start from values nearer the truth."
    return PopjaxError(
        f"The likelihood of {name} could not be computed from any start. At the values given, "
        f"{cause}. {remedy}"
    )


def _onto_bounds(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, float]:
    """`x` and its value, with what has all but reached an allowed bound put exactly on it."""
    low, high, _ = problem.box
    at = problem.evaluate(x[None])
    allowed = np.array([not unknown.bounds.exclusive for unknown in problem.unknowns.each], bool)
    reached = on_bounds(problem, x, at.information[0]) & allowed
    if reached.any():
        moved = np.where(reached, np.where(x - low < high - x, low, high), x)
        if (value := problem.values(moved[None])[0]) < at.value[0] + 1e-6:
            return moved, float(value)
    return x, float(at.value[0])


def on_bounds(problem: Problem, x: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Which unknowns cannot be told from a bound, by the likelihood or by their own size."""
    low, high, typical = problem.box
    room = np.minimum(np.minimum(x - low, high - x), typical)
    return (room < 1e-4 * typical) & (room * np.sqrt(np.abs(np.diag(information))) < 1e-3)


def _discretisation(problem: Problem) -> str:
    return json.dumps(describe(problem.discretised))


def _race(
    problem: Problem, centres: list[np.ndarray], starts: int, seed: int, progress: bool | None
) -> Minima:
    with progress_bar(starts, progress, "start") as bar:
        x = _starting_points(problem, np.array(centres), starts, seed)
        if not problem.settings.one_step:
            guided = _by_growing_horizons(problem, x[: max(starts // 2, 1)])
            x = np.concatenate([guided, x[: starts - len(guided)]])
        return problem.minimise(x, race=True, tick=bar.update)


def search(
    problem: Problem, starts: int | None, seed: int, progress: bool | None
) -> tuple[Problem, Optimum]:
    """The optimum, and `problem` with a discretisation that serves it."""
    starts = starts or problem.default_starts
    centres = _centres(problem, starts, seed)
    if len(centres) > 1:
        problem = problem.discretised_around(centres[0])
    ends = _race(dataclasses.replace(problem, capped=True), centres, starts, seed, progress)
    if not np.isfinite(ends.value).any():
        ends = problem.minimise(np.array(centres))
    if not np.isfinite(ends.value).any():
        raise _nothing_works(problem)
    agreeing = ends.value < ends.value.min() + _SAME_OPTIMUM_WITHIN
    row = int(np.argmin(np.where(agreeing, ends.value - ends.converged, np.inf)))
    best = Minima(*(part[row : row + 1] for part in ends))
    if not best.converged[0]:
        best = problem.minimise(best.x)

    for _ in range(_MAX_DISCRETISATIONS):
        recentred = problem.discretised_around(best.x[0])
        served = all(
            low <= best.x[0, i] <= high
            for i, unknown in enumerate(problem.unknowns.each)
            if unknown.kind == "parameter"
            for low, high in [problem.ranges[unknown.path]]
        )
        if (served and best.converged[0]) or _discretisation(recentred) == _discretisation(problem):
            break
        again = recentred.minimise(best.x)
        if not np.isfinite(again.value[0]):
            break
        problem, best = recentred, again

    failed = int(np.isinf(ends.value).sum())
    point, value = _onto_bounds(problem, best.x[0])
    return problem, Optimum(
        point, value, bool(best.converged[0]), len(ends.x), int(agreeing.sum()), failed
    )
