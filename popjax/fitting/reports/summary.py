"""A fit as text to read, and as plain data for other programs."""

import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from popjax.core.aliases import Json
from popjax.core.paths import parameters
from popjax.fitting.problem.settings import COUNT_ERRORS
from popjax.fitting.record import FitRecord

_METHODS = {
    "one-step": "one-step maximum likelihood",
    "least-squares": "conditional least squares",
    "trajectory": "trajectory matching",
    "multiple-shooting": "multiple shooting",
    "particle": "a particle filter",
}
_SCALES = {"log": "log", "sqrt": "square-root", "raw": "raw"}
_MAX_INITIAL_STATES_SHOWN = 12
_WIDTH = 92


class Text(str):
    """A string that a notebook or prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def printable(text: str) -> str:
    """`text` without the control characters by which a file's labels could drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table(rows: list[list[str]]) -> list[str]:
    """Aligned lines, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def _heading(fit: FitRecord) -> list[str]:
    settings, observations = fit.settings, fit.observations
    errors = f"normal errors on the {_SCALES[settings.scale]} scale"
    if settings.errors in COUNT_ERRORS:
        errors = f"{settings.errors.replace('poisson', 'Poisson')} errors"
    span = f"{settings.time_unit:.6g}"
    if observations.unit:
        span += f" {observations.unit}{'' if span == '1' else 's'}"
    else:
        span += " in the time column"
    unit = "unit of model time" if fit.model.capabilities().time.continuous else "step of the model"
    return [
        f"{type(fit.model).__name__} fitted to {fit.source} by {_METHODS[settings.method]},",
        f"with {errors}",
        "",
        *(f"  {line}" for line in observations.report.splitlines()),
        f"  One {unit} is {span}.",
        *(f"  {name} counts the events since the census before." for name in settings.events),
        *(
            f"  {k} is detected with probability {p}."
            for k, p in (settings.detection or {}).items()
        ),
    ]


def _estimates(fit: FitRecord, limits: np.ndarray, method: str, level: float) -> list[str]:
    rows = [["", "estimate", "std. error", f"{100 * level:g}% {method} interval"]]
    chosen, estimate = fit.chosen(None), fit.estimate
    intervals = dict(zip(chosen, limits.T, strict=True))
    initial = [i for i, row in enumerate(estimate.rows) if row.kind == "initial"]
    shown = initial if len(initial) <= _MAX_INITIAL_STATES_SHOWN else []
    for i in [*chosen, *shown]:
        row, error = estimate.rows[i], estimate.standard_errors[i]
        interval = "{:.4g} to {:.4g}".format(*intervals[i]) if i in intervals else ""
        rows.append([row.name, f"{row.value:.6g}", f"{error:.3g}", interval])
    lines = table(rows) if len(rows) > 1 else []
    if initial and not shown:
        lines.append(f"  and {len(initial)} initial states, which fit.estimates holds")
    if held := held_parameters(fit):
        values = ", ".join(f"{path} = {_short(value)}" for path, value in held.items())
        lines += _wrapped(f"Held: {values}")
    return lines


def held_parameters(fit: FitRecord) -> Mapping[str, float | Mapping[str, float]]:
    """The single numbers that were not estimated."""
    inner = f"{fit.model.capabilities().wraps}."
    free = {row.path.removeprefix(inner) for row in fit.estimate.rows if row.kind == "parameter"}
    held = {
        path: float(value)
        for path, value in parameters(fit.model).items()
        if not np.ndim(value) and path.removeprefix(inner) not in free and path != "replicate"
    }
    given = {
        p: v for p, v in fit.settings.fixed.items() if p.startswith("initial.") and v is not None
    }
    return held | given | fit.held_by_treatment()


def _short(value: float | Mapping[str, float]) -> str:
    if isinstance(value, Mapping):
        return " / ".join(f"{each:.6g} ({treatment})" for treatment, each in value.items())
    return f"{value:.6g}"


def _diagnostics(fit: FitRecord) -> list[str]:
    diagnostics, covariance = fit.estimate.diagnostics, fit.estimate.error_covariance
    if not diagnostics:
        return []
    rows = [["", "R²", "residual autocorrelation"]]
    rows += [
        [name, f"{own['r_squared']:.3f}", f"{own['autocorrelation']:.2f}"]
        for name, own in diagnostics.items()
    ]
    if covariance is not None:
        variances = ["error variance", *(f"{value:.4g}" for value in np.diag(covariance))]
        rows = [[row[0], cell, *row[1:]] for row, cell in zip(rows, variances, strict=True)]
    return ["", *table(rows)]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="    ")


def summarise(
    fit: FitRecord,
    limits: np.ndarray,
    method: str,
    level: float,
    reword: Callable[[str], str] = str,
) -> str:
    """The report, with `limits` for what is not an initial state, and remarks through `reword`."""
    estimate = fit.estimate
    lines = [
        *_heading(fit),
        "",
        *_estimates(fit, limits, method.replace("wald", "Wald"), level),
        *_diagnostics(fit),
        "",
        f"  Log-likelihood {estimate.log_likelihood:.4f}, AIC {estimate.aic:.2f} "
        f"({estimate.num_observations} counts, {estimate.num_parameters} numbers estimated)",
        f"  {'Converged' if estimate.converged else 'Did not converge'}; {estimate.search}.",
    ]
    remarks = [f"Warning: {text}" for text in estimate.warnings] + [
        f"Note: {n}" for n in estimate.notes
    ]
    if remarks:
        lines += ["", *(line for remark in remarks for line in _wrapped(reword(remark)))]
    return printable("\n".join(lines))


def as_json(fit: FitRecord, intervals: xr.Dataset) -> dict[str, Json]:
    """What `popjax fit --json` prints. A number that is not finite is None."""
    estimate, settings, observations = fit.estimate, fit.settings, fit.observations
    limits = intervals[["lower", "upper"]].to_dataframe().to_dict("index")
    covariance = estimate.error_covariance
    return finite(
        {
            "model": type(fit.model).__name__,
            "method": settings.method,
            "scale": settings.scale,
            "errors": settings.errors,
            "census": {
                "source": fit.source,
                "columns": observations.columns,
                "replicates": [series.label for series in observations.replicates],
                "interval": observations.interval,
                "unit": observations.unit,
                "report": observations.report,
            },
            "time_unit": settings.time_unit,
            "estimates": {row.name: row.value for row in estimate.rows},
            "standard_errors": dict(
                zip(estimate.names, estimate.standard_errors.tolist(), strict=True)
            ),
            "intervals": {name: [each["lower"], each["upper"]] for name, each in limits.items()},
            "fixed": held_parameters(fit),
            "log_likelihood": estimate.log_likelihood,
            "aic": estimate.aic,
            "num_parameters": estimate.num_parameters,
            "num_observations": estimate.num_observations,
            "error_covariance": None if covariance is None else covariance.tolist(),
            "diagnostics": estimate.diagnostics,
            "converged": estimate.converged,
            "warnings": estimate.warnings,
            "notes": estimate.notes,
        }
    )


def finite(node: object) -> Any:
    """`node` with None for each NaN and infinity, which JSON does not have."""
    if isinstance(node, dict):
        return {key: finite(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [finite(item) for item in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
