"""Transfer functions b_ℓ, for `beam=`."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from dasksparse import checks, lookalikes, model, quantities
from dasksparse.aliases import Beam
from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.graph.blocks import apply
from dasksparse.graph.chunking import chunked
from dasksparse.kernels.transforms import pixel_window as kernel
from dasksparse.model import Grid, Labels
from dasksparse.ops import matching, parameters, spin

_FWHM_IN_SIGMAS = np.sqrt(8 * np.log(2))
# Below this, a beam has left nothing but rounding errors.
_FAINTEST = 1e-15


@dataclass(frozen=True)
class GaussianBeam:
    """b_ℓ = exp(−(ℓ(ℓ + 1) − s²) σ²/2) for a field of spin s, with σ in radians."""

    sigma: float

    def __call__(self, ell: Any, spin: Any = 0) -> Any:
        return np.exp(-0.5 * (ell * (ell + 1) - spin**2) * self.sigma**2)

    def __mul__(self, _other: Any) -> NoReturn:
        raise DasksparseError(
            "A Gaussian beam is a function of ℓ and of the spin. For a product, give a list: "
            "beam=[gaussian_beam(fwhm), pixel_window(nside)]."
        )

    __rmul__ = __mul__


def gaussian_beam(fwhm_arcmin: float) -> GaussianBeam:
    """b_ℓ = exp(−ℓ(ℓ + 1)σ²/2) as a function of ℓ. It serves wherever a beam is taken.

    Fields that are labelled E and B get the beam for spin 2, which is larger by exp(2σ²), or
    that for the `spin` with which they were analyzed.

    Parameters
    ----------
    fwhm_arcmin : float or Quantity
        The full width at half maximum, σ √(8 ln 2), in arcminutes. A Quantity is converted.

    Returns
    -------
    function of ℓ

    Examples
    --------
    >>> round(float(dsp.gaussian_beam(60)(100)), 3)
    0.758
    """
    fwhm = checks.number("fwhm", quantities.converted("fwhm", fwhm_arcmin, "arcmin"))
    return GaussianBeam(float(np.radians(fwhm / 60) / _FWHM_IN_SIGMAS))


def pixel_window(nside: int) -> xr.DataArray:
    """The factor w_ℓ by which averaging over HEALPix pixels damps each degree of a scalar field.

    It is computed from the shapes of the pixels, so it needs no table and no network.

    Parameters
    ----------
    nside : int
        Any resolution, not only a power of two.

    Returns
    -------
    DataArray
        w_ℓ along `ell`, from 0 to 4·nside as in HEALPix's tables. It serves wherever a beam does.

    Examples
    --------
    >>> round(float(dsp.pixel_window(128).sel(ell=256)), 3)
    0.827
    """
    nside = Grid(nside, "RING").nside
    window = kernel.pixel_window(nside, min(4 * nside, model.MAX_LMAX))
    return Labels().per_degree(window, "pixel_window", long_name="pixel window w_ℓ")


def transfer(beam: Any, lmax: int, labels: Labels | None = None) -> xr.DataArray:
    """The b_ℓ of what a user gives as a beam, for ℓ = 0…lmax and for fields with these labels.

    A list of beams is their product. A list of numbers is one beam, from ℓ = 0.
    """
    if isinstance(beam, list | tuple) and any(map(_is_a_beam, beam)):
        lookalikes.check_factors(beam)
        return _product([transfer(each, lmax, labels) for each in beam])
    if isinstance(beam, GaussianBeam):
        _warn_if_radians(beam, lmax)
        if labels is not None:
            beam = beam(xr.DataArray(np.arange(lmax + 1.0), dims="ell"), _spins(labels))
    if not callable(beam) and np.ndim(beam) == 0:
        raise DasksparseError(
            "beam takes b_ℓ. For a Gaussian beam, pass gaussian_beam(fwhm_arcmin)."
        )
    return parameters.beam(beam, lmax)


def _is_a_beam(entry: Any) -> bool:
    """Whether an entry of a list is a whole beam, and not the value at one degree."""
    return callable(entry) or isinstance(entry, list | tuple) or np.ndim(entry) > 0


def factor(
    beam: Beam, lmax: int, labels: Labels, *, scalar: bool, deconvolve: bool
) -> xr.DataArray:
    """Return what each degree of coefficients with these labels is multiplied by: b_ℓ or 1/b_ℓ."""
    window = transfer(beam, lmax, None if scalar else labels)
    if "field" in window.dims and "field" not in (*labels.dims, *(labels.coords or {})):
        raise DasksparseError("The beam has several fields and the data one. Select that one.")
    window = matching.aligned("The beam", window, labels.sizes, labels)
    if not deconvolve:
        return window
    if window.chunks is None:
        return window.copy(data=_inverse(window.values))
    whole = chunked(window.variable, {"ell": -1})
    return window.copy(data=apply(_inverse, whole, core=["ell"]).data)


def _inverse(window: np.ndarray) -> np.ndarray:
    if (lost := np.nonzero(abs(window) < _FAINTEST)[-1]).size:
        raise DasksparseError(
            Option("deconvolve", True),
            f" cannot restore ℓ = {lost.min()}, of which the beam leaves less than "
            f"{_FAINTEST:g}. Stop below it, with ",
            Option("lmax"),
            ".",
        )
    return 1 / window


def _warn_if_radians(beam: GaussianBeam, lmax: int) -> None:
    """healpy takes radians. Read as arcminutes, they give a tiny beam that does nothing."""
    fwhm = 60 * np.degrees(beam.sigma * _FWHM_IN_SIGMAS)
    if 0 < fwhm < 0.5 and beam(lmax) > 1 - 1e-4:
        warn(
            f"A FWHM of {fwhm:g} arcminutes hardly changes the degrees up to {lmax}. If it is in "
            f"radians, as for healpy, give {np.degrees(fwhm) * 60:.6g}."
        )


def _spins(labels: Labels) -> xr.DataArray | int:
    of_pair, _ = spin.recorded(labels) or (2, None)
    spins = [of_pair * (name in ("E", "B")) for name in spin.field_names(labels)]
    if len(set(spins)) < 2:
        return max(spins, default=0)
    return xr.DataArray(spins, {"field": (labels.coords or {})["field"].values}, "field")


def _product(beams: list[xr.DataArray]) -> xr.DataArray:
    """Labels that a beam lacks are left out, and are missed when the data ask for them."""
    try:
        with xr.set_options(arithmetic_join="inner"):
            return reduce(operator.mul, beams).transpose(..., "ell").rename("beam")
    except ValueError as error:
        raise DasksparseError(f"The beams do not match ({error}). Label them alike.") from None
