"""The numbers that a fit estimates, and where each goes in the model's runs."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from popjax.census import Observations
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.fields import ParamInfo
from popjax.core.model import Model
from popjax.core.paths import (
    check_scalar_paths,
    get_parameter,
    parameter_info,
    parameters,
    scalar_elements,
)
from popjax.core.precision import precision
from popjax.fitting.problem.runs import Runs, opening
from popjax.fitting.problem.settable import SettableState
from popjax.fitting.problem.settings import FitSettings

_MAX_UNKNOWNS = 600
# Below this the negative binomial is the Poisson, and its density is lost to rounding.
_MIN_DISPERSION = 1e-6


class Unknown(NamedTuple):
    """One estimated number. `kind` is "parameter", "initial" or "error"."""

    name: str
    kind: str
    path: str
    start: float
    bounds: ParamInfo
    treatment: str | None = None


class Slots(NamedTuple):
    """An array whose elements are the unknowns numbered `unknown`, or `known` where that is -1."""

    unknown: np.ndarray
    known: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns in order: parameters, initial states, and the errors' dispersions.

    Attributes:
        paths: The parameters that are set in each run.
        parameters: Their values, over (run, path); one row if all runs share them.
        starts: The state, over (run, segment, variable). NaN leaves one to the model.
    """

    each: tuple[Unknown, ...]
    paths: tuple[str, ...]
    parameters: Slots
    starts: Slots

    def __len__(self) -> int:
        return len(self.each)

    @property
    def names(self) -> list[str]:
        return [unknown.name for unknown in self.each]

    @property
    def start(self) -> np.ndarray:
        return np.array([unknown.start for unknown in self.each])

    @property
    def low(self) -> np.ndarray:
        return np.array(
            [-np.inf if u.bounds.low is None else u.bounds.low for u in self.each], float
        )

    @property
    def high(self) -> np.ndarray:
        return np.array(
            [np.inf if u.bounds.high is None else u.bounds.high for u in self.each], float
        )

    @property
    def typical(self) -> np.ndarray:
        """A positive size for each unknown."""
        return np.where(self.start == 0, 1.0, np.abs(self.start))

    def of_kind(self, kind: str) -> np.ndarray:
        return np.array([unknown.kind == kind for unknown in self.each], bool)

    def parameters_like(self, runs: np.ndarray) -> Slots:
        """The parameters' slots for new runs, each of which is like run number `runs[i]`."""
        slots = self.parameters
        return slots if len(slots.unknown) == 1 else Slots(slots.unknown[runs], slots.known[runs])


def with_fixed(model: Model, fixed: Mapping[str, object]) -> Model:
    """`model` with the values at which parameters are held for every treatment."""
    values = {
        path: value
        for path, value in fixed.items()
        if not (value is None or isinstance(value, Mapping) or _is_initial(path))
    }
    with precision():
        return model.replace(values)


def _is_initial(path: str) -> bool:
    return str(path).startswith("initial.")


def _selection(model: Model, paths: Iterable[str], zeros: bool = True) -> dict[tuple, str]:
    chosen = [path for path in paths if not _is_initial(path)]
    return dict(element for path in chosen for element in scalar_elements(model, path, zeros))


def _free_paths(model: Model, settings: FitSettings) -> dict[tuple, str]:
    """The single numbers to estimate. An array's zeros are its structure, and stay."""
    asked = [*(settings.free or ()), *settings.per_treatment]
    for path in filter(_is_initial, asked):
        raise PopjaxError(f"{path} is an initial state. Say how to treat those with initial=.")
    fixed, named = _selection(model, settings.fixed), _selection(model, asked, zeros=False)
    if both := [path for key, path in named.items() if key in fixed and path in asked]:
        raise PopjaxError(f"{both[0]} is named both as fixed and as estimated. Choose one.")
    everything = _selection(model, parameters(model), zeros=False)
    chosen = everything | named if settings.free is None else named
    return {
        key: path
        for key, path in chosen.items()
        if key not in fixed and np.isfinite(get_parameter(model, path))
    }


def _held_by_treatment(
    model: Model, path: str, values: Mapping[str, float], treatments: list[str]
) -> Mapping[str, float]:
    if not treatments:
        raise PopjaxError(_NO_TREATMENTS.format(path))
    for name in values:
        check_choice("treatment", name, treatments, "The census")
    for name in treatments:
        if not isinstance(values.get(name), float | int):
            raise PopjaxError(f"{path} is fixed by treatment, but {name!r} has no value. Add one.")
        bounds = (
            model.capabilities().state.initial_bounds
            if _is_initial(path)
            else parameter_info(model, path)
        )
        bounds.check(path, values[name])
    return values


_NO_TREATMENTS = (
    "{} is to differ between treatments, but the census has none. Name their column with "
    "read_census(treatment=...)."
)


class Roles(NamedTuple):
    """The paths to estimate, those of them that differ by treatment, and those held in each."""

    free: list[str]
    separate: list[str]
    held: dict[str, Mapping[str, float]]


def parameter_roles(model: Model, observations: Observations, settings: FitSettings) -> Roles:
    """What is to be done with each parameter. Call it inside `precision`."""
    treatments = observations.treatments
    separate = _selection(model, settings.per_treatment)
    if settings.per_treatment and not treatments:
        raise PopjaxError(_NO_TREATMENTS.format(settings.per_treatment[0]))
    held = {
        path: _held_by_treatment(model, path, values, treatments)
        for path, values in settings.fixed.items()
        if isinstance(values, Mapping) and not _is_initial(path)
    }
    check_scalar_paths(model, list(held))
    free = _free_paths(model, settings)
    return Roles(list(free.values()), [path for key, path in free.items() if key in separate], held)


def _parameter_slots(
    model: Model, observations: Observations, settings: FitSettings, runs: Runs, each: list[Unknown]
) -> tuple[tuple[str, ...], Slots]:
    free, separate, held = parameter_roles(model, observations, settings)
    treatments = observations.treatments
    paths = (*free, *held)
    rows = [observations.replicates[i].treatment for i in runs.replicate]
    of_run = np.array(rows if separate or held else [None], dtype=object)
    index, known = np.full((len(of_run), len(paths)), -1), np.zeros((len(of_run), len(paths)))
    for column, path in enumerate(free):
        value, bounds = float(get_parameter(model, path)), parameter_info(model, path)
        for treatment in treatments if path in separate else [None]:
            index[slice(None) if treatment is None else of_run == treatment, column] = len(each)
            name = path if treatment is None else f"{path} ({treatment})"
            each.append(Unknown(name, "parameter", path, value, bounds, treatment))
    for column, values in enumerate(held.values(), len(free)):
        known[:, column] = [values[treatment] for treatment in of_run]
    return paths, Slots(index, known)


def first_counts(observations: Observations, settable: SettableState, runs: Runs) -> np.ndarray:
    """The count of each state variable at the start of each segment, NaN where there is none."""
    values = np.full((*runs.first.shape[:-1], len(settable.names)), np.nan)
    for column, name in enumerate(observations.names):
        if name in settable.counted:
            values[..., settable.names.index(name)] = runs.first[..., column]
    return values


def abundance_ratio(observations: Observations, settable: SettableState) -> float:
    """How many times larger the counts are than the model's own initial values."""
    counts = np.concatenate([series.counts for series in observations.replicates])
    counted = [
        v for n, v in zip(settable.names, settable.defaults, strict=True) if n in observations.names
    ]
    own = np.abs(counted or settable.defaults or [1.0]).mean()
    return float(np.nanmean(counts) / own) if own > 0 and np.nanmean(counts) > 0 else 1.0


def _guesses(
    model: Model, observations: Observations, settable: SettableState, runs: Runs
) -> np.ndarray:
    """Where the search for each segment's state begins."""
    ratio = abundance_ratio(observations, settable)
    guesses = first_counts(observations, settable, runs)
    counts = np.concatenate([series.counts for series in observations.replicates])
    for column, (name, default) in enumerate(zip(settable.names, settable.defaults, strict=True)):
        values = guesses[..., column]
        if name in settable.counted:
            own = counts[:, observations.names.index(name)]
            default = np.nanmean(own) if not np.isnan(own).all() else default
            # Many models never leave zero.
            values[values == 0] = 0.01 * default
        elif name not in (model.initial or {}) and not 0.1 < ratio < 10:
            default *= ratio
        values[np.isnan(values)] = default
    return guesses


def _start_slots(
    model: Model,
    observations: Observations,
    settings: FitSettings,
    settable: SettableState,
    runs: Runs,
    empty: np.ndarray,
    each: list[Unknown],
) -> Slots:
    counted = first_counts(observations, settable, runs)
    index, known = np.full(counted.shape, -1), np.full(counted.shape, np.nan)
    if settings.one_step:
        return Slots(index, counted)
    held = {p.removeprefix("initial."): v for p, v in settings.fixed.items() if _is_initial(p)}
    for name, value in held.items():
        check_choice("initial value", name, settable.names, type(model).__name__)
        if isinstance(value, Mapping):
            _held_by_treatment(model, f"initial.{name}", value, observations.treatments)
        else:
            model.capabilities().state.initial_bounds.check(f"initial.{name}", value)
    guesses, opens = _guesses(model, observations, settable, runs), opening(runs)
    places: dict[tuple[str, ...], int] = {}
    for run, segment, column in np.ndindex(counted.shape):
        at, name, first = (run, segment, column), settable.names[column], opens[run, segment]
        series = observations.replicates[runs.replicate[run]]
        if np.isnan(runs.begin[run, segment]):
            continue
        if first and (name in held or settings.initial == "model"):
            value = held.get(name)
            value = value[series.treatment] if isinstance(value, Mapping) else value
            known[at] = np.nan if value is None else value
        elif first and settings.initial == "observed" and not np.isnan(counted[at]):
            known[at] = counted[at]
        elif empty[at]:
            known[at] = 0
        else:
            shared = len(observations.replicates) == 1 or (first and settings.initial == "shared")
            where = [] if shared else [series.label]
            where += [] if first else [f"time {runs.begin[run, segment]:.10g}"]
            index[at] = places.setdefault((name, *where), len(each))
            if index[at] == len(each):
                bounds = model.capabilities().state.initial_bounds
                if bounds.low is None and (name in observations.names or guesses[at] > 0):
                    bounds = dataclasses.replace(bounds, low=min(0.0, float(guesses[at])))
                label = f"initial.{name}" + (f" ({', '.join(where)})" if where else "")
                each.append(Unknown(label, "initial", name, float(guesses[at]), bounds))
    return Slots(index, known)


def make_unknowns(
    model: Model,
    observations: Observations,
    settings: FitSettings,
    settable: SettableState,
    runs: Runs,
    empty: np.ndarray,
) -> Unknowns:
    """Everything that `settings` leaves to be estimated. The starts marked `empty` are 0."""
    each: list[Unknown] = []
    paths, values = _parameter_slots(model, observations, settings, runs, each)
    starts = _start_slots(model, observations, settings, settable, runs, empty, each)
    if settings.errors == "negative-binomial":
        bounds = ParamInfo(low=_MIN_DISPERSION)
        each += [Unknown(f"dispersion.{n}", "error", n, 0.2, bounds) for n in observations.names]
    if len(each) > _MAX_UNKNOWNS:
        raise PopjaxError(
            f"This fit has {len(each)} unknowns, and the limit is {_MAX_UNKNOWNS}. Name fewer "
            "parameters with free=, use a longer segment=, or give initial='observed'."
        )
    return Unknowns(tuple(each), paths, values, starts)
