"""Files as the realizations of one field.

Of very many files, a sample is opened at once. Each of the others is opened, and compared with the
first, by the tasks that read it. So a job starts in about the time that it takes to list them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize

from dasksparse.errors import DasksparseError
from dasksparse.formats.binary import File
from dasksparse.formats.conventions import Default, shown
from dasksparse.formats.lazy import Fields, Readers, Window

# About half a second's worth of headers.
MOST_OPENED = 1000

Opener = Callable[[str], Fields]


def ensemble(opener: Opener, paths: Sequence[str], stamps: np.ndarray) -> Fields:
    """`stamps` has each file's size and its time in ns."""
    parts = [opener(paths[number]) for number in _sample(stamps[:, 0])]
    has_arrays = any(isinstance(part.data, da.Array) for part in parts)
    if has_arrays and len(parts) < len(paths):
        parts = [opener(path) for path in paths]
    first = parts[0]
    standard = _Standard(first.path, first.facts(), first.defaults)
    for part in parts:
        standard.check(part)
    data: Any
    if has_arrays:
        data = da.stack([part.array() for part in parts])
    else:
        data = [reader for part in parts for reader in part.data]
        if len(parts) < len(paths):
            data = _Unopened(data, opener, paths, stamps, standard, len(first.data))
    coords = {
        **_shared_coords(parts),
        "realization": np.arange(len(paths)),
        "file": ("realization", np.array(paths, dtype=object)),
    }
    labels = replace(first.labels, dims=("realization", *first.labels.dims), coords=coords)
    source = f"{len(paths):,} file{'s' * (len(paths) > 1)}, the first being {first.source}"
    shape, are_files = (len(paths), *first.shape), (stamps >= 0).all()
    # A recipe leaves out tokens in lower case, which it takes for parts of layers' names.
    how = tokenize(opener, "\0".join(paths)).upper()
    files = (paths, stamps, how) if are_files else None
    return Fields(first.path, source, labels, shape, data, first.grid, files=files)


def _sample(sizes: np.ndarray) -> list[int]:
    """Files from all along the list and of all sizes, since an odd one tends to differ in size."""
    if sizes.size <= MOST_OPENED:
        return list(range(sizes.size))
    groups = np.arange(sizes.size), np.unique(sizes, return_index=True)[1]
    spread = [each[np.linspace(0, each.size - 1, MOST_OPENED // 4, dtype=int)] for each in groups]
    return np.union1d(*spread).tolist()


def _shared_coords(parts: Sequence[Fields]) -> dict[Any, Any]:
    """The coordinates that are the same in every file. Any other would mislabel some of them."""
    first, *others = (part.labels.coords or {} for part in parts)
    return {
        name: coord
        for name, coord in first.items()
        if name == "field" or len({tokenize(each.get(name)) for each in (first, *others)}) == 1
    }


class _Standard(NamedTuple):
    """The first file, and the facts that all must share with it."""

    path: str
    facts: Mapping[str, Any]
    defaults: Sequence[Default]

    def check(self, part: Fields) -> None:
        if "realization" in part.labels.dims:
            raise DasksparseError(
                f"{part.path} is an ensemble itself, so it cannot be one of a list of files. "
                "Give it alone, or join the ensembles with xarray.concat."
            )
        for fact, value in part.facts().items():
            if value != self.facts[fact]:
                raise self.refusal(part, fact, value, self.facts[fact])
        for ours, its in product(self.defaults, part.defaults):
            if its.passes_over(ours) or ours.passes_over(its):
                raise DasksparseError(
                    f"The files of this ensemble differ in what comes first: {shown(its.taken)} "
                    f"in {part.path}, but {shown(ours.taken)} in {self.path}. Name the one to "
                    "read with ",
                    its.option,
                    ".",
                )

    def refusal(self, part: Fields, fact: str, *values: Any) -> DasksparseError:
        absent = "mixed or not stated" if fact == "units" else "not stated"
        found, expected = (absent if value is None else value for value in values)
        return DasksparseError(
            f"The files of an ensemble must agree in {fact}: {found} in {part.path}, but "
            f"{expected} in {self.path}. Leave that file out, or convert it."
        )


@dataclass(frozen=True)
class _LateReader:
    """One field of a file that has yet to be opened."""

    opener: Opener
    path: str
    stamp: tuple[int, int]
    field: int
    standard: _Standard
    dtype: np.dtype
    seekable: bool

    def read(self, window: Window) -> np.ndarray:
        part = self.opener(self.path)
        self.standard.check(part)
        if isinstance(part.data, da.Array):
            raise self.standard.refusal(part, "format", "NetCDF or Zarr", "FITS or .npy")
        with File(self.path, *self.stamp).open():  # This refuses a file that has changed.
            reader = part.data[self.field]
        if not np.can_cast(reader.dtype, self.dtype):
            raise self.standard.refusal(part, "precision", reader.dtype, self.dtype)
        return reader.read(window)


@dataclass(frozen=True)
class _Unopened(Readers):
    """The readers of all the files, each made when it is asked for."""

    opener: Opener
    paths: Sequence[str]
    stamps: np.ndarray
    standard: _Standard
    fields: int  # in each file

    def __len__(self) -> int:
        return len(self.paths) * self.fields

    def __getitem__(self, number: Any) -> Any:
        file, field = divmod(number, self.fields)
        which = self.paths[file], tuple(self.stamps[file].tolist()), field
        return _LateReader(self.opener, *which, self.standard, self.dtype, not self.unseekable)

    def token(self) -> str:
        return tokenize(super().token(), self.opener, "\0".join(self.paths), self.stamps)
