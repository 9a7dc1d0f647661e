"""The power and the level of the isotropy test: `python benchmarks/calibration.py [ROW ...]`."""

import argparse
from collections.abc import Callable
from functools import partial

import ducc0
import healpy as hp
import numpy as np
import xarray as xr

import dasksparse as dsp
from dasksparse.kernels.isotropy import six_points
from dasksparse.kernels.transforms import real
from dasksparse.studies import mock, verdicts

LMAX, NSIDE, SKIES = 64, 32, 50
CL = mock.spectrum(2048).isel(ell=slice(LMAX + 1))
PIXELS = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))


def axis(seed: int) -> np.ndarray:
    """Where a trial puts its departure: at the pole, on the equator, and then anywhere."""
    if seed < 2:
        return np.eye(3)[2 - seed]
    vector = np.random.default_rng([seed, 0]).standard_normal(3)
    return vector / np.linalg.norm(vector)


def study_of_maps(change: Callable[[xr.DataArray, np.ndarray, int], xr.DataArray]) -> Callable:
    """`change` takes the maps, the cosine of each pixel's angle from the axis, and the seed."""

    def study(seed: int) -> xr.Dataset:
        maps = dsp.simulate(CL, realizations=SKIES, seed=seed, nside=NSIDE).compute()
        changed = maps.copy(data=change(maps.values, axis(seed) @ PIXELS, seed))
        return dsp.isotropy_study(changed, method="none")

    return study


def times(factor: Callable[[np.ndarray], np.ndarray]) -> Callable:
    return study_of_maps(lambda maps, z, _: maps * factor(z))


def plus_noise(maps: np.ndarray, z: np.ndarray, seed: int) -> np.ndarray:
    variance = 0.1 * maps.var() * (1 - 0.75 * z**2) / 0.75
    return maps + np.sqrt(variance) * np.random.default_rng([seed, 1]).standard_normal(maps.shape)


def by_order(seed: int) -> xr.Dataset:
    ell, m = hp.Alm.getlm(LMAX)
    skies = dsp.to_healpy(dsp.simulate(CL, realizations=SKIES, seed=seed))
    skies = skies * (1 + 0.05 * ((m / np.maximum(ell, 1)) ** 2 - 1 / 3))
    (theta,), (phi,) = hp.vec2ang(axis(seed))
    skies = np.array([ducc0.sht.rotate_alm(sky, LMAX, 0, theta, phi) for sky in skies])
    return dsp.isotropy_study(dsp.from_healpy(skies, dims="realization"), method="none")


def of_kernels(seed: int, distribution: str, method: str = "none", lam: float = 0) -> xr.Dataset:
    """What the study's tasks compute, without a graph for each of these many small trials."""
    alm = dsp.simulate(CL, realizations=SKIES, seed=seed, distribution=distribution).values
    sums = six_points.batch_sums([real.from_complex(alm)], np.ones(LMAX + 1), lam, method, LMAX)
    found = six_points.conclusions({name: each / SKIES for name, each in sums.items()}, SKIES)
    return xr.Dataset({name: found[name] for name in ("p_value", "p_value_points", "p_value_sky")})


def drawn(seed: int, realizations: int, **how: object) -> xr.Dataset:
    return dsp.isotropy_study(CL, realizations=realizations, seed=seed, **how)


def outside(radius: float) -> Callable:
    return times(lambda z: z < np.cos(np.radians(radius)))


# name: (the ensemble, the study of one trial, the number of trials)
ISOTROPIC = {
    "gaussian": ("Gaussian", partial(of_kernels, distribution="gaussian"), 400),
    "lognormal": ("Lognormal", partial(of_kernels, distribution="lognormal"), 400),
    "group": (
        "Gaussian, after `group` at λ = 25 µK",
        partial(of_kernels, distribution="gaussian", method="group", lam=25),
        400,
    ),
}
DEPARTURES = {
    "dipole": ("Times 1 + 0.07 P₁", times(lambda z: 1 + 0.07 * z), 20),
    "quadrupole": ("Times 1 + 0.07 P₂", times(lambda z: 1 + 0.07 * (1.5 * z**2 - 0.5)), 20),
    "cap40": ("A cap of radius 40° set to zero", outside(40), 20),
    "cap10": ("A cap of radius 10° set to zero", outside(10), 20),
    "noise": ("Plus uneven noise", study_of_maps(plus_noise), 20),
    "orders": ("a_ℓm times 1 + 0.05 ((m/ℓ)² − ⅓)", by_order, 20),
}
BASELINES = {
    method: (
        f"After `{method}` at λ = {lam} µK, {count:,} skies",
        partial(drawn, realizations=count, method=method, lam=lam),
        20,
    )
    for method, lam, count in (("l1", 5, 200), ("l1-real", 5, 2000))
}
ROWS = ISOTROPIC | DEPARTURES | BASELINES


def degrees_off(study: xr.Dataset, seed: int) -> float:
    """The angle between the verdict's place and the nearer end of the axis."""
    disc = verdicts.departure(study).disc
    cosine = hp.ang2vec(disc.lon, disc.lat, lonlat=True) @ axis(seed)
    return np.degrees(np.arccos(min(abs(cosine), 1)))


def row(name: str, trials: int | None) -> str:
    title, study_of, usual = ROWS[name]
    studies = [study_of(seed).compute() for seed in range(trials or usual)]
    counts = (sum(each[p].item() < 0.05 for each in studies) for p in ("p_value", "p_value_points"))
    cells = [title, *(f"{count} of {len(studies)}" for count in counts), ""]
    if name in DEPARTURES:
        cells[-1] = f"{np.median([degrees_off(each, i) for i, each in enumerate(studies)]):.0f}°"
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--trials", type=int, help="for each row")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    print("| Ensemble | Rejected at 5% | By the six points alone | Median error of the place |")
    print("|---|---|---|---|")
    for name in options.rows or ROWS:
        print(row(name, options.trials), flush=True)
