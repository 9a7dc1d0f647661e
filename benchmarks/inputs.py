"""The inputs of the benchmarks, made on first use in a working folder."""

from pathlib import Path

import numpy as np

import dasksparse as dsp
from dasksparse.kernels.transforms.healpix import unit_vectors
from dasksparse.studies import mock


def sky_file(folder: Path, nside: int) -> Path:
    """The demo's sky as a NESTED float32 FITS file, like a Planck product."""
    path = folder / f"sky{nside}.fits"
    if not path.exists():
        with dsp.configure(memory="8GB", scratch=folder):
            dsp.export(dsp.reorder(mock.sky(nside).astype(np.float32), "NESTED"), path)
    return path


def sky_arrays(folder: Path, nside: int, fields: str = "T") -> Path:
    """A band-limited RING map in float64, and its true coefficients in healpy's layout."""
    path = folder / f"sky{nside}{fields}.npz"
    if not path.exists():
        alm = dsp.simulate(mock.spectrum(nside), realizations=len(fields), seed=0)
        alm = alm.rename(realization="field").assign_coords(field=list(fields)).compute()
        np.savez(path, map=dsp.synthesize(alm, nside).values, alm=dsp.to_healpy(alm))
    return path


def spectrum_file(folder: Path, lmax: int) -> Path:
    path = folder / f"cl{lmax}.txt"
    cl = mock.spectrum(2048).values[: lmax + 1]
    np.savetxt(path, np.c_[np.arange(lmax + 1), cl], header="ell C_ell")
    return path


def ensemble_store(folder: Path, lmax: int, count: int) -> Path:
    path = folder / f"ensemble{lmax}x{count}.zarr"
    if not path.exists():
        dsp.save(dsp.simulate(mock.spectrum(2048), realizations=count, lmax=lmax, seed=0), path)
    return path


def map_files(folder: Path, nside: int, count: int) -> Path:
    path = folder / f"maps{nside}x{count}"
    for number in range(count):
        if not (file := path / f"{number:04}.fits").exists():
            dsp.export(mock.sky(nside, seed=number), file, dtype="float32")
    return path


def mask_file(folder: Path, nside: int) -> Path:
    """A Galactic cut with a wavy edge, which leaves about three quarters of the sky."""
    path = folder / f"mask{nside}.fits"
    if not path.exists():
        x, _, z = unit_vectors(nside, "RING", 0, 12 * nside**2).T
        seen = (abs(z) > 0.25 + 0.1 * x).astype(np.float32)
        dsp.export(dsp.as_map(seen, ordering="RING"), path)
    return path


def polarised_file(folder: Path, lmax: int) -> Path:
    """TT, EE, BB and a TE that changes its sign."""
    path, ell = folder / f"teb{lmax}.txt", np.arange(lmax + 1)
    tt = mock.spectrum(2048).values[: lmax + 1]
    columns = [ell, tt, 1e-2 * tt, 1e-4 * tt, 0.05 * np.cos(ell / 50) * tt]
    np.savetxt(path, np.transpose(columns), header="ell Cl_TT Cl_EE Cl_BB Cl_TE")
    return path


def anomaly_arrays(folder: Path, nside: int) -> Path:
    """A CMB sky through a 60′ beam, with its spectrum and a mask."""
    path, cl = folder / f"anomalies{nside}.npz", mock.cmb_spectrum(2 * nside)
    sky = dsp.simulate(cl, seed=0, nside=nside, beam=dsp.gaussian_beam(60)).values[0]
    mask = dsp.open_map(mask_file(folder, nside)).values.astype(np.float64)
    np.savez(path, sky=sky, mask=mask, cl=cl, coarse_window=dsp.pixel_window(16))
    return path


def survey_arrays(folder: Path, polarised: bool, nside: int = 128) -> Path:
    """A CMB-like covariance (ell, field, field), a 30′ beam, a tapered mask and uneven noise."""
    path, ell = folder / f"survey{nside}{polarised}.npz", np.arange(2 * nside + 1)
    mixing = np.zeros((ell.size, 3, 3)) + np.diag([1, 1e-2, 1e-4])
    mixing[:, 0, 1] = mixing[:, 1, 0] = 0.05 * np.cos(ell / 50)
    cl, fields = np.asarray(mock.cmb_spectrum(2 * nside))[:, None, None] * mixing, 1 + 2 * polarised
    x, _, z = unit_vectors(nside, "RING", 0, 12 * nside**2).T
    mask = np.sin(np.pi / 2 * np.clip((abs(z) - 0.2 - 0.1 * x) / 0.15, 0, 1)) ** 2
    sigma = np.outer([1, 2**0.5, 2**0.5], 2 - abs(z))[:fields]
    beam = np.exp(-ell * (ell + 1) * np.radians(0.5) ** 2 / (16 * np.log(2)))
    np.savez(path, cl=cl[:, :fields, :fields], beam=beam, mask=mask, sigma=sigma)
    return path
