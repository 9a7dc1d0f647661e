"""`study anomalies`."""

from typing import Any, Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import (
    applicable,
    beams,
    flags,
    inputs,
    pixel_noise,
    spectra,
    studies,
    tables,
    weights,
)
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.inputs import converted
from dasksparse.cli.output import loaded
from dasksparse.cli.session import Session, computes
from dasksparse.cli.spectra import Target
from dasksparse.errors import DasksparseError, options_of
from dasksparse.model import check_lmax
from dasksparse.ops.regularization import METHODS, SCALES
from dasksparse.studies.anomalies.design import BUILT_IN, REMOVED_TERMS
from dasksparse.studies.ensembles import field_units

# The options that describe MAP, and have a twin for NULL.
_OF_A_FILE = ("column", "ell_column", "hdu", "ordering", "units")
_PROFILES = ("realization", "angle", "disc", "ell")


@click.command()
@click.argument("source", metavar="MAP...", nargs=-1, required=True, type=Location())
@click.argument("null", metavar="NULL", type=Location())
@flags.output_argument("OUTPUT.zarr")
@studies.size_options
@click.option(
    "--statistics", metavar="NAMES", help=f"With commas.  [default: {','.join(BUILT_IN)}]"
)
@flags.mask_options
@studies.drawing_options
@click.option("--lmax", type=int, help="Highest degree.  [default: 2·nside, or the null's last]")
@click.option(
    "--remove",
    type=click.Choice(list(REMOVED_TERMS)),
    help="Fit it to the seen pixels of every sky, and subtract it.",
)
@click.option("--lam", type=float, help="Put every sky through --method with this λ.")
@click.option(
    "--method",
    type=click.Choice([*METHODS, "inpaint"]),
    help="After inpaint, the statistics are of the whole sky.  [default: group]",
)
@weights.beta_option
@click.option("--scale", type=click.Choice(SCALES), help="As for regularize.  [default: none]")
@flags.map_options
@click.option("--null-column", help="As --column, for NULL.")
@click.option("--null-ell-column", help="The column of ℓ in NULL, as for simulate.")
@click.option("--null-hdu", help="As --hdu, for NULL.")
@click.option("--null-ordering", type=flags.ORDERING, help="As --ordering, for NULL.")
@click.option("--null-units", help="As --units, for NULL.")
@flags.table_options
@computes
def anomalies(session: Session, **given: Unpack[Given]) -> None:
    """Rank statistics of an observed map among those of simulated skies.

    NULL is a spectrum, or an ensemble: a store or a quoted glob. Several maps share one null.
    --fwhm, --beam and --pixel-window say what MAP has been smoothed by. A spectrum is smoothed by
    the same, and an ensemble is taken to have been. If both state their units, MAP is converted to
    those of NULL.
    """

    def build(earlier: xr.Dataset | None, seed: int) -> xr.Dataset:
        sky = inputs.open_sky({**given, "remove": None})
        null, model = _null(given, sky.attrs["nside"], seed)
        names = given["statistics"]
        return dsp.anomaly_study(
            _in_units(sky, field_units(null)),
            null,
            mask=inputs.open_mask(given),
            statistics=None if names is None else [name.strip() for name in names.split(",")],
            extend=earlier,
            realizations=given["realizations"],
            remove=given["remove"],
            **model,
        )

    study = loaded(studies.stored(session, given, build).drop_dims(_PROFILES, errors="ignore"))
    session.report(
        studies.summary(study, given["output"]),
        [*tables.anomaly_table(study), f"Wrote {given['output']}"],
    )


def _in_units(sky: xr.DataArray, units: str | None) -> xr.DataArray:
    """The map in the null's units, where a factor does that. The study refuses any others."""
    message = "The map is converted from {own} to the null's {units}, as λ and --noise must be."
    return converted(sky, units, message)


def _null(given: Given, nside: int, seed: int) -> tuple[xr.DataArray, dict[str, Any]]:
    """The null, and the arguments that depend on its degrees."""
    lmax = None if given["lmax"] is None else check_lmax(given["lmax"])
    null, fields = _opened(given, 2 * nside if lmax is None else lmax)
    if lmax is None:
        lmax = min(null.sizes.get("ell", 2 * nside + 1) - 1, 2 * nside)
    target = Target(lmax, fields)
    model = {"lmax": lmax, **_treatment(given, target)}
    _check_null(null, given["null"])
    if null.dims != ("ell",):
        applicable.refuse(given, applicable.ENSEMBLE, "seed", "noise", "pixel_noise", "hits")
        applicable.check(given, applicable.MAP)
        return null, model | {"beam": beams.beams(given, target, nside)}
    studies.check_realizations(given)
    beam = beams.beams(given, target, nside, null)
    noises = {"noise": spectra.noise(given, target), "pixel_noise": pixel_noise.sigma(given, null)}
    return null, model | {"seed": seed, "beam": beam, **noises}


def _check_null(null: xr.DataArray, path: str) -> None:
    if null.dims in (("cells",), ("ell", "m")):
        raise DasksparseError(
            f"NULL is a spectrum or an ensemble, but {path} is one sky. Give the maps "
            'first, and the simulations as a store or one quoted glob, such as "sims/*.fits".'
        )
    if null.ndim > 1 and not {"cells", "m", "realization"} & set(null.dims):
        raise DasksparseError(
            f"{path} holds several spectra. Choose one, as with --null-column TT."
        )


def _opened(given: Given, lmax: int) -> tuple[xr.DataArray, list[str]]:
    """NULL, read as the input of any other study is, and the name of its field if it has one."""
    as_input: Given = {
        **given,
        "source": (given["null"],),
        "column": given["null_column"],
        "ell_column": given["null_ell_column"],
        "hdu": given["null_hdu"],
        "ordering": given["null_ordering"],
        "units": given["null_units"],
        "frame": None,
        "remove": None,
    }
    with options_of("null", *_OF_A_FILE):
        kind = inputs.kind_of(as_input)
        if kind == "spectrum":
            cl = spectra.source_spectrum(as_input, lmax)
            return cl, list(spectra.source_target(as_input, lmax).fields)
        applicable.refuse(as_input, applicable.ENSEMBLE, "ell_column")
        if kind == "map":
            return inputs.open_sky(as_input), []
        applicable.refuse(as_input, applicable.COEFFICIENTS, "column", "ordering")
        return inputs.open_coefficients({**as_input, "lmax": None}), []


def _treatment(given: Given, target: Target) -> dict[str, Any]:
    if given["lam"] is None:
        applicable.refuse(given, "a study without --lam", "method", "beta", "scale")
        return {}
    options = {"lam": given["lam"], "beta": weights.beta(given, target)}
    if given["method"] == "inpaint":
        applicable.refuse(given, "--method inpaint", "scale")
        return {"inpaint": options}
    how = {"method": given["method"], "scale": given["scale"]}
    return {"regularize": options | {name: value for name, value in how.items() if value}}
