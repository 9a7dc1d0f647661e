"""Figures of the anomaly study."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dasksparse import checks
from dasksparse.kernels.anomalies import discs
from dasksparse.model import Grid, Labels
from dasksparse.plot import common, skies
from dasksparse.plot.common import COLOURS, INK
from dasksparse.plot.projection import image, place
from dasksparse.studies.verdicts import direction, p_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "s_half": "$S_{1/2}$",
    "parity": r"mean $D_\ell$ of the even degrees over that of the odd",
    "alignment": "alignment of the quadrupole and the octopole",
    "northern_variance": "variance north of the ecliptic",
    "variance_dipole": "dipole of the local variance",
}
_POWERS = {"s_half": "⁴", "northern_variance": "²"}
_BINS = 60


def anomaly_study(study: xr.Dataset, *, y: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """One observed sky against its null.

    Parameters
    ----------
    study : Dataset
        A result of `anomaly_study`. If it has several observed maps, select one.
    y : str, optional
        The name of a statistic, by default the first, for the null's distribution with the observed
        value. "correlation" draws C(θ) with the null's bands. "disc_variance" maps the local
        variance, with the direction of its dipole.
    ax : Axes, optional

    Examples
    --------
    >>> cl = 1 / (1 + np.arange(17.0)) ** 2
    >>> sky = dsp.simulate(cl, nside=8, seed=1)
    >>> study = dsp.anomaly_study(sky, cl, realizations=99, seed=2, statistics=["s_half"])
    >>> ax = dsp.plot.anomaly_study(study, y="correlation")
    """
    labels = common.holding(study, ["observed", "statistic"], "anomaly_study")["statistic"]
    names = np.ravel(labels).tolist()
    y = checks.choice("y", names[0] if y is None else y, [*names, *_PROFILES])
    return distribution(study, y, ax) if y in names else _PROFILES[y](study, ax)


def distribution(study: xr.Dataset, name: str, ax: "Axes | None") -> "Axes":
    part = common.holding(study, ["null", "observed", "p_value", "tail"], "anomaly_study")
    part = part.sel(statistic=name) if "statistic" in part.dims else part
    part = common.one_field(part, ["realization"]).compute()
    null, observed, tail = part["null"].values, float(part["observed"]), part["tail"].item()
    ax = common.axes(ax)
    edges = bin_edges(null, ax).tolist()
    ax.hist(null, edges, color=COLOURS[5], label=f"null, {null.size:,} skies")
    low = tail == "low" or (tail == "both" and observed < np.median(null))
    if (beyond := null[null <= observed if low else null >= observed]).size:
        ax.hist(beyond, edges, color=COLOURS[0], label="at least as extreme")
    label = f"observed, {observed:.4g}: {p_label(part['p_value'])}"
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])  # Room for the legend.
    ax.axvline(observed, ymax=0.78, color=COLOURS[1], label=label)
    return common.finish(ax, _label(name, study), "skies", loc="upper right")


def bin_edges(null: np.ndarray, ax: "Axes") -> np.ndarray:
    """Bins, which are logarithmic, as the axis then is, for values over several decades."""
    count = int(np.clip(np.sqrt(null.size), 5, _BINS))
    first, last = np.quantile(null, [0.05, 0.95])
    if null.min() > 0 and last > 20 * first:
        ax.set_xscale("log")
        return np.geomspace(null.min(), null.max(), count + 1)
    return np.histogram_bin_edges(null, count)


def _label(name: str, study: xr.Dataset) -> str:
    label, units = _LABELS.get(name) or common.literal(name), study.attrs.get("units")
    if not units or name not in _POWERS:
        return label
    units = common.literal(common.pretty_units(units))
    return f"{label} [{units if units.isalpha() else f'({units})'}{_POWERS[name]}]"


def correlation(study: xr.Dataset, ax: "Axes | None") -> "Axes":
    names = ["correlation", "correlation_mean", "correlation_std"]
    part = common.holding(study, names, "anomaly_study with s_half or parity")
    part = common.one_field(part, ["angle"]).compute().sortby("angle")
    angle, (observed, mean, std) = part["angle"].values, (part[name].values for name in names)
    ax = common.axes(ax)
    for width, alpha in ((2, 0.25), (1, 0.5)):
        band = mean - width * std, mean + width * std
        ax.fill_between(angle, *band, color=COLOURS[5], alpha=alpha, lw=0, label=f"null ± {width}σ")
    ax.plot(angle, mean, color=COLOURS[0], lw=1, label="mean of the null")
    ax.plot(angle, observed, color=COLOURS[1], label="observed")
    ax.axhline(0, color=INK, lw=0.6)
    # The peak at small angles would flatten the rest.
    wide = np.array([observed, mean - 2 * std, mean + 2 * std])[:, angle >= min(20, angle[-1])]
    if (spread := np.nanmax(wide) - np.nanmin(wide)) > 0:
        ax.set_ylim(np.nanmin(wide) - 0.05 * spread, np.nanmax(wide) + 0.4 * spread)
    ax.set(xlim=(0, 180), xticks=np.arange(0, 181, 30))
    ylabel = common.with_units("C(θ)", part["correlation"])
    return common.finish(ax, "angle θ [degrees]", ylabel, loc="upper center", ncols=2)


def disc_variance(study: xr.Dataset, ax: "Axes | None") -> "Axes":
    names = ["disc_variance", "disc_variance_mean", "dipole_longitude", "dipole_latitude"]
    part = common.holding(study, names, "anomaly_study with variance_dipole")
    part = common.one_field(part, ["disc"]).compute().reindex(disc=np.arange(discs.COUNT))
    excess = (part["disc_variance"] / part["disc_variance_mean"] - 1).values
    sky = Labels(frame=study.attrs.get("frame")).map(excess, Grid(discs.CENTRES_NSIDE, "RING"))
    picture = image(sky, skies.WIDTH)
    reach = float(np.nanquantile(abs(excess), 0.98)) or 1.0
    ax = skies.draw(
        common.axes(ax, (7, 4.5)), picture, skies.Colours.of(picture, -reach, reach), sky
    )
    longitude, latitude = float(part["dipole_longitude"]), float(part["dipole_latitude"])
    skies.View(graticule=True).apply(ax)
    ax.plot(*place(longitude, latitude), "*", ms=16, color="white", markeredgecolor=INK)
    title = f"variance over the null's, less 1. ★ its dipole, {direction(longitude, latitude)}"
    ax.set_title(title, fontsize="medium")
    return ax


_PROFILES = {"correlation": correlation, "disc_variance": disc_variance}
