"""Spherical-harmonic coefficients in FITS tables."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, brief
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.formats.binary import Column, File, read_columns, slabs
from dasksparse.formats.fits.hdus import Hdu, alm_columns, choose_hdu, read_hdus
from dasksparse.formats.lazy import Fields
from dasksparse.formats.packing import (
    AlmReader,
    Packing,
    degree_and_order,
    fits_index,
    packing_by_length,
)
from dasksparse.model import SPIN_RECORD, Labels

_COMPONENTS = {
    "T": r"^t$|^t[ _-]|[ _-]t$|temperature",
    "E": r"^e$|^e[ _-]|[ _-]e$|\bgrad|electric",
    "B": r"^b$|^b[ _-]|[ _-]b$|\bcurl|magnetic",
}


def fits_alm(file: File, choice: Any) -> Fields:
    hdus = read_hdus(file)
    _check_not_by_degree_and_order(hdus)
    fields = _field_names([hdu for hdu in hdus if "alm" in hdu.kinds])
    if isinstance(choice, str) and names.key(choice) == "teb":
        choice = list("TEB")
    many = names.is_list(choice)
    numbers = {names.key(name): number for number, name in fields.items() if name in _COMPONENTS}
    choices = list(choice) if many else [choice]
    chosen = [choose_hdu(hdus, "alm", numbers.get(names.key(c), c)) for c in choices]
    labels = [fields[hdu.number] for hdu, _ in chosen]
    if not labels or len(set(labels)) < len(labels):
        raise DasksparseError(names.HDU, f" must name each HDU once, not {brief(choice)}.")
    readers = [_reader(hdu) for hdu, _ in chosen]
    if len({reader.lmax for reader in readers}) > 1:
        raise DasksparseError(
            f"The HDUs of {file.path} differ in lmax ({names.listed([r.lmax for r in readers])}). "
            f"Choose one at a time with ",
            names.HDU,
            ".",
        )
    units = names.shared([reader.columns[-2].units for reader in readers])
    leading = Labels(units=units, frame=names.shared([hdu.frame for hdu, _ in chosen]))
    if many:
        leading = replace(leading, dims=("field",), coords={"field": labels})
    leading = leading.with_coords(**_spin_record(chosen[0][0]))
    shape = (len(readers),) * many + (readers[0].lmax + 1,) * 2
    leading = leading.as_scalars() if chosen[0][0].cards.get("SCALARS") is True else leading
    source = ", ".join([file.name, *(words for _, words in chosen)])
    taken = names.Default(names.HDU, labels[0], tuple(fields.values()))
    defaults = (taken,) if choice is None else ()
    return Fields(file.path, source, leading, shape, readers, defaults=defaults)


def _spin_record(hdu: Hdu) -> dict[str, xr.Variable]:
    """Return the coordinates of a pair other than Q and U, from the cards that `export` writes."""
    spin, fields = names.as_integer(hdu.card("SPIN")), names.shown(hdu.card("SPINFLDS"))
    if not spin or spin < 0 or fields.count(",") != 1:
        return {}
    return dict(zip(SPIN_RECORD, (xr.Variable((), spin), xr.Variable((), fields)), strict=True))


def _check_not_by_degree_and_order(hdus: Sequence[Hdu]) -> None:
    for hdu in hdus:
        titles = [column.name for column in hdu.columns]
        if geodesy.names_degree_and_order(titles) and not any(h.stated_kind == "alm" for h in hdus):
            raise geodesy.coefficients_error(hdu.where, "not by HEALPix's index ℓ² + ℓ + m + 1")


def _field_names(hdus: Sequence[Hdu]) -> dict[int, str]:
    """Labels by HDU number. Three unnamed tables are T, E and B, as HEALPix and healpy have it."""
    titles = ["" if hdu.name.lower() in ("xtension", "alm") else hdu.name for hdu in hdus]
    if titles == ["", "", ""]:
        titles = list("TEB")
    components = [
        next((name for name, form in _COMPONENTS.items() if re.search(form, title, re.I)), title)
        for title in titles
    ]
    if any(hdu.cards.get("SCALARS") is True for hdu in hdus):
        components = titles
    numbers = [str(hdu.number) for hdu in hdus]
    labels = next(x for x in (components, titles, numbers) if all(x) and len(set(x)) == len(x))
    return {hdu.number: names.shown(label) for hdu, label in zip(hdus, labels, strict=True)}


def _reader(hdu: Hdu) -> AlmReader:
    columns = alm_columns(hdu.columns) or hdu.columns[:3]  # By position, as healpy reads them.
    if len({c.repeat for c in columns}) > 1 or any("S" in c.dtype for c in columns):
        raise DasksparseError(
            f"{hdu.where} is not a binary table with one index for each value. Write it again "
            "with healpy.write_alm."
        )
    if len(columns) == 2:
        return _packed_reader(hdu, columns)
    index = columns[0]
    with hdu.file.open() as stream:
        packing = None if hdu.file.compressed else _guess_packing(hdu.where, stream, index)
        if packing:
            return AlmReader(hdu.where, hdu.file, columns, packing.lmax, packing)
        indices = (index.physical(stored) for (stored,) in slabs(stream, [index]))
        lmax = max(int(degree_and_order(hdu.where, piece)[0].max()) for piece in indices)
    return AlmReader(hdu.where, hdu.file, columns, lmax, None)


def _packed_reader(hdu: Hdu, columns: tuple[Column, ...]) -> AlmReader:
    """Real and imaginary parts without an index are in healpy's order."""
    if len(hdu.columns) > 2 and not all("err" in c.name.lower() for c in hdu.columns[2:]):
        raise DasksparseError(
            f"{hdu.where} has the columns {names.listed([c.name for c in hdu.columns])}, and none "
            "is an index ℓ² + ℓ + m + 1. Write it again with healpy.write_alm."
        )
    lmax, mmax = (names.as_integer(hdu.card(f"MAX-{x}POL", f"{x}MAX")) for x in "LM")
    packing = packing_by_length(hdu.where, hdu.file, columns, lmax, mmax)
    return AlmReader(hdu.where, hdu.file, columns, packing.lmax, packing)


def _guess_packing(where: str, stream: Any, index: Column) -> Packing | None:
    """Sorted tables end with (lmax, mmax), so a few rows give their shape and order."""

    def at(row: int) -> np.ndarray:
        return index.physical(*read_columns(stream, [index], row, row + 1))

    lmax, mmax = (int(value[0]) for value in degree_and_order(where, at(index.size - 1)))
    probes = [(lmax * i // 4, min(mmax, lmax * i // 4) * j // 2) for i in range(5) for j in (0, 1)]
    for packing in (Packing(lmax, mmax, by_m=True), Packing(lmax, mmax, by_m=False)):
        if packing.size == index.size and all(
            at(packing.row(ell, m))[0] == fits_index(ell, m) for ell, m in probes
        ):
            return packing
    return None
