"""The options of a fit, checked and reduced to plain data."""

import dataclasses
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from jaxtyping import PyTree
from numpy.typing import ArrayLike

from popjax.census import Observations
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.model import Model

# A fixed value, one for each treatment, or None for the model's own.
Held: TypeAlias = ArrayLike | Mapping[str, "Held"] | None
Paths: TypeAlias = Sequence[str] | str | None
Detection: TypeAlias = Mapping[str, float | str] | float | str | None

ONE_STEP_METHODS = ("one-step", "least-squares")
METHODS = (*ONE_STEP_METHODS, "trajectory", "multiple-shooting", "particle")
COUNT_ERRORS = ("poisson", "negative-binomial")
_SCALES = ("log", "sqrt", "raw")
_INITIAL_RULES = ("estimated", "shared", "observed", "model")
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_DAYS |= {"fortnight": 14.0, "month": 365.25 / 12, "year": 365.25}
_SPAN = re.compile(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([a-z]*?)s?\s*")


@dataclasses.dataclass(frozen=True)
class FitSettings:
    """What, beside the model and the counts, decides a likelihood. See `fit`.

    Attributes:
        errors: "normal" on `scale`, or a count distribution, whose scale is "raw".
        fixed: By path: a value, a value for each treatment, or None for the model's own.
        time_unit: One unit of model time, in the units of the census's time column.
        per_replicate: Whether each replicate stands as a treatment of its own.
        drops_zeros: Whether structural zeros are left out. The first release's fits kept them.
    """

    method: str
    scale: str
    errors: str
    fixed: dict[str, Any]
    free: list[str] | None
    per_treatment: list[str]
    initial: str
    segment: int | None
    time_unit: float
    events: tuple[str, ...] = ()
    detection: dict[str, float | str] | None = None
    per_replicate: bool = False
    drops_zeros: bool = False

    @property
    def one_step(self) -> bool:
        return self.method in ONE_STEP_METHODS


def make_settings(
    model: Model,
    observations: Observations,
    *,
    method: str,
    scale: str | None,
    errors: str | None,
    fixed: Mapping[str, Held] | Paths,
    free: Paths,
    per_treatment: Paths,
    per_replicate: Paths,
    initial: Mapping[str, float] | str | None,
    segment: int | None,
    time_unit: float | str | None,
    events: Paths,
    detection: Detection,
) -> FitSettings:
    """Check a user's options and fill in the defaults."""
    check_choice("method", method, METHODS)
    scale, errors = _distribution(method, scale, errors)
    held = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(_paths("fixed", fixed))
    if isinstance(initial, Mapping):
        held |= {f"initial.{name}": value for name, value in initial.items()}
    rule = "estimated" if initial is None or isinstance(initial, Mapping) else initial
    check_choice("rule for initial states", rule, _INITIAL_RULES)
    if method in ONE_STEP_METHODS and (
        initial is not None or any(str(path).startswith("initial.") for path in held)
    ):
        raise PopjaxError(
            f"method={method!r} starts each prediction from the census before it, so it takes no "
            "initial state. Leave that out, or use method='trajectory'."
        )
    if segment is not None and method != "multiple-shooting":
        raise PopjaxError("segment= belongs to method='multiple-shooting'. Add that, or drop it.")
    held = {path: _held_value(path, value) for path, value in held.items()}
    separate = _paths("per_replicate", per_replicate)
    by_replicate = bool(separate) or any(_names_replicates(v, observations) for v in held.values())
    if by_replicate and per_treatment:
        raise PopjaxError(
            "per_treatment= cannot be combined with values for each replicate. Move its "
            "parameters to per_replicate=."
        )
    if by_replicate:
        held = {path: _for_each_replicate(value, observations) for path, value in held.items()}
    counted_events = tuple(_paths("events", events))
    if counted_events and method in ONE_STEP_METHODS:
        raise PopjaxError(
            f"method={method!r} starts from the state at each census, which counts of events do "
            "not give. Use method='trajectory' or 'particle'."
        )
    return FitSettings(
        method,
        scale,
        errors,
        held,
        None if free is None else _paths("free", free),
        separate or _paths("per_treatment", per_treatment),
        rule,
        None if segment is None else whole_number("segment", segment, 2),
        _time_unit(model, observations, time_unit),
        counted_events,
        detection_by_name(detection, observations.names),
        per_replicate=by_replicate,
        drops_zeros=True,
    )


def detection_by_name(given: Detection, names: tuple[str, ...]) -> dict[str, float | str] | None:
    """`detection` as a dict, in which one value stands for that of every count."""
    if given is None:
        return None
    shares = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if not all(isinstance(share, str | numbers.Real) for share in shares.values()):
        raise PopjaxError(
            "detection is a probability, the name of the parameter that holds one, or a dict of "
            f"those by count. It got {given!r}."
        )
    return {name: x if isinstance(x, str) else float(x) for name, x in shares.items()}


def _names_replicates(value: object, observations: Observations) -> bool:
    labels = {series.label for series in observations.replicates}
    return isinstance(value, Mapping) and bool(value.keys() & labels - {*observations.treatments})


def _for_each_replicate(value: PyTree, observations: Observations) -> PyTree:
    if not isinstance(value, Mapping) or _names_replicates(value, observations):
        return value
    return {series.label: value.get(series.treatment) for series in observations.replicates}


def grouped(observations: Observations, settings: FitSettings) -> Observations:
    """`observations`, with each replicate as a treatment if it has parameters of its own."""
    if not settings.per_replicate:
        return observations
    own = (dataclasses.replace(s, treatment=s.label) for s in observations.replicates)
    return dataclasses.replace(observations, replicates=tuple(own))


def _paths(option: str, value: object) -> list[str]:
    if value is None or isinstance(value, str):
        return [] if value is None else [value]
    paths = list(value) if isinstance(value, Iterable) and not isinstance(value, Mapping) else [0]
    if not all(isinstance(path, str) for path in paths):
        raise PopjaxError(f"{option} lists parameters by name, such as ['b'], but got {value!r}.")
    return paths  # type: ignore[return-value]


def _held_value(path: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(treatment): _held_value(path, each) for treatment, each in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if not (value is None or isinstance(value, numbers.Real | list | tuple)):
        raise PopjaxError(f"{path} must be fixed at a number, not at {value!r}.")
    return value


def _distribution(method: str, scale: str | None, errors: str | None) -> tuple[str, str]:
    if scale is not None:
        scale = "sqrt" if scale == "square-root" else scale
        check_choice("scale", scale, _SCALES)
    if errors is None:
        return scale or "log", "normal"
    check_choice("distribution of errors", errors, ("normal", "lognormal", *COUNT_ERRORS))
    if errors == "normal":
        return scale or "raw", errors
    implied = "log" if errors == "lognormal" else "raw"
    if scale not in (None, implied):
        raise PopjaxError(f"errors={errors!r} contradicts scale={scale!r}. Give one of the two.")
    if errors in COUNT_ERRORS and method == "least-squares":
        raise PopjaxError(f"Least squares has no errors={errors!r}. Use method='one-step'.")
    return implied, errors if errors in COUNT_ERRORS else "normal"


def _time_unit(model: Model, observations: Observations, given: float | str | None) -> float:
    if given is None:
        declared = model.capabilities().time.unit
        if declared == "census" or not model.capabilities().time.continuous:
            return float(observations.interval)
        known = declared in _DAYS and observations.unit in _DAYS
        return _DAYS[str(declared)] / _DAYS[str(observations.unit)] if known else 1.0
    if given == "census":
        return float(observations.interval)
    span, unit = given, ""
    if isinstance(given, str) and (match := _SPAN.fullmatch(given.lower())) and given.strip():
        span, unit = float(match[1] or 1), match[2]
    if isinstance(span, bool) or not isinstance(span, numbers.Real) or not 0 < float(span) < 1e300:
        raise PopjaxError(
            "time_unit says how long one unit of model time is: a positive number in the units of "
            f"the time column, a span such as '2 weeks', or 'census'. It got {given!r}."
        )
    if unit in ("", observations.unit):
        return float(span)
    check_choice("unit of time", unit, _DAYS)
    if observations.unit not in _DAYS:
        raise PopjaxError(
            f"The census does not say what unit its times are in, so time_unit={given!r} cannot be "
            "converted. Give time_unit as a number, in the units of the time column."
        )
    return float(span) * _DAYS[unit] / _DAYS[str(observations.unit)]
