"""The model and measure contracts, parameters and their paths, precision and errors."""
