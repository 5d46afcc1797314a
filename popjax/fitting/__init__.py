"""Fits models to censuses: the problem, the search, uncertainty, reports and particles."""
