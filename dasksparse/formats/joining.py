"""Line up the leading dimensions of several files by their labels.

Along a dimension, files may have the same labels in any order, and are then aligned. Along one
dimension they may have no label in common, and are then joined. Anything else is refused.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from dasksparse.errors import DasksparseError, warn
from dasksparse.formats.conventions import label_text, listed, shown
from dasksparse.formats.lazy import Fields

_WAY_OUT = "Open files that match, or combine them with xarray and use as_map."


def lined_up(parts: Sequence[Fields]) -> tuple[list[Fields], Hashable | None]:
    """Return the files with their entries in one order, and the dimension to join them along.

    That dimension, if there is one, comes first in each.
    """
    dims = parts[0].labels.dims
    for part in parts:
        if set(part.labels.dims) != set(dims):
            found, expected = (listed(p.labels.dims) or "none" for p in (part, parts[0]))
            raise _refusal("shape, with the leading dimensions", part, found, parts[0], expected)
    parts = [_transposed(part, dims) for part in parts]
    _check_units(parts)
    joined = []
    for dim in dims:
        if (name := _differing_label(parts, dim)) is None:
            continue
        labels = [_coords(part)[name].to_index() for part in parts]
        if all(_is_permutation(each, labels[0]) for each in labels):
            places = (each.get_indexer(labels[0]) for each in labels)
            parts = [_taken(part, dim, at) for part, at in zip(parts, places, strict=True)]
        elif dim != "field" and labels[0].append(labels[1:]).is_unique:
            joined.append(dim)
        elif dim != "realization":  # The caller refuses ensembles of ensembles.
            raise _overlap(name, parts, labels)
    if len(joined) > 1:
        raise DasksparseError(
            f"The files differ along {listed(joined)}, and can be joined along just one. {_WAY_OUT}"
        )
    if not joined:
        return parts, None
    order = (*joined, *(dim for dim in dims if dim not in joined))
    return [_transposed(part, order) for part in _by_time(parts, joined[0])], joined[0]


def joined_coords(parts: Sequence[Fields], dim: Hashable) -> dict[Hashable, xr.Variable]:
    """Return the coordinates of all the files. One that differs between them runs along `dim`."""
    each_files, coords = [_coords(part) for part in parts], {}
    for name in dict.fromkeys(name for own in each_files for name in own):
        found = [own[name] for own in each_files if name in own]
        if len(found) < len(parts):
            warn(f"Only some of the files have the coordinate {shown(name)}, so it is left out.")
        elif dim not in found[0].dims and all(_are_equal(each, found[0]) for each in found):
            coords[name] = found[0]
        else:
            pieces = [
                each.set_dims({dim: part.sizes.get(dim, 1), **each.sizes})
                for each, part in zip(found, parts, strict=True)
            ]
            coords[name] = xr.Variable.concat(pieces, dim)
    return coords


def _coords(part: Fields) -> dict[Hashable, xr.Variable]:
    def variable(name: Hashable, coord: Any) -> xr.Variable:
        if isinstance(coord, xr.Variable):
            return coord.to_base_variable()
        return xr.Variable((name,) * np.ndim(coord), coord)

    return {name: variable(name, coord) for name, coord in (part.labels.coords or {}).items()}


def _are_equal(first: xr.Variable, second: xr.Variable) -> bool:
    """Return whether two coordinates are known to be equal. A lazy one is not computed."""
    if first.chunks is None and second.chunks is None:
        return first.equals(second)
    return tokenize(first) == tokenize(second)


def _check_units(parts: Sequence[Fields]) -> None:
    """Refuse numbers that cannot be compared, such as days since different dates."""
    first = _coords(parts[0])
    for part in parts[1:]:
        for name, coord in _coords(part).items():
            for attr in ("units", "calendar") if name in first else ():
                found, expected = coord.attrs.get(attr), first[name].attrs.get(attr)
                if found and expected and found != expected:
                    what = f"the {attr} of {shown(name)}:"
                    raise _refusal(what, part, shown(found), parts[0], shown(expected))


def _differing_label(parts: Sequence[Fields], dim: Hashable) -> Hashable | None:
    """Return the coordinate that labels `dim`, if the files differ in it.

    Where the dimension has no coordinate of its own, any other along it may serve.
    """
    coords = [_coords(part) for part in parts]
    if any(dim in own for own in coords):
        if bare := [part for part, own in zip(parts, coords, strict=True) if dim not in own]:
            raise DasksparseError(
                f"{bare[0].path} has no labels along {shown(dim)}, and others have. {_WAY_OUT}"
            )
        names = [dim]
    else:
        along = [{n for n, c in own.items() if c.dims == (dim,) and not c.chunks} for own in coords]
        names = sorted(set.intersection(*along), key=str)
    return next((n for n in names if not all(own[n].equals(coords[0][n]) for own in coords)), None)


def _is_permutation(labels: Any, first: Any) -> bool:
    unique = labels.is_unique and first.is_unique
    return unique and len(labels) == len(first) and bool(labels.isin(first).all())


def _transposed(part: Fields, dims: tuple[Hashable, ...]) -> Fields:
    if part.labels.dims == dims:
        return part
    axes = [*map(part.labels.dims.index, dims), *range(len(dims), len(part.shape))]
    data = part.array().transpose(axes)
    return replace(part, labels=replace(part.labels, dims=dims), shape=data.shape, data=data)


def _taken(part: Fields, dim: Hashable, places: np.ndarray) -> Fields:
    if np.array_equal(places, np.arange(places.size)):
        return part
    coords = {k: c.isel({dim: places}, missing_dims="ignore") for k, c in _coords(part).items()}
    data = part.array()[(slice(None),) * part.labels.dims.index(dim) + (places,)]
    return replace(part, labels=replace(part.labels, coords=coords), data=data)


def _by_time(parts: Sequence[Fields], dim: Hashable) -> Sequence[Fields]:
    """Return files of dates or durations with the earliest first, and others as they are."""
    labels = [_coords(part).get(dim) for part in parts]
    starts = [each.values[0] for each in labels if each is not None and each.dtype.kind in "mM"]
    return [parts[i] for i in np.argsort(starts)] if len(starts) == len(parts) else parts


def _overlap(name: Hashable, parts: Sequence[Fields], labels: Sequence[Any]) -> DasksparseError:
    odd = next(i for i, each in enumerate(labels) if not _is_permutation(each, labels[0]))
    found, expected = (listed(list(map(label_text, labels[i].values)), 4) for i in (odd, 0))
    unless = "" if name == "field" else ", unless no label comes twice"
    return _refusal(f"{shown(name)}{unless}:", parts[odd], found, parts[0], expected)


def _refusal(what: str, part: Fields, found: str, first: Fields, expected: str) -> DasksparseError:
    return DasksparseError(
        f"The files of an ensemble must agree in {what} {found} in {part.path}, but {expected} in "
        f"{first.path}. {_WAY_OUT}"
    )
