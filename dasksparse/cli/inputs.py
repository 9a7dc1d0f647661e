"""Options that say what to read, and the reading."""

import os
from collections.abc import Mapping
from typing import Any

import click
import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import by_field
from dasksparse.cli.output import have_read
from dasksparse.cli.session import options
from dasksparse.errors import DasksparseError
from dasksparse.io.inputs import input_kind, refuse_option
from dasksparse.io.store import is_store
from dasksparse.ops import parameters
from dasksparse.runtime import files

Given = Mapping[str, Any]  # a command's parameters
_MAX_GRID = 100_000
_FROM_SPECTRUM = {
    "spectrum": lambda cl: dsp.weights.from_spectrum(cl),
    "inverse-spectrum": lambda cl: dsp.weights.from_spectrum(cl, exponent=-1),
    "wiener": lambda cl: dsp.weights.from_spectrum(cl, exponent=-1) * (2 * cl["ell"] + 1),
}


class Location(click.ParamType):
    """A path, glob or URL, made absolute so that a store can record it."""

    name = "path"

    def convert(self, value: Any, param: Any, ctx: Any) -> str:
        return value if files.is_url(value) else os.path.abspath(os.path.expanduser(value))


class Numbers(click.ParamType):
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


class Targets(Numbers):
    """Numbers, or a number for each field: T=0.01,E=0.001,B=0.0005."""

    def convert(self, value: Any, param: Any, ctx: Any) -> list[Any]:
        named = [(name, _number(text)) for name, text in by_field.split(value)]
        if any(number is None for _, number in named):
            self.fail(
                f"Each field takes one number, as in T=0.1,E=0.01, not {value!r}.", param, ctx
            )
        return named or super().convert(value, param, ctx)


def _one_or_list(values: list[float]) -> Any:
    return values if len(values) > 1 else next(iter(values), None)


def numbers_option(name: str, help: str) -> Any:
    """An option that takes numbers, once or repeated. It gives None, one number or a list."""

    def flatten(_context: Any, _parameter: Any, lists: tuple[list[float], ...]) -> Any:
        return _one_or_list([value for each in lists for value in each])

    return click.option(name, type=Numbers(), multiple=True, callback=flatten, help=help)


def target_option(name: str, help: str, **settings: Any) -> Any:
    """As `numbers_option`, or a dict with a number for each field, for `by_field.labelled`."""

    def gather(_context: Any, _parameter: Any, lists: tuple[list[Any], ...]) -> Any:
        values = [value for each in lists for value in each]
        named: dict[str, float] = dict(value for value in values if isinstance(value, tuple))
        if 0 < len(named) < len(values):
            raise click.BadParameter("Name every field, each once, as in T=0.1,E=0.01,B=0.01.")
        return named or _one_or_list(values)

    return click.option(name, type=Targets(), multiple=True, callback=gather, help=help, **settings)


def _choice(*values: str) -> click.Choice:
    return click.Choice(values, case_sensitive=False)


ORDERING = _choice("RING", "NESTED")
source_argument = click.argument(
    "source", metavar="INPUT...", nargs=-1, required=True, type=Location()
)
hdu_option = click.option(
    "--hdu", help="FITS extension, by number or name. TEB takes all three of an alm file."
)
scalar_option = click.option("--scalar", is_flag=True, help="Treat Q, U, E and B as scalar fields.")
select_option = click.option(
    "--select", multiple=True, metavar="DIM=LABEL", help="Take one entry, such as realization=3."
)

map_options = options(
    click.option("--column", help="Column, by name or number from 0; a list with commas; or IQU."),
    hdu_option,
    click.option("--ordering", type=ORDERING, help="The map's ordering, if its file does not say."),
)

lmax_option = click.option("--lmax", type=int, help="Highest degree.  [default: 2·nside]")

analysis_options = options(
    lmax_option,
    click.option(
        "--iterations", type=int, help="As in healpy.  [default: 3; with --tol, at most 100]"
    ),
    click.option("--tol", type=float, help="Iterate until the relative update is this small."),
    click.option(
        "--remove",
        type=_choice("monopole", "dipole"),
        help="Fit and subtract it first. The dipole includes the monopole.",
    ),
    click.option(
        "--blank",
        type=_choice("refuse", "zero"),
        default="refuse",
        show_default=True,
        help="What to do with blank pixels.",
    ),
    scalar_option,
)

table_options = options(
    click.option(
        "--kind",
        type=_choice("cl", "dl"),
        help="Whether spectra hold C_ℓ or D_ℓ, if their files do not say.",
    ),
    click.option("--interpolate", is_flag=True, help="Fill gaps in ℓ in tables."),
)

beta_option = click.option(
    "--beta",
    metavar="WEIGHTS",
    help="Degree weights: a number, power:P for (1+ℓ)^P, observed, spectrum:FILE, "
    "inverse-spectrum:FILE, wiener:FILE, or a table file. For each field: T=1,E=power:1,B=observed."
    "  [default: 1]",
)


def selection(text: str | None) -> Any:
    """A --column or --hdu: a name, a number, or several with commas."""
    if text is None:
        return None
    parts = [int(part) if part.strip().isdecimal() else part for part in text.split(",")]
    return parts if len(parts) > 1 else parts[0]


def source_of(given: Given) -> Any:
    source = given["source"]
    return source[0] if len(source) == 1 else list(source)


def _announced(read: xr.DataArray) -> xr.DataArray:
    if "source" in read.attrs:
        have_read(read.attrs["source"])
    return read


def open_sky(given: Given) -> xr.DataArray:
    """The input map, cleaned as the options ask."""
    picks = {name: selection(given.get(name)) for name in ("column", "hdu")}
    sky = _announced(dsp.open_map(source_of(given), **picks, ordering=given.get("ordering")))
    if given.get("remove"):
        sky = dsp.remove_dipole(sky) if given["remove"] == "dipole" else dsp.remove_monopole(sky)
    return dsp.fill_blanks(sky) if given.get("blank") == "zero" else sky


def open_coefficients(given: Given) -> xr.DataArray:
    alm = _announced(dsp.open_alm(source_of(given), hdu=selection(given.get("hdu"))))
    if given.get("lmax") is None:
        return alm
    if not 0 <= given["lmax"] < alm.sizes["ell"]:
        raise DasksparseError(
            f"--lmax must be from 0 to {alm.sizes['ell'] - 1}, where the coefficients end, "
            f"not {given['lmax']}."
        )
    return alm.isel(ell=slice(given["lmax"] + 1), m=slice(given["lmax"] + 1))


def analyzed(sky: xr.DataArray, given: Given) -> xr.DataArray:
    how = {name: given[name] for name in ("lmax", "iterations", "tol", "scalar") if name in given}
    return dsp.analyze(sky, **how)


def open_field(given: Given) -> tuple[xr.DataArray | None, xr.DataArray]:
    """The input as a map, if it is one, and as coefficients."""
    if input_kind(source_of(given)) != "alm":
        sky = open_sky(given)
        return sky, analyzed(sky, given)
    for name in ("column", "ordering", "iterations", "tol", "remove"):
        refuse_option("coefficients", given.get(name), f"--{name}")
    return None, open_coefficients(given)


def spectrum(path: str, given: Given, **picks: Any) -> xr.DataArray:
    how = {"kind": given.get("kind"), "interpolate": given.get("interpolate", False)}
    return _announced(dsp.read_spectrum(path, **how, **picks))


def spectra(path: str, given: Given, alm: xr.DataArray | None) -> xr.DataArray:
    """A spectrum for these coefficients: for T, E and B, the file's columns TT, EE and BB."""
    fields = [] if alm is None else np.ravel(alm.coords.get("field", [])).tolist()
    if not set(fields) <= {"T", "E", "B"} or set(fields) <= {"T"}:
        return spectrum(path, given)
    columns = [spectrum(path, given, column=2 * name) for name in fields]
    if not by_field.names(alm):
        return columns[0]
    return xr.concat(columns, "field", join="inner").assign_coords(field=fields)


def source_spectrum(given: Given) -> xr.DataArray:
    """The input, when it is a spectrum."""
    if len(given["source"]) > 1:
        raise DasksparseError(f"Give one spectrum, not {len(given['source'])} files.")
    refuse_option("a spectrum", given.get("ordering"), "--ordering")
    picks = {name: selection(given.get(name)) for name in ("column", "hdu")}
    return spectrum(given["source"][0], given, **picks)


def stored_fit(given: Given) -> xr.Dataset | None:
    """The input, when it is the store of a regularized field."""
    source = source_of(given)
    dataset = dsp.open_store(source) if is_store(source) else {}
    return dataset if isinstance(dataset, xr.Dataset) and "norm_observed" in dataset else None


def weights_table(path: str, given: Given) -> xr.DataArray:
    return _announced(dsp.read_weights(path, interpolate=given.get("interpolate", False)))


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _named_weights(text: str) -> list[tuple[str, str]]:
    return [] if os.path.exists(text) else by_field.split(text)


def _weights_file(text: str) -> str | None:
    if text == "observed" or text.startswith("power:") or _number(text) is not None:
        return None
    form, _, path = text.partition(":")
    return path if form in _FROM_SPECTRUM else text


def beta_file(given: Given) -> str | list[str] | None:
    """The file that --beta names, if it names one, or those that it names for the fields."""
    if (text := given.get("beta")) is None:
        return None
    if named := _named_weights(text):
        return sorted({path for _, each in named if (path := _weights_file(each))})
    return _weights_file(text)


def beta(given: Given, alm: xr.DataArray | None = None) -> Any:
    """The weights that --beta asks for, for these coefficients or degree norms."""
    if (text := given.get("beta")) is None:
        return None
    if not (named := _named_weights(text)):
        return _weights(text, given, alm)
    fields, parts = by_field.names(alm), []
    for index, each in enumerate(by_field.in_order("--beta", named, fields)):
        assert alm is not None
        part = _weights(each, given, alm.isel(field=[index]))
        part = parameters.weights(part, alm.sizes["ell"] - 1)
        parts.append(part.reset_coords(drop=True).isel(field=0, drop=True, missing_dims="ignore"))
    return xr.concat(xr.broadcast(*parts), "field").assign_coords(field=fields)


def _weights(text: str, given: Given, alm: xr.DataArray | None) -> Any:
    if path := _weights_file(text):
        if path == text:
            return weights_table(path, given)
        cl = spectra(path, given, alm)
        # Only the degrees in use need to be sound.
        cl = cl if alm is None else cl.isel(ell=slice(alm.sizes["ell"]))
        return _FROM_SPECTRUM[text.partition(":")[0]](cl)
    if text == "observed":
        if alm is None:
            raise DasksparseError("--beta observed does not apply here. Use spectrum:FILE.")
        return dsp.weights.from_observed(alm)
    if not text.startswith("power:"):
        if (number := _number(text)) is None:
            raise DasksparseError(f"--beta {text} names no file. Give one, as in spectrum:cl.txt.")
        return number
    if (exponent := _number(text.removeprefix("power:"))) is None:
        raise DasksparseError(
            f"--beta power:P needs a number for P, as in power:-0.5, not {text!r}."
        )
    return dsp.weights.power_law(exponent)


def selected(obj: xr.DataArray, picks: tuple[str, ...]) -> xr.DataArray:
    """Apply each --select DIM=LABEL."""
    for pick in picks:
        dim, _, label = pick.partition("=")
        lead = [each for each in obj.dims if each not in ("cells", "ell", "m")]
        if dim not in lead:
            raise DasksparseError(
                f"--select takes DIM=LABEL with a DIM among {lead}, not {pick!r}."
            )
        labels, value = obj[dim].values, _number(label)
        numeric = labels.dtype.kind in "iuf" and value is not None
        match = np.isclose(labels, value, 1e-9, 0) if numeric else labels.astype(str) == label  # type: ignore[arg-type]
        if not match.any():
            shown = np.array2string(labels, threshold=12, precision=12)
            raise DasksparseError(f"{dim} has no label {label!r}. Choose from {shown}.")
        obj = obj.isel({dim: int(match.argmax())})
    return obj
