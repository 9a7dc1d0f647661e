"""The anomaly study, against a plain healpy script, the literature and its own level."""

import dask
import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.polynomial import legendre
from plans import parts_of
from scipy import stats

import dasksparse as dsp
from dasksparse import DasksparseError, DasksparseWarning
from dasksparse.plot.tables import anomaly_notes
from dasksparse.studies.anomalies import measuring
from dasksparse.studies.mock import cmb_spectrum

NSIDE, LMAX = 16, 47
CL, BEAM = cmb_spectrum(LMAX), dsp.gaussian_beam(240)
VECTORS = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
WEIGHTS = np.clip(8 * abs(VECTORS[2]) - 1, 0, 1) * (VECTORS[0] < 0.95)
QUICK = ["s_half", "alignment", ("peak", np.nanmax, "high")]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def as_map(pixels, **labels):
    return dsp.as_map(pixels, ordering="RING", **labels)


def simulated(realizations, seed, cl=CL):
    return dsp.simulate(cl, realizations=realizations, seed=seed, nside=NSIDE, lmax=LMAX, beam=BEAM)


SKY, MASK = as_map(simulated(1, 1).values[0], frame="galactic"), as_map(WEIGHTS)


def study(observed=SKY, null=CL, **options):
    drawing = {"realizations": 12, "seed": 2} if np.ndim(null) == 1 else {}
    usual = {"mask": MASK, "beam": BEAM, "lmax": LMAX, **drawing}
    return dsp.anomaly_study(observed, null, **usual | options)


@pytest.fixture(scope="module")
def usual():
    return study().compute(scheduler="synchronous")


def assert_same(found, expected, rtol=2e-5):
    for name in ("observed", "null", "p_value", "p_global"):
        np.testing.assert_allclose(found[name], expected[name], rtol=rtol, err_msg=name)


def correlation(pixels, cosines):
    modes = 2 * np.arange(LMAX + 1) + 1
    spectra = (hp.anafast(each, lmax=LMAX, iter=0) for each in (pixels * WEIGHTS, WEIGHTS))
    return np.divide(*(legendre.legval(cosines, modes * cl) for cl in spectra))


def by_healpy(pixels):
    """s_half, parity and northern_variance."""
    nodes, weights = legendre.leggauss(200)
    s_half = 0.75 * weights @ correlation(pixels, 0.75 * nodes - 0.25) ** 2
    ell, beam = np.arange(28), BEAM(np.arange(LMAX + 1))
    cl = 2 * np.pi * (weights * correlation(pixels, nodes)) @ legendre.legvander(nodes, 27)
    dl = ell * (ell + 1) * cl / beam[:28] ** 2
    coarse = hp.gauss_beam(np.radians(640 / 60), LMAX) * dsp.pixel_window(16).values[: LMAX + 1]
    smooth = hp.alm2map(hp.almxfl(hp.map2alm(pixels, LMAX, iter=0), coarse / beam), 16)
    seen = hp.alm2map(hp.almxfl(hp.map2alm(WEIGHTS, LMAX), coarse), 16) > 0.9
    north = hp.Rotator(coord=["G", "E"])(VECTORS)[2] > 0
    return s_half, dl[2::2].mean() / dl[3::2].mean(), smooth[seen & north].var()


def dipole_by_healpy(observed, null):
    skies, rows, centres = np.vstack([observed, null]), [], []
    for centre in VECTORS.T:
        disc = hp.query_disc(NSIDE, centre, np.radians(8))
        if WEIGHTS[disc].mean() > 0.1:
            weights = WEIGHTS[disc] / WEIGHTS[disc].sum()
            rows.append((skies[:, disc] - (skies[:, disc] @ weights)[:, None]) ** 2 @ weights)
            centres.append([1, *centre])
    variances = np.transpose(rows)
    excess = variances / variances[1:].mean(0) - 1
    root = 1 / excess[1:].std(0)
    return np.linalg.lstsq(np.array(centres) * root[:, None], excess[0] * root)[0][1:]


@pytest.mark.quick
def test_the_observed_sky_and_the_null_are_measured_as_defined(usual):
    null, three = simulated(12, 2).values, ["s_half", "parity", "northern_variance"]
    np.testing.assert_allclose(usual.observed.sel(statistic=three), by_healpy(SKY.values), 1e-4)
    np.testing.assert_allclose(usual.null.sel(statistic=three)[7], by_healpy(null[7]), 1e-4)
    cosines = np.cos(np.radians(usual.angle.values))
    curves = np.array([correlation(each, cosines) for each in (SKY.values, *null)])
    np.testing.assert_allclose(usual.correlation, curves[0], atol=0.01)
    np.testing.assert_allclose(usual.correlation_mean, curves[1:].mean(0), atol=0.01)
    np.testing.assert_allclose(usual.correlation_std, curves[1:].std(0), atol=0.01)

    dipoles, dipole = usual.sel(statistic="variance_dipole"), dipole_by_healpy(SKY.values, null)
    direction = hp.ang2vec(usual.dipole_longitude.item(), usual.dipole_latitude.item(), lonlat=True)
    np.testing.assert_allclose(dipoles.observed.item() * direction, dipole, atol=1e-4)
    among_the_others = np.linalg.norm(dipole_by_healpy(null[0], null[1:]))
    np.testing.assert_allclose(dipoles.null[0], among_the_others, 1e-3)

    extreme = xr.where(
        usual["tail"] == "low", usual.null <= usual.observed, usual.null >= usual.observed
    )
    np.testing.assert_array_equal(usual.p_value, (extreme.sum("realization") + 1) / 13)
    assert not usual.power_mismatch


def test_verdict_is_for_the_other_study(usual):
    with pytest.raises(DasksparseError, match="result of isotropy_study"):
        dsp.verdict(usual.sel(statistic="s_half"))


@pytest.mark.parametrize(
    ("masked", "expected"),
    [(False, [5850, 0.7975, 0.8048, 718.5]), (True, [1288, 0.8017, 0.6335, 579.6])],
)
def test_planck(data, masked, expected):
    """The values of a separate healpy script. Those of `alignment` are Herold et al.'s too."""
    found = dsp.anomaly_study(
        dsp.open_map(data / "maps/planck_smica_n128.fits", frame="galactic"),
        dsp.read_spectrum(data / "spectra/planck2018_theory.txt"),
        mask=dsp.open_map(data / "maps/planck_common_mask_n128.fits") if masked else None,
        beam=[dsp.gaussian_beam(60), dsp.pixel_window(128)],
        statistics=["s_half", "parity", "alignment", "northern_variance"],
        realizations=4,
        seed=1,
    )
    assert [float(f"{value:.4g}") for value in found.observed.values] == expected


def test_the_variance_dipole_of_planck(data):
    """healpy's discs, and their exact mean on the full sky, give 0.0974 towards (223°, −29°)."""
    found = dsp.anomaly_study(
        dsp.open_map(data / "maps/planck_smica_n128.fits"),
        dsp.read_spectrum(data / "spectra/planck2018_theory.txt"),
        beam=[dsp.gaussian_beam(60), dsp.pixel_window(128)],
        statistics="variance_dipole",
        realizations=16,
        seed=1,
    ).compute()
    assert found.disc_variance_mean.mean() == pytest.approx(3279, rel=0.02)
    _, dipole = hp.fit_dipole(found.disc_variance.values / 3279)
    assert np.linalg.norm(dipole) == pytest.approx(0.0974, abs=1e-4)
    np.testing.assert_allclose(np.ravel(hp.vec2ang(dipole, lonlat=True)), [223, -29], atol=0.5)


def test_p_values_are_uniform_for_skies_of_the_null():
    found = study(simulated(200, 3).assign_attrs(frame="galactic"), realizations=400).compute()
    assert found.p_value.dims == ("observation", "statistic")
    for p in (*found.p_value.values.T, found.p_global.values):
        assert stats.kstest(p, "uniform").statistic < 0.14  # The 1% point for 200 against 400.


def test_a_modulated_sky_is_found_with_its_direction():
    sky = SKY * (1 + 0.4 * VECTORS[1])
    found = study(sky, statistics="variance_dipole", realizations=50).compute()
    assert found.p_value.item() == found.p_global.item() == 1 / 51
    assert abs(found.dipole_longitude - 90) < 20 > abs(found.dipole_latitude)


def test_the_users_functions_get_the_skies_of_simulate_behind_the_mask():
    def spoil(pixels):
        pixels[:] = 0
        return 1

    chosen = [("spoiler", spoil, "low"), ("variance", np.nanvar, "both")]
    found = study(statistics=chosen, noise=CL / 10).compute()
    skies = dsp.simulate(
        CL, realizations=12, seed=2, nside=NSIDE, lmax=LMAX, beam=BEAM, noise=CL / 10
    )
    np.testing.assert_allclose(found.null[:, 1], skies.values[:, WEIGHTS > 0].var(1), 1e-12)
    np.testing.assert_allclose(found.observed, [1, SKY.values[WEIGHTS > 0].var()], 1e-12)
    assert found.p_value[0] == 1


@pytest.mark.parametrize("kind", ["coefficients", "nested maps"])
def test_an_own_ensemble_gives_what_its_spectrum_does(kind, usual):
    null = dsp.simulate(CL, realizations=12, seed=2, beam=BEAM)
    null = null if kind == "coefficients" else dsp.synthesize(null, NSIDE, ordering="NESTED")
    found = study(dsp.reorder(SKY, "NESTED"), null.assign_coords(realization=range(5, 17)))
    assert_same(found.compute(), usual, 1e-4)
    assert found.realization[0] == 5


@pytest.mark.parametrize("factor", [1e-24, 1e20])
def test_any_units_give_the_same_p_values(factor, usual):
    found = study(SKY * factor, CL * factor**2).compute()
    np.testing.assert_allclose(found.null / factor ** np.array([4, 0, 0, 2, 0]), usual.null, 1e-3)
    np.testing.assert_array_equal(found.p_value, usual.p_value)


def test_blank_pixels_are_hidden_in_every_sky():
    seen = WEIGHTS > 0
    blank = study(SKY.where(seen), mask=None, statistics=QUICK).compute()
    assert_same(blank, study(mask=as_map(seen), statistics=QUICK).compute())
    with pytest.raises(DasksparseError, match="null is blank where the observed map is not"):
        study(null=simulated(3, 2).where(seen), mask=None, statistics=QUICK).compute()
    with pytest.warns(DasksparseWarning, match="blank in different places"):
        both = study(
            xr.concat([SKY, SKY.where(seen)], "map"), mask=None, statistics=QUICK
        ).compute()
    assert_same(both.isel(map=0), blank)


def test_remove_fits_the_seen_pixels_of_every_sky():
    chosen = ["s_half", ("mean", lambda pixels: abs(np.nansum(pixels * WEIGHTS)), "low")]
    plain = study(statistics=chosen, remove="dipole").compute()
    moved = study(SKY + 2.7e6 + 3e3 * VECTORS[0], statistics=chosen, remove="dipole").compute()
    np.testing.assert_allclose(moved.observed[0], plain.observed[0], 1e-5)
    assert plain.null[:, 1].max() < 1e-6


@pytest.mark.parametrize(
    "method",
    [{"regularize": {"lam": 30, "scale": "norm"}}, {"inpaint": {"lam": 30, "tol": 1e-3}}],
    ids=["regularize", "inpaint"],
)
def test_remove_comes_before_a_method(method):
    sky = dsp.simulate(CL[:13], seed=1, nside=NSIDE).compute()
    how = {"statistics": QUICK, "lmax": 12, "beam": None, "realizations": 1, "remove": "dipole"}
    plain, moved = (
        study(each, **how, **method).observed for each in (sky, sky + 2.7e6 + 3e3 * VECTORS[0])
    )
    np.testing.assert_allclose(moved, plain, 1e-4)


@pytest.mark.parametrize(("method", "changes"), [("group", False), ("l1", True)])
def test_on_the_full_sky_only_l1_changes_the_alignment(method, changes):
    cl, how = CL[:9], {"statistics": "alignment", "realizations": 6, "seed": 2}
    sky = dsp.simulate(cl, seed=1, nside=32)
    before = dsp.anomaly_study(sky, cl, **how).compute()
    after = dsp.anomaly_study(sky, cl, regularize={"lam": 10, "method": method}, **how).compute()
    for name in ("observed", "null"):
        change = abs(after[name] - before[name]).max()
        assert change > 0.01 if changes else change < 1e-3


@pytest.mark.parametrize("method", ["regularize", "inpaint"])
def test_a_method_acts_on_the_observed_sky_and_on_the_null(method):
    options = {"lam": 30, "tol": 1e-3} if method == "inpaint" else {"sparsity": 0.3}
    skies = dsp.simulate(CL[:13], realizations=4, seed=2, nside=NSIDE).compute()
    how = {"statistics": QUICK, "lmax": 12, "beam": None}
    found = study(skies[3], realizations=3, **how, **{method: options}).compute()
    if method == "inpaint":
        fit, mask = dsp.inpaint(skies, mask=MASK, lmax=12, **options), None
    else:
        fit, mask = dsp.regularize(dsp.analyze(skies, 12), **options), MASK
    treated = dsp.synthesize(fit, NSIDE).compute()
    assert_same(found, study(treated[3], treated[:3], mask=mask, **how).compute())


def test_inpaint_may_keep_the_seen_pixels():
    sky = dsp.simulate(CL[:13], seed=1, nside=NSIDE).compute()
    seen = int(WEIGHTS.argmax())
    how = {"lmax": 12, "beam": None, "realizations": 1}
    options = {"lam": 30, "tol": 1e-3, "keep_seen": True}
    found = study(sky, statistics=("pixel", lambda map: map[seen], "low"), inpaint=options, **how)
    np.testing.assert_allclose(found.observed[0], sky.values[:, seen], 1e-12)


@pytest.mark.parametrize("reference", [10, 16, 100])
def test_an_extended_study_is_the_larger_study(reference, monkeypatch, tmp_path):
    monkeypatch.setattr(measuring, "REFERENCE_SKIES", reference)
    seen = []
    chosen = ["s_half", "variance_dipole", ("count", lambda sky: seen.append(1) or 1, "low")]
    dsp.save(study(statistics=chosen).sortby("statistic"), tmp_path / "small.zarr")
    small = dsp.open_store(tmp_path / "small.zarr")
    larger = study(statistics=chosen, realizations=20, seed=None, extend=small)
    seen.clear()
    larger = larger.compute()
    assert len(seen) == 1 + (8 if reference <= 12 else 20)
    xr.testing.assert_allclose(larger, study(statistics=chosen, realizations=20), rtol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 3},
        {"mask": None},
        {"mask": as_map(WEIGHTS[::-1])},
        {"observed": SKY * 1.01},
        {"statistics": QUICK},
        {"remove": "monopole"},
        {"realizations": 12},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_extension_must_be_of_the_same_study(change, usual):
    with pytest.raises(DasksparseError, match="extend"):
        study(**{"realizations": 20, "extend": usual} | change)


@pytest.mark.filterwarnings("ignore:The observed map has a monopole")
def test_an_extension_knows_a_mask_that_the_observed_values_do_not_show():
    peak = QUICK[2:]
    wider = MASK.where(SKY.median() < SKY, 0)
    small = study(statistics=peak).compute()
    assert small.sky_fraction == pytest.approx(WEIGHTS.mean())
    assert small.observed == study(statistics=peak, mask=wider).observed
    with pytest.raises(DasksparseError, match="Give the same mask"):
        study(statistics=peak, mask=wider, realizations=20, extend=small)


@pytest.mark.filterwarnings("ignore:HEALPix at nside 16")
@pytest.mark.parametrize("count", [4000, 20_000, 100_000])
@pytest.mark.parametrize("kind", ["spectrum", "maps", "regularized"])
def test_a_long_study_runs_in_parts(kind, count):
    options = {
        "spectrum": {"realizations": count},
        "maps": {"null": simulated(count, 2)},
        "regularized": {"realizations": count, "regularize": {"lam": 1}},
    }[kind]
    assert parts_of(study(**options)) >= 8


def test_parts_give_the_same_study(monkeypatch, tmp_path):
    monkeypatch.setattr(measuring, "REFERENCE_SKIES", 80)
    monkeypatch.setattr(measuring, "_block_size", lambda *_: 4)
    lazy = study(statistics=["s_half", "variance_dipole"], realizations=160)
    with dsp.configure(memory="8GB"):
        assert parts_of(lazy) > 2
        dsp.save(lazy, tmp_path / "parts.zarr")
    xr.testing.assert_equal(dsp.open_store(tmp_path / "parts.zarr").compute(), lazy.compute())
    plain = study(statistics="s_half", realizations=160)
    np.testing.assert_allclose(lazy.null[:, :1], plain.null, 1e-5)


def test_it_is_lazy_and_the_scheduler_does_not_matter(usual):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = study()
    xr.testing.assert_identical(lazy.compute(scheduler="threads"), usual)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (SKY / 1000, {}, r"e-0[67] times the null's power at ℓ = 2 to 15.*Check the units"),
        (SKY, {"beam": None}, "power at ℓ = 16 to 47.*beam"),
        (SKY + 100, {}, "a monopole or a dipole"),
        (SKY, {"lmax": 8}, "power above lmax = 8"),
    ],
    ids=["units", "beam", "monopole", "lmax"],
)
def test_a_map_far_from_the_null_gives_a_warning(observed, options, message):
    with pytest.warns(DasksparseWarning, match=message):
        found = study(observed, statistics="alignment", **options).compute()
    assert "far from the null's" in anomaly_notes(found)[-1]


@pytest.mark.parametrize("factor", [0, 10])
def test_what_lies_under_the_mask_gives_a_warning_only_where_it_spreads(factor):
    sky = SKY * np.where(WEIGHTS > 0, 1, factor)
    with pytest.warns(DasksparseWarning, match="Under the mask.* northern_variance spreads"):
        study(sky, statistics="northern_variance").p_value.compute()
    with pytest.warns(DasksparseWarning, match="Under the mask.* the method spreads"):
        study(sky, statistics="alignment", lmax=32, regularize={"lam": 1}).observed.compute()
    study(sky, statistics="alignment").p_value.compute()
    study(sky.where(WEIGHTS > 0), statistics="northern_variance").p_value.compute()


COARSE = as_map(np.ones(768), frame="galactic")
REFUSED = {
    "does not state its frame": {"observed": SKY.drop_attrs(deep=False)},
    "parity needs a map of nside 16": {"observed": COARSE, "mask": None, "lmax": None},
    "northern_variance needs the degrees up to 47": {"lmax": None},
    "parity needs ℓ = ": {"beam": dsp.gaussian_beam(1500)},
    "in K and the null in uK": {
        "observed": SKY.assign_attrs(units="K"),
        "null": xr.DataArray(CL, dims="ell", attrs={"units": "uK^2"}),
    },
    "the mask in the ecliptic": {"mask": MASK.assign_attrs(frame="ecliptic")},
    "the null in the ecliptic": {"null": simulated(12, 2).assign_attrs(frame="ecliptic")},
    "the null's maps 8": {"null": dsp.simulate(CL, realizations=12, nside=8)},
    "seed applies to a spectrum": {"null": simulated(12, 2), "seed": 1},
    "noise apply to a spectrum": {"null": simulated(12, 2), "noise": CL},
    "take the mean": {"null": dsp.power_spectrum(simulated(12, 2))},
    "inpaint takes a dict": {"inpaint": {"lam": 1, "validate": True}},
    "one ensemble": {"null": simulated(12, 2).expand_dims(band=2)},
    "one scalar field": {"observed": SKY.expand_dims(field=["I", "Q", "U"])},
    "and so one mask": {"mask": MASK.expand_dims(cut=2)},
    "needs realizations": {"realizations": None},
    "10 or more realizations": {"realizations": 9},
    "must be one of s_half": {"statistics": ["s_quarter"]},
    "statistics is empty": {"statistics": []},
    "Give each once": {"statistics": ["parity", "parity"]},
    r"\(name, function, tail\)": {"statistics": [np.nanvar]},
    "tail of 'v'": {"statistics": ("v", np.nanvar, "upper")},
    "another name": {"statistics": [("parity", np.nanvar, "low")]},
    "not both": {"regularize": {"lam": 1}, "inpaint": {"lam": 1}},
    "regularize takes a dict": {"regularize": {"lambda": 1}},
    "run along 'lam'": {"regularize": {"lam": [1, 2]}, "lmax": 8, "statistics": "s_half"},
    "dimension 'statistic'": {"observed": SKY.expand_dims("statistic")},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_at_the_call(message):
    with pytest.raises(DasksparseError, match=message):
        study(**REFUSED[message])


POLE = hp.ang2vec(96.4, 29.8, lonlat=True)
FAILING = {
    "No pixel is seen": {"mask": MASK * 0},
    "s_half needs the correlation function at": {"mask": as_map(VECTORS[2] > 0.3)},
    "north of the ecliptic": {
        "mask": as_map(POLE @ VECTORS < 0),
        "statistics": "northern_variance",
    },
    "needs 12 discs": {"mask": as_map(np.arange(3072) == 99), "statistics": "variance_dipole"},
    "skies differ": {"null": SKY.expand_dims(realization=12), "statistics": "variance_dipole"},
    "'v' is nan.*np.nanvar": {"statistics": ("v", np.var, "low")},
    "one real number": {"statistics": ("v", np.isnan, "low")},
}


@pytest.mark.filterwarnings("ignore:The observed map has")
@pytest.mark.parametrize("message", FAILING)
def test_refusals_of_the_data(message):
    with pytest.raises(DasksparseError, match=message):
        study(**FAILING[message]).compute()


@pytest.mark.parametrize("offset", [40, 2.7e6])
def test_an_offset_behind_the_mask_is_noticed_and_marks_its_own_map_only(offset):
    skies = as_map(np.stack([SKY.values, SKY.values + offset]), frame="galactic")
    with pytest.warns(dsp.DasksparseWarning, match="at index 1 has a monopole or a dipole"):
        found = study(skies, statistics="s_half").compute()
    assert found["power_mismatch"].values.tolist() == [False, True]


@pytest.mark.parametrize("dim", ["m", "ell"])
def test_maps_may_not_run_along_a_dimension_of_coefficients(dim):
    with pytest.raises(DasksparseError, match=f"cannot run along '{dim}'"):
        study(xr.concat([SKY, SKY], dim))


@pytest.mark.parametrize("mask", [None, MASK], ids=["whole", "masked"])
def test_power_above_lmax_matters_to_a_statistic_of_pixels(mask):
    rough = [("rough", lambda sky: np.nanstd(np.diff(sky)), "high")]
    skies, whole = as_map(simulated(6, 5).values), {"mask": mask}
    with pytest.warns(DasksparseWarning, match="more power above lmax = 40"):
        assert study(skies, statistics=rough, lmax=40, **whole)["power_mismatch"].values.all()
    assert not study(skies, statistics=rough, **whole)["power_mismatch"].values.any()
    assert not study(skies, statistics="s_half", lmax=40, **whole)["power_mismatch"].values.any()


def test_a_mask_that_leaves_few_northern_pixels_gives_a_warning():
    riddled = as_map(1.0 * ((np.arange(SKY.size) % 5 > 0) | (VECTORS[2] > 0.9)))
    with pytest.warns(DasksparseWarning, match="northern_variance rests on"):
        study(mask=riddled, statistics="northern_variance").compute()


def test_the_table_of_several_maps_has_their_p_values(tmp_path):
    found = study(simulated(3, 5), statistics=QUICK).compute()
    dsp.export(found, tmp_path / "several.csv")
    table = pd.read_csv(tmp_path / "several.csv").set_index(["observation", "statistic"])
    assert len(table) == 9
    for name in ("observed", "p_value"):
        assert table[name][2, "peak"] == pytest.approx(found[name][2].sel(statistic="peak").item())
