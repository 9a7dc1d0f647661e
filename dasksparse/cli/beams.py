"""The options that name a beam. Those that are given multiply."""

from functools import partial
from typing import Any

import click
import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import applicable, flags, spectra
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.session import options
from dasksparse.cli.spectra import Target
from dasksparse.errors import DasksparseError, warn
from dasksparse.model import Labels
from dasksparse.ops import windows


def _one_or_several(_context: Any, _parameter: Any, values: tuple[Any, ...]) -> Any:
    return list(values) if len(values) > 1 else next(iter(values), None)


beam_options = options(
    click.option(
        "--fwhm",
        type=float,
        multiple=True,
        callback=_one_or_several,
        help="Smooth by a Gaussian beam, in arcminutes.",
    ),
    click.option(
        "--beam",
        type=Location(),
        multiple=True,
        callback=_one_or_several,
        help="Smooth by this table of b_ℓ. Several beams multiply.",
    ),
    flags.file_options("beam"),
    click.option(
        "--beam-normalize", is_flag=True, default=None, help="Divide --beam by its first value."
    ),
    click.option(
        "--pixel-window", is_flag=True, default=None, help="Smooth by the maps' pixel window."
    ),
)

# For a field that is read, and so may have been through a beam already.
smoothing_options = options(
    beam_options,
    click.option(
        "--deconvolve",
        is_flag=True,
        default=None,
        help="Divide by those beams instead, to correct for them.",
    ),
)


def are_given(given: Given) -> bool:
    return any(applicable.is_given(given, name) for name in applicable.BEAMS)


def beams(
    given: Given, target: Target, nside: int | None, signal: xr.DataArray | None = None
) -> list[Any] | None:
    """The beams, as the library takes them.

    nside: of the maps, if there are any.
    signal: the spectrum that they act on. A table may leave out its first degrees, if those are 0.
    """
    paths = np.ravel(given.get("beam") or []).tolist()
    found: list[Any] = [_table(path, given, target, signal) for path in paths]
    if (widths := given.get("fwhm")) is not None:
        found += [dsp.gaussian_beam(fwhm) for fwhm in np.ravel(widths).tolist()]
    if given.get("pixel_window"):
        if nside is None:
            way = "Give --nside, or leave" if "nside" in given else "Leave"
            raise DasksparseError(f"--pixel-window needs a map, and here is none. {way} it out.")
        found.append(dsp.pixel_window(nside))
    return found or None


def _table(path: str, given: Given, target: Target, signal: xr.DataArray | None) -> xr.DataArray:
    table = spectra.weights(
        path, given, target, "beam", normalize=bool(given.get("beam_normalize"))
    )
    if signal is None or signal.isel(ell=slice(int(table["ell"][0]))).any():
        return table
    return table.reindex(ell=np.arange(int(table["ell"][-1]) + 1), fill_value=1.0)


def of_field(given: Given, target: Target, nside: int | None, field: xr.DataArray) -> list[Any]:
    """Return the beams of a field that was read. Column E has spin 2, even if it has no label."""
    found = beams(given, target, nside) or []
    if "field" in field.coords or target.names not in ("E", "B") or given.get("scalar"):
        return found
    return [partial(beam, spin=2) if callable(beam) else beam for beam in found]


def how(given: Given) -> dict[str, Any]:
    """Return the keyword arguments that say how a beam acts."""
    return {"deconvolve": bool(given.get("deconvolve")), "scalar": bool(given.get("scalar"))}


def noise(given: Given, target: Target, window: xr.DataArray | None) -> xr.DataArray | None:
    """The N_ℓ of --noise, once the input has been multiplied by `window`."""
    read = spectra.noise(given, target)
    if read is None or window is None:
        return read
    own = window.sel(field=list(target.fields)) if "field" in window.dims else window
    return (read * own**2).assign_attrs(read.attrs)


def window_for_noise(
    given: Given, target: Target, sky: xr.DataArray | None, alm: xr.DataArray
) -> xr.DataArray | None:
    """What the beams have done to the input, and so to its noise."""
    if not (given.get("noise") and are_given(given)):
        return None
    nside = given.get("nside") if sky is None else sky.attrs["nside"]
    beam, labels = of_field(given, target, nside, alm), Labels.of(alm)
    return windows.factor(beam, target.lmax, labels, **how(given))


def warn_of_holes(given: Given) -> None:
    if given.get("mask") or given.get("blank") == "zero":
        warn(
            "Stein's estimate takes the noise to cover the whole sky. With hidden or blank pixels "
            "the risk is too low, and favours too large a λ. For those, use inpaint --lam cv."
        )
