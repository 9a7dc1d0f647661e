"""Degree norms and cross-powers: one streaming pass over the coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model, quantities
from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import alm_blocks, degree_blocks, pick
from dasksparse.graph.blocks import apply, positions, unsplit
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.transforms import tiles
from dasksparse.model import Labels
from dasksparse.ops.drawn import Drawn


def degree_norms(alm: xr.DataArray) -> xr.DataArray:
    """A_ℓ = (Σ_{m=−ℓ…ℓ} |a_ℓm|²)^½ = √((2ℓ + 1) C_ℓ), which does not depend on the axes.

    Parameters
    ----------
    alm : DataArray
        The coefficients.

    Returns
    -------
    DataArray
        A_ℓ along `ell`. `frontier` and `scaling_curve` need nothing more of a field.

    Examples
    --------
    Here a_00 = 2, a_10 = 1 and a_11 = 2i, which counts for m = −1 too.

    >>> dsp.degree_norms(dsp.from_healpy(np.array([2, 1, 2j]))).values
    array([2., 3.])
    """
    variable, labels = alm_blocks(alm)
    return labels.per_degree(norms_of(variable).data, "norm", long_name="degree norm")


def norms_of(variable: xr.Variable) -> xr.Variable:
    """The norms (…, ell) of these tiles."""
    if drawn := Drawn.behind(variable):
        return drawn.norms
    variable = unsplit(variable)
    power = _summed(_share, variable)
    return apply(_root, power, core=["ell"], name="norms", role=Role.SUMMARY)


def cross_power(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    """Σ_m a_ℓm b*_ℓm, for two sets of tiles."""
    power = _summed(_shared, first, second)
    return apply(_finite, power, core=["ell"], name="cross", role=Role.SUMMARY)


def _summed(share: Callable[..., np.ndarray], *inputs: xr.Variable) -> xr.Variable:
    """The sum of each tile's share (…, ell, 1), with all degrees in a block."""
    columns = (1,) * len(inputs[0].chunksizes["m"])
    shares = apply(share, *inputs, *positions(inputs[0]), core={"ell": None, "m": columns})
    return chunked(apply(np.sum, shares, core=["ell"], axis=-1), {"ell": -1})


def _share(tile: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    return tiles.power(tile, ell, m[: tile.shape[-1]])[..., None]


def _shared(first: np.ndarray, second: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    return tiles.overlap(first, second, ell, m)[..., None]


def _finite(power: np.ndarray) -> np.ndarray:
    return checked_power(power, "cross-power")


def _root(power: np.ndarray) -> np.ndarray:
    return np.sqrt(checked_power(power))


def checked_power(power: np.ndarray, name: str = "power") -> np.ndarray:
    """Return the power (…, ell) of coefficients, if it is finite."""
    try:
        return checked_degrees(power, f"The coefficients' {name}", signed=True)
    except DasksparseError as error:
        error.append(f" {tiles.LEAVING_OUT}")
        raise


def checked_degrees(
    values: np.ndarray, name: str, positive: bool = False, signed: bool = False
) -> np.ndarray:
    """`values` (…, ell), if all are finite and, unless `signed`, not negative."""
    good, rule = np.isfinite(values), ""
    if positive:
        good, rule = good & (values > 0), " and above 0"
    elif not signed:
        good, rule = good & (values >= 0), " and 0 or more"
    if not good.all():
        place = tuple(np.argwhere(~good)[0])
        raise DasksparseError(
            f"{name} must be finite{rule}, but is {values[place]:g} at ℓ = {place[-1]}. "
            f"Correct that degree{', or lower lmax' if place[-1] > 2 else ''}."
        )
    return values


def as_norms(obj: Any) -> tuple[xr.Variable, Labels]:
    """The norms (…, ell) of coefficients, or norms that the user gives."""
    obj = pick(obj, "alm")
    if isinstance(obj, xr.DataArray) and ("m" in obj.dims or "m" in obj.coords):
        variable, labels = alm_blocks(obj)
        return norms_of(variable), labels
    if isinstance(obj, np.ndarray | list | tuple) and np.ndim(obj) == 1:
        attrs = {"units": quantities.units_of(obj)}
        obj = xr.DataArray(np.asarray(quantities.unmasked(obj)), dims="ell", attrs=attrs)
    if not isinstance(obj, xr.DataArray) or "ell" not in obj.dims or obj.dtype.kind not in "fiu":
        raise DasksparseError(
            f"Expected coefficients or real degree norms along 'ell', but got "
            f"{model.describe(obj)}. Use degree_norms(alm)."
        )
    if str(obj.name).removesuffix("_mean").removesuffix("_observed") in ("cl", "dl"):
        problem = "This is a spectrum. Give degree norms, A_ℓ = √((2ℓ + 1) C_ℓ)"
        model.doubt_name(obj, problem, "norm")
    if obj.chunks is None:
        _checked_norms(obj.transpose(..., "ell").values)
    variable, labels = degree_blocks(obj)
    return apply(_checked_norms, variable, core=["ell"]), labels


def _checked_norms(norms: np.ndarray) -> np.ndarray:
    return checked_degrees(norms, "A degree norm")
