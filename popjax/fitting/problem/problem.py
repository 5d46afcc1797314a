"""A model, a census and a method, bound into a likelihood that is evaluated in batches."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from popjax.census import Observations
from popjax.compiler.kernel import TracedKernel, kernel_for, shared_arguments
from popjax.core.capabilities import Ranges
from popjax.core.environment import stacked
from popjax.core.errors import PopjaxError
from popjax.core.model import Model, discretised_for, with_step_dividing
from popjax.core.overrun import warn_of_overrun_until
from popjax.core.paths import with_fields
from popjax.core.precision import precision
from popjax.engine.runner import LocalRunner, Tuning
from popjax.engine.tiles import gather, map_cells
from popjax.fitting.problem.covariates import Covariates
from popjax.fitting.problem.likelihood import Likelihood, evaluate, predicted_counts, to_scale
from popjax.fitting.problem.observation import ObservationModel
from popjax.fitting.problem.predictor import Predictor, is_whole, make_predictor
from popjax.fitting.problem.runs import Runs, opening
from popjax.fitting.problem.settable import SettableState
from popjax.fitting.problem.settings import COUNT_ERRORS, FitSettings
from popjax.fitting.problem.unknowns import Slots, Unknowns, first_counts
from popjax.numerics.fisher_scoring import Box, Evaluation, Minima, minimise

# Residuals smaller than this share of the counts are rounding, not noise.
EXACT_WITHIN = 1e-7
_NUMBERS_PER_BATCH = 2**22
_CHEAP_OPERATIONS, _COSTLY_OPERATIONS = 3e5, 5e8


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Arrays of counts here are over (observable, run, census). Make one with `make_problem`.

    Attributes:
        model: The user's model, with the fixed values in place and records that never fail.
        structural: Which of `runs.counts` are structural zeros.
        gaps: For each transition that was left out for a gap in a covariate, the reason.
        ranges: The values of the parameters that the model's discretisation must serve.
        capped: Whether a point that costs an adaptive solver unusual work counts as a failure.
    """

    model: Model
    observations: Observations
    settings: FitSettings
    settable: SettableState
    runs: Runs
    unknowns: Unknowns
    ranges: Ranges
    counting: ObservationModel
    covariates: Covariates
    structural: np.ndarray
    gaps: tuple[str, ...]
    capped: bool = False

    @functools.cached_property
    def discretised(self) -> Model:
        """The model as it is run, with steps that land on the censuses if it is free to choose."""
        unit, interval = self.settings.time_unit, self.observations.interval
        since = self.runs.times - self.runs.begin[:, :1, None]
        model = self.model
        with precision():
            if is_whole(since / interval):
                model = with_step_dividing(model, interval / unit)
            return discretised_for(model, self.ranges, float(np.nanmax(since)) / unit)

    def warn_of_overrun(self, last: float) -> None:
        """Warn if the model reads past the end of an array before the census time `last`."""
        span = last - self.covariates.origin
        warn_of_overrun_until(self.discretised, span / self.settings.time_unit)

    def predictor(self, runs: Runs, points: int = 4) -> Predictor:
        names = self.unknowns.paths, self.settable.names, self.counting
        origin, unit = self.covariates.origin, self.settings.time_unit
        predictor = make_predictor(self.discretised, runs, origin, unit, *names, points)
        every = self.settings.one_step and not np.isnan(self.unknowns.starts.known).any()
        predictor = with_fields(predictor, sets_every_variable=every)
        if not self.covariates.records:
            return predictor
        own = [self.covariates.in_model_time(i) for i in range(len(self.observations.replicates))]
        tables = {path: stacked([each[path] for each in own]) for path in own[0]}
        return with_fields(predictor, covariates=tables, replicates=runs.replicate)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The counts that the likelihood is of. Those that are given or certain are NaN."""
        counts = np.where(self.structural, np.nan, self.runs.counts)
        if self.settings.initial == "observed":
            given = [name in self.settable.counted for name in self.observations.names]
            counts[:, :, 0][opening(self.runs)[..., None] & given] = np.nan
        return np.moveaxis(counts, -1, 0).reshape(counts.shape[-1], len(counts), -1)

    @property
    def times(self) -> np.ndarray:
        """The time of each (run, census)."""
        return self.runs.times.reshape(len(self.runs.times), -1)

    @property
    def num_observations(self) -> int:
        return int((~np.isnan(self.counts)).sum())

    @property
    def errors(self) -> str:
        """See `Likelihood.errors`."""
        if self.settings.errors in COUNT_ERRORS:
            return self.settings.errors
        return {"one-step": "full", "least-squares": "common"}.get(self.settings.method, "separate")

    @property
    def num_variances(self) -> int:
        """How many numbers describe normal errors."""
        size = int((~np.isnan(self.counts)).any(axis=(1, 2)).sum())
        return {"full": size * (size + 1) // 2, "separate": size, "common": 1}.get(self.errors, 0)

    @property
    def spread(self) -> np.ndarray:
        return (np.ones_like if self.errors in COUNT_ERRORS else np.asarray)(self.runs.spread)

    def scaled(self, counts: np.ndarray) -> np.ndarray:
        """`counts` on the scale of the errors."""
        with np.errstate(all="ignore"):
            return to_scale(counts, self.settings.scale) / self.spread[:, None]

    @functools.cached_property
    def y(self) -> np.ndarray:
        return self.scaled(self.counts)

    @functools.cached_property
    def offset(self) -> float:
        """What, less the value of an `Evaluation`, is the log-density of the counts themselves."""
        counted = ~np.isnan(self.counts)
        counts = self.counts[counted]
        if self.errors in COUNT_ERRORS:
            return sum(y * math.log(y) - y - math.lgamma(y + 1) for y in counts.tolist() if y)
        slopes = 1 / np.broadcast_to(self.spread[:, None], counted.shape)[counted]
        if self.settings.scale == "log":
            slopes = slopes / counts
        elif self.settings.scale == "sqrt":
            # The slope of the root is infinite at 0, so a zero takes its mean slope up to 1/2.
            slopes = slopes / (2 * np.sqrt(np.where(counts == 0, 1 / 8, counts)))
        return float(np.log(slopes).sum() - len(counts) / 2 * (1 + math.log(2 * math.pi)))

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        size = mean_squares(self.y)
        size = np.where((size == 0) | (self.settings.scale == "log"), 1, size)
        starts, counted = self.unknowns.starts, ~np.isnan(self.y.reshape(len(size), -1).T)
        patterns = np.unique(counted[counted.any(axis=1)], axis=0)
        whole = patterns.all() or self.errors != "full"
        return Likelihood(
            self.predictor(self.runs),
            self.unknowns.parameters,
            starts,
            self.spread,
            EXACT_WITHIN**2 * size,
            self.settings.scale,
            self.errors,
            bool((starts.unknown >= 0).any()),
            () if whole else tuple(map(tuple, patterns.tolist())),
        )

    @functools.cached_property
    def box(self) -> Box:
        return Box(self.unknowns.low, self.unknowns.high, self.unknowns.typical)

    @functools.cached_property
    def _attempts(self) -> list[Likelihood]:
        """The likelihood, after one whose solver gives up early, which gives the same or nothing.

        A wild starting point can otherwise cost a thousand times the work of a sound one.
        """
        predictor = self.likelihood.predictor
        field = predictor.model.capabilities().vector_field
        if predictor.timing.marks is None or not (field and field.with_max_steps):
            return [self.likelihood]
        budget = 30 + math.ceil(2 * np.diff(predictor.timing.marks).max() / predictor.model.dt)
        model = field.with_max_steps(min(budget, 1000))
        brief = with_fields(self.likelihood, predictor=with_fields(predictor, model=model))
        return [brief] if self.capped else [brief, self.likelihood]

    @functools.cached_property
    def _kernels(self) -> dict[int, tuple[TracedKernel, list[np.ndarray | jax.Array]]]:
        return {}

    def _traced(self, attempt: int) -> tuple[TracedKernel, list[np.ndarray | jax.Array]]:
        """The kernel of `_attempts[attempt]` and its numbers, made when first needed."""
        if attempt not in self._kernels:
            likelihood, dtype = self._attempts[attempt], np.dtype(np.float64)
            kernel = kernel_for(evaluate, likelihood, [self.unknowns.start, self.y], dtype)
            self._kernels[attempt] = kernel, shared_arguments(likelihood, dtype)
        return self._kernels[attempt]

    @property
    def _kernel(self) -> TracedKernel:
        return self._traced(0)[0]

    @property
    def is_cheap(self) -> bool:
        """Whether thousands of evaluations take no time to speak of."""
        return self._kernel.footprint.operations < _CHEAP_OPERATIONS

    @property
    def default_starts(self) -> int:
        return 4 if self._kernel.footprint.operations > _COSTLY_OPERATIONS else 16

    @property
    def _tile(self) -> int:
        """One size for every batch, since each size is compiled anew."""
        if self.is_cheap:
            return 64 if self._kernel.footprint.operations < _CHEAP_OPERATIONS / 3 else 16
        width = self._kernel.footprint.looped or self._kernel.footprint.largest
        return min(8, 1 << max((4096 // width).bit_length() - 1, 0))

    def batches(self, size: int) -> Iterator[slice]:
        """Slices of `size` evaluations, each of which fits easily in memory."""
        most = max(_NUMBERS_PER_BATCH // (len(self.unknowns) ** 2 + self.y.size), 8)
        return (slice(first, min(first + most, size)) for first in range(0, size, most))

    def _run(self, x: np.ndarray, y: np.ndarray | None) -> tuple[Evaluation, np.ndarray]:
        data = np.broadcast_to(self.y if y is None else y, (len(x), *self.y.shape))

        def at(attempt: int, rows: np.ndarray) -> tuple[Evaluation, np.ndarray]:
            kernel, numbers = self._traced(attempt)

            def arguments(cells: np.ndarray) -> list[np.ndarray]:
                return [x[rows[cells]], data[rows[cells]]]

            runner = LocalRunner(kernel, numbers, arguments, len(rows), Tuning(self._tile))
            return gather(runner, kernel.outputs, len(rows), False)

        found = at(0, np.arange(len(x)))
        for attempt in range(1, len(self._attempts)):
            if len(failed := np.flatnonzero(np.isinf(found[0].value))):
                again = at(attempt, failed)
                for old, new in zip(*map(jax.tree.leaves, (found, again)), strict=True):
                    old[failed] = new
        return found

    def evaluate(self, x: np.ndarray, y: np.ndarray | None = None) -> Evaluation:
        """The likelihood at each row of `x`: of the census, or of the same row of `y`."""
        return self._run(x, y)[0]

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """The predicted counts at each row of `x`. Unlike `predict`, it compiles nothing new."""
        return np.concatenate([self._run(x[batch], None)[1] for batch in self.batches(len(x))])

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self.evaluate(x[batch]).value for batch in self.batches(len(x))])

    def minimise(
        self,
        x: np.ndarray,
        y: np.ndarray | None = None,
        *,
        free: np.ndarray | bool = True,
        **options: Any,
    ) -> Minima:
        """`scoring.minimise` from each row of `x`, for the census or for the same row of `y`."""
        free, parts = np.broadcast_to(free, x.shape), []
        for batch in self.batches(len(x)):

            def at(points: np.ndarray, rows: np.ndarray, first: int = batch.start) -> Evaluation:
                return self.evaluate(points, None if y is None else y[first + rows])

            parts.append(minimise(at, x[batch], self.box, free=free[batch], **options))
        return Minima(*map(np.concatenate, zip(*parts, strict=True)))

    def predict(
        self,
        x: np.ndarray,
        predictor: Predictor | None = None,
        parameters: Slots | None = None,
        starts: Slots | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The counts and each run's status for each row of `x`, by default of this census.

        The known values in `starts` may have a row for each row of `x`.
        """
        starts = starts or self.unknowns.starts
        shared = (
            predictor or self.likelihood.predictor,
            parameters or self.unknowns.parameters,
            starts.unknown,
        )
        known = np.broadcast_to(starts.known, (len(x), *starts.unknown.shape))
        return map_cells(predicted_counts, shared, x, known, tile=16 if self.is_cheap else 1)

    def place(self, where: np.ndarray) -> str:
        """The first count that `where` marks, in words."""
        column, run, census = np.argwhere(where)[0]
        label = self.observations.replicates[self.runs.replicate[run]].label
        replicate = f" of replicate {label}" if len(self.observations.replicates) > 1 else ""
        return (
            f"{self.observations.names[column]} at time {self.times[run, census]:.10g}{replicate}"
        )

    def discretised_around(self, x: np.ndarray) -> "Problem":
        """This problem, with the widest discretisation around `x` that the model accepts."""
        for margin in (1.5, 1.1):
            problem = dataclasses.replace(self, ranges=self._ranges(x, margin))
            try:
                problem.discretised  # noqa: B018
            except PopjaxError:
                continue
            return problem
        return dataclasses.replace(self, ranges=self._ranges(x, 1.0))

    def _ranges(self, x: np.ndarray, margin: float) -> Ranges:
        slots, ranges = self.unknowns.parameters, {}
        low, high = self.unknowns.low, self.unknowns.high
        # Halfway at most, since a bound itself may be excluded.
        ends = [
            np.clip(x * factor, (x + low) / 2, (x + high) / 2) for factor in (1 / margin, margin)
        ]
        for column, path in enumerate(self.unknowns.paths):
            index = slots.unknown[:, column]
            values = slots.known[:, column] if index[0] < 0 else np.array(ends)[:, index]
            ranges[path] = float(values.min()), float(values.max())
        counts = first_counts(self.observations, self.settable, self.runs)
        for column, name in enumerate(self.settable.names):
            if not np.isnan(own := counts[..., column]).all():
                ranges[f"initial.{name}"] = float(np.nanmin(own)), float(np.nanmax(own))
        return ranges


def mean_squares(values: np.ndarray) -> np.ndarray:
    """For each observable, of its values that are not NaN; 0 if it has none."""
    return np.nansum(values**2, axis=(1, 2)) / np.maximum((~np.isnan(values)).sum(axis=(1, 2)), 1)
