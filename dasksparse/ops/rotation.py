"""Rotation of coefficients and of maps, by Euler angles or into another frame."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import checks
from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.formats.conventions import check_frame, frame_of
from dasksparse.graph import blocks, sizing
from dasksparse.graph.arguments import alm_blocks, map_blocks
from dasksparse.graph.blocks import apply
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.transforms import fields, frames, healpix
from dasksparse.kernels.transforms.frames import Angles
from dasksparse.model import Grid
from dasksparse.ops import doubts, pairs, parameters
from dasksparse.ops.analysis import as_coefficients, is_map
from dasksparse.ops.evaluation import checked_angles
from dasksparse.ops.smoothing import as_map_like
from dasksparse.ops.spin import by_spin

_BY_PIXEL = Option("method", "pixel")


def rotate(
    obj: xr.DataArray | None = None,
    psi: float | None = None,
    theta: float | None = None,
    phi: float | None = None,
    *,
    frame: str | None = None,
    method: str = "harmonic",
    lmax: int | None = None,
    iterations: int | None = None,
    scalar: bool = False,
    spin: int | None = None,
    alm: xr.DataArray | None = None,
) -> xr.DataArray:
    """Rotate a field into another frame as `healpy.Rotator` does, or by Euler angles.

    Parameters
    ----------
    obj : DataArray
        A map or coefficients. A whole field must fit in memory. Q and U turn with the sky.
    psi, theta, phi : float or Quantity, optional
        Rotate by ψ about z, θ about y and then φ about z, as `healpy.rotate_alm` does. The axes
        are fixed, and the angles by default in radians. The result has no named frame.
    frame : {"galactic", "equatorial", "ecliptic"}, optional
        Or healpy's "G", "C" or "E", in place of the angles. The field must state the frame that
        it is in. If that is this one, it is not rotated.
    method : {"harmonic", "pixel"}
        For a map. "harmonic" rotates its coefficients, as `rotate_map_alms` does, and keeps the
        spectrum up to lmax. It refuses blank pixels, and warns of a mask, whose edges would ring.
        "pixel" is for those two. It interpolates between four pixels, as `rotate_map_pixel` does,
        which smooths the map a little. A pixel is blank if one of its four is.
    lmax : int, optional
        The last degree to keep. By default 2·nside, or where the coefficients end. The default
        gives a warning if more than about 3% of a map's rms lies beyond it.
    iterations, scalar, spin
        For a map, as in `analyze`.
    alm : DataArray, optional
        Another name for `obj`.

    Returns
    -------
    DataArray
        Lazy coefficients for coefficients, and for a map a map on the same grid.

    Examples
    --------
    A dipole along z, turned over, and then as seen from a pole that is 23.4° away:

    >>> dipole = dsp.from_healpy(np.array([0, 1, 0], complex), frame="equatorial")
    >>> dsp.rotate(dipole, 0, np.pi, 0).sel(ell=1, m=0).values.real.round(6)
    np.float64(-1.0)
    >>> dsp.rotate(dipole, frame="ecliptic").sel(ell=1, m=0).values.real.round(4)
    np.float64(0.9175)
    """
    if (obj is None) == (alm is None):
        raise DasksparseError("Give one map or one set of coefficients to rotate.")
    field = parameters.check_map_or_alm(alm if obj is None else obj)
    frame = check_frame(frame)
    angles = _angles(field, [psi, theta, phi], frame)
    if angles and is_map(field) and not scalar and not pairs.in_map(field, spin, scalar):
        pairs.warn_of_winds(field)
    if checks.choice("method", method, ["harmonic", "pixel"]) == "pixel":
        if not is_map(field) or lmax is not None or iterations is not None:
            raise DasksparseError(_BY_PIXEL, " takes a map, and neither lmax nor iterations.")
        return _by_pixel(field, angles, frame, scalar, spin)
    how: dict[str, Any] = {"iterations": iterations, "scalar": scalar, "spin": spin}
    if not is_map(field):
        return _coefficients(as_coefficients(field, lmax, blank="refuse", **how), angles, frame)
    if angles is None and lmax is None:
        return _by_pixel(field, None, frame, scalar, spin)
    return _by_harmonics(field, angles, frame, lmax, **how)


def _angles(field: xr.DataArray, given: list[Any], frame: str | None) -> Angles | None:
    """Return the Euler angles, or None for a field that is in the frame already."""
    if sum(each is not None for each in given) != (0 if frame else 3):
        raise DasksparseError("Give either the three angles psi, theta and phi, or frame=.")
    if frame is None:
        angles = checked_angles("The Euler angles", given, "rad")
        if angles.ndim > 1:
            raise DasksparseError("The Euler angles must be three single numbers.")
        return tuple(angles.tolist())
    if (source := frame_of(field.attrs.get("frame"))) is None:
        raise DasksparseError(
            "The field does not state that its frame is galactic, equatorial or ecliptic. Say "
            "which, with frame= where you open it or with assign_attrs(frame=...)."
        )
    return None if source == frame else frames.euler_angles(source, frame)


def _coefficients(alm: xr.DataArray, angles: Angles | None, frame: str | None) -> xr.DataArray:
    variable, labels = alm_blocks(alm)
    if angles is None:
        return replace(labels, frame=frame).alm(variable.data)
    lmax = variable.sizes["ell"] - 1
    threads = sizing.field_threads("Rotation", variable, 4 * sizing.alm_bytes(lmax))
    rotated = apply(
        fields.rotate,
        chunked(variable, {"ell": -1, "m": -1}),
        core=["ell", "m"],
        dtype=np.complex128,
        name="rotate",
        role=Role.COSTLY,
        concatenate=False,
        angles=angles,
        threads=threads,
    )
    return replace(labels, frame=frame).alm(blocks.split_tiles(rotated).data)


def _by_harmonics(
    sky: xr.DataArray, angles: Angles | None, frame: str | None, lmax: int | None, **how: Any
) -> xr.DataArray:
    pixels, grid, labels = map_blocks(sky)
    pixels = apply(_refuse_blanks, pixels, core=["cells"], dtype=pixels.dtype)
    sky = labels.map(pixels.data, grid)
    alm = as_coefficients(sky, lmax, blank="refuse", **how)
    has_pair = pairs.in_map(sky, how["spin"], how["scalar"]) is not None
    rotated = as_map_like(_coefficients(alm, angles, frame), sky, scalar=not has_pair)
    rows = {"cells": (2,) * len(pixels.chunksizes["cells"])}
    counts = apply(_count_zeros_and_ones, pixels, core=rows, dtype=np.int64)
    doubted = [apply(_warn_of_mask, counts, dtype=bool, role=Role.SUMMARY, grid=grid)]
    if lmax is None:
        no_beam = xr.Variable("ell", np.ones(alm.sizes["ell"]))
        sums = doubts.Summed.of(sky, None)
        doubted.append(doubts.cut_beam(sums, alm, no_beam, has_pair, "rotated"))
    return rotated.copy(deep=False, data=doubts.checked(rotated.variable, *doubted).data)


def _refuse_blanks(pixels: np.ndarray) -> np.ndarray:
    if healpix.count_blanks(pixels):
        raise DasksparseError(
            "The map has blank pixels (UNSEEN, NaN or infinite), so it has no coefficients to "
            "rotate. Use ",
            _BY_PIXEL,
            ", which keeps them blank, or fill them first with inpaint.",
        )
    return pixels


def _count_zeros_and_ones(pixels: np.ndarray) -> np.ndarray:
    return np.stack([np.count_nonzero(pixels == value, axis=-1) for value in (0, 1)], -1)


def _warn_of_mask(by_chunk: np.ndarray, grid: Grid) -> np.ndarray:
    counts = by_chunk.reshape(*by_chunk.shape[:-1], -1, 2).sum(-2)
    # A smooth field may be exactly 0 along the equator and some meridians, or be constant.
    is_mask = (counts.sum(-1) > 8 * grid.nside) & (counts.max(-1) < grid.npix)
    if is_mask.any():
        warn(
            "The map has regions of exactly 0 or 1, as a mask or a masked map has. Its rotated "
            "coefficients ring at their edges, and fill them with other values. Use ",
            _BY_PIXEL,
            ".",
        )
    return is_mask


def _by_pixel(
    sky: xr.DataArray, angles: Angles | None, frame: str | None, scalar: bool, spin: int | None
) -> xr.DataArray:
    pixels, grid, labels = map_blocks(sky)
    labels = replace(labels, frame=frame)
    if angles is None:
        return labels.map(pixels.data, grid)
    chunks = pixels.chunksizes["cells"]

    def transform(part: xr.Variable, spin: int) -> list[xr.Variable]:
        sizing.field_threads("Rotation", part, 24 * grid.npix)  # It refuses what does not fit.
        whole, spans = chunked(part, {"cells": -1}), blocks.spans_of(chunks, "piece")
        how: dict[str, Any] = {"grid": grid, "angles": angles, "spin": spin}
        rotated = apply(_interpolate, whole, spans, core={"piece": chunks}, **how)
        return [xr.Variable(part.dims, rotated.data)]

    # East and north turn as θ and φ do, and the maps keep their names.
    pair = pairs.to_analyze(sky, spin, scalar)
    pair = pair and pair._replace(labels=labels, east_north=False)
    (rotated,), _ = by_spin(transform, pixels, labels, pair, lmax=pair.spin if pair else 0)
    return labels.map(rotated.data, grid)


def _interpolate(
    pixels: np.ndarray, span: np.ndarray, grid: Grid, angles: Angles, spin: int
) -> np.ndarray:
    return frames.interpolated(pixels, span.item(), grid.nside, grid.ordering, angles, spin)
