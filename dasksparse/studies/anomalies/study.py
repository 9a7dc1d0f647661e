"""`anomaly_study`: its arguments, its p-values and its labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import variables
from dasksparse.aliases import Beam, ByDegree, PerDegree
from dasksparse.errors import DasksparseError
from dasksparse.graph.blocks import PART, apply, entry
from dasksparse.kernels.anomalies import discs, large_angle
from dasksparse.kernels.anomalies.measurement import DIPOLE, TWO_POINT, Design
from dasksparse.kernels.statistics import ranks
from dasksparse.ops import matching
from dasksparse.studies import ensembles, extension
from dasksparse.studies.anomalies.design import design_of
from dasksparse.studies.anomalies.measuring import Measuring
from dasksparse.studies.anomalies.skies import Null, Observed, Treatment, shared_labels

_Statistic = str | tuple[str, Callable[[np.ndarray], float], str]
# The fewest skies that give each disc of the variance dipole a mean and a variance.
_FEWEST_FOR_DIPOLE = 10
_OWN_DIMS = ("statistic", "bound", "angle", "disc")
# The dimensions of one observed sky's study.
DIMS = (*_OWN_DIMS, "realization", "ell")


def anomaly_study(
    observed: xr.DataArray,
    null: ByDegree | xr.Dataset,
    *,
    mask: xr.DataArray | None = None,
    beam: Beam | None = None,
    noise: PerDegree | None = None,
    pixel_noise: float | xr.DataArray | None = None,
    realizations: int | None = None,
    seed: int | None = None,
    statistics: _Statistic | Sequence[_Statistic] | None = None,
    lmax: int | None = None,
    remove: str | None = None,
    regularize: Mapping[str, Any] | None = None,
    inpaint: Mapping[str, Any] | None = None,
    extend: xr.Dataset | None = None,
) -> xr.Dataset:
    """Rank statistics of an observed sky among those of simulated skies. No map is kept.

    The observed sky and every sky of the null go through the same code, behind the same mask.

    Parameters
    ----------
    observed : DataArray
        A map, or several along any dimensions. `realization` is renamed `observation`. A pixel
        that is blank in one of them is hidden, and set to zero, in every sky.
    null : DataArray or array
        A spectrum C_ℓ, whose realizations are those of `simulate` with the same seed, beam and
        noises. Or an ensemble of coefficients, or of maps at the observed nside.
    mask : DataArray, optional
        Weights from 0 (hidden) to 1 (seen), converted to the map's grid as in `inpaint`.
    beam : array, function of ℓ or list of them, optional
        The observed map's transfer function b_ℓ: its beam and its pixel window. A spectrum is
        smoothed by it. An ensemble is taken to have it already.
    noise : array or function of ℓ, optional
        N_ℓ, which is added to a spectrum.
    pixel_noise : float or DataArray, optional
        The standard deviation of the noise in each pixel, as in `simulate`, for a spectrum. Unlike
        `noise` it may be uneven, and it reaches beyond lmax, as that of a real map does.
    realizations : int
        How many skies the null has. For an ensemble, by default all.
    seed : int, optional
        By default one is drawn. Either way it is in `attrs["seed"]`.
    statistics : list, optional
        By default "s_half", "parity", "alignment", "northern_variance" and "variance_dipole".
        An entry may also be `(name, function, tail)`. The function takes one sky, as a NumPy array
        in RING ordering with NaN where the mask is 0, and returns a number. The tail, "low",
        "high" or "both", says which values are unusual. For vectors, or for I, Q and U, use
        `monte_carlo`.
    lmax : int, optional
        The highest degree that is drawn and analyzed. By default 2·nside, or the null's last.
    remove : {"monopole", "dipole"}, optional
        Fit it to the seen pixels of each sky and subtract it, before any method and after it.
    regularize, inpaint : dict, optional
        Put every sky through that function with these options, such as `{"lam": 10}`. `inpaint`
        fills in the mask, so the statistics are then of the whole sky.
    extend : Dataset, optional
        A finished study with fewer realizations, whose work is reused. With "variance_dipole"
        that takes 10,000 or more: a smaller study is done again.

    Returns
    -------
    Dataset
        Lazy. Along `statistic`: `observed`; `p_value`, which is (k + 1)/(N + 1) if k of N skies are
        at least as extreme; its 95% `p_interval`; and `null`, along `realization` too. `p_global`
        allows for having looked at all the statistics.

    Examples
    --------
    A hot spot makes the peak higher than in all 99 skies, and leaves the large angles ordinary.

    >>> cl = 1 / (1 + np.arange(33)) ** 2
    >>> sky = dsp.simulate(cl, nside=16, seed=1)[0] + 10 * (np.arange(3072) == 0)
    >>> sky = dsp.synthesize(dsp.analyze(sky), 16)  # The null has no degrees above 32.
    >>> chosen = ["s_half", ("peak", np.nanmax, "high")]
    >>> study = dsp.anomaly_study(sky, cl, realizations=99, seed=2, statistics=chosen)
    >>> study["p_value"].to_series().to_dict()
    {'s_half': 0.6, 'peak': 0.01}
    """
    skies = Observed.of(observed, mask)
    matching.check_free(skies.labels, *_OWN_DIMS)
    if ensembles.is_spectrum(ensembles.as_ensemble(null)):
        seed = ensembles.seed_for(null, seed, extend)
    others = Null.of(null, skies.grid, realizations, seed, lmax, beam, noise)
    if pixel_noise is not None:
        ensembles.check_drawn(null)
        others = others.with_pixel_noise(pixel_noise, skies.labels.units)
    skies = replace(skies, labels=shared_labels(skies.labels, others.source.labels))
    design = design_of(
        statistics, skies.grid.nside, others.source.lmax, beam, skies.labels.frame, remove
    )
    if design.asks(DIPOLE) and others.source.count < _FEWEST_FOR_DIPOLE:
        raise DasksparseError(
            f"{DIPOLE} needs {_FEWEST_FOR_DIPOLE} or more realizations, not {others.source.count}. "
            "Thousands give useful p-values."
        )
    return _study(Measuring.of(design, skies, others, Treatment.of(regularize, inpaint)), extend)


def _study(measuring: Measuring, extend: Any) -> xr.Dataset:
    design, source = measuring.design, measuring.null.source
    coords = _coords(design)
    recipe = _recipe(measuring)
    axes = {dim: each.values for dim, each in coords.items() if dim in _OWN_DIMS}
    earlier = extension.resumed(extend, source, recipe, None, axes)[0]
    if earlier is not None:
        _check_same_skies(measuring, earlier)
        earlier = earlier if extension.is_reusable(earlier, source) else None
    found = measuring.of_null(earlier)
    found |= measuring.of_observed(found)
    found |= _p_values(found["observed"], found["null"], design)
    found |= {"beam": xr.Variable("ell", design.beam), **extension.record(source, recipe, None)}
    return _labelled(found, measuring, coords, recipe)


def _labelled(
    found: dict[str, xr.Variable], measuring: Measuring, coords: dict[str, xr.Variable], recipe: str
) -> xr.Dataset:
    design, source = measuring.design, measuring.null.source
    attrs = {
        "kind": "anomaly study",
        "method": measuring.method,
        "realizations": source.count,
        "nside": design.nside,
        "lmax": design.lmax,
        "code": _code(measuring),
        **extension.inputs_of_source(source, source.count),
    }
    labels = measuring.observed.labels.without(*coords)
    study = variables.result(found, labels, **attrs, **source.attrs, recipe=recipe)
    study["p_value"].attrs["long_name"] = "p-value"
    study["sky_fraction"] = (), measuring.observed.fraction.data, {"long_name": "mean of the mask"}
    attrs = {"long_name": "whether the observed power is far from the null's"}
    study["power_mismatch"] = measuring.mismatched.dims, measuring.mismatched.data, attrs
    for name in {"dipole_longitude", "dipole_latitude"} & set(found):
        study[name].attrs["units"] = "degrees"
    numbers = (source.labels.coords or {}).get("realization", np.arange(source.count))
    return study.assign_coords({**coords, "realization": numbers})


def _coords(design: Design) -> dict[str, xr.Variable]:
    coords = {
        "statistic": xr.Variable("statistic", [each.name for each in design.statistics]),
        "tail": xr.Variable("statistic", [each.tail for each in design.statistics]),
        "bound": xr.Variable("bound", ["low", "high"]),
    }
    if design.asks(*TWO_POINT):
        attrs = {"long_name": "angle θ", "units": "degrees"}
        coords["angle"] = xr.Variable("angle", large_angle.ANGLES, attrs)
    if design.asks(DIPOLE):
        attrs = {"long_name": "the RING pixel of nside 16 at the disc's centre"}
        coords["disc"] = xr.Variable("disc", np.arange(discs.COUNT), attrs)
    return coords


def _recipe(measuring: Measuring) -> str:
    """The digest that every version makes alike. `_code` has the rest."""
    design = measuring.design
    return measuring.null.source.recipe(
        "anomalies",
        design.nside,
        sorted(f"{each.name} {each.tail}" for each in design.statistics),
        design.removed_terms,
        measuring.method,
    )


def _code(measuring: Measuring) -> str:
    """Return a digest of the user's functions, and of the options that the recipe lacks."""
    functions = {each.name: each.function for each in measuring.design.statistics}
    return extension.code_of([functions, measuring.treatment and measuring.treatment.options])


def _check_same_skies(measuring: Measuring, earlier: xr.Dataset) -> None:
    labels, fraction = measuring.observed.labels, float(measuring.observed.fraction)
    before = float(extension.kept(earlier, {"sky_fraction": ()})["sky_fraction"])
    if not np.isclose(before, fraction, rtol=1e-9, atol=0):
        raise DasksparseError(
            f"The study to extend saw {100 * before:.6g}% of the sky, and this one "
            f"{100 * fraction:.6g}%. Give the same mask, with more realizations."
        )
    # Another mask of that size may keep discs for which the study has no reference.
    reference = {name: each.fillna(1) for name, each in measuring.reference_in(earlier).items()}
    ours = measuring.of_observed(reference)["observed"]
    earlier = matching.aligned("The study to extend", earlier, ours.sizes, labels)
    theirs = extension.kept(earlier, {"observed": ours.dims})["observed"]
    if not np.allclose(theirs, ours, rtol=1e-5, atol=0):
        raise DasksparseError(
            "The study to extend has other observed values, so its map, mask, method or functions "
            "were not these. Give the same ones, with more realizations."
        )
    extension.check_code(earlier, _code(measuring))
    dims = {"null": ("realization", "statistic")}
    extension.check_rows(earlier, dims, partial(measuring.of_member, earlier))


def _p_values(observed: xr.Variable, null: xr.Variable, design: Design) -> dict[str, xr.Variable]:
    tails = tuple(each.tail for each in design.statistics)
    values = xr.Variable((*observed.dims[:-1], PART), observed.data)
    whole = xr.Variable(("m", PART), null.data)  # Kernels get these dimensions whole.
    found = apply(ranks.p_values, values, whole, dtype=object, tails=tails)
    each, bounds = {"statistic": (len(tails),)}, {"bound": (2,)}
    cores = {
        "p_value": each,
        "p_interval": each | bounds,
        "p_global": {},
        "p_global_interval": bounds,
    }
    return {name: entry(found, name, core, np.float64) for name, core in cores.items()}
