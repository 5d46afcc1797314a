"""A local map seen as a function of one vector of stages, whatever the form of its state."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.compiler.tracing import jit
from popjax.core import stepping
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.shapes import observable_shapes
from popjax.core.status import is_float

_TRIAL_DENSITIES = np.geomspace(1e-4, 1e4, 49)
_MAX_GROWTH = 1e8


@dataclasses.dataclass(frozen=True)
class Stages:
    """The numbers in a local state.

    Attributes:
        names: What each is called.
        population: Which are individuals, as against a resource or a counter.
        observables: The name and shape of each observable of the local map.
    """

    names: tuple[str, ...]
    population: tuple[bool, ...]
    observables: tuple[tuple[str, tuple[int, ...]], ...]


def as_vector(state: State) -> Array:
    """All the numbers in `state`."""
    return jnp.concatenate(
        [jnp.ravel(leaf).astype(float_dtype()) for leaf in jax.tree.leaves(state)]
    )


def as_state(local: Model, vector: Array) -> State:
    """The state of `local` that `as_vector` turns into `vector`."""
    specs, structure = jax.tree.flatten(jax.eval_shape(lambda: stepping.start(local)))
    ends = np.cumsum([math.prod(spec.shape) for spec in specs])
    parts = zip(jnp.split(vector, ends[:-1]), specs, strict=True)
    return jax.tree.unflatten(
        structure, [x.reshape(spec.shape).astype(spec.dtype) for x, spec in parts]
    )


def grown(local: Model, vector: Array, t: ArrayLike) -> Array:
    """`vector` after one step of `local`."""
    return as_vector(stepping.step(local, as_state(local, vector), t))


def rare() -> float:
    """A density at which any map is linear, and whose square does not underflow."""
    return 1e-150 if float_dtype() == np.float64 else 1e-18


def grown_even_if_empty(local: Model, vector: Array, t: ArrayLike, invaders: np.ndarray) -> Array:
    """`grown`, taking the limit at zero density, where a ratio or a power may be undefined."""
    nudged = ((vector == 0) | ~invaders).all() & invaders
    after, linear = jax.jvp(
        lambda vector: grown(local, vector, t),
        (jnp.where(nudged, rare(), vector),),
        (jnp.where(nudged, vector, 0),),
    )
    # `linear` is exactly zero, so it seeds nothing, and it has the derivatives of the limit.
    return jnp.where(nudged & (jnp.abs(after) < math.sqrt(rare())), linear, after)


@jit
def is_regular_when_empty(local: Model, invaders: tuple[bool, ...]) -> Array:
    """Whether `local` and its derivatives are finite where there are no invaders."""
    vector = jnp.where(np.array(invaders), 0, as_vector(stepping.start(local)))
    numbers, rest = eqx.partition((local, vector), eqx.is_inexact_array)
    results = jax.jvp(
        lambda numbers: grown(*eqx.combine(numbers, rest), 0),  # type: ignore[call-arg]
        (numbers,),
        (jax.tree.map(jnp.ones_like, numbers),),
    )
    return jnp.isfinite(jnp.stack(results)).all()


def invasion_matrix(local: Model, resident: Array, t: ArrayLike, invaders: np.ndarray) -> Array:
    """What one rare invader of each stage contributes to each, among the `resident` densities."""
    rows = np.flatnonzero(invaders)

    def offspring(densities: Array) -> Array:
        return grown(local, resident.at[rows].set(densities), t)[rows]

    return jax.jacfwd(offspring)(jnp.full(rows.size, rare(), float_dtype()))


@jit
def _probed(local: Model, marks: Array) -> tuple[dict[str, Array], Array]:
    counted = jax.grad(lambda vector: local.abundance(as_state(local, vector)) * 1.0)(marks)
    return stepping.observe(local, as_state(local, marks)), counted != 0


def find_stages(local: Model) -> Stages:
    """Name the numbers in the state of `local`. Called on the host."""
    paths = jax.tree.leaves_with_path(jax.eval_shape(lambda: stepping.start(as_arrays(local))))
    names, floats = [], []
    for path, spec in paths:
        if not isinstance(spec.dtype, np.dtype):
            raise PopjaxError(
                f"The state of {type(local).__name__} holds a random key, so every place would "
                "get the same draw. Wrap the whole model instead: pj.Noisy(Dispersal(...))."
            )
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "N"
        names += [name + (str(list(i)) if i else "") for i in np.ndindex(spec.shape)]
        floats += [is_float(spec)] * math.prod(spec.shape)
    population = np.array(floats)
    own_count = type(local).abundance is not Model.abundance
    if own_count or any(spec.shape for _, spec in paths):
        marks = np.random.RandomState(0).uniform(1, 2, len(names))
        observed, counted = jax.device_get(_probed(local, jnp.asarray(marks)))
        population &= counted | (not own_count)
        # An element of an array goes by the name of the observable that reports it.
        reported = {float(x): name for name, x in observed.items() if x.ndim == 0}
        names = [reported.get(m, n) if "[" in n else n for m, n in zip(marks, names, strict=True)]
    observables = tuple(observable_shapes(local).items())
    return Stages(tuple(names), tuple(population.tolist()), observables)


@jit
def _growth_trials(local: Model, times: Array, invaders: tuple[bool, ...]) -> tuple[Array, Array]:
    mask, first = np.array(invaders), as_vector(stepping.start(local))
    resident = jnp.where(mask, 0, first)

    def settle(resident: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        def per_head(factor: ArrayLike) -> Array:
            vector = jnp.where(mask, first * factor, resident)
            return grown(local, vector, t)[mask].sum() / vector[mask].sum()

        trials = invasion_matrix(local, resident, t, mask), jax.vmap(per_head)(_TRIAL_DENSITIES)
        return grown_even_if_empty(local, resident, t, mask), trials

    return jax.lax.scan(settle, resident, times)[1]


def greatest_growth(local: Model, invaders: np.ndarray, horizon: float) -> float:
    """The log of a generous growth factor, over times and densities. Called on the host.

    With an Allee effect the front is pushed from behind, by growth above that at low density.
    """
    later = np.linspace(32, max(horizon, 64), 32).astype(int)
    times = np.concatenate([np.arange(32), later])
    matrices, per_head = jax.device_get(
        _growth_trials(local, jnp.asarray(times), tuple(invaders.tolist()))
    )
    matrices = np.unique(np.nan_to_num(matrices, posinf=_MAX_GROWTH, neginf=0), axis=0)
    factors = np.append(np.abs(np.linalg.eigvals(matrices)), per_head[np.isfinite(per_head)])
    return math.log(np.clip(factors.max(), 1, _MAX_GROWTH))
