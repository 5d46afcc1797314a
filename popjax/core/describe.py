"""Plain-data descriptions of models and measures, for the record that a result keeps."""

import abc
import dataclasses
import functools
import hashlib
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from popjax.core.aliases import Json

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_MAX_NUMBERS_SPELT_OUT = 10_000


class Described(eqx.Module):
    """A module whose record is something other than its class's name and its fields."""

    @abc.abstractmethod
    def described_as(self) -> object:
        """What `describe` records in its place."""


def describe(node: object, *, defaults: bool = True) -> Json:
    """`node` as strict JSON data: a module becomes its class's `name` and its fields.

    Without `defaults`, the fields that are left at their defaults are left out.
    """
    part = functools.partial(describe, defaults=defaults)
    if isinstance(node, Described):
        return part(node.described_as())
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return describe_dataclass(node, defaults=defaults)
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


def describe_dataclass(node: "DataclassInstance", *, defaults: bool = True) -> dict[str, Json]:
    """What `describe` makes of a module or other dataclass."""
    described: dict[str, Json] = {"name": type(node).__name__}
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        if value is not None and (defaults or describe(value) != describe(field.default)):
            described[field.name] = describe(value, defaults=defaults)
    return described
