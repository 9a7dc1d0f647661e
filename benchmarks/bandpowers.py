"""Bandpowers of I, Q, U against NaMaster and bare ducc0, in one run on the same cores.

    python benchmarks/bandpowers.py [--namaster PYTHON] [--nside 512] [--skies 12]

PYTHON is an interpreter that has pymaster, such as that of
`micromamba create -p nmt -c conda-forge namaster`. It runs this file too, and needs no dasksparse.
Set-up is all that depends on the mask alone. The time for each sky leaves it out.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

WIDTH, SKIES = 16, 6
CORES = len(os.sched_getaffinity(0))


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def inputs(nside: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return skies of white noise, a tapered polar cap of 10% of the sky, and the bands' edges."""
    npix = 12 * nside**2
    skies = np.random.RandomState(1).standard_normal((count, 3, npix))
    mask = np.sin(np.pi / 2 * np.clip((0.1 - np.arange(npix) / npix) / 0.04, 0, 1)) ** 2
    return skies, mask, np.append(np.arange(2, 3 * nside - WIDTH // 2, WIDTH), 3 * nside)


def ducc0_build() -> str:
    """Return the version and the origin of this interpreter's ducc0, and its vector registers."""
    try:
        import ducc0
    except ImportError:
        return "no ducc0"
    origin = "from pip"
    for record in Path(sys.prefix).glob("conda-meta/ducc0-*.json"):
        package = json.loads(record.read_text())
        origin = f"conda build {package['build']}"
    library = Path(ducc0.__file__)
    try:
        code = subprocess.run(["objdump", "-d", library], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return f"ducc0 {ducc0.__version__}, {origin}, instructions unknown without objdump"
    used = [name for name, mark in (("AVX", b"%ymm"), ("AVX-512", b"%zmm")) if mark in code]
    return f"ducc0 {ducc0.__version__}, {origin}, with {' and '.join(used) or 'no AVX'} code"


def namaster(nside: int) -> dict[str, Any]:
    import pymaster as nmt

    (sky,), mask, edges = inputs(nside, 1)
    bins, pairs = nmt.NmtBin.from_edges(edges[:-1], edges[1:]), [(0, 0), (0, 1), (1, 1)]

    def set_up() -> list[Any]:
        fields = [nmt.NmtField(mask, None, spin=spin) for spin in (0, 2)]
        return [nmt.NmtWorkspace.from_fields(fields[i], fields[j], bins) for i, j in pairs]

    def measure() -> np.ndarray:
        fields = [nmt.NmtField(mask, maps, n_iter=3, lite=True) for maps in (sky[:1], sky[1:])]
        masked = [nmt.compute_coupled_cell(fields[i], fields[j]) for i, j in pairs]
        spectra = [w.decouple_cell(cl) for w, cl in zip(workspaces, masked, strict=True)]
        return np.concatenate(spectra)[[0, 1, 2, 3, 4, 6]]

    setup, workspaces = timed(set_up)
    each, cl = min((timed(measure) for _ in range(2)), key=lambda run: run[0])
    engine = nmt.get_default_params()["sht_calculator"]
    build = f"NaMaster {nmt.__version__}, transforms by {engine}; {ducc0_build()}"
    return {"setup": setup, "each": each, "cl": cl.tolist(), "build": build}


def ours(nside: int, iterations: int, count: int) -> dict[str, Any]:
    import dasksparse as dsp

    pixels, weights, edges = inputs(nside, count)
    skies = dsp.as_map(pixels, ordering="RING", dims=["realization", "field"])
    skies, mask = skies.assign_coords(field=list("IQU")), dsp.as_map(weights, ordering="RING")

    def bandpowers(sky: Any) -> Any:
        return dsp.bandpowers(sky, bins=edges, mask=mask, iterations=iterations)

    setup, _ = timed(lambda: bandpowers(skies[0])["window"].compute())
    # The coupling is now in the cache. The mask's own analysis is repeated, and counts here.
    runs = [timed(lambda: bandpowers(skies)["cl"].values) for _ in range(1 if iterations else 2)]
    total, cl = min(runs, key=lambda run: run[0])
    return {"setup": setup, "each": total / count, "cl": cl[0]}


def bare(nside: int) -> float:
    """Return the time of the two transforms of one sky, on all cores and with nothing else."""
    import ducc0

    (sky,), _, _ = inputs(nside, 1)
    ducc0.misc.resize_thread_pool(CORES)
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    how = {"lmax": 3 * nside - 1, "nthreads": CORES, **rings}

    def transform() -> None:
        ducc0.sht.adjoint_synthesis(map=sky[:1], spin=0, **how)
        ducc0.sht.adjoint_synthesis(map=sky[1:], spin=2, **how)

    return float(np.median([timed(transform)[0] for _ in range(5)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--namaster", metavar="PYTHON", help="an interpreter that has pymaster")
    parser.add_argument("--nside", type=int, default=512)
    parser.add_argument("--skies", type=int, default=2 * SKIES, help="in a call beside bare ducc0")
    parser.add_argument("--as-peer", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_peer:
        options.as_peer.write_text(json.dumps(namaster(options.nside)))
        return

    print(f"I, Q, U at nside {options.nside}, in bands of {WIDTH}, on {CORES} cores")
    print(f"Ours: {ducc0_build()}")
    plain, transforms = ours(options.nside, 0, options.skies), bare(options.nside)
    print(
        f"Each sky, no iteration: {plain['each']:.2f} s, and {transforms:.2f} s for bare ducc0. "
        f"That is {plain['each'] / transforms:.2f}× (at most 1.3)"
    )
    iterated = ours(options.nside, 3, SKIES)
    print(f"Three iterations: set-up {iterated['setup']:.2f} s, each sky {iterated['each']:.2f} s")
    if not options.namaster:
        return
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "namaster.json"
        command = [options.namaster, __file__, f"--nside={options.nside}", f"--as-peer={result}"]
        subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": str(CORES)})
        peer = json.loads(result.read_text())
    print(peer["build"])
    for key, name, least in ("setup", "Set-up", 5), ("each", "Each sky", 2):
        ratio = peer[key] / iterated[key]
        print(f"{name}: {peer[key]:.2f} s. Ours is {ratio:.1f}× faster (at least {least})")
    error = abs(iterated["cl"] - peer["cl"]).max(1) / np.abs(peer["cl"]).max(1)
    print(f"They differ by {error.max():.0e} of a spectrum's largest value (at most 1e-8)")


if __name__ == "__main__":
    main()
