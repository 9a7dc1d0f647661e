"""Each table of a command has options of its own, which its refusals name."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasksparse as dsp
from dasksparse.cli.main import run

ELL = np.arange(9.0)
CL, BEAM = 1 / (2 + ELL) ** 2, hp.gauss_beam(np.radians(20), 8)
SIMULATE = "simulate cl.txt out.zarr --seed 1 --overwrite"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("cl.txt", np.c_[ELL, CL], header="ell Cl")
    np.savetxt("last.txt", np.c_[BEAM / 9, BEAM, ELL])
    np.savetxt("beam.txt", np.c_[ELL, 8e-8 * BEAM])


def assert_simulated(cl, **how):
    assert_allclose(dsp.open_alm("out.zarr"), dsp.simulate(cl, seed=1, **how))


def test_the_input(command, refusal):
    line = "simulate last.txt out.zarr --seed 1 --kind cl"
    assert "Give --ell-column that" in refusal(line)
    command(f"{line} --ell-column 2 --column 1")
    assert_simulated(BEAM)


@pytest.mark.parametrize(("owner", "more"), [("beam", ""), ("noise", "--kind cl")])
def test_the_beam_and_the_noise(command, refusal, owner, more):
    line = f"{SIMULATE} --{owner} last.txt {more}"
    message = refusal(line)
    assert f"Give --{owner}-ell-column that" in message
    assert f"--{owner}-column takes" in message
    command(f"{line} --{owner}-ell-column 2 --{owner}-column 1")
    assert_simulated(CL, **{owner: BEAM})


def test_the_weights(command, refusal):
    alm = dsp.simulate(CL, seed=1)[0]
    dsp.save(alm, "alm.zarr")
    line = "regularize alm.zarr out.zarr --lam 0.3 --beta last.txt"
    assert "--beta-ell-column" in refusal(line)
    command(f"{line} --beta-ell-column 2 --beta-column 1")
    assert_allclose(dsp.open_store("out.zarr").alm, dsp.regularize(alm, lam=0.3, beta=BEAM).alm)


def test_the_signal_and_the_noise_may_differ_in_kind(command):
    np.savetxt("cl.txt", np.c_[ELL, CL * ELL * (ELL + 1) / 2 / np.pi])
    command(f"{SIMULATE} --kind dl --noise beam.txt --noise-kind cl")
    assert_simulated(CL * (ELL > 0), noise=8e-8 * BEAM)


@pytest.mark.filterwarnings("default")
def test_the_advice_of_a_warning_ends_it(capsys):
    np.save("variance.npy", np.full(768, 4.0))
    for table, advice in [
        ("--noise variance.npy --kind cl", "--noise-ell-column from:0"),
        ("--beam beam.txt", "--beam-normalize"),
    ]:
        assert run(f"{SIMULATE} {table}".split()) == 0
        assert f"with {advice}." in capsys.readouterr().err
        assert run(f"{SIMULATE} {table} {advice}".split()) == 0
        assert "arning" not in capsys.readouterr().err
    assert_simulated(CL, beam=BEAM)


def test_info_knows_a_beam(command, data):
    found = command("info beam.txt")
    assert (found["kind"], found["lmax"], found["first"]) == ("beam", 8, 8e-8)
    assert command(f"info {data}/spectra/pixel_window_n16.fits")["kind"] == "beam"
    np.savetxt("beta.txt", np.c_[ELL, 1 + ELL], header="ell beta")
    assert command("info beta.txt")["kind"] == "weights"
    for line in "cl.txt", "beam.txt --kind cl", f"{data}/spectra/camb_lensedCls.dat":
        assert command(f"info {line}")["kind"] == "spectrum"
