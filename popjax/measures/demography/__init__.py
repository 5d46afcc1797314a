"""Growth, structure and reproduction at low density."""

from popjax.measures.demography.measure import Demography

__all__ = ["Demography"]
