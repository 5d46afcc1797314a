"""Warns when a model or a measure reads past the end of an array, such as a covariate's record."""

import math
import weakref
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jaxtyping import Array

from popjax.compiler.index_checks import IndexChecks, checking, indexes_an_array
from popjax.compiler.tracing import is_number, trace
from popjax.compiler.user_calls import UserCalls, afresh
from popjax.compiler.user_code import listening, user_code_in
from popjax.core.errors import warn
from popjax.core.fields import as_arrays
from popjax.core.model import Model, State
from popjax.core.precision import precision
from popjax.core.stepping import observe, start, step

# A record of n years serves a continuous run of n years, which touches year n only as it ends.
_SHARE_OF_A_STEP_SPARED = 1e-6

_Check = Callable[..., checkify.Error]
# The calls are replaced when the user's code changes, so a check lasts as long as it is right.
_checks: weakref.WeakKeyDictionary[UserCalls, _Check] = weakref.WeakKeyDictionary()


def checked_run(model: Model, duration: float | None) -> None:
    """Inside `warn_of_overrun`, check the steps up to `duration`, or else the first step."""
    duration = duration or model.dt

    def observed_step(n: Array, state: State) -> State:
        observe(model, state)
        return step(model, state, n)

    with listening(IndexChecks()):
        if not model.capabilities().time.continuous:
            steps = math.floor(duration / model.dt + _SHARE_OF_A_STEP_SPARED)
            observe(model, jax.lax.fori_loop(0, steps, observed_step, start(model)))
            return
        steps = math.ceil(duration / model.dt - _SHARE_OF_A_STEP_SPARED)
        state = jax.lax.fori_loop(0, steps - 1, observed_step, start(model))
        model.step(state, jnp.asarray(duration - model.dt * (1 + _SHARE_OF_A_STEP_SPARED)))


def warn_of_overrun(calls: UserCalls, run: Callable[..., object], cases: Iterable[tuple]) -> None:
    """Warn if `run(*case)` reads out of range. That costs nothing unless `calls` index an array.

    Args:
        calls: The calls of the user's code in a trace of the same work.
        run: Does that work, or its `checked_run`.
        cases: Arguments for `run`, which differ only in their numbers.
    """
    if not indexes_an_array(calls):
        return
    with precision():
        for case in map(as_arrays, cases):
            numbers, rest = eqx.partition(case, is_number)
            if calls not in _checks:
                _checks[calls] = _compiled(run, numbers, rest)
            if found := _checks[calls](numbers).get():
                warn(
                    f"{found.partition(' (`check`')[0]} JAX gives the nearest element instead, so "
                    "the result is not that of your model. Shorten the run, lengthen the array, "
                    "or say what follows its end: x[t % len(x)] repeats it, and "
                    "x[jnp.minimum(t, len(x) - 1)] holds its last value."
                )
                return


def _compiled(run: Callable[..., object], numbers: tuple, rest: tuple) -> _Check:
    def checks(numbers: tuple) -> None:
        run(*eqx.combine(numbers, rest))

    with checking(True), afresh(), listening(IndexChecks()):
        jitted = jax.jit(lambda numbers: checkify.checkify(checks)(numbers)[0])
        return jitted.lower(numbers).compile()


def warn_of_overrun_until(model: Model, duration: float) -> None:
    """`warn_of_overrun` for a plain run, where no trace of it is at hand."""
    if user_code_in(model).present:
        with precision():
            calls = trace(_first_step, (model,)).user_calls
        _checks.pop(calls, None)  # it may have been for another duration
        warn_of_overrun(calls, lambda model: checked_run(model, duration), [(model,)])


def _first_step(model: Model) -> object:
    model = as_arrays(model)
    return observe(model, step(model, start(model), 0))
