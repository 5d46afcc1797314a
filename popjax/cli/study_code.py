"""Traces the user's code in a call of a driver, without running the driver."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from popjax.compiler.fingerprint import fingerprint
from popjax.compiler.tracing import trace
from popjax.compiler.user_calls import UserCalls
from popjax.compiler.user_code import user_code_in
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.measure import Measure, Results, as_measure
from popjax.core.model import Model, discretised_for
from popjax.core.precision import precision
from popjax.core.stepping import observe, start, step
from popjax.engine.store.upgrades import Code


def study_code(arguments: Mapping[str, Any]) -> Code:
    """Trace each model among a driver's `arguments`, and the measure if there is one."""
    pieces = jax.tree.leaves(
        {name: value for name, value in arguments.items() if name != "measure"},
        is_leaf=lambda node: isinstance(node, Model),
    )
    is_visible = not user_code_in([x for x in pieces if not isinstance(x, Model)]).present
    measure = as_measure(arguments["measure"]) if "measure" in arguments else None
    calls, traces = UserCalls(), []
    with precision():
        for model in pieces:
            if isinstance(model, Model) and user_code_in((model, measure)).present:
                model = discretised_for(model, {}, measure.time_simulated() if measure else None)
                traces.append(trace(_every_method, (model, np.zeros((), int))))
                traces += [trace(_measured, (model, measure))] if measure else []
    for each in traces:
        calls.include(each.user_calls)
    digest, callbacks = fingerprint([each.jaxpr for each in traces])
    return Code(digest.hex(), calls, "float64", is_visible and not callbacks)


def _every_method(model: Model, number: jax.Array) -> object:
    model = as_arrays(model)
    state = step(model, start(model), number)
    seen = observe(model, state)
    results = [state, seen, model.profiles(state), model.abundance(state)]
    if type(model).set_observables is not Model.set_observables:
        with suppress(PopjaxError):  # not every observable can be set
            results.append(model.set_observables(state, seen))
    return results


def _measured(model: Model, measure: Measure) -> Results:
    return measure(model)
