"""Figures in one call. Each draws on `ax`, or on a new figure, and returns the Axes.

Drawing computes. A lazy result is computed for each figure again, so save a large one first.
"""

from dasksparse.plot.anomalies import anomaly_study
from dasksparse.plot.bands import bandpowers
from dasksparse.plot.curves import frontier, scaling_curve
from dasksparse.plot.degrees import degree_norms, fit_spectrum
from dasksparse.plot.isotropy import isotropy_map
from dasksparse.plot.posteriors import posterior
from dasksparse.plot.skies import maps, mollweide
from dasksparse.plot.spectra import spectrum
from dasksparse.plot.studies import error_study, isotropy_study

__all__ = [
    "anomaly_study",
    "bandpowers",
    "degree_norms",
    "error_study",
    "fit_spectrum",
    "frontier",
    "isotropy_map",
    "isotropy_study",
    "maps",
    "mollweide",
    "posterior",
    "scaling_curve",
    "spectrum",
]
