"""Inference from fits to multiply imputed data."""
