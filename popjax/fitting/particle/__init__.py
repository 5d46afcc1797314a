"""The likelihood of a census under process noise and counting error together."""

from popjax.fitting.particle.maximise import ParticleEstimate, maximise, with_noise
from popjax.fitting.particle.measure import ParticleFilter

__all__ = ["ParticleEstimate", "ParticleFilter", "maximise", "with_noise"]
