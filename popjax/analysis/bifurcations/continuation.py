"""The `continuation` driver."""

import numpy as np
import xarray as xr

from popjax.analysis.bifurcations.arguments import as_span, checked_equations, checked_settings
from popjax.analysis.bifurcations.diagram import Diagram, Settings
from popjax.analysis.bifurcations.seeds import TRIAL_SHARES, Seeds
from popjax.analysis.bifurcations.tables import observed_variables, point_table, text
from popjax.core.aliases import NamedValues
from popjax.core.errors import PopjaxError, warn
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.measures.equilibrium import STABILITY_ATTRS


def continuation(
    model: Model,
    parameter: str,
    span: tuple[float, float],
    *,
    initial: NamedValues | None = None,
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
        search: False starts only from the equilibrium nearest the initial state, at the model's own
            value of the parameter, and follows it into negative values too.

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


def diagram_of(
    model: Model,
    parameter: str,
    span: tuple[float, float],
    initial: NamedValues | None,
    settings: Settings,
) -> Diagram:
    """The branches of a user's model, with a warning for any that is incomplete."""
    if not isinstance(parameter, str):
        raise PopjaxError(
            f"Name one parameter with a string such as 'r', not {parameter!r}. "
            "For two parameters use pj.boundary."
        )
    span = as_span(parameter, span)
    equations = checked_equations(model, {parameter: span}, initial)
    trials = [np.array([min(span) + share * np.ptp(span)]) for share in TRIAL_SHARES]
    seeds = Seeds.across(equations, trials) if settings.search else None
    diagram = Diagram(equations, np.zeros(1), 0, span, settings, seeds)
    if not diagram.branches:
        raise PopjaxError(
            f"No equilibrium of {type(model).__name__} was found for {parameter} from {span[0]:g} "
            f"to {span[1]:g}. Try another range, give `initial` values near one, or pass "
            "search=False if it may be negative."
        )
    for omission in diagram.omissions():
        warn(omission)
    return diagram


def _dataset(diagram: Diagram, parameter: str) -> xr.Dataset:
    equations = diagram.equations
    rows, spectra = [], []
    for number, branch in enumerate(diagram.branches):
        for phase in range(branch.period):
            for node in branch.nodes:
                x, values, spectrum = node.point.y[:-1], node.point.y[-1:], node.spectrum
                if phase:
                    x = equations.image(x, values, phase)
                    spectrum = spectrum._replace(observed=equations.spectrum(x, values, 1).observed)
                known = not (spectrum.status or spectrum.bounded)
                leading = spectrum.modes[0] if known else complex(np.nan, np.nan)
                rows.append((values, node.stable, leading, number, branch.period, phase))
                spectra.append(spectrum)
    values, stable, modes, numbers, periods, phases = map(np.array, zip(*rows, strict=True))
    found = diagram.bifurcations()
    special = {
        "kind": text([node.kind for _, node in found]),
        "value": np.array([node.point.y[-1] for _, node in found]),
        "frequency": np.array([node.frequency for _, node in found]),
        "period": np.array([branch.period for branch, _ in found], int),
        "branch": np.array([diagram.branches.index(branch) for branch, _ in found], int),
    }
    at_special = [node.spectrum for _, node in found]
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
    return point_table("continuation", equations, values, spectra, variables, settings)
