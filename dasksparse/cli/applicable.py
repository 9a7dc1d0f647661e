"""Which options have something to act on. The others are refused, never ignored."""

from collections.abc import Mapping

from dasksparse.cli import sources
from dasksparse.cli.given import Given
from dasksparse.errors import DasksparseError, Option

_ANALYSIS = ("ordering", "iterations", "tol", "remove", "blank", "mask")
BEAMS = ("fwhm", "beam", "pixel_window")
_DRAWING = ("seed", *BEAMS, "noise", "distribution", "shift")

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
    ),
    "a store, which describes itself": ("column", "hdu", "ordering", "units", "frame"),
}
MAP, COEFFICIENTS, SPECTRUM, ENSEMBLE, STORED_FIT, STORE = _IDLE

# An option, and the one whose file it describes.
_DESCRIBES = {
    "mask_column": "mask",
    "mask_ordering": "mask",
    "noise_column": "noise",
    "beam_column": "beam",
}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def spell(option: Option) -> str:
    """Return an option that a message names as it is typed: --mask-column, or --blank zero."""
    name = f"{option.owner}_{option.name}" if option.owner else option.name
    if name == "beta_column":  # There is no such flag.
        return "a file of one column"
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
    if not any(is_given(given, name) for name in BEAMS):
        refuse(given, f"{kind} without --fwhm, --beam or --pixel-window", "deconvolve")
    if kind != SPECTRUM and not sources.other_spectra(given):
        refuse(given, f"{kind}, and no option names a spectrum", "kind")
        if not (sources.beta_files(given) or given.get("beam")):
            refuse(given, f"{kind}, and no option names a table", "interpolate")
