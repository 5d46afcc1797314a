from popjax.families.stochastic.noisy import Noisy
from popjax.fitting.census import Census, example_census, read_census
from popjax.fitting.particle import ParticleFilter
from popjax.measures.extinction import Extinction

__all__ = ["Census", "Extinction", "Noisy", "ParticleFilter", "example_census", "read_census"]
