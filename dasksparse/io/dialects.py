"""Whether a column holds C_ℓ or D_ℓ, and in what units, from the way its file is written."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.io.conventions import key, shown
from dasksparse.io.tables import Table
from dasksparse.model import check_choice, squared

_KIND = "--kind cl or --kind dl (kind= in Python)"
_SYMBOLS = {"cl": "C_ℓ", "dl": "D_ℓ"}
_HEALPIX = {"temperature": "tt", "t": "tt", "gradient": "ee", "grad": "ee", "curl": "bb"}
_HEALPIX.update(gt="te", tg="te", et="te", ct="tb", tc="tb", bt="tb", cg="eb", gc="eb", be="eb")
_CMB = ("tt", "ee", "bb", "te", "tb", "eb")
# The columns after L in CAMB's files, and in the best-fit spectra that Planck made with it.
_CAMB_LAYOUTS = re.compile(
    r"TT EE TE( PP TP)?|TT EE BB TE( PP( TP EP| PT PE)?)?|TT TE EE BB( PP)?|TxT TxE .*"
)
# In these, the lensing potential carries [ℓ(ℓ+1)]^power / 2π.
_CAMB_LENSING = {"PP": 2.0, "TP": 1.5, "EP": 1.5, "PT": 1.5, "PE": 1.5}
_PLANCK_LAYOUT = ["l", "Dl", "-dDl", "+dDl"]

_ELL = r"(?:ell|l)"
_FACTOR = re.compile(rf"{_ELL}\*?\({_ELL}\+1\)")
_TWO_PI = re.compile(r"/\(?2\.?0?\*?(?:np\.)?(?:pi|π)")
_OTHER_FACTOR = re.compile(
    rf"\+1\)[\])]?(?:\^|\*\*)|(?<![a-z]){_ELL}(?:\^|\*\*)[0-9(]"
    rf"|\(2\*?{_ELL}\+1\)|sqrt|(?<![a-z])(?:log|ln)(?:10)?[(_cd]"
)
_SYMBOL = re.compile(
    rf"(?<![a-z])(?:[teb]{{2}}_?)?([cd])[_({{]*{_ELL}s?(?:[teb]{{2}})?(?![a-z])|^([cd])_?(?:[teb]{{2}}|b)$"
)
_SQUARED_KELVIN = re.compile(
    r"(?<![a-z])(u|mu|μ|micro|m|milli|n|)[ -]?K(?:elvin)?(_?CMB)?"
    r"[\])}]? ?(?:\^|\*\*)?\{?2(?![0-9])",
    re.I,
)
_PREFIXES = {"mu": "u", "μ": "u", "micro": "u", "milli": "m"}


@dataclass(frozen=True)
class Reading:
    """A column holds [ℓ(ℓ+1)]^power C_ℓ / 2π, or plain C_ℓ if `power` is 0."""

    power: float
    units: str | None
    words: str


def _plain(text: str) -> str:
    """Lower case, without TeX's marks."""
    text = unicodedata.normalize("NFKC", text).lower()
    return re.sub(r"\\(?:mathcal|mathrm|rm|left|right)|[\\${}]", "", text)


def _bare(name: str) -> str:
    """A column's name without the units that follow it."""
    return re.sub(r"\s*(\[[^]]*\]|\s\([^)]*\)|\([^)]*K[^)]*\))$", "", name)


def spectrum_of(name: Any) -> str | None:
    """ "tt", "ee" and so on, for all the ways to name those spectra."""
    bare = key(_bare(str(name)))
    match = re.fullmatch(rf"(?:[cd]{_ELL}?s?)?([teb])x?([teb])(?:[cd]{_ELL})?", bare)
    bare = match[1] + match[2] if match else bare
    bare = _HEALPIX.get(bare, bare)
    return bare if bare in _CMB else None


def _symbols(text: str) -> set[str]:
    return {f"{match[1] or match[2]}l" for match in _SYMBOL.finditer(_plain(text))}


def names_values(name: str) -> bool:
    """Whether this is the name of a spectrum or a weight, and so not of ℓ."""
    weight = re.fullmatch(rf"(beta|β|beam|weights?|[bw]{_ELL})({_ELL})?", key(name))
    return bool(spectrum_of(name) or _symbols(name) or weight)


def default_column(titles: Sequence[str]) -> int:
    """TT, or else the first that is named as a spectrum or a weight, or else the first."""
    ranks = [(spectrum_of(title) != "tt", not names_values(title)) for title in titles]
    return ranks.index(min(ranks))


def interpret(
    table: Table, column: int, ell: np.ndarray, values: np.ndarray, *, kind: Any, healpix: bool
) -> Reading:
    """What a column holds. `healpix` marks a FITS table without ℓ, which by convention is C_ℓ."""
    kind = kind if kind is None else check_choice("kind", key(kind), list(_SYMBOLS))
    name, camb = table.names[column], _is_camb(table, ell)
    stated, why = _stated(table, column)
    if not why and healpix:
        stated, why = "cl", "the HEALPix convention"
    elif not why and camb:
        stated, why = "dl", "CAMB's format"
    where = f"column {shown(name)} of {table.path}" if name else table.path
    if kind and stated and kind != stated:
        raise DasksparseError(
            f"By {why}, {where} holds {_SYMBOLS[stated]}, but --kind (kind= in Python) says "
            f"{_SYMBOLS[kind]}. Leave the option out or, if the file is wrong, rename the column."
        )
    if not (kind or stated):
        raise DasksparseError(
            f"Nothing settles whether {where} holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π"
            f"{f' ({why})' if why else ''}. Say which with {_KIND}."
        )
    units, reason = _units(table, column, ell, camb), f"by {why}" if stated else "as asked"
    if (kind or stated) == "cl":
        return Reading(0, units, f"read as C_ℓ {reason}")
    if name.upper() in _CAMB_LENSING:
        return _camb_lensing(table, name.upper(), where, camb)
    return Reading(1, units, f"read as D_ℓ {reason} and converted to C_ℓ")


def _camb_lensing(table: Table, name: str, where: str, camb: bool) -> Reading:
    if not camb or "BB" not in map(str.upper, table.names):
        raise DasksparseError(
            f"CAMB scales {where} in a way that depends on the file, and is not D_ℓ. Use its "
            "lenspotentialCls file, or convert the column to C_ℓ yourself."
        )
    power = _CAMB_LENSING[name]
    return Reading(power, None, f"read as CAMB's [ℓ(ℓ+1)]^{power:g} C_ℓ/2π and converted to C_ℓ")


def _stated(table: Table, column: int) -> tuple[str | None, str]:
    """The kind that the header gives, and why. Without a kind, what is wrong with the header."""
    name = f"{table.names[column]} {table.units[column] or ''}".strip()
    if _OTHER_FACTOR.search(_plain(name).replace(" ", "")):
        raise DasksparseError(
            f"Column {shown(name)} of {table.path} is neither C_ℓ nor ℓ(ℓ+1)C_ℓ/2π. Convert it."
        )
    # CLASS follows its title with advice on other conventions, which says nothing of this file.
    remarks = re.split(r"#\s*-> ", table.preamble)[0].splitlines()
    remarks = [line for line in remarks if not _is_header(table, line)]
    own, title = _said(name), set().union(*map(_said, remarks))
    if "other" in own or ("other" in title and not own):
        return None, "the header has a factor that is not ℓ(ℓ+1)/2π"
    if own == {"cl"} and "formula" in title and not any(_symbols(n) == {"dl"} for n in table.names):
        return None, "the title and the name of the column disagree"
    if own:
        return ("cl" if own == {"cl"} else "dl"), "its name"
    if title == {"cl", "dl"}:
        return None, "the header mentions both"
    if title == {"cl"} and not _says_plain_cl(remarks):
        return None, ""
    if title:
        return ("cl" if title == {"cl"} else "dl"), "its header"
    return None, ""


def _is_header(table: Table, line: str) -> bool:
    return any(table.names) and key(line).endswith(key("".join(table.names)))


def _said(text: str) -> set[str]:
    """What a piece of a header speaks of: "cl", "dl", the "formula" of D_ℓ, or an "other" one."""
    compact = _plain(text).replace(" ", "")
    if _OTHER_FACTOR.search(compact) and _symbols(text):
        return {"other"}
    if not _FACTOR.search(compact):
        return _symbols(text)
    negated = re.search(r"\b(no|not|without|multiply|divided?|remove[ds]?)\b", text, re.I)
    return {"formula"} if _TWO_PI.search(compact) and not negated else {"other"}


def _says_plain_cl(remarks: Sequence[str]) -> bool:
    """People call D_ℓ "the Cls" too, so a title counts only if it lists C_ℓ beside ℓ."""
    listing = re.compile(rf"^\W*(?:columns?\W+)?{_ELL}\W+c_?{_ELL}(?![a-z])|\braw c_?{_ELL}")
    return any(listing.search(_plain(line)) for line in remarks)


def _temperature(table: Table, ell: np.ndarray, degree: float) -> float:
    """TT near this degree, in a table whose first named column is ℓ."""
    named = [i for i, name in enumerate(table.names) if key(name) in ("l", "tt", "txt")]
    degrees, tt = (table.numbers(i) for i in named[:2])
    return float(tt[np.argmin(np.abs(degrees - min(degree, ell[-1])))])


def _is_camb(table: Table, ell: np.ndarray) -> bool:
    """Whether the columns are CAMB's, and TT does not fall off as raw C_ℓ under them would."""
    titles = [name.upper().replace("X", "x") for name in table.names]
    if "L" not in table.names[:2] or ell[0] > 2:
        return False
    if not _CAMB_LAYOUTS.fullmatch(" ".join(titles[table.names.index("L") + 1 :])):
        return False
    return _temperature(table, ell, 40) > 0.25 * _temperature(table, ell, 2)


def _units(table: Table, column: int, ell: np.ndarray, camb: bool) -> str | None:
    name, own = table.names[column], table.units[column]
    if units := _kelvin(f"{name} {own or ''}"):
        return units
    if own and not table.lines:
        return own
    if not (spectrum_of(name) or _symbols(name) or not name):
        return None
    title = re.split(r"#\s*-> ", table.preamble)[0].splitlines()
    if units := _kelvin(" ".join(line for line in title if not _is_header(table, line))):
        return units
    # CAMB's scale is a setting, so take its default only if the plateau is where µK² puts it.
    microkelvin = camb and 300 < _temperature(table, ell, 10) < 3000
    return "uK^2" if microkelvin or list(table.names[:4]) == _PLANCK_LAYOUT else None


def _kelvin(text: str) -> str | None:
    """The squared temperature unit in a text, if there is exactly one."""
    text = re.sub(r"\\(?:mathrm|rm|,)|[\\$]", "", unicodedata.normalize("NFKC", text))
    found = {
        f"{_PREFIXES.get(prefix.lower(), prefix.lower())}K{'_CMB' if cmb else ''}"
        for prefix, cmb in _SQUARED_KELVIN.findall(text)
    }
    return squared(found.pop()) if len(found) == 1 else None
