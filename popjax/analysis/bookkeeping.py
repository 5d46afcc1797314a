"""The operators of a physiologically structured population in a given environment."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from popjax.core.capabilities import Clan, CohortTable, Individuals
from popjax.core.checks import check_no_noise, checked_model
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.fields import ParamInfo
from popjax.core.model import Model, with_step_dividing
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.core.stepping import as_duration, count_steps
from popjax.engine.dataset import provenance
from popjax.engine.tiles import map_cells
from popjax.measures.orbit import step_times

Environment = Mapping[str, float] | Callable[[float], Mapping[str, float]] | None
_Result = TypeVar("_Result")

_REMEDIES = {
    Status.INVALID_PARAMETERS: "a rate is negative, or the ingredients contradict each other",
    Status.STEP_TOO_COARSE: "the step is too long for its rates. Give the model a smaller dt",
    Status.OVERFLOW: "a number became infinite or NaN. Check the rates, or shorten the time",
}


@dataclasses.dataclass(frozen=True)
class Cohorts:
    """A population: `number[k]` individuals have the state `state[name][k]`.

    Attributes:
        state: Each state variable's values.
        number: The size of each cohort.
        stage: The name of each cohort's stage; by default the first whose end it has not passed.
    """

    state: Mapping[str, Any]
    number: Any
    stage: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.state, Mapping):
            raise PopjaxError("The state of Cohorts is a dict, such as {'age': [0, 20]}.")
        ParamInfo(low=0).check("Cohorts.number", self.number)
        for name, values in self.state.items():
            ParamInfo().check(f"Cohorts.state[{name!r}]", values)
        given = [self.number, "" if self.stage is None else self.stage, *self.state.values()]
        if len({np.shape(x) for x in given} - {(), (1,)}) > 1 or max(map(np.ndim, given)) > 1:
            raise PopjaxError("Cohorts takes numbers, or lists of one length.")
        number, stage, *states = np.broadcast_arrays(*map(np.atleast_1d, given))
        state = {name: x.astype(float) for name, x in zip(self.state, states, strict=True)}
        stages = None if self.stage is None else stage.copy()
        vars(self).update(state=state, number=number.astype(float), stage=stages)

    @property
    def total(self) -> float:
        """The number of individuals."""
        return float(self.number.sum())


class Bookkeeping:
    """The operators of section 3 of Diekmann et al. 1992. Each takes `(t, t0, cohorts)`.

    `t - t0` must be a whole number of the model's steps.

    Args:
        model: A `Physiological` model.
        environment: Values of environment variables, or a function of time that gives them. The
            others follow the model's `forcing`, or keep their initial values: nothing feeds back.
    """

    def __init__(self, model: Model, environment: Environment = None) -> None:
        self._individuals = _individuals(checked_model(model))
        self._model, self._environment = model, environment

    def U0(self, t: float, t0: float, cohorts: Cohorts) -> Cohorts:
        """The survivors at `t` of `cohorts`, who were present at `t0` (eq. 3.1)."""
        run = self._run(t, t0, cohorts)
        return self._living(run.cohorts, run.number[:, 0])

    def K(self, t: float, t0: float, cohorts: Cohorts) -> np.ndarray:
        """Their direct offspring from `t0` to `t`, for each state at birth (eq. 3.3)."""
        return self._run(t, t0, cohorts).births[..., 1].sum(axis=0)  # type: ignore[return-value]

    def R(self, t: float, t0: float, cohorts: Cohorts) -> np.ndarray:
        """The births of all generations: the solution of the renewal equation 3.5."""
        return self._run(t, t0, cohorts).births.sum(axis=(0, 2))  # type: ignore[return-value]

    def U(self, t: float, t0: float, cohorts: Cohorts) -> Cohorts:
        """The whole population at `t` (eq. 3.6)."""
        run = self._run(t, t0, cohorts)
        return self._living(run.cohorts, run.number.sum(axis=1))

    def _living(self, cohorts: CohortTable, number: Array) -> Cohorts:
        kept = (number > 0) & (cohorts.stage < len(self._individuals.stages))
        state = {name: cohorts.state[name][kept] for name in self._individuals.states}
        return Cohorts(state, number[kept], np.array(self._individuals.stages)[cohorts.stage[kept]])

    def _run(self, t: float, t0: float, cohorts: Cohorts, generations: int = 2) -> Clan:
        ParamInfo().check("t and t0", [t, t0])
        with precision():
            steps = count_steps(self._model, as_duration("t - t0", t - t0), "t - t0", exact=True)
        # Sizes are rounded up, so that one compilation serves many calls.
        taken = np.arange(_rounded_up(steps)) < steps
        times = t0 + self._model.dt * np.minimum(np.arange(len(taken) + 1) - 0.5, steps - 0.5).clip(
            0
        )
        shared = self._model, self._padded(cohorts), times, self._given(times), taken, generations
        run = _once(_follow, shared)
        if status := Status(int(run.status)):
            cause = _REMEDIES.get(status, status.name)
            raise PopjaxError(f"In the book-keeping of {type(self._model).__name__}, {cause}.")
        return run._replace(births=run.births[:steps], stages=run.stages[:steps])

    def _given(self, times: np.ndarray) -> dict[str, np.ndarray]:
        source = self._environment
        with precision():
            rows = [source(float(t)) if callable(source) else source or {} for t in times]
        known = self._individuals.environment
        if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
            raise PopjaxError(
                "The environment is a dict such as {'R': 0.1}, or a function of time that always "
                "gives the same entries."
            )
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        for name, values in columns.items():
            check_choice("environment variable", name, known, type(self._model).__name__)
            ParamInfo().check(f"The environment's {name}", values)
        return {name: values.astype(float) for name, values in columns.items()}

    def _padded(self, cohorts: Cohorts) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        individuals = self._individuals
        if not isinstance(cohorts, Cohorts) or set(cohorts.state) != set(individuals.states):
            example = dict.fromkeys(individuals.states, 1.0)
            raise PopjaxError(f"Give the population as pj.Cohorts({example}, number=100).")
        size = len(cohorts.number)
        stage = np.full(size, -1, np.int32)
        for index, name in enumerate([] if cohorts.stage is None else cohorts.stage.tolist()):
            check_choice("stage", name, individuals.stages, type(self._model).__name__)
            stage[index] = individuals.stages.index(name)
        extra = (0, _rounded_up(size) - size)
        state = {name: np.pad(values, extra) for name, values in cohorts.state.items()}
        return state, np.pad(cohorts.number, extra), np.pad(stage, extra, constant_values=-1)


def generations(
    model: Model,
    duration: float,
    initial: Mapping[str, ArrayLike] | Cohorts | None = None,
    *,
    environment: Environment = None,
    num: int = 5,
) -> xr.Dataset:
    """Each generation's part in a population that lives in a given environment.

    Args:
        model: A `Physiological` model.
        duration: Model time to run for.
        initial: Generation zero, by observable or as `Cohorts`; by default the model's own.
        environment: As for `Bookkeeping`.
        num: The last generation, which stands for itself and all later ones. The generations
            therefore add up to the solution of the renewal equation.

    Returns:
        `N`, each stage and the cumulative `births`, over `time` and `generation`.
    """
    whole_number("num", num, 1)
    duration = as_duration("duration", duration, positive=True)
    ready = checked_model(model, None if isinstance(initial, Cohorts) else initial)
    books = Bookkeeping(with_step_dividing(ready, duration), environment)
    if not isinstance(initial, Cohorts):
        founders = _once(_founders, books._model)
        initial = books._living(founders, founders.number)
    run, names = books._run(duration, 0, initial, int(num)), books._individuals.stages

    first = books._run(0, 0, initial, int(num)) if initial.stage is None else None
    present = initial if first is None else books._living(first.cohorts, first.number[:, 0])
    start = np.zeros((1, len(names), num + 1))
    start[0, :, 0] = [present.number[present.stage == name].sum() for name in names]
    stages = np.concatenate([start, run.stages])
    births = np.pad(run.births.sum(axis=1), ((1, 0), (0, 0))).cumsum(axis=0)
    values = {"N": stages.sum(axis=1), **dict(zip(names, stages.swapaxes(0, 1), strict=True))}
    settings = {"duration": duration, "num": int(num), "environment": environment}
    return xr.Dataset(
        {name: (("time", "generation"), x) for name, x in (values | {"births": births}).items()},
        {
            "time": step_times(books._model, np.arange(len(stages))),
            "generation": np.arange(num + 1),
        },
        provenance("generations", books._model, settings, np.dtype(float)),
    )


def _rounded_up(size: int) -> int:
    return max(128, 1 << (size - 1).bit_length())


def _once(function: Callable[[PyTree, Array], _Result], shared: PyTree) -> _Result:
    return jax.tree.map(lambda x: x[0], map_cells(function, shared, np.zeros(1), tile=1))


def _individuals(model: Model) -> Individuals:
    if not (individuals := model.capabilities().individuals):
        raise PopjaxError(
            f"Book-keeping by generations needs a pj.Physiological model, such as "
            f"pj.models.Medfly(), not {type(model).__name__}."
        )
    check_no_noise(model, "Book-keeping by generations")
    return individuals()


def _founders(model: Model, _: Array) -> CohortTable:
    return _individuals(model).founders(model.initial_state())


def _follow(shared: tuple, _: Array) -> Clan:
    model, founders, *arguments = shared
    return _individuals(model).clan(CohortTable(*founders), *arguments)
