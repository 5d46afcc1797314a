"""Equilibrium problems that serve every family, and the search for their roots."""
