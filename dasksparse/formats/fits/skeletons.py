"""The FITS files that we write, without their rows: the headers, and where each table starts."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse._version import __version__
from dasksparse.errors import DasksparseError
from dasksparse.formats.conventions import frame_of, listed
from dasksparse.formats.fits.header import BLOCK
from dasksparse.formats.packing import Packing
from dasksparse.graph import arguments
from dasksparse.kernels.transforms.healpix import UNSEEN
from dasksparse.model import Grid, Labels

_FORMS = {"f4": "E", "f8": "D", "i4": "J", "i8": "K"}
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_STOKES = {"I": "TEMPERATURE", "Q": "Q_POLARISATION", "U": "U_POLARISATION"}
_TRIPLES = (set("IQU"), set("TEB"))
_SCALARS = {"POLAR": False, "SCALARS": True}
_PRIMARY = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}


@dataclass(frozen=True)
class Skeleton:
    """A file without its rows: each header at its place, and where each table's rows start."""

    headers: Mapping[int, bytes]
    starts: Sequence[int]
    size: int

    @classmethod
    def of(cls, tables: Sequence[tuple[bytes, int]]) -> "Skeleton":
        """From each table's header, and the size of its rows."""
        headers, starts = {0: _header(_PRIMARY)}, []
        size = len(headers[0])
        for header, length in tables:
            headers[size] = header
            starts.append(size + len(header))
            size = starts[-1] + length + -length % BLOCK
        return cls(headers, starts, size)

    def complete(self, path: Path) -> None:
        """Give a file that has its rows the headers and the padding."""
        with open(path, "r+b") as stream:
            stream.truncate(self.size)
            for place, header in self.headers.items():
                stream.seek(place)
                stream.write(header)


def skeletons_for(array: xr.DataArray, paths: xr.Variable, real: str) -> np.ndarray:
    """A `Skeleton` for each path."""
    if "cells" in array.dims:
        lay_out = partial(_map_skeleton, model.grid_of(array), Labels.of(array), real)
    else:
        lay_out = partial(
            _alm_skeleton, arguments.tiled(array).shape[-1] - 1, Labels.of(array), real
        )
    if "field" in paths.dims:
        own = [lay_out(_field_labels(array.isel(field=[i]))) for i in range(array.sizes["field"])]
        skeletons = xr.Variable("field", np.array(own, object))
    else:
        skeletons = xr.Variable((), np.array(lay_out(_field_labels(array)), object))
    return skeletons.set_dims(paths.sizes).values


def pixels_per_row(npix: int) -> int:
    return 1 if npix % 1024 else 1024


def _map_skeleton(grid: Grid, labels: Labels, real: str, fields: list[str]) -> Skeleton:
    cards = {
        "EXTNAME": "MAP",
        "PIXTYPE": "HEALPIX",
        "ORDERING": grid.ordering,
        "NSIDE": grid.nside,
        "FIRSTPIX": 0,
        "LASTPIX": grid.npix - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "BAD_DATA": UNSEEN,
        "POLAR": fields[:3] == ["I", "Q", "U"],
    }
    titles = _STOKES
    if _need_saying_scalars(labels, fields):
        cards, titles = {**cards, **_SCALARS}, {}
    columns = [(titles.get(field, field or "SIGNAL"), real, labels.units) for field in fields]
    repeat = pixels_per_row(grid.npix)
    return Skeleton.of([_table(columns, repeat, grid.npix // repeat, cards, labels)])


def alm_row(lmax: int, real: str) -> list[tuple[str, str]]:
    return [("INDEX", ">i4" if (lmax + 1) ** 2 < 2**31 else ">i8"), ("REAL", real), ("IMAG", real)]


def _alm_skeleton(lmax: int, labels: Labels, real: str, fields: list[str]) -> Skeleton:
    """One table for each field, in healpy's row order."""
    units = ("l*l+l+m+1", labels.units, labels.units)
    columns = [(*column, unit) for column, unit in zip(alm_row(lmax, real), units, strict=True)]
    cards = {"MAX-LPOL": lmax, "MAX-MPOL": lmax, "POLAR": fields == ["T", "E", "B"]}
    if {"E", "B"} & set(fields) and set(model.SPIN_RECORD) <= set(coords := labels.coords or {}):
        spins, pairs = (np.unique(coords[name].values).tolist() for name in model.SPIN_RECORD)
        if len(spins) > 1 or len(pairs) > 1:
            raise DasksparseError(f"This mixes the pairs {listed(pairs)}. Export each by itself.")
        cards |= {"SPIN": spins[0], "SPINFLDS": pairs[0]}
    rows = Packing(lmax, lmax).size
    cards |= _SCALARS if _need_saying_scalars(labels, fields) else {}
    return Skeleton.of(
        [_table(columns, 1, rows, {"EXTNAME": name or "ALM", **cards}, labels) for name in fields]
    )


def _need_saying_scalars(labels: Labels, fields: list[str]) -> bool:
    """Return whether these are scalars that a reader, heedless of case, takes for polarisation."""
    is_polarised = set(fields) & set("QUEB") or set(map(str.upper, fields)) in _TRIPLES
    return labels.are_scalars or bool(set(fields) & set("tqueb") and not is_polarised)


def _field_labels(array: xr.DataArray) -> list[str]:
    """Names for the fields, as a header can hold them. A lone field may have none."""
    count = array.sizes["field"]
    if "field" not in array.coords:
        return [f"FIELD{i}" for i in range(count)] if count > 1 else [""]
    fields = [_header_text(label) for label in array["field"].values]
    if len({_STOKES.get(field, field).upper() for field in fields}) < count:
        raise DasksparseError(
            f"The fields {listed(fields)} would not have distinct names in FITS. Rename them."
        )
    return fields


def _table(
    columns: Sequence[tuple[str, str, str | None]],
    repeat: int,
    rows: int,
    cards: Mapping[str, Any],
    labels: Labels,
) -> tuple[bytes, int]:
    """A table's header, and the size of its rows."""
    width = repeat * sum(np.dtype(dtype).itemsize for _, dtype, _ in columns)
    header: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    header.update(NAXIS1=width, NAXIS2=rows, PCOUNT=0, GCOUNT=1, TFIELDS=len(columns))
    for n, (title, dtype, units) in enumerate(columns, 1):
        form = f"{repeat}{_FORMS[dtype[1:]]}"
        header.update({f"TTYPE{n}": title, f"TFORM{n}": form, f"TUNIT{n}": units})
    header.update(cards, COORDSYS=_COORDSYS.get(str(frame_of(labels.frame))), POLCCONV="COSMO")
    return _header({**header, "CREATOR": "dasksparse", "VERSION": __version__}), width * rows


def _header(cards: Mapping[str, Any]) -> bytes:
    from astropy.io import fits

    values = [
        (keyword, value if isinstance(value, int | float) else _header_text(value))
        for keyword, value in cards.items()
        if value is not None
    ]
    return fits.Header(values).tostring().encode("ascii")


def _header_text(value: Any) -> str:
    """Printable ASCII that fits on one card: "µK²" gives "uK^2"."""
    text = unicodedata.normalize("NFKD", str(value).replace("²", "^2")).replace("μ", "u")
    text = "".join(c if " " <= c <= "~" else "?" for c in text if not unicodedata.combining(c))
    text = text.strip()[:68]
    while len(text) + text.count("'") > 68:  # A quote is stored twice.
        text = text[:-1]
    return text.rstrip("& ")  # A final & would ask for a continuation card.
