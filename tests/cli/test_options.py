"""Every option of every command changes the outcome or is refused, for each kind of input.

The cases come from the commands' own option lists. A new option fails until it has an entry in
TRIALS, and a new command until it has one in LINES.
"""

import json
import shutil
from pathlib import Path

import click
import dask
import healpy as hp
import numpy as np
import pytest
import truth
from astropy.io import fits
from astropy.table import Table

import dasksparse as dsp
from dasksparse.cli.main import cli, run
from dasksparse.cli.session import Session
from dasksparse.store.writer import as_dataset, with_precision

# option: the arguments that try it, after those that it needs in order to matter, if any.
# {pair} reads a spin-2 pair, and {gap} reaches a gap in the spectrum.
TRIALS = {
    "--alm": "--alm",
    "--apodize": "--mask mask.fits --mask-ordering RING | --apodize 60",
    "--bands": "--bands 2",
    "--beam": "--beam beam.txt",
    "--beam-column": "--beam beam.txt | --beam-column E",
    "--beam-ell-column": "--beam tables.fits | --beam-ell-column DOWN",
    "--beam-hdu": "--beam tables.fits | --beam-hdu 2",
    "--beam-normalize": "--beam beam.txt | --beam-normalize",
    "--beta": "--beta power:1",
    "--beta-column": "--beta tables.fits | --beta-column 1",
    "--beta-ell-column": "--beta tables.fits | --beta-ell-column DOWN",
    "--beta-hdu": "--beta tables.fits | --beta-hdu 2",
    "--bins": "--bins 2,5",
    "--blank": "{holes} | --blank zero",
    "--column": "--column {column}",
    "--deconvolve": "--fwhm 600 | --deconvolve",
    "--degrees": "--degrees 2 | --degrees 3",
    "--depth": "{hits} | --depth 900",
    "--distribution": "--distribution lognormal",
    "--dtype": "--dtype float32",
    "--ell-column": "--ell-column from:1",
    "--epsilon": "--epsilon 0.5",
    "--extend": "--extend curve.zarr",
    "--first": "--first 3",
    "--fourier": "--fourier",
    "--frame": "--frame ecliptic",
    "--fwhm": "--fwhm 600",
    "--hdu": "--hdu 2",
    "--hits": "{nside} | --hits hits.fits --hits-ordering RING --depth 500",
    "--hits-column": "{hits} --depth 500 | --hits-column 1",
    "--hits-ordering": "{hits} --depth 500 | --hits-ordering NESTED",
    "--interpolate": "{gap} | --interpolate",
    "--iterations": "--iterations 1",
    "--kappa": "--kappa 0.1 | --kappa 0.2",
    "--keep-seen": "--keep-seen",
    "--kind": "--kind dl",
    "--lam": "--lam 0.2",
    "--lmax": "--lmax 3",
    "--map": "--map",
    "--mask": "--mask mask.fits --mask-ordering RING",
    "--mask-column": "--mask mask.fits --mask-ordering RING | --mask-column 1",
    "--mask-ordering": "--mask mask.fits | --mask-ordering NESTED",
    "--method": "--method garrote",
    "--noise": "--noise noise.txt",
    "--noise-column": "--noise noise.txt | --noise-column EE",
    "--noise-ell-column": "--noise tables.fits | --noise-ell-column DOWN",
    "--noise-hdu": "--noise tables.fits | --noise-hdu 2",
    "--noise-kind": "--noise bare.txt | --noise-kind dl",
    "--null-ell-column": "--null-ell-column from:1",
    "--null-column": "--null-column EE",
    "--null-hdu": "--null-hdu 2",
    "--null-ordering": "--null-ordering NESTED",
    "--null-units": "--null-units mK",
    "--nside": "--nside 8",
    "--ordering": "--ordering NESTED",
    "--other": "--other {other}",
    "--other-beam": "--other {other} | --other-beam beam.txt",
    "--other-beam-column": "--other {other} --other-beam beam.txt | --other-beam-column E",
    "--other-column": "--other-column DUST",
    "--other-fwhm": "--other {other} | --other-fwhm 600",
    "--other-hdu": "--other-hdu 2",
    "--other-mask": "--other {other} | --other-mask hits.fits --other-mask-ordering RING",
    "--other-mask-column": "{other_mask} | --other-mask-column 1",
    "--other-mask-ordering": "{other_mask} | --other-mask-ordering NESTED",
    "--other-ordering": "--other {other} | --other-ordering NESTED",
    "--pairs": "{pair} | --pairs",
    "--output-ordering": "--output-ordering NESTED",
    "--pixel-noise": "{nside} | --pixel-noise hits.fits --pixel-noise-ordering RING",
    "--pixel-noise-column": "{sigma} | --pixel-noise-column 1",
    "--pixel-noise-ordering": "{sigma} | --pixel-noise-ordering NESTED",
    "--pixel-window": "--pixel-window",
    "--purify": "{pair} --mask hits.fits --mask-ordering RING | --purify B",
    "--realizations": "--realizations 51",
    "--remove": "--remove dipole",
    "--save-map": "--save-map",
    "--scalar": "{pair} | --scalar",
    "--scale": "--scale norm",
    "--seed": "--seed 2",
    "--select": "--select field={field}",
    "--shift": "{lognormal} | --shift 9",
    "--sigma": "--sigma 0.1 | --sigma 0.2",
    "--sparsity": "--sparsity 0.1 | --sparsity 0.9",
    "--spectrum": "--spectrum noise.txt",
    "--spectrum-column": "--spectrum-column EE",
    "--spectrum-ell-column": "--spectrum tables.fits | --spectrum-ell-column DOWN",
    "--spectrum-hdu": "--spectrum-hdu 2",
    "--spin": "{two} | --spin 1",
    "--statistics": "--statistics s_half",
    "--test-lmax": "--test-lmax 2",
    "--tol": "--tol 0.05",
    "--units": "--units mK",
    "--validate": "--column HOLES --lmax 1 | --validate",
}
# Where a job runs does not change its result, so these show that the value is looked at.
BAD_VALUES = {
    "--memory": "--memory lots",
    "--precision": "--precision half",
    "--scheduler": "--scheduler scheduler.json --threads 1",
    "--threads": "--threads 0",
    "--workers": "--workers 0",
}
# These go through the same code as --beam-column and the like, so a few quick commands try them.
OF_TABLES = ("-ell-column", "-hdu", "-kind", "-normalize", "-column")
RARE = {owner + end for owner in ("--beam", "--beta", "--noise") for end in OF_TABLES}
RARE -= {"--beam-column", "--noise-column"}
RARE |= {owner + end for owner in ("--hits", "--pixel-noise") for end in ("-column", "-ordering")}
TRY_RARE = {("regularize", "alm"), ("simulate", "spectrum")}
TESTED_APART = {"--json", "--overwrite", "--dry-run"}
RULES = ("--sigma", "--kappa", "--sparsity", "--degrees", "--noise")

MAP = "sky.fits --ordering RING"
SPECTRUM = "cl.fits --kind cl --lmax 4 --seed 1"
POSTERIOR = f"{MAP} out.zarr --spectrum cl.fits --kind cl --pixel-noise 1 --tol 1e-8"
TABLES, DRAWING = "--kind --interpolate", "--seed --fwhm --beam --noise --distribution --shift"
MASK, BEAMS = "--mask --mask-column --mask-ordering", "--fwhm --beam --beam-column --deconvolve"
ANALYSIS = f"--column --ordering --iterations --tol --remove --blank {MASK}"
ENSEMBLE = f"{TABLES} {DRAWING} --beam-column --noise-column --extend --pixel-window"
ENSEMBLE += " --pixel-noise --hits --depth"

# (command, kind of input): (its arguments, the options that it refuses)
LINES = {
    ("regularize", "map"): (f"{MAP} out.zarr --lam 0.1", f"{TABLES} --nside --dtype"),
    ("regularize", "alm"): (
        "alm.fits out.zarr --lam 0.1",
        f"{TABLES} {ANALYSIS} --scalar --fourier --save-map --pixel-window --dtype",
    ),
    ("frontier", "map"): (f"{MAP} out.zarr --lam 0.1", TABLES),
    ("frontier", "alm"): (
        "alm.fits out.zarr --lam 0.1",
        f"{TABLES} {ANALYSIS} --scalar --pixel-window",
    ),
    ("frontier", "fit"): (
        "fit.zarr out.zarr --lam 0.1",
        f"{TABLES} {ANALYSIS} {BEAMS} --pixel-window --scalar --spin --hdu --lmax",
    ),
    ("inpaint", "map"): (f"{MAP} out.zarr --lam 0.1", f"{TABLES} --dtype"),
    ("wiener-filter", "map"): (POSTERIOR, "--hits --depth"),
    ("constrained-realizations", "map"): (f"{POSTERIOR} --seed 1", "--hits --depth"),
    ("analyze", "map"): (f"{MAP} out.zarr", "--interpolate"),
    ("smooth", "map"): (f"{MAP} out.zarr --fwhm 300", "--interpolate"),
    ("smooth", "alm"): (
        "alm.fits out.zarr --fwhm 300",
        f"{ANALYSIS} --interpolate --pixel-window --dtype",
    ),
    ("spectrum", "map"): (f"{MAP} out.zarr", "--interpolate"),
    ("bandpowers", "map"): (f"{MAP} out.zarr --bins 4", "--interpolate"),
    ("resample", "map"): (f"{MAP} out.zarr --nside 1 --fwhm 300", "--interpolate"),
    ("synthesize", "alm"): ("alm.fits out.zarr", "--select --interpolate"),
    ("synthesize", "fit"): ("fit.zarr out.zarr", "--hdu --interpolate"),
    ("simulate", "spectrum"): (f"{SPECTRUM} out.zarr", "--ordering --pixel-window --dtype"),
    ("study error", "spectrum"): (
        f"{SPECTRUM} out.zarr --lam 0.1 --realizations 2",
        "--ordering --frame --extend --pixel-window",
    ),
    ("study error", "map"): ("maps.zarr out.zarr --lam 0.1", f"{ENSEMBLE} --hdu --ordering"),
    ("study error", "alm"): (
        "alms.zarr out.zarr --lam 0.1",
        f"{ENSEMBLE} --hdu --ordering --column",
    ),
    ("study custom", "file"): ("experiment.py out.zarr --realizations 50", "--extend"),
    ("study isotropy", "spectrum"): (
        f"{SPECTRUM} out.zarr --lam 0.1 --realizations 50",
        "--ordering --frame --extend --pixel-window",
    ),
    ("study isotropy", "alm"): (
        "alms.zarr out.zarr --lam 0.1",
        f"{ENSEMBLE} --hdu --ordering --column",
    ),
    ("study anomalies", "spectrum"): (
        f"{MAP} {SPECTRUM} out.zarr --lam 0.1 --realizations 2 --statistics alignment",
        "--null-ordering --extend",
    ),
    ("info", "map"): (MAP, TABLES),
    ("info", "alm"): ("alm.fits", f"{TABLES} --column --ordering"),
    ("info", "spectrum"): ("cl.fits --kind cl", "--ordering --frame"),
    ("info", "fit"): ("fit.zarr", f"{TABLES} --column --hdu --ordering --units --frame"),
    ("export", "fit"): ("fit.zarr out.fits", ""),
    ("export", "alm"): ("teb.zarr out.fits", "--scalar --column"),
    ("report", "curve"): ("curve.zarr out.html", ""),
    ("verify", "fit"): ("fit.zarr", ""),
    ("demo", "nothing"): ("out --nside 16", ""),
}
# Options that state what happens anyway, for this kind of input.
DEFAULTS = {("export", "fit"): ["--map"], ("export", "alm"): ["--alm"]}


def commands(group=cli, prefix=""):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name, command


FLAGS = {
    name: [each.opts[0] for each in command.params if isinstance(each, click.Option)]
    for name, command in commands()
}


def write_tables(name, *tables):
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(name)


def write_inputs():
    """Files whose headers leave everything to the options."""
    sky = truth.noise_map(2, lead=(5,))
    sky[3, :5] = hp.UNSEEN
    names, cards = ["I", "Q", "U", "HOLES", "DUST"], {"PIXTYPE": "HEALPIX", "NSIDE": 2}
    write_tables("sky.fits", *(Table(list(x), names=names, meta=cards) for x in (sky, -sky[::-1])))
    seen = [np.arange(48) % 5 > 0, np.arange(48) > 9]
    write_tables("mask.fits", Table(list(np.array(seen, float)), names=["A", "B"], meta=cards))
    write_tables("hits.fits", Table(list(1 + sky[:2] ** 2), names=["A", "B"], meta=cards))
    hp.write_alm("alm.fits", list(hp.map2alm(sky[:3], 4)))
    ell = np.r_[0:7, 9]
    columns = [[ell, scale / (1 + ell), scale / (2 + ell)] for scale in (0.1, 0.2)]
    write_tables("cl.fits", *(Table(each, names=["ell", "TT", "EE"]) for each in columns))
    np.savetxt(
        "noise.txt", np.c_[0:9, np.ones((9, 3)) * [0.1, 0.2, 0.3]], header="ell Cl_TT Cl_EE Cl_BB"
    )
    np.savetxt("bare.txt", np.c_[0:9, np.full(9, 0.1)])
    ell, names = np.arange(9), ["ell", "Cl", "OTHER", "DOWN"]
    columns = [[ell, 1 - ell / scale, 0.9 - ell / 99, ell[::-1]] for scale in (20, 30)]
    write_tables("tables.fits", *(Table(each, names=names) for each in columns))
    np.savetxt("beam.txt", np.c_[0:9, np.ones((9, 3)) * [0.9, 0.8, 0.7]], header="ell T E B")
    maps = dsp.as_map(
        truth.noise_map(2, lead=(52, 2)), ordering="RING", dims=["realization", "field"]
    )
    dsp.save(maps.assign_coords(field=["CO", "DUST"]), "maps.zarr")
    dsp.save(dsp.simulate(np.ones(5), realizations=52, seed=1), "alms.zarr")
    Path("experiment.py").write_text(
        "import dasksparse as dsp\nskies, measure = dsp.open_alm('alms.zarr'), dsp.degree_norms"
    )
    for line in (
        f"regularize {MAP} fit.zarr --column IQU --lam 0.1 --save-map",
        f"analyze {MAP} teb.zarr --column IQU",
        "frontier fit.zarr curve.zarr --lam 0.1,0.2",
    ):
        assert run(line.split()) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path := tmp_path_factory.mktemp("options"))
        write_inputs()
        yield path


class Built(BaseException):
    """Stops a command once it has its result. Writing a store would take most of the time."""


def build_only(self, path, inputs, build, **how):
    with dask.config.set(num_workers=1):  # On several threads, ducc0's last digits vary.
        result = with_precision(as_dataset(build()), self.parameters.get("dtype"))
    result = result.compute(scheduler="synchronous")
    raise Built(repr(result.to_dict()))


def clear():
    for path in Path().glob("out*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.fixture
def outcome(folder, monkeypatch, capsys):
    """The status of a command line, and all that it gave: values and labels, or its message."""
    monkeypatch.setattr(Session, "store", build_only)

    def call(line):
        clear()
        try:
            status = run([*line.split(), "--json"])
        except Built as built:
            return 0, built.args[0]
        finally:
            printed = capsys.readouterr()
        written = [path.read_bytes() for path in Path().glob("out.*")]
        return status, printed.err if status else (printed.out, written)

    return call


def test_every_command_and_option_has_an_entry():
    assert set(FLAGS) == {name for name, _ in LINES}
    assert {flag for each in FLAGS.values() for flag in each} == {
        *TRIALS,
        *BAD_VALUES,
        *TESTED_APART,
    }


@pytest.mark.parametrize(("name", "kind"), LINES)
def test_an_option_acts_or_is_refused(name, kind, outcome):
    arguments, refused = LINES[name, kind]
    words = {
        "column": "EE" if kind == "spectrum" and name != "study anomalies" else "DUST",
        "pair": {"map": "--column IQU", "alm": "--hdu TEB" * (name != "export")}.get(kind, ""),
        "two": {"map": "--column I,DUST", "alm": "--hdu E,B"}.get(kind, ""),
        "field": "Q" if (name, kind) == ("export", "fit") else "E",
        "other": "mask.fits",
        "holes": "--column HOLES" * (kind == "map"),
        "gap": "--lmax 8" * ((kind == "spectrum" and name != "info") or "--spectrum" in arguments),
        "lognormal": "--distribution lognormal" * (kind == "spectrum"),
    }
    nside = "--nside 2" * (name in ("simulate", "study error") and kind == "spectrum")
    words |= {
        "nside": nside,
        "hits": f"{nside} --hits hits.fits --hits-ordering RING" * (kind == "spectrum"),
        "sigma": f"{nside} --pixel-noise hits.fits --pixel-noise-ordering RING",
        "other_mask": "--other mask.fits --other-mask hits.fits --other-mask-ordering RING",
    }
    if name == "export":
        words["column"] = "I"
    seen, wrong = {}, {}
    untried = {*DEFAULTS.get((name, kind), []), *([] if (name, kind) in TRY_RARE else RARE)}
    for flag in set(FLAGS[name]) & set(TRIALS) - untried:
        line = f"{name} {arguments}" + " --interpolate" * (
            (name, kind) == ("info", "spectrum") and flag != "--interpolate"
        )
        if name == "regularize" and flag.startswith(RULES):
            line = line.removesuffix("--lam 0.1")
        if flag == "--pixel-noise" and "--pixel-noise 1" in line:  # It is taken only once.
            line = line.replace(" --pixel-noise 1", "")
            seen[line] = outcome(f"{line} --pixel-noise 1")
        if flag == "--statistics":
            line = line.replace("--statistics alignment", "")
            seen[line.strip()] = outcome(f"{line} --statistics alignment")
        before, _, trial = TRIALS[flag].format(**words).rpartition("|")
        status, result = outcome(f"{line} {before} {trial}")
        if flag in refused.split() or (flag == "--ell-column" and kind != "spectrum"):
            if status != 2 or flag[2:].partition("-")[0] not in result:
                wrong[flag] = f"is not refused by name: {result if status else ''}"
            continue
        if (without := f"{line} {before}".strip()) not in seen:
            seen[without] = outcome(without)
        if status or (status, result) == seen[without]:
            wrong[flag] = result if status else "changes nothing"
    assert not wrong
    if plain := seen.get(f"{name} {arguments}"):
        assert outcome(f"{name} {arguments}") == plain, "any option would seem to act"


@pytest.mark.parametrize("name", FLAGS)
def test_the_options_that_leave_the_result_alone(name, folder, capsys):
    line = next(f"{name} {each}" for (own, _), (each, _) in LINES.items() if own == name).split()
    for flag in set(FLAGS[name]) & set(BAD_VALUES):
        assert run(line + BAD_VALUES[flag].split()) == 2
        assert flag[2:] in capsys.readouterr().err.lower()
    clear()
    shutil.copytree("teb.zarr", "out.zarr"), shutil.copytree("teb.zarr", "out/sky.zarr")
    Path("out.fits").touch(), Path("out.html").touch()
    writes = name not in ("info", "verify")
    assert run([*line, "--json", *["--overwrite"] * (not writes)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    if name != "demo":  # which takes seconds, and has its own test
        assert run([*line, "--json", *["--overwrite"] * writes]) == 0
        assert json.loads(capsys.readouterr().out)
