from popjax.analysis.bifurcations.continuation import continuation
from popjax.measures.cycle import Cycle
from popjax.measures.equilibrium import Equilibrium

__all__ = ["Cycle", "Equilibrium", "continuation"]
