"""Results on disk, as Zarr. docs/store-format.md describes the format."""

from popjax.engine.store.files import load, save

__all__ = ["load", "save"]
