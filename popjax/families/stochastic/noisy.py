"""Environmental and demographic noise around any map."""

import itertools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.capabilities import Capabilities
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.explaining import explaining
from popjax.core.fields import ParamInfo, as_parameter, option
from popjax.core.model import Model, State, is_random
from popjax.core.precision import float_dtype
from popjax.core.stepping import check_same_shapes
from popjax.families.stochastic.base import Level, Stochastic, level, without_tangent_if
from popjax.families.stochastic.draws import normals, poisson, with_slope_of


class Noisy(Stochastic):
    """Any map, with noise added to each entry x of the state that its step predicts.

        environmental:  x exp(environmental Z), with Z standard normal
        demographic:    demographic Poisson(x / demographic)

    The map's parameters keep their names, so "r" and "skeleton.r" are the same path.

    Args:
        skeleton: The map.
        environmental: The standard deviation on `scale`: a number, or a dict by entry of the state.
        demographic: The size of one individual in the map's units, so 1 if it counts individuals;
            a number or a dict. By default there is no demographic noise.
        scale: "log", "sqrt" or "raw": where environmental noise is added.
        correlation: The correlation of environmental noise between entries; by default none.
        observation: The size of counting errors, which only `ParticleFilter` uses.
        replicate: The number of the random stream. Sweep it to repeat a run.
        seed: Chooses another family of streams.
        common_noise: Whether all cells of a sweep with the same `replicate` share their draws.
    """

    skeleton: Model = eqx.field()  # type: ignore[misc]
    environmental: Level = level(0.0, "standard deviation of environmental noise")
    demographic: Level = level(None, "size of one individual, for demographic noise")
    scale: str = option("log", kw_only=True)
    correlation: float | None = eqx.field(
        default=None,
        converter=as_parameter,
        kw_only=True,
        metadata={"popjax": ParamInfo(0, 1, description="correlation of environmental noise")},
    )

    def __check_init__(self) -> None:
        if not isinstance(self.skeleton, Model):
            checked_model(self.skeleton)
        if self.skeleton.capabilities().time.continuous or self.skeleton.dt != 1:
            raise PopjaxError(
                f"Noisy adds noise at each step of a map, but {type(self.skeleton).__name__} runs "
                "in continuous time, where the result would depend on the step size. Use a map."
            )
        check_choice("scale", self.scale, ("log", "sqrt", "raw"))

    def _driven(self, state: State, t: Array, key: Array) -> State:
        inner = self.skeleton
        if self.demographic is not None:
            counted = jnp.any(
                jnp.array([jnp.any(x > 0) for x in jax.tree.leaves(self.demographic)])
            )
            state = without_tangent_if(counted & (inner.abundance(state) == 0), state)
        with explaining(inner, "step", state):
            if noise := inner.capabilities().noise:
                after = noise.step(state, t, jax.random.fold_in(key, 1))
            else:
                after = inner.step(state, t)
        check_same_shapes(f"{type(inner).__name__}.step", state, after)
        return self._disturbed(jax.tree.map(jnp.asarray, after), key)

    def _disturbed(self, state: State, key: Array) -> State:
        leaves, structure = jax.tree.flatten(state)
        moving = np.flatnonzero(jax.tree.leaves(self.capabilities().state.dynamic(state)))
        if not len(moving):
            raise PopjaxError(
                f"The state of {type(self.skeleton).__name__} holds no real number to add noise "
                "to. Write its initial state with floats, such as 1.0."
            )
        deviations = self._levels("environmental", state, moving)
        individuals = self._levels("demographic", state, moving)
        shapes = [leaves[at].shape for at in (*deviations, *individuals)]
        ends = list(itertools.accumulate((int(np.prod(shape)) for shape in shapes), initial=0))
        flat = normals(key, (ends[-1] + (self.correlation is not None),))
        draws = (flat[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False))
        for at, deviation in deviations.items():
            z = next(draws)
            if self.correlation is not None:
                z = jnp.sqrt(self.correlation) * flat[-1] + jnp.sqrt(1 - self.correlation) * z
            leaves[at] = shifted(leaves[at], deviation * z, self.scale)
        for at, individual in individuals.items():
            mean, size = leaves[at], jnp.where(individual > 0, individual, 1)
            drawn = with_slope_of(size * poisson(next(draws), mean / size), mean)
            leaves[at] = jnp.where(individual > 0, drawn, mean)
        return jax.tree.unflatten(structure, leaves)

    def _levels(self, kind: str, state: State, moving: np.ndarray) -> dict[int, Array]:
        """The level of one kind of noise for each leaf of the state that has it, by position."""
        given = getattr(self, kind)
        levels = {} if given is None else dict.fromkeys(map(int, moving), given)
        found = jax.tree_util.tree_leaves_with_path(state)
        if isinstance(given, Mapping):
            names = {
                at: jax.tree_util.keystr(found[at][0][-1:]).strip(".[']") or "N" for at in levels
            }
            for name in given:
                check_choice("entry", name, names.values(), f"For {kind} noise, the state")
            levels = {at: given[name] for at, name in names.items() if name in given}
        for at, value in levels.items():
            if np.shape(value) not in ((), found[at][1].shape):
                raise PopjaxError(
                    f"{kind} has shape {np.shape(value)}, which the entries of the state do not. "
                    "Give one number, or a dict with one for each entry."
                )
        return {at: jnp.asarray(value, float_dtype()) for at, value in levels.items()}

    def _draws(self) -> Array | bool:
        random = jnp.asarray(is_random(self.skeleton))
        for size in jax.tree.leaves((self.environmental, self.demographic)):
            random |= jnp.any(size > 0)
        return random

    def initial_state(self) -> State:
        return self.skeleton.initial_state()

    def observe(self, state: State) -> dict[str, Array]:
        return self.skeleton.observe(state)

    def profiles(self, state: State) -> dict[str, Array]:
        return self.skeleton.profiles(state)

    def set_observables(self, state: State, values: Mapping[str, Array | float]) -> State:
        return self.skeleton.set_observables(state, values)

    def abundance(self, state: State) -> Array:
        return self.skeleton.abundance(state)

    def capabilities(self) -> Capabilities:
        return self._with_noise(
            self.skeleton.capabilities().forwarded(self, "skeleton"), self.scale
        )

    def _without_noise(self) -> Model:
        return self.skeleton


def shifted(x: Array, change: Array, scale: str) -> Array:
    """`x` moved by `change` on `scale`. On the square-root scale, 0 is a floor and stays 0."""
    if scale == "sqrt":
        root = jnp.sqrt(jnp.where(x == 0, 1, x))
        return jnp.where(x == 0, x, jnp.maximum(root + change, 0) ** 2)
    return x * jnp.exp(change) if scale == "log" else x + change
