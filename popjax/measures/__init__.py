"""Measures: pure functions of a model, written against the contract alone."""
