"""The particle-filter likelihood as a measure."""

from typing import Any

import jax

from popjax.census import Census, CensusLike, Observations, as_census
from popjax.core.errors import check_choice, whole_number
from popjax.core.fields import is_traced, option
from popjax.core.labels import Labels
from popjax.core.measure import Measure, Results
from popjax.core.model import Model
from popjax.core.status import with_status
from popjax.fitting.particle.bootstrap import check_start, make_filter, matched, noise_of
from popjax.fitting.particle.counting import ERRORS
from popjax.fitting.problem.observation import ObservationModel

_MAX_PARTICLES = 10**7


def _as_census(census: "CensusLike | Observations") -> Census | Observations:
    return census if isinstance(census, Observations) else as_census(census)


def check_options(errors: str, particles: int, initial: str) -> None:
    check_choice("distribution of errors", errors, ERRORS)
    check_choice("rule for initial states", initial, ("observed", "model"))
    whole_number("particles", particles, 2, _MAX_PARTICLES)


class ParticleFilter(Measure):
    """The log-likelihood of a census, for a map with process noise that is counted with error.

    Results: `log_likelihood`, a density of the counts, whose exponential is an unbiased estimate;
    and `effective_particles`, the fewest that carried the weight at any census. Where that is
    below about ten the estimate is noisy and too low. The random numbers are the model's, so a
    sweep over "replicate" shows the Monte Carlo error.

    Args:
        census: A `Census`, or what `read_census` takes.
        errors: The distribution of a count around the true number: "lognormal", "sqrt" (normal on
            the square-root scale), "normal", "poisson" or "negative-binomial". Its size is the
            model's parameter `observation`.
        particles: How many runs follow each replicate.
        initial: "observed" starts each replicate around its first counts, and gives the likelihood
            of the later ones. "model" starts from the model's initial state, and scores them all.
    """

    census: Any = option(converter=_as_census)
    errors: str = option("lognormal", kw_only=True)
    particles: int = option(1000, kw_only=True)
    initial: str = option("observed", kw_only=True)

    def __check_init__(self) -> None:
        check_options(self.errors, self.particles, self.initial)

    def __call__(self, model: Model) -> Results:
        if isinstance(model, Model) and not is_traced(model):
            self._check_start(model)
        return super().__call__(model)

    def _measure(self, model: Model) -> Results:
        observations = matched(model, self.census)
        laid_out = make_filter(model, observations, self.errors, self.particles, self.initial)
        value, effective, status, _ = laid_out.run(lambda _: model, noise_of(model).stream())
        return with_status({"log_likelihood": value, "effective_particles": effective}, status)

    def _check_start(self, model: Model) -> None:
        observations = matched(model, self.census)
        if self.initial == "observed":
            with jax.ensure_compile_time_eval():
                check_start(model, ObservationModel.of(model, observations.names))

    def _labels(self, model: Model) -> Labels:
        self._check_start(model)
        return Labels(attrs={"log_likelihood": {"long_name": "log-likelihood"}})

    def _horizon(self) -> float | None:
        return max(float(series.steps[-1]) for series in self.census.replicates)
