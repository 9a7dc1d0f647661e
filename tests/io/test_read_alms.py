import dask
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from fits_files import gzipped, never, table, write
from numpy.testing import assert_allclose, assert_array_equal

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.io.alms import open_alm
from dasksparse.io.arrays import to_healpy
from dasksparse.io.kinds import input_kind

pytestmark = pytest.mark.quick


@pytest.fixture(params=[640, 5], autouse=True)
def _tile(request, monkeypatch):
    if "data" not in request.fixturenames:
        monkeypatch.setattr(model, "_MAX_TILE", request.param)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "alm.fits"


def spelled(lmax=12, mmax=12):
    """a_ℓm = ℓ + 1 + m·i as a square, and as rows in healpy's order."""
    ell, m = np.ogrid[: lmax + 1, : lmax + 1]
    square = np.where((m <= ell) & (m <= mmax), ell + 1 + 1j * m, 0)
    m, ell = np.nonzero(square.T)
    return square, {"index": ell * ell + ell + m + 1, "real": ell + 1.0, "imag": 1.0 * m}


def reordered(rows, order):
    return {name: column[order] for name, column in rows.items()}


@pytest.mark.parametrize(
    "name", ["synfast_teb_l256.fits", "healpy_l3_m2.fits", "healpixjl_l2.fits"]
)
def test_real_files(data, name):
    path = data / "alm" / name
    index, real, imag = (fits.getdata(path).field(i) for i in range(3))
    ell = np.sqrt(index - 1.0).astype(int)
    truth = np.zeros((ell.max() + 1,) * 2, complex)
    truth[ell, index - ell * ell - ell - 1] = real + 1j * imag
    assert_array_equal(open_alm(path), truth)
    assert input_kind(path) == "alm"


def test_real_triple_gives_the_map_that_fortran_made(data):
    path = data / "alm/synfast_teb_l256.fits"
    alm = open_alm(path, hdu="TEB")
    assert (list(alm.field), alm.units) == (["T", "E", "B"], "uK")
    truth = hp.read_map(data / "maps/synfast_n128.fits", (0, 1, 2))
    assert_allclose(hp.alm2map(to_healpy(alm), 128), truth, atol=1e-4)
    assert_array_equal(open_alm(path, hdu="e"), alm.sel(field="E"))
    assert "default: the first of 3" in open_alm(path).source


@pytest.mark.parametrize("mmax", [12, 7, 0])
@pytest.mark.parametrize("order", ["m", "ell", "reversed", "shuffled", "two swapped"])
@pytest.mark.parametrize("compress", [False, True])
def test_row_orders(path, mmax, order, compress):
    truth, rows = spelled(12, mmax)
    plain = np.arange(rows["index"].size)
    orders = {
        "m": plain,
        "ell": np.argsort(rows["index"]),
        "reversed": plain[::-1],
        "shuffled": np.random.default_rng(0).permutation(plain),
        "two swapped": np.r_[0, 7, plain[2:7], 1, plain[8:]],
    }
    write(path, table(reordered(rows, orders[order])))
    with dask.config.set(scheduler=never):
        alm = open_alm(gzipped(path) if compress else path)
    assert_array_equal(alm, truth)
    assert alm.dtype == np.complex128
    assert alm.data.chunksize == model.chunk_shape(alm.sizes, 16)


@pytest.mark.parametrize(
    "names",
    [
        ("INDEX", "REAL", "IMAG"),
        ("index=l^2+l+m+1", "alm (real)", "alm (imaginary)"),
        ("Index", "Re[alm]", "Im[alm]"),
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_column_names_and_precision(path, names):
    truth, rows = spelled()
    index, real, imag = (
        rows["index"].astype("i2"),
        *(rows[k].astype("f4") for k in ("real", "imag")),
    )
    columns = {"error (real)": imag, names[2]: imag, names[0]: index, names[1]: real}
    alm = open_alm(write(path, table(columns, repeat=7, units="K", COORDSYS="G")))
    assert_array_equal(alm, truth)
    assert (alm.units, alm.frame) == ("K", "galactic")


def test_absent_rows_are_zero(path):
    truth, rows = spelled()
    truth[:2] = 0
    assert_array_equal(open_alm(write(path, table(reordered(rows, rows["index"] > 4)))), truth)


def test_tiles_above_the_diagonal_take_no_memory(path, monkeypatch):
    monkeypatch.setattr(model, "_MAX_TILE", 5)
    tile = open_alm(write(path, table(spelled()[1]))).data.to_delayed()[0, 2].compute()
    assert tile.strides == (0, 0)


def test_hdus(path):
    truth, rows = spelled()
    packed = rows["real"] + 1j * rows["imag"]
    hp.write_alm(str(path), [packed, 2 * packed, 3 * packed])
    alm = open_alm(path, hdu=[3, "T"])
    assert list(alm.field) == ["B", "T"]
    assert_array_equal(alm, [3 * truth, truth])
    write(
        path,
        table(rows, EXTNAME="KAPPA"),
        table(rows, EXTNAME="DELTA"),
        table(spelled(3)[1], EXTNAME="LOW"),
    )
    assert list(open_alm(path, hdu=["delta", 1]).field) == ["DELTA", "KAPPA"]
    for hdu, message in ("TEB", "no HDU 'T'"), ([1, 3], "differ in lmax"), ([1, "1"], "once"):
        with pytest.raises(DasksparseError, match=message):
            open_alm(path, hdu=hdu)


@pytest.mark.parametrize(
    ("column", "at", "value", "message"),
    [
        ("real", (9, 6), np.nan, r"nan.* \(9, 6\)"),
        ("imag", (12, 11), np.inf, r"inf.* \(12, 11\)"),
        ("imag", (7, 0), 0.5, r"\(7, 0\), but m = 0"),
        ("index", (9, 6), 3 * 3 + 3 + 2 + 1, r"more than one row for \(ℓ, m\) = \(3, 2\)"),
        ("index", (9, 6), 3 * 3 + 3 - 2 + 1, r"\(3, -2\)"),
        ("index", (9, 6), 0, "index 0"),
        ("index", (9, 6), 2**40, "index 1099511627776"),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_bad_rows_are_named(path, column, at, value, message, step):
    rows = spelled()[1]
    rows[column][hp.Alm.getidx(12, *at)] = value
    with pytest.raises(DasksparseError, match=f"alm.fits.*{message}"):
        open_alm(write(path, table(reordered(rows, slice(None, None, step))))).compute()


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_the_test_of_reality_is_relative(path, scale):
    truth, rows = spelled()
    rows = {**rows, "real": scale * rows["real"], "imag": scale * rows["imag"]}
    rows["imag"][3] = 1e-7 * scale
    assert_array_equal(open_alm(write(path, table(rows))), scale * truth)
    rows["imag"][3] = 1e-2 * scale
    with pytest.raises(DasksparseError, match=r"\(3, 0\)"):
        open_alm(write(path, table(rows))).compute()


def test_npy(tmp_path):
    (truth, rows), path = spelled(), tmp_path / "alm.npy"
    packed = (rows["real"] + 1j * rows["imag"]).astype("c8")
    np.save(path, [packed, 2 * packed])
    assert input_kind(path) == "alm"
    assert_array_equal(open_alm(path), [truth, 2 * truth])
    assert "lmax = mmax = 12" in open_alm(path).source
    np.save(path, packed[:-1])
    with pytest.raises(DasksparseError, match="from_healpy"):
        open_alm(path)


def test_ensemble(tmp_path):
    truth, rows = spelled()
    for n in 1, 2, 10:
        scaled = {**rows, "real": n * rows["real"], "imag": n * rows["imag"]}
        write(
            tmp_path / f"r{n}.fits",
            table(reordered(scaled, slice(None, None, -1 if n == 2 else 1))),
        )
    alm = open_alm(tmp_path / "r*.fits")
    assert alm.dims == ("realization", "ell", "m")
    assert_array_equal(alm, np.multiply.outer([1, 2, 10], truth))
    write(tmp_path / "r3.fits", table(spelled(4)[1]))
    with pytest.raises(DasksparseError, match=r"lmax: 4 in .*r3\.fits, but 12 in .*r1\.fits"):
        open_alm(tmp_path / "r*.fits")
