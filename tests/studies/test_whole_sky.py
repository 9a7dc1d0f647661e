import html
import re

import ducc0
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
from truth import assert_close, packed_alm

import dasksparse as dsp
from dasksparse.cli.main import run
from dasksparse.kernels.isotropy import rayleigh
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.transforms import real
from dasksparse.plot.projection import directions, position

LMAX, NSIDE = 24, 16
CL = np.r_[0, 0, 1 / np.arange(2, LMAX + 1) ** 2]
AXIS = hp.ang2vec(342, -46, lonlat=True)
Z = AXIS @ np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
ELL, M = hp.Alm.getlm(LMAX)


def run_of(packed, lmax):
    square = np.zeros((lmax + 1, lmax + 1), complex)
    square[hp.Alm.getlm(lmax)] = packed
    return real.from_complex(square)


def whitened(packed, last):
    cl = hp.alm2cl(packed)
    ell = np.arange(cl.size)
    kept = (ell >= 2) & (ell <= last)
    return hp.almxfl(packed, kept * np.sqrt(4 * np.pi / cl / np.sum(kept * (2 * ell + 1))))


@pytest.mark.parametrize("lmax", [5, 24, 51])
def test_the_patterns_are_those_that_healpy_finds(lmax):
    sky, nside = packed_alm(lmax, 3), 64 if lmax < 50 else 128
    plain = hp.almxfl(sky, np.arange(lmax + 1) > 0)
    plain /= hp.alm2map(plain, nside).std()
    white, low = whitened(sky, lmax), whitened(sky, rayleigh.kurtosis_lmax(lmax))
    t, w, v = (hp.alm2map(each, nside) for each in (plain, white, low))
    x, y = hp.alm2map_spin([white, 0 * white], nside, 1, lmax)
    mean, variance, whitened_variance, kurtosis = (
        hp.map2alm(g, 16, iter=1) for g in (t, t**2, w**2, v**4 - 6 * v**2)
    )
    e, b = hp.map2alm([0 * t, x**2 - y**2, 2 * x * y], 16, iter=1)[1:]
    expected = np.array(
        [run_of(g, 16) for g in (mean, variance, whitened_variance, e, b, kurtosis)]
    )
    expected[:, 0] = 0
    for found, right in zip(
        rayleigh.patterns(run_of(sky, lmax)[None], lmax)[0], expected, strict=True
    ):
        assert_close(found, right, 3e-3)


def sky_test(values, lmax):
    means = {name: each / len(values) for name, each in rayleigh.sums(values, lmax).items()}
    return rayleigh.conclusions(means, len(values))


@pytest.mark.parametrize("lmax", [3, 35, 50])
def test_the_test_is_the_same_in_any_axes(lmax):
    skies = packed_alm(lmax, 1, lead=(4,))
    turned = [ducc0.sht.rotate_alm(sky, lmax, 0.3, 1.1, 2.5) for sky in skies]
    ours, theirs = (
        sky_test(np.array([run_of(sky, lmax) for sky in each]), lmax) for each in (skies, turned)
    )
    assert_close(ours["rayleigh"], theirs["rayleigh"], 1e-9)


@pytest.mark.parametrize("degrees", [range(2, 9), [4]], ids=["several", "one"])
def test_each_p_value_is_uniform_if_isotropic(degrees):
    """One degree leaves many multipoles with nothing but rounding, which has no direction."""
    skies = Gaussian(np.isin(np.arange(9), degrees) * 1.0, 1).coefficients(np.arange(2000))
    tests = [sky_test(each, 8) for each in skies.reshape(40, 50, -1)]
    p = np.concatenate([each["p_value_by_multipole"][each["rayleigh"] > 0] for each in tests])
    assert stats.kstest(p, "uniform").statistic < 0.05
    assert sum(each["p_value_sky"] < 0.05 for each in tests) <= 5


@pytest.fixture(scope="module")
def skies():
    return dsp.to_healpy(dsp.simulate(CL, realizations=100, seed=1))


@pytest.fixture(scope="module")
def maps(skies):
    return np.array([hp.alm2map(sky, NSIDE) for sky in skies])


def study_of(maps, **how):
    ensemble = dsp.as_map(maps, ordering="RING", dims="realization", frame="galactic")
    return dsp.isotropy_study(ensemble, method="none", **how).compute()


def about_the_axis(skies):
    (theta,), (phi,) = hp.vec2ang(AXIS)
    turned = np.array([ducc0.sht.rotate_alm(sky, LMAX, 0, theta, phi) for sky in skies])
    return dsp.isotropy_study(dsp.from_healpy(turned, dims="realization"), method="none").compute()


def named_place(verdict):
    place = re.search(r"\((\d+)°, (−?\d+)°\)", verdict).groups()
    return hp.ang2vec(*(int(each.replace("−", "-")) for each in place), lonlat=True)


def crosses(ax):
    return [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "X"]


def drawn(study, **how):
    return dsp.plot.isotropy_map(study, ax=Figure().subplots(), **how)


@pytest.fixture(scope="module")
def holed(maps):
    return study_of(maps * (np.cos(np.radians(40)) > Z))


def test_a_hole_is_named_and_mapped(holed):
    verdict = dsp.verdict(holed)
    assert holed.p_value < 1e-12
    assert re.search(r"variance, at multipoles .*1 .* about 40° of .* galactic, .* lower", verdict)
    assert named_place(verdict) @ AXIS > np.cos(np.radians(3))
    ax = drawn(holed, quantity="variance")
    inside, theta, phi = directions(400)
    values, z = ax.images[0].get_array()[inside], hp.ang2vec(theta, phi) @ AXIS
    assert values[z > 0.85].mean() == pytest.approx(-100, abs=10)
    assert values[z < 0].mean() == pytest.approx(100 * (1 / 0.883 - 1), abs=3)
    cross = -np.array(hp.projector.MollweideProj(flipconv="geo").vec2xy(AXIS)) * [1, -1]
    np.testing.assert_allclose(crosses(ax), [cross], atol=0.06)


def test_a_dipole_has_its_size_and_its_sign(maps):
    verdict = dsp.verdict(study_of(maps * (1 + 0.1 * Z), lmax=LMAX))
    assert "whitened variance, at multipole 1 (" in verdict
    # The variance is 1 + 0.2 z, which is 10% higher over a hemisphere.
    size, way = re.search(r"variance is ([\d.]+)% (\w+)", verdict).groups()
    assert float(size) == pytest.approx(10, abs=2.5)
    assert named_place(verdict) @ AXIS * {"higher": 1, "lower": -1}[way] > 0.95


def test_a_fixed_source_is_a_departure_in_the_mean(maps):
    verdict = dsp.verdict(study_of(maps + maps.std() * (Z > 0.95)))
    assert re.search("is in the mean, .* the mean is higher", verdict)
    assert named_place(verdict) @ AXIS > 0.99


def test_heavy_tails_at_constant_variance_show_in_the_kurtosis():
    rng = np.random.default_rng(0)
    flat = dsp.simulate(np.ones(17), realizations=300, seed=2, nside=NSIDE).values
    gain = np.sqrt(1 + 0.9 * rng.choice([-1, 1], (300, 1)) * (Z > 0.8))
    verdict = dsp.verdict(study_of(flat * gain, lmax=16))
    assert re.search("is in the kurtosis, .* heavier", verdict)
    assert named_place(verdict) @ AXIS > 0.97


def test_a_preferred_direction_is_named(skies):
    """Waves that run round the axis, with m near ℓ, have crests that point along it."""
    verdict = dsp.verdict(about_the_axis(skies * (1 + 0.1 * (M / np.maximum(ELL, 1)) ** 2)))
    assert re.search(r"direction \(stretch\), at multipole 2 .* towards .* opposite", verdict)
    assert abs(named_place(verdict) @ AXIS) > 0.95


def test_the_sticks_lie_along_sheared_features(skies):
    """T(θ, φ − 0.3 cos θ) is drawn out from south-west to north-east, at constant variance."""
    theta, phi = hp.pix2ang(NSIDE, np.arange(Z.size))
    where = np.stack([theta, (phi - 0.3 * np.cos(theta)) % (2 * np.pi)], -1)
    how = {"spin": 0, "lmax": LMAX, "loc": where, "epsilon": 1e-6}
    sheared = [ducc0.sht.synthesis_general(alm=sky[None], **how)[0] for sky in skies]
    study = study_of(np.array(sheared), lmax=20)
    assert "(twist), at multipole" in dsp.verdict(study)
    sticks = np.array(drawn(study).collections[0].get_segments())
    start, end = sticks[np.argmin(np.abs(sticks.mean(1)).sum(1))]
    west, north = end - start
    assert north / west == pytest.approx(-1, abs=0.4)


def test_places_are_drawn_where_the_image_has_them():
    inside, theta, phi = directions(40)
    rows, columns = np.nonzero(inside)
    assert_close(position(theta, phi), [(columns + 0.5) / 10 - 2, (rows + 0.5) / 10 - 1], 1e-5)


def test_the_errors_of_analysis_in_empty_degrees_are_no_departure(maps):
    study = study_of(maps + 100)
    assert study.test_lmax == 2 * NSIDE > LMAX
    assert_close(study.rayleigh, study_of(maps, lmax=LMAX).rayleigh, 1e-3)
    ax = drawn(study, quantity="twist")
    assert "no more than noise" in ax.get_title()
    assert not crosses(ax)


def test_test_lmax_sets_what_is_seen(skies):
    fine = dsp.from_healpy(skies * np.where((ELL > 12) & (M < 4), 1.5, 1), dims="realization")
    coarse = dsp.isotropy_study(fine[:50], method="none", test_lmax=12).compute()
    assert dsp.isotropy_study(fine[:50], method="none").p_value_sky < 1e-9
    assert "saw the degrees up to 12 of 24" in dsp.verdict(coarse, level=1e-9)
    extended = dsp.isotropy_study(fine, method="none", extend=coarse)
    assert_close(extended.rayleigh, dsp.isotropy_study(fine, method="none", lmax=12).rayleigh, 1e-9)
    with pytest.raises(dsp.DasksparseError, match="has test_lmax 12, not 20"):
        dsp.isotropy_study(fine, method="none", test_lmax=20, extend=coarse)
    with pytest.raises(dsp.DasksparseError, match="test_lmax"):
        dsp.isotropy_study(fine, method="none", test_lmax=25)
    assert dsp.isotropy_study(np.ones(600), lam=1, realizations=50).test_lmax == 512


@pytest.mark.parametrize("lmax", [0, 1])
def test_fields_too_small_to_whiten(lmax):
    study = dsp.isotropy_study(np.ones(lmax + 1), method="none", realizations=50, seed=1).compute()
    assert study.p_value > 0.05
    assert study.pattern_present.sum() == 2 * lmax


def test_the_verdict_follows_labels(holed):
    backwards = {dim: slice(None, None, -1) for dim in ("quantity", "multipole", "harmonic")}
    assert dsp.verdict(holed.isel(backwards).transpose()) == dsp.verdict(holed)
    with pytest.raises(dsp.DasksparseError, match="whole isotropy study"):
        dsp.verdict(holed.isel(quantity=[0, 1]))


def test_the_terminal_and_the_report_say_what_and_where(holed, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dsp.save(holed, "holed.zarr")
    assert run(["info", "holed.zarr"]) == run(["report", "holed.zarr", "page.html"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"whitened variance +\d+ +< 1e-12", printed)
    with open("page.html", encoding="utf-8") as page:
        assert dsp.verdict(holed) in printed
        assert dsp.verdict(holed) in html.unescape(page.read())


def test_a_study_of_the_six_points_alone_is_read_and_extended():
    how = {"lam": 1, "method": "l1", "seed": 1}
    study = dsp.isotropy_study(np.ones(5), realizations=300, **how).compute()
    # What a release without the whole-sky test stored for these arguments.
    assert study.attrs["recipe"] == "26d95d4c57c26fafff45ffa9c59bbe8a"
    assert study.p_value_points == pytest.approx(3.394035658879877e-05, rel=1e-6)
    old = study.drop_dims(["quantity", "multipole", "harmonic"])
    old = old.assign(p_value=old.p_value_points).drop_vars(
        ["p_value_sky", "p_value_points", "test_lmax", "sample_size", "recipe_id"]
    )
    assert "at the six points is in" in dsp.verdict(old, level=0.5)
    extended = dsp.isotropy_study(np.ones(5), realizations=400, extend=old, **how)
    xr.testing.assert_allclose(extended, dsp.isotropy_study(np.ones(5), realizations=400, **how))


def test_the_verdict_names_both_ends_of_a_dipole_and_the_belt_of_a_mask(maps):
    cold = dsp.verdict(study_of(maps - 0.2 * maps.std() * (Z > 0.985)))
    lower = re.search(r"lower about (\(.*?\))|(\([^(]*\))[ a-z]*, the mean is lower", cold)
    assert named_place(lower[1] or lower[2]) @ AXIS > 0.98
    assert "lower in the belt" in dsp.verdict(study_of(maps * (abs(Z) > 0.3)))
