import gzip
import tracemalloc

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from fits_files import table, write
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.io.kinds import input_kind
from dasksparse.io.spectra import read_spectrum, read_weights

ELL = np.arange(2, 6)
DL = np.array([1016.73, 963.727, 912.5, -0.25])


def from_dl(ell, dl):
    return np.r_[np.zeros(int(ell[0])), 2 * np.pi * dl / (ell * (ell + 1))]


CL = from_dl(ELL, DL)


@pytest.fixture
def text(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "table.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


def rows(form, comma=False):
    body = "".join(
        form.format(l=ell, d=dl, i=ell - 2, n=ell - 1) for ell, dl in zip(ELL, DL, strict=True)
    )
    return body.replace(".", ",") if comma else body


@pytest.mark.parametrize(
    ("name", "skip", "columns", "units"),
    [
        ("planck2018_tt_measured.txt", 0, {None: 1, "Dl": 1}, "uK^2"),
        ("planck2018_theory.txt", 1, {None: 1, "TE": 2, "ee": 3, 3: 4}, "uK^2"),
        ("camb_lensedCls.dat", 0, {None: 1, "EE": 2, "BB": 3, "TE": 4}, "uK^2"),
        ("class_cl_lensed.dat", 0, {None: 1, "EE": 2, "TE": 3, "BB": 4, "phiphi": 5}, None),
    ],
)
def test_real_tables_of_dl(data, name, skip, columns, units):
    truth = np.loadtxt(data / "spectra" / name, skiprows=skip)
    for column, position in columns.items():
        cl = read_spectrum(data / "spectra" / name, column=column)
        assert_allclose(cl, from_dl(truth[:, 0], truth[:, position]), rtol=1e-14)
        assert_array_equal(cl.ell, np.arange(truth[-1, 0] + 1))
        assert cl.attrs.get("units") == units
        assert "read as D_ℓ" in cl.source


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("healpix_planck2018_cl.fits", "uK^2"),
        ("anafast_wmap7_w.fits", None),
        ("anafast_wmap7_w_masked.fits", None),
    ],
)
def test_real_fits_tables(data, name, units):
    path = data / "spectra" / name
    truth = fits.getdata(path)
    for number, column in enumerate(["TT", "EE", "BB", "TE"][: len(truth.names)]):
        cl = read_spectrum(path, column=column)
        assert_allclose(cl, truth.field(number), rtol=1e-7)
        assert cl.attrs.get("units") == units
    assert input_kind(path) == "spectrum"


def test_planck_text_and_fits_agree(data):
    text, binary = (
        data / "spectra" / n for n in ("planck2018_theory.txt", "healpix_planck2018_cl.fits")
    )
    assert_allclose(read_spectrum(text)[:2000], read_spectrum(binary)[:2000], rtol=5e-3)


def test_lensing_potential_of_camb_agrees_with_that_of_class(data):
    camb = read_spectrum(data / "spectra/planck2018_theory.txt", column="PP")
    other = read_spectrum(data / "spectra/class_cl_lensed.dat", column="phiphi")
    assert_allclose(camb[:500], other[:500], rtol=0.1)
    assert "units" not in camb.attrs


def test_real_table_without_a_header(data):
    path = data / "spectra/wmap7_no_header.txt"
    with pytest.raises(DasksparseError, match=r"with kind="):
        read_spectrum(path)
    assert_array_equal(read_spectrum(path, "cl", column=1), np.loadtxt(path)[:, 2])


def test_spectrum_among_maps(data):
    path = data / "maps/faraday_five_hdus_n128.fits"
    assert_array_equal(read_spectrum(path), fits.getdata(path, 6).field(0))


SAME = {
    "savetxt": "# ell Dl\n" + rows("{l:.18e} {d:.18e}\n"),
    "comma header over blanks": "# ell, D_ell\n" + rows("{l} {d}\n"),
    "csv": "ell,Dl\r\n" + rows("{l},{d}\r\n"),
    "csv with blanks": " ell , Dl \n" + rows(" {l} , {d} \n"),
    "old mac": "ell,Dl\r" + rows("{l},{d}\r"),
    "doubled cr": "ell,Dl\r\r\n" + rows("{l},{d}\r\r\n"),
    "no last break": "ell,Dl\n" + rows("{l},{d}\n").strip(),
    "semicolons": "sep=;\nell;Dl\n" + rows("{l};{d}\n", comma=True),
    "tabs and decimal commas": "ell\tDl\n" + rows("{l}\t{d}\n", comma=True),
    "blanks and decimal commas": "ell Dl\n" + rows("{l} {d}\n", comma=True),
    "quoted decimal commas": "ell,Dl\n" + rows('{l}|"{d}"\n', comma=True).replace("|", ","),
    "thousands": "ell,Dl\n" + rows('{l},"{d:,}"\n'),
    "thousands points": "ell;Dl\n" + rows("{l};{d:_}\n", comma=True).replace("_", "."),
    "aligning tabs": "ell\tDl\n" + rows("{l}\t\t{d}\n").replace("\t\t", "\t", 1),
    "pandas": ",ell,Dl\n" + rows("{i},{l},{d}\n"),
    "pandas twice": ",Unnamed: 0,ell,Dl\n" + rows("{i},{i},{l},{d}\n"),
    "pandas indexed by ell": ",Dl\n" + rows("{l},{d}\n"),
    "R csv": '"","ell","Dl"\n' + rows('"{n}",{l},{d}\n'),
    "R table": '"ell" "Dl"\n' + rows('"{n}" {l} {d}\n'),
    "R table unquoted": "ell Dl\n" + rows("{n} {l} {d}\n"),
    "row names": "name,ell,Dl\n" + rows("row {i},{l},{d}\n"),
    "title": "Planck 2018 results,,\n,,\nell,Dl,\n,,\n" + rows("{l},{d},\n") + ",,\nThe end,,\n",
    "units row": "ell,Dl\n,uK^2\n" + rows("{l},{d}\n"),
    "ell last": "Dl_EE,Dl,multipole\n" + rows("7,{d},{l}\n"),
    "plain name last": "ell,Dl_EE,Dl\n" + rows("{l},7,{d}\n"),
    "header one name short": "# ell Dl\n" + rows("{l} {d} 7\n"),
    "errors first": "l err Dl\n" + rows("{l} 7 {d}\n"),
    "descending": "ell Dl\n" + "\n".join(reversed(rows("{l} {d}\n").splitlines())) + "\n",
    "fortran": "  L  D_l\n" + rows(" {l} {d:.8E}\n").replace("E", "D"),
    "unicode": "ℓ,𝒟ℓ\n" + rows("{l},{d}\n").replace("-", "−").replace("9", "９"),
    "tex": "$\\ell$,$\\mathcal{D}_\\ell^{TT}$\n" + rows("{l},{d}\n"),
    "formula": "# l l(l+1)C_l/(2pi)\n" + rows("{l} {d}\n"),
    "formula with blanks": "# ell ell*(ell+1) C_ell / (2 pi)\n" + rows("{l} {d}\n"),
    "title formula": "# D_l = l(l+1)C_l/2pi\n# l TT\n" + rows("{l} {d}\n"),
    "markdown": "| ell | Dl |\n|---|---|\n" + rows("| {l} | {d} |\n"),
    "comments": "% ell Dl\n" + rows("{l} {d} # fine\n# between\n\n"),
    "other column broken": "ell Dl EE\n" + rows("{l} {d} *****\n"),
    "camb": "#  L TT EE BB TE\n" + rows("{l} {d} 1 1 1\n"),
    "camb scalar": "#  L TT EE TE PP TP\n" + rows("{l} {d} 1 1 1 1\n"),
    "class": "# dimensionless total [l(l+1)/2pi] C_l's\n#\n# 1:l 2:TT\n" + rows("{l} {d}\n"),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table(text, form):
    assert_allclose(read_spectrum(text(SAME[form])), CL, rtol=1e-15)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(text, encoding):
    cl = read_spectrum(text("ell;Dl [µK²]\r\n" + rows("{l};{d}\r\n", comma=True), encoding))
    assert_allclose(cl, CL, rtol=1e-15)
    assert cl.units == "uK^2"


def test_gzip(text):
    assert_allclose(read_spectrum(text(gzip.compress(SAME["csv"].encode()))), CL, rtol=1e-15)


def test_fortran_drops_the_e_of_a_long_exponent(text):
    assert_array_equal(read_spectrum(text("l Cl\n0 0.25-100\n1 1.5d+2\n")), [0.25e-100, 150])


@pytest.mark.parametrize(
    "options", [{}, {"index": False}, {"header": False}, {"sep": ";", "decimal": ","}]
)
@pytest.mark.parametrize("first", [0, 2])
def test_pandas_without_names(tmp_path, options, first):
    ell = np.arange(first, first + 4)
    pd.DataFrame({0: ell, 1: DL}).to_csv(tmp_path / "t.csv", **options)
    assert_array_equal(read_spectrum(tmp_path / "t.csv", "cl"), np.r_[np.zeros(first), DL])


def test_class_in_camb_units(text):
    title = "# total [l(l+1)/2pi] C_l's (units: [microK]^2)\n# -> C_l^dd = l(l+1) C_l^phi-phi\n"
    path = text(title + "# 1:l 2:TT 3:dd\n" + rows("{l} {d} {d}\n"))
    assert read_spectrum(path).units == "uK^2"
    assert "units" not in read_spectrum(path, column="dd").attrs
    assert_allclose(read_spectrum(path, column="dd"), CL)


@pytest.mark.parametrize(
    "header",
    [
        "",
        "ell TT\n",
        "# l C_TT\n",
        "# The Cls of my model\n# l TT\n",
        "# converted from D_l\n# l TT\n",
        "# multiply by l(l+1)/2pi for plots\n# l TT\n",
        "# values are l(l+1)C_l/2pi\n# l Cl\n",
        "# l l(l+1)Cl\n",
    ],
)
def test_unsettled_kind_is_asked_for(text, header):
    path = text(header + rows("{l} {d}\n"))
    with pytest.raises(DasksparseError, match="kind='cl' or kind='dl'"):
        read_spectrum(path)
    assert_allclose(read_spectrum(path, "dl"), CL)
    assert_array_equal(read_spectrum(path, "cl")[2:], DL)


def camb_table(header, tt, ee):
    lines = (f"{ell} {tt(ell)} {ee} 0 1\n" for ell in range(2, 60))
    return f"{header}\n{''.join(lines)}"


@pytest.mark.parametrize(
    ("tt", "ee"), [(lambda ell: 6000 / ell / (ell + 1), 0.03), (lambda _: 1, 2)]
)
def test_raw_cl_or_noise_under_a_camb_header_is_not_converted(text, tt, ee):
    path = text(camb_table("# L TT EE BB TE", tt, ee))
    with pytest.raises(DasksparseError, match="kind="):
        read_spectrum(path)
    assert read_spectrum(path, "cl")[10] == tt(10)


@pytest.mark.parametrize(("plateau", "units"), [(1000, "uK^2"), (1.3e-10, None)])
@pytest.mark.parametrize("header", ["# L TT EE BB TE", "l tt ee te bb"])
def test_camb_units_need_the_default_scale(text, header, plateau, units):
    cl = read_spectrum(text(camb_table(header, lambda _: plateau, plateau / 1e4)))
    assert_allclose(cl[10], 2 * np.pi * plateau / 110)
    assert cl.attrs.get("units") == units


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("ell Dl\n2 1\n", {"kind": "cl"}, "holds D_ℓ, but kind="),
        ("ell Cl\n2 1\n", {"kind": "dl"}, "holds C_ℓ, but kind="),
        ("ell Cl\n2 1\n", {"kind": "power"}, "kind must be one of cl, dl"),
        ("ell Cl\n2 1\n", {"column": "EE"}, "no column 'EE'.*0 Cl.*column="),
        ("ell Cl Cl\n2 1 2\n", {"column": "Cl"}, "several columns"),
        ("ell Cl\n2 1\n", {"hdu": 1}, "hdu="),
        ("ell Cl\n2 1\n3 1\n7 1\n", {}, "jumps from 3 to 7.*interpolate="),
        ("ell Dl\n47.7 1\n76.5 2\n", {}, "binned.*47.7.*interpolate="),
        ("l_min l_max Dl\n2 9 1\n10 19 2\n", {"interpolate": True}, "edges"),
        ("ell Cl\n2 1\n3 1\n3 2\n", {}, "ℓ = 3 comes a second time on line 4"),
        ("ell Cl\n-1 1\n0 1\n", {}, "-1 on line 2"),
        ("ell Cl\n2 1\n1e9 1\n", {"interpolate": True}, "65,536"),
        ("ell Cl\n2 1\n3 nan\n", {}, "'nan' on line 3"),
        ("ell Cl\n2 1\n3 1e999\n", {}, "'1e999' on line 3"),
        ("ell,Cl\n2,1\n3,\n4,1\n", {}, "'' on line 3"),
        ("ell,Dl,EE\n2,,1\n3,,1\n", {}, "Dl has '' on line 2"),
        ("ell\tCl\n2\t\n3\t\n", {}, "Cl has '' on line 2"),
        ("2 x y z\n3 1 1 1\n", {"kind": "cl"}, "'x' on line 1"),
        ("nan\n1\n2\n", {"kind": "cl"}, "'nan' on line 1"),
        ("Cl\n#N/A\n1\n2\n", {}, "'#N/A' on line 2"),
        ('Cl\n""\n1\n2\n', {}, "'' on line 2"),
        ("Cl\n1\n2\n\n3\n", {}, "gap near line 3"),
        ("Cl\n0,5\n0,25\n0,125\n", {"kind": "cl"}, "decimal comma"),
        ("ell\tCl\n2\t1,016\n3\t2,345\n", {}, "thousands separator"),
        ("ell;Cl\n2;1,5\n3;2.25\n", {}, "'1,5' on line 2 and '2.25' on line 3"),
        ("Dl\n1016\n963\n", {}, "cannot start at ℓ = 0"),
        (",Dl\n0,1016\n1,963\n", {}, "cannot start at ℓ = 0"),
        ('"","Cl"\n"1",0.5\n"2",0.2\n', {}, "row numbers"),
        ("ell Cl EE\n2 1 1\n3 1 1\n4 1", {}, "Line 4.*truncated"),
        ("ell Cl\n2 1.5e-03\n3 1.2e-03\n4 1.1", {}, "truncated"),
        (",0,1\n0,2,0.5\n1,9,0.1\n", {"kind": "cl"}, "jumps from 2 to 9"),
        ("ell\n2\n3\n", {}, "no column of values"),
        ("ell l^2Cl\n2 1\n", {}, "neither"),
        ("# L TT EE TE PP TP\n2 900 1 1 1 1\n", {"column": "PP"}, "lenspotentialCls"),
        (("1 " * 300 + "\n") * 20, {"kind": "cl"}, "limit is 256 columns"),
        ("", {}, "empty"),
        ("ell Cl\n", {}, "no rows of numbers"),
        (b"PK\x03\x04rest", {}, "xlsx"),
        (b"\x01\x00\x00\x00\x00\x00\x02\xff" * 9, {}, "nor intact text"),
        (gzip.compress(b"ell Cl\n2 1\n3 1\n", mtime=0)[:-9], {}, "truncated"),
    ],
)
def test_refusals(text, content, options, message):
    with pytest.raises(DasksparseError, match=message):
        read_spectrum(text(content), **options)


def test_missing_file(tmp_path):
    with pytest.raises(MissingInputError, match="nothing"):
        read_spectrum(tmp_path / "nothing.txt")


def test_interpolation_is_linear_in_the_quantity_of_the_file(text):
    path = text("l_eff l_min l_max Dl\n2.5 1 4 25\n6.5 5 8 65\n9 9 9 90\n")
    cl = read_spectrum(path, interpolate=True)
    assert_allclose(cl, from_dl(np.arange(3, 10), 10.0 * np.arange(3, 10)))
    assert "interpolated" in cl.source


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    path, padded = tmp_path / "cl.npy", np.r_[0, 0, DL]
    for array in padded, [ELL, DL], np.c_[ELL, DL, DL], [padded, padded / 2], padded[:, None]:
        np.save(path, np.asarray(array, order=order))
        assert_allclose(read_spectrum(path, "dl"), CL)
        assert input_kind(path) == "spectrum"
    with pytest.raises(DasksparseError, match="kind="):
        read_spectrum(path)
    np.save(path, np.rec.fromarrays([DL, ELL], names="Dl,ell"))
    assert_allclose(read_spectrum(path), CL)


@pytest.mark.parametrize("size", [11, 192])  # 192 is also the size of a map.
@pytest.mark.filterwarnings("ignore:.*C-T is read as TB")
def test_healpy_tables(tmp_path, size):
    spectra = np.random.default_rng(0).random((6, size))
    hp.write_cl(tmp_path / "cl.fits", spectra)
    assert input_kind(tmp_path / "cl.fits") == "spectrum"
    for name, truth in zip(["TT", "EE", "BB", "TE", "TB", "EB"], spectra, strict=True):
        assert_array_equal(read_spectrum(tmp_path / "cl.fits", column=name), truth)


def test_fits_with_a_column_of_ell(tmp_path):
    binned = table({"ELL": [40.5, 70.5], "D_ELL": [1.0, 2.0]}, EXTNAME="TTHILBIN")
    path = write(tmp_path / "p.fits", table({"ELL": ELL, "D_ELL": DL}, units="muK^2"), binned)
    cl = read_spectrum(path)
    assert_allclose(cl, CL)
    assert cl.units == "uK^2"
    assert "default: the first of 2" in cl.source
    with pytest.raises(DasksparseError, match="binned"):
        read_spectrum(path, hdu="tthilbin")
    with pytest.raises(DasksparseError, match="kind="):
        read_spectrum(write(path, table({"ELL": ELL, "TT": DL})))


@pytest.mark.parametrize(
    ("content", "ell", "values"),
    [
        ("ell,beta\n2,1\n3,4\n", [2, 3], [1, 4]),
        ("0 1\n1 0.9\n2 0.5\n", [0, 1, 2], [1, 0.9, 0.5]),
        ("0,1\n1,2\n2,3\n", [0, 1, 2], [1, 2, 3]),
        ("1\n2\n3\n", [0, 1, 2], [1, 2, 3]),
        ("0\n2\n3\n", [0, 1, 2], [0, 2, 3]),
        ("l;error;B_l\n1;9;0,5\n2;9;0,25\n", [1, 2], [0.5, 0.25]),
    ],
)
def test_weights(text, content, ell, values):
    weights = read_weights(text(content))
    assert_array_equal(weights.ell, ell)
    assert_array_equal(weights, values)


def test_weights_with_gaps(text):
    path = text("ell beta\n2 1\n6 3\n")
    with pytest.raises(DasksparseError, match="interpolate="):
        read_weights(path)
    assert_array_equal(read_weights(path, interpolate=True), [1, 1.5, 2, 2.5, 3])


@pytest.mark.parametrize("filler", [b"0", b"\n", b"1 1\n"])
def test_gzip_bomb_is_refused_in_little_memory(text, filler):
    path = text(gzip.compress(filler * (2**24 // len(filler))) * 64)  # 1 GB
    tracemalloc.start()
    with pytest.raises(DasksparseError, match="inflates past the limit of 32 MB"):
        read_spectrum(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_npy_header_that_claims_an_enormous_size(tmp_path):
    with open(tmp_path / "big.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(DasksparseError, match="truncated or its header is wrong"):
        read_spectrum(tmp_path / "big.npy")


@st.composite
def tables(draw):
    """The bytes of a table in some dialect, its first ℓ, and the numbers in its Cl column."""
    delimiter = draw(st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]))
    decimal = draw(st.sampled_from(".," if delimiter == ";" else "."))
    form = draw(st.sampled_from(["{!r}", "{:.17e}", "{:+.6E}", "{:.3f}", "{:g}"]))
    quote = draw(st.sampled_from(["", '"']))
    first = draw(st.integers(0, 1200))
    values = draw(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=15))
    cells = [form.format(value) for value in values]
    columns = {"ell": [str(first + i) for i in range(len(cells))], "Cl": cells, "err": cells[::-1]}
    order = draw(st.permutations(list(columns)))
    lines = [
        [f"{quote}{name}{quote}" for name in order],
        *zip(*(columns[n] for n in order), strict=True),
    ]
    lines = [delimiter.join(line).replace(".", decimal) for line in lines]
    title = draw(st.sampled_from([[], ["Run 7, 2024", ""], ["# made by me"]]))
    content = "".join(line + draw(st.just("\r\n" if first % 2 else "\n")) for line in title + lines)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    return content.encode(encoding), first, [float(cell) for cell in cells]


@settings(max_examples=300)
@given(tables())
def test_returns_what_was_written(tmp_path_factory, case):
    content, first, values = case
    path = tmp_path_factory.getbasetemp() / "written.txt"
    path.write_bytes(content)
    assert_array_equal(read_spectrum(path), [0] * first + values)


@settings(max_examples=300)
@given(tables(), st.data())
def test_a_damaged_table_gives_numbers_or_our_error(tmp_path_factory, case, data):
    start = data.draw(st.integers(0, len(case[0])))
    junk = data.draw(st.binary(max_size=4) | st.text('01e.,;"#- \t\n', max_size=9).map(str.encode))
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes(case[0][:start] + junk + case[0][start + data.draw(st.integers(0, 400)) :])
    try:
        cl = read_spectrum(path, "cl")
    except DasksparseError:
        return
    assert np.isfinite(cl).all()


def test_a_table_cut_anywhere_never_gives_a_wrong_value(text):
    whole = ("# ell Cl\n" + "".join(f"{ell:4} {1 / ell:.6e}\n" for ell in range(2, 16))).encode()
    truth, read = read_spectrum(text(whole)).values, 0
    for size in range(whole.index(b"   4"), len(whole)):
        try:
            cl = read_spectrum(text(whole[:size])).values
        except DasksparseError:
            continue
        assert_array_equal(cl, truth[: cl.size])
        read += 1
    assert read >= 12
