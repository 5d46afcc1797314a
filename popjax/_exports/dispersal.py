from popjax.measures.spread import CriticalPatch, Spread
from popjax.models.dispersal import Dispersal

__all__ = ["CriticalPatch", "Dispersal", "Spread"]
