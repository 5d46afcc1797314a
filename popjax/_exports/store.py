from popjax.engine.store import load, save

__all__ = ["load", "save"]
