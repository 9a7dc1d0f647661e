"""How people spell names, frames, units and orderings, and what each spelling means."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dasksparse import orderings
from dasksparse.errors import DasksparseError, Option, brief

COLUMN = Option("column")
ELL_COLUMN = Option("ell_column")
HDU = Option("hdu")
INTERPOLATE = Option("interpolate", True)
_ORDERING = Option("ordering")

_FRAMES = {
    "galactic": "g|gal|galactic",
    "equatorial": "c|q|cel|celestial|eq|equ|equatorial|icrs|fk5|j2000|radec",
    "ecliptic": "e|ecl|ecliptic",
}
_STOKES = re.compile(
    r"(?:stokes)?([iqu])(?:stokes|pol|polari[sz]ation|map)?(?:inp|ml|mlfull|mean)?"
)
_DURATIONS = {"h": "h", "m": "min", "s": "s", "ms": "ms", "us": "us"}
_MOMENT = (
    "(?:inv|inverse)?(?:w?cov|covar|covariance|corr|var|variance|sigma|n|nobs|hits|w|weights?)?"
)
_STOKES_PAIR = re.compile(f"{_MOMENT}([itquv]{{2}}){_MOMENT}")
_PIXEL_NUMBERS = re.compile(
    r"(hpx?|hpix|healpix|i?pix|pixels?|cellids?)"
    r"(pix|pixel|ids?|index|idx|num|number|nest|nested|ring|nside|[0-9])*"
)
_ANCILLARY = re.compile(
    r"n?(obs|hits?)(count|map)?|[tp]?mask|weights?|exposure|coverage|fracdet"
    r"|(i|t|ii|qq|uu|inv|inverse)?(cov|var|variance|rms|std|stddev|sigma|err|errors?|uncertainty)"
)
_DEGREE = re.compile(
    r"(l|el|ell|ells|ls|multipoles?|multipolemoment|degree)(l|ell)?"
    r"(eff|effective|mean|mid|cent(er|re)|bin|b|av|avg)?"
)


def key(name: Any) -> str:
    """A name without its case, blanks and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).lower())


def shown(text: Any, limit: int = 60) -> str:
    """Text from a file, short and safe to print."""
    plain = "".join(c if c.isprintable() else "?" for c in str(text))
    return plain if len(plain) <= limit else plain[: limit - 1] + "…"


def listed(names: Sequence[Any], limit: int = 12) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(shown(name) for name in names[:limit]) + more


def is_date(label: Any) -> bool:
    """Return whether a label is one of cftime's dates, as on a model's calendar."""
    return hasattr(label, "calendar")


def label_text(label: Any) -> str:
    """Return one label as people write it: a date as 2020-01-31, and a duration as 6h."""
    value = np.asarray(label)
    if value.dtype.kind == "O" and is_date(value.item()):
        return value.item().isoformat().removesuffix(":00").removesuffix("T00:00")
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "auto"))
    if value.dtype.kind == "m" and not np.isnat(value):
        unit = next((u for u in _DURATIONS if value.astype(f"m8[{u}]") == value), "ns")
        return f"{value.astype(f'm8[{unit}]').astype(np.int64)}{_DURATIONS.get(unit, unit)}"
    return str(value if value.dtype.kind == "m" else value.item())


def number_text(value: Any) -> str:
    """Return one value for a table: a float to seven digits, and a date as `label_text` does."""
    plain = np.asarray(value).item()
    if np.asarray(value).dtype.kind in "mM" or is_date(plain):
        return label_text(value)
    return f"{plain:.7g}" if isinstance(plain, float) else str(plain)


def numbered(names: Sequence[str]) -> str:
    """Columns to choose from, each after the number that picks it."""
    return listed([f"{i} {name}".strip() for i, name in enumerate(names)])


def shared(labels: Sequence[str | None]) -> str | None:
    """The units or the frame of several fields, if it is the same for all."""
    return labels[0] if len(set(labels)) == 1 else None


def frame_of(text: Any) -> str | None:
    return next((name for name, forms in _FRAMES.items() if re.fullmatch(forms, key(text))), None)


def check_frame(frame: Any) -> str | None:
    if frame is not None and frame_of(frame) is None:
        raise DasksparseError(f"frame must be one of {', '.join(_FRAMES)}, not {brief(frame)}.")
    return frame_of(frame)


def units_of(text: Any) -> str | None:
    """The units that a file states, unless it only fills the space."""
    units = shown("" if text is None else text, 200).strip()
    return None if key(units) in ("", "2", "unknown", "unknown2", "none", "na") else units


def ordering_of(text: Any) -> str | None:
    return orderings.SPELLINGS.get(key(text).upper())


def settle_ordering(where: str, stated: Any, given: Any) -> str:
    """The ordering that the data state or the user gives. It is never guessed."""
    ours, theirs = ordering_of(given), ordering_of(stated)
    if given is not None and ours is None:
        raise DasksparseError(_ORDERING, f" must be RING or NESTED, not {brief(given)}.")
    if key(stated).endswith(("uniq", "unique")):
        raise DasksparseError(
            f"{where} is a multi-order ({shown(stated)}) map, with pixels of several sizes. "
            "Flatten it to one nside first, for instance with ligo-skymap-flatten or mhealpy."
        )
    if ours and theirs and ours != theirs:
        raise DasksparseError(
            f"{where} says that it is {theirs}, but ",
            _ORDERING,
            f" says {ours}. Leave the option "
            "out: it is for data that do not state their ordering, and it does not reorder.",
        )
    if ordering := ours or theirs:
        return ordering
    says = (
        f"has the unknown ordering '{shown(stated)}'" if stated else "does not state its ordering"
    )
    raise DasksparseError(f"{where} {says}. Say RING or NESTED with ", _ORDERING, ".")


def stokes_of(name: Any) -> str | None:
    """ "I", "Q" or "U", if that is what a column of this name holds."""
    if key(name) in ("t", "temp", "temperature", "intensity"):
        return "I"
    match = _STOKES.fullmatch(key(name))
    return match[1].upper() if match else None


def is_ancillary(name: Any) -> bool:
    """Whether this names what comes with a map: its hits, mask, weights or errors."""
    return _ANCILLARY.fullmatch(key(name)) is not None


def is_sky(name: Any) -> bool:
    """Whether this names the map itself."""
    return stokes_of(name) == "I" or key(name) in ("signal", "sky", "skymap", "map", "cmb")


def stokes_pair_of(name: Any) -> str | None:
    """Return the two Stokes parameters of a column such as QU_COV, in lower case."""
    matches = (_STOKES_PAIR.fullmatch(word) for word in (key(name), *_words(name)))
    return next((match[1] for match in matches if match), None)


def is_variance(name: Any) -> bool:
    """Return whether a column of this name holds a variance or a covariance, or its inverse."""
    pattern = "(i|inv|inverse)?(w?cov|covar|covariance|var|variance)"
    return bool(stokes_pair_of(name)) or any(re.fullmatch(pattern, w) for w in _words(name))


def turns_with_u(name: Any) -> bool:
    """Return whether a column changes its sign when U does: U_DUST and QU_COV, but not U_RMS."""
    if pair := stokes_pair_of(name):
        return pair.count("u") == 1
    words = _words(name)
    if any(is_ancillary(word) or word in ("sig", "unc", "noise") for word in words):
        return False
    is_angle = re.search("pol(ari[sz]ation)?ang|^psi$|^evpa$", key(name)) is not None
    return is_angle or "u" in words or stokes_of(name) == "U"


def _words(name: Any) -> list[str]:
    return re.findall("[a-z]+", str(name).lower())


def is_iau(where: str, convention: Any) -> bool:
    """Whether a POLCCONV value asks for the sign of U to be flipped."""
    if key(convention or "") not in ("", "cosmo", "healpix", "unknown", "iau"):
        raise DasksparseError(
            f"{where} has POLCCONV = '{shown(convention)}', so the sign of U is unknown. "
            "Set it to COSMO or IAU."
        )
    return key(convention) == "iau"


def is_degree(name: Any) -> bool:
    """Whether a column of this name holds ℓ."""
    return _DEGREE.fullmatch(key(re.sub(r"\s*[\[(][^][()+]*[\])]$", "", str(name)))) is not None


def is_pixel_number(name: Any) -> bool:
    """Whether a column of this name numbers pixels."""
    return _PIXEL_NUMBERS.fullmatch(key(name)) is not None


def ordering_if_nest(nest: Any) -> str | None:
    """The ordering that healpy's flag `nest` stands for."""
    flags = {"NESTED": ("true", "t", "1"), "RING": ("false", "f", "0")}
    return next((ordering for ordering, forms in flags.items() if key(nest) in forms), None)


def as_integer(choice: Any) -> int | None:
    """The position that an integer, or digits from a command line, stand for."""
    if isinstance(choice, numbers.Integral) and not isinstance(choice, bool):
        return int(choice)
    digits = isinstance(choice, str) and re.fullmatch(r"\s*-?[0-9]{1,18}\s*", choice)
    return int(choice) if digits else None


def is_list(choice: Any) -> bool:
    return isinstance(choice, list | tuple | range | np.ndarray)


def find_column(
    where: str, names: Sequence[str], choice: Any, alias: Any = lambda name: None
) -> int:
    """The position of a column, given by number, by name, or by a name with the same `alias`."""
    number = as_integer(choice)
    if number is not None and 0 <= number < len(names):
        return number
    for form in (str, key, alias) if isinstance(choice, str) and number is None else ():
        found = [i for i, name in enumerate(names) if form(choice) and form(name) == form(choice)]
        if found and (len(found) == 1 or form is alias):
            return min(found, key=lambda i: key(choice) not in key(names[i]))  # Cl_ET, not Cl_TE.
        if found:
            raise DasksparseError(
                f"{where} has several columns named {brief(choice)}, numbers {listed(found)}. "
                f"Give a number with ",
                COLUMN,
                ".",
            )
    have = numbered(names)
    raise DasksparseError(
        f"{where} has no column {brief(choice)}. Choose from {have} with ", COLUMN, "."
    )


class Default(NamedTuple):
    """The column or HDU that was taken from among others, since the user named none."""

    option: Option
    taken: str
    offered: tuple[str, ...]

    def passes_over(self, other: "Default") -> bool:
        """Whether this file has what was taken from the other one, but gave something else."""
        if self.option != other.option or self.taken == other.taken:
            return False
        wanted, taken, *offered = (
            stokes_of(name) or key(name) for name in (other.taken, self.taken, *self.offered)
        )
        return wanted not in ("", taken) and wanted in offered
