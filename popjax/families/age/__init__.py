"""Populations structured by continuous age: McKendrick's equation with feedback."""
