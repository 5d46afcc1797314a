"""The `continuation` driver."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from popjax.analysis.bifurcations.arguments import as_span, checked_equations, checked_settings
from popjax.analysis.bifurcations.diagram import Diagram
from popjax.analysis.bifurcations.tables import observed_variables, point_table, text
from popjax.core.errors import PopjaxError, warn
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.measures.equilibrium import STABILITY_ATTRS


def continuation(
    model: Model,
    parameter: str,
    span: tuple[float, float],
    *,
    initial: Mapping[str, Any] | None = None,
    num: int = 100,
    max_period: int = 8,
    switch: bool = True,
    search: bool = True,
) -> xr.Dataset:
    """Follow the equilibria of a model along one parameter, and locate their bifurcations.

    Args:
        model: The model, holding the values of the other parameters.
        parameter: The path of the parameter that varies.
        span: Its range, `(start, stop)`, in either order.
        initial: Starting values, by observable, from which equilibria are looked for.
        num: About how many steps cross the range. More are taken where a branch bends or climbs.
        max_period: The longest cycle of a map to follow from its flips; 1 follows none.
        switch: Whether to go on to the crossing branch at a branch point, and to the doubled cycle
            at a flip.
        search: False starts only from the equilibrium nearest the initial state, and follows it
            into negative values too.

    Returns:
        Along `point`: the parameter, each observable, `stable`, `growth_rate`, `frequency`,
        `period`, `phase`, `status` and the number of the `branch`. Along `bifurcation`:
        `bifurcation_kind`, `bifurcation_value`, `bifurcation_frequency`, `bifurcation_period`,
        `bifurcation_branch` and `bifurcation_<observable>`.
    """
    settings = checked_settings(num, max_period, switch, search)
    with precision():
        diagram = diagram_of(model, parameter, span, initial, settings)
        return _dataset(diagram, parameter)


def diagram_of(model: Any, parameter: Any, span: Any, initial: Any, settings: Any) -> Diagram:
    """The branches of a user's model, with a warning for any that is incomplete."""
    if not isinstance(parameter, str):
        raise PopjaxError(
            f"Name one parameter with a string such as 'r', not {parameter!r}. "
            "For two parameters use pj.boundary."
        )
    span = as_span(parameter, span)
    equations = checked_equations(model, {parameter: span}, initial)
    diagram = Diagram(equations, np.zeros(1), 0, span, settings)
    if not diagram.branches:
        raise PopjaxError(
            f"No equilibrium of {type(model).__name__} was found for {parameter} from {span[0]:g} "
            f"to {span[1]:g}. Try another range, give `initial` values near one, or pass "
            "search=False if it may be negative."
        )
    for number, branch in enumerate(diagram.branches):
        values = [station.point.y[-1] for station in branch.stations]
        where = (
            f"Branch {number}, which spans {parameter} = {min(values):.6g} to {max(values):.6g},"
        )
        if branch.cut_short:
            warn(f"{where} ends because {branch.cut_short}. Bifurcations beyond it are missing.")
        if failure := max(station.look.status for station in branch.stations):
            meaning = Status(failure).name.lower().replace("_", "-")
            warn(f"{where} has points of status {meaning!r}. Bifurcations among them are missing.")
    if diagram.truncated:
        warn(f"Only the first {len(diagram.branches)} branches were followed. Narrow the range.")
    return diagram


def _dataset(diagram: Diagram, parameter: str) -> xr.Dataset:
    equations = diagram.equations
    rows, looks = [], []
    for number, branch in enumerate(diagram.branches):
        for phase in range(branch.period):
            for station in branch.stations:
                x, values, look = station.point.y[:-1], station.point.y[-1:], station.look
                if phase:
                    x = equations.image(x, values, phase)
                    look = look._replace(observed=equations.inspect(x, values, 1).observed)
                known = not (look.status or look.bounded)
                leading = look.modes[0] if known else complex(np.nan, np.nan)
                rows.append((values, station.stable, leading, number, branch.period, phase))
                looks.append(look)
    values, stable, modes, numbers, periods, phases = map(np.array, zip(*rows, strict=True))
    found = diagram.bifurcations()
    special = {
        "kind": text([station.kind for _, station in found]),
        "value": np.array([station.point.y[-1] for _, station in found]),
        "frequency": np.array([station.frequency for _, station in found]),
        "period": np.array([branch.period for branch, _ in found], int),
        "branch": np.array([diagram.branches.index(branch) for branch, _ in found], int),
    }
    at_special = [station.look for _, station in found]
    variables = {
        "stable": ("point", stable),
        "growth_rate": ("point", modes.real, STABILITY_ATTRS["growth_rate"]),
        "frequency": ("point", np.abs(modes.imag), STABILITY_ATTRS["frequency"]),
        "branch": ("point", numbers),
        "period": ("point", periods),
        "phase": ("point", phases),
        **observed_variables(equations, at_special, "bifurcation", "bifurcation_"),
        **{f"bifurcation_{name}": ("bifurcation", column) for name, column in special.items()},
    }
    settings = {"over": {parameter: diagram.span}, **vars(diagram.settings)}
    return point_table("continuation", equations, values, looks, variables, settings)
