"""Plots. They import matplotlib only when they are drawn."""
