"""One way of looking at a sky, which the observed sky and every sky of the null go through."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dasksparse.errors import DasksparseError
from dasksparse.kernels.anomalies import discs, large_angle
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.threads import one_blas_thread
from dasksparse.kernels.transforms import batches, fields, healpix, tiles
from dasksparse.kernels.transforms.quadrature import Stopping

DIPOLE = "variance_dipole"
TWO_POINT = ("s_half", "parity")
_CORRELATION = ""  # No statistic has this name.
_BATCH_PIXELS = 2**23
_LARGEST_BATCH = 64


class Statistic(NamedTuple):
    """A built-in statistic, or the user's `function` of a RING map with NaN where it is hidden."""

    name: str
    tail: str
    function: Callable[[np.ndarray], Any] | None = None


class Design(NamedTuple):
    """What is measured, apart from the mask."""

    nside: int
    lmax: int
    statistics: tuple[Statistic, ...]
    beam: np.ndarray  # the skies' transfer function b_ℓ
    coarse: np.ndarray  # that of the map for the northern variance
    frame: str | None
    removed_terms: int  # 0, 1 for the monopole, or 4 for the dipole too

    def asks(self, *names: str) -> bool:
        return any(each.name in names for each in self.statistics)

    @property
    def batch(self) -> int:
        """The skies to take at a time: a power of two."""
        most = min(max(_BATCH_PIXELS // (12 * self.nside**2), 1), _LARGEST_BATCH)
        return 1 << (most.bit_length() - 1)


class Measured(NamedTuple):
    """Results by sky. The column of the dipole in `values` waits for the null's discs."""

    values: np.ndarray  # (sky, statistic)
    correlation: np.ndarray  # (sky, angle), if a statistic needs it
    variances: np.ndarray  # (sky, disc) in single precision, in the square of the survey's unit


class Survey:
    """A design behind a mask, with all that can be worked out before the first sky.

    weights: the mask, which is 0 wherever `known` is false.
    known: the pixels that the observed maps have. The others are set to zero in every sky.
    size: a typical value of the skies. They are measured in a power of two near it, which changes
        no digit and keeps their squares within single precision.
    """

    def __init__(self, design: Design, weights: np.ndarray, known: np.ndarray, size: float) -> None:
        if not weights.any():
            raise DasksparseError(
                "No pixel is seen: the mask is empty, or the map is blank wherever the mask is "
                "not 0. Give a mask that is 1 on the pixels to keep and 0 on those to hide."
            )
        self.design, self.unit = design, float(np.ldexp(1.0, np.frexp(size)[1]))
        self._weights, self._whole = weights.astype(np.float32), bool((weights == 1).all())
        self._unknown = np.flatnonzero(~known)
        self._needed = known if design.asks("northern_variance") else weights > 0
        with one_blas_thread():
            self._prepare(weights)

    def _prepare(self, weights: np.ndarray) -> None:
        design = self.design
        if design.removed_terms:
            self._basis, self._fit = _low_multipoles(weights, design.nside, design.removed_terms)
        if design.asks(*TWO_POINT):
            mask = fields.analyze([weights[None]], design.nside, design.lmax, Stopping(0), 1)[0]
            pairs = large_angle.TwoPoint(_power(mask)[:, 0])
            self._correlation = pairs.at(np.cos(np.radians(large_angle.ANGLES)))
            self._s_half = pairs.s_half() if design.asks("s_half") else np.empty(0)
            self._parity = pairs.parity(design.beam) if design.asks("parity") else np.empty(0)
        if design.asks("northern_variance"):
            self._northern = large_angle.Northern.behind(
                weights, design.nside, design.beam, design.coarse, str(design.frame)
            )
        if design.asks(DIPOLE):
            self.discs = discs.Discs.behind(weights, design.nside)

    def given(self, maps: np.ndarray) -> Iterator[np.ndarray]:
        """Batches (pixel, sky), in the survey's unit, of RING maps (sky, pixel)."""
        for start in range(0, len(maps), self.design.batch):
            batch = _filled(maps[start : start + self.design.batch], self._needed)
            yield np.divide(batch, self.unit, out=batch).T

    def drawn(self, sky: Gaussian, numbers: np.ndarray) -> Iterator[np.ndarray]:
        """As `given`, for these realizations. The user's functions get them in double precision."""
        nside, size = self.design.nside, self.design.batch
        single = not any(each.function for each in self.design.statistics)
        in_unit = sky._replace(cl=sky.cl / self.unit**2)
        for start in range(0, numbers.size, size):
            alm = in_unit.alm(numbers[start : start + size])[:, None]
            maps = np.empty((12 * nside**2, len(alm)), np.float32 if single else np.float64)
            batches.synthesize(alm, nside, single=single, out=maps.T[:, None])
            yield maps

    def measure(self, skies: Iterable[np.ndarray]) -> Measured:
        """Measure the batches of `given` or `drawn`."""
        with one_blas_thread():
            parts = [self._measure(self._cleaned(batch)) for batch in skies]
        return Measured(*map(np.concatenate, zip(*parts, strict=True)))

    def powers(self, skies: Iterable[np.ndarray]) -> np.ndarray:
        """Ã_ℓ² as (sky, ell) in the survey's unit, and last the power that lies beyond lmax."""
        parts = []
        with one_blas_thread():
            for batch in skies:
                masked = self._masked(np.ascontiguousarray(self._cleaned(batch), np.float32))
                power = _power(self._analyzed(masked, self.design.lmax))
                total = 4 * np.pi * np.mean(masked**2, 0, dtype=np.float64)
                parts.append(np.vstack([power, np.maximum(total - power.sum(0), 0)]).T)
        return np.concatenate(parts)

    def dipoles(
        self, variances: np.ndarray, moments: Sequence[np.ndarray], among: int | None = None
    ) -> np.ndarray:
        """The dipoles (sky, 3) of measured variances, against the null's.

        moments: the null's mean and standard deviation, on all the discs.
        among: the number of skies behind those moments, if these are some of them.
        """
        mean, std = (each[self.discs.kept] / self.unit**2 for each in moments)
        if not (std > 1e-5 * mean).all():
            raise DasksparseError(
                f"{DIPOLE} needs a null whose skies differ, but in some discs all have the same "
                "variance. Hide those parts of the sky with a mask, or check the null."
            )
        reference = discs.Reference(mean, std**2)
        if among:
            reference = reference.without(variances, among)
        with one_blas_thread():
            return discs.dipoles(variances, self.discs.centres, reference)

    def with_lengths(self, values: np.ndarray, dipoles: np.ndarray) -> np.ndarray:
        """Measured values, with the column of the dipole filled in."""
        is_dipole = [each.name == DIPOLE for each in self.design.statistics]
        return np.where(
            is_dipole, _checked(DIPOLE, np.linalg.norm(dipoles, axis=1))[:, None], values
        )

    def _cleaned(self, maps: np.ndarray) -> np.ndarray:
        if self.design.removed_terms:
            maps -= self._basis @ (self._fit @ maps)
        maps[self._unknown] = 0
        return maps

    def _masked(self, maps: np.ndarray) -> np.ndarray:
        return maps if self._whole else maps * self._weights[:, None]

    def _analyzed(self, maps: np.ndarray, lmax: int) -> np.ndarray:
        """Return the coefficients (sky, ell, m) of maps (pixel, sky), without iteration."""
        return batches.analyze(maps.T[:, None], self.design.nside, lmax, single=True)[:, 0]

    def _measure(self, maps: np.ndarray) -> Measured:
        design, count = self.design, maps.shape[1]
        found = {s.name: self._call(s, maps) for s in design.statistics if s.function}
        if len(found) < len(design.statistics):
            maps = np.ascontiguousarray(maps, np.float32)
            found |= self._harmonic(maps)
        variances = nothing = np.empty((count, 0), np.float32)
        if design.asks(DIPOLE):
            found[DIPOLE] = np.zeros(count)
            variances = self.discs.variances(maps, self._weights).astype(np.float32)
        values = np.column_stack([_checked(s.name, found[s.name]) for s in design.statistics])
        return Measured(values, found.get(_CORRELATION, nothing), variances)

    def _harmonic(self, maps: np.ndarray) -> dict[str, np.ndarray]:
        """The statistics that come from coefficients."""
        design, found, reach = self.design, {}, 0
        if design.asks(*TWO_POINT, "alignment"):
            reach = design.lmax if design.asks(*TWO_POINT) else 3
            alm = self._analyzed(self._masked(maps), reach)
        if design.asks(*TWO_POINT):
            found = self._two_point(_power(alm) * self.unit**2)
        if design.asks("alignment"):
            found["alignment"] = large_angle.alignment(alm)
        if design.asks("northern_variance"):
            if not self._whole or reach < large_angle.COARSE_LMAX:
                alm = self._analyzed(maps, large_angle.COARSE_LMAX)
            found["northern_variance"] = self._northern.variance(alm) * self.unit**2
        return found

    def _two_point(self, power: np.ndarray) -> dict[str, np.ndarray]:
        found = {_CORRELATION: (self._correlation @ power).T}
        if self.design.asks("s_half"):
            found["s_half"] = np.sum((self._s_half @ power) ** 2, 0)
        if self.design.asks("parity"):
            with np.errstate(divide="ignore", invalid="ignore"):
                found["parity"] = np.divide(*self._parity @ power)
        return found

    def _call(self, statistic: Statistic, maps: np.ndarray) -> np.ndarray:
        assert statistic.function
        skies = (np.where(self._weights > 0, sky * self.unit, np.nan) for sky in maps.T)
        values = [np.ma.filled(statistic.function(sky), np.nan) for sky in skies]
        if wrong := [each for each in values if each.ndim or each.dtype.kind not in "fiub"]:
            raise DasksparseError(
                f"The function of the statistic {statistic.name!r} must return one real number, "
                f"but returned {wrong[0].dtype} with shape {wrong[0].shape}."
            )
        return np.array(values, np.float64)


def seen_part(maps: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The maps on the pixels that are seen, and zeros elsewhere."""
    return _filled(maps, seen) * seen


def _filled(maps: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """A copy in double precision, with zeros for blank pixels. None of those may be needed."""
    if not healpix.count_blanks(maps):
        return maps.astype(np.float64)
    blank = healpix.is_blank(maps)
    if (blank & needed).any():
        raise DasksparseError(
            "A sky of the null is blank where the observed map is not. Leave it out, or make those "
            "pixels blank in the observed map too, and every sky will lose them. "
            f"{healpix.FINDING_BLANKS}"
        )
    return np.where(blank, np.float64(0), maps)


def _checked(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise DasksparseError(
            f"The statistic {name!r} is {values[~np.isfinite(values)][0]} for one of the skies, so "
            "they cannot be ranked. If that sky is all zeros, check the spectrum or lower λ. Your "
            "own functions get NaN for hidden pixels, and must skip them as np.nanvar does."
        )
    return values


def _power(alm: np.ndarray) -> np.ndarray:
    """Return A_ℓ² as (ell, sky), of coefficients (sky, ell, m)."""
    degrees = np.arange(alm.shape[-1])
    return tiles.power(alm, degrees, degrees).T


def _low_multipoles(weights: np.ndarray, nside: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The first of 1, x, y and z as (pixel, term), and the matrix that fits them to a map."""
    vectors = healpix.unit_vectors(nside, "RING", 0, weights.size)
    basis = np.column_stack([np.ones(weights.size), vectors])[:, :terms]
    weighted = basis.T * weights
    return basis, np.linalg.pinv(weighted @ basis, hermitian=True) @ weighted
