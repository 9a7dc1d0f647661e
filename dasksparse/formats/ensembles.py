"""Files as the realizations of one field, or as its pieces along a dimension such as time.

Of very many files, a sample is opened at once. Each of the others is opened, and compared with the
first, by the tasks that read it. So a job starts in about the time that it takes to list them.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize

from dasksparse.errors import DasksparseError
from dasksparse.formats import joining
from dasksparse.formats.binary import File
from dasksparse.formats.conventions import COLUMN, Default, key, shown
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
    joined = None
    if has_arrays:
        parts, joined = joining.lined_up(parts)
    first = parts[0]
    standard = _Standard(first.path, first.facts(joined), first.defaults, joined)
    for part in parts:
        standard.check(part)
    if has_arrays:
        _check_one_variable(parts)
    source = f"{len(paths):,} file{'s' * (len(paths) > 1)}, the first being {first.source}"
    whole = replace(first, source=source, defaults=(), attrs=_shared_names(parts))
    if joined is not None:
        whole = _joined(whole, parts, joined)
        place = {path: number for number, path in enumerate(paths)}
        numbers = np.repeat([place[part.path] for part in parts], [part.shape[0] for part in parts])
        if (times := joining.times_of(whole, joined)) is not None:  # Files may interleave.
            order = np.argsort(times)
            whole, numbers = joining.taken(whole, joined, order), numbers[order]
        paths, stamps = [paths[number] for number in numbers], stamps[numbers]
    elif has_arrays:
        data = da.stack([part.array() for part in parts])
        whole = _stacked(whole, data, joining.joined_coords(parts, "realization"), len(paths))
    else:
        readers: Any = [reader for part in parts for reader in part.data]
        if len(parts) < len(paths):
            readers = _Unopened(readers, opener, paths, stamps, standard, len(first.data))
        whole = _stacked(whole, readers, first.labels.coords or {}, len(paths))
    if joined != "realization":  # There, a study would take a file's skies for repeats.
        file = whole.labels.dims[0], np.array(paths, dtype=object)
        whole = replace(whole, labels=whole.labels.with_coords(file=file))
    # A recipe leaves out tokens in lower case, which it takes for parts of layers' names.
    how = tokenize(opener, "\0".join(paths)).upper()
    return replace(whole, files=(paths, stamps, how) if (stamps >= 0).all() else None)


def _joined(first: Fields, parts: Sequence[Fields], dim: Hashable) -> Fields:
    """Return the files end to end along their first dimension, `dim`."""
    data = da.concatenate([part.array() for part in parts])
    labels = replace(first.labels, coords=joining.joined_coords(parts, dim))
    return replace(first, labels=labels, shape=data.shape, data=data)


def _stacked(first: Fields, data: Any, coords: Mapping[Any, Any], count: int) -> Fields:
    """Return the files along `realization`. They are numbered, unless each has its own label."""
    own = coords.get("realization")
    if own is None or np.unique(own.values).size < count or not own.ndim:
        coords = {**coords, "realization": np.arange(count)}
    labels = replace(first.labels, dims=("realization", *first.labels.dims), coords=coords)
    return replace(first, labels=labels, shape=(count, *first.shape), data=data)


def _sample(sizes: np.ndarray) -> list[int]:
    """Files from all along the list and of all sizes, since an odd one tends to differ in size."""
    if sizes.size <= MOST_OPENED:
        return list(range(sizes.size))
    groups = np.arange(sizes.size), np.unique(sizes, return_index=True)[1]
    spread = [each[np.linspace(0, each.size - 1, MOST_OPENED // 4, dtype=int)] for each in groups]
    return np.union1d(*spread).tolist()


def _check_one_variable(parts: Sequence[Fields]) -> None:
    """Refuse datasets that gave variables of different names, where the user chose none."""
    taken = {
        key(each.taken): f"{shown(each.taken)} in {part.path}"
        for part in parts
        for each in part.defaults
        if each.option == COLUMN and isinstance(part.data, da.Array)
    }
    if len(taken) > 1:
        raise DasksparseError(
            f"The files hold different variables: {', but '.join(list(taken.values())[:2])}. Open "
            "each by itself or, if they are one quantity, choose it by its number with ",
            COLUMN,
            ".",
        )


def _shared_names(parts: Sequence[Fields]) -> dict[str, Any]:
    """Return the names that all the files give their values, and refuse different quantities."""
    stated = {part.attrs.get("standard_name"): part.path for part in parts}
    if len(stated.keys() - {None}) > 1:
        found = [f"{shown(name)} in {path}" for name, path in stated.items() if name][:2]
        raise DasksparseError(
            f"The files hold different quantities: {', but '.join(found)}. Open each by itself."
        )
    first = parts[0].attrs
    return {k: name for k, name in first.items() if all(p.attrs.get(k) == name for p in parts)}


class _Standard(NamedTuple):
    """The first file, and the facts that all must share with it."""

    path: str
    facts: Mapping[str, Any]
    defaults: Sequence[Default]
    joined: Hashable | None

    def check(self, part: Fields) -> None:
        if "realization" in part.labels.dims and self.joined is None:
            raise DasksparseError(
                f"{part.path} is an ensemble itself, so it cannot be one of a list of files. "
                "Give it alone, or join the ensembles with xarray.concat."
            )
        for fact, value in part.facts(self.joined).items():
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
