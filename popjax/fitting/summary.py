"""A fit as text to read, and as plain data for other programs."""

import math
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from popjax.core.paths import parameters
from popjax.fitting.settings import COUNT_ERRORS

if TYPE_CHECKING:
    from popjax.fitting.result import Fit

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


def _heading(fit: "Fit") -> list[str]:
    settings, observations = fit._settings, fit._observations
    errors = f"normal errors on the {_SCALES[settings.scale]} scale"
    if settings.errors in COUNT_ERRORS:
        errors = f"{settings.errors.replace('poisson', 'Poisson')} errors"
    span = f"{settings.time_unit:.6g}"
    if observations.unit:
        span += f" {observations.unit}{'' if span == '1' else 's'}"
    else:
        span += " in the time column"
    unit = (
        "unit of model time" if fit._given.capabilities().time.continuous else "step of the model"
    )
    return [
        f"{type(fit._given).__name__} fitted to {fit._source} by {_METHODS[fit.method]},",
        f"with {errors}",
        "",
        *(f"  {line}" for line in observations.report.splitlines()),
        f"  One {unit} is {span}.",
    ]


def _estimates(fit: "Fit", limits: np.ndarray, method: str, level: float) -> list[str]:
    rows = [["", "estimate", "std. error", f"{100 * level:g}% {method} interval"]]
    chosen, estimate = fit._chosen(None), fit._estimate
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


def held_parameters(fit: "Fit") -> dict[str, Any]:
    """The single numbers that were not estimated."""
    inner = f"{fit._given.capabilities().wraps}."
    free = {row.path.removeprefix(inner) for row in fit._estimate.rows if row.kind == "parameter"}
    held = {
        path: float(value)
        for path, value in parameters(fit._given).items()
        if not np.ndim(value) and path.removeprefix(inner) not in free and path != "replicate"
    }
    given = {
        p: v for p, v in fit._settings.fixed.items() if p.startswith("initial.") and v is not None
    }
    return held | given | fit._held_by_treatment()


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return " / ".join(f"{each:.6g} ({treatment})" for treatment, each in value.items())
    return f"{value:.6g}"


def _diagnostics(fit: "Fit") -> list[str]:
    diagnostics, covariance = fit._estimate.diagnostics, fit._estimate.error_covariance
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
    fit: "Fit", limits: np.ndarray, method: str, level: float, reword: Callable[[str], str] = str
) -> str:
    """The report, with `limits` for what is not an initial state, and remarks through `reword`."""
    estimate = fit._estimate
    lines = [
        *_heading(fit),
        "",
        *_estimates(fit, limits, method.replace("wald", "Wald"), level),
        *_diagnostics(fit),
        "",
        f"  Log-likelihood {fit.log_likelihood:.4f}, AIC {fit.aic:.2f} "
        f"({estimate.num_observations} counts, {estimate.num_parameters} numbers estimated)",
        f"  {'Converged' if fit.converged else 'Did not converge'}; {estimate.search}.",
    ]
    remarks = [f"Warning: {text}" for text in fit.warnings] + [f"Note: {n}" for n in estimate.notes]
    if remarks:
        lines += ["", *(line for remark in remarks for line in _wrapped(reword(remark)))]
    return printable("\n".join(lines))


def as_record(fit: "Fit", intervals: Any) -> dict[str, Any]:
    """What `popjax fit --json` prints. A number that is not finite is None."""
    estimate, settings, observations = fit._estimate, fit._settings, fit._observations
    limits = intervals[["lower", "upper"]].to_dataframe().to_dict("index")
    covariance = estimate.error_covariance
    return finite(
        {
            "model": type(fit._given).__name__,
            "method": settings.method,
            "scale": settings.scale,
            "errors": settings.errors,
            "census": {
                "source": fit._source,
                "columns": observations.columns,
                "replicates": [series.label for series in observations.replicates],
                "interval": observations.interval,
                "unit": observations.unit,
                "report": observations.report,
            },
            "time_unit": settings.time_unit,
            "estimates": fit.estimates,
            "standard_errors": fit.standard_errors,
            "intervals": {name: [each["lower"], each["upper"]] for name, each in limits.items()},
            "fixed": held_parameters(fit),
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "num_parameters": estimate.num_parameters,
            "num_observations": estimate.num_observations,
            "error_covariance": None if covariance is None else covariance.tolist(),
            "diagnostics": estimate.diagnostics,
            "converged": fit.converged,
            "warnings": fit.warnings,
            "notes": estimate.notes,
        }
    )


def finite(node: Any) -> Any:
    """`node` with None for each NaN and infinity, which JSON does not have."""
    if isinstance(node, dict):
        return {key: finite(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [finite(item) for item in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
