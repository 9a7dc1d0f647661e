"""Statistics over the realizations of an ensemble: moments, quantiles and ranks."""
