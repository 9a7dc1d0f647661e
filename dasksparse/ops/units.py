"""A map or coefficients in other units."""

import numpy as np
import xarray as xr

from dasksparse import quantities
from dasksparse.errors import DasksparseError, brief
from dasksparse.graph.arguments import alm_blocks, map_blocks
from dasksparse.graph.blocks import apply
from dasksparse.kernels.transforms import healpix
from dasksparse.ops import parameters
from dasksparse.ops.analysis import is_map


def convert_units(obj: xr.DataArray, units: str) -> xr.DataArray:
    """Rescale a field from the units that it states to others, such as from K_CMB to uK.

    The label is trusted. Arithmetic keeps it, so `sky * 1e6` still states the units of `sky`.

    Parameters
    ----------
    obj : DataArray
        A map or coefficients, with the attr `units`.
    units : str
        As astropy spells them. A plain kelvin is K_CMB, and K_RJ converts only to mK_RJ and the
        like.

    Returns
    -------
    DataArray
        In double precision, with NaN for blanks. If it is in those units already, `obj` itself.

    Examples
    --------
    >>> sky = dsp.as_map(np.ones(12), ordering="RING", units="mK")
    >>> dsp.convert_units(sky, "uK").values[:3].round()
    array([1000., 1000., 1000.])
    """
    field = parameters.check_map_or_alm(obj)
    if (factor := _factor(quantities.units_of(field), units)) == 1:
        return field
    if is_map(field):
        pixels, grid, labels = map_blocks(field)
        scaled = labels.map(apply(_scaled, pixels, core=["cells"], factor=factor).data, grid)
    else:
        tiles, labels = alm_blocks(field)
        scaled = labels.alm((tiles * np.float64(factor)).data)
    return scaled.assign_attrs(field.attrs, units=units)


def _factor(old: str | None, new: str) -> float:
    if not isinstance(new, str):
        raise DasksparseError(f"units must be text, such as 'uK', not {brief(new)}.")
    if not old:
        raise DasksparseError(
            "The field does not state its units. State them with assign_attrs(units=...)."
        )
    # From K_RJ to K_CMB, the factor depends on the frequency.
    alike = ("RJ" in old.upper()) == ("RJ" in new.upper())
    if not alike or (factor := quantities.factor(old, new)) is None:
        raise DasksparseError(
            f"No fixed factor is known from {old} to {new}. Apply your own, as in "
            f"(field * factor).assign_attrs(units={new!r})."
        )
    return factor


def _scaled(pixels: np.ndarray, factor: float) -> np.ndarray:
    return np.where(healpix.is_blank(pixels), np.nan, pixels * np.float64(factor))
