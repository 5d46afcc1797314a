"""`AgeStructured`, the base class of McKendrick models."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from popjax.core.capabilities import (
    Capabilities,
    CompilerHints,
    Discretisation,
    LowDensity,
    StateSpace,
    TimeAxis,
)
from popjax.core.errors import PopjaxError
from popjax.core.fields import Component, ParamInfo, as_parameter, is_traced
from popjax.core.labels import Labels
from popjax.core.model import State
from popjax.core.paths import set_parameters, with_fields
from popjax.core.status import is_float
from popjax.core.stepping import as_duration
from popjax.families.age import distribution, solver
from popjax.families.age.compartments import MIN_STEPS_IN_A_STAGE
from popjax.families.age.demography import demography
from popjax.families.age.grid_choice import Resolution, on_host, resolution_for, sized, structure
from popjax.families.age.leslie_matrix import leslie_matrix
from popjax.families.age.life_history import AgeLifeHistory, Number
from popjax.families.age.probe import Probe
from popjax.families.age.rates import stages_of
from popjax.families.age.steady import AgeSteady

_MAX_COHORTS = 2**20
_MAX_PATHS_CROSSED = 3


class AgeStructured(AgeLifeHistory):
    """A population structured by continuous age. Define `mortality` and `fertility`.

        dn/dt + dn/da = -mortality(a, t, totals) n,    n(0, t) = integral of fertility n da

    `totals` holds the number in each of `stages` and each total of `weights`; these are also the
    observables. The age distribution is the profile `density`. A rate may be one number, an array
    shaped like `age`, or a dict of those by stage, in which a stage that is left out has 0. Stages
    whose rates do not use `age` take a fast path. The solver is second order in `dt`.

    Args:
        dt: The step. By default a power of two that resolves the model's own time scales.
        max_age: The age beyond which rates stay as they are, and up to which `density` is kept.
            Nobody dies of reaching it. By default, where rates stop changing or all have died.
        density: The initial density, a function of age, in place of the model's own start.
        fast_path: False follows every cohort, even where rates do not use `age`.
    """

    def __check_init__(self) -> None:
        Component.__check_init__(self)  # the bounds come first: they make the plainer message
        owner = type(self).__name__
        for name, value in {"dt": self.dt, "max_age": self.max_age}.items():
            if value is not None:
                as_duration(f"{owner}'s {name}", value, positive=True)
        if not (self.density is None or callable(self.density)):
            raise PopjaxError(f"density must be a function of age, not {self.density!r}.")
        if self._grid is None:
            # Fields are converted only after __post_init__, so the grid has to be chosen here.
            known = self._with_known_numbers()
            with on_host():
                blank = with_fields(known, _grid=structure(known))
            fitted = blank._sized([blank._checked_resolution()])
            vars(self).update(_grid=fitted._grid, dt=fitted.dt)
        elif not is_traced(self):
            self._checked_resolution()

    def _with_known_numbers(self) -> Self:
        """This model, with defaults in place of the numbers that are being traced."""
        known: dict[str, object] = {}
        for field in dataclasses.fields(self):
            if is_traced(vars(self).get(field.name)):
                factory = field.default_factory
                default = factory() if callable(factory) else field.default
                if default is dataclasses.MISSING or (default is None and field.name != "initial"):
                    raise PopjaxError(
                        f"{type(self).__name__} cannot choose its step while {field.name} is being "
                        "traced. Build the model outside jit, grad or vmap, and inside call "
                        f"model.replace({field.name}=...)."
                    )
                known[field.name] = as_parameter(default)
        return with_fields(self, **known)

    def _checked_resolution(self) -> Resolution:
        owner = type(self).__name__
        with on_host():
            probe = Probe(self)
            probe.check()
            needed = resolution_for(probe)
        if self.max_age is not None and self.max_age <= probe.starts[-1]:
            raise PopjaxError(
                f"max_age = {self.max_age:g} comes before the last stage of {owner}, which begins "
                f"at {probe.starts[-1]:g}. Give a greater age."
            )
        for stage, length in zip(probe.stages, needed.lengths, strict=False):
            longest = length / MIN_STEPS_IN_A_STAGE
            if not self._grid.own_step and self.dt > longest * (1 + 1e-9):
                raise PopjaxError(
                    f"dt = {self.dt:g} is too coarse for the stage {stage.name!r} of {owner}, "
                    f"which lasts {length:g}. Give dt at most {longest:.4g}, or leave it out."
                )
        return needed

    def _sized(self, cases: list[Resolution]) -> Self:
        grid, dt = sized(self._grid, self.dt, cases)
        if (cohorts := (sum(grid.room) + grid.oldest) / dt) > _MAX_COHORTS:
            raise PopjaxError(
                f"{type(self).__name__} would need {cohorts:.3g} cohorts to reach age "
                f"{grid.oldest:g} in steps of {dt:g}. Give a smaller max_age or a larger dt, or "
                "lengthen the shortest stage."
            )
        return with_fields(self, _grid=grid, dt=float(dt))

    def replace(self, changes: Mapping[str, PyTree] | None = None, /, **named: PyTree) -> Self:
        model = super().replace(changes, **named)
        if is_traced(model):
            return model
        blank = dataclasses.replace(model._grid, room=(), oldest=0.0)
        model = with_fields(model, _grid=blank, dt=None if blank.own_step else model.dt)
        return model._sized([model._checked_resolution()])

    def _discretised_for(
        self, ranges: Mapping[str, tuple[float, float]], horizon: float | None
    ) -> Self:
        ends = {path: [x for x in pair if math.isfinite(x)] for path, pair in ranges.items()}
        corners = [{path: end} for path in ends for end in ends[path]]
        if 1 < len(ends) <= _MAX_PATHS_CROSSED:
            corners += [
                dict(zip(ends, row, strict=True)) for row in itertools.product(*ends.values())
            ]
        own = self._checked_resolution()
        cases = [own]
        for corner in corners:
            with on_host():
                model = set_parameters(self, corner)
                # The cells beside a corner that makes no model still need buffers for their stages.
                lengths = np.nan_to_num([stage.length for stage in stages_of(model)[:-1]])
                case = own._replace(lengths=lengths)
                with suppress(PopjaxError):
                    case = resolution_for(Probe(model))
            with suppress(PopjaxError):  # a corner too costly to serve gets a status
                self._sized([*cases, case])
                cases.append(case)
        return self._sized(cases)

    def _with_step_dividing(self, duration: float) -> Self:
        steps = duration / self.dt
        if not self._grid.own_step or math.isclose(steps, round(steps), rel_tol=1e-12):
            return self
        # A step that also divides one unit of time, if there is one that is not much shorter.
        ratio = Fraction(duration).limit_denominator(math.ceil(4 / self.dt))
        unit = 1 / ratio.denominator if math.isclose(ratio, duration, rel_tol=1e-13) else duration
        return with_fields(self, dt=unit / math.ceil(unit / self.dt))

    def initial_state(self) -> State:
        return distribution.initial_state(self)

    def step(self, state: State, t: Array) -> State:
        return solver.step(self, state, t)

    def observe(self, state: State) -> dict[str, Array]:
        parts = solver.compartments(self)
        totals = solver.totals_of(parts, solver.counts_of(parts, state), state["time"])
        return {name: jnp.asarray(x) for name, x in totals.items() if not name.startswith("_")}

    def profiles(self, state: State) -> dict[str, Array]:
        return {"density": distribution.density(self, state)}

    def set_observables(self, state: State, values: Mapping[str, Number]) -> State:
        return distribution.with_totals(self, state, values)

    def abundance(self, state: State) -> Array:
        counts = solver.counts_of(solver.compartments(self), state)
        return sum(map(jnp.sum, counts), jnp.zeros(()))

    def capabilities(self) -> Capabilities:
        return Capabilities(
            time=TimeAxis(continuous=True),
            state=StateSpace(
                status=lambda state: solver.status(self, state),
                dynamic=self._dynamic,
                initial_bounds=ParamInfo(low=0),
                labels=self._labels,
            ),
            discretisation=Discretisation(self._discretised_for, self._with_step_dividing),
            low_density=LowDensity(
                demography=lambda: demography(self),
                leslie_matrix=lambda step: leslie_matrix(self, step),
            ),
            tuning=CompilerHints(cells_per_tile=self._cells_per_tile),
            equilibrium=lambda: AgeSteady(self),
        )

    def _dynamic(self, state: State) -> PyTree:
        flags = jax.tree.map(is_float, state) | {"time": False}
        if "record" in (last := flags["stages"][-1]):
            last["record"] = jax.tree.map(lambda _: False, last["record"])
        return flags

    def _labels(self) -> Labels:
        return Labels(
            dims={"density": ("age",)},
            coords={"age": distribution.profile_ages(self)},
            attrs={"density": {"long_name": "individuals per unit of age"}},
        )

    def _cells_per_tile(self) -> int | None:
        # A step touches only a few numbers of each ring, however long it is.
        return None if any(self._grid.by_age) else 1024
