"""The statistics of an anomaly study, and what each needs of the map."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dasksparse import checks
from dasksparse.errors import DasksparseError, Option, brief
from dasksparse.formats.conventions import frame_of
from dasksparse.kernels.anomalies import discs, large_angle
from dasksparse.kernels.anomalies.measurement import DIPOLE, Design, Statistic
from dasksparse.kernels.statistics.ranks import TAILS
from dasksparse.ops.windows import gaussian_beam, pixel_window, transfer


class _Needs(NamedTuple):
    tail: str
    nside: int
    lmax: int


BUILT_IN = {
    "s_half": _Needs("low", 2, 3),
    "parity": _Needs("low", 16, large_angle.PARITY_LMAX),
    "alignment": _Needs("high", 2, 3),
    "northern_variance": _Needs("low", large_angle.COARSE_NSIDE, large_angle.COARSE_LMAX),
    DIPOLE: _Needs("high", discs.CENTRES_NSIDE, 2),
}
REMOVED_TERMS = {"monopole": 1, "dipole": 4}
# The most that a statistic may amplify a degree by, when it undoes the map's beam.
_MOST_GAIN = 100
_LEAVE_OUT = ("leave it out of ", Option("statistics"), ".")


def design_of(
    statistics: Any, nside: int, lmax: int, beam: Any, frame: str | None, remove: Any
) -> Design:
    """The design of a study, if the map has all that the statistics need."""
    terms = 0
    if remove is not None:
        terms = REMOVED_TERMS[checks.choice("remove", remove, list(REMOVED_TERMS))]
    smoothing = [gaussian_beam(large_angle.COARSE_FWHM), pixel_window(large_angle.COARSE_NSIDE)]
    coarse = transfer(smoothing, large_angle.COARSE_LMAX).values
    design = Design(
        nside, lmax, _statistics(statistics), _window(beam, lmax), coarse, frame_of(frame), terms
    )
    for statistic in design.statistics:
        if not statistic.function:
            _check_resolution(statistic.name, design)
    if design.asks("parity"):
        _check_beam("parity", design.beam, np.ones(large_angle.PARITY_LMAX + 1))
    if design.asks("northern_variance"):
        _check_beam("northern_variance", design.beam, coarse)
        _check_frame(frame)
    return design


def _statistics(given: Any) -> tuple[Statistic, ...]:
    given = BUILT_IN if given is None else given
    lone = not isinstance(given, Iterable) or isinstance(given, str) or _is_users(given)
    if isinstance(given, dict) and given is not BUILT_IN:
        raise DasksparseError("statistics is a list, of names and of (name, function, tail).")
    statistics = tuple(map(_statistic, [given] if lone else given))
    if not statistics:
        raise DasksparseError(f"statistics is empty. Choose from {', '.join(BUILT_IN)}.")
    name, count = Counter(each.name for each in statistics).most_common(1)[0]
    if count > 1:
        raise DasksparseError(f"The statistic {name!r} is given {count} times. Give each once.")
    return statistics


def _is_users(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 3 and callable(entry[1])


def _statistic(entry: Any) -> Statistic:
    if isinstance(entry, str):
        name = str(checks.choice("A statistic", entry, list(BUILT_IN)))
        return Statistic(name, BUILT_IN[name].tail)
    if not _is_users(entry) or not (isinstance(entry[0], str) and entry[0]):
        raise DasksparseError(
            "A statistic is a built-in name, or (name, function, tail) as in "
            f"('peak', np.nanmax, 'high'), not {brief(entry)}."
        )
    name, function, tail = entry
    if name in BUILT_IN:
        raise DasksparseError(f"{name!r} is a built-in statistic. Give yours another name.")
    return Statistic(name, checks.choice(f"The tail of {name!r}", tail, TAILS), function)


def _window(beam: Any, lmax: int) -> np.ndarray:
    if beam is None:
        return np.ones(lmax + 1)
    window = transfer(beam, lmax)
    if window.ndim > 1:
        raise DasksparseError(f"The beam must have 'ell' as its only dimension, not {window.dims}.")
    # Tables of b_ℓ often have zeros for the monopole and the dipole.
    return window.where((window["ell"] > 1) | (window != 0), 1).values


def _check_resolution(name: str, design: Design) -> None:
    needs = BUILT_IN[name]
    if design.nside < needs.nside:
        raise DasksparseError(
            f"{name} needs a map of nside {needs.nside} or more, and this has {design.nside}. "
            f"Give a finer map, or ",
            *_LEAVE_OUT,
        )
    if design.lmax < needs.lmax:
        raise DasksparseError(
            f"{name} needs the degrees up to {needs.lmax}, and the study of this map of nside "
            f"{design.nside} ends at lmax {design.lmax}. Raise lmax, with a null that reaches so "
            f"far, or ",
            *_LEAVE_OUT,
        )


def _check_beam(name: str, beam: np.ndarray, wanted: np.ndarray) -> None:
    if (lost := np.flatnonzero(_MOST_GAIN * np.abs(beam[: wanted.size]) < wanted)).size:
        raise DasksparseError(
            f"{name} needs ℓ = {lost[0]}, of which the beam leaves only {beam[lost[0]]:.2g}. Give "
            f"a sharper map, or ",
            *_LEAVE_OUT,
        )


def _check_frame(frame: str | None) -> None:
    if frame_of(frame) is None:
        has = f"is in the unknown frame {frame!r}" if frame else "does not state its frame"
        raise DasksparseError(
            f"northern_variance needs to know where the ecliptic is, and the map {has}. Say "
            f"galactic, equatorial or ecliptic with ",
            Option("frame"),
            " as it is read, or ",
            *_LEAVE_OUT,
        )
