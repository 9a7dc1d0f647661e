import json

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp
from dasksparse.cli.main import run

NSIDE, LMAX = 8, 16
STOKES = truth.noise_map(NSIDE, lead=(3,))
TEB = hp.map2alm(STOKES, LMAX)
LAM = {"T": 0.5, "E": 0.3, "B": 0.6}


@pytest.fixture(params=["whole", "blocked"])
def route(request):
    with truth.path(request.param):
        yield


def polarised(values=STOKES):
    return dsp.as_map(values, ordering="RING", dims="field")


def harmonic(packed=TEB):
    return dsp.from_healpy(packed, dims="field")


def by_field(values):
    return xr.DataArray(list(values.values()), {"field": list(values)})


def shrunk(lam=LAM, beta=(1, 1, 1)):
    return np.array(
        [truth.regularized(a, lam[name], b) for a, name, b in zip(TEB, "TEB", beta, strict=True)]
    )


def random_teb(lmax):
    packed = truth.packed_alm(lmax, lead=(3,))
    packed[1:, hp.Alm.getlm(lmax)[0] < 2] = 0
    return packed


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("nside", "lmax", "iterations"),
    [(1, 2, 3), (6, 12, 3), (16, 32, 0), (64, 128, 3), (64, 2, 3), (64, 77, 8), (160, 320, 3)],
)
def test_analysis_matches_healpy(nside, lmax, iterations):
    stokes = truth.noise_map(nside, lead=(3,))
    alm = dsp.analyze(polarised(stokes), lmax, iterations=iterations)
    assert alm.field.values.tolist() == ["T", "E", "B"]
    assert_close(dsp.to_healpy(alm), hp.map2alm(stokes, lmax, iter=iterations), 1e-10)


@pytest.mark.usefixtures("route")
def test_analysis_of_a_source_at_the_pole():
    """Spin-2 harmonics with m = 2 do not vanish there, and the quadrature is at its worst."""
    stokes = np.zeros((3, 12 * 128**2))
    stokes[1, 0], stokes[2, -2] = 1, -2
    assert_close(dsp.to_healpy(dsp.analyze(polarised(stokes))), hp.map2alm(stokes, 256), 1e-10)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(("nside", "lmax"), [(1, 2), (6, 20), (64, 128), (32, 700)])
@pytest.mark.filterwarnings("ignore:.*higher degrees alias")
def test_synthesis_matches_healpy(nside, lmax):
    packed = random_teb(lmax)
    sky = dsp.synthesize(harmonic(packed), nside)
    assert sky.field.values.tolist() == ["I", "Q", "U"]
    assert_close(sky, hp.alm2map(packed, nside), 1e-10)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("kept", [(1, 0, 0), (0, 1, 0), (0, 0, 1)])
@pytest.mark.filterwarnings("ignore:.*higher degrees alias")
def test_synthesis_when_fields_vanish(kept):
    packed = random_teb(40) * np.array(kept)[:, None] * (hp.Alm.getlm(40)[0] < 9)
    assert_close(dsp.synthesize(harmonic(packed), 8), hp.alm2map(packed, 8), 1e-10)


@pytest.mark.usefixtures("route")
def test_nested_maps_and_a_tolerance():
    packed = random_teb(LMAX)
    sky = dsp.synthesize(harmonic(packed), 64, ordering="NESTED")
    assert_close(sky, hp.reorder(hp.alm2map(packed, 64), r2n=True), 1e-10)
    alm = dsp.analyze(sky, LMAX, tol=1e-12).compute()
    assert alm.converged.values.tolist() == [True] * 3
    assert_close(dsp.to_healpy(alm), packed, 1e-10)


@pytest.mark.parametrize("count", [20, 768])
def test_values_at_points(count):
    pixels = np.linspace(0, 767, count).astype(int)
    values = dsp.evaluate(harmonic(), *hp.pix2ang(NSIDE, pixels))
    assert values.field.values.tolist() == ["I", "Q", "U"]
    assert_close(values, hp.alm2map(TEB, NSIDE)[:, pixels], 1e-10)


@pytest.mark.usefixtures("route")
def test_fortran_coefficients_give_the_fortran_map(data):
    sky = dsp.synthesize(dsp.open_alm(data / "alm/synfast_teb_l256.fits", hdu="TEB"), 128)
    expected = dsp.open_map(data / "maps/synfast_n128.fits", column="IQU")
    assert sky.field.values.tolist() == expected.field.values.tolist()
    for ours, theirs in zip(sky.values, expected.values, strict=True):
        assert_close(ours, theirs, 3e-7)  # The files are in float32.


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("order", [(2, 0, 1), (1, 2, 0), (0, 2, 1), (2, 1)])
def test_fields_in_any_order(order):
    alm = dsp.analyze(polarised().isel(field=list(order)))
    assert alm.field.values.tolist() == ["TEB"[index] for index in order]
    assert_close(dsp.to_healpy(alm), TEB[list(order)], 1e-10)
    assert_close(dsp.synthesize(alm, NSIDE), hp.alm2map(TEB, NSIDE)[list(order)], 1e-10)


def test_other_fields_are_scalars_beside_q_and_u():
    sky = polarised().assign_coords(field=["dust", "Q", "U"])
    alm = dsp.analyze(sky)
    assert alm.field.values.tolist() == ["dust", "E", "B"]
    assert_close(dsp.to_healpy(alm), TEB, 1e-10)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("dims", [("realization", "field"), ("field", "realization")])
@pytest.mark.parametrize("chunks", [{}, {"field": 1, "realization": 2}])
def test_ensembles(dims, chunks):
    skies = truth.noise_map(NSIDE, lead=(3, 3))
    sky = dsp.as_map(skies, ordering="RING", dims=["realization", "field"])
    sky = sky.assign_coords(field=list("IQU")).transpose(*dims, ...).chunk(chunks)
    with truth.no_computing():
        alm = dsp.analyze(sky)
        again = dsp.synthesize(alm, NSIDE)
    assert alm.dims[:2] == again.dims[:2] == dims
    expected = np.array([hp.map2alm(each, LMAX) for each in skies])
    assert_close(dsp.to_healpy(alm.transpose("realization", ...)), expected, 1e-10)
    rebuilt = [hp.alm2map(each, NSIDE) for each in expected]
    assert_close(again.transpose("realization", ...), rebuilt, 1e-10)


@pytest.mark.parametrize("fields", ["Q", "U", ["Q"], ["I", "U"]])
def test_q_or_u_alone_is_a_scalar_only_on_request(fields):
    sky = polarised().sel(field=fields)
    with pytest.raises(dsp.DasksparseError, match=r"spin-2.*scalar=True"):
        dsp.analyze(sky)
    alm = dsp.analyze(sky, scalar=True)
    assert alm.field.variable.equals(sky.field.variable)
    assert_close(dsp.to_healpy(alm).reshape(-1), np.ravel(hp.map2alm(sky.values, LMAX, pol=False)))


@pytest.mark.parametrize("rename", [{"field": "stokes"}, {"field": "pol"}])
def test_q_and_u_along_another_dimension_are_not_scalars(rename):
    sky = polarised().rename(rename)
    if "stokes" in sky.dims:
        assert_close(dsp.to_healpy(dsp.analyze(sky)), TEB, 1e-10)
    else:
        with pytest.raises(dsp.DasksparseError, match="`field` dimension"):
            dsp.analyze(sky)


def test_e_and_b_as_scalar_maps():
    sky = dsp.synthesize(harmonic(), NSIDE, scalar=True)
    assert sky.field.values.tolist() == ["T", "E", "B"]
    assert_close(sky, hp.alm2map(TEB, NSIDE, pol=False))


def test_refusals():
    with pytest.raises(dsp.DasksparseError, match="lmax ≥ 2"):
        dsp.analyze(polarised(), 1)
    for names in ("QQU", "EQU"):
        with pytest.raises(dsp.DasksparseError, match="comes twice"):
            dsp.analyze(polarised().assign_coords(field=list(names)))
    with pytest.raises(dsp.DasksparseError, match=r"labelled.*one value for each"):
        dsp.regularize(harmonic(), lam=by_field({"I": 1, "Q": 1, "U": 1}))


@pytest.mark.usefixtures("route")
def test_a_blank_pixel_in_u_alone():
    stokes = STOKES.copy()
    stokes[2, 5] = np.nan
    with pytest.raises(dsp.DasksparseError, match="1 blank"):
        dsp.analyze(polarised(stokes)).compute()
    alm = dsp.analyze(polarised(stokes), blank="zero")
    assert_close(dsp.to_healpy(alm), hp.map2alm(np.nan_to_num(stokes), LMAX), 1e-10)


@pytest.mark.parametrize(("convention", "sign"), [("COSMO", 1), ("IAU", -1)])
def test_polcconv(tmp_path, convention, sign):
    path, stored = tmp_path / "sky.fits", STOKES * [[1], [1], [sign]]
    hp.write_map(path, stored, dtype=float, extra_header=[("POLCCONV", convention)])
    sky = dsp.open_map(path, column="IQU")
    assert_close(dsp.to_healpy(dsp.analyze(sky)), TEB, 1e-10)
    dsp.export(sky, tmp_path / "out.fits")
    values, header = hp.read_map(tmp_path / "out.fits", field=None, h=True)
    assert dict(header)["POLCCONV"] == "COSMO"
    assert_close(values, STOKES)


@pytest.mark.usefixtures("route")
def test_each_field_has_its_own_lam_and_beta():
    beta = (1.0 + np.arange(LMAX + 1)) ** np.array([[0], [0.2], [-0.1]])
    weights = xr.DataArray(beta, {"field": list("TEB")}, ("field", "ell")).isel(field=[1, 2, 0])
    fit = dsp.regularize(dsp.analyze(polarised()), lam=by_field(LAM)[::-1], beta=weights)
    assert ((fit.degrees_kept > 0) & (fit.degrees_kept < LMAX)).all()
    assert_close(dsp.to_healpy(fit.alm), shrunk(beta=beta), 1e-10)


def test_regularizing_commutes_with_rotation():
    angles, turned = (0.3, 1.1, -2.0), TEB.copy()
    hp.rotate_alm(turned, *angles)
    first = dsp.regularize(harmonic(turned), lam=by_field(LAM), scale="norm").alm
    fit = dsp.regularize(harmonic(), lam=by_field(LAM), scale="norm")
    assert_close(dsp.rotate(fit.alm, *angles), first, 1e-10)


@pytest.mark.lowest
def test_regularized_maps_turn_with_the_sky():
    """Half a turn about the x axis permutes the pixels, and leaves Q and U as they are."""
    x, y, z = hp.pix2vec(NSIDE, np.arange(STOKES.shape[1]))
    turn = hp.vec2pix(NSIDE, x, -y, -z)

    def regularized(stokes):
        fit = dsp.regularize(dsp.analyze(polarised(stokes)), lam=by_field(LAM))
        return dsp.synthesize(fit.alm, NSIDE).values

    assert_close(regularized(STOKES[:, turn]), regularized(STOKES)[:, turn], 1e-10)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_map_errors(order):
    fit = dsp.regularize(harmonic(), lam=by_field(LAM), scale="norm")
    errors = dsp.map_errors(polarised().isel(field=order), fit, fourier=harmonic()).compute()
    gamma = [np.linalg.norm(truth.norms(a)) for a in [*TEB, *shrunk()]]
    scaled = shrunk() * np.divide(gamma[:3], gamma[3:])[:, None]
    assert errors.stokes.values.tolist() == ["I", "Q", "U"]
    for suffix, packed in {"": scaled, "_unscaled": shrunk(), "_fourier": TEB}.items():
        error = hp.alm2map(packed, NSIDE) - STOKES
        assert_close(errors["l2_error" + suffix], np.sqrt(4 * np.pi * np.mean(error**2, 1)))
        assert_close(errors["linf_error" + suffix], abs(error).max(1))


class TestCommands:
    ELL = np.arange(LMAX + 1)
    CL = (1.0 + ELL) ** np.array([[-1.0], [-1.2], [-0.9]])

    @pytest.fixture(autouse=True)
    def files(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        hp.write_map("sky.fits", STOKES, dtype=float)
        hp.write_alm("alm.fits", list(TEB))
        np.savetxt("cl.txt", np.c_[self.ELL, self.CL[::-1].T], header="ell BB EE TT")
        np.savetxt("b=1,2.txt", np.c_[self.ELL, 1 + self.ELL / 50], header="ell beta")

    def fitted(self, options, source="sky.fits --column IQU"):
        assert run(f"regularize {source} fit.zarr {options}".split()) == 0
        return dsp.open_store("fit.zarr")

    def test_analyze_and_synthesize(self):
        assert run(["analyze", "sky.fits", "a.fits", "--column", "IQU"]) == 0
        assert_close(hp.read_alm("a.fits", (1, 2, 3)), TEB, 1e-10)
        assert run(["synthesize", "a.fits", "b.fits", "--hdu", "TEB"]) == 0
        assert_close(hp.read_map("b.fits", field=None), hp.alm2map(TEB, NSIDE), 1e-10)

    @pytest.mark.parametrize("lam", ["T=0.5,E=0.3,B=0.6", "b=0.6 --lam e=3e-1,t=.5"])
    def test_lam_for_each_field(self, lam, capsys):
        fit = self.fitted(f"--lam {lam} --save-map --json")
        record = json.loads(capsys.readouterr().out)
        assert dict(zip(record["field"], record["lam"], strict=True)) == LAM
        assert_close(dsp.to_healpy(fit.alm), shrunk(), 1e-10)
        assert run(["export", "fit.zarr", "out.fits"]) == 0
        assert_close(hp.read_map("out.fits", field=None), hp.alm2map(shrunk(), NSIDE), 1e-10)

    def test_other_rules_for_each_field(self):
        fit = self.fitted("--degrees B=2,E=3,T=4", "alm.fits --hdu TEB")
        assert fit.degrees_kept.values.tolist() == [4, 3, 2]
        fit = self.fitted("--sigma T=0.1,E=0.2,B=0.3 --overwrite")
        assert_close(fit.discrepancy, [0.01, 0.04, 0.09])

    @pytest.mark.parametrize(
        ("form", "modes", "power"),
        [("spectrum", 1, 1), ("inverse-spectrum", -1, -1), ("wiener", 1, -1)],
    )
    def test_weights_follow_each_field_s_own_spectrum(self, form, modes, power):
        beta = np.sqrt((2.0 * self.ELL + 1) ** modes * self.CL**power)
        assert_close(self.fitted(f"--lam 0.01 --beta {form}:cl.txt --kind cl").beta, beta)

    def test_weights_for_each_field(self):
        fit = self.fitted("--lam 0.1 --kind cl --beta B=spectrum:cl.txt,T=b=1,2.txt,E=power:0.2")
        beta = [1 + self.ELL / 50, (1 + self.ELL) ** 0.2, np.sqrt((2 * self.ELL + 1) * self.CL[2])]
        assert_close(dsp.to_healpy(fit.alm), shrunk(dict.fromkeys("TEB", 0.1), beta), 1e-10)

    def test_a_file_s_name_may_look_like_a_field(self):
        assert_close(self.fitted("--lam 0.1 --beta b=1,2.txt").beta, 1 + self.ELL / 50)

    def test_e_alone_takes_the_column_ee(self):
        dsp.save(harmonic().sel(field="E"), "e.zarr")
        fit = self.fitted("--lam 0.01 --beta spectrum:cl.txt --kind cl", "e.zarr")
        assert_close(fit.beta, np.sqrt((2 * self.ELL + 1) * self.CL[1]))

    def test_scalar(self):
        fit = self.fitted("--scalar --lam I=0,Q=0,U=0 --save-map")
        packed = hp.map2alm(STOKES, LMAX, pol=False)
        assert_close(fit["map"], hp.alm2map(packed, NSIDE, pol=False))

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ("--column Q --lam 1", "spin-2"),
            ("--lam T=1", "single field"),
            ("--lam 1 --beta T=1", "single field"),
            ("--column IQU --lam T=1,E=1", "fields are T, E, B"),
            ("--column IQU --lam I=1,Q=1,U=1", "fields are T, E, B"),
            ("--column IQU --lam T=1,t=2,E=1,B=1", "fields are T, E, B"),
            ("--column IQU --lam T=1,T=2,E=1,B=1", "each once"),
            ("--column IQU --lam T=1,E=1,B=1 --lam 2", "each once"),
            ("--column IQU --lam T=1,2,E=1,B=1", "one number"),
            ("--column IQU --lam T=1,E=-1,B=1", "0 or more"),
            ("--column IQU --lam 1 --beta T=1,E=2", "fields are T, E, B"),
            ("--column IQU --lam 1 --beta T=1,E=2,B=", "names no file"),
            ("--column IQU --lam 1 --kind cl --beta spectrum:b=1,2.txt", "named for E"),
        ],
    )
    def test_refusals(self, options, message, capsys):
        assert run(f"regularize sky.fits fit.zarr {options}".split()) == 2
        assert message in capsys.readouterr().err
