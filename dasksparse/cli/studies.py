"""`simulate`, `study error` and `study isotropy`."""

from collections.abc import Callable
from typing import Any, Unpack

import click
import xarray as xr

import dasksparse as dsp
from dasksparse.cli import (
    applicable,
    beams,
    flags,
    inputs,
    output,
    pixel_noise,
    spectra,
    tables,
    weights,
)
from dasksparse.cli.flags import Location
from dasksparse.cli.given import Given
from dasksparse.cli.output import say, values_of
from dasksparse.cli.session import Session, computes, options
from dasksparse.cli.sources import files_read
from dasksparse.cli.spectra import Target
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.kernels.shrinkage.methods import ISOTROPIC
from dasksparse.model import Grid, attrs_of, check_lmax
from dasksparse.runtime import files
from dasksparse.store.layout import check_size
from dasksparse.store.reader import is_store
from dasksparse.studies import verdicts
from dasksparse.studies.isotropy import METHODS, TEST_LMAX
from dasksparse.studies.maps import coefficients
from dasksparse.studies.simulation import DISTRIBUTIONS, checked_count, checked_seed

_REPORTED = (
    *("lam", "test_lmax", "p_value", "p_value_sky", "p_value_points", "p_value_by_multipole"),
    *("variance_by_m", "variance_by_latitude", "kurtosis_by_latitude"),
)

# What turns a spectrum into skies.
drawing_options = options(
    click.option("--seed", type=int, help="By default one is drawn, and reported."),
    beams.beam_options,
    click.option("--noise", type=Location(), help="N_ℓ, which is added to the spectrum."),
    flags.noise_file_options,
    pixel_noise.noise_options,
)

_simulation_options = options(
    drawing_options,
    click.option("--distribution", type=click.Choice(DISTRIBUTIONS), help="[default: gaussian]"),
    click.option(
        "--shift",
        type=float,
        help="A lognormal field is above −SHIFT before it is cut at lmax, and may fall below after."
        " For a floor, or correlated shells, see the recipe with GLASS in docs/experiments.md."
        "  [default: 2 standard deviations]",
    ),
    flags.map_options,
    flags.ell_column_option,
    flags.table_options,
)

size_options = options(
    click.option(
        "--realizations", type=int, help="How many, in all.  [default: the whole ensemble]"
    ),
    click.option(
        "--extend",
        type=Location(),
        metavar="STORE",
        help="A finished study to add to. It may be OUTPUT.",
    ),
)

_study_options = options(
    flags.source_argument,
    flags.output_argument("OUTPUT.zarr"),
    size_options,
    weights.beta_option,
    click.option(
        "--lmax", type=int, help="Highest degree.  [default: the input's last; for maps, 2·nside]"
    ),
    _simulation_options,
)


def _sky_model(
    given: Given, nside: int | None = None
) -> tuple[xr.DataArray, Target, dict[str, Any]]:
    """The spectrum, what it is of, and the arguments that `simulate` and the studies share."""
    lmax = None if given["lmax"] is None else check_lmax(given["lmax"])
    if nside is None and pixel_noise.is_given(given):
        nside = pixel_noise.nside_of_study(given)
    most = None if nside is None else 2 * Grid(nside, "RING").nside
    cl = spectra.source_spectrum(given, most if lmax is None else lmax)
    if lmax is None:
        last = int(cl["ell"].max())
        lmax = last if most is None else min(last, most)
    target = spectra.source_target(given, lmax, cl)
    sigma = pixel_noise.sigma(given, cl)
    return (
        cl,
        target,
        {
            "lmax": lmax,
            "beam": beams.beams(given, target, given.get("nside") or nside, cl),
            "noise": spectra.noise(given, target),
            "pixel_noise": sigma,
        },
    )


def _law(given: Given) -> dict[str, Any]:
    return {"distribution": given["distribution"] or "gaussian", "shift": given["shift"]}


@click.command()
@click.argument("source", metavar="SPECTRUM", type=Location())
@flags.output_argument("OUTPUT", ".fits")
@click.option("--realizations", type=int, default=1, show_default=True, help="How many.")
@click.option(
    "--first", type=int, default=0, show_default=True, help="The number of the first one."
)
@click.option("--nside", type=int, help="Make maps, not coefficients.")
@click.option(
    "--lmax",
    type=int,
    help="Highest degree.  [default: the spectrum's last; with --nside, at most 2·nside]",
)
@_simulation_options
@flags.dtype_option
@computes
def simulate(session: Session, **given: Unpack[Given]) -> None:
    """Draw isotropic random fields. OUTPUT is a store, or for one field a .fits file.

    With --column TEB, or a store that holds a covariance, the fields are correlated.

    A seed fixes one Gaussian draw, which the spectrum only scales. So two spectra with one seed
    give perfectly correlated skies: give each its own seed. And --noise changes the spectrum of
    that same draw, so a noisy sky minus the clean one is not noise. That of --pixel-noise or
    --hits is independent of the sky, so there the difference is the noise.
    """
    given["source"] = (given["source"],)
    numbers = range(given["first"], given["first"] + checked_count(given["realizations"]))

    def build() -> xr.DataArray:
        seed = session.remember("seed", checked_seed(given["seed"]))
        nside = given["nside"]
        cl, target, model = _sky_model(given, nside)
        side = model["lmax"] + 1
        core = {"ell": side, "m": side} if nside is None else {"cells": Grid(nside, "RING").npix}
        check_size({"realization": len(numbers), **core}, 16)
        fields = dsp.simulate(
            cl, realizations=numbers, seed=seed, nside=nside, **model, **_law(given)
        )
        # --units has gone to the spectrum, and may be the square of the field's.
        fields = inputs.relabelled(fields, {"frame": given["frame"]})
        return fields.assign_coords(spectra.mode_of(target)).assign_attrs(lmax=model["lmax"])

    fields = session.deliver(given["output"], files_read(given), build)
    session.report_written(fields, given["output"], **attrs_of(fields, "lmax"))
    if given["nside"] is not None and "lmax" in fields.attrs and not session.as_json:
        say(f"The maps hold the degrees up to lmax {fields.attrs['lmax']}.")


@click.group()
def study() -> None:
    """Monte Carlo experiments.

    INPUT is a spectrum, or an ensemble: a store, several files, or a quoted glob. `custom` takes a
    Python file instead.
    """


def extends_in_place(given: Given) -> bool:
    """Return whether the study to extend is the output. Refuse one that cannot be extended."""
    old, path = given["extend"], given["output"]
    in_place = bool(old) and files.resolve(old) == files.resolve(path)
    if old and not (is_store(old) or files.exists(old)):
        raise MissingInputError(f"There is no study at {old} to extend. Leave out --extend.")
    if in_place and files.is_url(path):
        raise DasksparseError("On object storage, an extended study needs a new OUTPUT.")
    return in_place


def stored(
    session: Session, given: Given, make: Callable[[xr.Dataset | None, int], xr.Dataset]
) -> xr.Dataset:
    """Store the study that `make` builds from the one to extend, if any, and the seed."""
    old, path, in_place = given["extend"], given["output"], extends_in_place(given)

    def build() -> xr.Dataset:
        earlier = dsp.open_store(old) if old else None
        seed = getattr(earlier, "attrs", {}).get("seed") if given["seed"] is None else given["seed"]
        return make(earlier, session.remember("seed", checked_seed(seed)))

    return session.store(
        path, [*files_read(given), None if in_place else old], build, replace=in_place
    )


def _run(
    session: Session, given: Given, experiment: Callable[..., xr.Dataset], **how: Any
) -> xr.Dataset:
    def make(earlier: xr.Dataset | None, seed: int) -> xr.Dataset:
        source, target, model = _study_source(given, seed)
        return experiment(
            source,
            realizations=given["realizations"],
            beta=weights.beta(given, target),
            extend=earlier,
            **model,
            **how,
        )

    return stored(session, given, make)


def _ensemble(given: Given) -> xr.DataArray:
    """The input's coefficients. Maps are analysed as a study in Python analyses them."""
    if inputs.kind_of(given) == "alm":
        return inputs.open_field(given)[1]
    maps = inputs.open_sky(given)
    applicable.check(given, applicable.MAP)
    return coefficients(maps, given["lmax"])


def _study_source(given: Given, seed: int) -> tuple[xr.DataArray, Target, dict[str, Any]]:
    if inputs.kind_of(given) != "spectrum":
        applicable.check(given, applicable.ENSEMBLE)
        alm = _ensemble(given)
        return alm, inputs.target(alm, given), {}
    applicable.refuse(given, "a study of a spectrum", "frame")
    count = check_realizations(given)
    cl, target, model = _sky_model(given)
    if cl.ndim > 1 or given["distribution"] == "lognormal" or given["shift"] is not None:
        if pixel_noise.is_given(given):
            model["nside"] = pixel_noise.nside_of_study(given)
        skies = dsp.simulate(cl, realizations=count, seed=seed, **model, **_law(given))
        return skies, target, {"lmax": model["lmax"]} if "nside" in model else {}
    return cl, target, {"seed": seed, **model}


def check_realizations(given: Given) -> int:
    """Return how many skies to draw from a spectrum."""
    if given["realizations"] is None:
        raise DasksparseError("A study of a spectrum needs --realizations, the number to draw.")
    return given["realizations"]


def summary(result: xr.Dataset, path: str) -> dict[str, Any]:
    facts = attrs_of(result, "method", "realizations", "seed", "lmax", "units")
    return {"output": path, **facts, **values_of(result)}


@study.command()
@flags.numbers_option("--lam", "Values of λ: 0.1,0.2 or 0.1:10:32.")
@click.option("--epsilon", type=float, help="A target rms error, to test the error theorem.")
@click.option("--nside", type=int, help="Add L2 and L∞ errors on maps of this nside.")
@click.option(
    "--method", type=click.Choice(list(ISOTROPIC)), help="As for regularize.  [default: group]"
)
@_study_options
@computes
def error(session: Session, **given: Unpack[Given]) -> None:
    """Errors and sparsity over an ensemble, on a grid of λ.

    With --noise, the errors are against the noisy input, as in the paper. For those against the
    true sky, see the recipe "Choose a method and λ by the true error" in docs/experiments.md.
    """
    how = {"lam": given["lam"], "epsilon": given["epsilon"], "nside": given["nside"]}
    result = _run(session, given, dsp.error_study, **how, method=given["method"] or "group")
    result = output.loaded(result.drop_dims(["realization", "ell"]))
    session.report(
        summary(result, given["output"]), [*tables.error_table(result), f"Wrote {given['output']}"]
    )


@study.command()
@click.option("--lam", type=float, help="λ.")
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default="group",
    show_default=True,
    help="With none, the input itself is tested.",
)
@click.option(
    "--test-lmax",
    type=int,
    help=f"Highest degree that the whole-sky test sees.  [default: all, up to {TEST_LMAX}]",
)
@_study_options
@computes
def isotropy(session: Session, **given: Unpack[Given]) -> None:
    """Test whether the regularized field is isotropic, and if not, how and where."""
    if given["method"] == "none":
        applicable.refuse(given, "--method none, which regularizes nothing", "lam", "beta")
    how = {"lam": given["lam"], "method": given["method"], "test_lmax": given["test_lmax"]}
    result = output.loaded(_run(session, given, dsp.isotropy_study, **how))
    record = summary(result[[name for name in _REPORTED if name in result]], given["output"])
    if not result["p_value"].ndim:
        record |= {"verdict": dsp.verdict(result), "departure": verdicts.record(result)}
        record["pixel_shapes"] = verdicts.beside_pixels(result) is not None
    session.report(record, [*tables.isotropy_table(result), f"Wrote {given['output']}"])
