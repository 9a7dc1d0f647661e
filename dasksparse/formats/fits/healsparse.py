"""HealSparse maps: NESTED pixels in blocks, and a coarse map that says where each block lies.

Pixel p is entry p + coverage[p // block] of the second HDU. The first block there is all
sentinels, and stands for every part of the sky that is not covered.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.formats import conventions as names
from dasksparse.formats.binary import Column, File, read_columns
from dasksparse.formats.blanks import as_pixels
from dasksparse.formats.columns import choose_columns, grid_for
from dasksparse.formats.fits.hdus import Hdu
from dasksparse.formats.lazy import Fields
from dasksparse.formats.pixels import decode
from dasksparse.kernels.transforms.healpix import UNSEEN

_Entries = Callable[[int, int], np.ndarray]


def healsparse_map(hdus: Sequence[Hdu], hdu: Hdu, column: Any, ordering: Any) -> Fields:
    """The map in the sparse HDU `hdu`. Records give their PRIMARY field by default."""
    if hdu.cards.get("WIDEMASK") is True:
        raise DasksparseError(
            f"{hdu.file.path} is a HealSparse wide mask, with many flags in each pixel. Make a "
            "boolean map of the flags that you need, with healsparse's check_bits_pix."
        )
    ordering = names.settle_ordering(hdu.where, "NESTED", ordering)
    grid = grid_for(hdu.where, ordering, npix=0, nside=hdu.cards.get("NSIDE"))
    coverage = _coverage(hdus[hdu.number - 1], grid.npix)
    sentinel = hdu.cards.get("SENTINEL", UNSEEN)
    if isinstance(sentinel, str):
        raise _damaged(hdu.file, f"its SENTINEL is '{names.shown(sentinel)}'")
    stores: list[_Plain | _Compressed] = [*map(_Plain, hdu.columns)] or [_Compressed.of(hdu)]
    titles = [c.name for c in hdu.columns] or [""]
    primary = names.find_column(hdu.where, titles, hdu.cards.get("PRIMARY", 0) if titles[0] else 0)
    chosen = choose_columns(hdu.where, titles, column, default=primary)
    packed = hdu.cards.get("BITPACK") is True
    readers = [
        _SparseReader(hdu.file, coverage, grid.npix, stores[i], stores[primary], sentinel, packed)
        for i in chosen.positions
    ]
    units = [hdu.columns[i].units if hdu.columns else None for i in chosen.positions]
    labels = chosen.labels([own or names.units_of(hdu.card("BUNIT")) for own in units], hdu.frame)
    source = ", ".join([hdu.file.name, "HealSparse", *[chosen.words] * bool(titles[0])])
    shape = (*chosen.shape, grid.npix)
    return Fields(hdu.file.path, source, labels, shape, readers, grid, chosen.defaults)


def _coverage(hdu: Hdu, npix: int) -> Column:
    if not hdu.is_healsparse or len(hdu.columns) != 1 or npix % hdu.columns[0].size:
        raise _damaged(hdu.file, "it has no coverage map that fits its NSIDE")
    return hdu.columns[0]


def _damaged(file: File, cause: str) -> DasksparseError:
    return DasksparseError(
        f"{file.path} is a damaged HealSparse file: {cause}. Copy or download it again."
    )


@dataclass(frozen=True)
class _Plain:
    """An uncompressed image, or a field of the records."""

    column: Column

    @property
    def size(self) -> int:
        return self.column.size

    @property
    def dtype(self) -> np.dtype:
        return self.column.float_type

    @contextmanager
    def open(self, file: File) -> Iterator[_Entries]:
        with file.open() as stream:
            yield partial(self._entries, stream)
            file.verify(stream)

    def _entries(self, stream: Any, start: int, stop: int) -> np.ndarray:
        return decode(self.column, read_columns(stream, [self.column], start, stop)[0])


@dataclass(frozen=True)
class _Compressed:
    """A tile-compressed image. One too long for a single axis is folded into rows."""

    number: int
    width: int
    rows: int | None
    dtype: np.dtype

    @classmethod
    def of(cls, hdu: Hdu) -> "_Compressed":
        width, rows = (names.as_integer(hdu.cards.get(f"ZNAXIS{axis}")) for axis in (1, 2))
        if not width:
            raise _damaged(hdu.file, "it has no pixels")
        return cls(hdu.number, width, rows, np.dtype("f4" if hdu.card("ZBITPIX") == -32 else "f8"))

    @property
    def size(self) -> int:
        return self.width * (self.rows or 1)

    @contextmanager
    def open(self, file: File) -> Iterator[_Entries]:
        from astropy.io import fits

        with file.open() as stream, fits.open(stream) as hdus:
            yield partial(self._entries, file, hdus[self.number].section)

    def _entries(self, file: File, section: Any, start: int, stop: int) -> np.ndarray:
        try:
            if self.rows is None:
                return as_pixels(section[start:stop])
            first, skip = divmod(start, self.width)
            rows = section[first : -(-stop // self.width)]
            return as_pixels(rows.ravel()[skip:][: stop - start])
        except MemoryError:
            raise
        except Exception as error:  # Each of astropy's codecs raises errors of its own.
            raise _damaged(file, f"a tile cannot be unpacked ({error})") from error


@dataclass(frozen=True)
class _SparseReader:
    """A pixel is blank where `primary` holds the sentinel. A boolean map has no blanks."""

    file: File
    coverage: Column
    npix: int
    values: _Plain | _Compressed
    primary: _Plain | _Compressed
    sentinel: float | bool
    packed: bool  # Eight booleans to a byte, from the lowest bit.

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def seekable(self) -> bool:
        return not self.file.compressed

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        runs = self._runs(window[0].start, window[0].stop)
        size = window[0].stop - window[0].start
        pixels = self._gather(self.values, runs, size)
        if isinstance(self.sentinel, bool) and self.values == self.primary:
            return np.nan_to_num(pixels, copy=False, nan=self.sentinel)
        primary = pixels if self.values == self.primary else self._gather(self.primary, runs, size)
        pixels[np.isnan(primary) | (primary == primary.dtype.type(self.sentinel))] = np.nan
        return pixels

    def _runs(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        """Covered pixels that lie together in the file: place in the window, entry and length."""
        block = self.npix // self.coverage.size
        first, last = start // block, -(-stop // block)
        with self.file.open() as stream:
            (offsets,) = read_columns(stream, [self.coverage], first, last)
        offsets = offsets.astype(np.int64)
        edges = np.arange(first, last + 1) * block
        entries = edges[:-1] + offsets
        size = self.values.size * (8 if self.packed else 1)
        if ((entries < 0) | (entries + block > size) | (entries % block != 0)).any():
            raise _damaged(self.file, "its coverage map points outside its blocks of pixels")
        covered, edges = entries > 0, edges.clip(start, stop)
        joined = covered[:-1] & (offsets[:-1] == offsets[1:])
        opens, closes = covered & np.r_[True, ~joined], covered & np.r_[~joined, True]
        low, high = edges[:-1][opens], edges[1:][closes]
        runs = np.column_stack([low - start, low + offsets[opens], high - low])
        return sorted(map(tuple, runs.tolist()), key=lambda run: run[1])

    def _gather(
        self, store: _Plain | _Compressed, runs: Sequence[tuple[int, int, int]], size: int
    ) -> np.ndarray:
        pixels = np.full(size, np.nan, store.dtype)
        if runs:
            with store.open(self.file) as entries:
                read = partial(_bits, entries) if self.packed else entries
                for place, entry, length in runs:
                    pixels[place : place + length] = read(entry, entry + length)
        return pixels


def _bits(entries: _Entries, start: int, stop: int) -> np.ndarray:
    packed = entries(start // 8, -(-stop // 8)).astype(np.uint8)
    return np.unpackbits(packed, bitorder="little")[start % 8 :][: stop - start]
