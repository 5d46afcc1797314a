"""A random model, a census and some unknowns, bound into likelihoods that run in batches."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.census import Observations
from popjax.core.model import Model
from popjax.core.paths import set_parameters
from popjax.core.status import Status
from popjax.engine.tiles import map_cells
from popjax.families.stochastic.base import as_key
from popjax.fitting.particle.bootstrap import Filter, FilterPath
from popjax.fitting.particle.ensemble import innovations
from popjax.fitting.problem.likelihood import fill
from popjax.fitting.problem.unknowns import Slots
from popjax.numerics.fisher_scoring import Evaluation

#: The path of an estimate, and its treatment if it has its own.
Key = tuple[str, str | None]

_ENSEMBLE_MEMBERS = 400


class _Shared(NamedTuple):
    model: Model
    laid_out: Filter
    paths: tuple[str, ...]
    slots: Slots  # over (replicate, path)

    def model_of(self, x: Array) -> Callable[[Array], Model]:
        table = fill(self.slots, x)
        return lambda i: set_parameters(self.model, dict(zip(self.paths, table[i], strict=True)))


def _log_likelihood(shared: _Shared, x: Array, words: Array) -> Array:
    value, _, status, _ = shared.laid_out.run(shared.model_of(x), as_key(words))
    return jnp.where(status == Status.OK, value, jnp.nan)


def _path(shared: _Shared, x: Array, words: Array) -> FilterPath:
    _, _, status, path = shared.laid_out.run(shared.model_of(x), as_key(words))
    return jax.tree.map(lambda values: jnp.where(status == Status.OK, values, jnp.nan), path)


def _gaussian(shared: _Shared, x: Array, words: Array) -> tuple[Evaluation[Array], Array]:
    def errors(x: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        found = innovations(shared.laid_out, shared.model_of(x), as_key(words))
        return (found[0].ravel(), jnp.log(found[1]).ravel()), found

    (of_misses, of_logs), (misses, variances, scored) = jax.jacfwd(errors, has_aux=True)(x)
    typical = jnp.sqrt(jnp.exp(jnp.log(variances).sum(axis=0) / jnp.maximum(scored.sum(axis=0), 1)))
    misses, variances = misses.ravel(), variances.ravel()
    squares = misses**2 / variances
    value = (jnp.log(variances) + squares).sum() / 2
    gradient = misses / variances @ of_misses + (1 - squares) @ of_logs / 2
    information = of_misses.T / variances @ of_misses + of_logs.T @ of_logs / 2
    usable = jnp.isfinite(value + gradient.sum() + jnp.trace(information))
    return Evaluation(jnp.where(usable, value, jnp.inf), gradient, information), typical


@dataclasses.dataclass(frozen=True, eq=False)
class ParticleProblem:
    """Make one with `of`. Each method takes a row of the `unknowns` for each evaluation."""

    unknowns: list[Key]
    _shared: _Shared

    @classmethod
    def of(
        cls,
        model: Model,
        observations: Observations,
        laid_out: Filter,
        unknowns: Sequence[Key],
        held: Mapping[str, Mapping[str, float]],
    ) -> Self:
        paths = tuple(dict.fromkeys([*(path for path, _ in unknowns), *held]))
        shape = len(observations.replicates), len(paths)
        slots = Slots(np.full(shape, -1), np.zeros(shape))
        for row, column in np.ndindex(shape):
            path, treatment = paths[column], observations.replicates[row].treatment
            if path in held:
                slots.known[row, column] = held[path][str(treatment)]
            else:
                own = (path, treatment) if (path, treatment) in unknowns else (path, None)
                slots.unknown[row, column] = unknowns.index(own)
        return cls(list(unknowns), _Shared(model, laid_out, paths, slots))

    @property
    def laid_out(self) -> Filter:
        return self._shared.laid_out

    def _with(self, particles: int | None) -> _Shared:
        size = particles or self.laid_out.particles
        return self._shared._replace(laid_out=dataclasses.replace(self.laid_out, particles=size))

    def first_model(self, x: np.ndarray) -> Model:
        """The model of the first replicate when the unknowns are `x`."""
        unknown, known = (part[0] for part in self._shared.slots)
        values = np.where(unknown < 0, known, x[unknown])
        return set_parameters(
            self._shared.model, dict(zip(self._shared.paths, values, strict=True))
        )

    def log_likelihoods(
        self, x: np.ndarray, random: np.random.Generator, particles: int | None = None
    ) -> np.ndarray:
        """The particle filter's, each with fresh random numbers; NaN where it fails."""
        return map_cells(_log_likelihood, self._with(particles), x, _words(random, len(x)), tile=1)

    def paths(self, x: np.ndarray, random: np.random.Generator) -> FilterPath:
        return map_cells(_path, self._shared, x, _words(random, len(x)), tile=1)

    def gaussian(self, x: np.ndarray, seed: int) -> tuple[Evaluation[np.ndarray], np.ndarray]:
        """The ensemble Kalman filter's likelihood, and each count's typical error of prediction."""
        words = np.tile(_words(np.random.default_rng(seed), 1), (len(x), 1))
        return map_cells(_gaussian, self._with(_ENSEMBLE_MEMBERS), x, words, tile=1)


def _words(random: np.random.Generator, count: int) -> np.ndarray:
    return random.integers(2**32, size=(count, 2), dtype=np.uint32)
