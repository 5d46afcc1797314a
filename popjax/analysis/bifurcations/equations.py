"""A model's equilibrium equations as functions that the host calls on NumPy arrays."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from popjax.compiler.backends import for_few_cells
from popjax.compiler.kernel import kernel_for
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.model import Model
from popjax.core.paths import set_parameters
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.core.steady import Steady, is_bound
from popjax.equilibria.fixed_point import FixedPoint, steady_problem
from popjax.equilibria.search import Found, Guesses, positive_guesses, search
from popjax.equilibria.state import StateSteady
from popjax.numerics.newton import value_and_jacobian

FLOAT64 = np.dtype(np.float64)
MAX_DEFLATED = 16
_MAX_CHEAP_UNKNOWNS = 64
# A vector of characteristic equations takes little longer to solve than one.
_SPECTRA_TOGETHER = 8

Shared = tuple[Model, tuple[str, ...]]


def problem_at(shared: Shared, values: Array, period: int | Array = 1) -> Steady:
    """The problem at other `values` of the paths; for a map, that of cycles of `period` steps."""
    model, paths = shared
    problem = steady_problem(
        as_arrays(set_parameters(model, dict(zip(paths, values, strict=True))))
    )
    return dataclasses.replace(problem, period=period) if is_map(problem) else problem  # type: ignore[call-arg]


def is_map(problem: Steady) -> bool:
    """Whether the problem's equilibria can flip and give rise to cycles."""
    return type(problem) is FixedPoint and not problem.model.capabilities().time.continuous


class Outline(NamedTuple):
    """What a problem says of where its roots may be, as the methods of `Steady` give it."""

    start: np.ndarray
    scales: np.ndarray
    guesses: Guesses
    boundary_guesses: np.ndarray


class Spectrum(NamedTuple):
    """An equilibrium's modes, rightmost first and both of a conjugate pair, and its observables."""

    modes: np.ndarray
    observed: dict[str, np.ndarray]
    status: int
    #: Whether `modes` holds only a bound on modes that decay too fast to be found.
    bounded: bool = False
    #: Whether the family lists too few modes to reach one that decays.
    cut_short: bool = False


class Traits(NamedTuple):
    """What is known of a problem without evaluating it."""

    discrete: bool  # as `is_map`
    in_state: bool  # whether the unknowns are the state itself
    any_sign: np.ndarray

    @property
    def cheap(self) -> bool:
        """Whether thousands of searches take a moment."""
        return self.in_state and self.any_sign.size <= _MAX_CHEAP_UNKNOWNS


def _linearised(shared: Shared, y: Array, period: Array) -> tuple[Array, Array]:
    n = len(y) - len(shared[1])
    return value_and_jacobian(lambda y: problem_at(shared, y[n:], period).residual(y[:n]), y)


def _spectrum(shared: Shared, x: Array, values: Array, period: Array) -> tuple:
    problem = problem_at(shared, values, period)
    return problem.modes(x), problem.observables(x), problem.status(x)


def _more_modes(shared: Shared, x: Array, values: Array) -> Array:
    return problem_at(shared, values).more_modes(x)


def _outline(shared: Shared, values: Array) -> tuple:
    problem = problem_at(shared, values)
    return problem.start(), problem.scales(), positive_guesses(problem), problem.boundary_guesses()


def _may_be_negative(shared: Shared, values: Array) -> Array:
    return problem_at(shared, values).may_be_negative()


def _root(
    shared: Shared, values: Array, guess: Array, logged: Array, damped: Array, deflated: Array
) -> Found:
    tries = Guesses(guess[None], logged[None], damped[None])
    return search(problem_at(shared, values), tries, check_admissible=False, deflated=deflated)


@dataclasses.dataclass(frozen=True)
class Equations:
    """The equilibria of `model` as the parameters at `paths` take other `values`.

    Each function is compiled on first use, for the CPU: one point at a time gains nothing from an
    accelerator, and needs float64.
    """

    model: Model
    paths: tuple[str, ...]
    _compiled: dict[tuple, Callable[..., PyTree]] = dataclasses.field(default_factory=dict)

    def call(self, function: Callable[..., PyTree], *arguments: ArrayLike) -> PyTree:
        """`function((model, paths), *arguments)`, compiled, as NumPy arrays."""
        return self._for_rows(function, [np.asarray(x)[None] for x in arguments], 1)[0]

    def _for_rows(
        self, function: Callable[..., PyTree], columns: list[np.ndarray], tile: int
    ) -> list:
        key = function, tile, *(column.shape[1:] for column in columns)
        if key not in self._compiled:
            shared = self.model, self.paths
            kernel = kernel_for(function, shared, [column[0] for column in columns], FLOAT64)
            self._compiled[key] = for_few_cells(kernel, shared, tile)
        return self._compiled[key](columns)

    @functools.cached_property
    def traits(self) -> Traits:
        found = []

        def record() -> None:
            problem = steady_problem(as_arrays(self.model))
            any_sign = np.broadcast_to(problem.any_sign(), problem.start().shape)
            found.append(Traits(is_map(problem), isinstance(problem, StateSteady), any_sign))

        with precision():
            jax.eval_shape(record)
        return found[0]

    def fastest(self, period: int) -> float:
        """The frequency of a flip, the greatest that a mode can have."""
        return (
            np.inf
            if self.model.capabilities().time.continuous
            else np.pi / (period * self.model.dt)
        )

    def linearised(
        self, x: np.ndarray, values: np.ndarray, period: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual, and its Jacobian in the unknowns and then the parameters."""
        return self.call(_linearised, np.concatenate([x, values]), period)

    def image(self, x: np.ndarray, values: np.ndarray, steps: int) -> np.ndarray:
        """Where a map takes `x` in `steps` steps."""
        return x + self.linearised(x, values, steps)[0]

    def outline(self, values: np.ndarray) -> Outline:
        return Outline(*self.call(_outline, values))

    def may_be_negative(self, values: np.ndarray) -> np.ndarray:
        return self.call(_may_be_negative, values)

    def spectrum(self, x: np.ndarray, values: np.ndarray, period: int) -> Spectrum:
        return self.spectra([x], [values], period)[0]

    def spectra(
        self, xs: Sequence[np.ndarray], values: Sequence[np.ndarray], period: int
    ) -> list[Spectrum]:
        """The spectrum of each of the equilibria `xs`, at its own `values`."""
        if not xs:
            return []
        columns = [np.array(xs), np.array(values), np.full(len(xs), period)]
        found = self._for_rows(_spectrum, columns, 1 if self.traits.in_state else _SPECTRA_TOGETHER)
        return [self._sorted(*row, period) for row in zip(found, xs, values, strict=True)]

    def _sorted(self, found: tuple, x: np.ndarray, values: np.ndarray, period: int) -> Spectrum:
        modes, observed, status = found
        if status == Status.NO_EQUILIBRIUM:
            raise PopjaxError(
                f"{type(self.model).__name__} changes with time or at random, so it has no "
                "equilibrium to follow. Make its rates constant, or sweep pj.Attractor()."
            )
        if is_bound(modes[0]):
            return Spectrum(modes[:1].real + 0j, observed, int(status), bounded=True)
        if np.isnan(modes[0]):
            status = status or Status.NOT_CONVERGED
        cut_short = not self.traits.in_state and bool(modes[-1].real > 0)
        if cut_short and not np.isnan((more := self.call(_more_modes, x, values))[0]):
            modes, cut_short = more, bool(more[-1].real > 0)
        modes = modes[~np.isnan(modes)]
        upper = modes[modes.imag >= -1e-12 * np.abs(modes)]
        paired = (upper.imag > 1e-12 * np.abs(upper)) & (upper.imag < self.fastest(period) - 1e-12)
        modes = np.concatenate([upper, upper[paired].conj()])
        modes = modes[np.argsort(-modes.real, kind="stable")]
        return Spectrum(modes, observed, int(status), cut_short=cut_short)

    def root(
        self,
        values: np.ndarray,
        guess: np.ndarray,
        logged: np.ndarray,
        damped: bool = False,
        deflated: Sequence[np.ndarray] = (),
    ) -> np.ndarray | None:
        """The isolated root that one guess leads to, with the options of `search`."""
        known = np.full((MAX_DEFLATED, len(guess)), np.nan)
        known[: len(deflated)] = np.reshape(deflated, (-1, len(guess)))
        x, status = self.call(_root, values, guess, logged, np.array(damped), known)
        return None if status else x
