"""The public names, one file to an area."""
