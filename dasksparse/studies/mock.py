"""A simulated sky that resembles the paper's, for the demo and the benchmarks."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from dasksparse.kernels.shrinkage.shrink import divide, modes
from dasksparse.model import Grid, Labels
from dasksparse.ops.windows import gaussian_beam
from dasksparse.studies.simulation import simulate

_PAPER_NSIDE, _PAPER_LMAX, _PAPER_FWHM = 2048, 4000, 5.0


def band_limit(nside: int) -> int:
    """The paper's lmax, scaled to this nside."""
    return max(Grid(nside, "RING").nside * _PAPER_LMAX // _PAPER_NSIDE, 2)


def cmb_spectrum(lmax: int) -> np.ndarray:
    """The C_ℓ in µK² that healpy ships, with its damping tail continued past its end."""
    folder = Path(find_spec("healpy").origin).parent  # type: ignore[arg-type, union-attr]
    dl = np.loadtxt(folder / "data" / "totcls.dat", usecols=1)
    ell = np.arange(lmax + 1)
    dl = np.interp(ell, np.arange(dl.size), dl) * np.exp(-np.maximum(ell + 1 - dl.size, 0) / 450)
    return divide(2 * np.pi * dl, ell * (ell + 1))


def noise_floor(nside: int) -> float:
    """The A_ℓ, in µK, at which the spectrum levels off. At the paper's size it is 1 µK."""
    return float(np.sqrt(_PAPER_NSIDE / nside))


def spectrum(nside: int) -> xr.DataArray:
    """The CMB through a beam as wide in pixels as the paper's, plus noise that is flat in A_ℓ."""
    lmax = band_limit(nside)
    ell = np.arange(lmax + 1)
    noise = noise_floor(nside) ** 2 * np.minimum(2 * ell / lmax, 1) * (ell >= 2) / modes(ell.size)
    beam = gaussian_beam(_PAPER_FWHM * _PAPER_NSIDE / nside)(ell)
    return Labels(units="uK^2").per_degree(cmb_spectrum(lmax) * beam**2 + noise, "cl")


def sky(nside: int, seed: int = 0) -> xr.DataArray:
    """One map in µK."""
    return simulate(spectrum(nside), seed=seed, nside=nside).isel(realization=0, drop=True)
