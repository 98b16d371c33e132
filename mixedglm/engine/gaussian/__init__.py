"""The Gaussian likelihood, in which the random effects integrate out exactly."""
