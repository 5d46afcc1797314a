"""Diagnostics, predictions, summaries and files."""
