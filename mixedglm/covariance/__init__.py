"""Covariance structures: of the effects within a level, and of the residuals between rows."""
