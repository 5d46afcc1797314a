"""The pictures that `plot` chooses among. Each module lists its own in `PICTURES`."""
