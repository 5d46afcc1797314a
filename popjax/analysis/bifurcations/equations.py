"""A model's equilibrium equations as functions that the host calls on NumPy arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from popjax.compiler.backends import for_one_cell
from popjax.compiler.kernel import kernel_for
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.model import Model
from popjax.core.paths import set_parameters
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.core.steady import Steady, is_bound
from popjax.equilibria.fixed_point import FixedPoint, steady_problem
from popjax.equilibria.search import find_nearest, find_positive, search

FLOAT64 = np.dtype(np.float64)
Shared = tuple[Model, tuple[str, ...]]


def problem_at(shared: Shared, values: Any, period: Any = 1) -> Steady:
    """The problem at other `values` of the paths; for a map, that of cycles of `period` steps."""
    model, paths = shared
    problem = steady_problem(
        as_arrays(set_parameters(model, dict(zip(paths, values, strict=True))))
    )
    return FixedPoint(problem.model, period) if is_map(problem) else problem


def is_map(problem: Steady) -> bool:
    """Whether the problem's equilibria can flip and give rise to cycles."""
    return type(problem) is FixedPoint and not problem.model.capabilities().time.continuous


def with_jacobian(function: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
    """`function(y)` and its Jacobian, from one trace."""
    return jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)(y)[::-1]


def _linearised(shared: Shared, y: Array, period: Array) -> tuple[Array, Array]:
    n = len(y) - len(shared[1])
    return with_jacobian(lambda y: problem_at(shared, y[n:], period).residual(y[:n]), y)


def _inspected(shared: Shared, x: Array, values: Array, period: Array) -> tuple:
    problem = problem_at(shared, values, period)
    return problem.modes(x), problem.observables(x), problem.status(x)


def _positive(shared: Shared, values: Array) -> tuple:
    return find_positive(problem_at(shared, values))


def _nearest(shared: Shared, values: Array) -> tuple:
    return find_nearest(problem_at(shared, values))


def _outline(shared: Shared, values: Array) -> tuple:
    problem = problem_at(shared, values)
    return problem.scales(), problem.boundary_guesses()


def _signed(shared: Shared, values: Array) -> Array:
    return problem_at(shared, values).may_be_negative()


def _lacking(shared: Shared, values: Array, guess: Array, logged: Array) -> tuple:
    return search(problem_at(shared, values), guess[None], logged[None], choosy=False)


class Inspection(NamedTuple):
    """What an equilibrium looks like. `modes` lists both of a conjugate pair, rightmost first."""

    modes: np.ndarray
    observed: dict[str, np.ndarray]
    status: int
    #: Whether `modes` holds only a bound on modes that decay too fast to be found.
    bounded: bool = False


@dataclasses.dataclass(frozen=True)
class Equations:
    """The equilibria of `model` as the parameters at `paths` take other `values`.

    Each function is compiled on first use, for the CPU: one point at a time gains nothing from an
    accelerator, and needs float64.
    """

    model: Model
    paths: tuple[str, ...]
    _compiled: dict[Any, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function((model, paths), *arguments)`, compiled, as NumPy arrays."""
        arrays = [np.asarray(argument) for argument in arguments]
        key = function, *(array.shape for array in arrays)
        if key not in self._compiled:
            shared = self.model, self.paths
            kernel = kernel_for(function, shared, arrays, FLOAT64)
            self._compiled[key] = for_one_cell(kernel, shared)
        return self._compiled[key](arrays)

    @functools.cached_property
    def _traits(self) -> tuple[bool, np.ndarray]:
        found = []

        def record() -> None:
            problem = steady_problem(as_arrays(self.model))
            found.append(
                (is_map(problem), np.broadcast_to(problem.any_sign(), problem.start().shape))
            )

        with precision():
            jax.eval_shape(record)
        return found[0]

    @property
    def discrete(self) -> bool:
        return self._traits[0]

    @property
    def any_sign(self) -> np.ndarray:
        return self._traits[1]

    def fastest(self, period: int) -> float:
        """The frequency of a flip, the greatest that a mode can have."""
        return (
            np.inf
            if self.model.capabilities().time.continuous
            else np.pi / (period * self.model.dt)
        )

    def linearised(self, x: np.ndarray, values: np.ndarray, period: int) -> tuple:
        """The residual, and its Jacobian in the unknowns and then the parameters."""
        return self.call(_linearised, np.concatenate([x, values]), period)

    def image(self, x: np.ndarray, values: np.ndarray, steps: int) -> np.ndarray:
        """Where a map takes `x` in `steps` steps."""
        return x + self.linearised(x, values, steps)[0]

    def scales(self, values: np.ndarray) -> np.ndarray:
        return self.call(_outline, values)[0]

    def may_be_negative(self, values: np.ndarray) -> np.ndarray:
        return self.call(_signed, values)

    def inspect(self, x: np.ndarray, values: np.ndarray, period: int) -> Inspection:
        modes, observed, status = self.call(_inspected, x, values, period)
        if status == Status.NO_EQUILIBRIUM:
            raise PopjaxError(
                f"{type(self.model).__name__} changes with time or at random, so it has no "
                "equilibrium to follow. Make its rates constant, or sweep pj.Attractor()."
            )
        if is_bound(modes[0]):
            return Inspection(modes[:1].real + 0j, observed, int(status), bounded=True)
        if np.isnan(modes[0]):
            status = status or Status.NOT_CONVERGED
        modes = modes[~np.isnan(modes)]
        upper = modes[modes.imag >= -1e-12 * np.abs(modes)]
        paired = (upper.imag > 1e-12 * np.abs(upper)) & (upper.imag < self.fastest(period) - 1e-12)
        modes = np.concatenate([upper, upper[paired].conj()])
        return Inspection(modes[np.argsort(-modes.real, kind="stable")], observed, int(status))

    def root(self, values: np.ndarray, positive: bool) -> np.ndarray | None:
        """The positive equilibrium, or else the one nearest the initial state."""
        x, status = self.call(_positive if positive else _nearest, values)
        if status:
            self.inspect(x, values, 1)  # says so if the cause is forcing
        return None if status else x

    def boundary_roots(self, values: np.ndarray) -> list[np.ndarray]:
        """Equilibria that lack some species, perhaps with repeats."""
        roots = []
        for guess in self.call(_outline, values)[1]:
            for logged in (~self.any_sign & (guess >= 0), np.zeros(guess.shape, bool)):
                x, status = self.call(_lacking, values, guess, logged)
                if not status:
                    roots.append(x)
                    break
        return roots
