"""The statsmodels fronts: model classes, their results, and functions of several results."""
