import gzip
import os
import pickle
import subprocess
import sys
import tracemalloc

import dask
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from fits_files import gzipped, map_table, never, set_card, table, write, write_map
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dasksparse import model
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.formats import binary, pixels
from dasksparse.formats.fits.header import _parse_card
from dasksparse.io.alms import open_alm
from dasksparse.io.kinds import input_kind
from dasksparse.io.maps import open_map
from dasksparse.io.paths import input_files
from dasksparse.io.spectra import read_spectrum
from dasksparse.runtime.budget import configure

RAMP = np.arange(3072.0)  # nside 16; each pixel holds its own number
IQU = {"TEMPERATURE": RAMP, "Q-POLARISATION": RAMP + 0.25, "u_stokes": RAMP + 0.5}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sky.fits"


@pytest.fixture(params=["one chunk", "many chunks"])
def _chunks(request, monkeypatch):
    """Shrink chunks and reads until neither lines up with the rows of a table."""
    if request.param == "many chunks":
        monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 700)
        for module in binary, pixels:
            monkeypatch.setattr(module, "SLAB_BYTES", 500)


chunked = pytest.mark.usefixtures("_chunks")


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize(
    ("name", "shape", "ordering", "dtype", "units", "frame"),
    [
        ("wmap3_ilc_n64.fits", (1, 3), "RING", "f4", "uK", None),
        ("wmap7_w_iqu_n32.fits", (1, 3), "RING", "f4", None, None),
        ("wmap7_w_iqu_n32_masked.fits", (1, 3), "RING", "f4", None, None),
        ("wmap7_mask_n32.fits", (1, 3), "RING", "f4", None, None),
        ("wmap9_synchrotron_nested_n64.fits", (1, 3), "NESTED", "f8", None, "galactic"),
        ("faraday_five_hdus_n128.fits", (5, 1), "RING", "f4", None, None),
        ("earth_topography_n256.fits", (1, 1), "RING", "f4", None, None),
        ("synfast_n128.fits", (1, 3), "RING", "f4", "uK", None),
        ("mask_uint8_n16.fits", (1, 1), "RING", "f8", None, None),
        ("bayestar_nested_n512.fits.gz", (1, 1), "NESTED", "f4", "pix-1", "equatorial"),
        ("2mass_int32_nested_n64.fits", (1, 1), "NESTED", "f8", None, "equatorial"),
        ("partial_explicit_n32.fits", (1, 1), "NESTED", "f8", None, "galactic"),
    ],
)
@pytest.mark.lowest
def test_real_maps_equal_healpy(data, name, shape, ordering, dtype, units, frame):
    path = data / "maps" / name
    assert input_kind(path) == "map"
    for hdu, column in np.ndindex(shape):
        sky = open_map(path, hdu=hdu + 1, column=column)
        truth = hp.read_map(path, column, hdu=hdu + 1, nest=None, partial="partial" in name)
        assert_array_equal(sky, np.where(hp.mask_bad(truth), np.nan, truth))
        assert (sky.ordering, sky.dtype, sky.values.dtype) == (ordering, dtype, dtype)
        assert (sky.attrs.get("units"), sky.attrs.get("frame")) == (units, frame)


def test_real_choices(data):
    assert open_map(data / "maps/wmap7_w_iqu_n32_masked.fits").isnull().sum() == 4686
    faraday = data / "maps/faraday_five_hdus_n128.fits"
    assert "HDU 1 (TEMPERATURE) [default: the first of 5]" in open_map(faraday).source
    assert_array_equal(open_map(faraday, hdu="faraday DEPTH"), hp.read_map(faraday, hdu=3))
    with pytest.raises(DasksparseError, match=r"HDU 6 .* holds a spectrum.*3 \(Faraday depth\)"):
        open_map(faraday, hdu=6)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("multiorder.fits", "multi-order.*Flatten"),
        ("planck_header_10_rows.fits", "10 pixels, but NSIDE = 1024 needs 12,582,912"),
    ],
)
def test_real_refusals(data, name, message):
    with pytest.raises(DasksparseError, match=message):
        open_map(data / "refused" / name)


@chunked
@pytest.mark.parametrize("repeat", [1, 12, 1024, 3072])
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "i8", "f4", "f8", "b1"])
@pytest.mark.parametrize("compress", [False, True])
def test_types_and_layouts(path, dtype, repeat, compress):
    truth = (RAMP % 251).astype(dtype)
    write_map(path, {"A": RAMP.astype("i2"), "B": truth, "C": -RAMP}, repeat=repeat)
    sky = open_map(gzipped(path) if compress else path, column="b")
    assert_array_equal(sky, truth)
    assert sky.values.dtype == sky.dtype == ("f4" if dtype == "f4" else "f8")
    assert sky.data.chunksize == model.chunk_shape(sky.sizes, 8)


def test_scale_zero_and_null(path):
    write_map(path, RAMP.astype("i2"), TNULL1=7, A=0, B=0)
    set_card(set_card(path, "A", "TSCAL1  = 2.5D-1"), "B", "TZERO1  = 32768")
    assert_array_equal(open_map(path), np.where(RAMP == 7, np.nan, RAMP / 4 + 32768))


def test_unsigned_64_bit_integers_keep_their_small_values(path):
    column = fits.Column("N", "K", bzero=2**63, array=RAMP.astype("u8"))
    hdu = fits.BinTableHDU.from_columns([column], fits.Header({"ORDERING": "RING"}))
    assert_array_equal(open_map(write(path, hdu)), RAMP)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_blank_pixels(path, dtype):
    values = RAMP.astype(dtype)
    values[:6] = hp.UNSEEN, np.float32(hp.UNSEEN), np.nan, np.inf, -999.9, -1.7e30
    assert_array_equal(np.flatnonzero(open_map(write_map(path, values)).isnull()), range(4))
    sky = open_map(write_map(path, values, BAD_DATA=-999.9))
    assert_array_equal(np.flatnonzero(sky.isnull()), range(5))


def test_masked_array_written_by_healpy(path):
    hp.write_map(path, np.ma.masked_array(RAMP, RAMP < 5, fill_value=hp.UNSEEN), coord="E")
    assert_array_equal(open_map(path), np.where(RAMP < 5, np.nan, RAMP))
    assert open_map(path).frame == "ecliptic"


@pytest.mark.parametrize(
    ("keyword", "image", "fact", "value"),
    [
        ("ORDERING", "ORDERING= ' nest  '", "ordering", "NESTED"),
        ("ORDERING", "ordering= 'Nested'", "ordering", "NESTED"),
        ("ORDERING", "ORDERING= NESTED / unquoted", "ordering", "NESTED"),
        ("NSIDE", "NSIDE   = '16'", "nside", 16),
        ("NSIDE", "NSIDE   = 16.0", "nside", 16),
        ("NSIDE", "NSIDE   =", "nside", 16),
        ("TFORM1", "TFORM1  = '  1d'", "nside", 16),
        ("COORDSYS", "COORDSYS= 'Galactic'", "frame", "galactic"),
        ("COORDSYS", "COORDSYS= 'Q'", "frame", "equatorial"),
        ("COORDSYS", "SKYCOORD= 'ECL'", "frame", "ecliptic"),
        ("TUNIT1", "TUNIT1  = 'µK'", "units", "uK"),
        ("TUNIT1", "TUNIT1  = 'MJy/sr' / per steradian", "units", "MJy/sr"),
        ("TUNIT1", "TUNIT1  = 'unknown'", "units", None),
    ],
)
def test_spellings(path, keyword, image, fact, value):
    sky = open_map(set_card(write_map(path, RAMP, COORDSYS="C", units="K"), keyword, image))
    assert sky.attrs.get(fact) == value
    assert_array_equal(sky, RAMP)


def test_cards_in_the_primary_header_and_maps_in_images(path):
    write(path, table({"T": RAMP}), ORDERING="NESTED", COORDSYS="G")
    assert (open_map(path).ordering, open_map(path).frame) == ("NESTED", "galactic")
    fits.writeto(path, RAMP, fits.Header({"ORDERING": "RING", "BUNIT": "K"}), overwrite=True)
    assert_array_equal(open_map(path), RAMP)
    assert open_map(path).units == "K"


def test_ring_nside_need_not_be_a_power_of_two(path):
    assert open_map(write_map(path, RAMP[:1200])).nside == 10
    padded = write_map(path, RAMP[:2048], repeat=1024, NSIDE=10)
    assert_array_equal(open_map(padded), RAMP[:1200])


def test_ordering_is_never_guessed(path):
    write_map(path, RAMP, ORDERING=None)
    with pytest.raises(DasksparseError, match=r"with ordering="):
        open_map(path)
    assert open_map(path, ordering="nest").ordering == "NESTED"
    assert open_map(write_map(path, RAMP), ordering="ring").ordering == "RING"


@chunked
@pytest.mark.lowest
def test_stokes_columns(path):
    write_map(path, {**IQU, "TMASK": RAMP.astype("u1")}, units="K")
    sky = open_map(path, column="IQU")
    assert (sky.dims, list(sky.field), sky.units) == (("field", "cells"), ["I", "Q", "U"], "K")
    assert_array_equal(sky, list(IQU.values()))
    assert list(open_map(path, column=["tmask", "1", 0]).field) == ["TMASK", "Q", "I"]
    assert open_map(path, column="U_POLARISATION").field == "U"
    assert "field" not in open_map(path).coords
    assert "TEMPERATURE [default: the first of 4]" in open_map(path).source
    assert "default" not in open_map(path, column=0).source


def test_fields_in_different_units_have_none(path):
    write_map(path, {"T": RAMP, "HITS": RAMP}, TUNIT1="K", TUNIT2="counts")
    assert "units" not in open_map(path, column=[0, 1]).attrs


@pytest.mark.parametrize(("convention", "sign"), [("IAU", -1), ("COSMO", 1), (None, 1)])
@pytest.mark.parametrize("titles", [list(IQU), "ABC"])
def test_u_is_cosmo_in_memory(path, convention, sign, titles):
    write_map(path, dict(zip(titles, IQU.values(), strict=True)), POLCCONV=convention, POLAR=True)
    assert_array_equal(open_map(path, column="IQU"), [RAMP, RAMP + 0.25, sign * (RAMP + 0.5)])
    assert_array_equal(open_map(path, column=2), sign * (RAMP + 0.5))


@chunked
@pytest.mark.parametrize("short", [0, 2**21])
def test_partial_sky(path, monkeypatch, short):
    monkeypatch.setattr(pixels, "_SHORT_TABLE", short)
    maps = np.where(RAMP % 7 == 0, [RAMP, -RAMP, 2 * RAMP], hp.UNSEEN)
    hp.write_map(path, maps, partial=True, nest=True)
    truth = np.where(maps == hp.UNSEEN, np.nan, maps)
    assert_array_equal(open_map(path, column="IQU"), truth)
    assert_array_equal(open_map(gzipped(path), column=1), truth[1])


@chunked
def test_cut_sky_of_fortran_and_a_run_of_pixels(path):
    ids = np.array([3000, 5, 701], "i4")
    cut = {"PIXEL": ids, "SIGNAL": 1.0 * ids, "N_OBS": ids}
    sky = open_map(write_map(path, cut, NSIDE=16, EXTNAME="U_POLARISATION", POLCCONV="IAU"))
    assert_array_equal(sky, np.where(np.isin(RAMP, ids), -RAMP, np.nan))
    assert sky.field == "U"
    write_map(path, RAMP[900:1500], NSIDE=16, FIRSTPIX=900, LASTPIX=1499)
    assert_array_equal(open_map(path), np.where((RAMP >= 900) & (RAMP < 1500), RAMP, np.nan))


@pytest.mark.parametrize(
    ("columns", "cards", "options", "message"),
    [
        (RAMP, {}, {"ordering": "NESTED"}, "says that it is RING, but ordering="),
        (RAMP, {}, {"ordering": "spiral"}, "must be RING or NESTED"),
        (RAMP, {"ORDERING": "ZIGZAG"}, {}, "unknown ordering 'ZIGZAG'"),
        (RAMP[:1200], {"ORDERING": "NESTED"}, {}, "sky.fits.*power of two"),
        (RAMP, {"NSIDE": 8}, {}, "3,072 pixels, but NSIDE = 8 needs 768"),
        (RAMP, {"NSIDE": 2**40}, {}, "nside must be a whole number"),
        (RAMP[:100], {"NSIDE": None}, {}, "12·nside²"),
        (RAMP, {"INDXSCHM": "SPARSE"}, {}, "SPARSE"),
        (RAMP, {"INDXSCHM": "EXPLICIT"}, {}, "no column of pixel numbers"),
        (RAMP, {"BAD_DATA": "some"}, {}, "BAD_DATA"),
        (RAMP, {}, {"hdu": 0}, "no table of numbers"),
        (RAMP, {}, {"hdu": "beam"}, "no HDU 'beam'.*hdu="),
        (RAMP, {}, {"column": "IQU"}, "no column 'Q'"),
        (IQU, {}, {"column": 3}, "no column 3.*2 u_stokes.*column="),
        (IQU, {}, {"column": -1}, "no column -1"),
        (IQU, {}, {"column": [1, "Q"]}, "each column once"),
        (IQU, {}, {"column": []}, "each column once"),
        (IQU, {"POLCCONV": "MINE"}, {"column": "U"}, "sign of U"),
        ({"PIXEL": [1, 12], "T": [1.0, 2.0]}, {"NSIDE": 1}, {}, "lists pixel 12"),
        ({"PIXEL": [1, -1], "T": [1.0, 2.0]}, {"NSIDE": 1}, {}, "lists pixel -1"),
        ({"PIXEL": [3, 3], "T": [1.0, 2.0]}, {"NSIDE": 1}, {}, "pixel 3 more than once"),
        ({"PIXEL": [1, 2], "T": [1.0, 2.0]}, {"NSIDE": None}, {}, "without NSIDE"),
    ],
)
def test_refusals(path, columns, cards, options, message):
    with pytest.raises(DasksparseError, match=message):
        open_map(write_map(path, columns, **cards), **options).compute()


def test_each_opener_says_what_a_wrong_file_is(tmp_path):
    paths = {name: tmp_path / f"{name}.dat" for name in ("map", "alm", "spectrum")}
    write_map(paths["map"], RAMP)
    hp.write_alm(str(paths["alm"]), np.ones(6, complex))
    paths["spectrum"].write_text("ell Cl\n0 1\n1 1\n")
    words = {"map": "holds a map", "alm": "holds spherical", "spectrum": "holds a spectrum"}
    for kind, path in paths.items():
        assert input_kind(path) == kind
        for wanted, opener in zip(paths, (open_map, open_alm, read_spectrum), strict=True):
            if wanted != kind:
                with pytest.raises(DasksparseError, match=words[kind]):
                    opener(path)


def test_things_that_are_no_map(path, tmp_path):
    for source in tmp_path / "none.fits", tmp_path / "*.none", "":
        with pytest.raises(MissingInputError):
            open_map(source)
    fits.writeto(path, np.ones((4, 4)))
    for source, message in (
        (path, "projected image"),
        (tmp_path, "glob"),
        (RAMP, "as_map"),
        ([], "empty"),
    ):
        with pytest.raises(DasksparseError, match=message):
            open_map(source)


@pytest.mark.parametrize("compress", [False, True])
def test_truncated_files(path, compress):
    whole = write_map(path, np.random.default_rng(0).random(3072)).read_bytes()[: 5760 + 8 * 3072]
    whole = gzip.compress(whole) if compress else whole
    for size in (0, 20, 2880, 3000, 5760, 9000, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(DasksparseError, match=r"truncated|empty"):
            open_map(path).compute()


def test_gzip_checksum_is_checked(path):
    packed = bytearray(gzip.compress(write_map(path, RAMP).read_bytes(), 0))
    packed[9000] ^= 1
    path.write_bytes(packed)
    with pytest.raises(DasksparseError, match="CRC"):
        open_map(path).compute()


@pytest.mark.parametrize("compress", [False, True])
def test_header_that_claims_an_enormous_size(path, compress):
    write_map(path, RAMP, NSIDE=32768)
    set_card(path, "NAXIS2", f"NAXIS2  = {12 * 32768**2}")
    with pytest.raises(DasksparseError, match="header describes"):
        open_map(gzipped(path) if compress else path)


@pytest.mark.parametrize("start", [0, 5760 + 9 * 2880])
def test_gzip_that_inflates_far_past_its_header(path, start):
    head = write_map(path, RAMP).read_bytes()[: start or 80]
    path.write_bytes(gzip.compress(head) + gzip.compress(b" " * 2**24) * 600)  # 10 GB
    with pytest.raises(DasksparseError, match="inflates" if start else "header has no end"):
        open_map(path).compute()


@settings(max_examples=300)
@given(
    st.integers(0, 71),
    st.sampled_from(
        ["", "-1", "0", "3", "1.5", "T", "'x'", "'9E'", "'", "1e400", "9" * 30, "(1,2)"]
    ),
)
def test_any_damaged_card_gives_a_map_or_our_error(tmp_path_factory, number, value):
    path = tmp_path_factory.getbasetemp() / "damaged.fits"
    cards = {"FIRSTPIX": 0, "BAD_DATA": -1.0, "POLCCONV": "IAU", "EXTNAME": "M", "TNULL1": 1}
    raw = bytearray(write_map(path, RAMP[:12].astype("i4"), **cards).read_bytes())
    raw[80 * number + 10 : 80 * number + 80] = value.encode().ljust(70)
    path.write_bytes(raw)
    try:
        sky = open_map(path).values
    except DasksparseError:
        return
    assert sky.size == 12


@chunked
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    path, stack = tmp_path / "sky.npy", np.array(list(IQU.values()), ">f4", order=order)
    np.save(path, np.where(RAMP == 3, hp.UNSEEN, RAMP))
    assert_array_equal(open_map(path, ordering="RING"), np.where(RAMP == 3, np.nan, RAMP))
    with pytest.raises(DasksparseError, match="ordering="):
        open_map(path)
    np.save(path, stack)
    for column, dim in (None, "realization"), ("IQU", "field"):
        sky = open_map(path, ordering="NESTED", column=column)
        assert (sky.dims[0], sky.dtype) == (dim, np.float32)
        assert_array_equal(sky, stack)
    assert_array_equal(open_map(path, ordering="RING", column=2), stack[2])


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}] * 12), "object"), (np.ones((2, 2, 12)), "axes"), (np.ones(13), "12·nside²")],
)
def test_npy_refusals(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(DasksparseError, match=message):
        open_map(tmp_path / "a.npy", ordering="RING")


@chunked
def test_ensemble(tmp_path):
    for n in 10, 2, 1:
        write_map(
            tmp_path / f"sim{n}.fits",
            {k: (v + n).astype("f4" if n > 1 else "f8") for k, v in IQU.items()},
        )
    paths = [str(tmp_path / f"sim{n}.fits") for n in (1, 2, 10)]
    assert input_files(tmp_path / "sim*.fits") == paths
    sky = open_map(tmp_path / "sim*.fits", column="IQU")
    assert sky.dims == ("realization", "field", "cells")
    assert (list(sky.realization), list(sky.file)) == ([0, 1, 2], paths)
    assert sky.data.chunksize == model.chunk_shape(sky.sizes, 8)
    assert_array_equal(sky, np.add.outer([1, 2, 10], list(IQU.values())))
    mixed = open_map([paths[2], gzipped(tmp_path / "sim2.fits"), paths[0]])
    assert_array_equal(mixed, np.add.outer([10, 2, 1], RAMP))
    assert open_map(paths[:1]).sizes["realization"] == 1


@pytest.mark.parametrize(
    ("columns", "cards", "message"),
    [
        (RAMP[:768], {}, "nside: 8"),
        (RAMP, {"ORDERING": "NESTED"}, "ordering: NESTED"),
        (RAMP, {"COORDSYS": "G"}, "frame: galactic"),
        (RAMP, {"units": "mK"}, "units: mK"),
        ({"Q": RAMP}, {}, "field: Q"),
    ],
)
def test_ensemble_files_must_agree(tmp_path, columns, cards, message):
    paths = [
        write_map(tmp_path / "a.fits", RAMP),
        write_map(tmp_path / "odd.fits", columns, **cards),
    ]
    with pytest.raises(DasksparseError, match=f"{message} in .*odd.fits"):
        open_map(paths)


def test_a_name_with_brackets_is_not_a_glob(tmp_path):
    assert open_map(write_map(tmp_path / "sky[1].fits", RAMP)).dims == ("cells",)


def test_names_follow_the_file_and_the_selection(path, monkeypatch):
    write_map(path, IQU)
    monkeypatch.chdir(path.parent)
    with dask.config.set(scheduler=never):
        sky = open_map(path.name)
    script = f"from dasksparse.io.maps import open_map; print(open_map({str(path)!r}).data.name)"
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True).strip() == sky.data.name
    )
    assert open_map(path, column=1).data.name != sky.data.name
    monkeypatch.chdir("/")
    assert_array_equal(sky, RAMP)
    os.utime(path, ns=(0, 1))
    assert open_map(path).data.name != sky.data.name
    with pytest.raises(DasksparseError, match="changed after it was opened"):
        sky.compute()


def test_tasks_are_small_and_need_no_fits_library(path):
    graph = pickle.dumps(open_map(write_map(path, RAMP)).data)
    script = (
        "import pickle, sys; total = pickle.load(sys.stdin.buffer).compute().sum();"
        "print(total, 'astropy' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], input=graph)
    assert printed.split() == [str(RAMP.sum()).encode(), b"False"]
    assert len(graph) < 3000


def test_a_large_map_streams(path):
    write(path, map_table(np.ones(12 * 1024**2, "f4"), repeat=1024))
    sky = open_map(path)
    tracemalloc.start()
    total = sky.data.sum(dtype="f8").compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == sky.size
    assert peak < sky.nbytes / 4


def test_a_gzip_map_must_fit_in_the_budget(path):
    packed = gzipped(write_map(path, np.zeros(12 * 512**2, "u1"), repeat=1024))
    with configure(memory="300MB"):
        open_map(path)
        with pytest.raises(DasksparseError, match=r"compressed.*--memory"):
            open_map(packed)


@given(
    st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text("AT1./' =", max_size=20),
    st.text("T1/ ", max_size=10),
)
@settings(max_examples=300)
def test_a_header_card_has_the_value_that_astropy_reads(value, comment):
    image = fits.Card("KEY", value, comment).image
    expected = fits.Card.fromstring(image).value
    expected = expected.strip() if isinstance(expected, str) else expected
    keyword, ours = _parse_card(image)
    assert (keyword, ours, type(ours)) == ("KEY", expected, type(expected))
