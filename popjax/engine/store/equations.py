"""A record of the user's own equations that still means something under another version of JAX.

For each call of the user's code it holds the digest of the trace, and what the call gives at a few
arbitrary arguments. Equal digests show that nothing has changed, and unequal values that it has.
"""

import zlib
from collections.abc import Iterator, Mapping
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from popjax.compiler.jaxprs import all_equations
from popjax.compiler.user_calls import TracedCall, UserCalls, own_equations
from popjax.core.precision import precision

# One for each point: the size of real arguments, and the value of whole ones such as the time.
_SIZES = np.array([0.01, 0.3, 1.0, 3.0, 20.0, 300.0])
_WHOLE_NUMBERS = np.array([0, 1, 2, 7, 25, 400])
_TOLERANCES = {"float64": 1e-10, "float32": 1e-4}


class EquationSamples(TypedDict):
    """As JSON data."""

    digests: list[str]
    values: dict[str, list[float]]


def _all_traced(calls: UserCalls) -> Iterator[TracedCall]:
    yield from calls.traced.values()
    for inner in calls.nested:
        yield from _all_traced(inner)


def _is_plain(traced: TracedCall) -> bool:
    """Whether the call is quick and safe to make at any arguments, and runs no measure."""
    jaxpr = traced.jaxpr.jaxpr
    return (
        not traced.outcome.fingerprint.callbacks
        and not jaxpr.effects
        and all(isinstance(x.dtype, np.dtype) for x in traced.jaxpr.in_avals)
        and all(e.primitive.name not in ("scan", "while") for e in own_equations(jaxpr))
        and all(e.params.get("name") != "traced_by_popjax" for e in all_equations(jaxpr))
    )


def _points(traced: TracedCall) -> list[np.ndarray]:
    points = []
    for path, kind in zip(traced.call.paths, traced.jaxpr.in_avals, strict=True):
        generator = np.random.RandomState(zlib.crc32(path.encode()))
        shares = generator.uniform(0.1, 0.9, (len(_SIZES), *kind.shape))
        # A share is a valid value for most parameters, which are in a method's first argument.
        is_parameter = path.startswith("[0][0].")
        values = shares.T * (1 if is_parameter else _SIZES)
        whole = kind.dtype.kind != "f"
        points.append((0 * values + _WHOLE_NUMBERS if whole else values).T.astype(kind.dtype))
    return points


def _summary(traced: TracedCall, points: list[Array]) -> Array:
    def at(_: Array, *arguments: Array) -> Array:
        outputs = jaxpr_as_fun(traced.jaxpr)(*arguments)
        real = [x for x in map(jnp.ravel, outputs) if jnp.issubdtype(x.dtype, jnp.floating)]
        flat = jnp.concatenate([jnp.zeros(1), *real])
        bounded = jnp.nan_to_num(jnp.arcsinh(flat), nan=-1.0, posinf=-2.0, neginf=-3.0)
        return jnp.mean(bounded * jnp.linspace(1, 2, flat.size))

    return jax.vmap(at)(jnp.asarray(_SIZES), *points)


def record_equations(calls: UserCalls, dtype: str) -> EquationSamples:
    """The record of `calls`, which were traced in the precision `dtype`."""
    traced = list(_all_traced(calls))
    digests: dict[str, set[bytes]] = {}
    for each in traced:
        digests.setdefault(each.call.label, set()).add(each.outcome.fingerprint.digest)
    plain = {
        each.call.label: each
        for each in traced
        if len(digests[each.call.label]) == 1 and each.call.dtype == dtype and _is_plain(each)
    }
    values: Mapping[str, Array] = {}
    if plain:
        with precision(dtype):
            summaries = jax.jit(lambda at: {k: _summary(v, at[k]) for k, v in plain.items()})
            values = summaries({label: _points(each) for label, each in plain.items()})
    return {
        "digests": sorted({digest.hex()[:16] for each in digests.values() for digest in each}),
        "values": {label: np.asarray(x).tolist() for label, x in values.items()},
    }


def changed_function(there: EquationSamples, here: EquationSamples, dtype: str) -> str | None:
    """The name of a function that gives other values than it did, if there is one."""
    for label in sorted(there["values"].keys() & here["values"].keys()):
        old, new = there["values"][label], here["values"][label]
        if not np.allclose(old, new, rtol=0, atol=_TOLERANCES[dtype]):
            return label.rpartition(" ")[0]
    return None
