from popjax.core.errors import PopjaxError, PopjaxWarning
from popjax.core.fields import param
from popjax.core.model import Model
from popjax.core.paths import parameters
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.engine.designs import LatinHypercube, Points, Sobol
from popjax.engine.simulate import simulate
from popjax.engine.sweep import sweep
from popjax.families.map import Map
from popjax.measures.attractor import Attractor
from popjax.measures.extrema import Extrema
from popjax.measures.lyapunov import Lyapunov
from popjax.measures.orbit import Orbit
from popjax.measures.regime import Regime
from popjax.plotting.dispatch import plot

__all__ = [
    "Attractor",
    "Extrema",
    "LatinHypercube",
    "Lyapunov",
    "Map",
    "Model",
    "Orbit",
    "Points",
    "PopjaxError",
    "PopjaxWarning",
    "Regime",
    "Sobol",
    "Status",
    "param",
    "parameters",
    "plot",
    "precision",
    "simulate",
    "sweep",
]
