"""The public names. Each is a promise: never remove or rename one."""

from popjax import capabilities, environments, kernels, models
from popjax.analysis.between_censuses import between_censuses
from popjax.analysis.bifurcations.boundary import boundary
from popjax.analysis.bifurcations.continuation import continuation
from popjax.analysis.bifurcations.measure import Bifurcation
from popjax.analysis.bookkeeping import Bookkeeping, Cohorts, generations
from popjax.analysis.convergence import convergence
from popjax.analysis.discretise import to_leslie
from popjax.analysis.phase_portrait import phase_portrait
from popjax.analysis.simulate import simulate
from popjax.analysis.sobol_indices import sobol_indices
from popjax.census import Census, example_census, read_census
from popjax.core.environment import Environment
from popjax.core.errors import PopjaxError, PopjaxWarning
from popjax.core.fields import option, param
from popjax.core.labels import Labels
from popjax.core.measure import Measure
from popjax.core.model import Model
from popjax.core.paths import parameters
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.engine.designs import LatinHypercube, Points, Sobol
from popjax.engine.refine import refine
from popjax.engine.store import load, save
from popjax.engine.sweep import sweep
from popjax.families.age.family import AgeStructured
from popjax.families.flow import Flow
from popjax.families.map import Map
from popjax.families.physiological.model import Physiological
from popjax.families.pulsed.family import Pulsed
from popjax.families.stochastic.noisy import Noisy
from popjax.fitting.compare import compare_fits
from popjax.fitting.driver import fit
from popjax.fitting.migration import migration_balance
from popjax.fitting.particle import ParticleFilter
from popjax.fitting.result import Fit, load_fit
from popjax.measures.attractor import Attractor
from popjax.measures.cycle import Cycle
from popjax.measures.demography import Demography
from popjax.measures.equilibrium import Equilibrium
from popjax.measures.extinction import Extinction
from popjax.measures.extrema import Extrema
from popjax.measures.lyapunov import Lyapunov
from popjax.measures.orbit import Orbit
from popjax.measures.regime import Regime
from popjax.measures.sensitivity import Sensitivity
from popjax.measures.spread import CriticalPatch, Spread
from popjax.models.dispersal import Dispersal
from popjax.plotting.dispatch import plot

__all__ = [
    "AgeStructured",
    "Attractor",
    "Bifurcation",
    "Bookkeeping",
    "Census",
    "Cohorts",
    "CriticalPatch",
    "Cycle",
    "Demography",
    "Dispersal",
    "Environment",
    "Equilibrium",
    "Extinction",
    "Extrema",
    "Fit",
    "Flow",
    "Labels",
    "LatinHypercube",
    "Lyapunov",
    "Map",
    "Measure",
    "Model",
    "Noisy",
    "Orbit",
    "ParticleFilter",
    "Physiological",
    "Points",
    "PopjaxError",
    "PopjaxWarning",
    "Pulsed",
    "Regime",
    "Sensitivity",
    "Sobol",
    "Spread",
    "Status",
    "between_censuses",
    "boundary",
    "capabilities",
    "compare_fits",
    "continuation",
    "convergence",
    "environments",
    "example_census",
    "fit",
    "generations",
    "kernels",
    "load",
    "load_fit",
    "migration_balance",
    "models",
    "option",
    "param",
    "parameters",
    "phase_portrait",
    "plot",
    "precision",
    "read_census",
    "refine",
    "save",
    "simulate",
    "sobol_indices",
    "sweep",
    "to_leslie",
]
