"""The phase plane of a flow: its vector field, fixed points and some orbits."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, PyTree
from numpy.typing import DTypeLike

from popjax.analysis.ranges import as_ranges
from popjax.core.aliases import NamedValues
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.fields import as_arrays
from popjax.core.loop import scan
from popjax.core.model import Model
from popjax.core.precision import precision, resolve_dtype
from popjax.core.steady import depends_on
from popjax.core.stepping import as_duration, has_rates, start, vector_field
from popjax.engine.dataset import provenance
from popjax.engine.designs import Points, PointsLike
from popjax.engine.tiles import map_cells
from popjax.numerics.newton import newton, value_and_jacobian

_NEWTON_STEPS = 100
_POINTS_ON_AN_ORBIT = 2000
# Where orbits start by default, as shares of the ranges.
_STARTS = [(0.08, 0.3), (0.1, 0.92), (0.55, 0.95), (0.95, 0.85), (0.92, 0.08), (0.3, 0.03)]

_Plane = tuple[Model, tuple[str, str]]


def phase_portrait(
    model: Model,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    *,
    starts: Sequence[Mapping[str, float]] | Mapping[str, Sequence[float]] | None = None,
    duration: float | None = None,
    num: int = 201,
    initial: NamedValues | None = None,
    dtype: DTypeLike | None = None,
) -> xr.Dataset:
    """The vector field, the classified fixed points and some orbits of a flow of two variables.

    Args:
        model: A flow whose state is two named numbers.
        ranges: (low, high) for either variable; by default from 0 to beyond the fixed points.
        starts: Where orbits start, such as [{"x": 1, "y": 2}]; [] for none. By default at the
            initial state and at six points round the edge.
        duration: Model time to follow them for; by default enough to cross the plane many times.
        num: The number of grid points along each variable.
        initial: Starting values, by observable.
        dtype: "float64" or "float32".

    Returns:
        For each variable, `<name>_rate` on the grid, whose zeros are the nullclines; `<name>_fixed`
        over `fixed_point`, with their `stability` and eigenvalues; and `<name>_orbit`.
    """
    model, resolved = checked_model(model, initial), resolve_dtype(dtype)
    with precision():
        names, first = _variables(model)
    whole_number("num", num, 8)
    given = {} if ranges is None else as_ranges(ranges)
    for name in given:
        check_choice("variable", name, names, type(model).__name__)
    chosen = None if starts is None else _chosen_starts(starts, names, first)
    if duration is not None:
        as_duration("duration", duration, positive=True)

    def batch(function: Callable[..., PyTree], *columns: np.ndarray) -> PyTree:
        return map_cells(function, (model, names), *columns, dtype=resolved, tile=256)

    box = _default_box(batch, first)
    box = np.array(
        [given.get(name, limits) for name, limits in zip(names, box, strict=True)], float
    )
    size = box[:, 1] - box[:, 0]
    axes = [np.linspace(low, high, num) for low, high in box]
    rates = batch(_rates, _grid(*axes))
    points, jacobians = _fixed_points(batch, _grid(*np.linspace(box[:, 0], box[:, 1], 24).T), size)
    inside = (np.abs(points - box.mean(axis=1)) <= 0.5001 * size).all(axis=1)
    points, values = points[inside], np.sort_complex(np.linalg.eigvals(jacobians[inside]))[:, ::-1]

    pace = np.nanmedian(np.abs(rates / size).max(axis=1))
    duration = duration or (30 / pace if pace > 0 else 1.0)
    chosen = np.vstack([first, box[:, 0] + size * _STARTS]) if chosen is None else chosen
    orbits = np.empty((0, _POINTS_ON_AN_ORBIT + 1, 2))
    if len(chosen):
        spans = np.full(len(chosen), duration / _POINTS_ON_AN_ORBIT)
        orbits = map_cells(_orbit, (model, names), chosen, spans, dtype=resolved, tile=8)

    slack = np.finfo(resolved).eps ** 0.35
    variables: dict[str, tuple] = {
        "stability": ("fixed_point", np.array([_stability(v, slack, pace) for v in values], str)),
        "eigenvalue_real": (("fixed_point", "mode"), values.real),
        "eigenvalue_imag": (("fixed_point", "mode"), values.imag),
    }
    for i, name in enumerate(names):
        variables[f"{name}_rate"] = names, rates[:, i].reshape(num, num)
        variables[f"{name}_fixed"] = "fixed_point", points[:, i]
        variables[f"{name}_orbit"] = ("orbit", "time"), orbits[..., i]
    coords = dict(zip(names, axes, strict=True), time=np.linspace(0, duration, orbits.shape[1]))
    return xr.Dataset(
        variables, coords, provenance("phase-portrait", model, {"num": num}, resolved)
    )


def _variables(model: Model) -> tuple[tuple[str, str], np.ndarray]:
    """The names of the two variables, and their initial values."""
    state = model.initial_state() if has_rates(model) else None
    if not isinstance(state, Mapping) or [np.ndim(x) for x in state.values()] != [0, 0]:
        raise PopjaxError(
            f"A phase portrait is of a pj.Flow whose state is two named numbers, and "
            f"{type(model).__name__} is not one. To see an orbit in phase space, use "
            "pj.plot(pj.simulate(...), 'phase')."
        )
    ready = as_arrays(model)
    if depends_on(lambda t: vector_field(ready).rates(state, t), 0.0):
        raise PopjaxError(
            f"The rates of {type(model).__name__} change with time, so it has no one vector field. "
            "Draw its orbits with pj.plot(pj.simulate(...), 'phase')."
        )
    first, second = state
    return (first, second), np.array([start(ready)[name] for name in state], float)


def _chosen_starts(starts: PointsLike, names: tuple[str, str], first: np.ndarray) -> np.ndarray:
    if isinstance(starts, list | tuple) and not starts:
        return np.empty((0, 2))
    points = Points(starts)
    for name in points.columns:
        check_choice("variable", name, names, "The flow")
    columns = [
        points.columns.get(n, np.full(len(points), x)) for n, x in zip(names, first, strict=True)
    ]
    return np.column_stack(columns).astype(float)


def _grid(across: np.ndarray, up: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(across, up, indexing="ij"), axis=-1).reshape(-1, 2)


def _rates(plane: _Plane, point: Array) -> Array:
    model, names = plane
    rates = vector_field(model).rates(dict(zip(names, point, strict=True)), 0)
    return jnp.stack([rates[name] for name in names])


def _orbit(plane: _Plane, point: Array, span: Array) -> Array:
    model, names = plane

    def advance(state: dict[str, Array], _: Array) -> tuple[dict[str, Array], Array]:
        return vector_field(model).solve(state, 0, span), jnp.stack([state[name] for name in names])

    points = scan(advance, dict(zip(names, point, strict=True)), 0, _POINTS_ON_AN_ORBIT + 1)[1]
    return jnp.where(jnp.isfinite(points), points, jnp.nan)


def _fixed_point(plane: _Plane, point: Array, size: Array) -> tuple[Array, Array, Array]:
    """Where Newton's method leads from `point`, the Jacobian there, and whether it is a root."""
    eps = float(jnp.finfo(point.dtype).eps)
    rates = functools.partial(_rates, plane)
    x = newton(rates, point, scales=size, singular=True, tolerance=eps, max_steps=_NEWTON_STEPS).x
    x = jnp.where(jnp.abs(x) < eps * size, 0, x)
    residual, jacobian = value_and_jacobian(rates, x)
    found = jnp.abs(residual) <= eps**0.7 * jnp.abs(jacobian) @ (size + jnp.abs(x))
    return x, jacobian, found.all() & jnp.isfinite(jacobian).all()


def _fixed_points(
    batch: Callable[..., PyTree], seeds: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The different fixed points that `seeds` lead to, in order, and their Jacobians."""
    points, jacobians, found = batch(_fixed_point, seeds, np.broadcast_to(size, seeds.shape))
    apart = np.finfo(points.dtype).eps ** 0.35 * size
    kept: list[int] = []
    for index in np.flatnonzero(found):
        if (np.abs(points[kept] - points[index]) > apart).any(axis=1).all():
            kept.append(int(index))
    kept.sort(key=lambda index: tuple(np.round(points[index] / apart)))
    return points[kept], jacobians[kept]


def _default_box(batch: Callable[..., PyTree], first: np.ndarray) -> np.ndarray:
    """Ranges that hold the initial state and the isolated fixed points of its sign."""
    size = np.where(first == 0, np.abs(first).max() or 1, np.abs(first))
    spread = np.concatenate([[0], np.geomspace(1e-3, 1e5, 23)])
    points, jacobians = _fixed_points(batch, _grid(spread, spread) * size, size)
    products = np.abs(jacobians[:, 0] * jacobians[:, 1, ::-1]).sum(axis=1)
    isolated = np.abs(np.linalg.det(jacobians)) > 1e-6 * products
    points = points[isolated & ((points >= 0) | (first < 0)).all(axis=1)]
    held = np.vstack([points, np.sign(first + (first == 0)) * size, [0, 0]])
    return 1.5 * np.column_stack([held.min(axis=0), held.max(axis=0)])


def _stability(values: np.ndarray, slack: float, pace: float) -> str:
    """The type of a fixed point with the eigenvalues `values`."""
    sizes = np.abs(values)
    if sizes.min() <= slack**2 * sizes.max() or sizes.min() <= slack * min(pace, sizes.max()) / 100:
        return "degenerate"
    if abs(values[0].real) <= slack**2 * sizes[0]:
        return "centre"
    if values[0].real * values[1].real < 0:
        return "saddle"
    shape = "focus" if abs(values[0].imag) > slack * sizes[0] else "node"
    return f"{'stable' if values[0].real < 0 else 'unstable'} {shape}"
