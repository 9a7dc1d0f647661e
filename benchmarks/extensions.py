"""The tables and figures of docs/extensions.md.

    python benchmarks/extensions.py masks [--data FOLDER]
    python benchmarks/extensions.py polarisation
    python benchmarks/extensions.py noise

FOLDER, by default $DASKSPARSE_TEST_DATA, holds maps/wmap7_mask_n32.fits and
spectra/camb_lensedCls.dat. Every draw is seeded.
"""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, cg

import dasksparse as dsp
from dasksparse.kernels.shrinkage import inpainting
from dasksparse.kernels.transforms import tiles
from dasksparse.kernels.transforms.quadrature import Stopping

IMAGES = Path(__file__).parent.parent / "docs" / "images" / "extensions"
NSIDE, LMAX, PIXEL_NOISE = 32, 64, 10.0  # µK
NOISE = PIXEL_NOISE**2 * 4 * np.pi / (12 * NSIDE**2)
LOW = slice(2, 11)
TUNING, SKIES = 4, 20
STOPPING = Stopping(5000, 1e-3)

Method = Callable[[np.ndarray], np.ndarray]  # from a map to coefficients (1, ell, m)


class L1(inpainting.Penalty):
    """Σ_ℓ t_ℓ Σ_m |a_ℓm|, for the same solver."""

    def value(self, alm: np.ndarray) -> float:
        sizes = abs(alm)
        return float(np.sum(self.thresholds * (2 * sizes.sum(-1) - sizes[..., 0])))

    def proximal(self, alm: np.ndarray, step: float) -> np.ndarray:
        return tiles.soft_threshold(alm, step * self.thresholds[..., None])

    def dual_norm(self, alm: np.ndarray) -> float:
        return float(np.max(abs(alm) / self.thresholds[..., None]))


def penalised(penalty: inpainting.Penalty, mask: np.ndarray) -> Method:
    def solve(sky: np.ndarray) -> np.ndarray:
        misfit = inpainting.Misfit(sky[None], mask[None], LMAX, 1)
        solution = inpainting.minimise(misfit, penalty, STOPPING)
        assert solution.gap <= STOPPING.tol
        return solution.point.alm

    return solve


def zero_fill(mask: np.ndarray) -> Method:
    return lambda sky: dsp.from_healpy(hp.map2alm(sky * mask, LMAX)).values[None]


def wiener(cl: np.ndarray, mask: np.ndarray) -> Method:
    """The mean of the sky given the seen pixels, by conjugate gradients on healpy's transforms."""
    ell, m = hp.Alm.getlm(LMAX)
    unit, root = np.where(m, 0.5**0.5, 1), np.sqrt(cl[ell])

    def adjoint(sky: np.ndarray) -> np.ndarray:
        return (hp.map2alm(sky * mask, LMAX, iter=0) * root / unit).view(float)

    def normal(x: np.ndarray) -> np.ndarray:
        return adjoint(hp.alm2map(x.view(complex) * root * unit, NSIDE)) + NOISE * x

    def solve(sky: np.ndarray) -> np.ndarray:
        matrix = LinearOperator((2 * ell.size,) * 2, normal, dtype=float)
        x, failed = cg(matrix, adjoint(sky), rtol=1e-6)
        assert not failed
        return dsp.from_healpy(x.view(complex) * root * unit).values[None]

    return solve


def observed(cl: np.ndarray, count: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Coefficients, each with its noisy map."""
    alm = dsp.simulate(cl, realizations=count, seed=seed).compute()
    maps = dsp.synthesize(alm, NSIDE).values
    maps = maps + PIXEL_NOISE * np.random.default_rng(seed).standard_normal(maps.shape)
    return list(zip(alm.values, maps, strict=True))


def errors(method: Method, skies: list[Any], cl: np.ndarray) -> np.ndarray:
    """Σ_m |error_ℓm|² / ((2ℓ + 1) C_ℓ), for each sky and each low degree."""
    norms = np.concatenate([inpainting.degree_norms(method(sky) - alm) for alm, sky in skies])
    return norms[:, LOW] ** 2 / ((2 * np.arange(LMAX + 1) + 1) * cl)[LOW]


def tuned(
    make: Callable[[float], Method], start: float, skies: list[Any], cl: np.ndarray
) -> tuple[float, Method]:
    """Divide λ by 3 from `start` for as long as the error falls by over 1%."""
    lam, best = start, errors(make(start), skies, cl).mean()
    while (error := errors(make(lam / 3), skies, cl).mean()) < 0.99 * best:
        lam, best = lam / 3, error
    lam = lam / 3 if error < best else lam
    if lam == start:
        return tuned(make, 9 * start, skies, cl)
    return lam, make(lam)


def masks(data: Path) -> None:
    mask = dsp.open_map(data / "maps/wmap7_mask_n32.fits").values.astype(float)
    cl = dsp.read_spectrum(data / "spectra/camb_lensedCls.dat").values[: LMAX + 1]
    modes, group = 2.0 * np.arange(LMAX + 1) + 1, inpainting.Penalty
    rising = dsp.weights.from_spectrum(cl, exponent=-1).values
    rivals = {
        "ℓ1, β = 1": (L1, modes**0),
        "ℓ1, β ∝ 1/√C": (L1, rising * modes**0.5),
        "inpaint, β = 1": (group, modes**0),
        "inpaint, spectrum:": (group, 1 / rising),
        "inpaint, inverse-spectrum:": (group, rising),
        "inpaint, wiener:": (group, rising * modes),
    }
    tuning, skies = observed(cl, TUNING, 1), observed(cl, SKIES, 2)
    methods = {"zero fill": (np.nan, zero_fill(mask))}
    for name, (kind, beta) in rivals.items():
        # At this λ a typical sky has already lost its weakest degrees.
        start = 1.5 * np.min(np.sqrt(cl * (modes if kind is group else 1))[2:] / beta[2:])
        methods[name] = tuned(
            lambda lam, k=kind, b=beta: penalised(k(lam * b[None]), mask), start, tuning, cl
        )
    methods["Wiener filter"] = (np.nan, wiener(cl, mask))
    found = {name: errors(method, skies, cl) for name, (_, method) in methods.items()}
    print(f"Seen: {mask.mean():.1%}.\n| Method | λ | Error | Over Wiener's |\n|---|---|---|---|")
    for name, each in found.items():
        excess = each - found["Wiener filter"]
        lam = f"{methods[name][0]:.2g}".replace("nan", "")
        print(f"| {name} | {lam} | {summary(each)} | {summary(excess)} |")
    draw_masks(found, skies[0][1], mask, methods["inpaint, wiener:"][1])


def summary(by_sky: np.ndarray) -> str:
    means = by_sky.mean(-1)
    return f"{means.mean():.3f} ± {means.std(ddof=1) / np.sqrt(means.size):.3f}"


def draw_sky(axes: Any, values: np.ndarray, title: str, limit: float) -> None:
    nside, projection = hp.get_nside(values), hp.projector.MollweideProj(xsize=500)
    image = projection.projmap(values, lambda x, y, z: hp.vec2pix(nside, x, y, z))
    colours = plt.get_cmap("RdBu_r").with_extremes(bad=(0, 0, 0, 0))
    axes.imshow(np.where(np.isnan(image), 0, np.nan), cmap="gray", vmin=-3, vmax=1, origin="lower")
    axes.imshow(image, cmap=colours, vmin=-limit, vmax=limit, origin="lower")
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()


def draw_masks(
    found: dict[str, np.ndarray], sky: np.ndarray, mask: np.ndarray, method: Method
) -> None:
    figure, axes = plt.subplot_mosaic("ad;bd;cd", figsize=(8, 4.6), width_ratios=[1, 1.6])
    filled = dsp.synthesize(xr.DataArray(method(sky)[0], dims=("ell", "m")), NSIDE).values
    draw_sky(axes["a"], sky, "A simulated sky, ±200 µK", 200)
    draw_sky(axes["b"], np.where(mask, sky, np.nan), "Behind the WMAP mask", 200)
    draw_sky(axes["c"], filled, "Inpainted, with wiener: weights", 200)
    for name, each in found.items():
        style = {"ℓ": "--", "i": "-", "z": "k:", "W": "k-."}[name[0]]
        axes["d"].semilogy(np.arange(LMAX)[LOW], each.mean(0), style, label=name)
    axes["d"].set(xlabel="degree ℓ", ylabel="squared error, relative to the degree's power")
    axes["d"].legend(fontsize=8, loc="lower right", ncols=2)
    save(figure, "masks")


def polarisation(data: Path) -> None:
    path, names = data / "spectra/camb_lensedCls.dat", list("TEB")
    spectra = [dsp.read_spectrum(path, column=2 * name) for name in names]
    draws = [dsp.simulate(cl, lmax=128, seed=seed)[0] for seed, cl in enumerate(spectra)]
    sky = dsp.synthesize(xr.concat(draws, "field").assign_coords(field=names), 64).compute()
    fit = dsp.regularize(dsp.analyze(sky), sparsity=0.5).compute()
    figure, axes = plt.subplots(1, 3, figsize=(8, 2.7))
    for each, name in zip(axes, names, strict=True):
        field = fit.sel(field=name, ell=slice(2, None))
        each.semilogy(field.ell, field.norm_observed, ".", ms=3, label="observed")
        each.semilogy(
            field.ell, field.norm_regularized.where(field.alpha > 0), ".", ms=3, label="regularized"
        )
        each.axhline(field.lam.item(), color="k", lw=0.8, label="λ")
        each.set(title=f"{name}: λ = {field.lam.item():.2g} µK", xlabel="degree ℓ")
        each.set_ylim(bottom=field.lam.item() / 50)
    axes[0].set_ylabel("degree norm (µK)")
    axes[2].legend(fontsize=8, loc="lower left")
    save(figure, "polarisation")


def stein(cl: xr.DataArray, level: float, count: int, lam: np.ndarray) -> dict[str, np.ndarray]:
    """For each noisy sky: the estimate and the true error along λ, and both at the chosen λ."""
    signal = dsp.simulate(cl, realizations=count, seed=1)
    noise = dsp.simulate(np.full(cl.size, level), realizations=count, seed=2)
    norms = [dsp.degree_norms(each) for each in (signal, noise, signal + noise)]
    clean, added, total = xr.concat(norms, "part").values
    fit = dsp.regularize(signal + noise, noise=level)[["lam", "risk"]].compute()
    overlap = (total**2 + clean**2 - added**2) / 2

    def error(lam: np.ndarray) -> np.ndarray:
        alpha = np.maximum(1 - np.asarray(lam)[..., None] / total, 0)
        return np.sum((alpha * total) ** 2 - 2 * alpha * overlap + clean**2, -1)

    curve = dsp.frontier(xr.DataArray(total, dims=("sky", "ell")), lam=lam, noise=level)
    along = np.transpose([error(each) for each in lam])
    near = np.geomspace(0.95, 1.05, 1001)[:, None] * lam[along.argmin(1)]
    best = near[np.argmin([error(each) for each in near], 0), np.arange(count)]
    return {
        "risk": curve.risk.values,
        "error": along,
        "best_lam": best,
        "best": error(best),
        "lam": fit.lam.values,
        "chosen": error(fit.lam.values),
        "raw": error(np.zeros(count)),
    }


def noise(data: Path) -> None:
    cl = dsp.read_spectrum(data / "spectra/camb_lensedCls.dat")[:513]
    lam, count = np.geomspace(0.01, 40, 400), 100
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3))
    print("| N_ℓ | Largest bias | in standard errors | Mean excess | Worst | Best over λ = 0 |")
    for level in (0.01, 0.1, 1.0):
        found = stein(cl, level, count, lam)
        mean, miss = found["error"].mean(0), found["risk"] - found["error"]
        score = miss.mean(0) / miss.std(0, ddof=1) * np.sqrt(count)
        best = found["best"]
        excess = found["chosen"] / best - 1
        print(
            f"| {level:g} | {abs(miss.mean(0) / mean).max():.2%} | {abs(score).max():.1f} "
            f"| {excess.mean():.4%} | {excess.max():.4%} | {np.mean(best / found['raw']):.2f} |"
        )
        (line,) = left.loglog(lam, mean, label=f"$N_ℓ$ = {level:g} µK²")
        left.plot(lam[::20], found["risk"][0, ::20], "o", ms=3, color=line.get_color())
        right.plot(found["lam"] / found["best_lam"], 100 * excess, ".", ms=4)
    left.set(xlabel="λ (µK)", ylabel="squared error (µK²)")
    left.set_title("Mean true error (lines); one sky's estimate (dots)", fontsize=10)
    right.set(xlabel="chosen λ / best λ", ylabel="error above the best (%)")
    right.set_title("Each sky, against hindsight", fontsize=10)
    left.legend(fontsize=8, loc="center left", bbox_to_anchor=(0, 0.26))
    save(figure, "noise")


def save(figure: Any, name: str) -> None:
    IMAGES.mkdir(parents=True, exist_ok=True)
    figure.tight_layout()
    figure.savefig(IMAGES / f"{name}.png", dpi=100)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (masks, polarisation, noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=os.environ.get("DASKSPARSE_TEST_DATA"))
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("Name the folder of real files with --data or DASKSPARSE_TEST_DATA.")
    parts[arguments.part](arguments.data)
