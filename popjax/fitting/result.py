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
from jaxtyping import Array, ArrayLike

from popjax.census import READ_OPTIONS, CensusLike, as_census
from popjax.core.describe import describe
from popjax.core.errors import PopjaxError, check_choice, check_level, whole_number
from popjax.core.fields import check_keywords
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.core.stepping import as_duration
from popjax.engine.dataset import provenance
from popjax.engine.designs import Points
from popjax.fitting.particle import results as particle_results
from popjax.fitting.problem.build import make_problem
from popjax.fitting.problem.covariates import Future, covariates_to_fill
from popjax.fitting.problem.problem import Problem
from popjax.fitting.problem.settings import grouped
from popjax.fitting.record import FitRecord
from popjax.fitting.reports import predictions
from popjax.fitting.reports.saved import read_record, write_record
from popjax.fitting.reports.summary import Text, summarise
from popjax.fitting.reports.tables import write_tables
from popjax.fitting.uncertainty import draws
from popjax.fitting.uncertainty.density import LogDensity
from popjax.fitting.uncertainty.forecast import forecast
from popjax.fitting.uncertainty.profile import profile_curves, profile_limits
from popjax.fitting.uncertainty.regimes import regime_probabilities
from popjax.fitting.wording import text
from popjax.measures.attractor import Attractor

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

    def __init__(self, record: FitRecord, problem: Problem | None = None) -> None:
        self._record, self._estimate = record, record.estimate
        if problem is not None:
            self._problem = problem
        settings, estimate = record.settings, record.estimate
        self.method = settings.method
        self.estimates = {row.name: row.value for row in estimate.rows}
        self.standard_errors = dict(
            zip(estimate.names, estimate.standard_errors.tolist(), strict=True)
        )
        self.log_likelihood = estimate.log_likelihood
        self.aic = estimate.aic
        self.converged = estimate.converged
        self.warnings = estimate.warnings

    def __repr__(self) -> str:
        return self.summary()

    @property
    def model(self) -> Model:
        """The model with the estimates in place, starting where the first replicate did."""
        return self._record.model_of(None)

    @property
    def models(self) -> dict[str, Model]:
        """The fitted model of each treatment."""
        return {name: self._record.model_of(name) for name in self._record.observations.treatments}

    @property
    def covariance(self) -> xr.DataArray:
        """The covariance of the estimates."""
        return _matrix(self._estimate.covariance, "parameter", self._estimate.names)

    @property
    def error_covariance(self) -> xr.DataArray | None:
        """The covariance of normal errors on their scale; None for other errors."""
        matrix = self._estimate.error_covariance
        return (
            None
            if matrix is None
            else _matrix(matrix, "observable", self._record.observations.names)
        )

    def summary(self, intervals: str = "wald", *, level: float = 0.95) -> str:
        """A report to read, with intervals by the method `intervals`."""
        if intervals == "wald":  # which needs no model to be run
            check_level(level)
            limits = self._estimate.wald_limits(level)[:, self._record.chosen(None)]
        else:
            found = self.intervals(intervals, level=level)
            limits = np.array([found["lower"], found["upper"]])
        return Text(summarise(self._record, limits, intervals, level))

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
        chosen, estimate = self._record.chosen(parameters), self._estimate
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
        limits, chosen = np.array([data["lower"], data["upper"]]), self._record.chosen(parameters)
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

    def predict(self, census: "CensusLike | None" = None, **reading: Any) -> xr.Dataset:
        """`observed`, `predicted` and `residual` counts, and the `r_squared` of each observable.

        A particle fit adds `filtered`: the true number, given the counts up to and at that time.

        Args:
            census: Counts that were held out of the fit; by default the fitted ones.
            **reading: Options of `read_census` for them.
        """
        check_keywords(self.predict, reading, () if census is None else READ_OPTIONS)
        record, x = self._record, self._estimate.x
        observations = record.observations
        if census is not None:
            sums = {name: column for name, column in observations.columns.items() if "+" in name}
            other = as_census(census, {"columns": sums or None} | reading)
            observations = other.match(record.observables, covariates_to_fill(record.model))
            observations = grouped(observations, record.settings)
            predictions.check_alike(record.observations, observations)
        if self.method == "particle":
            data = particle_results.predict(record, observations)
        elif census is None:
            problem = self._problem
            data = predictions.beside_counts(problem, x, problem.fitted(x[None])[0], problem.counts)
        else:
            data = predictions.predict_other(self._problem, x, observations)
        return self._stamped(data, "prediction")

    def cross_validate(self, *, progress: bool | None = None) -> xr.Dataset:
        """As `predict`, with each replicate predicted by a refit to the others, its `estimate`."""
        data = predictions.leave_each_out(self._problem, self._estimate.x, progress)
        return self._stamped(data, "prediction")

    def forecast(
        self,
        duration: float,
        *,
        covariates: Mapping[str, Future] | None = None,
        level: float = 0.95,
        num: int = 1000,
        sampling: str | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """`forecast_median`, `_lower` and `_upper` of each replicate's future counts.

        Args:
            duration: How far ahead, in the units of the census's time column.
            covariates: The future of each covariate, by name: the values that follow its last
                recorded one, a census apart; one value for all; or an `Observed` with the census's
                times.
            level: The share of future counts that the band should hold.
            num: The number of simulated futures.
            sampling: See `sample`.
            seed: Fixes the draws.
        """
        duration = as_duration("duration", duration, positive=True)
        check_level(level)
        x, futures = self._draws(num, sampling, seed), covariates or {}
        if self.method == "particle":
            data = particle_results.forecast(self._record, x, duration, level, seed, futures)
        else:
            data = forecast(self._problem, self._estimate, x, duration, level, seed, futures)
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
        own = self._record.rows_of(treatment)
        x = self._draws(num, sampling, seed)
        return Points({self._estimate.rows[i].path: x[:, i] for i in own})

    def regimes(
        self,
        num: int = 1000,
        *,
        changes: Mapping[str, float] | None = None,
        measure: Attractor | None = None,
        sampling: str | None = None,
        treatment: str | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The `probability` of each long-run `regime` of the model, under the fit's uncertainty.

        If treatments have their own parameters and none is named, it is over `treatment` too.

        Args:
            num, sampling, treatment, seed: See `sample`.
            changes: Parameters to set, as an experiment would, while the others stay uncertain.
            measure: An `Attractor`, to watch for longer than its default.
        """
        if treatment is None and self._record.differs_by_treatment:
            options = {"changes": changes, "measure": measure, "sampling": sampling, "seed": seed}
            each = [self.regimes(num, treatment=name, **options) for name in self.models]  # type: ignore[arg-type]
            data = xr.concat([own[["probability"]] for own in each], "treatment")
            data = data.assign_coords(treatment=text(self.models))
            return self._stamped(data, "regimes", seed=seed, changes=changes)
        points = self.sample(num, sampling=sampling, treatment=treatment, seed=seed)
        data = regime_probabilities(
            self._record.model_of(treatment), points, changes or {}, measure
        )
        return self._stamped(data, "regimes", seed=seed, treatment=treatment, changes=changes)

    def log_density(
        self, prior: Callable[[dict[str, Array]], ArrayLike] | None = None
    ) -> LogDensity:
        """The log-posterior of an unconstrained vector, for a sampler such as BlackJAX.

        Args:
            prior: The log-prior of a dict like `estimates`; by default flat within the bounds.
        """
        return LogDensity(self._problem, self._estimate, prior)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its counts as plain JSON, for `load_fit` or as a study's model."""
        write_record(self._record, Path(path))

    def export(self, folder: str | os.PathLike, intervals: str = "wald") -> None:
        """Write estimates.csv, with intervals by the method `intervals`, and predictions.csv."""
        write_tables(self._estimate, self.intervals(intervals), self.predict(), Path(folder))

    @functools.cached_property
    def _problem(self) -> Problem:
        if self.method == "particle":
            raise PopjaxError(
                "A fit by the particle filter has no profiles, bootstrap or cross-validation. Use "
                "intervals('wald'), or sweep pj.ParticleFilter over fit.model."
            )
        problem = make_problem(
            self._record.model,
            self._record.observations,
            self._record.settings,
            self._record.ranges,
        )
        if problem.unknowns.names != self._estimate.names or not np.isclose(
            problem.offset - problem.values(self._estimate.x[None])[0],
            self.log_likelihood,
            1e-6,
            0.01,
        ):
            raise PopjaxError(
                f"{type(self._record.model).__name__} no longer gives the likelihood that was "
                "saved, so its equations have changed. Fit it again."
            )
        return problem

    def _refits(self, num: int, seed: int, progress: bool | None) -> np.ndarray:
        num, seed = whole_number("num", num, 1), whole_number("seed", seed, 0)
        draws.check_determined(self._estimate)
        return draws.bootstrap_refits(self._problem, self._estimate, num, seed, progress)

    def _draws(self, num: int, sampling: str | None, seed: int) -> np.ndarray:
        if sampling is None:
            cheap = (
                self._record.settings.one_step
                and not self._record.model.capabilities().time.continuous
            )
            sampling = "bootstrap" if cheap else "normal"
        check_choice("kind of sampling", sampling, ("bootstrap", "normal"))
        if sampling == "bootstrap":
            refits = self._refits(num, seed, None)
            return refits[~np.isnan(refits).any(axis=1)]
        estimate = self._estimate
        if self.method == "particle":
            estimate = draws.with_vanishing_noise_held(estimate)
        draws.check_determined(estimate)
        return draws.normal_draws(
            estimate, whole_number("num", num, 1), whole_number("seed", seed, 0)
        )

    @functools.cached_property
    def _attrs(self) -> dict[str, object]:
        shared = {
            r.path: r.value
            for r in self._estimate.rows
            if r.kind == "parameter" and not r.treatment
        }
        with precision():
            model = self._record.model.replace(shared)
        own = {
            "method": self.method,
            "scale": self._record.settings.scale,
            "errors": self._record.settings.errors,
        }
        return (
            provenance("fit", model, None, np.dtype(np.float64))
            | own
            | {"census": self._record.source}
        )

    def _stamped(self, data: xr.Dataset, kind: str, **settings: object) -> xr.Dataset:
        described = json.dumps(describe(dataclasses.asdict(self._record.settings) | settings))
        return data.assign_attrs(self._attrs, kind=kind, settings=described)


def record_of(fit: Fit) -> FitRecord:
    """The data behind `fit`, for popjax's own reports. Users see only `Fit`."""
    return fit._record


def load_fit(path: str | os.PathLike, model: type[Model] | Model | None = None) -> Fit:
    """Read a fit that `Fit.save` or `popjax fit --out` wrote.

    Args:
        path: The JSON file.
        model: If the fit is of your own model: its class, or the model as you built it if it holds
            functions or other classes of yours. The file supplies every number.
    """
    return Fit(read_record(Path(path), model))


def _matrix(values: np.ndarray, dim: str, names: Sequence[str]) -> xr.DataArray:
    return xr.DataArray(values.copy(), {dim: text(names), f"other_{dim}": text(names)})
