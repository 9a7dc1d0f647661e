"""The outcome of an isotropy study in words."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse import checks
from dasksparse.errors import DasksparseError
from dasksparse.kernels.isotropy import departures, pixel_shapes, rayleigh
from dasksparse.kernels.isotropy.departures import Disc
from dasksparse.kernels.shrinkage.shrink import divide
from dasksparse.kernels.transforms import real
from dasksparse.studies.extension import sample_size

SKY_AXES: dict[str, Any] = {
    "quantity": list(rayleigh.QUANTITIES),
    "multipole": rayleigh.MULTIPOLES,
    "harmonic": np.arange(rayleigh.HARMONICS),
}
WHOLE_SKY = (
    "test_lmax",
    "p_value_sky",
    "p_value_by_multipole",
    "rayleigh",
    "pattern",
    "pattern_direction",
    "pattern_present",
)

# The level at which a record or a figure shows a departure, and the least p-value that is spelled.
LEVEL, LEAST_P = 0.05, 1e-12
# Only a quantity with a smaller p-value is named ahead of the most significant one.
_SURE = 1e-3
# Opposite discs are alike above this ratio of their means. From this radius on, a belt is left.
_ALIKE, _WIDE = 0.7, 45

_WITHIN = "Within about {radius}° of {place}, "
# quantity: (what to say of a disc, the word for a positive mean, and for a negative one)
_WORDS = {
    "mean": (_WITHIN + "the mean is {way} by {percent:g}% of the rms.", "higher", "lower"),
    "variance": (
        _WITHIN + "the {quantity} is {percent:g}% {way} than on average.",
        "higher",
        "lower",
    ),
    "stretch": ("Features are drawn out {way} {place}.", "towards", "in circles about"),
    "twist": ("Features are drawn out in spirals about {place}.", "", ""),
    "kurtosis": (_WITHIN + "the tails are {way} than on average.", "heavier", "lighter"),
}
_WORDS["whitened variance"] = _WORDS["variance"]
_WITHOUT_PIXELS = (
    "To test the skies without them, set lmax to the nside of the coarsest grid that the maps have "
    "been on, or lower for thousands of skies. Or give the skies from before they were resampled."
)
_KINDS = {"stretch": "a preferred direction (stretch)", "twist": "a preferred direction (twist)"}


class _Departure(NamedTuple):
    """The clearest thing that the whole-sky test saw in one quantity."""

    quantity: str
    p_value: float  # corrected for every quantity and multipole
    multipoles: np.ndarray
    disc: Disc


def has_whole_sky(study: xr.Dataset) -> bool:
    return all(name in study for name in WHOLE_SKY)


def p_by_quantity(study: xr.Dataset) -> dict[str, float]:
    """The p-value of each quantity, corrected for all that the whole-sky test tried."""
    tests = np.count_nonzero(study["pattern_present"])
    least = study["p_value_by_multipole"].min("multipole")
    return {
        each["quantity"].item(): rayleigh.least_of(each.item(), max(tests, 1)) for each in least
    }


def departure(study: xr.Dataset, quantity: str | None = None) -> _Departure:
    """The departure in one quantity of a computed study. By default, in the leading one."""
    study = in_order(study)
    p = p_by_quantity(study)
    if quantity is None:
        candidates = np.array(list(p.values())) <= max(_SURE, min(p.values()))
        evidence = [study[name].values for name in ("rayleigh", "p_value_by_multipole", "pattern")]
        quantity = list(p)[departures.leading(departures.Evidence(*evidence), candidates)]
    part = study.sel(quantity=quantity)
    multipoles = departures.standing_out(part["p_value_by_multipole"].values)
    disc = departures.best_disc(departures.restricted(part["pattern"].values, multipoles))
    return _Departure(quantity, p[quantity], multipoles, disc)


def beside_pixels(study: xr.Dataset) -> xr.Dataset | None:
    """Return the whole-sky test less the shapes of the pixels, or None if it did not see those."""
    if not has_whole_sky(study) or study["p_value_sky"] >= LEVEL:
        return None
    study = in_order(study)
    names = "pattern", "pattern_direction", "rayleigh", "pattern_present"
    pattern, direction, statistic, present = (study[name].values for name in names)
    share = pixel_shapes.unexplained(pattern, direction, statistic)
    if (share == 1).all():
        return None
    left = divide(real.power(share * direction), real.power(direction))[:, 1:]
    rest = rayleigh.tested(left * statistic, present)
    # A harmonic that is mostly the skies' own is described at its full size.
    rest |= {
        "pattern": np.where(share > 0.5, 1, share) * pattern,
        "pattern_direction": share * direction,
    }
    return study.assign({name: study[name].copy(data=each) for name, each in rest.items()})


def record(study: xr.Dataset) -> dict[str, Any] | None:
    """The verdict's departure for a program to read, if the whole-sky test found one at 5%."""
    study = beside_pixels(study) or study
    if not has_whole_sky(study) or study["p_value_sky"] >= LEVEL:
        return None
    quantity, p, multipoles, disc = departure(study)
    place = {"lon": disc.lon, "lat": disc.lat, "radius": disc.radius, "amplitude": disc.mean}
    return {"quantity": quantity, "p_value": p, "multipoles": multipoles, **place}


def in_order(study: xr.Dataset) -> xr.Dataset:
    """The variables of the whole-sky test, laid out as the kernels expect."""
    if any(study.sizes.get(dim) != len(each) for dim, each in SKY_AXES.items()):
        raise DasksparseError(
            "This needs a whole isotropy study, with every quantity and multipole."
        )
    return study[list(WHOLE_SKY)].sel(SKY_AXES).transpose("quantity", ...)


def verdict(study: xr.Dataset, *, level: float = 0.05) -> str:
    """The outcome of one isotropy study in words: the kind of departure, its scale and its place.

    Resampled maps are not isotropic near the scale of their pixels, and `p_value` shows that. The
    verdict knows the pixels' pattern, and says whether there is a departure beside it.

    Parameters
    ----------
    study : Dataset
        A result of `isotropy_study`, for one field.
    level : float
        The significance level.

    Returns
    -------
    str

    Examples
    --------
    These skies are zero within 36° of the north pole.

    >>> skies = dsp.simulate(1 / (1 + np.arange(33)) ** 2, nside=16, realizations=100, seed=1)
    >>> study = dsp.isotropy_study(skies.where(np.arange(3072) >= 300, 0), method="none")
    >>> print(dsp.verdict(study))
    Isotropy is rejected at the 5% level (p < 1e-12, 100 realizations). ...
    Within about 35° of (115°, 89°), the whitened variance is 86% lower than on average. ...
    """
    ours = isinstance(study, xr.Dataset) and "p_value" in study and "z" in study
    if not ours or study["p_value"].ndim:
        raise DasksparseError(
            "verdict takes one result of isotropy_study. Select one, if there are several."
        )
    level = checks.number("level", level, high=1, positive=True)
    names = ["p_value", "p_value_points", "z", "sample_size", "ell", *WHOLE_SKY]
    study = study[[name for name in names if name in study.variables]].compute()
    if not study["z"].any():
        return (
            "The test says nothing: every field is constant, most often because nothing survives λ."
        )
    p = float(study["p_value"])
    basis = f"at the {100 * level:g}% level ({p_label(p)}, {sample_size(study):,} realizations)"
    if p >= level:
        return (
            f"No evidence against isotropy {basis}. This does not prove isotropy: {_unseen(study)}"
        )
    if (rest := beside_pixels(study)) is not None:
        return _with_pixels(study.assign(rest.data_vars), level, basis)
    return " ".join([f"Isotropy is rejected {basis}.", *_findings(study, level)])


def _with_pixels(rest: xr.Dataset, level: float, basis: str) -> str:
    """Return the verdict on a study from which the shapes of the pixels have been taken out."""
    p = rayleigh.least_of(min(float(rest["p_value_sky"]), float(rest["p_value_points"])), 2)
    if p >= level:
        return (
            f"The test finds the shapes of the HEALPix pixels {basis}, which resampling and "
            "aliasing leave in the highest degrees. Beside those there is no evidence against "
            f"isotropy ({p_label(p)}), though they could hide a weak departure that is symmetric "
            f"about the poles. {_WITHOUT_PIXELS}"
        )
    account = f"but do not account for this departure ({p_label(p)} beside them)"
    if rest["p_value_sky"] >= level:
        account = "and the six points cannot tell them from a departure of the skies"
    pixels = f"The shapes of the HEALPix pixels show too, {account}. {_WITHOUT_PIXELS}"
    return " ".join([f"Isotropy is rejected {basis}.", *_findings(rest, level), pixels])


def _unseen(study: xr.Dataset) -> str:
    if not has_whole_sky(study):
        return "a smaller departure, or one elsewhere on the sky, could go unseen."
    unseen = "a weaker departure, or one of another kind, could go unseen."
    if "ell" in study.coords and (band := int(study["test_lmax"])) < (lmax := int(study.ell.max())):
        unseen += f" The whole-sky test saw the degrees up to {band} of {lmax}: see test_lmax."
    return unseen


def _findings(study: xr.Dataset, level: float) -> list[str]:
    findings = []
    if has_whole_sky(study) and study["p_value_sky"] < level:
        findings += _over_the_sky(study, level)
    if not findings or study["p_value_points"] < level:
        findings.append(_at_points(study))
    return findings


def _over_the_sky(study: xr.Dataset, level: float) -> list[str]:
    study = in_order(study)
    found = departure(study)
    kind = _KINDS.get(found.quantity, f"in the {found.quantity}")
    findings = [
        f"The clearest departure over the whole sky is {kind}, at {scale(found.multipoles)}.",
        _place(found, study.attrs.get("frame")),
    ]
    others = [name for name, p in p_by_quantity(study).items() if p < level]
    if others := [name for name in others if name != found.quantity]:
        findings.append(f"It also shows in: {', '.join(others)}.")
    return findings


def _at_points(study: xr.Dataset) -> str:
    z = abs(study["z"])
    worst = z.isel(z.argmax(...))
    return (
        f"The clearest departure at the six points is in {worst['statistic'].item()} under the "
        f"{worst['rotation'].item()}, at {worst.item():.1f} standard errors."
    )


def p_label(p: Any) -> str:
    return f"p < {LEAST_P:g}" if p <= LEAST_P else f"p = {float(p):.2g}"


def direction(longitude: float, latitude: float) -> str:
    return f"({round(longitude) % 360}°, {round(latitude)}°)".replace("-", "−")


def scale(multipoles: np.ndarray) -> str:
    """Multipoles in words, with the angle 180°/K."""
    first, last = int(multipoles[0]), int(multipoles[-1])
    if first == last:
        return f"multipole {first} (a scale of {180 / first:.0f}°)"
    if multipoles.size <= 4:
        named = f"{', '.join(map(str, multipoles[:-1]))} and {last}"
    elif multipoles.size == last - first + 1:
        named = f"{first} to {last}"
    else:
        named = f"between {first} and {last}"
    return f"multipoles {named} (scales of {180 / first:.0f}° to {180 / last:.0f}°)"


def _place(found: _Departure, frame: str | None) -> str:
    disc, (form, positive, negative) = found.disc, _WORDS[found.quantity]
    place = direction(disc.lon, disc.lat) + (f" {frame}" if frame else "")
    symmetry = disc.opposite / disc.mean if disc.mean else 0
    if symmetry > _ALIKE:
        place += " and the opposite point"
    way, other_way = (positive, negative) if disc.mean > 0 else (negative, positive)
    percent = float(f"{100 * abs(disc.mean):.2g}")
    words = form.format(
        quantity=found.quantity, radius=disc.radius, place=place, way=way, percent=percent
    )
    if found.quantity in _KINDS:
        return words
    if symmetry > _ALIKE and disc.radius >= _WIDE:
        return f"{words} Seen the other way: {other_way} in the belt between those two."
    if symmetry < -_ALIKE:
        opposite = direction(disc.lon + 180, -disc.lat)
        words += f" Seen the other way: {other_way} about {opposite}."
    if found.quantity == "mean" and found.multipoles.tolist() == [1]:
        words += " In skies without a dipole of their own, a small spot at either end shows so."
    return words
