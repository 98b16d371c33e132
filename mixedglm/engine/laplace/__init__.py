"""Likelihoods that integrate the random effects about their mode."""
