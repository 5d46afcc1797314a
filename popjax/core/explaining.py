"""Explains the usual slips in a user's method."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import jax

from popjax.core.errors import PopjaxError, unknown_name
from popjax.core.model import State


@contextmanager
def explaining(model: object, method: str, state: State = None) -> Iterator[None]:
    """Turn the usual slips in a user's method into messages that say how to mend them."""
    where = f"{type(model).__name__}.{method}"
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise PopjaxError(
            f"{where} branches on a value that changes from step to step or from cell to cell. "
            "Use jnp.where, jnp.minimum or jnp.maximum in place of if, min and max."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise PopjaxError(
            f"{where} passes the state, the time or a parameter to code that JAX cannot compile. "
            "Use jax.numpy in place of numpy, math, float(), int() and list indexing."
        ) from error
    except KeyError as error:
        if not isinstance(state, Mapping) or not error.args or error.args[0] in state:
            raise
        raise PopjaxError(
            f"In {where}: " + unknown_name("entry", error.args[0], map(str, state), "the state")
        ) from error
