"""A pair along `field`, such as Q and U, goes through transforms of its spin, to E and B."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, Option, Part, warn
from dasksparse.formats.conventions import listed
from dasksparse.graph.blocks import apply
from dasksparse.graph.chunking import picked
from dasksparse.kernels.transforms import healpix
from dasksparse.model import SPIN_RECORD, Labels

TO_HARMONIC = {"I": "T", "Q": "E", "U": "B"}
TO_STOKES = {"T": "I", "E": "Q", "B": "U"}
_AS_SCALARS = ("insist on a scalar transform with ", Option("scalar", True))

_SHEAR = re.compile(r"(g|e|gamma)_?1", re.I)

# From a variable and its spin. A pair lies along the last leading dimension.
_Transform = Callable[..., Sequence[xr.Variable]]


class Pair(NamedTuple):
    """Two fields that are transformed as one."""

    spin: int
    places: tuple[int, int]  # along `field`
    labels: Labels  # of the result
    east_north: bool = False  # whether its maps are those components, and not healpy's θ and φ


def recorded(labels: Labels) -> tuple[int, tuple[str, str]] | None:
    """Return the spin that an earlier transform noted, if any, and the names of the two maps."""
    coords = labels.coords or {}
    if not set(SPIN_RECORD) <= set(coords):
        return None
    spins, names = (np.unique(coords[name].values).tolist() for name in SPIN_RECORD)
    if len(spins) > 1 or len(names) > 1:
        raise DasksparseError(
            f"This mixes the pairs {listed(names)}, of spin {listed(spins)}. Select one kind."
        )
    first, _, second = str(names[0]).partition(",")
    return int(spins[0]), (first, second)


def field_names(labels: Labels, dim: Hashable = "field") -> list[str]:
    """Return the labels along `dim`, of which the capitals I, Q, U and T, E, B have a meaning.

    In lower case only a whole i, q, u or t, e, b has, since q and u alone are humidity and wind.
    """
    field = (labels.coords or {}).get(dim)
    names = [] if field is None else [str(name).strip() for name in np.ravel(field.values)]
    if dim == "field" and labels.are_scalars:
        return [name.lower() for name in names]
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
    warn_of_pair(labels, way_out)


def warn_of_pair(labels: Labels, way_out: Sequence[Part] = _AS_SCALARS) -> None:
    """Warn that two fields which have a spin, or are named as shear is, are taken as scalars."""
    have = field_names(labels)
    known = [(2, (name, f"{name[:-1]}2")) for name in have if _SHEAR.fullmatch(name)]
    for spin, names in filter(None, [recorded(labels), *known]):
        if set(names) <= set(have):
            warn(
                f"{' and '.join(names)} are the two parts of one spin-{spin} field, and here each "
                "is taken as a scalar. For E and B, use analyze with ",
                Option("spin"),
                f" set to {spin}, or else ",
                *way_out,
                ".",
            )
            return


def renamed(labels: Labels, names: Mapping[str, str]) -> Labels:
    """The labels on the other side of a transform: I, Q, U for T, E, B, or the reverse."""
    if not has_pair(labels, names):
        return labels
    coords, have = dict(labels.outdated(*SPIN_RECORD).coords or {}), field_names(labels)
    new = [names.get(name, old) for name, old in zip(have, coords["field"].values, strict=True)]
    if len({names.get(name, name) for name in have}) < len(have):
        raise DasksparseError(
            f"The fields {listed(have)} would become {listed(new)}, where a name "
            "comes twice. Select or rename the fields."
        )
    return replace(labels, coords=coords | {"field": xr.Variable("field", new)})


def stokes_pair(labels: Labels, names: Mapping[str, str], scalar: bool) -> Pair | None:
    """Return Q and U, or E and B, as a pair of spin 2, if they are among the fields."""
    if not scalar:
        check_elsewhere(labels, names)
    if scalar or not has_pair(labels, names):
        return None
    first, second = map(field_names(labels).index, _pair(names))
    return Pair(2, (first, second), renamed(labels, names))


def by_spin(
    transform: _Transform,
    variable: xr.Variable,
    labels: Labels,
    pair: Pair | None,
    *others: xr.Variable,
    lmax: int,
) -> tuple[list[xr.Variable], Labels]:
    """Transform the pair among the fields as one, the rest as scalars, and rename them.

    `transform` also gets the matching fields of `others`.
    """
    if pair is None:
        return list(transform(variable, 0, *others)), labels
    if lmax < pair.spin:
        what = "Polarisation" if pair.spin == 2 else f"A field of spin {pair.spin}"
        raise DasksparseError(
            f"{what} starts at ℓ = {pair.spin}, so it needs lmax ≥ {pair.spin}, not {lmax}."
        )
    places = list(pair.places)
    rest = [index for index in range(variable.sizes["field"]) if index not in places]
    lead = [dim for dim in labels.dims if dim != "field"]
    variable = variable.transpose(*lead, "field", ..., missing_dims="ignore")

    def of_fields(groups: list[list[int]], spin: int) -> Sequence[xr.Variable]:
        own, *more = (
            picked([each], "field", groups) if "field" in each.dims else each
            for each in (variable, *others)
        )
        if not (spin and pair.east_north):
            return transform(own, spin, *more)
        if "cells" in own.dims:
            return transform(_turned(own, 1), spin, *more)
        return [_turned(each, -1) for each in transform(own, spin, *more)]

    parts = [of_fields([places], pair.spin)]
    if rest:
        parts.append(of_fields([[index] for index in rest], 0))
    order = [[place] for place in np.argsort(places + rest).tolist()]
    results = [
        picked(pieces, "field", order).transpose(*labels.dims, ...)
        for pieces in zip(*parts, strict=True)
    ]
    return results, pair.labels


def _turned(values: xr.Variable, sign: int) -> xr.Variable:
    """Return (east, north) as the components along θ and φ or, for the sign −1, the reverse."""
    return apply(_quarter_turn, values, core=[str(values.dims[-1])], sign=sign)


def _quarter_turn(values: np.ndarray, sign: int) -> np.ndarray:
    known = np.where(healpix.is_blank(values), np.nan, values)  # −UNSEEN would not be blank.
    return known[..., ::-1, :] * np.array([[-sign], [sign]], np.float64)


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
