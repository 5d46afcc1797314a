"""Physiologically structured populations, in the cumulative formulation of Diekmann et al. 1992."""
