"""A bifurcation point as a pure, differentiable function of the other parameters."""

import numbers
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.analysis.bifurcations.arguments import as_kinds, checked_settings
from popjax.analysis.bifurcations.continuation import diagram_of
from popjax.analysis.bifurcations.critical import Frame, critical_at, crossing, oscillation
from popjax.analysis.bifurcations.equations import problem_at
from popjax.core.aliases import NamedValues
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays, option
from popjax.core.labels import Labels
from popjax.core.measure import Measure, Results
from popjax.core.model import Model
from popjax.core.paths import parameter_info, parameters, set_parameters
from popjax.core.precision import float_dtype, precision
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import Steady
from popjax.measures.equilibrium import reported
from popjax.numerics.implicit import implicit_root, stop_gradient
from popjax.numerics.linear import solve
from popjax.numerics.newton import value_and_jacobian

_MAX_NEWTON_STEPS = 1000
# The point may move by this share of its size in one stage, too little to reach another like it.
_LONGEST_MOVE = 0.2
_SHORTEST_STAGE = 1e-5


class _Stage(NamedTuple):
    reached: Array  # how far along the way from the known model to the measured one
    y: Array  # the point there
    stride: Array
    trial: Array  # Newton's iterate for `reached + stride`
    previous: Array  # the length of its last step
    taken: Array


class Bifurcation(Measure):
    """Where a bifurcation lies along one parameter, as a measure of all the others.

    Building it runs `continuation` on `model` and picks one point. Calling it, on that model or
    one with other values, follows the point there. It gives `bifurcation_value`,
    `bifurcation_frequency` and `bifurcation_<observable>`, with implicit derivatives. Where the
    point ceases to exist on the way, the status is `no-equilibrium`.

    Args:
        model: A model that has the bifurcation.
        parameter: The path of the parameter whose critical value is wanted.
        span: The range, `(start, stop)`, in which `model` has it.
        kind: The kind, such as "hopf"; by default any.
        index: Which one of that kind, in the order in which `continuation` lists them.
        initial, num, max_period, search: As for `continuation`.
    """

    known: dict[str, float | np.ndarray | Array] = eqx.field(repr=False)
    point: np.ndarray | Array = eqx.field(repr=False)
    floors: np.ndarray | Array = eqx.field(repr=False)
    frame: Frame = eqx.field(repr=False)
    parameter: str = option()
    kind: str = option()
    period: int = option()
    signed: bool | tuple[bool, ...] = option(repr=False)
    equations: Callable[..., Array] = option(repr=False)

    def __init__(
        self,
        model: Model,
        parameter: str,
        span: tuple[float, float],
        kind: str | None = None,
        *,
        index: int = 0,
        initial: NamedValues | None = None,
        num: int = 100,
        max_period: int = 8,
        search: bool = True,
    ) -> None:
        kinds, settings = as_kinds(kind), checked_settings(num, max_period, True, search)
        if not isinstance(index, numbers.Integral):
            raise PopjaxError(f"index must be a whole number, not {index!r}.")
        # Concrete even inside a function that is being traced.
        with jax.core.eval_context(), precision():
            diagram = diagram_of(model, parameter, span, initial, settings)
            every = diagram.bifurcations()
            found = [(branch, node) for branch, node in every if node.kind in kinds]
            if not -len(found) <= index < len(found):
                listed = ", ".join(f"{s.kind} at {s.point.y[-1]:.6g}" for _, s in every)
                raise PopjaxError(
                    f"{type(model).__name__} has {len(found)} {kind or 'bifurcation'} points for "
                    f"{parameter} in {tuple(span)}, so none has index {index}. "
                    f"The range holds: {listed or 'no bifurcation'}."
                )
            branch, node = found[index]
            critical = critical_at(branch, node, 0)
        self.parameter, self.kind, self.period = parameter, node.kind, branch.period
        self.equations, self.frame = critical.equations, critical.frame
        self.known = parameters(model)
        self.point = np.append(critical.unknowns, node.point.y[-1])
        self.floors = np.append(critical.floors, branch.curve.weights(node.point.y)[-1] / 4)
        alike = len(set(branch.signed)) == 1
        self.signed = bool(branch.signed[0]) if alike else tuple(branch.signed.tolist())

    def _residual(self, model: Model, y: Array) -> Array:
        n = len(self.frame.floors)

        def at(values: Array) -> Steady:
            return problem_at((model, (self.parameter,)), values, self.period)

        return self.equations(at, y[:n], y[n:-1], y[-1:], self.frame)

    def _measure(self, model: Model) -> Results:
        shapes = [jax.tree.map(jnp.shape, values) for values in (self.known, parameters(model))]
        if not shapes[0].items() <= shapes[1].items():
            raise PopjaxError(
                f"This Bifurcation was built for a model with the parameters {list(shapes[0])}, "
                f"and measures only models like it, which this {type(model).__name__} is not."
            )
        self = as_arrays(self)
        y, arrived = stop_gradient(self)._follow(stop_gradient(model))
        y = implicit_root(lambda given, y: given[0]._residual(given[1], y), (self, model), y)
        n = len(self.frame.floors)
        problem = problem_at((model, (self.parameter,)), y[-1:], self.period)
        frequency = y[n] if self.equations is oscillation else jnp.zeros((), float_dtype())
        if self.kind == "flip":
            frequency += np.pi / (self.period * model.dt)
        results = {**problem.observables(y[:n]), "value": y[-1], "frequency": frequency}
        lost = status_if(~(arrived & self._is_real(model, problem, y)), Status.NO_EQUILIBRIUM)
        status = first_failure(stop_gradient(problem).status(stop_gradient(y[:n])), lost)
        return reported(model, {}, {f"bifurcation_{k}": x for k, x in results.items()}, status)

    def _is_real(self, model: Model, problem: Steady, y: Array) -> Array:
        """Whether the point has no negative abundance, lies within bounds and keeps its kind."""
        n, noise = len(self.frame.floors), jnp.finfo(float_dtype()).eps ** 0.5
        bounds = parameter_info(model, self.parameter)
        signed = problem.may_be_negative() | np.array(self.signed)
        ok = ((y[:n] > -noise * self.floors[:n]) | signed).all()
        ok &= y[-1] == jnp.clip(y[-1], bounds.low, bounds.high)
        if self.equations is oscillation:
            fastest = (
                np.inf if model.capabilities().time.continuous else np.pi / (self.period * model.dt)
            )
            ok &= (y[n] > 0) & (y[n] < fastest)
        if self.equations is crossing:
            ok &= jnp.abs(y[-2]) < noise
        return ok

    def _follow(self, model: Model) -> tuple[Array, Array]:
        """Carry the point from the known values to `model`'s by a homotopy, in adaptive stages."""
        tolerance = jnp.finfo(float_dtype()).eps ** 0.45
        target = {path: x for path, x in parameters(model).items() if path in self.known}

        def partway(share: Array) -> Model:
            def blend(a: Array, b: Array) -> Array:
                geometric = (a * b > 0) & (share < 1)
                return jnp.where(geometric, a * (b / a) ** share, b + (1 - share) * (a - b))

            return set_parameters(model, jax.tree.map(blend, self.known, target))

        def unfinished(at: _Stage) -> Array:
            return (at.reached < 1) & (at.stride > _SHORTEST_STAGE) & (at.taken < _MAX_NEWTON_STEPS)

        def advance(at: _Stage) -> _Stage:
            share = jnp.minimum(at.reached + at.stride, 1)
            size = jnp.maximum(jnp.abs(at.y), self.floors)
            residual, jacobian = value_and_jacobian(
                lambda y: self._residual(partway(share), y), at.trial
            )
            step = solve(jacobian * size, -residual[:, None])[0][:, 0]
            trial, length = at.trial + size * step, jnp.abs(step).max()
            done = length < tolerance
            failed = ~done & ~(length < at.previous / 2)
            return _Stage(
                jnp.where(done, share, at.reached),
                jnp.where(done, trial, at.y),
                at.stride * jnp.where(done, 1.5, jnp.where(failed, 0.5, 1)),
                jnp.where(failed, at.y, trial),
                jnp.where(done | failed, 2 * _LONGEST_MOVE, length),
                at.taken + 1,
            )

        zero = jnp.zeros((), float_dtype())
        point = jnp.asarray(self.point)
        first = _Stage(zero, point, zero + 1, point, zero + 2 * _LONGEST_MOVE, zero)
        end = jax.lax.while_loop(unfinished, advance, first)
        return end.y, end.reached == 1

    def _labels(self, model: Model) -> Labels:
        own = model.capabilities().state.labels()
        shapes = observable_shapes(model)
        dims = {f"bifurcation_{k}": own.dims_of(k, len(shape)) for k, shape in shapes.items()}
        name = {"long_name": f"{self.parameter} at the {self.kind} point"}
        return Labels({"bifurcation_value": (), **dims}, own.coords, {"bifurcation_value": name})
