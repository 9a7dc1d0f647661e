"""The units and frame that a user gives, in place of those that the data state."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

from dasksparse.errors import DasksparseError, brief
from dasksparse.formats import conventions as names
from dasksparse.formats.lazy import Fields
from dasksparse.model import squared


def check_units(units: Any) -> str | None:
    """Units as text, from text or from an astropy unit."""
    if hasattr(units, "bases"):
        units = str(units)
    if units is not None and not (isinstance(units, str) and units.strip() and units.isprintable()):
        raise DasksparseError(f"units must be text such as 'uK', not {brief(units)}.")
    return units and units.strip()


def spectrum_units(units: Any) -> str | None:
    """The units of a spectrum: "uK^2", from any spelling of it or from the field's "uK"."""
    units = check_units(units)
    word = re.fullmatch(r"([^\W\d]+)(?:(?:\^|\*\*)?2)?", unicodedata.normalize("NFKC", units or ""))
    return squared(word[1].replace("μ", "u")) if word and units != "sr" else units


def relabelled(fields: Fields, units: Any, frame: Any) -> Fields:
    """The same values under other labels."""
    given = {"units": check_units(units), "frame": names.check_frame(frame)}
    notes = [note(name, new, getattr(fields.labels, name)) for name, new in given.items()]
    stated: dict[str, Any] = {name: new for name, new in given.items() if new}
    labels = replace(fields.labels, **stated)
    return replace(fields, labels=labels, source=fields.source + "".join(notes))


def note(name: str, given: str | None, stated: str | None) -> str:
    """Words for `attrs["source"]`, if the user overruled the file."""
    overruled = given and stated and given != stated
    return f", {name} relabelled from {stated} to {given}" if overruled else ""
