"""The HDUs of a FITS file: what each holds, and which is meant."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError, brief
from dasksparse.formats import conventions as names
from dasksparse.formats.binary import Column, File, read_columns
from dasksparse.formats.conventions import key, listed, shown
from dasksparse.formats.fits.header import BLOCK, read_header
from dasksparse.formats.fits.layout import layout
from dasksparse.formats.kinds import KINDS, wrong_kind
from dasksparse.model import is_npix

_MAX_HDUS = 10_000
_SPECTRUM_COLUMN = re.compile(r"gradient|curl|(cl|dl|c?ell|dell|bl)?(tt|ee|bb|te)|[cdb](l|ell)")
_CROSS_SPECTRUM = re.compile(r"([cd]l_?)?(te|tb|eb)(\b|_|lol|hil)", re.I)  # Planck: TELOLUNB.


@dataclass(frozen=True)
class Hdu:
    """An HDU. `columns` are its numeric ones; an image counts as one, or as a few."""

    file: File
    number: int
    cards: Mapping[str, Any]
    primary: Mapping[str, Any]
    columns: tuple[Column, ...]

    @property
    def name(self) -> str:
        return str(self.cards.get("EXTNAME", "")).strip()

    @property
    def title(self) -> str:
        named = self.name and self.name != "xtension"
        return f"{self.number} ({shown(self.name)})" if named else str(self.number)

    @property
    def where(self) -> str:
        return f"HDU {self.number} of {self.file.path}"

    @property
    def is_text(self) -> bool:
        return key(self.cards.get("XTENSION")) == "table"

    def card(self, *keywords: str) -> Any:
        """The first of these cards that has a value, here or else in the primary header."""
        values = (cards.get(word) for cards in (self.cards, self.primary) for word in keywords)
        return next((value for value in values if value not in (None, "")), None)

    @property
    def frame(self) -> str | None:
        return names.frame_of(self.card("COORDSYS", "SKYCOORD", "COORD", "COORDTYP"))

    @property
    def is_healsparse(self) -> bool:
        return key(self.cards.get("PIXTYPE")) == "healsparse"

    @functools.cached_property
    def stated_kind(self) -> str | None:
        """ "map", "alm" or "spectrum", if the cards or the names of the columns show which."""
        if self.is_healsparse:
            return "map" if self.number and key(self.name) != "cov" else None
        if not self.columns:
            return None
        if "ORDERING" not in self.cards and alm_columns(self.columns):
            return "alm"
        size = self.columns[0].size
        by_degree = self.cards.get("MAX-LPOL") == size - 1
        if "ORDERING" in self.cards and not by_degree:
            return "map"
        keys = [key(column.name) for column in self.columns]
        if any(map(names.is_pixel_number, keys)):
            return "map"
        if (
            by_degree
            or key(self.cards.get("CREATOR")) == "healpy"
            or any(names.is_degree(name) or _SPECTRUM_COLUMN.fullmatch(name) for name in keys)
        ) and "PIXTYPE" not in self.cards:
            return "spectrum"
        marked = key(self.cards.get("PIXTYPE")) == "healpix"
        ordered = is_npix(size) and self.card("ORDERING", "NEST") is not None
        return "map" if (marked or ordered) and not self.is_text else None

    @functools.cached_property
    def kinds(self) -> tuple[str, ...]:
        """All that it can hold, the likeliest first. A length alone never rules a spectrum out."""
        if self.stated_kind:
            return (self.stated_kind,)
        if self.is_healsparse or not self.columns:
            return ()
        kinds = ["map"] * (is_npix(self.columns[0].size) and not self.is_text) + ["spectrum"]
        if [np.dtype(c.dtype).kind for c in self.columns[:3]] == ["i", "f", "f"]:
            kinds.insert(0 if self._starts_as_alm() else len(kinds), "alm")
        return tuple(kinds)

    @property
    def kind(self) -> str | None:
        return self.kinds[0] if self.kinds else None

    def _starts_as_alm(self) -> bool:
        """Whether the first column starts as ℓ² + ℓ + m + 1 does, from ℓ ≤ 2 and with m ≥ 0."""
        with self.file.open() as stream:
            (index,) = read_columns(stream, self.columns[:1], 0, min(self.columns[0].size, 64))
        ell = np.sqrt(index.clip(1) - 1.0).astype(int)
        return index[0] in (1, 3, 7) and bool((index > ell * ell + ell).all())


def alm_columns(columns: Sequence[Column]) -> tuple[Column, ...] | None:
    """The index, real and imaginary columns, if their names show them. The index may be absent."""
    forms = (
        r"(alm)?(index|idx).*|llm1|l2lm1",
        r"(alm)?re(al)?(alm|part)?",
        r"(alm)?im(ag|aginary)?(alm|part)?",
    )
    found = [next((c for c in columns if re.fullmatch(f, key(c.name))), None) for f in forms]
    if all(found[1:]) and (found[0] or all(np.dtype(c.dtype).kind == "f" for c in columns)):
        return tuple(filter(None, found))
    return tuple(columns[:3]) if len(columns) >= 3 and key(columns[0].units) == "lllm1" else None


def choose_hdu(hdus: Sequence[Hdu], kind: str, choice: Any) -> tuple[Hdu, str]:
    """The HDU of this number or name, by default the first that says it is of this kind."""
    path, fitting = hdus[0].file.path, [hdu for hdu in hdus if kind in hdu.kinds]
    if not fitting:
        raise wrong_kind(path, file_kind(hdus), kind)
    if choice is None:
        return _default_hdu(fitting, kind)
    number = names.as_integer(choice)
    if number is None and isinstance(choice, str):
        found = [hdu for hdu in hdus if key(hdu.name) == key(choice) != ""]
    else:
        found = [hdu for hdu in hdus if hdu.number == number]
    if len(found) == 1 and kind in found[0].kinds:
        return found[0], f"HDU {found[0].title}"
    if len(found) == 1:
        cause = f"{found[0].where} holds {KINDS.get(str(found[0].kind), 'no table of numbers')}"
    else:
        cause = f"{path} has {'more than one' if found else 'no'} HDU {brief(choice)}"
    options = listed([hdu.title for hdu in fitting])
    raise DasksparseError(
        f"{cause}. For {KINDS[kind]}, choose from {options} with ", names.HDU, "."
    )


def _default_hdu(fitting: Sequence[Hdu], kind: str) -> tuple[Hdu, str]:
    likeliest = min(fitting, key=lambda hdu: (not hdu.stated_kind, hdu.kind != kind))
    if _has_rival(likeliest, fitting):
        raise DasksparseError(
            f"In {likeliest.file.path}, HDU {likeliest.title} comes first, and may not be what is "
            f"wanted. Choose from {listed([hdu.title for hdu in fitting])} with ",
            names.HDU,
            ".",
        )
    first = ": the first" if likeliest is fitting[0] else ","
    others = f" [default{first} of {len(fitting)}]" if len(fitting) > 1 else ""
    return likeliest, f"HDU {likeliest.title}{others}"


def _has_rival(first: Hdu, fitting: Sequence[Hdu]) -> bool:
    """Whether the default is named as hits, a mask or a cross-spectrum, and another is not."""

    def is_aside(hdu: Hdu) -> bool:
        return names.is_ancillary(hdu.name) or _CROSS_SPECTRUM.match(hdu.name) is not None

    return is_aside(first) and any(hdu.kind == first.kind and not is_aside(hdu) for hdu in fitting)


def file_kind(hdus: Sequence[Hdu]) -> str:
    """Maps and coefficients come before the beams and spectra that accompany them."""
    stated = [hdu.stated_kind for hdu in hdus if hdu.stated_kind]
    kinds = [hdu.kind for hdu in hdus if hdu.kind]
    if not kinds:
        raise DasksparseError(
            f"{hdus[0].file.path} is a FITS file without a table of numbers. If it is a projected "
            "image or a latitude–longitude grid, resample it to HEALPix first; if it is truncated, "
            "copy it again."
        )
    return next((kind for kind in (*stated, *kinds) if kind != "spectrum"), "spectrum")


def read_hdus(file: File) -> list[Hdu]:
    """All the headers. No data are read, except to pass over them in a gzip file."""
    hdus: list[Hdu] = []
    with file.open() as stream:
        while len(hdus) < _MAX_HDUS and (cards := read_header(stream, not hdus)) is not None:
            start = stream.tell()
            try:
                size, columns = layout(cards, start)
            except (KeyError, ValueError) as error:
                cause = f"no {error.args[0]} card" if isinstance(error, KeyError) else error
                raise DasksparseError(
                    f"The header of HDU {len(hdus)} of {file.path} is damaged: it has {cause}. "
                    "Copy the file again, or correct the header."
                ) from None
            file.require(start + size)
            hdus.append(Hdu(file, len(hdus), cards, hdus[0].cards if hdus else {}, columns))
            end = start + size + -size % BLOCK
            if file.ends_at(end):
                break
            stream.seek(end)
    return [replace(hdu, file=replace(file, end=end)) for hdu in hdus]
