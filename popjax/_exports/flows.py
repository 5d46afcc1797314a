from popjax.analysis.phase_portrait import phase_portrait
from popjax.families.flow import Flow

__all__ = ["Flow", "phase_portrait"]
