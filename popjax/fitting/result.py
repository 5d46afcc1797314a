"""`Fit`: what `fit` returns."""

import dataclasses
import functools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popjax.census import Observations
from popjax.core.describe import describe
from popjax.core.errors import PopjaxError, check_choice, check_level, whole_number
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.core.stepping import as_duration
from popjax.engine.dataset import provenance
from popjax.engine.designs import Points
from popjax.fitting import draws, held_out
from popjax.fitting.density import LogDensity
from popjax.fitting.estimate import Estimate
from popjax.fitting.forecast import forecast
from popjax.fitting.held_out import text
from popjax.fitting.inputs import as_census
from popjax.fitting.problem import Problem, Ranges, make_problem
from popjax.fitting.profile import profile_curves, profile_limits
from popjax.fitting.regimes import regime_probabilities
from popjax.fitting.settings import Settings
from popjax.fitting.summary import Text, summarise
from popjax.fitting.unknowns import treatments_of

INTERVAL_METHODS = ("wald", "profile", "bootstrap")


class Fit:
    """A fitted model, with its uncertainty. Get one from `fit` or `load_fit`.

    Attributes:
        method: The method of fitting.
        estimates: By name: the parameters, then any initial states and dispersions.
        standard_errors: By the same names; infinite for what the counts leave open.
        log_likelihood: As a density of the counts themselves, so that it compares across scales.
        aic: Akaike's criterion, which counts initial states and the errors' own parameters.
        converged: Whether the search ended at an optimum.
        warnings: What was warned of.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        settings: Settings,
        estimate: Estimate,
        source: str,
        ranges: Ranges,
    ) -> None:
        self._given, self._observations, self._settings = model, observations, settings
        self._estimate, self._source, self._ranges = estimate, source, ranges
        self.method = settings.method
        self.estimates = {row.name: row.value for row in estimate.rows}
        self.standard_errors = dict(
            zip(estimate.names, estimate.standard_errors.tolist(), strict=True)
        )
        self.log_likelihood = estimate.log_likelihood
        self.aic = 2 * estimate.num_parameters - 2 * estimate.log_likelihood
        self.converged = estimate.converged
        self.warnings = estimate.warnings

    def __repr__(self) -> str:
        return self.summary()

    @property
    def model(self) -> Model:
        """The model with the estimates in place, starting where the first replicate did."""
        return self._model_of(None)

    @property
    def models(self) -> dict[str, Model]:
        """The fitted model of each treatment."""
        return {name: self._model_of(name) for name in treatments_of(self._observations)}

    @property
    def covariance(self) -> xr.DataArray:
        """The covariance of the estimates."""
        return _matrix(self._estimate.covariance, "parameter", self._estimate.names)

    @property
    def error_covariance(self) -> xr.DataArray | None:
        """The covariance of normal errors on their scale; None for other errors."""
        matrix = self._estimate.error_covariance
        return None if matrix is None else _matrix(matrix, "observable", self._observations.names)

    def summary(self, intervals: str = "wald", *, level: float = 0.95) -> str:
        """A report to read, with intervals by the method `intervals`."""
        if intervals == "wald":  # which needs no model to be run
            check_level(level)
            limits = self._estimate.wald_limits(level)[:, self._chosen(None)]
        else:
            found = self.intervals(intervals, level=level)
            limits = np.array([found["lower"], found["upper"]])
        return Text(summarise(self, limits, intervals, level))

    def intervals(
        self,
        method: str = "profile",
        *,
        parameters: str | Sequence[str] | None = None,
        level: float = 0.95,
        num: int = 2000,
        seed: int = 0,
    ) -> xr.Dataset:
        """`estimate`, `standard_error`, `lower` and `upper` over `parameter`.

        Args:
            method: "profile", "wald" (from the standard errors) or "bootstrap" (percentiles).
            parameters: Names from `estimates`; by default all but the initial states.
            level: The confidence level.
            num: The number of bootstrap refits.
            seed: Fixes the bootstrap.
        """
        check_choice("kind of interval", method, INTERVAL_METHODS)
        check_level(level)
        chosen, estimate = self._chosen(parameters), self._estimate
        if method == "wald":
            limits = estimate.wald_limits(level)[:, chosen]
        elif method == "profile":
            limits = profile_limits(self._problem, estimate, chosen, level)
        else:
            refits = self._refits(num, seed, None)[:, chosen]
            limits = np.nanquantile(refits, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = estimate.x[chosen], estimate.standard_errors[chosen], *limits
        names = "estimate", "standard_error", "lower", "upper"
        data = xr.Dataset(
            {name: ("parameter", column) for name, column in zip(names, columns, strict=True)},
            {"parameter": text(estimate.names)[chosen]},
        )
        return self._stamped(data, "intervals", intervals=method, level=level)

    def profile(
        self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95, num: int = 10
    ) -> xr.Dataset:
        """The profile intervals, and the `deviance` at `num` values to each side of an estimate."""
        num = whole_number("num", num, 1)
        data = self.intervals("profile", parameters=parameters, level=level)
        limits, chosen = np.array([data["lower"], data["upper"]]), self._chosen(parameters)
        values, deviance = profile_curves(self._problem, self._estimate, chosen, limits, num)
        data["value"] = ("parameter", "point"), values
        data["deviance"] = ("parameter", "point"), deviance
        data["threshold"] = self._estimate.critical_value(level) ** 2
        return self._stamped(data, "profile", level=level)

    def bootstrap(
        self, num: int = 2000, *, seed: int = 0, progress: bool | None = None
    ) -> xr.Dataset:
        """`estimate` over (`draw`, `parameter`), from `num` censuses simulated from the fit.

        A refit that fails has NaN there, and False in `converged`.
        """
        refits = self._refits(num, seed, progress)
        data = xr.Dataset(
            {
                "estimate": (("draw", "parameter"), refits),
                "converged": ("draw", ~np.isnan(refits).any(axis=1)),
            },
            {"parameter": text(self._estimate.names)},
        )
        return self._stamped(data, "bootstrap", seed=seed)

    def predict(self, census: Any = None) -> xr.Dataset:
        """`observed`, `predicted` and `residual` counts, and the `r_squared` of each observable.

        Args:
            census: Counts that were held out of the fit; by default the fitted ones.
        """
        problem, x = self._problem, self._estimate.x
        if census is None:
            data = held_out.beside_counts(problem, x, problem.fitted(x[None])[0], problem.counts)
        else:
            data = held_out.predict_other(
                problem, x, as_census(census).match(self._observations.names)
            )
        return self._stamped(data, "prediction")

    def cross_validate(self, *, progress: bool | None = None) -> xr.Dataset:
        """As `predict`, with each replicate predicted by a refit to the others, its `estimate`."""
        data = held_out.leave_each_out(self._problem, self._estimate.x, progress)
        return self._stamped(data, "prediction")

    def forecast(
        self,
        duration: float,
        *,
        level: float = 0.95,
        num: int = 1000,
        sampling: str | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """`forecast_median`, `_lower` and `_upper` of each replicate's future counts.

        Args:
            duration: How far ahead, in the units of the census's time column.
            level: The share of future counts that the band should hold.
            num: The number of simulated futures.
            sampling: See `sample`.
            seed: Fixes the draws.
        """
        duration = as_duration("duration", duration, positive=True)
        check_level(level)
        problem, x = self._problem, self._draws(num, sampling, seed)
        data = forecast(problem, self._estimate, x, duration, level, seed)
        return self._stamped(data, "forecast", level=level, seed=seed)

    def sample(
        self,
        num: int = 1000,
        *,
        sampling: str | None = None,
        treatment: str | None = None,
        seed: int = 0,
    ) -> Points:
        """Parameter values under the fit's uncertainty, to give to `sweep` with `fit.model`.

        Args:
            num: How many to draw. Bootstrap refits that fail are left out.
            sampling: "bootstrap", or "normal" for the estimates' covariance within the bounds. By
                default the bootstrap for one-step fits of maps, where refits are cheap.
            treatment: Whose parameters, if they differ.
            seed: Fixes the draws.
        """
        own = self._rows_of(treatment)
        x = self._draws(num, sampling, seed)
        return Points({self._estimate.rows[i].path: x[:, i] for i in own})

    def regimes(
        self,
        num: int = 1000,
        *,
        changes: Mapping[str, float] | None = None,
        measure: Any = None,
        sampling: str | None = None,
        treatment: str | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The `probability` of each long-run `regime` of the model, under the fit's uncertainty.

        Args:
            num, sampling, treatment, seed: See `sample`.
            changes: Parameters to set, as an experiment would, while the others stay uncertain.
            measure: An `Attractor`, to watch for longer than its default.
        """
        points = self.sample(num, sampling=sampling, treatment=treatment, seed=seed)
        data = regime_probabilities(self._model_of(treatment), points, changes or {}, measure)
        return self._stamped(data, "regimes", seed=seed, treatment=treatment, changes=changes)

    def log_density(self, prior: Callable[[dict[str, Any]], Any] | None = None) -> LogDensity:
        """The log-posterior of an unconstrained vector, for a sampler such as BlackJAX.

        Args:
            prior: The log-prior of a dict like `estimates`; by default flat within the bounds.
        """
        return LogDensity(self._problem, self._estimate, prior)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its counts as plain JSON, for `load_fit` or as a study's model."""
        from popjax.fitting.saved import save_fit

        save_fit(self, Path(path))

    def export(self, folder: str | os.PathLike, intervals: str = "wald") -> None:
        """Write estimates.csv, with intervals by the method `intervals`, and predictions.csv."""
        from popjax.fitting.tables import write_tables

        write_tables(self, self.intervals(intervals), Path(folder))

    @functools.cached_property
    def _problem(self) -> Problem:
        if self.method == "particle":
            raise PopjaxError(
                "A fit by the particle filter gives standard errors, intervals('wald'), sample() "
                "and regimes(). For the rest, simulate fit.model or sweep its likelihood."
            )
        problem = make_problem(self._given, self._observations, self._settings, self._ranges)
        if problem.unknowns.names != self._estimate.names or not np.isclose(
            problem.offset - problem.values(self._estimate.x[None])[0],
            self.log_likelihood,
            1e-6,
            0.01,
        ):
            raise PopjaxError(
                f"{type(self._given).__name__} no longer gives the likelihood that was saved, so "
                "its equations have changed. Fit it again."
            )
        return problem

    def _chosen(self, parameters: str | Sequence[str] | None) -> np.ndarray:
        rows = self._estimate.rows
        if parameters is None:
            return np.array([i for i, row in enumerate(rows) if row.kind != "initial"], int)
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in names:
            check_choice("estimate", name, self.estimates, "The fit")
        return np.array([self._estimate.names.index(name) for name in names], int)

    def _held_by_treatment(self) -> dict[str, Mapping[str, float]]:
        return {path: v for path, v in self._settings.fixed.items() if isinstance(v, Mapping)}

    def _rows_of(self, treatment: str | None) -> list[int]:
        treatments = treatments_of(self._observations)
        if treatment is not None:
            check_choice("treatment", treatment, treatments, "The census")
        elif self._settings.per_treatment or self._held_by_treatment():
            raise PopjaxError(
                f"Each treatment ({', '.join(treatments)}) has its own parameters. Choose one, "
                f"with fit.models[{treatments[0]!r}] or treatment={treatments[0]!r}."
            )
        return [
            i
            for i, row in enumerate(self._estimate.rows)
            if row.kind == "parameter" and row.treatment in (None, treatment)
        ]

    def _model_of(self, treatment: str | None) -> Model:
        rows = [self._estimate.rows[i] for i in self._rows_of(treatment)]
        values = {row.path: row.value for row in rows}
        values |= {path: each[str(treatment)] for path, each in self._held_by_treatment().items()}
        initial = {f"initial.{name}": value for name, value in self._estimate.initial.items()}
        with precision():
            return self._given.replace(initial | values)

    def _refits(self, num: int, seed: int, progress: bool | None) -> np.ndarray:
        num, seed = whole_number("num", num, 1), whole_number("seed", seed, 0)
        draws.check_determined(self._estimate)
        return draws.bootstrap_refits(self._problem, self._estimate, num, seed, progress)

    def _draws(self, num: int, sampling: str | None, seed: int) -> np.ndarray:
        if sampling is None:
            cheap = self._settings.one_step and not self._given.capabilities().time.continuous
            sampling = "bootstrap" if cheap else "normal"
        check_choice("kind of sampling", sampling, ("bootstrap", "normal"))
        if sampling == "bootstrap":
            refits = self._refits(num, seed, None)
            return refits[~np.isnan(refits).any(axis=1)]
        draws.check_determined(self._estimate)
        return draws.normal_draws(
            self._estimate, whole_number("num", num, 1), whole_number("seed", seed, 0)
        )

    @functools.cached_property
    def _attrs(self) -> dict[str, Any]:
        shared = {
            r.path: r.value
            for r in self._estimate.rows
            if r.kind == "parameter" and not r.treatment
        }
        with precision():
            model = self._given.replace(shared)
        own = {
            "method": self.method,
            "scale": self._settings.scale,
            "errors": self._settings.errors,
        }
        return provenance("fit", model, None, np.dtype(np.float64)) | own | {"census": self._source}

    def _stamped(self, data: xr.Dataset, kind: str, **settings: Any) -> xr.Dataset:
        described = json.dumps(describe(dataclasses.asdict(self._settings) | settings))
        return data.assign_attrs(self._attrs, kind=kind, settings=described)


def _matrix(values: np.ndarray, dim: str, names: Sequence[str]) -> xr.DataArray:
    return xr.DataArray(values.copy(), {dim: text(names), f"other_{dim}": text(names)})
