"""Maps with process noise."""
