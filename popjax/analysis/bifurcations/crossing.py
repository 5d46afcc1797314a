"""Where two curves of equilibria cross, and how to step from one onto the other."""

from typing import NamedTuple

import numpy as np

from popjax.analysis.bifurcations.arclength import FIRST_STEP, Curve, Point, row_sizes

_NODES = np.array([-2.0, -1.0, 1.0, 2.0])
_SPACINGS = (0.05, 0.001)


class Crossing(NamedTuple):
    """A branch point, the regular points just before and after it, and a step off the curve."""

    point: Point
    before: list[Point]
    after: list[Point]
    sideways: np.ndarray


def _determinants(curve: Curve, a: Point, b: Point, points: list[Point]) -> np.ndarray:
    """A smooth function along the step from `a` to `b` that changes sign at a branch point."""
    weights = curve.weights(a.y)
    rows = _rows(curve, a, b)
    matrices = [np.vstack([p.jacobian * weights / rows, (b.y - a.y) / weights]) for p in points]
    signs, logs = np.linalg.slogdet(np.array(matrices))
    return signs * np.exp(logs - max(logs.max(), -1e300))


def _rows(curve: Curve, a: Point, b: Point) -> np.ndarray:
    weights = curve.weights(a.y)
    return row_sizes(np.hstack([a.jacobian * weights, b.jacobian * weights]))


def crosses(curve: Curve, a: Point, b: Point) -> bool:
    """Whether another curve crosses this one between `a` and `b`."""
    first, second = _determinants(curve, a, b, [a, b])
    return bool((first > 0) != (second > 0))


def locate_crossing(curve: Curve, a: Point, b: Point) -> Crossing | None:
    """The branch point between `a` and `b`; None if the determinant jumps, as at a kink.

    Newton's method fails at the point itself, so it is interpolated from either side.
    """
    first, second = _determinants(curve, a, b, [a, b])
    share = first / (first - second)
    # A short step is stretched, to keep the nodes clear of the singularity.
    stretch = max(1, 10 * FIRST_STEP / curve.distance(a.y, b.y))
    for spacing in (_SPACINGS[0], _SPACINGS[0], _SPACINGS[1] * stretch):
        shares = share + spacing * _NODES
        nodes = [node for s in shares if (node := curve.between(a, b, s)) is not None]
        if len(nodes) < len(_NODES):
            return None
        tests = _determinants(curve, a, b, nodes)
        roots = np.append(np.roots(np.polyfit(_NODES, tests, 3)), np.inf)
        offset = float(roots[np.abs(roots).argmin()].real)
        share += spacing * offset
        if not -0.5 < share < 1.5:
            return None
    if abs(offset) > 0.9 or not 1.5 < abs((tests[3] - tests[0]) / (tests[2] - tests[1])) < 2.5:
        return None
    blend = np.linalg.solve(np.vander(_NODES).T, np.vander([offset], len(_NODES))[0])
    point = Point(*(np.tensordot(blend, part, 1) for part in zip(*nodes, strict=True)))

    weights = curve.weights(point.y)
    point.y[:-1][np.abs(point.y / weights)[:-1] < 1e-8] = 0
    plane = np.linalg.svd(point.jacobian * weights / _rows(curve, a, b))[2][-2:]
    along = plane @ curve.direction(point)
    sideways = (along[1] * plane[0] - along[0] * plane[1]) * weights
    return Crossing(
        point, nodes[:1] * bool(shares[0] > 0), nodes[3:] * bool(shares[3] < 1), sideways
    )


def step_off(curve: Curve, y: np.ndarray, sideways: np.ndarray) -> Point | None:
    """The first point of the other curve through the branch point `y`, on the side `sideways`."""
    sideways = sideways / curve.distance(y, y + sideways)
    for length in FIRST_STEP * 10.0 ** -np.arange(6):
        point = curve.correct(y + length * sideways, sideways)
        if point is not None and curve.distance(y, point.y) < 4 * FIRST_STEP:
            return point
    return None
