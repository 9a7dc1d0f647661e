"""Which two fields make a field of spin s, and the coordinates by which results remember it.

Q and U need no word: they have spin 2. Any other pair leaves the scalar coordinates `spin` and
`spin_fields`, such as 1 and "u,v", so that the next transform takes the same spin.
"""

import itertools
import re

import numpy as np
import xarray as xr

from dasksparse import checks
from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.formats.conventions import listed
from dasksparse.graph.arguments import alm_blocks, pick
from dasksparse.model import CONVERGENCE, SPIN_RECORD, Labels
from dasksparse.ops.spin import (
    TO_HARMONIC,
    TO_STOKES,
    Pair,
    check_elsewhere,
    check_stokes,
    field_names,
    has_pair,
    recorded,
    stokes_pair,
)

# The transforms in blocks leave a margin of orders on each ring, and the spin uses up some of it.
_MAX_SPIN = 32
_STOKES, _MODES = ("Q", "U"), ("E", "B")
# What tells the first of a pair from the second, in names that are otherwise the same.
_EAST_NORTH = (("u", "v"), ("east", "north"), ("zonal", "meridional"))
_FIRST_SECOND = (("1", "2"), ("theta", "phi"), ("real", "imag"), ("q", "u"))
# Among more than two fields, a name must say more than that.
_SURELY_FIRST = re.compile(r"(g|e|f|gamma|shear)_?1|.*theta|real|q", re.I)


def in_map(sky: xr.DataArray, spin: int | None, scalar: bool) -> Pair | None:
    """Return the pair among the fields of a map, if it has one. Its coefficients are E and B."""
    sky = pick(sky, "map")
    labels = Labels.of(sky).outdated(*CONVERGENCE)
    spin, have = _checked(spin, scalar), field_names(labels)
    if not scalar and (record := recorded(labels)) and set(record[1]) <= set(have):
        spin, names = _agreed(spin, record[0]), record[1]
        places = _places(have, names)
    elif spin is None:
        return stokes_pair(labels, TO_HARMONIC, scalar)
    else:
        places = _by_label(labels, sky.sizes.get("field", 0), spin)
        names = (have[places[0]], have[places[1]]) if _has_names(labels) else _usual_names(spin)
    check_elsewhere(labels)
    _check_spin_of(names, spin)
    if names == _STOKES and set(names) <= set(have):
        return stokes_pair(labels, TO_HARMONIC, scalar)
    if set(_STOKES) <= set(have) - set(names):
        raise _several_pairs(have)
    result = _with_record(_named(labels, places, _MODES), spin, names)
    return Pair(spin, places, result, east_north=_is_east_north(*names))


def to_analyze(sky: xr.DataArray, spin: int | None, scalar: bool) -> Pair | None:
    """Return the pair as `in_map` does, and object to fields that would wrongly be scalars."""
    pair = in_map(sky, spin, scalar)
    is_stated = spin is not None or (pair and recorded(pair.labels))
    if not scalar and not is_stated:
        check_stokes(Labels.of(pick(sky, "map")))
    return pair


def in_coefficients(labels: Labels, scalar: bool) -> Pair | None:
    """Return E and B among the fields, if they are there, with the spin that is theirs."""
    have, record = field_names(labels), recorded(labels)
    if scalar or record is None or not set(_MODES) <= set(have):
        return stokes_pair(labels, TO_STOKES, scalar)
    check_elsewhere(labels, TO_STOKES)
    (spin, names), places = record, _places(have, _MODES)
    return Pair(spin, places, _named(labels, places, names), east_north=_is_east_north(*names))


def with_spin(alm: xr.DataArray, spin: int | None, scalar: bool) -> xr.DataArray:
    """Return coefficients whose E and B are noted to have this spin, if one is given."""
    if (spin := _checked(spin, scalar)) is None:
        return alm
    _, labels = alm_blocks(alm)
    alm = pick(alm, "alm")
    if not has_pair(labels, TO_STOKES):
        if (count := alm.sizes.get("field", 0)) != 2 or _has_names(labels):
            raise _no_pair(labels, count, "E and B, or two without names")
        labels = _named(labels, (0, 1), _MODES)
    if record := recorded(labels):
        _agreed(spin, record[0])
    else:
        labels = _with_record(labels, spin, _usual_names(spin))
    coords = labels.coords or {}
    return alm.assign_coords({key: coords[key] for key in ("field", *SPIN_RECORD) if key in coords})


def warn_of_winds(sky: xr.DataArray) -> None:
    """Warn that fields named as east and north are about to be rotated as scalars."""
    for names in itertools.permutations(field_names(Labels.of(sky)), 2):
        if _is_east_north(*names):
            warn(
                f"{' and '.join(names)} look like the components of a vector, whose directions "
                "turn in a rotation. Give spin=1, or insist on scalars with scalar=True."
            )
            return


def _checked(spin: int | None, scalar: bool) -> int | None:
    if spin is None:
        return None
    if scalar:
        raise DasksparseError(
            "Give ", Option("spin"), " or ", Option("scalar", True), ", not both."
        )
    return checks.integer("The spin of a pair of fields", spin, 1, _MAX_SPIN)


def _agreed(given: int | None, known: int) -> int:
    if given not in (None, known):
        raise DasksparseError(
            f"These fields have spin {known}, not {given}. Leave out ",
            Option("spin"),
            f" or, to give them another, use drop_vars({list(SPIN_RECORD)}) first.",
        )
    return known


def _has_names(labels: Labels) -> bool:
    field = (labels.coords or {}).get("field")
    return field is not None and field.dtype.kind in "OTU"


def _usual_names(spin: int) -> tuple[str, str]:
    return {1: ("theta", "phi"), 2: _STOKES}.get(spin, ("real", "imag"))


def _places(have: list[str], names: tuple[str, str]) -> tuple[int, int]:
    return have.index(names[0]), have.index(names[1])


def _differ_by(first: str, second: str, words: tuple[tuple[str, str], ...]) -> bool:
    """Return whether one of these changes, made once, turns the first name into the second."""
    first, second = first.lower(), second.lower()
    return any(
        first[: found.start()] + new + first[found.end() :] == second
        for old, new in words
        for found in re.finditer(old, first)
    )


def _is_east_north(first: str, second: str) -> bool:
    return _differ_by(first, second, _EAST_NORTH)


def _by_label(labels: Labels, count: int, spin: int) -> tuple[int, int]:
    """Return the places of the pair. Two fields whose labels say nothing are taken in order."""
    have = field_names(labels) if count and _has_names(labels) else []
    ordered = list(itertools.permutations(have, 2))
    winds = [names for names in ordered if _is_east_north(*names)]
    others = [
        names
        for names in ordered
        if _differ_by(*names, _FIRST_SECOND) and (count == 2 or _SURELY_FIRST.fullmatch(names[0]))
    ]
    # In q, u, v the spin tells humidity and wind from three Stokes parameters.
    likely, unlikely = (winds, others) if spin == 1 else (others, winds)
    taken = set(itertools.chain(*likely))
    found = likely + [names for names in unlikely if not taken & set(names)]
    if len(found) > 1:
        raise _several_pairs(have)
    if not found and count != 2:
        raise _no_pair(labels, count, "just two, or two with names such as g1, g2 or u, v")
    return _places(have, found[0]) if found else (0, 1)


def _several_pairs(have: list[str]) -> DasksparseError:
    return DasksparseError(
        f"The fields {listed(have)} hold more than one pair. Select and transform each by itself."
    )


def _no_pair(labels: Labels, count: int, wanted: str) -> DasksparseError:
    have = listed(field_names(labels)) or f"{count or 'none'} along it"
    return DasksparseError(
        Option("spin"),
        f" needs a pair of fields along the dimension `field`: {wanted}. Here are {have}. "
        "Select or rename them.",
    )


def _check_spin_of(names: tuple[str, str], spin: int) -> None:
    known = 1 if _is_east_north(*names) else 2 if names == _STOKES else spin
    if spin != known:
        raise DasksparseError(
            f"{listed(names)} name a field of spin {known}, not {spin}. Change ",
            Option("spin"),
            ", or rename them.",
        )


def _named(labels: Labels, places: tuple[int, int], names: tuple[str, str]) -> Labels:
    """Return the labels with these names for the two fields."""
    fields = field_names(labels) or ["", ""]
    fields[places[0]], fields[places[1]] = names
    if any(fields.count(name) > 1 for name in names):
        raise DasksparseError(
            f"The fields {listed(field_names(labels))} would become {listed(fields)}, where a "
            "name comes twice. Select or rename the fields."
        )
    return labels.with_coords(field=xr.Variable("field", fields))


def _with_record(labels: Labels, spin: int, names: tuple[str, str]) -> Labels:
    if names == _STOKES:
        return labels.outdated(*SPIN_RECORD)
    if "," in "".join(names) or set(SPIN_RECORD) & set(labels.dims):
        raise DasksparseError(
            f"The result names its pair in the coordinates {listed(SPIN_RECORD)}. So no dimension "
            "may have those names, and no name in the pair a comma. Rename them."
        )
    values = (xr.Variable((), np.asarray(each)) for each in (spin, ",".join(names)))
    return labels.with_coords(**dict(zip(SPIN_RECORD, values, strict=True)))
