"""Sparse isotropic regularization of random fields on the sphere, on Dask and Zarr."""

from dasksparse._version import __version__
from dasksparse.errors import DasksparseError, DasksparseWarning

__all__ = ["DasksparseError", "DasksparseWarning", "__version__"]
