"""Derivatives of any measure with respect to parameters."""

import functools
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.compiler.tracing import jit
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays, option
from popjax.core.labels import Labels
from popjax.core.measure import Measure, Results, as_measure
from popjax.core.model import Model, State
from popjax.core.paths import check_scalar_paths, get_parameter, parameters, set_parameters
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, is_float, status_if, with_status
from popjax.core.stepping import start
from popjax.measures.orbit import as_names
from popjax.measures.regime import Regime

# Rates that are often near zero, so that a change in them is judged against a fixed size.
_EXPONENTS = ("lyapunov", "lyapunov_spectrum", "growth_rate")
_PERTURBATION = "_perturbation"


class Sensitivity(Measure):
    """The derivatives of a measure: `<variable>_sensitivity` and `<variable>_elasticity`.

    Both lie along `wrt`. The sensitivity of y to p is dy/dp, and the elasticity is (p / y) dy/dp.
    Where a result rests on a chaotic orbit its derivative has no meaning, and the cell has the
    status "not-differentiable".

    Args:
        measure: A measure, any function from a model to a dict of arrays, or a list of them.
        wrt: Paths such as "b", "fertility[2]" or "initial.L". The path of an array stands for each
            of its elements. By default every parameter.
        max_amplification: A cell is flagged if a relative change in the initial state changes a
            result by more than this many times as much.
    """

    measure: Any = eqx.field(converter=as_measure)
    wrt: tuple[str, ...] | None = option(None, converter=as_names)
    max_amplification: float = option(1e3, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(limit := self.max_amplification, numbers.Real) or not limit > 0:
            raise PopjaxError(f"max_amplification must be a number above 0, not {limit!r}.")

    def _paths(self, model: Model) -> list[str]:
        paths = []
        for path in self.wrt or parameters(model):
            indices = np.ndindex(np.shape(get_parameter(model, path)))
            paths += [path + (str(list(index)) if index else "") for index in indices]
        if not paths:
            raise PopjaxError(
                f"{type(model).__name__} has no parameter. Declare one with pj.param, or give "
                "wrt=['initial.N']."
            )
        check_scalar_paths(model, paths)
        return paths

    def _measure(self, model: Model) -> Results:
        paths = self._paths(model)
        at = jnp.stack([jnp.asarray(get_parameter(model, path), float_dtype()) for path in paths])

        def measured(x: Array) -> tuple[Results, Results]:
            varied = set_parameters(model, dict(zip(paths, x[:-1], strict=True)))
            results = self.measure(_perturbed(varied, x[-1]))
            return _smooth(results), results

        slopes, results = jax.jacfwd(measured, has_aux=True)(jnp.append(at, 0))
        derivatives = {}
        for name, slope in slopes.items():
            value = results[name][..., None]
            sensitivity = jnp.where(jnp.isfinite(value), slope[..., :-1], jnp.nan)
            derivatives[f"{name}_sensitivity"] = sensitivity
            elasticity = sensitivity * at / jnp.where(value == 0, 1, value)
            derivatives[f"{name}_elasticity"] = jnp.where(value == 0, jnp.nan, elasticity)
        chaotic = self._is_chaotic(model, results, slopes, at)
        status = first_failure(results["status"], status_if(chaotic, Status.NOT_DIFFERENTIABLE))
        return with_status(derivatives, status)

    def _is_chaotic(self, model: Model, results: Results, slopes: Results, at: Array) -> Array:
        """Whether the derivatives are ruled by the divergence of nearby orbits."""
        limit = self.max_amplification
        huge, any_known, all_lost = jnp.bool_(False), jnp.bool_(False), jnp.bool_(True)
        if "regime" in results and limit < np.inf:
            huge = (results["regime"] == Regime.CHAOTIC).any()
        for name, slope in slopes.items():
            known = jnp.isfinite(results[name])
            size = jnp.where(known, jnp.abs(results[name]), 0).max(initial=0)
            size += 1e-3 / model.dt if name in _EXPONENTS else 0
            slope = jnp.where(known[..., None], jnp.abs(slope), 0)
            huge |= (slope[..., -1] > limit * size + jnp.finfo(float_dtype()).tiny ** 0.5).any()
            # An orbit that starts on a map's peak forgets the perturbation, but not its parameters.
            huge |= (slope[..., :-1] * jnp.abs(at) > 1e3 * limit * jnp.maximum(size, 1)).any()
            all_lost &= ~jnp.isfinite(slope).all() | ~known.any()
            any_known |= known.any()
        return huge | (any_known & all_lost)

    def _labels(self, model: Model) -> Labels:
        inner = self.measure.labels(model)
        shapes = eqx.filter_eval_shape(_smooth_results, self.measure, as_arrays(model))
        ordered = [name for name in (*inner.dims, *shapes) if name in shapes]
        dims = {
            f"{name}_{kind}": (*inner.dims_of(name, shapes[name].ndim), "wrt")
            for name in ordered
            for kind in ("sensitivity", "elasticity")
        }
        return Labels(dims, {**inner.coords, "wrt": self._paths(model)}, inner.attrs)

    def _horizon(self) -> float | None:
        return self.measure.time_simulated()


def _smooth(results: Results) -> Results:
    """The results that have a derivative."""
    smooth = {name: value for name, value in results.items() if is_float(value)}
    if not smooth:
        raise PopjaxError(
            f"The measure gives only whole numbers ({', '.join(results)}), which have no "
            "derivative. Return at least one real number."
        )
    return smooth


@jit
def _smooth_results(measure: Measure, model: Model) -> Results:
    return _smooth(measure(model))


def _perturbed(model: Model, share: Array) -> Model:
    """`model`, starting from a state that is changed by about that `share`.

    A subclass is the one way to reach every run that a user's function might make.
    """
    earlier = vars(model).get(_PERTURBATION)
    copy = object.__new__(_perturbable(type(model)) if earlier is None else type(model))
    vars(copy).update(vars(model), **{_PERTURBATION: share if earlier is None else earlier + share})
    return copy


@functools.lru_cache(maxsize=256)
def _perturbable(base: Any) -> Any:
    def initial_state(self: Model) -> State:
        plain = object.__new__(base)
        vars(plain).update(vars(self))
        share, state, written = vars(plain).pop(_PERTURBATION), start(plain), plain.initial_state()
        empty = jnp.array([(x == 0).all() for x in jax.tree.leaves(state) if is_float(x)]).all()
        generator = np.random.RandomState(0)

        def moved(x: Array, moves: bool) -> Array:
            if not moves:
                return x
            return x + share * (x + empty) * generator.uniform(0.5, 1.5, x.shape).astype(x.dtype)

        state = jax.tree.map(moved, state, plain.capabilities().state.dynamic(state))
        return {key: state[key] for key in written} if isinstance(written, Mapping) else state

    field = eqx.field(default=None, kw_only=True, repr=False, metadata={"hidden": True})
    namespace = {
        "__annotations__": {_PERTURBATION: Any},
        _PERTURBATION: field,
        "__module__": base.__module__,
    }
    subclass = type(base)(base.__name__, (base,), namespace)
    # Set afterwards, or `Model` would apply `initial` again and undo the perturbation.
    subclass.initial_state = initial_state
    return subclass
