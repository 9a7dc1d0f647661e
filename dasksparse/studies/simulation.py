"""Isotropic random fields with a given spectrum."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.aliases import Beam, ByDegree, PerDegree
from dasksparse.errors import DasksparseError, warn
from dasksparse.graph import sizing
from dasksparse.graph.blocks import apply, counting, shared, split_tiles, tile_chunks
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.random_fields import lognormal
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.model import Labels
from dasksparse.ops import parameters
from dasksparse.ops.drawn import Drawn
from dasksparse.ops.synthesis import synthesize
from dasksparse.ops.windows import transfer
from dasksparse.runtime import precision
from dasksparse.runtime.budget import Budget
from dasksparse.studies import correlated
from dasksparse.studies.pixel_noise import PixelNoise

DISTRIBUTIONS = ("gaussian", "lognormal")


def simulate(
    cl: ByDegree,
    *,
    realizations: int | Sequence[int] | np.ndarray = 1,
    seed: int | None = None,
    lmax: int | None = None,
    nside: int | None = None,
    beam: Beam | None = None,
    noise: PerDegree | None = None,
    pixel_noise: float | xr.DataArray | None = None,
    distribution: str = "gaussian",
    shift: float | None = None,
) -> xr.DataArray:
    """Realizations of an isotropic field with the spectrum C_ℓ b_ℓ² + N_ℓ, along `realization`.

    Realization r of a seed is always the same Gaussian sky, and raising lmax only adds degrees.
    So two spectra with one seed give perfectly correlated skies: take a seed for each. And `noise`
    rescales that same Gaussian draw, so the noisy sky minus the clean one is not noise. For a sky
    and its noisy copy, use `pixel_noise`, or add `simulate(noise, seed=another)` to the clean one.

    Parameters
    ----------
    cl : DataArray or array
        C_ℓ from ℓ = 0, or a covariance: a DataArray along `ell` and two dimensions of fields, as
        `read_spectrum(path, column="TEB")` gives. It may be singular. The result then runs along
        `field` too, and maps of T, E, B are I, Q, U. The first field is the sky that its own
        spectrum gives with this seed, and no field depends on those after it.
    realizations : int or list of int
        How many, or a list of their numbers.
    seed : int, optional
        By default one is drawn. Either way it is in `attrs["seed"]`.
    lmax : int, optional
        By default the end of the spectrum or, for maps, at most 2·nside. Maps have it in
        `attrs["lmax"]`.
    nside : int, optional
        Give maps, not coefficients.
    beam, noise : array from ℓ = 0 or function of ℓ, optional
        b_ℓ and N_ℓ. A list of beams is their product. The noise is Gaussian. With a covariance,
        either may run along `field`, and the noise may be a covariance too.
    pixel_noise : float or DataArray, optional
        The standard deviation of Gaussian noise that is added to each pixel after the beam, in the
        units of the maps. It needs `nside`. It is a number, or a map of that nside in either
        ordering, as from `noise_from_hits`. Either may run along `field`, as I, Q, U. The skies are
        blank where that map is. The noise is independent of the sky, and depends on the seed, the
        realization, the field's place in the covariance and the pixel alone.
    distribution : {"gaussian", "lognormal"}
        "lognormal" gives s·(exp(g − σ_g²/2) − 1) with Gaussian g, cut at lmax. Such fields have no
        floor and cannot be correlated: for that, see the recipe "Take lognormal shells from GLASS"
        in docs/experiments.md.
    shift : float, optional
        That s, by default twice the field's standard deviation. The field stays above −s only
        before the cut at lmax. The result has the spectrum and a skew, but no floor.

    Returns
    -------
    DataArray
        Lazy. Coefficients (`realization`, `ell`, `m`), or RING maps (`realization`, `cells`).

    Examples
    --------
    Any sky of an ensemble can be made again by itself.

    >>> cl = 1 / (1 + np.arange(33)) ** 2
    >>> ensemble = dsp.simulate(cl, realizations=100, seed=7)
    >>> dict(ensemble.sizes)
    {'realization': 100, 'ell': 33, 'm': 33}
    >>> again = dsp.simulate(cl, realizations=[42], seed=7)
    >>> np.array_equal(again[0], ensemble[42])
    True
    """
    checks.choice("distribution", distribution, DISTRIBUTIONS)
    lmax = checked_lmax(cl, lmax, nside)
    seed, numbers = checked_seed(seed), numbers_of(realizations)
    size, labels = lmax + 1, ensemble_labels(cl, numbers)
    white = None if pixel_noise is None else PixelNoise.of(pixel_noise, nside, labels.units)
    chunk = model.chunk_shape({"realization": numbers.size, "ell": size, "m": size}, 16)[0]
    if numbers.size // chunk * len(tile_chunks(size - 1)) ** 2 > model.MAX_CHUNKS:
        warn(
            f"This ensemble has over {model.MAX_CHUNKS:,} chunks: too many to store, and Dask "
            "takes minutes to select from them. Ask for those you need: realizations=[12345]."
        )
    which = lazy_numbers(numbers, chunk)
    if distribution != "lognormal" and shift is not None:
        raise DasksparseError("shift is for lognormal fields. Pass distribution='lognormal' too.")
    if isinstance(cl, xr.DataArray) and correlated.is_covariance(cl):
        checks.choice("The distribution of a covariance", distribution, ["gaussian"])
        alm = correlated.draw(which, correlated.observed(cl, lmax, beam, noise), seed, labels)
    elif distribution == "lognormal":
        signal, window, floor = spectra(cl, lmax, beam, noise)
        shift = quantities.amount("shift", shift, labels.units)
        alm = labels.alm(_lognormal(which, signal, shift, window, Gaussian(floor, seed, 1)).data)
    else:
        signal, window, floor = spectra(cl, lmax, beam, noise)
        alm = labels.alm(_gaussian(which, Gaussian(signal * window**2 + floor, seed)).data)
    if nside is None:
        return alm.assign_attrs(seed=seed, distribution=distribution)
    maps = synthesize(alm, nside)
    if white is not None:
        maps = white.added_to(maps, which, seed)
    chosen = precision.as_attrs(precision.is_single())
    return maps.assign_attrs(lmax=size - 1, seed=seed, distribution=distribution, **chosen)


def checked_lmax(cl: Any, lmax: int | None, nside: int | None) -> int:
    if lmax is not None:
        return model.check_lmax(lmax)
    last = parameters.last_degree(cl)
    return last if nside is None else min(last, 2 * model.Grid(nside, "RING").nside)


def spectra(cl: Any, lmax: int | None, beam: Any, noise: Any) -> list[np.ndarray]:
    """C_ℓ, b_ℓ and N_ℓ from ℓ = 0 to lmax."""
    lmax = parameters.last_degree(cl) if lmax is None else model.check_lmax(lmax)
    noise = parameters.noise_in(noise, quantities.units_of(cl))
    window = 1.0 if beam is None else transfer(beam, lmax)
    return [
        parameters.one_spectrum("The spectrum", quantities.bare(cl), lmax),
        parameters.one_per_degree("The beam", window, lmax),
        parameters.one_spectrum("The noise spectrum", 0.0 if noise is None else noise, lmax),
    ]


def checked_seed(seed: Any) -> int:
    """The user's seed, or a new one that survives a trip through JSON."""
    return secrets.randbits(53) if seed is None else checks.integer("seed", seed, 0, 2**63 - 1)


def checked_count(realizations: Any) -> int:
    return checks.integer("realizations", realizations, 1, model.MAX_REALIZATIONS)


def ensemble_labels(cl: Any, numbers: np.ndarray) -> Labels:
    units = model.square_root(quantities.units_of(cl))
    return Labels(("realization",), {"realization": xr.Variable("realization", numbers)}, units)


def numbers_of(realizations: Any) -> np.ndarray:
    if not isinstance(realizations, range) and np.ndim(realizations) == 0:
        return np.arange(checked_count(realizations))
    checked_count(len(realizations))
    numbers = np.asarray(realizations)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or numbers.min() < 0:
        raise DasksparseError("realizations must be a count, or a list of whole numbers from 0 up.")
    return numbers.astype(np.int64)


def lazy_numbers(numbers: np.ndarray, chunk: int) -> xr.Variable:
    """The numbers of realizations. A plain range, the usual case, stays out of the graph."""
    if (np.diff(numbers) == 1).all():
        return counting("realization", int(numbers[0]), int(numbers[-1]) + 1, chunk)
    return chunked(xr.Variable("realization", numbers), {"realization": chunk})


def _gaussian(numbers: xr.Variable, sky: Gaussian) -> xr.Variable:
    size = sky.cl.size
    sides = tile_chunks(size - 1)
    Budget.current().require(f"Simulation at lmax {size - 1}", 2.5 * 16 * sides[0] * size)
    norms = apply(_norms, numbers, shared(sky.cl), core={"ell": (size,)}, seed=sky.seed)
    return Drawn(numbers, norms, sky.seed).tiles()


def _norms(numbers: np.ndarray, cl: np.ndarray, seed: int) -> np.ndarray:
    return Gaussian(cl, seed).norms(numbers)


def _lognormal(
    numbers: xr.Variable, cl: np.ndarray, shift: float | None, window: np.ndarray, noise: Gaussian
) -> xr.Variable:
    default = 2 * np.sqrt(lognormal.variance(cl)) or 1.0
    shift = checks.number("shift", default if shift is None else shift, positive=True)
    sky = lognormal.Lognormal.with_spectrum(cl, shift, noise.seed)
    dense = apply(
        _lognormal_fields,
        numbers,
        core={"ell": (cl.size,), "m": (cl.size,)},
        dtype=np.complex128,
        name="lognormal",
        role=Role.COSTLY,
        concatenate=False,
        sky=sky._replace(factor=sky.factor * window),
        noise=noise,
        threads=sizing.field_threads(
            "A lognormal simulation", numbers, 9 * sizing.alm_bytes(cl.size - 1)
        ),
    )
    return split_tiles(dense)


def _lognormal_fields(
    numbers: np.ndarray, sky: lognormal.Lognormal, noise: Gaussian, threads: int
) -> np.ndarray:
    alm = sky.alm(numbers, threads)
    if noise.cl.any():
        alm += noise.alm(numbers)
    return alm
