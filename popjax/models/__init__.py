"""The catalogue of built-in models. `popjax models` lists them."""

from typing import NoReturn

from popjax.core.discovery import exported
from popjax.core.errors import unknown_name

_CATALOGUE = exported(__name__)
globals().update(_CATALOGUE)
__all__ = sorted(_CATALOGUE)


def __getattr__(name: str) -> NoReturn:
    raise AttributeError(unknown_name("model", name, __all__))
