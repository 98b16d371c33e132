"""The covariance of the estimates, from the model or from the residuals."""
