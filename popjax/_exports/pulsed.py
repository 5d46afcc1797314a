from popjax.analysis.between_censuses import between_censuses
from popjax.analysis.convergence import convergence
from popjax.families.pulsed.family import Pulsed

__all__ = ["Pulsed", "between_censuses", "convergence"]
