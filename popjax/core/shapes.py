"""The shapes of a model's observables, found without running it."""

from collections.abc import Hashable

import jax

from popjax.compiler.captured import tracing_key
from popjax.core.fields import as_arrays
from popjax.core.model import Model
from popjax.core.precision import float_dtype
from popjax.core.stepping import observe, start

# Drivers ask for these shapes several times, and tracing a structured model takes a second.
_shapes: dict[Hashable, dict[str, tuple[int, ...]]] = {}
_MAX_SHAPES_KEPT = 64


def observable_shapes(
    model: Model, names: tuple[str, ...] | None = None
) -> dict[str, tuple[int, ...]]:
    """The shape of each observable, in the order in which the model lists them."""
    try:
        key = tracing_key(model), names, float_dtype()
        known = _shapes.get(key)
    except (TypeError, ValueError):  # an option that cannot be hashed or compared
        return _traced_shapes(model, names)
    if known is None:
        if len(_shapes) >= _MAX_SHAPES_KEPT:
            _shapes.clear()
        known = _shapes[key] = _traced_shapes(model, names)
    return dict(known)


def _traced_shapes(model: Model, names: tuple[str, ...] | None) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}

    def record() -> None:
        ready = as_arrays(model)
        values = observe(ready, start(ready), names)
        # JAX sorts a dict's keys, so the model's own order shows only on a state it made itself.
        order = [*(names or ready.observe(ready.initial_state())), *values]
        shapes.update({name: values[name].shape for name in order})

    jax.eval_shape(record)
    return shapes
