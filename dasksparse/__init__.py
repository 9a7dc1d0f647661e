"""Sparse isotropic regularization of random fields on the sphere, on Dask and Zarr."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dasksparse import accessor  # noqa: F401 (registers `.dasksparse` with xarray)
from dasksparse._version import __version__
from dasksparse.errors import DasksparseError, DasksparseWarning
from dasksparse.io.alms import open_alm
from dasksparse.io.arrays import as_map, from_healpy, to_healpy
from dasksparse.io.exports import export
from dasksparse.io.maps import open_map
from dasksparse.io.spectra import read_spectrum, read_weights
from dasksparse.ops import weights
from dasksparse.ops.analysis import analyze
from dasksparse.ops.apodization import apodize
from dasksparse.ops.bandpowers import bandpowers
from dasksparse.ops.cleaning import fill_blanks, remove_dipole, remove_monopole
from dasksparse.ops.evaluation import evaluate
from dasksparse.ops.frontiers import frontier, scaling_curve
from dasksparse.ops.inpainting import inpaint
from dasksparse.ops.norms import degree_norms
from dasksparse.ops.ordering import reorder
from dasksparse.ops.regularization import regularize
from dasksparse.ops.resampling import resample
from dasksparse.ops.residuals import map_errors
from dasksparse.ops.rotation import rotate
from dasksparse.ops.smoothing import smooth
from dasksparse.ops.spectra import power_spectrum
from dasksparse.ops.synthesis import synthesize
from dasksparse.ops.units import convert_units
from dasksparse.ops.windows import gaussian_beam, pixel_window
from dasksparse.runtime.budget import configure
from dasksparse.store.reader import open_store, verify
from dasksparse.store.writer import save
from dasksparse.studies.anomalies.study import anomaly_study
from dasksparse.studies.error import error_study
from dasksparse.studies.experiments.monte_carlo import monte_carlo
from dasksparse.studies.isotropy import isotropy_study
from dasksparse.studies.pixel_noise import noise_from_hits
from dasksparse.studies.posterior import constrained_realizations, wiener_filter
from dasksparse.studies.simulation import simulate
from dasksparse.studies.verdicts import verdict

if TYPE_CHECKING:
    from dasksparse import plot
    from dasksparse.plot.page import report

__all__ = [
    "DasksparseError",
    "DasksparseWarning",
    "__version__",
    "analyze",
    "anomaly_study",
    "apodize",
    "as_map",
    "bandpowers",
    "configure",
    "constrained_realizations",
    "convert_units",
    "degree_norms",
    "error_study",
    "evaluate",
    "export",
    "fill_blanks",
    "from_healpy",
    "frontier",
    "gaussian_beam",
    "inpaint",
    "isotropy_study",
    "map_errors",
    "monte_carlo",
    "noise_from_hits",
    "open_alm",
    "open_map",
    "open_store",
    "pixel_window",
    "plot",
    "power_spectrum",
    "read_spectrum",
    "read_weights",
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
    "verify",
    "weights",
    "wiener_filter",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("dasksparse.plot")
    if name == "report":
        return import_module("dasksparse.plot.page").report
    raise AttributeError(f"module 'dasksparse' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
