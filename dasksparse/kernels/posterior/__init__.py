"""The posterior of a Gaussian sky, given some of its pixels with noise."""
