"""The same work as a skilled user would write it with healpy, ducc0 or plain Dask.

A loop over fields runs in a pool of one single-threaded process for each core. Regularization works
on the degree norms, in NumPy, and touches the coefficients once.
"""

import itertools
import multiprocessing
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import users_code

Timer = AbstractContextManager
CORES = len(os.sched_getaffinity(0))


def in_pool(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The harness sets OMP_NUM_THREADS=1 for sides that use this."""
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        return pool.map(work, items, chunksize=1)


def degree_norms(alm: np.ndarray) -> np.ndarray:
    cl = hp.alm2cl(alm)
    return np.sqrt(np.arange(1, 2 * cl.size, 2) * cl)


def regularize(alm: np.ndarray, lam: float, *, scale: bool = True) -> float:
    """Regularize in place, and return the γ that preserves the norm."""
    observed = degree_norms(alm)
    kept = np.maximum(observed - lam, 0)
    gamma = np.linalg.norm(observed) / np.linalg.norm(kept)
    hp.almxfl(alm, kept / np.where(kept > 0, observed, 1) * (gamma if scale else 1), inplace=True)
    return gamma


def map2alm(timer: Timer, source: str, lmax: int) -> np.ndarray:
    values = np.load(source)["map"]
    with timer:
        return np.atleast_2d(hp.map2alm(values, lmax))


def _ducc_options(npix: int, lmax: int) -> dict[str, Any]:
    import ducc0

    geometry = ducc0.healpix.Healpix_Base(hp.npix2nside(npix), "RING").sht_info()
    return {"lmax": lmax, "spin": 0, "nthreads": CORES, "theta_interpol": True, **geometry}


def pseudo_analysis(timer: Timer, source: str, lmax: int) -> np.ndarray:
    """With the fewest iterations that come as close to the truth as healpy's three."""
    import ducc0

    values, true = np.load(source)["map"], np.load(source)["alm"]
    solve = partial(
        ducc0.sht.pseudo_analysis, map=values, epsilon=1e-15, **_ducc_options(values.size, lmax)
    )
    if not (memo := Path(f"{source}.iterations")).exists():
        import dasksparse as dsp

        three = dsp.to_healpy(dsp.analyze(dsp.as_map(values, ordering="RING"), lmax))
        target = np.linalg.norm(three - true)
        enough = (
            n for n in itertools.count(1) if np.linalg.norm(solve(maxiter=n)[0] - true) <= target
        )
        memo.write_text(str(next(enough)))
    with timer:
        return solve(maxiter=int(memo.read_text()))[0]


def two_transforms(timer: Timer, source: str, lmax: int) -> None:
    """The limit for the whole job: one adjoint transform and one synthesis, in memory."""
    import ducc0

    values = np.load(source)["map"]
    options = _ducc_options(values.size, lmax)
    with timer:
        ducc0.sht.synthesis(alm=ducc0.sht.adjoint_synthesis(map=values, **options), **options)


def script(
    timer: Timer, source: str, output: str, lmax: int, lam: float, save_map: bool = False
) -> np.ndarray:
    """A FITS map to stored coefficients and the four errors. The whole process is timed."""
    sky = hp.read_map(source, dtype=np.float64)
    alm = hp.map2alm(sky, lmax)
    gamma = regularize(alm, lam)
    hp.write_alm(output, alm)
    rebuilt = hp.alm2map(alm, hp.get_nside(sky))
    if save_map:
        hp.write_map(f"{output}.map", rebuilt, dtype=np.float64)
    errors = []
    for factor in (1, 1 / gamma):
        rebuilt *= factor
        error = rebuilt - sky
        errors += [np.sqrt(4 * np.pi * (error @ error) / sky.size), max(error.max(), -error.min())]
        del error
    return np.array(errors)


def copy_store(timer: Timer, source: str, output: str, lam: float) -> np.ndarray:
    import xarray as xr

    with timer:
        xr.open_zarr(source).to_zarr(output, consolidated=False)
    dense = xr.open_zarr(output, consolidated=False).alm[-1].values
    alm = dense[hp.Alm.getlm(len(dense) - 1)]
    regularize(alm, lam)
    return alm


def _regularized_map(sky: np.ndarray, lam: float) -> np.ndarray:
    nside = hp.get_nside(sky)
    alm = hp.map2alm(sky, 2 * nside)
    regularize(alm, lam)
    return hp.alm2map(alm, nside)


def notebook_calls(timer: Timer, source: str, lam: float, count: int) -> np.ndarray:
    (sky,) = np.load(source)["map"]
    answer = _regularized_map(sky, lam)
    with timer:
        for _ in range(count):
            _regularized_map(sky, lam)
    return answer


def _one_map(file: Path, output: str, lam: float) -> None:
    sky = hp.read_map(file, dtype=np.float64)
    np.save(f"{output}/{file.stem}.npy", _regularized_map(sky, lam))


def many_maps(timer: Timer, source: str, output: str, lam: float) -> np.ndarray:
    files = sorted(Path(source).glob("*.fits"))
    os.mkdir(output)
    with timer:
        in_pool(partial(_one_map, output=output, lam=lam), files)
    return np.load(f"{output}/{files[-1].stem}.npy")


_SHARED: dict[str, np.ndarray] = {}  # A forked pool reads these without a copy.


def _spectra_of(core: int) -> list[np.ndarray]:
    return [hp.anafast(sky) for sky in np.array_split(_SHARED["maps"], CORES)[core]]


def small_spectra(timer: Timer, nside: int, count: int) -> np.ndarray:
    _SHARED["maps"] = np.random.default_rng(0).standard_normal((count, 12 * nside**2))
    with timer:
        return np.concatenate(in_pool(_spectra_of, range(CORES)))


def _pseudo_spectrum(file: Path | None, lmax: int) -> np.ndarray:
    """Of a masked map or, without one, of the mask."""
    sky = 1 if file is None else hp.read_map(file)
    return hp.anafast(sky * _SHARED["mask"], lmax=lmax, iter=0)


def masked_spectra(timer: Timer, source: str, mask: str, lmax: int) -> np.ndarray:
    from scipy.special import roots_legendre

    files, ell = sorted(Path(source).glob("*.fits")), np.arange(lmax + 1)
    with timer:
        _SHARED["mask"] = hp.read_map(mask, dtype=np.float64)
        pseudo = np.array(in_pool(partial(_pseudo_spectrum, lmax=lmax), [None, *files]))
        nodes, weights = roots_legendre(lmax + 1)
        legendre = np.polynomial.legendre.legvander(nodes, lmax)
        correlations = (pseudo * (2 * ell + 1)) @ legendre.T
        return (weights * correlations[1:] / correlations[0]) @ legendre * ell * (ell + 1)


def _polarised_map(seed: int, cl: np.ndarray, nside: int) -> np.ndarray:
    np.random.seed(seed)  # noqa: NPY002 (healpy uses the global state)
    return np.mean(hp.synfast(cl, nside, lmax=2 * nside, new=True) ** 2, 1)


def polarised_maps(timer: Timer, source: str, nside: int, count: int) -> np.ndarray:
    with timer:
        cl = np.loadtxt(source).T[1:]
        squares = in_pool(partial(_polarised_map, cl=cl, nside=nside), range(count))
        return np.log(np.mean(squares, 0))


def _draw(seed: int, cl: np.ndarray, count: int = 1) -> Iterable[np.ndarray]:
    np.random.seed(seed)  # noqa: NPY002 (healpy uses the global state)
    return (hp.synalm(cl) for _ in range(count))


def _errors(seed: int, cl: np.ndarray, lam: np.ndarray) -> np.ndarray:
    (observed,) = map(degree_norms, _draw(seed, cl))
    kept = np.maximum(observed - lam[:, None], 0)
    gamma = np.linalg.norm(observed) / np.linalg.norm(kept, axis=1)
    return np.sum((observed - gamma[:, None] * kept) ** 2, 1)


def synalm_errors(
    timer: Timer, source: str, output: str, lam: list[float], count: int
) -> np.ndarray:
    cl = np.loadtxt(source, usecols=1)
    with timer:
        return np.mean(in_pool(partial(_errors, cl=cl, lam=np.array(lam)), range(count)), 0)


def _plain_errors(seed: int, cl: np.ndarray, lam: np.ndarray, count: int) -> np.ndarray:
    """The mean error of `count` skies, in the four lines that one would write first."""
    generator, modes, errors = np.random.default_rng(seed), np.arange(1, 2 * cl.size, 2), []
    for _ in range(count):
        observed = np.sqrt(cl * generator.chisquare(modes))
        kept = np.maximum(observed - lam[:, None], 0)
        gamma = np.sqrt(observed @ observed / np.vecdot(kept, kept))
        errors.append(2 * (observed @ observed - gamma * (kept @ observed)))
    return np.mean(errors, 0)


def _batched_errors(seed: int, cl: np.ndarray, lam: np.ndarray, count: int) -> np.ndarray:
    """The mean error of `count` skies, in batches that stay in cache."""
    generator, modes, errors = np.random.default_rng(seed), np.arange(1, 2 * cl.size, 2), []
    for _ in range(count // 16):
        observed = np.sqrt(cl * generator.chisquare(modes, (16, cl.size)))
        total = np.vecdot(observed, observed)
        for each in lam:
            kept = np.maximum(observed - each, 0)
            gamma = np.sqrt(total / np.vecdot(kept, kept))
            errors.append(2 * (total - gamma * np.vecdot(observed, kept)))
    return np.reshape(errors, (-1, lam.size, 16)).mean((0, 2))


def chi_square_errors(
    timer: Timer,
    source: str,
    output: str,
    lam: list[float],
    count: int,
    errors: Any = _batched_errors,
) -> np.ndarray:
    """One of the study's results, and nothing for each degree. No file is written."""
    cl = np.loadtxt(source, usecols=1)
    with timer:
        work = partial(errors, cl=cl, lam=np.array(lam), count=count // CORES)
        return np.mean(in_pool(work, range(CORES)), 0)


plain_chi_square_errors = partial(chi_square_errors, errors=_plain_errors)


def _power(seed: int, cl: np.ndarray, lam: float) -> float:
    (alm,) = _draw(seed, cl)
    regularize(alm, lam, scale=False)
    return np.sum(degree_norms(alm) ** 2)


def synalm_fields(timer: Timer, source: str, lam: float, count: int) -> np.ndarray:
    cl = np.loadtxt(source, usecols=1)
    with timer:
        return np.mean(in_pool(partial(_power, cl=cl, lam=lam), range(count)), keepdims=True)


def _numpy_power(seed: int, cl: np.ndarray, lam: float) -> float:
    """As `_power`, with NumPy's faster generator in the place of `synalm`'s."""
    pairs = np.random.default_rng(seed).standard_normal(2 * hp.Alm.getsize(cl.size - 1))
    alm = pairs.view(np.complex128)
    alm[: cl.size] = np.sqrt(2) * alm[: cl.size].real
    observed = np.sqrt(cl / 2) * degree_norms(alm)
    alpha = np.maximum(observed - lam, 0) / np.where(observed > 0, observed, 1)
    return np.sum(degree_norms(hp.almxfl(alm, alpha * np.sqrt(cl / 2), inplace=True)) ** 2)


def numpy_fields(timer: Timer, source: str, lam: float, count: int) -> np.ndarray:
    cl = np.loadtxt(source, usecols=1)
    with timer:
        return np.mean(in_pool(partial(_numpy_power, cl=cl, lam=lam), range(count)), keepdims=True)


def _sums_and_vectors(seed: int, cl: np.ndarray, count: int, options: Any) -> tuple[Any, ...]:
    """One sky at a time, in buffers that stay in cache."""
    import ducc0

    ell, m = hp.Alm.getlm(cl.size - 1)
    scale = np.c_[np.sqrt(cl[ell] / np.where(m, 2, 1)), np.sqrt(cl[ell] / 2) * (m > 0)].ravel()
    generator, pairs, vectors = np.random.default_rng(seed), np.empty(scale.size), []
    sky, total, squares = np.zeros((3, int(options["nphi"].sum())))
    for _ in range(count):
        generator.standard_normal(out=pairs)
        pairs *= scale
        ducc0.sht.synthesis(alm=pairs.view(np.complex128)[None], map=sky[None], **options)
        vectors.append(users_code.band_variances(sky))
        total += sky
        squares += np.square(sky, out=sky)
    return np.array(vectors), total, squares


def own_experiment(timer: Timer, source: str, nside: int, count: int) -> np.ndarray:
    import ducc0  # noqa: F401 (no side's imports are timed)

    cl = np.loadtxt(source, usecols=1)
    with timer:
        options = _ducc_options(12 * nside**2, cl.size - 1) | {"nthreads": 1}
        work = partial(_sums_and_vectors, cl=cl, count=count // CORES, options=options)
        vectors, totals, squares = zip(*in_pool(work, range(CORES)), strict=True)
        vectors = np.concatenate(vectors)
        mean = sum(totals) / len(vectors)
        std = np.sqrt((sum(squares) - len(vectors) * mean**2) / (len(vectors) - 1))
    return users_code.summary(cl, vectors, mean, std)


def _at_points(seed: int, cl: np.ndarray, lam: float, count: int) -> np.ndarray:
    """Regularized fields at 30 points for the test, and at 4 points on each of 13 latitudes."""
    from scipy.special import sph_harm_y

    theta = np.r_[np.linspace(0.1, 3, 30), np.repeat(np.linspace(np.pi, 0, 13), 4)]
    phi, modes = np.arange(theta.size) * 1.7 % (2 * np.pi), np.arange(1, 2 * cl.size, 2)
    ell = np.repeat(np.arange(cl.size), modes)
    m = np.arange(ell.size) - ell * (ell + 1)
    harmonics = sph_harm_y(ell, abs(m), theta[:, None], phi[:, None]) * np.where(m, np.sqrt(2), 1)
    harmonics = np.where(m < 0, harmonics.imag, harmonics.real).T
    generator, values = np.random.default_rng(seed), []
    for _ in range(count // 32):
        normals = generator.standard_normal((32, ell.size))
        sizes = np.sqrt(np.add.reduceat(normals**2, np.arange(cl.size) ** 2, 1))
        normals *= np.repeat(np.maximum(np.sqrt(cl) - lam / sizes, 0), modes, 1)
        values.append(normals @ harmonics)
    return np.concatenate(values)


def six_points(timer: Timer, source: str, lam: float, count: int) -> np.ndarray:
    """The values behind the study's test at points, in batches. No sky is mapped, nor tested."""
    work = partial(_at_points, cl=np.loadtxt(source, usecols=1), lam=lam, count=count // CORES)
    with timer:
        values = np.concatenate(in_pool(work, range(CORES)))
        return values[:, 30:].reshape(-1, 13, 4).var((0, 2))[1:-1]


def _eight_transforms(count: int, lmax: int) -> None:
    """To the smallest exact grid, and back to multipole 16: T, W, W's gradient, and half of W."""
    import ducc0

    rings, points = lmax + 9, ducc0.fft.good_size(2 * lmax + 17, True)
    theta, weights = ducc0.misc.GL_thetas(rings), ducc0.misc.GL_weights(rings, points)
    grid = {
        "theta": theta,
        "nphi": np.full(rings, points, np.uint64),
        "phi0": np.zeros(rings),
        "ringstart": np.arange(rings, dtype=np.uint64) * np.uint64(points),
    }
    whole, half = (hp.synalm(np.ones(last + 1))[None] for last in (lmax, lmax // 2))
    fields = ((whole, lmax, 0), (whole, lmax, 0), (whole, lmax, 1), (half, lmax // 2, 0))
    for alm, last, spin in fields * count:
        mode = "GRAD_ONLY" if spin else "STANDARD"
        sky = ducc0.sht.synthesis(alm=alm, lmax=last, spin=spin, mode=mode, **grid)
        ducc0.sht.adjoint_synthesis(map=sky, lmax=16, spin=2 * spin, ringfactor=weights, **grid)


def isotropy_transforms(timer: Timer, lmax: int, count: int) -> None:
    """The limit for the isotropy study: nothing is drawn, regularized, squared or added up."""
    with timer:
        in_pool(partial(_eight_transforms, lmax=lmax), [count // CORES] * CORES)
