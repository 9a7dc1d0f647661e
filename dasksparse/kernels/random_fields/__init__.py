"""Drawing Gaussian, correlated and lognormal fields from a seed."""
