"""Finds what the modules of a package offer, so that adding a file is enough to register it."""

import pkgutil
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType


def modules(package: str) -> Iterator[ModuleType]:
    """Import and yield each module of `package`, in order of name."""
    for found in pkgutil.iter_modules(import_module(package).__path__):
        yield import_module(f"{package}.{found.name}")


def exported(package: str) -> dict[str, object]:
    """Everything that the modules of `package` list in `__all__`, by name."""
    return {
        name: getattr(module, name)
        for module in modules(package)
        for name in getattr(module, "__all__", ())
    }
