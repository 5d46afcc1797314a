"""Records the calls of the user's code that go into a trace, and traces them again later.

popjax's own code does not change within a process. So a trace still holds if each of these calls
still traces to the same equations, which takes milliseconds to find out where the whole may take
seconds. Nothing need be known of what the user's code reads, or of the model's family.
"""

import contextvars
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import ArrayLike, PyTree

from popjax.compiler.fingerprint import Fingerprint, fingerprint
from popjax.compiler.footprint import inner_jaxprs
from popjax.compiler.user_code import Listener, UserFunction, defined_in, listening, user_code_in
from popjax.core.precision import float_dtype, precision

JAX_FOLDER, POPJAX_FOLDER = Path(jax.__file__).parent, Path(__file__).parent.parent
_PLAIN = (bool, int, float, complex, str, bytes, np.generic)

_generation = jax.make_user_context(0)
_generations = itertools.count(1)


def afresh() -> AbstractContextManager[object]:
    """Hide JAX's own traces, which it keeps for a `jit` or loop body whatever that now reads."""
    return _generation(next(_generations))


class Signature:
    """A key for a pytree's structure and for `leaves`, which need not be hashable or comparable."""

    def __init__(self, structure: object, leaves: Sequence[object]) -> None:
        self._held = leaves  # so that no id is reused
        self._parts = structure, tuple(map(_leaf_key, leaves))

    def __hash__(self) -> int:
        return hash(self._parts)

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Signature) and self._parts == other._parts
        except (TypeError, ValueError):  # an option that is an array or a table
            return False


def _leaf_key(leaf: object) -> object:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype, leaf.weak_type
    if eqx.is_array(leaf):
        return fingerprint(leaf).digest
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return type(leaf), leaf


def spec_of(number: ArrayLike) -> jax.ShapeDtypeStruct:
    """The shape and type with which JAX would trace `number`."""
    kind = jax.typeof(number)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def with_own_constants(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    """`jaxpr` with copies of its NumPy constants, which the user may later change in place."""
    copies = [x if isinstance(x, jax.Array) else np.array(x) for x in jaxpr.consts]
    return ClosedJaxpr(jaxpr.jaxpr, copies)


def is_library_call(equation: JaxprEqn) -> bool:
    """Whether `equation` calls a function of JAX's or popjax's, such as `jnp.interp`."""
    called = inner_jaxprs(equation.params.get("jaxpr") or equation.params.get("call_jaxpr"))
    if equation.primitive.name == "scan" or not called:
        return False
    file = Path(called[0].debug_info.func_filename or "")
    return file.is_relative_to(JAX_FOLDER) or file.is_relative_to(POPJAX_FOLDER)


def own_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of `jaxpr` at every depth, except for calls of library functions."""
    for equation in itertools.filterfalse(is_library_call, jaxpr.eqns):
        yield equation
        for inner in inner_jaxprs(tuple(equation.params.values())):
            yield from own_equations(inner)


class Outcome(NamedTuple):
    """What tracing a call yields."""

    fingerprint: Fingerprint
    #: How the result is laid out, with whatever in it is not an array.
    layout: Signature
    #: Whether the result is mere data, with no code in it for popjax to call.
    is_data: bool


def _in_order(node: PyTree) -> PyTree:
    """`node` with its dicts as lists, since JAX sorts their keys and popjax heeds their order."""
    if isinstance(node, Mapping):
        return [(key, _in_order(value)) for key, value in node.items()]
    return list(map(_in_order, node)) if type(node) in (tuple, list) else node


class UserCall:
    """One call of the user's code, with shapes in place of the arguments that were being traced."""

    def __init__(self, function: UserFunction, arguments: tuple, named: dict[str, PyTree]) -> None:
        self.function = function
        # To JAX a subclass of dict is a leaf, which would hide the arrays in it.
        given = jax.tree.map(lambda x: dict(x) if isinstance(x, dict) else x, (arguments, named))
        found, self._structure = jax.tree.flatten_with_path(given)
        self._leaves = [spec_of(x) if isinstance(x, jax.core.Tracer) else x for _, x in found]
        self.dtype, self._context = float_dtype(), contextvars.copy_context()
        #: Where each argument of the jaxpr lies among those of the call.
        self.paths = [jax.tree_util.keystr(at) for at, x in found if isinstance(x, jax.core.Tracer)]
        self.signature = Signature(self._structure, [*function, self.dtype, *self._leaves])

    @property
    def label(self) -> str:
        """The function's name and a digest of its arguments, the same in any process."""
        given = [(x.shape, x.dtype) if _is_spec(x) else x for x in self._leaves]
        return f"{self.function} {fingerprint([self.paths, given]).digest.hex()[:8]}"

    def trace(self) -> tuple[ClosedJaxpr, Outcome]:
        """Trace the call as the user's code now stands. Do so inside `afresh`."""
        with precision(self.dtype) if float_dtype() != self.dtype else nullcontext():
            return self._context.copy().run(self._trace)

    def _trace(self) -> tuple[ClosedJaxpr, Outcome]:
        layouts = []

        def flat(*traced: jax.Array) -> list[jax.Array]:
            source = iter(traced)
            leaves = [next(source) if _is_spec(x) else x for x in self._leaves]
            arguments, named = jax.tree.unflatten(self._structure, leaves)
            result = _in_order(self.function(*arguments, **named))
            leaves, structure = jax.tree.flatten(result)
            rest = [None if eqx.is_array(x) else x for x in leaves]
            is_data = all(x is None or isinstance(x, _PLAIN) for x in rest)
            layouts.append((Signature(structure, rest), is_data and not _holds_code(result)))
            return [x for x in leaves if eqx.is_array(x)]

        with listening(None):
            jaxpr = jax.make_jaxpr(flat)(*filter(_is_spec, self._leaves))
            derivative = _custom_derivative(jaxpr)
        return with_own_constants(jaxpr), Outcome(fingerprint([jaxpr, derivative]), *layouts[0])


def _is_spec(leaf: object) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _holds_code(result: object) -> bool:
    return user_code_in(result).present


def _custom_derivative(jaxpr: ClosedJaxpr) -> ClosedJaxpr | None:
    """The derivative of `jaxpr`, if it has rules of the user's, which a plain trace leaves out."""
    names = {equation.primitive.name for equation in own_equations(jaxpr.jaxpr)}
    if not names & {"custom_jvp_call", "custom_vjp_call"}:
        return None
    derivative = jax.vjp if "custom_vjp_call" in names else jax.linearize

    def differentiated(*arguments: jax.Array) -> PyTree:
        real, rest = eqx.partition(arguments, eqx.is_inexact_array)

        def outputs(real: PyTree) -> PyTree:
            return eqx.filter(jaxpr_as_fun(jaxpr)(*eqx.combine(real, rest)), eqx.is_inexact_array)

        values, linear = derivative(outputs, real)
        return linear(values if derivative is jax.vjp else real)

    return jax.make_jaxpr(differentiated)(*jaxpr.in_avals)


class TracedCall(NamedTuple):
    """A call, and what it traced to when it was recorded."""

    call: UserCall
    jaxpr: ClosedJaxpr
    outcome: Outcome


@dataclasses.dataclass(eq=False)
class UserCalls(Listener):
    """All that one trace took from the user's code."""

    #: Whether these calls alone show that the trace still holds.
    suffice: bool = True
    traced: dict[Signature, TracedCall] = dataclasses.field(default_factory=dict)
    #: Those of the traces, such as measures, that the user's code itself made use of.
    nested: set["UserCalls"] = dataclasses.field(default_factory=set)
    _pending: dict[Signature, UserCall] = dataclasses.field(default_factory=dict)
    _definitions: dict[tuple[type, str], object] = dataclasses.field(default_factory=dict)

    def calling(self, function: UserFunction, arguments: tuple, named: dict[str, PyTree]) -> None:
        call = UserCall(function, arguments, named)
        self._pending.setdefault(call.signature, call)

    def looked_up(self, owner: type, name: str, definition: object) -> None:
        self._definitions[owner, name] = definition

    def include(self, inner: "UserCalls") -> None:
        """Take in the calls of a trace that this one is built on."""
        self.suffice &= inner.suffice
        self.traced |= inner.traced
        self.nested |= inner.nested
        self._definitions |= inner._definitions

    def finish(self) -> None:
        """Trace each of the recorded calls by itself."""
        pending, self._pending = self._pending, {}
        with afresh():
            for signature in pending.keys() - self.traced.keys():
                try:
                    jaxpr, outcome = pending[signature].trace()
                except Exception:  # it needs more than its arguments' shapes
                    self.suffice = False
                    continue
                self.traced[signature] = TracedCall(pending[signature], jaxpr, outcome)
                # A callback may be a new closure each time, which says nothing of a change.
                self.suffice &= outcome.is_data and not outcome.fingerprint.callbacks

    def still_hold(self) -> bool:
        """Whether the user's code would now give what it gave."""
        if not self.suffice or any(
            defined_in(*place)[1] is not definition
            for place, definition in self._definitions.items()
        ):
            return False
        # An error is left for the whole trace to raise, which can explain it.
        with suppress(Exception), afresh():
            return all(call.trace()[1] == outcome for call, _, outcome in self.traced.values())
        return False
