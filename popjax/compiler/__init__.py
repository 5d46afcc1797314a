"""Traces the work of one cell, and compiles it for many. Knows no model."""
