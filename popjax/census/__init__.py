"""Reads census files as biologists save them. Nothing here imports JAX."""

from popjax.census.census import Census
from popjax.census.observations import Observations, Replicate
from popjax.census.read import example_census, read_census

__all__ = ["Census", "Observations", "Replicate", "example_census", "read_census"]
