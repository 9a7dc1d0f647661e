"""The dasksparse side of each benchmark. Each returns numbers to compare with its peer's."""

import warnings
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import users_code
import xarray as xr

import dasksparse as dsp

Timer = AbstractContextManager


def analysis(timer: Timer, source: str, lmax: int) -> np.ndarray:
    values = np.load(source)["map"]
    dsp.analyze(dsp.as_map(np.ones(12), ordering="RING")).compute()  # Dask's own late imports.
    with timer:
        sky = dsp.as_map(values, ordering="RING", dims=["field"])
        alm = dsp.analyze(sky.assign_coords(field=list("IQU")[: len(values)]), lmax).compute()
    return dsp.to_healpy(alm)


def notebook_calls(timer: Timer, source: str, lam: float, count: int) -> np.ndarray:
    """From an array to an array, once the first call has paid for the imports."""
    (values,) = np.load(source)["map"]

    def call() -> np.ndarray:
        sky = dsp.as_map(values, ordering="RING")
        fit = dsp.regularize(dsp.analyze(sky), lam=lam, scale="norm")
        return dsp.synthesize(fit.alm, sky.nside).values

    answer = call()
    with timer:
        for _ in range(count):
            call()
    return answer


def stored_ensemble(timer: Timer, source: str, output: str, lam: float) -> np.ndarray:
    with timer:
        dsp.save(dsp.regularize(dsp.open_alm(source), lam=lam, scale="norm"), output)
    return dsp.to_healpy(dsp.open_alm(output).isel(realization=-1))


def many_maps(timer: Timer, source: str, output: str, lam: float, workers: int = 0) -> np.ndarray:
    """On threads, or on a running cluster of workers with one thread each."""
    if workers:
        from distributed import Client

        client = Client(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0")
        client.run(dsp.weights.constant)  # The workers import the package.
    with timer:
        sky = dsp.open_map(f"{source}/*.fits")
        fit = dsp.regularize(dsp.analyze(sky), lam=lam, scale="norm")
        dsp.save(dsp.synthesize(fit.alm, sky.nside), output)
    answer = dsp.open_map(output).isel(realization=-1).values
    if workers:
        client.shutdown()
    return answer


def masked_spectra(timer: Timer, source: str, mask: str, lmax: int) -> np.ndarray:
    with timer:
        skies = dsp.open_map(f"{source}/*.fits")
        return dsp.power_spectrum(skies, "dl", mask=dsp.open_map(mask), lmax=lmax).values


def polarised_maps(timer: Timer, source: str, nside: int, count: int) -> np.ndarray:
    """Every map is made, and then reduced to its mean square."""
    with timer:
        cl = dsp.read_spectrum(source, column="TEB")
        skies = dsp.simulate(cl, realizations=count, seed=1, nside=nside)
        return np.log((skies**2).mean(["realization", "cells"], skipna=False).values)


def error_study(timer: Timer, source: str, output: str, lam: list[float], count: int) -> np.ndarray:
    with timer:
        study = dsp.error_study(dsp.read_spectrum(source), lam=lam, realizations=count, seed=1)
        dsp.save(study, output)
    return dsp.open_store(output).discrepancy_scaled_mean.values


def full_fields(timer: Timer, source: str, lam: float, count: int) -> np.ndarray:
    """Every regularized coefficient is made, and then reduced to the mean power."""
    with timer:
        alm = dsp.simulate(dsp.read_spectrum(source), realizations=count, seed=1)
        cl = dsp.power_spectrum(dsp.regularize(alm, lam=lam).alm).mean("realization").values
    return np.array([cl @ np.arange(1, 2 * cl.size, 2)])


def isotropy_study(timer: Timer, source: str, lam: float, count: int) -> np.ndarray:
    with timer:
        cl = dsp.read_spectrum(Path(source))
        study = dsp.isotropy_study(cl, lam=lam, realizations=count, seed=1).compute()
    return study.variance_by_latitude.values[1:-1]


def own_experiment(timer: Timer, source: str, nside: int, count: int) -> np.ndarray:
    def measure(batch: xr.DataArray) -> dict[str, object]:
        return {"vector": users_code.band_variances(batch.values), "sky": batch}

    cl = np.loadtxt(source, usecols=1)
    with timer:
        skies = dsp.simulate(cl, realizations=count, seed=1, nside=nside)
        study = dsp.monte_carlo(measure, skies).compute()
    return users_code.summary(cl, *(study[n].values for n in ("vector", "sky_mean", "sky_std")))


def small_spectra(timer: Timer, nside: int, count: int) -> np.ndarray:
    """To healpy's default lmax, which is more than we advise."""
    maps = np.random.default_rng(0).standard_normal((count, 12 * nside**2))
    with timer, warnings.catch_warnings(action="ignore", category=dsp.DasksparseWarning):
        skies = dsp.as_map(maps, ordering="RING", dims="realization")
        return dsp.power_spectrum(skies, lmax=3 * nside - 1).values


def survey(timer: Timer, source: str, count: int, inside: bool = False) -> np.ndarray:
    """With `bandpowers` of the whole lazy ensemble or, if `inside`, of each batch."""
    cl, beam, mask, sigma = map(np.load(source).get, ("cl", "beam", "mask", "sigma"))
    with timer:
        mask = dsp.as_map(mask, ordering="RING")
        if len(sigma) == 1:
            cl, sigma = cl[:, 0, 0], dsp.as_map(sigma[0], ordering="RING")
        else:
            cl = xr.DataArray(cl, {"ell": range(len(cl)), "field": [*"TEB"], "field2": [*"TEB"]})
            sigma = dsp.as_map(sigma, ordering="RING", dims="field").assign_coords(field=[*"IQU"])
        how = {"beam": beam, "lmax": beam.size - 1}
        skies = dsp.simulate(
            cl, nside=mask.nside, pixel_noise=sigma, realizations=count, seed=1, **how
        )

        def measure(batch: xr.DataArray) -> xr.DataArray:
            return dsp.bandpowers(batch, bins=users_code.BAND_WIDTH, mask=mask, **how).cl

        given = (measure, skies) if inside else (lambda batch: batch, measure(skies))
        study = dsp.monte_carlo(*given, covariance="cl").compute()
    return users_code.bandpower_summary(
        np.atleast_2d(study["cl_mean"]), study["cl_covariance"].values
    )


def anomaly_study(timer: Timer, source: str, count: int) -> np.ndarray:
    inputs = np.load(source)
    with timer:
        sky, mask = (dsp.as_map(inputs[n], ordering="RING", frame="G") for n in ("sky", "mask"))
        how = {"mask": mask, "beam": dsp.gaussian_beam(60), "realizations": count, "seed": 1}
        study = dsp.anomaly_study(sky, inputs["cl"], **how).compute()
    return np.log(study["observed"].values[:4])
