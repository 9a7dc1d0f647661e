"""Options that several commands share, and their types."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np

from dasksparse.cli import by_field
from dasksparse.cli.given import Given
from dasksparse.cli.session import is_fits, options
from dasksparse.errors import DasksparseError
from dasksparse.formats.fits.names import warn_of_braces
from dasksparse.runtime import files

_MAX_GRID = 100_000
_ELL_FORMS = "A name or number, two edges as in 0,1, or from:2 for rows that start at ℓ = 2."
_OTHER_FORMATS = re.compile(
    r"\.(csv|tsv|ecsv|txt|dat|np[yz]|nc4?|h5|hdf5?|hsp|json|html?|png|jpe?g|pdf|zip|gz)$", re.I
)
# These choose data, so a second one reads as an addition. A setting is overridden, as is usual.
_ONCE = re.compile(
    r"--(mask|noise|pixel-noise|hits|other(-mask|-beam|-fwhm)?|extend|beta|statistics"
    r"|([a-z]+-)*(column|hdu))"
)


def check_given_once(arguments: Sequence[str]) -> None:
    """click would keep the last of two masks, and drop the first."""
    for name, count in Counter(each.partition("=")[0] for each in arguments).items():
        if count > 1 and _ONCE.fullmatch(name):
            way = "Combine them into one"
            if name in ("--column", "--hdu", "--statistics"):
                way = "For several, give one list with commas"
            elif name.endswith(("column", "hdu")):
                way = "Keep one"
            raise DasksparseError(f"{name} is given {count} times, and takes one value. {way}.")


class Location(click.ParamType):
    """A path, glob or URL, made absolute so that a store can record it."""

    name = "path"

    def convert(self, value: Any, param: Any, ctx: Any) -> str:
        return value if files.is_url(value) else os.path.abspath(os.path.expanduser(value))


class _Numbers(click.ParamType):
    """0.1, or 0.1,0.2,0.5, or 0.1:10:32 for 32 values in equal ratios."""

    name = "numbers"

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        try:
            if ":" not in value:
                return [float(each) for each in value.split(",")]
            low, high, count = value.split(":")
            if 0 < float(low) < float(high) < np.inf and 2 <= int(count) <= _MAX_GRID:
                return np.geomspace(float(low), float(high), int(count)).tolist()
        except ValueError:
            pass
        self.fail(
            f"{value!r} is not a number, a list such as 0.1,0.2, or a range such as 0.1:10:32 "
            f"(from above 0, with 2 to {_MAX_GRID:,} values).",
            param,
            ctx,
        )
        return None


class _Targets(_Numbers):
    """Numbers, or a number for each field: T=0.01,E=0.001,B=0.0005. Or `word`, if there is one."""

    def __init__(self, word: str | None = None) -> None:
        self.word = word

    def convert(self, value: Any, param: Any, ctx: Any) -> list[Any]:
        if value == self.word:
            return [value]
        named = [(name, as_number(text)) for name, text in by_field.split(value)]
        if any(number is None for _, number in named):
            self.fail(
                f"Each field takes one number, as in T=0.1,E=0.01, not {value!r}.", param, ctx
            )
        return named or super().convert(value, param, ctx)


class NumberOrMap(click.ParamType):
    """A number, one for each field as in I=1,Q=1.4,U=1.4, or else the path of a map."""

    name = "number|path"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if (number := as_number(value)) is not None:
            return number
        if os.path.exists(value) or not by_field.split(value):
            return Location().convert(value, param, ctx)
        named = _Targets().convert(value, param, ctx)
        if len(dict(named)) < len(named):
            self.fail("Name each field once, as in I=1,Q=1.4,U=1.4.", param, ctx)
        return dict(named)


def _one_or_list(values: list[float]) -> Any:
    return values if len(values) > 1 else next(iter(values), None)


def numbers_option(name: str, help: str) -> Any:
    """An option that takes numbers, once or repeated. It gives None, one number or a list."""

    def flatten(_context: Any, _parameter: Any, lists: tuple[list[float], ...]) -> Any:
        return _one_or_list([value for each in lists for value in each])

    return click.option(name, type=_Numbers(), multiple=True, callback=flatten, help=help)


def target_option(name: str, help: str, word: str | None = None, **settings: Any) -> Any:
    """As `numbers_option`, or a dict with a number for each field, for `by_field.labelled`."""

    def gather(_context: Any, _parameter: Any, lists: tuple[list[Any], ...]) -> Any:
        values = [value for each in lists for value in each]
        if word in values and len(values) > 1:
            raise click.BadParameter(f"Give {word} or numbers, not both.")
        named: dict[str, float] = dict(value for value in values if isinstance(value, tuple))
        if 0 < len(named) < len(values):
            raise click.BadParameter("Name every field, each once, as in T=0.1,E=0.01,B=0.01.")
        return named or _one_or_list(values)

    return click.option(
        name, type=_Targets(word), multiple=True, callback=gather, help=help, **settings
    )


def _choice(*values: str) -> click.Choice:
    return click.Choice(values, case_sensitive=False)


TABLE_PICKS = ("column", "ell_column", "hdu")
ORDERING = _choice("RING", "NESTED")


source_argument = click.argument(
    "source", metavar="INPUT...", nargs=-1, required=True, type=Location()
)


def output_argument(metavar: str, *suffixes: str, required: bool = True) -> Any:
    """The name of a store. One that promises another format is refused, but for `suffixes`."""

    def check(_context: Any, _parameter: Any, path: str | None) -> str | None:
        suffix = _promised_format(path or "")
        if suffix and suffix not in suffixes:
            later = "" if suffixes else " Afterwards, export writes FITS or CSV."
            raise DasksparseError(
                f"This command cannot write {suffix} files. Name the output "
                f"{' or '.join(['.zarr', *suffixes])}, not {path}.{later}"
            )
        if path and suffix != ".fits":
            warn_of_braces(path)
        return path

    return click.argument("output", metavar=metavar, required=required, callback=check)


def _promised_format(path: str) -> str | None:
    if is_fits(path):
        return ".fits"
    found = _OTHER_FORMATS.search(path)
    return found[0].lower() if found else None


hdu_option = click.option(
    "--hdu", help="FITS extension, by number or name. TEB takes all three of an alm file."
)


scalar_option = click.option("--scalar", is_flag=True, help="Treat Q, U, E and B as scalar fields.")
spin_option = click.option(
    "--spin",
    type=int,
    help="Of a pair of fields, whose modes are E and B: 2 for shear, 1 for winds.",
)


dtype_option = click.option(
    "--dtype",
    type=click.Choice(["float32", "float64"]),
    help="Precision of the stored maps. float32 halves them.",
)
select_option = click.option(
    "--select", multiple=True, metavar="DIM=LABEL", help="Take one entry, such as realization=3."
)


label_options = options(
    click.option("--units", help="The input's units, such as uK. It relabels, and never converts."),
    click.option(
        "--frame", help="galactic, equatorial or ecliptic. It relabels, and never rotates."
    ),
)


def file_options(owner: str) -> Any:
    """Return the options that say what to read from the table of --`owner`."""
    return options(
        click.option(
            f"--{owner}-column",
            help=f"The column of --{owner}.  [default: that of the input's field]",
        ),
        click.option(f"--{owner}-ell-column", help=f"Its column of ℓ. {_ELL_FORMS}"),
        click.option(f"--{owner}-hdu", help="Its FITS extension."),
    )


noise_file_options = options(
    file_options("noise"),
    click.option("--noise-kind", type=_choice("cl", "dl"), help="As --kind, for --noise alone."),
)
ell_column_option = click.option("--ell-column", help=f"A spectrum's column of ℓ. {_ELL_FORMS}")


map_options = options(
    click.option("--column", help="Column, by name or number from 0; a list with commas; or IQU."),
    hdu_option,
    click.option("--ordering", type=ORDERING, help="The map's ordering, if its file does not say."),
    label_options,
)


mask_file_options = options(
    click.option("--mask-column", help="The mask's column, as for --column."),
    click.option(
        "--mask-ordering", type=ORDERING, help="The mask's ordering, if its file does not say."
    ),
)
mask_options = options(
    click.option("--mask", type=Location(), help="A map of weights, from 0 (hidden) to 1 (seen)."),
    mask_file_options,
)


lmax_option = click.option("--lmax", type=int, help="Highest degree.  [default: 2·nside]")


remove_option = click.option(
    "--remove",
    type=_choice("monopole", "dipole"),
    help="Fit and subtract it first. The dipole includes the monopole.",
)


analysis_options = options(
    lmax_option,
    click.option(
        "--iterations", type=int, help="As in healpy.  [default: 3; with --tol, at most 1000]"
    ),
    click.option("--tol", type=float, help="Iterate until the relative update is this small."),
    remove_option,
    click.option(
        "--blank",
        type=_choice("refuse", "zero"),
        default="refuse",
        show_default=True,
        help="What to do with blank pixels.",
    ),
    scalar_option,
    spin_option,
)


interpolate_option = click.option("--interpolate", is_flag=True, help="Fill gaps in ℓ in tables.")


table_options = options(
    click.option(
        "--kind",
        type=_choice("cl", "dl"),
        help="Whether a spectrum holds C_ℓ or D_ℓ, for each file that does not say.",
    ),
    interpolate_option,
)


def selection(text: str | None) -> Any:
    """A --column or --hdu: a name, a number, or several with commas."""
    if text is None:
        return None
    parts = [int(part) if part.strip().isdecimal() else part for part in text.split(",")]
    return parts if len(parts) > 1 else parts[0]


def picks(given: Given) -> dict[str, Any]:
    """--column and --hdu, as the readers take them."""
    return {"column": selection(given.get("column")), "hdu": selection(given.get("hdu"))}


def table_picks(given: Mapping[str, Any], owner: str | None = None) -> dict[str, Any]:
    """Return what the options choose from the input table, or from the table of --`owner`."""
    prefix = f"{owner}_" if owner else ""
    return {name: selection(given.get(prefix + name)) for name in TABLE_PICKS}


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
