"""Warnings that a default has spoiled a result, judged from the data as it is computed.

Each check is a small lazy array that `checked` ties to the result. A message holds no number of one
sky, so that an ensemble gives it once.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse.errors import Option, warn
from dasksparse.graph.arguments import alm_blocks, map_blocks
from dasksparse.graph.blocks import PART, apply
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.shrinkage.shrink import modes
from dasksparse.kernels.transforms import leaks
from dasksparse.kernels.transforms.leaks import Sums
from dasksparse.model import CORE_DIMS
from dasksparse.ops import masks, matching, spin
from dasksparse.ops.cleaning import is_scalar
from dasksparse.ops.norms import norms_of

# The error, in the rms of a map or in a spectrum, from which there is a warning.
_NOTABLE = 0.03
# The same for `leaks.mask_bias`, which is good to a factor of about 2.
_NOTABLE_BIAS = 0.09
_SUBTRACT = "Subtract it first, with remove_{0}(map, mask=…) or a command's --remove {0}."


class Summed(NamedTuple):
    """The lazy `leaks.Sums` of a masked map, and what it takes to read them."""

    vectors: xr.Variable
    runs: int
    nside: int
    has_mean: xr.Variable

    @classmethod
    def of(cls, weighted: xr.DataArray, mask: xr.DataArray | None) -> "Summed":
        """Return the sums of a map that has been multiplied by this mask, if any."""
        pixels, grid, labels = map_blocks(weighted)
        inputs, chunks = [pixels], pixels.chunksizes["cells"]
        if mask is not None:
            weights = masks.on_grid(mask, grid, labels)
            inputs.append(matching.matched_to_map("The mask", weights, pixels, labels)[0])
        runs = min(-(-leaks.RUNS // len(chunks)), *chunks, -(-grid.npix // 32))
        lengths = {"cells": (leaks.length_of_sums(runs),) * len(chunks)}
        vectors = apply(leaks.chunk_sums, *inputs, core=lengths, runs=runs)
        return cls(vectors, runs, grid.nside, is_scalar(labels))


def checked(result: xr.Variable, *checks: xr.Variable) -> xr.Variable:
    """Return the same values, which now need these checks to have run."""
    core = [str(dim) for dim in result.dims if dim in CORE_DIMS]
    same = apply(_first, result, *checks, core=core, dtype=result.dtype, name="checked")
    return same.transpose(*result.dims)


def _first(values: np.ndarray, *_checks: np.ndarray) -> np.ndarray:
    return values


def _check(kernel: Any, *inputs: xr.Variable, **options: Any) -> xr.Variable:
    return apply(kernel, *inputs, dtype=bool, role=Role.SUMMARY, **options)


def mean_behind_mask(sky: Summed) -> xr.Variable:
    """Return the check that the zeros of hidden pixels are not far from the map's values."""
    return _check(_mean_behind_mask, sky.vectors, sky.has_mean, runs=sky.runs)


def _mean_behind_mask(vectors: np.ndarray, has_mean: np.ndarray, runs: int) -> np.ndarray:
    return _warn_of_mean(leaks.mean_dominates(Sums.of(vectors, runs)) & has_mean)


def _warn_of_mean(spoiled: np.ndarray) -> np.ndarray:
    if spoiled.any():
        warn(
            "The map's mean is large beside its variations, and its hidden or blank pixels count "
            "as zeros. So the mean leaks through their pattern into every degree. "
            + _SUBTRACT.format("monopole")
        )
    return spoiled


def masked_spectrum(
    cl: xr.Variable, masked_cl: xr.Variable, mask_cl: xr.Variable, sky: Summed
) -> xr.Variable:
    """Return the check of one map's spectrum `cl`, which was corrected for a mask."""
    inputs = (cl, masked_cl, mask_cl, sky.vectors, sky.has_mean)
    return _check(_masked_spectrum, *inputs, runs=sky.runs, nside=sky.nside)


def _masked_spectrum(
    cl: np.ndarray,
    masked_cl: np.ndarray,
    mask_cl: np.ndarray,
    vectors: np.ndarray,
    has_mean: np.ndarray,
    runs: int,
    nside: int,
) -> np.ndarray:
    sums, lmax = Sums.of(vectors, runs), cl.shape[-1] - 1
    judged = leaks.varies(sums) & (mask_cl[..., 1:].sum(-1) > 1e-6 * mask_cl[..., 0])
    mean = leaks.mean_dominates(sums) | (judged & leaks.mean_dominates_spectrum(masked_cl, mask_cl))
    # A large mean makes the other estimates wrong, and so do too few degrees.
    judged = judged & ~_warn_of_mean(mean & has_mean) & (lmax >= 8)
    dipole = judged & has_mean & leaks.dipole_dominates(cl)
    if dipole.any():
        warn(
            "The map's dipole is larger than all its other variations, and leaks through the mask "
            "into the higher degrees. " + _SUBTRACT.format("dipole")
        )
    level = _typical(cl[..., : 3 * min(lmax, 2 * nside) // 4 + 1])
    biased = judged & (leaks.mask_bias(masked_cl, mask_cl, sums, nside) > _NOTABLE_BIAS * level)
    if (biased & ~dipole).any():
        _warn_of_fine_mask(lmax, nside)
    return mean | dipole | biased


def _typical(cl: np.ndarray) -> np.ndarray:
    """Return the level of a spectrum's last third or, if that is empty, a part of its average."""
    counts = modes(cl.shape[-1])
    average = np.sum((cl * counts)[..., 2:], -1) / counts.sum()
    return np.maximum(abs(cl[..., 2 * cl.shape[-1] // 3 :].mean(-1)), abs(average) / 3)


def _warn_of_fine_mask(lmax: int, nside: int) -> None:
    problem = (
        f"Both the mask and the map have structure beyond ℓ = {lmax}, where the work stops. That "
        "biases the spectrum by several per cent or more, at low degrees too. "
    )
    if lmax < 3 * nside - 1:
        warn(problem, "Leave out ", Option("lmax"), ", and select the degrees afterwards.")
    else:
        warn(
            problem, "Close the smallest holes: resample the map, with its mask, to a lower nside."
        )


def cut_beam(
    sky: Summed, alm: xr.DataArray, window: xr.Variable, pair: bool, done: str
) -> xr.Variable:
    """Return the check that a beam leaves little of the map beyond the last degree of `alm`.

    pair: whether the fields hold Q and U, whose power is shared between E and B.
    done: what the message calls the map, such as "smoothed".
    """
    tiles, labels = alm_blocks(alm)
    parts = apply(
        _lost_and_kept,
        norms_of(tiles),
        sky.vectors,
        window,
        core={PART: (5,)},
        runs=sky.runs,
        nside=sky.nside,
    )
    pooled = [pair and name in ("E", "B") for name in spin.field_names(labels)]
    core: list[str] = []
    if any(pooled):
        parts, core = chunked(parts, {"field": -1}).transpose(..., "field", PART), ["field"]
    return _check(_cut_beam, parts, core=core, pooled=tuple(pooled), nside=sky.nside, done=done)


def _lost_and_kept(
    norms: np.ndarray, vectors: np.ndarray, window: np.ndarray, runs: int, nside: int
) -> np.ndarray:
    """Return the mean square of the map, that of its degrees, and their variance.

    After those come the variance that the beam keeps, and the share of the rest that it would pass.
    """
    sums, cl = Sums.of(vectors, runs), norms**2 / modes(norms.shape[-1])
    varying = cl * (np.arange(cl.shape[-1]) > 0)
    powers = map(leaks.captured, (cl, varying, varying * window**2))
    parts = sums.square, *powers, leaks.share_passed(window, nside)
    return np.stack(np.broadcast_arrays(*parts), -1)


def _cut_beam(parts: np.ndarray, pooled: tuple[bool, ...], nside: int, done: str) -> np.ndarray:
    if any(pooled):
        parts = parts.copy()
        parts[..., list(pooled), :] = parts[..., list(pooled), :].mean(-2, keepdims=True)
    square, within, variance, kept, passed = np.moveaxis(parts, -1, 0)
    spoiled = passed * leaks.beyond(square, within, variance, nside) > _NOTABLE**2 * kept
    if spoiled.any():
        warn(
            f"The {done} map is cut at ℓ = {2 * nside}, which is 2·nside. Its power goes on "
            f"beyond, so it lacks more than about {_NOTABLE:.0%} of its rms. Give ",
            Option("lmax"),
            f" as {3 * nside - 1} to keep what healpy does, or as {2 * nside} to accept the cut.",
        )
    return spoiled


def may_cut(window: xr.Variable) -> bool:
    """Return whether a beam could leave anything notable beyond its last degree."""
    if window.chunks is not None:
        return True
    size = abs(window.transpose(..., "ell").values)
    return bool((size[..., -1] > _NOTABLE * size.max(-1)).any())


def mean_in_quadrature(cl: xr.Variable, nside: int, iterations: int) -> xr.Variable:
    """Return the spectrum of a whole map, with a warning if the analysis has spread its mean."""
    return apply(_mean_in_quadrature, cl, core=["ell"], nside=nside, iterations=iterations)


def _mean_in_quadrature(cl: np.ndarray, nside: int, iterations: int) -> np.ndarray:
    lmax = cl.shape[-1] - 1
    leak = cl[..., 0] * leaks.spread_of_mean(nside, lmax, iterations)
    power = abs(cl) * modes(lmax + 1)
    # The leak is in the upper degrees. In a map that has none, it must matter to the whole.
    rest = np.maximum(power[..., lmax // 2 + 1 :].sum(-1), _NOTABLE * power[..., 1:].sum(-1))
    if (leak > _NOTABLE * rest).any():
        warn(
            "The map's mean is so far above its variations that the error of the analysis spreads "
            "it into the higher degrees. Subtract it first, with remove_monopole or a command's "
            "--remove monopole."
        )
    return cl
