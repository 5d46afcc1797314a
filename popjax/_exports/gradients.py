from popjax.analysis.sobol_indices import sobol_indices
from popjax.measures.sensitivity import Sensitivity

__all__ = ["Sensitivity", "sobol_indices"]
