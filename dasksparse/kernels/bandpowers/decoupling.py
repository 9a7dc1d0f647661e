"""From the spectra C̃ of two masked fields to bandpowers c, by solving (B M U) c = B C̃.

A field is a scalar, with one component, or has a spin and the components E and B. The spectra of
two fields are those of each pair of components, in the order EE, EB, BE, BB.
"""

import itertools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xxhash

from dasksparse.errors import DasksparseError, Option
from dasksparse.kernels.bandpowers import coupling, purification
from dasksparse.kernels.bandpowers.bands import Bands

# The rows B M as (band, ell), by the masked spectrum that they give and the true one they take.
Rows = Mapping[tuple[int, int], np.ndarray]

# A process keeps its latest couplings, up to this size in all.
CACHE_BYTES = 2**26
_cache: dict[tuple, Rows] = {}
_cache_lock = threading.Lock()


class Design(NamedTuple):
    """What the coupling of two fields depends on, besides their masks."""

    bands: Bands
    spins: tuple[int, int]
    purify: bool

    @property
    def components(self) -> list[tuple[int, int]]:
        """The two components of each spectrum."""
        first, second = (range(2 if spin else 1) for spin in self.spins)
        return list(itertools.product(first, second))

    @property
    def peak_bytes(self) -> float:
        """The memory that it takes to make the coupling, or a block of its window."""
        count, size, spectra = len(self.bands.widths), self.bands.lmax + 1, len(self.components)
        tables = 4 * min(coupling.TABLE_VALUES, 2 * size**2)
        rows = (spectra + 3) * count * size + 3 * (spectra * count) ** 2
        return 8 * (rows + max(tables, self.purify * size**2))


@dataclass(frozen=True)
class Decoupling:
    """The estimator for two fields, behind their masks and beams."""

    design: Design
    rows: Rows
    beams: np.ndarray  # (spectrum, ell): the product of the two components' b_ℓ
    inverse: np.ndarray  # (spectrum, band, spectrum, band): that of B M U

    @classmethod
    def of(
        cls, mask_cl: np.ndarray, beams: np.ndarray, design: Design, threads: int
    ) -> "Decoupling":
        rows, bands = _cached_rows(mask_cl, design, threads), design.bands
        _check_beams(beams, bands)
        shape = (len(beams), len(bands.widths))
        matrix = np.zeros(shape * 2)
        for (masked, true), block in rows.items():
            matrix[masked, :, true] = bands.of_flat(block * beams[true])
        inverse = np.linalg.inv(matrix.reshape(np.prod(shape), -1))
        return cls(design, rows, beams, inverse.reshape(matrix.shape))

    def bandpowers(self, masked_cl: np.ndarray) -> np.ndarray:
        """Return the bandpowers (spectrum, band) of the masked fields' spectra (spectrum, ell)."""
        return self._solved(self.design.bands.means(masked_cl))

    def window(self, spectrum: int, true: int) -> np.ndarray:
        """Return (band, ell): how each degree of a true spectrum enters the bandpowers of one."""
        total = np.zeros(self.rows[0, 0].shape)
        for (masked, source), block in self.rows.items():
            if source == true:
                total += self.inverse[spectrum, :, masked] @ block
        return total * self.beams[true]

    def noise_bias(self, noise: np.ndarray, mask_cl: np.ndarray, mean_square: float) -> np.ndarray:
        """Return the bandpowers of a field's noise, whose N_ℓ is (component, ell).

        Noise goes on past lmax, and the mask brings some of that down. So the last N_ℓ counts as
        white noise, whose masked spectrum is known from the mean square of the weights.
        """
        bands, spin = self.design.bands, self.design.spins[0]
        white, autos = noise[:, -1].mean(), [0, 3][: len(noise)]
        masked_cl = np.zeros(self.beams.shape)
        masked_cl[autos, spin:] = white * mean_square
        if self.design.purify:
            masked_cl[3] += white * purification.added_noise(mask_cl, bands.lmax)
        means = bands.means(masked_cl)
        for (masked, true), block in self.rows.items():
            if true in autos:
                means[masked] += block @ (noise[autos.index(true)] - white)
        return self._solved(means)

    def _solved(self, means: np.ndarray) -> np.ndarray:
        return np.einsum("abcd,cd->ab", self.inverse, means)


def _check_beams(beams: np.ndarray, bands: Bands) -> None:
    if (lost := np.nonzero(bands.sums(abs(beams)) < 1e-30)[-1]).size:
        raise DasksparseError(
            f"The beam leaves nothing of the band from ℓ = {bands.edges[lost.min()]}. Leave that "
            "band out, with ",
            Option("bins"),
            " or ",
            Option("lmax"),
            ".",
        )


def _cached_rows(mask_cl: np.ndarray, design: Design, threads: int) -> Rows:
    key = (xxhash.xxh3_128_digest(mask_cl.tobytes()), design)
    with _cache_lock:  # Or each thread would make its own.
        rows = _cache[key] = _cache.pop(key) if key in _cache else _rows(mask_cl, design, threads)
        while sum(map(_nbytes, _cache.values())) > CACHE_BYTES:
            del _cache[next(iter(_cache))]
    return rows


def _nbytes(rows: Rows) -> int:
    return sum({id(block): block.nbytes for block in rows.values()}.values())


def _rows(mask_cl: np.ndarray, design: Design, threads: int) -> Rows:
    bands, (s, t), purify = design
    coupling.check_resolved(mask_cl, bands)
    total = coupling.binned(mask_cl, bands, s, t)
    if not s and not t:
        return {(0, 0): total}
    if not s or not t:
        of_b = coupling.binned_pure(mask_cl, bands, 0, 1, threads) if purify else total
        return {(0, 0): total, (1, 1): of_b}
    odd = (total - coupling.binned(mask_cl, bands, s, -t)) / 2
    even, (ee, eb, be, bb) = total - odd, range(4)
    rows = {(ee, ee): even, (ee, bb): odd}
    if purify:
        mixed = coupling.binned_pure(mask_cl, bands, 2, 1, threads)
        pure = coupling.binned_pure(mask_cl, bands, 0, 2, threads)
        return rows | {(eb, eb): mixed, (be, be): mixed, (bb, bb): pure}
    rows |= {(bb, bb): even, (bb, ee): odd, (eb, eb): even, (be, be): even}
    return rows | dict.fromkeys([(eb, be), (be, eb)], -odd)
