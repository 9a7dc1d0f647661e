"""Constrained realizations against plain conjugate gradients on ducc0, on the same cores.

    python benchmarks/wiener.py [--data FOLDER] [--nside 128] [--skies 256] [--memory 3GB]

The sky is behind Planck's common mask, with lmax = 2·nside. At nside 128 it has a 60′ beam and 5 µK
of noise in each pixel, and at another nside the beam shrinks with the pixels. Our time is that of
a saved ensemble, with its set-up. The plain solver has a diagonal preconditioner and a sky for each
core. It is told when its true error reaches 1e-3, while ours goes on until it can prove that.

For the cost alone at nside 512: --nside 512 --skies 4 --no-plain.
"""

import argparse
import os
import resource
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import ducc0
import healpy as hp
import numpy as np

import dasksparse as dsp

NOISE, TOL = 5.0, 1e-3
CORES = len(os.sched_getaffinity(0))


def problem(data: Path, nside: int) -> dict[str, Any]:
    """Return the arguments of `wiener_filter`, for a sky of the model."""
    cl = dsp.read_spectrum(data / "spectra/planck2018_theory.txt")
    mask = dsp.open_map(data / "maps/planck_common_mask_n128.fits")
    how = {"beam": dsp.gaussian_beam(60 * 128 / nside), "pixel_noise": NOISE}
    sky = dsp.simulate(cl, nside=nside, seed=0, **how)[0]
    return {"map": sky.compute(), "cl": cl, "mask": dsp.resample(mask, nside).compute(), **how}


def plain(given: dict[str, Any], exact: np.ndarray) -> tuple[int, float]:
    """Return the iterations and the seconds until the map is within TOL, less the checks."""
    nside = given["map"].attrs["nside"]
    ell, m = hp.Alm.getlm(2 * nside)
    root, twice = np.sqrt(given["cl"].values[ell]), np.where(m, 2.0, 1.0)
    response, weights = root * given["beam"](ell), given["mask"].values / NOISE**2
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    how = {"lmax": 2 * nside, "spin": 0, "nthreads": 1, **rings}

    def inner(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.sum(twice * (first.conj() * second).real))

    def transposed(pixels: np.ndarray) -> np.ndarray:
        return response * ducc0.sht.adjoint_synthesis(map=weights * pixels, **how)[0]

    diagonal = 1 + response**2 * weights.sum() / (4 * np.pi)
    residual = transposed(given["map"].values[None])
    x, direction = np.zeros_like(residual), residual / diagonal
    product, seconds, steps = inner(residual, direction), 0.0, 0
    while inner(root * x - exact, root * x - exact) > TOL**2 * inner(exact, exact):
        start = time.perf_counter()
        image = direction + transposed(ducc0.sht.synthesis(alm=response * direction[None], **how))
        step = product / inner(direction, image)
        x += step * direction
        residual -= step * image
        smoothed = residual / diagonal
        previous, product = product, inner(residual, smoothed)
        direction = smoothed + product / previous * direction
        seconds, steps = seconds + time.perf_counter() - start, steps + 1
    return steps, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=os.environ.get("DASKSPARSE_TEST_DATA"))
    parser.add_argument("--nside", type=int, default=128)
    parser.add_argument("--skies", type=int, default=256)
    parser.add_argument("--memory", default="3GB", help="the budget")
    parser.add_argument("--no-plain", action="store_true", help="leave out the plain solver")
    options = parser.parse_args()
    if options.data is None:
        parser.error("Give the folder of real files, as --data or DASKSPARSE_TEST_DATA.")
    given = problem(options.data, options.nside)
    print(f"{options.skies} skies at nside {options.nside}, on {CORES} cores", flush=True)

    with dsp.configure(memory=options.memory), tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        skies = dsp.constrained_realizations(**given, realizations=options.skies, seed=1)
        dsp.save(skies, Path(folder) / "skies.zarr")
        each = (time.perf_counter() - start) / options.skies
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Ours: {each:.3f} s for each sky, with the set-up")
    print(f"Peak memory: {peak / 1e9:.2f} GB, in a budget of {options.memory}", flush=True)
    if options.no_plain:
        return

    mean = dsp.wiener_filter(**given).compute()
    exact = dsp.to_healpy(dsp.wiener_filter(**given, tol=1e-6)["alm"])
    error = np.linalg.norm(dsp.to_healpy(mean["alm"]) - exact) / np.linalg.norm(exact)
    print(f"Our mean: {int(mean['iterations'])} iterations, and an error of {error:.0e}")
    with ThreadPoolExecutor(CORES) as pool:
        steps, seconds = np.mean(list(pool.map(plain, [given] * CORES, [exact] * CORES)), 0)
    print(f"Plain: {steps:.0f} iterations to an error of {TOL:g}, {seconds / CORES:.2f} s for each")
    print(f"Ours is {seconds / CORES / each:.1f}× faster (at least 4, goal 20)")


if __name__ == "__main__":
    main()
