"""Whether a map's power is so far from the null's that the two are probably not meant to match.

Powers are (sky, ell), and then two more columns: what lies beyond lmax, and under the mask.
"""

import numpy as np

# A band is far off if it is so by this factor, and by this many standard deviations of the null.
_FACTOR = 1.25
_DEVIATIONS = 6
# The few modes that a mask leaks into the monopole and dipole scatter too widely for that rule.
_FACTOR_OF_DIPOLE = 10
# Shares of the null's total power that are added to each band, so that a trifle cannot be far off.
_FLOOR, _FLOOR_OF_DIPOLE, _FLOOR_BEYOND, _FLOOR_HIDDEN = 1e-4, 1e-3, 0.2, 0.01
# The built-in statistics barely see what lies beyond lmax. A user's own may see little else.
_FLOOR_BEYOND_IN_PIXELS = 1e-3
# The least variance of the logarithm of the power under the mask, which few skies cannot tell.
_VARIANCE_HIDDEN = 0.01
# The bands that are not octaves.
_DIPOLE, _BEYOND, _HIDDEN = 0, -2, -1
_ADD_NOISE = "Give the null such noise with --pixel-noise (pixel_noise= in Python)."


def band_starts(lmax: int) -> np.ndarray:
    """The monopole and dipole, then octaves, then what lies beyond lmax and under the mask."""
    octaves = [start for start in 2 ** np.arange(4, 17) if 1.5 * start <= lmax]
    return np.array([0, 2, *octaves, lmax + 1, lmax + 2])


def far_ratios(observed: np.ndarray, null: np.ndarray, sees_pixels: bool) -> np.ndarray:
    """The observed power over the null's as (sky, band), with 1 where it is not far off."""
    starts = band_starts(null.shape[1] - 3)
    ours, theirs = (np.add.reduceat(each, starts, 1) for each in (observed, null))
    beyond = _FLOOR_BEYOND_IN_PIXELS if sees_pixels else _FLOOR_BEYOND
    shares = [_FLOOR_OF_DIPOLE, *[_FLOOR] * (starts.size - 3), beyond, _FLOOR_HIDDEN]
    floor = np.array(shares) * theirs[:, :_HIDDEN].sum(1).mean() + np.finfo(np.float32).tiny
    logs = np.log(theirs + floor)
    cosmic_variance = np.append(2 / np.diff(starts[:-1] ** 2), [0, _VARIANCE_HIDDEN])
    spread = np.sqrt(np.maximum(logs.var(0), cosmic_variance))
    distance = np.abs(np.log(ours + floor) - logs.mean(0))
    far = distance > np.maximum(np.log(_FACTOR), _DEVIATIONS * spread)
    leaked = theirs[:, _DIPOLE].mean() + floor[_DIPOLE]
    far[:, _DIPOLE] = ours[:, _DIPOLE] > _FACTOR_OF_DIPOLE * leaked
    return np.where(far, ours / np.maximum(theirs.mean(0), 1e-30), 1)


def complaint(ratios: np.ndarray, lmax: int, spreads: str | None, name: str) -> str | None:
    """In words, the first thing that is far off in the `far_ratios` of the map with this name.

    What lies under the mask matters only if something `spreads` it.
    """
    starts = band_starts(lmax)
    # An offset leaks through a mask into every band, while wrong units raise them all alike.
    is_offset = ratios[_DIPOLE] > _FACTOR_OF_DIPOLE * max(ratios[1:_BEYOND].max(), 1)
    if (far := np.flatnonzero(ratios[1:_BEYOND] != 1) + 1).size and not is_offset:
        band = far[0]
        noisy = (
            f" The map also has more power above lmax = {lmax}, as pixel noise has. {_ADD_NOISE}"
            if ratios[_BEYOND] > max(ratios[1], 1) * _FACTOR
            else ""
        )
        return (
            f"{name.capitalize()} has {ratios[band]:.3g} times the null's power at ℓ = "
            f"{starts[band]} to {starts[band + 1] - 1}, so the p-values may say no more than "
            "that. Check the units, and that the null has the map's beam, pixel window and noise."
            f"{noisy}"
        )
    if ratios[_DIPOLE] > 1:
        return (
            f"{name.capitalize()} has a monopole or a dipole that the null lacks. Take them out "
            "of every sky with --remove dipole (remove='dipole' in Python)."
        )
    if ratios[_BEYOND] > 1:
        return (
            f"{name.capitalize()} has more power above lmax = {lmax} than the null. It may "
            f"be noise. {_ADD_NOISE} Otherwise raise "
            "lmax, or smooth the map and give the null the same beam."
        )
    if spreads and ratios[_HIDDEN] != 1:
        return (
            f"Under the mask, {name} has {ratios[_HIDDEN]:.3g} times the null's power, "
            f"and {spreads} spreads that to the seen pixels. Give a map that is filled in "
            "there, or one that is blank (UNSEEN) there, so that every sky loses those pixels."
        )
    return None
