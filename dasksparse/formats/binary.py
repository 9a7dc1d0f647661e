"""Local input files: their format, and positioned reads of their columns."""

import gzip
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError, MissingInputError

# The most that one read takes from a table whose other columns are not wanted.
SLAB_BYTES = 2**22
# Deflate cannot shrink anything by more than this factor.
_MAX_INFLATION = 1032
_MAX_TRAILER = 32_000_000
_MAGIC = {
    b"SIMPLE  =": "fits",
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n\x1a\n": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive (.zip, .npz, .xlsx or .ods). Unpack it, or save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the table as CSV",
    b"BZh9": "compressed with bzip2. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    b"\x1f\x8b": "compressed twice. Unpack it first",
    b"CDF\x05": "a CDF-5 file. Convert it with `nccopy -k nc4`",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with `git lfs pull`",
    b"<!DOCTYPE": "a web page, as a failed download leaves. Download the file again",
    b"<html": "a web page, as a failed download leaves. Download the file again",
}


@dataclass(frozen=True)
class File:
    """A regular file as it was when it was opened. Offsets count its bytes after gunzip."""

    path: str
    size: int
    mtime_ns: int
    compressed: bool = False
    end: int = 0  # Where its headers say that it ends, once they are read.

    @classmethod
    def at(cls, path: str) -> "File":
        if not os.path.isfile(path):
            raise DasksparseError(f"{path} is not a regular local file. Give the path of one.")
        with _explained(path), open(path, "rb") as stream:
            stat = os.fstat(stream.fileno())
            return cls(path, stat.st_size, stat.st_mtime_ns, stream.read(2) == b"\x1f\x8b")

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Yield a stream of the file's bytes. Raise if it has changed, before or meanwhile."""
        with _explained(self.path), open(self.path, "rb") as stream:
            self._check(os.fstat(stream.fileno()))
            with refusing_change(lambda: self._check(os.stat(self.path))):
                yield gzip.GzipFile(fileobj=stream) if self.compressed else stream

    def _check(self, stat: os.stat_result) -> None:
        if (stat.st_size, stat.st_mtime_ns) != (self.size, self.mtime_ns):
            raise changed(self.path)

    def format(self) -> str:
        """ "fits", "npy", "netcdf" or "text", from the first bytes."""
        with self.open() as stream:
            head = stream.read(32)
        if not head:
            raise DasksparseError(f"{self.path} is empty. Copy or download it again.")
        for magic, what in _UNREADABLE.items():
            if head.startswith(magic):
                raise DasksparseError(f"{self.path} is {what}.")
        return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), "text")

    def require(self, end: int) -> None:
        """Refuse a header that promises data up to `end`, if the file cannot hold them."""
        if end > self.size * (_MAX_INFLATION if self.compressed else 1):
            raise DasksparseError(
                f"{self.path} is truncated or its header is wrong: the header describes {end:,} "
                f"bytes, and the file has {self.size:,}. Copy or download it again."
            )

    def ends_at(self, end: int) -> bool:
        """Whether nothing is left after `end`, as far as one can tell without inflating."""
        if not self.compressed:
            return end >= self.size
        with _explained(self.path), open(self.path, "rb") as stream:
            stream.seek(-4, os.SEEK_END)
            return int.from_bytes(stream.read(4), "little") == end % 2**32

    def verify(self, stream: Any) -> None:
        """Read a gzip stream to its end, because only the checksum there reveals damage."""
        while self.compressed and stream.read(SLAB_BYTES):
            if stream.tell() > self.end + _MAX_TRAILER:
                raise DasksparseError(
                    f"{self.path} inflates to more than {_MAX_TRAILER // 10**6} MB past the end "
                    "that its headers give. It is damaged: copy or download it again."
                )


def changed(path: str) -> DasksparseError:
    """Return the refusal of an input that is no longer the one that was opened."""
    return DasksparseError(f"{path} changed after it was opened. Open it again.")


@contextmanager
def refusing_change(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` after a read, and after a failed one too, since a change looks like damage."""
    try:
        yield
    except Exception:
        check()
        raise
    check()


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except DasksparseError:
        raise
    except FileNotFoundError:
        raise MissingInputError(
            f"{path} does not exist. On a cluster, every worker must see it at that path."
        ) from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DasksparseError(
            f"{path} is truncated or damaged ({error}). Copy or download it again."
        ) from None
    except OSError as error:
        raise DasksparseError(f"Cannot read {path}: {error.strerror or error}.") from None


@dataclass(frozen=True)
class Column:
    """Numbers in a file: `repeat` of them side by side in each of `rows` evenly spaced rows."""

    name: str
    dtype: str
    offset: int
    stride: int
    rows: int
    repeat: int = 1
    units: str | None = None
    scale: float = 1
    zero: float = 0
    null: int | None = None

    @property
    def size(self) -> int:
        return self.rows * self.repeat

    @property
    def float_type(self) -> np.dtype:
        """Single precision stays single; everything else becomes double."""
        single = np.dtype(self.dtype).newbyteorder("=") == np.float32
        return np.dtype(np.float32 if single and not self.scaled else np.float64)

    @property
    def scaled(self) -> bool:
        return self.scale != 1 or self.zero != 0

    @np.errstate(over="ignore", invalid="ignore")  # What is not finite is dealt with later.
    def physical(self, stored: np.ndarray) -> np.ndarray:
        """Stored numbers as floats, scaled, with NaN for the null value. May reuse `stored`."""
        values = stored.astype(self.float_type, copy=False)
        if stored.dtype == np.int64 and (self.scale, self.zero) == (1, 2**63):
            # FITS stores uint64 so. Adding the offset as a float would round small values away.
            values = (stored.view(np.uint64) ^ np.uint64(2**63)).astype(np.float64)
        elif self.scaled:
            values = values * self.scale + self.zero
        if self.null is not None and stored.dtype.kind in "iu":
            values[stored == self.null] = np.nan
        return values


def read_columns(stream: Any, columns: Sequence[Column], start: int, stop: int) -> list[np.ndarray]:
    """Entries `start` to `stop` of columns of one shape, as stored but in native byte order.

    Rows are read once and in order, a slab at a time, so this suits a gzip stream too.
    """
    arrays = [np.empty(stop - start, np.dtype(c.dtype).newbyteorder("=")) for c in columns]
    repeat, stride = columns[0].repeat, columns[0].stride
    if stride > SLAB_BYTES and len(columns) > 1:
        return [read_columns(stream, [column], start, stop)[0] for column in columns]
    base = min(column.offset for column in columns)
    width = max(c.offset - base + repeat * a.itemsize for c, a in zip(columns, arrays, strict=True))
    at = start
    while at < stop:
        row, skip = divmod(at, repeat)
        if stride > SLAB_BYTES:  # A row can hold a whole map.
            itemsize = arrays[0].itemsize
            count = min(stop - at, repeat - skip, SLAB_BYTES // itemsize)
            raw = _read(stream, base + row * stride + skip * itemsize, count * itemsize)
            pieces = [raw.view(columns[0].dtype)]
        else:
            rows = min(-(-stop // repeat) - row, SLAB_BYTES // stride)
            count = min(stop - at, rows * repeat - skip)
            raw = _read(stream, base + row * stride, (rows - 1) * stride + width)
            pieces = [_strided(raw, c, c.offset - base, rows)[skip:][:count] for c in columns]
        for array, piece in zip(arrays, pieces, strict=True):
            array[at - start :][:count] = piece
        at += count
    return arrays


def read_runs(stream: Any, columns: Sequence[Column], runs: Sequence[slice]) -> list[np.ndarray]:
    """Many short runs of entries, end to end, at little more than the cost of reading them."""
    stride, base = columns[0].stride, min(column.offset for column in columns)
    rows = sum(run.stop - run.start for run in runs)
    if columns[0].repeat > 1 or rows * stride > 8 * SLAB_BYTES:
        pieces = (read_columns(stream, columns, run.start, run.stop) for run in runs)
        return [np.concatenate(column) for column in zip(*pieces, strict=True)]
    spare = stride - max(c.offset - base + np.dtype(c.dtype).itemsize for c in columns)
    raw, at = np.empty(rows * stride, np.uint8), 0
    for run in runs:
        size = (run.stop - run.start) * stride
        _fill(stream, base + run.start * stride, raw[at : at + size - spare])
        at += size
    views = (_strided(raw, column, column.offset - base, rows) for column in columns)
    return [view.astype(view.dtype.newbyteorder("=")) for view in views]


def read_strided(
    stream: Any, offset: int, strides: Sequence[int], dtype: np.dtype, out: np.ndarray
) -> None:
    """Fill `out` from an array that lies at `offset` with these strides, a slab at a time."""
    if not out.size:
        return
    reaches = [(size - 1) * stride for size, stride in zip(out.shape, strides, strict=True)]
    if sum(reaches) < SLAB_BYTES:
        raw = _read(stream, offset, sum(reaches) + dtype.itemsize)
        out[...] = np.ndarray(out.shape, dtype, raw.data, 0, tuple(strides))
        return
    axis = next(axis for axis, reach in enumerate(reaches) if reach)
    first, second = np.array_split(out, 2, axis)
    read_strided(stream, offset, strides, dtype, first)
    read_strided(stream, offset + first.shape[axis] * strides[axis], strides, dtype, second)


def _strided(raw: np.ndarray, column: Column, offset: int, rows: int) -> np.ndarray:
    dtype = np.dtype(column.dtype)
    strides = (column.stride, dtype.itemsize)
    return np.ndarray((rows, column.repeat), dtype, raw.data, offset, strides).reshape(-1)


def _read(stream: Any, offset: int, size: int) -> np.ndarray:
    return _fill(stream, offset, np.empty(size, np.uint8))


def _fill(stream: Any, offset: int, raw: np.ndarray) -> np.ndarray:
    stream.seek(offset)
    if stream.readinto(raw) != raw.size:
        raise EOFError("it ends before its data do")
    return raw


def slabs(stream: Any, columns: Sequence[Column]) -> Iterator[list[np.ndarray]]:
    """The whole of some columns of one table, piece by piece."""
    first = columns[0]
    step = first.repeat * (SLAB_BYTES // first.stride) or SLAB_BYTES // 8
    for start in range(0, first.size, step):
        yield read_columns(stream, columns, start, min(start + step, first.size))
