"""Real files, the Fortran HEALPix outputs, and the figures of Le Gia et al. (2018)."""

import json

import healpy as hp
import numpy as np
import pytest

import dasksparse as dsp
from dasksparse.cli.main import run

pytestmark = pytest.mark.quick

ELL = np.arange(4001)
WINDOW = (2 * ELL + 1) * hp.gauss_beam(np.radians(5 / 60), 4000) ** 2 * 1e-12  # µK² to K²


def test_the_main_job_on_the_real_cmb(data, tmp_path, capsys):
    source = str(data / "maps/wmap3_ilc_n64.fits")
    options = ["--lmax", "128", "--lam", "0.01", "--scale", "norm", "--json"]
    assert run(["regularize", source, str(tmp_path / "out.zarr"), *options]) == 0
    expected = {
        "degrees_kept": 62,
        "sparsity": 0.7535004,
        "gamma": 1.5807240,
        "discrepancy": 0.008073964,
        "hybrid_norm": 0.6466288,
        "l2_error_unscaled": 0.08985405,
        "l2_error": 0.07273606,
        "linf_error_unscaled": 0.1213106,
        "linf_error": 0.1188010,
    }
    found = json.loads(capsys.readouterr().out)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=5e-7)


@pytest.mark.parametrize("suffix", ["", "_masked"])
def test_spectra_equal_fortran_anafast(data, suffix):
    sky = dsp.remove_monopole(dsp.open_map(data / f"maps/wmap7_w_iqu_n32{suffix}.fits"))
    cl = dsp.power_spectrum(dsp.analyze(sky, 64, blank="zero"))
    np.testing.assert_allclose(
        cl[1:], hp.read_cl(data / f"spectra/anafast_wmap7_w{suffix}.fits")[1:], rtol=1e-6
    )


def test_synthesis_equals_fortran_synfast(data):
    sky = dsp.synthesize(dsp.open_alm(data / "alm/synfast_teb_l256.fits"), 128)
    np.testing.assert_allclose(sky, hp.read_map(data / "maps/synfast_n128.fits"), rtol=0, atol=1e-4)


def power(path):
    """A_ℓ² in K², through a beam of 5 arcminutes."""
    return dsp.read_spectrum(path).clip(min=0).reindex(ell=ELL, fill_value=0).values * WINDOW


def test_the_papers_frontier_from_the_planck_spectrum(data):
    norms = np.sqrt(power(data / "spectra/planck2018_tt_measured.txt"))
    end = dsp.frontier(norms).isel(knot=-1).compute()
    point = dsp.frontier(norms, lam=1.48e-5).squeeze().compute()
    found = [np.sqrt(end.discrepancy), end.lam, point.discrepancy, point.hybrid_norm]
    np.testing.assert_allclose(found, [3.82e-4, 5.88e-5, 0.975e-7, 1.22e-3], rtol=4e-3)
    np.testing.assert_allclose(found, [3.84e-4, 5.89e-5, 1e-7, 1.21e-3], rtol=0.03)


def test_the_papers_table_from_a_model_of_its_spectrum(data):
    measured, theory = (
        power(data / "spectra" / name)
        for name in ("planck2018_tt_measured.txt", "camb_lensedCls.dat")
    )
    floor = 1e-12 * np.minimum(ELL / 2000, 1) * (ELL >= 2)
    norms = np.sqrt(np.where(ELL <= 2000, measured, theory) + floor)
    table = dsp.frontier(norms, lam=[1.05e-6, 9.75e-7]).compute()
    np.testing.assert_allclose(table.gamma, [1.0956, 1.0891], rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(table.discrepancy), [6.52e-5, 6.17e-5], rtol=1e-3)
    np.testing.assert_allclose(np.sqrt(table.discrepancy_scaled), [5.85e-5, 5.53e-5], rtol=1e-3)
    np.testing.assert_allclose(table.sparsity, [0.685, 0], atol=1e-3)
