"""Degree weights β_ℓ for `beta=`, all with β_0 = 1 as in the paper (section 7.3)."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import quantities
from dasksparse.aliases import ByDegree, Norms, PerDegree
from dasksparse.errors import DasksparseError, brief
from dasksparse.graph.blocks import apply
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.ops import parameters
from dasksparse.ops.norms import as_norms

__all__ = ["constant", "from_noise", "from_observed", "from_spectrum", "power_law", "wiener"]


def constant() -> Callable[[Any], np.ndarray]:
    """β_ℓ = 1, the paper's choice and the default.

    Returns
    -------
    function of ℓ

    Examples
    --------
    >>> dsp.weights.constant()(np.arange(3))
    array([1., 1., 1.])
    """
    return power_law(0)


def power_law(exponent: float) -> Callable[[Any], np.ndarray]:
    """β_ℓ = (1 + ℓ)^exponent.

    Parameters
    ----------
    exponent : float
        Above 0, the high degrees are shrunk most.

    Returns
    -------
    function of ℓ

    Examples
    --------
    Of four degrees with equal norms, λ = 1 keeps the two where A_ℓ > β_ℓ.

    >>> curve = dsp.frontier([5.0, 5.0, 5.0, 5.0], lam=1, beta=dsp.weights.power_law(2))
    >>> curve.degrees_kept.values
    array([2])
    """
    return partial(_power, _checked(exponent))


def _checked(exponent: Any) -> float:
    if not isinstance(exponent, numbers.Real) or not math.isfinite(exponent):
        raise DasksparseError(f"The exponent must be a finite number, not {brief(exponent)}.")
    return float(exponent)


def _power(exponent: float, ell: Any) -> np.ndarray:
    return (1.0 + np.asarray(ell)) ** exponent


def from_spectrum(cl: ByDegree, *, exponent: float = 1.0) -> xr.DataArray:
    """β_ℓ ∝ √((2ℓ + 1) C_ℓ), the size that the spectrum gives A_ℓ, to the power `exponent`.

    Parameters
    ----------
    cl : DataArray or array from ℓ = 0
        C_ℓ. Degrees where it is zero, such as the monopole, take the weight of their neighbours.
        Of a covariance, each field gets the weights of its own spectrum.
    exponent : float
        With −1, the degrees that the spectrum makes weak are shrunk most.

    Returns
    -------
    DataArray
        β_ℓ along `ell`, with β_0 = 1.

    Examples
    --------
    >>> dsp.weights.from_spectrum([0, 0, 1 / 5, 4 / 7, 1]).values.round(6)
    array([1., 1., 1., 2., 3.])
    """
    cl = parameters.auto_spectra(quantities.bare(cl))
    spectrum = parameters.spectrum("The spectrum", cl, parameters.last_degree(cl))
    sizes = spectrum.variable * xr.Variable("ell", modes(spectrum.sizes["ell"]))
    beta = apply(_each, sizes**0.5, core=["ell"], rule=_bridged) ** _checked(exponent)
    return _labelled(spectrum.copy(data=beta.data if spectrum.chunks else beta.values))


def from_noise(noise: PerDegree) -> xr.DataArray | Callable[[Any], np.ndarray]:
    """β_ℓ ∝ √((2ℓ + 1) N_ℓ), the size that noise alone gives A_ℓ.

    With these weights, ``regularize(alm, noise=noise, method="garrote")`` comes close to the
    Wiener filter, without the signal's spectrum.

    Parameters
    ----------
    noise : float, array, function of ℓ or DataArray
        N_ℓ, as `regularize` takes it: a number is white noise, and an array starts at ℓ = 0.
        Degrees without noise take the weight of their neighbours.

    Returns
    -------
    DataArray or function of ℓ
        β_ℓ with β_0 = 1. White noise and a function have no last degree, and so give a function.

    Examples
    --------
    >>> dsp.weights.from_noise([3.0, 4.0]).values.round(6)
    array([1., 2.])
    """
    noise = quantities.bare(noise)
    if callable(noise):
        return partial(_of_noise, noise)
    is_white = "ell" not in noise.dims if isinstance(noise, xr.DataArray) else np.ndim(noise) == 0
    if not is_white:
        return from_spectrum(noise)
    parameters.spectrum("The noise spectrum", noise, 0)
    return partial(_of_noise, 1.0)  # The level cancels, since β_0 = 1.


def _of_noise(noise: Any, ell: Any) -> np.ndarray:
    ell = np.asarray(ell, int)
    return from_spectrum(parameters.spectrum("The noise spectrum", noise, ell.max())).values[ell]


def wiener(cl: ByDegree) -> xr.DataArray:
    """β_ℓ ∝ √((2ℓ + 1)/C_ℓ), with which `inpaint` comes closest to the Wiener filter.

    Parameters
    ----------
    cl : DataArray or array from ℓ = 0
        The signal's C_ℓ, as in `from_spectrum`.

    Returns
    -------
    DataArray
        β_ℓ along `ell`, with β_0 = 1.

    Examples
    --------
    The weaker a degree is expected to be, the more it costs.

    >>> dsp.weights.wiener([1, 3 / 4, 5 / 100]).values.round(6)
    array([ 1.,  2., 10.])
    """
    inverse = from_spectrum(cl, exponent=-1)
    return inverse.copy(data=inverse.data * modes(inverse.sizes["ell"]))


def from_observed(norms: Norms) -> xr.DataArray:
    """β_ℓ that follows the decay of each field's own A_ℓ.

    The medians of A_ℓ in bands 20% wide, from ℓ = 2 up, are joined by power laws. Without that
    smoothing all the ratios A_ℓ/β_ℓ would be equal, and no λ could choose among the degrees.

    Parameters
    ----------
    norms : DataArray or array from ℓ = 0
        Degree norms, or coefficients.

    Returns
    -------
    DataArray
        β_ℓ along `ell`, with β_0 = 1.

    Examples
    --------
    The weights ignore a single strong degree, which therefore stands out.

    >>> dsp.weights.from_observed([2.0, 2.0, 2.0, 50.0, 2.0, 2.0]).values.round(6)
    array([1., 1., 1., 1., 1., 1.])
    """
    observed, labels = as_norms(norms)
    return _labelled(
        labels.per_degree(apply(_each, observed, core=["ell"], rule=_smoothed).data, "beta")
    )


def _labelled(beta: xr.DataArray) -> xr.DataArray:
    return beta.rename("beta").drop_attrs(deep=False).assign_attrs(long_name="degree weight β")


def _each(sizes: np.ndarray, rule: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    beta = np.apply_along_axis(rule, -1, sizes)
    return beta / beta[..., :1]


def _through(ell: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Power laws through the positive values, and constants beyond them."""
    if not (known := values > 0).any():
        raise DasksparseError("Weights cannot follow a field or a spectrum that is all zeros.")
    return np.exp(np.interp(np.log1p(np.arange(size)), np.log1p(ell[known]), np.log(values[known])))


def _bridged(sizes: np.ndarray) -> np.ndarray:
    return _through(np.arange(sizes.size), sizes, sizes.size)


def _smoothed(norms: np.ndarray) -> np.ndarray:
    edges = [min(2, norms.size - 1)]
    while edges[-1] < norms.size:
        edges.append(min(max(edges[-1] + 4, int(edges[-1] * 1.2)), norms.size))
    bands = np.split(np.arange(norms.size), edges)[1:-1]
    medians = [np.median(norms[band]) for band in bands]
    return _through(np.array([band.mean() for band in bands]), np.array(medians), norms.size)
