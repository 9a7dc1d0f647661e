"""The graph of an anomaly study: one survey, mapped over blocks of skies.

The variance dipole compares each disc with the null's mean and variance there. Those come from the
first REFERENCE_SKIES, whose discs wait for them. Any later sky is reduced to numbers at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.graph.blocks import PART, apply, counting, entry
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.graph.trees import tree
from dasksparse.kernels.anomalies import discs, large_angle
from dasksparse.kernels.anomalies.measurement import DIPOLE, TWO_POINT, Design, Measured, Survey
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.transforms import batches, healpix
from dasksparse.runtime.budget import Budget
from dasksparse.studies import ensembles, extension
from dasksparse.studies.anomalies import power
from dasksparse.studies.anomalies.skies import Null, Observed, Treatment
from dasksparse.studies.ensembles import Sums

REFERENCE_SKIES = 10_000
# The skies of the null whose power the observed map is compared with, before the long run.
_SAMPLE = 16

_Found = dict[str, xr.Variable]
_BLOCK_PIXELS, _FEWEST_BLOCKS, _MOST_BLOCKS = 2**24, 16, 4096
_DISC_MOMENTS = ("disc_variance_mean", "disc_variance_std")
_SIZES = {"angle": large_angle.ANGLES.size, "disc": discs.COUNT}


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
        if earlier is None or extension.sample_size(earlier) < first:
            reference, runs = self._first_skies(first)
            done, before = first, []
        else:
            reference, runs = self.reference_in(earlier), []
            done, before = extension.sample_size(earlier), [self._as_run(earlier)]
        runs += [_run(self._blocks(*span, reference)) for span in _later_spans(done, count)]
        total = apply(_total, *runs, dtype=object, before=before)
        null = entry(total, "values", {"realization": (count,), **self._statistics}, np.float64)
        curves = _mean_and_std(total, "correlation", "angle")
        return {"null": null, **reference, **(curves if self.design.asks(*TWO_POINT) else {})}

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

    def _blocks(self, start: int, stop: int, reference: _Found) -> xr.Variable:
        """What `_reduced` makes of these realizations."""
        source, others = self.null.source, (self.survey, *_discs_in(reference))
        options: dict[str, Any] = {"dtype": object, "name": "anomalies", "role": Role.SUMMARY}
        if isinstance(source.fields, Gaussian) and self.treatment is None:
            numbers = counting("realization", start, stop, _block_size(self.design, stop - start))
            cl, seed = xr.Variable("ell", source.fields.cl), source.fields.seed
            return apply(_of_drawn, numbers, cl, *others, seed=seed, **options)
        return apply(_of_given, self._treated(self.null.maps(start, stop)), *others, **options)

    def _first_skies(self, count: int) -> tuple[_Found, list[xr.Variable]]:
        """The reference that these skies give, and their run with the dipoles filled in."""
        if not count:
            return {}, []
        # What follows needs all of them, so it is no work for a part along `realization`.
        blocks = xr.Variable("reference", self._blocks(0, count, {}).data)
        moments = tree(blocks, _disc_sums, ensembles.add_sums, _moments)
        reference = _mean_and_std(moments, "disc_variance", "disc")
        inputs = (blocks, self.survey, *_discs_in(reference))
        return reference, [_run(apply(_with_dipoles, *inputs, dtype=object, count=count))]

    def _as_run(self, study: xr.Dataset) -> Sums:
        count = extension.sample_size(study)
        values = extension.means(study, {"null": ("realization", "statistic")})["null"]
        if not self.design.asks(*TWO_POINT):
            return {"values": values, **_sums(np.empty((count, 0)))}
        names = dict.fromkeys(["correlation_mean", "correlation_std"], ("angle",))
        return {"values": values, **_as_sums(count, *extension.means(study, names).values())}


def _later_spans(start: int, stop: int) -> list[tuple[int, int]]:
    """A plan tells ensembles apart by their sizes, so none may have that of the first skies."""
    edges = [start, stop - 1, stop] if stop == 2 * start else [start, stop]
    return [span for span in pairwise(edges) if span[0] < span[1]]


def _run(blocks: xr.Variable) -> xr.Variable:
    """One block, with the values of all these skies in order and the sums of their C(θ)."""
    return tree(blocks, dict, _joined, dict)


def _joined(runs: Sequence[Sums]) -> Sums:
    values = np.concatenate([run["values"] for run in runs])
    return {"values": values, **ensembles.add_sums([_correlation_sums(run) for run in runs])}


def _total(*runs: Sums, before: list[Sums]) -> Sums:
    whole = _joined([*before, *runs])
    return {"values": whole["values"], **_moments(whole)}


def _block_size(design: Design, count: int) -> int:
    """Whole batches for about a second's work, unless that would make too few or too many."""
    size = min(_BLOCK_PIXELS // (12 * design.nside**2), count // _FEWEST_BLOCKS, 1024)
    return design.batch * max(max(size, count // _MOST_BLOCKS) // design.batch, 1)


def _check_memory(design: Design, count: int) -> None:
    """A task holds a batch in several forms. The tables and the first discs are held once."""
    budget, npix = Budget.current(), 12 * design.nside**2
    once = batches.table_bytes(design.nside, design.lmax) + 8 * (design.lmax + 1) ** 2 + 32 * npix
    once += design.asks(DIPOLE) * 4 * discs.COUNT * min(count, REFERENCE_SKIES)
    what = f"An anomaly study at nside {design.nside} holds whole skies, so it"
    budget.require(what, 28 * design.batch * npix + once / budget.slots)


def _discs_in(reference: _Found) -> list[xr.Variable]:
    """The null's mean and standard deviation in the discs, if known, for a kernel to get whole."""
    known = [reference[name] for name in _DISC_MOMENTS if name in reference]
    return [xr.Variable(PART, chunked(each, {"disc": -1}).data) for each in known]


def _sample(null: Null) -> xr.Variable:
    """A few maps from the middle of the first skies.

    A plan takes parts for dependent if the first or the last holds skies that all of them need.
    """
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


def _reduced(measured: Measured, survey: Survey, moments: tuple[np.ndarray, ...]) -> dict[str, Any]:
    """A block's values and the sums of its C(θ). Without `moments`, its discs wait for them."""
    block = {"values": measured.values, **_sums(measured.correlation)}
    if moments:
        dipoles = survey.dipoles(measured.variances, moments)
        return block | {"values": survey.with_lengths(measured.values, dipoles)}
    if survey.design.asks(DIPOLE):
        return block | {
            "variances": measured.variances,
            "kept": survey.discs.kept,
            "unit": np.array(survey.unit),
        }
    return block


def _with_dipoles(
    block: dict[str, Any], survey: Survey, mean: np.ndarray, std: np.ndarray, count: int
) -> dict[str, Any]:
    dipoles = survey.dipoles(block["variances"], (mean, std), among=count)
    values = survey.with_lengths(block["values"], dipoles)
    return {"values": values, **_correlation_sums(block)}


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


def _correlation_sums(block: Mapping[str, Any]) -> Sums:
    return {name: block[name] for name in ("count", "first", "second")}


def _disc_sums(block: Mapping[str, Any]) -> Sums:
    return _sums(discs.on_all(block["variances"], block["kept"], block["unit"]))


def _moments(sums: Sums) -> Sums:
    mean = sums["first"] / sums["count"]
    return {"mean": mean, "std": np.sqrt(np.maximum(sums["second"] / sums["count"] - mean**2, 0))}


def _mean_and_std(moments: xr.Variable, name: str, dim: str) -> _Found:
    core = {dim: (_SIZES[dim],)}
    return {f"{name}_{key}": entry(moments, key, core, np.float64) for key in ("mean", "std")}
