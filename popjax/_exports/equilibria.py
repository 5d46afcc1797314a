from popjax.analysis.bifurcations.boundary import boundary
from popjax.analysis.bifurcations.continuation import continuation
from popjax.analysis.bifurcations.measure import Bifurcation
from popjax.measures.cycle import Cycle
from popjax.measures.equilibrium import Equilibrium

__all__ = ["Bifurcation", "Cycle", "Equilibrium", "boundary", "continuation"]
