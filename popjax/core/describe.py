"""Plain-data descriptions of models and measures, for the record that a result keeps."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

_MAX_NUMBERS_SPELT_OUT = 10_000


def describe(node: Any, *, defaults: bool = True) -> Any:
    """`node` as strict JSON data: a module becomes its class's `name` and its fields.

    Without `defaults`, the fields that are left at their defaults are left out.
    """
    part = functools.partial(describe, defaults=defaults)
    if hasattr(type(node), "_description"):
        return part(node._description())
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        described = {"name": type(node).__name__}
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            if value is not None and (defaults or describe(value) != describe(field.default)):
                described[field.name] = part(value)
        return described
    if isinstance(node, Mapping):
        return {str(key): part(value) for key, value in node.items()}
    if isinstance(node, tuple | list):
        return [part(item) for item in node]
    if eqx.is_array(node):
        array = np.asarray(node)
        if array.size > _MAX_NUMBERS_SPELT_OUT:
            return {"shape": array.shape, "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
        return describe(array.tolist())
    if isinstance(node, float) and not math.isfinite(node):
        return str(node)
    if node is None or isinstance(node, float | int | str):
        return node
    return getattr(node, "__qualname__", type(node).__qualname__)
