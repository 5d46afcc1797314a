"""Reads census files as biologists save them. Nothing here imports JAX."""

from popjax.fitting.census.census import Census
from popjax.fitting.census.observations import Observations, Replicate
from popjax.fitting.census.read import example_census, read_census

__all__ = ["Census", "Observations", "Replicate", "example_census", "read_census"]
