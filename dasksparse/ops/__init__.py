"""Lazy labelled operations: xarray in, xarray out."""
