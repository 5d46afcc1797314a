"""Runs any measure of any model over any grid. Knows no biology."""
