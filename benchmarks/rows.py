"""What is measured beside what. Each function makes its inputs and yields comparisons."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import inputs
import numpy as np
from ensemble_rows import SINGLE, small_spectra, survey, transforms
from measure import POOL, Row, Side

from dasksparse.studies import mock


def _job(
    folder: Path, nside: int, *options: str, path: str = "auto", lmax: int | None = None
) -> tuple[Side, dict[str, Any]]:
    """The main command, and the arguments of the healpy script that does the same."""
    source, lmax = inputs.sky_file(folder, nside), lmax or mock.band_limit(nside)
    # Just below the noise floor nearly all degrees survive, so the synthesis can skip none.
    lam = 0.975 * mock.noise_floor(nside)
    command = [
        "regularize",
        source,
        "out.zarr",
        "--lmax",
        lmax,
        "--lam",
        lam,
        "--scale",
        "norm",
        *options,
    ]
    script = {"source": source, "output": "out.fits", "lmax": lmax, "lam": lam}
    return Side(command, environment={"DASK_DASKSPARSE__TRANSFORMS": path}), script


def analysis(folder: Path, quick: bool) -> Iterator[Row]:
    nside = 512 if quick else 2048
    given = {"source": inputs.sky_arrays(folder, nside), "lmax": mock.band_limit(nside)}
    work, ours = f"Analysis, nside {nside}, L = {given['lmax']}", Side("ours.analysis", given)
    yield Row(work, ours, "`healpy.map2alm`", Side("peers.map2alm", given), 1e-10)
    yield Row(
        "The same",
        ours,
        "`ducc0.sht.pseudo_analysis`, equal accuracy",
        Side("peers.pseudo_analysis", given),
        1e-5,
    )


def polarisation(folder: Path, quick: bool) -> Iterator[Row]:
    nside = 256 if quick else 1024
    given = {"source": inputs.sky_arrays(folder, nside, "TEB"), "lmax": mock.band_limit(nside)}
    work = f"Analysis of I, Q, U, nside {nside}, L = {given['lmax']}"
    yield Row(
        work, Side("ours.analysis", given), "`healpy.map2alm`", Side("peers.map2alm", given), 1e-10
    )


def job(folder: Path, quick: bool) -> Iterator[Row]:
    nside = 512 if quick else 2048
    ours, script = _job(folder, nside)
    limit = Side(
        "peers.two_transforms", {"source": inputs.sky_arrays(folder, nside), "lmax": script["lmax"]}
    )
    work = f"NESTED float32 FITS to stored result and errors, nside {nside}, whole process"
    yield Row(work, ours, "a healpy script", Side("peers.script", script), 1e-8)
    yield Row("The same", ours, "the limit: two ducc0 transforms in memory", limit)
    yield Row(
        "The same, in blocks",
        _job(folder, nside, path="blocked")[0],
        "ours, on the whole field",
        ours,
        1e-8,
    )


def aliased(folder: Path, quick: bool) -> Iterator[Row]:
    """The whole job at healpy's default lmax, where every ring aliases."""
    nside = 256 if quick else 1024
    ours, script = _job(folder, nside, lmax=3 * nside - 1)
    work = f"The whole job at nside {nside} and healpy's default L = {script['lmax']}"
    yield Row(work, ours, "a healpy script", Side("peers.script", script), 1e-8)


def notebook(folder: Path, quick: bool) -> Iterator[Row]:
    count, lam = 50 if quick else 200, 0.975 * mock.noise_floor(64)
    given = {"source": inputs.sky_arrays(folder, 64), "lam": lam, "count": count}
    ours, theirs = (Side(f"{side}.notebook_calls", given) for side in ("ours", "peers"))
    work = "A call in a notebook, nside 64, map to regularized map"
    yield Row(work, ours, "healpy", theirs, 1e-10, (count, count))


def store(folder: Path, quick: bool) -> Iterator[Row]:
    count = 64 if quick else 512
    given = {"source": inputs.ensemble_store(folder, 512, count), "output": "out.zarr", "lam": 1.0}
    work = f"Regularizing a stored ensemble, {count} fields at L = 512"
    yield Row(
        work,
        Side("ours.stored_ensemble", given),
        "copying it with xarray and Dask",
        Side("peers.copy_store", given),
        1e-12,
    )


def _maps(folder: Path, quick: bool) -> tuple[str, dict[str, Any]]:
    count = 32 if quick else 256
    given = {
        "source": inputs.map_files(folder, 256, count),
        "output": "out",
        "lam": 0.975 * mock.noise_floor(256),
    }
    return f"{count} maps at nside 256, map to regularized map", given


def maps(folder: Path, quick: bool) -> Iterator[Row]:
    work, given = _maps(folder, quick)
    ours = Side("ours.many_maps", given)
    theirs = Side("peers.many_maps", given, POOL)
    yield Row(
        f"{work}, single", Side("ours.many_maps", given, SINGLE), "a healpy pool", theirs, 1e-5
    )
    yield Row("The same in double", ours, "a healpy pool", theirs, 1e-10)


def workers(folder: Path, quick: bool) -> Iterator[Row]:
    work, given = _maps(folder, quick)
    one, two = (Side("ours.many_maps", given | {"workers": count}) for count in (1, 2))
    yield Row(f"{work}, two workers", two, "one worker", one, 1e-12)


def _study(
    work: str,
    name: str,
    given: dict[str, Any],
    count: int,
    tolerance: float,
    *peers: tuple[str, str, int],
) -> Iterator[Row]:
    """One side of ours beside pools: each a description, a function and its realizations."""
    ours = Side(f"ours.{name}", given | {"count": count})
    titles = [f"{work}, for each realization", *["The same"] * (len(peers) - 1)]
    for title, (peer_name, function, fewer) in zip(titles, peers, strict=True):
        theirs = Side(f"peers.{function}", given | {"count": fewer}, POOL)
        yield Row(title, ours, peer_name, theirs, tolerance, (count, fewer))


def errors(folder: Path, quick: bool) -> Iterator[Row]:
    """The two sides draw different skies, so their means agree within Monte Carlo error."""
    less, source = 4 if quick else 1, inputs.spectrum_file(folder, 4000)
    given = {"source": source, "output": "out.zarr", "lam": np.geomspace(0.5, 10, 32).tolist()}
    yield from _study(
        "Error study, L = 4000, 32 values of λ",
        "error_study",
        given,
        64_000 // less,
        0.06,
        ("a NumPy pool that draws χ² variates in batches", "chi_square_errors", 64_000 // less),
        ("the same in four lines, a sky at a time", "plain_chi_square_errors", 64_000 // less),
        ("a pool of `synalm`", "synalm_errors", 16 // less),
    )


def coefficients(folder: Path, quick: bool) -> Iterator[Row]:
    less, source = 4 if quick else 1, inputs.spectrum_file(folder, 4000)
    for lam in (1.05, 0.975):  # The paper's two values, on either side of the noise floor.
        yield from _study(
            f"Full regularized coefficients, L = 4000, λ = {lam}",
            "full_fields",
            {"source": source, "lam": lam},
            32 // less,
            0.06,
            ("a pool that draws with NumPy", "numpy_fields", 32 // less),
            ("a pool of `synalm`", "synalm_fields", 16 // less),
        )


def isotropy(folder: Path, quick: bool) -> Iterator[Row]:
    for lmax, count in ((64, 8192), (512, 128)):
        given = {"source": inputs.spectrum_file(folder, lmax), "lam": 15.0 if lmax < 100 else 1.0}
        given["count"] = count = max(count // 4, 64) if quick else count
        ours = Side("ours.isotropy_study", given)
        yield Row(
            f"Isotropy study, L = {lmax}, for each realization",
            ours,
            "the limit: a pool that does its ducc0 transforms alone",
            Side("peers.isotropy_transforms", {"lmax": lmax, "count": count}, POOL),
            counts=(count, count),
        )
        if lmax < 100:
            name = "less work: a NumPy pool that evaluates batches at the six points, with no map"
            points = Side("peers.six_points", given, POOL)
            yield Row("The same", ours, name, points, 0.15, (count, count))


def spectra(folder: Path, quick: bool) -> Iterator[Row]:
    nside, count, lmax = (512, 16, 1000) if quick else (1024, 64, 2000)
    given = {
        "source": inputs.map_files(folder, nside, count),
        "mask": inputs.mask_file(folder, nside),
        "lmax": lmax,
    }
    yield Row(
        f"{count} masked spectra from FITS files, nside {nside}, L = {lmax}",
        Side("ours.masked_spectra", given),
        "a pool of `anafast(iter=0)`",
        Side("peers.masked_spectra", given, POOL),
        1e-6,
    )


def simulation(folder: Path, quick: bool) -> Iterator[Row]:
    nside, count = (256, 32) if quick else (512, 64)
    given = {"source": inputs.polarised_file(folder, 2 * nside), "nside": nside}
    work = f"Polarised simulation to maps, nside {nside}, L = {2 * nside}"
    peer = ("a pool of `synfast`", "polarised_maps", count)
    yield from _study(work, "polarised_maps", given, count, 0.01, peer)


def anomalies(folder: Path, quick: bool) -> Iterator[Row]:
    source, counts = inputs.anomaly_arrays(folder, 128), (512, 128) if quick else (4096, 1024)
    yield Row(
        "Anomaly study, nside 128, L = 256, with a mask, for each sky",
        Side("ours.anomaly_study", {"source": source, "count": counts[0]}),
        "a healpy pool that keeps no files",
        Side("anomaly_peer.pool", {"source": source, "count": counts[1]}, POOL),
        1e-5,
        counts,
    )


def experiment(folder: Path, quick: bool) -> Iterator[Row]:
    """The two sides draw different skies. The tolerance is about seven standard errors."""
    count = 1024 if quick else 16_384
    given = {"source": inputs.spectrum_file(folder, 128), "nside": 64, "count": count}
    yield Row(
        "A vector of the user's NumPy code and moment maps, nside 64, L = 128, for each sky",
        Side("ours.own_experiment", given),
        "a ducc0 pool that draws with NumPy",
        Side("peers.own_experiment", given, POOL),
        3 / np.sqrt(count),
        (count, count),
        needs="monte_carlo",
    )


def anomaly_growth(folder: Path, quick: bool) -> Iterator[Row]:
    source, count = inputs.anomaly_arrays(folder, 128), 5000 if quick else 100_000
    large, small = (
        Side("ours.anomaly_study", {"source": source, "count": n}) for n in (count, count // 10)
    )
    yield Row(f"Anomaly study, nside 128, {count:,} skies", large, "a tenth of them", small)


def memory(folder: Path, quick: bool) -> Iterator[Row]:
    nside, budget = (1024, "600MB") if quick else (4096, "1GB")
    ours, script = _job(folder, nside, "--save-map", "--memory", budget)
    work = f"Map to regularized map, nside {nside}, L = {script['lmax']}, `--memory {budget}`"
    yield Row(
        work, ours, "a healpy script", Side("peers.script", script | {"save_map": True}), 1e-8
    )


def largest(folder: Path, quick: bool) -> Iterator[Row]:
    nside, budget = (2048, "700MB") if quick else (8192, "2GB")
    ours, script = _job(folder, nside, "--save-map", "--memory", budget)
    yield Row(
        f"Map to regularized map, nside {nside}, L = {script['lmax']}, `--memory {budget}`", ours
    )


def growth(folder: Path, quick: bool) -> Iterator[Row]:
    """Whole commands, each beside itself at a tenth of the size."""
    less = 10 if quick else 1
    for study, lmax, lam in (("error", 4000, "0.5:10:32"), ("isotropy", 8, "15")):
        command = [
            "study",
            study,
            inputs.spectrum_file(folder, lmax),
            "out.zarr",
            "--lam",
            lam,
            "--realizations",
        ]
        large, small = (Side([*command, count // less]) for count in (1_000_000, 100_000))
        yield Row(
            f"`study {study}`, L = {lmax}, {1_000_000 // less:,} realizations",
            large,
            "a tenth of them",
            small,
        )
    large, small = (
        Side(
            [
                "regularize",
                inputs.ensemble_store(folder, 512, count // less),
                "out.zarr",
                "--sparsity",
                0.5,
                "--memory",
                "800MB",
            ]
        )
        for count in (4000, 400)
    )
    yield Row(
        f"`regularize --memory 800MB`, a store of {4000 // less} fields at L = 512",
        large,
        "a tenth of them",
        small,
    )


SPEED = (
    survey,
    transforms,
    small_spectra,
    analysis,
    job,
    aliased,
    notebook,
    store,
    maps,
    errors,
    coefficients,
    isotropy,
    anomalies,
    experiment,
    workers,
    polarisation,
    spectra,
    simulation,
)
SCALE = (memory, growth, anomaly_growth, largest)
