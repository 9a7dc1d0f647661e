"""The files that a command reads. A store is tied to them, and no output may replace one."""

import os
from typing import Any

from dasksparse.cli import by_field
from dasksparse.cli.flags import as_number
from dasksparse.cli.given import Given

# --beta FORM:FILE makes weights from a spectrum.
SPECTRUM_FORMS = ("spectrum", "inverse-spectrum", "wiener")


def source_of(given: Given) -> Any:
    source = given["source"]
    return source[0] if len(source) == 1 else list(source)


def files_read(given: Given) -> list[Any]:
    """As sources for `listing_of_all`."""
    others = [given.get(name) for name in ("other", "null", "mask", "beam", "noise")]
    # Only if given, so that the stores of commands without them keep their fingerprints.
    optional = ("hits", "other_mask", "other_beam", "spectrum")
    more = [pixel_noise_file(given), *map(given.get, optional)]
    return [given["source"], *others, sorted(set(beta_files(given).values())), *filter(None, more)]


def pixel_noise_file(given: Given) -> str | None:
    """Return the map that --pixel-noise names, if it does not give numbers."""
    value = given.get("pixel_noise")
    return value if isinstance(value, str) else None


def other_spectra(given: Given) -> list[str]:
    """The spectra that --spectrum, --noise and --beta name."""
    of_beta = [path for text, path in beta_files(given).items() if path != text]
    return [*filter(None, [given.get("spectrum"), given.get("noise")]), *of_beta]


def beta_parts(given: Given) -> list[str]:
    """What --beta says, for all fields or for each."""
    if (text := given.get("beta")) is None:
        return []
    return [each for _, each in named_weights(text)] or [text]


def beta_files(given: Given) -> dict[str, str]:
    """Return the file that each part of --beta names, for the parts that name one."""
    return {each: path for each in beta_parts(given) if (path := weights_file(each))}


def named_weights(text: str) -> list[tuple[str, str]]:
    return [] if os.path.exists(text) else by_field.split(text)


def weights_file(text: str) -> str | None:
    if text == "observed" or text.startswith("power:") or as_number(text) is not None:
        return None
    if text == "noise" and not os.path.isfile(text):
        return None
    form, _, path = text.partition(":")
    return path if form in SPECTRUM_FORMS else text
