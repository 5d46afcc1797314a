from popjax.engine.refine import refine
from popjax.engine.store import load, save

__all__ = ["load", "refine", "save"]
