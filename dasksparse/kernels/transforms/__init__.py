"""Spherical-harmonic transforms, the HEALPix grid, and the layouts of coefficients."""
