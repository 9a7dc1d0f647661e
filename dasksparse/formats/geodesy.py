"""Recognise the grids and coefficient files of geoscience, which resemble ours and are not."""

import re
from collections.abc import Iterable
from typing import Any

import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.formats.binary import File
from dasksparse.formats.conventions import key

_HEAD_BYTES = 2**16
_ANGLE = re.compile(r"(grid|nav|[rgnx]|co)?(lat|lon|long|latitude|longitude)s?[0-9]*")
_RECORD = re.compile(r"^[ \t]*(gfct?|grcof2|grcoef)\s+[0-9]+\s+[0-9]+\s", re.I | re.M)
_DEGREE_AND_ORDER = re.compile(
    r"^[ \t]*(?:[gh][ \t]+)?([0-9]{1,5})(?:\.0*)?[ \t,;]+(-?[0-9]{1,5})(?:\.0*)?[ \t,;]+[-+.0-9]",
    re.M,
)


def is_angle(name: Any) -> bool:
    """Whether this is the name of a latitude or a longitude."""
    return _ANGLE.fullmatch(key(name)) is not None


def is_angular(obj: xr.DataArray | xr.Dataset, dim: Any) -> bool:
    """Whether a dimension runs along a latitude or a longitude, by its name or by CF's attrs."""
    attrs = obj.coords[dim].attrs if dim in obj.coords else {}
    degrees = re.fullmatch("degrees?(n|e|north|east)", key(attrs.get("units")))
    return is_angle(dim) or is_angle(attrs.get("standard_name")) or degrees is not None


def names_degree_and_order(titles: Iterable[Any]) -> bool:
    keys = set(map(key, titles))
    return bool(keys & {"m", "order"} and keys & {"n", "l", "ell", "degree"})


def grid_error(what: str, way_out: str = "") -> DasksparseError:
    return DasksparseError(
        f"{what} a latitude–longitude grid, not a HEALPix map. Find its coefficients with "
        "ducc0.sht.analysis_2d and pass them to from_healpy, as the manual's page on model output "
        f"shows. Interpolating to HEALPix would lose power.{way_out}"
    )


def check_not_grid_shaped(where: str, shape: tuple[int, ...]) -> None:
    """Rows of n or n + 1 latitudes by 2n longitudes can also have the length of a map."""
    if len(shape) == 2 and shape[1] >= 192 and shape[1] // 2 in (shape[0], shape[0] - 1):
        raise grid_error(
            f"{where} has shape {shape}, and so may be",
            ' If its rows are maps, say so with as_map(array, dims="realization", ...).',
        )


def coefficients_error(where: str, form: str) -> DasksparseError:
    return DasksparseError(
        f"{where} holds coefficients by degree and order, {form}. Their normalisation and phase "
        "differ between fields, so they are not read. Convert them to orthonormal complex a_ℓm "
        "with the Condon–Shortley phase (pyshtools does), and use from_healpy or healpy.write_alm."
    )


def check_not_coefficients(file: File) -> None:
    """Look at the start of a text file alone, since a gravity model can be very long."""
    with file.open() as stream:
        head = stream.read(_HEAD_BYTES).decode("latin-1").replace("\0", "")
    if _RECORD.search(head):
        raise coefficients_error(file.path, "in geodesy's ICGEM (.gfc) or GRACE format")
    if _are_triangular((int(ell), int(m)) for ell, m in _DEGREE_AND_ORDER.findall(head)):
        raise coefficients_error(file.path, "as SHTOOLS and geodesy's other programs write them")


def _are_triangular(rows: Iterable[tuple[int, int]]) -> bool:
    """Whether nearly all rows have |m| ≤ ℓ, and some ℓ has m = 0, 1 and ℓ. One may be a header."""
    pairs = set(rows)
    outside = sum(abs(m) > ell for ell, m in pairs)
    return outside <= 2 and any(ell == m and {(ell, 0), (ell, 1)} <= pairs for ell, m in pairs)
