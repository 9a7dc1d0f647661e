"""Line up the leading dimensions of several files by their labels.

Along a dimension, files may have the same labels in any order, and are then aligned. Along one
dimension they may have no label in common, and are then joined. Anything else is refused. Files
that differ in just a scalar level are joined along that.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from dasksparse.errors import DasksparseError, warn
from dasksparse.formats.conventions import is_date, key, label_text, listed, shown
from dasksparse.formats.lazy import Fields

_WAY_OUT = "Open files that match, or combine them with xarray and use as_map."
_LEVELS = ("lev", "level", "plev", "pressure", "pressurelevel", "height", "altitude", "depth")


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
    parts = _in_one_precision(_without_unlike_epochs(parts))
    _check_units(parts)
    joined = []
    for dim in dims:
        if (name := _differing_label(parts, dim)) is None:
            continue
        labels = [_coords(part)[name].to_index() for part in parts]
        if all(_is_permutation(each, labels[0]) for each in labels):
            places = (each.get_indexer(labels[0]) for each in labels)
            parts = [taken(part, dim, at) for part, at in zip(parts, places, strict=True)]
        elif dim != "field" and labels[0].append(labels[1:]).is_unique:
            joined.append(dim)
        elif dim != "realization":  # The caller refuses ensembles of ensembles.
            raise _overlap(name, parts, labels)
    if len(joined) > 1:
        raise DasksparseError(
            f"The files differ along {listed(joined)}, and can be joined along just one. {_WAY_OUT}"
        )
    if not joined and (level := _differing_level(parts)) is not None:
        return [_along(part, level) for part in parts], level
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


def _with_coords(part: Fields, coords: dict[Hashable, xr.Variable]) -> Fields:
    return replace(part, labels=replace(part.labels, coords=coords))


def _shared_coords(parts: Sequence[Fields]) -> dict[Hashable, list[xr.Variable]]:
    """Return each file's version of the coordinates that all have, and that are not lazy."""
    coords = [_coords(part) for part in parts]
    names = (n for n in coords[0] if all(n in own and not own[n].chunks for own in coords))
    return {name: [own[name] for own in coords] for name in names}


def _without_unlike_epochs(parts: list[Fields]) -> list[Fields]:
    """Leave out times that could not be decoded, and that count from different dates."""
    for name, found in _shared_coords(parts).items():
        units = sorted({str(each.attrs.get("units")) for each in found})
        if len(units) > 1 and all(" since " in each for each in units):
            warn(
                f"The files give {shown(name)} in {listed(units, 2)}, which cannot be read as "
                "dates. So it is left out, and the files are stacked along realization."
            )
            kept = ({k: c for k, c in _coords(part).items() if k != name} for part in parts)
            parts = list(map(_with_coords, parts, kept))
    return parts


def _in_one_precision(parts: list[Fields]) -> list[Fields]:
    """Return the files with float32 labels as the float64 ones that round to them."""
    for name, found in _shared_coords(parts).items():
        types = {each.dtype.str[1:] for each in found}
        if types == {"f4", "f8"}:
            doubles = (x for each in found if each.dtype.itemsize == 8 for x in each.values.flat)
            exact = {np.float32(x): x for x in doubles}
            values = [_widened(each.values, exact) for each in found]
        elif types == {"M8[ns]", "M8[us]"}:  # Nanoseconds end in 2262.
            values = [each.values.astype("M8[us]") for each in found]
        else:
            continue
        parts = [
            _with_coords(part, _coords(part) | {name: old.copy(data=new)})
            for part, old, new in zip(parts, found, values, strict=True)
        ]
    return parts


def _widened(labels: np.ndarray, exact: dict[Any, Any]) -> np.ndarray:
    if labels.dtype.itemsize == 8:
        return labels
    return np.reshape([exact.get(x, float(str(x))) for x in labels.flat], labels.shape)


def _differing_level(parts: Sequence[Fields]) -> Hashable | None:
    """Return the scalar coordinate that puts each file on a level of its own, if there is one."""
    counts = {
        name: len({each.values.item() for each in found})
        for name, found in _shared_coords(parts).items()
        if not any(each.ndim for each in found) and _is_level(name, found[0])
    }
    differing = [name for name, count in counts.items() if count > 1]
    level = next((name for name in differing if counts[name] == len(parts)), None)
    if differing and level is None:
        warn(
            f"The files differ in {listed(differing)}, but some share a value, so all are stacked "
            "along realization. Means and studies then mix the levels: open each by itself."
        )
    return level


def _is_level(name: Hashable, coord: xr.Variable) -> bool:
    """Return whether a coordinate is a physical axis, and not the number of a member."""
    if "realization" in (name, coord.attrs.get("standard_name")) or coord.attrs.get("axis") == "E":
        return False
    has_units = str(coord.attrs.get("units", "")) not in ("", "1")
    return has_units or key(name) in _LEVELS or bool({"axis", "positive"} & set(coord.attrs))


def _along(part: Fields, name: Hashable) -> Fields:
    """Return the file with a scalar coordinate as its first dimension."""
    coords, data = _coords(part), part.array()[None]
    coords[name] = xr.Variable((name,), coords[name].values[None], coords[name].attrs)
    labels = replace(part.labels, dims=(name, *part.labels.dims), coords=coords)
    return replace(part, labels=labels, shape=data.shape, data=data)


def _calendar(coord: xr.Variable) -> str | None:
    """Return the calendar of dates, which decoding takes out of the attrs."""
    if coord.dtype.kind == "M":
        return "proleptic_gregorian"
    is_object = coord.dtype.kind == "O" and coord.size and not coord.chunks
    return getattr(coord.values.flat[0], "calendar", None) if is_object else None


def _check_units(parts: Sequence[Fields]) -> None:
    """Refuse numbers that cannot be compared, such as days since different dates."""
    first = _coords(parts[0])
    for part in parts[1:]:
        for name, coord in _coords(part).items():
            for attr in ("units", "calendar") if name in first else ():
                found, expected = (
                    each.attrs.get(attr, _calendar(each) if attr == "calendar" else None)
                    for each in (coord, first[name])
                )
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


def taken(part: Fields, dim: Hashable, places: np.ndarray) -> Fields:
    """Return the file with its entries along `dim` in this order."""
    if np.array_equal(places, np.arange(places.size)):
        return part
    coords = {k: c.isel({dim: places}, missing_dims="ignore") for k, c in _coords(part).items()}
    data = part.array()[(slice(None),) * part.labels.dims.index(dim) + (places,)]
    return replace(part, labels=replace(part.labels, coords=coords), data=data)


def _by_time(parts: Sequence[Fields], dim: Hashable) -> Sequence[Fields]:
    """Return files of dates or durations with the earliest first, and others as they are."""
    starts = [times[0] for part in parts if (times := times_of(part, dim)) is not None]
    return [parts[i] for i in np.argsort(starts)] if len(starts) == len(parts) else parts


def times_of(part: Fields, dim: Hashable) -> np.ndarray | None:
    """Return the labels along `dim`, if they are dates, durations, or numbers named time."""
    if (labels := _coords(part).get(dim)) is None:
        return None
    kinds = "mMiuf" if dim == "time" else "mM"
    return labels.values if labels.dtype.kind in kinds or is_date(labels.values[0]) else None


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
