"""The map of a departure from isotropy."""

from typing import TYPE_CHECKING

import ducc0
import numpy as np
import xarray as xr

from dasksparse import checks
from dasksparse.kernels.isotropy import departures, rayleigh
from dasksparse.kernels.transforms.gauss_legendre import packing
from dasksparse.plot import common, skies
from dasksparse.plot.projection import directions, place, position
from dasksparse.studies import verdicts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH, _STICKS_NSIDE = 400, 4
_DIRECTIONAL = ("stretch", "twist")
# quantity: (the factor on its pattern, the label of the colours)
_SCALES = {
    "mean": (100, "% of the rms"),
    "variance": (100, "% of average"),
    "whitened variance": (100, "% of average"),
    "stretch": (100, "% aligned"),
    "twist": (100, "% aligned"),
    "kurtosis": (1, "kurtosis"),
}


def isotropy_map(
    study: xr.Dataset, *, quantity: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Where on the sky a quantity differs from its average, in the mean over the realizations.

    If the departure is significant at 5%, the map holds the multipoles that stand out, and a cross
    marks the verdict's place. If not, it holds them all, and shows noise. The shapes of the
    pixels are left out, unless they are all that the test found.

    Parameters
    ----------
    study : Dataset
        A result of `isotropy_study`, for one field.
    quantity : str, optional
        "mean", "variance", "whitened variance", "stretch", "twist" or "kurtosis". By default, that
        of the verdict. For stretch and twist, sticks show the way that features are drawn out.
    ax : Axes, optional

    Examples
    --------
    >>> study = dsp.isotropy_study(np.ones(9), lam=1, method="l1", realizations=500, seed=1)
    >>> ax = dsp.plot.isotropy_map(study, quantity="variance")
    """
    if quantity is not None:
        checks.choice("quantity", quantity, rayleigh.QUANTITIES)
    part = common.holding(study, verdicts.WHOLE_SKY, "isotropy_study")
    part = verdicts.in_order(common.one_field(part, verdicts.SKY_AXES).compute())
    rest = verdicts.beside_pixels(part)
    only_pixels = rest is not None and rest["p_value_sky"] >= verdicts.LEVEL
    part = part if rest is None or only_pixels else rest
    found = verdicts.departure(part, quantity)
    significant = found.p_value < verdicts.LEVEL
    multipoles = found.multipoles if significant else rayleigh.MULTIPOLES
    pattern = departures.restricted(part["pattern"].sel(quantity=found.quantity).values, multipoles)

    ax = common.axes(ax, (7, 4.5))
    _draw_pattern(ax, pattern, found.quantity, study.attrs.get("frame", ""))
    skies.View(graticule=True).apply(ax)
    if significant and not only_pixels:
        centre = place(found.disc.lon, found.disc.lat)
        ax.plot(*centre, "X", ms=9, color="white", mec=common.INK, clip_on=False)
    detail = verdicts.scale(multipoles) if significant else "no more than noise"
    detail = "the shapes of the pixels" if significant and only_pixels else detail
    title = f"{found.quantity.capitalize()}, {verdicts.p_label(found.p_value)}\n{detail}"
    ax.set_title(title, fontsize="medium")
    return ax


def _draw_pattern(ax: "Axes", pattern: np.ndarray, quantity: str, frame: str) -> None:
    factor, label = _SCALES[quantity]
    inside, theta, phi = directions(_WIDTH)
    values = factor * _evaluate(pattern, quantity, theta, phi)
    picture = np.full(inside.shape, np.nan)
    picture[inside] = np.hypot(*values) if quantity in _DIRECTIONAL else values[0]
    reach = float(np.nanmax(np.abs(picture))) or 1.0
    colours = skies.Colours.of(picture, -reach, reach)
    if quantity in _DIRECTIONAL:
        colours = skies.Colours(0, reach, "Oranges")
        _draw_sticks(ax, pattern, quantity, reach / factor)
    skies.draw(ax, picture, colours, xr.DataArray(attrs={"units": label, "frame": frame}))


def _evaluate(pattern: np.ndarray, quantity: str, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """(comp, point): the scalar pattern, or Q and U of the squared gradient."""
    alm = packing(rayleigh.KMAX).pack(pattern)[None]
    if quantity in _DIRECTIONAL:
        alm = alm * np.array([[name == quantity] for name in _DIRECTIONAL])
    places = np.stack([theta, phi], -1)
    return ducc0.sht.synthesis_general(
        alm=alm, spin=2 * (len(alm) - 1), lmax=rayleigh.KMAX, loc=places, epsilon=1e-6
    )


def _draw_sticks(ax: "Axes", pattern: np.ndarray, quantity: str, reach: float) -> None:
    """Features lie across their gradient."""
    from matplotlib.collections import LineCollection

    base = ducc0.healpix.Healpix_Base(_STICKS_NSIDE, "RING")
    theta, phi = base.pix2ang(np.arange(base.npix())).T
    phi = (phi + np.pi / (8 * _STICKS_NSIDE)) % (2 * np.pi)  # Off the map's edge.
    q, u = _evaluate(pattern, quantity, theta, phi)
    angle = np.arctan2(-u, -q) / 2
    centres = position(theta, phi)
    step = position(theta + 1e-4 * np.cos(angle), phi + 1e-4 * np.sin(angle) / np.sin(theta))
    step -= centres
    step *= 0.06 * np.hypot(q, u) / reach / np.hypot(*step)
    sticks = np.stack([(centres - step).T, (centres + step).T], 1)
    ax.add_collection(LineCollection(list(sticks), colors=common.INK, linewidths=1))
