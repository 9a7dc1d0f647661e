"""The part of a departure from isotropy that the shapes of HEALPix pixels account for.

Averaging over pixels, or aliasing on their grid, depends on direction near the pixels' scale. The
pattern that it leaves is the same at any nside, and is known by three things:

- It has the grid's symmetries: quarter-turns about the poles, and mirrors in the equator and at
  longitude 0. That leaves one harmonic in twelve.
- Its largest stretch is a positive b_40.
- It is weak. It is strong only in degrees that the pixels never resolved, and then it has a twist
  of order 4, which no departure that is symmetric about the poles has.

The limits here were measured on white and on red skies: averaged down, aliased, and copied up.
"""

import numpy as np

from dasksparse.kernels.isotropy.rayleigh import KMAX, QUANTITIES
from dasksparse.kernels.shrinkage.shrink import divide
from dasksparse.kernels.transforms import real

# The most that pixels put into one harmonic of each quantity, relative to the stretch's b_40.
_MOST = {"variance": 0.8, "whitened variance": 2.0, "stretch": 1.1, "twist": 0.7}
# They put less into the quadrupole about the poles, where a scan or a foreground often shows.
_MOST_QUADRUPOLE, _B20 = 0.9, 2 * 3
# The most that they put into that b_40. In degrees that they never resolved it is more, and the
# stretch is up to this many times the twist. Only whitening brings those degrees out.
_WEAK, _TIMES_TWIST = 0.09, 4
_WHITENED = [QUANTITIES.index(name) for name in ("whitened variance", "stretch", "twist")]
_STRETCH, _TWIST, _B40 = QUANTITIES.index("stretch"), QUANTITIES.index("twist"), 4 * 5


def _symmetric() -> np.ndarray:
    """Return which (quantity, harmonic) have the grid's symmetries. A mirror turns the twist."""
    multipole, m = real.degrees_and_orders(KMAX)
    parity = (np.arange(len(QUANTITIES)) == _TWIST)[:, None]
    is_sine = np.arange(m.size) % 2
    return (m % 4 == 0) & (multipole % 2 == parity) & (is_sine == parity)


def unexplained(pattern: np.ndarray, direction: np.ndarray, rayleigh: np.ndarray) -> np.ndarray:
    """Return the share of each (quantity, harmonic) that pixels cannot account for.

    It is 1 everywhere unless the pixels' pattern is there. The arguments are a study's means.
    """
    everything = np.ones(pattern.shape)
    share = divide(direction[_STRETCH, _B40] ** 2, real.power(direction)[_STRETCH, 4])
    sigmas, size = np.sqrt(rayleigh[_STRETCH, 3] * share), pattern[_STRETCH, _B40]
    if sigmas < 3 or size <= 0:
        return everything
    error, symmetric = size / sigmas, np.where(_symmetric(), abs(pattern), 0)
    most = np.outer([_MOST.get(name, 0) for name in QUANTITIES], np.ones(pattern.shape[1]))
    most[:, _B20] = np.minimum(most[:, _B20], _MOST_QUADRUPOLE)
    most *= min(size, _WEAK)
    largest, noise = symmetric[_STRETCH].max(), np.count_nonzero(symmetric[_TWIST]) * error**2
    if np.sum(symmetric[_TWIST] ** 2) - 2 * noise > max(_WEAK, largest / _TIMES_TWIST) ** 2:
        most[_WHITENED] = np.inf
    elif size - 2 * error > _WEAK or largest > _MOST["stretch"] * (size + 2 * error):
        return everything
    return everything - divide(np.minimum(symmetric, most), abs(pattern))
