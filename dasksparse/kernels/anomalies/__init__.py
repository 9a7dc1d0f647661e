"""Statistics of one sky that measure the large-angle anomalies of the CMB."""
