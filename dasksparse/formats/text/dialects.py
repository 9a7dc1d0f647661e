"""Whether a column holds C_ℓ or D_ℓ, and in what units, from the way its file is written."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparse import checks
from dasksparse.errors import DasksparseError, Option
from dasksparse.formats.conventions import key, shown
from dasksparse.formats.text.header import FILE_NAME
from dasksparse.formats.text.table import Table
from dasksparse.formats.text.titles import ELL, SYMBOL, spectrum_of, symbols_in, without_tex
from dasksparse.model import squared

_KIND = (Option("kind", "cl"), " or ", Option("kind", "dl"))
_SYMBOLS = {"cl": "C_ℓ", "dl": "D_ℓ"}
# The columns after L in CAMB's files, and in the best-fit spectra that Planck made with it.
_CAMB_LAYOUTS = re.compile(
    r"TT EE TE( PP TP)?|TT EE BB TE( PP( TP EP| PT PE)?)?|TT TE EE BB( PP)?|TT TE TP .*"
)
# In these, the lensing potential carries [ℓ(ℓ+1)]^power / 2π.
_CAMB_LENSING = {"PP": 2.0, "TP": 1.5, "EP": 1.5, "PT": 1.5, "PE": 1.5}
_PLANCK_LAYOUT = ["l", "Dl", "-dDl", "+dDl"]

_FACTOR = re.compile(rf"{ELL}\*?\({ELL}\+1\)")
_TWO_PI = re.compile(r"/\(?2\.?0?\*?(?:np\.)?(?:pi|π)")
_OTHER_FACTOR = re.compile(
    rf"\+1\)[\])]?(?:\^|\*\*)|(?<![a-z]){ELL}(?:\^|\*\*)[0-9(]"
    rf"|\(2\*?{ELL}\+1\)|sqrt|(?<![a-z])(?:log|ln)(?:10)?[(_cd]"
)
# A factor beside the symbol that is not the one of D_ℓ, as in WMAP's (l+1)C_l/2pi for TE.
_PART_FACTOR = re.compile(
    rf"(?:\({ELL}\+1\)|(?<![a-z]){ELL}\*|1e[-+]?[0-9]+|10(?:\^|\*\*)\(?-?[0-9]+\)?)"
    rf"[*x×]?[cd]_?{ELL}|[cd]_?{ELL}(?:\*?\({ELL}\+1\)|[*x×/](?:1e|10\^))"
    rf"|/\(?[24]\*?(?:pi|π)|[cd]_?{ELL}\w*/[cd]_?{ELL}"
)
_POWER_OF_TEN = re.compile(rf"(?:1e|10\^)[-+]?[0-9]+[*x×]?{ELL}\*?\(")
# A remark with these words speaks of another file, of a figure or of the past.
_ELSEWHERE = re.compile(
    r"\b(see\s+(also\s+)?for|(an)?other file|elsewhere|instead|plot(ted)? (as|in)|to plot"
    r"|(was|were) (in|D_?(l|ell))|used to be|previously|formerly)\b",
    re.I,
)
# Words with which a header may mention D_ℓ although the file does not hold it.
_HEDGE = re.compile(
    r"\b(no|not|without|multiply|divided?|removed?|convert\w*|to get|from D)(\b|_|l)|"
    + _ELSEWHERE.pattern,
    re.I,
)
_SQUARED_KELVIN = re.compile(
    r"(?:(?:1e|10\^|10\*\*)[{(]?([-+]?[0-9]{1,2})[})]?[ *x×]*)?"
    r"(?<![a-z])(u|mu|μ|micro|m|milli|n|)[ -]?(?-i:K)(?:elvin)?(_?CMB)?"
    r"[\])}]? ?(?:\^|\*\*)?\{?2(?![0-9])",
    re.I,
)
_PREFIXES = {"mu": "u", "μ": "u", "micro": "u", "milli": "m"}


@dataclass(frozen=True)
class _Reading:
    """A column holds [ℓ(ℓ+1)]^power C_ℓ / 2π, or plain C_ℓ if `power` is 0."""

    power: float
    units: str | None
    words: str


def interpret(table: Table, column: int, *, kind: Any, healpix: bool) -> _Reading:
    """What a column holds. `healpix` marks HEALPix's own tables, which by convention are C_ℓ."""
    kind = kind if kind is None else checks.choice("kind", key(kind) or kind, list(_SYMBOLS))
    name, camb = table.names[column], _Camb.of(table)
    stated, why = _stated(table, column)
    if not why and healpix:
        stated, why = "cl", "the HEALPix convention"
    elif not why and camb and (camb.is_cmb or not kind):
        stated, why = "dl", "CAMB's format"
    where = f"column {shown(name)} of {table.path}" if name else table.path
    if kind and stated and kind != stated:
        raise DasksparseError(
            f"By {why}, {where} holds {_SYMBOLS[stated]}, but ",
            Option("kind"),
            " says "
            f"{_SYMBOLS[kind]}. Leave the option out or, if the file is wrong, name the column "
            f"{kind.title()}.",
        )
    if not (kind or stated):
        raise DasksparseError(
            f"Nothing settles whether {where} holds C_ℓ or D_ℓ = ℓ(ℓ+1)C_ℓ/2π"
            f"{f' ({why})' if why else ''}. Say which with ",
            *_KIND,
            ".",
        )
    units, reason = _units(table, column, camb), f"by {why}" if stated else "as asked"
    if (kind or stated) == "cl":
        return _Reading(0, units, f"read as C_ℓ {reason}")
    if (lensing := name.upper().replace("X", "")) in _CAMB_LENSING:
        return _camb_lensing(table, lensing, where, bool(camb))
    return _Reading(1, units, f"read as D_ℓ {reason} and converted to C_ℓ")


@dataclass(frozen=True)
class _Camb:
    """A table that CAMB wrote. Its header never says D_ℓ, so its columns and values must agree."""

    is_cmb: bool  # TT has the plateau of D_ℓ, and EE lies far below it.
    plateau: float

    @classmethod
    def of(cls, table: Table) -> "_Camb | None":
        titles = [name.upper().replace("X", "") for name in table.names]
        wanted = ("L", "TT", "EE")
        if not {*wanted, "TE"} <= set(titles):
            return None
        ell, tt, ee = (table.numbers(titles.index(title)) for title in wanted)
        if not np.isfinite(ell).all() or ell.min() > 2:
            return None
        low, high = (np.abs(ell - degree).argmin() for degree in (2, 40))
        first, last = float(tt[low]), float(tt[high])
        is_cmb = bool(first / 4 < last < 4 * first and 0 <= ee[low] < first / 20)
        raw = ell[high] >= 20 and last < 0.03 * first  # C_ℓ falls to 0.005 of C_2 by ℓ = 40.
        white = ee[low] > first and abs(last - first) < first / 100
        exact = "L" in table.names and _CAMB_LAYOUTS.fullmatch(
            " ".join(titles[titles.index("L") + 1 :])
        )
        if (exact and not raw and not white) or (is_cmb and "BB" in titles and ell[high] >= 20):
            return cls(is_cmb, last)
        return None


def _camb_lensing(table: Table, name: str, where: str, camb: bool) -> _Reading:
    if not camb or "BB" not in map(str.upper, table.names):
        raise DasksparseError(
            f"CAMB scales {where} in a way that depends on the file, and is not D_ℓ. Use its "
            "lenspotentialCls file, or convert the column to C_ℓ yourself."
        )
    power = _CAMB_LENSING[name]
    return _Reading(power, None, f"read as CAMB's [ℓ(ℓ+1)]^{power:g} C_ℓ/2π and converted to C_ℓ")


def _stated(table: Table, column: int) -> tuple[str | None, str]:
    """The kind that the header gives, and why. Without a kind, what is wrong with the header."""
    name = f"{table.names[column]} {table.units[column] or ''}".strip()
    if _OTHER_FACTOR.search(without_tex(name).replace(" ", "")) and len(name) < 40:
        raise DasksparseError(
            f"Column {shown(name)} of {table.path} is neither C_ℓ nor ℓ(ℓ+1)C_ℓ/2π. Convert it."
        )
    remarks = _remarks(table)
    own, title = _said(name), set().union(*map(_said, remarks))
    if "other" in own or ("other" in title and not own):
        return None, "its header speaks of a conversion, or of another factor"
    if (
        own == {"cl"}
        and "formula" in title
        and not any(symbols_in(n) == {"dl"} for n in table.names)
    ):
        return None, "the title and the name of the column disagree"
    if own == {"cl", "dl"}:
        return None, "its name and the line below mention both"
    if own:
        return ("cl" if own == {"cl"} else "dl"), "its name"
    plain = _says_plain_cl(remarks)
    if title == {"cl", "dl"} or (plain and title != {"cl"}):
        return None, "the header mentions both"
    if title - {"cl"}:
        return "dl", "its header"
    return ("cl", "its header") if plain else (None, "")


def _remarks(table: Table) -> list[str]:
    """The lines above the data, without the column names and CLASS's advice on other formats."""
    lines = re.split(r"#\s*-> ", table.preamble)[0].splitlines()[-200:]
    lines = [FILE_NAME.sub("", line) for line in lines]
    header = re.sub("[0-9]", "", key("".join(table.names)))
    return [x for x in lines if not (header and re.sub("[0-9]", "", key(x)).endswith(header))]


def _said(text: str) -> set[str]:
    """What a piece of a header speaks of: "cl", "dl", the "formula" of D_ℓ, or an "other" one."""
    compact, symbols = without_tex(text).replace(" ", ""), symbols_in(text)
    if _OTHER_FACTOR.search(compact) and symbols:
        return {"other"}
    if _FACTOR.search(compact):
        plain = not _HEDGE.search(text) and not _POWER_OF_TEN.search(compact)
        return {"formula"} if _TWO_PI.search(compact) and plain else {"other"}
    if _PART_FACTOR.search(compact) and SYMBOL.search(re.sub("[*x×]", " ", without_tex(text))):
        return {"other"}
    return {"other"} if "dl" in symbols and _HEDGE.search(text) else symbols


def _says_plain_cl(remarks: Sequence[str]) -> bool:
    """People call D_ℓ "the Cls" too, so a title counts only if it lists C_ℓ beside ℓ."""
    listing = re.compile(rf"^\W*(?:columns?\W+)?{ELL}\W+c_?{ELL}(?![a-z])|\braw c_?{ELL}")
    return any(listing.search(without_tex(line)) for line in remarks)


def _units(table: Table, column: int, camb: _Camb | None) -> str | None:
    name, own = table.names[column], table.units[column]
    if units := _kelvin(f"{name} {own or ''}"):
        return units
    if own and not table.lines:
        return own
    if name and not (spectrum_of(name) or symbols_in(name)):
        return None
    if units := _kelvin(" ".join(x for x in _remarks(table) if not _ELSEWHERE.search(x))):
        return units
    # CAMB's scale is a setting, so take its default only if the plateau is where µK² puts it.
    microkelvin = camb and camb.is_cmb and 300 < camb.plateau < 5000
    return "uK^2" if microkelvin or list(table.names[:4]) == _PLANCK_LAYOUT else None


def _kelvin(text: str) -> str | None:
    """The squared temperature unit in a text, if there is exactly one."""
    text = re.sub(r"\\(?:mathrm|rm|,)|[\\$]", "", unicodedata.normalize("NFKC", text))
    found = {_squared_kelvin(*parts) for parts in _SQUARED_KELVIN.findall(text)}
    return found.pop() if len(found) == 1 else None


def _squared_kelvin(decades: str, prefix: str, cmb: str) -> str | None:
    """A power of ten in front belongs to the unit."""
    unit = f"{_PREFIXES.get(prefix.lower(), prefix.lower())}K{'_CMB' if cmb else ''}"
    return squared(f"{10 ** (int(decades) / 2):g} {unit}" if int(decades or 0) else unit)
