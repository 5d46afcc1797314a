"""The one cache of traces, and so of compiled code. It never serves code that has since changed."""

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr
from jaxtyping import ArrayLike, PyTree

from popjax.compiler.fingerprint import Fingerprint, fingerprint
from popjax.compiler.frozen_draws import DrawWatch
from popjax.compiler.user_calls import Signature, UserCalls, afresh, spec_of, with_own_constants
from popjax.compiler.user_code import current_listener, in_user_code, listening, user_code_in
from popjax.core.loop import is_tracing_for_tiles

_P = ParamSpec("_P")
_T = TypeVar("_T")

_MAX_TRACES_KEPT = 128
# The settings of JAX's that change what a function traces to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)

_traces: OrderedDict[Signature, "Trace"] = OrderedDict()
_lock = threading.RLock()
_enclosing: ContextVar[UserCalls | None] = ContextVar("enclosing", default=None)


def is_number(leaf: object) -> bool:
    """Whether `leaf` is passed to compiled code at each call, as against being built into it."""
    return isinstance(leaf, float) or eqx.is_array(leaf)


@dataclasses.dataclass(eq=False)
class Trace:
    """A function's equations, which take the numbers among its arguments in order."""

    jaxpr: ClosedJaxpr
    #: The function's result, with the shape and type of each array in its place.
    outputs: PyTree
    user_calls: UserCalls
    #: Taken only where `user_calls` cannot show that the trace still holds.
    fingerprint: Fingerprint | None = None
    _derived: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, *arguments: PyTree) -> PyTree:
        """The result for these `arguments`, compiled. It can be differentiated and batched."""
        compiled = self.derived("jit", lambda: _jitted(self.jaxpr))
        outputs = compiled(*filter(is_number, jax.tree.leaves(arguments)))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), outputs)

    def derived(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """`make()`, which is kept for as long as this trace is."""
        with _lock:
            if key not in self._derived:
                self._derived[key] = make()
            return self._derived[key]


def trace(
    function: Callable[..., PyTree],
    arguments: tuple,
    specs: Sequence[jax.ShapeDtypeStruct] | None = None,
) -> Trace:
    """The trace of `function(*arguments)`, reused while only the numbers in `arguments` change.

    Args:
        function: One of popjax's own, defined at module level. The user's code belongs in
            `arguments`, where a change to it is noticed.
        arguments: Pytrees, such as models and measures.
        specs: The shape and type to give each number, if not its own.
    """
    leaves, structure = jax.tree.flatten(arguments)
    source = iter(specs or map(spec_of, filter(is_number, leaves)))
    leaves = [next(source) if is_number(leaf) else leaf for leaf in leaves]
    settings = [is_tracing_for_tiles(), *(getattr(jax.config, name) for name in _SETTINGS)]
    key = Signature(structure, [function, *settings, *leaves])
    with _lock:
        found = _traces.get(key)
    if found is None or not found.user_calls.still_hold():
        new = _traced(function, jax.tree.unflatten(structure, leaves))
        found = found if found is not None and _are_alike(found, new) else new
    with _lock:
        _traces.pop(key, None)
        # Code that encloses a value from the caller's own `jit` or `grad` serves only this once.
        if not any(isinstance(x, jax.core.Tracer) for x in found.jaxpr.consts):
            _traces[key] = found
        if len(_traces) > _MAX_TRACES_KEPT:
            _traces.popitem(last=False)
    if (outer := _enclosing.get()) is not None:
        if outer is current_listener():
            outer.include(found.user_calls)
        elif in_user_code():
            outer.nested.add(found.user_calls)
    return found


def _traced(function: Callable[..., PyTree], arguments: tuple) -> Trace:
    specs, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    code = user_code_in(arguments)
    calls, draws = UserCalls(suffice=not code.unwatched), DrawWatch(code.present)

    def run(listener: UserCalls) -> tuple[ClosedJaxpr, PyTree]:
        token = _enclosing.set(listener)
        try:
            with afresh() if code.present else nullcontext(), listening(listener):
                return jax.make_jaxpr(
                    lambda numbers: function(*eqx.combine(numbers, rest)), return_shape=True
                )(specs)
        finally:
            _enclosing.reset(token)

    jaxpr, outputs = run(calls)
    with draws.noticing_new_generators():
        calls.finish()
    if draws.report(calls, lambda: run(UserCalls())):
        calls.suffice = False
    traced = Trace(with_own_constants(jaxpr), outputs, calls)
    if not calls.suffice and not any(isinstance(x, jax.core.Tracer) for x in jaxpr.consts):
        # Each call's own digest covers any rule of the user's for its derivative.
        digests = {each.outcome.fingerprint.digest for each in calls.traced.values()}
        traced.fingerprint = fingerprint([jaxpr, digests])
    return traced


def _are_alike(old: Trace, new: Trace) -> bool:
    layouts = [Signature(jax.tree.structure(each.outputs), []) for each in (old, new)]
    known = old.fingerprint is not None
    return known and old.fingerprint == new.fingerprint and layouts[0] == layouts[1]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: PyTree


def jit(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """`equinox.filter_jit` for a function that takes a model, whose code may change."""

    def split(arguments: tuple, named: dict[str, PyTree]) -> tuple[PyTree, _Static]:
        arrays, rest = eqx.partition(function(*arguments, **named), eqx.is_array)
        return arrays, _Static(rest)

    @functools.wraps(function)
    def compiled(*arguments: _P.args, **named: _P.kwargs) -> _T:
        arrays, rest = trace(split, (arguments, named))(arguments, named)
        return eqx.combine(arrays, rest.value)

    return compiled


def _jitted(jaxpr: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
    @jax.jit
    def traced_by_popjax(*numbers: ArrayLike) -> list[jax.Array]:
        return jax.extend.core.jaxpr_as_fun(jaxpr)(*numbers)

    return traced_by_popjax
