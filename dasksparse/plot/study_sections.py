"""What a report shows of each study, of a spectrum and of bandpowers, for one field."""

from functools import partial

import numpy as np
import xarray as xr

from dasksparse.plot import anomalies, bands, spectra, studies, tables
from dasksparse.plot.common import holding, printable
from dasksparse.plot.isotropy import isotropy_map
from dasksparse.plot.sections import MAP, Section, entries, heading
from dasksparse.studies.verdicts import verdict


def of_spectrum(name: str, result: xr.Dataset) -> Section:
    section = Section(heading("Spectrum", name))
    for kind, caption in {"dl": "D_ℓ = ℓ(ℓ + 1) C_ℓ/2π.", "cl": "C_ℓ."}.items():
        section.draw(caption, partial(spectra.spectrum, result, kind=kind))
    return section


def of_bandpowers(name: str, result: xr.Dataset) -> Section:
    cl = holding(result, ["cl"], "bandpowers")["cl"]
    section = Section(heading("Bandpowers", name))
    if (count := cl.sizes.get("pair", 1)) > tables.MOST_PAIRS:
        cl = cl.isel(pair=slice(tables.MOST_PAIRS))
        section.notes.append(
            f"The page shows {tables.MOST_PAIRS} of the {count:,} pairs. For another, use --select "
            "pair=LABEL, or .sel in Python."
        )
    if cl.sizes.get("realization", 1) > 1:
        section.text.append("The error bars are the standard deviations of one sky.")
    else:
        section.text.append("One sky gives no errors. For those, measure simulations alike.")
    section.tables.append(tables.band_table(cl))
    for pair, values in entries(cl, "pair"):
        figure = partial(bands.bandpowers, values, kind=bands.kind_of(cl) and "dl")
        section.draw(f"{printable(pair) or 'Bandpowers'}. A level bar spans each band.", figure)
    return section


def of_error_study(name: str, study: xr.Dataset) -> Section:
    section = Section(heading("Errors and sparsity", name), tables=tables.error_tables(study))
    captions = {
        "error": "The rms error, before scaling.",
        "sparsity": "Sparsity.",
        "degrees_kept": "Degrees kept.",
        "gamma": "The scaling factor.",
    }
    if "l2_error_mean" in study:
        captions |= {"l2_error": "The L2 error on maps.", "linf_error": "The L∞ error on maps."}
    for y, caption in captions.items():
        section.draw(caption, partial(studies.error_study, study, y=y))
    return section


def of_isotropy_study(name: str, study: xr.Dataset) -> Section:
    section = Section(heading("Isotropy", name))
    if {"p_value", "z"} <= set(study) and "realizations" in study.attrs:
        section.text.append(verdict(study))
    section.tables += tables.isotropy_tables(study)
    caption = "The quantity that departs most clearly, less its average."
    section.draw(caption, partial(isotropy_map, study))
    for y in ("variance_by_latitude", "kurtosis_by_latitude", "variance_by_m"):
        caption = f"{y.replace('_', ' ').capitalize()}: flat, but for noise, if isotropic."
        section.draw(caption, partial(studies.isotropy_study, study, y=y))
    return section


def of_anomaly_study(name: str, study: xr.Dataset) -> Section:
    section = Section(heading("Anomalies", name))
    if set(tables.ANOMALIES) <= set(study):
        section.tables.append(tables.anomaly_table(study))
        section.text += tables.anomaly_notes(study)
    for statistic in np.ravel(study.coords.get("statistic", [])).tolist():
        caption = f"{printable(statistic)}: the null, and the observed value."
        section.draw(caption, partial(anomalies.distribution, study, statistic))
    if "correlation" in study:
        section.draw("The correlation function.", partial(anomalies.correlation, study))
    if "disc_variance" in study:
        caption = "The variance in discs of radius 8°. Those that are mostly hidden are grey."
        section.draw(caption, partial(anomalies.disc_variance, study), MAP)
    return section
