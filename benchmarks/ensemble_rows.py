"""The comparisons of ensembles that go through the compiled transforms."""

import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import inputs
from measure import POOL, Row, Side

SINGLE = {"DASK_DASKSPARSE__PRECISION": "single"}


def transforms(folder: Path, quick: bool) -> Iterator[Row]:
    count = 128 if quick else 1000
    for single, nside, spin in itertools.product((False, True), (64, 128), (0, 2)):
        given = {"nside": nside, "spin": spin, "single": single, "count": count}
        precision = "single" if single else "double"
        yield Row(
            f"Synthesis and its adjoint, {count} skies, nside {nside}, spin {spin}, {precision}",
            Side("bare.ours", given),
            f"a ducc0 loop in {precision}",
            Side("bare.loop", given),
            1e-5 if single else 1e-11,
        )


def survey(folder: Path, quick: bool) -> Iterator[Row]:
    """The sides draw different skies. $NAMASTER_PYTHON is a Python with pymaster and healpy."""
    if not (namaster := os.environ.get("NAMASTER_PYTHON")):
        print("Left out, since $NAMASTER_PYTHON is not set: NaMaster", file=sys.stderr)
    for fields, count in (("T", 2000), ("I, Q, U", 1000)):
        count, source = count // 4 if quick else count, inputs.survey_arrays(folder, fields != "T")
        given, tolerance = {"source": source, "count": count}, 0.1 if quick else 0.05
        ours, theirs = (
            Side("ours.survey", given, SINGLE),
            Side("survey_peers.on_ducc0", given, POOL),
        )
        work = f"The survey experiment, {count} skies of {fields}, nside 128, single, for each sky"
        how = {"tolerance": tolerance, "needs": "monte_carlo"}
        yield Row(work, ours, "a ducc0 pool in single", theirs, counts=(count, count), **how)
        inside = Side("ours.survey", given | {"inside": True}, SINGLE)
        work = "The same, with `bandpowers` inside `measure`"
        last = Row(work, inside, "the ducc0 pool", theirs, counts=(count, count), **how)
        if namaster:
            fewer = given | {"count": count // 4}
            theirs = Side("survey_peers.on_namaster", fewer, POOL, namaster)
            name = "a pool of `synfast` and NaMaster"
            yield Row("The same", ours, name, theirs, counts=(count, count // 4), **how)
        yield last


def small_spectra(folder: Path, quick: bool) -> Iterator[Row]:
    for nside, count in ((16, 20_000), (32, 4000)):
        given = {"nside": nside, "count": count // 10 if quick else count}
        work = f"Spectra of {given['count']:,} maps at nside {nside}, L = {3 * nside - 1}"
        ours, theirs = Side("ours.small_spectra", given), Side("peers.small_spectra", given, POOL)
        yield Row(work, ours, "a pool of `anafast`", theirs, 1e-11)
