"""Permuting, selecting or concatenating a leading dimension of any argument of any public function
gives the same labelled result, or a refusal."""

import itertools
import tempfile
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import truth
import xarray as xr

import dasksparse as dsp

with dask.config.set(scheduler="synchronous"):
    PIXELS = truth.noise_map(2, lead=(3, 3)) * [[1], [0.6], [0.3]]
    IQU = dsp.as_map(PIXELS, ordering="RING", dims=("realization", "field")).compute()
    TEB = dsp.analyze(IQU).compute()
    NORMS = dsp.degree_norms(TEB).compute()
    CL = dsp.power_spectrum(TEB).mean("realization").compute()
    LAM = 0.2 * NORMS.isel(ell=3, drop=True).rename(None)
    BETA = 1 + CL.rename(None)
    FIT = dsp.regularize(TEB, lam=LAM, scale="norm").compute()
    MANY = dsp.simulate(np.ones(4), realizations=54, seed=1).compute()
    WEIGHTS = xr.DataArray([1.0, 2], {"channel": ["a", "b"]})
    CHANNELS = MANY * WEIGHTS
    ERRORS = dsp.error_study(CHANNELS[:50], lam=[2, 0.5, 1], beta=WEIGHTS).compute()
    ISOTROPY = dsp.isotropy_study(CHANNELS[:50], lam=1, beta=WEIGHTS).compute()
ANGLES = xr.DataArray([0.3, 1.1, 2], {"source": list("abc")})
SKIES = IQU.sel(field="I", drop=True)
MASK = 0.75 + 0.25 * np.tanh(SKIES)
FIELDS = {"ell": range(5), "field": list("TEB"), "field2": list("TEB")}
COVARIANCE = xr.DataArray(np.ones((5, 1, 1)) * np.diag([1, 0.4, 0.1]), FIELDS)
HITS = abs(IQU.isel(realization=0, drop=True))


def through_a_store(obj):
    with tempfile.TemporaryDirectory() as folder:
        dsp.save(obj, Path(folder) / "x.zarr")
        assert not dsp.verify(Path(folder) / "x.zarr")
        return dsp.open_store(Path(folder) / "x.zarr").compute()


def through_fits(obj, opener, **how):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*healpy takes them by position")
        dsp.export(obj, Path(folder) / "x.fits")
        return opener(Path(folder) / "x.fits", **how).compute()


def through_healpy(alm):
    lead = alm.isel(ell=0, m=0, drop=True)
    return dsp.from_healpy(xr.DataArray(dsp.to_healpy(alm), lead.coords, (*lead.dims, "index")))


def at_sources(alm, theta, phi):
    values = dsp.evaluate(alm, theta, phi).drop_vars(["theta", "phi"]).rename(point="source")
    return values.assign_coords(source=(theta if theta.ndim else phi)["source"])


def binned(**arguments):
    return dsp.bandpowers(bins=[2, 5], **arguments)["cl"]


def filtered(**arguments):
    return dsp.wiener_filter(**arguments, tol=1e-8)["alm"]


def verdicts(study):
    names = np.ravel(study["channel"])
    parts = [study.sel(channel=name) for name in names] if study["channel"].ndim else [study]
    return xr.DataArray([hash(dsp.verdict(each)) % 997 for each in parts], {"channel": names})


def against_skies(source, observed):
    study = dsp.monte_carlo(lambda b: b.std("cells"), source, observed=observed, keep=())
    return study[["map_mean", "map_observed", "map_p_value"]]


def case(function, **arguments):
    return function, arguments


# The DataArrays and Datasets among the arguments are changed, one at a time.
CASES = {
    "analyze": case(dsp.analyze, map=IQU, tol=1e-9),
    "anomaly_study": case(
        dsp.anomaly_study,
        observed=dsp.synthesize(MANY[:3], 2).rename(realization="map"),
        null=np.ones(4),
        realizations=9,
        seed=1,
        statistics=[("peak", np.max, "high")],
    ),
    "apodize": case(dsp.apodize, mask=MASK.where(MASK > 0.6), radius=60),
    "as_map": case(dsp.as_map, array=IQU, ordering="RING"),
    "bandpowers": case(binned, map=IQU, mask=MASK, beam=MASK[:, 0].drop_attrs(), noise=0.1),
    "bandpowers bandpowers": case(binned, map=SKIES, other=2 * SKIES, other_mask=MASK),
    "constrained_realizations": case(
        dsp.constrained_realizations,
        map=SKIES.rename(realization="survey"),
        cl=np.ones(5),
        pixel_noise=1,
        realizations=2,
        seed=1,
    ),
    "convert_units": case(dsp.convert_units, obj=IQU.assign_attrs(units="K"), units="uK"),
    "degree_norms": case(dsp.degree_norms, alm=TEB),
    "error_study": case(
        dsp.error_study, source=CHANNELS, lam=[2, 0.5, 1], beta=WEIGHTS, extend=ERRORS
    ),
    "evaluate": case(at_sources, alm=TEB, theta=ANGLES, phi=2 * ANGLES),
    "export open_map": case(through_fits, obj=IQU[0], opener=dsp.open_map, column="IQU"),
    "export open_alm": case(through_fits, obj=TEB[0], opener=dsp.open_alm, hdu="TEB"),
    "fill_blanks": case(dsp.fill_blanks, map=IQU.where(IQU < 1)),
    "from_healpy to_healpy": case(through_healpy, alm=TEB),
    "frontier": case(dsp.frontier, norms=NORMS, beta=BETA, lam=[0.1, 0.3], noise=CL / 9),
    "inpaint": case(dsp.inpaint, map=SKIES, mask=MASK, lam=LAM[:, 0], tol=1e-3),
    "isotropy_study": case(
        dsp.isotropy_study, source=CHANNELS[..., 1], lam=1, beta=WEIGHTS, extend=ISOTROPY
    ),
    "map_errors": case(dsp.map_errors, map=IQU, fit=FIT, fourier=TEB),
    "monte_carlo": case(against_skies, source=IQU, observed=IQU.isel(realization=0, drop=True)),
    "noise_from_hits": case(dsp.noise_from_hits, hits=HITS, depth=HITS[:, 0].drop_attrs()),
    "power_spectrum": case(
        dsp.power_spectrum, alm=TEB, other=FIT["alm"].drop_vars("lam", errors="ignore")
    ),
    "regularize": case(dsp.regularize, alm=TEB, sigma=LAM, beta=BETA, scale="norm"),
    "remove_dipole": case(dsp.remove_dipole, map=IQU),
    "remove_monopole": case(dsp.remove_monopole, map=IQU),
    "reorder": case(dsp.reorder, map=IQU, ordering="NESTED"),
    "resample": case(dsp.resample, map=IQU, nside=1),
    "rotate": case(dsp.rotate, alm=TEB, psi=1, theta=2, phi=3),
    "save open_store verify": case(through_a_store, obj=NORMS[0]),
    "scaling_curve": case(dsp.scaling_curve, norms=NORMS, lam=LAM, gamma=[1, 2], beta=BETA),
    "smooth": case(dsp.smooth, obj=TEB, beam=BETA),
    "synthesize": case(dsp.synthesize, alm=TEB),
    "verdict": case(verdicts, study=ISOTROPY[["p_value", "z", "sample_size"]]),
    "weights.from_noise": case(dsp.weights.from_noise, noise=CL),
    "weights.from_observed": case(dsp.weights.from_observed, norms=NORMS),
    "weights.from_spectrum": case(dsp.weights.from_spectrum, cl=CL),
    "weights.wiener": case(dsp.weights.wiener, cl=CL),
    "wiener_filter": case(filtered, map=IQU, cl=COVARIANCE, pixel_noise=1 + HITS),
}
# No argument of these may have a leading dimension. The figures have tests of their own.
WITHOUT_LEADING_DIMENSIONS = """
    DasksparseError DasksparseWarning __version__ configure gaussian_beam pixel_window plot
    read_spectrum read_weights report simulate weights weights.constant weights.power_law
"""


def test_every_public_name_has_a_case():
    public = {*dsp.__all__, *(f"weights.{name}" for name in dsp.weights.__all__)}
    assert public == set(" ".join([*CASES, WITHOUT_LEADING_DIMENSIONS]).split())


def changes(obj, dim, random):
    """Each change, with the labels for which the result must hold if it is a selection."""
    order = np.roll(np.arange(obj.sizes[dim]), random.integers(1, obj.sizes[dim]))
    options = {"data_vars": "minimal"} if isinstance(obj, xr.Dataset) else {}
    pieces = [obj.isel({dim: each}) for each in np.array_split(order, 2)]
    joined = xr.concat(pieces, dim, coords="minimal", compat="override", **options)
    yield joined.transpose(*reversed(list(obj.dims))), None
    for places in (order[1:], order[0]):
        yield obj.isel({dim: places}), np.ravel(obj[dim][places])


def as_table(result):
    table = (result if isinstance(result, xr.Dataset) else result.to_dataset(name="x")).compute()
    table = table.rename(stokes="field") if "stokes" in table.coords else table
    if "field" in table.coords:  # I and T are one thing.
        table["field"] = table["field"].where(table["field"] != "I", "T")
    return table


def assert_same_by_label(ours, right, only):
    """`only` names the entries that a selection kept. Of the others it says nothing."""
    for dim in set(right.indexes) & set(right.dims) & set(ours.coords):
        ours = ours if ours[dim].ndim else ours.expand_dims(dim)
        labels = only.get(dim, right[dim].values)
        if dim in only or set(ours[dim].values) != set(labels):
            assert only, f"{dim} has changed to {ours[dim].values}"
            labels = [x for x in labels if x in ours[dim].values and x in right[dim].values]
        ours, right = ours.sel({dim: labels}), right.sel({dim: labels})
    for name in set(right.variables) - set(right.indexes):
        values, wanted = xr.broadcast(ours[name], right[name])
        xr.testing.assert_allclose(values.variable, wanted.variable, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_results_follow_their_labels(name):
    function, arguments = CASES[name]
    random = np.random.default_rng(0)
    labelled = {k: v for k, v in arguments.items() if isinstance(v, xr.DataArray | xr.Dataset)}
    with dask.config.set(scheduler="synchronous"):
        right = as_table(function(**arguments))
        for key, obj in labelled.items():
            dims = [dim for dim in obj.indexes if dim in obj.dims and dim not in ("ell", "m")]
            # A study pools its realizations, so fewer of them are another study.
            pooled = key in ("source", "study")
            for dim in dims:
                most = 1 if pooled and dim != "channel" else None
                for changed, kept in itertools.islice(changes(obj, dim, random), most):
                    try:
                        ours = as_table(function(**arguments | {key: changed}))
                    except dsp.DasksparseError:
                        # Only an extension needs its ensemble in order.
                        if kept is None and (key, dim) != ("source", "realization"):
                            raise
                        continue
                    if dim == "field" and kept is not None:
                        kept = [*kept, *({"T"} if "I" in kept else ())]
                    assert_same_by_label(ours, right, {} if kept is None else {dim: kept})
