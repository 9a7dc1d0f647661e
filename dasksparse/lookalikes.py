"""What a spectrum, a beam and weights must be like, so that nothing else is taken for one.

The checks look at the numbers alone. They serve arrays and files, in Python and in commands.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError, Option, Part, warn
from dasksparse.model import MAX_LMAX, is_npix

# In the encoding of weights that were read by default from a column with a spectrum's name.
TITLED_AS_SPECTRUM = "titled_as_spectrum"


def check_not_a_map(name: str, values: np.ndarray, lmax: int, *way_out: Part) -> None:
    """Refuse unlabelled values that must be pixels, and warn of those that may well be.

    Length alone settles little: healpy's spectra at nside 1024 are as long as a map at nside 16.
    So that map must also suit lmax, and its two ends, which are the poles, must be alike.
    """
    if values.ndim != 1 or not is_npix(values.size):
        return
    nside = math.isqrt(values.size // 12)
    problem = (
        f"{name} has {values.size:,} values, as a map of nside {nside} has, and is needed for each "
        "degree. White noise with a variance σ² in each pixel has "
        f"N_ℓ = {4 * np.pi / values.size:.6g} σ². If the values do run along ℓ, "
    )
    if values.size > MAX_LMAX + 1:
        raise DasksparseError(problem, "cut them at lmax.")
    if nside < 4 or nside.bit_count() > 1 or lmax > 4 * nside:
        return
    north, *_, south = (np.abs(part).mean() for part in np.array_split(values, 16))
    if north < 5 * south and south < 5 * north:
        warn(problem, *way_out, ".")


def check_beam(values: np.ndarray, *, titled_as_spectrum: bool = False) -> None:
    """Warn unless each b_ℓ in `values` (…, ell) starts near 1, or is a filter of that size."""
    for beam in values.reshape(-1, values.shape[-1]):
        beam = beam[np.isfinite(beam)]
        if not beam.any():
            continue
        beam = (-beam if beam[0] < 0 else beam) + 0.0  # No −0 in the message.
        start, peak = beam[:3].max(), beam.max()
        if not (0.5 < start < 2 or 0.1 < peak < 10 or _is_a_derivative(abs(beam))):
            warn(
                f"A beam is near 1 at low ℓ, but this one starts at {start:.4g} and peaks at "
                f"{peak:.4g}, and so rescales the field. It looks like a spectrum, or a beam in "
                "other units. Divide such a beam by its first value, or read its file with ",
                Option("normalize", True, "beam"),
                ".",
            )
            return
    if titled_as_spectrum:
        warn(
            "The beam looks like a spectrum, by the name of its column. If it is a beam, name that "
            "column with ",
            Option("column", owner="beam"),
            ".",
        )


def _is_a_derivative(sizes: np.ndarray) -> bool:
    """Whether a filter grows from 0 as a Laplacian does, and unlike decibels or a column of ℓ."""
    grows = sizes[0] == 0 and sizes[:3].max() > 0.5 and (np.diff(sizes[1:]) > 0).all()
    return bool(grows and not np.array_equal(sizes, np.arange(sizes.size)))


def has_the_shape_of_a_beam(values: np.ndarray) -> bool:
    """Whether these values start flat and then fall, whatever their scale."""
    values = np.trim_zeros(values, "f")
    if values.size < 4 or values[0] <= 0:
        return False
    beam = values / values[0]
    falls_faster = beam[0] - beam[1] <= 1.01 * np.max(-np.diff(beam[1:]))
    return bool(beam[1] > 0.9 and beam.max() < 1.05 and beam[-1] < 1 and falls_faster)


def check_factors(beams: Sequence[Any]) -> None:
    """A list of beams is their product. Tell it from healpy's list of one beam for each field."""
    if not all(isinstance(each, np.ndarray) and each.ndim == 1 for each in beams):
        return
    if len({each.size for each in beams}) > 1 or beams[0].size < 3:
        return
    problem = (
        "A list of beams is their product, but these look like one for each field, as healpy gives "
        "them with pol=True. Label those, as in xr.DataArray([b_T, b_P, b_P], "
        "{'field': ['T', 'E', 'B']}, ('field', 'ell')). For a product, multiply the arrays."
    )
    if len(beams) == 2:
        scalar, polarised = beams
        alike = np.abs(scalar - polarised)[2:].max() <= np.abs(1 - scalar).max() / 4
        if alike and scalar[:2].all() and not polarised[:2].any():
            raise DasksparseError(problem)
    elif len(beams) in (3, 4) and np.array_equal(beams[1], beams[2]):
        warn(problem)
