"""Fitted values, predicted effects, predictions for new rows and marginal means."""
