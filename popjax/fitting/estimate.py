"""What a fit found, as plain data that can be printed and saved without the model."""

import dataclasses
from typing import NamedTuple

import numpy as np


class Coefficient(NamedTuple):
    """One estimated number. `kind` is "parameter", "initial" or "error"."""

    name: str
    kind: str
    path: str
    treatment: str | None
    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The estimates, their covariance, and what is known against them.

    Attributes:
        covariance: Infinite on the diagonal, and NaN off it, for what the counts leave open.
        inflation: For each row, its variance over what the likelihood's curvature alone gives.
        freedom: The degrees of freedom of Student's t for intervals; infinite for the normal.
        error_covariance: Of normal errors, on their scale, at the maximum likelihood.
        initial: The values from which the fitted model starts.
        diagnostics: For each observable, its `r_squared` and its residuals' `autocorrelation`.
        search: How the search went, in words.
    """

    rows: tuple[Coefficient, ...]
    covariance: np.ndarray
    inflation: np.ndarray
    freedom: float
    log_likelihood: float
    num_parameters: int
    num_observations: int
    converged: bool
    error_covariance: np.ndarray | None
    initial: dict[str, float]
    diagnostics: dict[str, dict[str, float]]
    search: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return [row.name for row in self.rows]

    @property
    def x(self) -> np.ndarray:
        return np.array([row.value for row in self.rows])

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([r.low for r in self.rows]), np.array([r.high for r in self.rows])

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def aic(self) -> float:
        return 2 * self.num_parameters - 2 * self.log_likelihood

    def critical_value(self, level: float) -> float:
        """How many standard errors an interval at `level` reaches to either side."""
        from scipy.special import stdtrit

        return float(stdtrit(min(self.freedom, 1e12), (1 + level) / 2))

    def wald_limits(self, level: float) -> np.ndarray:
        """Lower and upper limits from the standard errors, cut off at the bounds."""
        reach = self.critical_value(level) * self.standard_errors
        return np.clip([self.x - reach, self.x + reach], *self.bounds)
