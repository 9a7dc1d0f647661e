"""Building Dask graphs: blocks, layers, and folds over an ensemble."""
