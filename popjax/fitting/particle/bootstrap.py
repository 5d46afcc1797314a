"""The bootstrap particle filter, with systematic resampling at every census."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, PyTree

from popjax.census import Census, Observations
from popjax.core.capabilities import Noise
from popjax.core.checks import check_settable
from popjax.core.environment import Observed, stacked, with_environments
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.explaining import explaining
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status, first_failure, status_if
from popjax.core.stepping import observe, start
from popjax.families.stochastic.base import as_key
from popjax.families.stochastic.draws import normals
from popjax.fitting.particle.counting import SCALES, check_counts, log_density, truth_behind
from popjax.fitting.problem.covariates import Covariates
from popjax.fitting.problem.likelihood import to_scale
from popjax.fitting.problem.observation import ObservationModel


class FilterPath(NamedTuple):
    """What the counts would be without error, over (row, count).

    Attributes:
        predicted: The mean, on the scale of the errors, given the earlier counts.
        filtered: The same, given the row's own counts too.
        sample: That of one particle, chosen by chance.
        error_size: The size of the counting error.
    """

    predicted: Array
    filtered: Array
    sample: Array
    error_size: Array


class Filter(eqx.Module):
    """A census laid out for filtering: a row for each step of each replicate in turn.

    Attributes:
        steps: The step that each row ends, which is 0 where a replicate begins.
        owners: The position of each row's replicate.
        counts: The counts, with NaN where there are none.
        covariates: The records by path, with a row for each replicate.
        from_census: Whether a replicate starts from its first counts, or from the model's state.
    """

    steps: np.ndarray
    owners: np.ndarray
    counts: np.ndarray
    covariates: dict[str, Observed]
    counting: ObservationModel = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    from_census: bool = eqx.field(static=True)

    @property
    def num_observations(self) -> int:
        scored = self.counts[self.steps > 0] if self.from_census else self.counts
        return int((~np.isnan(scored)).sum())

    def run(
        self, model_of: Callable[[Array], Model], key: Array
    ) -> tuple[Array, Array, Array, FilterPath]:
        """The log-likelihood, the least effective number of particles, a status, and the path.

        `model_of` gives the model of the replicate at a position.
        """
        chosen_one = jax.random.randint(jax.random.fold_in(key, 1), (), 0, self.particles)

        def body(carry: tuple[State, Array], row: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            (states, carried), (step, owner, counts, own_key) = carry, row
            model = self.with_covariates(model_of(owner), owner)
            keys = related_keys(own_key, self.particles + 1)
            states, truths = self.advance(model, states, step, counts, keys[1:])
            weights = self._weigh(model, truths, counts, self.scored(step, counts))
            weights += jnp.where(step > 0, carried, 0)
            total = logsumexp(weights)
            shares = jnp.where(jnp.isfinite(total), weights - total, -np.log(self.particles))
            chosen = _resample(jax.lax.stop_gradient(jnp.exp(shares)), keys[0])
            # Zero, but with the derivative that resampling would otherwise lose.
            carried = shares[chosen] - jax.lax.stop_gradient(shares[chosen])
            status = jax.vmap(model.capabilities().state.status)(states).max()
            scaled = to_scale(truths, SCALES.get(self.errors, "raw"), jnp)
            sizes = jnp.stack([self.error_size(model, name) for name in self.counting.names])
            path = FilterPath(scaled.mean(0), scaled[chosen].mean(0), truths[chosen_one], sizes)
            gains = total - np.log(self.particles), 1 / jnp.exp(2 * shares).sum(), status, path
            return (jax.tree.map(lambda leaf: leaf[chosen], states), carried), gains

        states, rows = self.scan_inputs(model_of, key)
        _, found = jax.lax.scan(body, (states, jnp.zeros(self.particles)), rows)
        gains, effective, statuses, path = found
        lost = status_if(~jnp.isfinite(gains.sum()), Status.NOT_CONVERGED)
        return gains.sum(), effective.min(), first_failure(statuses.max(), lost), path

    def scan_inputs(
        self, model_of: Callable[[Array], Model], key: Array
    ) -> tuple[State, tuple[Array, ...]]:
        """Particles to begin with; and the step, owner, counts and key of each row."""
        first = start(model_of(jnp.asarray(0)))
        states = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.particles, *x.shape)), first)
        counts, keys = (
            jnp.asarray(self.counts, float_dtype()),
            jax.random.split(key, len(self.steps)),
        )
        return states, (jnp.asarray(self.steps, int), jnp.asarray(self.owners, int), counts, keys)

    def with_covariates(self, model: Model, owner: Array) -> Model:
        own = jax.tree.map(lambda table: jnp.asarray(table)[owner], self.covariates)
        return with_environments(model, own)

    def scored(self, step: Array, counts: Array) -> Array:
        return ~jnp.isnan(counts) & ((step > 0) | (not self.from_census))

    def advance(
        self, model: Model, states: State, step: Array, counts: Array, keys: Array
    ) -> tuple[State, Array]:
        """The particles at a row, and what each would give as its counts without error."""
        after = jax.lax.cond(
            step == 0,
            lambda: jax.vmap(lambda key: self._begin(model, counts, key))(keys),
            lambda: jax.vmap(lambda s, key: _move(model, s, step - 1, key))(states, keys),
        )
        expected = jax.vmap(lambda state: self.counting.expected(model, state))
        if not any(self.counting.events):
            return after, expected(after)
        return after, expected(after) - expected(states) * np.array(self.counting.events) * (
            step > 0
        )

    def error_size(self, model: Model, name: str) -> Array:
        if self.errors == "poisson":
            return jnp.zeros(())
        size = noise_of(model).counting_error
        return jnp.asarray(size[name] if isinstance(size, Mapping) else size)

    def _begin(self, model: Model, counts: Array, key: Array) -> State:
        state, counting = start(model), self.counting
        if not (self.from_census and counting.single):
            return state
        values, z = observe(model, state, counting.single), normals(key, (len(counting.names), 2))
        for name in counting.single:
            at = counting.names.index(name)
            count = jnp.nan_to_num(counts[at], nan=1.0)
            truth = truth_behind(self.errors, count, self.error_size(model, name), z[at])
            truth = truth / counting.share(model, name)
            if (least := model.capabilities().state.initial_bounds.low) is not None:
                truth = jnp.maximum(truth, least)
            values[name] = jnp.where(jnp.isnan(counts[at]), values[name], truth)
        return _like(state, model.set_observables(state, values))

    def _weigh(self, model: Model, truths: Array, counts: Array, scored: Array) -> Array:
        weights = jnp.zeros(self.particles)
        for at, name in enumerate(self.counting.names):
            count, size = jnp.where(scored[at], counts[at], 1), self.error_size(model, name)
            weights += jnp.where(
                scored[at], log_density(self.errors, count, truths[:, at], size), 0
            )
        return jnp.where(jnp.isnan(weights), -jnp.inf, weights)


def noise_of(model: Model) -> Noise:
    """The noise of a model that `make_filter` has accepted."""
    noise = model.capabilities().noise
    assert noise is not None
    return noise


def related_keys(key: Array, count: int) -> Array:
    """Keys that differ in a few bits. Threefry needs no more, and `split` costs a hash each."""
    high, low = jax.random.key_data(key)
    words = jnp.stack(jnp.broadcast_arrays(high, low ^ jnp.arange(count, dtype=jnp.uint32)), -1)
    return as_key(words)


def _like(old: State, new: State) -> State:
    return jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), old, new)


def _move(model: Model, state: State, t: Array, key: Array) -> State:
    with explaining(model, "step", state):
        return _like(state, noise_of(model).step(state, t, key))


def _resample(shares: Array, key: Array) -> Array:
    """The parent of each new particle, from evenly spaced points with one random offset."""
    size, cumulative = len(shares), jnp.cumsum(shares)
    offset = jax.random.uniform(key, dtype=jnp.float32).clip(0.001, 0.999)
    ends = jnp.ceil(size * (cumulative / cumulative[-1]) - offset).astype(jnp.int32)
    passed = jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(passed), size - 1)


def matched(model: Model, census: Census | Observations) -> Observations:
    """The counts of `model`'s observables in a `Census`, or `Observations` as they are."""
    if isinstance(census, Observations):
        return census
    return census.match([name for name, shape in observable_shapes(model).items() if not shape])


def check_start(model: Model, counting: ObservationModel) -> None:
    """Refuse, on the host, a model that cannot be started from counts."""
    try:
        for name in counting.single:
            check_settable(model, {f"initial.{name}": float(1 + np.pi)})
    except PopjaxError as error:
        raise PopjaxError(
            f"The filter cannot start from each replicate's first counts. {error} "
            "Or start from the model's own state, with initial='model'."
        ) from None


def make_filter(
    model: Model,
    observations: Observations,
    errors: str,
    particles: int,
    initial: str,
    counting: ObservationModel | None = None,
    covariates: Covariates | None = None,
    ahead: int = 0,
) -> Filter:
    """Check that the model and the counts suit each other, and lay the counts out.

    Each replicate is followed by `ahead` rows without counts.
    """
    if (noise := model.capabilities().noise) is None:
        raise PopjaxError(
            f"{type(model).__name__} has no process noise to filter. "
            "A map can be given some: pj.Noisy(model, environmental=0.1, observation=0.1)."
        )
    sizes = noise.counting_error
    if errors != "poisson" and sizes is None:
        raise PopjaxError(
            f"errors={errors!r} needs the size of the counting errors. "
            f"Build {type(model).__name__} with observation=0.1, for example."
        )
    if isinstance(sizes, Mapping):
        for name in observations.names:
            check_choice("entry", name, sizes, "The model's observation")
    if any(np.ndim(size) for size in jax.tree.leaves(sizes)):
        raise PopjaxError("observation is one number, or a dict with one for each observable.")
    check_counts(observations, errors)
    counting = counting or ObservationModel.of(model, observations.names)
    replicates, tables = observations.regular().replicates, {}
    steps = [np.arange(len(series.steps) + ahead) for series in replicates]
    counts = [np.pad(r.counts, ((0, ahead), (0, 0)), constant_values=np.nan) for r in replicates]
    for own in counts:
        own[0, np.array(counting.events)] = np.nan  # since there is no census before it
    if covariates and covariates.records:
        ends = np.array([(series.times[0], series.times[-1]) for series in replicates])
        covariates.check(np.arange(len(replicates)), ends[:, 0], ends[:, 1])
        each = [covariates.in_model_time(index, first) for index, first in enumerate(ends[:, 0])]
        tables = {path: stacked([records[path] for records in each]) for path in each[0]}
    return Filter(
        np.concatenate(steps).astype(np.int32),
        np.repeat(np.arange(len(replicates), dtype=np.int32), list(map(len, steps))),
        np.concatenate(counts),
        tables,
        counting,
        errors,
        int(particles),
        initial == "observed",
    )
