"""Sweep, differentiate and fit population models on JAX.

The public interface is the names in `popjax.__all__`, `popjax.models` and `popjax.kernels`.
They load on first use, so that the command line can answer `--help` without JAX.
"""

from importlib import import_module
from typing import Any

from popjax._version import __version__ as __version__


def __getattr__(name: str) -> Any:
    if name in ("models", "kernels"):
        return import_module(f"popjax.{name}")
    if name == "__all__" or not name.startswith("_"):
        from popjax.core.discovery import exported

        names = exported("popjax._exports")
        globals().update(names, __all__=sorted(names))
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module 'popjax' has no attribute {name!r}")
