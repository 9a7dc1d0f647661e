"""A reader guesses only where no other reading fits. Otherwise it refuses."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from fits_files import map_table, table, write, write_map
from numpy.testing import assert_allclose, assert_array_equal

import dasksparse as dsp
from dasksparse.io.kinds import input_kind

ELL = np.arange(2.0, 30)
CL = 1 / (1 + ELL) ** 2
LOW = np.arange(2, 200, 10)
MID, HIGH, POWER = LOW + 4, LOW + 9, 1000.5 + 100 * np.cos(LOW)
RAMP = np.arange(192.0)


def refused(message):
    return pytest.raises(dsp.DasksparseError, match=message)


@pytest.fixture
def text(tmp_path):
    def save(columns, header=""):
        np.savetxt(tmp_path / "table.txt", np.column_stack(columns), header=header)
        return tmp_path / "table.txt"

    return save


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.fits"


LEGEND = """Binned TT spectrum, version 5
Column 1 = mean multipole of the bin
Column 2 = first l in the bin
Column 3 = last l in the bin
Column 4 = TT power (= l(l+1)/2pi * C_l) in the bin,
           units = uK^2
Column 5 = its error, not counting the beam"""


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ([MID, LOW, HIGH, POWER, POWER / 9], LEGEND),
        ([MID, LOW, HIGH, POWER], ""),
        ([LOW, MID, HIGH, POWER], ""),
        ([LOW, HIGH, MID, POWER], ""),
        ([LOW, LOW + 10, MID, POWER], ""),
        ([np.arange(20), LOW, HIGH, MID, POWER], ""),
        ([MID, LOW, HIGH, POWER], "ell first last estimate"),
        ([MID, 2 * MID + 1, POWER / 9, POWER], "ell nmodes err estimate"),
        ([MID, POWER / 9, POWER], "ell sigma_Dl bandpower"),
        ([MID, POWER / 9, POWER], "ell beam Dl_kk"),
        ([MID, POWER / 9, POWER], "ell Nl_EE Nl_TT"),
        ([MID, POWER / 9, POWER], "ell TE_90x90 TT_90x90"),
    ],
)
def test_the_power_is_found_among_what_describes_its_bins(text, columns, header):
    cl = dsp.read_spectrum(text(columns, header), "dl", interpolate=True)
    assert_allclose(cl[MID] * MID * (MID + 1) / (2 * np.pi), POWER)


def test_a_legend_gives_the_kind_and_the_units_and_columns_keep_their_numbers(text):
    path = text([MID, LOW, HIGH, POWER, POWER / 9], LEGEND)
    cl = dsp.read_spectrum(path, interpolate=True)
    assert cl.units == "uK^2"
    assert_array_equal(dsp.read_spectrum(path, column=2, interpolate=True), cl)
    with refused("edges of bins"):
        dsp.read_spectrum(path, "dl", column=0, interpolate=True)


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ([LOW, HIGH, POWER], "", "only the edges"),
        ([MID, 0 * MID + 10, POWER], "", "widths.*column="),
        ([ELL, 2 * ELL + 1, CL], "", "rises as degrees.*column="),
        ([np.arange(20), MID + 0.3, POWER], "", "may be the 1st column or the 2nd"),
        ([ELL, CL, CL / 9], "Best fit TT", "title.*column="),
        ([ELL, CL, CL / 9], "ell TE EE", "cross-spectrum"),
        ([ELL, CL], "Cl values", "either degrees or values"),
        ([CL, ELL], "", "the 2nd column may hold either"),
        ([np.geomspace(2, 99, 28), CL], "", "either degrees or values"),
        ([np.tile(ELL, 3), np.tile(CL, 3)], "", "either degrees or values"),
        ([CL], "C_l starting at l = 2", "may not start at ℓ = 0"),
        ([CL], "ell = 2..29", "may not start at ℓ = 0"),
        ([CL], "lmax = 29", "may not start at ℓ = 0"),
        ([ELL, CL, CL / 9], "ell TE_90x90 EE_90x90", "cross-spectrum"),
        ([ELL, CL, CL / 9], "ell cl_kg cl_kk", "cross-spectrum"),
        ([ELL / 99, CL], "k/h P", "runs along its column k/h"),
        ([ELL, CL], "theta[deg] xi", "runs along its column theta"),
        ([ELL, CL], "bin Cl", "runs along its column bin"),
        ([ELL / 99, CL], "", "only rises.*column="),
        ([[x, x / 9] for x in CL], "", "either axis"),
        ([CL, CL, CL], "lon lat height", "latitude–longitude"),
    ],
)
def test_a_table_with_two_readings_is_refused(text, columns, header, message):
    with refused(message):
        dsp.read_spectrum(text(columns, header), "cl", interpolate=True)


@pytest.mark.parametrize(
    "header",
    [
        "Model C_l for my run. Order: ell, cltt, clee",
        "The columns are: ell cltt clee",
        "Cl from CAMB",
        "Spectrum for l",
        "Column 1: ell\nColumn 2: C_l\nColumn 3: l(l+1)C_l/2pi",
    ],
)
def test_a_sentence_is_not_taken_for_the_names(text, header):
    assert_allclose(dsp.read_spectrum(text([ELL, CL, CL / 9], header), "cl")[2:], CL)


@pytest.mark.parametrize(
    "header",
    [
        "Column 1 = multipole\nColumn 2 = TE power (= (l+1)/2pi * C_l)",
        *(f"l {x}" for x in ("(l+1)C_l", "l*C_l", "C_l/2pi", "1e7*C_l", "10^7xD_l", "Cl*1e12")),
        "l 1e10*l(l+1)C_l/2pi",
    ],
)
def test_a_symbol_with_another_factor_settles_nothing(text, header):
    with refused("another factor"):
        dsp.read_spectrum(text([ELL, CL], header))


def test_the_lensing_column_of_cambs_covariances_is_not_d_ell(text):
    path = text([ELL, *[1000 + 0 * ELL] * 2, *[CL] * 3], "L TxT TxE TxP ExE PxP")
    with refused("CAMB scales"):
        dsp.read_spectrum(path, "dl", column="PxP")


def test_what_accompanies_a_map_or_a_spectrum_is_no_default(path):
    write_map(path, {"N_OBS": -RAMP, "TEMPERATURE": RAMP})
    with refused("N_OBS.*column="):
        dsp.open_map(path)
    assert_array_equal(dsp.open_map(path, column="I"), RAMP)
    write(path, map_table(-RAMP, EXTNAME="MASK"), map_table(RAMP))
    with refused("MASK.*hdu="):
        dsp.open_map(path)
    assert_array_equal(dsp.open_map(write(path, map_table(RAMP, EXTNAME="MASK"))), RAMP)
    write(path, *(table({"ELL": ELL, "C_ELL": CL}, EXTNAME=x) for x in ("TELOLUNB", "TTLOLUNB")))
    with refused("TELOLUNB.*hdu="):
        dsp.read_spectrum(path)


def test_cells_of_several_values_are_not_run_together(path):
    def save(cards, **columns):
        return write(path, fits.table_to_hdu(Table(columns, meta=cards)))

    for cards in {"ORDERING": "RING"}, {"ORDERING": "RING", "NSIDE": 4}:
        with refused("several maps"):
            dsp.open_map(save(cards, Spectra=np.ones((192, 4))))
    stack = np.column_stack([CL, CL])
    for columns in {"CL": stack}, {"CL": stack.T}, {"ELL": ELL, "CL": stack, "ERR": CL}:
        with refused("several spectra"):
            dsp.read_spectrum(save({}, **columns), "cl")
    assert_array_equal(dsp.read_spectrum(save({}, ELL=[ELL], CL=[CL]))[2:], CL)


def test_a_spectrum_says_where_it_starts(text, path):
    cl = dsp.read_spectrum(text([ELL[8:], CL[8:]], "ell Cl"))
    assert cl.lmin == 10
    assert "zero below ℓ = 10" in cl.source
    beam = dsp.read_weights(write(path, table({"NOMINAL": CL}, LMIN=2, LMAX=29)))
    assert_array_equal([beam.ell, beam], [ELL, CL])


def test_what_lies_above_lmax_does_not_matter(text):
    path = text([np.r_[ELL, 100, 200], np.r_[CL, 1, np.nan]], "ell Cl")
    assert_array_equal(dsp.read_spectrum(path, lmax=29)[2:], CL)
    assert_array_equal(dsp.read_weights(path, lmax=9), CL[:8])
    assert dsp.read_spectrum(path, lmax=30, interpolate=True).ell[-1] == 30
    with refused("jumps from 29 to 100"):
        dsp.read_spectrum(path, lmax=30)


def test_beams(text, path):
    beams = hp.gauss_beam(0.1, 47, pol=True)
    for image in beams, beams.T:
        fits.writeto(path, image, overwrite=True)
        assert_array_equal(dsp.read_weights(path), beams[:, 0])
        assert_array_equal(dsp.read_weights(path, column=1), beams[:, 1])
    assert_array_equal(dsp.read_weights(text([ELL, CL, CL / 9], "ell Cl beam")), CL / 9)


def test_the_function_called_beats_the_length(path):
    fits.writeto(path, RAMP)
    assert_array_equal(dsp.read_spectrum(path, "cl"), RAMP)
    assert_allclose(dsp.read_spectrum(path, "dl")[1], np.pi)
    assert_array_equal(dsp.open_map(path, ordering="RING"), RAMP)
    with refused("kind="):
        dsp.read_spectrum(path)


def test_an_hdu_that_says_what_it_is_comes_first(path):
    write(path, table({"X": -RAMP}), map_table(RAMP), table({"TEMPERATURE": CL, "GRADIENT": CL}))
    assert_array_equal(dsp.open_map(path), RAMP)
    assert_array_equal(dsp.read_spectrum(path), CL)


def test_an_array_of_many_spectra_is_not_read_across(tmp_path):
    np.save(tmp_path / "cl.npy", np.tile(CL, (100, 1)))
    with refused("either axis"):
        dsp.read_spectrum(tmp_path / "cl.npy", "cl")


@pytest.mark.parametrize("first", [("RA", "DEC"), ("GLON", "GLAT"), ("THETA", "PHI")])
def test_positions_are_not_the_default_map(path, first):
    write_map(path, {**dict.fromkeys(first, -RAMP), "EBV": RAMP})
    assert_array_equal(dsp.open_map(path), RAMP)
    assert_array_equal(dsp.open_map(path, column=0), -RAMP)


@pytest.mark.parametrize("nest", [0, True])
@pytest.mark.parametrize(("name", "dtype"), [("HPIX", "i8"), ("HEALPIX_ID", "i4"), ("PIXEL", "f8")])
@pytest.mark.parametrize("rows", [48, 192])
def test_partial_maps_of_surveys(path, nest, name, dtype, rows):
    ids = RAMP[::-1][:rows]
    sky = dsp.open_map(write(path, table({name: ids.astype(dtype), "Z": ids}, NSIDE=4, NEST=nest)))
    assert sky.ordering == ("NESTED" if nest else "RING")
    assert_array_equal(sky, np.where(np.isin(RAMP, ids), RAMP, np.nan))


def test_a_boolean_bad_data_card(path):
    write_map(path, {"PIXEL": [0, 1], "SIGNAL": [True, False]}, NSIDE=1, BAD_DATA=False)
    assert_array_equal(dsp.open_map(path)[:3], [1, 0, np.nan])


@pytest.mark.parametrize(("count", "dtype"), [(100, "f8"), (3000, "f4")])
def test_unseen_survives_an_average_in_single_precision(path, count, dtype):
    mean = np.tile(np.where(RAMP < 5, hp.UNSEEN, 1).astype("f4"), (count, 1)).mean(0)
    assert mean[0] != np.float32(hp.UNSEEN)
    assert_array_equal(dsp.open_map(write_map(path, mean.astype(dtype))).isnull(), RAMP < 5)


def spelled(lmax, mmax):
    ell, m = np.array([(ell, m) for m in range(mmax + 1) for ell in range(m, lmax + 1)]).T
    return ell, m, ell + 1 + 1j * m


@pytest.mark.parametrize("lmax", [1, 7])
def test_coefficients_without_the_usual_columns(path, lmax):
    ell, m, alm = spelled(lmax, lmax)
    index = (ell * ell + ell + m + 1).astype("i4")
    for columns in (
        {"real": alm.real, "imag": alm.imag},
        {"LM_G": index, "COS_G": alm.real, "SIN_G": alm.imag},
    ):
        assert input_kind(write(path, table(columns))) == "alm"
        assert_array_equal(dsp.to_healpy(dsp.open_alm(path)), alm)


def test_a_length_that_fits_two_packings(path, tmp_path):
    alm = spelled(5, 2)[2]  # As long as lmax = mmax = 4.
    columns = {"real": alm.real, "imag": alm.imag}
    np.save(tmp_path / "alm.npy", alm)
    for each in tmp_path / "alm.npy", write(path, table(columns)):
        with refused("mmax"):
            dsp.open_alm(each)
    assert dsp.open_alm(write(path, table(columns, LMAX=5, MMAX=2)))[5, 2] == 6 + 2j


ROWS = [(ell, m) for ell in range(2, 5) for m in range(ell + 1)]


@pytest.mark.parametrize("opener", [dsp.open_alm, dsp.open_map, dsp.read_weights])
@pytest.mark.parametrize(
    ("head", "row", "name"),
    [
        ("max_degree 4\nkey L M C S\nend_of_head ===\n", "gfc {} {} 1.0D-6 0.0\n", "ICGEM"),
        ("", "{}, {}, 1e-6, 0.0\n", "SHTOOLS"),
        ("0.1738E+04, 0.49E+04, 0.7E-05, 4, 4\n", "{} {} -1e-6 0.0 0.0 0.0\n", "SHTOOLS"),
    ],
)
def test_geodesys_coefficients_are_refused_by_name(tmp_path, opener, head, row, name):
    (tmp_path / "model").write_text(head + "".join(row.format(*each) for each in ROWS))
    with refused(name):
        opener(tmp_path / "model")


def test_coefficients_by_degree_and_order_in_other_formats(path, tmp_path):
    ell, m, alm = spelled(2, 2)
    write(path, table({"L": ell, "M": m, "REAL": alm.real, "IMAG": alm.imag}))
    np.save(tmp_path / "clm.npy", np.ones((2, 12, 12)))
    xr.Dataset({"coeffs": (("degree", "order"), np.ones((12, 12)))}).to_netcdf(tmp_path / "clm.nc")
    for each in path, tmp_path / "clm.npy", tmp_path / "clm.nc":
        with refused("by degree and order"):
            dsp.open_alm(each)


@pytest.mark.lowest
def test_latitude_longitude_grids_are_refused_by_name(path, tmp_path):
    values = np.ones((96, 192))
    east = xr.Variable("i", RAMP, {"units": "degrees_east"})
    for grid in (
        values,
        xr.DataArray(values[:50], dims=("lat", "lon")),
        xr.DataArray(values[:50], dims=("y", "x")),
        xr.DataArray(values[:50], {"i": east}, ("j", "i")),
    ):
        with refused("latitude–longitude"):
            dsp.as_map(grid, ordering="RING")
    np.save(tmp_path / "grid.npy", values)
    fits.writeto(path, values)
    xr.Dataset({"t": ("lon", RAMP)}).to_netcdf(tmp_path / "grid.nc")
    for each in path, tmp_path / "grid.npy", tmp_path / "grid.nc":
        with refused("latitude–longitude"):
            dsp.open_map(each, ordering="RING")
    assert dsp.as_map(values, ordering="RING", dims="realization").shape == (96, 192)


def test_pixels_are_found_by_the_name_of_their_dimension():
    months = xr.DataArray(np.tile(RAMP, (12, 1)).T, dims=("cell", "time"))
    assert_array_equal(dsp.as_map(months, ordering="RING").isel(time=0), RAMP)
    with refused("do not run along 'time'"):
        dsp.as_map(months.rename(cell="site"), ordering="RING")


@pytest.mark.parametrize(
    "words",
    ["starting from the quadrupole", "for l>=2", "ell > 1", "monopole and dipole omitted"],
)
def test_words_for_a_late_start(words, text):
    with refused("may not start at ℓ = 0"):
        dsp.read_spectrum(text([CL], f"Spectrum, {words}\nCl"))


def test_a_removed_monopole_that_has_its_row(text):
    cl = np.r_[1e-20, 1e-20, CL]
    assert_allclose(dsp.read_spectrum(text([cl], "Monopole and dipole removed\nCl")), cl)


def test_a_bound_is_not_the_spectrum(text):
    path = text([ELL, CL / 2, 2 * CL, CL], "ell Cl_lower Cl_upper Cl_best")
    assert_allclose(dsp.read_spectrum(path)[2:], CL)


def test_te_and_et_of_two_maps_differ(text):
    path = text([ELL, CL, 2 * CL], "ell Cl_ET Cl_TE")
    assert_allclose(dsp.read_spectrum(path, column="TE")[2:], 2 * CL)
    assert_allclose(dsp.read_spectrum(path, column="ET")[2:], CL)


@pytest.mark.parametrize("name", ["RMS", "I_ERR", "INV_VAR", "EXPOSURE"])
def test_noise_ahead_of_the_sky(name, path):
    hp.write_map(path, [RAMP, RAMP], column_names=[name, "SIGNAL"], dtype=float)
    with refused("may not be the map"):
        dsp.open_map(path)


@pytest.mark.parametrize(
    "header", ["ell Cl\ninput: planck_Dl.txt", "ell Cl\nnot Dl", "from my_Dl.fits\nell Cl"]
)
def test_a_remark_does_not_turn_cl_into_dl(text, header):
    assert_allclose(dsp.read_spectrum(text([ELL, CL], header))[2:], CL)


@pytest.mark.parametrize("header", ["input: planck_Dl.txt\nell TT", "input: planck_Dl.txt"])
def test_the_name_of_another_file_settles_nothing(text, header):
    with refused("Nothing settles"):
        dsp.read_spectrum(text([ELL, CL], header))
    assert_allclose(dsp.read_spectrum(text([ELL, CL], header), "cl")[2:], CL)


@pytest.mark.parametrize(
    "remark",
    [
        "multipoles 2 to 29",
        "modes 2-29",
        "l from 2",
        "ell range: 2 - 29",
        "ell in [2, 29]",
        "first row is the quadrupole",
    ],
)
def test_any_words_on_a_later_start_are_heeded(text, remark):
    with refused("may not start at ℓ = 0"):
        dsp.read_spectrum(text([CL], f"{remark}\nCl"))


@pytest.mark.parametrize("axis", ["log10(ell)", "log_ell", "logl", "scale_deg"])
def test_a_function_of_ell_is_not_passed_over(text, axis):
    with refused("runs along"):
        dsp.read_spectrum(text([np.log10(ELL), CL], f"{axis} Cl"))


@pytest.mark.parametrize(
    "titles", ["Cl_noise Cl_signal", "Cl_residual Cl_data", "Cl_16 Cl_50", "lower bestfit"]
)
def test_the_companion_of_a_spectrum_is_no_default(text, titles):
    with refused("noise, a residual or a bound"):
        dsp.read_spectrum(text([ELL, CL / 2, CL], f"ell {titles}"), "cl")


def test_a_ratio_of_spectra_is_not_a_spectrum(text):
    with refused("another factor"):
        dsp.read_spectrum(text([ELL, CL], "ell Cl/Cl_fid"))


def test_a_power_of_ten_belongs_to_the_unit(text):
    cl = dsp.read_spectrum(text([ELL, CL], "ell Cl [10^-12 K^2]"))
    assert cl.attrs["units"] == "(1e-06 K)^2"


def test_healpys_swapped_names_get_a_warning(path):
    spectra = np.arange(1.0, 7)[:, None] * CL
    hp.write_cl(path, spectra)
    for column in ("EB", "TB", "TEB"):
        with pytest.warns(dsp.DasksparseWarning, match="they are the reverse"):
            dsp.read_spectrum(path, column=column)
    assert_allclose(dsp.read_spectrum(path, column="C-T"), spectra[4])
    hp.write_cl(path, spectra, column_names=["TT", "EE", "BB", "TE", "EB", "TB"], overwrite=True)
    assert_allclose(dsp.read_spectrum(path, "cl", column="EB"), spectra[4])


def test_a_stored_cl_may_have_become_dl(tmp_path):
    cl = dsp.power_spectrum(dsp.simulate(np.ones(9), seed=0)[0])
    dsp.save(cl * (cl["ell"] * (cl["ell"] + 1) / (2 * np.pi)).variable, tmp_path / "dl.zarr")
    with refused("Nothing settles"):
        dsp.read_spectrum(tmp_path / "dl.zarr")
    assert_allclose(dsp.read_spectrum(tmp_path / "dl.zarr", "dl")[1:], cl[1:])


@pytest.mark.parametrize("lines", ["ell Dl\nell Cl", "ell Cl_EE\nell Cl_TT"])
def test_two_headers_that_disagree_are_refused(text, lines):
    with refused("Two lines .* disagree"):
        dsp.read_spectrum(text([ELL, CL], lines))


@pytest.mark.parametrize("header", ["ell Dl  # as published", "ell  Dl (TT, lensed)"])
def test_a_remark_beside_the_names_does_not_hide_them(text, header):
    found = dsp.read_spectrum(text([ELL, CL * ELL * (ELL + 1) / (2 * np.pi)], header))
    assert_allclose(found[2:], CL)


@pytest.mark.parametrize("remark", ["see other file for D_l", "plot as D_l", "this was D_l"])
def test_a_remark_on_other_data_does_not_say_what_a_column_is(text, remark):
    with refused("kind"):
        dsp.read_spectrum(text([ELL, CL], remark))


def test_the_units_of_other_data_are_not_taken(text):
    assert "units" not in dsp.read_spectrum(text([ELL, CL], "was in uK^2\nell Cl")).attrs
    assert "units" in dsp.read_spectrum(text([ELL, CL], "in uK^2\nell Cl")).attrs
