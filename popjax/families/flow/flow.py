"""Continuous-time models."""

import abc
import inspect
import math
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import (
    Capabilities,
    Discretisation,
    Passage,
    StateSpace,
    TimeAxis,
    VectorField,
)
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.explaining import explaining
from popjax.core.fields import ParamInfo, as_arrays, option
from popjax.core.model import Model, State
from popjax.core.paths import with_fields
from popjax.core.precision import float_dtype
from popjax.core.status import Status, status_if
from popjax.core.stepping import as_duration, check_same_shapes
from popjax.families.flow.adaptive import Schedule
from popjax.families.flow.equilibrium import flow_equilibrium
from popjax.families.flow.integration import InitialValueProblem
from popjax.families.flow.solvers import SOLVERS, Leaves, Method

_OPTIONS = {"dt": float, "solver": str, "rtol": float, "atol": float, "max_steps": int}


class Flow(Model):
    """A system of ordinary differential equations. Define `initial_state` and `rates`.

    Args:
        dt: The model time between the states that measures see. Keep it below a tenth of the
            shortest period of interest. The solver takes the steps that accuracy needs, but none
            longer than `dt` if the rates depend on time or have a switch.
        solver: "dopri8", "tsit5", or the implicit "kvaerno5" (also "stiff").
        rtol: The relative error allowed in each variable in one of the solver's steps.
        atol: The absolute error allowed in a variable that is near zero and hardly changing. It
            shrinks in proportion for a variable that starts below 1.
        max_steps: How many steps the solver may try within one `dt` before it gives up.
    """

    dt: float = option(0.1, kw_only=True)
    solver: str = option("dopri8", kw_only=True, repr=False)
    rtol: float = option(1e-9, kw_only=True, repr=False)
    atol: float = option(1e-14, kw_only=True, repr=False)
    max_steps: int = option(10_000, kw_only=True, repr=False)
    _stops_at_samples: bool | None = option(None, init=False, repr=False)

    def __init_subclass__(cls, **kwargs: object) -> None:
        # Without an annotation, `dt = 0.01` in a class would be overwritten by the default.
        annotations = inspect.get_annotations(cls)
        if bare := (_OPTIONS.keys() & vars(cls).keys()) - annotations.keys():
            cls.__annotations__ = annotations | {name: _OPTIONS[name] for name in bare}
        super().__init_subclass__(**kwargs)

    def __check_init__(self) -> None:
        name = type(self).__name__
        as_duration(f"{name}.dt", self.dt, positive=True)
        as_duration(f"{name}.atol", self.atol)
        check_choice("solver", str(self.solver).lower(), SOLVERS)
        if as_duration(f"{name}.rtol", self.rtol, positive=True) > 0.01:
            raise PopjaxError(f"{name}.rtol = {self.rtol} controls nothing. Give at most 0.01.")
        whole_number(f"{name}.max_steps", self.max_steps, 1, 2**31 - 1)

    @abc.abstractmethod
    def rates(self, state: State, t: Array) -> State:
        """The rate of change of each entry of `state` at time `t`."""

    def step(self, state: State, t: Array) -> State:
        return self._problem(state).after(t, self.dt)

    def capabilities(self) -> Capabilities:
        return Capabilities(
            time=TimeAxis(continuous=True),
            state=StateSpace(status=self._status),
            discretisation=Discretisation(
                for_duration=self._with_step_dividing,
                with_step=lambda dt: with_fields(self, dt=dt, _stops_at_samples=True),
            ),
            equilibrium=lambda: flow_equilibrium(self, self._conserved()),
            vector_field=VectorField(
                self._vector_field,
                lambda state, t, span: self._problem(state).after(t, span),
                is_whole_step=type(self).step is Flow.step,
                integrate=None if self._stops_at_samples else self._integrate,
                solve_forward=lambda state, t, span: self._problem(state).after(
                    t, span, forward_only=True
                ),
                with_max_steps=lambda steps: with_fields(self, max_steps=steps),
            ),
        )

    def _vector_field(self, state: State, t: ArrayLike) -> State:
        """`rates`, checked, as real arrays."""
        state = _as_real(state)
        with explaining(self, "rates", state):
            rates = self.rates(state, jnp.asarray(t, float_dtype()))
        check_same_shapes(f"{type(self).__name__}.rates", state, rates)
        return _as_real(rates)

    def _problem(self, state: State) -> InitialValueProblem:
        model = as_arrays(self)
        method = Method(self.solver.lower(), self.rtol, self.atol, self.max_steps)
        return InitialValueProblem(
            model._vector_field, _as_real(state), model.initial_state(), method, self.dt
        )

    def _integrate(
        self,
        state: State,
        first: ArrayLike,
        count: ArrayLike,
        *,
        samples: int = 0,
        stride: int = 1,
        tangent: Leaves | None = None,
        h: ArrayLike = 1.0,
    ) -> Passage:
        return self._problem(state).passage(first, count, Schedule(samples, stride), tangent, h)

    def _status(self, state: State) -> Array:
        # The solver leaves infinity after a blow-up, and NaN where it gave up.
        gave_up = jnp.array([jnp.isnan(x).any() for x in jax.tree.leaves(state)]).any()
        return status_if(gave_up, Status.NOT_CONVERGED)

    def _conserved(self) -> np.ndarray | None:
        """The weights of the linear conservation laws, a row to each; None to have them found."""
        return None

    def _with_step_dividing(self, duration: float) -> Self:
        # A half or a quarter of the step keeps the round times among those recorded.
        for dt in (self.dt, self.dt / 2, self.dt / 4):
            if math.isclose(duration / dt, round(duration / dt), rel_tol=1e-13):
                return with_fields(self, dt=dt)
        return with_fields(self, dt=duration / math.ceil(duration / self.dt))


class PopulationFlow(Flow):
    """A built-in flow, whose observables are densities and so cannot start negative."""

    def capabilities(self) -> Capabilities:
        own = super().capabilities()
        return replace(own, state=replace(own.state, initial_bounds=ParamInfo(low=0)))


def _as_real(tree: State) -> State:
    return jax.tree.map(lambda x: jax.lax.convert_element_type(jnp.asarray(x), float_dtype()), tree)
