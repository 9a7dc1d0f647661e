"""Chunks of maps and coefficients as rows of FITS tables: the targets of an export."""

import math
import socket
import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.formats.file_job import explaining_errors
from dasksparse.formats.fits import draft
from dasksparse.formats.fits.skeletons import Skeleton, alm_row, pixels_per_row
from dasksparse.formats.packing import Packing, checked, fits_index
from dasksparse.graph import arguments, steps
from dasksparse.graph.blocks import PART
from dasksparse.graph.steps import Cuts, Index, Layout
from dasksparse.jobs.outputs import Output
from dasksparse.kernels.transforms.healpix import UNSEEN
from dasksparse.runtime import heap
from dasksparse.runtime.records import Workspace

# A task takes a whole chunk of each of up to this many fields.
_FIELDS_IN_CHUNK = 4


def output_of(array: xr.DataArray, skeletons: xr.Variable, real: str, folder: str) -> Output:
    """Return the rows of `array` as a job's output. It runs along the dimensions of its files."""
    if "cells" in array.dims:
        pixels, grid, _ = arguments.map_blocks(array)
        data = pixels.data[..., None, :] if "field" in skeletons.dims else pixels.data
        values = xr.Variable((*skeletons.dims, PART, "cells"), data)
        # A row holds every field of its file, so a task takes them all, and fewer cells if many.
        repeat, pieces = pixels_per_row(grid.npix), math.ceil(data.shape[-2] / _FIELDS_IN_CHUNK)
        step = max(data.chunksize[-1] // pieces // repeat, 1) * repeat
        blocks = {**_chunks(values), PART: Cuts.every(data.shape[-2], data.shape[-2])}
        blocks["cells"] = Cuts.every(step, grid.npix)
        return Output(values, _MapRows(blocks, skeletons.values, real, folder))
    values = arguments.alm_blocks(array)[0]
    return Output(values, _AlmRows(_chunks(values), skeletons.values, real, folder))


def _chunks(values: xr.Variable) -> Layout:
    lengths = model.chunk_shape(values.sizes, values.dtype.itemsize)
    return dict(zip(values.dims, map(Cuts.every, lengths, values.shape), strict=True))


@dataclass(frozen=True)
class _Rows(ABC):
    """The rows of all the files. A chunk's leading axes are those of `skeletons`, one for each."""

    blocks: Layout
    skeletons: np.ndarray
    real: str
    folder: str  # of the drafts
    host: str = field(default_factory=socket.gethostname)

    @abstractmethod
    def _places(self, skeleton: Skeleton, window: tuple[slice, ...]) -> Iterator[slice]:
        """Yield the runs of bytes that a window of one file's values takes in that file."""

    @abstractmethod
    def _runs(self, values: np.ndarray, window: tuple[slice, ...]) -> Iterator[Any]:
        """Yield the bytes for those places."""

    def stored(self, indices: Iterable[Index]) -> list[Index]:
        return list(indices)

    def write(self, workspace: Workspace, index: Index, block: Any) -> int:
        heap.trim()
        workspace.check()
        checksum = 0
        for at, path, skeleton, window in self._files(index):
            runs = zip(self._places(skeleton, window), self._runs(block[at], window), strict=True)
            with explaining_errors(path), draft.locked(path, self.host) as stream:
                for place, run in runs:
                    stream.seek(place.start)
                    stream.write(run)
                    checksum = zlib.crc32(run, checksum)
        return checksum

    def holds(self, index: Index, checksum: int) -> bool:
        found = 0
        for _, path, skeleton, window in self._files(index):
            if not path.exists():
                return False
            with open(path, "rb") as stream:
                for place in self._places(skeleton, window):
                    stream.seek(place.start)
                    found = zlib.crc32(stream.read(place.stop - place.start), found)
        return found == checksum

    def clear(self, keep: Collection[Index]) -> None:  # noqa: B027
        """Rows are simply written over."""

    def _files(self, index: Index) -> Iterator[tuple[Index, Any, Skeleton, tuple[slice, ...]]]:
        """Yield each file's place in a chunk, its draft, its skeleton and its own window."""
        window, lead = steps.window(self.blocks, index), self.skeletons.ndim
        for at, skeleton in np.ndenumerate(self.skeletons[window[:lead]]):
            place = [span.start + offset for span, offset in zip(window, at, strict=False)]
            number = int(np.ravel_multi_index(place, self.skeletons.shape))
            yield at, draft.path_of(self.folder, number), skeleton, window[lead:]


class _MapRows(_Rows):
    def _places(self, skeleton: Skeleton, window: tuple[slice, ...]) -> Iterator[slice]:
        fields, cells = window
        width = fields.stop * np.dtype(self.real).itemsize
        yield slice(*(skeleton.starts[0] + cell * width for cell in (cells.start, cells.stop)))

    def _runs(self, values: np.ndarray, window: tuple[slice, ...]) -> Iterator[Any]:
        repeat = pixels_per_row(self.blocks["cells"].size)
        rows = values.reshape(len(values), -1, repeat).swapaxes(0, 1)
        stored = _narrowed(rows, self.real)
        stored[~np.isfinite(rows)] = UNSEEN
        yield stored.reshape(-1).view(np.uint8).data


class _AlmRows(_Rows):
    """A window has an axis of tables, unless each field has a file of its own."""

    @property
    def _lmax(self) -> int:
        return self.blocks["ell"].size - 1

    @property
    def _row(self) -> np.dtype:
        return np.dtype(alm_row(self._lmax, self.real))

    def stored(self, indices: Iterable[Index]) -> list[Index]:
        return [index for index in indices if index[-1] <= index[-2]]

    def _places(self, skeleton: Skeleton, window: tuple[slice, ...]) -> Iterator[slice]:
        *tables, ell, m = window
        size = self._row.itemsize
        for start in skeleton.starts[tables[0]] if tables else skeleton.starts:
            for rows, _ in Packing(self._lmax, self._lmax).runs(ell, m):
                yield slice(start + rows.start * size, start + rows.stop * size)

    def _runs(self, values: np.ndarray, window: tuple[slice, ...]) -> Iterator[Any]:
        ell, m = window[-2:]
        for tile in values.reshape(-1, *values.shape[-2:]):
            table = _tile_rows(tile, (ell, m), self._row)
            for _, place in Packing(self._lmax, self._lmax).runs(ell, m):
                yield table[place].tobytes()


def _tile_rows(tile: np.ndarray, window: tuple[slice, slice], row: np.dtype) -> np.ndarray:
    ell0, m0 = window[0].start, window[1].start
    tile = checked("The array to export", np.tril(tile, ell0 - m0), ell0, m0, single=True)
    table = np.empty(tile.shape, row, order="F")
    table["INDEX"] = fits_index(*np.ogrid[window])
    table["REAL"], table["IMAG"] = (_narrowed(part, row["REAL"]) for part in (tile.real, tile.imag))
    return table


def _narrowed(values: np.ndarray, real: Any) -> np.ndarray:
    """A big-endian copy, if the values fit."""
    with np.errstate(over="raise"):
        try:
            return values.astype(real, order="C")
        except FloatingPointError:
            raise DasksparseError("Some values are too large for float32. Use float64.") from None
