"""Ordinary differential equations."""

from popjax.families.flow.flow import Flow, PopulationFlow

__all__ = ["Flow", "PopulationFlow"]
