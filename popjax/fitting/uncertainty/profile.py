"""Profile likelihoods: the best fit with one unknown held at each of many values, in one batch."""

import numpy as np

from popjax.core.errors import warn
from popjax.fitting.estimate import Estimate
from popjax.fitting.problem.problem import Problem
from popjax.numerics.fisher_scoring import Minima

_MAX_ROUNDS = 60
_LIMIT_WITHIN = 1e-3
# So many times its own size from the estimate, an unknown is taken to have no limit.
_UNLIMITED_BEYOND = 1e6


class _Profiler:
    """Holds unknown number `which[i]` in row `i`, and remembers where each row last was."""

    def __init__(self, problem: Problem, estimate: Estimate, which: np.ndarray) -> None:
        self.problem, self.estimate, self.which = problem, estimate, which
        self.best = problem.values(estimate.x[None])[0]
        self.last = np.tile(estimate.x, (len(which), 1))
        self.gain = 0.0

    def _refit(self, x: np.ndarray, which: np.ndarray) -> Minima:
        free = np.arange(x.shape[1]) != which[:, None]
        return self.problem.minimise(x, free=free, tolerance=1e-6, iterations=100)

    def deviance(self, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deviance at `values`, scaled to be chi-squared, and the points that give it."""
        which, last, each = self.which[rows], self.last[rows], np.arange(len(rows))
        covariance = self.estimate.covariance
        with np.errstate(all="ignore"):
            along = np.nan_to_num(covariance[which] / covariance[which, which, None])
        low, high, _ = self.problem.box
        moved = last + along * (values - last[each, which])[:, None]
        with np.errstate(all="ignore"):
            ratios = last / self.estimate.x
            power = np.log(values / last[each, which]) / np.log(ratios[each, which])
            onwards = last * ratios ** power[:, None]
        onwards = np.where(np.isfinite(onwards), onwards, last)
        # The others begin where they were, or where the covariance expects them, or further along
        # the power law that brought them here, which is how confounded parameters trade off.
        x = np.clip([last, moved, onwards], (last + low) / 2, (last + high) / 2)
        x[2] = np.where((low < onwards) & (onwards < high), onwards, x[2])
        x[:, each, which] = values
        likelier = self.problem.values(x.reshape(-1, x.shape[-1])).reshape(3, -1).argmin(axis=0)
        found = self._refit(x[likelier, each], which)
        self.gain = max(self.gain, self.best - found.value.min())
        return 2 * np.maximum(found.value - self.best, 0) / self.estimate.inflation[which], found.x

    def report(self) -> None:
        if self.gain > 0.01:
            warn(
                f"The profile found a log-likelihood higher by {self.gain:.3g} than the fit's, so "
                "the fit is at a local optimum. Fit again with more starts=."
            )


def _reachable(
    problem: Problem, estimate: Estimate, which: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """How far each unknown can go to that side."""
    low, high, typical = (part[which] for part in problem.box)
    x = estimate.x[which]
    excluded = np.array([problem.unknowns.each[i].bounds.exclusive for i in which], bool)
    room = np.where(side < 0, x - low, high - x) * np.where(excluded, 1 - 1e-9, 1)
    return np.minimum(room, _UNLIMITED_BEYOND * np.maximum(np.abs(x), typical))


def profile_limits(
    problem: Problem, estimate: Estimate, chosen: np.ndarray, level: float
) -> np.ndarray:
    """The lower and upper limits of the unknowns numbered `chosen`.

    The root of the deviance is nearly linear in the distance from the estimate, so a few steps of
    the secant method, kept inside a bracket, find where it crosses the critical value.
    """
    which, side = np.tile(chosen, 2), np.repeat([-1, 1], len(chosen))
    profiler, target = _Profiler(problem, estimate, which), estimate.critical_value(level)
    centre, room = estimate.x[which], _reachable(problem, estimate, which, side)
    size = np.maximum(np.abs(centre), problem.box.typical[which])
    distance = np.minimum(np.fmin(target * estimate.standard_errors[which], size), room)
    # Distances and roots of the deviance: the farthest found inside, and the nearest outside.
    inner, outer = np.zeros((2, len(which))), np.full((2, len(which)), np.inf)
    limits = np.where(side < 0, problem.box.low[which], problem.box.high[which])
    widest, rough, rows = limits.copy(), np.zeros(len(which), bool), np.flatnonzero(room > 0)
    for round_ in range(_MAX_ROUNDS):
        if not len(rows):
            break
        here = distance[rows]
        deviance, points = profiler.deviance(rows, centre[rows] + side[rows] * here)
        root = np.sqrt(deviance)
        inside = root < target
        inner[:, rows[inside]] = here[inside], root[inside]
        outer[:, rows[~inside]] = here[~inside], root[~inside]
        outer[:, rows[inside & (here >= outer[0, rows])]] = np.inf
        profiler.last[rows[inside]] = points[inside]

        (near, low), (far, high) = inner[:, rows], outer[:, rows]
        with np.errstate(all="ignore"):
            share = (target - low) / (high - low)
            # Bisecting now and then keeps one end of the bracket from lingering.
            share = np.where(np.isinf(high) | (round_ % 4 == 3), 0.5, share)
            outward = np.minimum(near * np.minimum(target / low, 4), room[rows])
            distance[rows] = np.where(np.isinf(far), outward, near + share * (far - near))
            # A refit that began far away may have fallen into a poor optimum. If the profile seems
            # to jump, that point is tried again from close by.
            jumps = np.isfinite(high) & (high - low > 0.05 + 8 * target * (far - near) / far)
        again = jumps & inside
        distance[rows[again]] = far[again]
        arrived = np.abs(root - target) < _LIMIT_WITHIN
        found = arrived | ((far - near < 1e-4 * near) & ~again)
        rough[rows] = found & jumps & ~arrived
        # A model that fails only on the bound itself has that bound for its limit.
        at_end = (near >= room[rows]) | (np.isinf(high) & (near > 0.999 * room[rows]))
        found &= ~at_end
        limits[rows[found]] = (centre[rows] + side[rows] * here)[found]
        blocked = found & np.isinf(high) & np.isfinite(far) & (low < target - 0.05)
        if blocked.any():
            names = sorted({estimate.names[i] for i in which[rows[blocked]]})
            warn(
                f"The model fails before the profile of {', '.join(names)} reaches its limit, so "
                "the interval ends there, and may be too narrow."
            )
        rows = rows[~(found | at_end)]
    bracketed = rows[np.isfinite(outer[0, rows])]
    limits[bracketed], rough[bracketed] = (centre + side * outer[0])[bracketed], True
    # Where the counts leave an unknown open, a jump is the search's failure and is no limit.
    left_open = rough & np.isinf(estimate.standard_errors[which])
    limits[left_open] = widest[left_open]
    if names := sorted({estimate.names[i] for i in which[rough & ~left_open]}):
        warn(
            f"The profile of {', '.join(names)} jumps, as where the likelihood has many optima, so "
            "the interval may be too narrow. For cycles or chaos use method='multiple-shooting'."
        )
    profiler.report()
    return limits.reshape(2, -1)


def profile_curves(
    problem: Problem, estimate: Estimate, chosen: np.ndarray, limits: np.ndarray, num: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values a little beyond `limits`, `num` to either side of each estimate, and the deviance."""
    which, side = np.tile(chosen, 2), np.repeat([-1, 1], len(chosen))
    profiler, centre = _Profiler(problem, estimate, which), estimate.x[which]
    reach = np.abs(limits.ravel() - centre)
    reach = np.where(np.isfinite(reach), 1.4 * reach, 10 * np.maximum(np.abs(centre), 1e-3))
    reach = np.minimum(reach, _reachable(problem, estimate, which, side))
    values = centre[:, None] + (side * reach)[:, None] * np.linspace(0, 1, num + 1)
    deviance = np.zeros_like(values)
    for step in range(1, num + 1):
        deviance[:, step], points = profiler.deviance(np.arange(len(which)), values[:, step])
        profiler.last = np.where(np.isfinite(deviance[:, step, None]), points, profiler.last)
    profiler.report()

    def joined(array: np.ndarray) -> np.ndarray:
        below, above = np.split(array, 2)
        return np.concatenate([below[:, :0:-1], above], axis=1)

    return joined(values), joined(np.where(np.isfinite(deviance), deviance, np.nan))
