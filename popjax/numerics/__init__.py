"""Numerical methods, each written once. Knows no model."""
