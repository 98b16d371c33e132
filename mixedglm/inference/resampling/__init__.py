"""Simulation from a fit, and refits to simulated or resampled data."""
