"""A table is read rightly or refused, and the options that a refusal names then settle it."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dasksparse as dsp

LOW = np.arange(20, 320, 35)
MID, POWER = LOW + 20, 0.02 + 0.01 * np.cos(LOW)
ELL = np.arange(2.0, 400)
CL = 1 / ELL**2


@pytest.fixture
def text(tmp_path):
    def save(*columns, header="", across=False, **how):
        table = np.array(columns)
        np.savetxt(tmp_path / "t.txt", table if across else table.T, header=header, **how)
        return tmp_path / "t.txt"

    return save


def bandpowers(path, **how):
    return dsp.read_spectrum(path, "dl", interpolate=True, **how)[MID] * MID * (MID + 1) / 2 / np.pi


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("width", [30, 35, 41, 60])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (0, 2, 1)])
def test_bins_may_overlap_or_leave_gaps(text, order, width, step):
    bins = np.array([LOW, MID, LOW + width])[list(order)]
    assert_allclose(bandpowers(text(*np.array([*bins, POWER, POWER / 9])[:, ::step])), POWER)


@pytest.mark.parametrize(
    ("columns", "header", "ell_column", "column"),
    [
        ([LOW, LOW + 40, POWER], "", (0, 1), 2),
        ([LOW + 10, LOW + 30, POWER, POWER / 9], "", (0, 1), 2),
        ([LOW, LOW + 40, POWER], "lmin lmax BB", ["lmin", "lmax"], "BB"),
        ([LOW, MID, LOW + 100, POWER], "", 1, 3),
        ([MID - 0.7, MID, POWER], "", 1, 2),
        ([np.arange(9), MID, POWER], "", 1, 2),
        ([np.arange(9), MID, POWER], "ell_bin ell_eff BB", "ell_eff", "BB"),
        ([POWER / 9, POWER, MID], "", 2, 1),
        ([0 * MID + 150, MID, POWER], "", 1, 2),
        ([MID, POWER], "band power", "band", 1),
    ],
)
def test_a_doubt_about_ell_is_settled_by_ell_column_alone(
    text, columns, header, ell_column, column
):
    path = text(*columns, header=header)
    for choice in None, 0, 1:
        with pytest.raises(dsp.DasksparseError, match=r"columns are 0 .*, …\), 1 .*ell_column="):
            bandpowers(path, column=choice)
    assert_allclose(bandpowers(path, ell_column=ell_column, column=column), POWER)


def test_the_numbers_that_a_refusal_shows_are_those_that_column_takes(text):
    path = text(MID, 0 * MID + 35, POWER)
    with pytest.raises(dsp.DasksparseError, match=rf"0 \(35, 35, …\), 1 \({POWER[0]:.5g}, "):
        bandpowers(path)
    assert_allclose(bandpowers(path, column=1), POWER)
    with pytest.raises(dsp.DasksparseError, match=rf"taken as ℓ.* 2 \({POWER[0]:.5g}, "):
        bandpowers(path, ell_column=0, column=0)
    with pytest.raises(dsp.DasksparseError, match="7 does not pick ℓ"):
        bandpowers(path, ell_column=7)


@pytest.mark.parametrize("header", ["", "from l = 2", "lmax = 399"])
def test_rows_that_start_at_the_quadrupole(text, header):
    path = text(CL * ELL * (ELL + 1) / 2 / np.pi, header=header)
    with pytest.raises(dsp.DasksparseError, match="ell_column='from:2'"):
        dsp.read_spectrum(path, "dl")
    assert_allclose(dsp.read_spectrum(path, "dl", ell_column="from:2"), np.r_[0, 0, CL])


def test_ell_column_serves_fields_and_arrays(text, tmp_path):
    path = text(CL, 2 * CL, ELL, header="TT EE n")
    both = dsp.read_spectrum(path, "cl", ell_column="n", fields=["E", "T"])
    assert_allclose(both[:, 2:], [2 * CL, CL])
    np.save(tmp_path / "t.npy", np.outer(CL, np.arange(20)))
    found = dsp.read_weights(tmp_path / "t.npy", ell_column="from:2", column=15)
    assert_allclose([found.ell, found], [ELL, 15 * CL])


@pytest.mark.parametrize("size", [6, 40, 398])
@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("how", [{}, {"fmt": "%.12g", "delimiter": ","}, {"header": "ell Cl EE"}])
def test_degrees_along_the_lines(text, size, first, how):
    ell, cl = first + np.arange(size), 1e4 * CL[:size]
    path = text(ell, cl, cl / 2, across=True, **how)
    assert_allclose(dsp.read_spectrum(path, "cl")[first:], cl)
    assert_allclose(dsp.read_spectrum(path, "cl", column=1)[first:], cl / 2)


@pytest.mark.parametrize("how", [{}, {"sep": ";", "decimal": ","}])
def test_a_transposed_frame_keeps_its_names(tmp_path, how):
    pd.DataFrame({"Cl_EE": CL / 2, "Cl_TT": CL}, pd.Index(ELL, name="ell")).reset_index().T.to_csv(
        tmp_path / "t.csv", header=False, **how
    )
    assert_allclose(dsp.read_spectrum(tmp_path / "t.csv")[2:], CL)


def test_spectra_without_ell_along_the_lines(text):
    assert_allclose(dsp.read_spectrum(text(CL, across=True), "cl"), CL)
    assert_allclose(dsp.read_spectrum(text(CL, CL / 2, across=True), "cl", column=1), CL / 2)
    with pytest.raises(dsp.DasksparseError, match="entry 399 along the lines"):
        dsp.read_spectrum(text(np.r_[CL, np.nan], across=True), "cl")


@pytest.mark.parametrize(
    ("above", "end", "below"), [("Run 7,,,,,,,,\n", "", ""), ("", ",", ""), ("```\n", "", "```\n")]
)
def test_what_surrounds_the_lines_does_not_hide_their_direction(tmp_path, above, end, below):
    (path := tmp_path / "t.csv").write_text(f"{above}2,3,4,5,6,7{end}\n90,8,7,6,5,4{end}\n{below}")
    assert_array_equal(dsp.read_spectrum(path, "cl"), [0, 0, 90, 8, 7, 6, 5, 4])


def test_a_spoilt_first_row_does_not_shift_the_degrees(tmp_path):
    (path := tmp_path / "t.csv").write_text("Cl\nabout 0.5\n0.4\n0.3\n")
    with pytest.raises(dsp.DasksparseError, match="may not start at ℓ = 0"):
        dsp.read_spectrum(path, "cl")
    assert_array_equal(dsp.read_spectrum(path, "cl", ell_column="from:1"), [0, 0.4, 0.3])


@pytest.mark.parametrize("angle", [np.linspace(0, 9, 50), np.geomspace(0.01, 9, 50)])
def test_a_beams_profile_is_not_by_degree_whichever_column_is_asked_for(text, angle):
    for column in None, 1:
        with pytest.raises(dsp.DasksparseError, match="ell_column="):
            dsp.read_weights(text(angle, np.exp(-(angle**2)), fmt="%g"), column=column)


def test_the_first_row_of_a_binned_beam_is_no_header(text):
    beam = dsp.read_weights(text([0, 10, 20], [1, 0.98, 0.9], fmt="%g"), interpolate=True)
    assert_allclose(beam.sel(ell=[0, 5, 20]), [1, 0.99, 0.9])


def test_a_few_bins_of_many_spectra_are_not_turned(text):
    path = text(MID, *np.outer(np.arange(1, 80), POWER))
    assert_allclose(bandpowers(path, column=2), 3 * POWER)


def test_a_table_that_is_too_wide_is_not_told_to_transpose(text):
    with pytest.raises(dsp.DasksparseError, match="Save only ℓ and the values") as refusal:
        dsp.read_spectrum(text(ELL, *[CL] * 300), "cl")
    assert "transpose" not in str(refusal.value)


@pytest.mark.parametrize("label", ["a\r", "a\r=1", "a\n=1", "a;=1", "a\t=1", 'a",=1', "a\u2028=1"])
def test_a_label_stays_in_its_cell(tmp_path, label):
    dsp.export(xr.Dataset({label: ("case", [1.5, 2])}, {"case": [label, "b"]}), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [["case", label], [label, "1.5"], ["b", "2.0"]]


@pytest.mark.parametrize("label", ["=1", "\r=1", "\u200b=1", "＝1", "@a"])
def test_a_label_is_no_formula(tmp_path, label):
    dsp.export(xr.Dataset({"x": ("case", [1.5])}, {"case": [label]}), tmp_path / "t.csv")
    assert_array_equal(pd.read_csv(tmp_path / "t.csv")["case"], [f"'{label}"])
