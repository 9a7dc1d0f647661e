"""Polarisation: Q and U along `field` go through spin-2 transforms, to E and B."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, Option, Part
from dasksparse.formats.conventions import listed
from dasksparse.graph.chunking import picked
from dasksparse.model import Labels

TO_HARMONIC = {"I": "T", "Q": "E", "U": "B"}
TO_STOKES = {"T": "I", "E": "Q", "B": "U"}
_AS_SCALARS = ("insist on a scalar transform with ", Option("scalar", True))

# From a variable and its number of components (1, or 2 along the last leading dimension).
_Transform = Callable[..., Sequence[xr.Variable]]


def field_names(labels: Labels, dim: Hashable = "field") -> list[str]:
    """Return the labels along `dim`, of which the capitals I, Q, U and T, E, B have a meaning.

    In lower case only a whole i, q, u or t, e, b has, since q and u alone are humidity and wind.
    """
    field = (labels.coords or {}).get(dim)
    names = [] if field is None else [str(name).strip() for name in np.ravel(field.values)]
    capitals = [name.upper() for name in names]
    return capitals if set(capitals) in (set(TO_HARMONIC), set(TO_STOKES)) else names


def _pair(names: Mapping[str, str]) -> list[str]:
    """The two fields of spin 2 that a transform starts from: Q and U, or E and B."""
    return list(names)[1:]


def has_pair(labels: Labels, names: Mapping[str, str]) -> bool:
    return "field" in labels.dims and set(_pair(names)) <= set(field_names(labels))


def check_elsewhere(
    labels: Labels, names: Mapping[str, str] = TO_HARMONIC, way_out: Sequence[Part] = _AS_SCALARS
) -> None:
    """Refuse the spin-2 pair along a dimension that is not `field`, where it would be scalars."""
    pair = _pair(names)
    for dim, coord in (labels.coords or {}).items():
        in_place = dim == "field" and set(coord.dims) <= {"field"}
        if in_place or dim == "file" or coord.dtype.kind not in "OTU" or coord.chunks:
            continue
        found = set(pair) & set(field_names(labels, dim))
        if len(found) == 2 or (found & {"Q", "U"} and not coord.ndim):
            raise DasksparseError(
                f"{' and '.join(pair)} lie along {(*coord.dims, dim)[0]!r}, and only a `field` "
                f"dimension gives spin-2 transforms. Rename or unstack it, or ",
                *way_out,
                ".",
            )


def check_stokes(labels: Labels, way_out: Sequence[Part] = _AS_SCALARS) -> None:
    """Refuse Q without U, U without Q, and both along a dimension that is not `field`."""
    check_elsewhere(labels, way_out=way_out)
    if {"Q", "U"} & set(field_names(labels)) and not has_pair(labels, TO_HARMONIC):
        raise DasksparseError(
            "Q and U are the two parts of one spin-2 field, and neither is a scalar. Give both "
            "along the `field` dimension (",
            Option("column", "IQU"),
            "), or ",
            *way_out,
            ".",
        )


def renamed(labels: Labels, names: Mapping[str, str]) -> Labels:
    """The labels on the other side of a transform: I, Q, U for T, E, B, or the reverse."""
    if not has_pair(labels, names):
        return labels
    coords, have = dict(labels.coords or {}), field_names(labels)
    new = [names.get(name, old) for name, old in zip(have, coords["field"].values, strict=True)]
    if len({names.get(name, name) for name in have}) < len(have):
        raise DasksparseError(
            f"The fields {listed(have)} would become {listed(new)}, where a name "
            "comes twice. Select or rename the fields."
        )
    return replace(labels, coords=coords | {"field": xr.Variable("field", new)})


def by_spin(
    transform: _Transform,
    variable: xr.Variable,
    labels: Labels,
    names: Mapping[str, str],
    *others: xr.Variable,
    lmax: int,
    scalar: bool,
) -> tuple[list[xr.Variable], Labels]:
    """Transform the spin-2 pair among the fields as one, the rest as scalars, and rename them.

    `transform` also gets the matching fields of `others`.
    """
    if not scalar:
        check_elsewhere(labels, names)
    if scalar or not has_pair(labels, names):
        return list(transform(variable, 1, *others)), labels
    if lmax < 2:
        raise DasksparseError(f"Polarisation starts at ℓ = 2, so it needs lmax ≥ 2, not {lmax}.")
    have, result_labels = field_names(labels), renamed(labels, names)
    pair = [have.index(name) for name in _pair(names)]
    rest = [index for index in range(len(have)) if index not in pair]
    lead = [dim for dim in labels.dims if dim != "field"]
    variable = variable.transpose(*lead, "field", ..., missing_dims="ignore")

    def of_fields(groups: list[list[int]]) -> Sequence[xr.Variable]:
        own, *more = (
            picked([each], "field", groups) if "field" in each.dims else each
            for each in (variable, *others)
        )
        return transform(own, len(groups[0]), *more)

    parts = [of_fields([pair])]
    if rest:
        parts.append(of_fields([[index] for index in rest]))
    order = [[place] for place in np.argsort(pair + rest).tolist()]
    results = [
        picked(pieces, "field", order).transpose(*labels.dims, ...)
        for pieces in zip(*parts, strict=True)
    ]
    return results, result_labels


def each_field(
    kernel: Callable[[tuple], Sequence[np.ndarray]], lead: tuple[int, ...], components: int
) -> list[np.ndarray]:
    """Call `kernel` with the index of each field (comp, …) in a block, and stack its results."""
    indices = np.ndindex(lead if components == 1 else lead[:-1])
    results = [kernel((*index, None) if components == 1 else index) for index in indices]
    stacks = (
        np.stack(each) if len(each) > 1 else each[0][None] for each in zip(*results, strict=True)
    )
    return [stack.reshape(*lead, *stack.shape[2:]) for stack in stacks]
