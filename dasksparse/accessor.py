"""`obj.dasksparse.NAME(...)` is `dasksparse.NAME(obj, ...)`, and likewise under `.plot`."""

from collections.abc import Sequence
from importlib import import_module
from types import MethodType
from typing import Any

import xarray as xr

# The public functions whose first argument is a DataArray or a Dataset.
FUNCTIONS = (
    "analyze",
    "anomaly_study",
    "apodize",
    "bandpowers",
    "constrained_realizations",
    "convert_units",
    "degree_norms",
    "error_study",
    "evaluate",
    "export",
    "fill_blanks",
    "frontier",
    "inpaint",
    "isotropy_study",
    "map_errors",
    "noise_from_hits",
    "power_spectrum",
    "regularize",
    "remove_dipole",
    "remove_monopole",
    "reorder",
    "report",
    "resample",
    "rotate",
    "save",
    "scaling_curve",
    "simulate",
    "smooth",
    "synthesize",
    "to_healpy",
    "verdict",
    "wiener_filter",
)


class _Forwarder:
    """Functions of a module as methods of an object, with their own signatures and docstrings."""

    def __init__(self, obj: xr.DataArray | xr.Dataset, module: str, names: Sequence[str]) -> None:
        self._obj, self._module, self._names = obj, module, names

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Copying and pickling ask before there is a `_names`.
            raise AttributeError(name)
        if name not in self._names:
            raise AttributeError(f"There is no {name!r} here. Choose from {', '.join(dir(self))}.")
        return MethodType(getattr(import_module(self._module), name), self._obj)

    def __dir__(self) -> list[str]:
        return list(self._names)


@xr.register_dataarray_accessor("dasksparse")
@xr.register_dataset_accessor("dasksparse")
class Accessor(_Forwarder):
    """The functions of dasksparse as methods: `sky.dasksparse.analyze(lmax=128)`."""

    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        super().__init__(obj, "dasksparse", (*FUNCTIONS, "plot"))

    @property
    def plot(self) -> _Forwarder:
        """The figures as methods: `fit.dasksparse.plot.frontier()`."""
        return _Forwarder(self._obj, "dasksparse.plot", import_module("dasksparse.plot").__all__)
