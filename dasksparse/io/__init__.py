"""Zarr stores, FITS files and text tables."""
