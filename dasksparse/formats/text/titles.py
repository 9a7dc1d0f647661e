"""What the title of a column says: which spectrum it is, or a weight, or an error."""

import re
import unicodedata
from typing import Any

from dasksparse.formats.conventions import key

ELL = r"(?:ell|l)"
SYMBOL = re.compile(
    rf"(?<![a-z])(?:[teb]{{2}}_?)?([cd])[_({{]*{ELL}s?(?:[teb]{{2}})?(?![a-z])|^(d)_?(?:[teb]{{2}}|b)$"
)
_SYNONYMS = {
    **dict.fromkeys(("temperature", "t"), "tt"),
    **dict.fromkeys(("gradient", "grad"), "ee"),
    "curl": "bb",
    **dict.fromkeys(("gt", "tg", "et"), "te"),
    **dict.fromkeys(("ct", "tc", "bt"), "tb"),
    **dict.fromkeys(("cg", "gc", "be"), "eb"),
}
_CMB = ("tt", "ee", "bb", "te", "tb", "eb")
_PAIR = re.compile(rf"(?<![a-z])(?:[cdn]{ELL})?([teb]{{2}})(?![a-z])")
_TRACERS = re.compile(rf"[cd]{ELL}([tekgyp])x?(?!\1)[kgyp]")
_WEIGHT = re.compile(rf"(beta|β|beam|weights?|[bw]{ELL})({ELL})?")
_POWER = re.compile(r"(band)?powers?(spectrum)?|spectrum|signal|values?|ps")
# Columns that say something about the values, or about their bins.
_ASIDE = re.compile(
    rf"^(err|sigma|uncert)|^(sig|std|var|cov|delta)[cd]?{ELL}|^d[cd]{ELL}"
    rf"|^(n|num)?modes$|^fsky$|^(bin|band)(s|id|idx|index|no|num|number|size)?$|width$"
    r"|(err|errors?|sigma|std|stddev|var|variance|unc|uncertainty)(lo|hi|low|high|up|down)?$"
    rf"|^[cd]{ELL}([teb]{{2}})?(lo|hi|low|high|lower|upper|min|max|minus|plus)$"
)
_COMPANION = re.compile(
    rf"noise|resid|^(lower|upper|low|high|lo|hi|min|max)$|^([cd]{ELL}|[pq])[pq]?(2?5|0[25]5?|16)$"
)


def spectrum_of(name: Any) -> str | None:
    """ "tt", "ee" and so on, for all the ways to name those spectra."""
    bare = key(_bare(str(name)))
    match = re.fullmatch(rf"(?:[cd]{ELL}?s?)?([teb])x?([teb])(?:[cd]{ELL})?", bare)
    bare = match[1] + match[2] if match else bare
    bare = _SYNONYMS.get(bare, bare)
    return bare if bare in _CMB else None


def is_cross_spectrum(name: str) -> bool:
    """Whether this names the spectrum of two fields, as TE and cl_kg do."""
    return _pair(name) in ("te", "tb", "eb") or _TRACERS.fullmatch(key(_bare(name))) is not None


def is_companion(name: str) -> bool:
    """Whether this may be wanted, but comes with another spectrum: its noise, or a percentile."""
    return _COMPANION.search(key(_bare(name))) is not None


def names_values(name: str) -> bool:
    """Whether this is the name of a spectrum or a weight, and so not of ℓ."""
    return bool(spectrum_of(name) or symbols_in(name) or is_weight(name))


def is_weight(name: str) -> bool:
    """Whether this is the name of a beam or a weight."""
    return _WEIGHT.fullmatch(key(name)) is not None


def rank(name: str, *, weights: bool) -> tuple[bool, ...]:
    """The default column has the lowest rank: TT, then a plain C_ℓ or D_ℓ, then other values.

    Errors and counts come last. Beams and weights come first if they are wanted, and else late.
    """
    bare = key(_bare(name))
    return (
        _ASIDE.search(bare) is not None,
        (_WEIGHT.fullmatch(bare) is None) == weights,
        spectrum_of(name) != "tt",
        not re.fullmatch(f"[cd]{ELL}", bare),
        _pair(name) != "tt",
        not names_values(name),
        not _POWER.fullmatch(bare),
    )


def symbols_in(text: str) -> set[str]:
    """Which of "cl" and "dl" a text has, in any spelling."""
    return {f"{match[1] or match[2]}l" for match in SYMBOL.finditer(without_tex(text))}


def without_tex(text: str) -> str:
    """Lower case, without TeX's marks."""
    text = unicodedata.normalize("NFKC", text).lower()
    return re.sub(r"\\(?:mathcal|mathrm|rm|left|right)|[\\${}]", "", text)


def _bare(name: str) -> str:
    """A column's name without the units that follow it."""
    return re.sub(r"\s*(\[[^]]*\]|\s\([^)]*\)|\([^)]*K[^)]*\))$", "", name)


def _pair(name: str) -> str | None:
    """As `spectrum_of`, but also within a longer name, such as Nl_TT or TE_90x150."""
    pairs = _PAIR.findall(without_tex(name))
    return spectrum_of(name) or (pairs[0] if len(pairs) == 1 and pairs[0] in _CMB else None)
