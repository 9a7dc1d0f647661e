"""The check that the observed maps have about the null's power, made before the long run."""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import warn
from dasksparse.graph.blocks import PART, apply
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.anomalies import large_angle, power_check
from dasksparse.kernels.anomalies.measurement import Design, Survey
from dasksparse.kernels.transforms import fields, healpix
from dasksparse.kernels.transforms.quadrature import Stopping
from dasksparse.studies.anomalies.skies import Observed, Treatment


def is_mismatched(
    design: Design,
    observed: Observed,
    sample: xr.Variable,
    size: xr.Variable,
    treatment: Treatment | None,
) -> xr.Variable:
    """Whether each observed map is far from this `sample` of the null. If any is, a task warns."""
    plain = observed.survey(design._replace(statistics=()), size)
    core = {"ell": (design.lmax + 3,)}
    inputs = (observed.weights, observed.known, plain)
    sees_pixels = treatment is None and any(each.function for each in design.statistics)
    ours, theirs = (
        apply(_powers, each, *inputs, core=core, sees_pixels=sees_pixels)
        for each in (observed.pixels, sample)
    )
    ratios = apply(
        _far_ratios,
        ours,
        xr.Variable(("m", "ell"), theirs.data),  # So that it comes whole.
        core={PART: (power_check.band_starts(design.lmax).size,)},
        name="mismatch",
        role=Role.SUMMARY,
        sees_pixels=sees_pixels,
    )
    of_all_maps = chunked(ratios, dict.fromkeys(ratios.dims, -1))
    how: dict[str, Any] = {"lmax": design.lmax, "spreads": _spreads(design, treatment)}
    return apply(_complain, of_all_maps, dtype=bool, role=Role.SUMMARY, **how)


def _spreads(design: Design, treatment: Treatment | None) -> str | None:
    """What brings the pixels under the mask into a statistic, if anything does."""
    if treatment:
        return None if treatment.fills_the_mask else "the method"
    return "northern_variance" if design.asks("northern_variance") else None


def _complain(ratios: np.ndarray, lmax: int, spreads: str | None) -> np.ndarray:
    rows = _rows(ratios)
    names = [f"the observed map at index {index}" for index in range(len(rows))]
    complaints = [
        power_check.complaint(row, lmax, spreads, name if len(rows) > 1 else "the observed map")
        for row, name in zip(rows, names, strict=True)
    ]
    if found := list(filter(None, complaints)):
        others = f" `power_mismatch` marks {len(found)} maps in all." if len(found) > 1 else ""
        warn(found[0] + others)
    return np.array(list(map(bool, complaints))).reshape(ratios.shape[:-1])


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def _powers(
    maps: np.ndarray, weights: np.ndarray, known: np.ndarray, survey: Survey, sees_pixels: bool
) -> np.ndarray:
    """As `mismatch` takes them. Its `weights` and `known` may have leading axes of one entry."""
    rows, weights, terms = _rows(maps), weights.ravel(), survey.design.removed_terms
    filled = np.where(healpix.is_blank(rows), np.float64(0), rows) / survey.unit
    cleaned = large_angle.without_multipoles(filled, weights, terms) * known.ravel()
    hidden = cleaned[:, known.ravel() & (weights == 0)]
    powers = [survey.powers(survey.given(rows)), 4 * np.pi / weights.size * np.sum(hidden**2, 1)]
    if sees_pixels:
        powers[0][:, -1] = [_beyond(sky, weights, survey.design) for sky in cleaned]
    return np.column_stack(powers).reshape(*maps.shape[:-1], -1)


def _beyond(sky: np.ndarray, weights: np.ndarray, design: Design) -> float:
    """The seen power above lmax. The mask comes last, or its edges would drown a little of it."""
    alm = fields.analyze([sky[None]], design.nside, design.lmax, Stopping(1), 1)[0]
    rest = sky - fields.synthesize([[alm]], design.nside, 1)[0]
    return 4 * np.pi * float(np.mean((weights * rest) ** 2))


def _far_ratios(observed: np.ndarray, null: np.ndarray, sees_pixels: bool) -> np.ndarray:
    return power_check.far_ratios(_rows(observed), null, sees_pixels).reshape(
        *observed.shape[:-1], -1
    )
