"""Follows equilibria and their bifurcations as parameters change.

The model's equations are compiled once, for one point. All stepping is done on the host.
"""
