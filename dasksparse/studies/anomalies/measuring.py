"""The graph of an anomaly study: one survey, mapped over blocks of skies.

The variance dipole compares each disc with the null's mean and variance there. Those come from the
first REFERENCE_SKIES, whose discs wait for them. Any later sky is reduced to numbers at once.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse.graph.blocks import PART, apply, counting, entry, in_batches
from dasksparse.graph.chunking import chunked
from dasksparse.graph.eager import values_of
from dasksparse.graph.folds import Folded, Reduction, fold
from dasksparse.graph.nodes import State
from dasksparse.graph.steps import Role, power_of_two
from dasksparse.kernels.anomalies import discs, large_angle
from dasksparse.kernels.anomalies.measurement import DIPOLE, TWO_POINT, Design, Measured, Survey
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.transforms import batches, healpix
from dasksparse.kernels.transforms.sht import Geometry
from dasksparse.runtime.budget import Budget
from dasksparse.studies import ensembles, extension
from dasksparse.studies.anomalies import power
from dasksparse.studies.anomalies.skies import Null, Observed, Treatment
from dasksparse.studies.ensembles import Sums

REFERENCE_SKIES = 10_000
# The skies of the null whose power the observed map is compared with, before the long run.
_SAMPLE = 16

_Found = dict[str, xr.Variable]
_BLOCK_PIXELS, _FEWEST_BLOCKS = 2**24, 16
_DISC_MOMENTS = ("disc_variance_mean", "disc_variance_std")
_SIZES = {"angle": large_angle.ANGLES.size, "disc": discs.COUNT}


class _Run(NamedTuple):
    """Skies of the null that follow each other."""

    values: xr.Variable  # (realization, statistic)
    sums: xr.Variable  # one block, a state with the sums of their C(θ)


@dataclass(frozen=True)
class Measuring:
    design: Design
    observed: Observed
    null: Null
    treatment: Treatment | None
    survey: xr.Variable  # one block, which is a Survey
    mismatched: xr.Variable  # whether each observed map's power is far from the null's

    @classmethod
    def of(
        cls, design: Design, observed: Observed, null: Null, treatment: Treatment | None
    ) -> "Measuring":
        _check_memory(design, null.source.count)
        seen = observed.unmasked() if treatment and treatment.fills_the_mask else observed
        sample = _sample(null)
        size = apply(_typical, sample[0], name="typical", role=Role.SUMMARY)
        mismatched = power.is_mismatched(design, observed, sample, size, treatment)
        survey = seen.survey(design, size, mismatched.any())
        return cls(design, observed, null, treatment, survey, mismatched)

    @property
    def method(self) -> str:
        return self.treatment.name if self.treatment else "none"

    def of_null(self, earlier: xr.Dataset | None) -> _Found:
        """`null`, and the mean and standard deviation of the correlation and of the discs."""
        count = self.null.source.count
        first = min(count, REFERENCE_SKIES) if self.design.asks(DIPOLE) else 0
        # The dipoles of a smaller study are against a smaller reference.
        if earlier is not None and extension.sample_size(earlier) >= first:
            reference, runs = self.reference_in(earlier), [self._run_of(earlier)]
        else:
            reference, runs = self._first_skies(first)
        if (done := sum(run.values.shape[0] for run in runs)) < count:
            (later,) = fold(self._reduction(done, count, reference))
            runs.append(_Run(self._values(later), later.result))
        null = xr.Variable.concat([run.values for run in runs], "realization")
        total = apply(_correlation_moments, *(run.sums for run in runs), dtype=object)
        curves = _mean_and_std(total, "correlation", "angle")
        null = chunked(null, {"realization": -1})
        return {"null": null, **reference, **(curves if self.design.asks(*TWO_POINT) else {})}

    def of_member(self, study: xr.Dataset, position: int) -> Sums:
        """Measure one sky of the null now, as `study` did."""
        reference, states = self.reference_in(study), self._states(position, position + 1, {})
        first = min(extension.sample_size(study), REFERENCE_SKIES)
        among = first if position < first else None
        inputs = (states, self.survey, *_discs_in(reference))
        return {"null": values_of([apply(_member, *inputs, dtype=object, among=among)])[0]}

    def of_observed(self, reference: _Found) -> _Found:
        pixels = self._treated(self.observed.pixels)
        found = apply(
            _observe,
            pixels,
            self.survey,
            *_discs_in(reference),
            dtype=object,
            name="observed",
            role=Role.SUMMARY,
        )
        cores: dict[str, Any] = {"observed": self._statistics}
        if self.design.asks(*TWO_POINT):
            cores["correlation"] = {"angle": (_SIZES["angle"],)}
        if self.design.asks(DIPOLE):
            cores["disc_variance"] = {"disc": (_SIZES["disc"],)}
            cores |= {"dipole_longitude": {}, "dipole_latitude": {}}
        return {name: entry(found, name, core, np.float64) for name, core in cores.items()}

    def reference_in(self, study: xr.Dataset) -> _Found:
        names = _DISC_MOMENTS if self.design.asks(DIPOLE) else ()
        return extension.kept(study, dict.fromkeys(names, ("disc",)))

    @property
    def _statistics(self) -> dict[str, tuple[int]]:
        return {"statistic": (len(self.design.statistics),)}

    def _treated(self, pixels: xr.Variable) -> xr.Variable:
        if self.treatment is None:
            return pixels
        return self.treatment.of_maps(pixels, self.observed, self.design)

    def _states(self, start: int, stop: int, reference: _Found) -> xr.Variable:
        """What `_reduced` makes of each batch of these realizations."""
        source, others = self.null.source, (self.survey, *_discs_in(reference))
        options: dict[str, Any] = {"dtype": object, "name": "anomalies"}
        is_plain = self.treatment is None and self.null.pixel_noise is None
        if isinstance(source.fields, Gaussian) and is_plain:
            numbers = counting("realization", start, stop, _block_size(self.design, stop - start))
            cl, seed = xr.Variable("ell", source.fields.cl), source.fields.seed
            return apply(_of_drawn, numbers, cl, *others, seed=seed, **options)
        maps = in_batches(self._treated(self.null.maps(start, stop)), "realization")
        return apply(_of_given, maps, *others, **options)

    def _reduction(self, start: int, stop: int, reference: _Found) -> Reduction:
        """Without a reference, the discs of the dipole are kept too, in the same blocks."""
        waits = self.design.asks(DIPOLE) and not reference
        kept = dict.fromkeys(["values", "variances"], 4 * discs.COUNT)
        kept = kept if waits else {"values": 8 * len(self.design.statistics)}
        return Reduction(self._states(start, stop, reference), _combine, kept=kept)

    def _values(self, folded: Folded) -> xr.Variable:
        return folded.kept("values", {"statistic": len(self.design.statistics)}, np.float64)

    def _first_skies(self, count: int) -> tuple[_Found, list[_Run]]:
        """The reference that these skies give, and their run with the dipoles filled in."""
        if not count:
            return {}, []
        (folded,) = fold(self._reduction(0, count, {}))
        moments = apply(_disc_moments, folded.result, dtype=object)
        reference = _mean_and_std(moments, "disc_variance", "disc")
        rows = self._values(folded), folded.kept("variances", {}, object)
        inputs = (*rows, self.survey, *_discs_in(reference))
        values = apply(_with_dipoles, *inputs, core=["statistic"], among=count)
        return reference, [_Run(values, folded.result)]

    def _run_of(self, study: xr.Dataset) -> _Run:
        count = extension.sample_size(study)
        values = extension.kept(study, {"null": ("realization", "statistic")})["null"]
        sums = _sums(np.empty((count, 0)))
        if self.design.asks(*TWO_POINT):
            names = dict.fromkeys(["correlation_mean", "correlation_std"], ("angle",))
            sums = _as_sums(count, *extension.means(study, names).values())
        state = apply(_as_state, dtype=object, sums=sums)
        return _Run(chunked(values, {"realization": -1, "statistic": -1}), state)


def _as_state(sums: Sums) -> State:
    return {"correlation": sums}


def _combine(left: State, right: State) -> State:
    return {name: ensembles.added(sums, right[name]) for name, sums in left.items()}


def _correlation_moments(*states: State) -> Sums:
    return _moments(reduce(ensembles.added, (state["correlation"] for state in states)))


def _disc_moments(state: State) -> Sums:
    return _moments(state["discs"])


def _block_size(design: Design, count: int) -> int:
    """Whole batches for about a second's work, unless that would make too few."""
    size = min(_BLOCK_PIXELS // (12 * design.nside**2), count // _FEWEST_BLOCKS, 1024)
    return max(power_of_two(size), design.batch)


def _check_memory(design: Design, count: int) -> None:
    """A task holds a batch in several forms. The matrices and the first discs are held once."""
    budget, npix = Budget.current(), 12 * design.nside**2
    once = 8 * (design.lmax + 1) ** 2 + 32 * npix
    once += design.asks(DIPOLE) * 4 * discs.COUNT * min(count, REFERENCE_SKIES)
    what = f"An anomaly study at nside {design.nside} holds whole skies, so it"
    workspace = batches.workspace_bytes(Geometry(design.nside, design.lmax, 0))
    batch = design.batch * (28 * npix + 16 * (design.lmax + 1) ** 2) + workspace
    budget.require(what, batch + once / budget.slots)


def _discs_in(reference: _Found) -> list[xr.Variable]:
    """The null's mean and standard deviation in the discs, if known, for a kernel to get whole."""
    known = [reference[name] for name in _DISC_MOMENTS if name in reference]
    return [xr.Variable(PART, chunked(each, {"disc": -1}).data) for each in known]


def _sample(null: Null) -> xr.Variable:
    """A few maps from the middle of the first skies."""
    count = null.source.count
    start = max(min(count, REFERENCE_SKIES) - _SAMPLE, 0) * 3 // 7
    return null.maps(start, min(start + _SAMPLE, count))


def _typical(pixels: np.ndarray) -> np.ndarray:
    return np.array(np.abs(pixels[~healpix.is_blank(pixels)]).max(initial=0), np.float64)


def _of_drawn(
    numbers: np.ndarray, cl: np.ndarray, survey: Survey, *moments: np.ndarray, seed: int
) -> dict[str, Any]:
    return _reduced(survey.measure(survey.drawn(Gaussian(cl, seed), numbers)), survey, moments)


def _of_given(maps: np.ndarray, survey: Survey, *moments: np.ndarray) -> dict[str, Any]:
    return _reduced(survey.measure(survey.given(maps)), survey, moments)


def _reduced(measured: Measured, survey: Survey, moments: tuple[np.ndarray, ...]) -> State:
    """A batch's values and the sums of its C(θ). Without `moments`, its discs wait for them."""
    state: State = {"values": measured.values, "correlation": _sums(measured.correlation)}
    if moments:
        state["values"] = _with_dipoles(measured.values, measured.variances, survey, *moments)
    elif survey.design.asks(DIPOLE):
        state["variances"] = measured.variances
        state["discs"] = _sums(discs.on_all(measured.variances, survey.discs.kept, survey.unit))
    return state


def _with_dipoles(
    values: np.ndarray,
    variances: np.ndarray,
    survey: Survey,
    *moments: np.ndarray,
    among: int | None = None,
) -> np.ndarray:
    return survey.with_lengths(values, survey.dipoles(variances, moments, among))


def _member(state: State, survey: Survey, *moments: np.ndarray, among: int | None) -> np.ndarray:
    if not moments:
        return state["values"]
    return _with_dipoles(state["values"], state["variances"], survey, *moments, among=among)


def _observe(maps: np.ndarray, survey: Survey, *moments: np.ndarray) -> dict[str, np.ndarray]:
    measured = survey.measure(survey.given(maps.reshape(-1, maps.shape[-1])))
    found = {"observed": measured.values, "correlation": measured.correlation}
    if moments:
        dipoles = survey.dipoles(measured.variances, moments)
        x, y, z = dipoles.T
        found |= {
            "observed": survey.with_lengths(measured.values, dipoles),
            "disc_variance": discs.on_all(measured.variances, survey.discs.kept, survey.unit),
            "dipole_longitude": np.degrees(np.arctan2(y, x)) % 360,
            "dipole_latitude": np.degrees(np.arctan2(z, np.hypot(x, y))),
        }
    return {name: each.reshape(maps.shape[:-1] + each.shape[1:]) for name, each in found.items()}


def _sums(values: np.ndarray) -> Sums:
    return {"count": np.array(len(values)), "first": values.sum(0), "second": np.sum(values**2, 0)}


def _as_sums(count: int, mean: np.ndarray, std: np.ndarray) -> Sums:
    return {"count": np.array(count), "first": count * mean, "second": count * (std**2 + mean**2)}


def _moments(sums: Sums) -> Sums:
    mean = sums["first"] / sums["count"]
    return {"mean": mean, "std": np.sqrt(np.maximum(sums["second"] / sums["count"] - mean**2, 0))}


def _mean_and_std(moments: xr.Variable, name: str, dim: str) -> _Found:
    core = {dim: (_SIZES[dim],)}
    return {f"{name}_{key}": entry(moments, key, core, np.float64) for key in ("mean", "std")}
