"""Wald and likelihood-ratio tests, and their degrees of freedom."""
