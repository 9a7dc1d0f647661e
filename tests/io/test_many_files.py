"""Ensembles of more files than are opened at once."""

import glob
import os
import re

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from astropy.io import fits
from fits_files import gzipped, map_table, write_map
from fits_files import write as write_hdus
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dasksparse as dsp
from dasksparse.cli.main import run
from dasksparse.formats import ensembles
from dasksparse.io import maps, paths

COUNT, UNOPENED = 12, 5
SKIES = truth.noise_map(4, lead=(COUNT, 3)).astype(np.float32)


def write(number, values=None, **cards):
    columns = dict(zip("IQU", SKIES[number] if values is None else values, strict=True))
    return write_map(f"sim_{number}.fits", columns, **cards)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ensembles, "MOST_OPENED", 8)
    for number in range(COUNT):
        write(number)


def test_a_sample_is_opened_at_once_and_the_others_when_they_are_read(monkeypatch):
    opened, fits_map = [], maps.fits_map
    monkeypatch.setattr(maps, "fits_map", lambda *a: opened.append(a[0].name) or fits_map(*a))
    skies = dsp.open_map("sim_*.fits", column="IQU", units="K")
    assert opened == ["sim_0.fits", "sim_11.fits"]
    assert skies.attrs["units"] == "K"
    assert os.path.basename(skies["file"].values[10]) == "sim_10.fits"
    assert_array_equal(skies, SKIES)


def test_each_file_is_read_by_its_own_header(tmp_path):
    write(UNOPENED, SKIES[UNOPENED] * np.float32([[1], [1], [-1]]), POLCCONV="IAU")
    write_map("sim_6.fits", dict(zip("UIQ", SKIES[6, [2, 0, 1]], strict=True)))
    gzipped(tmp_path / "sim_7.fits").replace("sim_7.fits")
    assert_array_equal(dsp.open_map("sim_*.fits", column="IQU"), SKIES)


def test_coefficients_are_read_alike():
    alm = [hp.map2alm(sky[0].astype(float), 8) for sky in SKIES]
    for number, each in enumerate(alm):
        hp.write_alm(f"alm_{number}.fits", each)
    assert_array_equal(dsp.to_healpy(dsp.open_alm("alm_*.fits")), alm)


@pytest.mark.parametrize(
    ("cards", "fact"),
    [({"ORDERING": "NESTED"}, "ordering"), ({"COORDSYS": "C"}, "frame"), ({"units": "K"}, "units")],
)
def test_a_file_that_differs_is_refused_when_it_is_read(cards, fact):
    write(UNOPENED, **cards)
    skies = dsp.open_map("sim_*.fits")
    with pytest.raises(dsp.DasksparseError, match=f"agree in {fact}: .*sim_5.fits"):
        skies.compute()


def test_a_file_of_another_size_is_seen_at_once():
    write(UNOPENED, SKIES[UNOPENED].astype(float) / 3)
    assert_array_equal(dsp.open_map("sim_*.fits")[UNOPENED], SKIES[UNOPENED, 0].astype(float) / 3)
    write(UNOPENED, truth.noise_map(8, lead=(3,)))
    with pytest.raises(dsp.DasksparseError, match="agree in nside"):
        dsp.open_map("sim_*.fits")


def test_more_digits_than_the_sample_has_are_not_dropped():
    size = os.path.getsize("sim_0.fits")
    write_map(f"sim_{UNOPENED}.fits", {"I": SKIES[0, 0].astype(float)})
    assert os.path.getsize(f"sim_{UNOPENED}.fits") == size
    with pytest.raises(dsp.DasksparseError, match="agree in precision: float64"):
        dsp.open_map("sim_*.fits").compute()


def test_a_file_that_has_changed_is_refused_and_gives_the_ensemble_another_name():
    skies = dsp.open_map("sim_*.fits")
    assert skies.data.name == dsp.open_map("sim_*.fits").data.name
    assert skies.data.name != dsp.open_map("sim_*.fits", column=1).data.name
    os.utime(f"sim_{UNOPENED}.fits", ns=(0, 0))
    assert skies.data.name != dsp.open_map("sim_*.fits").data.name
    with pytest.raises(dsp.DasksparseError, match=r"sim_5\.fits changed after it was opened"):
        skies.compute()


def test_workers_open_the_files():
    assert run(["analyze", "sim_*.fits", "alm.zarr", "--workers", "2"]) == 0
    expected = [hp.map2alm(sky[0].astype(float), 8) for sky in SKIES]
    truth.assert_close(dsp.to_healpy(dsp.open_alm("alm.zarr")), np.array(expected))


def test_a_command_lists_its_files_once():
    with paths.globs_expanded_once():
        before = paths.input_files("sim_*.fits")
        os.link("sim_0.fits", "sim_99.fits")
        assert paths.input_files("sim_*.fits") == before
    assert len(paths.input_files("sim_*.fits")) == COUNT + 1


@given(st.lists(st.text("0019a_./-", max_size=6), unique=True))
def test_names_are_sorted_by_the_values_of_their_numbers(names):
    def key(name):
        return [int(x) if x.isdigit() else x for x in re.split("([0-9]+)", name)], name

    assert paths._sorted_naturally(names) == sorted(names, key=key)


@pytest.mark.parametrize(
    "pattern",
    ["*.fits", "a/../*_1.fits", "link/*/x", "{top}/a/*/", "*/b/x", "a/**/[x]", "l*", "a/b/../*/?"],
)
def test_a_glob_finds_what_the_standard_library_does(pattern, tmp_path):
    os.makedirs("a/b")
    os.symlink("a", "link")
    os.symlink("../../sim_0.fits", "a/b/x")
    pattern = pattern.format(top=tmp_path)
    found, expected = paths.listing(pattern), glob.glob(pattern, recursive=True)
    assert sorted(found.targets) == sorted(map(os.path.realpath, expected))
    assert list(map(os.path.realpath, found.paths)) == found.targets
    sizes = [os.path.getsize(path) if os.path.isfile(path) else -1 for path in found.paths]
    assert found.stamps[:, 0].tolist() == sizes


def _hdus(path, maps):
    write_hdus(path, *(map_table(sky, EXTNAME=name) for name, sky in maps.items()))


def _records(path, maps):
    with open(path, "wb") as stream:
        np.save(stream, np.rec.fromarrays(maps.values(), names=list(maps)))


def _variables(path, maps):
    xr.Dataset({name: ("cells", sky) for name, sky in maps.items()}).to_netcdf(path)


@pytest.mark.parametrize("odd", [0, UNOPENED, COUNT - 1])
@pytest.mark.parametrize(
    ("save", "option"),
    [(write_map, "column"), (_hdus, "hdu"), (_records, "column"), (_variables, "column")],
)
def test_a_default_that_would_mix_two_quantities_is_refused(save, option, odd):
    for number, (cmb, dust, _) in enumerate(SKIES):
        save(
            f"two_{number}",
            {"DUST": dust, "CMB": cmb} if number == odd else {"CMB": cmb, "DUST": dust},
        )
    with pytest.raises(dsp.DasksparseError, match=f"what comes first.*two_{odd}.*{option}="):
        dsp.open_map("two_*", ordering="ring").compute()
    assert_array_equal(dsp.open_map("two_*", ordering="ring", **{option: "CMB"}), SKIES[:, 0])


def test_coefficients_in_another_order_of_hdus_are_refused():
    alm = [hp.map2alm(sky.astype(float), 8) for sky in SKIES[0]]
    for order in ("TEB", "ETB"):
        hp.write_alm(f"{order}.fits", [alm["TEB".index(name)] for name in order])
        for number, name in enumerate(order, 1):
            fits.setval(f"{order}.fits", "EXTNAME", value=name, ext=number)
    with pytest.raises(dsp.DasksparseError, match=r"what comes first: E in .*ETB.*hdu="):
        dsp.open_alm(["TEB.fits", "ETB.fits"])
    both = dsp.open_alm(["TEB.fits", "ETB.fits"], hdu="T")
    assert_array_equal(dsp.to_healpy(both), [alm[0]] * 2)


def test_other_names_for_the_first_column_are_no_doubt():
    for number, name in enumerate(["T", "I_STOKES", "UNKNOWN1"]):
        write_map(f"named_{number}.fits", {name: SKIES[number, 0], "HITS": SKIES[number, 1]})
    assert_array_equal(dsp.open_map("named_*.fits"), SKIES[:3, 0])


def test_a_map_that_is_all_blank_is_not_to_be_filled():
    write(UNOPENED, np.full_like(SKIES[0], hp.UNSEEN))
    with pytest.raises(dsp.DasksparseError, match=r"leave it out.*isnull\(\).sum\('cells'\)"):
        dsp.analyze(dsp.open_map("sim_*.fits")).compute()
    assert np.flatnonzero(dsp.open_map("sim_*.fits").isnull().sum("cells")).tolist() == [UNOPENED]
