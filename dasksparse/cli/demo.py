"""`demo`: the main job on a simulated sky."""

import os

import click

import dasksparse as dsp
from dasksparse.cli import output, report
from dasksparse.cli.given import Given
from dasksparse.cli.regularize import regularized, report_fit
from dasksparse.cli.session import Session, runs
from dasksparse.store.reader import is_store
from dasksparse.studies import mock


@click.command()
@click.argument("folder", default="dasksparse-demo")
@click.option("--nside", type=int, default=512, show_default=True, help="The paper's size is 2048.")
@runs
def demo(session: Session, folder: str, nside: int) -> None:
    """Simulate a CMB-like sky, regularize it, print the paper's table and write a report.

    The results go into FOLDER, by default dasksparse-demo, and replace those of an earlier demo.
    """
    lmax, floor = mock.band_limit(nside), mock.noise_floor(nside)
    sky, fit = (os.path.abspath(f"{folder}/{name}.zarr") for name in ("sky", "fit"))
    page = os.path.abspath(f"{folder}/report.html")
    session.overwrite |= all(map(_is_replaceable, (sky, fit))) and _is_replaceable_page(page)
    report.check_output(page, fit, overwrite=session.overwrite)
    output.note(
        f"This sky is simulated: a CMB spectrum, a beam and a noise floor, at nside {nside}."
    )
    session.store(sky, [], lambda: mock.sky(nside))
    # Two values of λ on either side of the noise floor, as in the paper.
    given: Given = {
        "source": (sky,),
        "output": fit,
        "lmax": lmax,
        "lam": [1.05 * floor, 0.975 * floor],
        "scale": "norm",
        "method": "group",
        "fourier": True,
    }
    session.parameters = {**given, "simulated": True}
    result = regularized(session, given)
    report.write(session, fit, page)
    report_fit(session, result, os.path.relpath(fit), simulated=True, report=os.path.relpath(page))
    if not session.as_json:
        output.say(f"Wrote {os.path.relpath(page)}. Open it in a browser for the figures.")


def _is_replaceable(path: str) -> bool:
    return not os.path.exists(path) or (
        is_store(path) and dsp.open_store(path).attrs.get("command") == "demo"
    )


def _is_replaceable_page(path: str) -> bool:
    return not os.path.exists(path) or report.written_by(path) == "demo"
