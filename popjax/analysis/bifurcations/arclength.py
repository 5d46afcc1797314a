"""Pseudo-arclength continuation of a curve of roots. It knows no biology."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

_MAX_NEWTON_STEPS = 10
_EXACT = 1e-10
# Equations that an adaptive solver evaluates are noisy: a stalled iteration this near is a root.
_NEAR_ENOUGH = 1e-7
_MIN_COSINE = 0.98
FIRST_STEP = 3e-4
_SHORTEST_STEP = 1e-7
# A step this short is taken whatever its angle, so that a kink in the model can be passed.
_KINK_STEP = 1e-6
_ALMOST = 1e-4
_RUNAWAY = 1e3
_LONGEST_CURVE = 60
# A unit of length is this many times a number's own size, or a parameter's range if that is less.
_UNKNOWN_WEIGHT = 5.0
_PARAMETER_WEIGHT = 4.0


class Point(NamedTuple):
    """A root, the direction of travel there, and the Jacobian of the equations."""

    y: np.ndarray
    tangent: np.ndarray
    jacobian: np.ndarray

    def reversed(self) -> "Point":
        return self._replace(tangent=-self.tangent)


@dataclasses.dataclass(frozen=True)
class Curve:
    """The roots of m equations in m + 1 numbers `y`: some unknowns, then the parameters.

    Attributes:
        system: The residual and its Jacobian at `y`.
        floors: For each unknown, the size below which its changes are measured absolutely.
        ranges: The least and greatest value of each parameter, as rows.
        held: The unknowns that stay at exactly zero, whose own equations are then dropped.
    """

    system: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    floors: np.ndarray
    ranges: np.ndarray
    held: tuple[int, ...] = ()

    def weights(self, y: np.ndarray) -> np.ndarray:
        """The change in each number that counts as one unit of length at `y`."""
        factors, least, most = self._metric
        return np.minimum(np.maximum(factors * np.abs(y), least), most)

    @functools.cached_property
    def _metric(self) -> np.ndarray:
        factor = _UNKNOWN_WEIGHT * np.sqrt(len(self.floors))
        rows = [(factor, factor * floor, np.inf) for floor in self.floors]
        for low, high in self.ranges:
            # Steps shrink with a parameter that spans orders of magnitude.
            share = 0 if low * high > 0 else 1 if low * high < 0 else 0.01
            rows.append((_PARAMETER_WEIGHT, share * (high - low), high - low))
        return np.array(rows).T

    @functools.cached_property
    def _free(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.floors) + len(self.ranges)), self.held)

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.linalg.norm((b - a) / self.weights(a)))

    def direction(self, point: Point, weights: np.ndarray | None = None) -> np.ndarray:
        """The tangent as a unit vector in units of `weights`, by default the point's own."""
        return _unit(point.tangent / (self.weights(point.y) if weights is None else weights))

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> Point | None:
        """The root on the plane through `guess` across `normal`, heading along `normal`."""
        weights, free = self.weights(guess), self._free
        border = _unit(normal / weights)[free]
        y, previous = guess.copy(), np.inf
        y[list(self.held)] = 0
        for _ in range(_MAX_NEWTON_STEPS):
            residual, jacobian = self.system(y)
            matrix = np.concatenate([(jacobian * weights)[free[:-1, None], free], border[None]])
            right = np.zeros((len(free), 2))
            right[:-1, 0], right[-1, 1] = -residual[free[:-1]], 1
            if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
                return None
            rows = row_sizes(matrix)
            try:
                step, heading = np.linalg.solve(matrix / rows, right / rows).T
            except np.linalg.LinAlgError:
                return None
            length = np.abs(step).max()
            y[free] += step * weights[free]
            if length < _EXACT or previous / 4 < length < _NEAR_ENOUGH:
                tangent = np.zeros_like(y)
                tangent[free] = _unit(heading) * weights[free]
                return Point(y, tangent, jacobian)
            if not length < min(2 * previous, 1):
                return None
            previous = length
        return None

    def between(self, a: Point, b: Point, share: float) -> Point | None:
        """The point that lies `share` of the way from `a` to `b`."""
        weights, chord = self.weights(a.y), b.y - a.y
        length = np.linalg.norm(chord / weights)
        bends = [self.direction(p, weights) * weights * length - chord for p in (a, b)]
        bend = share * (1 - share) * ((1 - share) * bends[0] - share * bends[1])
        return self.correct(a.y + share * chord + bend, chord)

    def passes(self, points: Sequence[Point], y: np.ndarray) -> bool:
        """Whether the stretch of this curve through `points` goes through `y`."""
        weights = self.weights(y)
        offsets = (np.array([point.y for point in points]) - y) / weights
        if np.abs(offsets).max(axis=1).min() < 10 * _NEAR_ENOUGH:
            return True
        chords = np.diff(offsets, axis=0)
        lengths = np.maximum(np.linalg.norm(chords, axis=1), 1e-100)
        shares = -(offsets[:-1] * chords).sum(axis=1) / lengths**2
        gaps = np.linalg.norm(offsets[:-1] + shares[:, None] * chords, axis=1)
        for i in np.flatnonzero((np.abs(shares - 0.5) < 0.55) & (gaps < 0.1 * lengths)).tolist():
            near = self.between(points[i], points[i + 1], shares[i])
            if near is not None:
                offset, along = (near.y - y) / weights, self.direction(near, weights)
                if np.abs(offset - (offset @ along) * along).max() < 30 * _NEAR_ENOUGH:
                    return True
        return False

    def _room(self, point: Point) -> tuple[float, int]:
        """How far the tangent runs before a parameter leaves its range, and which entry that is."""
        count = len(self.floors)
        pace = (self.direction(point) * self.weights(point.y))[count:]
        left = np.where(pace > 0, *self.ranges.T[::-1]) - point.y[count:]
        lengths = np.divide(left, pace, out=np.full(len(pace), np.inf), where=pace != 0)
        return float(lengths.min()), count + int(lengths.argmin())

    def trace(
        self,
        start: Point,
        longest: float,
        admits: Callable[[Point, Point], bool],
        may_end: Callable[[Point, Point], bool] = lambda a, b: False,
    ) -> tuple[list[Point], str]:
        """The points from `start` on, and why they stop short, if they do.

        The curve is complete when it leaves a range, closes, runs to infinity, or reaches the edge
        of the steps that `admits`. It takes a last step over that edge if `may_end` agrees.
        """
        points = [start]
        for point in self._walk(start, longest, lambda a, b: admits(a, b) or may_end(a, b)):
            near = len(points) > 8 and self.distance(point.y, start.y) < 2 * longest
            closed = near and self.passes([points[-1], point], start.y)
            points.append(start if closed else point)
            if closed or not admits(points[-2], point) or self._runs_away(start, point):
                return points, ""
            if len(points) * longest > _LONGEST_CURVE:
                return points, "it took too many steps"
        last, count = points[-1], len(self.floors)
        at_edge = np.abs(self.ranges.T - last.y[count:]) < _ALMOST * np.ptp(self.ranges, axis=1)
        ahead = last.y + _ALMOST * self.direction(last) * self.weights(last.y)
        arrived = at_edge.any() or not admits(last, last._replace(y=ahead))
        return points, "" if arrived else "the solver could go no further"

    def _runs_away(self, start: Point, point: Point) -> bool:
        count = len(self.floors)
        growth = np.abs(point.y[:count]) / np.maximum(np.abs(start.y[:count]), 10 * self.floors)
        return growth.max() > _RUNAWAY and np.abs(self.direction(point)[count:]).max() < 1e-2

    def _walk(
        self, point: Point, longest: float, allowed: Callable[[Point, Point], bool]
    ) -> Iterator[Point]:
        length = FIRST_STEP
        while length > _SHORTEST_STEP:
            room, edge = self._room(point)
            if room < _EXACT:
                return
            after = self._step(point, min(length, room), edge if length >= room else None)
            length = min(length, room)
            if after is None or not allowed(point, after):
                length /= 2
                continue
            yield after
            point, length = after, min(2 * length, longest)

    def _step(self, point: Point, length: float, edge: int | None) -> Point | None:
        """The next point. If the step is to end a range, `edge` is the entry that ends."""
        weights = self.weights(point.y)
        along = self.direction(point)
        guess, normal = point.y + length * along * weights, point.tangent
        if edge is not None:
            normal = np.where(np.arange(len(guess)) == edge, normal, 0)
        after = self.correct(guess, normal)
        if after is None:
            return None
        count = len(self.floors)
        if edge is not None:
            after.y[edge] = self.ranges[edge - count, int(normal[edge] > 0)]
        inside = (after.y[count:] == np.clip(after.y[count:], *self.ranges.T)).all()
        smooth = along @ self.direction(after, weights) > _MIN_COSINE
        near = self.distance(guess, after.y) < 0.2 * length
        return after if inside and ((smooth and near) or length < _KINK_STEP) else None

    def kept_at_zero(self, y: np.ndarray, zero: np.ndarray) -> np.ndarray:
        """Those of the entries `zero` of `y` whose equations the other entries do not disturb."""
        effects = np.abs(self.system(y)[1] * self.weights(y))
        effects, zero = effects > 1e-9 * row_sizes(effects), zero.copy()
        while (driven := zero[:-1] & effects[:, ~zero].any(axis=1)).any():
            zero[:-1] &= ~driven
        return zero

    def settled(self, point: Point) -> tuple["Curve", Point]:
        """This curve, holding the unknowns that are zero at `point` and stay so, and the point."""
        zero = np.abs(point.y / self.weights(point.y)) < _EXACT
        zero[len(self.floors) :] = False
        if not zero.any():
            return self, point
        y = np.where(zero, 0, point.y)
        held = np.flatnonzero(self.kept_at_zero(y, zero))
        curve = dataclasses.replace(self, held=tuple(held.tolist()))
        return curve, curve.correct(y, point.tangent) or point


def row_sizes(matrix: np.ndarray) -> np.ndarray:
    """The largest magnitude in each row, or 1 if it is all zero, as a column."""
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, 1)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (vector @ vector) ** 0.5
