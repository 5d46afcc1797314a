"""Checks what `continuation`, `boundary` and `Bifurcation` are given, before any compiling."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from popjax.analysis.bifurcations.branch import KINDS
from popjax.analysis.bifurcations.diagram import Settings
from popjax.analysis.bifurcations.equations import Equations
from popjax.core.aliases import NamedValues
from popjax.core.checks import check_settable, checked_model
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.model import Model, discretised_for
from popjax.core.paths import check_scalar_paths, parameter_info
from popjax.core.precision import precision

_MIN_POINTS = 10


def as_span(path: str, span: ArrayLike) -> tuple[float, float]:
    """`(start, stop)` as two different finite numbers. Of a longer array, its two ends."""
    try:
        values = np.asarray(span, dtype=float)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise PopjaxError(
            f"The range of {path} must be two finite numbers, (start, stop), not {span!r}."
        )
    steps = np.diff(values)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise PopjaxError(
            f"The range of {path} must run one way, but is {span!r}. "
            "Give (start, stop) with two different values."
        )
    return float(values[0]), float(values[-1])


def checked_equations(
    model: Model, spans: Mapping[str, tuple[float, float]], initial: NamedValues | None
) -> Equations:
    """The equations of a valid model, whose discretisation serves all of `spans`."""
    model = checked_model(model, initial)
    with precision():
        check_scalar_paths(model, list(spans))
        for path, span in spans.items():
            parameter_info(model, path).check(path, np.array(span))
        check_settable(model, {path: max(span) for path, span in spans.items()})
        ranges = {path: (min(span), max(span)) for path, span in spans.items()}
        return Equations(discretised_for(model, ranges, None), tuple(spans))


def as_kinds(kind: object) -> tuple[str, ...]:
    """One kind of bifurcation, a list of them, or None for all."""
    kinds = KINDS if kind is None else tuple(kind) if isinstance(kind, list | tuple) else (kind,)
    for name in kinds:
        check_choice("kind of bifurcation", name, KINDS)
    return kinds


def checked_settings(num: int, max_period: int, switch: bool, search: bool) -> Settings:
    whole_number("num", num, _MIN_POINTS)
    whole_number("max_period", max_period, 1)
    for name, value in (("switch", switch), ("search", search)):
        if not isinstance(value, bool):
            raise PopjaxError(f"{name} must be True or False, not {value!r}.")
    return Settings(int(num), int(max_period), switch, search)
