"""Populations that grow locally and disperse in one or two dimensions."""
