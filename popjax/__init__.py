"""Sweep, differentiate and fit population models on JAX.

The public interface is the names in `popjax.__all__`, `popjax.models`, `popjax.kernels`,
`popjax.environments` and `popjax.capabilities`. They load on first use, so that the command line
can answer `--help` without JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from popjax._version import __version__ as __version__

if _TYPE_CHECKING:
    from popjax._api import *  # noqa: F403
    from popjax._api import __all__ as __all__

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("models", "kernels", "environments", "capabilities"):
            return _import_module(f"popjax.{name}")
        if name != "__all__" and name.startswith("_"):
            raise AttributeError(f"module 'popjax' has no attribute {name!r}")
        api = _import_module("popjax._api")
        globals().update({key: getattr(api, key) for key in (*api.__all__, "__all__")})
        if name not in globals():
            from popjax.core.errors import unknown_name

            if name in api.models.__all__:
                raise AttributeError(f"{name} is a built-in model: use popjax.models.{name}.")
            raise AttributeError(unknown_name("attribute", name, api.__all__, "popjax"))
        return globals()[name]

    def __dir__() -> list[str]:
        return [*_import_module("popjax._api").__all__, "__version__"]
