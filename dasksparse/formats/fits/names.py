"""File names with labels in them, such as fit_{realization:04d}.fits: one for each field."""

import os
import re
from collections import Counter
from collections.abc import Collection, Hashable
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, warn
from dasksparse.formats.conventions import is_date, label_text, listed, shown
from dasksparse.model import Labels

_PLACEHOLDER = re.compile(r"\{(\w+)(?::([^{}]*))?\}")


def paths_for(array: xr.DataArray, path: Any) -> xr.Variable:
    """The paths, along the dimensions that the file's name refers to. Other braces stay."""
    folder, name = os.path.split(os.fsdecode(path))
    own = Labels.of(array)
    known = {*own.dims, *(own.coords or {})}
    used = {match[1] for match in _PLACEHOLDER.finditer(name)} & known
    for match in _PLACEHOLDER.finditer(folder):
        if match[1] in known:
            raise DasksparseError(f"{match[0]} cannot name a folder. Put it in the file's name.")
    labels = {key: array[key].variable.to_base_variable().compute() for key in map(str, used)}
    dims = [dim for dim in own.dims if any(dim in each.dims for each in labels.values())]
    sizes: dict[Hashable, int] = {dim: array.sizes[dim] for dim in dims}
    values = {key: each.set_dims(sizes).values for key, each in labels.items()}
    paths = np.empty(tuple(sizes.values()), object)
    for index in np.ndindex(paths.shape):
        paths[index] = os.path.join(folder, _filled(name, {k: v[index] for k, v in values.items()}))
    if twice := [each for each, count in Counter(paths.flat).items() if count > 1]:
        raise DasksparseError(
            f"Several fields would be written to {shown(twice[0])}. Give them distinct labels, or "
            "the name more of them."
        )
    return xr.Variable(dims, paths)


def warn_of_braces(path: Any, labels: Collection[Hashable] | None = None) -> None:
    """Say so if a name keeps what looks like the place of a label. Only FITS has `labels`."""
    for match in _PLACEHOLDER.finditer(os.path.basename(os.fsdecode(path))):
        if labels is None:
            warn(f"{match[0]} stays in the name. Only FITS has a file for each label.")
        elif match[1] not in labels:
            have = listed(sorted(map(str, labels))) or "none"
            warn(f"{match[0]} stays in the name, since it is not among the labels: {have}.")


def _filled(name: str, labels: dict[str, Any]) -> str:
    def fill(match: re.Match[str]) -> str:
        return _text(match[1], labels[match[1]], match[2]) if match[1] in labels else match[0]

    return _PLACEHOLDER.sub(fill, name)


def _text(key: str, label: Any, form: str | None) -> str:
    """A label may come from anyone's file, so it must not lead to another folder."""
    if isinstance(label, np.timedelta64) or (is_date(label) and not form):
        label = label_text(label)
    elif isinstance(label, np.datetime64) and form:
        label = label.astype("M8[us]").item()
    label = label.item() if isinstance(label, np.number | np.str_) else label
    if key == "file":
        label = PurePath(str(label).removesuffix(".gz")).stem
    try:
        text = format(label, form or (".12g" if isinstance(label, float) else ""))
    except (TypeError, ValueError) as error:
        raise DasksparseError(f"{{{key}:{form}}} does not suit {label!r}: {error}.") from None
    if not text.isprintable() or re.search(r"[/\\]|^~", text):
        raise DasksparseError(f"The {key} {text!r} cannot be part of a file's name. Relabel it.")
    return text
