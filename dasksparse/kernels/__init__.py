"""NumPy and ducc0 on one block: no Dask, no xarray, no files."""
