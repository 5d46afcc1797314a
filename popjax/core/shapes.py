"""The shapes of a model's observables, found without running it."""

from collections import OrderedDict

from jaxtyping import Array

from popjax.compiler.tracing import trace
from popjax.core.fields import as_arrays
from popjax.core.model import Model
from popjax.core.stepping import observe, start


def observable_shapes(
    model: Model, names: tuple[str, ...] | None = None
) -> dict[str, tuple[int, ...]]:
    """The shape of each observable, in the order in which the model lists them."""
    observables = trace(_first_observables, (model, names)).outputs
    return {name: spec.shape for name, spec in observables.items()}


def _first_observables(model: Model, names: tuple[str, ...] | None) -> OrderedDict[str, Array]:
    model = as_arrays(model)
    values = observe(model, start(model), names)
    # JAX sorts a dict's keys, so the model's own order shows only on a state it made itself.
    order = [*(names or model.observe(model.initial_state())), *values]
    return OrderedDict((name, values[name]) for name in order)
