"""Datasets in, matplotlib axes out."""
