"""What a family offers beyond its step. Measures and drivers see a model only through this."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from popjax.core.fields import ParamInfo
from popjax.core.labels import Labels
from popjax.core.paths import with_fields
from popjax.core.status import Status, is_float
from popjax.core.steady import Steady

if TYPE_CHECKING:
    from popjax.core.model import Model

State: TypeAlias = PyTree
#: The least and greatest value of each parameter that a sweep or fit varies, by path.
Ranges: TypeAlias = Mapping[str, tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """What the model's time means.

    Attributes:
        continuous: Whether steps sample a continuous orbit, as against being the dynamics.
        unit: Such as "day", or "census" if one unit is the interval between censuses.
        origin: The calendar time at time 0, if the rates depend on the date.
    """

    continuous: bool = False
    unit: str | None = None
    origin: float | None = None


@dataclasses.dataclass(frozen=True)
class StateSpace:
    """What the state holds.

    Attributes:
        status: Why a state cannot be trusted. It is read after a run, so a failure must persist.
        dynamic: A bool for each leaf of a state: whether it is a variable, not book-keeping.
        initial_bounds: The values that an initial observable may take.
        labels: The dimensions and coordinates of the observables and profiles that are arrays.
        simulated_profiles: The profiles that `simulate` records unless told which.
    """

    status: Callable[[State], Array] = lambda state: jnp.int8(Status.OK)
    dynamic: Callable[[State], PyTree] = lambda state: jax.tree.map(is_float, state)
    initial_bounds: ParamInfo = dataclasses.field(default_factory=ParamInfo)
    labels: Callable[[], Labels] = Labels
    simulated_profiles: Callable[[], tuple[str, ...]] = tuple


@dataclasses.dataclass(frozen=True)
class Discretisation:
    """How a family fits its grid or its step to a job. Each is called on the host.

    Attributes:
        for_ranges: The model with a grid that serves those ranges, and the time to be simulated
            if that is known.
        for_duration: The model with a `dt` that divides a duration.
        limit: The map that the model tends to as its pulses narrow.
        with_step: The model with another `dt`, and no step of its solver longer than that.
    """

    for_ranges: Callable[[Ranges, float | None], "Model"] | None = None
    for_duration: Callable[[float], "Model"] | None = None
    limit: Callable[[], "Model"] | None = None
    with_step: Callable[[float], "Model"] | None = None


class Passage(NamedTuple):
    """What an `Integrator` gives."""

    state: State
    samples: State | None  # stacked along a new first axis
    tangent: list[Array]
    growth: Array  # the log of the factor that was divided out of the tangent
    h: Array  # the solver's next step, to hand to the call that carries on


class Integrator(Protocol):
    """Covers many of a model's steps at once, with the solver's own steps."""

    def __call__(
        self,
        state: State,
        first: ArrayLike,
        count: ArrayLike,
        *,
        samples: int = 0,
        stride: int = 1,
        tangent: list[Array] | None = None,
        h: ArrayLike = 1.0,
    ) -> Passage:
        """Go on for `count` steps from step number `first`. Both may be traced.

        Args:
            samples: How many states to record, `stride` steps apart. They must cover `count`, and
                any beyond it repeat the last state.
            tangent: A perturbation of the state's leaves to carry along, of about unit size.
        """


@dataclasses.dataclass(frozen=True)
class VectorField:
    """The model is a system of ordinary differential equations.

    Attributes:
        rates: The rates of change of a state at a time, as real arrays.
        solve: `solve(state, t, span)` is the state at time `t + span`. Both may be traced.
        is_whole_step: Whether `step` only solves these equations, with no event of its own.
        integrate: Solves them over many steps. It stands in for `step` if `is_whole_step`.
        solve_forward: `solve` for forward-mode derivatives alone, if that compiles faster.
        with_max_steps: The model with a solver that gives up after so many steps in one `solve`.
    """

    rates: Callable[[State, ArrayLike], State]
    solve: Callable[[State, ArrayLike, ArrayLike], State]
    is_whole_step: bool = True
    integrate: Integrator | None = None
    solve_forward: Callable[[State, Array, Array], State] | None = None
    with_max_steps: Callable[[int], "Model"] | None = None


@dataclasses.dataclass(frozen=True)
class LowDensity:
    """Growth from low density. By default `Demography` linearises the step.

    Attributes:
        births: The parameters that scale births, which tell them from survival.
        demography: The family's own results, with their labels, in place of that linearisation.
        leslie_matrix: The fertilities and survivals of age classes of a given width, on the host.
    """

    births: tuple[str, ...] = ()
    demography: Callable[[], tuple[dict[str, Array], Labels]] | None = None
    leslie_matrix: Callable[[float], tuple[np.ndarray, np.ndarray]] | None = None


@dataclasses.dataclass(frozen=True)
class Noise:
    """The model's steps draw random numbers.

    Attributes:
        step: `step(state, t, key)` is the next state, with all its randomness drawn from `key`.
        active: Whether anything is drawn. It may be traced, since noise of size zero draws nothing.
        in_cell: The model with the stream of one cell, whose flat index is two uint32, high first.
        stream: The key from which the model's own draws follow.
        skeleton: The model without its noise, if there is one.
        counting_error: The parameter `observation`: one size, one for each observable, or None.
        scale: Where the parameter `environmental` adds normal noise, if the model has it.
    """

    step: Callable[[State, Array, Array], State]
    active: Callable[[], Array | bool]
    in_cell: Callable[[Array], "Model"]
    stream: Callable[[], Array]
    skeleton: Callable[[], "Model"] | None = None
    counting_error: ArrayLike | Mapping[str, ArrayLike] | None = None
    scale: str | None = None


class LinearTheory(NamedTuple):
    """What the linearisation at low density says of an invasion."""

    speed: Array  # NaN where there is none
    grows: Array | bool  # whether a rare population does
    fat: Array  # whether some kernel lacks a moment-generating function


@dataclasses.dataclass(frozen=True)
class Space:
    """The population lives on a line or a plane.

    Attributes:
        dimensions: 1 or 2.
        for_spreading: The model on a grid that follows a front for a given time.
        linear_theory: The theory of a run of steps, given the first one's number and their count.
        critical_length: The least patch that holds a population whose rates have a given period,
            and a status.
        spacing: The longest side of a cell of the grid.
        with_spacing: The model with cells of a given side, on the domain of a run of given length.
        front_error: How far the grid may misplace a front in a step; 0 if that is negligible.
    """

    dimensions: int
    for_spreading: Callable[[float], "Model"]
    linear_theory: Callable[[int, int], LinearTheory]
    critical_length: Callable[[int], tuple[Array, Array]]
    spacing: Callable[[], float]
    with_spacing: Callable[[float, float], "Model"]
    front_error: Callable[[], Array]


class LeslieForm(NamedTuple):
    """A map as the nonlinear Leslie model of Henson 1998, eq. 9, with n classes x."""

    start: Mapping[str, ArrayLike]  # the name and initial size of each class, youngest first
    fertility: Callable[[Array], Array]  # b_i f_i(x)
    pressure: Callable[[Array], Array] | None  # c_i p_i(x); None if deaths ignore density
    mu: Array  # n + 1 death rates, the first that of newborns


class PulsedRun(NamedTuple):
    """Some years of a pulsed model."""

    classes: dict[str, Array]  # at time 0, and then at each of `Pulses.times` in every year
    density: Float[Array, "censuses ages"]
    status: Array


@dataclasses.dataclass(frozen=True)
class Pulses:
    """A step is a year with pulses of births and deaths, which can be followed through it.

    Attributes:
        follow: `follow(state, years)` runs that many years. It is traced.
        times: The times within a year at which it gives the classes; the last is 1.
        ages: The ages at which a run of so many years gives the density.
    """

    follow: Callable[[State, int], PulsedRun]
    times: Callable[[], np.ndarray]
    ages: Callable[[int], np.ndarray]


class CohortTable(NamedTuple):
    """Cohorts along one axis."""

    state: dict[str, Array]
    number: Array
    stage: Array  # an index: -1 for the stage that the state implies, and past the last if dead


class Clan(NamedTuple):
    """Cohorts by generation. The last generation stands for itself and all later ones."""

    cohorts: CohortTable  # the founders, then those who entered in each step
    number: Float[Array, "cohorts generations"]
    births: Float[Array, "steps births generations"]
    stages: Float[Array, "steps stages generations"]  # at the end of each step
    status: Array


@dataclasses.dataclass(frozen=True)
class Individuals:
    """The population is made of cohorts, which can be followed in an imposed environment.

    Attributes:
        states: The names of an individual's state variables.
        stages: The names of its stages, in order.
        environment: The names of the environment's variables.
        founders: The cohorts in an initial state of the model.
        clan: `clan(founders, times, imposed, taken, generations)` follows them and their
            descendants. `times` are the start and the middle of each step, `imposed` holds some
            of the environment at those times, and `taken` is false for steps that only pad.
    """

    states: tuple[str, ...]
    stages: tuple[str, ...]
    environment: tuple[str, ...]
    founders: Callable[[State], CohortTable]
    clan: Callable[[CohortTable, Array, dict[str, Array], Array, int], Clan]


@dataclasses.dataclass(frozen=True)
class CompilerHints:
    """Hints for the XLA back end, which change no result.

    Attributes:
        unroll: How many steps from a state to compile into one pass of the time loop.
        cells_per_tile: How many cells a CPU core runs together, if the engine's estimate is poor.
    """

    unroll: Callable[[State], int] = lambda state: 1
    cells_per_tile: Callable[[], int | None] = lambda: None


@dataclasses.dataclass(frozen=True)
class Capabilities:
    """What `Model.capabilities` returns. A capability that the model lacks is None.

    Attributes:
        equilibrium: Gives the family's equilibrium equations. By default an equilibrium is a
            fixed point of `step`.
        leslie_form: Gives the step as a Leslie model, from which a pulsed model can be made.
        individuals: Gives the book-keeping by cohorts and generations.
        wraps: The field that holds an inner model, whose parameters then need no prefix.
    """

    time: TimeAxis = TimeAxis()
    state: StateSpace = StateSpace()
    discretisation: Discretisation = Discretisation()
    low_density: LowDensity = LowDensity()
    tuning: CompilerHints = CompilerHints()
    equilibrium: Callable[[], Steady] | None = None
    vector_field: VectorField | None = None
    noise: Noise | None = None
    space: Space | None = None
    leslie_form: Callable[[], LeslieForm] | None = None
    pulses: Pulses | None = None
    individuals: Callable[[], Individuals] | None = None
    wraps: str | None = None

    def forwarded(self, wrapper: "Model", field: str) -> Self:
        """These capabilities of the model in `wrapper`'s `field`, as the wrapper's own.

        Every capability is kept. One that gives a changed model gives it inside the wrapper.
        """
        grid, space, noise, ode = self.discretisation, self.space, self.noise, self.vector_field
        own = {each.name for each in dataclasses.fields(wrapper)} - {field, "initial"}

        def rewrapped(change: Callable[..., "Model"]) -> Callable[..., "Model"]:
            return lambda *arguments: with_fields(wrapper, **{field: change(*arguments)})

        def for_ranges(ranges: Ranges, horizon: float | None) -> "Model":
            inner = {
                path.removeprefix(f"{field}."): span
                for path, span in ranges.items()
                if path.partition(".")[0] not in own
            }
            return rewrapped(grid.for_ranges)(inner, horizon) if grid.for_ranges else wrapper

        return replace(
            self,
            wraps=field,
            discretisation=Discretisation(
                for_ranges,
                grid.for_duration and rewrapped(grid.for_duration),
                grid.limit and rewrapped(grid.limit),
                grid.with_step and rewrapped(grid.with_step),
            ),
            vector_field=ode
            and replace(ode, with_max_steps=ode.with_max_steps and rewrapped(ode.with_max_steps)),
            space=space
            and replace(
                space,
                for_spreading=rewrapped(space.for_spreading),
                with_spacing=rewrapped(space.with_spacing),
            ),
            noise=noise and replace(noise, in_cell=rewrapped(noise.in_cell)),
        )
