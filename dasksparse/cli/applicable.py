"""Which options have something to act on. The others are refused, never ignored."""

from collections.abc import Mapping

from dasksparse.cli import sources
from dasksparse.cli.flags import TABLE_PICKS
from dasksparse.cli.given import Given
from dasksparse.errors import DasksparseError, Option

_ANALYSIS = ("ordering", "iterations", "tol", "remove", "blank", "mask")
_OF_A_MAP = ("column", "ordering")
BEAMS = ("fwhm", "beam", "pixel_window")
_DRAWING = ("seed", *BEAMS, "noise", "pixel_noise", "hits", "distribution", "shift")

# What an input is, and the options that mean nothing for it.
_IDLE = {
    "a map": (),
    "coefficients": ("column", *_ANALYSIS),
    "a spectrum": ("ordering",),
    "an ensemble": _DRAWING,
    "a stored fit, which is analyzed already": (
        "column",
        "hdu",
        *_ANALYSIS,
        "deconvolve",
        *BEAMS,
        "scalar",
        "spin",
    ),
    "a store, which describes itself": ("column", "hdu", "ordering", "units", "frame"),
}
MAP, COEFFICIENTS, SPECTRUM, ENSEMBLE, STORED_FIT, STORE = _IDLE

# An option, and the one whose file it describes.
_DESCRIBES = {
    "mask_column": "mask",
    "mask_ordering": "mask",
    "noise_kind": "noise",
    "depth": "hits",
    "other_beam_column": "other_beam",
    **{
        f"{each}_{name}": each
        for each in ("pixel_noise", "hits", "other_mask")
        for name in _OF_A_MAP
    },
    "beam_normalize": "beam",
    **{f"{owner}_{name}": owner for owner in ("noise", "beam", "beta") for name in TABLE_PICKS},
}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def spell(option: Option) -> str:
    """Return an option that a message names as it is typed: --mask-column, or --blank zero."""
    name = f"{option.owner}_{option.name}" if option.owner else option.name
    return f"{flag(name)} {option.value}" if isinstance(option.value, str) else flag(name)


def is_given(given: Mapping[str, object], name: str) -> bool:
    value = given.get(name)
    return value is not None and value is not False and (name, value) != ("blank", "refuse")


def refuse(given: Mapping[str, object], what: str, *names: str) -> None:
    for name in names:
        if is_given(given, name):
            raise DasksparseError(Option(name), f" does not apply to {what}. Leave it out.")


def check(given: Given, kind: str) -> None:
    """Refuse the options that neither an input of this kind nor any other file could use."""
    refuse(given, kind, *_IDLE[kind])
    for name, owner in _DESCRIBES.items():
        if is_given(given, name) and not is_given(given, owner):
            raise DasksparseError(f"{flag(name)} describes {flag(owner)}. Give that too.")
    if kind != SPECTRUM:
        refuse(given, kind, "ell_column")
    if not sources.beta_files(given):
        refuse(given, "a --beta that names no file", *(f"beta_{name}" for name in TABLE_PICKS))
    if not any(is_given(given, name) for name in BEAMS):
        refuse(given, f"{kind} without --fwhm, --beam or --pixel-window", "deconvolve")
    spectra = sources.other_spectra(given)
    if kind != SPECTRUM and given.get("noise_kind") and len(spectra) == 1:
        refuse(given, f"{kind} whose noise has --noise-kind", "kind")
    if kind != SPECTRUM and not spectra:
        refuse(given, f"{kind}, and no option names a spectrum", "kind")
        if not (sources.beta_files(given) or given.get("beam")):
            refuse(given, f"{kind}, and no option names a table", "interpolate")
