"""Reads census files as biologists save them. Nothing here imports JAX."""

from popjax.census.census import Census
from popjax.census.observations import Observations, Replicate
from popjax.census.options import READ_OPTIONS
from popjax.census.read import CensusLike, as_census, example_census, read_census

__all__ = [
    "READ_OPTIONS",
    "Census",
    "CensusLike",
    "Observations",
    "Replicate",
    "as_census",
    "example_census",
    "read_census",
]
