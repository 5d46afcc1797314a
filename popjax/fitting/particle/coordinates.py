"""Unbounded coordinates of order one, in which the particle filter's maximum is sought."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Maps the real line onto each unknown's range: by a logistic, an exponential or a factor.

    A standard deviation is instead the hypotenuse of its coordinate and its `floor`. The likelihood
    then has a smooth peak where the deviation is least, and not an endless plateau.

    Attributes:
        floor: The least value of each standard deviation, and NaN for the other unknowns.
    """

    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray
    floor: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        return ~np.isnan(self.floor)

    def _by_range(self, deviation: np.ndarray, *others: np.ndarray) -> np.ndarray:
        both, above, below, neither = others
        low, high = np.isfinite(self.low), np.isfinite(self.high)
        chosen = np.where(low, np.where(high, both, above), np.where(high, below, neither))
        return np.where(self.deviations, deviation, chosen)

    @np.errstate(all="ignore")
    def values(self, point: np.ndarray) -> np.ndarray:
        low, high, grown, scaled = self.low, self.high, np.exp(point), self.unit * point
        between = low + (high - low) / (1 + np.exp(-point))
        return self._by_range(
            np.hypot(self.floor, scaled), between, low + grown, high - grown, scaled
        )

    @np.errstate(all="ignore")
    def point(self, values: np.ndarray) -> np.ndarray:
        # A start on a bound is moved a little inside.
        least = np.fmin(self.unit, self.high - self.low) * 1e-3
        above, below = np.log(np.maximum([values - self.low, self.high - values], least))
        side = np.sqrt(np.maximum(values**2 - self.floor**2, 0)) / self.unit
        return self._by_range(side, above - below, above, below, values / self.unit)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return (self.values(point + 1e-5) - self.values(point - 1e-5)) / 2e-5
